"""Inserting into an R*-tree: the way down, forced reinsertion and splits.

A page is copied when it is first touched and changed in place from then on. So an inserter works
inside a savepoint, whose tree stands whatever fails.
"""

cimport cython
from libc.stdint cimport uint8_t
from libc.stdlib cimport free
from libc.string cimport memset

from ubtree.columns.batch cimport Batch
from ubtree.columns.rowset cimport (
    addresses,
    append_picked,
    append_range,
    free_rows,
    init_like,
    reserve_rows,
)
from ubtree.native cimport Address, answer_signals, atomic_add, resize
from ubtree.storage.frames cimport Frame, unpin
from ubtree.storage.page cimport header
from ubtree.trees.path cimport (
    Path,
    append,
    describe,
    is_plain_key,
    lowest_page,
    make_writable,
    release,
)
from ubtree.trees.rstar.choices cimport (
    choose_split,
    choose_subtree,
    free_chooser,
    measure,
    order_by_distance,
)
from ubtree.trees.rstar.items cimport (
    emptied,
    fewest,
    fill_page,
    free_levels,
    load_of,
    measure_items,
    on_level,
    reach,
    read_items,
    summarise_item,
    write_page,
)
from ubtree.trees.rstar.points cimport (
    NO_RUN,
    OVERLAPS,
    Span,
    are_tied,
    child_of,
    has_points,
    part_strays,
    place_in_run,
)
from ubtree.trees.rstar.unique_keys cimport KeySearch, refuse_if_whole
from ubtree.trees.sort.radix cimport sort_rows
from ubtree.trees.summary cimport (
    Summary,
    put_entry,
    stored_fill,
    summarise_encoding,
    summarise_entries,
    summarise_rows,
)
from ubtree.trees.ties cimport is_point, prober_of
from ubtree.trees.tree cimport children, fills, make_root


cdef enum:
    NO_LEVEL = -2


@cython.final
@cython.no_gc
cdef class Inserter:
    def __cinit__(
        self, Tree tree not None, Writer writer not None, Root root not None, bint reinsert=True
    ):
        self.tree = tree
        self.writer = writer
        self.ref, self.height, self.rows = root.ref, root.height, root.rows
        self.reinsert = tree.options["reinsert"] if reinsert else 0
        measure(tree, &self.chooser.geometry)

    def __dealloc__(self):
        free_chooser(&self.chooser)
        free_levels(&self.held)
        free_levels(&self.arranged)
        free_levels(&self.evicted)
        free_levels(&self.unplaced)
        free_levels(&self.risen)

    cpdef Root root(self):
        return make_root(self.ref, self.height, self.rows)

    def add_rows(self, Batch batch not None):
        """A repeated key raises `Duplicate`, or if it was cut off sets `doubtful`."""
        cdef KeySearch search = KeySearch(self.tree, self.writer.pool)
        cdef Py_ssize_t row
        with nogil:
            for row in range(batch.data.rows):
                if self.tree.unique:
                    refuse_if_held(self, search, &batch.data, row)
                self.add(&batch.data, 0, row)

    def refuse_held(self, Batch batch not None):
        """Only look for the keys, as `add_rows` does."""
        cdef KeySearch search = KeySearch(self.tree, self.writer.pool)
        cdef Py_ssize_t row
        with nogil:
            for row in range(batch.data.rows):
                answer_signals(&self.timer)
                refuse_if_held(self, search, &batch.data, row)

    def targets(self, Batch batch not None):
        """For each row the data page that it would join, or 0 if it lies outside the root's box."""
        cdef Py_ssize_t row
        cdef int64_t page
        found = []
        for row in range(batch.data.rows):
            with nogil:
                page = target_of(self, &batch.data, row) if self.height > 1 else self.ref.page
            found.append(page)
        return found

    cdef int add(self, const Rowset* items, int level, Py_ssize_t item) except -1 nogil:
        cdef Summary summary
        answer_signals(&self.timer)
        summarise_item(self.tree, items, level, item, &summary)
        self.rows += summary.rows
        self.reinserted = 0
        if level < self.height:
            insert(self, items, level, item, True)
        elif self.height and self.tree.tie_count and is_point(self.tree, &summary):
            take_apart(self, child_of(items, item)[0], level - 1)  # the root may be that point too
        elif self.height:
            grow(self, items, item)
        elif level:
            self.ref, self.height = child_of(items, item)[0], level
        else:
            write_root(self, items, 0, item, item + 1)
        return insert_unplaced(self)


cdef Root insert_one(Tree tree, Writer writer, Root root, const Rowset* row):
    cdef Inserter inserter = Inserter.__new__(Inserter, tree, writer, root)
    cdef KeySearch search
    cdef bint done
    if tree.unique:
        search = KeySearch.__new__(KeySearch, tree, writer.pool)
        with nogil:
            done = not is_plain_key(tree, row, 0) or search.count_pages(
                &root.ref, root.height, row, 0, &writer.counters
            )
        if done:
            return None
    with nogil:
        done = insert(inserter, row, 0, 0, False)
    if not done:
        writer.savepoint()
        try:
            with nogil:
                insert(inserter, row, 0, 0, True)
                insert_unplaced(inserter)
        except BaseException:
            writer.rollback()
            raise
        writer.release()
    inserter.rows += 1
    return inserter.root()


cdef Py_ssize_t descend(
    Inserter inserter, Path* path, const Summary* item, int bottom, Span* span
) except -1 nogil:
    """With a `span`, it follows the runs of the item's point, and gives its place in the last."""
    cdef const Ref* ref = &inserter.ref
    cdef Py_ssize_t place = NO_RUN
    cdef int level
    path.bottom = path.height = inserter.height
    for level in range(path.height - 1, bottom - 1, -1):
        path.frames[level] = inserter.tree.fetch(
            inserter.writer.pool, ref, level, &inserter.writer.counters
        )
        path.bottom = level
        if not level:
            return NO_RUN
        if span != NULL:
            place = place_in_run(
                prober_of(inserter.tree, inserter.writer.pool, &inserter.writer.counters),
                lowest_page(path), item, span,
            )
        if place == OVERLAPS:
            break
        path.entries[level] = place
        if place == NO_RUN:
            path.entries[level] = choose_subtree(&inserter.chooser, lowest_page(path), item)
        ref = &children(lowest_page(path))[path.entries[level]]
    return place


cdef int refuse_if_held(
    Inserter inserter, KeySearch search, const Rowset* rows, Py_ssize_t row
) except -1 nogil:
    if search.count_pages(&inserter.ref, inserter.height, rows, row, &inserter.writer.counters):
        refuse_if_whole(inserter.tree, rows, row)
        inserter.doubtful = True
    return 0


cdef int64_t target_of(Inserter inserter, const Rowset* rows, Py_ssize_t row) except -1 nogil:
    cdef Summary summary, whole
    cdef Path path
    cdef int axis
    summarise_item(inserter.tree, rows, 0, row, &summary)
    try:
        descend(inserter, &path, &summary, 1, NULL)
        summarise_entries(inserter.tree, path.frames[path.height - 1].data, &whole)
        for axis in range(inserter.tree.dimensions):
            if summary.lows[axis] < whole.lows[axis] or summary.highs[axis] > whole.highs[axis]:
                return 0
        return children(lowest_page(&path))[path.entries[1]].page
    finally:
        release(&path)


cdef inline bint has_room(
    Inserter inserter, const uint8_t* page, const Rowset* items, Py_ssize_t item
) except -1 nogil:
    if header(page).level:
        return inserter.tree.index.has_room(page, items, item)
    return inserter.writer.encoder.measure_with(inserter.tree.leaf, page, items, item)


cdef bint insert(
    Inserter inserter, const Rowset* items, int level, Py_ssize_t item, bint may_overflow
) except -1 nogil:
    """Unless it `may_overflow`, this is all or nothing, and False if the page is full."""
    cdef Py_ssize_t place
    cdef Summary summary
    cdef Rowset strays
    cdef Path path
    cdef Span span
    cdef int evicting = NO_LEVEL
    cdef Frame* source = NULL
    cdef bint fits
    summarise_item(inserter.tree, items, level, item, &summary)
    cdef bint may_tie = inserter.tree.tie_count and is_point(inserter.tree, &summary)
    span.items, span.level, span.item, span.known = items, level, item, False
    memset(&strays, 0, sizeof(Rowset))
    try:
        place = descend(inserter, &path, &summary, level, &span if may_tie else NULL)
        if place == OVERLAPS:
            release(&path)
            take_apart(inserter, child_of(items, item)[0], level - 1)
            return True
        fits = has_room(inserter, lowest_page(&path), items, item)
        if not fits and not may_overflow:
            return False
        if not level and path.frames[0].ref.epoch <= inserter.writer.space.barrier:
            inserter.pages_updated += 1
        source = path.frames[path.bottom]  # under a new stamp, an outdated page cannot be read
        atomic_add(&source.pins, 1)
        make_writable(inserter.writer, &path)
        inserter.ref = path.frames[path.height - 1].ref
        if fits and place == NO_RUN:
            append(inserter.tree, inserter.writer, &path, items, item, &summary)
            return True
        evicting = overflow(inserter, &path, source.data, items, item, place, &strays)
        unpin(source)
        source = NULL
        release(&path)
        if evicting != NO_LEVEL:  # the nearest come first, which gives the better trees
            insert_all(
                inserter, &strays if strays.rows else &inserter.evicted.items[evicting], evicting
            )
    finally:
        release(&path)
        if source != NULL:
            unpin(source)
        if strays.columns:
            free_rows(&strays)
    return True


cdef int insert_all(Inserter inserter, const Rowset* items, int level) except -1 nogil:
    cdef Py_ssize_t item
    for item in range(items.rows):
        insert(inserter, items, level, item, True)
    return 0


cdef int leave_unplaced(
    Inserter inserter, const Rowset* rows, Py_ssize_t start, Py_ssize_t stop
) except -1 nogil:
    if start < stop:
        append_range(on_level(inserter.tree, &inserter.unplaced, 0), rows, start, stop)
    return 0


cdef int insert_unplaced(Inserter inserter) except -1 nogil:
    """Full pages now split and evict nothing, so this comes to an end."""
    cdef Rowset rows
    while inserter.unplaced.items[0].rows:
        answer_signals(&inserter.timer)
        rows = inserter.unplaced.items[0]
        memset(&inserter.unplaced.items[0], 0, sizeof(Rowset))
        inserter.reinserted |= 1
        try:
            insert_all(inserter, &rows, 0)
        finally:
            free_rows(&rows)
    return 0


cdef int take_apart(Inserter inserter, Ref ref, int level) except -1 nogil:
    """Free a page that is not in the tree, and insert what it held."""
    cdef Rowset items
    cdef Frame* frame
    answer_signals(&inserter.timer)
    memset(&items, 0, sizeof(Rowset))
    try:
        init_like(&items, emptied(inserter.tree, &inserter.held, level))
        frame = inserter.tree.fetch(inserter.writer.pool, &ref, level, &inserter.writer.counters)
        try:
            read_items(inserter.tree, &items, frame.data, 0, header(frame.data).count)
        finally:
            unpin(frame)
        inserter.writer.free_page(&ref)
        return insert_all(inserter, &items, level)
    finally:
        free_rows(&items)


cdef int overflow(
    Inserter inserter, Path* path, const uint8_t* page, const Rowset* items, Py_ssize_t item,
    Py_ssize_t place, Rowset* strays,
) except -1 nogil:
    """Split pages up the path until one has room or evicts some items; return that one's level.

    The item goes to its `place` in a run, or else to the end. `page` has the lowest page's items.
    """
    cdef int level = path.bottom, evicting = NO_LEVEL
    cdef Frame* frame = path.frames[level]
    cdef Rowset* held
    cdef Rowset* risen
    cdef bint tied
    while True:
        if place == NO_RUN:
            place = header(page).count
        held = emptied(inserter.tree, &inserter.held, level)
        read_items(inserter.tree, held, page, 0, place)
        append_range(held, items, item, item + 1)
        read_items(inserter.tree, held, page, place, header(page).count)
        # A data page may only have divided its room badly between cells and text.
        if measure_items(inserter.tree, inserter.writer, held, level, 0, held.rows) <= 1:
            refill(inserter, frame, held, held.rows)
            break
        tied = are_tied(inserter.tree, held, level)
        if not tied and level + 1 < path.height:
            if evict_strays(inserter, path, level, held, strays):
                evicting = level
                break
            if inserter.reinsert and not inserter.reinserted >> level & 1:
                evict(inserter, frame, held)
                evicting = level
                break
        if tied and not level:
            sort_tied(inserter, held)
        risen = split(inserter, frame, held)  # which keeps the order of equal boxes
        if level + 1 == path.height:
            grow(inserter, risen, 0)
            return NO_LEVEL
        describe_page(inserter, path, level)
        level += 1
        frame, items, item = path.frames[level], risen, 0
        page = frame.data
        place = path.entries[level] + 1 if tied else <Py_ssize_t>NO_RUN
    for level in range(level, path.height - 1):
        describe_page(inserter, path, level)
    return evicting


cdef bint evict_strays(
    Inserter inserter, Path* path, int level, const Rowset* held, Rowset* strays
) except -1 nogil:
    """Left where they are, a split could make them a page of their run at the wrong place."""
    cdef const uint8_t* parent = path.frames[level + 1].data
    if not (inserter.tree.tie_count and has_points(inserter.tree, parent)):
        return False
    cdef Rowset* kept = emptied(inserter.tree, &inserter.arranged, level)
    if strays.columns:
        free_rows(strays)
    init_like(strays, held)
    part_strays(inserter.tree, parent, path.entries[level + 1], held, kept, strays)
    if not strays.rows or load_of(inserter.tree, kept, level, 0, kept.rows) > 1:
        strays.rows = 0
        return False
    refill(inserter, path.frames[level], kept, kept.rows)
    return True


cdef int sort_tied(Inserter inserter, Rowset* rows) except -1 nogil:
    cdef Rowset* ordered = emptied(inserter.tree, &inserter.arranged, 0)
    cdef uint64_t* order = NULL
    resize(&order, 2 * rows.rows * sizeof(uint64_t))
    try:
        memset(addresses(rows), 0, rows.rows * sizeof(Address))
        sort_rows(inserter.tree, rows, order)
        append_picked(ordered, rows, order, rows.rows)
    finally:
        free(order)
    rows[0], ordered[0] = ordered[0], rows[0]
    return 0


cdef Rowset* arrange(Inserter inserter, const Rowset* held, int level) except NULL nogil:
    cdef Rowset* arranged = emptied(inserter.tree, &inserter.arranged, level)
    append_picked(arranged, held, inserter.chooser.order, held.rows)
    return arranged


cdef int evict(Inserter inserter, Frame* frame, Rowset* held) except -1 nogil:
    cdef int level = header(frame.data).level
    cdef double kept = load_of(inserter.tree, held, level, 0, held.rows) * (1 - inserter.reinsert)
    order_by_distance(inserter.tree, &inserter.chooser, held, level)
    cdef Rowset* arranged = arrange(inserter, held, level)
    cdef Py_ssize_t cut = max(fewest(level), reach(inserter.tree, arranged, level, 0, min(kept, 1)))
    append_range(emptied(inserter.tree, &inserter.evicted, level), arranged, cut, arranged.rows)
    refill(inserter, frame, arranged, cut)
    inserter.reinserted |= <uint64_t>1 << level
    return 0


cdef Rowset* split(Inserter inserter, Frame* frame, Rowset* held) except NULL nogil:
    """Returns the entry of the new page."""
    cdef int level = header(frame.data).level
    cdef Py_ssize_t cut = choose_split(inserter.tree, &inserter.chooser, held, level)
    cdef Rowset* arranged = arrange(inserter, held, level)
    cdef Rowset* risen = emptied(inserter.tree, &inserter.risen, level + 1)
    refill(inserter, frame, arranged, cut)
    cut = write_page(inserter.tree, inserter.writer, arranged, level, cut, arranged.rows, risen)
    leave_unplaced(inserter, arranged, cut, arranged.rows)
    inserter.pages_created += not level
    return risen


cdef int refill(
    Inserter inserter, Frame* frame, const Rowset* items, Py_ssize_t count
) except -1 nogil:
    return leave_unplaced(
        inserter, items, fill_page(inserter.tree, inserter.writer, frame, items, 0, count), count
    )


cdef double summarise(Inserter inserter, const uint8_t* page, Summary* summary) except -1 nogil:
    """Returns the load of the page."""
    if header(page).level:
        summarise_entries(inserter.tree, page, summary)
        return inserter.tree.index.page_load(page)
    cdef Rowset* rows = emptied(inserter.tree, &inserter.held, 0)
    read_items(inserter.tree, rows, page, 0, header(page).count)
    summarise_rows(inserter.tree, rows, 0, rows.rows, summary)
    summarise_encoding(inserter.tree, page, summary)
    return inserter.tree.leaf.page_load(page)


cdef int describe_page(Inserter inserter, Path* path, int level) except -1 nogil:
    """Make the parent's entry true of the page on this level again."""
    cdef uint8_t* parent = path.frames[level + 1].data
    cdef Py_ssize_t entry = path.entries[level + 1]
    cdef Summary summary
    fills(parent)[entry] = stored_fill(summarise(inserter, path.frames[level].data, &summary))
    describe(inserter.tree, parent, entry, &summary)
    return 0


cdef int grow(Inserter inserter, const Rowset* entries, Py_ssize_t entry) except -1 nogil:
    """A new root over the old one and a subtree of its height."""
    cdef Rowset* pair = emptied(inserter.tree, &inserter.arranged, inserter.height)
    cdef Summary summary
    cdef double load
    cdef Frame* frame = inserter.tree.fetch(
        inserter.writer.pool, &inserter.ref, inserter.height - 1, &inserter.writer.counters
    )
    try:
        load = summarise(inserter, frame.data, &summary)
    finally:
        unpin(frame)
    reserve_rows(pair, 2)
    put_entry(inserter.tree, pair, &inserter.ref, &summary, load)
    append_range(pair, entries, entry, entry + 1)
    return write_root(inserter, pair, inserter.height, 0, 2)


cdef int write_root(
    Inserter inserter, const Rowset* items, int level, Py_ssize_t start, Py_ssize_t stop
) except -1 nogil:
    cdef Rowset* top = emptied(inserter.tree, &inserter.risen, level + 1)
    write_page(inserter.tree, inserter.writer, items, level, start, stop, top)
    inserter.ref, inserter.height = child_of(top, 0)[0], level + 1
    return 0
