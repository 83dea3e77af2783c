"""Cut a JSON text into its records, some at a time, with the standard library's parser."""

from __future__ import annotations

import codecs
import json
import re
from collections.abc import Callable, Iterator
from decimal import Decimal
from typing import Any, NamedTuple

from ubtree.columns.base import brief
from ubtree.columns.nested import too_deep

MAX_RECORD_BYTES = 256 << 20

# RFC 7464 puts a control character before each record, and joined files keep their marks.
_SPACE = re.compile(r"[ \t\r\n\x1e\ufeff]*")
_COMMA = re.compile(r"[ \t\r\n]*(,?)[ \t\r\n]*")
_LONGEST_TOKEN = 16

Shortcut = Callable[[str], Any]
"""Takes a text that may be whole records, one after the other. None declines it."""


class Malformed(Exception):
    """What is wrong on a line."""

    def __init__(self, line: int, reason: object) -> None:
        super().__init__(f"line {line}: {reason}")


class Records(NamedTuple):
    """``starts`` are their places in ``text``, whose own first line is ``line``."""

    records: list[dict[str, Any]]
    starts: list[int]
    text: str
    line: int

    def line_of(self, record: int) -> int:
        return self.line + self.text.count("\n", 0, self.starts[record])


class Scanner:
    """Reads objects that follow one another, by themselves or in arrays.

    Attributes:
        has_array: Whether an array of records has been seen.
        repeated: The first key that an object had twice, and the line of its record.
    """

    def __init__(self, chunks: Iterator[bytes], exact: bool, shortcut: Shortcut) -> None:
        """With ``exact``, fractions are ``Decimal``."""
        self._shortcut = shortcut
        self._chunks, self._utf8 = chunks, codecs.getincrementaldecoder("utf-8")()
        self._decode: Callable[[str, int], tuple[Any, int]] = json.JSONDecoder(
            object_pairs_hook=self._object, parse_float=Decimal if exact else None
        ).raw_decode
        self._text, self._line, self._is_all = "", 1, False
        self._in_array = self._needs_comma = self.has_array = False
        self._repeat: str | None = None
        self.repeated: tuple[str, int] | None = None

    def _object(self, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        members = dict(pairs)
        if len(members) < len(pairs) and self.repeated is None:
            seen: set[str] = set()
            self._repeat = next(key for key, _ in pairs if key in seen or seen.add(key))  # type: ignore[func-returns-value]
        return members

    def __iter__(self) -> Iterator[Any]:
        """``Records``, or what the shortcut has made of them."""
        while not self._is_all:
            self._read_more()
            if not self._is_all and (result := self._try_shortcut()) is not None:
                yield result
                continue
            block = Records([], [], self._text, self._line)
            end = self._scan(block)
            self._text, self._line = self._text[end:], self._line_at(end)
            if block.records:
                yield block
        if self._in_array:
            raise Malformed(self._line, "the array is not closed; is the file cut off?")

    def _try_shortcut(self) -> Any:
        """Up to the last record that starts as the first does. If that is none, parsing fails."""
        text = self._text
        if self._needs_comma or not text.startswith("{"):
            return None
        start = text[: text.find(":", 0, 200) + 1] or "{"
        end = text.rfind(start)
        some = text[:end].rstrip(" \t\r\n")
        if not some.endswith("}," if self._in_array else "}"):
            return None
        if self._in_array:  # to part two elements of an inner array so would be an error
            some = re.sub(rf"}},\s*(?={re.escape(start)})", "}\n", some[:-1])
        if (result := self._shortcut(some)) is not None:
            self._text, self._line = text[end:], self._line_at(end)
        return result

    def _read_more(self) -> None:
        """At least as much again as is held, so that a long record is not parsed too often."""
        if len(self._text) > MAX_RECORD_BYTES:
            raise Malformed(self._line, f"a record is longer than {MAX_RECORD_BYTES >> 20} MiB")
        parts, size = [self._text], 0
        while size <= len(self._text) and not self._is_all:
            chunk = next(self._chunks, None)
            self._is_all = chunk is None
            try:
                parts.append(self._utf8.decode(chunk or b"", self._is_all))
            except UnicodeDecodeError as error:
                line = (
                    self._line
                    + "".join(parts).count("\n")
                    + error.object.count(b"\n", 0, error.start)
                )
                raise Malformed(line, "it is not UTF-8") from error
            size += len(parts[-1])
        self._text = "".join(parts)

    def _scan(self, block: Records) -> int:
        """Add all whole records, and return where the rest starts."""
        text, at = self._text, 0
        while True:
            gap: Any = (_COMMA if self._needs_comma else _SPACE).match(text, at)
            if self._needs_comma and gap[1]:
                self._needs_comma = False
            at = int(gap.end())
            if at == len(text):
                return at
            if text[at] == "{" and not self._needs_comma:
                if (end := self._add_record(block, at)) is None:
                    return at
                at, self._needs_comma = end, self._in_array
            elif text[at] == "[]"[self._in_array]:
                self._in_array, self._needs_comma, self.has_array = not self._in_array, False, True
                at += 1
            else:
                wanted = "a comma" if self._needs_comma else "a record, which is an object in { },"
                found = brief(text[at : at + 30].splitlines()[0])
                raise Malformed(self._line_at(at), f"{wanted} should be in place of {found}")

    def _add_record(self, block: Records, at: int) -> int | None:
        """None if the text so far ends inside it."""
        try:
            record, end = self._decode(self._text, at)
        except json.JSONDecodeError as error:
            near_end = error.pos + _LONGEST_TOKEN >= len(self._text)
            if not self._is_all and (near_end or error.msg.startswith("Unterminated")):
                return None
            raise Malformed(self._line_at(error.pos), f"{error.msg.removesuffix(' at')}") from None
        except RecursionError:
            raise Malformed(self._line_at(at), too_deep()) from None
        except (ValueError, ArithmeticError):
            raise Malformed(self._line_at(at), "a number has too many digits") from None
        if self._repeat is not None:
            self.repeated, self._repeat = (self._repeat, self._line_at(at)), None
        block.records.append(record)
        block.starts.append(at)
        return end

    def _line_at(self, place: int) -> int:
        return self._line + self._text.count("\n", 0, place)
