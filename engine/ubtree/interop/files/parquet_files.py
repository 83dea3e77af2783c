"""Parquet, by pyarrow, in batches whose size is bounded once they are decoded."""

from __future__ import annotations

from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import cached_property
from typing import Any

import numpy as np

from ubtree.columns.base import arrow, brief
from ubtree.columns.optional import require
from ubtree.columns.parsing import is_arrow_list
from ubtree.interop.arrow_buffers import (
    decoded_bytes,
    elements_of,
    longest_text,
    nulls_of,
    words_of,
)
from ubtree.interop.files.arrow_files import ArrowReader
from ubtree.interop.files.file_reader import OpenFile
from ubtree.interop.geoarrow import with_parquet_marks
from ubtree.native.workers import thread_limit

BATCH_ROWS = 1 << 16
BATCH_BYTES = 8 << 20

_SHORT_TEXT = 128
_SMALL_CHUNK = 1 << 19
_PROBE_ROWS = 16
_LAST_MILLISECOND = (2**63 - 1) // 10**6 - 1
"""The last one that a count of nanoseconds reaches in full, on either side of 1970."""


class ParquetReader(ArrowReader):
    """A Parquet file has one chunk for each leaf of each column in each group of rows."""

    FORMAT = "Parquet"
    SUFFIXES = (".parquet", ".pq", ".parq")
    _use_threads = True

    @classmethod
    def recognises(cls, file: OpenFile) -> bool:
        magic = file.head[:5]
        # A header may well start with these letters, but no text goes on with a control byte.
        return file.suffix == ".parquet" or (magic[:4] in (b"PAR1", b"PARE") and magic[4:] < b" ")

    def _open(self, **options: Any) -> Any:
        return require("pyarrow.parquet", "arrow").ParquetFile(
            self.file.content,
            buffer_size=1 << 20,
            pre_buffer=False,
            page_checksum_verification=True,
            **options,
        )

    @cached_property
    def _plain(self) -> Any:
        return self._open()

    def _reopen(self, **options: Any) -> Any:
        return self._open(metadata=self._plain.metadata, **options)

    @cached_property
    def _leaves(self) -> dict[str, list[int]]:
        """Those of each column, by their numbers. pyarrow would take a name for a path."""
        leaves: dict[str, list[int]] = {}
        for number, path in enumerate(self._plain.reader.column_paths):
            leaves.setdefault(path[0], []).append(number)
        return leaves

    def count_rows(self) -> int:
        return int(self._plain.metadata.num_rows)

    def schema(self) -> Any:
        schema = self._plain.schema_arrow
        for name in self._far_times:
            coarse = self._reopen(coerce_int96_timestamp_unit="us").schema_arrow
            schema = schema.set(schema.get_field_index(name), coarse.field(name))
        return with_parquet_marks(schema, self._plain)

    @cached_property
    def _far_times(self) -> list[str]:
        """The columns of INT96, as Spark writes times, that nanoseconds cannot hold.

        pyarrow lets those wrap around, so they are read as microseconds.
        """
        columns, far = self._plain.schema, []
        for name, leaves in self._leaves.items():
            old = [leaf for leaf in leaves if columns.column(leaf).physical_type == "INT96"]
            if old and self.request.wants(name) and self._is_far(name, old):
                far.append(name)
        return far

    def _is_far(self, name: str, leaves: list[int]) -> bool:
        if not any(
            (np.abs(ticks) > _LAST_MILLISECOND).any() for ticks in self._ticks(leaves, "ms")
        ):
            return False
        # Older versions of Arrow wrote a time before 1970 so that it reads 2**64 ns too late in
        # any unit but nanoseconds. Only that gives a far time of Arrow's a part of a microsecond.
        is_arrows = str(self._plain.metadata.created_by).startswith("parquet-cpp")
        is_far = has_nanoseconds = False
        for fine, middle, coarse in zip(
            *(self._ticks(leaves, unit) for unit in ("ns", "us", "ms")), strict=True
        ):
            is_odd = fine != middle * 1000
            is_shifted = is_odd & (coarse > 0) & (coarse <= 2**64 // 10**6) & is_arrows
            is_far |= bool(((np.abs(coarse) > _LAST_MILLISECOND) & ~is_shifted).any())
            has_nanoseconds |= bool(is_odd.any())
        if is_far and has_nanoseconds and is_arrows:
            raise self.error(
                f"column {brief(name)} has times that an old pyarrow wrote wrongly as INT96; "
                "write it again without that type, or name the others in columns=[...]"
            )
        if is_far and has_nanoseconds:
            self.remark(
                f"column {brief(name)} is cut to microseconds, as nanoseconds reach only from "
                "1677 to 2262; to keep them, write the times beyond as null"
            )
        return is_far

    def _ticks(self, leaves: list[int], unit: str) -> Iterator[Any]:
        for leaf in leaves:
            groups = range(self._plain.num_row_groups)
            reader = self._reopen(coerce_int96_timestamp_unit=unit).reader
            for batch in reader.iter_batches(BATCH_ROWS, groups, [leaf]) if groups else ():
                times = _only_leaf(batch.column(0))
                ticks, nulls = words_of(times, np.int64)[:, 0], nulls_of(times)
                yield ticks if nulls is None else ticks[~nulls]

    def record_batches(self, names: Sequence[str]) -> Iterator[Any]:
        """The next batch is decoded while the load takes in this one."""
        self._use_threads = thread_limit() > 1
        if not self._use_threads:
            yield from self._batches(names)
            return
        with closing(self._batches(names)) as batches, ThreadPoolExecutor(1) as pool:
            coming = pool.submit(next, batches, None)
            while (batch := coming.result()) is not None:
                coming = pool.submit(next, batches, None)
                yield batch

    def _batches(self, names: Sequence[str]) -> Generator[Any, None, None]:
        far = [name for name in names if name in self._far_times]
        near = [name for name in names if name not in far]
        for group in range(self._plain.num_row_groups):
            if not self._plain.metadata.row_group(group).num_rows:
                continue
            rows, coded = self._plan(group, names)
            file = self._reopen(read_dictionary=coded) if coded else self._plain
            batches = self._read(file, group, near, rows)
            if not far:
                yield from batches
                continue
            coarse = self._reopen(coerce_int96_timestamp_unit="us")
            yield from _side_by_side(batches, self._read(coarse, group, far, rows), names)

    def _read(self, file: Any, group: int, names: Sequence[str], rows: int) -> Any:
        leaves = [leaf for name in names for leaf in self._leaves[name]]
        return file.reader.iter_batches(rows, [group], leaves, use_threads=self._use_threads)

    def _plan(self, group: int, names: Sequence[str]) -> tuple[int, list[int]]:
        """The rows of a batch, and the leaves that are to stay codes into their dictionaries.

        A small chunk can stand for much: a dictionary holds a long text only once, and a run of
        equal values takes a few bytes.
        """
        facts, coded = self._plain.metadata.row_group(group), []
        size = 0.0
        for name in names:
            for leaf in self._leaves[name]:
                chunk, column = facts.column(leaf), self._plain.schema.column(leaf)
                each = max(column.length, 8)
                if "DELTA_BYTE_ARRAY" in chunk.encodings:
                    first = next(self._plain.reader.iter_batches(_PROBE_ROWS, [group], [leaf]))
                    each += decoded_bytes(_only_leaf(first.column(0))) // first.num_rows
                elif chunk.physical_type == "BYTE_ARRAY" and _has_dictionary(chunk):
                    longest = chunk.total_uncompressed_size
                    if is_large := longest * chunk.num_values > _SMALL_CHUNK:
                        longest = self._longest_entry(group, leaf)
                    if is_large and longest > _SHORT_TEXT and self._may_stay_coded(name):
                        coded.append(leaf)
                    else:
                        each += longest
                size += max(chunk.total_uncompressed_size, each * chunk.num_values)
        return min(max(int(BATCH_BYTES * facts.num_rows / max(size, 1)), 1), BATCH_ROWS), coded

    def _may_stay_coded(self, name: str) -> bool:
        types, kind = arrow().types, self._plain.schema_arrow.field(name).type
        return name not in self._far_times and (
            types.is_dictionary(kind) or longest_text(arrow().nulls(0, kind)) is not None
        )

    @cached_property
    def _as_codes(self) -> Any:
        return self._reopen(read_dictionary=list(range(self._plain.metadata.num_columns)))

    def _longest_entry(self, group: int, leaf: int) -> int:
        """The first value that is read as a code brings the whole dictionary with it."""
        reader = self._as_codes.reader
        for rows in (_PROBE_ROWS, BATCH_ROWS):
            for batch in reader.iter_batches(rows, [group], [leaf], use_threads=False):
                codes = _only_leaf(batch.column(0))
                if not hasattr(codes, "dictionary"):  # a decimal or an extension type
                    return decoded_bytes(codes) // max(len(codes), 1)
                if len(codes.dictionary):
                    return longest_text(codes.dictionary) or 0
                if rows == _PROBE_ROWS:
                    break
        return 0


def _has_dictionary(chunk: Any) -> bool:
    return any(encoding.endswith("DICTIONARY") for encoding in chunk.encodings)


def _only_leaf(array: Any) -> Any:
    """The values of a column that was read with one of its leaves."""
    types = arrow().types
    while True:
        if hasattr(array, "storage"):
            array = array.storage
        elif types.is_struct(array.type):
            array = array.flatten()[0]
        elif types.is_map(array.type) or is_arrow_list(array.type):
            array = elements_of(array)[1]
        else:
            return array


def _side_by_side(left: Any, right: Any, names: Sequence[str]) -> Iterator[Any]:
    """The columns of two readings of the same rows. pyarrow may end a batch early in either."""
    pa, held = arrow(), list[Any]()
    for batch in left:
        while sum(map(len, held)) < batch.num_rows:
            held.append(next(right))
        others = pa.Table.from_batches(held)
        held = others[batch.num_rows :].to_batches()
        columns = dict(zip(batch.schema.names, batch.columns, strict=True))
        columns |= zip(others.schema.names, others[: batch.num_rows].columns, strict=True)
        yield pa.table({name: columns[name] for name in names})
