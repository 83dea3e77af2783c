"""The point query of an ordered tree: one path from the root, and no memory taken."""

cimport cython
from libc.string cimport memset

from ubtree.columns.rowset cimport Rowset, addresses, reserve_rows
from ubtree.query.plan cimport Plan
from ubtree.query.rows cimport new_rows
from ubtree.query.stored_value cimport put_value
from ubtree.storage.frames cimport Frame, unpin
from ubtree.storage.page cimport Ref, header
from ubtree.storage.page_rows cimport read_rows
from ubtree.storage.stats cimport Counters, add_counters
from ubtree.trees.path cimport find_key, is_plain_key, page_of
from ubtree.trees.tree cimport children, first_at, last_at, tail_at


@cython.final
cdef class Lookup:
    def __cinit__(self, Plan plan not None):
        self.columns = plan.all_columns
        self.applies = plan.tree.ordered and plan.tree.columns == plan.key_columns
        self.key = Batch(plan.tree.row_storages)
        reserve_rows(&self.key.data, 1)
        self.found = new_rows(Batch(plan.all_columns.storages), plan.all_columns)

    cdef Outcome find(self, Pool pool, Tree tree, Root root, tuple key) except FAILED:
        cdef Rowset* found = &self.found.batch.data
        cdef Counters counters
        cdef Outcome outcome
        cdef int axis
        if not self.applies:
            return UNDECIDED
        try:
            for axis in range(tree.dimensions):
                put_value(self.columns, &self.key.data, tree.axes[axis].column, key[axis])
        except (TypeError, ValueError):  # what cannot be stored may still be a fair question
            return UNDECIDED
        if not is_plain_key(tree, &self.key.data, 0):
            return UNDECIDED
        if not root.height:
            return ABSENT
        memset(&counters, 0, sizeof(Counters))
        found.rows = found.spilled = 0
        tree.address_rows(&self.key.data, 0, 1)
        try:
            # Letting go of the GIL would be a tenth of a lookup that finds its pages cached.
            outcome = descend(pool, tree, root, &self.key.data, found, &counters, False)
            if outcome == UNCACHED:
                memset(&counters, 0, sizeof(Counters))
                with nogil:
                    outcome = descend(pool, tree, root, &self.key.data, found, &counters, True)
        finally:
            add_counters(&pool.totals, &counters, 1)
        return UNDECIDED if found.spilled else outcome


cdef Outcome descend(
    Pool pool, Tree tree, Root root, Rowset* key, Rowset* found, Counters* counters, bint wait
) except FAILED nogil:
    cdef Outcome without = ABSENT
    cdef Py_ssize_t at
    cdef Frame* frame
    cdef bint dead
    cdef int level
    cdef Ref ref = root.ref
    for level in range(root.height - 1, 0, -1):
        frame = page_of(tree, pool, &ref, level, counters, wait)
        if frame == NULL:
            return UNCACHED
        at = tree.route(frame.data, key, 0)
        ref = children(frame.data)[at]
        if first_at(frame.data, at) == addresses(key)[0] and tail_at(frame.data, at).length:
            without = UNDECIDED  # equal keys may lie to the left of the separator
        dead = tree.bounded and not (
            first_at(frame.data, at) <= addresses(key)[0] <= last_at(frame.data, at)
        )
        unpin(frame)
        if dead:
            return without
    frame = page_of(tree, pool, &ref, 0, counters, wait)
    if frame == NULL:
        return UNCACHED
    try:
        counters.rows_examined += header(frame.data).count
        at = find_key(tree, frame.data, key, 0)
        if at < 0:
            counters.false_data_reads += 1
            return without
        read_rows(tree.leaf, found, frame.data, NULL, found.columns, NULL, at, 1)
    finally:
        unpin(frame)
    return FOUND
