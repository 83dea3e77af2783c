# The edges of a geometry in integer units, and the tests that tables and shapes make on them.
#
# Vertices are snapped to the units of a grid, after which every test is exact. Snapping keeps the
# order of coordinates and moves a point by little more than a unit. So a point of an edge snaps
# into the bounding box of the snapped edge, and to within MARGIN of its line. A box meets the edge
# when it passes both tests, and so none that truly does is missed.

from libc.math cimport floor
from libc.stdint cimport int64_t


cdef extern from *:
    ctypedef long long Wide "__int128"

cdef enum:
    SIDE_BITS = 40  # a grid's side is 2**40 units
    MARGIN = 3

cdef struct Spot:
    int64_t x
    int64_t y

cdef struct Edge:
    Spot a
    Spot b
    bint far  # an end lies too far out to be placed, so the edge stands for its bounding box


cdef inline int64_t reach_of_grid() noexcept nogil:
    """Up to here, rounding moves a coordinate by a small part of a unit."""
    return <int64_t>1 << (SIDE_BITS + 8)


cdef inline int64_t snapped(double units) noexcept nogil:
    return <int64_t>floor(min(max(units, <double>-reach_of_grid()), <double>reach_of_grid()))


cdef inline Wide leftness(const Edge* edge, int64_t x, int64_t y) noexcept nogil:
    return (
        <Wide>(edge.b.x - edge.a.x) * (y - edge.a.y) - <Wide>(edge.b.y - edge.a.y) * (x - edge.a.x)
    )


cdef inline bint is_left(const Edge* edge, Spot probe) noexcept nogil:
    """A probe counts as moved a little in x, and far less in y, so it lies on no edge."""
    cdef Wide turn = leftness(edge, probe.x, probe.y)
    if turn != 0:
        return turn > 0
    return edge.b.y < edge.a.y if edge.b.y != edge.a.y else edge.b.x > edge.a.x


cdef inline bint crosses(const Edge* edge, Spot start, Spot end) noexcept nogil:
    """Whether the edge crosses the way between two probes, which runs along an axis."""
    if start.y == end.y:
        if (edge.a.y > end.y) == (edge.b.y > end.y):
            return False
    elif (edge.a.x > end.x) == (edge.b.x > end.x):
        return False
    return is_left(edge, start) != is_left(edge, end)


cdef inline bint meets(const Edge* edge, Spot low, Spot high) noexcept nogil:
    cdef Spot a = edge.a, b = edge.b
    if max(a.x, b.x) < low.x or min(a.x, b.x) > high.x:
        return False
    if max(a.y, b.y) < low.y or min(a.y, b.y) > high.y:
        return False
    if edge.far or (low.x <= a.x <= high.x and low.y <= a.y <= high.y):
        return True
    low, high = Spot(low.x - MARGIN, low.y - MARGIN), Spot(high.x + MARGIN, high.y + MARGIN)
    return (
        leftness(edge, low.x if b.y > a.y else high.x, high.y if b.x > a.x else low.y) >= 0
        and leftness(edge, high.x if b.y > a.y else low.x, low.y if b.x > a.x else high.y) <= 0
    )
