from libc.stdint cimport int32_t, int64_t

from ubtree.columns.wkb cimport Paths, Vertex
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
    cdef Spot spot_of(self, Vertex vertex) noexcept
    cdef Spot cell_of(self, Spot spot) noexcept
    cdef Spot probe_of(self, const Piece* piece) noexcept
