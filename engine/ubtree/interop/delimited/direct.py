"""The shortcut for clean blocks: pyarrow converts to the types that earlier blocks have shown.

It must give what the reading of each field as text would give, so it declines any block in which
pyarrow could accept too much, such as the code 007 for a number.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ubtree.columns import ColumnType
from ubtree.columns.base import arrow
from ubtree.columns.parsing import DATE, FLOAT64, INT64
from ubtree.columns.temporal import TimestampType
from ubtree.interop.csv_file import CsvFile
from ubtree.interop.delimited.coercion import null_numbers
from ubtree.interop.delimited.fields import buffers_of, byte_set, with_validity
from ubtree.interop.delimited.inference import Finding
from ubtree.interop.delimited.locales import NULL_WORDS
from ubtree.interop.delimited.records import Block, parse
from ubtree.interop.delimited.values import plain_reading

_TYPES = (INT64, DATE, TimestampType("us"), TimestampType("us", "UTC"))
_PIECE_BYTES = 1 << 18  # stays in the processor's cache
_ZERO = np.uint8(ord("0"))
_IN_A_WORD = byte_set(bytes(byte for byte in range(256) if bytes([byte]).isalnum()))
_AFTER_A_CODES_ZERO = byte_set(b"0123456789xX")
_BEFORE_A_NUMBER = byte_set(b"+- \t")


def expected_type(finding: Finding) -> ColumnType | None:
    """The type that pyarrow can read a column as, if its values so far have been plain."""
    if finding.type == FLOAT64:
        return FLOAT64 if finding.spellings == (".",) and not finding.units else None
    plain = finding.type in _TYPES and finding.spellings is None and not finding.units
    return finding.type if plain else None


def read_directly(
    block: Block, delimiter: str, file: CsvFile, kinds: Sequence[ColumnType | None]
) -> list[Any] | None:
    """A ``Reading`` for each column of a known kind, and the bytes of each other, or ``None``."""
    data = block.data
    if len(kinds) < 2 or not any(kinds) or delimiter not in ",;\t|" or null_numbers(file):
        return None
    # Text is read here without nulls, so an empty field must be a bare one.
    if b'"' in data and (not block.plain or b'""' in data):
        return None
    if _has_code(data, delimiter):
        return None
    pa = arrow()
    types = [pa.large_binary() if kind is None else kind.arrow_type() for kind in kinds]
    try:
        arrays = parse(data, delimiter, types, null_values=[*NULL_WORDS, *file.nulls])
    except pa.ArrowInvalid:
        return None
    # A row of which all these are null may be an empty one.
    if not len(arrays[0]) or all(a.null_count for a, k in zip(arrays, kinds, strict=True) if k):
        return None
    columns = [
        _empty_as_null(array) if kind is None else plain_reading(array, kind)
        for array, kind in zip(arrays, kinds, strict=True)
    ]
    return None if any(column is None for column in columns) else columns


def _empty_as_null(array: Any) -> Any:
    offsets, _ = buffers_of(array)
    filled = offsets[1:] > offsets[:-1]
    return array if filled.all() else with_validity(array, filled)


def _has_code(data: bytes, delimiter: str) -> bool:
    """Whether some field may start as 007, -07, 0x1F or +49 do."""
    edges = byte_set(f'{delimiter}"\r\n'.encode())
    whole = np.frombuffer(data, np.uint8)
    if b"+" in data:
        signs = np.flatnonzero(whole == ord("+"))
        if not signs[0] or not _IN_A_WORD[whole[signs - 1]].all():
            return True
    for start in range(0, len(whole), _PIECE_BYTES):
        codes = whole[max(start - 2, 0) : start + _PIECE_BYTES + 1]
        if not start:
            codes = np.concatenate([np.frombuffer(b"\n\n", np.uint8), codes])
        found = codes[2:-1] == _ZERO
        # Quotes, line ends, signs, spaces and most delimiters all come before the point in ASCII.
        starts = codes[1:-2] < ord(".")
        found &= starts if delimiter < "." else starts | (codes[1:-2] == ord(delimiter))
        found &= codes[3:] >= _ZERO
        places = np.flatnonzero(found)
        before = codes[1:].take(places)
        # The zeros in 2013-01-01 05:00 follow a sign or a space too, but that follows a digit.
        first = edges.take(before) | (
            _BEFORE_A_NUMBER.take(before) & ~_IN_A_WORD.take(codes.take(places))
        )
        if first.any() and _AFTER_A_CODES_ZERO.take(codes[3:].take(places[first])).any():
            return True
    return False
