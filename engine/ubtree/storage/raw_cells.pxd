# Where the bytes of a data or index page lie: a directory of columns, each column's cells side by
# side, their null bitmaps, and at the end a heap for values of varying length, which slots point
# to. In a packed page each column has an area instead, whose bytes are the business of codecs/.
# This is private to the code that lays out pages. All other code uses `column_view`.

from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t

from ubtree.codecs.bitpack cimport OVERREAD
from ubtree.codecs.packed cimport PackedEntry
from ubtree.columns.rowset cimport BYTES, Text, width_of
from ubtree.storage.page cimport Header, header


cdef extern from "ub_format.h" nogil:
    ctypedef struct ColumnEntry "ub_column":
        uint16_t values
        uint16_t nulls
        uint8_t storage
        uint8_t encoding
        uint8_t has_nulls
        uint8_t dropped  # the high bytes that a cell does without, in an index page

    ctypedef struct Slot "ub_slot":
        uint16_t offset
        uint16_t length


cdef enum:
    SPILLED_BIT = 0x8000  # in a slot's length
    MOST_DROPPED = 7


cdef inline int cell_width(int storage) noexcept nogil:
    return sizeof(Slot) if storage == BYTES else width_of(storage)


cdef inline int64_t bitmap_bytes(int64_t capacity) noexcept nogil:
    return (capacity + 7) // 8


cdef inline int directory_end(int columns) noexcept nogil:
    return sizeof(Header) + columns * sizeof(ColumnEntry)


cdef inline int64_t cells_end(
    int columns, int row_width, bint nullable, int64_t capacity
) noexcept nogil:
    """Where the free space starts, after the cells and the null bitmaps."""
    cdef int64_t bitmaps = columns * nullable * bitmap_bytes(capacity)
    return directory_end(columns) + capacity * row_width + bitmaps


cdef inline ColumnEntry* column_entry(const uint8_t* page, int column) noexcept nogil:
    return <ColumnEntry*>(page + sizeof(Header)) + column


cdef inline Text slot_text(const uint8_t* page, const Slot* slot) noexcept nogil:
    return Text(page + slot.offset, slot.length & (SPILLED_BIT - 1))


# A packed page has no heap. In its header that field holds a top bit that says so, the generation
# of its codebook, and in the low 24 bits how many bits of the areas are in use.


cdef inline uint32_t packed_form(int generation, uint32_t used_bits) noexcept nogil:
    return <uint32_t>(0x80 | generation) << 24 | used_bits


cdef inline bint is_packed(const uint8_t* page) noexcept nogil:
    return header(page).heap >> 31


cdef inline int generation_of(const uint8_t* page) noexcept nogil:
    """0 for a plain page."""
    return header(page).heap >> 24 & 0x7F


cdef inline uint32_t used_bits(const uint8_t* page) noexcept nogil:
    return header(page).heap & 0xFFFFFF


cdef inline int packed_room(int page_size, int columns) noexcept nogil:
    """For the areas. The end of the page stays free, since decoders read ahead."""
    return page_size - OVERREAD - directory_end(columns)


cdef inline PackedEntry* packed_entry(const uint8_t* page, int column) noexcept nogil:
    return <PackedEntry*>column_entry(page, column)


cdef inline int area_end(const uint8_t* page, int page_size, int column) noexcept nogil:
    if column + 1 == header(page).columns:
        return page_size - OVERREAD
    return packed_entry(page, column + 1).area
