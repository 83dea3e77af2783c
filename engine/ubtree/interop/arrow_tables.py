"""The columns of Arrow's tables and streams, with what pandas has noted in their schemas."""

from __future__ import annotations

import json
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

from ubtree.columns import ColumnType
from ubtree.columns.base import arrow, brief
from ubtree.columns.numeric import MAX_DECIMAL_DIGITS
from ubtree.columns.parsing import from_arrow, of_period, whole_decimal
from ubtree.interop.arrow_buffers import period_starts
from ubtree.interop.arrow_cells import ArrowCells
from ubtree.interop.cells import Cells, ObjectCells, TypedCells
from ubtree.interop.geometry_cells import MarkedCells, marks_to_take
from ubtree.interop.load_request import NamedCells, Request
from ubtree.interop.pandas_cells import PERIOD_REMARK, UNNAMED_INDEX_REMARK, interval_remark

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")


class ArrowColumns:
    """The columns that a load takes from the batches of one schema.

    ``rows`` tells how many there are in all the batches, or None. ``fields`` are the ones to read.
    """

    def __init__(
        self,
        schema: Any,
        rows: Callable[[], int | None],
        request: Request,
        remark: Callable[[str], None],
    ) -> None:
        self.fields = []
        self._periods: dict[str, str] = {}
        self._done = 0
        self._marks = marks_to_take(schema, request, remark)
        # GeoParquet's bounding boxes only repeat their geometries.
        boxes = {mark.covering for mark in self._marks.values()}
        self._unnamed = ""
        for place, field in enumerate(schema, 1):
            # pandas exports an index without a name under one that it makes up.
            if _UNNAMED_INDEX.fullmatch(field.name) and not request.asks_for(field.name):
                if request.columns is None and not arrow().types.is_integer(field.type):
                    remark(f"{UNNAMED_INDEX_REMARK}, or list {field.name!r} in columns")
            elif field.name in boxes and not request.asks_for(field.name):
                continue
            elif not field.name:
                self._unnamed = f"column_{place}"
                if request.wants(self._unnamed):
                    self.fields.append(field)
                    remark(f"the column without a name is called {self._unnamed!r}")
            elif request.wants(field.name):
                self.fields.append(field)
                self._note_meaning(field, request, remark)
        self._ranges = {}
        for name, numbers in _named_ranges(schema):
            if name in schema.names or not request.wants(name):
                continue
            if len(numbers) != rows():
                if request.takes_implied(name):
                    remark(
                        f"left out the index {brief(name)}, which pandas has only noted as a range "
                        "for other rows than these; to keep it, call reset_index() on the frame"
                    )
            elif request.takes_implied(name):
                self._ranges[name] = numbers
            else:
                remark(f"left out the index {brief(name)}, as the table has no such column")

    def _note_meaning(self, field: Any, request: Request, remark: Callable[[str], None]) -> None:
        name, (extension, facts) = field.name, _extension_of(field)
        if extension == "pandas.period" and isinstance(frequency := facts.get("freq"), str):
            if str(request.types.get(name)) != "int64":
                self._periods[name] = frequency
                remark(f"column {brief(name)} {PERIOD_REMARK}")
        elif extension == "pandas.interval":
            remark(f"column {brief(name)} {interval_remark(facts.get('closed'))}")

    @property
    def names(self) -> list[str]:
        return [*self._ranges, *(field.name or self._unnamed for field in self.fields)]

    def of(self, batch: Any) -> NamedCells:
        """The next batch, which may lack the fields that are not to be read."""
        start, self._done = self._done, self._done + batch.num_rows
        wanted = {field.name for field in self.fields}
        return [
            *((name, ObjectCells(each[start : self._done])) for name, each in self._ranges.items()),
            *(
                (name or self._unnamed, self._cells(name, array))
                for name, array in zip(batch.schema.names, batch.columns, strict=True)
                if name in wanted
            ),
        ]

    def _cells(self, name: str, array: Any) -> Cells:
        if name in self._marks:
            return MarkedCells(array, self._marks[name])
        frequency = self._periods.get(name)
        if frequency is None or array.type != arrow().int64():
            return ArrowCells(array)
        # Arrow knows the extension only once pandas has used Arrow in this process.
        whole = array.combine_chunks() if hasattr(array, "chunks") else array
        return TypedCells(ArrowCells(period_starts(whole, frequency)), of_period(frequency))


def table_columns(table: Any, request: Request) -> NamedCells:
    """Those of a ``pyarrow.Table`` or ``RecordBatch``."""
    return ArrowColumns(table.schema, lambda: table.num_rows, request, request.remark).of(table)


def stream_batches(data: Any, request: Request) -> Iterator[NamedCells]:
    """Those of anything with ``__arrow_c_stream__``."""
    reader_class = arrow().RecordBatchReader
    # Through the C interface, an error in a reader's Python source would lose its type.
    if isinstance(data, reader_class):
        yield from _read_stream(data, request)
        return
    with reader_class.from_stream(data) as reader:
        yield from _read_stream(reader, request)


def _read_stream(reader: Any, request: Request) -> Iterator[NamedCells]:
    columns = ArrowColumns(reader.schema, lambda: None, request, request.remark)
    batches = with_one_batch(reader, reader.schema)
    if not (doubtful := undecided_decimals(columns.fields, request)):
        yield from map(columns.of, batches)
        return
    # A stream cannot be read twice, so its rows wait until the width of each decimal is known.
    ipc = arrow().ipc
    with tempfile.SpooledTemporaryFile(request.memory) as spool:
        with ipc.new_stream(spool, reader.schema) as writer:

            def kept(batch: Any) -> Any:
                writer.write_batch(batch)
                return batch

            types = decimal_types(doubtful, map(kept, batches))
        spool.seek(0)
        for part in (ipc.open_stream(spool), batches):
            for batch in map(columns.of, part):
                yield [(n, TypedCells(c, types[n]) if n in types else c) for n, c in batch]


def undecided_decimals(fields: Iterable[Any], request: Request) -> list[Any]:
    """The fields whose values must show whether 18 digits are enough."""
    return [f for f in fields if f.name not in request.types and is_long_decimal(f.type)]


def is_long_decimal(kind: Any) -> bool:
    """Whether an Arrow type is a decimal that ``from_arrow`` gives fewer digits than it has."""
    return bool(
        arrow().types.is_decimal(kind)
        and kind.scale <= MAX_DECIMAL_DIGITS < kind.precision - min(kind.scale, 0)
    )


def decimal_types(fields: list[Any], batches: Iterable[Any]) -> dict[str, ColumnType]:
    """The type of each of these decimals. No more batches are taken than it needs to tell."""
    types = {field.name: from_arrow(field.type) for field in fields}
    pending = {field.name: whole_decimal(field.type) for field in fields}
    for batch in batches if fields else ():
        for name in [n for n, wide in pending.items() if ArrowCells(batch[n]).infer() == wide]:
            types[name] = pending.pop(name)
        if not pending:
            break
    return types


def with_one_batch(batches: Iterable[Any], schema: Any) -> Iterator[Any]:
    """The record batches, or an empty one if there are none, to show the columns all the same."""
    empty = True
    for batch in batches:
        empty = False
        yield batch
        del batch
    if empty:
        pa = arrow()
        yield pa.RecordBatch.from_arrays([pa.nulls(0, f.type) for f in schema], schema=schema)


def _extension_of(field: Any) -> tuple[str | None, dict[str, Any]]:
    """The name of a field's extension type of pandas, known to Arrow or not, and its settings."""
    kind, notes = field.type, field.metadata or {}
    name = getattr(kind, "extension_name", None)
    if name is not None:
        return name, {key: getattr(kind, key, None) for key in ("freq", "closed")}
    with suppress(KeyError, ValueError, TypeError, RecursionError):
        name = notes[b"ARROW:extension:name"].decode()
        return name, dict(json.loads(notes[b"ARROW:extension:metadata"]))
    return None, {}


def _named_ranges(schema: Any) -> list[tuple[str, range]]:
    """An index of evenly spaced integers is no column in Arrow: pandas only notes its ends."""
    with suppress(KeyError, ValueError, TypeError, RecursionError):
        return [
            (each["name"], range(each["start"], each["stop"], each["step"]))
            for each in json.loads((schema.metadata or {})[b"pandas"])["index_columns"]
            if isinstance(each, dict) and each["kind"] == "range" and isinstance(each["name"], str)
        ]
    return []
