"""The rows of a query as sorted slices, each given as soon as no unread row can precede it.

Along an axis of the tree that is when the sweep has passed it, and otherwise at the end. Under a
limit only the best rows are held. Once the held rows outgrow the memory, the slices that remain
are merely sorted runs, for the caller to merge.
"""

cimport cython
from libc.stdint cimport INT64_MAX
from libc.stdlib cimport free

from ubtree.columns.batch cimport new_batch
from ubtree.columns.rowset cimport (
    NULL_VALUE,
    Series,
    append_picked,
    append_range,
    bytes_of,
    state_at,
)
from ubtree.curves.ordinals cimport read_ordinal
from ubtree.native cimport resize
from ubtree.query.ordering cimport Key
from ubtree.query.plan cimport Plan
from ubtree.query.reading cimport limit_of
from ubtree.query.tetris cimport open_sweep
from ubtree.storage.buffer_pool cimport Pool
from ubtree.trees.cursor cimport open_cursor
from ubtree.trees.long_values cimport restored, rows_within
from ubtree.trees.selector cimport Selector
from ubtree.trees.tree cimport KEY_ORDER, Root

from ubtree.columns.base import check_comparable


cdef enum:
    FRESH_BYTES = 65536
    LONG_BYTES = 262144
    SORT_BYTES = 40  # for each row that is being sorted
    LEAST_SURPLUS = 512  # rows beyond the limit that repay a trim
    SLICE_ROWS = 32768


@cython.final
cdef class Slicer:
    """`order` is (name, descending) for each key. `memory` is None if all rows are kept anyway."""

    def __cinit__(
        self, Pool pool not None, Plan plan not None, Root root not None,
        Selector selector not None, Projection projection not None, order, limit, memory,
    ):
        self.wanted = limit_of(limit)
        self.memory = INT64_MAX if memory is None else memory
        self.projection = projection
        self.source = plan.project(dict.fromkeys([*projection.names, *[key[0] for key in order]]))
        places = [(self.source.places[name], descending) for name, descending in order]
        for place, _ in places:
            check_comparable(*self.source.schema[place], "sorted by")
        self.keys = Keys([(at, descending, self.source.types[at]) for at, descending in places])
        self.fresh, self.held, self.spare = [new_batch(self.source.storages) for _ in range(3)]
        self.cursor = open_cursor(pool, plan.tree, root, selector, INT64_MAX)
        self.more = True
        column, axes = plan.position(order[0][0]), plan.tree.columns
        # If every row is kept anyway, reading in file order is worth more than early slices.
        if column in axes and self.keys.keys[0].ranking == NULL and (
            limit is not None or memory is not None
            or (plan.tree.ordering == KEY_ORDER and column == axes[0])
        ):
            self.sweep = open_sweep(
                pool, plan.tree, root, selector, axes.index(column), order[0][1],
                &self.cursor.counters,
            )

    def __dealloc__(self):
        free(self.picks)

    @property
    def storages(self):
        """Those of a run."""
        return self.source.storages

    def __iter__(self):
        return self

    def __next__(self):
        cdef Py_ssize_t count = 0
        cdef bint passed = False
        with nogil:
            while self.wanted and not count and not is_done(self):
                take_more(self)
                if is_full(self) or is_done(self):
                    self.overflowed |= not is_done(self)
                    count = self.held.data.rows
                elif is_due(self):
                    count = find_passed(self)
                    passed = count > 0
        if not count:
            raise StopIteration
        cdef Batch batch = new_batch((self.source if self.overflowed else self.projection).storages)
        with nogil:
            give(self, &batch.data, count, passed)
        return batch


cdef inline bint is_done(Slicer slicer) noexcept nogil:
    return not slicer.more and slicer.at == slicer.fresh.data.rows


cdef inline void clear(Rowset* rows) noexcept nogil:
    rows.rows, rows.spilled = 0, False


cdef inline int64_t held_bytes(Slicer slicer) noexcept nogil:
    """With what it takes to sort them into a copy."""
    return 2 * bytes_of(&slicer.held.data) + SORT_BYTES * slicer.held.data.rows


cdef int reserve_picks(Slicer slicer, Py_ssize_t count) except -1 nogil:
    if count > slicer.pick_room:
        resize(&slicer.picks, (count + count // 2) * sizeof(uint64_t))
        slicer.pick_room = count + count // 2
    return 0


cdef int take_more(Slicer slicer) except -1 nogil:
    """Long values stay stubs until the rows are returned, unless the order depends on them."""
    cdef Rowset* fresh = &slicer.fresh.data
    cdef int k
    if slicer.at == fresh.rows:
        read_fresh(slicer)
    for k in range(slicer.keys.count):
        if has_stubs(fresh, slicer.keys.keys[k].column):
            with gil:
                return take_long(slicer)
    slicer.at = fresh.rows
    return hold(slicer, fresh)


cdef int read_fresh(Slicer slicer) except -1 nogil:
    cdef Rowset* fresh = &slicer.fresh.data
    cdef const int* columns = slicer.source.columns
    cdef int64_t before = slicer.cursor.counters.rows_examined
    clear(fresh)
    slicer.at = 0
    if slicer.sweep is None:
        slicer.more = slicer.cursor.read(fresh, columns, slicer.source.width, FRESH_BYTES)
    else:
        slicer.more = slicer.sweep.read_page(fresh, columns, slicer.source.width)
    slicer.examined += slicer.cursor.counters.rows_examined - before
    return 0


cdef int take_long(Slicer slicer) except -1:
    cdef Py_ssize_t stop = rows_within(slicer.fresh, slicer.at, LONG_BYTES)
    cdef Batch whole = restored(
        slicer.cursor.pool, slicer.fresh, slicer.at, stop, &slicer.cursor.counters
    )
    slicer.at = stop
    with nogil:
        hold(slicer, &whole.data)
    return 0


cdef int hold(Slicer slicer, const Rowset* rows) except -1 nogil:
    cdef Rowset* held = &slicer.held.data
    if slicer.trimmed:
        reserve_picks(slicer, rows.rows)
        append_picked(held, rows, slicer.picks, pick_better(slicer, rows))
    else:
        append_range(held, rows, 0, rows.rows)
    if held.rows - slicer.wanted >= max(slicer.wanted, <int64_t>LEAST_SURPLUS):
        trim(slicer)
    return 0


cdef Py_ssize_t pick_better(Slicer slicer, const Rowset* rows) noexcept nogil:
    """Those that come before the last of the best rows. Most fail on their first number."""
    cdef const Rowset* held = &slicer.held.data
    cdef Key key = slicer.keys.keys[0]
    cdef const Series* best = &held.series[key.column]
    cdef const void* values = rows.series[key.column].values
    cdef Py_ssize_t last = slicer.wanted - 1, count = 0, row
    cdef uint64_t cutoff = 0, ordinal = 0
    cdef bint numeric = (
        best.width and key.ranking == NULL and state_at(best, last) != NULL_VALUE
        and read_ordinal(best.storage, best.values, last, &cutoff)
    )
    for row in range(rows.rows):
        if numeric:
            read_ordinal(best.storage, values, row, &ordinal)
            if ordinal < cutoff if key.descending else ordinal > cutoff:
                continue
        slicer.picks[count] = row
        count += slicer.keys.compare(rows, row, held, last) < 0
    return count


cdef inline void keep_spare(Slicer slicer) noexcept nogil:
    slicer.held.data, slicer.spare.data = slicer.spare.data, slicer.held.data
    clear(&slicer.spare.data)


cdef int trim(Slicer slicer) except -1 nogil:
    cdef const Rowset* held = &slicer.held.data
    slicer.keys.append_sorted(&slicer.spare.data, held, NULL, held.rows, slicer.wanted)
    keep_spare(slicer)
    slicer.trimmed = True
    return 0


cdef bint is_full(Slicer slicer) except -1 nogil:
    if held_bytes(slicer) < slicer.memory:
        return False
    if slicer.held.data.rows > slicer.wanted:
        trim(slicer)
    return held_bytes(slicer) >= slicer.memory - slicer.memory // 4


cdef inline bint is_due(Slicer slicer) noexcept nogil:
    """Looking costs a pass over the held rows. Slices start small and grow with those given."""
    if slicer.sweep is None or slicer.overflowed or slicer.at < slicer.fresh.data.rows:
        return False
    return slicer.examined >= max(
        slicer.held.data.rows // (2 if slicer.wanted > SLICE_ROWS else 8),
        min(slicer.given, slicer.wanted, <int64_t>SLICE_ROWS),
    ) or held_bytes(slicer) >= slicer.memory // 2 and slicer.examined >= slicer.held.data.rows // 8


cdef Py_ssize_t find_passed(Slicer slicer) except -1 nogil:
    slicer.examined = 0
    reserve_picks(slicer, slicer.held.data.rows)
    return slicer.sweep.find_passed(
        &slicer.held.data, slicer.keys.keys[0].column, slicer.keys.count > 1, slicer.picks
    )


cdef int give(Slicer slicer, Rowset* target, Py_ssize_t count, bint passed) except -1 nogil:
    """Move `count` rows out: all that are held, or those that the sweep has `passed`."""
    cdef Rowset* held = &slicer.held.data
    slicer.keys.append_sorted(target, held, slicer.picks if passed else NULL, count, slicer.wanted)
    if passed:
        append_picked(&slicer.spare.data, held, slicer.picks + count, held.rows - count)
        keep_spare(slicer)
    else:
        clear(held)
    slicer.trimmed = False
    if not slicer.overflowed:
        slicer.wanted -= target.rows
        slicer.given += target.rows
    return 0
