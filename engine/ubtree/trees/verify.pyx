"""The check of one tree: order, bounds, counts and flags, and the pages that it uses."""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint64_t

from ubtree.columns.rowset cimport Rowset, Text, addresses, compare_texts
from ubtree.native cimport SignalTimer, answer_signals
from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.frames cimport Frame, unpin
from ubtree.storage.overflow cimport (
    FOLLOWED,
    bytes_owned,
    check_stub,
    flags_of,
    offset_of,
    pages_of,
    read_run,
)
from ubtree.storage.page cimport OVERFLOW_PAGE, Ref, Stub, corrupt, header
from ubtree.storage.prefetch cimport prefetch_pages
from ubtree.storage.slotted cimport is_outdated
from ubtree.storage.stats cimport DATA, Counters, add_counters
from ubtree.trees.bulk.builder cimport Leaf, free_leaf, read_leaf
from ubtree.trees.long_values cimport SpillPosition, next_spilled, stub_in
from ubtree.trees.rstar.unique_keys cimport KeySearch
from ubtree.trees.summary cimport Summary, summarise_encoding, summarise_entries, summarise_rows
from ubtree.trees.tree cimport (
    KEY_BYTES,
    OWNS_OVERFLOW,
    Root,
    Separator,
    Tree,
    children,
    first_at,
    flags_at,
    highs,
    last_at,
    lows,
    row_flags,
    rows_at,
    separator_at,
    zone_highs,
    zone_lows,
)

from ubtree.errors import CorruptionError


def verify(
    Pool pool not None, Tree tree not None, Root root not None, claim, claim_part, list problems,
    bint owns_values=True,
):
    """Add to `problems`. `claim(first, count)` is told of each page, and raises for a repeat.

    `claim_part(page, size)` is told instead of a value's bytes in a page that it shares.
    """
    cdef Check check = Check.__new__(Check)
    check.pool, check.tree, check.claim, check.problems = pool, tree, claim, problems
    check.claim_part, check.owns_values, known = claim_part, owns_values, len(problems)
    try:
        if root.height:
            check.visit(&root.ref, root.height - 1, root.rows, NULL, 0, NULL)
        if tree.unique and not tree.ordered and len(problems) == known:
            check.search_for_repeats(root)
    finally:
        add_counters(&pool.totals, &check.counters, 1)


@cython.final
cdef class Check:
    cdef Pool pool
    cdef Tree tree
    cdef object claim
    cdef object claim_part
    cdef list problems
    cdef bint owns_values  # the long ones
    cdef Counters counters
    cdef SignalTimer timer
    cdef Leaf leaf

    def __dealloc__(self):
        free_leaf(&self.leaf)

    cdef int visit(
        self, const Ref* ref, int level, unsigned long long rows, const uint8_t* parent,
        Py_ssize_t entry, const Separator* upper,
    ) except -1:
        cdef Frame* frame = NULL
        cdef Summary summary
        answer_signals(&self.timer)
        try:
            self.claim(ref.page, 1)
            with nogil:
                frame = self.tree.fetch(self.pool, ref, level, &self.counters)
            if level:
                self.check_index(frame.data, parent, entry, upper)
                summarise_entries(self.tree, frame.data, &summary)
            else:
                self.check_leaf(frame.data)
                if self.tree.ordered:
                    self.check_order(frame.data, parent, entry, upper)
                summarise_rows(self.tree, &self.leaf.rows, 0, self.leaf.rows.rows, &summary)
                summarise_encoding(self.tree, frame.data, &summary)
                if parent != NULL and is_outdated(self.tree.leaf, frame.data):
                    # It may have had long values in a column that has been dropped.
                    summary.flags |= flags_at(parent, entry) & OWNS_OVERFLOW
            if summary.rows != rows:
                corrupt(ref.page, "it does not hold the number of rows that its parent says")
            if parent != NULL and not is_described(self.tree, &summary, parent, entry):
                corrupt(ref.page, "its rows lie outside the bounds that its parent gives")
        except CorruptionError as error:
            self.problems.append(str(error))
        finally:
            if frame != NULL:
                unpin(frame)
        return 0

    cdef int check_index(
        self, const uint8_t* page, const uint8_t* parent, Py_ssize_t entry, const Separator* upper
    ) except -1:
        cdef Py_ssize_t count = header(page).count, stride = max(1, self.pool.window), i
        cdef int level = header(page).level
        cdef Separator own, following
        cdef const Separator* limit
        cdef bint ordered = count >= 2
        if parent != NULL and self.tree.ordered:
            own, following = separator_at(parent, entry), separator_at(page, 0)
            ordered &= compare_separators(&own, &following) == 0
        for i in range(count):
            limit = upper
            if i + 1 < count and self.tree.ordered:
                following = separator_at(page, i + 1)
                limit = &following
            if limit != NULL:
                own = separator_at(page, i)
                ordered &= compare_separators(&own, limit) <= 0
            if level == 1 and stride > 1 and i % stride == 0:
                with nogil:
                    prefetch_pages(
                        self.pool, children(page) + i, sizeof(Ref), min(stride, count - i), True,
                        DATA, &self.counters,
                    )
            self.visit(&children(page)[i], level - 1, rows_at(page, i), page, i, limit)
        if not ordered:
            corrupt(header(page).ref.page, "its entries are too few or out of order")
        return 0

    cdef int check_leaf(self, const uint8_t* page) except -1:
        cdef Rowset* rows = &self.leaf.rows
        cdef SpillPosition at = SpillPosition(0, 0)
        cdef Text text
        read_leaf(self.tree, &self.leaf, page, NULL, header(page).count)
        while next_spilled(rows, &at, &text):
            self.check_long_value(text)
        return 0

    cdef int check_order(
        self, const uint8_t* page, const uint8_t* parent, Py_ssize_t entry, const Separator* upper
    ) except -1:
        cdef uint8_t buffer[KEY_BYTES + 16]
        cdef Rowset* rows = &self.leaf.rows
        cdef Py_ssize_t last = rows.rows - 1, row
        cdef Separator bound
        if parent != NULL:
            bound = separator_at(parent, entry)
            if self.tree.is_below(rows, 0, &bound):
                corrupt(header(page).ref.page, "a row sorts before the page's separator")
        bound.address = addresses(rows)[last]
        bound.tail = self.tree.key(rows, last, buffer)
        if upper != NULL and compare_separators(&bound, upper) > 0:
            corrupt(header(page).ref.page, "a row sorts after the next page's separator")
        for row in range(last if self.tree.unique else 0):
            if self.tree.compare(rows, row, rows, row + 1) == 0:
                if self.tree.key(rows, row, buffer).length < self.tree.key_bytes:
                    corrupt(header(page).ref.page, "two rows of a unique table have one key")
        return 0

    cdef int search_for_repeats(self, Root root) except -1:
        """Without an order, equal keys may lie in any two pages."""
        cdef KeySearch search = KeySearch(self.tree, self.pool)
        try:
            with nogil:
                if root.height:
                    search.check_below(root, &root.ref, root.height - 1, &self.counters)
        except CorruptionError as error:
            self.problems.append(str(error))
        return 0

    cdef int check_long_value(self, Text text) except -1:
        if not self.owns_values:
            return 0
        cdef Stub stub = stub_in(text)
        check_stub(self.pool, &stub)
        cdef int64_t first = 0, end = pages_of(self.pool, &stub)
        if offset_of(&stub):
            self.claim_part(stub.ref.page, bytes_owned(self.pool, &stub, 0))
            first = 1
        if flags_of(&stub) & FOLLOWED and first < end:
            end -= 1
            self.claim_part(stub.ref.page + end, bytes_owned(self.pool, &stub, end))
        self.claim(stub.ref.page + first, end - first)
        with nogil:
            read_run(self.pool, OVERFLOW_PAGE, &stub, NULL, &self.counters)
        return 0


cdef int compare_separators(const Separator* a, const Separator* b) noexcept:
    if a.address != b.address:
        return -1 if a.address < b.address else 1
    return compare_texts(a.tail, b.tail)


cdef bint is_described(
    Tree tree, const Summary* summary, const uint8_t* parent, Py_ssize_t entry
) noexcept:
    """Every change leaves the bounds tight, so the entry must match exactly. It may only name
    a codebook that is no longer used."""
    cdef uint64_t flags = flags_at(parent, entry)
    cdef int axis, zone
    if row_flags(tree, flags) != row_flags(tree, summary.flags) or summary.flags & ~flags:
        return False
    for zone in range(tree.zone_count):
        if tree.zones[zone] < 0:
            continue
        if zone_lows(tree, parent, zone)[entry] != summary.zone_lows[zone]:
            return False
        if zone_highs(tree, parent, zone)[entry] != summary.zone_highs[zone]:
            return False
    if not tree.bounded:
        return True
    for axis in range(tree.dimensions):
        if lows(parent, axis)[entry] != summary.lows[axis]:
            return False
        if highs(parent, axis)[entry] != summary.highs[axis]:
            return False
    if not tree.ordered:
        return True
    return first_at(parent, entry) == summary.first and last_at(parent, entry) == summary.last
