"""Equal keys in a unique R*-tree, where they may lie in any page whose box holds them."""

cimport cython
from libc.stdint cimport uint8_t

from ubtree.columns.batch cimport Batch, batch_like
from ubtree.columns.rowset cimport Text, append_range, compare_texts, free_rows, init_rows
from ubtree.native cimport answer_signals
from ubtree.storage.frames cimport Frame, unpin
from ubtree.storage.page cimport corrupt, header
from ubtree.trees.path cimport find_key, is_plain_key
from ubtree.trees.rstar.items cimport read_items
from ubtree.trees.summary cimport summarise_rows
from ubtree.trees.tree cimport KEY_BYTES, children, highs, lows

from ubtree.trees.bulk.bulk_insert import Duplicate


@cython.final
cdef class KeySearch:
    def __cinit__(self, Tree tree not None, Pool pool not None):
        self.tree = tree
        self.pool = pool

    def __dealloc__(self):
        free_rows(&self.held)
        free_rows(&self.checked)

    cdef Py_ssize_t count_pages(
        self, const Ref* root, int height, const Rowset* rows, Py_ssize_t row, Counters* counters
    ) except -1 nogil:
        self.rows, self.row, self.visits = rows, row, 0
        self.plain = is_plain_key(self.tree, rows, row)
        summarise_rows(self.tree, rows, row, row + 1, &self.point)
        return count_below(self, root, height - 1, counters) if height else 0

    cdef int check_below(
        self, Root root, const Ref* ref, int level, Counters* counters
    ) except -1 nogil:
        cdef Frame* frame = self.tree.fetch(self.pool, ref, level, counters)
        cdef Rowset* rows = &self.checked
        cdef Py_ssize_t i
        try:
            if not level:
                read_page(self.tree, rows, frame.data)
            for i in range(header(frame.data).count):
                answer_signals(&self.timer)
                if level:
                    self.check_below(root, &children(frame.data)[i], level - 1, counters)
                elif is_plain_key(self.tree, rows, i) and (
                    find_key(self.tree, frame.data, rows, i) != i
                    or self.count_pages(&root.ref, root.height, rows, i, counters) > 1
                ):
                    corrupt(ref.page, "two rows of a unique table have one key")
        finally:
            unpin(frame)
        return 0


cdef int read_page(Tree tree, Rowset* rows, const uint8_t* page) except -1 nogil:
    if not rows.columns:
        init_rows(rows, tree.storages, tree.leaf.columns + 1)
    rows.rows = 0
    return read_items(tree, rows, page, 0, header(page).count)


cdef Py_ssize_t count_below(
    KeySearch search, const Ref* ref, int level, Counters* counters
) except -1 nogil:
    cdef Py_ssize_t count = 0, entry
    search.visits += 1
    if search.visits > search.pool.most_pages:
        corrupt(ref.page, "its tree reaches more pages than the file has")
    cdef Frame* frame = search.tree.fetch(search.pool, ref, level, counters)
    try:
        if not level:
            return holds_key(search, frame.data)
        for entry in range(header(frame.data).count):
            if is_around(search, frame.data, entry):
                count += count_below(search, &children(frame.data)[entry], level - 1, counters)
    finally:
        unpin(frame)
    return count


cdef inline bint is_around(KeySearch search, const uint8_t* page, Py_ssize_t entry) noexcept nogil:
    cdef int axis
    for axis in range(search.tree.dimensions):
        if not lows(page, axis)[entry] <= search.point.lows[axis] <= highs(page, axis)[entry]:
            return False
    return True


cdef bint holds_key(KeySearch search, const uint8_t* page) except -1 nogil:
    cdef uint8_t sought[KEY_BYTES + 16]
    cdef uint8_t buffer[KEY_BYTES + 16]
    cdef Py_ssize_t row
    if search.plain:
        return find_key(search.tree, page, search.rows, search.row) >= 0
    cdef Text key = search.tree.key(search.rows, search.row, sought)
    read_page(search.tree, &search.held, page)
    for row in range(search.held.rows):
        if compare_texts(key, search.tree.key(&search.held, row, buffer)) == 0:
            return True
    return False


cdef int refuse_if_whole(Tree tree, const Rowset* rows, Py_ssize_t row) except -1 nogil:
    cdef uint8_t buffer[KEY_BYTES + 16]
    if tree.key(rows, row, buffer).length < tree.key_bytes:
        with gil:
            raise Duplicate(copy_of(rows, row))
    return 0


cdef Batch copy_of(const Rowset* rows, Py_ssize_t row):
    cdef Batch batch = batch_like(rows)
    append_range(&batch.data, rows, row, row + 1)
    return batch


@cython.final
cdef class Repeats:
    """Watches sorted blocks go by. `doubtful` tells that keys which were cut off have tied."""

    cdef Tree tree
    cdef Batch last
    cdef readonly bint doubtful

    def __cinit__(self, Tree tree not None):
        self.tree = tree

    def refuse(self, Batch block not None):
        cdef const Rowset* rows = &block.data
        cdef const Rowset* before = NULL if self.last is None else &self.last.data
        cdef Py_ssize_t previous = 0, row
        with nogil:
            for row in range(rows.rows):
                if before != NULL and self.tree.compare(before, previous, rows, row) == 0:
                    refuse_if_whole(self.tree, rows, row)
                    self.doubtful = True
                before, previous = rows, row
        if rows.rows:
            self.last = copy_of(rows, previous)
