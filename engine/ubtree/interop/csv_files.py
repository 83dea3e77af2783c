"""Read a clean CSV file in blocks.

pyarrow only splits the fields. Types are found from the whole file, not its first block, and
values are parsed here, so that a bad one is reported with its row.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Generator, Iterator
from contextlib import contextmanager
from decimal import Decimal, InvalidOperation
from functools import cache, partial
from typing import Any

from ubtree.columns import ColumnType
from ubtree.columns.base import arrow, brief
from ubtree.columns.numeric import DecimalType, FloatType
from ubtree.columns.parsing import BOOL, BYTES, DATE, FLOAT64, INT64, TEXT, UINT64, from_arrow
from ubtree.columns.schema import check_names
from ubtree.columns.temporal import DurationType, InstantType
from ubtree.interop.arrow_cells import ArrowCells, as_text, parse_times, try_cast, with_one_batch
from ubtree.interop.casting import Misfit, cast, store_each
from ubtree.interop.cells import Cells
from ubtree.interop.optional import require
from ubtree.vector import Vector

NULL_WORDS = ("", "NA", "N/A", "n/a", "#N/A", "NULL", "null")
"""These are nulls in every column but those of text and bytes."""

# pyarrow reads some dozens of blocks ahead, and a line must fit in one.
BLOCK_BYTES = 1 << 20

_TRUTH = {"true": True, "false": False}
_CODE = r"^[+-]?0[0-9xX]"


class CsvCells(Cells):
    """The fields of one column in one block, as bytes."""

    def __init__(self, fields: Any, survey: Callable[[], ColumnType | None]) -> None:
        self.fields, self.survey = fields, survey

    def __len__(self) -> int:
        return len(self.fields)

    def slice(self, start: int, stop: int) -> Cells:
        return CsvCells(self.fields[start:stop], self.survey)

    def row_bytes(self) -> float:
        return ArrowCells(self.fields).row_bytes()

    def infer(self) -> ColumnType | None:
        return self.survey()

    def convert(self, target: ColumnType) -> Vector:
        if target == BYTES:
            return ArrowCells(self.fields).convert(target)
        text = as_text(self.fields)
        if target == TEXT:
            return ArrowCells(text).convert(target)
        text = _without_null_words(text)
        if isinstance(target, InstantType):
            return ArrowCells(text).convert(target)
        if isinstance(target, DurationType):
            # Arrow writes a duration as a count of its unit.
            return cast(target, _parse_numbers(text, INT64), target)
        return _parse_numbers(text, target)


def read_csv(path: str, declared: Container[str]) -> Generator[list[tuple[Any, Cells]], None, None]:
    """The blocks of a file, at least one. The ``declared`` columns are never surveyed."""
    names = _header(path)
    # One pass serves all columns, and happens only if some type is asked for.
    survey = cache(partial(_survey, path, names, [n for n in names if n not in declared]))

    def type_of(name: str) -> ColumnType | None:
        return None if name in declared else survey()[name]

    for block in _blocks(path, names, names):
        yield [(name, CsvCells(block[name], partial(type_of, name))) for name in names]


@contextmanager
def _reader(path: str, skip_blank_lines: bool = True, **conversion: Any) -> Iterator[Any]:
    csv = require("pyarrow.csv", "arrow")
    tabs = path.lower().removesuffix(".gz").endswith(".tsv")
    try:
        with csv.open_csv(
            path,
            csv.ReadOptions(block_size=BLOCK_BYTES),
            csv.ParseOptions(
                delimiter="\t" if tabs else ",",
                newlines_in_values=True,
                ignore_empty_lines=skip_blank_lines,
            ),
            csv.ConvertOptions(**conversion),
        ) as reader:
            yield reader
    except (arrow().ArrowInvalid, UnicodeDecodeError) as error:
        raise ValueError(f"cannot read {path} as CSV: {error}") from None


def _header(path: str) -> list[str]:
    with _reader(path) as reader:
        names: list[str] = reader.schema.names
    check_names(names)
    return names


def _blocks(path: str, names: list[str], wanted: list[str]) -> Iterator[Any]:
    pa = arrow()
    with _reader(
        path,
        # With a single column, a blank line is how a null is written.
        skip_blank_lines=len(names) > 1,
        column_types=dict.fromkeys(names, pa.large_binary()),
        include_columns=wanted,
        null_values=[""],
        strings_can_be_null=True,
        quoted_strings_can_be_null=False,
    ) as reader:
        yield from with_one_batch(reader, reader.schema)


def _survey(path: str, names: list[str], wanted: list[str]) -> dict[str, ColumnType]:
    """The narrowest type that holds every value, for each of the ``wanted`` columns."""
    found: dict[str, ColumnType] = {}
    for block in _blocks(path, names, wanted):
        for name in wanted:
            if found.get(name) != TEXT and (kind := _block_type(block[name])) is not None:
                found[name] = _widen(found.get(name, kind), kind)
        if all(found.get(name) == TEXT for name in wanted):
            break
    return {name: found.get(name, TEXT) for name in wanted}


def _block_type(fields: Any) -> ColumnType | None:
    pa, compute = arrow(), require("pyarrow.compute", "arrow")
    try:
        text = _without_null_words(as_text(fields)).drop_null()
    except Misfit:
        return TEXT  # The conversion will name the row.
    if not len(text):
        return None
    # As a number, a code such as 007 would lose its zeros.
    if _any_match(text.filter(compute.less(text, _constants(TEXT, "1")[0])).unique(), _CODE):
        return _time_type(text)
    for kind in (INT64, UINT64):
        if try_cast(text, kind.arrow_type()) is not None:
            return kind
    if try_cast(text, pa.float64()) is not None:
        # As a float, a long serial number would lose its last digits.
        long = text.filter(compute.greater(compute.binary_length(text), _constants(INT64, 18)[0]))
        return TEXT if _any_match(long, "^[+-]?[0-9]+$") else FLOAT64
    if text[0].as_py().lower() in _TRUTH:
        words = compute.ascii_lower(text).unique()
        return BOOL if len(words) <= 2 and set(words.to_pylist()) <= _TRUTH.keys() else TEXT
    return _time_type(text)


def _time_type(text: Any) -> ColumnType:
    if try_cast(text, DATE.arrow_type()) is not None:
        return DATE
    times = parse_times(text)
    return TEXT if times is None else from_arrow(times.type)


def _widen(first: ColumnType, second: ColumnType) -> ColumnType:
    pair = {first, second}
    if len(pair) == 1:
        return first
    if pair <= {INT64, UINT64, FLOAT64}:
        return FLOAT64 if FLOAT64 in pair else UINT64
    if isinstance(first, InstantType) and isinstance(second, InstantType):
        finer = first if first.step < second.step else second
        return finer if first.zone == second.zone else TEXT
    return TEXT


def _without_null_words(text: Any) -> Any:
    pa, compute = arrow(), require("pyarrow.compute", "arrow")
    null = compute.is_in(text, value_set=_constants(TEXT, *NULL_WORDS))
    return compute.if_else(null, pa.nulls(1, text.type)[0], text) if null.true_count else text


@cache
def _constants(kind: ColumnType, *values: object) -> Any:
    """An Arrow array, made without ``pyarrow.array`` because that imports pandas."""
    return kind.to_arrow(store_each(values, kind))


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
    compute = require("pyarrow.compute", "arrow")
    floats = try_cast(text, arrow().float64())
    if floats is None or _any_match(text.filter(compute.is_inf(floats)), "[0-9]"):
        return None
    return floats


def _as_decimals(text: Any, scale: int) -> Any:
    """``None`` also for an exponent or many digits, with which Arrow can overflow unnoticed."""
    if _any_match(text, "[eE]|[0-9]{20}|.{38}"):
        return None
    return try_cast(text, arrow().decimal128(38, scale))


def _any_match(text: Any, pattern: str) -> bool:
    compute = require("pyarrow.compute", "arrow")
    return bool(compute.match_substring_regex(text, pattern).true_count)


def _parse_number(field: str | None, target: ColumnType) -> object:
    if field is None:
        return None
    word = field.strip().lower()
    if target == BOOL and word in _TRUTH:
        return _TRUTH[word]
    try:
        if isinstance(target, FloatType) and not math.isinf(number := float(word)):
            return number
        return Decimal(word)
    except (ValueError, InvalidOperation):
        raise ValueError(f"{brief(field)} cannot be read as {target}") from None
