"""One column of a user's batch, before conversion: the interface, lists and NumPy arrays."""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ubtree.columns import ColumnType
from ubtree.columns.base import NAT, build_vector, offsets_of, repeated_vector
from ubtree.columns.parsing import BYTES, FLOAT64, INT64, TEXT, from_numpy, from_values
from ubtree.columns.temporal import InstantType, TimestampType
from ubtree.columns.vector import MAX_VALUE_BYTES, Stored, Vector
from ubtree.interop.casting import Mask, Misfit, cast, either, store_each

_SAMPLE_ROWS = 256
_OBJECT_BYTES = 48


class Values(NamedTuple):
    """Values that need not fit their column, as bounds and coordinates need not.

    An element of ``array`` means what it would by itself, so a ``datetime64`` is UTC to a column
    with a zone. What it holds where ``nulls`` is true means nothing.
    """

    array: NDArray[Any]
    nulls: Mask | None

    def at(self, row: int) -> Any:
        return None if self.nulls is not None and self.nulls[row] else self.array[row]


class Cells(ABC):
    """A sequence of values in whatever form the user gave it."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def slice(self, start: int, stop: int) -> Cells:
        """Some of the rows, at a cost that does not depend on the others."""

    @abstractmethod
    def row_bytes(self) -> float:
        """About how much memory the conversion of one row takes."""

    @abstractmethod
    def infer(self) -> ColumnType | None:
        """The type that suits the values, or ``None`` if nothing shows it."""

    @abstractmethod
    def convert(self, target: ColumnType) -> Vector:
        """The values as stored in ``target``, which is no category. Raises ``Misfit``."""


class ArrayCells(Cells):
    """Those of a user's array or list, which may also be bounds, coordinates or listed values."""

    @abstractmethod
    def slice(self, start: int, stop: int) -> ArrayCells: ...

    @abstractmethod
    def values_for(self, target: ColumnType) -> Values:
        """The values in an array that means to ``target`` what they do. Nothing is rounded."""


class TypedCells(Cells):
    """Cells whose type is known from more rows than these."""

    def __init__(self, cells: Cells, kind: ColumnType) -> None:
        self.cells, self.kind = cells, kind

    def __len__(self) -> int:
        return len(self.cells)

    def slice(self, start: int, stop: int) -> Cells:
        return TypedCells(self.cells.slice(start, stop), self.kind)

    def row_bytes(self) -> float:
        return self.cells.row_bytes()

    def infer(self) -> ColumnType | None:
        return self.kind

    def convert(self, target: ColumnType) -> Vector:
        return self.cells.convert(target)


class DefaultCells(Cells):
    """So many times the default of a column that a batch has left out, as it is stored."""

    def __init__(self, value: Stored | None, count: int) -> None:
        self.value, self.count = value, count

    def __len__(self) -> int:
        return self.count

    def slice(self, start: int, stop: int) -> Cells:
        return DefaultCells(self.value, min(stop, self.count) - start)

    def row_bytes(self) -> float:
        return 8 + len(self.value) if isinstance(self.value, bytes) else 8

    def infer(self) -> ColumnType | None:
        return None

    def convert(self, target: ColumnType) -> Vector:
        return repeated_vector(target.storage, self.value, self.count)


class ObjectCells(ArrayCells):
    """Python objects, in anything that can be sliced."""

    def __init__(self, values: Any) -> None:
        self.values = values

    def __len__(self) -> int:
        return len(self.values)

    def slice(self, start: int, stop: int) -> ArrayCells:
        return ObjectCells(self.values[start:stop])

    def row_bytes(self) -> float:
        return sampled_bytes(self.values)

    def infer(self) -> ColumnType | None:
        return from_values(self.values) or (INT64 if isinstance(self.values, range) else None)

    def convert(self, target: ColumnType) -> Vector:
        values = self.values
        kinds = set(map(type, values))
        has_nulls = type(None) in kinds
        kinds.discard(type(None))
        if not kinds:
            return build_vector(target.storage, values)
        kind = kinds.pop() if len(kinds) == 1 else None
        try:
            if kind is int or kind is float:
                source = INT64 if kind is int else FLOAT64
                return cast(source, build_vector(source.storage, values), target)
            if (kind is str and target == TEXT) or (kind is bytes and target == BYTES):
                vector = (
                    _join_text(values, has_nulls)
                    if kind is str
                    else build_vector(BYTES.storage, values)
                )
                if len(vector.values) <= MAX_VALUE_BYTES:
                    return vector
        except (OverflowError, UnicodeEncodeError):
            pass  # Some value is unusual, and only a look at each tells which.
        return store_each(values, target)

    def has_only(self, *kinds: type) -> bool:
        """Whether each value is None or of exactly one of these types."""
        return set(map(type, self.values)) <= {*kinds, type(None)}

    def values_for(self, target: ColumnType) -> Values:
        values = self.values
        kinds = set(map(type, values))
        nulls = None
        if type(None) in kinds:
            kinds.remove(type(None))
            nulls = np.array([value is None for value in values])
        if kinds in ({int}, {float}):
            filled = values if nulls is None else [value or 0 for value in values]
            with suppress(OverflowError):
                return Values(np.array(filled, np.int64 if int in kinds else np.float64), nulls)
        return Values(np.fromiter(values, object, len(values)), nulls)


class NumpyCells(ArrayCells):
    """A one-dimensional array, null where ``nulls`` is true.

    ``zone`` says how to read a ``datetime64``: ``None`` is the wall clock, as for pandas, and
    ``ANY_ZONE`` is UTC for a column with a zone but suits one without as well, as for NumPy.
    """

    ANY_ZONE = "*"

    def __init__(self, values: NDArray[Any], nulls: Mask | None, zone: str | None) -> None:
        self.values, self.nulls, self.zone = values, nulls, zone

    def __len__(self) -> int:
        return len(self.values)

    def slice(self, start: int, stop: int) -> ArrayCells:
        nulls = None if self.nulls is None else self.nulls[start:stop]
        return NumpyCells(self.values[start:stop], nulls, self.zone)

    def row_bytes(self) -> float:
        if self.values.dtype.kind in "OT":
            return sampled_bytes(self.values)
        return self.values.itemsize

    def infer(self) -> ColumnType | None:
        if self.values.dtype.kind == "O":
            return from_values(self._objects())
        return from_numpy(self.values.dtype)

    def convert(self, target: ColumnType) -> Vector:
        values = self.values
        kind = values.dtype.kind
        if kind == "b":
            # Any byte but zero is true, as in an array that views other data.
            flags = np.minimum(values.view(np.uint8), 1)
            return cast(from_numpy(values.dtype), Vector(flags, self.nulls), target)
        if kind in "iuf" and values.itemsize <= 8:
            source = from_numpy(values.dtype)
            native = values.astype(source.storage.dtype, copy=False)
            return cast(source, Vector(native, self.nulls), target)
        if kind in "Mm" and (vector := self._convert_times(target)) is not None:
            return vector
        return ObjectCells(self._objects()).convert(target)

    def values_for(self, target: ColumnType) -> Values:
        values, zone = self.values, getattr(target, "zone", None)
        if values.dtype.kind == "O":
            return ObjectCells(self._objects()).values_for(target)
        if values.dtype.kind != "M" or self.zone == self.ANY_ZONE or bool(self.zone) == bool(zone):
            return Values(values, self.nulls)
        source = from_numpy(values.dtype)
        unit = getattr(source, "unit", "s")
        if zone:
            with suppress(Misfit):
                ticks, nulls, _ = self.convert(TimestampType(unit, zone))
                return Values(ticks.view(f"M8[{unit}]"), nulls)
        else:
            source = TimestampType(unit, self.zone)
        # As objects, which the column refuses with the reason.
        times = [source.restore(tick) for tick in values.view(np.int64).tolist()]
        return Values(np.fromiter(times, object, len(times)), either(self.nulls, np.isnat(values)))

    def _convert_times(self, target: ColumnType) -> Vector | None:
        values = self.values
        if not values.dtype.isnative:
            values = values.astype(values.dtype.newbyteorder("="))
        try:
            source = from_numpy(values.dtype)
        except TypeError:
            return None
        zone = self.zone
        if zone == self.ANY_ZONE:
            zone = "UTC" if isinstance(target, InstantType) and target.zone else None
        if zone is not None and isinstance(source, InstantType):
            source = TimestampType(getattr(source, "unit", "s"), zone)
        dtype = np.dtype(f"{values.dtype.kind}8[{getattr(source, 'unit', 'D')}]")
        if values.dtype != dtype:
            if np.datetime_data(values.dtype)[0] == "generic":
                return None
            try:
                changed = values.astype(dtype)
                undone = changed.astype(values.dtype)
            except OverflowError:
                return None
            if not np.array_equal(undone.view(np.int64), values.view(np.int64)):
                return None
            values = changed
        ticks = values.view(np.int64)
        return cast(source, Vector(ticks, either(self.nulls, ticks == NAT)), target)

    def _objects(self) -> list[Any]:
        # ``tolist`` would turn some times into integers.
        items = list(self.values) if self.values.dtype.kind in "Mm" else self.values.tolist()
        if self.nulls is not None:
            for row in np.flatnonzero(self.nulls).tolist():
                items[row] = None
        return items


def sampled_bytes(values: Any) -> float:
    """The mean size of some evenly spread objects."""
    sample = values[:: len(values) // _SAMPLE_ROWS + 1]
    total = sum(len(value) for value in sample if isinstance(value, str | bytes | bytearray))
    total += 16 * sum(len(value) for value in sample if isinstance(value, list | tuple | dict))
    total += sum(value.nbytes for value in sample if isinstance(value, np.ndarray))
    return _OBJECT_BYTES + total / max(len(sample), 1)


def _join_text(values: Any, has_nulls: bool) -> Vector:
    nulls = None
    if has_nulls:
        nulls = np.array([value is None for value in values])
        values = [value or "" for value in values]
    joined = "".join(values)
    sized = values if joined.isascii() else list(map(str.encode, values))
    return Vector(np.frombuffer(joined.encode(), np.uint8), nulls, offsets_of(sized))
