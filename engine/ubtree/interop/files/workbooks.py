"""One sheet of an Excel workbook.

openpyxl streams its cells, which are written to a temporary CSV file with one line for each row.
The CSV reader then finds the table among the titles, units and totals that sheets have.
"""

from __future__ import annotations

import re
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from functools import cached_property
from itertools import islice
from typing import Any, BinaryIO

from ubtree.columns import ColumnType, parse_type
from ubtree.columns.base import brief
from ubtree.columns.optional import require
from ubtree.columns.parsing import TEXT
from ubtree.columns.schema import MAX_COLUMNS, listing
from ubtree.interop.csv_file import option
from ubtree.interop.delimited.reader import Reader
from ubtree.interop.files.compression import ZIP_MAGIC
from ubtree.interop.files.csv_files import CsvReader
from ubtree.interop.files.file_reader import OpenFile
from ubtree.interop.load_request import Request, how_to_declare

MAX_SHEET_ROWS = 1 << 20

_LEGACY_MAGIC = b"\xd0\xcf\x11\xe0"
_OTHER_FORMATS = {"content.xml": "an OpenDocument file", "xl/workbook.bin": "a binary workbook"}
_UNSAVED_FORMULA = re.compile(
    rb'<c r="([A-Z]+\d+)"(?![^>]*t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>'
)
_OWN_TYPES = {str: TEXT, time: parse_type("time[us]"), timedelta: parse_type("duration[us]")}
"""What the CSV reader would take for something else."""
_HEAD_ROWS = 200
_PROGRESS_ROWS = 1 << 14


class WorkbookReader(CsvReader):
    FORMAT = "a workbook"
    SUFFIXES = (".xlsx", ".xlsm")

    def __init__(self, file: OpenFile, request: Request) -> None:
        super().__init__(file, request)
        self._settings = replace(self._settings, encoding="utf-8", delimiter=",", escape=None)
        self._settings = replace(self._settings, decimal=self._settings.decimal or ".")
        self._last_rows: list[dict[type, int]] = []  # in each column, of each type of cell

    @classmethod
    def recognises(cls, file: OpenFile) -> bool:
        names: list[str] = []
        if file.raw_head.startswith(ZIP_MAGIC) and zipfile.is_zipfile(file.stream):
            try:
                with zipfile.ZipFile(file.stream) as archive:
                    names = archive.namelist()
            except zipfile.BadZipFile:
                return False
        other = next((what for name, what in _OTHER_FORMATS.items() if name in names), None)
        if file.raw_head.startswith(_LEGACY_MAGIC):
            other = "a workbook of Excel 97 to 2003, or one with a password"
        if other is not None:
            raise file.error(f"it is {other}; save the sheet as CSV, or the workbook as .xlsx")
        return "xl/workbook.xml" in names

    def survey(self, *, then_read: bool) -> dict[str, ColumnType | None]:
        types = super().survey(then_read=then_read)
        for name, (what, line) in self._reader.not_text.items():
            if name not in self.request.types:
                self.remark(
                    f"column {brief(name)} is text, as the sheet has its {what} as text, as on "
                    f"line {line()}; for {what}, {how_to_declare(name)}"
                )
        return types

    def _text(self) -> BinaryIO:
        return self._lines

    def _new_reader(self) -> Reader:
        """A column whose cells are all text, times of day or durations keeps that type."""
        reader = super()._new_reader()
        first_line, own = reader.first_line(), {}
        for name, last_rows in zip(reader.names, self._last_rows, strict=False):
            kinds = [kind for kind, row in last_rows.items() if row >= first_line]
            if len(kinds) == 1 and kinds[0] in _OWN_TYPES:
                own[name] = _OWN_TYPES[kinds[0]]
        reader.prefer(own)
        return reader

    @cached_property
    def _lines(self) -> BinaryIO:
        openpyxl = require("openpyxl", "excel")
        lines = self.file.stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        with self._failures():
            book = openpyxl.load_workbook(self.file.stream, read_only=True, data_only=True)
        with closing(book), tempfile.TemporaryFile() as ragged:
            sheet, sizes = self._sheet(book), []
            for number, row in enumerate(self._rows(sheet), 1):
                self._note_types(row, number)
                line = ",".join(map(_field, row)).encode()
                sizes.append((ragged.write(line), len(row)))
            with self._failures():
                self._look_for_formulas(sheet)
            # A row ends with its last value, so the width is known only now.
            ragged.seek(0)
            for size, count in sizes:
                padding = b"," * (len(self._last_rows) - count) if count else b""
                lines.write(ragged.read(size) + padding + b"\n")
        lines.flush()
        return lines

    def _sheet(self, book: Any) -> Any:
        sheets, wanted = book.worksheets, self.file.settings.sheet
        names = [sheet.title for sheet in sheets]
        if wanted in names:
            return sheets[names.index(wanted)]
        if wanted is not None:
            if str(wanted).isdecimal() and 1 <= int(wanted) <= len(sheets):
                return sheets[int(wanted) - 1]
            raise self.error(f"it has no sheet {brief(wanted)}, but {listing(names)}")
        filled = [sheet for sheet in sheets if any(self._rows(sheet))]
        filled.sort(key=lambda sheet: (sheet.sheet_state != "visible", not self._has_table(sheet)))
        if not filled:
            raise self.error("all its sheets are empty")
        if others := [sheet.title for sheet in filled[1:]]:
            self._guesses.append(
                f"read the sheet {brief(filled[0].title)}, and not {listing(others, 5)}; "
                f"for another, give {option('sheet', others[0])}"
            )
        return filled[0]

    def _has_table(self, sheet: Any) -> bool:
        """Unlike a cover or a page of notes."""
        rows = islice(self._rows(sheet), _HEAD_ROWS)
        return sum(len(row) - row.count(None) > 1 for row in rows) > 1

    def _rows(self, sheet: Any) -> Iterator[list[Any]]:
        """Each up to its last value."""
        sheet.reset_dimensions()  # many programs state them wrongly
        rows = sheet.iter_rows(values_only=True)
        for number in range(1, MAX_SHEET_ROWS + 2):
            with self._failures():
                row = next(rows, None)
            if row is None:
                return
            values = list(row)
            while values and values[-1] is None:
                values.pop()
            if len(values) > MAX_COLUMNS and self.request.columns is None:
                raise self.error(f"row {number} has more than {MAX_COLUMNS:,} columns")
            if not number % _PROGRESS_ROWS:
                self.request.scanned(_PROGRESS_ROWS)
            yield values
        raise self.error(f"a sheet has at most {MAX_SHEET_ROWS:,} rows")

    def _note_types(self, row: list[Any], number: int) -> None:
        self._last_rows += [{} for _ in row[len(self._last_rows) :]]
        for last_rows, value in zip(self._last_rows, row, strict=False):
            if value is not None and value != "":
                last_rows[type(value)] = number

    def _look_for_formulas(self, sheet: Any) -> None:
        """A program that writes formulas leaves them without values, which openpyxl hides."""
        with sheet._get_source() as xml:
            tail = b""
            while chunk := xml.read(1 << 20):
                if found := _UNSAVED_FORMULA.search(tail + chunk):
                    self._guesses.append(
                        f"formulas such as that in cell {found[1].decode()} have no saved value, "
                        "and are null; to compute them, open the workbook and save it"
                    )
                    return
                tail = chunk[-4096:]

    @contextmanager
    def _failures(self) -> Iterator[None]:
        """openpyxl lets through whatever its parsers raise, and warns of styles that it lacks."""
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="openpyxl")
                yield
        except Exception as error:
            if getattr(error, "errno", None) or isinstance(error, MemoryError):
                raise
            raise self.error(f"it is damaged ({error!r:.200})") from None


def _field(value: Any) -> str:
    if isinstance(value, str):
        return '"' + value.replace('"', '""') + '"' if value else ""
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()  # a sheet keeps a date as its midnight
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        return f"{value // timedelta.resolution}us"
    return "" if value is None else str(value)
