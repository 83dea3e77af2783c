"""Filling the hidden columns that hold the bounding box and the tiling of each indexed geometry."""

cimport cython
from libc.stdint cimport uint8_t, uint64_t

from ubtree.columns.batch cimport Batch
from ubtree.columns.rowset cimport NULL_VALUE, SPILLED, Rowset, Text, state_at, text_at
from ubtree.columns.wkb cimport COLLECTION, Paths, word_at
from ubtree.query.geometry.tiling cimport MOST_WORDS, Tiler
from ubtree.query.plan cimport Deriver
from ubtree.query.predicate cimport Predicate
from ubtree.storage.buffer_pool cimport Pool
from ubtree.trees.selector cimport Selector


@cython.final
cdef class GeometryBounds(Deriver):
    """`columns` has the `HiddenColumns` of each geometry.

    A null or empty geometry has NaN for its bounds. `own` is the deriver of the table's kind, to
    which they are ordinary columns.
    """

    cdef tuple columns
    cdef Deriver own

    def __cinit__(self, columns, Deriver own):
        self.columns, self.own = tuple(columns), Deriver() if own is None else own

    cpdef dict derive(self, Batch batch, Py_ssize_t start, dict statistics):
        fill_bounds(self.columns, batch, start)
        return self.own.derive(batch, start, statistics)

    cdef int add_hints(self, Predicate predicate, dict statistics) except -1:
        return self.own.add_hints(predicate, statistics)

    cdef bint can_search(self, Predicate predicate) noexcept:
        return self.own.can_search(predicate)

    cdef Selector search(self, Pool pool, state, Predicate predicate):
        return self.own.search(pool, state, predicate)


cpdef fill_bounds(tuple columns, Batch batch, Py_ssize_t start):
    """A geometry that has gone to overflow pages has its bounds and its tiling already."""
    for geometry, bounds, tiling in columns:
        measure(&batch.data, geometry, bounds, len(tiling), start)


cdef int measure(Rowset* rows, int column, int first, int words, Py_ssize_t start) except -1:
    cdef Paths shape = Paths()
    cdef Tiler tiler = Tiler() if words else None
    cdef uint64_t tiling[MOST_WORDS]
    cdef Py_ssize_t row
    cdef bint is_collection
    cdef Text wkb
    cdef int word
    for row in range(start, rows.rows):
        if state_at(&rows.series[column], row) == SPILLED:
            continue
        wkb = Text(NULL, 0)
        if state_at(&rows.series[column], row) != NULL_VALUE:
            wkb = text_at(&rows.series[column], row)
        shape.parse(wkb.start, wkb.length)
        (<double*>rows.series[first].values)[row] = shape.bounds.low.x
        (<double*>rows.series[first + 1].values)[row] = shape.bounds.high.x
        (<double*>rows.series[first + 2].values)[row] = shape.bounds.low.y
        (<double*>rows.series[first + 3].values)[row] = shape.bounds.high.y
        if words:
            is_collection = wkb.length and word_at(wkb.start + 1) % 1000 == COLLECTION
            tiler.fill(shape, is_collection, <uint8_t*>tiling, 8 * words)
            for word in range(words):
                (<uint64_t*>rows.series[first + 4 + word].values)[row] = tiling[word]
    return 0
