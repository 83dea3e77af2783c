# Walks over a table of the columns id, object, and then the low and high end of each dimension.
# Its tree is bounded and its axes are those ends. A box is given in the same order.

from libc.float cimport DBL_EPSILON
from libc.stdint cimport int64_t

from ubtree.indexes.table_state cimport TableState
from ubtree.query.plan cimport Projection
from ubtree.query.proximity.priority_queue cimport Heap, Item, push, replace_top
from ubtree.query.rows cimport Rows
from ubtree.storage.buffer_pool cimport Pool


cdef enum:
    ID = 0
    OBJECT = 1
    FIRST_END = 2

# Asks for the `count` entries nearest to a box and all that tie with the last, nearest first, but
# none beyond `reach`.
cdef struct Nearness:
    int64_t count
    double reach
    double farthest  # is set to the distance of the last one, or to 0


cdef inline double squared_gap(double low, double high, const double* side) noexcept nogil:
    # Equal infinities touch: their difference is NaN, which loses both comparisons.
    cdef double above = low - side[1], below = side[0] - high
    cdef double gap = above if above > 0 else 0
    gap = below if below > gap else gap
    return gap * gap


cdef inline double with_slack(double square) noexcept nogil:
    """Squares are compared, and two that differ by less than this may have one root."""
    return square * (1 + 8 * DBL_EPSILON)


cdef inline int offer(Heap* best, int64_t count, double square, double* limit) except -1 nogil:
    """Keep the `count` least squares in `best`, and lower `limit` to what can still tie."""
    if best.length < count:
        push(best, Item(square, 0))
    elif square < best.items[0].key:
        replace_top(best, Item(square, 0))
    if best.length == count:
        limit[0] = min(limit[0], with_slack(best.items[0].key))
    return 0


cdef int by_key_and_value(const void* a, const void* b) noexcept nogil
# With `in_sequence`, the last column of the projection is the sequence, and it orders the ties.
cdef Rows nearest_rows(
    Pool pool, TableState state, Projection projection, const double* box, Nearness* nearness,
    bint in_sequence,
)
# The rows sorted by their last column, which is the sequence.
cdef Rows sorted_by_sequence(Rows rows, Projection projection)
# Each data page as its number, its ids, and its box with the lows first.
cdef list leaves_of(Pool pool, TableState state)
