"""The columns of Arrow, read from their buffers without a Python object for each value."""

from __future__ import annotations

from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree.columns import ColumnType, parse_type
from ubtree.columns.base import arrow, brief, null_vector, stored_values
from ubtree.columns.category import CategoryType
from ubtree.columns.nested import ListType, MapType, NestedType, StructType
from ubtree.columns.numeric import DecimalType
from ubtree.columns.optional import require
from ubtree.columns.parsing import (
    BOOL,
    BYTES,
    DATE,
    TEXT,
    UUID_TYPE,
    from_arrow,
    is_arrow_list,
    whole_decimal,
)
from ubtree.columns.temporal import InstantType, TimestampType
from ubtree.columns.vector import MAX_VALUE_BYTES, Vector
from ubtree.columns.wide_decimal import WideDecimalType
from ubtree.interop.arrow_buffers import (
    bits_of,
    decoded,
    decoded_bytes,
    elements_of,
    nulls_of,
    words_of,
)
from ubtree.interop.casting import Mask, Misfit, cast, in_lists, store_each, within_limit
from ubtree.interop.cells import ArrayCells, NumpyCells, ObjectCells, Values

_PROBE_ROWS = 16


class ArrowCells(ArrayCells):
    """A ``pyarrow.Array`` or ``ChunkedArray``."""

    def __init__(self, array: Any) -> None:
        self.array = array

    def __len__(self) -> int:
        return len(self.array)

    def slice(self, start: int, stop: int) -> ArrayCells:
        return ArrowCells(self.array[start:stop])

    def row_bytes(self) -> float:
        return sum(map(decoded_bytes, self._chunks())) / max(len(self), 1)

    def infer(self) -> ColumnType | None:
        types, kind = arrow().types, self.array.type
        if types.is_run_end_encoded(kind):
            kind = kind.value_type
        if types.is_null(kind.value_type if types.is_dictionary(kind) else kind):
            return None
        found = parse_type(kind)
        if not isinstance(found, CategoryType):
            return whole_decimal(kind) if self._exceeds(found, kind) else found
        if types.is_run_end_encoded(self.array.type):
            return found
        known = [
            stored
            for chunk in self._chunks()
            for stored in _present_values(ArrowCells(chunk.dictionary).convert(found.values))
        ]
        return CategoryType(found.values, known, found.ordered)

    def _exceeds(self, found: ColumnType, kind: Any) -> bool:
        """Whether some decimal has more digits than ``found``."""
        if not isinstance(found, DecimalType) or not hasattr(kind, "precision"):
            return False
        if whole_decimal(kind) == found:
            return False
        pc, limit = (
            require("pyarrow.compute", "arrow"),
            Decimal(10) ** (found.precision - found.scale),
        )
        ends = (pc.min_max(decoded(chunk)).as_py().values() for chunk in self._chunks())
        return any(end is not None and end.copy_abs() >= limit for both in ends for end in both)

    def convert(self, target: ColumnType) -> Vector:
        pa = arrow()
        if (array := self._joined()) is None:
            return store_each((), target)
        if pa.types.is_null(array.type):
            return null_vector(target.storage, len(array))
        if isinstance(target, NestedType) and (vector := _nested(array, target)) is not None:
            return within_limit(vector)
        times = None
        if array.type == pa.large_string():
            array = as_text(array)
            times = parse_times(array) if isinstance(target, InstantType) else None
        elif pa.types.is_date64(array.type):
            times = array
        if times is None:
            vector = _from_buffers(array, target)
        else:
            try:
                vector = _from_buffers(times, target)
            except Misfit:
                if not getattr(target, "zone", None):
                    raise
                vector = None  # a bare date has become its midnight, which the zone may skip
        return store_each(_objects(array), target) if vector is None else vector

    def values_for(self, target: ColumnType) -> Values:
        types = arrow().types
        if (array := self._joined()) is None:
            return ObjectCells(()).values_for(target)
        kind = array.type
        if types.is_boolean(kind):
            values = bits_of(array, 1)
        elif types.is_date32(kind):
            values = words_of(array, np.int32)[:, 0].astype(np.int64).view("M8[D]")
        elif types.is_timestamp(kind) or types.is_duration(kind):
            code = "M8" if types.is_timestamp(kind) else "m8"
            values = words_of(array, f"{code}[{kind.unit}]")[:, 0]
        elif types.is_time(kind):
            values = words_of(array, f"i{kind.bit_width // 8}")[:, 0].astype(f"m8[{kind.unit}]")
        elif types.is_integer(kind) or types.is_floating(kind):
            values = words_of(array, from_arrow(kind).storage.dtype)[:, 0]
        else:
            return ObjectCells(array.to_pylist()).values_for(target)
        zone = "UTC" if getattr(kind, "tz", None) else None
        return NumpyCells(values, nulls_of(array), zone).values_for(target)

    def _joined(self) -> Any:
        """The chunks, decoded, as one array. None if there are no rows."""
        chunks = [decoded(chunk) for chunk in self._chunks() if len(chunk)]
        if len(chunks) > 1:
            return arrow().concat_arrays(chunks)
        return chunks[0] if chunks else None

    def _chunks(self) -> list[Any]:
        return getattr(self.array, "chunks", [self.array])


def try_cast(array: Any, kind: Any) -> Any:
    """``array`` as the Arrow type ``kind``, or ``None`` if some value is not of it."""
    pa = arrow()
    try:
        # A cast that fails still visits every value, and slowly.
        array[:_PROBE_ROWS].cast(kind)
        return array.cast(kind)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None


def as_text(array: Any) -> Any:
    """An array of text or bytes as text that is known to be UTF-8."""
    pa = arrow()
    binary = array.cast(pa.large_binary())
    text = (
        binary.view(pa.large_string()) if _is_ascii(binary) else try_cast(binary, pa.large_string())
    )
    if text is None:
        for row, value in enumerate(binary.to_pylist()):
            if value is not None and value.decode(errors="ignore").encode() != value:
                raise Misfit(row, ValueError(f"{brief(value)} is not UTF-8"))
    return text


def _is_ascii(binary: Any) -> bool:
    """One look at all the bytes is far quicker than Arrow's at each short value."""
    vector = _strings(binary, None) if len(binary) else None
    return vector is not None and int(vector.values.max(initial=0)) < 128


def as_times(text: Any) -> Any:
    """ISO text as dates or else as timestamps, or ``None``."""
    if text is None:
        return None
    days = try_cast(text, DATE.arrow_type())
    return parse_times(text) if days is None else days


def parse_times(text: Any) -> Any:
    """ISO text as timestamps, or ``None`` unless all have a UTC offset or none has."""
    pa = arrow()
    for unit in ("us", "ns"):
        for zone in (None, "UTC"):
            times = try_cast(text, pa.timestamp(unit, zone))
            if times is not None:
                return times if unit == "us" or _fit_nanoseconds(text) else None
    return None


def _fit_nanoseconds(text: Any) -> bool:
    """Some versions of Arrow let years beyond the reach of nanoseconds wrap around."""
    ends = require("pyarrow.compute", "arrow").min_max(text).as_py()
    return bool(ends["min"] >= "1678" and ends["max"] < "2262")


def _from_buffers(array: Any, target: ColumnType) -> Vector | None:
    """``None`` where the values have to be looked at one by one."""
    if isinstance(target, WideDecimalType):
        return _wide_decimals(array, target)
    if array.type.num_fields or arrow().types.is_struct(array.type):
        return None
    try:
        source = from_arrow(array.type)
    except TypeError:
        return None
    nulls = nulls_of(array)
    if source == BYTES and target == UUID_TYPE:
        vector = _strings(array, nulls)
        sizes = np.diff(vector.offsets) if vector and vector.offsets is not None else np.zeros(1)
        return vector if ((sizes if nulls is None else sizes[~nulls]) == 16).all() else None
    if isinstance(source, WideDecimalType):
        return None
    if source in (TEXT, BYTES):
        return _strings(array, nulls) if source == target else None
    values: NDArray[Any]
    if source == BOOL:
        values = bits_of(array, 1).view(np.uint8)
    elif isinstance(source, DecimalType):
        if (unscaled := _unscaled(array, nulls)) is None:
            return None
        values = unscaled
    elif source == DATE and array.type.bit_width == 64:
        source, values = TimestampType("ms"), words_of(array, np.int64)[:, 0]
    elif arrow().types.is_time32(array.type):
        values = words_of(array, np.int32)[:, 0].astype(np.int64)
    else:
        values = words_of(array, source.storage.dtype)[:, 0]
    return cast(source, Vector(values, nulls), target)


def _nested(array: Any, target: NestedType) -> Vector | None:
    """``None`` if the array has another shape."""
    types, kind = arrow().types, array.type
    if isinstance(target, StructType):
        if not types.is_struct(kind):
            return None
        given = dict(zip([field.name for field in kind], array.flatten(), strict=True))
        if len(given) < kind.num_fields or given.keys() - target.fields.keys():
            return None
        fields = [
            ArrowCells(given[name]).convert(each)
            if name in given
            else null_vector(each.storage, len(array))
            for name, each in target.fields.items()
        ]
        return target.packed(len(array), fields, nulls_of(array))
    if not isinstance(target, ListType):
        return None
    if not (types.is_map(kind) if isinstance(target, MapType) else is_arrow_list(kind)):
        return None
    counts, elements = elements_of(array)
    if isinstance(target, MapType):
        if elements.field(0).null_count:
            return None
        elements = arrow().StructArray.from_arrays(elements.flatten(), ["key", "value"])
    with in_lists(counts):
        return target.packed(counts, ArrowCells(elements).convert(target.element), nulls_of(array))


def _wide_decimals(array: Any, target: WideDecimalType) -> Vector | None:
    """Arrow's cast can overflow unnoticed, so it gets only values that are known to fit."""
    types, kind = arrow().types, array.type
    if not (types.is_integer(kind) or (types.is_decimal(kind) and kind.scale <= target.scale)):
        return None
    try:
        for end in require("pyarrow.compute", "arrow").min_max(array).as_py().values():
            target.store(end)
    except ValueError:
        return None
    if (decimals := try_cast(array, target.arrow_type())) is None:
        return None
    return target.from_words(words_of(decimals, np.uint64, 2), nulls_of(decimals))


def _strings(array: Any, nulls: Mask | None) -> Vector | None:
    _, offset_buffer, data = array.buffers()
    offsets = np.frombuffer(offset_buffer, np.int64, len(array) + 1, array.offset * 8)
    start, stop = int(offsets[0]), int(offsets[-1])
    if stop - start > MAX_VALUE_BYTES and np.diff(offsets).max() > MAX_VALUE_BYTES:
        return None
    values = np.frombuffer(data or b"", np.uint8)[start:stop]
    return Vector(values, nulls, offsets - start if start else offsets)


def _unscaled(array: Any, nulls: Mask | None) -> NDArray[np.int64] | None:
    """The digits of decimals, if all of them fit 64 bits."""
    if array.type.scale < 0:
        return None
    if array.type.bit_width == 32:
        return words_of(array, np.int32)[:, 0].astype(np.int64)
    words = words_of(array, np.int64, array.type.bit_width // 64)
    wide = (words[:, 1:] != words[:, :1] >> 63).any(axis=1)
    return None if (wide if nulls is None else wide & ~nulls).any() else words[:, 0]


def _objects(array: Any) -> Iterator[object]:
    return (scalar.as_py() for scalar in array)


def _present_values(vector: Vector) -> list[Any]:
    stored = stored_values(vector)
    if vector.nulls is None:
        return stored
    return [value for value, null in zip(stored, vector.nulls, strict=True) if not null]
