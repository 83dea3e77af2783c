# A box has the low and the high end of each dimension in turn.

from libc.stdint cimport int64_t

from ubtree.query.predicate cimport Predicate
from ubtree.trees.tree cimport Tree


cdef int read_box(coordinates, bint interleaved, int dimension, double* box) except -1
# False if it is an integer that no entry can have.
cdef bint read_id(id, int64_t* number) except -1
cdef Predicate new_window(Tree tree)
cdef void aim(Predicate window, const double* box, bint within) noexcept
