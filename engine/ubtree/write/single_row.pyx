"""Inserting one row: from a caller's dict or tuple to its place in each tree of the table.

Most rows are appended to the pages that they fall into. One that cannot be, because it has a long
value or the key maps are due for a look, is left to a load.
"""

cimport cython
from libc.stdint cimport int64_t, uint64_t

from ubtree.columns.rowset cimport (
    BYTES,
    F64,
    I64,
    PRESENT,
    Rowset,
    Series,
    compare_texts,
    reserve_rows,
    state_at,
    text_at,
)
from ubtree.curves.ordinals cimport read_ordinal
from ubtree.indexes.entries cimport Index
from ubtree.indexes.table_state cimport TableState
from ubtree.query.plan cimport Projection
from ubtree.query.stored_value cimport put_value
from ubtree.storage.writer cimport Writer
from ubtree.trees.insert cimport insert_in_place
from ubtree.trees.tree cimport Root

from collections.abc import Mapping

from ubtree.columns.base import brief
from ubtree.columns.schema import listing, match_fields, restate
from ubtree.indexes.terms import equal_to


@cython.final
cdef class RowInserter:
    cpdef bint insert(self, Session session, str name, row) except -1:
        cdef TableState state = session.draft.state(name)
        cdef bint busy = session.busy
        if state.maps_are_due(1):
            return False
        if self.columns is not state.plan.all_columns:
            self.row = Batch(state.plan.tree.row_storages)
            definition = state.definition
            self.fill = 0 if definition.kind.numbers_rows else definition.options.fill
            self.columns = state.plan.all_columns
        session.busy = True  # converting a value may run the caller's code
        try:
            fill_row(state.plan, self.row, row)
            if state.plan.indexes:
                state = with_indexed_row(session.writer, state, self.row, self.fill)
            else:
                state = with_row(session.writer, state, self.row, self.fill)
        finally:
            session.busy = busy
        if state is None:
            self.row = self.columns = None  # it may hold a long value
            return False
        session.draft.tables[name] = state
        return True


cdef inline TableState with_row(Writer writer, TableState state, Batch row, double fill):
    """None if the row takes a load; then nothing has changed."""
    cdef dict statistics = state.statistics
    if state.plan.deriver is not None:
        statistics = state.plan.deriver.derive(row, 0, statistics)
        if statistics is None:
            return None
    cdef Root root = insert_in_place(state.plan.tree, writer, state.root, row, fill)
    if root is None:
        return None
    state = state.changed(root, state.added + 1)
    state.statistics = statistics
    return state


cdef TableState with_indexed_row(Writer writer, TableState old, Batch row, double fill):
    """The same for several trees, which a savepoint makes all or nothing."""
    cdef TableState state
    cdef Index index
    cdef bint done = False
    roots = list(old.auxiliaries)
    writer.savepoint()
    try:
        state = with_row(writer, old, row, fill)
        if state is None:
            return None
        for place, index in enumerate(old.plan.indexes):
            roots[place] = index.add_in_place(writer, roots[place], row)
            if roots[place] is None:
                return None
        state.auxiliaries = tuple(roots)
        done = True
    finally:
        if done:
            writer.release()
        else:
            writer.rollback()
    return state


def same_key_as(Plan plan not None, row):
    """Selects the rows with the index values of this one; None if it lacks one of them."""
    cdef Batch batch = Batch(plan.tree.row_storages)
    fill_row(plan, batch, row)
    key = [batch.cell(column, 0) for column in plan.key_columns]
    if any([value is None or value != value for value in key]):
        return None
    return equal_to(plan.tree, plan.key_columns, key)


cpdef fill_row(Plan plan, Batch batch, row):
    """Make `row`, a dict or a tuple, the only row of the batch."""
    cdef Projection table = plan.all_columns
    cdef int column
    values = row if type(row) is tuple else values_of(plan, row)
    if len(values) != table.width:
        raise ValueError(
            f"a row has {table.width} values, for {listing(table.names)}, not {len(values)}"
        )
    batch.data.rows = 0
    batch.data.spilled = False
    reserve_rows(&batch.data, 1)
    for column in range(table.width):
        try:
            put_value(table, &batch.data, column, values[column])
        except (TypeError, ValueError) as error:
            raise restate(
                error, f"row 0, column {brief(table.names[column])}: {error}"
            ) from None
    batch.data.rows = 1
    if plan.extents:
        check_extents(plan, batch, 0, 0)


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


cdef tuple values_of(Plan plan, row):
    names = plan.all_columns.names
    if type(row) is not dict:
        if isinstance(row, (tuple, list)):
            fields = getattr(row, "_fields", None) or getattr(row, "__fields__", None)
            if fields is None or fields == names or not len(row) == len(fields) == len(names):
                return tuple(row)
            row = dict(zip(match_fields(tuple(fields), names, names), row))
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
    raise ValueError(f"the row lacks {listing([name for name in names if name not in row])}")
