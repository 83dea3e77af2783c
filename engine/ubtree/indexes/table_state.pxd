from libc.stdint cimport int64_t

from ubtree.query.plan cimport Plan
from ubtree.trees.tree cimport Root


cdef class TableState:
    cdef readonly object blob  # where the definition is stored
    cdef readonly object definition  # None until it is first needed
    cdef readonly Plan plan
    cdef readonly Root root
    cdef readonly int64_t added  # rows since the key maps were last looked at
    cdef readonly tuple auxiliaries  # the roots of the plan's indexes, then that of its bitmaps
    cdef readonly dict statistics  # integers by name, which start afresh when the table is empty

    cpdef bint maps_are_due(self, int64_t more) noexcept
    cpdef bint review_is_due(self, int64_t more, int64_t pages_taken) noexcept
    # Whether a commit that has changed it from `before`, or made it, is to be followed by a step.
    cdef bint needs_upkeep(self, TableState before) noexcept
    cpdef TableState changed(self, Root root, int64_t added)
