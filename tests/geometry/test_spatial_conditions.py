"""Spatial conditions give Shapely's answers, on every kind of table and in every call."""

from decimal import Decimal

import numpy as np
import pytest
import shapely
from shapely import Point, box

import ubtree
from geometry.samples import (
    PREDICATES,
    SIDE,
    haversine,
    ids,
    meets,
    random_condition,
    random_shape,
    random_shapes,
)
from support import seeds
from ubtree import Near, Not, Spatial
from ubtree.trees.union import limit_visits


def make(db, shapes, index=("geometry",), name="t", **options):
    count = len(shapes)
    data = {"id": np.arange(count), "time": np.arange(count) % 10, "geometry": shapes}
    return db.create_table(name, data, index=list(index), node_capacity=8, **options)


@pytest.mark.parametrize("seed", seeds(1))
@pytest.mark.parametrize("index", [["geometry"], ["time", "geometry"], ["time"]])
def test_conditions_on_geometries_are_those_of_shapely(db, kind, index, seed):
    random = np.random.default_rng([seed, len(kind), len(index), ord(kind[0])])
    shapes = random_shapes(random, 250)
    table, times = make(db, shapes, index, kind=kind), np.arange(250) % 10
    for _ in range(25):
        first, second = random_condition(random), random_condition(random)
        mask = meets(shapes, first)
        assert ids(table.query({"geometry": first})) == np.flatnonzero(mask).tolist(), first
        where = [{"geometry": first, "time": (2, 6)}, {"geometry": second, "time": 6}, {"id": 3}]
        mask = mask & (times >= 2) & (times <= 6) | meets(shapes, second) & (times == 6)
        mask[3] = True
        assert table.count(where) == mask.sum(), where


@pytest.mark.parametrize(
    "options",
    [{"transform": "midpoint"}, {"transform": "midpoint_max", "kind": "ub"}, {"constrict": True},
     {"curve": "hilbert"}, {"kind": "bitmap", "cluster": "z"}],
)  # fmt: skip
def test_the_options_of_extents_apply_to_geometries(db, options):
    random = np.random.default_rng(1)
    shapes = random_shapes(random, 200)
    table = make(db, shapes, **options)
    table.reorganize()
    for _ in range(15):
        condition = random_condition(random)
        assert table.count({"geometry": condition}) == meets(shapes, condition).sum()


@pytest.mark.parametrize("type_name", ["float64", "float32", "int32", "decimal(9,1)"])
def test_two_numeric_columns_are_a_point(db, kind, type_name):
    random = np.random.default_rng([len(kind), len(type_name)])
    places = random.integers(0, SIDE * 2, (500, 2)) / 2
    if type_name == "int32":
        places = places.round()
    points = shapely.points(places)
    x, y = places.T.tolist()
    x[7] = y[9] = points[7] = points[9] = None
    data, schema = {"id": np.arange(500), "x": x, "y": y}, dict.fromkeys("xy", type_name)
    index = ["y", "x"] if len(type_name) == 7 else ["x"]
    table = db.create_table("t", data, schema=schema, index=index, kind=kind, node_capacity=20)
    for _ in range(20):
        condition = random_condition(random)
        mask = meets(points, condition)
        assert ids(table.query({("x", "y"): condition})) == np.flatnonzero(mask).tolist(), condition
        both = {("x", "y"): condition, "x": (10, 30)}
        assert table.count(both) == (mask & (abs(np.array(x, float) - 20) <= 10)).sum()


def test_a_decimal_on_a_border_counts_as_its_float(db):
    data = {"x": [Decimal("0.1"), Decimal("0.3")], "y": [Decimal("0.1"), Decimal("0.3")]}
    table = db.create_table("t", data, index=["x", "y"])
    assert table.count({("x", "y"): box(0.1, 0.1, 0.3, 0.3)}) == 2


@pytest.mark.parametrize("offset, scale", [(0, 1), (5e6, 1e-3), (1e15, 1), (0, 1e-300), (0, 1e140)])
def test_points_within_a_rounding_of_an_edge(db, offset, scale):
    random = np.random.default_rng(3)
    ring = offset + scale * np.array([[0.1, 0.7], [93.3, 11.1], [71.7, 87.3], [0.1, 0.7]])
    shares = random.random((900, 1))
    edges = random.integers(3, size=900)
    places = ring[edges] * shares + ring[edges + 1] * (1 - shares)
    places += np.spacing(places) * random.integers(-2, 3, places.shape)
    table = db.create_table("t", dict(zip("xy", places.T, strict=True)), index=["x", "y"])
    for predicate in ("intersects", "within", "touches"):
        condition = Spatial(predicate, shapely.Polygon(ring))
        assert (
            table.count({("x", "y"): condition}) == meets(shapely.points(places), condition).sum()
        )


def test_every_call_takes_a_spatial_condition(db, kind):
    shapes = random_shapes(np.random.default_rng(4), 300)
    table, area = make(db, shapes, kind=kind), Point(20, 20).buffer(12)
    table.create_index("id", unique=True)
    where = {"geometry": area, "id": (0, 250)}
    wanted = [i for i in np.flatnonzero(meets(shapes, area)).tolist() if i <= 250]
    assert sorted(i for rows in table.scan(where) for i in rows["id"]) == wanted
    assert table.query(where, order_by="id", limit=5)["id"].tolist() == wanted[:5]
    assert len(table.query(where, limit=7)) == 7
    assert table.aggregate(where, total=("id", "sum"))["total"].tolist() == [sum(wanted)]
    assert table.aggregate(where, n=("geometry", "count"))["n"].tolist() == [len(wanted)]
    assert table.nearest({"id": -1}, 3, where=where)["id"].tolist() == wanted[:3]
    assert ids(table.query({"geometry": area, "id": wanted[:3]})) == wanted[:3]
    assert table.explain(where).data_reads >= 1
    table.reorganize(where)
    assert table.update(where, {"time": 77}) == len(wanted)
    assert ids(table.query({"time": 77, "geometry": area})) == wanted
    assert table.update({"id": wanted[0]}, {"geometry": Point(-50, -50)}) == 1
    assert ids(table.query({"geometry": Near((-50, -51), 1)})) == wanted[:1]
    assert table.delete(where) == len(wanted) - 1
    assert table.count(where) == 0 and len(table) == 301 - len(wanted)


def test_many_dicts_need_no_notes_of_their_visits(db):
    random = np.random.default_rng(5)
    shapes = random_shapes(random, 200)
    table, areas = make(db, shapes), [random_shape(random) for _ in range(6)]
    old = limit_visits(1)
    try:
        assert table.count([{"geometry": area} for area in areas]) == meets(shapes, areas).sum()
    finally:
        limit_visits(old)


def test_conditions_on_two_geometries_both_hold(db):
    random = np.random.default_rng(6)
    starts, ends = (shapely.points(random.integers(0, SIDE, (900, 2))) for _ in range(2))
    data = {"start": starts, "end": ends}
    table = db.create_table("t", data, index=["start", "end"], node_capacity=6)
    for _ in range(20):
        first, second = random_condition(random), random_condition(random)
        expected = meets(starts, first) & meets(ends, second)
        assert table.count({"start": first, "end": second}) == expected.sum()


@pytest.mark.parametrize("columns", [("lon", "lat"), ("lat", "lon"), "place"])
def test_a_radius_works_across_the_date_line_and_at_the_poles(db, kind, columns):
    random = np.random.default_rng(7)
    lon, lat = random.uniform(-180, 180, 1500), random.uniform(-90, 90, 1500)
    lon[:100] += 360
    lat[:10], lat[10:20] = 90, -90
    data = {"id": np.arange(1500), "lon": lon, "lat": lat, "place": shapely.points(lon, lat)}
    table = db.create_table("t", data, index=columns, kind=kind, node_capacity=12)
    for centre in [(180, 0), (-179.5, 60), (0, 90), (33, -89), (10, 50)]:
        for metres in (1, 9e5, 6e6, 1.9e7, 3e7):
            given = centre[::-1] if columns[0] == "lat" else centre
            near, inside = Near(given, metres, metric="haversine"), haversine(lon, lat, centre)
            assert ids(table.query({columns: near})) == np.flatnonzero(inside <= metres).tolist()
            assert table.count({columns: Not(near)}) == (inside > metres).sum()


def test_a_corridor_reads_few_of_the_pages_of_its_box(db, curve_kind):
    x, y = np.random.default_rng(8).random((2, 20_000))
    table = db.create_table(
        "t", {"x": x, "y": y}, index=["x", "y"], kind=curve_kind, node_capacity=40
    )
    road = shapely.LineString([(0, 0), (0.5, 0.6), (1, 1)])
    whole = table.query({"x": (0, 1), "y": (0, 1)}).stats.logical_data_reads
    for condition in (road.buffer(0.01), Near(road, 0.01)):
        where = {("x", "y"): condition}
        rows = table.query(where)
        assert len(rows) == meets(shapely.points(x, y), condition).sum()
        assert rows.stats.logical_data_reads < whole / 3
        assert table.explain(where).data_reads == pytest.approx(rows.stats.logical_data_reads, 0.2)


def test_pages_inside_a_polygon_are_counted_unread(db):
    points = shapely.points(np.random.default_rng(9).random((10_000, 2)))
    table, where = make(db, points), {"geometry": Point(0.5, 0.5).buffer(0.45)}
    before = db.stats
    assert table.count(where) == meets(points, where["geometry"]).sum()
    counting = (db.stats - before).logical_data_reads
    assert counting < table.query(where).stats.logical_data_reads / 3


INVALID = [
    "POLYGON ((0 0, 4 4, 4 0, 0 4, 0 0))",
    "POLYGON ((0 0, 2 0, 2 2, 0 2, 0 0), (3 3, 4 3, 4 4, 3 3))",
    "MULTIPOLYGON (((0 0, 3 0, 3 3, 0 0)), ((1 0, 4 0, 4 4, 1 0)))",
    "POLYGON ((1 1, 1 1, 1 1, 1 1))",
    "LINESTRING (1 1, 1 1)",
    "LINESTRING (0 0, NaN NaN, 3 3)",
    "POLYGON ((0 0, inf 1, 3 3, 0 0))",
    "POINT (inf inf)",
]


@pytest.mark.filterwarnings("error")
def test_invalid_geometries_are_kept_and_answered(db):
    with np.errstate(invalid="ignore"):
        shapes = shapely.from_wkt(INVALID)
    table = make(db, shapes)
    stored = table.query(order_by="id")["geometry"]
    assert shapely.to_wkb(stored).tolist() == shapely.to_wkb(shapes).tolist()
    for predicate in PREDICATES:
        for query in (box(1, 1, 2, 3), *shapes[:5]):
            assert set(table.query({"geometry": Spatial(predicate, query)})["id"]) <= set(range(7))
        assert len(table.sjoin(table, predicate=predicate)[0]) <= 49
    assert ids(table.query({"geometry": Point(0.5, 2), "id": (0, 4)})) == [0, 1]
    assert table.count({"geometry": Near(Point(1, 2), 9), "id": (0, 4)}) == 5
    assert len(table.nearest({"geometry": Point(9, 9)}, 5)) == 5


@pytest.mark.parametrize(
    "where, error, message",
    [
        ({"geometry": (0, 0, 1, 1)}, TypeError, "shapely.box"),
        ({"geometry": (Point(0, 0),) * 2}, TypeError, "no order"),
        ({"geometry": "POINT (1 1)"}, TypeError, "Shapely geometry"),
        ({"geometry": Spatial("within", 5)}, TypeError, "Shapely geometry"),
        ({"geometry": Point(np.inf, 0)}, ValueError, "not finite"),
        ({"geometry": Near(box(0, 0, 1, 1), 5, metric="haversine")}, ValueError, "point"),
        ({"geometry": Near((0, 91), 5, metric="haversine")}, ValueError, "latitude"),
        ({"geometry": Near((0, 0), 5, metric="haversine")}, ValueError, "between points"),
        ({"geometry": Point(0, 0), "idd": 1}, KeyError, "did you mean 'id'"),
        ({"geometry": Point(0, 0), "xmin of geometry": 1}, KeyError, "no column"),
        ({("id", "geometry"): Point(0, 0)}, TypeError, "two numbers"),
        ({("id", "time", "id"): Point(0, 0)}, ValueError, "two columns"),
        ({"id": Point(0, 0)}, TypeError, "column 'id'"),
    ],
)
def test_a_wrong_condition_is_named(db, where, error, message):
    with pytest.raises(error, match=message):
        make(db, [box(0, 0, 1, 1)]).query(where)


def test_wrong_arguments_of_conditions():
    with pytest.raises(ValueError, match="predicate"):
        ubtree.Spatial("disjoint", Point(0, 0))
    with pytest.raises(ValueError, match="zero or more"):
        ubtree.Near((0, 0), -1)
    with pytest.raises(ValueError, match="metric"):
        ubtree.Near((0, 0), 1, metric="vincenty")
