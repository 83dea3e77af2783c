"""Adding, dropping, renaming and casting columns. `faults.model` mixes them with all else."""

import math
import uuid
from datetime import date, datetime, time, timedelta
from decimal import Decimal

import numpy as np
import pytest
import shapely

import format_reader
import ubtree
from faults import model
from support import BERLIN, KINDS, assert_rows, points, seeds
from ubtree.catalog import history
from ubtree.recovery.salvage import salvage
from ubtree.write import altering


def data_writes(db):
    return db.stats.logical_data_writes


def words(count):
    return [f"word number {n % 50}" for n in range(count)]


@pytest.mark.parametrize("seed", seeds(len(KINDS)))
def test_a_life_of_random_changes(seed, tmp_path):
    assert model.live(seed, tmp_path, 18).total() >= 18


@pytest.mark.parametrize("compress", [True, False])
def test_no_data_page_is_written_or_read(db, path, kind, compress):
    data = points(3000) | {"note": words(3000), "old": np.arange(3000)}
    table = db.create_table("t", data, index=["x", "y"], kind=kind, compress=compress)
    table.create_index("id", unique=True)
    before = db.stats
    table.add_column("level", "int16", default=-3)
    table.drop_column("old")
    table.add_column("old", "str")
    table.rename_column("x", "lon")
    table.rename_column("id", "key")
    db.rename_table("t", "u")
    assert (db.stats - before).logical_data_writes == (db.stats - before).logical_data_reads == 0
    table = db["u"]
    assert (table.index, table.indexes) == (("lon", "y"), {("key",): True})
    row = {"key": 7, "lon": data["x"][7], "y": data["y"][7], "note": "word number 7"}
    assert list(table.query({"key": 7})) == [row | {"level": -3, "old": None}]
    assert (table.count({"level": -3, "old": None}), table.count({"level": 0})) == (3000, 0)
    assert_rows(format_reader.File(path).rows("u"), table.query())


DEFAULTS = [
    ("int8", -128),
    ("uint32", 2**32 - 1),
    ("uint64", 2**64 - 1),
    ("int64", -(2**63)),
    ("float32", -1.5),
    ("float32", 0.0),
    ("float64", -0.0),
    ("float64", math.inf),
    ("bool", True),
    ("str", ""),
    ("str", "ä" * 512),
    ("bytes", b"\0\xff"),
    ("date", date(1900, 1, 1)),
    ("time[us]", time(1, 2, 3)),
    ("timestamp[ms, Europe/Berlin]", datetime(2020, 1, 1, tzinfo=BERLIN)),
    ("duration[s]", timedelta(-1)),
    ("decimal(30,2)", Decimal("-1.25")),
    ("uuid", uuid.UUID(int=5)),
    ("category(str)", "red"),
    ("list(int16)", [1, None]),
    ("struct(a: int8, b: str)", {"a": 1, "b": None}),
    ("geometry", shapely.Point(1, 2)),
]


@pytest.mark.parametrize("compress", [True, False])
def test_every_type_can_be_added(db, path, compress):
    table = db.create_table("t", {"id": range(700)}, index=["id"], compress=compress)
    before, expected = data_writes(db), {}
    with db.transaction():
        for number, (kind, default) in enumerate(DEFAULTS):
            table.add_column(f"c{number}", kind, default=default)
            table.add_column(f"n{number}", kind)
            expected |= {f"c{number}": default, f"n{number}": None}
    assert data_writes(db) == before
    table.insert({"id": -1})
    table.load({"id": [-2]})
    table.load([{"id": -3}])
    with ubtree.open(path, readonly=True) as other:
        table = other["t"]
        assert repr(table.defaults) == repr(expected)
        for key in (-3, -2, -1, 699):
            assert repr(table.get(key)) == repr({"id": key} | expected)
        for name, value in expected.items():
            assert table.count({name: None}) == 703 * (value is None)
            if not isinstance(value, list | dict):
                assert table.count({name: value}) == 703
        assert table.query().to_arrow()["c2"].to_pylist() == [2**64 - 1] * 703


def test_a_dropped_column_frees_its_long_values(db, path, kind):
    long = [f"{n}" * 3000 if n % 10 == 0 else "short" for n in range(400)]
    data = {"text": long} | points(400) | {"kept": long[::-1]}
    table = db.create_table("t", data, index=["x", "y"], kind=kind)
    pages, before = table.info().overflow_pages, data_writes(db)
    with table.scan() as scan:
        table.drop_column("text")
        assert data_writes(db) == before
        db.create_table("filler", {"id": range(40), "text": ["x" * 9000] * 40}, index=["id"])
        assert sorted(text for rows in scan for text in rows["text"]) == sorted(long)
    assert table.info().overflow_pages == pages // 2
    assert db.check() == []
    table.delete({"x": (0, 0.5)})
    db.drop_table("filler")
    db.compact()
    format_reader.File(path).verify()
    assert all(row["kept"] == long[399 - row["id"]] for row in table.query())


def test_zone_maps_and_codebooks_follow_their_columns(db, path):
    ids = np.arange(40_000)
    data = {"a": words(len(ids)), "b": ids * 2, "id": ids, "c": ids * 3, "d": words(len(ids))[::-1]}
    table = db.create_table("t", data, index=["id"], node_capacity=500)
    packing = table._definition().packing
    assert (packing.zones, set(packing.codebooks[0].codecs)) == ((1, 3), {0, 4})
    table.drop_column("a")
    table.drop_column("b")
    table.insert({"id": 5, "c": -1, "d": "new"})
    table.delete({"id": 900})
    found = table.query({"c": (3000, 3003)})
    assert sorted(found["d"]) == sorted(data["d"][1000:1002])
    assert found.stats.logical_data_reads <= 3
    assert table.count({"d": "word number 3"}) == 800
    assert db.check() == []
    table.reorganize()
    assert table._definition().packing.zones == (1,)
    assert table._definition().history.changes == []


def test_the_first_text_column_of_a_table_with_many_axes(db, path):
    """Its entries have no room to name a codebook until they are written anew."""
    random, names = np.random.default_rng(0), list("abcde")
    table = db.create_table(
        "t", {n: random.random(600) for n in names}, index=names, node_capacity=20
    )
    table.add_column("word", "str", default="none")
    assert db.check() == []
    table.load({n: random.random(200) for n in names} | {"word": words(200)}, method="incremental")
    assert table._definition().packing.generation_flags is False
    format_reader.File(path).verify()
    table.load({n: random.random(700) for n in names} | {"word": words(700)})
    table.reorganize()
    assert table._definition().packing.codebooks
    table.drop_column("word")
    table.insert((0.5,) * 5)
    format_reader.File(path).verify()
    assert len(table) == 1501


def test_the_length_of_keys_outlasts_the_width_of_the_row(db, path):
    keys = [f"{'k' * 150}{n:03}{'z' * 3000 * (n % 7 == 0)}" for n in range(60)]
    data = {"key": keys} | {f"c{n}": range(60) for n in range(305)}
    table = db.create_table("t", data, index=["key"], kind="btree", unique=True)
    length, before = table._definition().tree.key_bytes, data_writes(db)
    with db.transaction():
        for n in range(1, 40):
            table.drop_column(f"c{n}")
    assert table._definition().tree.key_bytes == length < 256
    assert data_writes(db) == before
    table.reorganize()
    with db.transaction():  # and with more columns than ever, the keys have to be cut shorter
        for n in range(42):
            table.add_column(f"d{n}", "int64", default=n)
    assert table._definition().tree.key_bytes < length
    assert [table.get(key)["c0"] for key in keys] == list(range(60))
    with pytest.raises(ubtree.DuplicateKeyError):
        table.insert(table.get(keys[7]))


def test_rows_that_outgrow_their_pages(db, kind):
    data = points(60) | {"text": ["t" * 1900] * 60}
    table = db.create_table("t", data, index=["x", "y"], kind=kind, compress=False)
    for number in range(7):
        table.add_column(f"c{number}", "str", default=f"{number}" * 1000)
        table.update({"id": number}, {"text": None})
        table.insert({"id": 100 + number, "x": 0.5, "y": 0.5, "text": ""})
        assert db.check() == []
    table.add_column("long", "bytes", default=bytes(5000))
    assert table.count({f"c{n}": f"{n}" * 1000 for n in range(7)} | {"long": bytes(5000)}) == 67


def test_the_history_keeps_only_what_pages_need(db, monkeypatch):
    for module in (history, altering):
        monkeypatch.setattr(module, "MOST_CHANGES", 5)
    table = db.create_table("t", {"id": range(100)}, index=["id"], node_capacity=10)
    with db.transaction():
        for turn in range(12):  # one page is written again and again
            table.add_column("extra", "int64", default=turn)
            before = data_writes(db)
            table.update({"id": 0}, {"extra": -1})
            assert data_writes(db) - before < 5
            assert table.aggregate(total=("extra", "sum"))["total"][0] == 99 * turn - 1
            before = data_writes(db)
            table.drop_column("extra")
            assert data_writes(db) == before
        for turn in range(9):  # each turn leaves a page behind
            table.add_column(f"c{turn}", "int64", default=turn)
            table.update({"id": 11 * turn}, {f"c{turn}": -1})
    assert len(table._definition().history.changes) <= 5
    assert [table.count({f"c{turn}": turn}) for turn in range(9)] == [99] * 9


def test_geometry_neighbours_and_joins_read_older_pages(db):
    rings = [shapely.Point(n, n).buffer(0.4, quad_segs=4 + 200 * (n % 2)) for n in range(40)]
    index = [ubtree.Dimension("shape", tiles=64)]
    zones = db.create_table(
        "zones", {"old": range(40), "shape": rings, "n": range(40)}, index=index
    )
    data = {"old": range(40), "x": np.arange(40.0), "y": np.arange(40.0)}
    stops = db.create_table("stops", data, index=["x", "y"])
    for table in (zones, stops):
        table.drop_column("old")
        table.add_column("z", "float64", default=3)
    zones.rename_column("shape", "area")
    assert zones.query({"area": shapely.Point(7, 7.1)})["n"].tolist() == [7]
    assert zones.nearest({"area": shapely.Point(9, 9.5)})["n"].tolist() == [9]
    assert stops.nearest({"x": 5, "y": 5, "z": 7}).distances.tolist() == [4]
    left, right = stops.sjoin(zones, on=("x", "y"))
    assert left["x"].tolist() == right["n"].tolist() != []
    left, right = stops.join(stops, distance=0.5)
    assert (len(left), set(right["z"])) == (40, {3})


def test_renaming_reaches_extents_and_options(db):
    data = {"a": [1, 2], "b": [3, 4], "c": [5, 6]}
    span = db.create_table("span", data, index=[ubtree.Extent("s", "a", "b")], kind="ri")
    curve = db.create_table("curve", data, index=["a", "b"], curve=["a", "b", "a"])
    cluster = db.create_table("cl", data, index=["a", "b"], kind="bitmap", cluster=("a", "z"))
    for table in (span, curve, cluster):
        table.rename_column("a", "z")
        table.rename_column("z", "start")
    assert span.extents == {"s": ubtree.Extent("s", "start", "b")}
    assert span.count({"s": 4}) == 1
    assert curve.options["curve"] == ["start", "b", "start"]
    assert cluster.options["cluster"] == ["start", "z"]


@pytest.mark.parametrize(
    ("call", "arguments", "error", "cause"),
    [
        ("add_column", ("c", "int8"), ValueError, "column 'c' already"),
        ("add_column", ("s", "int8"), ValueError, "extent 's' already"),
        ("add_column", ("", "int8"), ValueError, "1 to 1024 bytes"),
        ("add_column", (5, "int8"), TypeError, "must be a str"),
        ("add_column", ("n", "integer?"), ValueError, "column 'n'"),
        ("drop_column", ("a",), ValueError, "in the table's index"),
        ("drop_column", ("c",), ValueError, "secondary index on 'c'"),
        ("drop_column", ("s",), KeyError, "is an extent"),
        ("drop_column", ("nope",), KeyError, "no column 'nope'"),
        ("rename_column", ("a", "b"), ValueError, "column 'b' already"),
        ("rename_column", ("c", "s"), ValueError, "extent 's' already"),
        ("rename_column", ("nope", "n"), KeyError, "no column 'nope'"),
        ("cast_column", ("a", "int32"), ValueError, "give the extent's name"),
        ("cast_column", ("s", "int8"), ValueError, "column 'b' cannot become 'int8': 400 is out"),
        ("cast_column", ("c", "float32"), ubtree.DuplicateKeyError, "c=1.0"),
        ("cast_column", ("c", "list(int8)"), TypeError, "cannot be indexed"),
        ("cast_column", ("d", "int64"), ValueError, "the default of 'd' .* 'none' is not a number"),
    ],
)
def test_a_refused_change_names_its_cause(db, call, arguments, error, cause):
    data = {"a": [1, 2], "b": [3, 400], "c": [1.0, 1 + 2**-40], "d": ["1", "2"]}
    index = [ubtree.Extent("s", "a", "b")]
    table = db.create_table("t", data, index=index, defaults={"d": "none"})
    table.create_index("c", unique=True)
    before = table.schema, list(table.query()), db.info().commits
    with pytest.raises(error, match=cause):
        getattr(table, call)(*arguments)
    assert (table.schema, list(table.query()), db.info().commits) == before


def test_a_default_or_a_column_that_does_not_fit(db):
    table = db.create_table("t", {f"c{n}": [1] for n in range(300)}, index=["c0"])
    with pytest.raises(ValueError, match="the default of 'n': 300 is out of range"):
        table.add_column("n", "int8", default=300)
    with pytest.raises(ValueError, match="more than 65,536 bytes"):
        table.add_column("n", "str", default="x" * 70_000)
    with pytest.raises(ValueError, match="larger page_size"), db.transaction():
        for number in range(100):
            table.add_column(f"d{number}", "int64")
    assert len(table.schema) == 300


@pytest.mark.parametrize(
    ("source", "values", "target", "expected"),
    [
        ("int64", [1, -5], "decimal(30,1)", [Decimal("1.0"), Decimal("-5.0")]),
        ("float64", [2.0, math.nan], "int8", [2, None]),
        ("float32", [0.1], "str", ["0.1"]),
        ("decimal(30,8)", [Decimal("0.00000001")], "str", ["0.00000001"]),
        ("decimal(30,2)", [Decimal("1.50")], "float64", [1.5]),
        ("bool", [True], "str", ["true"]),
        ("str", [" 12", "1e3", str(2**63 - 1)], "int64", [12, 1000, 2**63 - 1]),
        ("str", ["0.1", "-inf"], "float64", [0.1, -math.inf]),
        ("str", ["TRUE", "0"], "bool", [True, False]),
        ("str", ["2020-02-03"], "date", [date(2020, 2, 3)]),
        ("str", ["POINT (1 2)"], "geometry", [shapely.Point(1, 2)]),
        ("str", [], "list(int8)", []),
        ("str", ["a"], "category", ["a"]),
        ("category(int8)", [3], "str", ["3"]),
        ("date", [date(2020, 2, 3)], "timestamp[s]", [datetime(2020, 2, 3)]),
        ("timestamp[s]", [datetime(2020, 2, 3)], "str", ["2020-02-03T00:00:00"]),
        ("uuid", [uuid.UUID(int=1)], "str", [str(uuid.UUID(int=1))]),
        ("list(int8)", [[1, None]], "list(float64)", [[1.0, None]]),
        ("geometry", [shapely.Point(1, 2)], "geometry(EPSG:4326)", [shapely.Point(1, 2)]),
        ("str", ["1.5"], "int64", ValueError),
        ("str", ["1_0"], "int64", ValueError),
        ("str", [""], "float64", ValueError),
        ("str", ["1e999"], "float64", ValueError),
        ("int64", [2**53 + 1], "float64", ValueError),
        ("bytes", [b"\xff"], "str", ValueError),
        ("date", [date(2020, 2, 3)], "int64", TypeError),
        ("geometry(EPSG:4326)", [shapely.Point(1, 2)], "geometry(EPSG:3857)", ValueError),
    ],
)
def test_casts(source, values, target, expected):
    with ubtree.open() as db:
        table = db.create_table("t", schema={"id": "int64", "v": source}, index=["id"])
        table.insert(list(enumerate([None, *values])))
        if isinstance(expected, type):
            with pytest.raises(expected, match="column 'v' cannot become"):
                table.cast_column("v", target)
            expected, target = values, source
        else:
            table.cast_column("v", target)
        assert table.schema["v"].startswith(target)
        assert repr([row["v"] for row in table.query(order_by="id")]) == repr([None, *expected])
        assert db.check() == []


def test_a_cast_keeps_the_domains_of_other_columns(db, path):
    index = [ubtree.Dimension("x", (0, 9)), ubtree.Dimension("id", (0, 99))]
    maps = db.create_table("t", points(50), index=index)._definition().maps
    with ubtree.open(path) as other:
        other["t"].cast_column("id", "str")
        after = other["t"]._definition()
        assert (after.learned, list(after.maps[0].knots)) == ((False, True), list(maps[0].knots))
        assert other["t"].count({"id": "7"}) == 1


def test_another_index_prunes_and_keeps_the_unique_key(db, kind):
    table = db.create_table("t", points(4000), index=["id"], unique=True, min_fill=0.3)
    table.add_column("n", "int8", default=1)
    rows = list(table.query())
    table.reorganize(index=["x", "y"], kind=kind)
    assert (table.index, table.kind, table.unique) == (("x", "y"), kind, False)
    assert (table.indexes, table.defaults) == ({("id",): True}, {"n": 1})
    assert table.options["min_fill"] == 0.3
    assert_rows(table.query(), rows)
    if kind not in ("heap", "bitmap"):
        assert table.query({"x": (0, 0.01), "y": (0, 0.01)}).stats.logical_data_reads <= 2
    with pytest.raises(ubtree.DuplicateKeyError):
        table.insert((5, 0.5, 0.5))
    with pytest.raises(ubtree.DuplicateKeyError):
        table.reorganize(index=["n"], unique=True)
    with pytest.raises(ValueError, match="only for the whole table"):
        table.reorganize({"id": 1}, kind="ub")
    table.reorganize(kind="ub", curve="hilbert")
    assert (table.index, table.options["curve"]) == (("x", "y"), "hilbert")


@pytest.mark.parametrize("small_commits", [0, 20])
def test_renaming_a_table_is_a_commit(db, path, small_commits):
    table = db.create_table("t", {"id": [1]}, index=["id"])
    db.create_shapes("s", [shapely.box(0, 0, 1, 1)], method="quadtree")
    db.create_sequences("q", [[(1, 2)]])
    for number in range(small_commits):
        table.insert((number,))
    commits = db.info().commits
    for name in "tsq":
        db.rename_table(name, name * 2)
    assert bool(db.info().logged_commits) == bool(small_commits)
    with ubtree.open(path, readonly=True) as other:
        assert (other.tables(), other.info().commits) == (["qq", "ss", "tt"], commits + 3)
        assert other["ss"].intersecting(shapely.Point(0.5, 0.5)).tolist() == [0]
        assert other["qq"].intersecting([(2, 3)]).tolist() == [0]
    with pytest.raises(KeyError, match="no table 't'"):
        len(table)
    for old, new, error in [
        ("t", "u", KeyError),
        ("tt", "ss", ValueError),
        ("tt", "\0", ValueError),
    ]:
        with pytest.raises(error):
            db.rename_table(old, new)
    with pytest.raises(ValueError, match="1024 bytes"):
        db.rename_table("ss", "s" * 1024)
    assert db.tables() == ["qq", "ss", "tt"]


def test_salvage_and_backup_keep_the_columns(db, path, tmp_path):
    long = [f"{n}" * 9000 for n in range(3)]
    table = db.create_table("t", {"old": long, "id": range(3), "text": long}, index=["id"])
    for _ in range(5):  # so that the epochs of this file are beyond those of a new one
        table.rename_column("old", "older")
        table.rename_column("older", "old")
    table.drop_column("old")
    table.add_column("new", "str", default="d")
    db.backup(tmp_path / "backup.ub")
    raw = bytearray(path.read_bytes())
    raw[raw.rindex(b"2" * 2000)] ^= 1  # in the page that it shares with no other value
    (tmp_path / "damaged.ub").write_bytes(raw)
    salvage(tmp_path / "damaged.ub", tmp_path / "saved.ub")
    for name, count in (("backup.ub", 3), ("saved.ub", 2)):
        with ubtree.open(tmp_path / name) as copy:
            assert_rows(
                copy["t"].query(), [{"id": n, "t": long[n], "new": "d"} for n in range(count)]
            )
            assert (copy["t"].defaults, copy.check()) == ({"new": "d"}, [])
