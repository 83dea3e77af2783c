"""From a caller's ids and coordinates to numbers, boxes, and the predicates that find those."""

from libc.math cimport INFINITY
from libc.stdint cimport uint64_t

from ubtree.compat.rtree.walks cimport FIRST_END
from ubtree.curves.ordinals cimport float_ordinal
from ubtree.curves.zorder cimport MAX_AXES
from ubtree.query.filter cimport Interval
from ubtree.query.predicate cimport new_predicate

from operator import index

import numpy as np

from ubtree.compat.rtree.exceptions import IdTypeError, RTreeError


cdef bint read_id(id, int64_t* number) except -1:
    try:
        number[0] = id if type(id) is int else index(id)
    except TypeError:
        raise IdTypeError(f"an id is an integer, not {type(id).__name__}") from None
    except OverflowError:
        return False
    return True


cdef int read_box(coordinates, bint interleaved, int dimension, double* box) except -1:
    cdef tuple values
    cdef int axis
    if type(coordinates) is tuple:
        values = coordinates
    else:
        values = tuple(coordinates.tolist() if type(coordinates) is np.ndarray else coordinates)
    if len(values) != dimension and len(values) != 2 * dimension:
        raise ValueError(
            f"coordinates are {dimension} or {2 * dimension} numbers, not {len(values)}"
        )
    for axis in range(dimension):
        if len(values) == dimension:
            box[2 * axis] = box[2 * axis + 1] = values[axis]
        elif interleaved:
            box[2 * axis], box[2 * axis + 1] = values[axis], values[dimension + axis]
        else:
            box[2 * axis], box[2 * axis + 1] = values[2 * axis], values[2 * axis + 1]
        if not box[2 * axis] <= box[2 * axis + 1]:
            raise RTreeError(
                "Coordinates must not have minimums more than maximums, nor NaN: "
                f"dimension {axis} has {box[2 * axis]} and {box[2 * axis + 1]}"
            )
    return 0


def box_of(coordinates, bint interleaved, int dimension):
    cdef double box[MAX_AXES]
    cdef int axis
    if not 0 < 2 * dimension <= MAX_AXES:
        raise RTreeError(f"an index has 1 to {MAX_AXES // 2} dimensions, not {dimension}")
    read_box(coordinates, interleaved, dimension, box)
    return [box[axis] for axis in range(2 * dimension)]


cdef Predicate new_window(Tree tree):
    """A predicate for `aim`, with one interval on each end, which lets every entry through."""
    cdef Predicate window = new_predicate(tree)
    cdef int axis
    for axis in range(tree.dimensions):
        window.add_numbers(float_ordinal(-INFINITY), float_ordinal(INFINITY))
        window.end_term(FIRST_END + axis, False)
    window.end_box()
    window.finish()
    return window


cdef void aim(Predicate window, const double* box, bint within) noexcept:
    """Make it want the entries that intersect a box, or lie `within` it.

    A new predicate would cost as much as a small query. What `finish` has worked out for the
    widest intervals holds for any, as the tree is bounded.
    """
    cdef Interval* ends = window.intervals
    cdef uint64_t low, high
    cdef int axis
    for axis in range(0, window.tree.dimensions, 2):
        low, high = float_ordinal(box[axis]), float_ordinal(box[axis + 1])
        set_limits(&ends[axis], low if within else float_ordinal(-INFINITY), high)
        set_limits(&ends[axis + 1], low, high if within else float_ordinal(INFINITY))


cdef inline void set_limits(Interval* interval, uint64_t low, uint64_t high) noexcept:
    interval.low = interval.sure_low = low
    interval.high = interval.sure_high = high
