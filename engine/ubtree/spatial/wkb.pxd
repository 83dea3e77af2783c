# A geometry's paths and vertices, read from WKB.

from libc.stdint cimport int64_t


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


cdef class Paths:
    cdef Path* paths
    cdef Vertex* vertices
    cdef Py_ssize_t count, room, vertex_count, vertex_room
    cdef Bounds bounds  # of no use without vertices
    cdef bint finite
    cdef bint nan_point  # which is also how WKB writes an empty one
    cdef const unsigned char* at
    cdef const unsigned char* end

    # None reads as an empty geometry.
    cdef int read(self, bytes wkb) except -1
    cdef int64_t read_count(self) except -1
    cdef int read_path(self, int64_t count, Role role) except -1
