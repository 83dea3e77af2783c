"""Overwriting and removing one row of a data page, packed or plain.

Few bytes change, since a small commit logs just those. Only a value that has no code or no room
makes the page be encoded anew. Text that a plain page no longer needs is zeroed and stays a hole in
its heap until then.
"""

cimport cython
from libc.stdint cimport int64_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memmove, memset

from ubtree.codecs.bitpack cimport bit_is_set, code_at, unpack
from ubtree.codecs.cell_codes cimport extend_lists, find_code, put_bit, put_cell
from ubtree.codecs.draft cimport free_draft
from ubtree.codecs.packed cimport (
    CHUNK,
    Packed,
    Parts,
    bitmaps_of,
    has_row_strings,
    is_null,
    parts_of,
)
from ubtree.columns.rowset cimport (
    BYTES,
    NULL_VALUE,
    PRESENT,
    SPILLED,
    Series,
    Text,
    append_range,
    copy_value,
    free_rows,
    init_rows,
    state_at,
    text_at,
)
from ubtree.native cimport resize
from ubtree.storage.page cimport header
from ubtree.storage.page_rows cimport read_rows
from ubtree.storage.raw_cells cimport (
    ColumnEntry,
    Slot,
    area_end,
    bitmap_bytes,
    cell_width,
    cells_end,
    column_entry,
    generation_of,
    is_packed,
    packed_entry,
    packed_form,
    slot_text,
    used_bits,
)
from ubtree.storage.slotted cimport (
    MOST_RATIO,
    packed_column,
    packed_numbers,
    plain_share,
    scaled_load,
)


cdef enum:
    MOST_STRING_BYTES = 65536  # of all the rows of a column


@cython.final
@cython.no_gc
cdef class PageEditor:
    def __cinit__(self):
        self.encoder = Encoder()

    def __dealloc__(self):
        cdef int c
        for c in range(self.columns):
            free_draft(&self.drafts[c])
        free(self.drafts)
        free(self.codes)
        free_rows(&self.decoded)

    cdef bint measure(
        self, Layout layout, const uint8_t* page, Py_ssize_t at, const Rowset* row,
        const uint8_t* changed,
    ) except -1 nogil:
        cdef Py_ssize_t count = header(page).count
        cdef int columns = layout.columns
        self.row, self.changed, self.at = row, changed, at
        if is_packed(page):
            self.anew = not find_codes(self, layout, page)
        else:
            self.anew = not has_heap_room(self, layout, page)
        if not self.anew:
            return True
        if self.decoded_layout != layout.id:
            self.decoded_layout = 0
            free_rows(&self.decoded)
            init_rows(&self.decoded, layout.storages, columns)
            self.decoded_layout = layout.id
        self.decoded.rows = 0
        read_rows(layout, &self.decoded, page, NULL, columns, NULL, 0, at)
        append_range(&self.decoded, row, 0, 1)
        read_rows(layout, &self.decoded, page, NULL, columns, NULL, at + 1, count - at - 1)
        return self.encoder.measure(layout, &self.decoded, 0, count) <= 1

    cdef void overwrite(self, Layout layout, uint8_t* page) noexcept nogil:
        cdef int c
        if self.anew:
            self.encoder.write(layout, page)
            return
        for c in range(layout.columns):
            if not self.changed[c]:
                continue
            if is_packed(page):
                overwrite_code(self, page, c)
            else:
                overwrite_plain(page, column_entry(page, c), self.at, &self.row.series[c])


cdef void remove_row(Layout layout, uint8_t* page, Py_ssize_t at, bint in_order) noexcept nogil:
    cdef int c
    for c in range(layout.columns):
        if is_packed(page):
            remove_code(page, c, at, in_order)
        else:
            remove_plain(page, column_entry(page, c), at, in_order)
    header(page).count -= 1


cdef double load_after_removal(Layout layout, const uint8_t* page) noexcept nogil:
    cdef Py_ssize_t count = header(page).count, row
    cdef int64_t heap = 0
    cdef double load
    cdef int c
    if is_packed(page):
        load = max(layout.page_load(page), plain_share(layout, count, 0) / MOST_RATIO)
    else:
        for c in range(layout.columns):
            if layout.storages[c] == BYTES:
                for row in range(count):
                    heap += slot_text(page, slot_at(page, column_entry(page, c), row)).length
        load = scaled_load(layout, 1, count, heap)
    return load * (count - 1) / count


# Plain pages.


cdef inline Slot* slot_at(
    const uint8_t* page, const ColumnEntry* entry, Py_ssize_t row
) noexcept nogil:
    return <Slot*>(page + entry.values) + row


cdef bint has_heap_room(PageEditor editor, Layout layout, const uint8_t* page) noexcept nogil:
    """A text that is no longer than the old one takes its bytes."""
    cdef int64_t needed = 0, heap = header(page).heap, length
    cdef int c
    for c in range(layout.columns):
        if editor.changed[c] and layout.storages[c] == BYTES:
            length = text_at(&editor.row.series[c], 0).length
            if length > slot_text(page, slot_at(page, column_entry(page, c), editor.at)).length:
                needed += length
    return not needed or (
        cells_end(layout.columns, layout.row_width, True, header(page).capacity)
        <= heap - needed
        and plain_share(layout, header(page).count, layout.page_size - heap + needed)
        <= 1
    )


cdef void set_null(uint8_t* page, ColumnEntry* entry, Py_ssize_t row, bint null) noexcept nogil:
    cdef uint8_t* bitmap = page + entry.nulls
    cdef Py_ssize_t i
    cdef bint was_null = entry.has_nulls != 0 and bit_is_set(bitmap, row)
    if null == was_null:
        return
    put_bit(bitmap, row, null)
    entry.has_nulls = null
    for i in range(bitmap_bytes(header(page).count)):
        if bitmap[i]:
            entry.has_nulls = True
            break


cdef inline void erase_text(uint8_t* page, const Slot* slot) noexcept nogil:
    memset(page + slot.offset, 0, slot_text(page, slot).length)


cdef void overwrite_plain(
    uint8_t* page, ColumnEntry* entry, Py_ssize_t at, const Series* series
) noexcept nogil:
    set_null(page, entry, at, state_at(series, 0) == NULL_VALUE)
    if series.width:
        copy_value(page + entry.values + at * series.width, series.values, series.width)
        return
    cdef Slot* slot = slot_at(page, entry, at)
    cdef Text text = text_at(series, 0)
    erase_text(page, slot)
    if text.length > slot_text(page, slot).length:
        header(page).heap -= text.length
        slot.offset = header(page).heap
    slot[0] = Slot(slot.offset if text.length else 0, text.length)
    memcpy(page + slot.offset, text.start, text.length)


cdef void remove_plain(
    uint8_t* page, ColumnEntry* entry, Py_ssize_t at, bint in_order
) noexcept nogil:
    cdef Py_ssize_t last = header(page).count - 1, width = cell_width(entry.storage), row
    cdef Py_ssize_t moved = last - at if in_order else min(1, last - at)
    cdef uint8_t* cells = page + entry.values
    cdef uint8_t* nulls = page + entry.nulls
    if entry.storage == BYTES:
        erase_text(page, slot_at(page, entry, at))
    memmove(cells + at * width, cells + (last + 1 - moved) * width, moved * width)
    memset(cells + last * width, 0, width)
    set_null(page, entry, at, False)
    if entry.has_nulls:
        for row in range(moved):
            put_bit(nulls, at + row, bit_is_set(nulls, last + 1 - moved + row))
        put_bit(nulls, last, False)


# Packed pages.


cdef inline void add_used_bits(uint8_t* page, int64_t bits) noexcept nogil:
    """Nothing verifies the count, so a damaged one may be too low."""
    header(page).heap = packed_form(generation_of(page), max(0, <int64_t>used_bits(page) + bits))


cdef inline Py_ssize_t string_length(const Parts* parts, Py_ssize_t row) noexcept nogil:
    return parts.base + code_at(&parts.codes, row)


cdef void replace_string(
    uint8_t* page, int column, const Parts* parts, Py_ssize_t row, Text string
) noexcept nogil:
    """The strings after it move if the length changes. The row's code is left to the caller."""
    cdef uint64_t lengths[CHUNK]
    cdef uint8_t* tail = <uint8_t*>parts.tail
    cdef Py_ssize_t start = 0, done = 0, size, i
    cdef Py_ssize_t old = string_length(parts, row), total = packed_entry(page, column).listed
    while (size := min(row - done, <Py_ssize_t>CHUNK)) > 0:
        unpack(&parts.codes, done, size, parts.base, 0, lengths)
        for i in range(size):
            start += lengths[i]
        done += size
    if string.length != old:
        memmove(tail + start + string.length, tail + start + old, total - start - old)
    if string.length < old:
        memset(tail + total - old + string.length, 0, old - string.length)
    if string.length:
        memcpy(tail + start, string.start, string.length)
    packed_entry(page, column).listed = total - old + string.length
    add_used_bits(page, 8 * (string.length - old))


cdef bint find_codes(PageEditor editor, Layout layout, const uint8_t* page) except -1 nogil:
    cdef int columns = layout.columns, c
    cdef const uint8_t* end
    cdef Draft* draft
    cdef Packed column
    cdef Parts parts
    if editor.columns < columns:
        resize(&editor.codes, columns * sizeof(uint64_t))
        resize(&editor.drafts, columns * sizeof(Draft))
        memset(editor.drafts + editor.columns, 0, (columns - editor.columns) * sizeof(Draft))
        editor.columns = columns
    for c in range(columns):
        if not editor.changed[c]:
            continue
        column = packed_column(layout, page, c)
        parts, draft = parts_of(&column), &editor.drafts[c]
        end = page + area_end(page, layout.page_size, c)
        if not find_code(&column, &parts, end, &editor.row.series[c], 0, draft, &editor.codes[c]):
            return False
        if has_row_strings(column.entry.encoding):
            if column.entry.listed - string_length(&parts, editor.at) + draft.tail_size > (
                end - parts.tail
            ):
                return False
    return True


cdef void overwrite_code(PageEditor editor, uint8_t* page, int c) noexcept nogil:
    cdef Packed column = packed_numbers(page, c)
    cdef Parts parts = parts_of(&column)
    cdef const Draft* draft = &editor.drafts[c]
    if has_row_strings(column.entry.encoding):
        replace_string(page, c, &parts, editor.at, Text(draft.tail, draft.tail_size))
    add_used_bits(page, extend_lists(&column, &parts, draft))
    put_cell(&column, &parts, editor.at, editor.codes[c], state_at(&editor.row.series[c], 0))


cdef inline int state_in(const Packed* column, const Parts* parts, Py_ssize_t row) noexcept nogil:
    if parts.stubs != NULL and bit_is_set(parts.stubs, row):
        return SPILLED
    return NULL_VALUE if is_null(column, row) else <int>PRESENT


cdef void remove_code(uint8_t* page, int c, Py_ssize_t at, bint in_order) noexcept nogil:
    cdef Packed column = packed_numbers(page, c)
    cdef Parts parts = parts_of(&column)
    cdef Py_ssize_t last = column.rows - 1, row, source
    cdef Py_ssize_t moved = last - at if in_order else min(1, last - at)
    if has_row_strings(column.entry.encoding):
        if moved == 1:
            move_last_string(page, c, &parts, at)
        else:
            replace_string(page, c, &parts, at, Text(NULL, 0))
    for row in range(moved):
        source = last + 1 - moved + row
        put_cell(
            &column, &parts, at + row, code_at(&parts.codes, source),
            state_in(&column, &parts, source),
        )
    put_cell(&column, &parts, last, 0, PRESENT)
    add_used_bits(page, -(parts.row_bits + bitmaps_of(column.entry)))


cdef void move_last_string(uint8_t* page, int c, const Parts* parts, Py_ssize_t at) noexcept nogil:
    cdef uint8_t held[MOST_STRING_BYTES]
    cdef Py_ssize_t length = string_length(parts, header(page).count - 1)
    cdef uint8_t* start = <uint8_t*>parts.tail + packed_entry(page, c).listed - length
    memcpy(held, start, length)
    memset(start, 0, length)
    packed_entry(page, c).listed -= length
    add_used_bits(page, -8 * length)
    replace_string(page, c, parts, at, Text(&held[0], length))
