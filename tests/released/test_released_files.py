"""Files of every released format open, are sound, give their rows, and take changes.

A failure here means that users would lose data by upgrading: mend the engine, not the files.
"""

from itertools import chain

import dask
import pandas as pd
import pytest
import shapely

import ubtree
from released import contents, files
from released.contents import DATABASES, OBJECTS, is_deleted, value
from support import assert_answers, assert_rows, columns_of, is_missing, select
from ubtree.compat.rtree import index


def living(count):
    return [number for number in range(count) if not is_deleted(number)]


def some_values(column, count):
    """From those of the first rows, in order and evenly spaced."""
    values = sorted(v for row in living(80) if not is_missing(v := value(column, row)))
    return [values[len(values) * (step + 1) // (count + 1)] for step in range(count)]


def ranges(spec, box):
    """The ordered category has an order of its own, in which the undeclared "large" is last."""
    ordered = [name for name in box if "ordered" in spec.schema[name]]
    return (
        box | dict.fromkeys(ordered, ("medium", None)),
        box | {name: ["medium", "large"] for name in ordered},
    )


def conditions(spec):
    """Each `where`, and the same in terms of columns alone."""
    for name in spec.names[:4]:
        if (extent := spec.extents.get(name)) is None:
            low, middle, high = some_values(name, 3)
            yield {name: [high, None]}, {name: [high, None]}
            yield ranges(spec, {name: (low, middle)})
            continue
        low, high = some_values(extent.low_column, 4)[1:3]
        nulls = [None] * extent.open_ended
        ends = {
            extent.low_column: [(None, high), *nulls],
            extent.high_column: [(low, None), *nulls],
        }
        yield {name: (low, high)}, ends
        within = {extent.low_column: (low, high), extent.high_column: (low, high)}
        yield {name: ubtree.Relation("within", low, high)}, within
    box = {name: tuple(some_values(name, 3)[::2]) for name in list(spec.schema)[1:3]}
    yield ranges(spec, box)
    for name, *_ in spec.secondaries:
        yield (one := {name: some_values(name, 1)[0]}), one


def assert_holds(table, spec, rows):
    assert_answers(table, rows, None)
    for where, plain in conditions(spec):
        ids = sorted(row["id"] for row in select(rows, plain))
        assert sorted(table.query(where, columns=["id"])["id"].tolist()) == ids, (table, where)
        assert table.count(where) == len(ids), (table, where)


def assert_defined_as(table, spec):
    assert list(table.schema.items()) == list(spec.schema.items())
    assert (table.index, table.extents) == (spec.names, spec.extents)
    assert table.indexes == spec.secondaries
    for name, given in {"kind": "bub", "unique": False, **spec.options}.items():
        assert table.options[name] == (list(given) if isinstance(given, tuple) else given)


def change(table, spec, rows):
    """Too little for a rewrite, so that new pages have to go with old ones."""
    new = spec.rows(range(spec.count, spec.count + 10))
    if table.unique:
        with pytest.raises(ubtree.DuplicateKeyError):
            table.insert(rows[0])
    for row in new[:3]:
        table.insert(row)
    table.load(columns_of(new[3:], spec.schema), method="incremental")
    assert table.delete({"id": (60, 66)}) == len(select(rows, {"id": (60, 66)}))
    assert table.update({"id": spec.count}, {"id": -1}) == 1
    new[0]["id"] = -1
    return [row for row in rows if not 60 <= row["id"] <= 66] + new


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.portable] * (n == "kinds.ub")) for n in DATABASES]
)
def test_tables(name, tmp_path):
    page_size, specs = DATABASES[name]
    path, expected = files.unpack(name, tmp_path), {}
    with ubtree.open(path, readonly=True) as db:
        assert (db.page_size, db.tables(), db.check()) == (page_size, sorted(specs), [])
        for table, spec in specs.items():
            expected[table] = spec.rows(living(spec.count))
            assert_defined_as(db[table], spec)
            assert_holds(db[table], spec, expected[table])
            if spec.node_capacity and spec.count >= 100:
                assert db[table].info().height >= 3
    with ubtree.open(path) as db, db.transaction():
        for table, spec in specs.items():
            expected[table] = change(db[table], spec, expected[table])
    with ubtree.open(path) as db:
        assert db.check() == []
        db.compact()
        assert db.check() == []
        for table, spec in specs.items():
            assert_holds(db[table], spec, expected[table])


@pytest.mark.parametrize("name", ["kinds.ub", "pages-4k.ub"])
def test_their_columns_change_without_a_rewrite(name, tmp_path):
    specs = DATABASES[name][1]
    with ubtree.open(files.unpack(name, tmp_path)) as db:
        for title, spec in specs.items():
            table, rows = db[title], spec.rows(living(spec.count))
            used = {
                "id",
                *table.index,
                *chain(*table.indexes),
                *chain(*map(ends, table.extents.values())),
            }
            gone = [column for column in table.schema if column not in used][:1]
            before = db.stats.logical_data_writes
            table.add_column("added", "str", default="old")
            table.rename_column("id", "key")
            for column in gone:
                table.drop_column(column)
            assert db.stats.logical_data_writes == before
            table.update({"key": 1}, {"added": "new"})
            for row in rows:
                row["added"] = "new" if row["id"] == 1 else "old"
            assert_rows(table.query(), [{n: row[n] for n in row if n not in gone} for row in rows])
        assert db.check() == []


def ends(extent):
    return extent.low_column, extent.high_column


def test_shapes_and_sequences(tmp_path):
    def assert_found(ids):
        for name in contents.SHAPES:
            assert db[name].ids().tolist() == ids
            for query in [shapely.box(200, 100, 700, 600), *map(contents.shape, range(7, 12))]:
                found = [id for id in ids if shapely.intersects(query, shapes[id])]
                assert db[name].intersecting(query).tolist() == found, name
        for low, high in [(-(2**63), 2**63 - 1), (-900, 700), (3000, 3300)]:
            found = [id for id in ids if any(a <= high and low <= b for a, b in sequences[id])]
            assert db["sequences"].intersecting([(low, high)]).tolist() == found

    ids = living(OBJECTS)
    shapes, sequences = (
        list(map(make, range(OBJECTS + 3))) for make in (contents.shape, contents.sequence)
    )
    with ubtree.open(files.unpack("collections.ub", tmp_path)) as db:
        assert (db.tables(), db.check()) == (sorted([*contents.SHAPES, "sequences"]), [])
        assert_found(ids)
        assert [list(map(tuple, db["sequences"][id])) for id in ids] == [
            sequences[id] for id in ids
        ]
        for name, options in contents.SHAPES.items():
            stored = db[name]
            assert stored.method == options["method"]
            assert [stored[id] for id in ids] == [shapes[id] for id in ids]
        with db.transaction():
            for name in db.tables():
                new = (shapes if name in contents.SHAPES else sequences)[OBJECTS:]
                assert db[name].insert(new).tolist() == [OBJECTS, OBJECTS + 1, OBJECTS + 2]
                assert db[name].delete(ids[:9]) == 9
        assert_found([*ids[9:], *range(OBJECTS, OBJECTS + 3)])
        assert db.check() == []


def test_an_index_of_the_rtree_layer(tmp_path):
    def assert_found(ids):
        boxes = {id: contents.box(id) for id in ids}
        found = [id for id, (x0, y0, x1, y1) in boxes.items() if x0 <= 600 and y1 >= 300]
        items = sorted(tree.intersection((0, 300, 600, 2000), objects=True))
        assert [(item.id, tuple(item.bbox), item.object) for item in items] == [
            (id, boxes[id], contents.payload(id)) for id in found
        ]
        assert len(tree) == len(ids) and tree.valid()

    basename, ids = files.unpack("rtree.ub", tmp_path).with_suffix(""), living(400)
    with index.Index(basename) as tree:
        assert_found(ids)
        for old, new in zip(ids[:40], range(400, 440), strict=True):
            tree.delete(old, contents.box(old))
            tree.insert(new, contents.box(new), contents.payload(new))
    with index.Index(basename) as tree:
        assert_found([*ids[40:], *range(400, 440)])


def test_a_dask_directory(tmp_path):
    directory, spec = files.unpack("shards", tmp_path), contents.SHARDED
    rows, stored = spec.rows(range(spec.count)), []
    shards = list(directory.rglob("*.ub"))
    assert len(shards) == 4
    for path in shards:
        with ubtree.open(path, readonly=True) as db:
            assert db.check() == []
            assert_defined_as(db["rows"], spec)
            stored += db["rows"].query()
    assert_rows(stored, rows)
    with dask.config.set(scheduler="synchronous"):
        for where, plain in conditions(spec):
            ids = ubtree.dask.read(directory, where, columns=["id"]).compute()["id"]
            assert sorted(ids) == [row["id"] for row in select(rows, plain)], where
        frame = dask.dataframe.from_pandas(pd.DataFrame({"id": [7]}), npartitions=1)
        ubtree.dask.write(frame, directory, index=["id"], overwrite=True)
        assert ubtree.dask.read(directory).compute()["id"].tolist() == [7]
    assert not any(path.exists() for path in shards)


def test_the_released_files_are_not_written_again_unasked(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(files, "FOLDER", tmp_path)
    with pytest.raises(SystemExit):
        files.main([])
    assert "--overwrite" in capsys.readouterr().err and not any(tmp_path.iterdir())
