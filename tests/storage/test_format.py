"""docs/format.md is enough: a reader written from it agrees with the engine on every kind."""

import struct
from random import Random

import numpy as np
import pytest

import format_reader
import ubtree
from format_log import CLEAN
from format_reader import CATALOG, FREE_LIST, INDEX, OVERFLOW, File, Violation, crc32c
from support import KINDS, VALUES, assert_rows, columns_of, is_missing, points, random_rows, seeds
from ubtree import Dimension, Extent

EXTENTS = [Extent("e", "a", "b", open_ended=True), Extent("f", "c", "d")]


@pytest.fixture
def db(path):
    """Small pages, as the reader's time goes with the bytes that it sums."""
    with ubtree.open(path, page_size=4096) as database:
        yield database
        assert database.check() == []


def read(db):
    """The file as the second reader sees it, once it has passed the rules and given the rows."""
    file = File(db.path)
    file.verify()
    assert (file.commits, file.log.tail) == (db.info().commits, CLEAN)
    assert sorted(name for name in file.tables if "\0" not in name) == sorted(db.tables())
    for name in db.tables():
        if isinstance(db[name], ubtree.Table):
            assert_rows(file.rows(name), db[name].query(), name)
    return file


def live_through(db, schema, rows, secondaries=(), **options):
    """Loads, inserts, deletes and loads again, and reads the file before and after."""
    rows = [row | {"id": i} for i, row in enumerate(rows)]
    schema, half = schema | {"id": "int32"}, len(rows) // 2
    table = db.create_table("t", columns_of(rows[:half], schema), schema=schema, **options)
    for columns in secondaries:
        table.create_index(columns, unique=columns == "id")
    read(db)
    with db.transaction():
        for row in rows[half:-20]:
            table.insert(row)
    table.delete({"id": (10, half - 10)})
    table.delete({"id": [2, half + 3]})
    table.load(columns_of(rows[-20:], schema), method="incremental")
    file = read(db)
    kept = [row for i, row in enumerate(rows) if not (10 <= i <= half - 10 or i in (2, half + 3))]
    assert_rows(file.rows("t"), kept)
    db.drop_table("t")
    return file


def extents(random, type_name, count, missing=0.1):
    schema = dict.fromkeys("abcd", type_name) | {"s": "str"}
    rows = random_rows(random, schema, count, missing)
    for row in rows:
        for low, high in ("ab", "cd"):
            if not is_missing(row[low]) and not is_missing(row[high]):
                row[low], row[high] = sorted([row[low], row[high]])
    return schema, rows


def test_the_checksum_of_the_example():
    assert crc32c(b"123456789") == 0xE3069283


@pytest.mark.parametrize("seed", seeds(1))
def test_every_type_in_every_kind(db, kind, seed):
    random, schema = Random(f"{kind}{seed}"), {name: name for name in VALUES}
    index = ["str", *random.sample([name for name in schema if name != "str"], 2)]
    random.shuffle(index)
    rows, secondaries = random_rows(random, schema, 80), ["id", ["bytes", "float32"]]
    file = live_through(db, schema, rows, secondaries, index=index, kind=kind, node_capacity=6)
    assert file.tables["t"].state["root"][3] >= 3


@pytest.mark.parametrize("seed", seeds(1))
@pytest.mark.parametrize("type_name", VALUES)
def test_every_type_as_an_axis(db, type_name, seed):
    random, schema = Random(f"{type_name}{seed}"), {"v": type_name, "w": "int16"}
    index = [Dimension("v", weight=random.choice([1, 3])), "w"][: random.choice([1, 2, 2])]
    live_through(db, schema, random_rows(random, schema, 64), index=index, node_capacity=8)


@pytest.mark.parametrize("axes", [1, 2, 5])
def test_the_hilbert_curve(db, curve_kind, axes):
    schema = dict(zip("vwxyz", ["float64", "int32", "category", "uint64", "date"], strict=True))
    rows, index = random_rows(Random(axes), schema, 64), list(schema)[:axes]
    live_through(db, schema, rows, index=index, kind=curve_kind, curve="hilbert", node_capacity=8)


def test_a_permutation_of_bits(db):
    schema, curve = {"v": "int32", "w": "float32"}, list("vvwvwwwv")
    rows = random_rows(Random(0), schema, 64)
    file = live_through(db, schema, rows, index=["v", "w"], curve=curve, node_capacity=8)
    table = file.tables["t"]
    assert table.tree.order[2 * table.definition["spare"] :][:8] == [0, 0, 1, 0, 1, 1, 1, 0]


def test_an_index_of_more_than_32_columns(db):
    data = {f"c{i}": [i, i + 1, 99] for i in range(34)}
    index = [Extent(f"e{i}", f"c{i}", f"c{i + 1}") for i in range(0, 32, 2)]
    table = db.create_table(
        "t", {name: values * 9 for name, values in data.items()}, index=index, node_capacity=8
    )
    table.create_index(["c32", "c33"])
    assert read(db).tables["t"].state["companions"][0][3] > 1


@pytest.mark.parametrize("seed", seeds(1))
@pytest.mark.parametrize("type_name", ["int64", "uint64", "float64"])
@pytest.mark.parametrize(
    "options",
    [
        {"kind": "ri", "index": EXTENTS[:1]},
        {"kind": "ub", "index": EXTENTS, "constrict": True},
        {"kind": "bub", "index": [EXTENTS[0], "id", EXTENTS[1]], "transform": "midpoint"},
        {"kind": "ub", "index": [*EXTENTS, "id"], "transform": "midpoint_max"},
    ],
    ids=["ri", "constrict", "midpoint", "midpoint_max"],
)
def test_extents(db, options, type_name, seed):
    schema, rows = extents(Random(f"{options}{type_name}{seed}"), type_name, 64)
    live_through(db, schema, rows, ["d"], node_capacity=8, **options)


@pytest.mark.parametrize(
    "options", [{"kind": kind} for kind in [*KINDS, "ri"]] + [{"transform": "midpoint"}], ids=str
)
def test_unique_tables(db, options):
    rows = [{"a": 7 * i % 61, "b": 99 + i} for i in range(61)]
    schema = dict.fromkeys("ab", "int16")
    live_through(
        db, schema, rows, ["id"], index=EXTENTS[:1], unique=True, node_capacity=8, **options
    )


@pytest.mark.parametrize("seed", seeds(1))
@pytest.mark.parametrize("encoding", ["equality", "range", "interval", "bitwise"])
def test_bitmaps(db, encoding, seed):
    random, schema = Random(f"{encoding}{seed}"), {"v": "float64", "s": "bytes", "b": "bool"}
    rows, bins = random_rows(random, schema, 64), random.choice([5, 6, 7])
    live_through(db, schema, rows, index=list(schema), kind="bitmap", encoding=encoding, bins=bins)


def test_bitmaps_take_new_rows_into_the_old_bins(db):
    table = db.create_table("t", {"v": [5, 7, 9] * 20}, index=["v"], kind="bitmap", node_capacity=4)
    edges = read(db).tables["t"].definition["edges"]
    table.load({"v": [1, 5, 8, None] * 6}, method="incremental")
    after = read(db).tables["t"]
    assert after.definition["edges"] == edges and after.statistics["covered"] > 70


def test_the_three_containers_over_several_chunks(db):
    number = np.arange(5000)
    data = {"v": np.where(number % 100 == 0, 2, number % 2), "w": number // 3000}
    db.create_table("t", data, index=["v", "w"], kind="bitmap").delete({"v": 2, "w": 1})
    seen = read(db).seen
    assert all(seen[f"container {form}"] for form in range(3))


@pytest.mark.parametrize("kind", ["bub", "btree"])
def test_wide_rows_shorten_the_keys(db, kind):
    random, names = Random(1), [f"s{i}" for i in range(12)]
    rows = [
        {name: "p" * random.choice([3, 130, 200, 300]) + str(random.randrange(9)) for name in names}
        for _ in range(50)
    ]
    schema = dict.fromkeys(names, "str")
    file = live_through(db, schema, rows, [names[9:], names[3:]], index=names[:9], kind=kind)
    assert file.tables["t"].tree.key_bytes < 256 and file.seen[OVERFLOW] and file.seen["tail"]


@pytest.mark.parametrize("page_size", format_reader.PAGE_SIZES)
def test_page_sizes_and_long_values(path, page_size):
    room = page_size - 32
    sizes = [0, 1, room // 4, room // 2 - 60, room, room + 1, 2 * room]
    with ubtree.open(path, page_size=page_size) as db:
        assert read(db).tables == {}
        values = [None] + [Random(size).randbytes(size) for size in sizes]
        db.create_table("long", {"v": values, "w": values[::-1]}, index=["v"])
        db.create_table("full", points(page_size // 12), index=["x", "y"], fill=1)
        db.create_table("empty", schema={"v": "str"}, index=["v"])
        file = read(db)
        assert file.page_size == page_size and file.seen[OVERFLOW] and file.seen[INDEX]
        assert db.check() == []


def test_the_other_units_and_categories(db):
    import pandas as pd

    frame = pd.DataFrame(
        {
            "ns": np.array([-1, 2**62], "M8[ns]"),
            "span": np.array([-1, 2**62], "m8[ns]"),
            "ms": pd.to_datetime([-1, 10**12], unit="ms").as_unit("ms").tz_localize("+05:30"),
            "s": np.array([-1, 10**9], "m8[s]"),
            "size": pd.Categorical(["S)", "[L, é"], ["S)", "M", "[L, é"], ordered=True),
            "code": pd.Categorical([7, -3]),
            "day": pd.Categorical(np.array([0, 9], "M8[s]")),
        }
    )
    table, file = db.create_table("t", frame, index=["size", "ns"]), File(db.path)
    file.verify()
    rows = [row | {"ns": row["ns"].value, "span": row["span"].value} for row in table.query()]
    assert_rows(file.rows("t"), rows)


@pytest.mark.parametrize("method", ["box", "ri", "segments", "quadtree"])
def test_shapes(db, method):
    shapely = pytest.importorskip("shapely")
    discs = [shapely.Point(i, i % 7).buffer(1, quad_segs=2 + 70 * (i == 5)) for i in range(30)]
    shapes = db.create_shapes("s", [*discs, None, shapely.Point()], method=method)
    shapes.delete([3, 4])
    shapes.insert(shapely.box(0, 0, 9, 9))
    file = read(db)
    stored = {row["id"]: shapely.from_wkb(row["value"] or None) for row in file.rows("s")}
    assert stored == {i: shapes[i] for i in shapes.ids().tolist()}
    (settings,) = file.rows("s\0settings")
    assert f'"{method}"' in settings["json"]


def test_sequences(db):
    db.create_sequences("s", [[(8, 12), (-5, 1)], [(22, 30)]], ids=[101, 102])
    rows = read(db).rows("s")
    stored = {row["id"]: list(struct.iter_unpack("<qq", row["value"])) for row in rows}
    assert stored == {101: [(-5, 1), (8, 12)], 102: [(22, 30)]}


def test_a_catalog_beyond_the_meta_page(db):
    for i in range(6):
        db.create_table(f"é{i}" * 300, {"v": [i]}, index=["v"])
    assert read(db).seen[CATALOG] > 7
    db.compact()
    db.create_table("é", {"v": [1]}, index=["v"])
    db.create_table("short", {"v": [1]}, index=["v"])
    file = read(db)
    assert any(file.meta.catalog) and file.meta.catalog_length
    for name in db.tables():
        db.drop_table(name)
        file = read(db)
    assert file.tables == {}


@pytest.mark.parametrize("page_size", [4096, 16384])
def test_logged_commits(path, page_size):
    random, schema = Random(page_size), {"id": "int32", "x": "float64", "s": "bytes"}
    with ubtree.open(path, page_size=page_size) as db:
        for name in "a" * 900, "b" * 900:
            db.create_table(name, {"v": [1]}, index=["v"])
        table = db.create_table("t", schema=schema, index=["id", "x"], node_capacity=8)
        logs, records = set(), []
        for i in range(60):
            table.insert((i, random.random(), random.randbytes(random.choice([3, 3, 8000]))))
            if i % 10 == 9:
                table.delete({"id": (i - 8, i - 6)})
                db.drop_table("u") if "u" in db else db.create_table("u", {"v": [i]}, index=["v"])
                file = read(db)
                logs.add((file.meta.log_pages, file.meta.generation))
                records += file.log.records
        assert file.seen["logged"] and len({pages for pages, _ in logs if pages}) > 1
        assert any(len(record.blocks) > 1 for record in records)
        assert any(b"null" in record.catalog for record in records)
        bases = {base for record in records for base, _ in record.logged.values()}
        assert (0, 0, 0) in bases and bases & set(file.log.logged)
        db.backup(path.with_name("backup.ub"))
        with ubtree.open(path.with_name("backup.ub")) as backup:
            assert read(backup).rows("t") == file.rows("t") and backup.check() == []
        assert db.check() == []
    assert File(path).log.records == [] and File(path).rows("t") == file.rows("t")


def test_a_free_list_in_segments_and_compaction(db):
    table = db.create_table("t", points(400), index=["x", "y"], node_capacity=8)
    with ubtree.open(db.path, readonly=True):
        for i in range(40):
            table.delete({"id": 7 * i})
        file = read(db)
    assert file.seen[FREE_LIST] and len(file.free_pages()) == db.info().free_pages
    table.reorganize()
    db.compact()
    assert read(db).pages < file.pages


@pytest.fixture
def copy(db, tmp_path):
    """A file to damage, whose last commit deleted one of 300 rows."""
    db.create_table("t", points(300), index=["x", "y"]).delete({"id": 0})
    (tmp_path / "copy.ub").write_bytes(File(db.path).data)
    return tmp_path / "copy.ub"


def flip(path, page, offset, *, reseal):
    data, start = bytearray(path.read_bytes()), page * 4096
    data[start + offset] ^= 1
    if reseal:
        struct.pack_into("<I", data, start, crc32c(bytes(data[start + 4 : start + 4096])))
    path.write_bytes(data)


@pytest.mark.parametrize("page", [0, 1])
def test_either_meta_page_is_enough(copy, page):
    newest = File(copy).meta.generation % 2
    flip(copy, page, 49, reseal=False)
    file = File(copy)
    file.verify()
    assert len(file.rows("t")) == (300 if page == newest else 299)
    with pytest.warns(RuntimeWarning, match="meta page"), ubtree.open(copy, readonly=True) as db:
        assert_rows(file.rows("t"), db["t"].query())


@pytest.mark.parametrize(
    ("column", "rule"), [(1, "are exact"), (2, "are exact"), (4, "are exact"), (8, "`last`")]
)
def test_the_reader_notices_a_wrong_entry(copy, column, rule):
    file = File(copy)
    root = file.tables["t"].state["root"][0]
    (cells,) = struct.unpack_from("<H", file.data, root * 4096 + 32 + 8 * column)
    flip(copy, root, cells, reseal=True)
    with pytest.raises(Violation, match=rule):
        File(copy).verify()


@pytest.mark.parametrize(("reseal", "rule"), [(False, "checksum"), (True, "stamp")])
def test_the_reader_notices_a_wrong_page(copy, reseal, rule):
    flip(copy, File(copy).tables["t"].state["root"][0], 12, reseal=reseal)
    with pytest.raises(Violation, match=rule):
        File(copy).rows("t")


def test_the_reader_notices_a_lost_page(copy):
    file = File(copy)
    file.newest_free = b""
    with pytest.raises(Violation, match="free or reached once"):
        file.verify()
