"""Read a CSV file in one pass, on several threads and in bounded memory.

Each block is converted to the types that suit it, and kept in a spool. No row is handed on until
the last block is in, so a type that shows late is never missed. If that block changes what an
earlier one meant, as when numbers turn out to be codes, the file is read a second time.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from functools import cache, partial
from itertools import islice
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ubtree.columns import ColumnType
from ubtree.columns.base import arrow, brief, null_vector
from ubtree.columns.parsing import FLOAT64, TEXT
from ubtree.columns.schema import check_names, restate
from ubtree.columns.vector import Vector
from ubtree.interop.arrow_cells import ArrowCells
from ubtree.interop.casting import Misfit
from ubtree.interop.cells import Cells
from ubtree.interop.csv_file import CsvFile, option
from ubtree.interop.delimited.decoding import Source, count_lines
from ubtree.interop.delimited.dialect import (
    TAIL_BYTES,
    excerpt,
    find_layout,
    footer_start,
    without_headers,
)
from ubtree.interop.delimited.direct import expected_type, read_directly
from ubtree.interop.delimited.escapes import shown_fields
from ubtree.interop.delimited.fields import Fields, buffers_of, padded_in_quotes
from ubtree.interop.delimited.inference import Finding, settle
from ubtree.interop.delimited.records import (
    Block,
    Malformed,
    MalformedRow,
    blocks,
    records,
    split,
)
from ubtree.interop.delimited.spool import Spool
from ubtree.interop.delimited.surprises import Surprise, looks_typed, surprise_in
from ubtree.interop.delimited.values import Reading
from ubtree.interop.load_request import NamedCells, Request, how_to_declare
from ubtree.native.workers import thread_limit

BLOCK_BYTES = 4 << 20
MOST_THREADS = 8

_EMPTY_ROW = "empty row"
_SPOOLED = Vector(np.empty(0))


class StoredCells(Cells):
    """Values of the type ``stored``, in a column whose type is ``kind``."""

    def __init__(self, kind: ColumnType, vector: Vector, stored: ColumnType) -> None:
        self.kind, self.vector, self.stored = kind, vector, stored

    def __len__(self) -> int:
        return self.vector.rows

    def slice(self, start: int, stop: int) -> Cells:
        return StoredCells(self.kind, self.vector.slice(start, stop), self.stored)

    def row_bytes(self) -> float:
        offsets = self.vector.offsets
        return 8 if offsets is None else 8 + int(offsets[-1] - offsets[0]) / max(len(self), 1)

    def infer(self) -> ColumnType | None:
        return self.kind

    def convert(self, target: ColumnType) -> Vector:
        if target != self.stored:
            return ArrowCells(self.stored.to_arrow(self.vector)).convert(target)
        values, nulls, offsets = self.vector
        if offsets is not None:
            values, offsets = values[offsets[0] : offsets[-1]], offsets - offsets[0]
        return Vector(values, nulls if nulls is not None and nulls.any() else None, offsets)


class _Plan(NamedTuple):
    """How to read a column: as ``target`` if that is given, and likely as ``expected``.

    ``before`` is the type that the earlier blocks have shown.
    """

    target: ColumnType | None
    spelling: str | None
    expected: ColumnType | None
    before: ColumnType | None


class _Skipped(NamedTuple):
    """How many lines of one kind, and a function for the offset of the first."""

    lines: int
    offset: Callable[[], int]


class _Part(NamedTuple):
    """A converted block, which starts at ``offset``.

    ``skipped`` counts the empty rows and the repeated headers.
    ``surprises`` has, for some columns, a text for a remark and the offset of its line.
    """

    readings: list[Reading]
    skipped: dict[str, _Skipped]
    surprises: dict[int, tuple[str, int]]
    offset: int


class _BadValue(Exception):
    """``record`` counts the block's empty rows too, and ``row`` does not."""

    def __init__(self, block: Block, record: int, row: int, name: str, reason: Exception) -> None:
        self.block, self.record, self.row, self.name, self.reason = block, record, row, name, reason


class Reader:
    """One file. The columns that the request has types for get those, and its spelling of the name.

    Attributes:
        names: Of all the columns, also those that the request does not want.
        remarks: On what the survey skips, or reads otherwise than it looks.
        not_text: The columns that are declared as text, but that the file starts with numbers or
            dates; for each, which of the two, and a function that gives a line.
    """

    def __init__(self, stream: BinaryIO, file: CsvFile, request: Request, form: str) -> None:
        arrow()
        self._file, self._request, self.remarks = file, request, list[str]()
        self.not_text: dict[str, tuple[str, Callable[[], int]]] = {}
        self._source = Source(stream, file, form)
        self._layout = find_layout(self._source, file, self.remarks.append)
        self.names = request.spelled(self._layout.names)
        self._places = [place for place, name in enumerate(self.names) if request.wants(name)]
        wanted = [self.names[place] for place in self._places]
        if wanted:
            check_names(wanted)
        self._findings = [Finding(n, request.types.get(n), n in request.types) for n in wanted]
        self._footer: Block | None = None
        self._blank_end: dict[str, _Skipped] = {}
        self._spool, self._history = Spool(request.memory), list[list[Reading]]()

    def close(self) -> None:
        self._spool.close()

    def first_line(self) -> int:
        """That of the first row."""
        return self._source.line_at(self._layout.start)

    def prefer(self, types: Mapping[str, ColumnType]) -> None:
        """Before the survey: types for the columns that the request has none for."""
        for finding in self._findings:
            if not finding.declared and finding.name in types:
                finding.type, finding.declared = types[finding.name], True

    def survey(self, then_read: bool) -> list[Finding]:
        """Convert every block. The spool gets the vectors, if they are to be read."""
        findings, skipped = self._findings, dict[str, _Skipped]()
        surprises: dict[int, tuple[str, int]] = {}
        if not then_read:
            self._spool.close()
        for part in self._parts() if findings else ():
            _add_up(skipped, part.skipped)
            if part.readings:
                self._add(part, surprises)
        try:
            settle(findings, self._layout.delimiter)
        except ValueError as error:
            raise self._source.error(str(error)) from None
        _add_up(skipped, self._blank_end)
        self._report(skipped, surprises)
        # A column with neither a name nor a value is left out.
        return [f for f in findings if f.type is not None or f.name not in self._layout.unnamed]

    def _add(self, part: _Part, surprises: dict[int, tuple[str, int]]) -> None:
        for place, (finding, reading) in enumerate(zip(self._findings, part.readings, strict=True)):
            before = finding.type
            finding.add(reading)
            if finding.type == TEXT and before not in (None, TEXT):
                self._spool.close()
                text = (
                    "is text, as from about line {line} on its values are not like the first; "
                    f"to find the one that does not fit, {how_to_declare(finding.name)} as {before}"
                )
                surprises[place] = part.surprises.get(place, (text, part.offset))
            elif place in part.surprises:
                surprises.setdefault(place, part.surprises[place])
        self._spool.add([reading.vector for reading in part.readings])
        self._history.append([each._replace(vector=_SPOOLED) for each in part.readings])
        self._request.scanned(part.readings[0].vector.rows, is_much=len(self._history) > 2)

    def batches(self, types: Mapping[str, ColumnType]) -> Generator[NamedCells, None, None]:
        """After the survey: the rows, in at least one batch."""
        for finding in self._findings:
            finding.type = types.get(finding.name)
        if not self._history:
            yield self._batch([Reading(None, null_vector(TEXT.storage, 0))] * len(self._findings))
        elif self._spool.complete and all(map(self._stands, self._history)):
            for readings, vectors in zip(self._history, self._spool.drain(), strict=True):
                pairs = zip(readings, vectors, strict=True)
                yield self._batch([each._replace(vector=vector) for each, vector in pairs])
        else:
            self._spool.close()
            with closing(self._parts()) as parts:
                yield from (self._batch(part.readings) for part in parts if part.readings)

    def _batch(self, readings: list[Reading]) -> NamedCells:
        return [
            (finding.name, _widened(reading, finding.type))
            for finding, reading in zip(self._findings, readings, strict=True)
            if finding.type is not None
        ]

    def _stands(self, readings: list[Reading]) -> bool:
        """Whether a block was read as the whole file says that it should be."""
        for finding, each in zip(self._findings, readings, strict=True):
            if finding.type == TEXT and (each.worded or each.type not in (None, TEXT)):
                return False
            if each.doubt and each.spellings and each.spellings[0] != finding.spelling:
                return False
        return not any(each.pending for each in readings)

    def _report(self, skipped: dict[str, _Skipped], surprises: dict[int, tuple[str, int]]) -> None:
        line_at = cache(self._source.line_at)
        if (footer := self._footer) is not None:
            remedy = "" if self._file.footer else f"; to keep it, give {option('footer', 0)}"
            line, start = line_at(footer.offset), excerpt(footer.data)
            self.remarks.append(f"skipped the footer from line {line} on: {start}{remedy}")
        for place, (text, offset) in sorted(surprises.items()):
            finding = self._findings[place]
            if finding.declared:
                self.not_text[finding.name] = text, partial(line_at, offset)
            else:
                text = text.replace("line {line}", f"line {line_at(offset)}", 1)
                self.remarks.append(f"column {brief(finding.name)} {text}")
        for what, (count, first) in skipped.items():
            lines = f"{count:,} {what}s, the first" if count > 1 else f"1 {what},"
            remedy = "; for rows of nulls, give " + option("keep_empty_rows", True)
            self.remarks.append(
                f"skipped {lines} on line {line_at(first())}{remedy * (what == _EMPTY_ROW)}"
            )

    def _parts(self) -> Generator[_Part, None, None]:
        """The converted blocks in their order, with only a few under way at a time."""
        threads = min(arrow().cpu_count(), MOST_THREADS, thread_limit())
        pending: deque[Future[_Part]] = deque()
        rows = 0

        def oldest() -> _Part:
            nonlocal rows
            part = pending.popleft().result()
            rows += part.readings[0].vector.rows if part.readings else 0
            return part

        try:
            with ThreadPoolExecutor(threads) as pool, closing(self._blocks()) as source:
                for block in source:
                    plan = [
                        _Plan(
                            f.type if f.declared or f.type == TEXT else None,
                            f.spelling,
                            expected_type(f),
                            f.type,
                        )
                        for f in self._findings
                    ]
                    pending.append(pool.submit(self._convert, block, plan, not rows))
                    # The plans for the other blocks gain from what the first one shows.
                    if len(pending) > threads or not rows:
                        yield oldest()
                while pending:
                    yield oldest()
        except Malformed as error:
            line = self._source.line_at(error.offset)
            raise MalformedRow.at(
                line, self._source.error(f"line {line}: {error.reason}")
            ) from None
        except _BadValue as bad:
            line = self._source.line_at(self._record_offsets(bad.block)(bad.record))
            where = f"line {line} of {self._source.name}"
            message = f"row {rows + bad.row}, column {brief(bad.name)} ({where}): {bad.reason}"
            raise restate(bad.reason, message) from None

    def _blocks(self) -> Generator[Block, None, None]:
        layout, lines = self._layout, self._file.footer
        with closing(self._source.chunks(BLOCK_BYTES)) as chunks:
            tail = TAIL_BYTES + 1024 * (lines or 0)
            each = blocks(chunks, layout.delimiter, layout.start, tail)
            last = next(each)
            for block in each:
                yield last
                last = block
        end = footer_start(last.data, layout, lines)
        if len(layout.names) == 1 and not self._file.keep_empty_rows:
            # Blank lines are the nulls of a single column, but not those that end the file.
            values = last.data[:end].rstrip(b"\r\n")
            blank = b"".join(last.data[len(values) : end].splitlines(True)[bool(values) :])
            self._blank_end = {
                _EMPTY_ROW: _Skipped(
                    count_lines(blank), partial(int, last.offset + end - len(blank))
                )
            }
            end = len(values)
        if last.data[end:].strip():
            self._footer = Block(last.data[end:], last.offset + end, False)
        yield last._replace(data=last.data[:end])

    def _record_offsets(self, block: Block) -> Callable[[int], int]:
        """A function from a record of the block to its offset, which parses only that far."""
        single, starts = len(self._layout.names) == 1, list[int]()
        rest = (r.start for r in records(block.data, self._layout.delimiter) if r.fields or single)

        def offset_of(record: int) -> int:
            starts.extend(islice(rest, max(record + 1 - len(starts), 0)))
            return block.offset + starts[min(record, len(starts) - 1)]

        return offset_of

    def _convert(self, block: Block, plan: list[_Plan], is_first: bool) -> _Part:
        part = _Part([], {}, {}, block.offset)
        block, columns, kept = self._split(block, plan, part.skipped)
        if not isinstance(columns[0], Reading) and not len(columns[0]):
            return part
        quoted = cache(partial(padded_in_quotes, block, self._layout.delimiter))
        offset_of = self._record_offsets(block)
        for place, (column, each) in enumerate(zip(columns, plan, strict=True)):
            if isinstance(column, Reading):
                part.readings.append(column)
                continue
            name, fields = self._findings[place].name, Fields(column, self._file, quoted)
            found: Surprise | None = None
            try:
                part.readings.append(reading := fields.read(each.target, each.spelling))
            except Misfit as misfit:
                record = misfit.row if kept is None else int(kept[misfit.row])
                raise _BadValue(block, record, misfit.row, name, misfit.reason) from None
            if each.target is None:
                found = surprise_in(name, fields, reading, each.before)
            elif each.target == TEXT and is_first and self._findings[place].declared:
                found = looks_typed(fields)
            if found is not None:
                record = found.row if kept is None else int(kept[found.row])
                part.surprises[place] = found.text, offset_of(record)
        return part

    def _split(
        self, block: Block, plan: list[_Plan], skipped: dict[str, _Skipped]
    ) -> tuple[Block, list[Any], Any]:
        """The block without repeated headers; the fields or the ``Reading`` of each wanted column;
        and the records that are rows, unless all are."""
        delimiter, width, kept = self._layout.delimiter, len(self.names), None
        expected: list[ColumnType | None] = [None] * width
        for place, each in zip(self._places, plan, strict=True):
            expected[place] = each.expected
        columns = (
            None if self._file.escape else read_directly(block, delimiter, self._file, expected)
        )
        if columns is None:
            data, headers = without_headers(block.data, self._layout)
            if headers:
                skipped["repeated header"] = _Skipped(
                    len(headers), lambda: block.offset + headers[0]
                )
            block = block._replace(data=data)
            columns = split(block, delimiter, width)
            skips = width > 1 and not self._file.keep_empty_rows
            if skips and (empty := _empty_rows(columns)) is not None:
                kept = np.flatnonzero(~empty)
                columns = [column.take(kept) for column in columns]
                # To find a record takes a slow parse, which only the file's first is worth.
                first = partial(self._record_offsets(block), int(empty.argmax()))
                skipped[_EMPTY_ROW] = _Skipped(len(empty) - len(kept), first)
        columns = [columns[place] for place in self._places]
        return block, shown_fields(columns, block.data) if self._file.escape else columns, kept


def _add_up(skipped: dict[str, _Skipped], more: dict[str, _Skipped]) -> None:
    for what, (lines, offset) in more.items():
        if lines:
            before = skipped.get(what, _Skipped(0, offset))
            skipped[what] = before._replace(lines=before.lines + lines)


def _widened(reading: Reading, kind: ColumnType) -> Cells:
    """A block's values in the type of the whole column."""
    vector = reading.vector
    if reading.type is None:
        vector = null_vector(kind.storage, vector.rows)
    elif reading.type != kind and kind == FLOAT64:
        # The survey has seen that each integer is a float, or the shortest form of one.
        vector = Vector(vector.values.astype(np.float64), vector.nulls)
    elif reading.type != kind:
        return StoredCells(kind, vector, reading.type)
    return StoredCells(kind, vector, kind)


def _empty_rows(columns: list[Any]) -> Any:
    """The rows that are only delimiters and spaces, or ``None`` if there are none."""
    empty = np.ones(len(columns[0]), np.bool_)
    for column in columns if len(empty) else ():
        bounds, data = buffers_of(column)
        sizes = np.diff(bounds)
        blank = sizes == 0
        if bounds[-1]:
            first = data.take(bounds[:-1], mode="clip")
            blank |= (sizes == 1) & (first == ord(" "))
        empty &= blank
        if not empty.any():
            return None
    return empty if len(empty) else None
