"""Units of distance, and a caller's points and distances in them.

Numbers and decimals count as their values. Dates, timestamps and durations count in seconds.
"""

from __future__ import annotations

import math
import numbers
import sys
from collections.abc import Mapping, Sequence
from datetime import timedelta
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree.columns.base import NAT, ColumnType, CountedType, Exact, brief, is_null
from ubtree.columns.numeric import FloatType, IntegerType
from ubtree.columns.schema import listing, restate
from ubtree.columns.temporal import DurationType, InstantType, TimestampType
from ubtree.vector import Storage

PLACE = np.dtype([("ordinal", np.uint64), ("rest", np.float64)])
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


def by_name(points: Any, index: Sequence[str]) -> dict[str, Any]:
    """Many points as one sequence for each coordinate."""
    names = points if isinstance(points, Mapping) else getattr(points, "column_names", None)
    names = getattr(points, "columns", None) if names is None else names
    if names is not None:
        return {name: points[name] for name in names}
    array = _as_array(points)
    if array.ndim == 1 and (len(index) == 1 or not len(array)):
        array = array.reshape(-1, len(index))
    if array.ndim != 2 or array.shape[1] != len(index):
        raise ValueError(
            f"points are a dict of arrays, or an array of shape (n, {len(index)}) for "
            f"{listing(list(index))}, not one of shape {array.shape}"
        )
    return dict(zip(index, array.T, strict=True))


def _as_array(values: Any) -> NDArray[Any]:
    """NumPy would round a list's large integers if it also held a float."""
    if hasattr(values, "__array__"):
        array: NDArray[Any] = np.asanyarray(values)
        return array
    array = np.array(values, object)
    return array.astype(float) if all(type(each) is float for each in array.flat) else array


def places_of(points: Mapping[str, Any], kinds: Sequence[ColumnType]) -> NDArray[Any]:
    """An array of `PLACE` with a row for each point."""
    arrays = [_as_array(values) for values in points.values()]
    if any(array.ndim != 1 or array.shape != arrays[0].shape for array in arrays):
        shapes = ", ".join(str(array.shape) for array in arrays)
        raise ValueError(f"the coordinates must be arrays of one length, not of shapes {shapes}")
    places = np.zeros((len(arrays[0]), len(arrays)), PLACE)
    for name, kind, array, column in zip(points, kinds, arrays, places.T, strict=True):
        settled = _place_at_once(kind, np.asarray(array), column) & ~np.ma.getmaskarray(array)
        for row in np.flatnonzero(~settled):
            try:
                column[row] = place_of(name, kind, array[row])
            except (TypeError, ValueError) as error:
                raise restate(error, f"point {row}, {error}") from None
    return places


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
