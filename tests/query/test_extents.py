"""Intervals and boxes: every condition on an extent against its definition."""

import math
import random
from datetime import date, timedelta
from functools import cache

import numpy as np
import pytest

from support import across_kinds, assert_rows, holds, is_missing, random_value, seeds
from ubtree import Extent, Length, Not, Prefix, Range, Relation

RELATIONS = {
    "intersects": lambda s, e, a, b: s <= b and e >= a,
    "within": lambda s, e, a, b: a <= s and e <= b,
    "covers": lambda s, e, a, b: s <= a and b <= e,
    "before": lambda s, e, a, b: e < a,
    "after": lambda s, e, a, b: s > b,
    "meets": lambda s, e, a, b: e == a,
    "met_by": lambda s, e, a, b: s == b,
    "overlaps": lambda s, e, a, b: s < a < e < b,
    "overlapped_by": lambda s, e, a, b: a < s < b < e,
    "starts": lambda s, e, a, b: s == a and e < b,
    "started_by": lambda s, e, a, b: s == a and e > b,
    "during": lambda s, e, a, b: a < s and e < b,
    "contains": lambda s, e, a, b: s < a and b < e,
    "finishes": lambda s, e, a, b: s > a and e == b,
    "finished_by": lambda s, e, a, b: s < a and e == b,
    "equals": lambda s, e, a, b: s == a and e == b,
}
TYPES = ["int8", "uint64", "int64", "float64", "float32", "date", "timestamp[us]", "decimal(18,2)"]
PERIOD = Extent("period", "start", "end")


def point(value, side):
    """A place on the line with its two infinities, for any type."""
    if is_missing(value):
        return (side,)
    return (math.copysign(1, value),) if value in (math.inf, -math.inf) else (0, value)


def holds_on_extent(start, end, open_ended, condition):
    missing = is_missing(start) or is_missing(end)
    if isinstance(condition, list):
        return any(holds_on_extent(start, end, open_ended, part) for part in condition)
    if condition is None or (missing and not open_ended):
        return condition is None and missing
    if isinstance(condition, Not):
        return not holds_on_extent(start, end, open_ended, condition.condition)
    if isinstance(condition, Length):
        if missing:
            return condition.high in (None, math.inf)
        length = end - start
        return holds(0.0 if length != length else length, (condition.low, condition.high))
    s, e = point(start, -1), point(end, 1)
    if isinstance(condition, Range):
        a, b, closed = condition.low, condition.high, condition.closed
        if a is not None and a == b and closed != "both":
            return False
        return (
            a is None or e > point(a, -1) or (e == point(a, -1) and closed in ("both", "left"))
        ) and (b is None or s < point(b, 1) or (s == point(b, 1) and closed in ("both", "right")))
    if not isinstance(condition, Relation):
        ends = condition if isinstance(condition, tuple) else (condition, condition)
        condition = Relation("intersects", *ends)
    return RELATIONS[condition.name](s, e, point(condition.low, -1), point(condition.high, 1))


def select_on_extent(rows, extent, condition):
    """Many rows have the same ends, which are judged once."""
    judge = cache(lambda *ends: holds_on_extent(*ends, extent.open_ended, condition))
    return [row for row in rows if judge(row[extent.low_column], row[extent.high_column])]


def random_extent_condition(rng, pool, has_length, nested=False):
    if rng.random() < 0.12:
        return Not(random_extent_condition(rng, pool, has_length))
    form = rng.random()
    if form < 0.1 and not nested:
        return [
            random_extent_condition(rng, pool, has_length, True) for _ in range(rng.randint(0, 3))
        ]
    if form < 0.14:
        return None
    if form < 0.2:
        return rng.choice(pool)
    ends = sorted(rng.choices(pool, k=2))
    if form < 0.35 and has_length:
        lengths = [max(pair) - min(pair) for pair in (ends, rng.choices(pool, k=2))]
        ends = sorted(0.0 if length != length else length for length in lengths)
        return Length(*(None if rng.random() < 0.2 else end for end in ends))
    low, high = (None if rng.random() < 0.12 else end for end in ends)
    if form < 0.45:
        return (low, high)
    if form < 0.55:
        return Range(low, high, rng.choice(["both", "left", "right", "neither"]))
    return Relation(rng.choice(list(RELATIONS)), low, high)


def check_random_extents(db, seed, sides, types, **options):
    rng = random.Random(seed)
    types = rng.choices(types, k=sides)
    extents = [Extent(f"e{i}", f"s{i}", f"t{i}", rng.random() < 0.5) for i in range(sides)]
    pools = [[random_value(rng, name) for _ in range(rng.choice([6, 40]))] for name in types]
    schema, rows = {"id": "int64"}, [{"id": i} for i in range(300)]
    for extent, type_name, pool in zip(extents, types, pools, strict=True):
        gap = math.nan if type_name.startswith("float") and rng.random() < 0.5 else None
        names = extent.low_column, extent.high_column
        schema |= dict.fromkeys(names, type_name)
        for row in rows:
            ends = [gap if rng.random() < 0.06 else end for end in sorted(rng.choices(pool, k=2))]
            row |= zip(names, ends, strict=True)
    loaded = {name: [row[name] for row in rows[:260]] for name in schema}
    table = db.create_table(
        f"t{seed}", loaded, index=extents, schema=schema, node_capacity=5, **options
    )
    with db.transaction():
        for row in rows[260:]:
            table.insert(row)
    for step in range(50):
        chosen = rng.sample(range(sides), rng.randint(1, min(sides, 2)))
        where = {
            f"e{i}": random_extent_condition(rng, pools[i], types[i] not in ("str", "bytes"))
            for i in chosen
        }
        expected = rows
        for i in chosen:
            expected = select_on_extent(expected, extents[i], where[f"e{i}"])
        assert_rows(table.query(where), expected, where)
        assert table.count(where) == len(expected), where
        if step % 10 == 9 and len(expected) < 80:
            assert table.delete(where) == len(expected)
            gone = {row["id"] for row in expected}
            rows = [row for row in rows if row["id"] not in gone]


@across_kinds("seed", seeds(6), 2)
def test_conditions_agree_with_their_definitions(db, kind, seed):
    check_random_extents(db, seed, [1, 1, 1, 2, 3, 1][seed % 6], [*TYPES, "str"], kind=kind)


def test_sixteen_extents(db, kind):
    check_random_extents(db, 0, 16, TYPES, kind=kind)


def test_extents_on_the_hilbert_curve(db, curve_kind):
    for seed in seeds(3):
        check_random_extents(db, seed, 2, TYPES, kind=curve_kind, curve="hilbert")


def test_bounds_between_two_values_of_the_type(db, kind):
    table = db.create_table("t", {"start": [1, 1, 2], "end": [1, 2, 2]}, index=[PERIOD], kind=kind)
    assert list(table.query({"period": (1.2, 1.8)})) == [{"start": 1, "end": 2}]
    assert table.count({"period": Relation("meets", 1.5, 3)}) == 0
    assert table.count({"period": Length(0.5, 1.5)}) == 1
    assert table.count({"period": (2**70, None)}) == 0


def test_boxes_that_span_everything(db, kind):
    rng = np.random.default_rng(0)
    lows = rng.random((2, 600))
    highs = lows + 0.01
    for step, reach in ((7, math.inf), (11, np.finfo(float).max)):
        lows[:, ::step], highs[:, ::step] = -reach, reach
    rows = list(zip(range(600), lows[0], highs[0], lows[1], highs[1], strict=True))
    schema = {"id": "int64"} | dict.fromkeys(["x0", "x1", "y0", "y1"], "float64")
    index = [Extent("x", "x0", "x1"), Extent("y", "y0", "y1")]
    table = db.create_table("t", schema=schema, index=index, kind=kind, node_capacity=6)
    with db.transaction():
        for row in rows:
            table.insert(row)
    for x, y in rng.random((20, 2)):
        expected = (lows[0] <= x + 0.1) & (highs[0] >= x) & (lows[1] <= y) & (highs[1] >= y)
        found = table.query({"x": (x, x + 0.1), "y": y})["id"]
        assert sorted(found) == np.flatnonzero(expected).tolist()


def test_a_reversed_extent_is_refused(db, kind):
    good = {"start": [1, 2], "end": [1, 5]}
    table = db.create_table("t", good, index=[PERIOD], kind=kind)
    with pytest.raises(ValueError, match="row 3, extent 'period'"):
        table.load(iter([good, {"start": [1, 9], "end": [2, 8]}]))
    with pytest.raises(ValueError, match="row 0, extent 'period'"):
        table.insert((3, 2))
    with pytest.raises(ValueError, match="extent 'period'"):
        table.update({"start": 2}, {"end": 0})
    assert_rows(table.query(), [{"start": 1, "end": 1}, {"start": 2, "end": 5}])


def test_keys_of_an_extent(db, kind):
    data = {"start": [1, 1], "end": [2, 3], "note": ["a", "b"]}
    table = db.create_table("t", data, index=[PERIOD], kind=kind, unique=True)
    table.upsert((1, 3, "c"))
    assert table.get(1, 3) == table.get((1, 3)) == {"start": 1, "end": 3, "note": "c"}
    assert table.get(1, 4) is None and len(table) == 2
    assert table.index == ("period",) and table.extents == {"period": PERIOD}


@pytest.mark.parametrize(
    ("where", "error", "words"),
    [
        ({"period": (3, 1)}, ValueError, "extent 'period'.*reversed"),
        ({"period": Relation("during", 3, 1)}, ValueError, "reversed"),
        ({"period": Length(3, 1)}, ValueError, "reversed"),
        ({"period": Length(timedelta(1), None)}, TypeError, "extent 'period'"),
        ({"period": (math.nan, 1)}, ValueError, "extent 'period'"),
        ({"period": Prefix("a")}, TypeError, "on a column"),
        ({"start": Relation("during", 1, 2)}, TypeError, "column 'start'.*on an extent"),
        ({"perod": 1}, KeyError, "did you mean 'period'"),
        ({"period": list(range(100_001))}, ValueError, "at most"),
    ],
)
def test_bad_conditions(db, where, error, words):
    table = db.create_table("t", {"start": [1], "end": [2]}, index=[PERIOD])
    with pytest.raises(error, match=words):
        table.query(where)


def test_bad_extents(db):
    with pytest.raises(ValueError, match="one of intersects"):
        Relation("inside", 1, 2)
    with pytest.raises(TypeError, match="one type"):
        db.create_table("t", {"start": [1], "end": [date.today()]}, index=[PERIOD])
    with pytest.raises(ValueError, match="name of its own"):
        db.create_table("t", {"start": [1], "end": [2], "period": [1]}, index=[PERIOD])
    with pytest.raises(ValueError, match="twice"):
        db.create_table("t", {"start": [1]}, index=[Extent("period", "start", "start")])
    assert db.tables() == []


@pytest.mark.parametrize("open_ended", [False, True])
def test_the_index_prunes_for_every_relation_and_for_lengths(db, curve_kind, open_ended):
    ends = np.sort(np.random.default_rng(0).integers(10_000, size=(2, 60_000)), axis=0)
    index = [Extent("period", "start", "end", open_ended)]
    data = {"start": ends[0], "end": ends[1]}
    table = db.create_table("t", data, index=index, kind=curve_kind, node_capacity=50)
    pages = table.info().data_pages
    for condition in [*(Relation(name, 3000, 6000) for name in RELATIONS), Length(4000, 4100)]:
        rows = table.query({"period": condition})
        assert rows.stats.logical_data_reads <= (len(rows) / len(table) + 0.15) * pages, condition


@pytest.mark.parametrize(
    "call",
    [
        lambda table: table.update({}, {"period": (1, 2)}),
        lambda table: table.create_index(["start", "period"]),
        lambda table: table.drop_index("period"),
        lambda table: table.aggregate(last=("period", "max")),
    ],
)
def test_an_extent_in_place_of_a_column_is_named_with_its_ends(db, call):
    table = db.create_table("t", {"start": [1], "end": [5]}, index=[PERIOD])
    with pytest.raises(KeyError, match=r"'period' is an extent.* 'start' and 'end'"):
        call(table)
    assert list(table.query()) == [{"start": 1, "end": 5}] and not table.indexes
