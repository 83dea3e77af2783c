"""Tilings and the tests on a row's outline spare reads, and change no answer."""

import numpy as np
import pytest
import shapely
from shapely import Point, box

from format_geometry import BOUNDARY, EXTERIOR, INTERIOR, tiles_of
from format_reader import File
from geometry.samples import PREDICATES, SIDE, ids, meets, random_condition, random_shape
from support import seeds
from ubtree import Dimension, Near, Spatial
from ubtree.query.geometry import exact
from ubtree.recovery.salvage import salvage


def long_shapes(random, count):
    """Large beside the conditions. With sides of 16 or 32, their tiles lie on the lattice."""
    shapes = [random_shape(random, random.choice([8, 16])) for _ in range(count)]
    shapes = shapely.segmentize(shapes, random.choice([1 / 8, 1 / 4, 100], count))
    shapes[::9] = [shapely.MultiPoint(random.integers(0, 33, (130, 2))) for _ in shapes[::9]]
    shapes[~shapely.is_valid(shapes)] = shapely.Polygon()
    shapes[3] = None
    return shapes


def make(db, shapes, tiles, name="t", **options):
    data = {"id": np.arange(len(shapes)), "g": shapes}
    return db.create_table(name, data, index=[Dimension("g", tiles=tiles)], **options)


def small_condition(random):
    shape = random_shape(random, random.choice([1, 2]))
    if random.integers(5) == 0:
        return Near(shape, random.choice([0, 1, 2.5]))
    many = [shape, random_shape(random, 30)]
    return Spatial(random.choice(PREDICATES), shape if random.integers(5) else many)


def check_answers(table, shapes, random, count):
    for _ in range(count):
        condition = (small_condition if random.integers(3) else random_condition)(random)
        wanted = np.flatnonzero(meets(shapes, condition)).tolist()
        assert ids(table.query({"g": condition}, columns=["id"])) == wanted, condition


@pytest.mark.parametrize("seed", seeds(1))
@pytest.mark.parametrize("tiles", [0, 1, 200, 4096])
def test_conditions_are_those_of_shapely(db, tiles, seed):
    random = np.random.default_rng([seed, tiles])
    shapes = long_shapes(random, 50)
    table = make(db, shapes, tiles)
    check_answers(table, shapes, random, 60)
    for target in shapely.points(random.uniform(0, SIDE, (3, 2))):
        found = table.nearest({"g": target.buffer(1)}, 20).distances
        assert found.tolist() == np.sort(shapely.distance(shapes, target.buffer(1)))[:20].tolist()


@pytest.mark.parametrize("seed", seeds(1))
@pytest.mark.parametrize("predicate", PREDICATES)
def test_joins_are_those_of_shapely(db, predicate, seed):
    random = np.random.default_rng([seed, len(predicate)])
    shapes, few = (
        long_shapes(random, 64),
        [random_shape(random, size) for size in [1, 1, 2, 30] * 2],
    )
    own, others = make(db, shapes, 512).sjoin(make(db, few, 0, "few"), predicate=predicate)
    wanted = np.argwhere(getattr(shapely, predicate)(shapes[:, None], few)).tolist()
    assert sorted(map(list, zip(own["id"], others["id"], strict=True))) == wanted


def test_tilings_follow_every_change(db, path, tmp_path, kind):
    random = np.random.default_rng(len(kind))
    shapes, new = long_shapes(random, 24), long_shapes(random, 8)
    table = make(db, shapes[:16], 100, kind=kind, node_capacity=5)
    table.create_index("id", unique=True)
    for id in range(16, 24):
        table.insert((id, shapes[id]))
    for id, shape in enumerate(new):
        table.update({"id": 2 * id}, {"g": shape})
        table.update({"id": 2 * id + 1}, {"id": 2 * id + 1})
        shapes[2 * id] = shape
    gone = meets(shapes, Point(20, 20))
    assert table.delete({"g": Point(20, 20)}) == gone.sum()
    shapes[gone] = shapely.Polygon()
    for change in (db.compact, table.reorganize):
        change()
        for shape in shapely.points(random.integers(0, SIDE, (10, 2))):
            assert ids(table.query({"g": shape})) == np.flatnonzero(meets(shapes, shape)).tolist()
    File(path).verify()
    salvage(path, tmp_path / "new.ub")
    assert hidden_rows(tmp_path / "new.ub") == hidden_rows(path)
    assert any(tiles_of(words) for _, words in hidden_rows(path).values())


def hidden_rows(path):
    """For each id, its bounds as text and the words of its tiling."""
    file = File(path)
    table = file.tables["t"]
    (*root, height, _), hidden = table.state["root"], table.geometries[1]
    return {
        row[0]: (repr(row[2:6]), [row[column] for column in hidden[4:]])
        for row in file.scan(table.tree, root, height - 1)
    }


def test_each_tile_is_what_the_format_page_says(db, path):
    shapes = long_shapes(np.random.default_rng(3), 30)
    make(db, shapes, 256)
    seen = set()
    for id, (_, words) in hidden_rows(path).items():
        for (depth, x, y), role in tiles_of(words).items():
            shape, (low, high) = shapes[id], shapely.bounds(shapes[id]).reshape(2, 2)
            tile = box(*(low + (high - low) * [[x, y], [x + 1, y + 1]] / 2**depth).ravel())
            if role == BOUNDARY:
                assert (shape.boundary if shape.area else shape).distance(tile) < 1e-9
            else:
                inner = tile.buffer(-1e-9)
                assert shape.contains(inner) if role == INTERIOR else shape.disjoint(inner)
            seen.add(role)
    assert seen == {EXTERIOR, BOUNDARY, INTERIOR}


@pytest.mark.parametrize("offset, scale", [(0, 1), (5e6, 1e-3), (1e15, 1), (0, 1e-100), (0, 1e140)])
def test_places_within_a_rounding_of_a_tile(db, offset, scale):
    steps = shapely.union_all([box(i, i, i + 2, i + 2) for i in range(63)])
    shape = shapely.transform(steps, lambda xy: xy * scale + offset)
    table, random = make(db, [shape], 4096), np.random.default_rng(0)
    places = (random.integers(0, 65, (150, 1)) + random.integers(-2, 3, (150, 2))) * scale + offset
    for point in shapely.points(
        places + np.spacing(places + scale) * random.integers(-1, 2, (150, 2))
    ):
        for name in ("intersects", "contains"):
            assert table.count({"g": Spatial(name, point)}) == getattr(shapely, name)(shape, point)


def test_a_tiling_spares_the_pages_of_a_long_geometry(db):
    ring = Point(0, 0).buffer(10, quad_segs=2000).difference(Point(0, 0).buffer(5))
    plain, tiled = make(db, [ring], 0, "plain"), make(db, [ring], 256)
    cases = [(Point(1, 1), 0), (Point(7.5, 0), 1), (box(9, 9, 11, 11), 0), (box(-11, 3, 11, 8), 1)]
    cases += [(Spatial("contains", box(7, 0, 8, 1)), 1), (Spatial("touches", Point(7.5, 0)), 0)]
    cases += [(Spatial("within", Point(0, 0).buffer(13.5)), 1), (Near((0, 0), 3), 0)]
    for condition, count in cases:
        found = [table.query({"g": condition}, columns=["id"]) for table in (tiled, plain)]
        assert [len(rows) for rows in found] == [count, count]
        pages = [rows.stats.logical_reads for rows in found]
        assert pages == [1, 1 + plain.info().overflow_pages], condition


def test_outlines_spare_shapely(db, monkeypatch):
    lines = [shapely.LineString([(i, 0), (i + 100, 100)]) for i in range(50)]
    squares = [box(200 + i, 0, 201 + i, 1) for i in range(3)]
    table = make(db, [*lines, shapely.Polygon([(0, 50), (0, 99), (49, 99)]), *squares], 0)
    monkeypatch.setattr(exact, "holds", None)
    assert ids(table.query({"g": box(5, 80, 6, 81)})) == [50]
    assert ids(table.query({"g": Spatial("contains", Point(5, 80))})) == [50]
    assert ids(table.query({"g": squares[1]})) == [51, 52, 53]


def test_a_join_reads_a_continent_once(db):
    random = np.random.default_rng(0)
    islands = shapely.buffer(shapely.points(random.uniform(20, 90, (2000, 2))), 0.1, quad_segs=1)
    land = make(db, [*islands, Point(0, 0).buffer(10, quad_segs=4000)], 0, "land")
    towns = make(db, shapely.points(random.uniform(-7, 7, (200, 2))), 0, "towns")
    pairs = towns.sjoin(land, predicate="within", other_columns=["id"])
    assert ids(pairs[0]) == list(range(200)) and set(pairs[1]["id"]) == {2000}
    assert pairs[1].stats.logical_reads < 4 * land.info().overflow_pages


def test_tiles_are_checked(db):
    for tiles, error in ((-1, ValueError), (4097, ValueError), (1.5, TypeError)):
        with pytest.raises(error, match="the tiles of 'g'"):
            Dimension("g", tiles=tiles)
    with pytest.raises(TypeError, match="tiles are for geometries"):
        db.create_table("t", {"g": [1]}, index=[Dimension("g", tiles=64)])
