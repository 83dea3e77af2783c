"""Cut text into blocks of whole records, which can then be parsed side by side.

pyarrow splits the fields of a block. The ``csv`` module, which is slower but says where each
record lies, reads the two ends of a file and the blocks that pyarrow refuses.
"""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ubtree.columns.base import arrow
from ubtree.columns.optional import require

MAX_RECORD_BYTES = 256 << 20

_QUOTE = ord('"')
_LONGEST_FIELD = 1 << 16  # of the ``csv`` module, whose own limit belongs to the whole process


class Record(NamedTuple):
    """Fields without their padding, and where the record lies in the bytes that held it."""

    fields: list[str]
    start: int
    stop: int

    @property
    def filled(self) -> int:
        return sum(map(bool, self.fields))


class Block(NamedTuple):
    """Whole records. ``plain`` says that each quote is at the very edge of its field."""

    data: bytes
    offset: int
    plain: bool


class Malformed(Exception):
    """What is wrong at an offset of the text."""

    def __init__(self, offset: int, reason: str) -> None:
        super().__init__(offset, reason)
        self.offset, self.reason = offset, reason


class MalformedRow(ValueError):
    """The same, once its line is known."""

    line: int

    @classmethod
    def at(cls, line: int, error: ValueError) -> MalformedRow:
        malformed = cls(*error.args)
        malformed.line = line
        return malformed


@cache
def quoted_field(delimiter: str) -> re.Pattern[bytes]:
    """A field in quotes with its padding. Group 2 is empty if the quote is never closed."""
    edge = re.escape(delimiter.encode())
    pad = b"" if delimiter == " " else b" *"
    return re.compile(rb'(?<![^%s\r\n])%s("[^"]*(?:""[^"]*)*("?))%s' % (edge, pad, pad))


def records(data: bytes, delimiter: str) -> Iterator[Record]:
    """The records of ``data``, blank lines included."""
    stop = 0

    def lines() -> Iterator[str]:
        nonlocal stop
        for line in data.splitlines(keepends=True):
            stop += len(line)
            yield line.decode(errors="surrogateescape").replace("\0", "\ufffd")

    reader, start = csv.reader(lines(), delimiter=delimiter, skipinitialspace=delimiter != " "), 0
    try:
        for fields in reader:
            yield Record([field.strip() for field in fields], start, stop)
            start = stop
    except csv.Error:
        yield from _long_records(data, start, delimiter)


def _long_records(data: bytes, start: int, delimiter: str) -> Iterator[Record]:
    """The records from ``start`` on, with only the beginning of each very long field."""
    edge = re.escape(delimiter.encode())
    field = re.compile(rb'(?: *"([^"]*(?:""[^"]*)*)"?)?([^%s\r\n]*)(%s|\r\n?|\n|)' % (edge, edge))
    fields = []
    for found in field.finditer(data, start):
        value = (found[1] or found[2])[:_LONGEST_FIELD]
        fields.append(value.decode(errors="replace").strip())
        if found[3] != delimiter.encode() and found.end() > start:
            yield Record(fields, start, found.end())
            fields, start = [], found.end()


def whole_records(data: bytes, end: int, delimiter: str) -> tuple[int, bool]:
    """Where the last record before ``end`` stops, and whether the quotes are plain."""
    codes = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(codes == _QUOTE)
    opening, closing = quotes[::2], quotes[1::2]
    edges = np.zeros(256, np.bool_)
    edges[list(f'{delimiter}"\r\n'.encode())] = True
    before, after = opening[opening > 0] - 1, closing[closing < len(data) - 1] + 1
    plain = bool(edges[codes[before]].all() and edges[codes[after]].all())
    if not plain:
        # A quote inside a bare field, as in 5" disk, opens nothing, so they cannot be paired off.
        found = quoted_field(delimiter).finditer(data)
        quotes = np.array([at for each in found for at in each.span(1)], np.int64)
        quotes[1::2] -= 1  # An unclosed one ends with the data, so beyond ``end``.
    end = _line_start(data, end)
    while (count := int(np.searchsorted(quotes, end))) % 2:
        end = _line_start(data, int(quotes[count - 1]))
    return end, plain


def _line_start(data: bytes, end: int) -> int:
    # A final CR may be half of a line end.
    end -= data[end - 1 : end + 1] == b"\r\n"
    feed = data.rfind(b"\n", 0, end)
    return max(feed, data.rfind(b"\r", feed + 1, end)) + 1


def blocks(chunks: Iterable[bytes], delimiter: str, skip: int, tail: int) -> Iterator[Block]:
    """The text after ``skip`` bytes. The last block has at least ``tail`` bytes, or else all."""
    held: list[bytes] = []
    offset, size, needed = skip, 0, 2 * tail
    for chunk in chunks:
        chunk, skip = chunk[skip:], max(skip - len(chunk), 0)
        held.append(chunk)
        size += len(chunk)
        if size < needed:
            continue
        unquoted = len(chunk) > tail and not any(b'"' in part for part in held)
        if unquoted and (end := _line_start(chunk, len(chunk) - tail)):
            # The usual case, in which the text is copied only once.
            data, rest, plain = b"".join([*held[:-1], memoryview(chunk)[:end]]), chunk[end:], True
        else:
            data = b"".join(held)
            end, plain = whole_records(data, size - tail, delimiter)
            data, rest = data[:end], data[end:]
        if data:
            yield Block(data, offset, plain)
        elif size > MAX_RECORD_BYTES:
            reason = f"a row is longer than {MAX_RECORD_BYTES >> 20} MiB; is a quote left open?"
            raise Malformed(offset, reason)
        held, offset, size = [rest], offset + len(data), len(rest)
        needed = 2 * tail if data else 2 * size
    yield Block(b"".join(held), offset, False)


def quoted_spans(block: Block, delimiter: str) -> tuple[NDArray[Any], NDArray[Any]]:
    """Where the text between the quotes of each field starts, and where it stops."""
    if not block.plain:
        found = quoted_field(delimiter).finditer(block.data)
        spans = np.array([each.span(1) for each in found], np.int64).reshape(-1, 2)
        return spans[:, 0] + 1, np.maximum(spans[:, 1] - 1, spans[:, 0] + 1)
    quotes = np.flatnonzero(np.frombuffer(block.data, np.uint8) == _QUOTE)
    opening, closing = quotes[::2], quotes[1::2]
    # A doubled quote closes one span and opens the next at once.
    apart = opening[1:] != closing[:-1] + 1
    return np.append(opening[:1], opening[1:][apart]) + 1, np.append(
        closing[:-1][apart], closing[-1:]
    )


def check_quotes(block: Block, delimiter: str) -> None:
    """Refuse a quote that is left open, which would swallow the rows after it."""
    ends = (b"", b"\r", b"\n", delimiter.encode())
    for found in quoted_field(delimiter).finditer(block.data):
        # Text may go on after its quotes, but not if they span lines, or the last is escaped.
        must_end = b"\n" in found[1] or b"\r" in found[1] or found[1].endswith(b'\\"')
        if not found[2] or (must_end and block.data[found.end() : found.end() + 1] not in ends):
            raise Malformed(block.offset + found.start(), "a quote is opened but not closed")


def split(block: Block, delimiter: str, width: int) -> list[Any]:
    """One Arrow array of bytes for each of ``width`` columns. A bare empty field is null."""
    data = block.data
    if not block.plain and b'"' in data:
        check_quotes(block, delimiter)
        data = quoted_field(delimiter).sub(rb"\1", data)
    try:
        return _as_bytes(data, delimiter, width)
    except arrow().ArrowInvalid:
        evened = quoted_field(delimiter).sub(rb"\1", _evened(block, delimiter, width))
    try:
        return _as_bytes(evened, delimiter, width)
    except arrow().ArrowInvalid as error:
        raise Malformed(block.offset, f"the rows from here on are malformed: {error}") from None


def _evened(block: Block, delimiter: str, width: int) -> bytes:
    """The records with as many fields as the header, where only empty ones are in excess."""
    lines, mark = [], delimiter.encode()
    for record in records(block.data, delimiter):
        line, count = block.data[record.start : record.stop].rstrip(b"\r\n"), len(record.fields)
        if not record.filled:
            line = mark * (width - 1) if line or width == 1 else b""
        elif count < width or any(record.fields[width:]):
            hint = "; is a quote missing around a value?" if count > width else ""
            reason = f"the row has {count} field{'s' * (count != 1)} and the header {width}{hint}"
            raise Malformed(block.offset + record.start, reason)
        elif count > width:
            line = line.rsplit(mark, count - width)[0]
        lines.append(line + b"\n")
    return b"".join(lines)


def _as_bytes(data: bytes, delimiter: str, width: int) -> list[Any]:
    return parse(
        data,
        delimiter,
        [arrow().large_binary()] * width,
        null_values=[""],
        strings_can_be_null=True,
        quoted_strings_can_be_null=False,
    )


def parse(data: bytes, delimiter: str, types: list[Any], **conversion: Any) -> list[Any]:
    """One array of each Arrow type, by pyarrow on this thread. Raises ``ArrowInvalid``."""
    pa, parser = arrow(), require("pyarrow.csv", "arrow")
    if not data:
        return [pa.nulls(0, kind) for kind in types]
    names = [str(place) for place in range(len(types))]
    table = parser.read_csv(
        pa.BufferReader(data),
        parser.ReadOptions(column_names=names, block_size=len(data) + 1, use_threads=False),
        # With a single column, a blank line is how a null is written.
        parser.ParseOptions(
            delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=len(types) > 1
        ),
        parser.ConvertOptions(column_types=dict(zip(names, types, strict=True)), **conversion),
    )
    return [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]
