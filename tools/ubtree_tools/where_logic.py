"""``and``, ``or``, ``not`` and parentheses around conditions, multiplied out into alternatives.

    expression = term {"or" term}
    term       = factor {"and" factor}
    factor     = condition | "not" factor | "(" expression ")"

Names and values may hold these words and parentheses without quotes, as in ``R and D=6``. So a
word joins two conditions only where both sides can be read as such.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, product
from typing import Generic, TypeVar

_Condition = TypeVar("_Condition")
Alternatives = list[list[tuple[_Condition, bool]]]
"""Any of some lists of conditions that all hold. Beside each stands whether it is negated."""

MAX_ALTERNATIVES = 10_000
MAX_DEPTH = 50
_MOST_PIECES = 8  # of one condition, between joining words that are part of its text
_MARK = re.compile(
    # A quote counts at the start of a word, and so not in St. John's.
    r"""(?<![^\s=,.<>(])(?:"(?:[^"]|"")*"|'(?:[^']|'')*')|[()]|(?<=[\s)])(and|or)(?=[\s(])""",
    re.IGNORECASE,
)
_NOT = re.compile(r"not(?=[\s(])", re.IGNORECASE)


class _LimitError(ValueError):
    """No other reading of the text is tried after this."""


@dataclass(frozen=True)
class Logic(Generic[_Condition]):
    """``read`` takes the text of one condition, and raises ``ValueError`` if it is none."""

    read: Callable[[str], _Condition]

    def expression(
        self, text: str, negated: bool = False, depth: int = 0
    ) -> Alternatives[_Condition]:
        if depth > MAX_DEPTH:
            raise _LimitError(f"conditions may be nested {MAX_DEPTH} deep")
        terms: list[list[Alternatives[_Condition]]] = []
        for word, factor in self._factors(text, negated, depth):
            if word != "and":
                terms.append([])
            terms[-1].append(factor)
        inner, outer = (any_of, all_of) if negated else (all_of, any_of)
        return outer([inner(term) for term in terms])

    def _factors(
        self, text: str, negated: bool, depth: int
    ) -> Iterator[tuple[str, Alternatives[_Condition]]]:
        """Each with the word before it. They are as short as lets the rest be read."""
        joints = [mark for mark, level in _marks(text) if mark[1] and not level]
        starts = [0, *(joint.end() for joint in joints)]
        ends = [*(joint.start() for joint in joints), len(text)]
        found: dict[int, tuple[Alternatives[_Condition], int]] = {}
        mistakes: dict[int, ValueError] = {}
        for first in reversed(range(len(starts))):
            for last in range(first, min(first + _MOST_PIECES, len(starts))):
                if last + 1 == len(starts) or last + 1 in found:
                    try:
                        piece = text[starts[first] : ends[last]].strip()
                        found[first] = self._factor(piece, negated, depth), last + 1
                        break
                    except _LimitError:
                        raise
                    except ValueError as error:
                        mistakes.setdefault(first, error)
        if 0 not in found:
            raise mistakes[min(found, default=len(starts)) - 1]
        at = 0
        while at < len(starts):
            word = joints[at - 1][1].lower() if at else ""
            factor, at = found[at]
            yield word, factor

    def _factor(self, text: str, negated: bool, depth: int) -> Alternatives[_Condition]:
        outermost = [mark.span() for mark, level in _marks(text) if not level]
        if text.startswith("(") and outermost == [(0, 1), (len(text) - 1, len(text))]:
            return self.expression(text[1:-1], negated, depth + 1)
        try:
            return [[(self.read(text), negated)]]
        except ValueError:
            if not _NOT.match(text):
                raise
        if depth > MAX_DEPTH:
            raise _LimitError(f"conditions may be nested {MAX_DEPTH} deep")
        return self._factor(text[3:].strip(), not negated, depth + 1)


def has_logic(text: str) -> bool:
    """Whether ``text`` could be more than one plain condition."""
    text = text.strip()
    joins = any(mark[1] for mark in _MARK.finditer(text))
    return joins or text.startswith("(") or _NOT.match(text) is not None


def _marks(text: str) -> Iterator[tuple[re.Match[str], int]]:
    """Parentheses, joining words and quotes, each with the number of parentheses around it."""
    level = 0
    for mark in _MARK.finditer(text):
        level -= mark[0] == ")"
        if level < 0:
            raise ValueError("a ) has no ( before it; if it is part of a text, use quotes")
        yield mark, level
        level += mark[0] == "("
    if level:
        raise ValueError("a ( is not closed; if it is part of a text, use quotes")


def any_of(parts: Sequence[Alternatives[_Condition]]) -> Alternatives[_Condition]:
    _check_count(sum(map(len, parts)))
    return list(chain(*parts))


def all_of(parts: Sequence[Alternatives[_Condition]]) -> Alternatives[_Condition]:
    _check_count(math.prod(map(len, parts)))
    return [list(chain(*picked)) for picked in product(*parts)]


def _check_count(count: int) -> None:
    if count > MAX_ALTERNATIVES:
        raise _LimitError(
            f"multiplied out, this has more than {MAX_ALTERNATIVES:,} alternatives; "
            "for any of several values write a list, as in a=1,2"
        )
