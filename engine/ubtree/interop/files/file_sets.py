"""Read the files of one load, each in its own format, and let all of them decide the types."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

from ubtree.columns import ColumnType
from ubtree.columns.base import brief
from ubtree.columns.category import CategoryType
from ubtree.columns.parsing import FLOAT64, TEXT
from ubtree.columns.schema import restate, same_name
from ubtree.columns.widening import common_type
from ubtree.interop.cells import Cells, TypedCells
from ubtree.interop.csv_file import CsvFile, option
from ubtree.interop.files.arrow_files import IpcReader
from ubtree.interop.files.compression import name_of, opened
from ubtree.interop.files.csv_files import CsvReader
from ubtree.interop.files.file_reader import FileReader, OpenFile
from ubtree.interop.files.folders import Member, PartitionColumn, members_of
from ubtree.interop.files.gis_files import GisReader
from ubtree.interop.files.json_files import JsonReader
from ubtree.interop.files.parquet_files import ParquetReader
from ubtree.interop.files.workbooks import WorkbookReader
from ubtree.interop.load_request import NamedCells, Request, how_to_declare

READERS: list[type[FileReader]] = [
    GisReader,
    WorkbookReader,
    ParquetReader,
    IpcReader,
    JsonReader,
    CsvReader,
]
"""The first that recognises a file reads it. The last takes any."""


@contextmanager
def reader_of(settings: CsvFile, request: Request) -> Iterator[FileReader]:
    with ExitStack() as stack:
        file = OpenFile(settings, stack.enter_context(opened(settings.path)), stack)
        kind = next(kind for kind in READERS if kind.recognises(file))
        if settings.sheet is not None and kind not in (WorkbookReader, GisReader):
            raise file.error(f"it is no workbook, so leave out {option('sheet', settings.sheet)}")
        yield kind(file, request)


def column_names(files: Sequence[CsvFile], *, quickly: bool = False) -> list[str]:
    """The names that a load of these files would find. Each file must be able to seek.

    If ``quickly``, they may lack some that only later records of a JSON file have.
    """
    request, names = Request({}), dict[str, None]()
    members = _members([replace(file, report=lambda _: None) for file in files], request)
    for member in members:
        with reader_of(member.file, request) as reader:
            names |= dict.fromkeys(reader.first_names() if quickly else reader.names())
            if reader.HAS_ALL_COLUMNS or quickly:
                break
    return list(names | dict.fromkeys(name for each in members for name in each.partition))


def read_files(files: Sequence[CsvFile], request: Request) -> Iterator[NamedCells]:
    """The rows of files, folders and globs."""
    members = _members(files, request)
    with ExitStack() as stack:
        wanted, types = request, {}
        if len(members) > 1 and not request.settled:
            members = [each._replace(file=_lasting(each.file, stack)) for each in members]
            types = _joint_types(members, request)
            plain = {n: kind for n, kind in types.items() if not isinstance(kind, CategoryType)}
            wanted = replace(request, types=plain | request.types, surveyed=True)
        partitions = _Partitions(members, request)
        try:
            for number, member in enumerate(members):
                with reader_of(member.file, wanted) as reader:
                    request.file_name = reader.file.name
                    yield from _read(reader, partitions, number, types)
        finally:
            request.file_name = None


def _members(files: Sequence[CsvFile], request: Request) -> list[Member]:
    suffixes = {suffix for reader in READERS for suffix in reader.SUFFIXES}
    return [member for file in files for member in members_of(file, suffixes, request)]


def _lasting(file: CsvFile, stack: ExitStack) -> CsvFile:
    """The file in a form that can be read twice, even if it is a pipe."""
    if not hasattr(file.path, "read") and os.path.isfile(name_of(file.path)):
        return file
    return replace(file, path=stack.enter_context(opened(file.path)))


def _read(
    reader: FileReader, partitions: _Partitions, number: int, joint: dict[str, ColumnType]
) -> Iterator[NamedCells]:
    found = reader.survey(then_read=True)
    implied = partitions.columns_for(number, reader, found)
    if any(name not in found and name not in implied for name in reader.request.columns or ()):
        reader.request.check_chosen([*reader.names(), *implied])
    if implied and not found:
        raise reader.error("the chosen columns are all partitions; choose one of its own too")
    types = {
        name: kind or joint.get(name) or _no_value(name, reader) for name, kind in found.items()
    }
    for batch in reader.batches(types):
        rows = len(batch[0][1]) if batch else 0
        yield [
            *((name, _typed(cells, types[name])) for name, cells in batch),
            *((name, column.cells(number, rows)) for name, column in implied.items()),
        ]
        del batch


def _typed(cells: Cells, kind: ColumnType) -> Cells:
    """The categories of a column are only in its batches."""
    return cells if isinstance(kind, CategoryType) else TypedCells(cells, kind)


def _no_value(name: str, reader: FileReader) -> ColumnType:
    reader.remark(_NO_VALUE.format(brief(name), how_to_declare(name)))
    return TEXT


_NO_VALUE = "column {} has no value on any line, so it is text; for another type, {}"


class _Partitions:
    """The columns that the paths of a load's files imply."""

    def __init__(self, members: Sequence[Member], request: Request) -> None:
        self._members, self._request = members, request
        self._names = dict.fromkeys(name for member in members for name in member.partition)
        self._found = {name for member in members if member.found for name in member.partition}
        self._columns: dict[str, PartitionColumn] = {}

    def columns_for(
        self, number: int, reader: FileReader, own: dict[str, ColumnType | None]
    ) -> dict[str, PartitionColumn]:
        """A column that the file has itself is taken from there."""
        request, member, columns = self._request, self._members[number], {}
        for name in filter(request.wants, self._names):
            if name in own and (reader.HAS_ALL_COLUMNS or name in reader.names()):
                continue
            if request.asks_for(name) or (name in self._found and request.takes_implied(name)):
                own.pop(name, None)
                if name not in self._columns:
                    kind = request.types.get(name)
                    self._columns[name] = PartitionColumn(name, self._members, kind)
                columns[name] = self._columns[name]
            elif name in member.partition:
                remedy = "the table has no such column"
                if not member.found and request.is_new:
                    remedy = "to make it a column, load the folder or a glob in quotes"
                text = f"left out the partition {brief(name)} in the path of the files; {remedy}"
                request.remark(text, member.file.report)
        return columns


@dataclass
class _Shown:
    """The type that files have shown for a column so far, and the first file that did.

    ``clash`` is the first type and the file that made the column text by not fitting it.
    """

    type: ColumnType | None = None
    stated: bool = False
    inexact: bool = False
    file: CsvFile | None = None
    clash: tuple[ColumnType, CsvFile] | None = None

    def add(self, name: str, kind: ColumnType, reader: FileReader) -> None:
        self.inexact |= name in reader.inexact
        if self.type is None:
            self.type, self.stated, self.file = kind, reader.HAS_TYPES, reader.file.settings
            return
        both = common_type(self.type, kind)
        if both is not None and not (both == FLOAT64 and self.inexact):
            self.type = both
        elif not (self.stated or reader.HAS_TYPES):
            if self.type != TEXT:
                self.clash = self.type, reader.file.settings
            self.type = TEXT
        elif self.type == TEXT and not self.stated:
            self.type = kind  # text can be read as any type, and else the load names the value
        self.stated |= reader.HAS_TYPES


def _joint_types(members: Sequence[Member], request: Request) -> dict[str, ColumnType]:
    shown: dict[str, _Shown] = {}
    for member in members:
        with reader_of(member.file, request) as reader:
            found = reader.survey(then_read=False)
            absent = [] if reader.HAS_TYPES else [name for name in shown if name not in found]
            for name, kind in found.items():
                known = name if name in shown else same_name(name, absent) or name
                column = shown.setdefault(known, _Shown())
                if kind is not None:
                    column.add(name, kind, reader)
    report = members[0].file.report
    for name, column in shown.items():
        if column.type is None:
            request.remark(_NO_VALUE.format(brief(name), how_to_declare(name)), report)
        elif column.type == TEXT and column.clash and column.file:
            start = f"column {brief(name)} is {column.clash[0]} in {name_of(column.file.path)}"
            request.remark(f"{start}, but {_why_text(name, *column.clash, request)}", report)
    return {name: column.type or TEXT for name, column in shown.items()}


def _why_text(name: str, kind: ColumnType, file: CsvFile, request: Request) -> str:
    """One stray word must not turn an indexed column into text, since its ranges would be wrong."""
    try:
        with reader_of(
            replace(file, report=lambda _: None), Request({name: kind}, [name])
        ) as reader:
            reader.survey(then_read=True)
            deque(reader.batches({name: kind}), maxlen=0)
    except (TypeError, ValueError) as error:
        if name in request.indexed:
            raise restate(error, f"{error}; or, for text, {how_to_declare(name)} as str") from None
        return f"becomes text, as another file does not fit that: {error}"
    return f"becomes text, as it is in {name_of(file.path)}; for {kind}, {how_to_declare(name)}"
