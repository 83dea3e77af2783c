"""A column of geometries keeps each exactly, through every change that other columns take."""

import pickle
import struct
import subprocess
import sys

import numpy as np
import pytest
import shapely
from shapely import Point, box

import ubtree
from format_reader import File
from geometry.samples import ids, meets, random_shapes
from ubtree.columns import wkb
from ubtree.recovery.salvage import salvage

UNUSUAL = [
    "POINT Z (1 2 3)",
    "POINT M (1 2 4)",
    "LINESTRING ZM (0 0 1 2, 1 1 3 4)",
    "POLYGON M ((0 0 1, 1 0 2, 1 1 3, 0 0 1))",
    "POINT (-0 5e-324)",
    "POINT Z EMPTY",
    "MULTIPOINT (EMPTY, (1 2))",
    "MULTIPOLYGON (EMPTY, ((0 0, 1 0, 1 1, 0 0)))",
    "POLYGON ((0 0, 1 1, 0 0))",
    "GEOMETRYCOLLECTION (GEOMETRYCOLLECTION (POINT (1 1)), LINESTRING EMPTY)",
]


def exactly(shapes):
    return shapely.to_wkb(shapes, flavor="iso").tolist()


@pytest.mark.parametrize("form", ["shapes", "wkb", "big-endian", "wkt", "hex", "rows"])
def test_every_geometry_comes_back_exactly(db, form):
    shapes = np.append(random_shapes(np.random.default_rng(1), 150), shapely.from_wkt(UNUSUAL))
    if form == "wkt":  # which has too few digits for some
        shapes = shapely.from_wkt(shapely.to_wkt(shapes))
    given = {
        "wkb": shapely.to_wkb(shapes, flavor="iso"),
        "big-endian": shapely.to_wkb(shapes, byte_order=0),
        "wkt": shapely.to_wkt(shapes),
        "hex": shapely.to_wkb(shapes, hex=True),
    }.get(form, shapes)
    table = db.create_table("t", schema={"id": int, "g": "geometry"}, index=["g"])
    if form == "rows":
        with db.transaction():
            for row in enumerate(given):
                table.insert(row)
    else:
        table.load({"id": range(len(given)), "g": given})
    rows = table.query(order_by="id")
    assert exactly(rows["g"]) == exactly([row["g"] for row in rows]) == exactly(shapes)
    assert exactly(table.query({"id": (0, 9)}, order_by="id")["g"]) == exactly(shapes[:10])
    assert ids(table.query({"g": None})) == np.flatnonzero(shapely.is_missing(shapes)).tolist()


def test_damaged_wkb_is_refused_just_where_shapely_cannot_read_it():
    random = np.random.default_rng(2)
    shapes = [*random_shapes(random, 11)[1:], *shapely.from_wkt(UNUSUAL)]
    accepted = 0
    for value in shapely.to_wkb(shapes):
        for _ in range(150):
            raw = bytearray(value)
            raw[random.integers(min(len(raw), 30))] = random.choice([0, 1, 2, 3, 7, 8, 32, 255])
            raw = bytes(raw[: len(raw) - random.choice([0, 0, 0, 1, 16])])
            try:
                stored = wkb.stored_value(raw)[0]
            except wkb.BadWkb:
                continue
            with np.errstate(invalid="ignore"):
                assert exactly([shapely.from_wkb(stored)]) == exactly([shapely.from_wkb(raw)])
            accepted += 1
    assert accepted > 300


@pytest.mark.parametrize(
    "value, message",
    [
        (b"\1\1\0\0\0", "ends too soon"),
        (Point(0, 0).wkb + b"!", "follow its end"),
        (struct.pack("<BIII8d", 1, 3, 1, 4, *range(8)), "not closed"),
        (struct.pack("<BII6d", 1, 8, 3, *range(6)), "curve"),
        (struct.pack("<BII", 1, 7, 1) * 100_000, "nested"),
        ("GEOMETRYCOLLECTION (" * 100_000, "nested"),
        ("POINT (1)", "not the WKT"),
        (7, "of type int"),
    ],
    ids=range(8),
)
def test_a_value_that_is_no_geometry_is_named(db, value, message):
    table = db.create_table("t", {"g": [Point(0, 0)]}, index=["g"])
    with pytest.raises((TypeError, ValueError), match=f"row 1, column 'g'.*{message}"):
        table.load({"g": [None, value]})
    with pytest.raises((TypeError, ValueError), match=message):
        table.insert((value,))
    assert len(table) == 1


def test_a_table_that_grows_and_shrinks_keeps_its_bounds(db, kind):
    random = np.random.default_rng(3)
    shapes = random_shapes(random, 300)
    schema, index = {"id": int, "g": "geometry"}, [ubtree.Dimension("g", weight=2), "id"]
    table = db.create_table("t", schema=schema, index=index, kind=kind, node_capacity=8)
    with db.transaction():
        for row in enumerate(shapes[:120]):
            table.insert(row)
    table.load({"id": range(120, 300), "g": shapes[120:]})
    table.delete({"id": (100, 199)})
    shapes[100:200] = None
    table.reorganize()
    assert (table.index, table.extents, table.schema["g"]) == (("g", "id"), {}, "geometry")
    area = Point(20, 20).buffer(9)
    for same in (table, pickle.loads(pickle.dumps(table))):
        assert ids(same.query({"g": area})) == np.flatnonzero(meets(shapes, area)).tolist()


def test_a_unique_geometry_is_more_than_its_box(db, kind):
    square, diagonal = box(0, 0, 1, 1), shapely.LineString([(0, 0), (1, 1)])
    data = {"g": [square, diagonal], "n": [1, 2]}
    table = db.create_table("t", data, index=["g"], unique=True, kind=kind)
    with pytest.raises(ubtree.DuplicateKeyError):
        table.insert((square, 3))
    table.upsert((square, 4))
    assert (table.get(square)["n"], table.get(diagonal)["n"], len(table)) == (4, 2, 2)


def test_what_a_geometry_cannot_be(db):
    data = {"a": [Point(0, 0)], "b": [Point(0, 0)]}
    for entry in (ubtree.Extent("e", "a", "b"), ubtree.Dimension("a", domain=(0, 1))):
        with pytest.raises(TypeError, match="geometry"):
            db.create_table("t", data, index=[entry])
    with pytest.raises(ValueError, match="no known coordinate reference system"):
        db.create_table("t", data, index=["a"], schema={"a": "geometry(EPSG:99999999)"})
    table = db.create_table("t", data, index=["a"])
    for call, message in [
        (lambda: table.create_index("b"), "own index"),
        (lambda: table.query(order_by="a"), "sorted by"),
        (lambda: table.join(table), "sjoin"),
        (lambda: table.query_many({"a": data["a"]}, {"a": data["a"]}), "no order"),
    ]:
        with pytest.raises(TypeError, match=message):
            call()


def test_an_srid_is_the_crs_of_its_value(db):
    table = db.create_table("t", schema={"g": "geometry(epsg:4326)"}, index=["g"])
    assert table.schema == {"g": "geometry(EPSG:4326)"}
    table.insert(("SRID=4326;POINT (1 2)",))
    other = shapely.set_srid(Point(1, 2), 3857)
    for call in (lambda: table.insert((other,)), lambda: table.query({"g": other})):
        with pytest.raises(ValueError, match=r"EPSG:3857.*EPSG:4326"):
            call()
    with pytest.raises(ValueError, match="would be lost"):
        db.create_table("u", schema={"g": "geometry"}, index=["g"]).insert((other,))


def test_salvage_keeps_geometries(db, path, tmp_path):
    shapes = random_shapes(np.random.default_rng(4), 100)
    db.create_table("t", {"id": range(100), "g": shapes}, index=["g"])
    salvage(path, tmp_path / "new.ub")
    with ubtree.open(tmp_path / "new.ub") as saved:
        assert saved["t"].count({"g": box(0, 0, 9, 9)}) == meets(shapes, box(0, 0, 9, 9)).sum()
        assert saved.check() == []


def test_a_file_opens_without_shapely(db, path):
    data, schema = {"n": [1], "g": [Point(0, 0)]}, {"g": "geometry(EPSG:3857)"}
    db.create_table("t", data, schema=schema, index=["g"])
    program = f"""
import sys
sys.modules.update(shapely=None, pyproj=None)
import ubtree
with ubtree.open({str(path)!r}, readonly=True) as db:
    assert db["t"].query()["n"].tolist() == [1] and db.check() == []
    db["t"].query()["g"]
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "ImportError: this needs shapely" in done.stderr and "[shapes]" in done.stderr


@pytest.mark.parametrize("unique", [False, True])
def test_the_format_page_describes_geometries(db, path, kind, unique):
    shapes = random_shapes(np.random.default_rng(5), 30)[1:]
    data, index = {"g": shapes, "id": range(29)}, ["g", "id"]
    db.create_table("t", data, index=index, kind=kind, unique=unique, node_capacity=8)
    file = File(path)
    file.verify()
    assert [row["g"] for row in sorted(file.rows("t"), key=lambda row: row["id"])] == exactly(
        shapes
    )
    table = file.tables["t"]
    *root, height, _ = table.state["root"]
    for _, id, *bounds in file.scan(table.tree, root, height - 1):
        np.testing.assert_array_equal(bounds[:4], shapely.bounds(shapes[id])[[0, 2, 1, 3]])
