"""Adding, removing or replacing one row of a tree, in the pages where it lies.

All that can fail is done before the first byte changes, so no savepoint is needed, even for several
trees at once. A page that overflows or falls below its minimum fill is left to the bulk operations.
"""

cimport cython
from libc.stdlib cimport free

from ubtree.columns.batch cimport new_batch
from ubtree.columns.rowset cimport SPILLED, Rowset, addresses, reserve_rows, state_at
from ubtree.native cimport Address, atomic_add, resize
from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.column_view cimport page_generation
from ubtree.storage.frames cimport unpin
from ubtree.storage.page cimport Ref, header
from ubtree.storage.page_editor cimport load_after_removal, remove_row
from ubtree.storage.page_rows cimport read_rows
from ubtree.storage.slotted cimport is_outdated
from ubtree.storage.stats cimport Counters
from ubtree.storage.writer cimport is_writable
from ubtree.trees.path cimport describe, find_key, is_plain_key, make_writable, release, widen
from ubtree.trees.row_search cimport encloses, fetch, same_cell
from ubtree.trees.rstar.inserter cimport insert_one
from ubtree.trees.selector cimport Node, Selector, child_node
from ubtree.trees.summary cimport stored_fill, summarise_entries, summarise_rows
from ubtree.trees.ties cimport divides_ties, is_point_entry, prober_of, route_tie, ties_with
from ubtree.trees.tree cimport (
    OWNS_OVERFLOW,
    Separator,
    children,
    erase_tail,
    fills,
    first_at,
    flags_at,
    generation_flag,
    highs,
    last_at,
    lows,
    make_root,
    rows_at,
    separator_at,
    set_first,
    set_last,
    set_rows,
    zone_highs,
    zone_lows,
)

from ubtree.trees.bulk import operations
from ubtree.trees.bulk.bulk_insert import Duplicate, Merge


cdef enum:
    MOST_SPARES = 8

cdef Workspace spares = None
cdef int spare_count = 0


@cython.final
@cython.no_gc
cdef class Workspace:
    def __cinit__(self):
        self.editor = PageEditor()

    def __dealloc__(self):
        free(self.others)


cdef inline Workspace take_workspace():
    global spares, spare_count
    cdef Workspace memory = spares
    if memory is None:
        return Workspace.__new__(Workspace)
    spares, memory.next_spare = memory.next_spare, None
    spare_count -= 1
    return memory


cdef inline void give_back(Workspace memory) noexcept:
    global spares, spare_count
    if spare_count < MOST_SPARES:
        spares, memory.next_spare = memory, spares
        spare_count += 1


@cython.final
cdef class RowEdit:
    def __cinit__(self, Tree tree not None, Writer writer not None, double fill, bint is_heap):
        self.tree, self.writer, self.fill, self.is_heap = tree, writer, fill, is_heap
        self.old = RowFinder(tree, writer)
        resize(&self.changed, tree.leaf.columns)

    def __dealloc__(self):
        free(self.changed)

    cdef Outlook prepare(self, Batch new) except EDIT_FAILED:
        if self.memory is None:
            self.memory = take_workspace()
        self.new, self.stays, self.tightens = new, False, False
        self.outlook = IN_PLACE if new is None else prepare_addition(self)
        if self.outlook == IN_PLACE and removes(self):
            self.outlook = prepare_removal(self)
        # Overflow pages are freed by bulk changes, so a row that has some must stay where it is.
        if removes(self) and self.old.row.data.spilled and self.outlook != UNCHANGED:
            if not (self.outlook == IN_PLACE and self.stays and keeps_its_stubs(self)):
                self.outlook = REFUSED
        return self.outlook

    cdef int copy_paths(self) except -1:
        cdef Path* source = &self.old.path
        cdef Path* target = &self.target
        cdef int shared = self.root.height, level
        if not removes(self):
            return make_path_writable(self, target)
        if target.bottom < target.height:
            while target.frames[shared - 1] == source.frames[shared - 1]:
                shared -= 1
        make_path_writable(self, source)
        if target.bottom == target.height:
            return 0
        for level in range(shared, target.height):
            if target.frames[level] != source.frames[level]:
                atomic_add(&source.frames[level].pins, 1)
                unpin(target.frames[level])
                target.frames[level] = source.frames[level]
        return make_path_writable(self, target)

    cdef int apply(self) except -1:
        """Only making the new root can fail, before any page changes."""
        cdef Path* source = &self.old.path
        cdef int growth = (self.new is not None) - removes(self)
        if growth:
            self.root = make_root(self.root.ref, self.root.height, self.root.rows + growth)
        if self.stays:
            self.memory.editor.overwrite(self.tree.leaf, source.frames[0].data)
            self.added.rows = 0
            widen_for_new_row(self, source)
        elif self.new is not None:
            self.memory.editor.encoder.write(self.tree.leaf, self.target.frames[0].data)
            widen_for_new_row(self, &self.target)
        if removes(self) and not self.stays:
            take_out(self)
        if self.tightens:
            tighten(self.tree, source, &self.rest)
        return 0

    cdef bint reshape(self) except -1:
        cdef Batch new = self.new
        release(&self.target)
        if removes(self):
            if self.prepare(None) == IN_PLACE:
                self.copy_paths()
                self.apply()
            else:
                selector = one_row(&self.old.path, self.old.at)
                release(&self.old.path)
                self.root = operations.delete(
                    self.tree, self.writer, self.root, selector, self.fill
                )
            release(&self.old.path)
            if new is None:
                return True
            if self.prepare(new) == REFUSED:
                return False
            if self.outlook == IN_PLACE:
                self.copy_paths()
                self.apply()
                return True
            release(&self.target)
        if self.tree.ordered:
            return split(self)
        root = insert_one(self.tree, self.writer, self.root, &new.data)
        if root is not None:
            self.root = root
        return root is not None

    cdef bint is_atomic(self) noexcept:
        return not (self.tree.ordered or removes(self))

    cdef void finish(self) noexcept:
        release(&self.old.path)
        release(&self.target)
        self.outlook = UNCHANGED
        if self.memory is not None:
            give_back(self.memory)
            self.memory = None


cdef inline bint removes(RowEdit edit) noexcept:
    return edit.old.path.bottom < edit.old.path.height


cdef inline int make_path_writable(RowEdit edit, Path* path) except -1:
    cdef int level
    for level in range(path.height):
        if not is_writable(edit.writer, path.frames[level]):
            break
    else:
        return 0
    cdef Root root = make_root(edit.root.ref, edit.root.height, edit.root.rows)
    with nogil:
        make_writable(edit.writer, path)
    root.ref = path.frames[path.height - 1].ref
    edit.root = root
    return 0


# The new row.


cdef Outlook prepare_addition(RowEdit edit) except EDIT_FAILED:
    cdef Tree tree = edit.tree
    cdef Rowset* row = &edit.new.data
    cdef const uint8_t* page
    cdef bint fits
    if not edit.root.height or tree.leaf.heap_of(row, 0, 1) > tree.heap_limit:
        return REFUSED
    if tree.unique and not is_plain_key(tree, row, 0):
        return REFUSED
    if removes(edit) and not note_changes(edit):
        return UNCHANGED
    if removes(edit) and is_outdated(tree.leaf, edit.old.path.frames[0].data):
        return REFUSED
    if tree.ordered:
        tree.address_rows(row, 0, 1)
    elif not removes(edit):
        return RESHAPES
    summarise_rows(tree, row, 0, 1, &edit.added)
    if removes(edit) and not moves(edit):
        edit.stays = True
    elif not tree.ordered:
        edit.stays = not tree.unique and is_in_old_box(edit)
        if not edit.stays:
            return RESHAPES
    else:
        descend(edit)
        edit.stays = removes(edit) and edit.target.frames[0] == edit.old.path.frames[0]
        if tree.unique and find_key(tree, edit.target.frames[0].data, row, 0) >= 0:
            return REFUSED
    if edit.stays:
        release(&edit.target)
        page = edit.old.path.frames[0].data
        fits = edit.memory.editor.measure(tree.leaf, page, edit.old.at, row, edit.changed)
    else:
        page = edit.target.frames[0].data
        fits = edit.memory.editor.encoder.measure_with(tree.leaf, page, row, 0)
    return IN_PLACE if fits else REFUSED if edit.is_heap else RESHAPES


cdef inline bint note_changes(RowEdit edit) noexcept:
    """Returns whether there are any."""
    cdef bint differs = False
    cdef int c
    for c in range(edit.tree.leaf.columns):
        edit.changed[c] = not same_cell(&edit.old.row.data, &edit.new.data, c)
        differs |= edit.changed[c]
    return differs


cdef bint keeps_its_stubs(RowEdit edit) noexcept:
    cdef int c
    for c in range(edit.tree.leaf.columns):
        if edit.changed[c] and state_at(&edit.old.row.data.series[c], 0) == SPILLED:
            return False
    return True


cdef inline bint moves(RowEdit edit) noexcept:
    """Whether a column changes that the row's place depends on."""
    cdef int i
    for i in range(edit.tree.dimensions):
        if edit.changed[edit.tree.axes[i].column]:
            return True
    for i in range(edit.tree.tie_count):
        if edit.changed[edit.tree.ties[i]]:
            return True
    return False


cdef inline bint is_in_old_box(RowEdit edit) noexcept:
    """In an R*-tree. Pages whose box is a point have an order among them."""
    cdef Path* path = &edit.old.path
    return path.height == 1 or (
        encloses(edit.tree, path.frames[1].data, path.entries[1], &edit.added)
        and not is_point_entry(edit.tree, path.frames[1].data, path.entries[1])
    )


cdef int descend(RowEdit edit) except -1:
    cdef Tree tree = edit.tree
    cdef Path* path = &edit.target
    cdef const Rowset* row = &edit.new.data
    cdef const Ref* ref = &edit.root.ref
    cdef const uint8_t* page
    cdef int level
    path.bottom = path.height = edit.root.height
    for level in range(path.height - 1, -1, -1):
        path.frames[level] = fetch(tree, edit.writer, ref, level)
        path.bottom, page = level, path.frames[level].data
        if not level:
            break
        path.entries[level] = tree.route(page, row, 0)
        if tree.tie_count and ties_with(tree, page, path.entries[level], row, 0):
            with nogil:
                path.entries[level] = route_tie(
                    prober_of(tree, edit.writer.pool, &edit.writer.counters), page, 0,
                    path.entries[level], row, 0,
                )
        ref = &children(page)[path.entries[level]]
    edit.pages_updated += path.frames[0].ref.epoch <= edit.writer.space.barrier
    return 0


cdef void widen_for_new_row(RowEdit edit, Path* path) noexcept:
    cdef Tree tree = edit.tree
    cdef const Rowset* row = &edit.new.data
    cdef uint8_t* page
    cdef Py_ssize_t entry
    cdef Separator separator
    cdef int level
    widen(tree, path, &edit.added)
    if not tree.ordered:
        return
    for level in range(1, path.height):
        page, entry = path.frames[level].data, path.entries[level]
        separator = separator_at(page, entry)
        if tree.is_below(row, 0, &separator):
            set_first(page, entry, addresses(row)[0])
            erase_tail(page, entry)
        if tree.bounded and last_at(page, entry) < addresses(row)[0]:
            set_last(page, entry, addresses(row)[0])


cdef bint split(RowEdit edit) except -1:
    merge = Merge(edit.tree, edit.writer, edit.fill, (edit.new,))
    try:
        edit.root = merge.apply(edit.root)
    except Duplicate:  # a load will name it
        return False
    edit.pages_created += merge.pages_created
    return not merge.doubtful


# The old row.


cdef Outlook prepare_removal(RowEdit edit) except EDIT_FAILED:
    cdef Tree tree = edit.tree
    cdef Path* path = &edit.old.path
    cdef const uint8_t* page = path.frames[0].data
    if is_outdated(tree.leaf, page) or (not edit.stays and header(page).count == 1):
        return RESHAPES
    if path.height == 1:
        return IN_PLACE
    if not edit.stays and load_after_removal(tree.leaf, page) < min(tree.min_fill, edit.fill):
        return RESHAPES
    # A search among tied pages takes the first row of each for its least, so it has to be sorted.
    if not edit.old.at and tree.ordered and tree.tie_count and (not edit.stays or moves(edit)):
        if divides_ties(tree, path.frames[1].data, path.entries[1]):
            return RESHAPES
    edit.tightens = is_at_a_bound(edit, path.frames[1].data, path.entries[1])
    if edit.tightens:
        summarise_rest(edit, page)
    return IN_PLACE


cdef inline bint narrows(
    uint64_t low, uint64_t high, uint64_t old_low, uint64_t old_high, bint stays, uint64_t new_low,
    uint64_t new_high,
) noexcept:
    """Whether bounds may shrink as the old row goes, and the new one perhaps takes its place."""
    return old_low <= old_high and (
        old_low == low and not (stays and new_low <= low)
        or old_high == high and not (stays and new_high >= high)
    )


cdef bint is_at_a_bound(RowEdit edit, const uint8_t* parent, Py_ssize_t entry) noexcept:
    cdef Tree tree = edit.tree
    cdef const Summary* new = &edit.added
    cdef bint stays = edit.stays
    cdef Summary old
    cdef int i
    summarise_rows(tree, &edit.old.row.data, 0, 1, &old)
    if old.flags & ~(new.flags if stays else 0):
        return True
    for i in range(tree.zone_count):
        if narrows(
            zone_lows(tree, parent, i)[entry], zone_highs(tree, parent, i)[entry], old.zone_lows[i],
            old.zone_highs[i], stays, new.zone_lows[i], new.zone_highs[i],
        ):
            return True
    if not tree.bounded:
        return False
    for i in range(tree.dimensions):
        if narrows(
            lows(parent, i)[entry], highs(parent, i)[entry], old.lows[i], old.highs[i], stays,
            new.lows[i], new.highs[i],
        ):
            return True
    return tree.ordered and (
        old.first == first_at(parent, entry) and not (stays and new.first <= old.first)
        or old.last == last_at(parent, entry) and not (stays and new.last >= old.last)
    )


cdef int summarise_rest(RowEdit edit, const uint8_t* page) except -1:
    """Of the rows that the old one's page will have. Only the axes and zone maps are decoded."""
    cdef Tree tree = edit.tree
    cdef Py_ssize_t count = header(page).count - 1, row
    cdef Summary* rest = &edit.rest
    cdef Workspace memory = edit.memory
    cdef Rowset one_column
    cdef int i, column
    if not count:
        rest[0] = edit.added
        return 0
    if memory.bounding_layout != tree.leaf.id:
        memory.bounding_layout = 0
        resize(&memory.others, tree.leaf.most_rows * sizeof(uint16_t))
        memory.bounding = new_batch(tree.row_storages)
        memory.bounding_layout = tree.leaf.id
    cdef Rowset* rows = &memory.bounding.data
    reserve_rows(rows, count + 1)
    for row in range(count):
        memory.others[row] = row + (row >= edit.old.at)
    for i in range(tree.dimensions + tree.zone_count):
        column = tree.axes[i].column if i < tree.dimensions else tree.zones[i - tree.dimensions]
        if column < 0:
            continue
        one_column = Rowset(&rows.series[column], 1, False, 0, rows.room)
        read_rows(tree.leaf, &one_column, page, &column, 1, memory.others, 0, count)
    summarise_rows(tree, rows, 0, count, rest)
    if tree.ordered and tree.bounded:
        tree.address_rows(rows, 0, count)
        rest.first = rest.last = addresses(rows)[0]
        for row in range(count):
            include_address(rest, addresses(rows)[row])
    if edit.stays:
        include_row(tree, rest, &edit.added)
    return 0


cdef inline void include_address(Summary* summary, Address address) noexcept:
    if address < summary.first:
        summary.first = address
    if address > summary.last:
        summary.last = address


cdef void include_row(Tree tree, Summary* summary, const Summary* row) noexcept:
    cdef int i
    summary.rows += 1
    summary.flags |= row.flags
    include_address(summary, row.first)
    for i in range(tree.dimensions):
        summary.lows[i] = min(summary.lows[i], row.lows[i])
        summary.highs[i] = max(summary.highs[i], row.highs[i])
    for i in range(tree.zone_count):
        summary.zone_lows[i] = min(summary.zone_lows[i], row.zone_lows[i])
        summary.zone_highs[i] = max(summary.zone_highs[i], row.zone_highs[i])


cdef void take_out(RowEdit edit) noexcept:
    cdef Path* path = &edit.old.path
    cdef uint8_t* page = path.frames[0].data
    cdef int level
    remove_row(edit.tree.leaf, page, edit.old.at, edit.is_heap)
    if path.height > 1:
        fills(path.frames[1].data)[path.entries[1]] = stored_fill(edit.tree.leaf.page_load(page))
    for level in range(1, path.height):
        page = path.frames[level].data
        set_rows(page, path.entries[level], rows_at(page, path.entries[level]) - 1)


cdef void tighten(Tree tree, Path* path, Summary* summary) noexcept:
    """Make the entries above a data page exact, given the summary of its rows."""
    cdef uint8_t* page = path.frames[1].data
    cdef Py_ssize_t entry = path.entries[1]
    cdef int level
    summary.flags |= flags_at(page, entry) & OWNS_OVERFLOW
    summary.flags |= generation_flag(tree, page_generation(path.frames[0].data))
    for level in range(1, path.height):
        if level > 1:
            summarise_entries(tree, page, summary)
        page, entry = path.frames[level].data, path.entries[level]
        describe(tree, page, entry, summary)
        if tree.ordered and tree.bounded:
            set_last(page, entry, summary.last)
            if first_at(page, entry) != summary.first:
                set_first(page, entry, summary.first)
                erase_tail(page, entry)


@cython.final
cdef class OneRow(Selector):
    """It knows the row by the entries on the way to it, and its place in the data page."""

    cdef Path path
    cdef Py_ssize_t at

    cdef Py_ssize_t choose_children(
        self, const uint8_t* page, const Node* node, Node* chosen
    ) noexcept nogil:
        chosen[0] = child_node(page, node, self.path.entries[node.level])
        return 1

    cdef Py_ssize_t choose_rows(
        self, const uint8_t* page, const Node* node, uint16_t* chosen, Pool pool, Counters* counters
    ) except -1 nogil:
        chosen[0] = self.at
        return 1


cdef OneRow one_row(const Path* path, Py_ssize_t at):
    cdef OneRow selector = OneRow.__new__(OneRow)
    selector.path, selector.at = path[0], at
    return selector
