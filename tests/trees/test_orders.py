"""Tables in compound order, on the Hilbert curve and by a chosen bit permutation."""

import random

import numpy as np
import pytest

from support import (
    VALUES,
    assert_answers,
    assert_ids,
    columns_of,
    points,
    random_rows,
    random_where,
    seeds,
)
from ubtree import Dimension, Prefix


@pytest.fixture
def grid(db):
    """A compound key on 20 x 50 x 40 cells, in pages of 40 rows."""
    a, b, c = np.indices((20, 50, 40)).reshape(3, -1)
    data = {"id": np.arange(len(a)), "a": a, "b": b, "c": c}
    return db.create_table("t", data, index=list("abc"), kind="btree", node_capacity=40), data


@pytest.mark.parametrize(
    ("where", "most"),
    [
        ({"a": 7, "b": 3, "c": 9}, 1),
        ({"a": 7, "b": 3}, 3),
        ({"a": 7, "b": (10, 19)}, 14),
        ({"b": 3}, 20 * 3),
        ({"a": (5, 9), "b": 30}, 5 * 3),
        ({"b": 3, "c": 9}, 20 * 2),
    ],
)
def test_prefix_range_and_skip_scans(grid, where, most):
    assert assert_ids(*grid, where).logical_data_reads <= most


def test_a_count_in_compound_order_reads_only_the_two_ends(db, grid):
    before = db.stats
    assert grid[0].count({"a": (3, 15)}) == 13 * 2000
    assert (db.stats - before).logical_data_reads <= 2


@pytest.mark.parametrize("kind", ["btree", "bub", "ub"])
@pytest.mark.parametrize("stem", ["", "https://example.org/" * 5])
def test_text_keys_are_searched(db, kind, stem):
    names = [f"{stem}{number:05}" for number in range(20_000)]
    table = db.create_table("t", {"name": names}, index=["name"], kind=kind, node_capacity=40)
    for number in range(0, 20_000, 997):
        before = db.stats
        assert table.get(names[number]) == {"name": names[number]}
        assert (db.stats - before).logical_data_reads == 1
        assert table.query({"name": names[number]}).stats.logical_data_reads <= 4
    found = table.query({"name": Prefix(stem + "123")})
    assert len(found) == 100 and found.stats.logical_data_reads <= 7


def test_skip_scan_under_a_text_column(db):
    regions = np.repeat(["Africa", "America/North", "America/South", "Asia", "Europe"], 4000)
    data = {"region": regions, "day": np.tile(np.arange(4000), 5)}
    table = db.create_table("t", data, index=["region", "day"], kind="btree", node_capacity=40)
    found = table.query({"day": (2000, 2009)})
    assert len(found) == 50 and found.stats.logical_data_reads <= 5 * 5


def test_lists_prune_on_a_plain_ub_tree(db):
    data = points(50_000)
    table = db.create_table("t", data, index=["x", "y"], kind="ub", node_capacity=50)
    found = table.query({"x": [(0, 0.001), (0.999, 1)]})
    assert len(found) == np.sum((data["x"] <= 0.001) | (data["x"] >= 0.999))
    assert found.stats.logical_data_reads <= table.info().data_pages // 10


@pytest.mark.parametrize("curve", ["hilbert", "permutation"])
def test_other_curves_give_the_same_rows(db, curve_kind, curve):
    for seed in seeds(6):
        rng = random.Random(seed)
        schema = {f"c{i}": rng.choice(list(VALUES)) for i in range([1, 2, 3, 5, 7, 16][seed % 6])}
        rows = random_rows(rng, schema, 250)
        table = db.create_table(
            f"t{seed}",
            columns_of(rows[:220], schema),
            index=list(schema),
            schema=schema,
            kind=curve_kind,
            node_capacity=4,
            curve=curve if curve == "hilbert" else rng.choices(list(schema), k=12),
        )
        with db.transaction():
            for row in rows[220:]:
                table.insert(row)
        for _ in range(25):
            assert_answers(table, rows, random_where(rng, schema, rows))


def test_other_curves_skip(db, curve_kind):
    data, reads = points(50_000), {}
    boxes = {"square": {"x": (0.45, 0.55), "y": (0.45, 0.55)}, "band": {"x": (0.49, 0.5)}}
    for name, curve in {"hilbert": "hilbert", "z": "z", "x first": ["x"] * 6}.items():
        table = db.create_table(
            name, data, index=["x", "y"], kind=curve_kind, node_capacity=50, curve=curve
        )
        for shape, where in boxes.items():
            reads[name, shape] = assert_ids(table, data, where).logical_data_reads
    assert reads["hilbert", "square"] <= 30 and reads["x first", "band"] < reads["z", "band"]


def test_bad_curves(db):
    data = points(10)
    for options, error, words in [
        ({"curve": "peano"}, ValueError, "curve must be"),
        ({"curve": ["x", "id"]}, KeyError, "'id'"),
        ({"curve": ["x"] * 41}, ValueError, "at most 40"),
        ({"curve": "hilbert", "index": ["x", Dimension("y", weight=2)]}, ValueError, "weights"),
        ({"curve": "z", "kind": "btree"}, TypeError, "no option 'curve'"),
    ]:
        with pytest.raises(error, match=words):
            db.create_table("t", data, **{"index": ["x", "y"], **options})
    with pytest.raises(ValueError, match="fixed"):
        db.create_table("t", data, index=["x", "y"]).reorganize(curve="hilbert")
