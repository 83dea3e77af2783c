"""Making data pages, packed or plain, and adding single rows to them.

What packed rows take is known only once they are encoded, and a part of them may take more than
the whole did under another codebook. So callers guess with the layout's `scale`, and then measure.

The spare room of a page is shared out among its columns. A new row is appended in place if each of
its values has a code; else all the rows are encoded anew, with wider codes or longer lists.
"""

cimport cython
from libc.stdint cimport int64_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from ubtree.codecs.bitpack cimport bits_for, bytes_for, ones
from ubtree.codecs.cell_codes cimport extend_lists, find_code, put_cell
from ubtree.codecs.draft cimport area_size, free_draft, free_scratch, reserve_scratch, write_area
from ubtree.codecs.number_codes cimport draft_numbers
from ubtree.codecs.packed cimport DECIMALS, Packed, Parts, bitmaps_of, has_row_strings, parts_of
from ubtree.codecs.text_codec cimport prepare_codec
from ubtree.codecs.text_drafts cimport draft_texts
from ubtree.columns.rowset cimport BYTES, append_range, free_rows, init_rows, state_at, width_of
from ubtree.native cimport resize, warm
from ubtree.storage.page cimport corrupt, header
from ubtree.storage.page_rows cimport read_rows
from ubtree.storage.raw_cells cimport (
    area_end,
    directory_end,
    is_packed,
    packed_entry,
    packed_form,
    packed_room,
)
from ubtree.storage.slotted cimport (
    MOST_RATIO,
    clear_page,
    codec_of,
    is_outdated,
    packed_column,
    packed_numbers,
    plain_share,
    scaled_load,
)

# A page that is this full and has no room for another code is not worth encoding anew.
cdef double NEARLY_FULL = 0.97


@cython.final
@cython.no_gc
cdef class Encoder:
    def __dealloc__(self):
        cdef int c
        for c in range(self.draft_count):
            free_draft(&self.drafts[c])
        free(self.drafts)
        free(self.codes)
        free_scratch(&self.scratch)
        free_rows(&self.decoded)

    cdef double measure(
        self, Layout layout, const Rowset* rows, Py_ssize_t start, Py_ssize_t stop
    ) except -1 nogil:
        cdef Py_ssize_t count = min(stop - start, layout.most_rows), size
        cdef int64_t heap = layout.heap_of(rows, start, stop)
        cdef double plain, packed = 0
        self.pending, self.scale = NOTHING, 1
        if layout.packs and count:
            size = draft_page(self, layout, rows, start, count)
            plain = plain_share(layout, count, layout.heap_of(rows, start, start + count))
            packed = max(<double>size / packed_room(layout.page_size, layout.columns), 1e-9)
            self.scale = min(max(packed / plain, 1.0 / MOST_RATIO), 1)
        self.rows, self.start, self.stop = rows, start, stop
        self.load = scaled_load(layout, self.scale, stop - start, heap)
        if self.scale < 1 and packed > 1:  # which rounding must not hide
            self.load = max(self.load, packed)
        if self.load <= 1:
            self.pending = PACKED_PAGE if self.scale < 1 else PLAIN_PAGE
        return self.load

    cdef Py_ssize_t measure_fitting(
        self, Layout layout, const Rowset* rows, Py_ssize_t start, Py_ssize_t stop
    ) except -1 nogil:
        cdef double margin = 1
        while self.measure(layout, rows, start, stop) > 1:
            if stop - start == 1:
                corrupt(0, "a data page holds a row that is too long for any page")
            stop = start + max(
                1, min(stop - start - 1, <Py_ssize_t>((stop - start) * margin / self.load))
            )
            margin *= 0.98
        return stop

    cdef bint measure_with(
        self, Layout layout, const uint8_t* page, const Rowset* rows, Py_ssize_t row
    ) except -1 nogil:
        cdef Py_ssize_t count = header(page).count
        self.pending, self.rows, self.start, self.stop = NOTHING, rows, row, row + 1
        if is_outdated(layout, page):
            return False
        if not is_packed(page):
            if layout.has_room(page, rows, row):
                self.pending = PLAIN_ROW
                return True
        elif count < header(page).capacity:
            if find_codes(self, layout, page):
                self.pending = PACKED_ROW
                return True
        elif layout.page_load(page) >= NEARLY_FULL:
            return False
        if not layout.packs or count == layout.most_rows:
            return False
        if self.decoded_layout != layout.id:
            self.decoded_layout = 0
            free_rows(&self.decoded)
            init_rows(&self.decoded, layout.storages, layout.columns)
            self.decoded_layout = layout.id
        self.decoded.rows = 0
        read_rows(layout, &self.decoded, page, NULL, layout.columns, NULL, 0, count)
        append_range(&self.decoded, rows, row, row + 1)
        return self.measure(layout, &self.decoded, 0, count + 1) <= 1

    cdef void write(self, Layout layout, uint8_t* page) noexcept nogil:
        if self.pending == PACKED_ROW:
            append_codes(self, layout, page)
        elif self.pending == PLAIN_ROW:
            layout.append(page, self.rows, self.start, self.stop)
        elif self.pending == PACKED_PAGE:
            write_packed(self, layout, page)
        else:
            layout.write(page, self.rows, self.start, self.stop)
        self.pending = NOTHING


cdef inline int reserve_drafts(Encoder encoder, int columns) except -1 nogil:
    if columns > encoder.draft_count:
        resize(&encoder.codes, columns * sizeof(uint64_t))
        resize(&encoder.drafts, columns * sizeof(Draft))
        memset(
            encoder.drafts + encoder.draft_count, 0, (columns - encoder.draft_count) * sizeof(Draft)
        )
        encoder.draft_count = columns
    return 0


cdef Py_ssize_t draft_page(
    Encoder encoder, Layout layout, const Rowset* rows, Py_ssize_t start, Py_ssize_t count
) except -1 nogil:
    """Returns the bytes of all the areas."""
    cdef Py_ssize_t size = 0
    cdef Draft* draft
    cdef int c
    reserve_drafts(encoder, layout.columns)
    reserve_scratch(&encoder.scratch, count)
    for c in range(layout.columns):
        draft = &encoder.drafts[c]
        if layout.storages[c] == BYTES:
            prepare_codec(codec_of(layout, layout.generation, c))
            draft_texts(
                draft, &encoder.scratch, codec_of(layout, layout.generation, c), &rows.series[c],
                start, count,
            )
        else:
            draft_numbers(draft, &encoder.scratch, &rows.series[c], start, count)
        size += area_size(draft, count)
    return size


cdef inline Py_ssize_t grown_size(const Draft* draft, Py_ssize_t capacity) noexcept nogil:
    """With room for so many rows, whose strings are as long as the present ones, and which add to
    a page dictionary at the present rate. A list of floats may grow to a few times its length."""
    cdef Py_ssize_t size = area_size(draft, capacity), entries = draft.entry_count, unused
    if entries and not draft.entry.listed:
        unused = ones(bits_for(entries - 1)) + 1 - entries
        entries = min(unused, entries * (capacity - draft.rows) // draft.rows)
        size += bytes_for(entries, draft.entry.bits)
    elif not entries and draft.entry.encoding == DECIMALS and draft.entry.listed:
        entries = min(capacity - draft.rows, 2 * draft.entry.listed + 6)
        size += entries * width_of(draft.entry.storage)
    if has_row_strings(draft.entry.encoding):
        size += draft.tail_size * (capacity - draft.rows) // draft.rows
    return size


cdef Py_ssize_t size_for(Encoder encoder, int columns, Py_ssize_t capacity) noexcept nogil:
    cdef Py_ssize_t size = 0
    cdef int c
    for c in range(columns):
        size += grown_size(&encoder.drafts[c], capacity)
    return size


cdef void write_packed(Encoder encoder, Layout layout, uint8_t* page) noexcept nogil:
    cdef Py_ssize_t count = encoder.stop - encoder.start, offset = directory_end(layout.columns)
    cdef Py_ssize_t room = packed_room(layout.page_size, layout.columns), size, texts = 0
    cdef Py_ssize_t used = size_for(encoder, layout.columns, count)
    cdef double plain = plain_share(
        layout, count, layout.heap_of(encoder.rows, encoder.start, encoder.stop)
    )
    cdef Py_ssize_t capacity = max(
        count, <Py_ssize_t>min(count * MOST_RATIO / plain, layout.most_rows)
    )
    cdef Draft* draft
    cdef int c
    clear_page(layout, page)
    while (size := size_for(encoder, layout.columns, capacity)) > room:
        capacity = count + (capacity - count) * (room - used) // (size - used)
    for c in range(layout.columns):
        texts += has_row_strings(encoder.drafts[c].entry.encoding)
    for c in range(layout.columns):
        draft = &encoder.drafts[c]
        draft.entry.area = offset
        packed_entry(page, c)[0] = draft.entry
        write_area(draft, page + offset, capacity)
        offset += grown_size(draft, capacity)
        if has_row_strings(draft.entry.encoding):
            offset += (room - size) // texts
    header(page).count, header(page).capacity = count, capacity
    header(page).columns = layout.columns
    header(page).heap = packed_form(layout.generation, 8 * used)


cdef bint find_codes(Encoder encoder, Layout layout, const uint8_t* page) except -1 nogil:
    """What each column would store for the row. False if some column has no way to."""
    cdef const uint8_t* end
    cdef Packed column
    cdef Parts parts
    cdef Draft* draft
    cdef int c
    reserve_drafts(encoder, layout.columns)
    for c in range(layout.columns):
        warm(page + packed_entry(page, c).area)
    for c in range(layout.columns):
        draft, column = &encoder.drafts[c], packed_column(layout, page, c)
        parts = parts_of(&column)
        warm(parts.codes.rest + column.rows * parts.codes.rest_bits // 8)
        warm(parts.codes.rest - column.capacity + column.rows)
        end = page + area_end(page, layout.page_size, c)
        if not find_code(
            &column, &parts, end, &encoder.rows.series[c], encoder.start, draft, &encoder.codes[c]
        ):
            return False
        if draft.tail_size and parts.tail + column.entry.listed + draft.tail_size > end:
            return False
    return True


cdef void append_codes(Encoder encoder, Layout layout, uint8_t* page) noexcept nogil:
    cdef Py_ssize_t row = header(page).count, bits = 0
    cdef const Draft* draft
    cdef Packed column
    cdef Parts parts
    cdef int c, state
    for c in range(layout.columns):
        draft, column = &encoder.drafts[c], packed_numbers(page, c)
        parts, state = parts_of(&column), state_at(&encoder.rows.series[c], encoder.start)
        bits += extend_lists(&column, &parts, draft)
        put_cell(&column, &parts, row, encoder.codes[c], state)
        if draft.tail_size:
            memcpy(<uint8_t*>parts.tail + column.entry.listed, draft.tail, draft.tail_size)
            packed_entry(page, c).listed += draft.tail_size
        bits += parts.row_bits + bitmaps_of(column.entry) + 8 * draft.tail_size
    header(page).count += 1
    header(page).heap += bits
