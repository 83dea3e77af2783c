"""Skipping the first rows of a result."""

from ubtree.columns.batch cimport batch_like, new_batch
from ubtree.columns.rowset cimport append_range
from ubtree.query.plan cimport Projection
from ubtree.query.reading cimport count_of
from ubtree.query.rows cimport Rows, new_rows
from ubtree.storage.stats cimport Stats


def window_of(offset, limit):
    """The rows to skip, and the limit that counts those too."""
    offset = count_of("offset", offset)
    return offset, None if limit is None else offset + <object>count_of("limit", limit)


def rows_from(Rows rows not None, Py_ssize_t start):
    """All but the first `start` of them."""
    cdef Rows rest = new_rows(batch_like(&rows.batch.data), rows.projection)
    append_range(&rest.batch.data, &rows.batch.data, start, rows.batch.data.rows)
    rest.counters = rows.counters
    return rest


def read_after(reader, Py_ssize_t offset):
    """The rows of a reader after the first `offset`, which are never held all at once."""
    cdef Projection projection = reader.projection
    cdef Rows rows = new_rows(new_batch(projection.storages), projection), part
    for part in reader:
        append_range(&rows.batch.data, &part.batch.data, offset, part.batch.data.rows)
        offset = max(0, offset - part.batch.data.rows)
    rows.counters = (<Stats?>reader.stats).counters
    return rows
