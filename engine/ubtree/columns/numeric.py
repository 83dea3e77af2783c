"""The types of numbers: bool, integers, decimals and floats."""

from __future__ import annotations

import math
import struct
from decimal import Context, Decimal
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree.columns.base import (
    ColumnType,
    CountedType,
    Exact,
    Interval,
    arrow,
    brief,
    divide,
    filled,
    is_null,
    masked,
    null_bound,
    object_array,
    pack_bits,
    reversed_range,
)
from ubtree.columns.vector import Storage, Vector

MAX_DECIMAL_DIGITS = 18

# Decimal("1e999999999") is short, but its ratio is not. Past this exponent no column can tell
# one value from another.
_MAX_EXPONENT = 1000
# The user's context may have any precision, and must not round what was stored.
_WIDE_CONTEXT = Context(prec=40)
_FLOAT32 = struct.Struct("<f")
_FLOAT32_OVERFLOW = 2.0**128 - 2.0**103
_INFINITY = math.inf


class IntegerType(CountedType):
    """Signed and unsigned integers of 8 to 64 bits."""

    plain = True
    step = 1

    def __init__(self, storage: Storage) -> None:
        limits = np.iinfo(storage.dtype)
        super().__init__(storage.dtype.name, storage, minimum=limits.min, maximum=limits.max)

    def store(self, value: Any) -> int | None:
        if type(value) is int and self.minimum <= value <= self.maximum:
            return value
        return super().store(value)

    def restore(self, stored: Any) -> object:
        return stored

    def _bound(self, value: Any) -> Exact:
        return value if type(value) is int else super()._bound(value)

    def _steps(self, value: Any) -> Exact:
        return _exact(value, self)

    def to_numpy(self, vector: Vector) -> NDArray[Any]:
        return masked(filled(vector, 0), vector)

    def arrow_type(self) -> Any:
        return arrow().from_numpy_dtype(self.storage.dtype)


class BoolType(CountedType):
    """False and true, which equal 0 and 1 as they do in Python."""

    minimum, maximum, step = 0, 1, 1

    def __init__(self) -> None:
        super().__init__("bool", Storage.U8)

    def store(self, value: Any) -> int | None:
        return int(value) if type(value) is bool else super().store(value)

    def restore(self, stored: Any) -> object:
        return bool(stored)

    def _steps(self, value: Any) -> Exact:
        return _exact(value, self)

    def to_numpy(self, vector: Vector) -> NDArray[Any]:
        return masked(filled(vector, 0).view(np.bool_), vector)

    def arrow_type(self) -> Any:
        return arrow().bool_()

    def _arrow_buffers(self, vector: Vector) -> list[NDArray[Any]]:
        return [pack_bits(vector.values)]


class DecimalType(CountedType):
    """Numbers of ``precision`` digits, ``scale`` of them after the point.

    A column of it has at most ``MAX_DECIMAL_DIGITS``; wide_decimal.py stores those with more.
    """

    precision: int
    scale: int
    factor: int

    def __init__(self, precision: int, scale: int) -> None:
        super().__init__(
            f"decimal({precision},{scale})",
            Storage.I64,
            precision=precision,
            scale=scale,
            factor=10**scale,
            step=Fraction(1, 10**scale),
            minimum=1 - 10**precision,
            maximum=10**precision - 1,
        )

    def restore(self, stored: Any) -> object:
        return Decimal(stored).scaleb(-self.scale, _WIDE_CONTEXT)

    def _steps(self, value: Any) -> Exact:
        if isinstance(value, float):
            value = Decimal(float.__repr__(value))
        elif isinstance(value, np.floating):
            value = Decimal(np.format_float_scientific(value, unique=True))
        if isinstance(value, Decimal):
            return _scaled(value, self.factor)
        return _exact(value, self) * self.factor

    def to_numpy(self, vector: Vector) -> NDArray[Any]:
        return object_array(list(map(self.restore, vector.values.tolist())), vector)

    def arrow_type(self) -> Any:
        return arrow().decimal128(self.precision, self.scale)

    def _arrow_buffers(self, vector: Vector) -> list[NDArray[Any]]:
        return [np.column_stack([vector.values, vector.values >> 63])]


class FloatType(ColumnType):
    """IEEE 754 numbers of 32 or 64 bits."""

    plain = True
    single: bool

    def __init__(self, storage: Storage) -> None:
        super().__init__(storage.dtype.name, storage, single=storage is Storage.F32)

    def store(self, value: Any) -> float | None:
        if type(value) is float:
            if not self.single:
                return value
            if abs(value) < _FLOAT32_OVERFLOW:
                return self._nearest(value)
        if is_null(value):
            if isinstance(value, float | np.floating):
                return float(value)  # with its sign and payload
            return math.nan if isinstance(value, Decimal) else None
        meant = self._meaning(value)
        nearest = self._nearest(meant)
        if nearest != meant:
            problem = "is out of range for" if math.isinf(nearest) else "would be rounded in"
            raise ValueError(f"{brief(value)} {problem} {self}")
        return nearest

    def restore(self, stored: Any) -> object:
        return stored

    def interval(
        self, low: Any, high: Any, low_closed: bool = True, high_closed: bool = True
    ) -> Interval | None:
        start = -_INFINITY if low is None else self._bound(low)
        end = _INFINITY if high is None else self._bound(high)
        # Two floats can be reversed and still round to the same float32.
        if start > end or (type(low) is float and type(high) is float and low > high):
            raise reversed_range(low, high)
        first, last = self._nearest(start), self._nearest(end)
        if first < start or (first == start and not low_closed and low is not None):
            if first == _INFINITY:
                return None
            first = self._next(first, _INFINITY)
        if last > end or (last == end and not high_closed and high is not None):
            if last == -_INFINITY:
                return None
            last = self._next(last, -_INFINITY)
        # Spelling zero both ways keeps both zeros inside, also in an order that parts them.
        return (first or -0.0, last or 0.0) if first <= last else None

    def _bound(self, value: Any) -> Exact:
        kind = type(value)
        if kind is int or (kind is float and value == value and not self.single):
            return value  # type: ignore[no-any-return]
        if kind is float and abs(value) < _FLOAT32_OVERFLOW:
            return self._nearest(value)
        if is_null(value):
            raise null_bound(value)
        return self._meaning(value)

    def _meaning(self, value: Any) -> Exact:
        """The number that ``value`` stands for in this column."""
        if isinstance(value, Decimal) and Decimal(repr(float(value))) == value:
            value = float(value)
        number = _exact(value, self)
        if self.single and type(number) is float and abs(number) < _FLOAT32_OVERFLOW:
            return self._nearest(number)
        return number

    def _nearest(self, number: Exact) -> float:
        """A value of this type with no other between it and ``number``."""
        try:
            if self.single:
                return _FLOAT32.unpack(_FLOAT32.pack(float(number)))[0]  # type: ignore[no-any-return]
            return float(number)
        except OverflowError:
            return _INFINITY if number > 0 else -_INFINITY

    def _next(self, value: float, direction: float) -> float:
        if not self.single:
            return math.nextafter(value, direction)
        with np.errstate(all="ignore"):
            return float(np.nextafter(np.float32(value), np.float32(direction)))

    def to_numpy(self, vector: Vector) -> NDArray[Any]:
        return filled(vector, math.nan)

    def arrow_type(self) -> Any:
        return arrow().from_numpy_dtype(self.storage.dtype)


def _exact(value: Any, column: ColumnType) -> Exact:
    """Any real number as a Python number that compares without rounding."""
    if isinstance(value, float | np.float32 | np.float16):
        return float(value)
    # NumPy counts a duration among its integers.
    if isinstance(value, int | np.integer | np.bool_) and not isinstance(value, np.timedelta64):
        return int(value)
    if isinstance(value, Decimal):
        return _scaled(value, 1)
    if isinstance(value, Fraction):
        return value
    if isinstance(value, np.floating):
        return float(value) if float(value) == value else divide(*value.as_integer_ratio())
    raise column._wrong_kind(value)


def _scaled(value: Decimal, factor: int) -> Exact:
    if value.is_infinite():
        return float(value)
    if value and abs(value.adjusted()) > _MAX_EXPONENT:
        exponent = _MAX_EXPONENT if value.adjusted() > 0 else -_MAX_EXPONENT
        value = Decimal((value.is_signed(), (1,), exponent))
    numerator, denominator = value.as_integer_ratio()
    return divide(numerator * factor, denominator)
