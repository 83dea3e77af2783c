"""Values and sizes at which spatial indexes are known to lose or invent rows."""

import math
import sys
from decimal import Decimal
from itertools import combinations_with_replacement, product
from random import Random

import numpy as np
import pytest

import ubtree
from support import across_kinds, assert_answers, assert_ids, columns_of, points, take

pytestmark = pytest.mark.portable


def create(db, kind, data, index=("x", "y"), name="t", **options):
    return db.create_table(name, data, index=index, kind=kind, **{"node_capacity": 8} | options)


def test_nan_matches_no_range_and_hides_no_row(db, kind):
    data = points(900)
    data["x"][::3] = data["y"][::7] = np.nan
    table = create(db, kind, data)
    everything = (-math.inf, math.inf)
    for x, y in product([None, everything, (0.2, 0.6), (None, None)], repeat=2):
        assert_ids(table, data, {"x": x, "y": y})
    assert_ids(table, data, {"y": (0.2, 0.6)})
    assert_ids(table, data, None)


def test_infinite_and_huge_values_among_small_ones(db, kind):
    data, edges = points(400), [-math.inf, -sys.float_info.max, sys.float_info.max, math.inf]
    data["x"][::25], data["y"][::25] = zip(*product(edges, repeat=2), strict=True)
    table = create(db, kind, take(data, slice(200)))
    with db.transaction():
        for row in zip(*take(data, slice(200, None)).values(), strict=True):
            table.insert(row)
    for ends in combinations_with_replacement(sorted([*edges, 0.3, 0.6]), 2):
        assert_ids(table, data, {"x": ends})
        assert_ids(table, data, {"x": ends, "y": ends})


def test_neighbouring_large_integers_are_told_apart(db, kind):
    keys = [1_700_000_001, 1_700_000_002, 2**53, 2**53 + 1, 2**63 - 2, 2**63 - 1]
    table = create(db, kind, {"x": keys * 6, "y": sorted(list(range(6)) * 6)})
    for key in keys:
        assert table.query({"x": key})["x"].tolist() == [key] * 6
        assert table.get(key, 3) == {"x": key, "y": 3}
    assert table.query({"x": float(2**53)})["x"].tolist() == [2**53] * 6
    assert table.get(2**53 + 2, 3) is None


@pytest.mark.parametrize("centre", [1.0, -2.5, 0.0])
def test_every_range_of_neighbouring_doubles(db, kind, centre):
    values = [centre]
    for _ in range(32):
        values = [math.nextafter(values[0], -9), *values, math.nextafter(values[-1], 9)]
    table = create(db, kind, {"x": values, "y": [0] * 65})
    for low, high in combinations_with_replacement(range(65), 2):
        found = table.query({"x": (values[low], values[high])})["x"].tolist()
        assert sorted(found) == values[low : high + 1]


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_either_zero_finds_both_and_each_keeps_its_sign(db, kind, dtype):
    table = create(db, kind, {"x": np.array([-1, -0.0, 0.0, 1] * 20, dtype)}, ["x"])
    for condition in (0.0, -0.0, 0, (0.0, -0.0), (-0.0, 0.5), (-0.5, -0.0)):
        assert sorted(np.signbit(table.query({"x": condition})["x"])) == [False] * 20 + [True] * 20
    assert table.count({"x": ubtree.Range(-0.0, None, "neither")}) == 20
    assert table.count({"x": ubtree.Range(None, 0.0, "neither")}) == 20


@across_kinds("dimensions", range(1, 17), 2)
def test_the_corners_of_the_types(db, kind, dimensions):
    random = Random(dimensions)
    types = (["i8", "u8", "f8", "i1", "f4", "u2", "i4", "u1", "i2", "u4"] * 4)[dimensions:]
    data = {"id": np.arange(min(2**dimensions, 64))}
    corners = [
        0,
        2**dimensions - 1,
        *random.sample(range(1, 2**dimensions - 1), len(data["id"]) - 2),
    ]
    for axis, dtype in enumerate(types[:dimensions]):
        limits = np.finfo(dtype) if dtype[0] == "f" else np.iinfo(dtype)
        ends = np.array([limits.min, limits.max], dtype)
        data[f"c{axis}"] = ends[[corner >> axis & 1 for corner in corners]]
    table = create(db, kind, data, list(data)[1:])
    for row in data["id"]:
        key = {name: data[name][row].item() for name in table.index}
        assert list(table.query(key)) == [{"id": row} | key]


def test_one_of_many_rows_at_one_point_is_deleted_by_its_id(db, kind):
    data = {"id": np.arange(10_000), "x": np.ones(10_000), "y": np.ones(10_000)}
    table, point = create(db, kind, data, node_capacity=None), {"x": 1, "y": 1}
    assert len(table.query(point)) == 10_000
    assert table.delete(point | {"id": 4321}) == 1
    assert_ids(table, take(data, data["id"] != 4321), point)


@pytest.mark.parametrize("fill", [None, 1])
def test_loads_around_the_capacity_of_a_page(db, kind, fill):
    with db.transaction():
        for count in (0, 1, 7, 8, 9, 64, 65, 513):
            table = create(db, kind, points(count), name=str(count), fill=fill)
            assert_ids(table, points(count), None)
            assert_ids(table, points(count), {"x": (0.5, None)})


def test_loads_around_the_capacity_of_a_real_page(db, curve_kind):
    options = {"node_capacity": None, "fill": 1, "compress": False}
    info = create(db, curve_kind, points(0), **options).info()
    rows, entries = info.data_capacity, info.index_capacity
    for count, height in [(rows - 1, 1), (rows, 1), (rows + 1, 2), (rows * entries + 1, 3)]:
        table = create(db, curve_kind, points(count), name=str(count), **options)
        assert table.info().height == height
        assert_ids(table, points(count), {"x": (0.5, None)})


@pytest.mark.parametrize("whole", [(None, None), (-128, 127), (-1000, 1000)])
def test_a_range_over_a_whole_column_leaves_out_its_nulls(db, kind, whole):
    rows = [{"x": None if i % 5 == 0 else i % 256 - 128, "y": i} for i in range(600)]
    table = create(db, kind, columns_of(rows, "xy"), schema={"x": "int8", "y": "int64"})
    assert_answers(table, rows, {"x": whole})
    assert table.delete({"x": whole}) == 480
    assert_answers(table, rows[::5], None)


def test_python_floats_mean_what_they_show(db, kind):
    data = {"x": [Decimal(cents) / 100 for cents in range(10)], "y": np.arange(10, dtype="f4") / 10}
    table = create(db, kind, data, schema={"x": "decimal(4,2)", "y": "float32"})
    assert sorted(table.query({"x": (0.05, 0.07)})["x"]) == data["x"][5:8]
    assert table.query({"y": 0.1})["x"].tolist() == [Decimal("0.01")]
    table.insert((0.29, 0.1))
    assert table.get(0.29, 0.1)["x"] == Decimal("0.29")


def test_comparison_is_mathematical(db, kind):
    rows = [{"x": x, "y": 0} for x in range(256)]
    table = create(db, kind, columns_of(rows, "xy"), schema={"x": "uint8", "y": "int8"})
    for condition in [(1.5, 3.5), 2.5, 2.0, (-5, 3), (250, 10**30), 256, -1, (0.1, 0.9), math.inf]:
        assert_answers(table, rows, {"x": condition})
