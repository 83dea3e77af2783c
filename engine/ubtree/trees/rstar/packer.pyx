"""Packing an R*-tree from the bottom up, by sort-tile-recursive or along a curve.

STR (Leutenegger, Lopez and Edgington, 1997) sorts the centres of boxes along one side, cuts them
into slabs and treats each slab likewise on the other sides. A run is what is in its final order
and only has to be cut into pages.
"""

cimport cython
from libc.math cimport ceil, floor, pow
from libc.stdint cimport uint64_t
from libc.stdlib cimport free

from ubtree.columns.batch cimport Batch
from ubtree.columns.rowset cimport (
    BYTES,
    addresses,
    append_picked,
    append_range,
    drop_front,
    free_rows,
    init_like,
)
from ubtree.curves.hilbert cimport hilbert_of
from ubtree.curves.keymap cimport POSITION_BITS, number_position
from ubtree.curves.zorder cimport ZCurve, spread
from ubtree.native cimport Address, answer_signals, high_half, join_halves, resize
from ubtree.storage.page cimport Ref
from ubtree.trees.rstar.choices cimport Side, cubes_along, measure, rank_by_centre
from ubtree.trees.rstar.items cimport (
    fewest,
    free_levels,
    load_of,
    measure_items,
    on_level,
    reach,
    write_page,
)
from ubtree.trees.sort.radix cimport sort_rows
from ubtree.trees.tree cimport CHILD, ROWS, Root, make_root, read_bound

ENTRY_BYTES = 16 << 20  # that may wait on one level

cdef double EPSILON = 1e-9


@cython.final
cdef class Packer:
    def __cinit__(
        self, Tree tree not None, Writer writer not None, double fill, bint regional=False,
        Inserter inserter=None,
    ):
        self.tree = tree
        self.writer = writer
        self.fill = fill
        self.most_entries = ENTRY_BYTES // tree.index.row_width
        self.regional = regional
        self.inserter = inserter
        measure(tree, &self.geometry)
        sides = self.sides
        self.tiled = tree.options["packing"] == "str" or sides == 1
        self.hilbert = tree.options["packing"] == "hilbert"
        if not self.tiled:
            order = list(range(sides))[::-1] * min(POSITION_BITS, 128 // sides)
            self.curve = ZCurve(sides, order).curve

    def __dealloc__(self):
        free_levels(&self.waiting)

    @property
    def sides(self):
        return self.geometry.count

    def cluster(self, bint on):
        """Whether new pages lie side by side on disk."""
        self.writer.cluster(on)

    def place(self, Batch batch not None, int side):
        """Address the rows by their centres: on this side, or on the curve."""
        cdef Rowset* rows = &batch.data
        cdef Py_ssize_t row
        with nogil:
            place(self, rows, 0, side)
            # Left to tie, the rows are sorted by key, which brings repeats together, and then by
            # the tie columns. Later sorts keep that order.
            if self.tiled and (self.tree.unique or self.tree.tie_count):
                for row in range(rows.rows):
                    addresses(rows)[row] = join_halves(rank_of(rows, row), 0)

    def pages(self, Batch some not None, Py_ssize_t rows):
        """How many pages so many rows like these need."""
        measure_items(self.tree, self.writer, &some.data, 0, 0, page_end(self, &some.data))
        cdef double load = load_of(self.tree, &some.data, 0, 0, some.data.rows)
        if not some.data.rows:
            return pages_for(self, 0, rows, self.tree.leaf.load(rows, 0))
        return pages_for(self, 0, rows, load * rows / some.data.rows)

    def slabs(self, Batch some not None, Py_ssize_t pages, int side):
        """Into how many slabs on this side to cut so many pages of rows like these."""
        return slabs_for(self, &some.data, 0, pages, side) if some.data.rows else 1

    def tile(self, Batch slab not None, int side):
        """Make pages of a slab, which is yet to be cut on the sides from this one on."""
        with nogil:
            tile(self, &slab.data, 0, side)
            relieve(self, 1)

    def extend_run(self, Batch block not None):
        cdef Rowset* rows = on_level(self.tree, &self.waiting, 0)
        cdef Py_ssize_t start = 0
        with nogil:
            append_range(rows, &block.data, 0, block.data.rows)
            measure_items(self.tree, self.writer, rows, 0, 0, page_end(self, rows))
            # Enough stays back to end on even pages.
            while load_of(self.tree, rows, 0, start, rows.rows) > 8:
                start = add_page(self, rows, 0, start, cut_at(self, rows, 0, start, self.fill))
            drop_front(rows, start)
            relieve(self, 1)

    def end_run(self):
        cdef Rowset* rows = on_level(self.tree, &self.waiting, 0)
        with nogil:
            write_run(self, rows, 0)
        rows.rows = 0

    def finish(self):
        cdef int level = 1
        cdef Rowset* entries = on_level(self.tree, &self.waiting, 1)
        if self.inserter is not None:
            with nogil:
                relieve(self, 1)
            return self.inserter.root()
        with nogil:
            while entries.rows > 1 or level + 1 < self.waiting.height:
                pack_entries(self, level, entries.rows)
                level += 1
                entries = on_level(self.tree, &self.waiting, level)
        if not entries.rows:
            return Root()
        return make_root(
            (<Ref*>entries.series[<int>CHILD].values)[0],
            level,
            (<uint64_t*>entries.series[<int>ROWS].values)[0],
        )

    cdef int pack(self, Rowset* rows) except -1 nogil:
        return tile(self, rows, 0, 0)


def rank_at(Batch batch not None, Py_ssize_t row):
    """Where `place` has put a row on its side."""
    if not 0 <= row < batch.data.rows:
        raise IndexError(row)
    return rank_of(&batch.data, row)


cdef inline uint64_t rank_of(const Rowset* items, Py_ssize_t item) noexcept nogil:
    return high_half(addresses(items)[item])


cdef void place(Packer packer, Rowset* items, int level, int side) noexcept nogil:
    cdef Py_ssize_t row
    if packer.tiled:
        rank_by_centre(packer.tree, &packer.geometry.sides[side], items, level)
    else:
        for row in range(items.rows):
            addresses(items)[row] = on_curve(packer, items, row)


cdef inline uint64_t position(
    Packer packer, int axis, const Rowset* rows, Py_ssize_t row
) noexcept nogil:
    cdef uint64_t bound = 0
    if not read_bound(packer.tree, axis, rows, row, &bound):
        return (<uint64_t>1 << POSITION_BITS) - 1
    if packer.tree.axes[axis].storage == BYTES:
        return bound
    return number_position(packer.tree.axes[axis].map, bound)


cdef Address on_curve(Packer packer, const Rowset* rows, Py_ssize_t row) noexcept nogil:
    cdef Address address = 0
    cdef const Side* side
    cdef uint64_t middle
    cdef int s
    for s in range(packer.geometry.count):
        side = &packer.geometry.sides[s]
        middle = position(packer, side.low_axis, rows, row)
        if side.high_axis != side.low_axis:
            middle = (middle + position(packer, side.high_axis, rows, row)) // 2
        address |= spread(&packer.curve, s, middle >> (POSITION_BITS - packer.curve.bits[s]))
    return hilbert_of(&packer.curve, address) if packer.hilbert else address


cdef Py_ssize_t pages_for(Packer packer, int level, Py_ssize_t count, double load) noexcept nogil:
    """So many even pages come nearest to the wanted fill, and none is underfull."""
    cdef double pages = floor(load / packer.fill + 0.5)
    if load < pages * min(packer.tree.min_fill, packer.fill) - EPSILON:
        pages -= 1
    return <Py_ssize_t>max(1, ceil(load - EPSILON), min(pages, count // fewest(level)))


cdef Py_ssize_t slabs_for(
    Packer packer, const Rowset* items, int level, Py_ssize_t pages, int side
) noexcept nogil:
    """STR cuts every side equally often. That would make slivers of a narrow region."""
    if packer.regional:
        return cubes_along(packer.tree, &packer.geometry, items, level, pages, side)
    return <Py_ssize_t>ceil(pow(pages, 1.0 / (packer.geometry.count - side)) - EPSILON)


cdef Py_ssize_t cut_at(
    Packer packer, const Rowset* items, int level, Py_ssize_t start, double load
) noexcept nogil:
    """The end of a page of about this load. What remains is more than a page or two's fewest."""
    load += load_of(packer.tree, items, level, start, start + 1) / 2
    cdef Py_ssize_t cut = reach(packer.tree, items, level, start, min(load, 1))
    return min(max(cut, start + fewest(level)), items.rows - fewest(level))


cdef inline Py_ssize_t page_end(Packer packer, const Rowset* rows) noexcept nogil:
    """Of about the first data page."""
    return reach(packer.tree, rows, 0, 0, packer.fill)


cdef Py_ssize_t add_page(
    Packer packer, const Rowset* items, int level, Py_ssize_t start, Py_ssize_t stop
) except -1 nogil:
    answer_signals(&packer.timer)
    packer.data_pages += not level
    return write_page(
        packer.tree, packer.writer, items, level, start, stop,
        on_level(packer.tree, &packer.waiting, level + 1),
    )


cdef int write_run(Packer packer, const Rowset* items, int level) except -1 nogil:
    cdef Py_ssize_t start = 0, cut
    if not level:
        measure_items(packer.tree, packer.writer, items, 0, 0, page_end(packer, items))
    cdef double rest = load_of(packer.tree, items, level, 0, items.rows)
    cdef Py_ssize_t pages = pages_for(packer, level, items.rows, rest)
    while start < items.rows:
        cut = items.rows
        if (pages > 1 or rest > 1) and items.rows - start >= 2 * fewest(level):
            cut = cut_at(packer, items, level, start, rest / max(pages, ceil(rest)))
        start, pages = add_page(packer, items, level, start, cut), pages - 1
        rest = load_of(packer.tree, items, level, start, items.rows)
        if packer.tree.leaf.packs and not level:  # each page corrects the estimate
            pages = pages_for(packer, 0, items.rows - start, rest)
    return 0


cdef int tile(Packer packer, Rowset* items, int level, int side) except -1 nogil:
    cdef uint64_t* order = NULL
    cdef Rowset arranged
    if not items.rows:
        return 0
    place(packer, items, level, side)
    init_like(&arranged, items)
    try:
        resize(&order, 2 * items.rows * sizeof(uint64_t))
        sort_rows(packer.tree, items, order)
        append_picked(&arranged, items, order, items.rows)
        if packer.tiled and side + 1 < packer.geometry.count:
            return cut_slabs(packer, &arranged, level, side)
        return write_run(packer, &arranged, level)
    finally:
        free(order)
        free_rows(&arranged)


cdef int cut_slabs(Packer packer, const Rowset* items, int level, int side) except -1 nogil:
    cdef double total = load_of(packer.tree, items, level, 0, items.rows), share
    cdef Py_ssize_t pages = pages_for(packer, level, items.rows, total), start = 0, cut
    cdef Py_ssize_t slabs = slabs_for(packer, items, level, pages, side)
    cdef double page = total / pages
    cdef Rowset slab
    init_like(&slab, items)
    try:
        while start < items.rows:
            total = load_of(packer.tree, items, level, start, items.rows)
            pages = pages_for(packer, level, items.rows - start, total)
            share = total * max(1, pages // max(1, slabs)) / pages
            cut = reach(packer.tree, items, level, start, share + EPSILON)
            cut = max(cut, start + fewest(level))
            # Slabs that share one value would each span all the other sides.
            if cut < items.rows and rank_of(items, (start + cut) // 2) == rank_of(items, cut):
                while cut < items.rows and rank_of(items, cut - 1) == rank_of(items, cut):
                    cut += 1
            if items.rows - cut < fewest(level) or (
                load_of(packer.tree, items, level, cut, items.rows) < page - EPSILON
            ):
                cut = items.rows
            slab.rows = 0
            append_range(&slab, items, start, cut)
            tile(packer, &slab, level, side + 1)
            start, slabs = cut, slabs - 1
    finally:
        free_rows(&slab)
    return 0


cdef int pack_entries(Packer packer, int level, Py_ssize_t count) except -1 nogil:
    """Make pages of the first entries that wait on this level."""
    cdef Rowset* entries = on_level(packer.tree, &packer.waiting, level)
    cdef Rowset front = entries[0]
    front.rows = count
    if packer.tiled:
        tile(packer, &front, level, 0)
    else:
        write_run(packer, &front, level)
    drop_front(entries, count)
    return 0


cdef int relieve(Packer packer, int level) except -1 nogil:
    """Keep memory bounded. Entries that were made one after another lie together."""
    cdef Rowset* entries = on_level(packer.tree, &packer.waiting, level)
    cdef Py_ssize_t entry
    if packer.inserter is not None:
        for entry in range(entries.rows):
            packer.inserter.add(entries, level, entry)
        entries.rows = 0
    elif entries.rows > packer.most_entries:
        pack_entries(packer, level, entries.rows // 2)
        relieve(packer, level + 1)
    return 0
