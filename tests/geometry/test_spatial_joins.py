"""`sjoin`, against all pairs by Shapely."""

import numpy as np
import pytest
import shapely
from shapely import Point, box

from geometry.samples import PREDICATES, SIDE, random_shapes
from support import seeds


def make(db, name, shapes, index="geometry", **options):
    data = {"id": np.arange(len(shapes)), "geometry": shapes}
    return db.create_table(name, data, index=index, node_capacity=6, **options)


def pairs(result):
    return sorted(zip(result[0]["id"].tolist(), result[1]["id"].tolist(), strict=True))


def all_pairs(predicate, left, right, *more):
    mask = getattr(shapely, predicate)(left[:, None], right, *more)
    return list(map(tuple, np.argwhere(mask).tolist()))


@pytest.mark.parametrize("seed", seeds(1))
@pytest.mark.parametrize("sizes", [(90, 70), (12, 120), (120, 12)])
def test_a_join_gives_the_pairs_of_shapely(db, kind, sizes, seed):
    random = np.random.default_rng([seed, len(kind), *sizes])
    left, right = (random_shapes(random, size) for size in sizes)
    own = make(db, "own", left, kind=kind)
    other = make(db, "other", right, index=random.choice(["geometry", "id"]).item())
    for predicate in PREDICATES:
        assert pairs(own.sjoin(other, predicate=predicate)) == all_pairs(predicate, left, right)
    assert pairs(own.sjoin(other, distance=2.5)) == all_pairs("dwithin", left, right, 2.5)


@pytest.mark.parametrize("type_name", ["float64", "int16", "decimal(6,2)"])
@pytest.mark.parametrize("count", [10, 600])
def test_pairs_of_columns_join_as_points(db, type_name, count):
    random = np.random.default_rng(count)
    places, shapes = random.integers(0, SIDE, (count, 2)), random_shapes(random, 100)
    points, x = shapely.points(places), places[:, 0].tolist()
    points[3] = x[3] = None
    data = {"id": np.arange(count), "x": x, "y": places[:, 1]}
    stops = db.create_table("s", data, schema=dict.fromkeys("xy", type_name), index=["x", "y"])
    zones, on = make(db, "zones", shapes), ("x", "y")
    for name in ("within", "intersects", "touches"):
        assert pairs(stops.sjoin(zones, predicate=name, on=on)) == all_pairs(name, points, shapes)
    found = zones.sjoin(stops, predicate="contains", other_on=on)
    assert pairs(found) == all_pairs("contains", shapes, points)
    found = stops.sjoin(stops, predicate="dwithin", distance=1, on=on, other_on=on)
    assert pairs(found) == all_pairs("dwithin", points, points, 1)


def test_a_join_gives_the_chosen_columns_of_many_batches(db):
    count = 30_000
    points = shapely.points(np.random.default_rng(1).random((count, 2)) * [30, 1])
    data = {"id": np.arange(count), "note": ["n" * 200] * count, "geometry": points}
    stops = db.create_table("stops", data, index=["geometry"])
    zones = make(db, "zones", shapely.box(np.arange(30), 0, np.arange(30) + 1, 1))
    left, right = stops.sjoin(zones, predicate="within", other_columns=["id"])
    assert (left.columns, right.columns) == (list(data), ["id"])
    assert sorted(left["id"]) == list(range(count))
    assert (shapely.get_x(left["geometry"]) // 1 == right["id"]).all()
    assert list(map(len, stops.sjoin(zones, columns=[], other_columns=[]))) == [count, count]
    zones.delete({})
    assert list(map(len, stops.sjoin(zones))) == [0, 0]


def test_wrong_joins_are_named(db):
    zones = make(db, "zones", [box(0, 0, 1, 1)], schema={"geometry": "geometry(EPSG:4326)"})
    metres = make(db, "metres", [Point(0, 0)], schema={"geometry": "geometry(EPSG:3857)"})
    plain = db.create_table("plain", {"x": [0.5], "y": [0.5]}, index=["x"])
    for other, options, error, message in [
        (metres, {}, ValueError, "EPSG:3857.*EPSG:4326"),
        (plain, {}, ValueError, "no geometry; give other_on="),
        (plain, {"other_on": "x"}, TypeError, "holds no geometries"),
        (zones, {"predicate": "near"}, ValueError, "predicate"),
        (zones, {"predicate": "dwithin"}, ValueError, "needs a distance"),
        (zones, {"predicate": "within", "distance": 1}, ValueError, "goes with"),
        (zones, {"columns": ["nope"]}, KeyError, "nope"),
        ([box(0, 0, 1, 1)], {}, TypeError, "GeoDataFrame"),
    ]:
        with pytest.raises(error, match=message):
            zones.sjoin(other, **options)
    with pytest.warns(UserWarning, match="no CRS"):
        assert len(zones.sjoin(make(db, "unknown", [Point(0, 0)]))[0]) == 1


@pytest.mark.parametrize("on", ["geometry", ("x", "y")])
def test_small_polygons_share_their_walks_of_the_tree(db, on):
    random = np.random.default_rng(3)
    x, y = np.hstack([random.random((2, 20_000)), 0.5 + random.random((2, 5000)) / 500])
    data = {"id": np.arange(len(x)), "x": x, "y": y, "geometry": shapely.points(x, y)}
    points = db.create_table("points", data, index=on)
    areas = shapely.buffer(shapely.points(random.random((4000, 2))), 0.004, quad_segs=2)
    areas[::50], areas[1] = None, box(0.4, 0.4, 0.6, 0.6)
    found = points.sjoin(make(db, "areas", areas), predicate="within", on=on, columns=["id"])
    expected = shapely.STRtree(areas).query(data["geometry"], "within")
    assert pairs(found) == sorted(map(tuple, expected.T.tolist()))
    assert found[0].stats.logical_index_reads < len(areas) / 2


@pytest.mark.parametrize("predicate", ["within", "touches", "intersects"])
def test_points_with_a_few_other_shapes_among_them(db, predicate):
    """Most groups need no geometry of the points, and some find midway that they do."""
    random = np.random.default_rng(5)
    shapes = shapely.points(random.random((20_000, 2)) * 100)
    shapes[::3000] = shapely.buffer(shapes[::3000], 0.3)
    corners = random.integers(0, 100, (2000, 2))
    shapes[1:6] = shapely.points(corners[:5] + np.array([0.5, 0]))
    areas = shapely.box(*corners.T, *(corners + 1).T)
    own = make(db, "points", shapes)
    found = own.sjoin(make(db, "areas", areas), predicate=predicate, columns=["id"])
    expected = shapely.STRtree(areas).query(shapes, predicate)
    assert pairs(found) == sorted(map(tuple, expected.T.tolist())) != []
