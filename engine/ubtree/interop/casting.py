"""Exact conversion of whole columns from one type to another.

``ColumnType.store`` is the one definition of what fits. The array code here settles the rows it
can prove, and hands the rest to ``store``, which converts them or says what is wrong.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import timedelta, tzinfo
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree.columns import ColumnType, clock
from ubtree.columns.base import CountedType, build_vector, null_mask
from ubtree.columns.numeric import BoolType, DecimalType, FloatType, IntegerType
from ubtree.columns.temporal import DurationType, InstantType
from ubtree.columns.vector import MAX_VALUE_BYTES, Stored, Vector

Mask = NDArray[np.bool_]
Attempt = tuple[NDArray[Any], Mask | None]
"""Converted values, and the rows in which they are not to be trusted."""

_NUMBERS = (BoolType, IntegerType, DecimalType)


class Misfit(Exception):
    """The value at ``row`` of the cells being converted was refused with ``reason``."""

    def __init__(self, row: int, reason: Exception) -> None:
        super().__init__(row, reason)
        self.row = row
        self.reason = reason


def store_each(values: Iterable[Any], target: ColumnType) -> Vector:
    """Convert Python objects one by one."""
    stored: list[Stored | None] = []
    store = target.store
    try:
        for value in values:
            stored.append(store(value))
    except (TypeError, ValueError) as error:
        raise Misfit(len(stored), error) from None
    return build_vector(target.storage, stored)


def cast(source: ColumnType, vector: Vector, target: ColumnType) -> Vector:
    """Convert fixed-width values, which may be strided and beyond the range of ``source``."""
    values, nulls = vector.values, null_mask(vector)
    if isinstance(source, FloatType) and not isinstance(target, FloatType):
        nulls = null_mask(Vector(values, either(nulls, np.isnan(values))))
    with np.errstate(all="ignore"):
        attempt = _attempt(source, values, target)
    if attempt is None:
        cells = (
            None if nulls is not None and nulls[row] else _cell(source, value)
            for row, value in enumerate(values)
        )
        return store_each(cells, target)

    converted, doubtful = attempt
    if doubtful is not None:
        rows = np.flatnonzero(doubtful if nulls is None else doubtful & ~nulls)
        if len(rows):
            try:
                settled = store_each((_cell(source, value) for value in values[rows]), target)
            except Misfit as misfit:
                raise Misfit(int(rows[misfit.row]), misfit.reason) from None
            converted = converted.copy()
            converted[rows] = settled.values
    return Vector(_tidy(converted), None if nulls is None else _tidy(nulls))


@contextmanager
def in_lists(counts: NDArray[Any]) -> Iterator[None]:
    """Around the conversion of the elements of lists: a ``Misfit`` gets the row of its list."""
    try:
        yield
    except Misfit as misfit:
        row = np.searchsorted(np.cumsum(counts), misfit.row, "right")
        raise Misfit(int(row), misfit.reason) from None


def within_limit(vector: Vector) -> Vector:
    """A ``BYTES`` vector, unless one of its values is too long."""
    if vector.offsets is not None and len(vector.values) > MAX_VALUE_BYTES:
        sizes = np.diff(vector.offsets)
        if sizes[row := int(sizes.argmax())] > MAX_VALUE_BYTES:
            reason = f"a value of {sizes[row]} bytes is longer than {MAX_VALUE_BYTES}"
            raise Misfit(row, ValueError(reason))
    return vector


def either(first: Mask | None, second: Mask | None) -> Mask | None:
    """The union of two masks, of which ``None`` is the empty one."""
    if first is None or second is None:
        return second if first is None else first
    return first | second


def _tidy(array: NDArray[Any]) -> NDArray[Any]:
    if array.flags.c_contiguous and array.flags.aligned:
        return array
    return array.copy()


def _cell(source: ColumnType, value: Any) -> object:
    # A float32 has a shorter repr than the double it widens to, and decimals go by the repr.
    return value if isinstance(value, np.float32) else source.restore(value.item())


def _attempt(source: ColumnType, values: NDArray[Any], target: ColumnType) -> Attempt | None:
    """``None`` if the two types are of different families."""
    if isinstance(source, FloatType):
        if isinstance(target, FloatType):
            floats = values.astype(target.storage.dtype, copy=False)
            narrowed = floats.itemsize < values.itemsize
            return floats, (np.isinf(floats) & np.isfinite(values) if narrowed else None)
        if isinstance(target, DecimalType):
            return _floats_to_decimals(values, target)
        if isinstance(target, _NUMBERS):
            return _floats_to_integers(values, target)
    elif isinstance(source, _NUMBERS):
        if isinstance(target, FloatType):
            return _numbers_to_floats(source, values, target)
        if isinstance(target, _NUMBERS):
            return _rescale(source, values, target)
    elif isinstance(source, DurationType) and isinstance(target, DurationType):
        return _rescale(source, values, target)
    elif isinstance(source, InstantType) and isinstance(target, InstantType):
        if (source.zone is None) == (target.zone is None):
            return _rescale(source, values, target)
        if target.tzinfo is not None:
            return _localize(source, values, target, target.tzinfo)
    return None


def _rescale(source: CountedType, values: NDArray[Any], target: CountedType) -> Attempt:
    # Within a family, one step is always a whole multiple of the other.
    times, parts = Fraction(source.step, target.step).as_integer_ratio()
    doubtful = None
    if parts > 1:
        values, remainders = np.divmod(values.astype(np.int64, copy=False), parts)
        doubtful = remainders != 0
    outside = _outside(values, -(-target.minimum // times), target.maximum // times)
    values = values.astype(target.storage.dtype, copy=False)
    return (values * times if times > 1 else values), either(doubtful, outside)


def _outside(values: NDArray[Any], low: int, high: int) -> Mask | None:
    limits = np.iinfo(values.dtype)
    # Bounds of the array's own type, or NumPy 1 compares large integers as floats.
    scalar = values.dtype.type
    below = values < scalar(low) if low > limits.min else None
    return either(below, values > scalar(high) if high < limits.max else None)


def _floats_to_integers(values: NDArray[Any], target: CountedType) -> Attempt:
    wide = values.astype(np.float64, copy=False)
    # Both limits are zero or a power of two, so they are exact as floats.
    inside = (wide >= float(target.minimum)) & (wide < float(target.maximum + 1))
    return wide.astype(target.storage.dtype), ~inside | (np.floor(wide) != wide)


def _floats_to_decimals(values: NDArray[Any], target: DecimalType) -> Attempt:
    # No two decimals this short round to the same float, so one that does is its shortest repr.
    safe_digits = np.finfo(values.dtype).precision
    result = np.zeros(len(values), np.int64)
    pending = np.arange(len(values))
    for scale in range(target.scale, -1, -1):
        floats, padding = values[pending], target.scale - scale
        digits = np.rint(floats.astype(np.float64) * 10.0**scale)
        proven = np.abs(digits) < 10.0 ** min(safe_digits, target.precision - padding)
        proven &= (digits / 10.0**scale).astype(values.dtype) == floats
        result[pending[proven]] = digits[proven].astype(np.int64) * 10**padding
        pending = pending[~proven]
    doubtful = np.zeros(len(values), np.bool_)
    doubtful[pending] = True
    return result, doubtful


def _numbers_to_floats(source: CountedType, values: NDArray[Any], target: FloatType) -> Attempt:
    if isinstance(source, DecimalType):
        floats = (values / float(source.factor)).astype(target.storage.dtype, copy=False)
        return floats, _outside(values, -(10**15), 10**15)
    floats = values.astype(target.storage.dtype)
    rounded_out = floats >= float(np.iinfo(values.dtype).max + 1)
    return floats, rounded_out | (floats.astype(values.dtype) != values)


def _localize(
    source: InstantType, values: NDArray[Any], target: InstantType, zone: tzinfo
) -> Attempt:
    """Read wall-clock times in ``zone``, asking it once a day, and more often near a change."""
    wall, doubtful = _rescale(source, values, target)
    per_second = clock.SECOND // target.step
    seconds = wall // per_second
    offsets = np.zeros(len(wall), np.int64)
    pending = np.arange(len(wall))
    for width in (86_400, 900):
        periods, period_of = np.unique(seconds[pending] // width, return_inverse=True)
        found = [_steady_offset(period * width, width, zone) for period in periods.tolist()]
        offsets[pending] = np.array([offset or 0 for offset in found], np.int64)[period_of]
        pending = pending[np.array([offset is None for offset in found], np.bool_)[period_of]]
    # Within a day of the ends of the range, the subtraction may wrap around.
    margin = clock.DAY // target.step
    unsettled = (wall < target.minimum + margin) | (wall > target.maximum - margin)
    unsettled[pending] = True
    return wall - offsets * per_second, either(doubtful, unsettled)


def _steady_offset(start: int, width: int, zone: tzinfo) -> int | None:
    """The seconds that ``zone`` is ahead of UTC during a wall-clock period, if that is constant."""
    try:
        first = clock.local_offset(clock.EPOCH + timedelta(0, start), zone)
        last = clock.local_offset(clock.EPOCH + timedelta(0, start + width - 1), zone)
    except (ValueError, OverflowError):
        return None
    return first // timedelta(0, 1) if first == last else None
