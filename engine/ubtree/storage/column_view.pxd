# The view of one column of one page: the only way to a page's cells.
#
# Open a column once for each page, then loop over its rows:
#
#     column = open_column(layout, page, 3)
#     while (count := block_rows(&column, start)) > 0:
#         values = <const double*>plain_values(&column, start, count, scratch)
#         ...
#         start += count
#
# 1. The page has passed `Layout.validate`, so no offset is checked again. For any other page there
#    is `untrusted_page`.
# 2. A caller does not know how the column is encoded. Whatever asks for values brings scratch
#    memory for them to be decoded into. A plain column leaves it untouched and points into the
#    page, so a result is good only while the page is held and the scratch is not used again.
# 3. Columns are numbered as the table has them today. An outdated page may hold one in another
#    place, or lack it, and the view is then of a constant column in a page of its own.
# 4. Fields that start with an underscore are for the code that knows the encodings: this file,
#    `page_rows`, `untrusted_page` and `trees/ranges` (the range filter).

from libc.stdint cimport UINT64_MAX, uint8_t, uint64_t
from libc.string cimport memcpy, memset

from ubtree.codecs.bitpack cimport bit_is_set, bytes_for, load_word, unpack_bytes
from ubtree.codecs.dictionary cimport same_text
from ubtree.codecs.number_codes cimport decode_numbers
from ubtree.codecs.packed cimport (
    ALL_NULL,
    DICTIONARY,
    HAS_NULLS,
    HAS_STUBS,
    Packed,
    PackedEntry,
    Parts,
    has_row_strings,
    parts_of,
)
from ubtree.codecs.text_codes cimport TextTest, decode_text, filter_equal, filter_tested
from ubtree.columns.rowset cimport BYTES, Text, width_of
from ubtree.native cimport Address, high_half, join_halves, lowest_bit, warm
from ubtree.storage.page cimport header
from ubtree.storage.raw_cells cimport (
    SPILLED_BIT,
    ColumnEntry,
    Slot,
    column_entry,
    generation_of,
    is_packed,
    packed_entry,
    slot_text,
)
from ubtree.storage.slotted cimport (
    Layout,
    codec_of,
    earlier_of,
    is_outdated,
    packed_numbers,
    slot_of,
)


cdef enum:
    BLOCK_ROWS = 256  # to ask for at a time, so that their scratch fits on the stack

cdef struct ColumnView:
    Py_ssize_t rows
    int storage
    bint has_nulls  # false only if no row is null
    int _column
    int _place  # in `_page`
    const uint8_t* _page
    const uint8_t* _cells  # NULL in a packed page
    const uint8_t* _nulls  # NULL if all rows are


cdef inline ColumnView open_column(Layout layout, const uint8_t* page, int column) noexcept nogil:
    cdef Py_ssize_t rows = header(page).count
    cdef int place = column
    if is_outdated(layout, page):
        place = earlier_of(layout, page).places[column]
        if place < 0:
            page, place = layout.default_pages[column], 0
    return _view_of(page, place, column, rows)


cdef inline ColumnView open_stored(const uint8_t* page, int place) noexcept nogil:
    """A column of numbers whose place is known: the page's last, or one of an auxiliary tree."""
    return _view_of(page, place, place, header(page).count)


cdef inline ColumnView _view_of(
    const uint8_t* page, int place, int column, Py_ssize_t rows
) noexcept nogil:
    cdef const ColumnEntry* entry = column_entry(page, place)
    cdef int flags = packed_entry(page, place).flags
    cdef ColumnView view = ColumnView(
        rows, entry.storage, entry.has_nulls, column, place,
        page, page + entry.values, page + entry.nulls,
    )
    if is_packed(page):
        view.has_nulls = flags & (HAS_NULLS | ALL_NULL) != 0
        view._cells, view._nulls = NULL, page + entry.values
        if flags & ALL_NULL:
            view._nulls = NULL
    return view


cdef inline Packed _packed_numbers(const ColumnView* column) noexcept nogil:
    cdef Packed packed = packed_numbers(column._page, column._place)
    packed.rows = column.rows
    return packed


cdef inline Packed _packed_column(Layout layout, const ColumnView* column) noexcept nogil:
    cdef Packed packed = _packed_numbers(column)
    packed.codec = codec_of(layout, generation_of(column._page), column._column)
    return packed


cdef inline int page_generation(const uint8_t* page) noexcept nogil:
    """That of the codebook which a data page needs, or 0."""
    return generation_of(page)


cdef inline void warm_column(const uint8_t* page, int column) noexcept nogil:
    """Have the processor load what a filter reads first. The page may hold anything."""
    cdef const uint8_t* start = page + column_entry(page, column).values
    warm_bytes(start, min(header(page).count + 16, 640) if is_packed(page) else 192)


cdef inline void warm_all_of(const uint8_t* page, int column) noexcept nogil:
    """The same for all the values of a packed column of numbers, or 4 KiB of them."""
    cdef const PackedEntry* entry = packed_entry(page, column)
    if is_packed(page):
        warm_bytes(page + entry.area, min(bytes_for(header(page).capacity, entry.bits), 4096))


cdef inline void warm_bytes(const uint8_t* start, Py_ssize_t size) noexcept nogil:
    cdef const uint8_t* end = start + size
    while start < end:
        warm(start)
        start += 64


# Nulls. The cell of a null means nothing.


cdef inline bint cell_is_null(const ColumnView* column, Py_ssize_t row) noexcept nogil:
    return column.has_nulls and (column._nulls == NULL or bit_is_set(column._nulls, row))


cdef inline uint64_t null_bits(const ColumnView* column, Py_ssize_t word) noexcept nogil:
    """A bit for each of the 64 rows from `64 * word` on, set if it is null."""
    cdef uint64_t bits = 0
    if column.has_nulls:
        if column._nulls == NULL:
            return UINT64_MAX
        memcpy(&bits, column._nulls + 8 * word, min(8, (column.rows + 7) // 8 - 8 * word))
    return bits


# Values of a fixed width.


cdef inline Py_ssize_t block_rows(const ColumnView* column, Py_ssize_t start) noexcept nogil:
    """The number of rows in the block that begins at `start`; 0 at the end of the page."""
    return min(column.rows - start, <Py_ssize_t>BLOCK_ROWS)


cdef inline const void* plain_values(
    const ColumnView* column, Py_ssize_t start, Py_ssize_t count, void* scratch
) noexcept nogil:
    """An array of the values of `count` rows from `start` on. `scratch` has room for as many."""
    cdef Packed packed
    if column._cells != NULL:
        return column._cells + start * width_of(column.storage)
    packed = _packed_numbers(column)
    decode_numbers(&packed, NULL, start, count, scratch)
    return scratch


cdef inline const void* word_values(
    const ColumnView* column, Py_ssize_t word, void* scratch
) noexcept nogil:
    """Those of the up to 64 rows that one word of a mask stands for."""
    return plain_values(column, 64 * word, min(column.rows - 64 * word, 64), scratch)


# Rows that are equal, told by their codes.


cdef inline int short_code_bits(const ColumnView* column) noexcept nogil:
    """Those of a row's code if it has one of at most 8, else -1. Equal codes are equal values."""
    cdef Packed packed = _packed_numbers(column)
    if column._cells != NULL or has_row_strings(packed.entry.encoding):
        return -1
    cdef int bits = parts_of(&packed).row_bits
    return bits if bits <= 8 else -1


cdef inline void short_codes(const ColumnView* column, uint8_t* codes) noexcept nogil:
    """Those of all rows. `codes` has room for 8 more."""
    cdef Packed packed = _packed_numbers(column)
    cdef Parts parts = parts_of(&packed)
    unpack_bytes(&parts.codes, column.rows, codes)


# Values of storage BYTES. A spilled one lies in overflow pages. The layout has the codebooks.


cdef inline const Slot* _slot(const ColumnView* column, Py_ssize_t row) noexcept nogil:
    return <const Slot*>column._cells + row


cdef inline const uint8_t* _stub_bitmap(const ColumnView* column) noexcept nogil:
    return column._page + packed_entry(column._page, column._place).area + (
        column.has_nulls * bytes_for(header(column._page).capacity, 1)
    )


cdef inline bint may_be_spilled(const ColumnView* column) noexcept nogil:
    """False only if no row is."""
    return column.storage == BYTES and (
        column._cells != NULL or packed_entry(column._page, column._place).flags & HAS_STUBS
    )


cdef inline bint is_spilled(const ColumnView* column, Py_ssize_t row) noexcept nogil:
    if column._cells != NULL:
        return _slot(column, row).length & SPILLED_BIT != 0
    return may_be_spilled(column) and bit_is_set(_stub_bitmap(column), row)


cdef inline Text spilled_text(const ColumnView* column, Py_ssize_t row) noexcept nogil:
    """What the page holds of a spilled value: its stub, and on an axis its first bytes."""
    cdef Packed packed = _packed_numbers(column)
    if column._cells == NULL:
        return decode_text(&packed, row, NULL)
    return slot_text(column._page, _slot(column, row))


cdef inline Text plain_text(
    Layout layout, const ColumnView* column, Py_ssize_t row, uint8_t* scratch
) noexcept nogil:
    """A value that is not spilled. `scratch` holds TEXT_SCRATCH bytes. It may take a pass over the
    rows before it, so for many rows use the filters below, or `read_rows`."""
    cdef Packed packed
    if column._cells != NULL:
        return slot_text(column._page, _slot(column, row))
    packed = _packed_column(layout, column)
    return decode_text(&packed, row, scratch)


cdef inline int codebook_slot(const ColumnView* column) noexcept nogil:
    return slot_of(generation_of(column._page))


cdef inline bint has_dictionary(const ColumnView* column) noexcept nogil:
    return packed_entry(column._page, column._place).encoding >= DICTIONARY


cdef inline bint take_spilled(
    const ColumnView* column, uint64_t* mask, uint64_t* taken
) noexcept nogil:
    """Move the bits of spilled rows from a mask to `taken`, if given. False if that is not set."""
    cdef uint64_t left, spilled
    cdef Py_ssize_t word
    if not may_be_spilled(column):
        return False
    for word in range((column.rows + 63) // 64):
        left, spilled = mask[word], 0
        while left:
            if is_spilled(column, 64 * word + lowest_bit(left)):
                spilled |= left & (~left + 1)
            left &= left - 1
        mask[word] ^= spilled
        if taken != NULL:
            taken[word] = spilled
    return True


# These two clear bits of a mask of all rows, in which those of null and spilled rows are clear.


cdef inline void keep_tested_texts(
    Layout layout, const ColumnView* column, const TextTest* test, uint64_t* mask
) noexcept nogil:
    cdef Packed packed
    cdef Py_ssize_t word
    cdef uint64_t left
    cdef Text text
    if column._cells == NULL:
        packed = _packed_column(layout, column)
        filter_tested(&packed, test, mask)
        return
    for word in range((column.rows + 63) // 64):
        left = mask[word]
        while left:
            text = slot_text(column._page, _slot(column, 64 * word + lowest_bit(left)))
            if not test.passes(test.condition, text):
                mask[word] ^= left & (~left + 1)
            left &= left - 1


cdef inline bint _is_text(const void* wanted, Text text) noexcept nogil:
    return same_text((<const Text*>wanted)[0], text)


cdef inline void keep_equal_texts(
    Layout layout, const ColumnView* column, Text text, uint64_t* mask
) noexcept nogil:
    cdef TextTest test = TextTest(_is_text, &text, 0, NULL, NULL)
    cdef Packed packed
    if column._cells != NULL:
        keep_tested_texts(layout, column, &test, mask)
    else:
        packed = _packed_column(layout, column)
        filter_equal(&packed, text, mask)


# The columns of an index page are always plain, have no nulls and are changed in place. These are
# for the accessors of index entries in trees/tree.pxd alone.


cdef inline void* index_cells(const uint8_t* page, int column) noexcept nogil:
    """Those of a column that is never narrowed."""
    return <uint8_t*>page + column_entry(page, column).values


cdef inline int index_storage(const uint8_t* page, int column) noexcept nogil:
    return column_entry(page, column).storage


cdef inline uint64_t index_word(const uint8_t* page, int column, Py_ssize_t entry) noexcept nogil:
    cdef const ColumnEntry* cells = column_entry(page, column)
    return load_word(page + cells.values + entry * (8 - cells.dropped)) & (
        UINT64_MAX >> 8 * cells.dropped
    )


cdef inline Address index_address(const uint8_t* page, int column, Py_ssize_t entry) noexcept nogil:
    cdef const ColumnEntry* cells = column_entry(page, column)
    cdef const uint8_t* at = page + cells.values + entry * (16 - cells.dropped)
    return join_halves(load_word(at + 8) & UINT64_MAX >> 8 * cells.dropped, load_word(at))


cdef inline void put_index_word(
    uint8_t* page, int column, Py_ssize_t entry, uint64_t word
) noexcept nogil:
    cdef const ColumnEntry* cells = column_entry(page, column)
    _put_narrowed(page + cells.values + entry * (8 - cells.dropped), cells.dropped, word)


cdef inline void put_index_address(
    uint8_t* page, int column, Py_ssize_t entry, Address address
) noexcept nogil:
    cdef const ColumnEntry* cells = column_entry(page, column)
    cdef uint8_t* at = page + cells.values + entry * (16 - cells.dropped)
    _put_narrowed(at, 0, <uint64_t>address)
    _put_narrowed(at + 8, cells.dropped, high_half(address))


cdef inline void _put_narrowed(uint8_t* at, int dropped, uint64_t word) noexcept nogil:
    word = load_word(at) ^ (load_word(at) ^ word) & UINT64_MAX >> 8 * dropped
    memcpy(at, &word, 8)


cdef inline Text index_text(const uint8_t* page, int column, Py_ssize_t entry) noexcept nogil:
    return slot_text(page, <Slot*>index_cells(page, column) + entry)


cdef inline void erase_index_text(uint8_t* page, int column, Py_ssize_t entry) noexcept nogil:
    cdef Text text = index_text(page, column, entry)
    memset(<uint8_t*>text.start, 0, text.length)
    (<Slot*>index_cells(page, column))[entry] = Slot(0, 0)
