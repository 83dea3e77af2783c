"""Decimals of 19 to 38 digits, which no 64-bit integer holds.

The digits are stored as a 128-bit integer in 16 bytes, big-endian and with the sign bit inverted,
so that the order of the bytes is that of the numbers.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree.columns.base import ColumnType, Interval, arrow, fixed_rows, fixed_vector, restored
from ubtree.columns.numeric import MAX_DECIMAL_DIGITS, DecimalType
from ubtree.columns.vector import Storage, Vector

MAX_WIDE_DIGITS = 38

_WIDTH = 16
_BIAS = 1 << 127
_SIGN_BIT = np.uint64(1 << 63)


class WideDecimalType(ColumnType):
    """Numbers of ``precision`` digits, ``scale`` of them after the point.

    ``digits`` does the arithmetic: it is the same type with Python integers as its stored values.
    """

    precision: int
    scale: int
    digits: DecimalType

    def __init__(self, precision: int, scale: int) -> None:
        digits = DecimalType(precision, scale)
        super().__init__(
            str(digits), Storage.BYTES, precision=precision, scale=scale, digits=digits
        )

    def store(self, value: Any) -> bytes | None:
        digits = self.digits.store(value)
        return None if digits is None else encoded(digits)

    def restore(self, stored: Any) -> object:
        if len(stored) != _WIDTH:
            raise ValueError(f"a stored {self} has {_WIDTH} bytes, not {len(stored)}")
        return self.digits.restore(unscaled(stored))

    def interval(
        self, low: Any, high: Any, low_closed: bool = True, high_closed: bool = True
    ) -> Interval | None:
        ends = self.digits.interval(low, high, low_closed, high_closed)
        if ends is None:
            return None
        return (
            b"" if low is None else encoded(ends[0]),
            None if high is None else encoded(ends[1]) + b"\0",
        )

    def to_numpy(self, vector: Vector) -> NDArray[Any]:
        return restored(self, vector)

    def arrow_type(self) -> Any:
        return arrow().decimal128(self.precision, self.scale)

    def _arrow_buffers(self, vector: Vector) -> list[NDArray[Any]]:
        return [self.words_of(vector)]

    def words_of(self, vector: Vector) -> NDArray[np.uint64]:
        """The low and the high 64 bits of each row, in two's complement, as Arrow has them."""
        words = fixed_rows(vector, _WIDTH).view(">u8")[:, ::-1].astype(np.uint64, order="C")
        words[:, 1] ^= _SIGN_BIT
        if vector.nulls is not None:
            words[vector.nulls] = 0
        return words

    def from_words(self, words: NDArray[np.uint64], nulls: NDArray[np.bool_] | None) -> Vector:
        """The inverse of ``words_of``, for values that are known to fit."""
        stored = np.column_stack([words[:, 1] ^ _SIGN_BIT, words[:, 0]]).astype(">u8")
        return fixed_vector(stored.view(np.uint8), nulls)


def decimal_type(precision: int, scale: int) -> DecimalType | WideDecimalType:
    """The column type of ``decimal(precision,scale)``."""
    if not (1 <= precision <= MAX_WIDE_DIGITS and 0 <= scale <= precision):
        raise ValueError(
            f"decimal({precision},{scale}) is not possible: a decimal has 1 to {MAX_WIDE_DIGITS} "
            "digits, and from none to all of them after the point"
        )
    wide = precision > MAX_DECIMAL_DIGITS
    return WideDecimalType(precision, scale) if wide else DecimalType(precision, scale)


def encoded(digits: int) -> bytes:
    """The stored form of a number whose point is left out."""
    return (digits + _BIAS).to_bytes(_WIDTH, "big")


def unscaled(stored: bytes) -> int:
    """The inverse of ``encoded``."""
    return int.from_bytes(stored, "big") - _BIAS
