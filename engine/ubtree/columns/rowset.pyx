"""Growing, copying and reordering rows in memory. A null's cell is zero, or empty text."""

from libc.stdint cimport uint16_t
from libc.stdlib cimport free
from libc.string cimport memmove, memset

from ubtree.columns.text_offsets cimport shift_offsets
from ubtree.native cimport resize, warm
from ubtree.native.workers cimport in_parallel, threads_for

ctypedef fused Cell:
    uint8_t
    uint16_t
    uint32_t
    uint64_t
    Pair

cdef enum:
    SHORT_TEXT = 48

cdef struct Pair:
    uint64_t low
    uint64_t high

cdef struct Picking:
    Rowset* target
    const Rowset* source
    const uint64_t* order
    Py_ssize_t count


cdef int make_series(Rowset* rows, int columns) except -1 nogil:
    memset(rows, 0, sizeof(Rowset))
    resize(&rows.series, columns * sizeof(Series))
    memset(rows.series, 0, columns * sizeof(Series))
    rows.columns = columns
    return 0


cdef int init_rows(Rowset* rows, const uint8_t* storages, int columns) except -1 nogil:
    cdef int c
    make_series(rows, columns)
    for c in range(columns):
        rows.series[c].storage = storages[c]
        rows.series[c].width = width_of(storages[c])
    return 0


cdef int init_like(Rowset* rows, const Rowset* model) except -1 nogil:
    cdef int c
    make_series(rows, model.columns)
    for c in range(model.columns):
        rows.series[c].storage = model.series[c].storage
        rows.series[c].width = model.series[c].width
    return 0


cdef void free_rows(Rowset* rows) noexcept nogil:
    cdef int c
    for c in range(rows.columns):
        free(rows.series[c].values)
        free(rows.series[c].offsets)
        free(rows.series[c].states)
    free(rows.series)
    memset(rows, 0, sizeof(Rowset))


cdef int reserve_rows(Rowset* rows, Py_ssize_t more) except -1 nogil:
    if rows.room and rows.rows + more <= rows.room:
        return 0
    cdef Py_ssize_t room = max(rows.rows + more, 2 * rows.room, 1)
    cdef Series* series
    cdef int c
    for c in range(rows.columns):
        series = &rows.series[c]
        if series.width:
            resize(&series.values, room * series.width)
        else:
            resize(&series.offsets, (room + 1) * sizeof(int64_t))
            series.offsets[0] = 0
            reserve_text(series, 1)
        if series.states != NULL:
            resize(&series.states, room)
    rows.room = room
    return 0


cdef int reserve_text(Series* series, int64_t size) except -1 nogil:
    if size > series.room:
        size = max(size, 2 * series.room, 64)
        resize(&series.values, size)
        series.room = size
    return 0


cdef int need_states(Rowset* rows, Series* series) except -1 nogil:
    if series.states == NULL:
        resize(&series.states, rows.room)
        memset(series.states, PRESENT, rows.room)
    return 0


cdef int64_t bytes_of(const Rowset* rows) noexcept nogil:
    cdef int64_t size = 0
    cdef const Series* series
    cdef int c
    for c in range(rows.columns if rows.rows else 0):
        series = &rows.series[c]
        size += rows.rows * (series.width + (series.states != NULL))
        if not series.width:
            size += rows.rows * sizeof(int64_t) + series.offsets[rows.rows]
    return size


cdef int put_text(Rowset* rows, int column, Text text, int state) except -1 nogil:
    cdef Series* series = &rows.series[column]
    cdef int64_t at = series.offsets[rows.rows]
    reserve_text(series, at + text.length)
    if text.length:
        memcpy(series.values + at, text.start, text.length)
    series.offsets[rows.rows + 1] = at + text.length
    if state != PRESENT:
        need_states(rows, series)
        rows.spilled |= state == SPILLED
    if series.states != NULL:
        series.states[rows.rows] = state
    return 0


cdef int put_null(Rowset* rows, int column) except -1 nogil:
    cdef Series* series = &rows.series[column]
    if not series.width:
        return put_text(rows, column, Text(NULL, 0), NULL_VALUE)
    need_states(rows, series)
    series.states[rows.rows] = NULL_VALUE
    memset(series.values + rows.rows * series.width, 0, series.width)
    return 0


cdef void put_fixed(Rowset* rows, int column, const void* value) noexcept nogil:
    cdef Series* series = &rows.series[column]
    copy_value(series.values + rows.rows * series.width, <const uint8_t*>value, series.width)
    if series.states != NULL:
        series.states[rows.rows] = PRESENT


cdef int append_range(
    Rowset* rows, const Rowset* source, Py_ssize_t start, Py_ssize_t stop
) except -1 nogil:
    cdef Py_ssize_t count = stop - start, at = rows.rows
    cdef int64_t shift
    cdef Series* to
    cdef const Series* of
    cdef int c
    if count <= 0:
        return 0
    reserve_rows(rows, count)
    for c in range(min(rows.columns, source.columns)):
        to, of = &rows.series[c], &source.series[c]
        if to.width:
            memcpy(to.values + at * to.width, of.values + start * to.width, count * to.width)
        else:
            shift = to.offsets[at] - of.offsets[start]
            reserve_text(to, of.offsets[stop] + shift)
            memcpy(
                to.values + to.offsets[at],
                of.values + of.offsets[start],
                of.offsets[stop] - of.offsets[start],
            )
            shift_offsets(to.offsets + at + 1, of.offsets + start + 1, count, shift)
        if of.states != NULL:
            need_states(rows, to)
            memcpy(to.states + at, of.states + start, count)
        elif to.states != NULL:
            memset(to.states + at, PRESENT, count)
    rows.spilled |= source.spilled
    rows.rows += count
    return 0


cdef inline void pick(
    Cell* target, const Cell* source, const uint64_t* order, Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(start, stop):
        if i + 32 < stop:
            warm(&source[row_of(order[i + 32])])
        target[i] = source[row_of(order[i])]


cdef void pick_texts(
    Series* target, Py_ssize_t at, const Series* source, Py_ssize_t source_rows,
    const uint64_t* order, Py_ssize_t start, Py_ssize_t stop,
) noexcept nogil:
    """Short text is copied in one move of SHORT_TEXT bytes, where neither end is near."""
    cdef const int64_t* starts = source.offsets
    cdef const int64_t* places = target.offsets + at
    cdef const uint8_t* values = source.values
    cdef uint8_t* out = target.values
    cdef int64_t last_source = starts[source_rows] - SHORT_TEXT
    cdef int64_t last_place = places[stop] - SHORT_TEXT
    cdef int64_t first, length
    cdef Py_ssize_t i
    for i in range(start, stop):
        if i + 32 < stop:
            warm(&starts[row_of(order[i + 32])])
            warm(values + starts[row_of(order[i + 16])])
        first, length = starts[row_of(order[i])], places[i + 1] - places[i]
        if (length <= SHORT_TEXT) & (first <= last_source) & (places[i] <= last_place):
            memcpy(out + places[i], values + first, SHORT_TEXT)
        else:
            memcpy(out + places[i], values + first, length)


cdef void sum_lengths(
    int64_t* ends, const int64_t* starts, const uint64_t* order, Py_ssize_t count
) noexcept nogil:
    cdef int64_t end = ends[0]
    cdef Py_ssize_t i
    for i in range(count):
        if i + 32 < count:
            warm(&starts[row_of(order[i + 32])])
        end += starts[row_of(order[i]) + 1] - starts[row_of(order[i])]
        ends[i + 1] = end


cdef void pick_share(void* work, int part, int parts) noexcept nogil:
    cdef Picking* job = <Picking*>work
    cdef Py_ssize_t start = job.count * part // parts, stop = job.count * (part + 1) // parts
    cdef Py_ssize_t at = job.target.rows
    cdef Series* to
    cdef const Series* of
    cdef int c
    for c in range(min(job.target.columns, job.source.columns)):
        to, of = &job.target.series[c], &job.source.series[c]
        if to.width == 16:
            pick(<Pair*>to.values + at, <Pair*>of.values, job.order, start, stop)
        elif to.width == 8:
            pick(<uint64_t*>to.values + at, <uint64_t*>of.values, job.order, start, stop)
        elif to.width == 4:
            pick(<uint32_t*>to.values + at, <uint32_t*>of.values, job.order, start, stop)
        elif to.width == 2:
            pick(<uint16_t*>to.values + at, <uint16_t*>of.values, job.order, start, stop)
        elif to.width == 1:
            pick(to.values + at, of.values, job.order, start, stop)
        else:
            pick_texts(to, at, of, job.source.rows, job.order, start, stop)
        if of.states != NULL:
            pick(to.states + at, of.states, job.order, start, stop)
        elif to.states != NULL:
            memset(to.states + at + start, PRESENT, stop - start)


cdef int append_picked(
    Rowset* rows, const Rowset* source, const uint64_t* order, Py_ssize_t count
) except -1 nogil:
    return append_in_parts(rows, source, order, count, threads_for(count * rows.columns // 2))


cdef int append_few(
    Rowset* rows, const Rowset* source, const uint64_t* order, Py_ssize_t count
) except -1 nogil:
    return append_in_parts(rows, source, order, count, 1)


cdef int append_in_parts(
    Rowset* rows, const Rowset* source, const uint64_t* order, Py_ssize_t count, int parts
) except -1 nogil:
    cdef Picking job = Picking(rows, source, order, count)
    cdef Py_ssize_t at = rows.rows
    cdef Series* to
    cdef const Series* of
    cdef int c
    if not count:
        return 0
    reserve_rows(rows, count)
    for c in range(min(rows.columns, source.columns)):
        to, of = &rows.series[c], &source.series[c]
        if of.states != NULL:
            need_states(rows, to)
        if not to.width:
            sum_lengths(to.offsets + at, of.offsets, order, count)
            reserve_text(to, to.offsets[at + count])
    in_parallel(pick_share, &job, parts)
    rows.spilled |= source.spilled
    rows.rows += count
    return 0


cdef void look_at(
    Rowset* view, const Rowset* rows, Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    cdef Series* series
    cdef int c
    view.rows = view.room = stop - start
    view.spilled = rows.spilled
    for c in range(rows.columns):
        series = &view.series[c]
        series[0] = rows.series[c]
        if series.width:
            series.values += start * series.width
        else:
            series.offsets += start
        if series.states != NULL:
            series.states += start


cdef void drop_front(Rowset* rows, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t left = rows.rows - count, i
    cdef int64_t shift
    cdef Series* series
    cdef int c
    for c in range(rows.columns if left and count else 0):
        series = &rows.series[c]
        if series.width:
            memmove(series.values, series.values + count * series.width, left * series.width)
        else:
            shift = series.offsets[count]
            memmove(series.values, series.values + shift, series.offsets[rows.rows] - shift)
            for i in range(left + 1):
                series.offsets[i] = series.offsets[count + i] - shift
        if series.states != NULL:
            memmove(series.states, series.states + count, left)
    rows.rows = left
