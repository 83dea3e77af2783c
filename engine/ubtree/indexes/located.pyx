"""Finding the pages of a table that hold the rows of some index entries.

An entry has its row's values on the axes, so a walk goes only where those can lie. Where many pages
tie on the axes, a search trusts the order of the tie columns, and then verifies: an index has one
entry for each row, so pages that hold a row for every entry hold them all.
"""

cimport cython
from libc.limits cimport INT_MAX
from libc.stdint cimport uint8_t, uint16_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memset

from ubtree.columns.batch cimport batch_like, new_batch
from ubtree.columns.rowset cimport Rowset, Series, Text, addresses, append_picked, compare_texts
from ubtree.indexes.entries cimport Tally, add_index_reads, new_tally
from ubtree.native cimport resize
from ubtree.storage.frames cimport Frame, unpin
from ubtree.storage.page cimport header
from ubtree.storage.page_rows cimport read_rows
from ubtree.storage.stats cimport Counters, add_counters
from ubtree.trees.selector cimport Node, child_node, root_node
from ubtree.trees.sort.radix cimport sort_rows
from ubtree.trees.ties cimport SortKey, is_point_entry, least_key, prober_of, text_of
from ubtree.trees.tree cimport (
    KEY_BYTES,
    SORT_KEY_BYTES,
    Separator,
    flags_at,
    highs,
    last_at,
    lows,
    null_flag,
    read_bound,
    separator_at,
)


cdef class RowSearch(Selector):
    """`rows` are addressed and in the tree's order. A node's "boxes" are a stretch of them."""

    cdef Tree tree
    cdef Batch batch
    cdef const Rowset* rows

    cdef Py_ssize_t choose_children(
        self, const uint8_t* page, const Node* node, Node* chosen
    ) noexcept nogil:
        cdef Py_ssize_t start = node.first_box, end = min(node.end_box, self.rows.rows)
        cdef Py_ssize_t entries = header(page).count, count = 0, entry = 0, first, stop
        cdef Separator separator
        while entry < entries and start < end:
            first, stop = start, end
            if self.tree.ordered:
                entry = max(entry, self.first_entry(page, start))
                if entry + 1 < entries:
                    separator = separator_at(page, entry + 1)
                    stop = self.end_before(first, end, &separator, True)
                    start = self.end_before(first, stop, &separator, False)
                if self.tree.bounded and addresses(self.rows)[first] > last_at(page, entry):
                    stop = first
            else:
                while first < stop and not self.is_in_box(page, entry, first):
                    first += 1
                while first < stop and not self.is_in_box(page, entry, stop - 1):
                    stop -= 1
            if first < stop:
                chosen[count] = child_node(page, node, entry)
                chosen[count].first_box = first
                chosen[count].end_box = stop
                count += 1
            entry += 1
        return count

    cdef inline bint precedes(
        self, Py_ssize_t row, const Separator* separator, bint ties
    ) noexcept nogil:
        """With `ties`, whether the row may lie to the left, as one that equals it can."""
        cdef uint8_t buffer[KEY_BYTES + 16]
        if addresses(self.rows)[row] != separator.address or not separator.tail.length:
            return addresses(self.rows)[row] < separator.address
        return compare_texts(self.tree.key(self.rows, row, buffer), separator.tail) < ties

    cdef inline Py_ssize_t end_before(
        self, Py_ssize_t start, Py_ssize_t stop, const Separator* separator, bint ties
    ) noexcept nogil:
        cdef Py_ssize_t middle
        while start < stop:
            middle = (start + stop) // 2
            if self.precedes(middle, separator, ties):
                start = middle + 1
            else:
                stop = middle
        return start

    cdef inline Py_ssize_t first_entry(self, const uint8_t* page, Py_ssize_t row) noexcept nogil:
        cdef Py_ssize_t low = 0, high = header(page).count - 1, middle
        cdef Separator following
        while low < high:
            middle = (low + high) // 2
            following = separator_at(page, middle + 1)
            if self.precedes(row, &following, True):
                high = middle
            else:
                low = middle + 1
        return low

    cdef inline bint is_in_box(
        self, const uint8_t* page, Py_ssize_t entry, Py_ssize_t row
    ) noexcept nogil:
        cdef uint64_t bound = 0
        cdef int axis
        for axis in range(self.tree.dimensions):
            if not read_bound(self.tree, axis, self.rows, row, &bound):
                if not flags_at(page, entry) & null_flag(axis):
                    return False
            elif not lows(page, axis)[entry] <= bound <= highs(page, axis)[entry]:
                return False
        return True


@cython.final
cdef class LocatorScan(RowSearch):
    """Where a walk first meets many pages of tied rows, it stops to search among them.

    Rows that tie with few others therefore cost no further read.
    """

    cdef Selector exact
    cdef Rowset view  # the locators as rows of the tree, which lack all other columns
    cdef Pool pool
    cdef Root root
    cdef Excerpt excerpt
    cdef TieSearch search
    cdef dict ends  # from the start of each stretch searched for to its end, or 0 if in vain
    cdef object failure  # of a search, which `choose_children` cannot raise

    def __dealloc__(self):
        free(self.view.series)

    cdef int look_at(self, Batch locators) except -1:
        cdef int place
        self.batch = locators
        self.view.rows = locators.data.rows
        columns = self.tree.columns if self.excerpt is None else self.excerpt.columns
        for place in range(len(columns)):
            self.view.series[<int>columns[place]] = locators.data.series[place]
        self.view.series[self.view.columns - 1] = locators.data.series[len(columns)]
        return 0

    cdef Py_ssize_t choose_children(
        self, const uint8_t* page, const Node* node, Node* chosen
    ) noexcept nogil:
        cdef Py_ssize_t count = RowSearch.choose_children(self, page, node, chosen)
        if self.excerpt is None or (
            self.search is None and self.next_tied(page, chosen, count, 0) == count
        ):
            return count
        with gil:
            try:
                self.search_ties(page, chosen, count)
                return self.without_needless(page, chosen, count)
            except BaseException as error:
                self.failure, self.excerpt = error, None
                return RowSearch.choose_children(self, page, node, chosen)

    cdef Py_ssize_t next_tied(
        self, const uint8_t* page, const Node* chosen, Py_ssize_t count, Py_ssize_t start
    ) noexcept nogil:
        """The next child that has only tied rows and is worth a search, or `count`."""
        cdef Py_ssize_t point = -1, i
        for i in range(start, count):
            if self.tree.ordered:
                if 0 < i < count - 1 and chosen[i - 1].end_box > chosen[i + 1].first_box:
                    return i
            elif is_point_entry(self.tree, page, chosen[i].entry):
                if chosen[i].level or point == chosen[i].first_box:
                    return i
                point = chosen[i].first_box
        return count

    cdef int search_ties(self, const uint8_t* page, const Node* chosen, Py_ssize_t count) except -1:
        cdef Py_ssize_t i = self.next_tied(page, chosen, count, 0), start, stop
        if self.search is None:
            self.search, self.ends = self.new_search(), {}
        try:
            while i < count:
                start, stop = chosen[i].first_box, chosen[i].end_box
                if start not in self.ends:
                    self.ends[start] = stop if self.search.find(start, stop) else 0
                i = self.next_tied(page, chosen, count, i + 1)
        finally:
            add_index_reads(&self.counters, &self.search.counters)
            memset(&self.search.counters, 0, sizeof(Counters))
        return 0

    cdef TieSearch new_search(self):
        cdef TieSearch search = TieSearch.__new__(TieSearch)
        cdef RowSearch by_axes = RowSearch.__new__(RowSearch)
        by_axes.tree, by_axes.batch, by_axes.rows = self.tree, self.batch, self.rows
        search.pool, search.tree, search.root = self.pool, self.tree, self.root
        search.by_axes, search.excerpt = by_axes, self.excerpt
        search.entries, search.rows, search.pages = self.batch, self.rows, set()
        return search

    cdef Py_ssize_t without_needless(
        self, const uint8_t* page, Node* chosen, Py_ssize_t count
    ) except -1:
        """Drop each child whose locators have all been found in other pages."""
        cdef Py_ssize_t kept = 0, i, row, end
        for i in range(count):
            row = chosen[i].first_box
            while row < chosen[i].end_box:
                end = self.ends.get(row, 0)
                if not end and (self.tree.ordered or self.is_in_box(page, chosen[i].entry, row)):
                    break
                row = end or row + 1
            if row < chosen[i].end_box or chosen[i].ref.page in self.search.pages:
                chosen[kept] = chosen[i]
                kept += 1
        return kept

    cdef Py_ssize_t choose_rows(
        self, const uint8_t* page, const Node* node, uint16_t* chosen, Pool pool, Counters* counters
    ) except -1 nogil:
        cdef Node whole = node[0]
        if self.search is not None:
            add_counters(counters, &self.counters, 1)
            memset(&self.counters, 0, sizeof(Counters))
        if self.failure is not None:
            with gil:
                failure, self.failure = self.failure, None
                raise failure
        whole.first_box, whole.end_box = 0, INT_MAX
        return self.exact.choose_rows(page, &whole, chosen, pool, counters)


cdef Selector located(
    Pool pool, Tree tree, Root root, Batch locators, Excerpt excerpt, Selector exact
):
    cdef LocatorScan selector = LocatorScan.__new__(LocatorScan)
    cdef Py_ssize_t count = locators.data.rows
    cdef Rowset* view = &selector.view
    cdef uint64_t* order = NULL
    cdef Batch ordered
    selector.tree, selector.exact, selector.rows = tree, exact, view
    selector.pool, selector.root, selector.excerpt = pool, root, excerpt
    selector.nothing = not count
    view.columns = tree.leaf.columns + 1
    resize(&view.series, view.columns * sizeof(Series))
    memset(view.series, 0, view.columns * sizeof(Series))
    selector.look_at(locators)
    tree.address_rows(view, 0, count)
    if count > 1:
        ordered = batch_like(&locators.data)
        resize(&order, 2 * count * sizeof(uint64_t))
        try:
            with nogil:
                sort_rows(tree, view, order)
                append_picked(&ordered.data, &locators.data, order, count)
        finally:
            free(order)
        selector.look_at(ordered)
    return selector


@cython.final
cdef class EntryRemoval(RowSearch):
    """For one delete: as many copies of each entry as the sorted and addressed batch has.

    Entries that tie in the tree's order may still differ, so they are matched through a hash table.
    """

    cdef Tally wanted
    cdef Py_ssize_t done  # the entries before this one have all been found
    cdef Batch found

    def __init__(self, Tree tree not None, Batch entries not None):
        self.tree, self.batch, self.rows = tree, entries, &entries.data
        self.found = batch_like(self.rows)
        self.wanted = new_tally(entries, 0, self.rows.rows)

    cdef bint is_spent(self, const Node* node) noexcept nogil:
        """Equal entries may fill many pages, and any of them will do."""
        self.done = max(self.done, node.first_box)
        while self.done < node.end_box and not self.wanted.slot_of(self.rows, self.done).left:
            self.done += 1
        return self.done >= node.end_box

    cdef Py_ssize_t choose_rows(
        self, const uint8_t* page, const Node* node, uint16_t* chosen, Pool pool, Counters* counters
    ) except -1 nogil:
        cdef Rowset* found = &self.found.data
        cdef Py_ssize_t count = 0, row
        found.rows = 0
        read_rows(self.tree.leaf, found, page, NULL, found.columns - 1, NULL, 0, header(page).count)
        for row in range(found.rows):
            if self.wanted.take(found, row):
                chosen[count] = row
                count += 1
        return count


cdef enum:
    PAGES_PER_ENTRY = 6  # with fewer, reading them all is cheaper than searching
    FEW_ENTRIES = 4  # for which counting the pages would cost more than it could save

# The children of an index page that a stretch of entries may lie below. The run comes first.
cdef struct Children:
    Node* nodes
    Py_ssize_t count
    Py_ssize_t tied


@cython.final
cdef class TieSearch:
    cdef Pool pool
    cdef Tree tree
    cdef Root root
    cdef Selector by_axes  # chooses every page where a stretch of the entries can lie
    cdef Excerpt excerpt  # makes rows of the table into such entries
    cdef Batch entries  # all that the index has for a condition, in the order of the tree
    cdef const Rowset* rows  # the same as rows of the tree
    cdef Counters counters
    cdef set pages  # the numbers of those that hold the rows found, or lead to them
    cdef Tally missing  # the entries of the current search whose rows are not yet found
    cdef Py_ssize_t left  # their number

    cdef bint find(self, Py_ssize_t start, Py_ssize_t stop) except -1:
        """Whether `pages` now has all rows of these entries, which tie on the axes."""
        cdef Node root = root_node(self.root, self.by_axes)
        self.left = stop - start
        if self.left > FEW_ENTRIES:
            if tied_pages(self, &root, start, stop) < PAGES_PER_ENTRY * self.left:
                return False
        self.missing = new_tally(self.entries, start, stop)
        descend(self, &root, start, stop)
        return not self.left


cdef Children children_of(
    TieSearch search, Node node, Py_ssize_t start, Py_ssize_t stop
) except *:
    """The caller frees the nodes."""
    cdef Tree tree = search.tree
    cdef Children found = Children(NULL, 0, 0)
    cdef Frame* frame
    cdef Py_ssize_t i
    node.first_box, node.end_box = start, stop
    with nogil:
        frame = tree.fetch(search.pool, &node.ref, node.level, &search.counters)
    try:
        resize(&found.nodes, header(frame.data).count * sizeof(Node))
        found.count = search.by_axes.choose_children(frame.data, &node, found.nodes)
        for i in range(found.count):
            if tree.ordered or is_point_entry(tree, frame.data, found.nodes[i].entry):
                found.nodes[found.tied], found.nodes[i] = found.nodes[i], found.nodes[found.tied]
                found.tied += 1
    finally:
        unpin(frame)
    return found


cdef double tied_pages(
    TieSearch search, const Node* node, Py_ssize_t start, Py_ssize_t stop
) except -1:
    """About how many data pages hold rows that tie with these entries."""
    if not node.level:
        return 1
    cdef Children found = children_of(search, node[0], start, stop)
    cdef double pages = 0
    cdef Py_ssize_t i
    try:
        for i in range(found.count):
            # In an ordered tree, the first and last of a run hold other rows too.
            if search.tree.ordered <= i < found.tied - search.tree.ordered:
                pages += max(1, <double>found.nodes[i].rows / search.tree.leaf.expected_rows)
            else:
                pages += tied_pages(search, &found.nodes[i], start, stop)
    finally:
        free(found.nodes)
    return pages


cdef int descend(TieSearch search, const Node* node, Py_ssize_t start, Py_ssize_t stop) except -1:
    cdef Py_ssize_t before = search.left, i
    cdef Children found
    if not node.level:
        take_rows(search, node)
    else:
        found = children_of(search, node[0], start, stop)
        try:
            bisect(search, found.nodes, found.tied, start, stop)
            for i in range(found.tied, found.count):
                if search.left:
                    descend(search, &found.nodes[i], start, stop)
        finally:
            free(found.nodes)
    if search.left < before:
        search.pages.add(node.ref.page)
    return 0


cdef int bisect(
    TieSearch search, const Node* run, Py_ssize_t count, Py_ssize_t start, Py_ssize_t stop
) except -1:
    """Share out the entries among the children of a run."""
    cdef Py_ssize_t half = count // 2
    cdef uint8_t buffer[KEY_BYTES + 16]
    cdef Text shared = Text(NULL, 0)
    cdef SortKey key
    if not (count and start < stop and search.left):
        return 0
    if count == 1:
        return descend(search, run, start, stop)
    if search.tree.ordered:
        shared = search.tree.key(search.rows, start, buffer)
    with nogil:
        least_key(
            prober_of(search.tree, search.pool, &search.counters), &run[half].ref, run[half].level,
            shared, &key,
        )
    # Those that equal the key may lie on both sides, but on the left only if the index has repeats.
    bisect(search, run + half, count - half, first_after(search, start, stop, &key, True), stop)
    return bisect(search, run, half, start, first_after(search, start, stop, &key, False))


cdef Py_ssize_t first_after(
    TieSearch search, Py_ssize_t start, Py_ssize_t stop, const SortKey* key, bint ties
) noexcept:
    """The first entry that sorts after (or with `ties`, not before) a sort key."""
    cdef uint8_t buffer[SORT_KEY_BYTES]
    cdef Py_ssize_t middle
    while start < stop:
        middle = (start + stop) // 2
        if compare_texts(search.tree.sort_key(search.rows, middle, buffer), text_of(key)) > -ties:
            stop = middle
        else:
            start = middle + 1
    return start


cdef int take_rows(TieSearch search, const Node* leaf) except -1:
    """Strike the entries of a data page's rows from those that are missing."""
    cdef Batch rows = new_batch(search.tree.row_storages), held = batch_like(&search.entries.data)
    cdef Py_ssize_t row
    cdef Frame* frame
    with nogil:
        frame = search.tree.fetch(search.pool, &leaf.ref, 0, &search.counters)
        try:
            read_rows(
                search.tree.leaf, &rows.data, frame.data, NULL, search.tree.leaf.columns, NULL, 0,
                header(frame.data).count,
            )
        finally:
            unpin(frame)
    search.excerpt.take_counting(search.pool, held, rows, 0, &search.counters)
    for row in range(held.data.rows):
        search.left -= search.missing.take(&held.data, row)
    return 0
