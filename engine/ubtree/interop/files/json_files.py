"""JSON: an array of records, or one record after the other, as in JSON lines.

A file is read twice for a new table, first for the types of its columns.
"""

from __future__ import annotations

import re
from collections.abc import Generator, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from itertools import chain, islice
from typing import Any

from ubtree.columns import Column, ColumnType, Schema
from ubtree.columns.base import arrow, brief, with_value
from ubtree.columns.schema import MAX_COLUMNS, listing, restate
from ubtree.columns.vector import Storage, Vector
from ubtree.interop.arrow_cells import ArrowCells
from ubtree.interop.casting import Misfit
from ubtree.interop.cells import ObjectCells
from ubtree.interop.delimited.decoding import ENCODING_HINT, Source
from ubtree.interop.delimited.fields import read_words
from ubtree.interop.delimited.inference import ambiguity
from ubtree.interop.delimited.reader import StoredCells
from ubtree.interop.files.file_reader import FileReader, OpenFile
from ubtree.interop.files.json_records import Malformed, Records, Scanner, Shortcut
from ubtree.interop.files.json_shortcut import parse_plainly
from ubtree.interop.json_values import Shape, has_decimals, json_vector
from ubtree.interop.load_request import NamedCells, Request, how_to_declare

BLOCK_BYTES = 1 << 20

_UNNAMED = "column_1"
"""For the empty key, as a CSV file names the row numbers that R and pandas write."""
_LINES = (".jsonl", ".ndjson")
_START = re.compile(rb'[\s\x1e]*(\[\s*)?\{\s*["}]|\s*\[\s*\]\s*$')
_ANY_START = re.compile(rb"^\s*[\[{]", re.MULTILINE)
_MARK = re.compile(rb"^[\xef\xbb\xbf\xfe\xff]+")


class JsonReader(FileReader):
    """A key that a record leaves out is null."""

    FORMAT = "JSON"
    SUFFIXES = (".json", *_LINES)
    HAS_ALL_COLUMNS = False

    def __init__(self, file: OpenFile, request: Request) -> None:
        super().__init__(file, request)
        self._keys: dict[str, str] = {}  # of the wanted columns that records have shown

    @classmethod
    def recognises(cls, file: OpenFile) -> bool:
        start = _MARK.sub(b"", file.head.replace(b"\0", b""))  # in any form of Unicode
        if file.settings.delimiter is not None:
            return False
        is_named = file.suffix in cls.SUFFIXES and (not start.strip() or _ANY_START.search(start))
        return bool(is_named or _START.match(start))

    def names(self) -> list[str]:
        keys = (chain.from_iterable(block.records) for block in self._blocks(False))
        names: dict[str, None] = {}
        for some in keys:
            names |= dict.fromkeys(some)
            self._check_width(names)
        return [name or _UNNAMED for name in names]

    def first_names(self) -> list[str]:
        with closing(self._blocks(False)) as blocks:
            return [name for block in islice(blocks, 1) for name in self._columns_in(block)]

    def _check_width(self, names: Mapping[str, Any]) -> None:
        if self.request.columns is None and len(names) > MAX_COLUMNS:
            raise self.error(f"its records have more than {MAX_COLUMNS:,} different keys")

    def survey(self, *, then_read: bool) -> dict[str, ColumnType | None]:
        request, shapes = self.request, dict[str, Shape]()
        if request.settled or request.surveyed:
            return dict(request.types)

        def shortcut(text: str) -> int | None:
            types = {name: request.types.get(name) or each.type() for name, each in shapes.items()}
            columns = self._parse_plainly(text, types)
            if columns is None or not all(
                name in request.types or shapes[name].takes(array)
                for name, array in columns.items()
            ):
                return None
            return len(next(iter(columns.values())))

        for block in self._blocks(False, shortcut):
            if not isinstance(block, Records):
                request.scanned(block)
                continue
            for name, keys in self._columns_in(block).items():
                shape = shapes.setdefault(name, Shape())
                self._check_width(shapes)
                try:
                    if name not in request.types:
                        shape.add(self._values(block, keys), block.line_of)
                except ValueError as error:
                    remedy = f"{how_to_declare(name)} as str, or as a map"
                    raise self.error(f"column {brief(name)}: {error}; {remedy}") from None
            request.scanned(len(block.records))
        self.inexact = {name for name, shape in shapes.items() if shape.is_inexact}
        for name, shape in shapes.items():
            for surprise in islice(shape.surprises(), 3):
                remedy = f"for another type, {how_to_declare(name)}"
                self.remark(f"column {brief(name)} {surprise}; {remedy}")
        if not shapes and then_read:
            if not request.types:
                raise self.error("it has no record to show the columns; give schema={name: type}")
            return dict(request.types)
        return {name: request.types.get(name) or shape.type() for name, shape in shapes.items()}

    def _columns_in(self, block: Records) -> dict[str, str]:
        """The key of each column that is wanted."""
        keys = list(dict.fromkeys(chain.from_iterable(block.records)))
        names = self.request.spelled([key or _UNNAMED for key in keys])
        wanted = {n: key for n, key in zip(names, keys, strict=True) if self.request.wants(n)}
        self._keys |= wanted
        return wanted

    def _parse_plainly(
        self, text: str, types: Mapping[str, ColumnType | None]
    ) -> dict[str, Any] | None:
        """An Arrow array for each of these columns whose key is known by now."""
        keys, chosen = {n: key for n, key in self._keys.items() if n in types}, self.request.columns
        if self.file.settings.nulls or (chosen is not None and not keys.keys() >= set(chosen)):
            return None
        fields = {key: types[name] for name, key in keys.items()}
        arrays = parse_plainly(text, fields, chosen is not None)
        return None if arrays is None else dict(zip(keys, arrays, strict=True))

    def _values(self, block: Records, key: str | None) -> list[Any]:
        values = [record.get(key) for record in block.records]  # type: ignore[arg-type]
        if marks := self.file.settings.nulls:
            return [None if type(v) in (str, int, float) and str(v) in marks else v for v in values]
        return values

    def batches(self, types: Mapping[str, ColumnType]) -> Iterator[NamedCells]:
        def shortcut(text: str) -> NamedCells | None:
            if any(value is not None for value in self.request.defaults.values()):
                return None  # Arrow cannot tell a missing key from a null
            if not rows or (columns := self._parse_plainly(text, types)) is None:
                return None
            nulls = arrow().nulls(len(next(iter(columns.values()))))
            try:
                return [
                    (
                        name,
                        StoredCells(kind, ArrowCells(columns.get(name, nulls)).convert(kind), kind),
                    )
                    for name, kind in types.items()
                ]
            except Misfit:
                return None

        rows = 0
        for block in self._blocks(any(map(has_decimals, types.values())), shortcut):
            if not isinstance(block, Records):
                yield block
                rows += len(block[0][1])
                continue
            keys = self._columns_in(block)
            if extra := [key for name, key in keys.items() if name not in types]:
                line = block.line_of(next(n for n, r in enumerate(block.records) if extra[0] in r))
                raise ValueError(
                    f"the columns do not match: line {line} of {self.file.name} has "
                    f"{listing(extra)}, which the table has not; to leave that out, name the "
                    "others in columns=[...]"
                )
            yield [(n, self._cells(block, n, keys.get(n), kind, rows)) for n, kind in types.items()]
            rows += len(block.records)
        if not rows:
            yield [(n, StoredCells(kind, json_vector([], kind), kind)) for n, kind in types.items()]
        elif absent := [n for n in types if n not in self._keys and n not in self.request.defaults]:
            self.remark(f"no record has {listing(absent)}, so its rows are null there")

    def _cells(
        self, block: Records, name: str, key: str | None, kind: ColumnType, first_row: int
    ) -> StoredCells:
        values = self._values(block, key)
        try:
            vector = self._vector(values, kind)
        except Misfit as misfit:
            where = f"line {block.line_of(misfit.row)} of {self.file.name}"
            message = (
                f"row {first_row + misfit.row}, column {brief(name)} ({where}): {misfit.reason}"
            )
            raise restate(misfit.reason, message) from None
        if name in self.request.defaults:
            typed = Schema([Column(name, kind)]).with_defaults({name: self.request.defaults[name]})
            lacking = [row for row, record in enumerate(block.records) if key not in record]
            if lacking and (default := typed.defaults[name]) is not None:
                vector = with_value(vector, kind.storage, lacking, default)
        if str(kind) == "str" and not first_row:
            kinds = set(map(type, values))
            if kinds & {int, float} and str not in kinds:
                row = next(row for row, value in enumerate(values) if value is not None)
                self.remark_on_blank(name, "numbers", lambda: block.line_of(row))
        return StoredCells(kind, vector, kind)

    def _vector(self, values: list[Any], kind: ColumnType) -> Vector:
        """Strings that are declared to be numbers or times may be spelled as in a CSV file."""
        try:
            return json_vector(values, kind)
        except Misfit:
            if kind.storage is Storage.BYTES or not ObjectCells(values).has_only(str):
                raise
        reading = read_words(values, kind, self.file.settings)
        if reading.doubt is not None:
            reason = ValueError(ambiguity(reading.doubt, reading.spellings or ()))
            raise Misfit(values.index(reading.doubt) if reading.doubt in values else 0, reason)
        return reading.vector

    def _blocks(
        self, exact: bool, shortcut: Shortcut = lambda _: None
    ) -> Generator[Any, None, None]:
        source = Source(self.file.stream, replace(self.file.settings, escape=None), self.FORMAT)
        try:
            with closing(source.chunks(BLOCK_BYTES)) as chunks:
                blocks = iter(scanner := Scanner(chunks, exact, shortcut))
                first = list(islice(blocks, 1))
                if first and len(first[0].records) == 1:
                    first += islice(blocks, 1)
                is_single = len(first) == 1 and len(first[0].records) == 1 and not scanner.has_array
                if is_single and self.file.suffix not in _LINES:
                    first = list(self._unwrapped(first[0]))
                while first:
                    yield first.pop(0)
                yield from blocks
        except Malformed as error:
            hint = f"; {ENCODING_HINT}" if isinstance(error.__cause__, UnicodeError) else ""
            raise self.error(f"{error}{hint}") from None
        if scanner.repeated is not None:
            key, line = scanner.repeated
            self.remark(
                f"the record on line {line} has the key {brief(key)} twice, and the last value "
                "counts; to keep both, rename one"
            )

    def _unwrapped(self, block: Records) -> Iterator[Records]:
        """A file that is one object may hold a whole table."""
        (document,) = block.records
        known = self.request.types
        is_row = self.request.settled and any(
            str(known.get(k)).startswith("list(") for k in document
        )
        if is_row or (table := _table_in(document)) is None:
            yield block
            return
        records, remark = table
        self.remark(f"{remark}; to load the whole object as one row, name the file .jsonl")
        if records:
            yield block._replace(records=records, starts=block.starts * len(records))


def _table_in(document: dict[str, Any]) -> tuple[list[dict[str, Any]], str] | None:
    """The records of the forms in which web services and pandas write tables, and a remark."""
    values = list(document.values())
    tables = [
        key
        for key, value in document.items()
        if type(value) is list and value and all(type(each) is dict for each in value)
    ]
    if len(tables) == 1:
        others = [key for key in document if key != tables[0]]
        skipped = f", and left out {listing(others, 5)}" if others else ""
        return document[tables[0]], f"took the rows from {brief(tables[0])}{skipped}"
    names: Any = document.get("columns")
    rows: Any = document.get("data")
    if (
        type(names) is type(rows) is list
        and len(set(map(str, names))) == len(names)
        and all(type(row) is list and len(row) == len(names) for row in rows)
    ):
        records = [dict(zip(map(str, names), row, strict=True)) for row in rows]
        return records, "took 'columns' and 'data', and left out the other keys"
    if set(map(type, values)) == {list} and len(set(map(len, values))) == 1:
        rows, remark = zip(*values, strict=True), "took each array for a column"
    elif set(map(type, values)) == {dict} and len(set(map(tuple, values))) == 1:
        if not all(label.isdigit() for label in values[0]):
            return None
        rows = zip(*(value.values() for value in values), strict=True)
        remark = "took each object for a column, and left out the numbers of the rows"
    else:
        return None
    return [dict(zip(document, row, strict=True)) for row in rows], remark
