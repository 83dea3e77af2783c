from libc.stdint cimport int64_t, uint8_t, uint32_t
from libc.string cimport memcpy


# The kinds of geometry. A type code is one of these, plus 1000 with Z and 2000 with M.
cpdef enum:
    POINT = 1
    LINE_STRING = 2
    POLYGON = 3
    MULTI_POINT = 4
    MULTI_LINE_STRING = 5
    MULTI_POLYGON = 6
    COLLECTION = 7

cdef enum:
    HEAD_BYTES = 5  # the byte order and the type code

cdef enum Role:
    LINE  # or a point
    SHELL  # begins a polygon
    HOLE

cdef struct Path:
    int64_t start
    int64_t count
    Role role

cdef struct Vertex:
    double x
    double y

cdef struct Bounds:
    Vertex low
    Vertex high


# The points, lines and rings of one stored geometry, in the plane.
cdef class Paths:
    cdef Path* paths
    cdef Vertex* vertices
    cdef Py_ssize_t count, room, vertex_count, vertex_room
    cdef Bounds bounds  # of the finite vertices; NaN if there is none
    cdef bint finite
    cdef bint nan_point  # which is also how WKB writes an empty one
    cdef const uint8_t* at
    cdef const uint8_t* end

    # No bytes read as an empty geometry.
    cdef int parse(self, const uint8_t* wkb, Py_ssize_t length) except -1 nogil
    # The same, and so does None.
    cdef int read(self, bytes wkb) except -1


cdef inline uint32_t word_at(const uint8_t* at) noexcept nogil:
    cdef uint32_t word
    memcpy(&word, at, 4)
    return word


cdef inline int coordinates_of(uint32_t code) noexcept nogil:
    """How many each vertex has under this type code."""
    return 2 + (code >= 1000) + (code >= 3000)
