"""Conditions on an extent as boxes in its parameter space, whose axes are its two ends."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import pairwise, product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ubtree.columns.base import ColumnType, CountedType, Exact, Interval, common, divide
from ubtree.columns.numeric import FloatType
from ubtree.columns.temporal import DurationType, InstantType
from ubtree.columns.vector import Storage
from ubtree.query.conditions import RELATIONS, AllOf, Length, Not, Prefix, Relation, range_of
from ubtree.query.value_lists import alternatives_in, listed_count
from ubtree.query.value_ranges import complement, whole_range

if TYPE_CHECKING:
    from ubtree.curves.keymap import KeyMap

BAND_PIECES = 48
MAX_COMBINED = 500
"""The most boxes that are negated or intersected, which takes quadratic time."""
_COMPARE = {
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
    ">=": operator.ge,
    ">": operator.gt,
}


class End(NamedTuple):
    """The stored values that an end may have, and whether it may be missing."""

    interval: Interval | None
    nulls: bool


class Ends(NamedTuple):
    """One box. `None` asks nothing."""

    low: End | None = None
    high: End | None = None
    length: End | None = None


_MISSING = End(None, True)


def ends_for(kind: ColumnType, open_ended: bool, condition: Any) -> list[Ends]:
    """The boxes of a condition that is not a list."""
    if condition is None:
        return [Ends(low=_MISSING), Ends(high=_MISSING)]
    if isinstance(condition, Not | AllOf):
        return _combined(kind, open_ended, condition)
    if isinstance(condition, Length):
        return [Ends(length=_lengths(kind, open_ended, condition))]
    if isinstance(condition, Prefix):
        raise TypeError("a Prefix is a condition on a column")
    if isinstance(condition, Relation):
        a, b = condition.low, condition.high
        kind.interval(a, b)  # refuses bad bounds
        low_tests, high_tests = RELATIONS[condition.name]
    else:
        a, b, closed_a, closed_b = range_of(condition)
        inside = kind.interval(a, b, closed_a, closed_b)
        if inside is not None and closed_a and closed_b:
            least, most = _everything(kind)
            return [Ends(End((least, inside[1]), open_ended), End((inside[0], most), open_ended))]
        if inside is None and not (closed_a and closed_b) and a is not None and a == b:
            return []
        low_tests = "<=b" if closed_b or b is None else "<b"
        high_tests = ">=a" if closed_a or a is None else ">a"
    bounds = {"a": -math.inf if a is None else a, "b": math.inf if b is None else b}
    low = _end(kind, low_tests, bounds, -math.inf if open_ended else math.nan)
    return [Ends(low, _end(kind, high_tests, bounds, math.inf if open_ended else math.nan))]


def _combined(kind: ColumnType, open_ended: bool, condition: Not | AllOf) -> list[Ends]:
    lengths = Storage.F64 if kind.storage.dtype.kind == "f" else Storage.U64
    storages = kind.storage, kind.storage, lengths
    if isinstance(condition, Not):
        # An open end is infinitely far, and so no null.
        present = None if open_ended else End(whole_range(kind.storage), False)
        boxes = [Ends(present, present)]
        for cut in _any_of(kind, open_ended, condition.condition):
            boxes = [piece for box in boxes for piece in _without(storages, box, cut)]
            _check_combined(len(boxes) // 4)  # a cut leaves a few pieces
        return boxes
    boxes = [Ends()]
    for each in condition.conditions:
        pairs = product(boxes, _any_of(kind, open_ended, each))
        boxes = [box for pair in pairs if (box := _shared(storages, *pair)) is not None]
        _check_combined(len(boxes) // 4)
    return boxes


def _any_of(kind: ColumnType, open_ended: bool, condition: Any) -> list[Ends]:
    _check_combined(listed_count(condition) or 0)
    alternatives = alternatives_in(kind, condition)
    return [box for each in alternatives for box in ends_for(kind, open_ended, each)]


def _check_combined(count: int) -> None:
    if count > MAX_COMBINED:
        raise ValueError(f"at most {MAX_COMBINED} conditions on it can be negated or combined")


def _shared(storages: Sequence[Storage], a: Ends, b: Ends) -> Ends | None:
    """The box that lies in both, if there is one."""
    sides = []
    for storage, one, other in zip(storages, a, b, strict=True):
        side = one or other
        if one is not None and other is not None:
            side = End(common(storage, one.interval, other.interval), one.nulls and other.nulls)
        if side == (None, False):
            return None
        sides.append(side)
    return Ends(*sides)


def _without(storages: Sequence[Storage], box: Ends, cut: Ends) -> Iterator[Ends]:
    """The pieces of `box` that lie outside `cut`, on one side after the other."""
    if _shared(storages, box, cut) is None:
        yield box
        return
    for field, storage, side in zip(Ends._fields, storages, cut, strict=True):
        if side is not None:
            gaps = complement(storage, filter(None, [side.interval]))
            first = End(gaps[0] if gaps else None, not side.nulls)
            for outside in (first, *(End(gap, False) for gap in gaps[1:])):
                if piece := _shared(storages, box, Ends(**{field: outside})):
                    yield piece
            box = _shared(storages, box, Ends(**{field: side})) or box


def _everything(kind: ColumnType) -> Interval:
    whole = kind.interval(None, None)
    assert whole is not None
    return whole


def _is_infinite(bound: Any) -> bool:
    return isinstance(bound, float | np.floating) and math.isinf(bound)


def _end(kind: ColumnType, tests: str, bounds: dict[str, Any], missing: float) -> End:
    """`missing` is what a missing end counts as."""
    interval: Interval | None = _everything(kind)
    nulls = True
    for test in tests.split():
        sign, bound = test[:-1], bounds[test[-1]]
        nulls &= bool(_COMPARE[sign](missing, bound if _is_infinite(bound) else 0))
        if _is_infinite(bound) and not isinstance(kind, FloatType):
            interval = interval if _COMPARE[sign](0, bound) else None
        else:
            low, high = None if "<" in sign else bound, None if ">" in sign else bound
            allowed = kind.interval(low, high, sign != ">", sign != "<")
            interval = common(kind.storage, interval, allowed)
    return End(interval, nulls)


def _lengths(kind: ColumnType, open_ended: bool, length: Length) -> End:
    """A length is a float64 between floats, and otherwise a number of the type's steps."""
    endless = open_ended and (
        length.high is None or (_is_infinite(length.high) and length.high > 0)
    )
    if isinstance(kind, FloatType):
        return End(FloatType(Storage.F64).interval(length.low, length.high), endless)
    if not isinstance(kind, CountedType):
        raise TypeError(f"an extent of {kind} has no length")
    low = 0 if length.low is None else _steps(kind, length.low)
    high = math.inf if length.high is None else _steps(kind, length.high)
    if length.low is not None and low > high:
        raise ValueError("the range of lengths is reversed")
    low, high = max(low, 0), min(high, 2**64 - 1)
    if low > high or math.ceil(low) > high:
        return End(None, endless)
    return End((math.ceil(low), math.floor(high)), endless)


def _steps(kind: CountedType, length: Any) -> Exact:
    if _is_infinite(length):
        return float(length)
    if not isinstance(kind, InstantType):
        return kind._bound(length)
    nanoseconds = Fraction(DurationType("ns")._bound(length))
    return divide(nanoseconds.numerator, nanoseconds.denominator * kind.step)


def cover_band(key_map: KeyMap, length: End) -> list[Ends]:
    """Boxes that hold all the extents of such lengths, each with about as many low ends."""
    assert length.interval is not None
    shortest, longest = length.interval
    dtype = Storage(key_map.storage).dtype
    floats = dtype.kind == "f"
    least, most = (-math.inf, math.inf) if floats else (np.iinfo(dtype).min, np.iinfo(dtype).max)

    def moved(value: Any, distance: Any, edge: Any) -> Any:
        if not floats:
            return min(max(value + distance, least), most)
        # Both the stored row's length and this sum are rounded.
        total = value + math.nextafter(distance, edge)
        return math.nextafter(total, edge) if math.isfinite(total) else edge

    knots: Any = key_map.knots
    cuts = [least, *knots[:: len(knots) // BAND_PIECES + 1], most]
    boxes = [Ends(low=_MISSING), Ends(high=_MISSING)] if length.nulls else []
    for start, end in pairwise(cuts):
        high = moved(start, shortest, least), moved(end, longest, most)
        boxes.append(Ends(End((start, end), False), End(high, False)))
    return boxes
