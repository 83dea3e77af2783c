"""The files that a folder or a glob stands for, and the columns that their paths imply.

In a Hive partition, a folder such as ``year=2023`` gives all rows below it that value.
"""

from __future__ import annotations

import errno
import glob
import os
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np

from ubtree.columns import ColumnType
from ubtree.columns.base import arrow, brief
from ubtree.columns.parsing import INT64, TEXT
from ubtree.columns.schema import listing, restate
from ubtree.columns.vector import Vector
from ubtree.interop.arrow_cells import ArrowCells
from ubtree.interop.casting import Misfit
from ubtree.interop.cells import Cells, TypedCells
from ubtree.interop.csv_file import CsvFile
from ubtree.interop.delimited.fields import read_words
from ubtree.interop.files.compression import name_of, suffix_of
from ubtree.interop.load_request import Request

_PARTITION = re.compile(r"([^=]+)=(.*)", re.DOTALL)
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_WILDCARD = re.compile(r"[*?[]")
_OF_A_JOB = re.compile(r"part-[\w-]+(\.c\d+)?(\.\w+)?|\d+_\d+[\w-]*|data_\d+")
_TABLE_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}


class Member(NamedTuple):
    """A file of a load. ``found`` is false if the user named this very file."""

    file: CsvFile
    partition: dict[str, str | None]
    found: bool


def stands_for_files(path: str) -> bool:
    """Whether ``path`` is a folder, or a glob. The name of a file is never a glob."""
    return os.path.isdir(path) or (not os.path.lexists(path) and bool(_WILDCARD.search(path)))


def members_of(file: CsvFile, suffixes: Collection[str], request: Request) -> list[Member]:
    """In a folder, only the files with these ``suffixes`` are taken."""
    if hasattr(file.path, "read"):
        return [Member(file, {}, False)]
    path = name_of(file.path)
    if not stands_for_files(path):
        return [Member(file, _partition_of(path, len(PurePath(path).parts) - 1), False)]

    def remark(text: str) -> None:
        request.remark(f"{path}: {text}", file.report)

    parts = PurePath(path).parts
    if os.path.isdir(path):
        depth, paths = len(parts), _tables_in(path, suffixes, remark)
    else:
        depth = next(place for place, part in enumerate(parts) if _WILDCARD.search(part))
        matches = sorted(glob.glob(path, recursive=True))
        wants_hidden = any(map(_is_hidden, parts[depth:]))
        found = [
            each
            for match in matches
            if wants_hidden or not any(map(_is_hidden, PurePath(match).parts[depth:]))
            for each in (_tables_in(match, suffixes, remark) if os.path.isdir(match) else [match])
        ]
        paths = list(dict.fromkeys(found))
    if not paths:
        raise FileNotFoundError(errno.ENOENT, "no file with rows is found there", path)
    return [Member(replace(file, path=each), _partition_of(each, depth), True) for each in paths]


def _tables_in(folder: str, suffixes: Collection[str], remark: Callable[[str], None]) -> list[str]:
    """A file without a suffix counts if it is named as Spark and Hive name theirs."""
    tables, others = [], []
    for path in _files_below(folder, set()):
        name = os.path.basename(path)
        is_table = suffix_of(name) in suffixes or _OF_A_JOB.fullmatch(name)
        if is_table and os.path.getsize(path):
            tables.append(path)
        elif not is_table:
            others.append(os.path.relpath(path, folder))
    if others:
        remark(f"skipped {listing(others, 5)}; a glob takes files whatever their names")
    return tables


def _files_below(folder: str, above: set[str]) -> Iterator[str]:
    """Names that start with _ or . are a writer's own notes, such as _SUCCESS."""
    if (real := os.path.realpath(folder)) in above:
        return  # a link to a folder that holds it
    for name in sorted(os.listdir(folder)):
        path = os.path.join(folder, name)
        system = "Iceberg" if name.endswith(".metadata.json") else _TABLE_LOGS.get(name)
        if system is not None:
            raise ValueError(
                f"{folder} is part of a table of {system}, whose files may hold deleted rows; "
                "read it with that system's library, and load the Arrow stream"
            )
        if _is_hidden(name):
            continue
        if os.path.isdir(path):
            yield from _files_below(path, above | {real})
        else:
            yield path


def _is_hidden(name: str) -> bool:
    return name.startswith(("_", ".", "~$")) and "=" not in name


def _partition_of(path: str, depth: int) -> dict[str, str | None]:
    """From the folders below the first ``depth``, and any partitions just above those."""
    folders = PurePath(path).parts[:-1]
    while depth and _PARTITION.fullmatch(folders[depth - 1]):
        depth -= 1
    pairs = filter(None, map(_PARTITION.fullmatch, folders[depth:]))
    return {unquote(p[1]): None if p[2] == _NULL_PARTITION else unquote(p[2]) for p in pairs}


class PartitionColumn:
    """One value for each of some files, read as the fields of a CSV file are."""

    def __init__(self, name: str, members: Sequence[Member], kind: ColumnType | None) -> None:
        texts = [member.partition.get(name) or None for member in members]
        settings = CsvFile("", decimal=".", trim=False)
        try:
            reading = read_words(texts, kind, settings)
            if reading.type is None or (reading.doubt and kind is None):
                reading = read_words(texts, TEXT, settings)
            elif reading.doubt:
                raise Misfit(0, ValueError(f"{brief(reading.doubt)} can be read in two ways"))
        except Misfit as misfit:
            where = f"{name_of(members[misfit.row].file.path)}, partition {brief(name)}"
            raise restate(misfit.reason, f"{where}: {misfit.reason}") from None
        self.type: ColumnType = reading.type or TEXT
        self._values: Any = self.type.to_arrow(reading.vector)

    def cells(self, member: int, rows: int) -> Cells:
        codes = INT64.to_arrow(Vector(np.full(rows, member, np.int64)))
        repeated = arrow().DictionaryArray.from_arrays(codes, self._values, safe=False)
        return TypedCells(ArrowCells(repeated), self.type)
