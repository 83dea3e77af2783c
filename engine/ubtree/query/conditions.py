"""The conditions that a plain value, a pair or a list cannot say."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ubtree.columns.base import brief

Where = Mapping[str, Any] | Sequence[Mapping[str, Any]]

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
_CLOSED = ("both", "left", "right", "neither")


@dataclass(frozen=True)
class Range:
    """A range whose ends may be left out of it. `None` leaves an end open."""

    low: Any
    high: Any
    closed: Literal["both", "left", "right", "neither"] = "left"

    def __post_init__(self) -> None:
        if self.closed not in _CLOSED:
            raise ValueError(f"closed must be one of {', '.join(_CLOSED)}, not {self.closed!r}")


@dataclass(frozen=True)
class Prefix:
    """Text or bytes that start so."""

    text: str | bytes


@dataclass(frozen=True)
class Length:
    """On an extent: its high end minus its low end lies in this closed range."""

    low: Any
    high: Any


@dataclass(frozen=True)
class Relation:
    """On an extent, read as "row `name` query". An end of `None` is infinitely far."""

    name: str
    low: Any
    high: Any

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or self.name not in RELATIONS:
            raise ValueError(f"a relation is one of {', '.join(RELATIONS)}, not {brief(self.name)}")


def alternatives_in(condition: Any) -> Collection[Any]:
    if isinstance(condition, list | set | frozenset) or (
        isinstance(condition, np.ndarray) and condition.ndim == 1
    ):
        return condition
    return (condition,)


def range_of(condition: Any) -> tuple[Any, Any, bool, bool]:
    """The ends of a value, a pair or a `Range`, and whether each belongs to it."""
    if isinstance(condition, tuple):
        if len(condition) != 2:
            raise ValueError(
                f"a range is a pair (low, high), not {brief(condition)}; a list means any of them"
            )
        return condition[0], condition[1], True, True
    if isinstance(condition, Range):
        closed = condition.closed
        return (
            condition.low,
            condition.high,
            closed in ("both", "left"),
            closed in ("both", "right"),
        )
    return condition, condition, True, True
