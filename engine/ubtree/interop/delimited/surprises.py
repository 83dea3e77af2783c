"""Remarks on the columns whose inferred type may not be the one that the user expects."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np

from ubtree.columns import ColumnType
from ubtree.columns.base import brief
from ubtree.columns.parsing import BOOL, FLOAT64, INT64, TEXT
from ubtree.columns.temporal import InstantType
from ubtree.interop.arrow_buffers import bits_of, nulls_of
from ubtree.interop.arrow_cells import as_times
from ubtree.interop.csv_file import DATE_ORDERS, option
from ubtree.interop.delimited.coercion import HEXADECIMAL_ID
from ubtree.interop.delimited.fields import Fields
from ubtree.interop.delimited.locales import (
    ANY_DATE,
    BRACKETED,
    DECIMAL_MARKS,
    WITH_UNIT,
    all_match,
    any_match,
    compute,
    iso_times,
    number_pattern,
)
from ubtree.interop.delimited.values import Reading

_MOSTLY = 0.75
_SAMPLE_ROWS = 1000
_NUMBER = "|".join(map(number_pattern, DECIMAL_MARKS))
_TRUTH = "^(?i:true|false)$"
_DATE_NAME = re.compile(r"(?<![a-z])(date|day|datum|fecha)(?![a-z])", re.IGNORECASE)
_TIME_NAME = re.compile(r"date|time|(?<![a-z])(day|datum|fecha|zeit)(?![a-z])", re.IGNORECASE)


class Surprise(NamedTuple):
    """``text`` goes on from the column's name, with ``{line}`` for that of the block's ``row``."""

    text: str
    row: int


def surprise_in(
    name: str, fields: Fields, reading: Reading, before: ColumnType | None
) -> Surprise | None:
    """Of one block of a column, whose earlier blocks have shown the type ``before``."""
    declare = f"declare its type with schema={{{brief(name)}: ...}}"
    if reading.type != TEXT:
        return _spreadsheet_dates(name, reading, declare)
    words = fields.words()
    sample = words.drop_null()[:_SAMPLE_ROWS]
    if not len(sample):
        return None
    if before is None and _mostly(sample, WITH_UNIT):
        row = _first(words, WITH_UNIT)
        text = f"is text, as in {brief(words[row].as_py())} on line {{line}}"
        return Surprise(f"{text}; for the numbers alone, {declare}", row)
    if isinstance(before, InstantType) or (before is None and _mostly(sample, ANY_DATE)):
        return _among_dates(words)
    if before == BOOL or (before is None and _mostly(sample, _TRUTH)):
        return _stray(words, _first(words, _TRUTH, False), "true and false")
    if before is not None or _mostly(sample, _NUMBER):
        return _among_numbers(words, before is not None, declare)
    return None


def looks_typed(fields: Fields) -> Surprise | None:
    """Of a column of text: "numbers" or "dates", if its first values all are."""
    words = fields.words()[:_SAMPLE_ROWS]
    if words.null_count < len(words) and not any_match(words, r"^0\d+$"):
        for what, pattern in (("dates", ANY_DATE), ("numbers", f"{_NUMBER}|{WITH_UNIT}")):
            if all_match(words, pattern):
                return Surprise(what, _first(words, ""))
    return None


def _spreadsheet_dates(name: str, reading: Reading, declare: str) -> Surprise | None:
    is_whole = reading.type == INT64
    if reading.type in (INT64, FLOAT64) and (_DATE_NAME if is_whole else _TIME_NAME).search(name):
        values, nulls, _ = reading.vector
        days = values if nulls is None else values[~nulls]
        if len(days) and 20_000 < days.min() <= days.max() < 60_000:
            what, kind = ("dates", "date") if is_whole else ("dates and times", "timestamp")
            return Surprise(
                f"holds numbers, such as {days[0]} on line {{line}}; if they are a spreadsheet's "
                f"{what}, {declare} as {kind}",
                0 if nulls is None else int(nulls.argmin()),
            )
    return None


def _among_numbers(words: Any, is_late: bool, declare: str) -> Surprise | None:
    if (row := _first(words, _NUMBER, False)) >= 0:
        if re.match(BRACKETED, words[row].as_py()):
            return _stray(words, row, "numbers", f"if that is a negative number, {declare}")
        return _stray(words, row, "numbers")
    for pattern, is_plain in ((r"^\+|^-?0\d|\d{16}", not is_late), (HEXADECIMAL_ID, False)):
        if (row := _first(words, pattern)) >= 0:
            text = f"is text, as {brief(words[row].as_py())} on line {{line}} looks like a code"
            return None if is_plain else Surprise(f"{text}; for numbers, {declare}", row)
    row = max(_first(words, number_pattern(mark), False) for mark in DECIMAL_MARKS)
    if min(_first(words, number_pattern(mark), False) for mark in DECIMAL_MARKS) < 0:
        return _stray(words, max(_first(words, "[eE]"), 0), "numbers", "no float holds it")
    return Surprise(
        "is text, as its numbers do not keep to one decimal mark: see "
        f"{brief(words[row].as_py())} on line {{line}}; spell them alike",
        row,
    )


def _among_dates(words: Any) -> Surprise | None:
    """The order of day and month that reads the most is taken for the right one."""
    row = max(_readable_rows(words, order) for order in DATE_ORDERS)
    if row == len(words):
        return None
    if row == _first(words, ""):
        # Either the very first is the stray, or none is a date, as with versions such as 1.2.10.
        dates = words.filter(compute().match_substring_regex(words, ANY_DATE))[1:9]
        if not any(_readable_rows(dates[n:], o) for n in range(len(dates)) for o in DATE_ORDERS):
            return None
    return _stray(words, row, "dates")


def _readable_rows(words: Any, order: str) -> int:
    """How many from the first on are times in this order, and all with a zone or all without."""
    good, bad = 0, len(words) + 1
    while bad - good > 1:
        some = words[: min((good + bad) // 2, 4 * good + 1)]
        if some.null_count == len(some) or as_times(iso_times(some, order, False)) is not None:
            good = len(some)
        else:
            bad = len(some)
    return good


def _stray(words: Any, row: int, among: str, remedy: str | None = None) -> Surprise:
    word = words[row].as_py()
    remedy = remedy or f"if that marks a missing value, give {option('nulls', word[:100])}"
    return Surprise(
        f"is text, as it holds {brief(word)} on line {{line}} among {among}; {remedy}", row
    )


def _mostly(sample: Any, pattern: str) -> bool:
    matches = compute().match_substring_regex(sample, pattern).true_count
    return bool(matches >= min(_MOSTLY * len(sample), max(len(sample) - 1, 2)))


def _first(words: Any, pattern: str, matching: bool = True) -> int:
    """The first row with a value that matches, or that does not. -1 if there is none."""
    matches = compute().match_substring_regex(words, pattern)
    found, nulls = bits_of(matches, 1) == matching, nulls_of(matches)
    rows = np.flatnonzero(found if nulls is None else found & ~nulls)
    return int(rows[0]) if len(rows) else -1
