"""A caller's rows, keys and new values as cells of a batch."""

from libc.stdint cimport int64_t, uint64_t

from ubtree.columns.rowset cimport (
    BYTES,
    F64,
    I64,
    NULL_VALUE,
    PRESENT,
    bytes_of,
    compare_texts,
    put_fixed,
    put_null,
    put_text,
    reserve_rows,
    state_at,
    text_at,
)
from ubtree.curves.ordinals cimport read_ordinal
from ubtree.query.plan cimport Projection
from ubtree.query.stored_value cimport put_stored, put_value

from collections.abc import Mapping
from datetime import date, time, timedelta
from decimal import Decimal
from uuid import UUID

import numpy as np

from ubtree.columns.base import brief
from ubtree.columns.geometry import GeometryType
from ubtree.columns.parsing import TEXT
from ubtree.columns.schema import listing, match_fields, restate
from ubtree.query.value_ranges import ranges_of

# Other conditions may be long, or iterators that can be read only once.
cdef tuple SINGLE_VALUES = (
    int, float, str, bytes, np.generic, date, time, timedelta, Decimal, UUID
)
cdef object LEFT_OUT = object()  # stands for a column's default


cpdef bint is_row_list(data) except -1:
    """A list may also be the values of one row, but then that of an indexed column is no row."""
    if not isinstance(data, list):
        return False
    for item in data:
        if type(item) is not dict and not isinstance(item, (tuple, list, Mapping)):
            return False
    return True


cpdef add_row(Plan plan, Batch batch, row, Py_ssize_t number):
    """Append a dict or a tuple. Errors call it by this number."""
    cdef Projection table = plan.all_columns
    cdef int column
    cdef tuple values = row if type(row) is tuple else values_of(plan, row, number)
    if len(values) != table.width:
        values = padded(table, values, number)
    reserve_rows(&batch.data, 1)
    for column in range(table.width):
        if values[column] is LEFT_OUT:
            put_default(table, &batch.data, column)
            continue
        try:
            put_value(table, &batch.data, column, values[column])
        except (TypeError, ValueError) as error:
            from ubtree.interop.named_rows import is_row

            message = f"row {number}, column {brief(table.names[column])}: {error}"
            if isinstance(row, Mapping) and not is_row(row):
                message += " (a dict is one row here; give columns as a frame, or to load)"
            raise restate(error, message) from None
    batch.data.rows += 1
    if plan.extents:
        check_extents(plan, batch, batch.data.rows - 1, number)


cdef tuple padded(Projection table, tuple values, Py_ssize_t number):
    """A tuple may end before columns that have defaults."""
    rest, defaults = table.names[len(values):], table.schema.defaults
    if not rest or not all([name in defaults for name in rest]):
        which = f" (row {number})" if number else ""
        raise ValueError(
            f"a row has {table.width} values, for {listing(table.names)}, not {len(values)}{which}"
        )
    return values + (LEFT_OUT,) * len(rest)


cdef int put_default(Projection table, Rowset* rows, int column) except -1:
    return put_stored(rows, column, table.schema.defaults[table.names[column]])


def batches_of_rows(Plan plan not None, list rows not None, Py_ssize_t size):
    """The rows in batches of about `size` bytes."""
    cdef Batch batch = Batch(plan.tree.row_storages)
    cdef Py_ssize_t number
    for number, row in enumerate(rows):
        add_row(plan, batch, row, number)
        if bytes_of(&batch.data) >= size:
            yield batch
            batch = Batch(plan.tree.row_storages)
    if batch.data.rows:
        yield batch


cdef bint put_only_match(Plan plan, Rowset* rows, int column, condition) except -1:
    cdef Projection table = plan.all_columns
    cdef int storage = rows.series[column].storage
    if condition is None or type(condition) is tuple or type(condition) is list:
        return False
    kind = table.types[column]
    exact_type = str if kind is TEXT else None
    if (<const char*>table.plain)[column]:
        exact_type = int if storage <= I64 else float if storage == F64 else None
    try:
        if type(condition) is exact_type:
            put_value(table, rows, column, condition)
            return condition == condition
        if isinstance(kind, GeometryType) or not isinstance(condition, SINGLE_VALUES):
            return False
        ranges = ranges_of(kind, condition)
    except (TypeError, ValueError):  # what cannot be stored may still be a fair question
        return False
    if ranges.nulls or len(ranges.intervals) != 1:
        return False
    low, high = ranges.intervals[0]
    if high != (low + b"\0" if storage == BYTES else low):
        return False
    put_stored(rows, column, low)
    return True


cdef int copy_cell(Rowset* rows, int column, const Series* source) except -1:
    if state_at(source, 0) == NULL_VALUE:
        return put_null(rows, column)
    if not source.width:
        return put_text(rows, column, text_at(source, 0), state_at(source, 0))
    put_fixed(rows, column, source.values)
    return 0


cpdef check_extents(Plan plan, Batch batch, Py_ssize_t start, Py_ssize_t first_number):
    """Refuse a low end above its high end. Errors call the row at `start` `first_number`."""
    cdef Py_ssize_t row
    cdef int low, high, side
    for name, side in plan.extents.items():
        low, high = plan.sides[side].low, plan.sides[side].high
        if is_plainly_in_order(&batch.data, low, high, start):
            continue
        for row in range(start, batch.data.rows):
            if is_reversed(&batch.data.series[low], &batch.data.series[high], row):
                restore = plan.all_columns.types[low].restore
                raise ValueError(
                    f"row {first_number + row - start}, extent {brief(name)}: its low end "
                    f"{brief(restore(batch.cell(low, row)))} is above its high end "
                    f"{brief(restore(batch.cell(high, row)))}"
                )


cdef inline bint is_plainly_in_order(
    const Rowset* rows, int low, int high, Py_ssize_t start
) noexcept:
    """A quick look at the two usual types. It may take a null for a reversed end."""
    cdef const void* lows = rows.series[low].values
    cdef const void* highs = rows.series[high].values
    cdef int storage = rows.series[low].storage, wrong = storage != F64 and storage != I64
    cdef Py_ssize_t row
    for row in range(start, rows.rows if storage == F64 else start):
        wrong |= (<const double*>lows)[row] > (<const double*>highs)[row]
    for row in range(start, rows.rows if storage == I64 else start):
        wrong |= (<const int64_t*>lows)[row] > (<const int64_t*>highs)[row]
    return not wrong


cdef inline bint is_reversed(const Series* low, const Series* high, Py_ssize_t row) noexcept:
    cdef uint64_t start = 0, end = 0
    if state_at(low, row) != PRESENT or state_at(high, row) != PRESENT:
        return False
    if low.storage == BYTES:
        return compare_texts(text_at(low, row), text_at(high, row)) > 0
    return (
        read_ordinal(low.storage, low.values, row, &start)
        and read_ordinal(high.storage, high.values, row, &end)
        and start > end
    )


cdef tuple values_of(Plan plan, row, Py_ssize_t number):
    names = plan.all_columns.names
    if type(row) is not dict:
        if isinstance(row, (tuple, list)):
            fields = getattr(row, "_fields", None) or getattr(row, "__fields__", None)
            if fields is None or fields == names or not len(row) == len(fields) <= len(names):
                return tuple(row)
            if len(fields) < len(names) and not plan.all_columns.schema.defaults:
                return tuple(row)
            row = dict(zip(match_fields(tuple(fields), names[:len(fields)], names), row))
        if not isinstance(row, Mapping):
            raise TypeError(f"a row is a dict or a tuple, not {brief(row)}")
        row = dict(row)
    if len(row) == len(names):
        try:
            return tuple([(<dict>row)[name] for name in names])
        except KeyError:
            pass
    for name in row:
        plan.position(name)
    defaults = plan.all_columns.schema.defaults
    if lacking := [name for name in names if name not in row and name not in defaults]:
        raise ValueError(f"{f'row {number}' if number else 'the row'} lacks {listing(lacking)}")
    return tuple([row.get(name, LEFT_OUT) for name in names])
