"""Putting the result of a join or a search together out of the rows of others."""

cimport cython
from libc.stdint cimport uint64_t

from ubtree.columns.batch cimport new_batch
from ubtree.columns.rowset cimport append_picked, append_range
from ubtree.query.rows cimport Rows, new_rows
from ubtree.storage.stats cimport Stats, add_counters

import numpy as np


@cython.final
cdef class Gathered:
    """Rows picked from others, whose leading columns are those of `projection`."""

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
        cdef uint64_t end = min(<uint64_t>rows.batch.data.rows, <uint64_t>1 << 32)
        cdef Py_ssize_t i
        for i in range(order.shape[0]):
            if order[i] >= end:
                raise IndexError("there is no such row")
        if order.shape[0]:
            append_picked(&self.batch.data, &rows.batch.data, &order[0], order.shape[0])

    def count(self, Stats stats not None):
        add_counters(&self.counters, &stats.counters, 1)

    def rows(self, distances=None, offsets=None):
        """Nothing may be added afterwards."""
        cdef Rows rows = new_rows(self.batch, self.projection)
        rows.counters, rows.distance_array, rows.offset_array = self.counters, distances, offsets
        return rows
