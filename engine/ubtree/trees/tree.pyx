"""The shape of a tree: its page layouts, the order of its rows and the way down.

One class serves every kind of table. Three settings say what a row's address is (`ordering`), and
whether an index entry holds a separator (`ordered`) and a bounding box (`bounded`):

                               ordering                   ordered   bounded
    B+-tree                    KEY_ORDER                  yes       no
    UB-tree                    Z_ORDER or HILBERT_ORDER   yes       no
    BUB-tree (bounding UB)     Z_ORDER or HILBERT_ORDER   yes       yes
    R*-tree                    Z_ORDER, only for loads    no        yes
    an RI-tree's lower index   KEY_ORDER                  yes       yes

Heaps, secondary indexes and bitmaps lie in B+-trees. The records in catalog/kinds/ choose the
settings. Ordered trees are changed by row_edit.pyx and bulk/, and the R*-tree by rstar/.
"""

cimport cython
from libc.stdint cimport uint32_t
from libc.string cimport memchr, memcpy, memset

from ubtree.columns.rowset cimport PRESENT, U16, U32, U64, WIDE, Series, addresses, compare_texts
from ubtree.curves.hilbert cimport hilbert_of
from ubtree.curves.keymap cimport KeyMap
from ubtree.curves.spreading cimport STRETCH, spread_stretch
from ubtree.curves.zorder cimport ZCurve, spread
from ubtree.native cimport HAS_AVX2, HAS_BMI2, join_halves, swap_bytes
from ubtree.storage.frames cimport unpin
from ubtree.storage.page cimport DATA_PAGE, INDEX_PAGE, corrupt, header
from ubtree.storage.stats cimport DATA, INDEX


cdef enum:
    LEAST_KEY_BYTES = 48  # no less than a knot of a text map


@cython.final
cdef class Root:
    """One version of a tree."""

    def __init__(self, page=0, nonce=0, epoch=0, int height=0, rows=0):
        if not 0 <= height <= MAX_HEIGHT or (height == 0) != (rows == 0) or rows >= 2**62:
            raise ValueError("the root of a tree has an impossible height or row count")
        self.ref = Ref(page, nonce, epoch)
        self.height = height
        self.rows = rows

    def fields(self):
        return [self.ref.page, self.ref.nonce, self.ref.epoch, self.height, self.rows]


cdef Root make_root(Ref ref, int height, uint64_t rows):
    cdef Root root = Root.__new__(Root)
    root.ref = ref
    root.height = height
    root.rows = rows
    return root


@cython.final
cdef class Tree:
    """`extents` gives for each the axis of its low end and whether it is open-ended."""

    def __cinit__(
        self, bytes storages not None, columns, maps, interleaving, *, int page_size,
        Ordering ordering, bint ordered, bint bounded, bint unique, node_capacity, options,
        extents=(), tie_columns=(), packing=None, history=None,
    ):
        cdef KeyMap key_map
        cdef int axis
        self.curve = ZCurve(len(columns), interleaving.order).curve
        self.dimensions = len(columns)
        self.columns = tuple(columns)
        self.maps = tuple(maps)
        for axis in range(self.dimensions):
            key_map = <KeyMap?>maps[axis]
            if not 0 <= columns[axis] < len(storages) or key_map.storage != storages[columns[axis]]:
                raise ValueError("a key map does not belong to its column")
            if not 2 <= self.curve.bits[axis] <= POSITION_BITS:
                raise ValueError("a key has from 2 to 48 bits")
            self.axes[axis] = Axis(&key_map.map, columns[axis], key_map.storage, axis, False)
        for axis, open_ended in extents:
            if not 0 <= axis < self.dimensions - 1:
                raise ValueError("an extent has two axes")
            self.axes[axis].partner, self.axes[axis + 1].partner = axis + 1, axis
            self.axes[axis].open_ended = self.axes[axis + 1].open_ended = open_ended
        self.tie_columns = tuple(tie_columns)
        for column in self.tie_columns:
            if self.tie_count == MAX_TIE_COLUMNS or not 0 <= column < len(storages):
                raise ValueError("the tie columns are too many, or not the tree's")
            self.ties[self.tie_count] = column
            self.tie_count += 1
        self.packing = packing
        self.zone_columns = () if packing is None else tuple(packing.zones)
        self.first_zone = BOX + 2 * self.dimensions * bounded
        for column in self.zone_columns:
            if self.zone_count == MAX_ZONES or not -1 <= column < len(storages):
                raise ValueError("the zone maps are too many, or not of the tree's columns")
            self.zones[self.zone_count] = column
            self.zone_count += 1
        if ordering == HILBERT_ORDER:
            check_even(interleaving.order, self.dimensions)
        self.ordering = ordering
        self.ordered = ordered
        self.bounded = bounded
        self.unique = unique
        self.options = options
        self.min_fill = options.get("min_fill", 0.5)
        self.cell_bits = max(0, min(127, self.curve.length - interleaving.spare * len(columns)))
        self.gap_rule = GapRule(
            options.get("min_region", 0) * 2.0 ** self.cell_bits,
            options.get("min_absolute_gap", 0) * 2.0 ** self.cell_bits,
            options.get("min_gap", 0),
        )
        self.storages = self.row_storages = storages + bytes([WIDE])
        lay_out(self, storages, page_size, node_capacity or page_size, history)

    cdef int stub_bytes(self, int column) noexcept nogil:
        cdef int axis
        for axis in range(self.dimensions):
            if self.axes[axis].column == column:
                return sizeof(Stub) + self.key_bytes
        return sizeof(Stub)

    cdef void address_rows(self, Rowset* rows, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        cdef Address* target = addresses(rows)
        cdef Py_ssize_t row, end
        cdef uint64_t bound = 0, key
        cdef uint8_t buffer[KEY_BYTES + 16]
        cdef int axis
        if self.ordering == KEY_ORDER:
            for row in range(start, stop):
                target[row] = key_address(buffer, self.key(rows, row, buffer).length, 0)
            return
        while start < stop:  # in stretches, so that the addresses stay in the nearest cache
            end = min(stop, start + STRETCH)
            memset(target + start, 0, (end - start) * sizeof(Address))
            for axis in range(self.dimensions):
                for row in range(spread_numbers(self, axis, rows, start, end), end):
                    if read_bound(self, axis, rows, row, &bound):
                        key = key_of(self, axis, bound)
                    else:
                        key = null_key(self, axis)
                    target[row] |= spread(&self.curve, axis, key)
            for row in range(start, end if self.ordering == HILBERT_ORDER else start):
                target[row] = hilbert_of(&self.curve, target[row])
            start = end

    cdef Text key(self, const Rowset* rows, Py_ssize_t row, uint8_t* buffer) noexcept nogil:
        """`buffer` holds KEY_BYTES + 16 bytes."""
        cdef Py_ssize_t length = 0
        cdef uint64_t ordinal = 0
        cdef int axis, column
        for axis in range(self.dimensions):
            if length >= self.key_bytes:
                break
            column = self.axes[axis].column
            buffer[length] = HAS_VALUE
            length += 1
            if state_at(&rows.series[column], row) == NULL_VALUE:
                buffer[length - 1] = IS_MISSING
            elif self.axes[axis].storage == BYTES:
                length = escape(
                    indexed_text(self, rows, column, row), buffer, length, self.key_bytes
                )
            elif read_bound(self, axis, rows, row, &ordinal):
                length = put_ordinal(ordinal, buffer, length)
            else:
                buffer[length - 1] = IS_MISSING
        return Text(buffer, min(length, self.key_bytes))

    cdef Text sort_key(self, const Rowset* rows, Py_ssize_t row, uint8_t* buffer) noexcept nogil:
        """`buffer` holds SORT_KEY_BYTES. A value in overflow pages counts as missing."""
        cdef Py_ssize_t length = self.key(rows, row, buffer).length, limit = length + KEY_BYTES
        cdef uint64_t ordinal = 0
        cdef const Series* series
        cdef int tie
        for tie in range(self.tie_count):
            series = &rows.series[self.ties[tie]]
            # Locators may lack these columns.
            if length >= limit or (not series.width and series.offsets == NULL):
                break
            buffer[length] = HAS_VALUE
            length += 1
            if state_at(series, row) != PRESENT:
                buffer[length - 1] = IS_MISSING
            elif series.storage == BYTES:
                length = escape(text_at(series, row), buffer, length, limit)
            elif read_ordinal(series.storage, series.values, row, &ordinal):
                length = put_ordinal(ordinal, buffer, length)
            else:
                buffer[length - 1] = IS_MISSING
        return Text(buffer, min(length, limit))

    cdef int compare(
        self, const Rowset* a, Py_ssize_t row_a, const Rowset* b, Py_ssize_t row_b
    ) noexcept nogil:
        cdef uint8_t left[SORT_KEY_BYTES]
        cdef uint8_t right[SORT_KEY_BYTES]
        if addresses(a)[row_a] != addresses(b)[row_b]:
            return -1 if addresses(a)[row_a] < addresses(b)[row_b] else 1
        return compare_texts(self.sort_key(a, row_a, left), self.sort_key(b, row_b, right))

    cdef bint is_below(
        self, const Rowset* rows, Py_ssize_t row, const Separator* separator
    ) noexcept nogil:
        """A merge may lengthen the tail of a separator into a sort key."""
        cdef uint8_t buffer[SORT_KEY_BYTES]
        if addresses(rows)[row] != separator.address or not separator.tail.length:
            return addresses(rows)[row] < separator.address
        return compare_texts(self.sort_key(rows, row, buffer), separator.tail) < 0

    cdef Py_ssize_t search(
        self, const Rowset* rows, Py_ssize_t start, Py_ssize_t stop,
        const Rowset* other, Py_ssize_t row, bint ties,
    ) noexcept nogil:
        cdef Py_ssize_t step = 1, probe
        while start < stop:  # gallop, since in a merge the answer is usually near
            probe = min(start + step - 1, (start + stop) // 2)
            if self.compare(rows, probe, other, row) > -ties:
                stop = probe
            else:
                start = probe + 1
                step = min(2 * step, stop)
        return start

    cdef Separator border(self, const uint8_t* page, Py_ssize_t entry) noexcept nogil:
        """Where new rows stop going to the entry before this one.

        In a BUB-tree a row in the gap between two regions joins the nearer, and at equal distance
        the one whose bound shares the longer prefix with it.
        """
        cdef Separator border = separator_at(page, entry)
        cdef Address last, gap, middle
        if self.bounded and last_at(page, entry - 1) < border.address:
            last = last_at(page, entry - 1)
            gap = border.address - last
            middle = last + (gap >> 1)
            if gap & 1 or (middle ^ last) < (middle ^ border.address):
                middle += 1
            border.address = middle
            border.tail.length = 0
        return border

    cdef Py_ssize_t route(
        self, const uint8_t* page, const Rowset* rows, Py_ssize_t row
    ) noexcept nogil:
        """The entry under which a new row belongs."""
        cdef Py_ssize_t at = 0, count = header(page).count, half
        cdef Address address = addresses(rows)[row]
        cdef Address start
        cdef Separator separator
        while count > 1:
            half = count >> 1
            start = first_at(page, at + half)
            if start == address:
                separator = separator_at(page, at + half)
                at += 0 if self.is_below(rows, row, &separator) else half
            else:
                at += half & -<Py_ssize_t>(start < address)
            count -= half
        if self.bounded and at + 1 < header(page).count and address > last_at(page, at):
            separator = self.border(page, at + 1)
            at += not self.is_below(rows, row, &separator)
        return at

    cdef Frame* accept(self, Frame* frame, int level) except NULL nogil:
        cdef uint64_t layout = self.index.id if level else self.leaf.id
        cdef uint32_t page = frame.ref.page
        cdef const char* problem = NULL
        if frame.verified != layout:
            problem = self.index.validate(frame.data) if level else self.leaf.validate(frame.data)
            if problem == NULL:
                frame.verified = layout
        if problem == NULL and header(frame.data).level != level:
            problem = "it lies on the wrong level of its tree"
        if problem != NULL:
            unpin(frame)
            corrupt(page, problem)
        return frame

    cdef Frame* fetch(
        self, Pool pool, const Ref* ref, int level, Counters* counters
    ) except NULL nogil:
        return self.accept(pool.fetch(ref, INDEX if level else DATA, counters), level)


cdef inline Py_ssize_t spread_numbers(
    Tree tree, int axis, Rowset* rows, Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    """Add the bits of one axis to the leading addresses of a stretch. Returns where it ended."""
    cdef const Series* series = &rows.series[tree.axes[axis].column]
    cdef Py_ssize_t count = (stop - start) & ~3
    if not (count and HAS_AVX2 and HAS_BMI2) or series.storage == BYTES or (
        series.states != NULL and memchr(series.states + start, NULL_VALUE, count)
    ):
        return start
    return start + count * spread_stretch(
        &tree.curve, axis, tree.axes[axis].map, series.storage,
        series.values + start * series.width, count, addresses(rows) + start,
    )


cdef inline Py_ssize_t put_ordinal(uint64_t ordinal, uint8_t* buffer, Py_ssize_t at) noexcept nogil:
    ordinal = swap_bytes(ordinal)
    memcpy(buffer + at, &ordinal, 8)
    return at + 8


cdef Py_ssize_t escape(Text text, uint8_t* buffer, Py_ssize_t at, Py_ssize_t limit) noexcept nogil:
    """A zero byte becomes 00 FF and the end 00 00, so that a value sorts before its extensions."""
    cdef Py_ssize_t i
    for i in range(text.length):
        if at >= limit:
            return at
        buffer[at] = text.start[i]
        buffer[at + 1] = 255
        at += 1 if text.start[i] else 2
    buffer[at] = buffer[at + 1] = 0
    return at + 2


cdef Address key_address(uint8_t* buffer, Py_ssize_t length, uint8_t filler) noexcept nogil:
    cdef uint64_t halves[2]
    if length < 16:
        memset(buffer + length, filler, 16 - length)
    memcpy(halves, buffer, 16)
    return join_halves(swap_bytes(halves[0]), swap_bytes(halves[1]))


cdef int check_even(order, int axes) except -1:
    if axes > 16 or list(order) != list(range(axes))[::-1] * (len(order) // axes):
        raise ValueError("the Hilbert curve needs equal weights and at most 16 indexed columns")
    return 0


def entry_columns(axes, bint bounded, bint ordered, zones=()):
    """The name and storage of each column of an index page. `axes` and `zones` are names."""
    cdef int first_zone = BOX + 2 * len(axes) * bounded, axis
    cdef int count = first_zone + 2 * len(zones) + ordered * (2 + bounded)
    cdef list columns = [None] * count
    columns[<int>CHILD] = "child", WIDE
    columns[<int>ROWS] = "rows", U64
    columns[<int>FLAGS] = "flags", U64
    columns[<int>FILL] = "fill", U16
    if bounded:
        for axis, name in enumerate(axes):
            columns[BOX + 2 * axis] = f"{name} low", U64
            columns[BOX + 2 * axis + 1] = f"{name} high", U64
    for zone, name in enumerate(zones):
        columns[first_zone + 2 * zone] = f"{name} zone low", U32
        columns[first_zone + 2 * zone + 1] = f"{name} zone high", U32
    if ordered:
        if bounded:
            columns[count + LAST] = "last", WIDE
        columns[count + FIRST] = "first", WIDE
        columns[count + TAIL] = "tail", BYTES
    return columns


cdef int lay_out(Tree tree, bytes storages, int page_size, int row_limit, history) except -1:
    """A data page must hold two rows even when all their text has moved to overflow pages."""
    cdef Layout leaf = Layout(
        DATA_PAGE, storages, page_size, True, page_size // 2 - 1, row_limit, None, tree.packing,
        history,
    )
    cdef int fixed = leaf.row_width + (leaf.columns + 7) // 8, texts = 0, axis
    cdef int stubs = storages.count(<int>BYTES) * sizeof(Stub)
    cdef int left = leaf.usable // 2 - fixed - stubs
    for axis in range(tree.dimensions):
        texts += tree.axes[axis].storage == BYTES
    if left < texts * LEAST_KEY_BYTES:
        raise ValueError(
            f"a row of these {leaf.columns} columns is too wide for pages of {page_size} bytes; "
            "create the database with a larger page_size"
        )
    tree.key_bytes = min(KEY_BYTES, left // texts) if texts else KEY_BYTES
    if history is not None:  # keys and rows that were made for the columns of another time
        if not (
            LEAST_KEY_BYTES <= history.key_bytes <= KEY_BYTES
            and texts * history.key_bytes <= left
            and history.row_heap + fixed <= leaf.usable * 3 // 4
        ):
            raise ValueError("the rows in older pages do not suit these columns")
        tree.key_bytes = history.key_bytes
    tree.heap_limit = max(leaf.usable // 4 - fixed, stubs + texts * tree.key_bytes)
    tree.leaf = leaf
    entry = entry_columns(tree.columns, tree.bounded, tree.ordered, tree.zone_columns)
    tree.index = Layout(
        INDEX_PAGE, bytes([storage for _, storage in entry]), page_size, False, KEY_BYTES,
        max(3, row_limit),  # a split must leave two entries on each side
        None if tree.packing is None else unused_bytes(tree, len(entry)),
    )
    return 0


cdef bytes unused_bytes(Tree tree, int columns):
    """For each column of an index page, the high bytes that are always zero."""
    flagged = tree.packing.generation_flags
    cdef int flag_bits = 1 + tree.dimensions + GENERATIONS * (
        tree.leaf.has_text if flagged is None else flagged
    )
    cdef list unused = [0] * columns
    unused[<int>ROWS] = 2
    unused[<int>FLAGS] = (64 - flag_bits) // 8
    if tree.ordered and tree.ordering != KEY_ORDER:
        unused[columns + FIRST] = min(7, (128 - tree.curve.length) // 8)
        if tree.bounded:
            unused[columns + LAST] = unused[columns + FIRST]
    return bytes(unused)
