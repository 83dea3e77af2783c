"""Reading rows out of a page, packed or plain, into memory."""

from libc.stdint cimport int64_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from ubtree.codecs.number_codes cimport decode_numbers
from ubtree.codecs.packed cimport Packed
from ubtree.codecs.text_codes cimport decode_texts
from ubtree.columns.rowset cimport (
    PRESENT,
    SPILLED,
    Series,
    Text,
    need_states,
    reserve_rows,
    reserve_text,
)
from ubtree.storage.column_view cimport ColumnView, _packed_column, cell_is_null, open_column
from ubtree.storage.raw_cells cimport SPILLED_BIT, Slot, slot_text

ctypedef fused Cell:
    uint8_t
    uint16_t
    uint32_t
    uint64_t


cdef inline void choose(
    Cell* target, const Cell* source, const uint16_t* chosen, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(0, count - 3, 4):
        target[i], target[i + 1] = source[chosen[i]], source[chosen[i + 1]]
        target[i + 2], target[i + 3] = source[chosen[i + 2]], source[chosen[i + 3]]
    for i in range(count & ~3, count):
        target[i] = source[chosen[i]]


cdef inline void gather(
    const ColumnView* column, int width, const uint16_t* chosen, Py_ssize_t count, void* target
) noexcept nogil:
    """Rows are chosen only from data pages, whose values are at most 8 bytes wide."""
    if width == 8:
        choose(<uint64_t*>target, <uint64_t*>column._cells, chosen, count)
    elif width == 4:
        choose(<uint32_t*>target, <uint32_t*>column._cells, chosen, count)
    elif width == 2:
        choose(<uint16_t*>target, <uint16_t*>column._cells, chosen, count)
    else:
        choose(<uint8_t*>target, <uint8_t*>column._cells, chosen, count)


cdef int read_texts(
    Rowset* rows, Series* series, const ColumnView* column,
    const uint16_t* chosen, Py_ssize_t start, Py_ssize_t count,
) except -1 nogil:
    cdef const uint8_t* page = column._page
    cdef const Slot* slots = <const Slot*>column._cells
    cdef const Slot* slot
    cdef int64_t end = series.offsets[rows.rows]
    cdef Text text
    cdef Py_ssize_t i
    for i in range(count):
        slot = &slots[chosen[i] if chosen != NULL else start + i]
        text = slot_text(page, slot)
        if end + text.length > series.room:
            reserve_text(series, end + text.length)
        memcpy(series.values + end, text.start, text.length)
        end += text.length
        series.offsets[rows.rows + i + 1] = end
        if slot.length & SPILLED_BIT:
            need_states(rows, series)
            series.states[rows.rows + i] = SPILLED
            rows.spilled = True
    return 0


cdef inline void widen(
    const ColumnView* column, int width, int dropped, Py_ssize_t start, Py_ssize_t count,
    uint8_t* target,
) noexcept nogil:
    cdef Py_ssize_t i
    memset(target, 0, count * width)
    for i in range(count):
        memcpy(target + i * width, column._cells + (start + i) * (width - dropped), width - dropped)


cdef inline void zero_nulls(Cell* values, const uint8_t* states, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        values[i] = 0 if states[i] else values[i]


cdef void clear_nulls(Series* series, Py_ssize_t at, Py_ssize_t count) noexcept nogil:
    """A null has the code of some other row in a page, and zero in memory."""
    if series.width == 8:
        zero_nulls(<uint64_t*>series.values + at, series.states + at, count)
    elif series.width == 4:
        zero_nulls(<uint32_t*>series.values + at, series.states + at, count)
    elif series.width == 2:
        zero_nulls(<uint16_t*>series.values + at, series.states + at, count)
    else:
        zero_nulls(series.values + at, series.states + at, count)


cdef int read_rows(
    Layout layout, Rowset* rows, const uint8_t* page, const int* columns, int width,
    const uint16_t* chosen, Py_ssize_t start, Py_ssize_t count,
) except -1 nogil:
    cdef Py_ssize_t at = rows.rows, i
    cdef Series* series
    cdef ColumnView column
    cdef Packed packed
    cdef uint8_t* target
    cdef int c, place
    if at + count >= rows.room:
        reserve_rows(rows, count)
    if chosen != NULL:
        start = 0
    for c in range(width):
        place = columns[c] if columns != NULL else c
        column, series = open_column(layout, page, place), &rows.series[c]
        if column.has_nulls:
            need_states(rows, series)
            target = series.states + at
            for i in range(count):
                target[i] = cell_is_null(&column, chosen[i] if chosen != NULL else start + i)
        elif series.states != NULL:
            memset(series.states + at, PRESENT, count)
        target = series.values + at * series.width
        if column._cells == NULL:
            packed = _packed_column(layout, &column)
            if not series.width:
                decode_texts(&packed, chosen, start, count, rows, series)
                continue
            decode_numbers(&packed, chosen, start, count, target)
            if column.has_nulls:
                clear_nulls(series, at, count)
        elif not series.width:
            read_texts(rows, series, &column, chosen, start, count)
        elif chosen != NULL:
            gather(&column, series.width, chosen, count, target)
        elif layout.dropped[place]:
            widen(&column, series.width, layout.dropped[place], start, count, target)
        else:
            memcpy(target, column._cells + start * series.width, count * series.width)
    rows.rows += count
    return 0
