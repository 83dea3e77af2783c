"""Parse ``--where`` options into the conditions of a query.

    option    = expression | "or"
    condition = subject ("=" item {"," item} | ("<" | "<=" | ">" | ">=" | "!=") word)
              | extent relation item
    subject   = column | extent | "length(" extent ")"
    item      = word | word ".." [word] | ".." word | word "*" | "null"
    word      = text without marks, or any text in quotes, where a doubled quote stands for one

An expression (where_logic.py) joins conditions by "and", "or", "not" and parentheses.
spatial_parser.py reads those on geometries.

The same text selects rows to delete, so whatever could be a slip is refused rather than guessed.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import is_dataclass
from itertools import chain
from typing import Any, NamedTuple

import ubtree
from ubtree.columns.schema import same_name
from ubtree.query.conditions import RELATIONS, AllOf
from ubtree_tools.literals import has_declared_rank, holds_text, length_type, read_value
from ubtree_tools.spatial_parser import spatial_condition
from ubtree_tools.text import resolve
from ubtree_tools.where_logic import Alternatives, Logic, all_of, has_logic

Where = dict[str, Any] | list[dict[str, Any]]

_QUOTED = re.compile(r""""(?:[^"]|"")*"(?!")|'(?:[^']|'')*'(?!')""")
_BARE_NAME = re.compile(r"(?:(?!!=)[^=<>])*")
_BARE_VALUE = re.compile(r"(?:(?!\.\.)[^=<>,*])*")
_LENGTH = re.compile(r"\s*length\s*\((.*?)\)(?=\s*[=<>!])", re.IGNORECASE)
_RELATION = re.compile(r"\s+([A-Za-z_-]+)(?=\s+[^\s=<>!])")
_CONJUNCTION = re.compile(r"\s(and|or|&&|\|\|)\s", re.IGNORECASE)
_CLOSED: dict[tuple[bool, bool], Any] = {
    (True, True): "both",
    (True, False): "left",
    (False, True): "right",
    (False, False): "neither",
}


class Phrase(NamedTuple):
    """An unquoted value with ``and`` or ``or`` in it. It may be a name, or meant as two values."""

    column: str
    operator: str
    text: str
    conjunction: str
    condition: object
    """What finds the rows that have this value."""


class _Word(NamedTuple):
    text: str
    quoted: bool
    conjunction: str | None = None

    @property
    def is_null(self) -> bool:
        return not self.quoted and self.text.lower() == "null"


class _Span(NamedTuple):
    """A range that a second option may still give its other end."""

    low: Any = None
    high: Any = None
    with_low: bool = True
    with_high: bool = True
    meaning: str | None = None
    """On an extent: ``length``, or the name of a relation."""


class _Parser:
    """Reads one condition from left to right."""

    def __init__(self, text: str, schema: Mapping[str, str], extents: Mapping[str, str]) -> None:
        self.text, self.rest, self.operator = text, text, "="
        self.phrases: list[Phrase] = []
        self.meaning: str | None = None
        types = {**schema, **extents}
        length = _LENGTH.match(text)
        # A name may hold spaces, so any later word could be the relation.
        subject = re.split("[=<>]|!=", text)[0]
        is_column = subject != text and same_name(subject, types) is not None
        words = [] if is_column else list(_RELATION.finditer(subject))
        before = {word: text[: word.start()].strip(" \"'") for word in words}
        related = [word for word in words if same_name(before[word], extents)]
        related = related or [w for w in words if subject == text and w[1].lower() in RELATIONS]
        if length and not is_column:
            self.column = resolve("extent", length[1].strip(" \"'"), extents)
            self.meaning, self.rest = "length", text[length.end() :].lstrip()
            self._operator()
        elif related:
            word = related[-1]
            self.column, self.rest = resolve("extent", before[word], extents), text[word.end() :]
            self.meaning = resolve("relation", word[1].replace("-", "_"), RELATIONS)
        else:
            name = self._word(_BARE_NAME)
            self._operator(found_name=name is not None)
            self.column = resolve("column", name.text if name else "", types)
        self.type, self.is_extent = types[self.column], self.column in extents
        if self.meaning == "length":
            self.type = length_type(self.type)

    def _operator(self, found_name: bool = True) -> None:
        self.operator = self._take("<=", ">=", "!=", "==", "=", "<", ">")
        if not found_name or not self.operator:
            raise ValueError("expected a column, a comparison and a value, as in a=1..2 or a>=1")

    def condition(self) -> object:
        if typo := self._take("<", ">", "="):
            raise ValueError(f"{self.operator}{typo} is no comparison; use =, !=, <, <=, > or >=")
        if self.meaning and self.operator in ("<", ">", "!="):
            raise ValueError("a length is compared with =, <= or >=")
        condition = self._items() if self.operator in ("=", "==") else self._comparison()
        if self.rest:
            raise ValueError(
                f"unexpected {self.rest!r}; join conditions by 'and' or 'or', "
                "and put text that holds , .. * = < or > in quotes"
            )
        return self._with_meaning(condition) if self.meaning else condition

    def _with_meaning(self, condition: object) -> object:
        if isinstance(condition, list):
            return [self._with_meaning(item) for item in condition]
        if condition is None or isinstance(condition, ubtree.Prefix):
            raise ValueError(f"{self.meaning} takes a value or a range, as in 1..2")
        span = condition if isinstance(condition, _Span) else _Span(condition, condition)
        return span._replace(meaning=self.meaning)

    def _items(self) -> object:
        items = [self._item()]
        while self._take(","):
            items.append(self._item())
        return items if len(items) > 1 else items[0]

    def _item(self) -> object:
        first = self._word(_BARE_VALUE)
        if self._take("..."):
            raise ValueError("a range has two dots, as in 1..2 or 0..0.5")
        if self._take(".."):
            last = self._word(_BARE_VALUE)
            if first is None and last is None:
                raise ValueError("a range needs at least one end")
            return _Span(first and self._value(first), last and self._value(last))
        if self._take("*"):
            if first is None or not holds_text(self.type):
                raise ValueError("* goes after the start of a text, as in zone=Europe/*")
            return self._value(first, is_prefix=True)
        return None if first and first.is_null else self._value(first)

    def _comparison(self) -> object:
        word = self._word(_BARE_VALUE)
        if self.operator == "!=" and word and word.is_null:
            return _Span()
        value = self._value(word)
        inclusive = self.operator in ("<=", ">=")
        below, above = _Span(high=value, with_high=inclusive), _Span(low=value, with_low=inclusive)
        if self.operator == "!=":
            return [below, above] if self.is_extent else ubtree.Not(value)
        return below if self.operator.startswith("<") else above

    def _value(self, word: _Word | None, is_prefix: bool = False) -> Any:
        if word is None:
            raise ValueError('a value is missing; write null for no value, or "" for empty text')
        if word.is_null:
            raise ValueError("null has no order; write a=null or a!=null")
        value: Any = read_value(word.text, self.type)
        if is_prefix:
            value = ubtree.Prefix(value)
        if word.conjunction and holds_text(self.type):
            phrase = Phrase(self.column, self.operator, word.text, word.conjunction, value)
            self.phrases.append(phrase)
        return value

    def _take(self, *marks: str) -> str:
        """Consume the first of these marks that comes next, if any does."""
        mark = next((mark for mark in marks if self.rest.startswith(mark)), "")
        self.rest = self.rest[len(mark) :].lstrip()
        return mark

    def _word(self, bare: re.Pattern[str]) -> _Word | None:
        self.rest = self.rest.lstrip()
        quoted = self.rest.startswith(('"', "'"))
        found = (_QUOTED if quoted else bare).match(self.rest)
        if found is None:
            raise ValueError(f"the quote {self.rest[0]} is not closed")
        start = len(self.text) - len(self.rest)
        text = self._take(found[0]).rstrip()
        if quoted:
            return _Word(text[1:-1].replace(text[0] * 2, text[0]), quoted)
        # The spaces around the word count, for the last item of "JFK, LGA, or EWR".
        joined = _CONJUNCTION.search(self.text, max(0, start - 1), start + len(found[0]))
        conjunction = joined[1] if joined and joined[1] != text else None
        return _Word(text, quoted, conjunction) if text else None


class _Subject(NamedTuple):
    """In place of the parser, for a spatial condition."""

    column: Any
    type: str = "geometry"
    is_extent: bool = False
    phrases: tuple[Phrase, ...] = ()


class _Condition(NamedTuple):
    text: str
    parser: _Parser | _Subject
    value: object


def parse_where(
    texts: Iterable[str],
    schema: Mapping[str, str],
    extents: Mapping[str, str] | None = None,
) -> Where:
    """The ``where`` that ``texts`` say. A mistake raises ``ValueError``.

    ``extents`` has the type of each extent's ends. The text ``or`` starts another box.
    """
    groups = _groups(texts, schema, extents or {})
    boxes = [_box(each, is_plain=len(group) == 1) for group in groups for each in group]
    return boxes if len(boxes) > 1 else boxes[0]


def phrases_in(
    texts: Iterable[str],
    schema: Mapping[str, str],
    extents: Mapping[str, str],
) -> list[Phrase]:
    """The phrases in options that ``parse_where`` accepts. Only the rows can tell what they are."""
    phrases = (
        phrase._replace(operator="!=") if negated else phrase
        for group in _groups(texts, schema, extents)
        for condition, negated in chain(*group)
        for phrase in condition.parser.phrases
    )
    return list(dict.fromkeys(phrases))


def _groups(
    texts: Iterable[str],
    schema: Mapping[str, str],
    extents: Mapping[str, str],
) -> list[Alternatives[_Condition]]:
    """What the options say between those that are ``or``."""

    def read(text: str) -> _Condition:
        if (spatial := spatial_condition(text, schema)) is not None:
            return _Condition(text, _Subject(spatial[0]), spatial[1])
        parser = _Parser(text, schema, extents)
        return _Condition(text, parser, parser.condition())

    groups: list[list[Alternatives[_Condition]]] = [[]]
    for text in texts:
        if text.strip().lower() == "or":
            groups.append([])
            continue
        try:
            groups[-1].append(_option(text, read))
        except ValueError as error:
            raise ValueError(f"in {text!r}: {error}") from None
    # An empty box would match every row.
    if len(groups) > 1 and not all(groups):
        raise ValueError("'or' needs a condition on each side, as in -w a=1 -w or -w b=2")
    return [all_of(group) for group in groups]


def _option(text: str, read: Callable[[str], _Condition]) -> Alternatives[_Condition]:
    """What can be read as one condition is one, whatever words its value holds."""
    try:
        return [[(read(text), False)]]
    except ValueError:
        if not has_logic(text):
            raise
        return Logic(read).expression(text)


def _box(conditions: list[tuple[_Condition, bool]], *, is_plain: bool) -> dict[str, Any]:
    """Only a plain box stands as it was written, so that a contradiction in it is a slip."""
    by_column: dict[str, list[object]] = {}
    types, equalities = {}, set()
    for (text, parser, value), negated in conditions:
        types[parser.column] = parser.type
        if negated:
            value = (
                None
                if isinstance(value, _Span) and value == _Span()
                else ubtree.Not(_finish(value, parser.type))
            )
        elif is_plain and not parser.is_extent and _lists_values(value):
            if parser.column in equalities:
                raise ValueError(
                    f"in {text!r}: a column takes one condition of equality; "
                    "for any of several values write a list, as in a=1,2"
                )
            equalities.add(parser.column)
        known = by_column.setdefault(parser.column, [])
        if is_plain and known and (span := _join(known[-1], value, parser)):
            known[-1] = span
        else:
            known.append(value)
    finished = {name: [_finish(v, types[name]) for v in each] for name, each in by_column.items()}
    return {name: AllOf((*each,)) if each[1:] else each[0] for name, each in finished.items()}


def _lists_values(condition: object) -> bool:
    if isinstance(condition, list):
        return all(map(_lists_values, condition))
    return not is_dataclass(condition) and not isinstance(condition, _Span)


def _join(first: object, second: object, parser: _Parser | _Subject) -> _Span | None:
    """A lower and an upper bound as one range."""
    if not (
        isinstance(first, _Span)
        and isinstance(second, _Span)
        and first.meaning == second.meaning
        and first.meaning not in RELATIONS
    ):
        return None
    for lower, upper in ((first, second), (second, first)):
        if lower.high is None and upper.low is None:
            # If one bound compares by rank and one by value, a range would take both by value.
            ranked = {has_declared_rank(end, parser.type) for end in (lower.low, upper.high)}
            if parser.is_extent or len(ranked) == 1:
                return lower._replace(high=upper.high, with_high=upper.with_high)
    return None


def _finish(condition: object, column_type: str) -> object:
    if isinstance(condition, list):
        return [_finish(item, column_type) for item in condition]
    if not isinstance(condition, _Span):
        return condition
    low, high, with_low, with_high, meaning = condition
    if meaning == "length":
        return ubtree.Length(low, high)
    if meaning is not None:
        return ubtree.Relation(meaning, low, high)
    # A pair that starts with text such as "!=" would be taken for a comparison.
    if with_low and with_high and not holds_text(column_type):
        return (low, high)
    return ubtree.Range(low, high, closed=_CLOSED[with_low, with_high])
