"""`Not`, and ranges that lack an end. The random conditions of other tests have `Not` too."""

import random

import numpy as np
import pandas as pd
import pytest

from support import VALUES, assert_answers, columns_of, random_rows, random_value
from ubtree import Extent, Not, Prefix, Range


@pytest.mark.parametrize("type_name", VALUES)
def test_all_but_a_long_list(db, type_name):
    rng, schema = random.Random(type_name), {"a": type_name, "b": type_name}
    rows = random_rows(rng, schema, 200, missing=0.2)
    table = db.create_table(
        "t", columns_of(rows, schema), schema=schema, index=["a"], node_capacity=8
    )
    for name in "aabb":
        known = [row[name] for row in rows if row[name] is not None and row[name] == row[name]]
        values = rng.sample(known, 3) + [random_value(rng, type_name) for _ in range(70)]
        assert_answers(table, rows, {name: Not(values)})
        assert_answers(table, rows, {name: Not([*values, None])})
        assert_answers(table, rows, {name: Not(values[:5])})
        assert_answers(table, rows, {name: Not([None] * 70)})


def test_null_and_nan_are_no_values(db, kind):
    data = {"x": [0.0, -0.0, 1.0, np.inf, np.nan, None], "s": ["", "a", "ab", "b", None, None]}
    table = db.create_table("t", data, index=["x", "s"], kind=kind)
    assert table.count({"x": Not(None)}) == table.count({"x": Not([])}) == 4
    assert table.count({"x": Not(0)}) == table.count({"x": Not(Not(0))}) == 2
    assert table.count({"x": [Not(0), None]}) == 4
    assert table.count({"x": Not(Range())}) == 0
    assert table.count({"x": Range(low=1)}) == table.count({"x": Range(high=1)}) == 2
    assert table.count({"x": Range(high=1, closed="both")}) == 3
    assert table.delete({"s": Not(Prefix("a"))}) == 2
    with pytest.raises(TypeError, match="column 'x'"):
        table.count({"x": Not("a")})


def test_the_order_of_a_category_holds(db):
    levels = pd.Categorical(["low", "mid", "high", None], ["low", "mid", "high"], ordered=True)
    table = db.create_table("t", pd.DataFrame({"v": levels}), index=["v"])
    assert table.query({"v": Not((None, "mid"))})["v"].tolist() == ["high"]


def test_it_prunes(db):
    table = db.create_table("t", {"x": np.arange(20_000)}, index=["x"], node_capacity=50)
    for condition in ((5, 19_994), np.arange(5, 19_995)):
        rows = table.query({"x": Not(condition)})
        assert len(rows) == 10 and rows.stats.logical_data_reads == 2


def test_an_extent_refuses_to_negate_too_much(db):
    table = db.create_table("t", {"a": [1, 900], "b": [2, 901]}, index=[Extent("e", "a", "b")])
    assert table.query({"e": Not(range(0, 200, 2))})["a"].tolist() == [900]
    with pytest.raises(ValueError, match="at most 500"):
        table.count({"e": Not(range(501))})
