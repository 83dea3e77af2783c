"""Filling a plain slotted page, and verifying a page of either form."""

cimport cython
from libc.stdint cimport uint32_t
from libc.stdlib cimport free
from libc.string cimport memcpy

from ubtree.codecs.bitpack cimport bit_is_set, set_bit
from ubtree.codecs.packed cimport MOST_ROWS, PLAIN
from ubtree.codecs.text_codec cimport TextCodec
from ubtree.codecs.validation cimport validate_column
from ubtree.columns.rowset cimport BYTES, NULL_VALUE, SPILLED, Series, state_at, text_at
from ubtree.native cimport resize
from ubtree.storage.page cimport Stub
from ubtree.storage.raw_cells cimport (
    MOST_DROPPED,
    SPILLED_BIT,
    ColumnEntry,
    Slot,
    area_end,
    bitmap_bytes,
    cell_width,
    cells_end,
    column_entry,
    directory_end,
    is_packed,
    packed_room,
    slot_text,
    used_bits,
)

from array import array

cdef TextCodec EMPTY_CODEC = TextCodec()
cdef uint64_t layouts_made = 0


@cython.final
cdef class Layout:
    """`dropped` narrows the cells of an index page. With a `Packing`, data pages are packed.

    A `PageHistory` says which other columns its older pages have.
    """

    def __cinit__(
        self, int page_type, bytes storages not None, int page_size, bint nullable, int longest,
        int row_limit, bytes dropped=None, packing=None, history=None,
    ):
        global layouts_made
        layouts_made += 1
        self.id = layouts_made
        self.page_type = page_type
        self.page_size = page_size
        self.columns = len(storages)
        self.storages = self.storage_bytes = storages
        self.nullable = nullable
        self.has_text = BYTES in storages
        self.longest = longest
        self.dropped = self.dropped_bytes = dropped or bytes(self.columns)
        if len(self.dropped_bytes) != self.columns or max(self.dropped_bytes) > MOST_DROPPED:
            raise ValueError("a cell cannot be so narrow")
        self.row_width = sum([cell_width(storage) for storage in storages])
        self.row_width -= sum(self.dropped_bytes)
        # Each null bitmap is rounded up to whole bytes, and a narrow cell is read as a wide one.
        self.usable = page_size - directory_end(self.columns) - self.columns * nullable
        self.usable -= max(self.dropped_bytes)
        self.plain_rows = max(0, min(8 * self.usable // eighths_per_row(self), row_limit))
        self.expected_rows = self.most_rows = self.plain_rows
        self.scale = 1
        if packing is not None and self.plain_rows:
            set_packing(self, packing, min(row_limit, page_size, MOST_ROWS))
        if history is not None and history.earlier:
            set_history(self, history, packing, row_limit)

    def __dealloc__(self):
        free(self.codecs)
        free(self.earlier)
        free(self.default_pages)

    cdef double load(self, Py_ssize_t rows, int64_t heap) noexcept nogil:
        return scaled_load(self, self.scale, rows, heap)

    cdef int64_t heap_of(
        self, const Rowset* rows, Py_ssize_t start, Py_ssize_t stop
    ) noexcept nogil:
        cdef int64_t heap = 0
        cdef int c
        for c in range(self.columns if self.has_text and start < stop else 0):
            if self.storages[c] == BYTES:
                heap += rows.series[c].offsets[stop] - rows.series[c].offsets[start]
        return heap

    cdef double load_of(
        self, const Rowset* rows, Py_ssize_t start, Py_ssize_t stop
    ) noexcept nogil:
        return self.load(stop - start, self.heap_of(rows, start, stop))

    cdef double page_load(self, const uint8_t* page) noexcept nogil:
        if is_outdated(self, page):
            return (<Layout>earlier_of(self, page).layout).page_load(page)
        if not is_packed(page):
            return scaled_load(self, 1, header(page).count, self.page_size - header(page).heap)
        return max(
            <double>header(page).count / self.most_rows,
            used_bits(page) / (8.0 * packed_room(self.page_size, self.columns)),
        )

    cdef void write(
        self, uint8_t* page, const Rowset* rows, Py_ssize_t start, Py_ssize_t stop
    ) noexcept nogil:
        """Spare room is shared between cells and heap as these rows use them."""
        cdef Py_ssize_t count = stop - start
        cdef int64_t size = count * eighths_per_row(self) + 8 * self.heap_of(rows, start, stop)
        cdef int capacity = max(count, min(count * 8 * self.usable // size, self.plain_rows))
        cdef int offset = directory_end(self.columns), width = 16, c
        clear_page(self, page)
        header(page).capacity = capacity
        header(page).columns = self.columns
        header(page).heap = self.page_size
        while width >= 0:  # widest first, which aligns every cell, and the narrowed ones last
            for c in range(self.columns):
                if alignment_of(self, c) == width:
                    column_entry(page, c).storage = self.storages[c]
                    column_entry(page, c).dropped = self.dropped[c]
                    column_entry(page, c).values = offset
                    offset += capacity * (cell_width(self.storages[c]) - self.dropped[c])
            width = width // 2 if width else -1
        for c in range(self.columns if self.nullable else 0):
            column_entry(page, c).nulls = offset
            offset += bitmap_bytes(capacity)
        self.append(page, rows, start, stop)

    cdef bint has_room(
        self, const uint8_t* page, const Rowset* rows, Py_ssize_t row
    ) noexcept nogil:
        cdef int64_t heap = self.heap_of(rows, row, row + 1)
        cdef int64_t used = self.page_size - header(page).heap
        return (
            header(page).count < header(page).capacity
            and free_space_start(self, header(page).capacity) + heap <= header(page).heap
            and plain_share(self, header(page).count + 1, used + heap) <= 1
        )

    cdef void append(
        self, uint8_t* page, const Rowset* rows, Py_ssize_t start, Py_ssize_t stop
    ) noexcept nogil:
        cdef const Series* series
        cdef ColumnEntry* entry
        cdef int c
        for c in range(self.columns):
            series, entry = &rows.series[c], column_entry(page, c)
            append_values(page, entry, series, start, stop)
            if series.states != NULL and append_nulls(page, entry, series, start, stop):
                entry.has_nulls = True
        header(page).count += stop - start

    cdef const char* validate(self, const uint8_t* page) noexcept nogil:
        cdef Header* head = header(page)
        cdef int offset = directory_end(self.columns), width = 16, c
        cdef ColumnEntry* entry
        if is_outdated(self, page):
            return (<Layout>earlier_of(self, page).layout).validate(page)
        if head.type != self.page_type or head.columns != self.columns:
            return "it is not the type of page that belongs here"
        if self.packs and is_packed(page):
            return validate_packed(self, page)
        if not 0 < head.count <= head.capacity <= self.plain_rows:
            return "its number of entries is impossible"
        if not free_space_start(self, head.capacity) <= head.heap <= <uint32_t>self.page_size:
            return "its heap overlaps its columns"
        while width >= 0:
            for c in range(self.columns):
                entry = column_entry(page, c)
                if alignment_of(self, c) == width:
                    if entry.values != offset or entry.storage != self.storages[c]:
                        return "its column directory does not match the table"
                    if entry.dropped != self.dropped[c]:
                        return "its column directory does not match the table"
                    offset += head.capacity * (cell_width(entry.storage) - entry.dropped)
            width = width // 2 if width else -1
        for c in range(self.columns):
            entry = column_entry(page, c)
            if entry.encoding != PLAIN:
                return "a column has an unknown encoding"
            if entry.nulls != (offset if self.nullable else 0) or entry.has_nulls > self.nullable:
                return "a null bitmap is misplaced"
            offset += bitmap_bytes(head.capacity)
        return validate_slots(self, page) if self.has_text else NULL


cdef int set_empty_codecs(Layout layout) except -1:
    cdef int c
    resize(&layout.codecs, (GENERATIONS + 1) * layout.columns * sizeof(Codec*))
    for c in range((GENERATIONS + 1) * layout.columns):
        layout.codecs[c] = &EMPTY_CODEC.codec
    return 0


cdef int set_packing(Layout layout, packing, int most_rows) except -1:
    cdef TextCodec codec
    cdef int c
    set_empty_codecs(layout)
    layout.codebooks = tuple([(number, dict(codecs)) for number, codecs in packing.codebooks])
    for generation, codecs in layout.codebooks:
        if not 0 < generation <= MOST_GENERATION or layout.generations[slot_of(generation)]:
            raise ValueError("a codebook has an impossible generation")
        layout.generation = layout.generations[slot_of(generation)] = generation
        for c, codec in codecs.items():
            if not 0 <= c < layout.columns or layout.storages[c] != BYTES or codec is None:
                raise ValueError("a codebook does not suit the columns")
            layout.codecs[slot_of(generation) * layout.columns + c] = &codec.codec
    layout.packs, layout.most_rows = True, most_rows
    layout.expected_rows = min(packing.page_rows or 2 * layout.plain_rows, most_rows)
    layout.scale = min(0.5, 1 / plain_share(layout, layout.expected_rows, 0))
    return 0


cdef int set_history(Layout layout, history, packing, int row_limit) except -1:
    cdef Layout old
    cdef bytes places, unread, page
    cdef int c
    if len(history.default_pages) != layout.columns:
        raise ValueError("the history is not that of these columns")
    if not layout.packs:  # the pages of defaults are packed all the same
        set_empty_codecs(layout)
    layout.history = [history]
    resize(&layout.default_pages, layout.columns * sizeof(uint8_t*))
    for c, page in enumerate(history.default_pages):
        layout.default_pages[c] = NULL
        if page is not None:
            layout.default_pages[c] = page
    resize(&layout.earlier, len(history.earlier) * sizeof(Earlier))
    for until, storages, columns in history.earlier:
        old = Layout(
            layout.page_type, storages, layout.page_size, True, layout.longest, row_limit, None,
            None if packing is None else packing.for_columns(columns, True),
        )
        places = places_of(layout, storages, columns)
        old.unread = unread = bytes([column < 0 for column in columns])
        layout.history.append((old, places, unread))
        layout.earlier[layout.earlier_count] = Earlier(
            until, <void*>old, <const int*><const char*>places
        )
        layout.earlier_count += 1
        layout.since, layout.most_rows = until, max(layout.most_rows, old.most_rows)
    return 0


cdef bytes places_of(Layout layout, bytes storages, columns):
    places = array("i", [-1]) * layout.columns
    for place, (storage, column) in enumerate(zip(storages, columns, strict=True)):
        if column >= 0:
            if layout.storage_bytes[column] != storage:
                raise ValueError("a column has changed its storage")
            places[column] = place
    if any([places[c] < 0 and layout.default_pages[c] == NULL for c in range(layout.columns)]):
        raise ValueError("a column that was added has no default")
    return places.tobytes()


cdef const Earlier* earlier_of(Layout layout, const uint8_t* page) noexcept nogil:
    cdef int low = 0, high = layout.earlier_count - 1, middle
    while low < high:
        middle = (low + high) >> 1
        if header(page).ref.epoch < layout.earlier[middle].until:
            high = middle
        else:
            low = middle + 1
    return &layout.earlier[low]


cdef inline int alignment_of(Layout layout, int column) noexcept nogil:
    return 0 if layout.dropped[column] else cell_width(layout.storages[column])


cdef inline int64_t free_space_start(Layout layout, int64_t capacity) noexcept nogil:
    return cells_end(layout.columns, layout.row_width, layout.nullable, capacity)


# Appending to one column of a writable page, which has room and has yet to count the new rows.


cdef inline void append_values(
    uint8_t* page, const ColumnEntry* entry, const Series* series, Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    cdef Py_ssize_t width = series.width - entry.dropped, row
    cdef uint8_t* cells = page + entry.values + header(page).count * width
    if not series.width:
        append_texts(page, <Slot*>cells + header(page).count, series, start, stop)
    elif not entry.dropped:
        memcpy(cells, series.values + start * width, (stop - start) * width)
    else:
        for row in range(start, stop):
            memcpy(cells + (row - start) * width, series.values + row * series.width, width)


cdef inline bint append_nulls(
    uint8_t* page, const ColumnEntry* entry, const Series* series, Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    """Returns whether there were any."""
    cdef Py_ssize_t shift = header(page).count - start, i
    cdef bint found = False
    for i in range(start, stop):
        if series.states[i] == NULL_VALUE:
            set_bit(page + entry.nulls, i + shift)
            found = True
    return found


cdef void append_texts(
    uint8_t* page, Slot* slots, const Series* series, Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    cdef int64_t base = series.offsets[start], size = series.offsets[stop] - base
    cdef Py_ssize_t i
    header(page).heap -= size
    memcpy(page + header(page).heap, series.values + base, size)
    for i in range(start, stop):
        size = text_at(series, i).length
        slots[i - start].offset = header(page).heap + series.offsets[i] - base if size else 0
        slots[i - start].length = size | (SPILLED_BIT if state_at(series, i) == SPILLED else 0)


cdef const char* validate_slots(Layout layout, const uint8_t* page) noexcept nogil:
    cdef int64_t total = 0, length
    cdef const Slot* slot
    cdef const ColumnEntry* entry
    cdef Py_ssize_t row
    cdef int c
    for c in range(layout.columns):
        if layout.storages[c] != BYTES:
            continue
        entry = column_entry(page, c)
        for row in range(header(page).count):
            slot = <const Slot*>(page + entry.values) + row
            length = slot_text(page, slot).length
            total += length
            if slot.offset + length > layout.page_size or length > layout.longest:
                return "a slot points outside the heap"
            if length and slot.offset < header(page).heap:
                return "a slot points outside the heap"
            if length and entry.has_nulls and bit_is_set(page + entry.nulls, row):
                return "a slot points outside the heap"
            if slot.length & SPILLED_BIT and (length < <int>sizeof(Stub) or not layout.nullable):
                return "a slot holds half a stub"
    if total > layout.page_size - header(page).heap:
        return "its slots overlap"
    return NULL


cdef const char* validate_packed(Layout layout, const uint8_t* page) noexcept nogil:
    cdef int start = directory_end(layout.columns), end, c
    cdef const char* problem = NULL
    cdef Packed column
    if not 0 < header(page).count <= header(page).capacity <= layout.most_rows:
        return "its number of entries is impossible"
    if layout.generations[slot_of(generation_of(page))] != generation_of(page):
        return "it names a codebook that the table lacks"
    if used_bits(page) > 8 * <uint32_t>layout.page_size:
        return "it claims to use more than it has"
    for c in range(layout.columns):
        column, end = packed_column(layout, page, c), area_end(page, layout.page_size, c)
        if column.entry.area != start or column.entry.storage != layout.storages[c]:
            return "its column directory does not match the table"
        if not start <= end <= area_end(page, layout.page_size, layout.columns - 1):
            return "a column overlaps the next"
        if layout.unread == NULL or not layout.unread[c]:  # its codebook has gone with it
            problem = validate_column(&column, page + end, layout.longest, sizeof(Stub))
        if problem != NULL:
            return problem
        start = end
    return NULL
