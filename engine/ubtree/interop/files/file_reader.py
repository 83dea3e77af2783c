"""What the reader of each file format is given, and what it must do."""

from __future__ import annotations

import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, closing
from functools import cached_property
from typing import BinaryIO, ClassVar

from ubtree.columns import ColumnType
from ubtree.columns.base import brief
from ubtree.interop.csv_file import CsvFile
from ubtree.interop.files.compression import name_of, suffix_of, unpacked_chunks
from ubtree.interop.load_request import NamedCells, Request

HEAD_BYTES = 1 << 12


class OpenFile:
    """A file whose format is yet to be found. ``stream`` can seek, and may be compressed.

    ``settings`` are the user's, with the path. What is entered into ``stack`` lives as long as
    the file is open.
    """

    def __init__(self, settings: CsvFile, stream: BinaryIO, stack: ExitStack) -> None:
        self.settings, self.stream, self.stack = settings, stream, stack
        self.name = name_of(settings.path)
        self.suffix = suffix_of(self.name)
        self.raw_head = stream.read(HEAD_BYTES)

    def error(self, reason: str) -> ValueError:
        return ValueError(f"cannot read {self.name}: {reason}")

    @cached_property
    def head(self) -> bytes:
        """The first bytes of the content, unpacked."""
        with closing(unpacked_chunks(self.stream, HEAD_BYTES, HEAD_BYTES, self.error)) as chunks:
            return next(chunks)

    @cached_property
    def content(self) -> BinaryIO:
        """A file that can seek, with the content unpacked."""
        if self.head == self.raw_head:
            return self.stream
        copy = self.stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        copy.writelines(unpacked_chunks(self.stream, HEAD_BYTES, 1 << 20, self.error))
        copy.flush()
        return copy


class FileReader(ABC):
    """Reads one file for one request. To add a format, list its reader in file_sets.py.

    Attributes:
        FORMAT: Its name in messages.
        SUFFIXES: Those by which the files of a folder are known to hold rows.
        HAS_TYPES: Whether the file states the types of its columns.
        HAS_ALL_COLUMNS: False if a file may leave out a column that is always null.
        inexact: After ``survey``, the columns with an integer that no float holds.
    """

    FORMAT: ClassVar[str]
    SUFFIXES: ClassVar[tuple[str, ...]]
    HAS_TYPES: ClassVar[bool] = False
    HAS_ALL_COLUMNS: ClassVar[bool] = True
    inexact: Collection[str] = ()

    def __init__(self, file: OpenFile, request: Request) -> None:
        self.file, self.request = file, request

    @classmethod
    @abstractmethod
    def recognises(cls, file: OpenFile) -> bool:
        """Whether the file is in this format, or else is named as if it were."""

    @abstractmethod
    def names(self) -> list[str]:
        """Those of the columns, with as little reading as will show them."""

    def first_names(self) -> list[str]:
        """Those that the start of the file shows."""
        return self.names()

    @abstractmethod
    def survey(self, *, then_read: bool) -> dict[str, ColumnType | None]:
        """The columns that the request wants, each with the type that suits all its values.

        That is the request's own type if it has one, and None where no value shows any.
        ``then_read`` says whether ``batches`` will be called.
        """

    @abstractmethod
    def batches(self, types: Mapping[str, ColumnType]) -> Iterator[NamedCells]:
        """The rows, in at least one batch. ``types`` is what the survey has led to."""

    def error(self, reason: object) -> ValueError:
        return ValueError(f"cannot read {self.file.name} as {self.FORMAT}: {reason}")

    def remark(self, text: str) -> None:
        self.request.remark(f"{self.file.name}: {text}", self.file.settings.report)

    def remark_on_blank(self, name: str, what: str, line: Callable[[], int]) -> None:
        """A column of text gets ``what`` is no text. It may be text only for lack of a value."""
        if self.request.is_blank is not None and self.request.is_blank(name):
            self.remark(
                f"column {brief(name)} gets its first values, {what} as on line {line()}, but it "
                "is text and so compares them as text; to change its type, use cast_column"
            )
