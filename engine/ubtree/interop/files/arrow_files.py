"""Arrow's own files, and what they share with Parquet: a schema, and batches by pyarrow."""

from __future__ import annotations

import io
import mmap
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import compress
from typing import Any

from ubtree.columns import ColumnType
from ubtree.columns.base import arrow, brief
from ubtree.columns.optional import require
from ubtree.columns.schema import check_names, restate
from ubtree.interop.arrow_tables import (
    ArrowColumns,
    decimal_types,
    undecided_decimals,
    with_one_batch,
)
from ubtree.interop.files.file_reader import FileReader, OpenFile
from ubtree.interop.load_request import NamedCells

_FILE_MAGIC, _STREAM_MAGIC, _FEATHER_1_MAGIC = b"ARROW1\0\0", b"\xff\xff\xff\xff", b"FEA1\0\0\0\0"
_PIECE_ROWS = 1 << 17


class ArrowReader(FileReader):
    """A format that pyarrow reads."""

    HAS_TYPES = True

    @abstractmethod
    def schema(self) -> Any:
        """The ``pyarrow.Schema`` of the file."""

    @abstractmethod
    def count_rows(self) -> int: ...

    @abstractmethod
    def record_batches(self, names: Sequence[str]) -> Iterator[Any]:
        """Batches with at least these columns, from the start of the file."""

    def names(self) -> list[str]:
        with self._failures():
            schema = self.schema()
            shown = ArrowColumns(schema, self.count_rows, self.request, lambda _: None).names
        return [*shown, *(name for name in schema.names if name not in shown)]

    @cached_property
    def _columns(self) -> ArrowColumns:
        return ArrowColumns(self.schema(), self.count_rows, self.request, self.remark)

    def survey(self, *, then_read: bool) -> dict[str, ColumnType | None]:
        with self._failures():
            columns, known = self._columns, self.request.types
            if columns.names:
                check_names(columns.names)
            doubtful = undecided_decimals(columns.fields, self.request)
            types = decimal_types(doubtful, self.record_batches([f.name for f in doubtful]))
            (nothing,) = with_one_batch([], arrow().schema(columns.fields))
        found = {}
        for name, cells in columns.of(nothing):
            try:
                found[name] = known.get(name) or types.get(name) or cells.infer()
            except (TypeError, ValueError) as error:
                remedy = "name the others in columns=[...] to leave it out"
                message = f"{self.file.name}, column {brief(name)}: {error}; or {remedy}"
                raise restate(error, message) from None
        return found

    def batches(self, types: Mapping[str, ColumnType]) -> Iterator[NamedCells]:
        with self._failures():
            batches = self.record_batches([field.name for field in self._columns.fields])
            yield from map(self._columns.of, with_one_batch(batches, self.schema()))

    @contextmanager
    def _failures(self) -> Iterator[None]:
        """pyarrow reports much damage as an ``OSError`` without a number."""
        try:
            yield
        except (arrow().ArrowException, OSError, UnicodeDecodeError) as error:
            if getattr(error, "errno", None) or isinstance(error, MemoryError):
                raise
            raise self.error(error) from None


class IpcReader(ArrowReader):
    """Arrow's format for files, also called Feather, and its format for streams."""

    FORMAT = "Arrow IPC"
    SUFFIXES = (".arrow", ".arrows", ".feather", ".ipc")

    @classmethod
    def recognises(cls, file: OpenFile) -> bool:
        return file.head.startswith((_FILE_MAGIC, _STREAM_MAGIC, _FEATHER_1_MAGIC))

    @cached_property
    def _mapping(self) -> mmap.mmap | None:
        """One batch may be the whole file, which is then no burden only if it is mapped.

        It is closed once the last array that points into it is gone.
        """
        content = self.file.content
        if not isinstance(content, io.BufferedReader | io.BufferedRandom):
            return None
        try:
            return mmap.mmap(content.fileno(), 0, access=mmap.ACCESS_READ)
        except (OSError, ValueError):
            return None

    def _opened(self) -> tuple[Any, Iterator[Any]]:
        source = self.file.content if self._mapping is None else arrow().BufferReader(self._mapping)
        source.seek(0)
        if self.file.head.startswith(_FEATHER_1_MAGIC):
            table = require("pyarrow.feather", "arrow").read_table(source)
            return table.schema, iter(table.to_batches())
        if self.file.head.startswith(_STREAM_MAGIC):
            stream = arrow().ipc.open_stream(source)
            return stream.schema, iter(stream)
        file = arrow().ipc.open_file(source)
        return file.schema, map(file.get_batch, range(file.num_record_batches))

    def schema(self) -> Any:
        return self._opened()[0]

    def count_rows(self) -> int:
        return sum(batch.num_rows for batch in self._opened()[1])

    def record_batches(self, names: Sequence[str]) -> Iterator[Any]:
        for batch in self._opened()[1]:
            # Arrow trusts the offsets in a file, so a damaged one would end the process.
            batch.validate()
            chosen = batch.select(names)
            # The check of a slice would go through all of a column's dictionary or children.
            flat = [not (t.num_fields or hasattr(t, "value_type")) for t in chosen.schema.types]
            for column, is_flat in zip(chosen.columns, flat, strict=True):
                if not is_flat:
                    column.validate(full=True)
            for start in range(0, max(len(chosen), 1), _PIECE_ROWS):
                piece = chosen[start : start + _PIECE_ROWS]
                for column in compress(piece.columns, flat):
                    column.validate(full=True)
                yield piece
                if self._mapping is not None:
                    self._mapping.madvise(mmap.MADV_DONTNEED)
