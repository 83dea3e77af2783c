"""Finding the long values of rows and pages, reading them and freeing them."""

from ubtree.columns.batch cimport batch_like
from ubtree.columns.rowset cimport (
    NULL_VALUE,
    PRESENT,
    SPILLED,
    Series,
    put_fixed,
    put_null,
    put_text,
    reserve_rows,
    reserve_text,
    state_at,
    text_at,
)
from ubtree.storage.column_view cimport (
    ColumnView,
    is_spilled,
    may_be_spilled,
    open_column,
    spilled_text,
)
from ubtree.storage.overflow cimport check_stub, free_run, read_run
from ubtree.storage.page cimport OVERFLOW_PAGE


cdef bint next_stub(
    Layout layout, const uint8_t* page, Py_ssize_t start, Py_ssize_t stop, SpillPosition* at,
    Stub* stub,
) noexcept nogil:
    cdef ColumnView column
    cdef Py_ssize_t row
    while at.column < layout.columns:
        column = open_column(layout, page, at.column)
        if may_be_spilled(&column):
            for row in range(start + at.row, stop):
                if is_spilled(&column, row):
                    stub[0] = stub_in(spilled_text(&column, row))
                    at.row = row + 1 - start
                    return True
        at[0] = SpillPosition(at.column + 1, 0)
    return False


cdef bint next_spilled(const Rowset* rows, SpillPosition* at, Text* text) noexcept nogil:
    cdef Py_ssize_t row
    while rows.spilled and at.column < rows.columns:
        for row in range(at.row, rows.rows):
            if state_at(&rows.series[at.column], row) == SPILLED:
                text[0] = text_at(&rows.series[at.column], row)
                at.row = row + 1
                return True
        at[0] = SpillPosition(at.column + 1, 0)
    return False


cdef int free_long_values(
    Writer writer, Layout layout, const uint8_t* page, Py_ssize_t row
) except -1 nogil:
    cdef SpillPosition at = SpillPosition(0, 0)
    cdef Stub stub
    while next_stub(layout, page, row, row + 1, &at, &stub):
        free_run(writer, &stub)
    return 0


def spilled_rows(Batch batch not None, int column):
    """Those of these stored rows that have a stub in this column."""
    cdef Py_ssize_t row
    if not 0 <= column < batch.data.columns:
        raise IndexError("there is no such column")
    cdef const Series* series = &batch.data.series[column]
    return [row for row in range(batch.data.rows) if state_at(series, row) == SPILLED]


def free_column(Writer writer not None, Batch batch not None, int column):
    """Free the long values of one column of these stored rows."""
    cdef Stub stub
    for row in spilled_rows(batch, column):
        stub = stub_in(text_at(&batch.data.series[column], row))
        with nogil:
            free_run(writer, &stub)


cdef Py_ssize_t rows_within(Batch batch, Py_ssize_t start, Py_ssize_t size) noexcept:
    """The end of the rows from `start` on whose long values reach `size` bytes; at least one."""
    cdef Rowset* rows = &batch.data
    cdef double total = 0
    cdef int c
    while start < rows.rows and total < size:
        for c in range(rows.columns):
            if state_at(&rows.series[c], start) == SPILLED:
                total += long_length(text_at(&rows.series[c], start))
        start += 1
    return start


cdef Batch restored(Pool pool, Batch batch, Py_ssize_t start, Py_ssize_t stop, Counters* counters):
    """A copy of the rows with each long value in the place of its stub."""
    cdef Batch result = batch_like(&batch.data)
    cdef Rowset* rows = &result.data
    cdef const Series* series
    cdef Py_ssize_t row
    cdef int c
    with nogil:
        reserve_rows(rows, stop - start)
        for row in range(start, stop):
            for c in range(rows.columns):
                series = &batch.data.series[c]
                if state_at(series, row) == NULL_VALUE:
                    put_null(rows, c)
                elif series.width:
                    put_fixed(rows, c, series.values + row * series.width)
                elif state_at(series, row) == PRESENT:
                    put_text(rows, c, text_at(series, row), PRESENT)
                else:
                    put_long(pool, rows, c, stub_in(text_at(series, row)), counters)
            rows.rows += 1
    return result


cdef int put_long(
    Pool pool, Rowset* rows, int column, Stub stub, Counters* counters
) except -1 nogil:
    cdef Series* series = &rows.series[column]
    cdef int64_t at = series.offsets[rows.rows]
    check_stub(pool, &stub)
    put_text(rows, column, Text(NULL, 0), PRESENT)
    reserve_text(series, at + length_of(&stub))
    series.offsets[rows.rows + 1] = at + length_of(&stub)
    return read_run(pool, OVERFLOW_PAGE, &stub, series.values + at, counters)
