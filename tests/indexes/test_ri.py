"""The RI-tree: the tests of extents, what it reads, and the walks that have no backbone."""

import math
from random import Random

import numpy as np
import pytest

import ubtree
from support import assert_rows, seeds
from tests.query.test_extents import (  # noqa: F401
    PERIOD,
    RELATIONS,
    TYPES,
    check_random_extents,
    holds_on_extent,
    test_a_reversed_extent_is_refused,
    test_bounds_between_two_values_of_the_type,
    test_keys_of_an_extent,
)
from ubtree import Extent, Length, Relation


@pytest.fixture
def kind():
    return "ri"


def intervals(count, seed=0, typical=300):
    random = np.random.default_rng(seed)
    start = random.integers(-500_000, 500_000, count)
    end = start + random.exponential(typical, count).astype(int)
    return {"id": np.arange(count), "start": start, "end": end}


def ids(rows):
    return sorted(rows["id"].tolist())


@pytest.mark.parametrize("type_name", TYPES)
def test_conditions_agree_with_their_definitions(db, type_name):
    for seed in seeds(2):
        check_random_extents(db, 10 * seed + TYPES.index(type_name), 1, [type_name], kind="ri")


@pytest.mark.parametrize("index", [["start"], ["start", "end"], [PERIOD, "id"]])
def test_the_index_must_be_one_extent(db, index):
    with pytest.raises(ValueError, match="exactly one Extent"):
        db.create_table("t", intervals(3), index=index, kind="ri")


def test_text_has_no_backbone(db):
    with pytest.raises(TypeError, match=r"numbers or times.*'period' is of str"):
        db.create_table("t", {"start": ["a"], "end": ["b"]}, index=[PERIOD], kind="ri")


def test_every_relation_and_lists_of_ends(db):
    data = intervals(20_000, typical=20_000)
    table = db.create_table("t", data, index=[PERIOD], kind="ri", node_capacity=20)
    start, end = data["start"], data["end"]
    pairs = list(zip(start.tolist(), end.tolist(), strict=True))
    for row, (a, b) in enumerate(pairs[:2]):
        for name, test in RELATIONS.items():
            expected = [i for i, ends in enumerate(pairs) if test(*ends, a, b)]
            assert ids(table.query({"period": Relation(name, a, b)})) == expected, name
        for column in ("start", "end"):
            values = data[column][row::999]
            rows = table.query({column: values.tolist()})
            assert ids(rows) == np.flatnonzero(np.isin(data[column], values)).tolist()
            assert rows.stats.logical_data_reads < 250


@pytest.mark.parametrize("open_ended", [False, True])
def test_long_lists_of_intervals(db, open_ended):
    data = {name: values.astype(float) for name, values in intervals(3000).items()}
    data["start"][::97] = data["end"][::89] = math.nan
    index = [Extent("period", "start", "end", open_ended)]
    table = db.create_table("t", data, index=index, kind="ri", node_capacity=8)
    start, end = data["start"], data["end"]
    if open_ended:
        start, end = np.nan_to_num(start, nan=-math.inf), np.nan_to_num(end, nan=math.inf)
    for count, typical in ((5, 50_000), (60, 3000), (900, 100)):
        _, lows, highs = intervals(count, count, typical).values()
        where = {"period": list(zip(lows.tolist(), highs.tolist(), strict=True))}
        expected = np.flatnonzero(((start[:, None] <= highs) & (end[:, None] >= lows)).any(axis=1))
        assert ids(table.query(where)) == expected.tolist()
        assert table.count(where) == len(expected)


def test_an_intersection_reads_little_beyond_its_answer(db):
    data = intervals(60_000, typical=3000)
    table = db.create_table("t", data, index=[PERIOD], kind="ri", node_capacity=40)
    for low in range(-500_000, 500_000, 77_777):
        rows = table.query({"period": (low, low + 5000)})
        expected = (data["start"] <= low + 5000) & (data["end"] >= low)
        assert ids(rows) == np.flatnonzero(expected).tolist()
        assert rows.stats.logical_data_reads <= len(rows) / 36 + 20
        assert rows.stats.false_data_reads <= 8
    before = db.stats.logical_data_reads
    assert table.count({"period": (0, None)}) == np.count_nonzero(data["end"] >= 0)
    assert db.stats.logical_data_reads - before < 30


def test_the_upper_index_finds_the_few_rows_of_a_crowded_node(db):
    random = np.random.default_rng(0)
    start, end = -random.integers(1, 10**6, 80_000), random.integers(1, 10**6, 80_000)
    data = {"id": np.arange(80_000), "start": start, "end": end}
    table = db.create_table("t", data, index=[PERIOD], kind="ri", node_capacity=250)
    rows = table.query({"period": (999_900, 2 * 10**6)})
    assert ids(rows) == np.flatnonzero(end >= 999_900).tolist()
    assert rows.stats.logical_data_reads <= len(rows) + 1 < table.info().data_pages / 10
    assert ids(table.query({"period": 1000})) == np.flatnonzero(end >= 1000).tolist()


def test_secondary_indexes_come_and_go_beside_the_upper_one(db):
    data = intervals(20_000)
    table = db.create_table("t", data, index=[PERIOD], kind="ri", node_capacity=30)
    table.create_index("id", unique=True)
    assert table.indexes == {("id",): True}
    for where in ({"id": 7}, {"id": 7, "period": (None, 10**6)}):
        rows = table.query(where)
        assert ids(rows) == [7] and rows.stats.logical_data_reads == 1
    with pytest.raises(ubtree.DuplicateKeyError):
        table.insert((7, 0, 0))
    assert table.delete({"period": (0, None)}) == np.count_nonzero(data["end"] >= 0)
    table.drop_index("id")
    expected = (data["end"] >= -9000) & (data["end"] < 0)
    assert ids(table.query({"period": (-9000, 0)})) == np.flatnonzero(expected).tolist()


def test_order_nearest_join_and_batches(db):
    data, others = intervals(5000, typical=60), intervals(300, seed=1)
    table = db.create_table("t", data, index=[PERIOD], kind="ri", node_capacity=20)
    start, end = data["start"], data["end"]
    for column in ("start", "end"):
        rows = table.query({"period": (0, 90_000)}, order_by=column, limit=50)
        expected = np.sort(data[column][(start <= 90_000) & (end >= 0)])[:50]
        assert rows[column].tolist() == expected.tolist()
    for where, kept in ((None, end == end), ({"period": (None, 500)}, start <= 500)):
        rows = table.nearest({"period": 1234}, 9, where=where)
        distances = np.maximum(0, np.maximum(start - 1234, 1234 - end))[kept]
        assert rows.distances.tolist() == np.sort(distances)[:9].tolist()
        assert rows.stats.logical_data_reads < 25
    meets = (start <= others["end"][:, None]) & (end >= others["start"][:, None])
    for kind in ("ri", "bub"):
        left, right = db.create_table(kind, others, index=[PERIOD], kind=kind).join(table)
        pairs = sorted(map(list, zip(left["id"], right["id"], strict=True)))
        assert pairs == np.argwhere(meets).tolist()
    rows = table.query_many({"period": others["start"]}, {"period": others["end"]})
    assert np.diff(rows.offsets).tolist() == meets.sum(axis=1).tolist()


def test_a_range_that_grows_row_by_row(db):
    random, rows = Random(0), []
    schema = {"start": "int64", "end": "int64"}
    table = db.create_table("t", schema=schema, index=[PERIOD], kind="ri", node_capacity=4)
    with db.transaction():
        for bits in [*range(64)] * 2:
            start, end = sorted(random.randint(-(2**bits), 2**bits - 1) for _ in range(2))
            rows.append({"start": start, "end": end})
            table.insert(rows[-1])
            for condition in (start, (end, None), Length(end - start, None)):
                expected = [row for row in rows if holds_on_extent(*row.values(), False, condition)]
                assert_rows(table.query({"period": condition}), expected, condition)


def test_explain_counts_the_reads_in_both_indexes(db):
    table = db.create_table("t", intervals(20_000), index=[PERIOD], kind="ri")
    for where in ({"period": (5000, 9000)}, {"end": (5000, 90_000)}):
        expected, stats = table.explain(where), table.query(where).stats
        assert expected.data_reads == stats.logical_data_reads
        assert expected.index_reads == stats.logical_index_reads
