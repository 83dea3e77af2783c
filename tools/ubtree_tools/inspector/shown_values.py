"""Stored values, bounds and addresses in the form that reports hold: exact, and fit for JSON."""

from __future__ import annotations

import math
import struct
from typing import Any

from ubtree.catalog.tables import MALFORMED
from ubtree.columns.base import ColumnType
from ubtree.columns.vector import Storage, Stored
from ubtree_tools.output.aligned import cell
from ubtree_tools.text import hexadecimal

_SIGN = 1 << 63


def shown(stored: Stored | None, kind: ColumnType | None = None) -> Any:
    """What its type cannot restore, such as text that is cut short, stays as it is stored."""
    value: object = stored
    if stored is not None and kind is not None:
        try:
            value = kind.restore(stored)
        except MALFORMED:
            value = stored
    if isinstance(value, bytes):
        return hexadecimal(value)
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    return value if value is None or type(value) in (bool, int, str) else cell(value, str(kind))


def from_ordinal(storage: int, ordinal: int) -> int | float:
    if storage in (Storage.F32, Storage.F64):
        bits = ordinal ^ (_SIGN if ordinal & _SIGN else 2 * _SIGN - 1)
        return float(struct.unpack("<d", bits.to_bytes(8, "little"))[0])
    return ordinal - _SIGN if storage <= Storage.I64 else ordinal


def from_coarse(storage: int, coarse: int) -> bytes | float:
    """A bound of a zone map: the first bytes of a text, or a stored number as a float32."""
    if storage == Storage.BYTES:
        return coarse.to_bytes(4, "big").rstrip(b"\0")
    bits = coarse ^ (1 << 31 if coarse >> 31 else 2**32 - 1)
    return float(struct.unpack("<f", bits.to_bytes(4, "little"))[0])


def address(big_endian: bytes) -> str:
    """NumPy drops the zeros at the end of its strings."""
    return big_endian.ljust(16, b"\0").hex()
