"""Every method for shapes, against Shapely's STRtree."""

import threading

import numpy as np
import pytest
import shapely
from shapely import LineString, Point, box

import ubtree
from ubtree_tools import datasets

METHODS = ["box", "ri", "segments", "quadtree"]
AWKWARD = shapely.from_wkt(
    [
        "POLYGON ((0 0, 9 0, 9 9, 0 9, 0 0), (2 2, 7 2, 7 7, 2 7, 2 2))",
        "POLYGON ((0 0, 4 4, 4 0, 0 4, 0 0))",
        "POLYGON ((1 1, 1 1, 1 1, 1 1))",
        "POLYGON ((3 3, 3 6, 6 6, 5 3, 3 3))",
        "MULTIPOLYGON (((3 3, 4 3, 4 4, 3 3)), ((20 20, 21 20, 21 21, 20 20)))",
        "GEOMETRYCOLLECTION (POINT (5 5), GEOMETRYCOLLECTION (LINESTRING (8 0, 8 9)), POINT EMPTY)",
        "MULTIPOINT ((9 9), (-3 4))",
        "POINT (4.5 4.5)",
        "POINT (-0 0)",
        "POINT Z (6 6 100)",
        "LINESTRING (0 9, 9 9)",
        "LINESTRING (-1e9 5, 1e9 6)",
        "POLYGON ((-1e100 -1e100, 1e100 -1e100, 0 1e100, -1e100 -1e100))",
        "POINT (1e15 -1e15)",
        "POINT (5e-324 0)",
        "POLYGON EMPTY",
        "POINT EMPTY",
        "GEOMETRYCOLLECTION EMPTY",
        None,
    ]
)


@pytest.fixture(params=METHODS)
def method(request):
    return request.param


@pytest.fixture(scope="module", params=["counties", "coasts"])
def real(request):
    if request.param == "counties":
        return datasets.counties()[:700]
    vertices, starts = datasets.coast_rings()
    rings = [*range(20, 40), *range(40, len(starts) - 1, 150)]
    kinds = [shapely.Polygon, shapely.Polygon, LineString]
    return np.array([kinds[i % 3](vertices[starts[i] : starts[i + 1]]) for i in rings])


def queries_near(geometries, count, seed=0):
    random = np.random.default_rng(seed)
    own = random.choice(geometries, count)
    centres = shapely.bounds(own)[:, :2]
    sides = 10 ** random.uniform(-2, 1, (count, 1))
    paths = centres[:, None] + sides[:, None] * random.normal(size=(count, 4, 2))
    windows = box(*(centres - sides).T, *(centres + sides).T)
    return [*windows, *shapely.linestrings(paths), *shapely.polygons(paths), *own]


def assert_finds(shapes, stored, queries, **keywords):
    ids, tree = np.array(list(stored), np.int64), shapely.STRtree(list(stored.values()))
    for query in queries:
        found = shapes.search(query, **keywords)
        assert found.ids.tolist() == sorted(ids[tree.query(query, "intersects")]), query
        assert found.false_hits >= 0


def scattered(count, seed=0, shift=0):
    random = np.random.default_rng(seed)
    centres = shapely.points(random.random((count, 2)) * 10 + shift)
    return shapely.buffer(centres, random.random(count) * 0.2 + 0.01, quad_segs=2)


def test_real_shapes_after_changes_and_reopening(db, path, method, real):
    half = len(real) * 2 // 3
    shapes = db.create_shapes("s", real[:half], ids=np.arange(half) * 3, method=method)
    stored = dict(zip(range(0, 3 * half, 3), real, strict=False))
    assert_finds(shapes, stored, queries_near(real, 6))
    with db.transaction():
        for new in (real[half : half + 1], real[half + 1 :]):
            stored.update(zip(shapes.insert(new).tolist(), new, strict=True))
        for gone in (list(stored)[:2], list(stored)[2::4]):
            assert shapes.delete(gone) == len(gone)
            stored = {id: shape for id, shape in stored.items() if id not in gone}
        assert_finds(shapes, stored, queries_near(real, 3, seed=1))
    db.close()
    with ubtree.open(path, readonly=True) as again:
        assert (again["s"].method, list(again["s"])) == (method, sorted(stored))
        assert_finds(again["s"], stored, queries_near(real, 10, seed=2))
        everything = again["s"].search(box(-999, -999, 999, 999), exact=False)
        assert everything.ids.tolist() == sorted(stored)


@pytest.mark.parametrize("first", [0, 1, 100])
def test_awkward_shapes_and_queries(db, method, first):
    stored = dict(enumerate([*scattered(first), *AWKWARD]))
    shapes = db.create_shapes("s", scattered(first), method=method)
    shapes.insert(AWKWARD)
    windows = [box(3, 3, 6, 6), box(9, 9, 10, 10), box(50, 50, 60, 60), box(4, 4, 4, 8)]
    assert_finds(shapes, stored, [*AWKWARD, *windows])
    assert [shapes[id] for id in shapes] == list(stored.values())
    assert shapes.delete(shapes.ids()) == len(stored)
    assert shapes.info().pieces == 0


@pytest.mark.parametrize(
    "ring",
    ["0 0, 9 0, 9 9, 9 0, 0 0", "3 3, 6 3, 3 3, 3 6, 3 3", "2 2, 2 8, 2 2, 2 8, 2 2"],
)
def test_a_folded_polygon_is_its_outline(db, method, ring):
    """Shapely alone takes the first two for rectangles, so the oracle is given a line."""
    polygon, line = shapely.from_wkt([f"POLYGON (({ring}))", f"LINESTRING ({ring})"])
    others = [*scattered(30), *AWKWARD, *(box(i, i, i + 0.5, i + 0.5) for i in range(9))]
    shapes = db.create_shapes("s", [*others, polygon], method=method)
    tree = shapely.STRtree([*others, line])
    for query, meant in [(polygon, line), *zip(others, others, strict=True)]:
        assert shapes.intersecting(query).tolist() == sorted(tree.query(meant, "intersects")), query
    assert shapes[len(others)] == polygon


@pytest.mark.parametrize(
    "options",
    [
        {"kind": "bub", "max_boxes": 5},
        {"kind": "ub", "query_boxes": 1},
        {"method": "ri", "curve": "z", "max_intervals": None, "bits": 8, "min_gap": 4},
        {"method": "ri", "curve": "compound", "bits": 9, "decomposition": "bottom-up"},
        {"method": "ri", "bits": 31, "query_intervals": 300},
        {"method": "segments", "max_error": 0.5, "bounds": (4, 4, 5, 6), "bits": 7},
        {"method": "segments", "bits": 1},
        {"method": "quadtree", "level": 0, "max_tiles": 9},
        {"method": "quadtree", "level": 31, "max_tiles": 1},
        {"method": "quadtree", "max_error": 0.5, "bits": 9},
    ],
    ids=str,
)
def test_options(db, options):
    geometries = scattered(20 if options.get("level") else 150)
    shapes = db.create_shapes("s", geometries, **options)
    for plan in ["optimized", "naive"] if shapes.method == "ri" else ["optimized"]:
        assert_finds(shapes, dict(enumerate(geometries)), queries_near(geometries, 4), plan=plan)
    assert options.items() - {("bounds", (4, 4, 5, 6))} <= {
        (name, str(value) if name == "bounds" else value)
        for name, value in {**shapes.options, "method": shapes.method}.items()
    }


def test_the_report(db, method):
    diagonals = [LineString([(i, 0), (i + 100, 100)]) for i in range(100)]
    budget = {"box": "max_boxes", "quadtree": "max_tiles"}.get(method, "max_intervals")
    coarse, fine = (
        db.create_shapes(f"{n}", diagonals, method=method, **{budget: n}) for n in (1, 64)
    )
    window = box(100, 50, 101, 51)
    assert fine.search(window).false_hits < coarse.search(window).false_hits
    assert coarse.info().redundancy < fine.info().redundancy <= 64
    db.drop_cache()
    before, found = db.stats, fine.search(window)
    assert found.stats.as_dict() == (db.stats - before).as_dict()
    assert 0 < found.index_stats.physical_reads < found.stats.physical_reads
    assert len(fine.search(window, exact=False).ids) == found.candidates


def test_defaults_follow_the_data_as_it_moves(db, method):
    shapes = db.create_shapes("s", [Point(0, 0)], method=method)
    for step in range(4):
        shapes.insert(scattered(150, step, shift=5000))
        shapes.delete(0)
    shapes.insert([Point(1e30, 1e30), *scattered(600, 9, shift=5000)])
    assert shapes.search(Point(5005, 5005)).candidates < 20
    before = shapes.intersecting(box(5002, 5002, 5004, 5004)).tolist()
    new = shapes.insert(scattered(300, shift=-5000))
    shapes.reorganize()
    assert shapes.search(Point(-4995, -4995)).candidates < 20
    assert shapes.intersecting(box(5002, 5002, 5004, 5004)).tolist() == before
    assert shapes.intersecting(box(-6000, -6000, 0, 0)).tolist() == new.tolist()


def test_crowded_boxes_and_long_outlines_get_more_pieces(db):
    diagonals = [LineString([(i, 0), (i + 100, 100)]) for i in range(100)]
    assert db.create_shapes("sparse", scattered(100)).info().redundancy == 1
    assert db.create_shapes("crowded", diagonals).info().redundancy > 4
    assert db.create_shapes("long", Point(0, 0).buffer(1, quad_segs=500)).info().redundancy > 4


@pytest.mark.parametrize(
    ("bad", "error", "message"),
    [
        ("POINT (1 1)", TypeError, "shape 71 is a str"),
        (Point(np.inf, 0), ValueError, "shape 71 has a coordinate that is not finite"),
        (shapely.from_wkt("POINT (nan 1)"), ValueError, "shape 71 has a coordinate"),
    ],
)
def test_a_bad_shape_is_named_and_nothing_is_stored(db, method, bad, error, message):
    with pytest.raises(error, match=message):
        db.create_shapes("s", [Point(0, 0), bad], ids=[70, 71], method=method)
    shapes = db.create_shapes("s", [Point(0, 0)], ids=[69], method=method)
    with pytest.raises(error, match=message):
        shapes.insert([Point(0, 0), bad])
    with pytest.raises(error, match="the query"):
        shapes.intersecting(bad)
    assert list(shapes) == shapes.intersecting(Point(0, 0)).tolist() == [69]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "grid"}, ValueError, "method must be one of box, ri"),
        ({"curve": "z"}, TypeError, "method 'box' has no option 'curve'"),
        ({"max_boxes": 65}, ValueError, "max_boxes must be from 1 to 64"),
        ({"method": "ri", "bounds": (1, 1, 0, 2)}, ValueError, "low < high"),
        ({"method": "ri", "bounds": "abcd"}, TypeError, "bounds must be"),
        ({"method": "quadtree", "level": 9, "bits": 8}, ValueError, "level must be at most bits"),
    ],
)
def test_bad_options(db, options, error, message):
    with pytest.raises(error, match=message):
        db.create_shapes("s", [], **options)
    assert db.tables() == []


def test_a_rollback_undoes_every_part(db, method):
    geometries = scattered(50)
    shapes = db.create_shapes("s", geometries, method=method)
    before = shapes.options, shapes.info()
    with pytest.raises(ZeroDivisionError), db.transaction():
        shapes.delete(range(20))
        shapes.insert(scattered(200, shift=99))
        assert len(shapes.intersecting(box(90, 90, 120, 120))) == 200
        raise ZeroDivisionError
    assert (shapes.options, shapes.info()) == before
    assert_finds(shapes, dict(enumerate(geometries)), queries_near(geometries, 3))


def test_readers_see_whole_changes(db):
    shapes, counts = db.create_shapes("s", scattered(10), method="ri"), set()
    done, query = threading.Event(), Point(0, 0).buffer(900)

    def read():
        while not done.wait(0.001):
            found = shapes.search(query)
            counts.add((len(found.ids), found.false_hits))

    reader = threading.Thread(target=read)
    reader.start()
    try:
        for step in range(12):
            with db.transaction():
                shapes.delete(shapes.ids())
                shapes.insert(scattered(10, step, shift=20 * step))
    finally:
        done.set()
        reader.join()
    assert counts == {(10, 0)}


def test_many_ids_are_looked_up_at_once(db):
    geometries = np.array([None, *shapely.points(np.arange(999), 0)])
    shapes = db.create_shapes("s", geometries, ids=np.arange(1000) * 3)
    for ids in ([6, 0, 2997, 6], np.arange(999, -1, -1) * 3, range(0, 30, 3), []):
        assert shapes[ids].tolist() == geometries[np.array(ids, int) // 3].tolist()
    with pytest.raises(KeyError, match="no id 4 "):
        shapes[[3, 4]]
