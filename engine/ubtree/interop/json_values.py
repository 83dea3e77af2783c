"""Parsed JSON as the values of a column: the type that they show, and their stored form.

JSON has no times, decimals or bytes. They come as strings, spelled as ubtree's own exports do.
"""

from __future__ import annotations

import json
import re
from bisect import bisect_right
from collections.abc import Callable, Iterator
from decimal import Decimal, InvalidOperation
from itertools import accumulate, chain
from typing import Any

import numpy as np

from ubtree.columns import ColumnType
from ubtree.columns.base import arrow, brief
from ubtree.columns.nested import MAX_DEPTH, MAX_FIELDS, ListType, MapType, StructType, too_deep
from ubtree.columns.numeric import DecimalType, FloatType, IntegerType
from ubtree.columns.optional import require
from ubtree.columns.parsing import BOOL, BYTES, FLOAT64, INT64, NO_VALUE, TEXT, UINT64, from_arrow
from ubtree.columns.temporal import DurationType, InstantType, TimeType
from ubtree.columns.vector import Vector
from ubtree.columns.wide_decimal import MAX_WIDE_DIGITS, WideDecimalType, decimal_type
from ubtree.columns.widening import common_type
from ubtree.interop.arrow_buffers import elements_of
from ubtree.interop.arrow_cells import ArrowCells, as_times
from ubtree.interop.casting import Misfit, in_lists, within_limit
from ubtree.interop.cells import ObjectCells
from ubtree.interop.delimited.locales import ANY_DATE

LineOf = Callable[[int], int]
"""The line of the file for a place in a list of values."""

_NOT_FINITE = frozenset({"NaN", "Infinity", "-Infinity"})
_FAMILIES = {bool: "true or false", int: "a number", float: "a number", Decimal: "a number"}
_FAMILIES |= {str: "a string", list: "an array", dict: "an object"}
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d($|[T ]\d\d)")
_DURATION = re.compile(r"(-?\d{1,19})(s|ms|us|ns)")
_HEXADECIMAL = re.compile(r"\\x(?:[0-9a-f]{2})*")
_FRACTION = r"-?\d+[.,]\d+$"
_MOSTLY = 0.75


class Shape:
    """What the values at one place of the records have been so far."""

    def __init__(self, depth: int = 0) -> None:
        if depth > MAX_DEPTH:
            raise too_deep()
        self._depth = depth
        self._lines: dict[str, int] = {}  # where each family was first seen
        self._low = self._high = 0
        self._has_floats = False
        self.is_inexact = False
        self._time: ColumnType | None = None
        self._strings = self._dates = 0
        self._only_numbers = self._only_times = True  # of the strings
        self._stray: tuple[str, int] | None = None
        self._looks: tuple[str, str, int] | None = None  # what the first strings spell, and where
        self._element: Shape | None = None
        self.fields: dict[str, Shape] = {}

    def add(self, values: list[Any], line_of: LineOf) -> None:
        kinds = list(map(type, values))
        for kind in sorted(set(kinds) - {type(None)}, key=kinds.index):
            if _FAMILIES[kind] not in self._lines:
                self._lines[_FAMILIES[kind]] = line_of(kinds.index(kind))
            if kind is int:
                self._add_integers([value for value in values if type(value) is int])
            elif kind is str:
                self._add_strings(values, line_of)
            elif kind is list:
                self._add_lists([v if type(v) is list else () for v in values], line_of)
            elif kind is dict:
                self.add_objects([v if type(v) is dict else {} for v in values], line_of)
            self._has_floats |= kind in (float, Decimal)

    def _add_integers(self, numbers: list[int]) -> None:
        self._low, self._high = min(self._low, min(numbers)), max(self._high, max(numbers))
        if max(-self._low, self._high) > 2**53 and not self.is_inexact:
            self.is_inexact = any(n.bit_length() > 1000 or float(n) != n for n in numbers)

    def _add_strings(self, values: list[Any], line_of: LineOf) -> None:
        strings = [value for value in values if type(value) is str]
        if not self._strings:
            for what, pattern in (("dates", ANY_DATE), ("numbers", _FRACTION)):
                if all(re.match(pattern, string) for string in strings[:100]):
                    self._looks = what, strings[0], line_of(values.index(strings[0]))
        self._strings += len(strings)
        self._only_numbers = self._only_numbers and _NOT_FINITE.issuperset(strings)
        if not (self._dates or any(map(_ISO_DATE.match, strings[:8]))):
            self._only_times = False
            return
        dates = sum(map(bool, map(_ISO_DATE.match, strings)))
        self._dates += dates
        if self._stray is not None:
            return
        found = _time_type(strings) if dates == len(strings) else None
        self._time = found and common_type(self._time or found, found)
        if self._time is None:
            self._only_times, stray = False, _first_stray(strings)
            self._stray = stray, line_of(values.index(stray))

    def _add_lists(self, lists: list[Any], line_of: LineOf) -> None:
        self._element = self._element or Shape(self._depth + 1)
        ends = list(accumulate(map(len, lists)))
        self._element.add(
            list(chain.from_iterable(lists)), lambda n: line_of(bisect_right(ends, n))
        )

    def add_objects(self, objects: list[dict[str, Any]], line_of: LineOf) -> None:
        keys = dict.fromkeys(chain.from_iterable(objects))
        if len(keys | self.fields) > MAX_FIELDS:
            raise ValueError(f"its objects have more than {MAX_FIELDS:,} different keys")
        for key in keys:
            if key not in self.fields:
                self.fields[key] = Shape(self._depth + 1)
            self.fields[key].add([each.get(key) for each in objects], line_of)

    def takes(self, array: Any) -> bool:
        """Add values that Arrow has parsed as ``type``. False if they need ``add`` after all.

        Taking some of them twice changes no type.
        """
        types, pc = arrow().types, require("pyarrow.compute", "arrow")
        if array.null_count == len(array):
            return True
        if len(self._lines) != 1:
            return self.type() == TEXT and not self._only_numbers
        if types.is_struct(array.type):
            pairs = zip(array.type, array.flatten(), strict=True)
            return all(self.fields[field.name].takes(values) for field, values in pairs)
        if self._element is not None:
            return self._element.takes(elements_of(array)[1])
        if types.is_integer(array.type):
            ends = list(pc.min_max(array).as_py().values())
            is_long = max(map(abs, ends)) > 2**53 and not self.is_inexact
            self._add_integers(array.drop_null().to_pylist() if is_long else ends)
        elif types.is_string(array.type):
            if self._only_numbers or not self._strings:
                return False
            if self._only_times and self._time is not None:
                times = as_times(array.cast(TEXT.arrow_type()))
                if times is None or common_type(self._time, from_arrow(times.type)) != self._time:
                    return False
                self._dates += len(array) - array.null_count
                self._strings += len(array) - array.null_count
        return True

    def type(self) -> ColumnType | None:
        """Text where the values are of several kinds, and None if there are none."""
        families = set(self._lines)
        if families == {"a number", "a string"} and self._only_numbers:
            return TEXT if self.is_inexact else FLOAT64
        if len(families) != 1:
            return TEXT if families else None
        if families == {"a number"}:
            return self._number_type()
        if families == {"a string"}:
            return self._time if self._only_times else TEXT
        if self._element is not None:
            return ListType(self._element.type() or NO_VALUE)
        if families == {"an object"}:
            return StructType((key, each.type() or NO_VALUE) for key, each in self.fields.items())
        return BOOL

    def _number_type(self) -> ColumnType:
        if self._has_floats:
            return TEXT if self.is_inexact else FLOAT64
        if -(2**63) <= self._low <= self._high < 2**63:
            return INT64
        if 0 <= self._low <= self._high < 2**64:
            return UINT64
        fits = max(-self._low, self._high) < 10**MAX_WIDE_DIGITS
        return decimal_type(MAX_WIDE_DIGITS, 0) if fits else TEXT

    def surprises(self, path: str = "") -> Iterator[str]:
        """Why some values are text that do not look it."""
        start = f"has text in {brief(path)}" if path else "is text"
        if (kind := self.type()) == TEXT and len(self._lines) > 1:
            (one, first), (other, second), *_ = sorted(self._lines.items(), key=lambda f: f[1])
            yield f"{start}, as line {first} has {one} and line {second} {other}"
        elif kind == TEXT and "a number" in self._lines:
            line = self._lines["a number"]
            yield f"{start}, as no type of number holds all its digits, from line {line} on"
        elif kind == TEXT and self._stray and self._dates >= _MOSTLY * self._strings:
            stray, line = self._stray
            yield f"{start}, as it holds {brief(stray)} on line {line} among dates"
        elif kind == TEXT and self._looks:
            what, string, line = self._looks
            yield f"{start}, as its {what} are strings such as {brief(string)} on line {line}"
        elif kind != TEXT:
            if self._element is not None:
                yield from self._element.surprises(f"{path}[]")
            for key, each in self.fields.items():
                yield from each.surprises(f"{path}.{key}")


def _time_type(strings: list[str]) -> ColumnType | None:
    try:
        times = as_times(TEXT.to_arrow(ObjectCells(strings).convert(TEXT)))
    except Misfit:
        return None
    return None if times is None else from_arrow(times.type)


def _first_stray(strings: list[str]) -> str:
    """The first that is no time, or none like those before it."""
    for string in strings:
        if not _ISO_DATE.match(string):
            return string
    while len(strings) > 1:
        half = len(strings) // 2
        strings = strings[:half] if _time_type(strings[:half]) is None else strings[half:]
    return strings[0]


def has_decimals(kind: ColumnType) -> bool:
    """Whether JSON for this type must be parsed without rounding its fractions to floats."""
    return "decimal(" in str(kind)


def json_vector(values: list[Any], kind: ColumnType) -> Vector:
    """The values as stored in ``kind``. Raises ``Misfit``."""
    if isinstance(kind, StructType | ListType):
        nulls = np.array([value is None for value in values]) if None in values else None
        if isinstance(kind, StructType):
            return within_limit(kind.packed(len(values), _fields(values, kind), nulls))
        lists = _each(values, _entries if isinstance(kind, MapType) else _elements, kind)
        counts = np.fromiter((len(each or ()) for each in lists), np.int64, len(lists))
        with in_lists(counts):
            elements = json_vector(list(chain.from_iterable(filter(None, lists))), kind.element)
        return within_limit(kind.packed(counts, elements, nulls))
    kinds = set(map(type, values)) - {type(None)}
    if isinstance(kind, InstantType) and kinds == {str}:
        return ArrowCells(TEXT.to_arrow(ObjectCells(values).convert(TEXT))).convert(kind)
    if isinstance(kind, FloatType) and kinds == {int, float}:
        values = [float(v) if type(v) is int and abs(v) <= 2**53 else v for v in values]
    elif not kinds <= ({str} if kind == TEXT else {int, float, bool}) or type(kind) is DurationType:
        values = _each(values, _python_value, kind)
    return ObjectCells(values).convert(kind)


def _each(values: list[Any], convert: Callable[[Any, Any], Any], kind: ColumnType) -> list[Any]:
    converted: list[Any] = []
    try:
        for value in values:
            converted.append(None if value is None else convert(value, kind))
    except (TypeError, ValueError) as error:
        raise Misfit(len(converted), error) from None
    return converted


def _fields(values: list[Any], kind: StructType) -> list[Vector]:
    objects = [each or {} for each in _each(values, _members, kind)]
    return [json_vector([o.get(name) for o in objects], each) for name, each in kind.fields.items()]


def _members(value: Any, kind: StructType) -> Any:
    if type(value) is not dict:
        raise _wrong_family(value, kind)
    for name in value.keys() - kind.fields.keys():
        raise ValueError(f"{brief(str(kind))} has no field {brief(name)}")
    return value


def _elements(value: Any, kind: ListType) -> Any:
    if type(value) is not list:
        raise _wrong_family(value, kind)
    return value


def _entries(value: Any, kind: MapType) -> list[dict[str, Any]]:
    """A map is an object, or an array of pairs."""
    pairs = list(value.items()) if type(value) is dict else _elements(value, kind)
    if not all(isinstance(p, list | tuple) and len(p) == 2 and p[0] is not None for p in pairs):
        raise _wrong_family(value, kind)
    return [{"key": key, "value": item} for key, item in pairs]


def _wrong_family(value: Any, kind: ColumnType) -> TypeError:
    return TypeError(f"{brief(value)} is {_FAMILIES[type(value)]}, not {brief(str(kind))}")


def _python_value(value: Any, kind: ColumnType) -> Any:
    """What ``kind.store`` takes for a value that is not null."""
    if kind == TEXT and type(value) is not str:
        is_exact = type(value) is Decimal
        return str(value) if is_exact else json.dumps(value, ensure_ascii=False, default=float)
    if isinstance(kind, DurationType) and not isinstance(kind, TimeType):
        found = _DURATION.fullmatch(f"{value}{kind.unit}" if type(value) is int else str(value))
        if found is None or abs(int(found[1])) >= 2**63:
            raise ValueError(f"{brief(value)} is not a duration such as '1500ms'")
        return np.array(int(found[1]), f"m8[{found[2]}]")[()]
    if type(value) is str and kind == BYTES:
        return bytes.fromhex(value[2:]) if _HEXADECIMAL.fullmatch(value) else value.encode()
    if type(value) is str and isinstance(kind, _NUMBERS):
        try:
            value = Decimal(value)
        except InvalidOperation:
            raise ValueError(f"{brief(value)} cannot be read as {kind}") from None
    return float(value) if type(value) is Decimal and isinstance(kind, FloatType) else value


_NUMBERS = (IntegerType, FloatType, DecimalType, WideDecimalType)
