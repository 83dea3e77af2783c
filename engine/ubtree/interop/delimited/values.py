"""Read the fields of one column in one block as typed values.

A clean column takes one cast by Arrow. The first two bytes of each field show whether that is
safe: Arrow would read the code 007 as 7.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from decimal import Decimal, InvalidOperation
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ubtree.columns import ColumnType
from ubtree.columns.base import arrow, brief, pack_bits
from ubtree.columns.numeric import DecimalType, FloatType
from ubtree.columns.parsing import BOOL, BYTES, DATE, FLOAT64, INT64, TEXT, UINT64, from_arrow
from ubtree.columns.temporal import DurationType, InstantType
from ubtree.interop.arrow_cells import ArrowCells, as_text, parse_times, try_cast
from ubtree.interop.casting import Mask, Misfit, cast, store_each
from ubtree.interop.csv_file import DATE_ORDERS, CsvFile
from ubtree.interop.delimited import spellings
from ubtree.interop.delimited.source import ENCODING_HINT
from ubtree.interop.delimited.spellings import (
    DECIMAL_MARKS,
    NULL_WORDS,
    all_match,
    any_match,
    compute,
    constants,
)
from ubtree.vector import Vector

_TRUTH = {"true": True, "false": False}
_DECLARED_TRUTH = {**_TRUTH, "yes": True, "no": False, "t": True, "f": False, "y": True, "n": False}
_CODE = r"^[+-]?0[0-9xX]|^\+[0-9]{8,}$"
_EITHER_MARK = r"^[+-]?(?:\d+|[1-9]\d{0,2}\.\d{3})$"
_PROBE_ROWS = 8
_EXACT_IN_FLOATS = 2**53


def byte_set(members: bytes) -> NDArray[np.bool_]:
    table = np.zeros(256, np.bool_)
    table[list(members)] = True
    return table


# The first and the last bytes of the spaces that pad values, no-break spaces included.
_PADDING_START, _PADDING_END = byte_set(b" \t\xc2\xe2\xe3"), byte_set(b" \t\xa0\xaf\x80")


# By the first two bytes of a field, as a little-endian number: false for 1, 12, 0.5 and -1.
_UNUSUAL_START = np.ones(1 << 16, np.bool_)
_UNUSUAL_START.reshape(256, 256)[:, ord("1") : ord("9") + 1] = False
_UNUSUAL_START.reshape(256, 256)[ord("1") : ord("9") + 1, ord("-")] = False
_UNUSUAL_START.reshape(256, 256)[ord("."), ord("0")] = False


class Reading(NamedTuple):
    """The values of a block under one spelling. ``type`` is ``None`` if all are null.

    ``spellings`` are the decimal marks or date orders under which every field makes sense, or
    ``None`` if they all read alike. If there are several, ``doubt`` is a field that they read
    differently. ``floats`` says whether a float holds each value exactly. ``worded`` says that
    a block of nulls spells some of them out, as NA, which a column of text would keep. A
    ``pending`` block has no values until its spelling is settled. ``unit`` stood beside each
    number.
    """

    type: ColumnType | None
    vector: Vector
    spellings: tuple[str, ...] | None = None
    doubt: str | None = None
    floats: bool = True
    worded: bool = False
    pending: bool = False
    unit: str | None = None


class Fields:
    """The bytes of one column's fields. ``quoted`` gives the padded values that were in quotes."""

    def __init__(self, array: Any, file: CsvFile, quoted: Callable[[], Any]) -> None:
        self._array, self._file, self._quoted = array, file, quoted
        self._offsets, self._bytes = _buffers(array)

    def read(self, target: ColumnType | None, spelling: str | None) -> Reading:
        """The values as ``target``, or as the type that suits them. Raises ``Misfit``.

        Without a ``spelling``, it is the first of those that fit.
        """
        if target == BYTES:
            return Reading(BYTES, self._binary())
        if target == TEXT:
            return Reading(TEXT, ArrowCells(self.text()).convert(TEXT))
        if not len(self._bytes):
            return _nothing(len(self._array), target, self._array.null_count < len(self._array))
        if (reading := self._clean(target, spelling)) is not None:
            return reading
        text = self.words()
        if text.null_count == len(text):
            return _nothing(len(text), target, True)
        found = _Speller(text, self._file, target, spelling).read()
        return found or self.read(TEXT, None)

    def text(self) -> Any:
        """The fields as text: without padding, unless it was in quotes."""
        pc, text = compute(), self._unicode()
        if self._file.trim and self._may_be_padded():
            trimmed = pc.utf8_trim_whitespace(text)
            if not trimmed.equals(text):
                bare = pc.invert(pc.is_in(text, value_set=self._quoted()))
                emptied = pc.and_(pc.not_equal(text, trimmed), _among(trimmed, ""))
                text = pc.if_else(bare, _without(trimmed, emptied), text)
        return _without(text, _among(text, *self._file.nulls)) if self._file.nulls else text

    def words(self) -> Any:
        """The fields as trimmed text, in which every mark for a missing value is null."""
        text = self._unicode()
        if self._may_be_padded():
            text = compute().utf8_trim_whitespace(text)
        return _without(text, _among(text, *NULL_WORDS, *self._file.nulls))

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
            return _nothing(len(text), target, True)
        pa = arrow()
        if (
            (target is None or isinstance(target, InstantType))
            and data[4:8:3].tobytes() == b"--"
            and not any(word[:1].isdigit() for word in self._file.nulls)
            and (times := _as_times(text)) is not None
        ):
            kind = target or from_arrow(times.type)
            return Reading(kind, ArrowCells(times).convert(kind))
        if target not in (None, INT64, FLOAT64):
            return None
        if target != FLOAT64 and (numbers := _integers(text, data)) is not None:
            return _number_reading(numbers, INT64)
        if target == INT64 or "," in (spelling, self._file.decimal):
            return None
        if (numbers := try_cast(text, pa.float64())) is None:
            return None
        if (reading := plain_reading(numbers, FLOAT64)) is None:
            return None
        vector = reading.vector
        if not (_has_point(data) or (data == ord(".")).any()):
            return Reading(FLOAT64, vector)
        probe = filter(None, text[:_PROBE_ROWS].to_pylist())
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
        if _among(words, *NULL_WORDS, *self._file.nulls).false_count:
            return None
        valid = offsets[1:] > starts
        valid[rows] = False
        return with_validity(text, valid)


class _Speller:
    """Tries each kind of value, in each of its spellings, on trimmed text."""

    def __init__(
        self, text: Any, file: CsvFile, target: ColumnType | None, spelling: str | None
    ) -> None:
        self.text, self.file, self.target, self.spelling = text, file, target, spelling
        self.probe = text.drop_null()[:_PROBE_ROWS] if text.null_count else text[:_PROBE_ROWS]

    def read(self) -> Reading | None:
        """``None`` if the values are text."""
        text, target = self.text, self.target
        if target is None:
            first = self.probe[0].as_py()
            if first.lower() in _TRUTH:
                return self._truths()
            if not re.search(r"\d|^[+-]?(nan|inf)", first, re.IGNORECASE):
                return None
            return self._numbers() or self._times()
        if isinstance(target, InstantType):
            return self._times() or Reading(target, self._refuse_times(target))
        if isinstance(target, DurationType):
            # Arrow writes a duration as a count of its unit, and we add the unit.
            counts = compute().replace_substring_regex(text, rf"(\d){target.unit}$", r"\1")
            return Reading(target, cast(target, _parse_numbers(counts, INT64), target))
        if target == BOOL:
            return self._truths() or Reading(target, _parse_numbers(text, target))
        return self._numbers() or Reading(target, self._refuse_numbers(target))

    def _truths(self) -> Reading | None:
        lower = compute().ascii_lower(self.text)
        if _among(lower.drop_null(), *_TRUTH).false_count:
            return None
        truths = compute().equal(lower, constants(TEXT, "true")[0])
        return Reading(BOOL, ArrowCells(truths).convert(BOOL))

    def _marks(self) -> tuple[str, ...]:
        given = self.spelling or self.file.decimal
        return (given,) if given in DECIMAL_MARKS else DECIMAL_MARKS

    def _numbers(self) -> Reading | None:
        text, target = self.text, self.target
        if target is None and any_match(self.probe, r"[A-DG-HJ-MO-SU-XZ:/]"):
            return None
        unit = None
        if target is not None:
            unit, text = spellings.without_unit(text)
        # In a column of codes, (1) and 2011- are no negative numbers.
        brackets = target is not None or any_match(text, r"^\(.*[.,].*\)$|^[0-9].*[.,].*-$")
        text = spellings.with_plain_signs(text, brackets)
        if target is None and any_match(text, _CODE):
            return None
        choice = self._choose(text, {m: spellings.plain_numbers(text, m) for m in self._marks()})
        if choice is None:
            return None
        text, marks, doubt = choice
        if not any_match(self.text, "[.,]"):
            marks = None
        if target is not None:
            try:
                reading = Reading(target, _parse_numbers(text, target))
            except Misfit:
                if doubt is None:
                    raise
                # The other mark may fit. Which is meant, and so whether this is an error, only
                # the whole file can tell.
                return Reading(
                    target, all_null(len(text), target), marks, doubt, pending=True, unit=unit
                )
        elif (found := _inferred_numbers(text)) is None:
            return None
        else:
            reading = found
        return self._without_marks(reading, text)._replace(spellings=marks, doubt=doubt, unit=unit)

    def _without_marks(self, reading: Reading, text: Any) -> Reading:
        """The mark -200 also stands for -200.0."""
        if not (numbers := null_numbers(self.file)):
            return reading
        floats = ArrowCells(text.cast(arrow().float64())).convert(FLOAT64)
        nulls = np.isin(floats.values, numbers)
        if floats.nulls is not None:
            nulls |= floats.nulls
        return reading._replace(
            vector=Vector(reading.vector.values, nulls if nulls.any() else None)
        )

    def _choose(
        self, text: Any, readings: dict[str, Any]
    ) -> tuple[Any, tuple[str, ...] | None, str | None] | None:
        """The first reading that succeeded, the spellings of all such, and where they differ."""
        fitting = {spelling: each for spelling, each in readings.items() if each is not None}
        if not fitting:
            return None
        first, *others = fitting.values()
        for other in others:
            differing = text.filter(compute().not_equal(first, other))
            if len(differing):
                return first, tuple(fitting), differing[0].as_py()
        return first, tuple(fitting), None

    def _times(self) -> Reading | None:
        text, target = self.text, self.target
        orders = doubt = None
        if (times := _as_times(text)) is None:
            given = self.spelling or self.file.date_order
            certain = target is not None or self.file.date_order is not None
            readings = {
                order: _as_times(spellings.iso_times(text, order, certain))
                for order in ((given,) if given in DATE_ORDERS else DATE_ORDERS)
                if spellings.iso_times(self.probe, order, certain) is not None
            }
            if (choice := self._choose(text, readings)) is None:
                return None
            times, orders, doubt = choice
            if len(orders or ()) == len(DATE_ORDERS) and doubt is None:
                orders = None
        kind = target or from_arrow(times.type)
        return Reading(kind, ArrowCells(times).convert(kind), orders, doubt)

    def _refuse_times(self, target: ColumnType) -> Vector:
        """Names the first row that fails alone, if there is one; zones may also be mixed."""
        if all_match(self.text, spellings.SERIAL_DAY):
            days = ArrowCells(self.text.cast(INT64.arrow_type())).convert(INT64)
            return cast(DATE, Vector(days.values - spellings.SERIAL_OF_1970, days.nulls), target)
        order = self.spelling or self.file.date_order
        for each in DATE_ORDERS if order is None else (order,):
            if (iso := spellings.iso_times(self.text, each, True)) is not None:
                return ArrowCells(iso).convert(target)
        if len(self.text) > 1:
            self._first_misfit()
        return ArrowCells(self.text).convert(target)

    def _refuse_numbers(self, target: ColumnType) -> Vector:
        if len(self.text) == 1:
            raise Misfit(0, ValueError(f"{brief(self.text[0].as_py())} cannot be read as {target}"))
        raise self._first_misfit() or Misfit(
            0, ValueError("the numbers from here on differ in their marks or units")
        )

    def _first_misfit(self) -> Misfit | None:
        """Raises what either half of the rows raises."""
        middle = len(self.text) // 2
        for start, half in ((0, self.text[:middle]), (middle, self.text[middle:])):
            try:
                if half.null_count < len(half):
                    _Speller(half, self.file, self.target, self.spelling).read()
            except Misfit as misfit:
                raise Misfit(start + misfit.row, misfit.reason) from None
        return None


def null_numbers(file: CsvFile) -> list[float]:
    marks = [word.replace(",", ".") for word in file.nulls]
    return [float(mark) for mark in marks if re.fullmatch(r"[+-]?\d{1,15}(\.\d*)?", mark)]


def _exact_as_floats(integers: Any) -> bool:
    """Whether floats keep these Python integers, either exactly or as their shortest form."""
    return all(n.bit_length() < 1000 and n in (float(n), Decimal(repr(float(n)))) for n in integers)


def _nothing(rows: int, target: ColumnType | None, worded: bool) -> Reading:
    return Reading(target, all_null(rows, target or INT64), worded=worded)


def all_null(rows: int, kind: ColumnType) -> Vector:
    nulls = np.ones(rows, np.bool_)
    if kind in (TEXT, BYTES):
        return Vector(np.zeros(0, np.uint8), nulls, np.zeros(rows + 1, np.int64))
    return Vector(np.zeros(rows, kind.storage.dtype), nulls)


def _buffers(array: Any) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
    _, offsets, data = array.buffers()
    bounds = np.frombuffer(offsets, np.int64, len(array) + 1, array.offset * 8)
    return bounds, np.frombuffer(data or b"", np.uint8)[: bounds[-1]]


def with_validity(text: Any, valid: Mask) -> Any:
    pa = arrow()
    buffers = [pa.py_buffer(pack_bits(valid)), *text.buffers()[1:]]
    return pa.Array.from_buffers(text.type, len(text), buffers)


def _among(text: Any, *words: str) -> Any:
    return compute().is_in(text, value_set=constants(TEXT, *words))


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


def plain_reading(array: Any, kind: ColumnType) -> Reading | None:
    """What Arrow has converted, unless a float is so large that its text needs a look."""
    if kind == INT64:
        return _number_reading(array, kind)
    vector = ArrowCells(array).convert(kind)
    values = vector.values
    if kind == FLOAT64 and not -_EXACT_IN_FLOATS < values.min() <= values.max() < _EXACT_IN_FLOATS:
        return None
    return Reading(kind, vector)


def _number_reading(numbers: Any, kind: ColumnType) -> Reading:
    vector = ArrowCells(numbers).convert(kind)
    values = vector.values
    if int(values.min()) >= -_EXACT_IN_FLOATS and int(values.max()) <= _EXACT_IN_FLOATS:
        return Reading(kind, vector)
    large = values[np.abs(values.astype(np.float64)) >= _EXACT_IN_FLOATS]
    return Reading(kind, vector, floats=_exact_as_floats(map(int, large)))


def _inferred_numbers(text: Any) -> Reading | None:
    if all_match(text, r"^-?\d+$"):
        for kind in (INT64, UINT64):
            if (numbers := try_cast(text, kind.arrow_type())) is not None:
                return _number_reading(numbers, kind)
        return None
    # As a float, a long serial number would lose its last digits.
    long = text.filter(compute().match_substring_regex(text, r"^-?\d{16,}$")).to_pylist()
    if not _exact_as_floats(int(digits[:400]) for digits in long):
        return None
    floats = _as_floats(text)
    return None if floats is None else Reading(FLOAT64, ArrowCells(floats).convert(FLOAT64))


def _as_times(text: Any) -> Any:
    if text is None:
        return None
    days = try_cast(text, DATE.arrow_type())
    return parse_times(text) if days is None else days


def _parse_numbers(text: Any, target: ColumnType) -> Vector:
    if isinstance(target, FloatType):
        numbers = _as_floats(text)
    elif isinstance(target, DecimalType):
        numbers = _as_decimals(text, target.scale)
    elif (numbers := try_cast(text, target.arrow_type())) is None:
        # Whole numbers are often written as 1.0, and a float would round the long ones.
        numbers = _as_decimals(text, 0)
    if numbers is not None:
        return ArrowCells(numbers).convert(target)
    return store_each((_parse_number(field, target) for field in text.to_pylist()), target)


def _as_floats(text: Any) -> Any:
    """``None`` also for a number too large, which Arrow would read as infinity."""
    floats = try_cast(text, arrow().float64())
    if floats is None or any_match(text.filter(compute().is_inf(floats)), "[0-9]"):
        return None
    return floats


def _as_decimals(text: Any, scale: int) -> Any:
    """``None`` also for an exponent or many digits, with which Arrow can overflow unnoticed."""
    if any_match(text, "[eE]|[0-9]{20}|.{38}"):
        return None
    return try_cast(text, arrow().decimal128(38, scale))


def _parse_number(field: str | None, target: ColumnType) -> object:
    if field is None:
        return None
    word = field.lower()
    if target == BOOL and word in _DECLARED_TRUTH:
        return _DECLARED_TRUTH[word]
    try:
        if isinstance(target, FloatType) and not math.isinf(number := float(word)):
            return number
        return Decimal(word)
    except (ValueError, InvalidOperation):
        raise ValueError(f"{brief(field)} cannot be read as {target}") from None
