"""The types that are strings of bytes: text, stored as UTF-8, bytes and UUIDs."""

from __future__ import annotations

import re
from abc import abstractmethod
from itertools import pairwise
from typing import Any
from uuid import UUID

from numpy.typing import NDArray

from ubtree.columns.base import (
    ColumnType,
    Interval,
    arrow,
    brief,
    fixed_rows,
    is_null,
    null_bound,
    object_array,
    restored,
    reversed_range,
)
from ubtree.columns.vector import MAX_VALUE_BYTES, Storage, Vector


class StringType(ColumnType):
    """Values that are ordered byte by byte, which for UTF-8 is the order of the code points."""

    @abstractmethod
    def _encode(self, value: Any, errors: str) -> bytes | None:
        """The bytes of ``value``, or ``None`` if it is of another kind."""

    def store(self, value: Any) -> bytes | None:
        try:
            stored = self._encode(value, "strict")
        except UnicodeEncodeError:
            raise ValueError(f"{brief(value)} has a surrogate, which UTF-8 cannot hold") from None
        if stored is None:
            if is_null(value):
                return None
            raise self._wrong_kind(value)
        if len(stored) > MAX_VALUE_BYTES:
            raise ValueError(f"a value of {len(stored)} bytes is longer than {MAX_VALUE_BYTES}")
        return stored

    def interval(
        self, low: Any, high: Any, low_closed: bool = True, high_closed: bool = True
    ) -> Interval | None:
        # Appending a zero byte gives the very next value.
        start = b"" if low is None else self._bound(low)
        first = start if low_closed or low is None else start + b"\0"
        if high is None:
            return first, None
        end = self._bound(high)
        if start > end:
            raise reversed_range(low, high)
        stop = end + b"\0" if high_closed else end
        return (first, stop) if first < stop else None

    def prefix(self, text: Any) -> tuple[bytes, bytes | None]:
        first = self._encode(text, "surrogatepass")
        if first is None:
            raise self._wrong_kind(text)
        stem = first.rstrip(b"\xff")
        return first, (stem[:-1] + bytes([stem[-1] + 1]) if stem else None)

    def _bound(self, value: Any) -> bytes:
        # No row holds a surrogate, but as a bound one still has its place in the order.
        bound = self._encode(value, "surrogatepass")
        if bound is None:
            raise null_bound(value) if is_null(value) else self._wrong_kind(value)
        return bound

    def _arrow_buffers(self, vector: Vector) -> list[NDArray[Any]]:
        assert vector.offsets is not None
        return [vector.offsets, vector.values]


class TextType(StringType):
    """Python's ``str``."""

    def __init__(self) -> None:
        super().__init__("str", Storage.BYTES)

    def _encode(self, value: Any, errors: str) -> bytes | None:
        return value.encode("utf-8", errors) if isinstance(value, str) else None

    def restore(self, stored: Any) -> object:
        return str(stored, "utf-8")

    def to_numpy(self, vector: Vector) -> NDArray[Any]:
        data = vector.values.tobytes()
        if data.isascii():
            return object_array(_split(data.decode("ascii"), vector), vector)
        pieces = _split(data, vector)
        if vector.nulls is not None:
            for row in vector.nulls.nonzero()[0].tolist():
                pieces[row] = b""
        return object_array(list(map(bytes.decode, pieces)), vector)

    def arrow_type(self) -> Any:
        return arrow().large_string()


class BytesType(StringType):
    """Python's ``bytes``."""

    def __init__(self) -> None:
        super().__init__("bytes", Storage.BYTES)

    def _encode(self, value: Any, errors: str) -> bytes | None:
        if type(value) is bytes:
            return value
        return bytes(memoryview(value)) if isinstance(value, _BYTES_LIKE) else None

    def restore(self, stored: Any) -> object:
        return bytes(stored)

    def to_numpy(self, vector: Vector) -> NDArray[Any]:
        return object_array(_split(vector.values.tobytes(), vector), vector)

    def arrow_type(self) -> Any:
        return arrow().large_binary()


class UuidType(StringType):
    """Python's ``uuid.UUID``, which may also be given as its text or its 16 bytes."""

    WIDTH = 16

    def __init__(self) -> None:
        super().__init__("uuid", Storage.BYTES)

    def _encode(self, value: Any, errors: str) -> bytes | None:
        if isinstance(value, UUID):
            return value.bytes
        if isinstance(value, str):
            if found := _UUID.fullmatch(value):
                return bytes.fromhex(found[1].replace("-", ""))
        elif not isinstance(value, _BYTES_LIKE):
            return None
        elif len(stored := bytes(value)) == self.WIDTH:
            return stored
        raise ValueError(f"{brief(value)} is not a UUID")

    def restore(self, stored: Any) -> object:
        return UUID(bytes=bytes(stored))

    def prefix(self, text: Any) -> tuple[bytes, bytes | None]:
        return ColumnType.prefix(self, text)

    def to_numpy(self, vector: Vector) -> NDArray[Any]:
        return restored(self, vector)

    def arrow_type(self) -> Any:
        return arrow().uuid()

    def _arrow_buffers(self, vector: Vector) -> list[NDArray[Any]]:
        return [fixed_rows(vector, self.WIDTH)]


_UUID = re.compile(
    r"(?:urn:uuid:)?\{?([0-9a-f]{8}(?:-?[0-9a-f]{4}){3}-?[0-9a-f]{12})\}?", re.IGNORECASE
)
_BYTES_LIKE = (bytes, bytearray, memoryview)


def _split(data: str | bytes, vector: Vector) -> list[Any]:
    assert vector.offsets is not None
    return [data[start:stop] for start, stop in pairwise(vector.offsets.tolist())]
