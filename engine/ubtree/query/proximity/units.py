"""Units of distance, and a caller's points and distances in them.

Numbers and decimals count as their values. Dates, timestamps and durations count in seconds.
"""

from __future__ import annotations

import math
import numbers
import re
import sys
from collections.abc import Mapping, Sequence
from datetime import timedelta
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree.columns.base import NAT, ColumnType, CountedType, Exact, brief, is_null
from ubtree.columns.numeric import FloatType, IntegerType
from ubtree.columns.schema import restate
from ubtree.columns.temporal import DurationType, InstantType, TimestampType
from ubtree.columns.vector import Storage
from ubtree.interop.casting import either
from ubtree.interop.cells import Values

PLACE = np.dtype([("ordinal", np.uint64), ("rest", np.float64)])
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_SECOND = 10**9
_NANOSECONDS = DurationType("ns")
_FLOAT = FloatType(Storage.F64)
_FARTHEST_STEP = 1e280  # so that no unit makes it overflow


def step_of(name: str, kind: ColumnType) -> Fraction:
    """The units of distance in one stored step."""
    if isinstance(kind, InstantType | DurationType):
        return Fraction(kind.step, _SECOND)
    if isinstance(kind, CountedType | FloatType):
        return Fraction(getattr(kind, "step", 1))
    raise TypeError(f"{brief(name)} is of type {kind}, which has no distances")


def exact_distance(name: str, value: Any) -> Exact:
    """A number, or a length of time in seconds."""
    if isinstance(value, bool) or not isinstance(
        value, numbers.Real | Decimal | timedelta | np.timedelta64
    ):
        raise TypeError(f"{name} must be a number or a timedelta, not {brief(value)}")
    given: Any = value
    if is_null(given):
        exact: Any = math.nan
    elif isinstance(given, timedelta | np.timedelta64):
        exact = Fraction(_NANOSECONDS._steps(given)) / _SECOND
    else:
        exact = IntegerType(Storage.I64)._steps(given)
    if not exact >= 0:
        raise ValueError(f"{name} must be zero or more, not {brief(value)}")
    bounded: Exact = math.inf if exact > sys.float_info.max else exact
    return bounded


def place_of(name: str, kind: ColumnType, value: Any) -> tuple[int, float]:
    """One coordinate as an ordinal and the steps from there; a float is all steps."""
    try:
        if is_null(value):
            raise ValueError(f"{brief(value)} is no place")
        if isinstance(kind, CountedType):
            steps: Any = kind._steps(value)
            farthest = _FARTHEST_STEP
        else:
            steps, farthest = _FLOAT._meaning(value), sys.float_info.max
        if not abs(steps) <= farthest:
            raise ValueError(f"{brief(value)} is too far out to measure from")
    except (TypeError, ValueError) as error:
        raise restate(error, f"coordinate {brief(name)}: {error}") from None
    if not isinstance(kind, CountedType):
        return 0, float(steps)
    whole = min(max(int(steps), kind.minimum), kind.maximum)
    return whole + _zero_of(kind), float(Fraction(steps) - whole) if whole != steps else 0.0


def _zero_of(kind: ColumnType) -> int:
    return 2**63 if kind.storage.dtype.kind == "i" else 0


def places_of(points: Mapping[str, Values], kinds: Sequence[ColumnType]) -> NDArray[Any]:
    """An array of `PLACE` with a row for each point."""
    counts = [len(values.array) for values in points.values()]
    if len(set(counts)) > 1:
        raise ValueError(f"the coordinates must be arrays of one length, not of lengths {counts}")
    places = np.zeros((counts[0], len(counts)), PLACE)
    for (name, values), kind, column in zip(points.items(), kinds, places.T, strict=True):
        doubtful = either(~_place_at_once(kind, values.array, column), values.nulls)
        assert doubtful is not None
        for row in np.flatnonzero(doubtful).tolist():
            try:
                column[row] = place_of(name, kind, values.at(row))
            except (TypeError, ValueError) as error:
                raise restate(error, f"point {row}, {error}") from None
    return places


@lru_cache(maxsize=64)
def has_latitude_first(first: str, second: str) -> bool:
    """Whether the names of a point's two coordinates say so, as "lat" and "pickup_lng" do."""
    return latitude_sign(first) > latitude_sign(second)


def latitude_sign(name: str) -> int:
    """1 for the name of a latitude, -1 for that of a longitude, and 0 for any other."""
    words = {word.lower() for word in _WORD.findall(name)}
    folded = name.lower()
    is_latitude = "latitude" in folded or not words.isdisjoint(("lat", "lats"))
    is_longitude = "longitude" in folded or not words.isdisjoint(("lon", "lons", "lng", "long"))
    return is_latitude - is_longitude


def _place_at_once(kind: ColumnType, values: NDArray[Any], places: NDArray[Any]) -> NDArray[Any]:
    """Convert what array code can, and say which values those were."""
    settled = np.ones(len(values), bool)
    numeric = values.dtype.kind in "iuf" and values.itemsize <= 8
    if isinstance(kind, FloatType) and numeric:
        places["rest"] = values
        return np.asarray(np.isfinite(values))
    if isinstance(kind, TimestampType | DurationType):
        code = "M8" if isinstance(kind, TimestampType) else "m8"
        if values.dtype != f"{code}[{kind.unit}]":
            return ~settled
        values = values.view(np.int64)
        settled = values != NAT
    elif not (isinstance(kind, IntegerType) and numeric):
        return ~settled
    if values.dtype.kind == "f":
        settled = np.abs(values.astype(float)) < 2.0**62
        places["rest"], whole = np.modf(np.where(settled, values, 0))
        values = whole.astype(np.int64)
    limits = np.iinfo(values.dtype)
    settled &= (values >= max(kind.minimum, limits.min)) & (values <= min(kind.maximum, limits.max))
    places["ordinal"] = values.astype(np.uint64) + np.uint64(_zero_of(kind))
    return settled
