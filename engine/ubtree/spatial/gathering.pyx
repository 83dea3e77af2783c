"""The compiled steps of spatial joins and searches: probing a table, and putting rows together."""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport INT64_MAX, int64_t, uint8_t, uint64_t

from ubtree.columns.batch cimport Batch, new_batch
from ubtree.columns.rowset cimport append_picked, append_range, bytes_of
from ubtree.columns.wkb cimport COLLECTION, Bounds, word_at
from ubtree.indexes.access_paths cimport narrowed
from ubtree.indexes.table_state cimport TableState
from ubtree.query.geometry.spatial_selector cimport SpatialSelector
from ubtree.query.geometry.spatial_term cimport SpatialTerm
from ubtree.query.plan cimport Plan, Projection
from ubtree.query.reading cimport read_all
from ubtree.query.rows cimport Rows, new_rows
from ubtree.query.where cimport predicate_of
from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.stats cimport Counters, Stats, add_counters
from ubtree.trees.selector cimport Selector

import numpy as np


cdef enum:
    PROBED_BYTES = 4194304  # of rows, after which a probe hands them over


@cython.final
cdef class Gathered:
    """Rows picked from others, whose leading columns are those of `projection`."""

    cdef Projection projection
    cdef Batch batch
    cdef Counters counters

    def __cinit__(self, Projection projection not None):
        self.projection, self.batch = projection, new_batch(projection.storages)

    def __len__(self):
        return self.batch.data.rows

    def add(self, Rows rows not None, picked=None):
        if not rows.projection.storages.startswith(self.projection.storages):
            raise ValueError("the rows have other columns")
        if picked is None:
            append_range(&self.batch.data, &rows.batch.data, 0, rows.batch.data.rows)
            return
        cdef const uint64_t[::1] order = np.ascontiguousarray(picked, np.uint64)
        if order.shape[0]:
            if np.max(order) >= min(rows.batch.data.rows, 2**32):
                raise IndexError("there is no such row")
            append_picked(&self.batch.data, &rows.batch.data, &order[0], order.shape[0])

    def count(self, Stats stats not None):
        add_counters(&self.counters, &stats.counters, 1)

    def rows(self, distances=None, offsets=None):
        """Nothing may be added afterwards."""
        cdef Rows rows = new_rows(self.batch, self.projection)
        rows.counters, rows.distance_array, rows.offset_array = self.counters, distances, offsets
        return rows


def probe(
    Pool pool not None, TableState state not None, Plan plan not None, tuple sides,
    SpatialTerm term not None, double distance, Projection projection not None, vector,
    Py_ssize_t start,
):
    """Query a table by one geometry of a vector after the other, from `start` on.

    `sides` are the extents or float columns of `plan` to which a bounding box applies, or None.
    Gives the rows found, how many belong to each geometry that has had its turn, and those of them
    that Shapely has yet to test, as (row, its WKB or coordinates).
    """
    cdef const uint8_t[::1] data = vector.values
    cdef const int64_t[::1] offsets = vector.offsets
    cdef int64_t[::1] counts = np.zeros(offsets.shape[0] - 1 - start, np.int64)
    cdef Gathered found = Gathered(projection)
    cdef Py_ssize_t row = start, noted = 0, waiting = 0
    cdef Selector others = Selector()
    cdef SpatialSelector selector
    cdef Bounds hull
    cdef Rows rows
    term.deferred, term.kept = [], 0
    while row < offsets.shape[0] - 1 and bytes_of(&found.batch.data) + waiting < PROBED_BYTES:
        PyErr_CheckSignals()
        row += 1
        if offsets[row - 1] == offsets[row]:
            continue
        term.figure.shape.parse(&data[offsets[row - 1]], offsets[row] - offsets[row - 1])
        term.is_collection = word_at(&data[offsets[row - 1] + 1]) % 1000 == COLLECTION
        term.figure.prepare(distance)
        hull = term.figure.hull
        if not hull.low.x <= hull.high.x:
            continue
        if sides is not None:
            where = {sides[0]: (hull.low.x, hull.high.x), sides[1]: (hull.low.y, hull.high.y)}
            others = narrowed(pool, state, predicate_of(plan, where))
        selector = SpatialSelector(others, term)
        selector.lists_all = True
        rows = read_all(pool, state.plan, state.root, selector, projection, INT64_MAX)
        append_range(&found.batch.data, &rows.batch.data, 0, rows.batch.data.rows)
        add_counters(&found.counters, &rows.counters, 1)
        counts[row - 1 - start] = rows.batch.data.rows
        waiting += 8 * rows.batch.data.rows
        while noted < len(term.deferred):
            waiting += 64 + len(term.deferred[noted][1])
            noted += 1
    if term.kept != found.batch.data.rows:
        raise AssertionError("the rows of a probe are not those that its term has kept")
    return found.rows(), counts.base[:row - start], term.deferred
