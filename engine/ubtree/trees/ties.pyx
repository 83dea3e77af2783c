"""The order among rows that tie on every axis and fill more than one page.

They are kept in the order of the tree's tie columns. No index entry records that order, so a
binary search among their pages reads the pages themselves. The file format does not promise the
order either: whatever relies on it must verify what it finds.
"""

cimport cython
from libc.stdint cimport uint64_t
from libc.string cimport memcmp, memcpy, memset

from ubtree.columns.batch cimport Batch
from ubtree.columns.rowset cimport BYTES, addresses, compare_texts, free_rows, init_rows
from ubtree.native cimport Address
from ubtree.storage.frames cimport Frame, unpin
from ubtree.storage.page cimport header
from ubtree.storage.page_rows cimport read_rows
from ubtree.trees.selector cimport Node, Selector, child_node
from ubtree.trees.tree cimport (
    HAS_VALUE,
    KEY_BYTES,
    OWNS_OVERFLOW,
    Separator,
    children,
    first_at,
    flags_at,
    highs,
    lows,
    null_flag,
    separator_at,
)


cdef enum:
    AFTER_TIES = 255  # a byte with which no value in a key starts


cdef int least_key(
    Prober prober, const Ref* ref, int level, Text shared, SortKey* key
) except -1 nogil:
    end_key(prober, ref[0], level, False, key)
    if shared.length and (
        key.length < shared.length or memcmp(key.bytes, shared.start, shared.length)
    ):
        memcpy(key.bytes, shared.start, shared.length)
        key.bytes[shared.length] = AFTER_TIES
        key.length = shared.length + 1
    return 0


cdef int greatest_key(Prober prober, const Ref* ref, int level, SortKey* key) except -1 nogil:
    return end_key(prober, ref[0], level, True, key)


cdef int end_key(Prober prober, Ref ref, int level, bint greatest, SortKey* key) except -1 nogil:
    cdef Frame* frame
    while True:
        frame = (<Tree>prober.tree).fetch(<Pool>prober.pool, &ref, level, prober.counters)
        try:
            if not level:
                return end_key_in_leaf(<Tree>prober.tree, frame.data, greatest, key)
            ref = children(frame.data)[header(frame.data).count - 1 if greatest else 0]
        finally:
            unpin(frame)
        level -= 1


cdef int end_key_in_leaf(
    Tree tree, const uint8_t* page, bint greatest, SortKey* key
) except -1 nogil:
    """In an ordered tree the first row is enough.

    Its pages are written sorted, and a tied row that sorts before the first goes further left.
    """
    cdef Py_ssize_t count = 1 if tree.ordered else header(page).count, row
    cdef uint8_t buffer[SORT_KEY_BYTES]
    cdef Rowset rows
    cdef Text found
    memset(&rows, 0, sizeof(Rowset))
    try:
        init_rows(&rows, tree.storages, tree.leaf.columns)
        read_rows(tree.leaf, &rows, page, NULL, rows.columns, NULL, 0, count)
        for row in range(count):
            found = tree.sort_key(&rows, row, buffer)
            if not row or (compare_texts(found, text_of(key)) > 0) == greatest:
                memcpy(key.bytes, buffer, found.length)
                key.length = found.length
    finally:
        free_rows(&rows)
    return 0


cdef Py_ssize_t count_up_to(
    Prober prober, const uint8_t* page, const Run* run, Py_ssize_t known, Text shared, Text sought
) except -1 nogil:
    cdef Py_ssize_t low = known, high = run.count
    cdef Py_ssize_t probe = high - 1  # ids mostly rise, so one read often settles it
    cdef SortKey key
    while low < high:
        least_key(prober, &children(page)[run.entries[probe]], header(page).level - 1, shared, &key)
        if compare_texts(text_of(&key), sought) <= 0:
            low = probe + 1
        else:
            high = probe
        probe = (low + high) // 2
    return low


cdef bint divides_ties(Tree tree, const uint8_t* page, Py_ssize_t entry) noexcept nogil:
    cdef Text tail = separator_at(page, entry).tail
    cdef Py_ssize_t at = 0
    cdef int axis
    if tail.length >= tree.key_bytes:
        return True
    for axis in range(tree.dimensions):
        if at >= tail.length:
            return False
        at += 1
        if tail.start[at - 1] != HAS_VALUE:
            continue
        if tree.axes[axis].storage != BYTES:
            at += 8
            continue
        while at + 1 < tail.length and (tail.start[at] or tail.start[at + 1]):
            at += 1
        at += 2
    return at == tail.length


cdef bint ties_with(
    Tree tree, const uint8_t* page, Py_ssize_t entry, const Rowset* rows, Py_ssize_t row
) noexcept nogil:
    cdef uint8_t buffer[KEY_BYTES + 16]
    return first_at(page, entry) == addresses(rows)[row] and (
        compare_texts(tree.key(rows, row, buffer), separator_at(page, entry).tail) == 0
    )


cdef Py_ssize_t route_tie(
    Prober prober, const uint8_t* page, Py_ssize_t first, Py_ssize_t last, const Rowset* rows,
    Py_ssize_t row,
) except -1 nogil:
    cdef Separator own = separator_at(page, last), other
    cdef uint8_t buffer[SORT_KEY_BYTES]
    cdef Py_ssize_t start = last, entry
    cdef Run run
    while start > first:
        other = separator_at(page, start)
        if other.address != own.address or compare_texts(other.tail, own.tail):
            break
        start -= 1
    run.count = last + 1 - start
    for entry in range(run.count):
        run.entries[entry] = start + entry
    cdef Text sought = (<Tree>prober.tree).sort_key(rows, row, buffer)
    return start + count_up_to(prober, page, &run, 1, own.tail, sought) - 1


cdef inline bint is_single(uint64_t low, uint64_t high, bint has_nulls) noexcept nogil:
    return low > high if has_nulls else low == high


cdef bint is_point(Tree tree, const Summary* summary) noexcept nogil:
    cdef int axis
    for axis in range(tree.dimensions):
        if not is_single(
            summary.lows[axis], summary.highs[axis], summary.flags & null_flag(axis) != 0
        ):
            return False
    return True


cdef bint is_point_entry(Tree tree, const uint8_t* page, Py_ssize_t entry) noexcept nogil:
    cdef int axis
    for axis in range(tree.dimensions):
        if not is_single(
            lows(page, axis)[entry], highs(page, axis)[entry],
            flags_at(page, entry) & null_flag(axis) != 0,
        ):
            return False
    return True


cdef bint same_box(Tree tree, const Summary* a, const Summary* b) noexcept nogil:
    cdef int axis
    for axis in range(tree.dimensions):
        if a.lows[axis] != b.lows[axis] or a.highs[axis] != b.highs[axis]:
            return False
    return (a.flags ^ b.flags) <= OWNS_OVERFLOW


cdef void run_at(Tree tree, const uint8_t* page, const Summary* point, Run* run) noexcept nogil:
    cdef const uint64_t* starts = lows(page, 0)
    cdef uint64_t start = point.lows[0]
    cdef Py_ssize_t entry
    cdef int axis
    run.count = 0
    for entry in range(header(page).count):
        if starts[entry] != start or (flags_at(page, entry) ^ point.flags) > OWNS_OVERFLOW:
            continue
        for axis in range(tree.dimensions):
            if lows(page, axis)[entry] != point.lows[axis]:
                break
            if highs(page, axis)[entry] != point.highs[axis]:
                break
        else:
            run.entries[run.count] = entry
            run.count += 1


@cython.final
cdef class TiedPages(Selector):
    """All rows of the data pages whose order the tie columns decide.

    A node's `end_box` is 0 if the separator after it divides ties.
    """

    cdef Tree tree

    def __init__(self, Tree tree not None):
        self.tree = tree

    cdef Py_ssize_t choose_children(
        self, const uint8_t* page, const Node* node, Node* chosen
    ) noexcept nogil:
        cdef Py_ssize_t entries = header(page).count, count = 0, entry
        cdef Node child
        for entry in range(entries):
            child = child_node(page, node, entry)
            if self.tree.ordered and entry + 1 < entries:
                child.end_box = not divides_ties(self.tree, page, entry + 1)
            if child.level:
                child.inside = False
            elif self.tree.ordered:
                child.inside = not child.end_box or divides_ties(self.tree, page, entry)
            else:
                child.inside = is_point_entry(self.tree, page, entry)
            if child.level or child.inside:
                chosen[count] = child
                count += 1
        return count


def are_sorted(Tree tree not None, blocks):
    """Whether the rows of these batches come in the order of the tree, ties included."""
    cdef uint8_t buffer[SORT_KEY_BYTES]
    cdef Address address = 0
    cdef Py_ssize_t row
    cdef SortKey last
    cdef Batch block
    cdef Text key
    last.length = 0
    for block in blocks:
        tree.address_rows(&block.data, 0, block.data.rows)
        for row in range(block.data.rows):
            key = tree.sort_key(&block.data, row, buffer)
            if addresses(&block.data)[row] < address or (
                addresses(&block.data)[row] == address and compare_texts(key, text_of(&last)) < 0
            ):
                return False
            address, last.length = addresses(&block.data)[row], key.length
            memcpy(last.bytes, buffer, key.length)
    return True
