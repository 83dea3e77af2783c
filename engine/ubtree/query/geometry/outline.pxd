from libc.math cimport INFINITY, nextafter
from libc.stdint cimport int32_t, int64_t

from ubtree.columns.wkb cimport Bounds, Paths, Vertex
from ubtree.curves.refine cimport Piece, Region
from ubtree.query.geometry.edges cimport SIDE_BITS, Edge, Spot


cpdef enum:
    UNIT_BITS = SIDE_BITS  # however many cells a grid has


cdef class Outline(Region):
    cdef Vertex origin
    cdef Vertex scale  # units to one unit of the world
    cdef int bits
    cdef bint rectangle  # as most queries are, which then need no edges
    # The shape's area in cells, plus the cells that its lines and points pass through.
    cdef double size
    cdef Edge* edges
    # The lists of the tiles of this round and the last. For each polygon, and for the lines, a
    # tile's list has a negative mark and then the numbers of the edges that meet the tile.
    cdef int32_t* lists
    cdef int32_t* older
    cdef Py_ssize_t edge_room, used, room, older_room

    # The shape must have a vertex.
    cdef int place(self, Paths shape) except -1
    # The same on a grid over just its bounds, which must be drawable.
    cdef int place_over_bounds(self, Paths shape) except -1
    cdef Spot spot_of(self, Vertex vertex) noexcept
    cdef Spot cell_of(self, Spot spot) noexcept
    cdef Spot probe_of(self, const Piece* piece) noexcept


cdef inline bint is_drawable(Bounds whole) noexcept nogil:
    """Whether a grid over a box has a scale that is finite, and precise."""
    cdef double width = whole.high.x - whole.low.x, height = whole.high.y - whole.low.y
    return 1e-290 <= width <= 1e300 and 1e-290 <= height <= 1e300


cdef inline Vertex scale_over(Bounds whole) noexcept nogil:
    cdef double side = <int64_t>1 << UNIT_BITS
    return Vertex(side / (whole.high.x - whole.low.x), side / (whole.high.y - whole.low.y))


cdef inline double face(int64_t line, int bits, double low, double high, int units) noexcept nogil:
    """The world coordinate of a line of the grid, moved by some units and beyond any rounding."""
    cdef double share = ((line << (UNIT_BITS - bits)) + units) * (1.0 / (<int64_t>1 << UNIT_BITS))
    return min(max(nextafter(low + share * (high - low), units * INFINITY), low), high)


cdef inline Bounds in_world(Bounds whole, Spot low, Spot high, int bits, int units) noexcept nogil:
    """The box around some cells of a grid over `whole`, widened by at least one unit."""
    return Bounds(
        Vertex(
            face(low.x, bits, whole.low.x, whole.high.x, -units),
            face(low.y, bits, whole.low.y, whole.high.y, -units),
        ),
        Vertex(
            face(high.x + 1, bits, whole.low.x, whole.high.x, units),
            face(high.y + 1, bits, whole.low.y, whole.high.y, units),
        ),
    )
