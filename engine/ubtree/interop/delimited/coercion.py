"""The closer look at fields that Arrow cannot read as they stand."""

from __future__ import annotations

import json
import math
import re
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np

from ubtree.columns import ColumnType
from ubtree.columns.base import arrow, brief, null_vector
from ubtree.columns.geometry import GeometryType
from ubtree.columns.nested import NestedType, too_deep
from ubtree.columns.numeric import DecimalType, FloatType
from ubtree.columns.parsing import BOOL, DATE, FLOAT64, INT64, TEXT, UINT64, UUID_TYPE, from_arrow
from ubtree.columns.temporal import DurationType, InstantType, TimestampType, TimeType
from ubtree.columns.vector import Vector
from ubtree.columns.wide_decimal import WideDecimalType
from ubtree.interop.arrow_cells import ArrowCells, as_times, try_cast
from ubtree.interop.casting import Misfit, cast, store_each
from ubtree.interop.csv_file import DATE_ORDERS, CsvFile, option
from ubtree.interop.delimited import locales
from ubtree.interop.delimited.locales import (
    DECIMAL_MARKS,
    all_match,
    among,
    any_match,
    compute,
    constants,
)
from ubtree.interop.delimited.values import (
    Reading,
    exact_as_floats,
    number_reading,
)
from ubtree.interop.geometry_cells import geometry_vector
from ubtree.interop.json_values import has_decimals, json_vector

_TRUTH = {"true": True, "false": False}
_DECLARED_TRUTH = {**_TRUTH, "yes": True, "no": False, "t": True, "f": False, "y": True, "n": False}
_CODE = r"^[+-]?0[0-9xX]|^\+[0-9]{8,}$"
HEXADECIMAL_ID = r"^\d+[eE]\d+$"
PROBE_ROWS = 8


class Coercer:
    """Tries each kind of value, in each of its spellings, on trimmed text."""

    def __init__(
        self, text: Any, file: CsvFile, target: ColumnType | None, spelling: str | None
    ) -> None:
        self.text, self.file, self.target, self.spelling = text, file, target, spelling
        self.probe = text.drop_null()[:PROBE_ROWS] if text.null_count else text[:PROBE_ROWS]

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
        if isinstance(target, NestedType):
            return Reading(target, json_vector(_parse_json(text, has_decimals(target)), target))
        if isinstance(target, GeometryType):
            return Reading(target, geometry_vector(ArrowCells(text), target))
        if isinstance(target, TimeType) or target == UUID_TYPE:
            return Reading(target, store_each(text.to_pylist(), target))
        if isinstance(target, DurationType):
            # Arrow writes a duration as a count of its unit, and we add the unit.
            counts = compute().replace_substring_regex(text, rf"(\d){target.unit}$", r"\1")
            return Reading(target, cast(target, _parse_numbers(counts, INT64), target))
        if target == BOOL:
            return self._truths() or Reading(target, _parse_numbers(text, target))
        return self._numbers() or Reading(target, self._refuse_numbers(target))

    def _truths(self) -> Reading | None:
        lower = compute().ascii_lower(self.text)
        if among(lower.drop_null(), *_TRUTH).false_count:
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
            unit, text = locales.without_unit(text)
        # In a column of codes, (1) and 2011- are no negative numbers.
        brackets = target is not None or any_match(text, r"^\(.*[.,].*\)$|^[0-9].*[.,].*-$")
        text = locales.with_plain_signs(text, brackets)
        if target is None and (any_match(text, _CODE) or are_hexadecimal(text)):
            return None
        choice = self._choose(text, {m: locales.plain_numbers(text, m) for m in self._marks()})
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
                    target,
                    null_vector(target.storage, len(text)),
                    marks,
                    doubt,
                    pending=True,
                    unit=unit,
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
            vector=reading.vector._replace(nulls=nulls if nulls.any() else None)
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
        if (times := as_times(text)) is None:
            given = self.spelling or self.file.date_order
            certain = target is not None or self.file.date_order is not None
            readings = {
                order: as_times(locales.iso_times(text, order, certain))
                for order in ((given,) if given in DATE_ORDERS else DATE_ORDERS)
                if locales.iso_times(self.probe, order, certain) is not None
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
        if all_match(self.text, locales.SERIAL_DAY):
            days = ArrowCells(self.text.cast(INT64.arrow_type())).convert(INT64)
            return cast(DATE, Vector(days.values - locales.SERIAL_OF_1970, days.nulls), target)
        if isinstance(target, TimestampType) and all_match(self.text, locales.SERIAL_TIME):
            return _from_serial_times(self.text, target)
        order, misfits = self.spelling or self.file.date_order, []
        for each in DATE_ORDERS if order is None else (order,):
            if (iso := locales.iso_times(self.text, each, True)) is not None:
                try:
                    return ArrowCells(iso).convert(target)
                except Misfit as misfit:
                    misfits.append(misfit)
        if not misfits and len(self.text) > 1:
            self._first_misfit()
        try:
            if misfits:  # in the order of day and month that reads the most
                raise max(misfits, key=lambda misfit: misfit.row)
            return ArrowCells(self.text).convert(target)
        except Misfit as misfit:
            if "is not an ISO time" not in str(misfit.reason):
                raise
            raise Misfit(misfit.row, _unreadable(self.text[misfit.row].as_py(), target)) from None

    def _refuse_numbers(self, target: ColumnType) -> Vector:
        if len(self.text) == 1:
            raise Misfit(0, _unreadable(self.text[0].as_py(), target))
        raise self._first_misfit() or Misfit(
            0, ValueError("the numbers from here on differ in their marks or units")
        )

    def _first_misfit(self) -> Misfit | None:
        """Raises what either half of the rows raises."""
        middle = len(self.text) // 2
        for start, half in ((0, self.text[:middle]), (middle, self.text[middle:])):
            try:
                if half.null_count < len(half):
                    Coercer(half, self.file, self.target, self.spelling).read()
            except Misfit as misfit:
                raise Misfit(start + misfit.row, misfit.reason) from None
        return None


def _unreadable(field: str, target: ColumnType) -> ValueError:
    return ValueError(
        f"{brief(field)} cannot be read as {target}; if it marks a missing value, give "
        f"{option('nulls', field[:100])}"
    )


def _from_serial_times(text: Any, target: TimestampType) -> Vector:
    """A spreadsheet's time is a fraction of a day, which is good to about a millisecond."""
    points = compute().replace_substring(text, ",", ".")
    days = ArrowCells(points.cast(FLOAT64.arrow_type())).convert(FLOAT64)
    unit, per_day = ("s", 86_400) if target.unit == "s" else ("ms", 86_400_000)
    ticks = np.rint((days.values - locales.SERIAL_OF_1970) * per_day).astype(np.int64)
    return cast(TimestampType(unit), Vector(ticks, days.nulls), target)


def _parse_json(text: Any, exact: bool) -> list[Any]:
    """A list, a struct or a map is written as JSON in its field."""
    values: list[Any] = []
    decode = json.JSONDecoder(parse_float=Decimal if exact else None).decode
    for field in text.to_pylist():
        try:
            values.append(field and decode(field))
        except RecursionError:
            raise Misfit(len(values), too_deep()) from None
        except (ValueError, ArithmeticError):
            raise Misfit(len(values), ValueError(f"{brief(field)} is not JSON")) from None
    return values


def are_hexadecimal(text: Any) -> bool:
    """Whether these are ids such as 4006e1 and 400612, which only happen to read as numbers.

    A number has few digits before its exponent, and its column is not all of one length.
    """
    if not any_match(text, HEXADECIMAL_ID) or not all_match(text, r"^[0-9eE]+$"):
        return False
    lengths = compute().min_max(compute().binary_length(text)).as_py()
    if lengths["min"] == lengths["max"] >= 4:
        return not all_match(text, r"^\d[eE]\d+$")
    return any_match(text, r"^\d{3,}[eE]\d+$")


def null_numbers(file: CsvFile) -> list[float]:
    marks = [word.replace(",", ".") for word in file.nulls]
    return [float(mark) for mark in marks if re.fullmatch(r"[+-]?\d{1,15}(\.\d*)?", mark)]


def _inferred_numbers(text: Any) -> Reading | None:
    if all_match(text, r"^-?\d+$"):
        for kind in (INT64, UINT64):
            if (numbers := try_cast(text, kind.arrow_type())) is not None:
                return number_reading(numbers, kind)
        return None
    # As a float, a long serial number would lose its last digits.
    long = text.filter(compute().match_substring_regex(text, r"^-?\d{16,}$")).to_pylist()
    if not exact_as_floats(int(digits[:400]) for digits in long):
        return None
    floats = _as_floats(text)
    return None if floats is None else Reading(FLOAT64, ArrowCells(floats).convert(FLOAT64))


def _parse_numbers(text: Any, target: ColumnType) -> Vector:
    if isinstance(target, FloatType):
        numbers = _as_floats(text)
    elif isinstance(target, DecimalType):
        numbers = _as_decimals(text, target.scale)
    elif isinstance(target, WideDecimalType):
        fits = rf"^-?(0|\d{{0,{target.precision - target.scale}}})(\.\d{{0,{target.scale}}})?$"
        numbers = try_cast(text, target.arrow_type()) if all_match(text, fits) else None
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
        raise _unreadable(field, target) from None
