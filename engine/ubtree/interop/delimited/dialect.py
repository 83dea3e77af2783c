"""Find the table in a file: its delimiter, its header, and the titles and footers around it."""

from __future__ import annotations

import codecs
import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import cache
from itertools import islice
from typing import NamedTuple

from ubtree.columns.base import brief
from ubtree.interop.csv_file import CsvFile, option
from ubtree.interop.delimited.decoding import ENCODING_HINT, Source, count_lines
from ubtree.interop.delimited.escapes import hidden, shown_text
from ubtree.interop.delimited.locales import NULL_WORDS
from ubtree.interop.delimited.records import MalformedRow, Record, records

HEAD_BYTES = 1 << 18
TAIL_BYTES = 1 << 15

_HEAD_RECORDS = 200
# In the order of preference: text holds commas more often than it holds the others.
_DELIMITERS = "\t;,|"
_DECLARED_DELIMITER = re.compile(rb'"?sep=([\t -~])"?[,;\t ]*(?:\r\n?|\n)', re.IGNORECASE)
_VALUE = re.compile(r"[-+\u2212(]?[.,]?\d[\d.,:/'eETZ+\-)\s]*")
_YEAR = re.compile(r"(1[5-9]|2[01])\d\d([-/]\d\d){0,2}")
_UNIT = re.compile(r"[\[(].*[\])]|[^\W\d]{1,7}[23]?([/^ ]\w{1,4})*|[%‰°$€£]\w?")
# Such as degrees_north, m s-1, W/m^2 and 1e-3, as scientists' programs write them.
_LONG_UNIT = re.compile(
    r"[^\W\d]+(_[^\W\d]+)+|[^\W\d]{1,12}(\^?-?\d)?([/ .*][^\W\d]{1,12}(\^?-?\d)?){1,3}"
    r"|[^\W\d]{1,3}\^?-?\d|(?i:(kilo|milli|micro|deci|centi)[a-z]+|fahrenheit|dimensionless)"
)
_DASHES = re.compile(r"[-\u2013\u2014=]+")
_TOTAL = re.compile(
    r"(grand |sub)?totals?:?|(sum|summe|gesamt|insgesamt|totale|totaal):?", re.IGNORECASE
)
_REMARK = re.compile(r"#|```|\(\d+ rows?|\x1a|\S+:( |$)|\S+( \S+){2}")

Note = Callable[[str], None]


class Layout(NamedTuple):
    """``names`` has one name for each field; those in ``unnamed`` were made up.

    ``header`` is the line of names as the file has it.
    """

    delimiter: str
    names: list[str]
    unnamed: set[str]
    start: int
    header: bytes = b""


def find_layout(source: Source, file: CsvFile, note: Note) -> Layout:
    """Read the head of the file. ``start`` is the offset of its first row."""
    head = b""
    with closing(source.chunks(HEAD_BYTES)) as chunks:
        for chunk in chunks:
            head += chunk
            if len(head) >= HEAD_BYTES and (
                not file.header or count_lines(head) > file.header + _HEAD_RECORDS
            ):
                break
    start, delimiter = 0, file.delimiter
    if declared := _DECLARED_DELIMITER.match(head):
        start, delimiter = declared.end(), delimiter or declared[1].decode()
    first = start
    if file.header:
        start = sum(map(len, head.splitlines(keepends=True)[: file.header - 1]))

    @cache
    def sample(mark: str) -> list[Record]:
        return list(islice(records(head[start:], mark), _HEAD_RECORDS))

    present = [mark for mark in _DELIMITERS if mark.encode() in head] or [","]
    delimiter = delimiter or max(present, key=lambda mark: _consistency(sample(mark)))
    rows = sample(delimiter)
    if not any(row.filled for row in rows):
        raise source.error(f"there is nothing from line {file.header or 1} on")
    if file.delimiter is None and not declared and _consistency(rows)[0] < 0:
        if file.escape is None and _needs_escapes(head[start:], present):
            line = count_lines(head[: head.index(b"\\", start)]) + 1
            raise MalformedRow.at(line, source.error(f"line {line} has too many fields"))
        # A single column, whose values may hold any of the marks.
        delimiter = "\x1f"
        rows = sample(delimiter)

    if file.header == 0:
        names = [f"column_{place + 1}" for place in range(_usual_width(rows))]
        return Layout(delimiter, names, set(), start)
    place = 0 if file.header else _header_place(rows)
    header, body = rows[place], [row for row in rows[place + 1 :] if row.filled]
    line = count_lines(head[: start + header.start]) + 1
    if not header.filled:
        raise source.error(f"line {line} is empty, so it cannot be the header")
    if re.search("[\udc80-\udcff]", "".join(header.fields)):
        raise source.error(f"line {line} is not UTF-8; {ENCODING_HINT}")
    if file.header is None and _is_data(header, body):
        raise source.error(
            f"line {line} looks like data, not like column names; if it holds the names, give "
            f"{option('header', line)}, and if no line does, 0"
        )
    if above := head[first : start + header.start].strip():
        lines = "line 1" if line == 2 else f"lines 1 to {line - 1}"
        note(
            f"skipped {lines} above the header: {excerpt(above)}; if the names are not on "
            f"line {line}, give theirs as in {option('header', 1)}"
        )
    stop = header.stop
    if file.header is None and _are_units(body, file.nulls):
        stop = body[0].stop
        units = start + body[0].start
        note(
            f"skipped the units under the header, on line {count_lines(head[:units]) + 1}: "
            f"{excerpt(head[units:])}; to keep that row, give {option('header', line)}"
        )
    names = list(map(shown_text, header.fields)) if file.escape else header.fields
    raw = head[start + header.start : start + header.stop]
    return Layout(delimiter, *_names(names, body, note), start + stop, raw)


def excerpt(data: bytes) -> str:
    """The first line of ``data`` that is not blank, for a message."""
    return brief(data.lstrip()[:400].splitlines()[0].decode(errors="replace"))


def _usual_width(rows: list[Record]) -> int:
    widths = Counter(len(row.fields) for row in rows if row.filled)
    return max(widths, key=lambda width: (width > 1 and widths[width], width), default=1)


def _consistency(rows: list[Record]) -> tuple[float, bool]:
    """How well a delimiter explains the rows: below zero if they are a single column."""
    rows = [row for row in rows if row.filled]
    width = _usual_width(rows)
    places = [place for place, row in enumerate(rows) if len(row.fields) == width]
    if width == 1:
        return -1, False
    if places[0] and (len(places) < 2 or places[1] != places[0] + 1):
        return (-1 if len(rows) > places[0] + 1 or not places[0] > 1 else 0), False
    if places[0] == 1 and width == 2 and all(map(str.isdigit, rows[1].fields)):
        return -1, False  # one name above numbers with a decimal comma
    return len(places), width > 2


def _needs_escapes(head: bytes, marks: list[str]) -> bool:
    """Whether a delimiter gives all rows one width, once a backslash is taken for an escape."""
    if not any(b"\\" + mark.encode() in head for mark in marks):
        return False
    plain = b"".join(hidden([head], "\\", None))
    samples = (list(islice(records(plain, mark), _HEAD_RECORDS)) for mark in marks)
    widths = ({len(row.fields) for row in rows if row.filled} for rows in samples)
    return any(len(each) == 1 and each != {1} for each in widths)


def _header_place(rows: list[Record]) -> int:
    width = _usual_width(rows)
    full = [row.fields for row in rows if len(row.fields) == width]
    used = sum(map(any, zip(*full, strict=True)))
    for place, row in enumerate(rows):
        if not row.filled:
            continue
        below = rows[place + 1] if place + 1 < len(rows) else None
        if width > 1 and below is not None:
            label = row.fields[0]
            if label.endswith(":") and not row.fields[-1].endswith(":"):
                continue
            # pandas and R give no name to the first column.
            names_all = not label and row.filled == used - 1
            if 2 * row.filled <= used and not names_all:
                continue
            names_follow = below.filled > row.filled and not names_all and not _has_values(below)
            if names_follow and any(map(_has_values, rows[place + 2 : place + 5])):
                continue  # a title, or the names of groups of columns
            if len(row.fields) < width and (len(below.fields) != width or not below.filled):
                continue
        return place
    return next(place for place, row in enumerate(rows) if row.filled)


def _has_values(row: Record) -> bool:
    return any(map(_VALUE.fullmatch, row.fields))


def _value_columns(rows: Sequence[Record]) -> list[int]:
    """The places of the columns that hold numbers or times."""
    columns = zip(*(row.fields for row in rows[:20] if len(row.fields) > 0), strict=False)
    known = ([field for field in column if field not in NULL_WORDS] for column in columns)
    return [
        place
        for place, fields in enumerate(known)
        if 2 * sum(1 for field in fields if _VALUE.fullmatch(field)) > len(fields)
    ]


def _is_data(header: Record, body: list[Record]) -> bool:
    fields = header.fields
    over_values = [fields[place] for place in _value_columns(body) if place < len(fields)]
    over_values = [field for field in over_values if field not in NULL_WORDS]
    if not over_values or not all(map(_VALUE.fullmatch, over_values)):
        return False
    # Years head the columns of statistics, and pandas numbers those that have no name.
    counted = over_values == [str(n) for n in range(len(over_values))]
    years = all(map(_YEAR.fullmatch, over_values))
    years = years and not any(
        _YEAR.fullmatch(row.fields[place]) for row in body[:1] for place in _value_columns(body[:1])
    )
    return not (years or (counted and not fields[0]))


def _are_units(body: list[Record], nulls: Sequence[str]) -> bool:
    if len(body) < 3 or len(body[0].fields) < 2 or _has_values(body[0]):
        return False
    marks = {place: f for place, f in enumerate(body[0].fields) if f not in (*NULL_WORDS, *nulls)}
    units = {place: field for place, field in marks.items() if not _DASHES.fullmatch(field)}
    values, dashed = set(_value_columns(body[1:])), marks.keys() - units.keys()
    # Dashes that come again are marks for missing values.
    are_marks = any(
        row.fields[place : place + 1] == [marks[place]] for row in body[1:] for place in dashed
    )
    if not units:
        return bool(dashed & values) and len(dashed) > 1 and not are_marks
    is_alone = len(units) == body[0].filled == 1 and not body[0].fields[0]
    return (
        (len(units) > 1 or is_alone or (bool(dashed) and not are_marks))
        and all(place in values or field[0] in "[(" for place, field in units.items())
        and all(_UNIT.fullmatch(field) or _LONG_UNIT.fullmatch(field) for field in units.values())
        and not {field.lower() for field in units.values()} & {"nan", "inf", "true", "false"}
    )


def _names(fields: list[str], body: list[Record], note: Note) -> tuple[list[str], set[str]]:
    width = _usual_width(body) if body else len(fields)
    while len(fields) > width and not fields[-1]:
        fields = fields[:-1]
    # Only the rows end in a delimiter.
    if not any(field for row in body for field in row.fields[len(fields) :]) and all(
        len(row.fields) == width for row in body
    ):
        fields = fields + [""] * (width - len(fields))
    names: list[str] = []
    taken, seen, unnamed = set(fields), set(), set()
    for place, field in enumerate(fields, 1):
        name, repeat = field, 1
        if not field or field in seen:
            name = field or f"column_{place}"
            while name in taken:
                repeat += 1
                name = f"{field or f'column_{place}'}_{repeat}"
            if field:
                note(f"the second column called {brief(field)} is named {brief(name)}")
            else:
                unnamed.add(name)
        taken.add(name)
        seen.add(field)
        names.append(name)
    return names, unnamed


def without_headers(data: bytes, layout: Layout) -> tuple[bytes, list[int]]:
    """``data`` with the headers of joined files blanked out, and where they were."""
    header = layout.header
    if len(layout.names) == 1 or not header or header not in data:
        return data, []
    blanked, starts = bytearray(data), []
    for row in records(data, layout.delimiter):
        if data[row.start : row.stop].removeprefix(codecs.BOM_UTF8) == header:
            # As long as before, so that offsets still hold.
            blanked[row.start : row.stop] = b"\n" * (row.stop - row.start)
            starts.append(row.start)
    return bytes(blanked), starts


def footer_start(data: bytes, layout: Layout, lines: int | None) -> int:
    """Where the rows end in ``data``, the last block of a file."""
    if lines is not None:
        kept = data.splitlines(keepends=True)
        return sum(map(len, kept[: max(len(kept) - lines, 0)]))
    width = len(layout.names)
    last = data.rstrip(b"\r\n")
    last = last[max(last.rfind(b"\n"), last.rfind(b"\r")) + 1 :]
    if width == 1 or (
        b'"' not in last and any(_is_row(row, width) for row in records(last, layout.delimiter))
    ):
        return len(data)
    rows = list(records(data, layout.delimiter))
    end = len(rows)
    while end and not _is_row(rows[end - 1], width):
        end -= 1
    # A row with one value is a remark only where it stands apart, or where numbers should be.
    numbered = 0 in _value_columns([row for row in rows[max(end - 20, 0) : end] if row.filled])
    apart = False
    for row in rows[end:]:
        if not row.filled:
            apart = apart or len(row.fields) < width or end > 0
            continue
        label = next(filter(None, row.fields))
        if apart or (end and _is_total(row)):
            return row.start
        if _REMARK.match(label) and (numbered or (len(row.fields) == 1)):
            return row.start
    return len(data)


def _is_row(row: Record, width: int) -> bool:
    """Whether the record cannot be part of a footer."""
    if not row.filled or _is_total(row):
        return False
    if row.filled == 1:
        return not row.fields[0] or bool(_VALUE.fullmatch(row.fields[0]))
    return len(row.fields) >= width or 2 * row.filled > width


def _is_total(row: Record) -> bool:
    label, *others = filter(None, row.fields)
    return bool(_TOTAL.fullmatch(label)) and all(map(_VALUE.fullmatch, others))
