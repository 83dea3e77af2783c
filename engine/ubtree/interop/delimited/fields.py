"""Read the fields of one column in one block as typed values.

A clean column takes one cast by Arrow. The first two bytes of each field show whether that is
safe: Arrow would read the code 007 as 7.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree.columns import ColumnType
from ubtree.columns.base import arrow, pack_bits
from ubtree.columns.parsing import BYTES, FLOAT64, INT64, TEXT, from_arrow
from ubtree.columns.segments import bounds_of, gathered
from ubtree.columns.temporal import InstantType
from ubtree.columns.vector import Vector
from ubtree.interop.arrow_cells import ArrowCells, as_text, as_times, try_cast
from ubtree.interop.casting import Mask, Misfit, store_each
from ubtree.interop.csv_file import CsvFile
from ubtree.interop.delimited.coercion import PROBE_ROWS, Coercer, are_hexadecimal, null_numbers
from ubtree.interop.delimited.decoding import ENCODING_HINT
from ubtree.interop.delimited.locales import (
    DECIMAL_MARKS,
    NULL_WORDS,
    all_match,
    among,
    compute,
    constants,
)
from ubtree.interop.delimited.records import Block, quoted_spans
from ubtree.interop.delimited.values import (
    Reading,
    no_values,
    number_reading,
    plain_reading,
)

_EITHER_MARK = r"^[+-]?(?:\d+|[1-9]\d{0,2}\.\d{3})$"


def byte_set(members: bytes) -> NDArray[np.bool_]:
    table = np.zeros(256, np.bool_)
    table[list(members)] = True
    return table


# The first and the last bytes of the spaces that pad values, no-break spaces included.
_PADDING_START, _PADDING_END = byte_set(b" \t\xc2\xe2\xe3"), byte_set(b" \t\xa0\xaf\x80")
_ANY_SPACE = byte_set(bytes([*range(ord(" ") + 1), *range(0x80, 0x100)]))


# By the first two bytes of a field, as a little-endian number: false for 1, 12, 0.5 and -1.
_UNUSUAL_START = np.ones(1 << 16, np.bool_)
_UNUSUAL_START.reshape(256, 256)[:, ord("1") : ord("9") + 1] = False
_UNUSUAL_START.reshape(256, 256)[ord("1") : ord("9") + 1, ord("-")] = False
_UNUSUAL_START.reshape(256, 256)[ord("."), ord("0")] = False


class Fields:
    """The bytes of one column's fields. ``quoted`` gives the padded values that were in quotes."""

    def __init__(self, array: Any, file: CsvFile, quoted: Callable[[], Any]) -> None:
        self._array, self._file, self._quoted = array, file, quoted
        self._offsets, self._bytes = buffers_of(array)

    def read(self, target: ColumnType | None, spelling: str | None) -> Reading:
        """The values as ``target``, or as the type that suits them. Raises ``Misfit``.

        Without a ``spelling``, it is the first of those that fit.
        """
        if target == BYTES:
            return Reading(BYTES, self._binary())
        if target == TEXT:
            return Reading(TEXT, ArrowCells(self.text()).convert(TEXT))
        if not len(self._bytes):
            return no_values(len(self._array), target, self._array.null_count < len(self._array))
        if (reading := self._clean(target, spelling)) is not None:
            return reading
        text = self.words()
        if text.null_count == len(text):
            return no_values(len(text), target, True)
        found = Coercer(text, self._file, target, spelling).read()
        return found or self.read(TEXT, None)

    def text(self) -> Any:
        """The fields as text: without padding, unless it was in quotes."""
        pc, text = compute(), self._unicode()
        if self._file.trim and self._may_be_padded():
            trimmed = pc.utf8_trim_whitespace(text)
            if not trimmed.equals(text):
                bare = pc.invert(pc.is_in(self._array, value_set=self._quoted()))
                emptied = pc.and_(pc.not_equal(text, trimmed), among(trimmed, ""))
                text = pc.if_else(bare, _without(trimmed, emptied), text)
        return _without(text, among(text, *self._file.nulls)) if self._file.nulls else text

    def words(self) -> Any:
        """The fields as trimmed text, in which every mark for a missing value is null."""
        text = self._unicode()
        if self._may_be_padded():
            text = compute().utf8_trim_whitespace(text)
        return _without(text, among(text, *NULL_WORDS, *self._file.nulls))

    def _unicode(self) -> Any:
        try:
            return as_text(self._array)
        except Misfit as misfit:
            raise Misfit(misfit.row, ValueError(f"{misfit.reason}; {ENCODING_HINT}")) from None

    def _may_be_padded(self) -> bool:
        data, offsets = self._bytes, self._offsets
        return bool(
            len(data)
            and (
                _PADDING_START.take(data.take(offsets[:-1], mode="clip")).any()
                or _PADDING_END.take(data.take(offsets[1:] - 1, mode="clip")).any()
            )
        )

    def _binary(self) -> Vector:
        fields = self._array
        if self._bytes[:2].tobytes() == b"\\x" and all_match(fields, r"^\\x(?:[0-9a-f]{2})*$"):
            values = fields.to_pylist()
            return store_each((v and bytes.fromhex(v[2:].decode()) for v in values), BYTES)
        return ArrowCells(fields).convert(BYTES)

    def _clean(self, target: ColumnType | None, spelling: str | None) -> Reading | None:
        """Numbers or times that Arrow can read as they stand, or ``None`` for a closer look."""
        if null_numbers(self._file):
            return None
        data = self._bytes
        if (text := self._without_null_words()) is None:
            return None
        if text.null_count == len(text):
            return no_values(len(text), target, True)
        pa = arrow()
        if (
            (target is None or isinstance(target, InstantType))
            and data[4:8:3].tobytes() == b"--"
            and not any(word[:1].isdigit() for word in self._file.nulls)
            and (times := as_times(text)) is not None
        ):
            kind = target or from_arrow(times.type)
            return Reading(kind, ArrowCells(times).convert(kind))
        if target not in (None, INT64, FLOAT64):
            return None
        if target != FLOAT64 and (numbers := _integers(text, data)) is not None:
            return number_reading(numbers, INT64)
        if target == INT64 or "," in (spelling, self._file.decimal):
            return None
        if (numbers := try_cast(text, pa.float64())) is None:
            return None
        if target is None and not _has_point(data) and are_hexadecimal(text):
            return None
        if (reading := plain_reading(numbers, FLOAT64)) is None:
            return None
        vector = reading.vector
        if not (_has_point(data) or (data == ord(".")).any()):
            return Reading(FLOAT64, vector)
        probe = filter(None, text[:PROBE_ROWS].to_pylist())
        if (
            not (spelling or self._file.decimal)
            and all(re.match(_EITHER_MARK, field) for field in probe)
            and all_match(text, _EITHER_MARK)
        ):
            doubt = text.filter(compute().match_substring(text, "."))[0].as_py()
            return Reading(FLOAT64, vector, DECIMAL_MARKS, doubt)
        return Reading(FLOAT64, vector, (".",))

    def _without_null_words(self) -> Any:
        """The fields with those words as nulls, or ``None`` unless all others start as numbers do.

        It is not validated as text: a cast to a number or a time refuses all that is not ASCII.
        """
        data, offsets = self._bytes, self._offsets
        text, starts = self._array.view(arrow().large_string()), offsets[:-1]
        if len(data) < 2:
            return None
        pairs = np.ndarray(len(data) - 1, "<u2", data, strides=(1,))
        unusual = _UNUSUAL_START.take(pairs[np.minimum(starts, len(pairs) - 1)])
        unusual[np.searchsorted(starts, len(pairs)) :] = True
        rows = np.flatnonzero(unusual)
        places = starts[rows]
        sizes, first = offsets[rows + 1] - places, data.take(places, mode="clip")
        # The pair of an empty or one-digit field runs into the next field, and -0.5 is no code.
        fine = (sizes == 0) | ((sizes == 1) & (first - np.uint8(ord("0")) <= 9))
        fine |= (sizes > 2) & (first == ord("-")) & (data.take(places + 2, mode="clip") == ord("."))
        if not len(rows := rows[~fine]):
            return text
        words = text.take(INT64.to_arrow(Vector(rows)))
        if among(words, *NULL_WORDS, *self._file.nulls).false_count:
            return None
        valid = offsets[1:] > starts
        valid[rows] = False
        return with_validity(text, valid)


def read_words(words: Sequence[str | None], target: ColumnType | None, file: CsvFile) -> Reading:
    """Text from elsewhere, as if it were the fields of a column. Raises ``Misfit``."""
    array = store_each(words, TEXT)
    return Fields(BYTES.to_arrow(array), file, lambda: constants(BYTES)).read(target, None)


def padded_in_quotes(block: Block, delimiter: str) -> Any:
    """The values in quotes that may start or end with a space, as an Arrow array of bytes."""
    data = np.frombuffer(block.data, np.uint8)
    starts, stops = quoted_spans(block, delimiter)
    padded = _ANY_SPACE[data.take(starts, mode="clip")] | _ANY_SPACE[data[stops - 1]]
    starts, sizes = starts[padded], (stops - starts)[padded]
    values = BYTES.to_arrow(Vector(gathered(data, starts, sizes), None, bounds_of(sizes)))
    return compute().replace_substring(values, '""', '"') if b'""' in block.data else values


def buffers_of(array: Any) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
    """The offsets and the bytes of an Arrow array of large text or bytes."""
    _, offsets, data = array.buffers()
    bounds = np.frombuffer(offsets, np.int64, len(array) + 1, array.offset * 8)
    return bounds, np.frombuffer(data or b"", np.uint8)[: bounds[-1]]


def with_validity(text: Any, valid: Mask) -> Any:
    pa = arrow()
    buffers = [pa.py_buffer(pack_bits(valid)), *text.buffers()[1:]]
    return pa.Array.from_buffers(text.type, len(text), buffers)


def _without(text: Any, null: Any) -> Any:
    if not null.true_count:
        return text
    return compute().if_else(null, arrow().nulls(1, text.type)[0], text)


def _integers(text: Any, data: NDArray[np.uint8]) -> Any:
    # A cast that fails is slow, and a point is the usual reason.
    return None if _has_point(data) else try_cast(text, arrow().int64())


def _has_point(data: NDArray[np.uint8]) -> bool:
    """A quick look at the first fields only."""
    return b"." in data[:256].tobytes()
