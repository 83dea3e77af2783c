"""Median, variance and distinct values against exact arithmetic; extremes from the index."""

import math
import random
import statistics
from datetime import date, datetime, timedelta
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import ubtree
from support import VALUES, columns_of, is_missing, points, random_rows, random_where, select

NUMBERS = [name for name in VALUES if name.startswith(("int", "uint", "bool", "decimal"))]


def groups_of(rows, by):
    groups = {} if by else {(): []}
    for row in rows:
        values = groups.setdefault(tuple(None if is_missing(row[k]) else row[k] for k in by), [])
        values += [] if is_missing(row["v"]) else [row["v"]]
    return groups


@pytest.mark.parametrize("type_name", VALUES)
def test_against_exact_arithmetic(db, type_name):
    rng = random.Random(type_name)
    schema = {"a": rng.choice(list(VALUES)), "b": "float64", "v": type_name}
    rows = random_rows(rng, schema, 300, missing=0.3)
    table = db.create_table(
        "t", columns_of(rows, schema), schema=schema, index=["v", "a"], node_capacity=8
    )
    functions = ["nunique", "min", "max"] + ["median", "var", "std"] * (type_name in NUMBERS)
    for step in range(12):
        where = random_where(rng, schema, rows) if step > 3 else None
        by = [[], ["a"], ["b", "a"], ["v"]][step % 4]
        expected = groups_of(select(rows, where), by)
        found = table.aggregate(where, by=by, **{name: ("v", name) for name in functions})
        assert found.columns == by + functions and len(found) == len(expected)
        for row in found:
            values = expected[tuple(row[key] for key in by)]
            assert (row["nunique"], row["min"]) == (len(set(values)), min(values, default=None))
            if type_name in NUMBERS:
                exact = [*map(Fraction, values)]
                median = float(statistics.median(exact)) if exact else math.nan
                variance = float(statistics.variance(exact)) if exact[1:] else math.nan
                numbers = [math.nan if row[name] is None else row[name] for name in functions[3:]]
                np.testing.assert_allclose(numbers, [median, variance, math.sqrt(variance)], 1e-12)
        if not by:
            [row] = table.aggregate(where, low=("v", "min"), high=("v", "max"))
            assert [*row.values()] == [each(expected[()], default=None) for each in (min, max)]


def test_groups_that_span_batches_and_temporary_files(path):
    rng, count = np.random.default_rng(0), 1_200_000
    frame = pd.DataFrame(
        {"g": rng.integers(7, size=count), "v": 1e9 + rng.integers(10**5, size=count) / 8}
    )
    frame.loc[::9, "v"] = np.nan
    functions = ["median", "std", "var", "nunique"]
    with ubtree.open(path, cache_size="8MiB") as db:
        table = db.create_table("t", frame, index=["g"])
        found = table.aggregate(by="g", **{name: ("v", name) for name in functions})
        expected = frame.groupby("g")["v"].agg(functions).reset_index()
        pd.testing.assert_frame_equal(found.to_pandas(), expected, rtol=1e-9)
        assert table.aggregate(s=("v", "std"))["s"][0] == pytest.approx(frame["v"].std(), rel=1e-9)
        assert db.check() == []


def test_edges_of_floats(db):
    big = np.finfo(float).max
    data = {"g": [0, 0, 1, 1, 2, 2, 3], "v": [big, big, -0.0, 0.0, 1.0, math.inf, math.nan]}
    table = db.create_table("t", data, index=["g"])
    found = table.aggregate(by="g", m=("v", "median"), v=("v", "var"), n=("v", "nunique"))
    np.testing.assert_equal(found["m"], [big, 0, math.inf, math.nan])
    np.testing.assert_equal(found["v"], [0, 0, math.nan, math.nan])
    assert found["n"].tolist() == [1, 1, 2, 0]


def test_times(db):
    days = [date(2020, 1, 1), date(2020, 1, 3), date(2020, 1, 5), None]
    times = np.array(days, "M8[ms]")
    table = db.create_table("t", {"d": days, "t": times, "w": times - times[0]}, index=["d"])
    outputs = {f"{f} {name}": (name, f) for f in ("median", "std") for name in "dtw"}
    [row] = table.aggregate(**outputs)
    assert [*row.values()] == [days[1], datetime(2020, 1, 3), *[timedelta(2)] * 4]
    with pytest.raises(TypeError, match="has no var"):
        table.aggregate(v=("t", "var"))


def test_outputs_may_have_any_name(db):
    table = db.create_table("t", {"count 0": [1, 1], "v": [1, 4]}, index=["v"])
    found = table.aggregate(by="count 0", **{"count 1": ("v", "median"), "n": "count"})
    assert list(found) == [{"count 0": 1, "count 1": 2.5, "n": 2}]
    with pytest.raises(ValueError, match="twice"):
        table.aggregate(by="v", v=("v", "median"))


@pytest.mark.parametrize(("kind", "most"), [("bub", 2), ("rstar", 2), ("btree", 4), ("ub", 120)])
def test_extremes_come_from_the_index(db, kind, most):
    data = points(40_000)
    data["x"][::50] = np.nan
    table = db.create_table("t", data, index=["x", "y"], kind=kind, node_capacity=50)
    found = table.aggregate(low=("x", "min"), n="count", high=("x", "max"))
    assert list(found) == [{"low": np.nanmin(data["x"]), "n": 40_000, "high": np.nanmax(data["x"])}]
    assert found.stats.logical_data_reads <= most < table.info().data_pages / 7


def test_extremes_come_from_a_secondary_index(db, kind):
    table = db.create_table("t", points(20_000), index=["x", "y"], kind=kind)
    table.create_index("id")
    table.delete({"id": [0, 19_999]})
    found = table.aggregate(low=("id", "min"), high=("id", "max"))
    assert list(found) == [{"low": 1, "high": 19_998}] and found.stats.logical_reads <= 8
    assert table.aggregate({"id": (None, 77)}, high=("id", "max"))["high"].tolist() == [77]
    assert list(table.aggregate({"id": -1}, high=("id", "max"))) == [{"high": None}]
