"""Lists, structs and maps, each value of which is stored as one string of bytes.

docs/format.md gives the bytes. ``store`` and ``restore`` handle one value and need no Arrow;
``packed`` and ``to_arrow`` give the same for a whole column, without a Python object for any.
"""

from __future__ import annotations

import json
import re
import struct
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree.columns.base import ColumnType, Interval, arrow, brief, filled, is_null, restored
from ubtree.columns.segments import Mask, SegmentReader, Sizes, bounds_of, gathered, joined, segment
from ubtree.columns.vector import MAX_VALUE_BYTES, Storage, Stored, Vector

MAX_DEPTH = 32
MAX_FIELDS = 4096
"""Of one column, over all its levels."""

_COUNT = struct.Struct("<I")
_BARE_NAME = re.compile(r"[A-Za-z_]\w*", re.ASCII)


def too_deep() -> ValueError:
    return ValueError(f"lists, structs and maps may be nested {MAX_DEPTH} deep, and no more")


class NestedType(ColumnType):
    """Values made of others. They have no order, so a condition can only ask for null or not."""

    comparable = False
    parts: Sequence[ColumnType]
    depth: int
    field_count: int

    def __init__(self, text: str, parts: Sequence[ColumnType], **attributes: object) -> None:
        depth = 1 + max((getattr(part, "depth", 0) for part in parts), default=0)
        count = sum(getattr(part, "field_count", 1) or 1 for part in parts)
        if depth > MAX_DEPTH:
            raise too_deep()
        if count > MAX_FIELDS:
            raise ValueError(f"a column may have {MAX_FIELDS:,} fields in all, not {count:,}")
        super().__init__(
            text, Storage.BYTES, parts=parts, depth=depth, field_count=count, **attributes
        )

    @abstractmethod
    def _encode(self, value: Any) -> bytes: ...

    @abstractmethod
    def _decode(self, stored: bytes) -> object: ...

    def store(self, value: Any) -> bytes | None:
        if is_null(value):
            return None
        stored = self._encode(value)
        if len(stored) > MAX_VALUE_BYTES:
            raise ValueError(f"a value of {len(stored)} bytes is longer than {MAX_VALUE_BYTES}")
        return stored

    def restore(self, stored: Any) -> object:
        try:
            return self._decode(bytes(stored))
        except (struct.error, IndexError):
            raise ValueError("a stored list, struct or map is cut short") from None

    def interval(
        self, low: Any, high: Any, low_closed: bool = True, high_closed: bool = True
    ) -> Interval | None:
        if low is None and high is None:
            return b"", None
        raise TypeError(
            f"values of {brief(str(self))} cannot be compared; the condition None finds the "
            "nulls, and (None, None) all others"
        )

    def to_numpy(self, vector: Vector) -> NDArray[Any]:
        return restored(self, vector)


class ListType(NestedType):
    """Any number of elements of one type, which may be null."""

    element: ColumnType

    def __init__(self, element: ColumnType) -> None:
        super().__init__(f"list({element})", [element], element=element)

    def _encode(self, value: Any) -> bytes:
        if (array := self._as_they_are(value)) is not None:
            return _COUNT.pack(2 * len(array)) + array.tobytes()
        if isinstance(value, np.ndarray) and value.ndim:
            # ``tolist`` would turn some times into integers.
            value = list(value) if value.dtype.kind in "Mm" else value.tolist()
        if not isinstance(value, list | tuple):
            raise self._wrong_kind(value)
        stored: list[Any] = list(map(self.element.store, value))
        flags = bytes(each is None for each in stored) if None in stored else b""
        head = _COUNT.pack(2 * len(stored) + bool(flags)) + flags
        storage = self.element.storage
        if storage is not Storage.BYTES:
            numbers = [0 if each is None else each for each in stored] if flags else stored
            return head + np.array(numbers, storage.dtype).tobytes()
        sizes = struct.pack(f"<{len(stored)}I", *[len(each or b"") for each in stored])
        return b"".join([head, sizes, *filter(None, stored)])

    def _as_they_are(self, value: Any) -> NDArray[Any] | None:
        """The elements if they need no look one by one, as those of an embedding do not."""
        dtype = self.element.storage.dtype
        if not self.element.plain:
            return None
        if type(value) is np.ndarray:
            return value if value.ndim == 1 and value.dtype == dtype else None
        if dtype == np.float64 and type(value) is list and set(map(type, value)) == {float}:
            return np.array(value)
        return None

    def _decode(self, stored: bytes) -> Any:
        count, has_nulls = divmod(_COUNT.unpack_from(stored)[0], 2)
        at, element = _COUNT.size + count * has_nulls, self.element
        if element.storage is Storage.BYTES:
            ends = accumulate(struct.unpack_from(f"<{count}I", stored, at), initial=at + 4 * count)
            items = [_piece(stored, start, stop) for start, stop in pairwise(ends)]
        else:
            items = np.frombuffer(stored, element.storage.dtype, count, at).tolist()
        if has_nulls:
            flags = stored[_COUNT.size : at]
            pairs = zip(items, flags, strict=True)
            return [None if null else element.restore(item) for item, null in pairs]
        return items if element.plain else list(map(element.restore, items))

    def packed(self, counts: Sizes, elements: Vector, nulls: Mask | None) -> Vector:
        """The lists of which row ``i`` has the next ``counts[i]`` elements."""
        bounds = bounds_of(counts)
        missing = np.zeros(elements.rows, np.bool_) if elements.nulls is None else elements.nulls
        has_nulls = np.diff(bounds_of(missing)[bounds]) > 0
        segments = [
            segment((2 * counts + has_nulls).astype(np.uint32), np.ones_like(counts)),
            segment(missing[np.repeat(has_nulls, counts)], counts * has_nulls),
        ]
        if elements.offsets is None:
            segments.append(segment(filled(elements, 0), counts))
        else:
            sizes, data = _present_bytes(elements, ~missing)
            segments.append(segment(sizes.astype(np.uint32), counts))
            segments.append(segment(data, np.diff(bounds_of(sizes)[bounds])))
        return joined(segments, nulls)

    def _unpacked(self, vector: Vector) -> tuple[NDArray[np.int64], Vector]:
        """The inverse of ``packed``, with the bounds of the lists in place of their counts."""
        reader, storage = SegmentReader(vector), self.element.storage
        counts, has_nulls = np.divmod(reader.one(reader.present, np.uint32).astype(np.int64), 2)
        bounds, flags = bounds_of(counts), reader.take(counts * has_nulls)
        if storage is Storage.BYTES:
            offsets = bounds_of(reader.take(counts, np.uint32))
            elements = Vector(reader.take(np.diff(offsets[bounds])), None, offsets)
        else:
            elements = Vector(reader.take(counts, storage.dtype))
        if not len(flags):
            return bounds, elements
        missing = np.zeros(elements.rows, np.bool_)
        missing[np.repeat(has_nulls > 0, counts)] = flags
        return bounds, elements._replace(nulls=missing)

    def arrow_type(self) -> Any:
        return arrow().list_(self.element.arrow_type())

    def to_arrow(self, vector: Vector) -> Any:
        bounds, elements = self._unpacked(vector)
        if bounds[-1] >= 2**31:
            raise ValueError("an Arrow array holds 2**31 elements of lists; use scan() for more")
        return self._from_buffers(vector, [bounds.astype(np.int32)], [self._elements(elements)])

    def _elements(self, elements: Vector) -> Any:
        return self.element.to_arrow(elements)


class StructType(NestedType):
    """Named fields, each of its own type. A field that a value leaves out is null."""

    fields: Mapping[str, ColumnType]

    def __init__(self, fields: Iterable[tuple[str, ColumnType]]) -> None:
        known: dict[str, ColumnType] = {}
        for name, kind in fields:
            if name in known:
                raise ValueError(f"the field {brief(name)} appears twice")
            known[name] = kind
        listed = ", ".join(f"{_spelled(name)}: {kind}" for name, kind in known.items())
        super().__init__(f"struct({listed})", list(known.values()), fields=known)

    def _encode(self, value: Any) -> bytes:
        if isinstance(value, tuple) and hasattr(value, "_asdict"):
            value = value._asdict()
        if not isinstance(value, Mapping):
            raise self._wrong_kind(value)
        for name in value.keys() - self.fields.keys():
            raise ValueError(f"{brief(str(self))} has no field {brief(name)}")
        return b"".join(
            _field(kind.storage, kind.store(value.get(name))) for name, kind in self.fields.items()
        )

    def _decode(self, stored: bytes) -> Any:
        result: dict[str, object] = {}
        at = 0
        for name, kind in self.fields.items():
            at += 1
            if not stored[at - 1]:
                result[name] = None
            elif kind.storage is Storage.BYTES:
                start = at + _COUNT.size
                at = start + _COUNT.unpack_from(stored, at)[0]
                result[name] = kind.restore(_piece(stored, start, at))
            else:
                number = _NUMBERS[kind.storage]
                result[name] = kind.restore(number.unpack_from(stored, at)[0])
                at += number.size
        return result

    def packed(self, rows: int, fields: Sequence[Vector], nulls: Mask | None) -> Vector:
        """The structs whose fields have these values."""
        ones = np.ones(rows, np.int64)
        segments = [segment(np.empty(0, np.uint8), 0 * ones)]
        for field in fields:
            present = ones > 0 if field.nulls is None else ~field.nulls
            segments.append(segment(present, ones))
            if field.offsets is None:
                segments.append(segment(field.values[present], present))
            else:
                sizes, data = _present_bytes(field, present)
                segments.append(segment(sizes[present].astype(np.uint32), present))
                segments.append(segment(data, sizes))
        return joined(segments, nulls)

    def arrow_type(self) -> Any:
        return arrow().struct([(name, kind.arrow_type()) for name, kind in self.fields.items()])

    def to_arrow(self, vector: Vector) -> Any:
        return self._from_buffers(vector, [], self.field_arrays(vector))

    def field_arrays(self, vector: Vector) -> list[Any]:
        """An Arrow array for each field."""
        reader, arrays = SegmentReader(vector), []
        for kind in self.fields.values():
            present = reader.one(reader.present, np.uint8) > 0
            nulls = None if present.all() else ~present
            if kind.storage is Storage.BYTES:
                sizes = reader.one(present, np.uint32)
                arrays.append(kind.to_arrow(Vector(reader.take(sizes), nulls, bounds_of(sizes))))
            else:
                arrays.append(kind.to_arrow(Vector(reader.one(present, kind.storage.dtype), nulls)))
        return arrays


class MapType(ListType):
    """Keys with their values, stored as a list of structs. No key is null.

    In Python it is a dict, or a list of pairs where a dict cannot hold the keys.
    """

    element: StructType
    key: ColumnType
    value: ColumnType

    def __init__(self, key: ColumnType, value: ColumnType) -> None:
        entry = StructType([("key", key), ("value", value)])
        text = f"map({key}, {value})"
        NestedType.__init__(self, text, [key, value], element=entry, key=key, value=value)

    def _encode(self, value: Any) -> bytes:
        pairs = list(value.items()) if isinstance(value, Mapping) else value
        if not isinstance(pairs, list | tuple) or not all(
            isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs
        ):
            raise self._wrong_kind(value)
        if any(self.key.store(key) is None for key, _ in pairs):
            raise ValueError("the key of a map cannot be null")
        return super()._encode([{"key": key, "value": item} for key, item in pairs])

    def _decode(self, stored: bytes) -> Any:
        pairs = [(entry["key"], entry["value"]) for entry in super()._decode(stored)]
        with suppress(TypeError):
            if len(mapping := dict(pairs)) == len(pairs):
                return mapping
        return pairs

    def arrow_type(self) -> Any:
        return arrow().map_(self.key.arrow_type(), self.value.arrow_type())

    def _elements(self, elements: Vector) -> Any:
        keys, values = self.element.field_arrays(elements)
        if keys.null_count:  # Arrow would end the process
            raise ValueError("a stored map has a null key")
        kind = self.arrow_type()
        return arrow().StructArray.from_arrays(
            [keys, values], fields=[kind.key_field, kind.item_field]
        )


_NUMBERS = {
    storage: struct.Struct(f"<{code}") for storage, code in zip(Storage, "bhiqBHIQfd", strict=False)
}


def _spelled(name: str) -> str:
    return name if _BARE_NAME.fullmatch(name) else json.dumps(name, ensure_ascii=False)


def _field(storage: Storage, stored: Stored | None) -> bytes:
    if stored is None:
        return b"\0"
    if isinstance(stored, bytes):
        return b"\1" + _COUNT.pack(len(stored)) + stored
    return b"\1" + _NUMBERS[storage].pack(stored)


def _piece(stored: bytes, start: int, stop: int) -> bytes:
    if stop > len(stored):
        raise IndexError(stop)
    return stored[start:stop]


def _present_bytes(vector: Vector, present: Mask) -> tuple[Sizes, NDArray[np.uint8]]:
    """The size of each value, and all their bytes. A null has none, whatever its row holds."""
    assert vector.offsets is not None
    sizes = np.diff(vector.offsets) * present
    return sizes, gathered(vector.values, vector.offsets[:-1], sizes)
