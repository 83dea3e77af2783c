from libc.stdint cimport int32_t

from ubtree.columns.wkb cimport Bounds, Paths, Vertex
from ubtree.query.geometry.edges cimport Edge, Spot


# Where a box lies. Only the first two are certain.
cdef enum Position:
    OUTSIDE = 0
    INSIDE = 1
    CROSSING = 2

cdef enum:
    MOST_LEVELS = 12

cdef struct Border:
    Edge edge
    int32_t ring  # the number of its path; -1 in a line
    int32_t end  # the number of the vertex at which it ends
    int32_t shell  # that of the ring that begins its polygon

cdef struct Envelope:
    Spot low
    Spot high


cdef class Figure:
    cdef Paths shape
    cdef Bounds hull  # nothing beyond it is within the distance; NaN if the shape is empty
    cdef Vertex origin
    cdef double scale  # units to one unit of the world; 0 if the shape cannot be snapped
    cdef double reach  # the distance, in units
    cdef bint has_rings
    cdef bint may_overlap  # whether a place in two of its polygons is surely inside
    cdef Border* borders
    cdef Envelope* envelopes  # of runs of borders, then of runs of those, and so on
    cdef Py_ssize_t border_room, envelope_room
    cdef int levels
    cdef Py_ssize_t starts[MOST_LEVELS]  # of each level among the envelopes
    cdef Py_ssize_t counts[MOST_LEVELS]  # of the items that each level encloses

    # What `hull` would be at this distance.
    cdef Bounds hull_within(self, double distance) noexcept nogil
    # Call this after each reading of `shape`.
    cdef int prepare(self, double distance) except -1 nogil
    # A box with a NaN is outside.
    cdef Position position_of(self, Bounds box) noexcept nogil
    # A `Position`, of a shape that is not prepared, as it is asked about this box alone.
    cdef int position_once(self, Bounds box) except -1 nogil
    # True only if it has just this vertex. The first one of a line is not looked at.
    cdef bint has_vertex(self, Vertex vertex) noexcept nogil


cdef inline bint boxes_meet(const Bounds* a, const Bounds* b) noexcept nogil:
    return (
        a.low.x <= b.high.x and b.low.x <= a.high.x and a.low.y <= b.high.y and b.low.y <= a.high.y
    )


cdef inline bint box_covers(const Bounds* a, const Bounds* b) noexcept nogil:
    return (
        a.low.x <= b.low.x and b.high.x <= a.high.x and a.low.y <= b.low.y and b.high.y <= a.high.y
    )
