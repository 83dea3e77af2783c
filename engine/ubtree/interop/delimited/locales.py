"""Rewrite numbers and dates, as countries and spreadsheets spell them, in the form Arrow reads.

Each function takes an Arrow array of trimmed text, and leaves nulls null.
"""

from __future__ import annotations

import re
from functools import cache
from typing import Any

from ubtree.columns import ColumnType
from ubtree.columns.optional import require
from ubtree.columns.parsing import INT64, TEXT
from ubtree.interop.casting import store_each

NULL_WORDS = ("", "NA", "N/A", "n/a", "#N/A", "NULL", "null")
"""These are nulls in every column but those of text and bytes."""

DECIMAL_MARKS = (".", ",")
BRACKETED = r"^\((.*)\)$|^([0-9].*)-$"
"""The negative numbers of accountants."""

SERIAL_DAY, SERIAL_OF_1970 = r"^[1-7]\d{4}$", 25_569
"""How a spreadsheet counts the days from 1927 to 2119."""
SERIAL_TIME = r"^[1-7]\d{4}([.,]\d+)?$"

ANY_DATE = (
    r"^(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?\d{4}|\d\d?/\d\d?/\d\d"
    r"|\d\d?\.?[- ]?[A-Za-z]{3,9}\.?[- ,]+\d{2,4}|[A-Za-z]{3,9}\.? \d\d?\w{0,2},? \d{4})($|[T, ])"
)
"""What looks like a date, whether or not it is one."""

WITH_UNIT = r"^[+-]?([$€£¥] ?)-?[\d.,]+$|^[+-]?[\d.,]+( ?[%‰°$€£¥][CF]?| [^\d\s]{1,6})$"
"""A number with a currency before it or a unit after it, which is the group."""

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_MONTH = (
    "(?i:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    "|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
_TIME = (
    r"(?:(?:T|,? +)(?P<hour>\d\d?)(?P<minute>:\d\d)(?P<second>:\d\d(?:[.,]\d+)?)?"
    r" ?(?P<half>[AaPp][Mm])? ?(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?)?$"
)
_DAY, _NUMBERED, _NAMED = r"(?P<day>\d\d?)", r"(?P<month>\d\d?)", rf"(?P<month>{_MONTH})\.?"
_YEAR, _ANY_YEAR = r"(?P<year>\d{4})", r"(?P<year>\d{4}|\d\d)"
_ANY_ORDER = [
    rf"{_YEAR}[-/.]{_NUMBERED}[-/.]{_DAY}",
    rf"{_DAY}\.?[- /]?{_NAMED}[- /,]*{_ANY_YEAR}",
    rf"{_NAMED} {_DAY}(?:st|nd|rd|th)?,? {_YEAR}",
]
# Two digits for the year count only between slashes: 1.2.10 is more often a version.
_BY_ORDER = {
    "DMY": [rf"{_DAY}(?:[-/.]|\. ){_NUMBERED}(?:[-/.]|\. ){_YEAR}"],
    "MDY": [rf"{_NUMBERED}[-/]{_DAY}[-/]{_YEAR}"],
    "YMD": [],
}
_SHORT = {
    "DMY": rf"{_DAY}/{_NUMBERED}/(?P<year>\d\d)",
    "MDY": rf"{_NUMBERED}/{_DAY}/(?P<year>\d\d)",
    "YMD": rf"(?P<year>\d\d)/{_NUMBERED}/{_DAY}",
}


def compute() -> Any:
    """The ``pyarrow.compute`` module."""
    return require("pyarrow.compute", "arrow")


@cache
def constants(kind: ColumnType, *values: object) -> Any:
    """An Arrow array, made without ``pyarrow.array`` because that imports pandas."""
    return kind.to_arrow(store_each(values, kind))


def among(text: Any, *words: str) -> Any:
    return compute().is_in(text, value_set=constants(TEXT, *words))


def any_match(text: Any, pattern: str) -> bool:
    return bool(compute().match_substring_regex(text, pattern).true_count)


def all_match(text: Any, pattern: str) -> bool:
    return not compute().match_substring_regex(text, pattern).false_count


def number_pattern(mark: str) -> str:
    """A number with this decimal mark, whose thousands may be set off by the other or a space."""
    point, other = (r"\.", ",") if mark == "." else (",", r"\.")
    grouped = [rf"[1-9]\d{{0,2}}(?:{gap}\d{{3}})+" for gap in (other, "[ \xa0\u202f]", "['\u2019]")]
    lakhs = [r"[1-9]\d?(?:,\d\d)+,\d{3}"] * (mark == ".")
    whole = "|".join([r"\d+", *grouped, *lakhs])
    number = rf"(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?"
    return rf"^[+-]?(?:{number}|(?i:nan|inf|infinity))$"


def with_plain_signs(text: Any, brackets: bool) -> Any:
    """ASCII digits, and a hyphen in front of each negative number."""
    pc = compute()
    if any_match(text, "[\uff10-\uff19]"):
        text = pc.utf8_normalize(text, "NFKC")
    text = pc.replace_substring(text, "\u2212", "-")
    return pc.replace_substring_regex(text, BRACKETED, r"-\1\2") if brackets else text


def without_unit(text: Any) -> tuple[str | None, Any]:
    """The unit of the first value, and the values without it."""
    found = re.match(WITH_UNIT, text.drop_null()[0].as_py())
    if found is None:
        return None, text
    unit = (found[1] or found[2]).strip()
    pattern = rf"^([+-]?)\Q{unit}\E ?" if found[1] else rf"([\d.,]) ?\Q{unit}\E$"
    if "\\" in unit or not unit.isprintable():
        return None, text
    return unit, compute().replace_substring_regex(text, pattern, r"\1")


def plain_numbers(text: Any, mark: str) -> Any:
    """Numbers with a decimal point and no other mark, or ``None`` if one is spelled otherwise."""
    pc = compute()
    if not all_match(text, number_pattern(mark)):
        return None
    gaps = f"^\\+|[{',' if mark == '.' else '.'} \xa0\u202f'\u2019]"
    text = pc.replace_substring_regex(text, gaps, "")
    return text if mark == "." else pc.replace_substring(text, ",", ".")


def iso_times(text: Any, order: str, certain: bool) -> Any:
    """ISO text, or ``None`` if some value is no date in this order. Arrow checks the calendar.

    Where the values are ``certain`` to be dates, forms that could be something else count too.
    """
    forms = [*_BY_ORDER[order], *_ANY_ORDER, _SHORT[order]]
    if certain:
        forms += [_SHORT[order].replace("/", "[-.]"), rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)"]
        forms += [form.replace("[-/]", r"\.") for form in _BY_ORDER["MDY"] if order == "MDY"]
    pc, result = compute(), None
    for form in forms:
        parts = pc.extract_regex(text, f"^{form}{_TIME}")
        if parts.null_count < len(parts):
            iso = _joined(dict(zip([f.name for f in parts.type], parts.flatten(), strict=True)))
            result = iso if result is None else pc.coalesce(result, iso)
            if result.null_count == text.null_count:
                return result
    return None


def _joined(parts: dict[str, Any]) -> Any:
    pc = compute()

    def word(text: str) -> Any:
        return constants(TEXT, text)[0]

    def join(*pieces: Any) -> Any:
        return pc.binary_join_element_wise(*pieces, word(""))

    def two(digits: Any) -> Any:
        return pc.ascii_lpad(digits, 2, "0")

    def looked_up(keys: Any, table: dict[str, str], others: Any) -> Any:
        places = pc.index_in(keys, value_set=constants(TEXT, *table))
        return pc.coalesce(constants(TEXT, *table.values()).take(places), others)

    # As in POSIX, the years 69 to 99 belong to the last century.
    centuries = {f"{year:02}": str(year + (2000 if year < 69 else 1900)) for year in range(100)}
    year = looked_up(parts["year"], centuries, parts["year"])
    months = {name: f"{number:02}" for number, name in enumerate(_MONTHS, 1)}
    names = pc.ascii_lower(pc.utf8_slice_codeunits(parts["month"], 0, 3))
    day = join(
        year, word("-"), looked_up(names, months, two(parts["month"])), word("-"), two(parts["day"])
    )
    timed = pc.greater(pc.binary_length(parts["hour"]), constants(INT64, 0)[0])
    if not timed.true_count:
        return day
    hours = {
        f"{hour:02}{half}": f"{hour % 12 + 12 * (half == 'pm'):02}"
        for hour in range(1, 13)
        for half in ("am", "pm")
    }
    hour = join(two(parts["hour"]), pc.ascii_lower(parts["half"]))
    second = pc.replace_substring(parts["second"], ",", ".")
    zone = looked_up(parts["zone"], {"UTC": "Z", "GMT": "Z"}, parts["zone"])
    time = join(day, word("T"), looked_up(hour, hours, hour), parts["minute"], second, zone)
    return pc.if_else(timed, time, day)
