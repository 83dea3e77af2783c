"""Putting long values into overflow pages, and keeping those pages full.

A row is shortened before it is sorted, so that sorting, splitting and merging carry only stubs.

Values that are spilled together share runs. A run is *tight* if little of it is padding, and it
ends with the first value that makes it so, which keeps it short. Values that came one by one, or
whose neighbours are gone, are gathered into tight runs by later changes of their data page.
"""

from libc.stdint cimport INT64_MAX, uint8_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memmove

from ubtree.columns.batch cimport Batch
from ubtree.columns.rowset cimport (
    BYTES,
    PRESENT,
    SPILLED,
    Series,
    Text,
    need_states,
    state_at,
    text_at,
)
from ubtree.native cimport resize
from ubtree.native.growing cimport grow
from ubtree.storage.overflow cimport (
    FOLLOWED,
    LOOSE,
    LongValue,
    check_stub,
    flags_of,
    free_run,
    length_of,
    offset_of,
    page_room,
    pages_of,
    read_run,
    write_run,
)
from ubtree.storage.page cimport OVERFLOW_PAGE, Stub
from ubtree.trees.long_values cimport SpillPosition, next_spilled, stub_in


cdef enum:
    MARKED = 3  # the state of a value that is about to be spilled
    TIGHT = 12  # padding takes at most this part of a tight run, so one of so many pages is tight
    WASTEFUL = 4  # a value is moved if this part of its pages is unused
    FRAGMENTED = 8  # with this part of the file free, a run is cut to fit a hole
    MOST_PACKED = 1 << 20  # bytes, for one data page


def shorten(Tree tree not None, Writer writer not None, Batch batch not None, Py_ssize_t start):
    """Spill the longest values of each row from `start` on, until the row is short enough.

    Returns how many rows were too long.
    """
    cdef int count = 0
    if tree.leaf.has_text:
        with nogil:
            count = shorten_rows(tree, writer, &batch.data, start)
    return count


cdef int shorten_rows(Tree tree, Writer writer, Rowset* rows, Py_ssize_t start) except -1 nogil:
    cdef int count = 0
    cdef int64_t most = 0
    cdef Py_ssize_t row
    cdef int c
    for c in range(tree.leaf.columns):
        if not rows.series[c].width:
            most += length_bound(&rows.series[c], start, rows.rows)
    for row in range(start if most > tree.heap_limit else rows.rows, rows.rows):
        if tree.leaf.heap_of(rows, row, row + 1) > tree.heap_limit:
            mark_longest(tree, rows, row)
            count += 1
    for c in range(tree.leaf.columns if count else 0):
        if rows.series[c].storage == BYTES and rows.series[c].states != NULL:
            spill_marked(writer, &rows.series[c], start, rows.rows, tree.stub_bytes(c))
    rows.spilled |= count > 0
    return count


cdef int spill_longest(Tree tree, Writer writer, Rowset* rows) except -1 nogil:
    cdef Series* series
    cdef Py_ssize_t row
    cdef int c
    for c in range(rows.columns):
        series = &rows.series[c]
        if series.width or length_bound(series, 0, rows.rows) <= tree.heap_limit:
            continue
        need_states(rows, series)
        for row in range(rows.rows):
            if text_at(series, row).length > tree.heap_limit:
                series.states[row], rows.spilled = MARKED, True
        spill_marked(writer, series, 0, rows.rows, sizeof(Stub))
    return 0


cdef int64_t length_bound(const Series* series, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    """At least the longest text's length, and less than twice that."""
    cdef const int64_t* offsets = series.offsets
    cdef int64_t bits = 0
    cdef Py_ssize_t row
    for row in range(start, stop):
        bits |= offsets[row + 1] - offsets[row]
    return bits


cdef int mark_longest(Tree tree, Rowset* rows, Py_ssize_t row) except -1 nogil:
    cdef int64_t heap = tree.leaf.heap_of(rows, row, row + 1), saving, best
    cdef int c, longest = 0
    while heap > tree.heap_limit:
        best = 0
        for c in range(tree.leaf.columns):
            if rows.series[c].storage == BYTES and state_at(&rows.series[c], row) == PRESENT:
                saving = text_at(&rows.series[c], row).length - tree.stub_bytes(c)
                if saving > best:
                    best, longest = saving, c
        if not best:  # only the stubs of a damaged page are so long
            break
        need_states(rows, &rows.series[longest])
        rows.series[longest].states[row] = MARKED
        heap -= best
    return 0


cdef int spill_marked(
    Writer writer, Series* series, Py_ssize_t start, Py_ssize_t stop, int stub_bytes
) except -1 nogil:
    cdef Py_ssize_t count = 0, done = 0, row, size
    cdef LongValue* values = NULL
    cdef Text text
    for row in range(start, stop):
        count += series.states[row] == MARKED
    if not count:
        return 0
    resize(&values, count * (sizeof(LongValue) + sizeof(Stub)))
    cdef Stub* stubs = <Stub*>(values + count)
    try:
        for row in range(start, stop):
            if series.states[row] == MARKED:
                text = text_at(series, row)
                values[done] = LongValue(text.start, text.length, <uint8_t*>&stubs[done])
                done += 1
        done = 0
        while done < count:
            size = values_of_run(writer, values + done, count - done, INT64_MAX)
            write_values(writer, values + done, size)
            done += size
        put_stubs(series, start, stop, stubs, stub_bytes)
    finally:
        free(values)
    return 0


cdef void put_stubs(
    Series* series, Py_ssize_t start, Py_ssize_t stop, const Stub* stubs, int stub_bytes
) noexcept nogil:
    """A stub is shorter than its value, so the column closes up in place."""
    cdef int64_t source = series.offsets[start], target = source, length
    cdef uint8_t* values = series.values
    cdef Py_ssize_t row
    for row in range(start, stop):
        length = series.offsets[row + 1] - source
        if series.states[row] == MARKED:
            series.states[row] = SPILLED
            memmove(values + target + sizeof(Stub), values + source, stub_bytes - sizeof(Stub))
            memcpy(values + target, stubs, sizeof(Stub))
            stubs += 1
            target += stub_bytes
        else:
            memmove(values + target, values + source, length)
            target += length
        source += length
        series.offsets[row + 1] = target


cdef inline int64_t total_length(const LongValue* values, Py_ssize_t count) noexcept nogil:
    cdef int64_t total = 0
    cdef Py_ssize_t i
    for i in range(count):
        total += values[i].length
    return total


cdef inline int64_t pages_for(Writer writer, int64_t size) noexcept nogil:
    return (size - 1) // page_room(writer.pool) + 1


cdef inline bint has_padding(Writer writer, int64_t size, int part) noexcept nogil:
    """Whether more than this part of the pages for so many bytes stays empty."""
    cdef int64_t room = pages_for(writer, size) * page_room(writer.pool)
    return (room - size) * part > room


cdef Py_ssize_t values_of_run(
    Writer writer, const LongValue* values, Py_ssize_t count, int64_t before
) noexcept nogil:
    """How many of the values make the next run. If it must start `before` a page, that may be 0."""
    cdef int64_t total = values[0].length
    cdef Py_ssize_t taken = 1, fitting
    while taken < count and has_padding(writer, total, TIGHT):
        total += values[taken].length
        taken += 1
    if before == INT64_MAX and writer.space.ready_pages <= writer.space.pages // FRAGMENTED:
        return taken
    fitting = taken
    while fitting and not writer.space.has_run_before(pages_for(writer, total), before):
        fitting -= 1
        total -= values[fitting].length
    return fitting if fitting or before < INT64_MAX else taken


cdef int write_values(Writer writer, const LongValue* values, Py_ssize_t count) except -1 nogil:
    cdef bint is_loose = count > 1 and has_padding(writer, total_length(values, count), WASTEFUL)
    return write_run(writer, OVERFLOW_PAGE, values, count, LOOSE if is_loose else 0)


cdef bint pack_long_values(Writer writer, Rowset* rows) except -1 nogil:
    return rows.spilled and rewrite_chosen(writer, rows, INT64_MAX, MOST_PACKED)


cdef bint move_long_values(
    Writer writer, Rowset* rows, int64_t boundary, int64_t most
) except -1 nogil:
    return rewrite_chosen(writer, rows, boundary, most)


cdef bint rewrite_chosen(
    Writer writer, Rowset* rows, int64_t boundary, int64_t most
) except -1 nogil:
    """Only a value that reaches `boundary` is worth moving into a run that is not tight."""
    cdef SpillPosition at = SpillPosition(0, 0)
    cdef Py_ssize_t count = 0, room = 0, done = 0, size
    cdef int64_t before = INT64_MAX
    cdef LongValue* values = NULL
    cdef bint moved = False
    cdef Text text
    cdef Stub stub
    try:
        while next_spilled(rows, &at, &text):
            stub = stub_in(text)
            check_stub(writer.pool, &stub)
            if length_of(&stub) <= most and (
                reaches(writer, &stub, boundary) or is_wasteful(writer, &stub)
            ):
                grow(&values, &room, count + 1, sizeof(LongValue))
                values[count] = LongValue(NULL, length_of(&stub), <uint8_t*>text.start)
                most -= length_of(&stub)
                count += 1
        while done < count:
            stub = stub_in(Text(values[done].stub, 0))
            if boundary < INT64_MAX:
                before = stub.ref.page if reaches(writer, &stub, boundary) else boundary
            size = values_of_run(writer, values + done, count - done, before)
            if size and is_gain(writer, values + done, size, boundary):
                moved = rewrite_values(writer, values + done, size)
                done += size
            else:
                done += 1
    finally:
        free(values)
    return moved


cdef inline bint reaches(Writer writer, const Stub* stub, int64_t boundary) noexcept nogil:
    return stub.ref.page + pages_of(writer.pool, stub) > boundary


cdef bint is_wasteful(Writer writer, const Stub* stub) except -1 nogil:
    cdef int64_t pages = pages_of(writer.pool, stub), unused
    if not (offset_of(stub) or flags_of(stub)):
        return has_padding(writer, length_of(stub), WASTEFUL)
    if flags_of(stub) & LOOSE:
        return True
    with gil:
        unused = writer.space.unused.get(stub.ref.page, 0) & 0xFFFF
        if pages > 1 and flags_of(stub) & FOLLOWED:
            unused += writer.space.unused.get(stub.ref.page + pages - 1, 0) & 0xFFFF
    return unused * WASTEFUL > pages * page_room(writer.pool)


cdef bint is_gain(
    Writer writer, const LongValue* values, Py_ssize_t count, int64_t boundary
) noexcept nogil:
    cdef Py_ssize_t i
    cdef Stub stub
    for i in range(count):
        stub = stub_in(Text(values[i].stub, 0))
        if reaches(writer, &stub, boundary):
            return True
    return not has_padding(writer, total_length(values, count), TIGHT)


cdef bint rewrite_values(Writer writer, LongValue* values, Py_ssize_t count) except -1 nogil:
    """Their `stub` points to the old one, which the new one replaces."""
    cdef Stub* old = NULL
    cdef Py_ssize_t i
    resize(&old, count * sizeof(Stub) + total_length(values, count))
    cdef uint8_t* data = <uint8_t*>(old + count)
    try:
        for i in range(count):
            old[i], values[i].start = stub_in(Text(values[i].stub, 0)), data
            read_run(writer.pool, OVERFLOW_PAGE, &old[i], data, &writer.counters)
            data += values[i].length
        write_values(writer, values, count)
        for i in range(count):
            free_run(writer, &old[i])
    finally:
        free(old)
    return True
