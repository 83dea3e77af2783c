"""What the tests of tables share: the kinds, plain scans as oracles, and seeded random input."""

import math
import os
from collections import Counter
from datetime import date, datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np

from ubtree import Not, Prefix, Range

KINDS = os.environ.get("UBTREE_TEST_KINDS", "bub ub btree rstar heap bitmap").split()
"""Every kind here must give the same rows for the same call."""
CURVE_KINDS = ["bub", "ub"]
"""The kinds whose page counts and fill are those of a tree on the Z-curve."""
ROUNDS = int(os.environ.get("UBTREE_TEST_ROUNDS", "1"))

BERLIN = ZoneInfo("Europe/Berlin")


def seeds(count):
    """The seeds of a random test. UBTREE_TEST_ROUNDS=50 gives fifty times as many."""
    return range(count * ROUNDS)


def across_kinds(name, cases, every):
    """Parameters `kind` and `name`: each kind gets one in `every` cases, and each case some kinds.

    With more than one round, as in `make torture`, or with few kinds, each kind gets all.
    """
    import pytest  # only here, as the processes of the fault trials use this module too

    step = every if ROUNDS == 1 and len(KINDS) >= every else 1
    pairs = [
        (kind, case)
        for place, kind in enumerate(KINDS)
        for number, case in enumerate(cases)
        # The quotient keeps the choice out of step with whatever a test takes from `seed % n`.
        if (place + number + number // step) % step == 0
    ]
    return pytest.mark.parametrize(("kind", name), pairs)


def is_missing(value):
    return value is None or value != value


def holds(value, condition):
    if isinstance(condition, list):
        return any(holds(value, part) for part in condition)
    if condition is None or is_missing(value):
        return condition is None and is_missing(value)
    if isinstance(condition, Not):
        return not holds(value, condition.condition)
    if isinstance(condition, Prefix):
        return value.startswith(condition.text)
    if isinstance(condition, tuple):
        low, high, closed = *condition, "both"
    elif isinstance(condition, Range):
        low, high, closed = condition.low, condition.high, condition.closed
    else:
        return value == condition
    return (low is None or value > low or (value == low and closed in ("both", "left"))) and (
        high is None or value < high or (value == high and closed in ("both", "right"))
    )


def matches(row, where):
    for box in where if isinstance(where, list) else [where or {}]:
        for name in box:
            if not holds(row[name], box[name]):
                break
        else:
            return True
    return False


def select(rows, where):
    """The oracle for a list of dicts."""
    return [row for row in rows if matches(row, where)]


def mask(columns, where):
    """The oracle for NumPy columns: one box of values, closed ranges, `None` for null and NaN, and
    lists of those."""
    keep = np.ones(len(next(iter(columns.values()))), bool)
    for name, condition in (where or {}).items():
        values = columns[name]
        if isinstance(condition, list):
            keep &= np.any([mask(columns, {name: each}) for each in condition], axis=0)
        elif condition is None:
            keep &= np.equal(values, None) if values.dtype == object else values != values
        elif isinstance(condition, tuple):
            low, high = condition
            keep &= values == values
            keep &= True if low is None else values >= low
            keep &= True if high is None else values <= high
        else:
            keep &= values == condition
    return keep


def bag(rows):
    """Rows as a multiset that tells null from NaN, and one zero from the other."""
    return Counter(
        tuple([repr(value) if isinstance(value, float) else value for value in row.values()])
        for row in rows
    )


def assert_rows(actual, expected, note=None):
    got, wanted = bag(actual), bag(expected)
    if got != wanted:
        missing, extra = list((wanted - got).elements()), list((got - wanted).elements())
        raise AssertionError(
            f"{len(missing)} rows are missing, such as {missing[:2]!r:.400}, and {len(extra)} are "
            f"extra, such as {extra[:2]!r:.400}; {note!r:.800}"
        )


def assert_answers(table, rows, where):
    """`query` and `count` agree with a scan of a list of dicts."""
    expected = select(rows, where)
    assert_rows(table.query(where), expected, where)
    assert table.count(where) == len(expected), where


def assert_ids(table, columns, where):
    """`query` and `count` agree with a scan of NumPy columns. Returns the query's stats."""
    expected = np.sort(columns["id"][mask(columns, where)])
    rows = table.query(where, columns=["id"])
    assert np.array_equal(np.sort(rows["id"]), expected), where
    assert table.count(where) == len(expected), where
    return rows.stats


def columns_of(rows, names):
    return {name: [row[name] for row in rows] for name in names}


def take(columns, chosen):
    return {name: values[chosen] for name, values in columns.items()}


def points(count, dimensions=2, seed=0, first_id=0):
    """`id`, and uniform `x`, `y` and `z`, as far as the dimensions go, from 0 to 1."""
    random = np.random.default_rng(seed)
    ids = np.arange(first_id, first_id + count, dtype=np.int64)
    return {"id": ids} | {name: random.random(count) for name in "xyz"[:dimensions]}


def _integers(dtype):
    low, high = int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)

    def draw(random):
        centre = random.choice([low, high, 0, 0, 2**53, random.randint(low, high)])
        return min(max(centre + random.randint(-20, 20) * random.randint(0, 1), low), high)

    return draw


def _floats(dtype):
    info = np.finfo(dtype)
    edges = [0.0, math.inf, float(info.max), float(info.tiny), float(info.smallest_subnormal), 1.0]

    def draw(random):
        if random.random() < 0.25:
            return random.choice(edges) * random.choice([-1, 1])
        if random.random() < 0.3:
            return 1 + random.randint(-9, 9) * float(info.eps)
        return float(dtype(random.gauss(0, 1) * 10.0 ** random.choice([0, 0, 0, -30, 30])))

    return draw


def _text(random):
    stem = random.choice(["", "", "", "Europe/", "Europe/Berlin/", "\0" * 9, "p" * 60])
    if random.random() < 0.1:
        stem = "p" * random.choice([120, 255, 500, 1000, 4090, 9000])
    return stem + "".join(random.choices("\0abpz/é\uffff\U0010ffff", k=random.randint(0, 4)))


def _bytes(random):
    stem = random.choice([b"", b"", b"\0", b"\xff"]) * random.choice([1, 7, 8, 50, 50, 300, 5000])
    return stem + bytes(random.choices(b"\0\x01a\xfe\xff", k=random.randint(0, 4)))


def _spread(random, most):
    return random.choice([random.randint(-most, most), random.randint(-30, 30), most, -most])


VALUES = {
    "bool": lambda random: random.random() < 0.5,
    **{f"{u}int{bits}": _integers(f"{u}int{bits}") for u in ("", "u") for bits in (8, 16, 32, 64)},
    "float32": _floats(np.float32),
    "float64": _floats(np.float64),
    "date": lambda random: date(2000, 1, 1) + timedelta(_spread(random, 700_000)),
    "timestamp[us]": lambda random: (
        datetime(1970, 1, 1) + timedelta(microseconds=_spread(random, 10**16))
    ),
    # Noon, since Python does not compare the hour that a change of the clocks repeats.
    "timestamp[s, Europe/Berlin]": lambda random: (
        datetime(2010, 1, 1, 12, tzinfo=BERLIN)
        + timedelta(_spread(random, 9000), random.randint(0, 9))
    ),
    "duration[ms]": lambda random: timedelta(milliseconds=_spread(random, 10**14)),
    "decimal(18,2)": lambda random: Decimal(_spread(random, 10**18 - 1)).scaleb(-2),
    "str": _text,
    "bytes": _bytes,
    "category": lambda random: random.choice(["", "EWR", "JFK", "JFK/4", "LGA", "é"]),
}
"""For each column type, a function from a `random.Random` to a value; edge cases are frequent."""


def random_value(random, type_name, missing=0.0):
    if random.random() < missing:
        return math.nan if type_name.startswith("float") and random.random() < 0.5 else None
    return VALUES[type_name](random)


def random_rows(random, schema, count, missing=0.1):
    """Each column draws on a pool of its own size, so that some repeat values and some do not."""
    columns = []
    for type_name in schema.values():
        share, size = random.choice([0, missing, missing]), random.choice([3, 30, count, count])
        pool = [random_value(random, type_name, share) for _ in range(size)]
        columns.append(random.choices(pool, k=count))
    return [dict(zip(schema, row, strict=True)) for row in zip(*columns, strict=True)]


def random_condition(random, type_name, known, nested=False):
    """Bounds are mostly `known` values, since that is where a comparison can be off by one."""

    def bound():
        value = random.choice(known) if known and random.random() < 0.8 else None
        return random_value(random, type_name) if is_missing(value) else value

    if random.random() < 0.1:
        return Not(random_condition(random, type_name, known))
    form = random.random()
    if form < 0.15 and not nested:
        count = random.randint(0, 4)
        return [random_condition(random, type_name, known, nested=True) for _ in range(count)]
    if form < 0.25:
        return None
    if form < 0.4:
        return bound()
    if form < 0.55 and type_name in ("str", "bytes", "category"):
        text = bound()
        return Prefix(text[: random.choice([random.randint(0, len(text)), len(text), 1])])
    low, high = (None if random.random() < 0.2 else end for end in sorted([bound(), bound()]))
    if random.random() < 0.5:
        return (low, high)
    return Range(low, high, random.choice(["both", "left", "right", "neither"]))


def random_where(random, schema, rows):
    def box():
        names = random.sample(list(schema), min(len(schema), random.choice([1, 1, 2, 2, 3])))
        some = random.sample(rows, min(len(rows), 8))
        return {
            name: random_condition(random, schema[name], [row[name] for row in some])
            for name in names
        }

    return [box() for _ in range(random.randint(0, 4))] if random.random() < 0.25 else box()
