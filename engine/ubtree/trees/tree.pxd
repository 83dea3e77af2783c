# Rows are ordered by address and then by key: the exact indexed values, encoded so that bytes
# compare as the values do, and cut off at `key_bytes`. Rows may tie. Those that do are put in
# the order of the tie columns, if the tree has any, but a file need not have them so: see `ties`.
#
# Each index entry holds a separator: an address and a tail, which is the start of a key.
#     every row to the left  <=  separator  <=  every row below the entry
# A key is never empty, so with an empty tail all rows to the left have lower addresses.
#
# An R*-tree alone is not ordered: its entries hold boxes and no separators.

from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from ubtree.columns.rowset cimport BYTES, NULL_VALUE, SPILLED, Rowset, Text, state_at, text_at
from ubtree.curves.keymap cimport POSITION_BITS, Map, number_position, text_position
from ubtree.curves.ordinals cimport read_ordinal
from ubtree.curves.zorder cimport MAX_AXES, Curve
from ubtree.native cimport Address
from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.column_view cimport (
    erase_index_text,
    index_address,
    index_cells,
    index_storage,
    index_text,
    index_word,
    put_index_address,
    put_index_word,
)
from ubtree.storage.frames cimport Frame
from ubtree.storage.page cimport Ref, Stub, header
from ubtree.storage.slotted cimport GENERATIONS, Layout
from ubtree.storage.stats cimport Counters


cdef enum:
    HAS_VALUE = 1  # in a key, before each value
    IS_MISSING = 2  # in a key, for null or NaN

cdef enum:
    MAX_HEIGHT = 64
    KEY_BYTES = 256
    SORT_KEY_BYTES = 528  # room for a key and as much again of the tie columns
    MAX_TIE_COLUMNS = 16

cpdef enum:
    FULL = 65535  # the FILL of a full page
    # In FLAGS. Above it is a bit for each axis that holds a null or NaN, and then one for each
    # generation of codebooks that may be in use.
    OWNS_OVERFLOW = 1
    MAX_ZONES = 8

# What the address of a row is.
cpdef enum Ordering:
    Z_ORDER = 0
    HILBERT_ORDER = 1
    KEY_ORDER = 2  # the start of its key: a compound B+-tree

# The columns of an index page. `entry_columns` gives them their names and storages.
cpdef enum:
    CHILD = 0
    ROWS = 1
    FLAGS = 2
    FILL = 3
    BOX = 4  # if the tree is bounded: the lowest and the highest bound of each axis
    # Then come the two bounds of each zone map.

# Those of an ordered tree end with these, counted from the end. LAST is only in a bounded one.
cdef enum:
    LAST = -3
    FIRST = -2
    TAIL = -1

cdef struct Axis:
    const Map* map
    int column
    int storage
    int partner  # the axis of the extent's other end, or this one; the low end comes first
    bint open_ended  # a null or NaN is no limit

cdef struct Separator:
    Address address
    Text tail

# When a page is cut at its largest gap rather than near the wanted fill.
cdef struct GapRule:
    double region  # the least size of the page's region, in addresses
    double gap  # the least size of the gap, in addresses
    double share  # the least share of the region that the gap takes


cdef class Root:
    cdef Ref ref
    cdef readonly int height  # 0 when there are no rows
    cdef readonly uint64_t rows


cdef class Tree:
    cdef readonly Layout leaf
    cdef readonly Layout index
    cdef readonly bytes row_storages  # the table's columns, then the address
    cdef const uint8_t* storages  # the same
    cdef readonly tuple columns  # of the axes
    cdef readonly tuple maps
    cdef readonly int dimensions  # the number of axes
    cdef readonly Ordering ordering
    cdef readonly bint ordered  # entries hold separators
    cdef readonly bint bounded  # entries hold a box, and if ordered a last address
    cdef readonly bint unique
    cdef readonly int key_bytes
    cdef readonly int cell_bits  # the address bits after the spare ones
    cdef Axis axes[MAX_AXES]
    cdef readonly tuple tie_columns
    cdef int tie_count
    cdef int ties[MAX_TIE_COLUMNS]  # the same columns
    cdef readonly object packing  # None if its pages are plain and its entries wide
    cdef readonly tuple zone_columns  # those that have a zone map; -1 for one that was dropped
    cdef int zone_count
    cdef int zones[MAX_ZONES]  # the same
    cdef int first_zone  # the column of an index page at which their bounds start
    cdef Curve curve
    cdef readonly int heap_limit  # for one row; beyond it, values go to overflow pages
    cdef readonly double min_fill
    cdef readonly object options  # those of its kind, by name
    cdef GapRule gap_rule

    cdef int stub_bytes(self, int column) noexcept nogil
    cdef void address_rows(self, Rowset* rows, Py_ssize_t start, Py_ssize_t stop) noexcept nogil
    cdef Text key(self, const Rowset* rows, Py_ssize_t row, uint8_t* buffer) noexcept nogil
    # The key, and then the values of the tie columns in the same encoding.
    cdef Text sort_key(self, const Rowset* rows, Py_ssize_t row, uint8_t* buffer) noexcept nogil
    cdef int compare(
        self, const Rowset* a, Py_ssize_t row_a, const Rowset* b, Py_ssize_t row_b
    ) noexcept nogil
    cdef bint is_below(
        self, const Rowset* rows, Py_ssize_t row, const Separator* separator
    ) noexcept nogil
    # The first row from `start` on that sorts after (or with `ties`, not before) the other one.
    cdef Py_ssize_t search(
        self, const Rowset* rows, Py_ssize_t start, Py_ssize_t stop,
        const Rowset* other, Py_ssize_t row, bint ties,
    ) noexcept nogil
    cdef Separator border(self, const uint8_t* page, Py_ssize_t entry) noexcept nogil
    cdef Py_ssize_t route(
        self, const uint8_t* page, const Rowset* rows, Py_ssize_t row
    ) noexcept nogil

    # Both take a pinned page of the tree and verify it; on failure it is unpinned.
    cdef Frame* accept(self, Frame* frame, int level) except NULL nogil
    cdef Frame* fetch(
        self, Pool pool, const Ref* ref, int level, Counters* counters
    ) except NULL nogil


cdef Root make_root(Ref ref, int height, uint64_t rows)
# Append text to a key, up to about `limit` bytes; returns the new length.
cdef Py_ssize_t escape(Text text, uint8_t* buffer, Py_ssize_t at, Py_ssize_t limit) noexcept nogil
# The first 16 bytes of a key. `buffer` holds at least so many, and is padded with `filler`.
cdef Address key_address(uint8_t* buffer, Py_ssize_t length, uint8_t filler) noexcept nogil


# The entries of an index page, column by column.


cdef inline Ref* children(const uint8_t* page) noexcept nogil:
    return <Ref*>index_cells(page, CHILD)


cdef inline Address first_at(const uint8_t* page, Py_ssize_t entry) noexcept nogil:
    return index_address(page, header(page).columns + FIRST, entry)


cdef inline void set_first(uint8_t* page, Py_ssize_t entry, Address address) noexcept nogil:
    put_index_address(page, header(page).columns + FIRST, entry, address)


cdef inline Address last_at(const uint8_t* page, Py_ssize_t entry) noexcept nogil:
    return index_address(page, header(page).columns + LAST, entry)


cdef inline void set_last(uint8_t* page, Py_ssize_t entry, Address address) noexcept nogil:
    put_index_address(page, header(page).columns + LAST, entry, address)


cdef inline uint64_t rows_at(const uint8_t* page, Py_ssize_t entry) noexcept nogil:
    return index_word(page, ROWS, entry)


cdef inline void set_rows(uint8_t* page, Py_ssize_t entry, uint64_t rows) noexcept nogil:
    put_index_word(page, ROWS, entry, rows)


cdef inline uint64_t flags_at(const uint8_t* page, Py_ssize_t entry) noexcept nogil:
    return index_word(page, FLAGS, entry)


cdef inline void set_flags(uint8_t* page, Py_ssize_t entry, uint64_t flags) noexcept nogil:
    put_index_word(page, FLAGS, entry, flags)


cdef inline uint64_t null_flag(int axis) noexcept nogil:
    return <uint64_t>2 << axis


cdef inline uint64_t generation_flag(Tree tree, int generation) noexcept nogil:
    return null_flag(tree.dimensions + generation % GENERATIONS) if generation else 0


cdef inline uint64_t row_flags(Tree tree, uint64_t flags) noexcept nogil:
    """Those that depend on the rows alone, and not on how they are encoded."""
    return flags & null_flag(tree.dimensions) - 1


cdef inline bint has_separators(const uint8_t* page) noexcept nogil:
    return index_storage(page, header(page).columns + TAIL) == BYTES


cdef inline Text tail_at(const uint8_t* page, Py_ssize_t entry) noexcept nogil:
    return index_text(page, header(page).columns + TAIL, entry)


cdef inline void erase_tail(uint8_t* page, Py_ssize_t entry) noexcept nogil:
    erase_index_text(page, header(page).columns + TAIL, entry)


cdef inline uint16_t* fills(const uint8_t* page) noexcept nogil:
    return <uint16_t*>index_cells(page, FILL)


cdef inline uint64_t* lows(const uint8_t* page, int axis) noexcept nogil:
    return <uint64_t*>index_cells(page, BOX + 2 * axis)


cdef inline uint64_t* highs(const uint8_t* page, int axis) noexcept nogil:
    return <uint64_t*>index_cells(page, BOX + 2 * axis + 1)


cdef inline uint32_t* zone_lows(Tree tree, const uint8_t* page, int zone) noexcept nogil:
    return <uint32_t*>index_cells(page, tree.first_zone + 2 * zone)


cdef inline uint32_t* zone_highs(Tree tree, const uint8_t* page, int zone) noexcept nogil:
    return <uint32_t*>index_cells(page, tree.first_zone + 2 * zone + 1)


cdef inline Separator separator_at(const uint8_t* page, Py_ssize_t entry) noexcept nogil:
    cdef Separator separator
    separator.address = first_at(page, entry)
    separator.tail = tail_at(page, entry)
    return separator


# What keys, boxes and addresses take from a row.


cdef inline Text indexed_text(
    Tree tree, const Rowset* rows, int column, Py_ssize_t row
) noexcept nogil:
    """As much of a value as keys and positions depend on, which a stub also holds."""
    cdef Text text = text_at(&rows.series[column], row)
    if state_at(&rows.series[column], row) == SPILLED:
        text = Text(text.start + sizeof(Stub), text.length - sizeof(Stub))
    text.length = min(text.length, tree.key_bytes)
    return text


cdef inline bint read_bound(
    Tree tree, int axis, const Rowset* rows, Py_ssize_t row, uint64_t* bound
) noexcept nogil:
    """What a box holds of a value: its ordinal, or for text its position. False for null or NaN."""
    cdef Axis* on = &tree.axes[axis]
    if state_at(&rows.series[on.column], row) == NULL_VALUE:
        return False
    if on.storage == BYTES:
        bound[0] = text_position(on.map, indexed_text(tree, rows, on.column, row))
        return True
    return read_ordinal(on.storage, rows.series[on.column].values, row, bound)


cdef inline uint64_t null_key(Tree tree, int axis) noexcept nogil:
    """Null and NaN have the highest key to themselves."""
    return (<uint64_t>1 << tree.curve.bits[axis]) - 1


cdef inline uint64_t key_of(Tree tree, int axis, uint64_t bound) noexcept nogil:
    if tree.axes[axis].storage != BYTES:
        bound = number_position(tree.axes[axis].map, bound)
    return min(bound >> (POSITION_BITS - tree.curve.bits[axis]), null_key(tree, axis) - 1)


cdef inline int axis_of(Tree tree, int column) noexcept:
    """-1 if the column is no axis."""
    cdef int axis = tree.dimensions - 1
    while axis >= 0 and tree.axes[axis].column != column:
        axis -= 1
    return axis


cdef inline int zone_of(Tree tree, int column) noexcept:
    """-1 if the column has no zone map."""
    cdef int zone = tree.zone_count - 1
    while zone >= 0 and tree.zones[zone] != column:
        zone -= 1
    return zone
