"""Filling the hidden columns that hold the bounding box of each indexed geometry."""

cimport cython
from libc.math cimport NAN

from ubtree.columns.batch cimport Batch
from ubtree.columns.rowset cimport NULL_VALUE, SPILLED, Rowset, Text, state_at, text_at
from ubtree.columns.wkb cimport Bounds, Paths, Vertex
from ubtree.query.plan cimport Deriver
from ubtree.query.predicate cimport Predicate
from ubtree.storage.buffer_pool cimport Pool
from ubtree.trees.selector cimport Selector


@cython.final
cdef class GeometryBounds(Deriver):
    """`columns` pairs each geometry with the first of its xmin, xmax, ymin and ymax.

    A null or empty geometry has NaN for all four. `own` is the deriver of the table's kind, to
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
    """A geometry that has gone to overflow pages has its bounds already."""
    cdef int column, first
    for column, first in columns:
        measure(Paths(), &batch.data, column, first, start)


cdef int measure(Paths shape, Rowset* rows, int column, int first, Py_ssize_t start) except -1:
    cdef Py_ssize_t row
    cdef Bounds bounds
    cdef Text wkb
    for row in range(start, rows.rows):
        if state_at(&rows.series[column], row) == SPILLED:
            continue
        bounds.low = bounds.high = Vertex(NAN, NAN)
        if state_at(&rows.series[column], row) != NULL_VALUE:
            wkb = text_at(&rows.series[column], row)
            shape.parse(wkb.start, wkb.length)
            bounds = shape.bounds
        (<double*>rows.series[first].values)[row] = bounds.low.x
        (<double*>rows.series[first + 1].values)[row] = bounds.high.x
        (<double*>rows.series[first + 2].values)[row] = bounds.low.y
        (<double*>rows.series[first + 3].values)[row] = bounds.high.y
    return 0
