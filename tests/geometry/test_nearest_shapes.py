"""`nearest` on geometries, against the distance of each by Shapely."""

import numpy as np
import pytest
import shapely
from shapely import Point, box

from geometry.samples import haversine, random_shape, random_shapes


def make(db, name, shapes, index="geometry", **options):
    data = {"id": np.arange(len(shapes)), "geometry": shapes}
    return db.create_table(name, data, index=index, node_capacity=6, **options)


@pytest.mark.parametrize("index", ["geometry", "id"])
def test_neighbours_go_by_true_distance(db, kind, index):
    random = np.random.default_rng(len(kind))
    shapes = random_shapes(random, 200)
    table = make(db, "t", shapes, index, kind=kind)
    for _ in range(20):
        target = Point(random.uniform(-9, 50, 2)) if random.integers(3) else random_shape(random)
        k, reach = random.choice([0, 1, 7, 300]), random.choice([np.inf, 0, 3.5])
        true = shapely.distance(shapes, target)
        expected = np.sort(true[:150][true[:150] <= reach])[:k]
        where, limit = {"id": (0, 149)}, None if reach == np.inf else reach
        rows = table.nearest({"geometry": target}, k, where=where, columns="id", max_distance=limit)
        assert rows.columns == ["id"]
        assert rows.distances == pytest.approx(expected) == true[rows["id"]]
    many = table.nearest_many({"geometry": [Point(0, 0), Point(9, 9)]}, 2)
    assert many.offsets.tolist() == [0, 2, 4]
    assert many.distances[2:] == pytest.approx(np.sort(shapely.distance(shapes, Point(9, 9)))[:2])
    rows = table.nearest({"geometry": (9, 9)}, None, max_distance=4.5)
    assert len(rows) == (shapely.distance(shapes, Point(9, 9)) <= 4.5).sum()


@pytest.mark.parametrize("index", ["geometry", "id"])
def test_points_have_neighbours_by_every_metric(db, index):
    lon, lat = (np.random.default_rng(2).random((400, 2)) * [360, 180] - [180, 90]).T
    table = make(db, "t", shapely.points(lon, lat), index)
    for metric, true in {
        "haversine": haversine(lon, lat, (179, 10)),
        "manhattan": abs(lon - 179) + abs(lat - 10),
        "euclidean": np.hypot(lon - 179, lat - 10),
    }.items():
        rows = table.nearest({"geometry": Point(179, 10)}, 9, metric=metric)
        assert rows["id"].tolist() == np.argsort(true)[:9].tolist()
        assert rows.distances == pytest.approx(np.sort(true)[:9])
    table.insert((400, box(178, 9, 180, 11)))
    with pytest.raises(ValueError, match="between points"):
        table.nearest({"geometry": Point(179, 10)}, metric="haversine")
    with pytest.raises(ValueError, match="no place"):
        table.nearest({"geometry": Point()})
    with pytest.raises(ValueError, match="by itself"):
        table.nearest({"geometry": Point(0, 0), "id": 1})


@pytest.mark.parametrize("offset, scale", [(0, 1), (5e6, 0.1), (0, 1e-120), (0, 1e120)])
def test_distances_from_a_point_are_those_of_shapely(db, offset, scale):
    random = np.random.default_rng(4)
    shapes = shapely.transform(random_shapes(random, 150), lambda xy: xy * scale + offset)
    table = make(db, "t", shapes)
    # On the lattice a point lies on edges, and level with vertices.
    places = np.vstack([random.integers(0, 40, (25, 2)), random.uniform(-5, 45, (25, 2))])
    for point in shapely.points(places * scale + offset):
        true = shapely.distance(shapes, point)
        reach = random.choice(true[true == true])
        rows = table.nearest({"geometry": point}, None, max_distance=reach)
        assert sorted(rows["id"]) == np.flatnonzero(true <= reach).tolist()
        assert rows.distances == pytest.approx(true[rows["id"]], rel=1e-9, abs=0)


def test_plain_distances_need_no_shapely(db, monkeypatch):
    ring = box(0, 0, 10, 10) - box(3, 3, 7, 7)
    parts = shapely.GeometryCollection([box(4, 4, 6, 6), Point(90, 90), box(20, 0, 30, 9)])
    table = make(db, "t", [ring, parts, shapely.LineString([(5, 8), (5, 20)])])
    monkeypatch.setattr(shapely, "distance", None)
    rows = table.nearest({"geometry": (5, 5)}, 3)
    assert (rows["id"].tolist(), rows.distances.tolist()) == ([1, 0, 2], [0, 2, 3])
