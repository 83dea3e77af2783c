"""The filters of a query engine as a small tree, and its translation into boxes.

Both engines follow SQL: a comparison with null is unknown, and so is its negation. Both take NaN
for a value above all numbers. A `where` cannot tell NaN from null, so the boxes here can.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

from ubtree.columns.base import ColumnType, Interval
from ubtree.query.value_ranges import complement, intersection, union

MAX_BOXES = 1024
MAX_VALUES = 200_000
"""Of one list. The engine tests a longer one in less time than it takes to translate."""


@dataclass(slots=True)
class Comparison:
    column: str
    operator: str
    value: Any
    slack: Any = 0
    """How far from its stored value the engine may round the column."""


@dataclass(slots=True)
class Between:
    """As two comparisons, in half the time."""

    column: str
    low: Any
    high: Any
    low_closed: bool
    high_closed: bool


@dataclass(slots=True)
class Membership:
    column: str
    values: Sequence[Any]


@dataclass(slots=True)
class StartsWith:
    column: str
    text: str | bytes


@dataclass(slots=True)
class IsNull:
    column: str


@dataclass(slots=True)
class IsNan:
    column: str


@dataclass(slots=True)
class Negation:
    operand: Filter


@dataclass(slots=True)
class Junction:
    is_and: bool
    operands: list[Filter]


Filter = (
    Comparison | Between | Membership | StartsWith | IsNull | IsNan | Negation | Junction | None
)
"""None stands for whatever was not understood."""


class Admitted(NamedTuple):
    """What one column may hold."""

    intervals: list[Interval]
    null: bool = False
    nan: bool = False


Box = dict[str, Admitted]
Boxes = list[Box]
"""Any of them. One without a column is every row."""

_OPPOSITE = {"=": "!=", "!=": "=", "<": ">=", ">=": "<", ">": "<=", "<=": ">"}


class Translator:
    """Gives boxes that hold every row of which a filter is true. While `exact`, they hold no more.

    `types` has the columns, each with the order that the engine gives it.
    """

    def __init__(self, types: Mapping[str, ColumnType]) -> None:
        self.types, self.exact = types, True

    def boxes(self, node: Filter, negated: bool = False) -> Boxes:
        if isinstance(node, Negation):
            return self.boxes(node.operand, not negated)
        if isinstance(node, Junction):
            parts = [self.boxes(operand, negated) for operand in node.operands]
            if node.is_and == negated:
                return self._any_of(parts)
            boxes, left_out = self.all_of(parts)
            self.exact &= not left_out
            return boxes
        if node is not None and (kind := self.types.get(node.column)) and kind.comparable:
            try:
                admitted = self._admitted(kind, node, negated)
            except (TypeError, ValueError, OverflowError):
                pass  # the type does not take this value, so the engine has its own way with it
            else:
                return [{node.column: admitted}] if any(admitted) else []
        self.exact = False
        return [{}]

    def all_of(self, parts: Iterable[Boxes]) -> tuple[Boxes, list[Boxes]]:
        """The boxes in all parts, but for the parts that would make them too many, and those."""
        boxes: Boxes = [{}]
        left_out = []
        for part in sorted(parts, key=len):
            if len(boxes) * len(part) > MAX_BOXES:
                left_out.append(part)
            else:
                shared = (self._shared(*pair) for pair in product(boxes, part))
                boxes = [box for box in shared if box is not None]
        return boxes, left_out

    def _shared(self, one: Box, other: Box) -> Box | None:
        box = one | other
        for name in one.keys() & other.keys():
            a, b = one[name], other[name]
            intervals = intersection(self.types[name].storage, a.intervals, b.intervals)
            box[name] = Admitted(intervals, a.null and b.null, a.nan and b.nan)
            if not any(box[name]):
                return None
        return box

    def _any_of(self, parts: Iterable[Boxes]) -> Boxes:
        """The alternatives on any one column become a single box."""
        boxes: Boxes = []
        alone: dict[str, list[Admitted]] = {}
        for box in (box for part in parts for box in part):
            if not box:
                return [{}]
            if len(box) > 1:
                boxes.append(box)
            else:
                [(name, admitted)] = box.items()
                alone.setdefault(name, []).append(admitted)
        for name, each in alone.items():
            intervals, null, nan = zip(*each, strict=True)
            united = union([interval for some in intervals for interval in some])
            boxes.append({name: Admitted(united, any(null), any(nan))})
        if len(boxes) <= MAX_BOXES:
            return boxes
        self.exact = False
        return [{}]

    def _admitted(self, kind: ColumnType, node: Filter, negated: bool) -> Admitted:
        has_nan, nan = kind.storage.dtype.kind == "f", False
        intervals: list[Interval] = []
        if isinstance(node, Comparison):
            operator = _OPPOSITE[node.operator] if negated else node.operator
            intervals = self._compared(kind, operator, node.value, node.slack)
            return Admitted(intervals, nan=has_nan and operator in ("!=", ">", ">="))
        if isinstance(node, Between):
            _check_bounds(kind, node.low, node.high)
            intervals = kind.intervals(node.low, node.high, node.low_closed, node.high_closed)
        elif isinstance(node, Membership):
            if len(node.values) > MAX_VALUES:
                raise OverflowError
            intervals = union([found for each in node.values for found in _equal(kind, each)])
        elif isinstance(node, StartsWith):
            intervals = [kind.prefix(node.text)]
        elif isinstance(node, IsNan):
            if not has_nan:
                raise TypeError
            nan = True
        elif not negated:
            return Admitted([], null=True)
        if negated:
            return Admitted(complement(kind.storage, intervals), nan=has_nan and not nan)
        return Admitted(intervals, nan=nan)

    def _compared(self, kind: ColumnType, operator: str, value: Any, slack: Any) -> list[Interval]:
        _check_bounds(kind, value)
        low = high = value
        if slack:
            self.exact, low, high = False, value - slack, value + slack
        if operator == "!=":
            return complement(kind.storage, [] if slack else _equal(kind, value))
        if operator == "=":
            return kind.intervals(low, high)
        if operator in ("<", "<="):
            return kind.intervals(None, high, True, operator == "<=")
        return kind.intervals(low, None, operator == ">=", True)


def _check_bounds(kind: ColumnType, *values: Any) -> None:
    """In a range, None would be an open end, and an undeclared category would go by value."""
    for value in values:
        if value is None or (kind.ranks and kind.store(value) not in kind.ranks):
            raise ValueError


def _equal(kind: ColumnType, value: Any) -> list[Interval]:
    if value is None:
        raise ValueError
    return kind.intervals(value, value)
