"""The types of time: dates, timestamps, durations and times of day."""

from __future__ import annotations

from datetime import date, datetime, time, timedelta, tzinfo
from fractions import Fraction
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree.columns import clock
from ubtree.columns.base import (
    NAT,
    CountedType,
    Exact,
    arrow,
    brief,
    divide,
    filled,
    null_mask,
    restored,
)
from ubtree.columns.optional import require
from ubtree.columns.vector import Storage, Vector


class InstantType(CountedType):
    """Points in time, counted from 1970: in UTC if there is a ``zone``, else on the wall clock."""

    step: int
    zone: str | None = None

    @cached_property
    def tzinfo(self) -> tzinfo | None:
        # Found on first use, so that a file opens on a machine that lacks one of its zones.
        return None if self.zone is None else clock.find_zone(self.zone)

    def _steps(self, value: Any) -> Exact:
        finer: int | Fraction = 0
        is_day = False
        if type(value) is datetime:
            moment = value
        elif isinstance(value, str):
            moment, finer = clock.parse_iso(value)
            is_day = len(value) == 10
        elif isinstance(value, np.datetime64):
            return _in_steps(clock.numpy_nanoseconds(value), self.step)
        elif isinstance(value, datetime):
            # A Timestamp of pandas has arithmetic of its own, with a narrower range.
            moment = datetime.combine(value.date(), value.timetz())
            finer = getattr(value, "nanosecond", 0)
        elif isinstance(value, date):
            moment, is_day = datetime(value.year, value.month, value.day), True
        else:
            raise self._wrong_kind(value)

        if moment.tzinfo is not None:
            if self.zone is None:
                raise ValueError(f"{brief(str(value))} has a time zone, but {self} has none")
            span = moment - clock.UTC_EPOCH
        elif self.zone == "UTC" or (zone := self.tzinfo) is None:
            span = moment - clock.EPOCH
        elif is_day:
            span = clock.start_of_day(moment, zone)
        else:
            span = moment - clock.EPOCH - clock.local_offset(moment, zone)
        return _in_steps(clock.span_nanoseconds(span) + finer, self.step)


class DateType(InstantType):
    """Days of the calendar."""

    minimum, maximum, step = -(2**31), 2**31 - 1, clock.DAY

    def __init__(self) -> None:
        super().__init__("date", Storage.I32)

    def restore(self, stored: Any) -> object:
        try:
            return date.fromordinal(stored + _EPOCH_ORDINAL)
        except (ValueError, OverflowError):
            return np.datetime64(stored, "D")

    def to_numpy(self, vector: Vector) -> NDArray[Any]:
        days = vector.values.astype(np.int64)
        if (nulls := null_mask(vector)) is not None:
            days[nulls] = NAT
        return days.view("M8[D]")

    def arrow_type(self) -> Any:
        return arrow().date32()


class TimestampType(InstantType):
    """Points in time to the second, millisecond, microsecond or nanosecond."""

    minimum, maximum = NAT + 1, -NAT - 1
    unit: Any

    def __init__(self, unit: str, zone: str | None = None) -> None:
        text = f"timestamp[{unit}]" if zone is None else f"timestamp[{unit}, {zone}]"
        super().__init__(text, Storage.I64, unit=unit, zone=zone, step=clock.UNITS[unit])

    def restore(self, stored: Any) -> object:
        microseconds, finer = divmod(stored * self.step, 1000)
        zone = self.tzinfo
        try:
            if not finer:
                span = timedelta(0, 0, microseconds)
                if zone is None:
                    return clock.EPOCH + span
                return (clock.UTC_EPOCH + span).astimezone(zone)
            if pandas := _pandas():
                return pandas.Timestamp(stored, unit="ns", tz=zone)
        except (OverflowError, ValueError):
            pass  # The year is beyond these types, but not beyond NumPy's.
        return np.datetime64(stored, self.unit)

    def to_numpy(self, vector: Vector) -> NDArray[Any]:
        return filled(vector, NAT).view(f"M8[{self.unit}]")

    def arrow_type(self) -> Any:
        return arrow().timestamp(self.unit, self.zone and clock.portable_zone(self.zone))


class DurationType(CountedType):
    """Lengths of time, in the same units as timestamps."""

    minimum, maximum = NAT + 1, -NAT - 1
    step: int
    unit: Any

    def __init__(self, unit: str) -> None:
        super().__init__(f"duration[{unit}]", Storage.I64, unit=unit, step=clock.UNITS[unit])

    def _steps(self, value: Any) -> Exact:
        # A Timedelta of pandas can be finer or longer than the fields it inherits can say.
        if type(value) is not timedelta and hasattr(value, "to_timedelta64"):
            value = value.to_timedelta64()
        if isinstance(value, timedelta):
            return divide(clock.span_nanoseconds(value), self.step)
        if isinstance(value, np.timedelta64):
            return _in_steps(clock.numpy_nanoseconds(value), self.step)
        raise self._wrong_kind(value)

    def restore(self, stored: Any) -> object:
        microseconds, finer = divmod(stored * self.step, 1000)
        if finer:
            if pandas := _pandas():
                return pandas.Timedelta(stored, unit="ns")
        elif _MIN_MICROSECONDS <= microseconds <= _MAX_MICROSECONDS:
            return timedelta(0, 0, microseconds)
        return np.timedelta64(stored, self.unit)

    def to_numpy(self, vector: Vector) -> NDArray[Any]:
        return filled(vector, NAT).view(f"m8[{self.unit}]")

    def arrow_type(self) -> Any:
        return arrow().duration(self.unit)


class TimeType(DurationType):
    """Times of day without a zone. Each is the duration since midnight, and measures as one."""

    def __init__(self, unit: str) -> None:
        step = clock.UNITS[unit]
        last = clock.DAY // step - 1
        CountedType.__init__(
            self, f"time[{unit}]", Storage.I64, unit=unit, step=step, minimum=0, maximum=last
        )

    def _steps(self, value: Any) -> Exact:
        if isinstance(value, str):
            return _in_steps(clock.parse_time_of_day(value), self.step)
        if not isinstance(value, time):
            return super()._steps(value)
        if value.tzinfo is not None:
            raise ValueError(f"{brief(str(value))} has a time zone, but {self} has none")
        span = datetime.combine(clock.EPOCH, value) - clock.EPOCH
        return divide(clock.span_nanoseconds(span), self.step)

    def restore(self, stored: Any) -> object:
        microseconds, finer = divmod(stored * self.step, 1000)
        if finer or not self.minimum <= stored <= self.maximum:
            return np.timedelta64(stored, self.unit)  # no ``time`` holds it
        return (clock.EPOCH + timedelta(0, 0, microseconds)).time()

    def to_numpy(self, vector: Vector) -> NDArray[Any]:
        return restored(self, vector)

    def arrow_type(self) -> Any:
        return (arrow().time32 if self.unit in ("s", "ms") else arrow().time64)(self.unit)

    def _arrow_buffers(self, vector: Vector) -> list[NDArray[Any]]:
        return [vector.values.astype(np.int32) if self.unit in ("s", "ms") else vector.values]


_EPOCH_ORDINAL = clock.EPOCH.toordinal()
_MIN_MICROSECONDS = timedelta.min // timedelta.resolution
_MAX_MICROSECONDS = timedelta.max // timedelta.resolution


def _in_steps(nanoseconds: int | Fraction, step: int) -> int | Fraction:
    return Fraction(nanoseconds, step) if nanoseconds % step else nanoseconds // step


@cache
def _pandas() -> Any:
    """pandas if it is installed: its subclasses of Python's time types hold nanoseconds."""
    try:
        return require("pandas", "pandas")
    except ImportError:
        return None
