from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcmp

from ubtree.curves.ordinals cimport float_of
from ubtree.storage.rowset cimport Series, Text


cpdef enum:
    POSITION_BITS = 48

# A piece of the map starts at each knot.
cdef struct Piece:
    uint64_t position
    double span
    double slope
    double origin  # the knot's value, for floats
    Text boundary  # the knot's value, for text
    Py_ssize_t shared  # leading bytes that all text in the piece has in common

cdef struct Map:
    Py_ssize_t count
    uint64_t* starts  # the knots' ordinals; for text, their first 8 bytes after `shared`
    Piece* pieces
    bint floats


cdef class KeyMap:
    cdef Map map
    cdef readonly int storage
    cdef readonly tuple knots
    cdef readonly tuple positions


cdef inline int compare_texts(Text a, Text b) noexcept nogil:
    cdef Py_ssize_t common = min(a.length, b.length)
    cdef int order = memcmp(a.start, b.start, common) if common else 0
    return order if order else (a.length > b.length) - (a.length < b.length)


cdef inline uint64_t along(const Piece* piece, double distance) noexcept nogil:
    cdef double step = distance * piece.slope
    # Written so that the NaN of infinity times zero takes the end of the piece.
    return piece.position + <int64_t>(step if step < piece.span else piece.span)


cdef inline uint64_t position_in(const Map* map, Py_ssize_t at, uint64_t ordinal) noexcept nogil:
    if ordinal <= map.starts[0]:
        return map.pieces[0].position
    if map.floats:
        return along(&map.pieces[at], float_of(ordinal) - map.pieces[at].origin)
    return along(&map.pieces[at], <double>(ordinal - map.starts[at]))


cdef inline uint64_t number_position(const Map* map, uint64_t ordinal) noexcept nogil:
    cdef Py_ssize_t at = 0, count = map.count, half
    while count > 1:
        half = count >> 1
        at += half & -<Py_ssize_t>(map.starts[at + half] <= ordinal)
        count -= half
    return position_in(map, at, ordinal)


# False if the rows hold text, a null or NaN.
cdef bint read_ordinals(
    const Series* series, Py_ssize_t start, Py_ssize_t stop, uint64_t* ordinals
) noexcept nogil
# Replaces the ordinals by their positions.
cdef void number_positions(const Map* map, uint64_t* ordinals, Py_ssize_t count) noexcept nogil
cdef uint64_t text_position(const Map* map, Text text) noexcept nogil
