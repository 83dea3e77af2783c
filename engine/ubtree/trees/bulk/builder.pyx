"""Makes a tree from left to right, out of sorted rows and subtrees that are kept as they are.

Loads, splits, merges and deletes are all this one procedure. What is added waits on its level
until there is enough for a page. Before a subtree can follow, the levels below it must become
pages; if one holds too little, it takes in the nearer of its two neighbours.

No page is changed in place, so whatever fails, the old tree still stands.
"""

from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from ubtree.columns.rowset cimport (
    PRESENT,
    Text,
    addresses,
    append_picked,
    append_range,
    bytes_of,
    drop_front,
    free_rows,
    init_like,
    init_rows,
    put_fixed,
    put_text,
    reserve_rows,
    text_at,
)
from ubtree.native cimport Address, bits_below, top_bit
from ubtree.native.growing cimport grow
from ubtree.native.workers cimport most_threads
from ubtree.storage.frames cimport Frame, unpin
from ubtree.storage.page cimport DATA_PAGE, INDEX_PAGE, Ref, header
from ubtree.storage.page_rows cimport read_rows
from ubtree.trees.bulk.cuts cimport (
    MORE_ROWS,
    NO_ROWS,
    Ending,
    choose_cut,
    filling_for,
    is_underfull,
    load_of,
    measure_leaf,
)
from ubtree.trees.bulk.parallel_pages cimport SEGMENT_PAGES, MadePage, Segment
from ubtree.trees.sort.radix cimport sort_rows
from ubtree.trees.summary cimport (
    Summary,
    put_entry,
    summarise_encoding,
    summarise_entries,
    summarise_rows,
)
from ubtree.trees.tree cimport (
    CHILD,
    FIRST,
    LAST,
    ROWS,
    TAIL,
    children,
    first_at,
    make_root,
    separator_at,
)


cdef enum:
    # Rows for packed pages wait until they are worth starting threads for.
    ROUND_BYTES = 4 << 20
    ROUND_PAGES = 384


cdef class Builder:
    def __init__(self, Tree tree not None, Writer writer not None, double fill):
        self.tree = tree
        self.writer = writer
        self.filling = filling_for(tree, fill)
        self.lead.tail = Text(&self.lead_tail[0], 0)
        init_rows(&self.levels[0], tree.storages, tree.leaf.columns + 1)
        self.height = 1

    def __dealloc__(self):
        cdef int level
        for level in range(self.height):
            free_rows(&self.levels[level])
        free_leaf(&self.neighbour)

    cdef void begin_leaf(self, const Separator* separator) noexcept nogil:
        self.leaves_replaced += 1
        if not self.levels[0].rows:
            set_lead(self, separator)

    cdef int add_rows(self, const Rowset* rows, Py_ssize_t start, Py_ssize_t stop) except -1 nogil:
        cdef Py_ssize_t end
        while start < stop:  # a few pages at a time, which stay in the processor's cache
            end = min(stop, start + 16 * self.tree.leaf.expected_rows)
            append_range(&self.levels[0], rows, start, end)
            self.measured = False
            if has_enough(self):
                self.pack(0, False)
            start = end
        return 0

    cdef int add_entries(
        self, const uint8_t* page, Py_ssize_t start, Py_ssize_t stop
    ) except -1 nogil:
        cdef int level = header(page).level
        while start < stop and not settle_below(self, level, first_at(page, start)):
            take_in_next(self, page, start)
            start += 1
        if start < stop:
            set_up(self, level)
            read_rows(
                self.tree.index, &self.levels[level], page, NULL, self.tree.index.columns, NULL,
                start, stop - start,
            )
            self.pack(level, False)
        return 0

    cdef int pack(self, int level, bint last) except -1 nogil:
        """Write pages of this level. Unless `last`, enough stays back to end on full ones."""
        cdef Rowset* rows = &self.levels[level]
        cdef Py_ssize_t start = 0, cut
        if not level:
            start = write_leaves(self, last)
        while level and waiting(self, level, start) > (0 if last else 2):
            cut = choose_cut(
                self.tree, self.tree.index, rows, level, start, NO_ROWS if last else MORE_ROWS,
                &self.filling,
            )
            write_index_page(self, level, start, cut)
            start = cut
        if start:
            drop_front(rows, start)
            self.pack(level + 1, False)
        return 0

    cdef int end_page(self, int level, const uint8_t* parent, Py_ssize_t entry) except -1 nogil:
        return 0

    cdef Root finish(self):
        cdef int level = 0
        cdef Rowset* rows = &self.levels[0]
        with nogil:
            while has_previous(self, level) or rows.rows > (level > 0):
                while rows.rows and underfull(self, level) and has_previous(self, level):
                    take_in_previous(self, level)
                self.pack(level, True)
                level += 1
                rows = &self.levels[level]
        if not rows.rows:
            return Root()
        return make_root(
            (<Ref*>rows.series[<int>CHILD].values)[0],
            level,
            (<uint64_t*>rows.series[<int>ROWS].values)[0],
        )


cdef int read_leaf(
    Tree tree, Leaf* leaf, const uint8_t* page, const uint16_t* chosen, Py_ssize_t count
) except -1 nogil:
    """A data page keeps no addresses, and single inserts leave it unsorted."""
    if not leaf.rows.columns:
        init_rows(&leaf.rows, tree.storages, tree.leaf.columns + 1)
    leaf.rows.rows = 0
    read_rows(tree.leaf, &leaf.rows, page, NULL, tree.leaf.columns, chosen, 0, count)
    return sort_leaf(tree, leaf)


cdef int sort_leaf(Tree tree, Leaf* leaf) except -1 nogil:
    cdef Py_ssize_t count = leaf.rows.rows, row
    if not leaf.unsorted.columns:
        init_like(&leaf.unsorted, &leaf.rows)
    if not tree.ordered:
        return 0
    tree.address_rows(&leaf.rows, 0, count)
    for row in range(1, count):
        if tree.compare(&leaf.rows, row - 1, &leaf.rows, row) > 0:
            grow(&leaf.order, &leaf.order_room, 2 * count, sizeof(uint64_t))
            leaf.rows, leaf.unsorted = leaf.unsorted, leaf.rows
            leaf.rows.rows = 0
            sort_rows(tree, &leaf.unsorted, leaf.order)
            return append_picked(&leaf.rows, &leaf.unsorted, leaf.order, count)
    return 0


cdef void free_leaf(Leaf* leaf) noexcept nogil:
    free_rows(&leaf.rows)
    free_rows(&leaf.unsorted)
    free(leaf.order)


cdef int set_up(Builder builder, int level) except -1 nogil:
    if level > MAX_HEIGHT:
        with gil:
            raise ValueError(f"a tree has at most {MAX_HEIGHT} levels")
    while builder.height <= level:
        init_rows(
            &builder.levels[builder.height], builder.tree.index.storages, builder.tree.index.columns
        )
        builder.height += 1
    return 0


cdef inline double waiting(Builder builder, int level, Py_ssize_t start) noexcept nogil:
    cdef Rowset* rows = &builder.levels[level]
    if level:
        return builder.tree.index.load_of(rows, start, rows.rows)
    return load_of(builder.tree.leaf, &builder.filling, rows, start, rows.rows)


cdef inline bint has_enough(Builder builder) noexcept nogil:
    """Whether it is time to make data pages."""
    cdef Rowset* rows = &builder.levels[0]
    if not builder.tree.leaf.packs:
        return waiting(builder, 0, 0) > 4
    cdef double pages = rows.rows / (builder.filling.wanted * builder.tree.leaf.expected_rows)
    return pages > ROUND_PAGES or bytes_of(rows) >= ROUND_BYTES


cdef bint fits_one_page(Builder builder) except -1 nogil:
    """Whether the waiting rows of a packed tree do, and the encoder is ready to write them."""
    cdef Rowset* rows = &builder.levels[0]
    if not (builder.tree.leaf.packs and rows.rows) or waiting(builder, 0, 0) > 3:
        return False
    if not builder.measured:
        builder.writer.encoder.measure(builder.tree.leaf, rows, 0, rows.rows)
        builder.filling.scale, builder.measured = builder.writer.encoder.scale, True
    return builder.writer.encoder.load <= 1


cdef inline bint underfull(Builder builder, int level) except -1 nogil:
    if level:
        return is_underfull(builder.tree.index, &builder.levels[level], level, &builder.filling)
    fits_one_page(builder)
    return is_underfull(builder.tree.leaf, &builder.levels[0], 0, &builder.filling)


cdef void set_lead(Builder builder, const Separator* separator) noexcept nogil:
    builder.lead.address = separator.address
    builder.lead.tail.length = separator.tail.length
    if separator.tail.length:
        memcpy(builder.lead_tail, separator.tail.start, separator.tail.length)


cdef inline Address address_in(const Rowset* entries, int column, Py_ssize_t entry) noexcept nogil:
    return (<Address*>entries.series[entries.columns + column].values)[entry]


cdef inline Separator separator_in(const Rowset* entries, Py_ssize_t entry) noexcept nogil:
    cdef Separator separator
    separator.address = address_in(entries, FIRST, entry)
    separator.tail = text_at(&entries.series[entries.columns + TAIL], entry)
    return separator


cdef int has_previous(Builder builder, int level) noexcept nogil:
    """The lowest level above this one on which an entry waits, or 0."""
    cdef int above
    for above in range(level + 1, builder.height):
        if builder.levels[above].rows:
            return above
    return 0


cdef bint previous_is_nearer(Builder builder, int level, Address following) noexcept nogil:
    cdef int above = has_previous(builder, level)
    if not above or not builder.tree.bounded:
        return above > 0
    cdef Rowset* rows = &builder.levels[level]
    cdef Address before = address_in(&builder.levels[above], LAST, builder.levels[above].rows - 1)
    if level:
        before = address_in(rows, FIRST, 0) - before
        following -= address_in(rows, LAST, rows.rows - 1)
    else:
        before = addresses(rows)[0] - before
        following -= addresses(rows)[rows.rows - 1]
    return before <= following


cdef bint settle_below(Builder builder, int top, Address following) except -1 nogil:
    """Turn all that waits below `top` into pages. False if that needs what follows."""
    cdef int level
    for level in range(top):
        if level >= builder.height or not builder.levels[level].rows:
            continue
        while underfull(builder, level):
            if not previous_is_nearer(builder, level, following):
                return False
            take_in_previous(builder, level)
        builder.pack(level, True)
    return True


cdef int take_in_next(Builder builder, const uint8_t* parent, Py_ssize_t entry) except -1 nogil:
    cdef int level = header(parent).level - 1
    cdef Separator separator = separator_at(parent, entry)
    cdef Frame* frame = builder.tree.fetch(
        builder.writer.pool, &children(parent)[entry], level, &builder.writer.counters
    )
    try:
        builder.writer.free_page(&frame.ref)
        if level:
            return builder.add_entries(frame.data, 0, header(frame.data).count)
        read_leaf(builder.tree, &builder.neighbour, frame.data, NULL, header(frame.data).count)
        builder.begin_leaf(&separator)
        return builder.add_rows(&builder.neighbour.rows, 0, builder.neighbour.rows.rows)
    finally:
        unpin(frame)


cdef int take_in_previous(Builder builder, int level) except -1 nogil:
    """Undo the page to the left: put its content before what waits on this level."""
    cdef Rowset* rows = &builder.levels[level]
    cdef Rowset* above = &builder.levels[level + 1]
    cdef Rowset joined
    if not above.rows:
        take_in_previous(builder, level + 1)
    above.rows -= 1
    cdef Separator separator = separator_in(above, above.rows)
    cdef Ref* ref = <Ref*>above.series[<int>CHILD].values + above.rows
    cdef Frame* frame = builder.tree.fetch(
        builder.writer.pool, ref, level, &builder.writer.counters
    )
    memset(&joined, 0, sizeof(Rowset))
    try:
        builder.writer.free_page(ref)
        init_like(&joined, rows)
        if level:
            read_rows(
                builder.tree.index, &joined, frame.data, NULL, joined.columns, NULL, 0,
                header(frame.data).count,
            )
        else:
            read_leaf(builder.tree, &builder.neighbour, frame.data, NULL, header(frame.data).count)
            append_range(&joined, &builder.neighbour.rows, 0, builder.neighbour.rows.rows)
            set_lead(builder, &separator)
            builder.leaves_replaced += 1
            builder.measured = False
        append_range(&joined, rows, 0, rows.rows)
        rows[0], joined = joined, rows[0]
    finally:
        unpin(frame)
        free_rows(&joined)
    return 0


cdef Py_ssize_t write_leaves(Builder builder, bint last) except -1 nogil:
    """Returns how many of the waiting rows they took."""
    cdef Rowset* rows = &builder.levels[0]
    cdef Py_ssize_t start = 0
    if last and fits_one_page(builder) and not (
        builder.filling.greedy and builder.writer.encoder.load > builder.filling.wanted
    ):
        write_leaf(builder, 0, rows.rows)
        start = rows.rows
    elif builder.tree.leaf.packs and waiting(builder, 0, 0) >= 2 * SEGMENT_PAGES:
        start = write_segments(builder)
    builder.measured = False
    if builder.tree.leaf.packs or not last:
        start = write_cut_leaves(builder, start, MORE_ROWS)
    if last:
        start = write_cut_leaves(builder, start, NO_ROWS)
    builder.tree.leaf.scale = builder.filling.scale
    return start


cdef Py_ssize_t write_cut_leaves(Builder builder, Py_ssize_t start, Ending ending) except -1 nogil:
    cdef Rowset* rows = &builder.levels[0]
    cdef Py_ssize_t cut
    while start < rows.rows:
        cut = measure_leaf(
            builder.tree, builder.writer.encoder, rows, start, ending, &builder.filling
        )
        if cut == start:
            break
        write_leaf(builder, start, cut)
        start = cut
    return start


cdef int write_leaf(Builder builder, Py_ssize_t start, Py_ssize_t stop) except -1 nogil:
    """Of the rows that the encoder has just measured."""
    cdef Summary summary
    summarise_rows(builder.tree, &builder.levels[0], start, stop, &summary)
    cdef Frame* frame = builder.writer.new_page(DATA_PAGE, 0)
    builder.writer.encoder.write(builder.tree.leaf, frame.data)
    return add_leaf(builder, frame, start, stop, &summary, builder.writer.encoder.load)


cdef Py_ssize_t write_segments(Builder builder) except -1 nogil:
    cdef Py_ssize_t start = 0, size = builder.tree.leaf.page_size, page
    cdef Segment* segment
    cdef MadePage* made
    cdef Frame* frame
    cdef int i
    with gil:
        if builder.segments is None:
            builder.segments = Segments(builder.tree, builder.writer.encoder)
        builder.segments.encode(&builder.levels[0], &builder.filling, most_threads())
    for i in range(builder.segments.count):
        segment = &builder.segments.items[i]
        for page in range(segment.count):
            made, frame = &segment.made[page], builder.writer.new_page(DATA_PAGE, 0)
            header(segment.pages + page * size).type = DATA_PAGE
            header(segment.pages + page * size).ref = frame.ref
            memcpy(frame.data, segment.pages + page * size, size)
            add_leaf(builder, frame, start, made.stop, &made.summary, made.load)
            start = made.stop
    return start


cdef int add_leaf(
    Builder builder, Frame* frame, Py_ssize_t start, Py_ssize_t stop, Summary* summary, double load
) except -1 nogil:
    """Unpin a finished data page, and give it its entry."""
    cdef Rowset* rows = &builder.levels[0]
    cdef Separator* lead = &builder.lead
    cdef Ref ref = frame.ref
    summarise_encoding(builder.tree, frame.data, summary)
    frame.verified = builder.tree.leaf.id
    unpin(frame)
    if builder.tree.is_below(rows, start, lead) or (
        builder.tree.bounded and lead.address != summary.first
    ):
        lead.address = summary.first
        lead.tail.length = 0
    add_entry(builder, 1, &ref, lead, summary, load)
    builder.leaves_written += 1
    if stop < rows.rows:
        lead_between(builder, stop)
    return 0


cdef void lead_between(Builder builder, Py_ssize_t cut) noexcept nogil:
    """The shortest separator between the row at `cut` and the one before."""
    cdef uint8_t buffer[KEY_BYTES + 16]
    cdef Rowset* rows = &builder.levels[0]
    cdef int top = top_bit(addresses(rows)[cut - 1] ^ addresses(rows)[cut])
    cdef Py_ssize_t shared = 0
    cdef Text left, right
    builder.lead.address = addresses(rows)[cut]
    builder.lead.tail.length = 0
    if top >= 0:
        if not builder.filling.greedy:  # else no row will ever come between them
            builder.lead.address &= ~bits_below(top)
        return
    left = builder.tree.key(rows, cut - 1, buffer)
    right = builder.tree.key(rows, cut, builder.lead_tail)
    while shared < min(left.length, right.length) and left.start[shared] == right.start[shared]:
        shared += 1
    builder.lead.tail.length = min(shared + 1, right.length)


cdef int write_index_page(
    Builder builder, int level, Py_ssize_t start, Py_ssize_t stop
) except -1 nogil:
    cdef Rowset* entries = &builder.levels[level]
    cdef Separator separator = separator_in(entries, start)
    cdef Summary summary
    cdef Frame* frame = builder.writer.new_page(INDEX_PAGE, level)
    cdef Ref ref = frame.ref
    builder.tree.index.write(frame.data, entries, start, stop)
    frame.verified = builder.tree.index.id
    summarise_entries(builder.tree, frame.data, &summary)
    unpin(frame)
    return add_entry(
        builder, level + 1, &ref, &separator, &summary,
        builder.tree.index.load_of(entries, start, stop),
    )


cdef int add_entry(
    Builder builder, int level, const Ref* child, const Separator* separator,
    const Summary* summary, double load,
) except -1 nogil:
    set_up(builder, level)
    cdef Rowset* entries = &builder.levels[level]
    reserve_rows(entries, 1)
    put_fixed(entries, entries.columns + FIRST, &separator.address)
    put_text(entries, entries.columns + TAIL, separator.tail, PRESENT)
    if builder.tree.bounded:
        put_fixed(entries, entries.columns + LAST, &summary.last)
    put_entry(builder.tree, entries, child, summary, load)
    return 0
