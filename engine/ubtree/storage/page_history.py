"""What a `Layout` needs to read the data pages that were written before its columns changed."""

from __future__ import annotations

import struct
from typing import NamedTuple

from ubtree.columns.base import build_vector
from ubtree.columns.vector import Storage, Stored

LONGEST_DEFAULT = 1024  # that a packed page can list

# The parts of a packed page of one column; see docs/format.md.
_HEADER = struct.Struct("<28xI")
_ENTRY = struct.Struct("<HHBBBB")
_IS_PACKED = 1 << 31
_INTEGERS, _FLOAT_BITS, _DICTIONARY = 1, 2, 6
_ALL_NULL, _WHOLE_BASE = 2, 8 << 4
_OVERREAD = 32


class EarlierColumns(NamedTuple):
    """Those of the pages stamped before `until`, and after the time of the ones before."""

    until: int
    storages: bytes
    columns: tuple[int, ...]
    """For each, its number today, or -1 if it has been dropped."""


class PageHistory(NamedTuple):
    earlier: tuple[EarlierColumns, ...]
    """Oldest first."""
    default_pages: tuple[bytes | None, ...]
    """A `constant_page` for each of today's columns that some pages lack."""
    key_bytes: int
    """The length at which keys are cut. Separators, stubs and indexes were made with it."""
    row_heap: int
    """No row of an older page has more bytes of text, its defaults included."""


def constant_page(storage: Storage, value: Stored | None) -> bytes:
    """A packed page whose only column has this value in any number of rows."""
    is_float = storage in (Storage.F32, Storage.F64)
    encoding = _DICTIONARY if storage is Storage.BYTES else _FLOAT_BITS if is_float else _INTEGERS
    if value is None:
        listed, flags, area = 0, _ALL_NULL, b""
    elif isinstance(value, bytes):
        if len(value) > LONGEST_DEFAULT:
            raise ValueError("the default is too long for the pages that lack its column")
        listed, flags, area = 1, 0, len(value).to_bytes(2, "little") + value
    else:
        base = _float_base(storage, value) if is_float else int(value)
        listed, flags, area = 0, _WHOLE_BASE, (base % 2**64).to_bytes(8, "little")
    entry = _ENTRY.pack(_HEADER.size + _ENTRY.size, listed, storage, encoding, flags, 0)
    return _HEADER.pack(_IS_PACKED) + entry + area + bytes(_OVERREAD)


def _float_base(storage: Storage, value: float) -> int:
    bits = int.from_bytes(build_vector(storage, [value]).values.tobytes(), "little")
    if storage is Storage.F64:
        return bits ^ (2**63 - 1) if bits >> 63 else bits
    return bits ^ (2**32 - 1) if bits >> 31 else bits | 2**31
