"""The first half of a load: a user's ``data`` becomes batches of typed vectors, in one pass.

    formats.py         reads the source, whatever its form, as batches of named cells; files/ has
                       a reader for each format of file
    source_schema.py   finds a new table's schema in the first of them
    here               each batch is matched to the schema, cut to a bounded size and converted

write/load.py takes the vectors from there, sorts the rows and writes the pages.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from typing import Any

from ubtree.columns import Column, ColumnType, Schema
from ubtree.columns.base import brief
from ubtree.columns.category import value_type
from ubtree.columns.geometry import GeometryType
from ubtree.columns.parsing import TEXT
from ubtree.columns.schema import check_names, listing, restate
from ubtree.columns.vector import Vector
from ubtree.interop.arguments import names_of
from ubtree.interop.arrays import cells_of
from ubtree.interop.casting import Misfit
from ubtree.interop.cells import Cells, DefaultCells
from ubtree.interop.formats import batches_of
from ubtree.interop.geometry_cells import geometry_vector
from ubtree.interop.load_request import MOST_MEMORY, NamedCells, Request, how_to_declare
from ubtree.interop.source_schema import Declared

BATCH_ROWS = 1 << 18
BATCH_BYTES = 16 << 20


def read(
    data: Any,
    schema: Schema | None,
    *,
    declared: Mapping[str, Any] | None = None,
    defaults: Mapping[str, Any] | None = None,
    columns: Any = None,
    indexed: Sequence[str] = (),
    progress: Callable[[str, int, int | None], object] | None = None,
    is_blank: Callable[[str], bool] | None = None,
    memory: int = MOST_MEMORY,
) -> tuple[Schema, Iterator[list[Vector]]]:
    """The schema of ``data`` and its rows, as batches of one vector for each column.

    With a ``schema``, columns are matched by name and converted exactly. Without one, it is
    inferred from the first batch, but for the ``declared`` columns, and has these ``defaults``.
    No batch is empty. Vectors may share the user's memory, so each batch must be copied before the
    next is asked for. ``Request`` describes the other arguments.
    """
    chosen = None if columns is None else names_of(columns, "columns")
    if chosen is not None:
        check_names(chosen)
    request = Request({}, chosen, indexed, progress=progress, is_blank=is_blank, memory=memory)
    if schema is not None:
        request.types, request.is_new, request.settled = _value_types(schema), False, True
        request.defaults = {name: schema.default_of(name) for name in schema.defaults}
        return schema, _typed(batches_of(data, request), [], schema, set(), request)

    if defaults is not None and not isinstance(defaults, Mapping):
        raise TypeError(f"defaults is a dict from column to value, not {brief(defaults)}")
    given, request.defaults = Declared(declared, indexed), defaults or {}
    request.types = _value_types(given.settled())
    batches = batches_of(data, request)
    try:
        first = _first_batch(batches)
        named = None if first is None else _by_name(first, request)
        schema = given.completed_by(named, request.defaults)
        if first is None and chosen is not None:
            schema = schema.select(map(schema.position, chosen))
        schema = schema.with_defaults(request.defaults)
    except BaseException:
        batches.close()
        raise
    request.types, request.settled = _value_types(schema), True  # for the sources after the first
    inferred = {name for name in schema.names if name not in given}
    return schema, _typed(batches, [] if first is None else [first], schema, inferred, request)


def _typed(
    batches: Generator[NamedCells, None, None],
    peeked: list[NamedCells],
    schema: Schema,
    inferred: set[str],
    request: Request,
) -> Iterator[list[Vector]]:
    """The one loop that all rows pass. `peeked` holds the batch, if any, that showed the schema."""
    row, file = 0, None
    with closing(batches):
        while (batch := peeked.pop() if peeked else next(batches, None)) is not None:
            if request.file_name != file:
                row, file = 0, request.file_name
            for piece in _pieces(_in_order(batch, schema, request)):
                yield [
                    _vector(cells, column, row, column.name in inferred, request)
                    for cells, column in zip(piece, schema, strict=True)
                ]
                row += len(piece[0])
                del piece
            # The user's batch must be free before the next one is made.
            del batch


def _in_order(batch: NamedCells, schema: Schema, request: Request) -> list[Cells]:
    columns = _by_name(batch, request) if batch else {}
    if columns:
        rows = len(next(iter(columns.values())))
        left_out = schema.defaults.keys() - columns.keys()
        columns |= {name: DefaultCells(schema.defaults[name], rows) for name in left_out}
    missing = [name for name in schema.names if name not in columns]
    if missing or len(columns) > len(schema):
        extra = [name for name in columns if name not in schema.names]
        problems = [f"lacks {listing(missing)}"] if missing else []
        if extra:
            problems.append(f"has {listing(extra)}, which the table has not")
        remedy = "" if missing else "; to leave that out, name the others in columns=[...]"
        source = request.file_name or "the data"
        raise ValueError(f"the columns do not match: {source} {' and '.join(problems)}{remedy}")
    return [columns[name] for name in schema.names]


def _pieces(columns: list[Cells]) -> Iterator[list[Cells]]:
    """The rows in pieces of bounded size, none of them empty."""
    rows, start = len(columns[0]), 0
    while start < rows:
        size = min(rows - start, BATCH_ROWS)
        piece = columns if size == rows else [c.slice(start, start + size) for c in columns]
        # Measured again after each cut, as the long values may all be at the front.
        while size > 1 and (cost := size * sum(c.row_bytes() for c in piece)) > BATCH_BYTES:
            size = max(int(0.9 * size * BATCH_BYTES / cost), 1)
            piece = [cells.slice(0, size) for cells in piece]
        yield piece
        start += size


def _vector(
    cells: Cells, column: Column, first_row: int, inferred: bool, request: Request
) -> Vector:
    try:
        return _converted(cells, column)
    except Misfit as misfit:
        file, is_blank = request.file_name, request.is_blank
        place = f"row {first_row + misfit.row}, column {brief(column.name)}"
        message = f"{place}{f' (in {file})' if file else ''}: {misfit.reason}"
        if inferred:
            message += f" (that type was inferred; for another, {how_to_declare(column.name)})"
        elif column.type == TEXT and is_blank is not None and is_blank(column.name):
            message += " (the column has no value so far; to change its type, use cast_column)"
        raise restate(misfit.reason, message) from None


def _converted(cells: Cells, column: Column) -> Vector:
    if isinstance(column.type, GeometryType) and not isinstance(cells, DefaultCells):
        return geometry_vector(cells, column.type)
    return cells.convert(value_type(column.type))


def computed_vector(values: Any, column: Column, rows: int) -> Vector:
    """What the function of an update has returned for so many rows."""
    source = f"the function for column {brief(column.name)}"
    try:
        cells = cells_of(column.name, values)
    except TypeError:
        raise TypeError(
            f"{source} must return a list or array with a value for each row, not {brief(values)}"
        ) from None
    if len(cells) != rows:
        raise ValueError(f"{source} returned {len(cells)} values for {rows} rows")
    try:
        return _converted(cells, column)
    except Misfit as misfit:
        raise restate(misfit.reason, f"{source}: {misfit.reason}") from None


def _by_name(batch: NamedCells, request: Request) -> dict[str, Cells]:
    request.check_chosen(name for name, _ in batch)
    check_names([name for name, _ in batch])
    first_name, first = batch[0]
    for name, cells in batch:
        if len(cells) != len(first):
            raise ValueError(
                f"column {brief(name)} has {len(cells)} rows, "
                f"but column {brief(first_name)} has {len(first)}"
            )
    found = dict(batch)
    return found if request.columns is None else {name: found[name] for name in request.columns}


def _first_batch(batches: Iterator[NamedCells]) -> NamedCells | None:
    """The first batch with rows, since an empty list shows no type, or else the last one."""
    batch = None
    for batch in batches:
        if any(len(cells) for _, cells in batch):
            break
    return batch


def _value_types(columns: Iterable[tuple[str, ColumnType]]) -> dict[str, ColumnType]:
    return {name: value_type(kind) for name, kind in columns}
