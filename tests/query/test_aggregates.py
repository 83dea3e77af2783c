"""Aggregates against exact arithmetic on plain rows, and against DuckDB on real data."""

import math
import sys
from datetime import date, datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from random import Random

import numpy as np
import pytest

import ubtree
from support import (
    VALUES,
    across_kinds,
    columns_of,
    is_missing,
    points,
    random_rows,
    random_where,
    seeds,
    select,
)


def functions_of(type_name):
    numeric = type_name.startswith(("bool", "int", "uint", "decimal"))
    return ["count", "min", "max"] + ["mean"] * numeric


def total(function, values):
    values = [value for value in values if not is_missing(value)]
    if function == "count":
        return len(values)
    if not values:
        return None
    if function == "mean":
        return pytest.approx(float(sum(map(Fraction, values)) / len(values)), rel=1e-14)
    return {"min": min, "max": max}[function](values)


def expected_groups(rows, by, outputs):
    groups = {} if by else {(): []}
    for row in rows:
        key = tuple(None if is_missing(row[name]) else row[name] for name in by)
        groups.setdefault(key, []).append(row)
    return [
        dict(zip(by, key, strict=True))
        | {
            name: total(function, [row.get(column, 0) for row in groups[key]])
            for name, (column, function) in outputs.items()
        }
        for key in sorted(groups, key=lambda key: [(value is None, value) for value in key])
    ]


@across_kinds("seed", seeds(6), 2)
def test_random_aggregates_equal_those_of_a_scan(db, kind, seed):
    random = Random(seed)
    schema = {name: random.choice(list(VALUES)) for name in "abcde"}
    rows = random_rows(random, schema, random.choice([1, 40, 400]))
    data = columns_of(rows, schema)
    table = db.create_table("t", data, schema=schema, index=["a", "b"], kind=kind, node_capacity=8)
    for _ in range(12):
        where = random.choice([None, random_where(random, schema, rows)])
        by = random.sample(list(schema), random.randint(0, 3))
        outputs = {"rows": (None, "count")} if random.random() < 0.5 else {}
        for column in random.sample(list(schema), random.randint(1, 3)):
            outputs[f"of_{column}"] = (column, random.choice(functions_of(schema[column])))
        expected = expected_groups(select(rows, where), by, outputs)
        assert list(table.aggregate(where, by=by, **outputs)) == expected, (where, by, outputs)


def test_flights_equal_duckdb(db, kind):
    duckdb = pytest.importorskip("duckdb")
    from ubtree_tools import datasets

    names = ["month", "dep_delay", "distance", "origin", "carrier", "tailnum", "time", "air_time"]
    flights = datasets.flights().select(names)[::20]
    table = db.create_table("t", flights, index=["dep_delay", "distance"], kind=kind)
    outputs = {
        "n": "count",
        "flown": ("air_time", "count"),
        "delay": ("dep_delay", "sum"),
        "mean": ("air_time", "mean"),
        "least": ("dep_delay", "min"),
        "last": ("tailnum", "max"),
    }
    for by in (["origin"], ["carrier", "month"], ["tailnum"], ["dep_delay", "tailnum"]):
        found = table.aggregate({"distance": (200, 2500)}, by=by, **outputs)
        keys = ", ".join(by)
        expected = duckdb.from_arrow(flights).query(
            "flights",
            f"SELECT {keys}, count(*), count(air_time), sum(dep_delay), avg(air_time), "
            "min(dep_delay), max(tailnum) FROM flights WHERE distance BETWEEN 200 AND 2500 "
            f"GROUP BY {keys} ORDER BY {keys}",
        )
        assert [tuple(row.values()) for row in found] == expected.fetchall()


def total_of(db, type_name, values, function="sum"):
    data = {"id": list(range(len(values))), "v": values}
    schema = {"id": "int64", "v": type_name}
    table = db.create_table(f"t{len(db.tables())}", data, schema=schema, index=["id"])
    (row,) = table.aggregate(result=("v", function))
    return row["result"]


@pytest.mark.parametrize(
    ("type_name", "values"),
    [
        ("int8", [127] * 300 + [-128]),
        ("uint32", [2**32 - 1] * 3),
        ("bool", [True, False, True]),
        ("int64", [2**63 - 1, 2**63 - 1, -(2**63), 1]),
        ("int64", [-(2**63), -(2**63), 2**63 - 1, 1]),
        ("uint64", [2**63, 2**63 - 1]),
        ("decimal(4,2)", [Decimal("99.99")] * 3),
        ("decimal(18,2)", [Decimal("9999999999999999.99"), Decimal(1), Decimal("-1.01")]),
        ("duration[ms]", [timedelta(days=3), timedelta(milliseconds=-1)]),
    ],
)
def test_sums_are_exact(db, type_name, values):
    assert total_of(db, type_name, [None, *values]) == sum(values[1:], values[0])


@pytest.mark.parametrize(
    ("type_name", "values"),
    [
        ("int64", [2**63 - 1, 1]),
        ("int64", [-(2**63), -1]),
        ("int64", [2**62] * 4),
        ("uint64", [2**64 - 1, 1]),
        ("decimal(18,2)", [Decimal("9999999999999999.99"), Decimal("0.01")]),
        ("duration[ns]", [np.timedelta64(-(2**62), "ns")] * 2),
    ],
)
def test_a_sum_that_does_not_fit_raises(db, type_name, values):
    with pytest.raises(OverflowError, match="'result': the sum of 'v' does not fit"):
        total_of(db, type_name, values)


def test_float_sums_keep_what_rounding_would_lose(db):
    assert total_of(db, "float64", [1e100, 1.0, math.nan, -1e100, None]) == 1
    assert total_of(db, "float32", [2.0**24, 1.0]) == 2**24 + 1
    assert total_of(db, "float64", [math.inf, 1.0]) == math.inf
    assert math.isnan(total_of(db, "float64", [math.inf, -math.inf]))
    assert total_of(db, "float64", [math.nan]) is None
    assert total_of(db, "float64", [math.nan, 1.0, 2.0], "mean") == 1.5


@pytest.mark.parametrize(
    "values",
    [
        [sys.float_info.max] * 3,
        [-sys.float_info.max] * 2001,
        [1.5, 1e308, 1e308, -1e308],
        [1e308] * 40 + [-1e308] * 40,
        [1e280] * 1500 + [1e308] * 1500 + [1e300] * 1500,
        [5e-324] * 3,
    ],
    ids=len,
)
def test_a_float_total_is_infinite_only_if_its_exact_value_is_too_large(db, values):
    data = {"id": range(len(values)), "v": values, "group": [0] * len(values)}
    table = db.create_table("t", data, index=["id"])
    exact = sum(map(Fraction, values))
    fits = abs(exact) <= sys.float_info.max
    for by in (None, "group"):
        (row,) = table.aggregate(by=by, mean=("v", "mean"), sum=("v", "sum"))
        assert row["mean"] == pytest.approx(float(exact / len(values)), rel=1e-15, abs=0)
        assert row["sum"] == (float(exact) if fits else math.inf if exact > 0 else -math.inf)


def test_the_mean_of_times_is_rounded_to_their_unit(db):
    days = [date(1960, 1, 1), date(1960, 1, 2), date(1960, 1, 2)]
    assert total_of(db, "date", days, "mean") == date(1960, 1, 2)
    times = [datetime(2020, 1, 1), datetime(2020, 1, 2)]
    assert total_of(db, "timestamp[us]", times, "mean") == datetime(2020, 1, 1, 12)


def test_no_rows_give_one_row_or_no_groups(db, kind):
    table = db.create_table("t", schema={"x": "int64", "s": "str"}, index=["x"], kind=kind)
    outputs = {"n": "count", "total": ("x", "sum"), "last": ("s", "max")}
    assert list(table.aggregate(**outputs)) == [{"n": 0, "total": None, "last": None}]
    assert table.aggregate(by="s", **outputs).to_arrow().shape == (0, 4)


def test_counts_come_from_the_index(db, curve_kind):
    data = points(50_000)
    data["y"][:50] = np.nan
    table = db.create_table("t", data, index=["x", "y"], kind=curve_kind, node_capacity=32)
    half = data["x"] >= 0.5
    for request, count in (("count", half.sum()), (("y", "count"), half[50:].sum())):
        rows = table.aggregate({"x": (0.5, None)}, n=request)
        assert rows["n"].tolist() == [count]
        assert 0 < rows.stats.logical_data_reads <= table.info().data_pages / 10
    assert table.aggregate(n="count").stats.logical_reads == 0


def test_a_cold_aggregate_prefetches_and_reads_each_page_once(db, path):
    data = points(60_000)
    pages = db.create_table("t", data, index=["x", "y"]).info().data_pages
    with ubtree.open(path, readonly=True, cache_size="512KiB") as small:
        rows = small["t"].aggregate(total=("x", "sum"))
    assert rows["total"][0] == math.fsum(data["x"])
    assert rows.stats.physical_data_reads == rows.stats.logical_data_reads == pages
    assert rows.stats.prefetched_reads > pages / 2


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({}, TypeError, "needs `by`, or an output"),
        ({"n": "sum"}, TypeError, "must be a pair"),
        ({"n": ("x", "mode")}, ValueError, "one of count, sum, min, max, mean"),
        ({"n": ("xx", "sum")}, KeyError, "did you mean 'x'"),
        ({"n": ("s", "mean")}, TypeError, "'s' is str, which has no mean"),
        ({"by": "s", "s": "count"}, ValueError, "'s' appears twice"),
        ({"by": ["s", "s"]}, ValueError, "'s' appears twice"),
        ({"by": "z"}, KeyError, "no column 'z'"),
        ({"by": 1}, TypeError, "by is a column name or a list"),
    ],
)
def test_mistakes_are_named(db, arguments, error, message):
    table = db.create_table("t", {"x": [1], "s": ["a"]}, index=["x"])
    with pytest.raises(error, match=message):
        table.aggregate(**arguments)
