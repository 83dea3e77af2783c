from libc.stdint cimport uint8_t

from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.page cimport header
from ubtree.storage.stats cimport Counters
from ubtree.trees.tree cimport OWNS_OVERFLOW, flags_at


cdef inline bint is_surveyed(const uint8_t* page, Py_ssize_t entry) noexcept nogil:
    """Whether the child must be read, since its entry does not say all that a survey needs."""
    return header(page).level > 1 or flags_at(page, entry) & OWNS_OVERFLOW != 0


# Prefetch surveyed children from `start` on, and return the entry after the last of them.
cdef Py_ssize_t read_ahead(
    Pool pool, const uint8_t* page, Py_ssize_t start, Counters* counters
) noexcept nogil
