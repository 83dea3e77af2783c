# Data and index pages share one form, the slotted page, whose columns are plain arrays. A data page
# may be packed instead, and then `encoder` makes it. A `Layout` fills plain pages and validates
# both forms. Whole rows are read by `page_rows`, and one column through `column_view`.

from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memset

from ubtree.codecs.packed cimport Packed
from ubtree.codecs.text_codec cimport Codec
from ubtree.columns.rowset cimport Rowset
from ubtree.storage.page cimport Header, header
from ubtree.storage.raw_cells cimport generation_of, packed_entry


cdef enum:
    MASK_WORDS = 1024  # a bit for each row of the fullest page
    MOST_ENTRIES = 2048  # more than the largest index page holds

cpdef enum:
    GENERATIONS = 4  # of codebooks that can be in use at once
    MOST_GENERATION = 127
    # A packed page is given room for no more rows, like its own, than so many plain pages hold.
    MOST_RATIO = 256


# The columns that the data pages stamped before `until` hold, unless an earlier one of these does.
cdef struct Earlier:
    uint64_t until
    void* layout
    const int* places  # in such a page, of each of today's columns; -1 where it has none


# The columns of one table's data pages, or of its index pages.
cdef class Layout:
    cdef uint64_t id
    cdef int page_type
    cdef int page_size
    cdef int columns
    cdef bytes storage_bytes
    cdef const uint8_t* storages
    cdef bytes dropped_bytes
    cdef const uint8_t* dropped  # for each column, the high bytes that its cells do without
    cdef bint nullable
    cdef bint has_text
    cdef int longest  # value in the heap
    cdef int row_width  # of the cells and slots of one row
    cdef int usable  # bytes for rows
    cdef readonly int plain_rows  # the most that a plain page holds
    # No valid page has more rows. It sizes buffers, and bounds what a damaged count may claim.
    cdef readonly int most_rows
    # The rows of a full page, if they put nothing in the heap or else compress as the table's
    # usually do. It is for estimates, never for the size of a buffer.
    cdef readonly int expected_rows

    cdef readonly bint packs  # whether new pages are packed
    # The writer's running estimate of what packing leaves of the plain size. It is 1 without that.
    cdef double scale
    # A codebook is a `Codec` for each column, and a packed page names the generation of its own.
    # Generation 0 is empty. Each other lies at `slot_of` its number.
    cdef object codebooks  # which own the codecs
    cdef const Codec** codecs
    cdef uint8_t generations[GENERATIONS + 1]
    cdef readonly int generation  # for new pages

    # A data page has the columns that its table had in the epoch of its stamp. It is outdated if
    # they have changed since. Such a page is read, but never changed or copied as it is, since
    # under a new stamp its bytes would mean other columns.
    cdef uint64_t since  # the epoch of the last change, or 0
    cdef Earlier* earlier  # oldest first
    cdef int earlier_count
    cdef const uint8_t** default_pages  # for each column, what stands in where a page lacks it
    cdef object history  # which owns all that those point to
    cdef const uint8_t* unread  # in an earlier layout, 1 for each column that has been dropped

    # The share of a page that so many rows and heap bytes take; for packed pages an estimate.
    cdef double load(self, Py_ssize_t rows, int64_t heap) noexcept nogil
    cdef double load_of(self, const Rowset* rows, Py_ssize_t start, Py_ssize_t stop) noexcept nogil
    cdef double page_load(self, const uint8_t* page) noexcept nogil
    cdef int64_t heap_of(
        self, const Rowset* rows, Py_ssize_t start, Py_ssize_t stop
    ) noexcept nogil

    # These three are for plain pages.
    cdef void write(
        self, uint8_t* page, const Rowset* rows, Py_ssize_t start, Py_ssize_t stop
    ) noexcept nogil
    cdef bint has_room(self, const uint8_t* page, const Rowset* rows, Py_ssize_t row) noexcept nogil
    cdef void append(
        self, uint8_t* page, const Rowset* rows, Py_ssize_t start, Py_ssize_t stop
    ) noexcept nogil
    # What is wrong with the page's structure, or NULL. Until then no offset in it is trusted.
    cdef const char* validate(self, const uint8_t* page) noexcept nogil


# That of an outdated page.
cdef const Earlier* earlier_of(Layout layout, const uint8_t* page) noexcept nogil


cdef inline bint is_outdated(Layout layout, const uint8_t* page) noexcept nogil:
    return header(page).ref.epoch < layout.since


cdef inline int64_t eighths_per_row(Layout layout) noexcept nogil:
    return 8 * layout.row_width + layout.columns * layout.nullable


cdef inline double plain_share(Layout layout, Py_ssize_t rows, int64_t heap) noexcept nogil:
    """Of the bytes of a plain page."""
    return (rows * eighths_per_row(layout) + 8 * heap) / (8.0 * layout.usable)


cdef inline double scaled_load(
    Layout layout, double scale, Py_ssize_t rows, int64_t heap
) noexcept nogil:
    cdef double by_rows = <double>rows / (layout.most_rows if layout.packs else layout.plain_rows)
    if not (heap or layout.packs):
        return by_rows
    return max(by_rows, scale * plain_share(layout, rows, heap))


cdef inline void clear_page(Layout layout, uint8_t* page) noexcept nogil:
    """A new page is zero already."""
    if header(page).count:
        memset(page + sizeof(Header), 0, layout.page_size - sizeof(Header))
        header(page).count = 0


cdef inline int slot_of(int generation) noexcept nogil:
    return 1 + generation % GENERATIONS if generation else 0


cdef inline const Codec* codec_of(Layout layout, int generation, int column) noexcept nogil:
    return layout.codecs[slot_of(generation) * layout.columns + column]


cdef inline Packed packed_numbers(const uint8_t* page, int column) noexcept nogil:
    return Packed(
        packed_entry(page, column), page + packed_entry(page, column).area, header(page).count,
        header(page).capacity, NULL,
    )


cdef inline Packed packed_column(Layout layout, const uint8_t* page, int column) noexcept nogil:
    cdef Packed packed = packed_numbers(page, column)
    packed.codec = codec_of(layout, generation_of(page), column)
    return packed
