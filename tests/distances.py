"""Random tables of points and boxes, and their distances in exact arithmetic."""

import math
from datetime import date, datetime, timedelta
from fractions import Fraction

from support import columns_of, is_missing, random_value
from ubtree import Extent

NUMBERS = [
    "bool",
    "int8",
    "uint16",
    "int32",
    "int64",
    "uint64",
    "float32",
    "float64",
    "float64",
    "decimal(18,2)",
]
TIMES = ["date", "timestamp[us]"]


def exact(value):
    """In units of distance."""
    if isinstance(value, date) and not isinstance(value, datetime):
        value = datetime(value.year, value.month, value.day)
    if isinstance(value, datetime):
        value -= datetime(1970, 1, 1)
    if isinstance(value, timedelta):
        return Fraction(value // timedelta.resolution, 10**6)
    return value if value in (math.inf, -math.inf) else Fraction(value)


def gap(a, b):
    low, high = max(a[0], b[0]), min(a[1], b[1])
    if low <= high:
        return 0
    return math.inf if math.inf in (low, -high) else low - high


def rounded(number):
    return float(number) if number < 2**1024 - 2**970 else math.inf


def random_table(db, name, random, kind, types, count):
    """The table, its rows, and for each row and dimension its two ends or None."""
    schema, index = {"id": "int64", "note": "str"}, []
    rows = [{"id": i, "note": random.choice([None, "a", "b" * (i % 7) ** 5])} for i in range(count)]
    boxes = [[] for _ in rows]
    for side, type_name in zip("xyz", types, strict=False):
        form = random.choice(["point", "point", "extent", "open"])
        names = [side] if form == "point" else [f"{side}0", f"{side}1"]
        index.append(side if form == "point" else Extent(side, *names, open_ended=form == "open"))
        schema |= dict.fromkeys(names, type_name)
        share, size = random.choice([0, 0.1]), random.choice([5, 100])
        pool = [random_value(random, type_name, share) for _ in range(size)]
        for row, box in zip(rows, boxes, strict=True):
            ends = random.choices(pool, k=len(names))
            missing = any(map(is_missing, ends))
            ends = ends if missing else sorted(ends)
            row.update(zip(names, ends, strict=True))
            low = -math.inf if is_missing(ends[0]) else exact(ends[0])
            high = math.inf if is_missing(ends[-1]) else exact(ends[-1])
            box.append(None if missing and form != "open" else (low, high))
    options = {"node_capacity": random.choice([3, 8, 40, None]), "schema": schema, "kind": kind}
    first = random.choice([count, count // 2])
    table = db.create_table(name, columns_of(rows[:first], schema), index=index, **options)
    table.load(columns_of(rows[first:], schema))
    return table, rows, boxes
