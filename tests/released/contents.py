"""What the files of format 1 hold, by arithmetic alone, so that it owes nothing to the engine.

The files stay as they are for ever, and so must every value here.
"""

import math
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from functools import cache

import pandas as pd
import shapely

from ubtree import Dimension, Extent

EPOCH = datetime(1970, 1, 1)
NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
SIZES = ["small", "medium", "large"]


def scatter(row, salt=0):
    """From 0 to 1008, and distinct for 1009 rows on end."""
    return (row * (389 + 46 * salt) + 101 * salt) % 1009


def _integer(low, high):
    return lambda n: [low + n // 7, high - n // 7, n % 100][n % 3] if n % 5 else [low, high][n % 2]


def _float(largest, least):
    edges = [0.0, -0.0, math.inf, -math.inf, largest, -largest, least, -least]
    return lambda n: edges[n // 6 % 8] if n % 6 == 0 else (n - 500) / 8


def _span(unit, n):
    nanoseconds = (n - 500) * (86_400 * 10**9 + 7 * NANOSECONDS[unit])
    if unit == "ns":
        return pd.Timedelta(nanoseconds, "ns")
    return timedelta(microseconds=nanoseconds // 1000)


def _text(n):
    if n % 41 == 0:  # too long for a key, and most for a page of 4 KiB
        return "long/" * (60 + n % 7 * 400) + str(n)
    return ["", "Europe/", "Europe/Zürich/", "a\0b", "\U0001f30d"][n % 5] + str(n)[: n % 4]


def _bytes(n):
    if n % 43 == 0:  # some too long for any page
        return bytes(range(256)) * (2 + n % 4 * 90) + bytes([n % 256])
    return [b"", b"\0", b"\xff\xff", b"\0\xff"][n % 4] + bytes([n % 256]) * (n % 3)


TYPES = {
    "bool": lambda n: n % 3 == 0,
    **{f"int{bits}": _integer(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) for bits in (8, 16, 32, 64)},
    **{f"uint{bits}": _integer(0, 2**bits - 1) for bits in (8, 16, 32, 64)},
    "float32": _float((2 - 2**-23) * 2.0**127, 2.0**-149),
    "float64": _float((2 - 2**-52) * 2.0**1023, 2.0**-1074),
    "decimal(18,2)": lambda n: Decimal(_integer(1 - 10**18, 10**18 - 1)(n)).scaleb(-2),
    "date": lambda n: date.fromordinal(1 + n * 3623),
    **{f"timestamp[{u}]": lambda n, u=u: _span(u, n) + EPOCH for u in NANOSECONDS},
    # Near noon, since Python does not compare the hour that a change of the clocks repeats.
    "timestamp[s, Europe/Berlin]": lambda n: (
        datetime(2020, 1, 1, 12, tzinfo=timezone.utc) + _span("s", n)
    ),
    **{f"duration[{u}]": lambda n, u=u: _span(u, n) for u in NANOSECONDS},
    "str": _text,
    "bytes": _bytes,
    "category(str)": lambda n: ["", "EWR", "JFK", "é"][n % 4],
    'category(str, ordered, ["small", "medium"])': lambda n: SIZES[n % 3],
    "category(int16, [3, 1])": lambda n: n % 5,
}
"""For each column type, its value for a number that `scatter` gives."""


def _typed(type_name, salt):
    def value(row):
        if (row + salt) % 11 == 0:
            return None
        if (row + salt) % 13 == 0 and type_name.startswith("float"):
            return math.nan
        return TYPES[type_name](scatter(row, salt))

    return type_name, value


def _ends(name, type_name, salt, convert):
    def low(row):
        return None if row % 31 == 7 else convert(scatter(row, salt) - 300)

    def high(row):
        length = row % 9 * (60 if row % 10 == 0 else 3)
        return None if row % 19 == 4 else convert(scatter(row, salt) - 300 + length)

    return {f"{name}_low": (type_name, low), f"{name}_high": (type_name, high)}


COLUMNS = {
    "id": ("int64", lambda row: row),
    "x": ("int32", lambda row: scatter(row, 1) - 200),
    "y": ("float64", lambda row: scatter(row, 2) ** 2 / 64),
    "few": ("uint8", lambda row: scatter(row, 3) % 6),
    **{type_name: _typed(type_name, salt) for salt, type_name in enumerate(TYPES)},
    **_ends("across", "float64", 4, lambda n: n / 4),
    **_ends("up", "int32", 5, int),
    **_ends("stay", "timestamp[us]", 6, lambda n: EPOCH + timedelta(hours=n)),
    **_ends("word", "str", 7, lambda n: f"{n + 300:04}"),
}
"""Each column's type, and its value in a row of any table."""

ACROSS, UP, WORD = (Extent(n, f"{n}_low", f"{n}_high") for n in ("across", "up", "word"))
STAY = Extent("stay", "stay_low", "stay_high", open_ended=True)


@cache
def value(column, row):
    return COLUMNS[column][1](row)


def is_deleted(row):
    return 30 <= row < 50 or row % 17 == 3


@dataclass
class Table:
    """Rows 0 to `count - 1` were added, and then those that `is_deleted` names were deleted."""

    index: list
    options: dict = field(default_factory=dict)
    others: tuple = ("str",)
    secondaries: dict = field(default_factory=dict)
    count: int = 150
    node_capacity: int | None = 6

    @property
    def extents(self):
        return {entry.name: entry for entry in self.index if isinstance(entry, Extent)}

    @property
    def names(self):
        return tuple(getattr(e, "name", None) or getattr(e, "column", e) for e in self.index)

    @property
    def schema(self):
        ends = {name: (e.low_column, e.high_column) for name, e in self.extents.items()}
        indexed = [column for name in self.names for column in ends.get(name, [name])]
        return {name: COLUMNS[name][0] for name in ("id", *indexed, *self.others)}

    def rows(self, numbers):
        names = list(self.schema)
        return [{name: value(name, row) for name in names} for row in numbers]


def _kinds():
    point, box = ["x", "y"], [ACROSS, UP]
    secondaries = {("id",): True, ("str", "x"): False}
    tables = {
        "hilbert": Table(["x", "y", "float32"], {"curve": "hilbert"}),
        "ub hilbert": Table(point, {"kind": "ub", "curve": "hilbert"}),
        "permutation": Table(point, {"curve": ["y", "y", "x", "y"]}),
        "dimensions": Table([Dimension("x", (0, 500), 3), Dimension("y", weight=0.5)]),
        "tuned": Table(point, {"fill": 0.7, "min_fill": 0.2, "min_gap": 0.1, "min_region": 0.01}),
        "16 dimensions": Table(list(TYPES)[:16], count=80),
        "ri": Table([UP], {"kind": "ri"}, secondaries={("id",): True}),
        "ri of floats": Table([ACROSS], {"kind": "ri"}),
        "ri open-ended": Table([STAY], {"kind": "ri"}),
        "text extent": Table([WORD]),
        "empty": Table(point, count=0),
        "one page": Table(point, count=3),
        "naïve \U0001f30d": Table(["x"], count=3),
    }
    for kind in ("bub", "ub", "btree", "rstar", "heap", "bitmap"):
        tables[kind] = Table(point, {"kind": kind}, secondaries=secondaries)
        tables[f"{kind} unique"] = Table(point, {"kind": kind, "unique": True})
        tables[f"{kind} extents"] = Table([ACROSS, STAY], {"kind": kind})
    for transform in ("endpoints", "midpoint", "midpoint_max"):
        tables[transform] = Table(box, {"kind": "ub", "transform": transform, "constrict": True})
    for transform in ("midpoint", "midpoint_max"):
        tables[f"{transform} open-ended"] = Table([STAY, "x"], {"transform": transform})
    for packing in ("hilbert", "z"):
        tables[f"packing {packing}"] = Table(box, {"kind": "rstar", "packing": packing})
    clusters = {
        "equality": "compound",
        "range": "z",
        "interval": "hilbert",
        "bitwise": ("few", "z"),
    }
    for encoding, cluster in clusters.items():
        options = {"kind": "bitmap", "encoding": encoding, "bins": 9, "cluster": cluster}
        tables[f"encoding {encoding}"] = Table(["few", "float32", "str"], options)
    return tables


def _types():
    """Each type is a dimension on a curve, of a key, of a box and of bitmaps."""
    tables = {name: Table([name, "x"], {}, (), {(name,): False}, 100) for name in TYPES}
    for kind in ("rstar", "bitmap"):
        for group in range(7):
            tables[f"{kind} {group}"] = Table(list(TYPES)[group::7], {"kind": kind}, (), count=100)
    return tables


def _full_pages():
    return {
        "every type": Table(["x", "y"], others=tuple(TYPES), count=200, node_capacity=None),
        "narrow": Table(["x", "y"], others=(), count=3400, node_capacity=None),
    }


DATABASES = {
    "kinds.ub": (4096, _kinds()),
    "types.ub": (4096, _types()),
    **{f"pages-{size}k.ub": (size << 10, _full_pages()) for size in (4, 8, 16, 32, 64)},
    "free-list.ub": (4096, {"t": Table(["x", "y"], others=("bytes",), count=900)}),
}
"""For each file of tables, its page size and its tables."""

SHARDED = Table(["y", "str", UP], others=("date", "bytes"), count=120)
"""The Dask directory, from which nothing was deleted."""

OBJECTS = 90
SHAPES = {
    "box": {"method": "box"},
    "boxes bub": {"method": "box", "kind": "bub", "max_boxes": 3},
    "boxes ub": {"method": "box", "kind": "ub", "max_boxes": 3},
    "ri": {"method": "ri"},
    "ri z": {"method": "ri", "curve": "z", "bounds": (0, 0, 600, 600), "bits": 8},
    "segments": {"method": "segments"},
    "segments compound": {"method": "segments", "curve": "compound", "min_gap": 3},
    "quadtree": {"method": "quadtree"},
}


def box(number):
    x, y = scatter(number, 1), scatter(number, 2)
    return (x, y, x + 10 + number % 7 * 20, y + 10 + number % 5 * 30)


def shape(number):
    x0, y0, x1, y1 = box(number)
    return [
        shapely.box(x0, y0, x1, y1),
        shapely.LineString([(x0, y0), (x1, y1), (x1, y0)]),
        shapely.Point(x0, y0, 5),
        shapely.Polygon(
            [(x0, y0), (x1, y0), (x1, y1), (x0, y1)],
            [[(x0 + 2, y0 + 2), (x1 - 2, y0 + 2), (x1 - 2, y1 - 2)]],
        ),
        shapely.MultiPoint([(x0, y0), (x1, y1)]),
        shapely.LineString([(x0 + step / 8, y0 + step % 9) for step in range(300)]),
        None if number % 2 else shapely.Polygon(),
    ][number % 7]


def sequence(number):
    start = (scatter(number) - 400) * 10
    return [(start + 40 * step, start + 40 * step + number % 30) for step in range(number % 5)]


def payload(number):
    return None if number % 4 == 0 else {"number": number, "text": _text(number)}
