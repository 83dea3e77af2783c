"""The interface of a column type, and the logic that several types share."""

from __future__ import annotations

import math
import reprlib
import struct
import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from datetime import date, datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from itertools import pairwise
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree.columns.optional import require
from ubtree.columns.vector import Storage, Stored, Vector

Exact = int | Fraction | float
"""A number without rounding. It is a float only where the float itself is what is meant."""

Interval = tuple[Any, Any]

NAT = -(2**63)
"""NumPy's "not a time". No column stores it, or it would come back as a null."""

_BRIEF = reprlib.Repr()
_BRIEF.maxstring = _BRIEF.maxother = 100


class ColumnType(ABC):
    """Translates between the values of a user and those of the engine.

    Types are immutable, and equal when their text is. ``plain`` is true where a Python number
    is its own stored value and the stored array is the NumPy output. A type is ``comparable`` if
    the order of its stored values means something, which indexes, sorting and grouping need.
    """

    storage: Storage
    plain: bool = False
    comparable: bool = True
    ranks: Mapping[Stored, int] = MappingProxyType({})
    """The place of each declared value, if the type has an order other than that of its values."""
    _text: str

    def __init__(self, text: str, storage: Storage, **attributes: object) -> None:
        vars(self).update(attributes, _text=text, storage=storage)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a column type cannot be changed")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("a column type cannot be changed")

    def __eq__(self, other: object) -> bool:
        return self._text == other._text if isinstance(other, ColumnType) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._text)

    def __str__(self) -> str:
        return self._text

    def __repr__(self) -> str:
        return f"ColumnType({brief(self._text)})"

    @abstractmethod
    def store(self, value: Any) -> Stored | None:
        """The stored form of one cell, or ``None`` for a null.

        Raises ``TypeError`` for the wrong kind of value and ``ValueError`` if it does not fit.
        """

    @abstractmethod
    def restore(self, stored: Any) -> object:
        """The Python value of a stored value that is not null."""

    @abstractmethod
    def interval(
        self, low: Any, high: Any, low_closed: bool = True, high_closed: bool = True
    ) -> Interval | None:
        """The stored values in a range, or ``None`` if there are none.

        A bound of ``None`` leaves that end open. The result is closed for fixed-width types. For
        ``BYTES`` it leaves out its upper end, which is ``None`` where there is no limit.
        """

    def intervals(
        self, low: Any, high: Any, low_closed: bool = True, high_closed: bool = True
    ) -> list[Interval]:
        """As ``interval``, for a range in the type's own order, which storage may scatter."""
        interval = self.interval(low, high, low_closed, high_closed)
        return [] if interval is None else [interval]

    def prefix(self, text: Any) -> tuple[bytes, bytes | None]:
        """The half-open interval of the values that start with ``text``."""
        raise TypeError(f"a prefix needs a column of str or bytes, not of {self}")

    @abstractmethod
    def to_numpy(self, vector: Vector) -> NDArray[Any]:
        """The values as a user sees them. The result may share memory with ``vector``."""

    @abstractmethod
    def arrow_type(self) -> Any:
        """The ``pyarrow.DataType`` of ``to_arrow``."""

    def to_arrow(self, vector: Vector) -> Any:
        """The values as a ``pyarrow.Array``, which may share memory with ``vector``."""
        return self._from_buffers(vector, self._arrow_buffers(vector))

    def _from_buffers(
        self, vector: Vector, arrays: list[NDArray[Any]], children: Any = None
    ) -> Any:
        validity = None if vector.nulls is None else pack_bits(~vector.nulls)
        pa = arrow()
        buffers = [
            None if array is None else pa.py_buffer(np.ascontiguousarray(array))
            for array in (validity, *arrays)
        ]
        return pa.Array.from_buffers(self.arrow_type(), vector.rows, buffers, children=children)

    def _arrow_buffers(self, vector: Vector) -> list[NDArray[Any]]:
        """What follows the validity bitmap in Arrow's layout."""
        return [vector.values]

    def _wrong_kind(self, value: object) -> TypeError:
        return TypeError(f"{brief(value)} is of type {type(value).__name__}, not {self}")


class CountedType(ColumnType):
    """A type stored as a whole number of equal steps, from ``minimum`` to ``maximum``.

    ``step`` is in the unit of the type's family: 1 for numbers, a nanosecond for times.
    """

    minimum: int
    maximum: int
    step: int | Fraction

    @abstractmethod
    def _steps(self, value: Any) -> Exact:
        """How many steps ``value`` is from zero. It is not null, but may be infinite."""

    def store(self, value: Any) -> int | None:
        if is_null(value):
            return None
        steps = self._steps(value)
        if not self.minimum <= steps <= self.maximum:
            raise ValueError(f"{brief(value)} is out of range for {self}")
        whole = int(steps)
        if whole != steps:
            raise ValueError(f"{brief(value)} does not fit {self} without rounding")
        return whole

    def interval(
        self, low: Any, high: Any, low_closed: bool = True, high_closed: bool = True
    ) -> Interval | None:
        start = -math.inf if low is None else self._bound(low)
        if high is None:
            end: Exact = math.inf
        else:
            end = start if high is low else self._bound(high)
        if start > end:
            raise reversed_range(low, high)
        first, last = self.minimum, self.maximum
        if start > last or end < first:
            return None
        if start >= first:
            first = math.ceil(start) if low_closed else math.floor(start) + 1
        if end <= last:
            last = math.floor(end) if high_closed else math.ceil(end) - 1
        return (first, last) if first <= last else None

    def _bound(self, value: Any) -> Exact:
        if type(value) not in _NEVER_NULL and is_null(value):
            raise null_bound(value)
        return self._steps(value)


def arrow() -> Any:
    """The ``pyarrow`` module."""
    return require("pyarrow", "arrow")


def brief(value: object) -> str:
    """A ``repr`` short enough for a message."""
    if isinstance(value, int) and value.bit_length() > 256:
        return f"an integer of {value.bit_length()} bits"
    return _BRIEF.repr(value[:200] if isinstance(value, bytes | bytearray) else value)


def common(storage: Storage, a: Interval | None, b: Interval | None) -> Interval | None:
    """The stored values that lie in both intervals."""
    if a is None or b is None:
        return None
    low = max(a[0], b[0])
    high = min((end for end in (a[1], b[1]) if end is not None), default=None)
    if high is None or low < high or (low == high and storage is not Storage.BYTES):
        return low, high
    return None


def check_comparable(name: str, kind: ColumnType, use: str) -> None:
    """Refuse a column without an order. ``use`` is such as "indexed" or "sorted by"."""
    if not kind.comparable:
        raise TypeError(f"column {brief(name)} is of {brief(str(kind))}, which cannot be {use}")


def reversed_range(low: object, high: object) -> ValueError:
    return ValueError(f"the range is reversed: {brief(low)} is above {brief(high)}")


def null_bound(value: object) -> ValueError:
    return ValueError(f"{brief(value)} cannot be a bound; the condition None finds nulls and NaN")


def is_null(value: Any) -> bool:
    """Whether ``value`` marks a missing cell in a column that has no NaN of its own."""
    kind = type(value)
    if kind in _NEVER_NULL:
        return False
    if kind is np.datetime64 or kind is np.timedelta64:
        return ticks_of(value) == NAT
    if isinstance(value, _FLOATS):
        return bool(value != value)
    if isinstance(value, Decimal):
        return value.is_nan()
    if value is None or (isinstance(value, np.ndarray) and value is np.ma.masked):
        return True
    # A value of pandas can exist only once pandas is imported.
    pandas = sys.modules.get("pandas")
    return pandas is not None and (value is pandas.NA or value is pandas.NaT)


_NEVER_NULL = frozenset({bool, int, str, bytes, date, datetime, timedelta})
_FLOATS = (float, np.floating)
_TICKS = struct.Struct("=q")


def ticks_of(value: Any) -> int:
    """The count inside a NumPy time or duration; ``astype`` takes ten times as long."""
    ticks: int = _TICKS.unpack(value)[0]
    return ticks


def divide(numerator: int, denominator: int) -> int | Fraction:
    """The exact quotient, as an ``int`` where it is whole because that is much quicker."""
    quotient, remainder = divmod(numerator, denominator)
    return Fraction(numerator, denominator) if remainder else quotient


def pack_bits(flags: NDArray[Any]) -> NDArray[np.uint8]:
    return np.packbits(flags, bitorder="little")


def null_mask(vector: Vector) -> NDArray[np.bool_] | None:
    """``vector.nulls`` if any row is null, so that output never depends on an all-false mask."""
    return vector.nulls if vector.nulls is not None and vector.nulls.any() else None


def filled(vector: Vector, filler: float) -> NDArray[Any]:
    """The values of a fixed-width vector, with ``filler`` in its null rows."""
    nulls = null_mask(vector)
    if nulls is None:
        return vector.values
    values = vector.values.copy()
    values[nulls] = filler
    return values


def masked(values: NDArray[Any], vector: Vector) -> NDArray[Any]:
    """``values``, masked where ``vector`` is null if it has nulls."""
    nulls = null_mask(vector)
    return values if nulls is None else np.ma.MaskedArray(values, nulls.copy())


def object_array(items: list[Any], vector: Vector) -> NDArray[Any]:
    """``items`` as objects, with a masked ``None`` where ``vector`` is null."""
    values = np.fromiter(items, object, len(items))
    if vector.nulls is not None:
        values[vector.nulls] = None
    return masked(values, vector)


def restored(kind: ColumnType, vector: Vector) -> NDArray[Any]:
    """The Python value of each row, as ``object_array`` gives them."""
    nulls = [False] * vector.rows if vector.nulls is None else vector.nulls.tolist()
    pairs = zip(stored_values(vector), nulls, strict=True)
    return object_array([None if null else kind.restore(each) for each, null in pairs], vector)


def stored_values(vector: Vector) -> list[Any]:
    """What each row holds, null or not."""
    if vector.offsets is None:
        return list(vector.values.tolist())
    data = vector.values.tobytes()
    return [data[start:stop] for start, stop in pairwise(vector.offsets.tolist())]


def fixed_rows(vector: Vector, width: int) -> NDArray[np.uint8]:
    """A line for each row of a ``BYTES`` vector whose values all have ``width`` bytes."""
    assert vector.offsets is not None
    sizes = np.diff(vector.offsets)
    full = sizes == width
    data = vector.values[vector.offsets[0] : vector.offsets[-1]]
    if full.all():
        return np.ascontiguousarray(data).reshape(-1, width)
    if vector.nulls is None or not (full | vector.nulls).all():
        raise ValueError(f"a stored value does not have the {width} bytes of its type")
    rows = np.zeros((len(sizes), width), np.uint8)
    rows[full] = data[np.repeat(full, sizes)].reshape(-1, width)
    return rows


def fixed_vector(rows: NDArray[np.uint8], nulls: NDArray[np.bool_] | None) -> Vector:
    """The inverse of ``fixed_rows``."""
    return Vector(rows.ravel(), nulls, np.arange(len(rows) + 1, dtype=np.int64) * rows.shape[1])


def null_vector(storage: Storage, rows: int) -> Vector:
    nulls = np.ones(rows, np.bool_)
    if storage is Storage.BYTES:
        return Vector(np.zeros(0, np.uint8), nulls, np.zeros(rows + 1, np.int64))
    return Vector(np.zeros(rows, storage.dtype), nulls)


def build_vector(storage: Storage, stored: Sequence[Any]) -> Vector:
    """A vector of stored values, in which ``None`` is a null."""
    nulls = None
    if None in stored:
        nulls = np.array([value is None for value in stored])
        filler = b"" if storage is Storage.BYTES else 0
        stored = [filler if value is None else value for value in stored]
    if storage is not Storage.BYTES:
        return Vector(np.array(stored, storage.dtype), nulls)
    return Vector(np.frombuffer(b"".join(stored), np.uint8), nulls, offsets_of(stored))


def repeated_vector(storage: Storage, value: Stored | None, count: int) -> Vector:
    values, nulls, offsets = build_vector(storage, [value])
    return Vector(
        np.tile(values, count),
        None if nulls is None else np.ones(count, bool),
        None if offsets is None else np.arange(count + 1, dtype=np.int64) * len(values),
    )


def with_value(vector: Vector, storage: Storage, rows: list[int], value: Stored) -> Vector:
    """A copy in which these rows, which rise and are null, have the value."""
    values, nulls, offsets = vector
    assert nulls is not None
    nulls = nulls.copy()
    nulls[rows] = False
    if offsets is None:
        values = values.copy()
        values[rows] = value
        return Vector(values, nulls)
    cells: list[Stored] = [values[start:end].tobytes() for start, end in pairwise(offsets.tolist())]
    for row in rows:
        cells[row] = value
    return build_vector(storage, cells)._replace(nulls=nulls)


def offsets_of(items: Sequence[Any]) -> NDArray[np.int64]:
    """Where each item starts when all are joined, and where the last one ends."""
    offsets = np.zeros(len(items) + 1, np.int64)
    np.cumsum(np.fromiter(map(len, items), np.int64, len(items)), out=offsets[1:])
    return offsets
