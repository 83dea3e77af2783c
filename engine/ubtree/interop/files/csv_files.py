"""CSV, which delimited/ reads. A file that fails as plain UTF-8 gets a second try here."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from typing import BinaryIO, ClassVar, TypeVar

from ubtree.columns import ColumnType
from ubtree.columns.parsing import TEXT
from ubtree.interop.arguments import in_words
from ubtree.interop.csv_file import option
from ubtree.interop.delimited.code_pages import guess_code_page
from ubtree.interop.delimited.decoding import ENCODING_HINT, Source
from ubtree.interop.delimited.reader import Reader
from ubtree.interop.delimited.records import MalformedRow
from ubtree.interop.files.file_reader import FileReader, OpenFile
from ubtree.interop.load_request import NamedCells, Request

_Result = TypeVar("_Result")
_CHUNK_BYTES = 1 << 20
_ESCAPED = (b"\\,", b"\\;", b"\\\t", b"\\|", b'\\"', b"\\\n", b"\\\r")


class CsvReader(FileReader):
    FORMAT = "CSV"
    SUFFIXES: ClassVar[tuple[str, ...]] = (".csv", ".tsv", ".tab", ".psv")

    def __init__(self, file: OpenFile, request: Request) -> None:
        super().__init__(file, request)
        self._settings = file.settings
        self._guesses: list[str] = []

    @classmethod
    def recognises(cls, file: OpenFile) -> bool:
        return True

    def _text(self) -> BinaryIO:
        return self.file.stream

    def _new_reader(self) -> Reader:
        self._reader = Reader(self._text(), self._settings, self.request, self.FORMAT)
        self.file.stack.callback(self._reader.close)
        return self._reader

    def names(self) -> list[str]:
        return self._persistently(lambda: self._new_reader().names)

    def survey(self, *, then_read: bool) -> dict[str, ColumnType | None]:
        findings = self._persistently(lambda: self._new_reader().survey(then_read))
        for remark in (*self._guesses, *self._reader.remarks):
            self.remark(remark)
        for name, (what, line) in self._reader.not_text.items():
            self.remark_on_blank(name, what, line)
        self.inexact = {each.name for each in findings if not each.floats and each.type != TEXT}
        return {finding.name: finding.type for finding in findings}

    def batches(self, types: Mapping[str, ColumnType]) -> Iterator[NamedCells]:
        return self._reader.batches(types)

    def _persistently(self, attempt: Callable[[], _Result]) -> _Result:
        """No row has been handed on when an attempt fails."""
        try:
            return self._with_guesses(attempt)
        except MalformedRow as error:
            raise ValueError(*error.args) from None

    def _with_guesses(self, attempt: Callable[[], _Result]) -> _Result:
        try:
            return attempt()
        except MalformedRow as error:
            if self._settings.escape is not None or not self._has_backslashes():
                raise
            failure = error
        except ValueError as error:
            if self._settings.encoding is not None or "UTF-8; " + ENCODING_HINT not in str(error):
                raise
            self._settle_encoding(error)
            return self._with_guesses(attempt)
        self._settings = replace(self._settings, escape="\\")
        self._guesses.append(
            f"took a backslash for an escape, as the row on line {failure.line} needs; "
            f"to say so, give {option('escape', chr(92))}"
        )
        try:
            return self._with_guesses(attempt)
        except MalformedRow:
            raise failure from None

    def _chunks(self) -> closing[Generator[bytes, None, None]]:
        source = Source(self._text(), self._settings, self.FORMAT)
        return closing(source.chunks(_CHUNK_BYTES))

    def _has_backslashes(self) -> bool:
        with self._chunks() as chunks:
            return any(
                b"\\" in chunk and any(map(chunk.__contains__, _ESCAPED)) for chunk in chunks
            )

    def _settle_encoding(self, failure: ValueError) -> None:
        try:
            with self._chunks() as chunks:
                likely, is_sure = guess_code_page(chunks)
        except ImportError as error:
            raise ValueError(f"{failure}; or, to have it detected, {error}") from None
        if not is_sure:
            choice = in_words(likely).replace(" and ", " or ")
            raise ValueError(f"{failure}; it may be {choice}" if likely else str(failure)) from None
        self._settings = replace(self._settings, encoding=likely[0])
        self._guesses.append(
            f"it is not UTF-8, and was read as {likely[0]}; if its letters come out wrong, "
            f"give another encoding, as in {option('encoding', (likely[1:] or likely)[0])}"
        )
