"""Read a value typed on the command line as a value of its column's type."""

from __future__ import annotations

import re
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction

import numpy as np

from ubtree.columns import clock, parse_type
from ubtree.columns.category import CategoryType

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?|inf(inity)?)", re.IGNORECASE)
_TRUTH = {"true": True, "1": True, "false": False, "0": False}
_NANOSECONDS = {
    "d": 86_400 * 10**9,
    "h": 3_600 * 10**9,
    "min": 60 * 10**9,
    "s": 10**9,
    "ms": 10**6,
    "us": 10**3,
    "ns": 1,
}


def family(column_type: str) -> str:
    """A type without its size or unit: ``int`` for ``int64``, and for ``category(int64)``."""
    return re.split("[^a-z]", column_type.removeprefix("category("), maxsplit=1)[0]


def holds_text(column_type: str) -> bool:
    """Whether any text at all is a value of this type."""
    return family(column_type) in ("str", "category", "bytes")


def has_declared_rank(value: object, column_type: str) -> bool:
    """Whether the type is an ordered category that lists this value."""
    kind = parse_type(column_type)
    try:
        return (
            isinstance(kind, CategoryType) and kind.ordered and kind.store(value) in kind.categories
        )
    except (TypeError, ValueError, OverflowError):
        return False


def length_type(column_type: str) -> str:
    """The type of the distance between two values of this type."""
    return "duration" if family(column_type) in ("date", "timestamp", "time") else column_type


def read_value(text: str, column_type: str) -> object:
    """The value for a condition on a column of this type, or ``ValueError``."""
    return _READERS.get(family(column_type), str)(text)


def _decimal(text: str) -> Decimal:
    if text.lower() == "nan":
        raise ValueError("NaN equals nothing; null finds both NaN and missing values")
    if not _NUMBER.fullmatch(text):
        raise ValueError(f"{text!r} is not a number")
    return Decimal(text)


def _integer(text: str) -> int | float:
    # Whole numbers must not pass through a float, which confuses 2**53 with 2**53 + 1.
    value = _decimal(text)
    return int(value) if value.is_finite() and value == int(value) else float(value)


def _truth(text: str) -> bool:
    if text.lower() not in _TRUTH:
        raise ValueError(f"{text!r} is neither true nor false")
    return _TRUTH[text.lower()]


def _time(text: str) -> str:
    # It stays text: the engine knows the column's zone, and keeps nanoseconds.
    if not re.match(r"\d{4}-\d\d-\d\d($|[T ]\d)", text):
        raise ValueError(f"{text!r} is not a time such as 2013-06-01 or 2013-06-01T14:30")
    return text


def _time_of_day(text: str) -> str:
    clock.parse_time_of_day(text)
    return text


def _duration(text: str) -> np.timedelta64:
    found = re.fullmatch(r"([+-]?\d+(?:\.\d+)?) *([a-z]+)", text)
    if not found or found[2] not in _NANOSECONDS:
        raise ValueError(f"{text!r} is not a number with a unit: {', '.join(_NANOSECONDS)}")
    nanoseconds = Fraction(found[1]) * _NANOSECONDS[found[2]]
    for unit in ("s", "ms", "us", "ns"):
        count = nanoseconds / _NANOSECONDS[unit]
        if count.denominator == 1 and abs(count) < 2**63:
            return np.timedelta64(int(count), unit)
    raise ValueError(f"{text!r} is too long or too fine for a duration")


def _bytes(text: str) -> bytes:
    if not text.startswith("\\x"):
        return text.encode(errors="surrogateescape")
    try:
        return bytes.fromhex(text[2:])
    except ValueError:
        raise ValueError("\\x must be followed by pairs of hexadecimal digits") from None


_READERS: dict[str, Callable[[str], object]] = {
    "bool": _truth,
    "int": _integer,
    "uint": _integer,
    "float": lambda text: float(_decimal(text)),
    "decimal": _decimal,
    "date": _time,
    "timestamp": _time,
    "time": _time_of_day,
    "duration": _duration,
    "bytes": _bytes,
}
