"""The conditions that a plain value, a pair or a list cannot say."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from ubtree.columns.base import ColumnType, Interval, brief

Where = Mapping[Any, Any] | Sequence[Mapping[Any, Any]]
"""A key is a name, or a pair of names for a point."""

# What each relation asks of a row's low and high end, against the query's `a` and `b`.
RELATIONS = {
    "intersects": ("<=b", ">=a"),
    "within": (">=a <=b", ">=a <=b"),
    "covers": ("<=a", ">=b"),
    "before": ("<a", "<a"),
    "after": (">b", ">b"),
    "meets": ("<=a", "==a"),
    "met_by": ("==b", ">=b"),
    "overlaps": ("<a", ">a <b"),
    "overlapped_by": (">a <b", ">b"),
    "starts": ("==a", ">=a <b"),
    "started_by": ("==a", ">b"),
    "during": (">a <b", ">a <b"),
    "contains": ("<a", ">b"),
    "finishes": (">a <=b", "==b"),
    "finished_by": ("<a", "==b"),
    "equals": ("==a", "==b"),
}
# How to say what other libraries write as a pair of an operator and a value.
_OPERATORS = {
    **dict.fromkeys(["!=", "<>", "!==", "~=", "^=", "is not", "not in"], "Not({0})"),
    **dict.fromkeys(["=", "==", "==="], "{0}"),
    "<": "Range(high={0}, closed='neither')",
    ">": "Range(low={0}, closed='neither')",
    **dict.fromkeys(["<=", "=<"], "(None, {0})"),
    **dict.fromkeys([">=", "=>"], "({0}, None)"),
    "not like": "Not(Prefix(text))",
}
_CLOSED = ("both", "left", "right", "neither")


@dataclass(frozen=True)
class Range:
    """A range from `low` to `high` whose ends may be left out of it. None leaves an end open.

    `closed` says which ends belong to it: "both", "left", "right" or "neither".

    Example:
        >>> trips.count({"day": ubtree.Range(1, 3)}), trips.count({"day": (1, 3)})
        (3, 4)
        >>> trips.count({"km": ubtree.Range(low=17.5)})
        2
    """

    low: Any = None
    high: Any = None
    closed: Literal["both", "left", "right", "neither"] = "left"

    def __post_init__(self) -> None:
        if self.closed not in _CLOSED:
            raise ValueError(f"closed must be one of {', '.join(_CLOSED)}, not {self.closed!r}")


@dataclass(frozen=True)
class Prefix:
    """Text or bytes that start with `text`.

    Example:
        >>> trips.count({"driver": ubtree.Prefix("A")})
        2
    """

    text: str | bytes


@dataclass(frozen=True)
class Not:
    """Any value that fails `condition`. Null and NaN never match, so `Not(None)` is any value.

    Example:
        >>> trips.count({"driver": ubtree.Not(["Ann", "Cy"])})
        1
        >>> trips.count({"km": ubtree.Not(5.0)}), trips.count({"km": [ubtree.Not(5.0), None]})
        (2, 3)
    """

    condition: Any


@dataclass(frozen=True)
class AllOf:
    """Several conditions on one column or extent, for which a dict has only one place."""

    conditions: tuple[Any, ...]


@dataclass(frozen=True)
class Length:
    """On an extent: its high end minus its low end lies from `low` to `high`, both included."""

    low: Any
    high: Any


@dataclass(frozen=True)
class Relation:
    """On an extent, read as "row `name` query", where the query runs from `low` to `high`.

    `name` is "intersects", "within", "covers" or one of Allen's thirteen, such as "during"
    (docs/api.md). An end of None is infinitely far.
    """

    name: str
    low: Any
    high: Any

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or self.name not in RELATIONS:
            raise ValueError(f"a relation is one of {', '.join(RELATIONS)}, not {brief(self.name)}")


def intervals_of(kind: ColumnType, condition: Any) -> list[Interval]:
    """The stored values of a column that meet a value, a range or a prefix."""
    if isinstance(condition, Prefix):
        return [kind.prefix(condition.text)]
    if isinstance(condition, Relation | Length):
        raise TypeError(f"a {type(condition).__name__} is a condition on an extent")
    return kind.intervals(*range_of(condition))


def range_of(condition: Any) -> tuple[Any, Any, bool, bool]:
    """The ends of a value, a pair or a `Range`, and whether each belongs to it."""
    if isinstance(condition, tuple):
        if len(condition) != 2:
            raise ValueError(
                f"a range is a pair (low, high), not {brief(condition)}; a list means any of them"
            )
        low, high = condition
        if isinstance(low, str | bytes) and len(low) < 12:
            _refuse_operator(low, high)
        return low, high, True, True
    if isinstance(condition, Range):
        closed = condition.closed
        return (
            condition.low,
            condition.high,
            closed in ("both", "left"),
            closed in ("both", "right"),
        )
    return condition, condition, True, True


def warn_of_operator(first: Any, second: Any) -> None:
    """A list of two may well be meant as values, so unlike a pair it is not refused."""
    if (
        type(first) is str
        and first in _OPERATORS
        and not (type(second) is str and second in _OPERATORS)
    ):
        warnings.warn(
            f"the list [{brief(first)}, {brief(second)}] finds either of these two values, and "
            f"{brief(first)} is not taken for an operator; a set gives no such warning",
            stacklevel=3,
        )


def _refuse_operator(low: str | bytes, high: Any) -> None:
    """As a range of text, ("!=", "JFK") would quietly find JFK and all that sorts before it."""
    sign = (low if isinstance(low, str) else low.decode("latin-1")).strip().lower()
    remedy = _OPERATORS.get(sign)
    if sign in ("like", "ilike") and isinstance(high, str) and "%" in high:
        remedy = "Prefix(text), or a list of values"
    elif sign == "in" and isinstance(high, list | tuple | set):
        remedy = "a list of the values"
    if remedy is None or (type(low) is type(high) and low == high):
        return
    raise ValueError(
        f"a pair is a range (low, high), and {brief(low)} looks like an operator; write "
        f"{remedy.format(brief(high))} for the comparison, or "
        f"Range({brief(low)}, {brief(high)}, closed='both') for the range"
    )
