"""Exact arithmetic on times: ISO text, time zones and nanoseconds since 1970."""

from __future__ import annotations

import re
from bisect import bisect_left
from datetime import date, datetime, timedelta, timezone, tzinfo
from fractions import Fraction

import numpy as np

from ubtree.columns.base import brief, divide, ticks_of

SECOND = 10**9
DAY = 86_400 * SECOND
UNITS = {"s": SECOND, "ms": 10**6, "us": 10**3, "ns": 1}
"""The nanoseconds in each unit that a column can have."""

EPOCH = datetime(1970, 1, 1)
UTC_EPOCH = EPOCH.replace(tzinfo=timezone.utc)

_NUMPY_UNITS: dict[str, int | Fraction] = {
    "W": 7 * DAY,
    "D": DAY,
    "h": 3600 * SECOND,
    "m": 60 * SECOND,
    **UNITS,
    "ps": Fraction(1, 10**3),
    "fs": Fraction(1, 10**6),
    "as": Fraction(1, 10**9),
}
_DAYS_IN_400_YEARS = 146_097
_OFFSET = re.compile(r"([+-])([01]\d|2[0-3])(?::?([0-5]\d))?", re.ASCII)
_ISO = re.compile(
    r"(\d{4})-(\d\d)-(\d\d)"
    r"(?:[Tt ](\d\d)(?::(\d\d)(?::(\d\d)(?:[.,](\d{1,30}))?)?)? ?([Zz]|[+-][\d:]+)?)?",
    re.ASCII,
)
_TIME_OF_DAY = re.compile(
    r"(\d\d?):([0-5]\d)(?::([0-5]\d)(?:[.,](\d{1,30}))?)?(?:\s?([AaPp])[Mm])?", re.ASCII
)


def find_zone(name: str) -> tzinfo:
    """The zone called ``UTC``, ``+01:00`` or ``Europe/Berlin``."""
    if name == "UTC":
        return timezone.utc
    if match := _OFFSET.fullmatch(name):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    from zoneinfo import ZoneInfo  # Slow to import, and most tables have no zone.

    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"unknown time zone {name!r}") from None


def zone_name(zone: tzinfo) -> str:
    """The name under which ``find_zone`` finds ``zone``."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # zoneinfo, then pytz
    if isinstance(name, str):
        return name
    offset = zone.utcoffset(None)
    if offset is None or offset % timedelta(minutes=1):
        raise TypeError(f"the time zone {brief(zone)} has no name that can be stored")
    if not offset:
        return "UTC"
    hours, minutes = divmod(abs(offset) // timedelta(minutes=1), 60)
    return f"{'-' if offset.days < 0 else '+'}{hours:02}:{minutes:02}"


def portable_zone(name: str) -> str:
    """The name of a zone as pandas and Arrow read it: an offset in full, as ``+05:00``."""
    match = _OFFSET.fullmatch(name)
    return f"{match[1]}{match[2]}:{match[3] or '00'}" if match else name


def parse_iso(text: str) -> tuple[datetime, int | Fraction]:
    """The time that ISO 8601 text names, as whole seconds and the nanoseconds after them.

    ``datetime.fromisoformat`` alone drops nanoseconds, and its grammar varies with the Python
    version, so it reads only the two commonest forms.
    """
    try:
        if (len(text) == 10 and text[4::3] == "--") or (
            len(text) == 19 and text[4:17:3] in ("--T::", "-- ::")
        ):
            return datetime.fromisoformat(text), 0
        if match := _ISO.fullmatch(text):
            *fields, digits, suffix = match.groups()
            year, month, day, hour, minute, second = (int(field or 0) for field in fields)
            zone = None if suffix is None else find_zone("UTC" if suffix in "Zz" else suffix)
            fraction = divide(int(digits) * SECOND, 10 ** len(digits)) if digits else 0
            return datetime(year, month, day, hour, minute, second, tzinfo=zone), fraction
    except ValueError:
        pass
    raise ValueError(f"{brief(text)} is not an ISO time such as '2013-06-01' or '2013-06-01T08:30'")


def parse_time_of_day(text: str) -> int | Fraction:
    """The nanoseconds from midnight to ``14:30``, ``14:30:05.25`` or ``2:30 PM``."""
    if match := _TIME_OF_DAY.fullmatch(text):
        hour, digits, half = int(match[1]), match[4], (match[5] or "").lower()
        if 1 <= hour <= 12 if half else hour < 24:
            hour = hour % 12 + 12 * (half == "p") if half else hour
            fraction = divide(int(digits) * SECOND, 10 ** len(digits)) if digits else 0
            return (hour * 3600 + int(match[2]) * 60 + int(match[3] or 0)) * SECOND + fraction
    raise ValueError(f"{brief(text)} is not a time of day such as '08:30' or '08:30:15.25'")


def span_nanoseconds(span: timedelta) -> int:
    return span.days * DAY + span.seconds * SECOND + span.microseconds * 1000


def numpy_nanoseconds(value: np.datetime64 | np.timedelta64) -> int | Fraction:
    """A NumPy time or duration in nanoseconds; NumPy's own casts overflow silently."""
    unit, multiple = np.datetime_data(value.dtype)
    count = ticks_of(value) * multiple
    if unit in _NUMPY_UNITS:
        return count * _NUMPY_UNITS[unit]
    if isinstance(value, np.timedelta64):
        raise ValueError(f"{brief(value)} has no fixed length")
    # The calendar repeats every 400 years, which brings any year within reach of ``date``.
    cycles, months = divmod(count * 12 if unit == "Y" else count, 400 * 12)
    first_day = date(1970 + months // 12, months % 12 + 1, 1)
    return ((first_day - EPOCH.date()).days + cycles * _DAYS_IN_400_YEARS) * DAY


def local_offset(wall: datetime, zone: tzinfo) -> timedelta:
    """How far ``zone`` is ahead of UTC when its clocks show ``wall``, if they do exactly once."""
    before = zone.utcoffset(wall.replace(fold=0) if wall.fold else wall)
    after = zone.utcoffset(wall.replace(fold=1))
    assert before is not None and after is not None
    if before != after:
        problem = "is ambiguous" if before > after else "does not exist"
        raise ValueError(f"the local time {wall} {problem} in {zone}; give it a UTC offset")
    return before


def start_of_day(midnight: datetime, zone: tzinfo) -> timedelta:
    """From 1970 to the first instant of a day in ``zone``, whose clocks may skip its midnight."""
    before, after = zone.utcoffset(midnight), zone.utcoffset(midnight.replace(fold=1))
    assert before is not None and after is not None
    wall = midnight - EPOCH
    if before >= after:
        return wall - before
    # The clocks jumped over midnight at some second between its two readings.
    second = timedelta(0, 1)
    seconds = range((wall - after) // second, (wall - before) // second + 1)

    def day_at(seconds: int) -> date:
        return (UTC_EPOCH + seconds * second).astimezone(zone).date()

    first = seconds[bisect_left(seconds, midnight.date(), key=day_at)]
    if day_at(first) != midnight.date():
        raise ValueError(f"the day {midnight.date()} does not exist in {zone}")
    return first * second
