from libc.math cimport INFINITY
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint64_t

from ubtree.columns.rowset cimport Series, Text
from ubtree.curves.ordinals cimport float_of, float_ordinal


cpdef enum:
    POSITION_BITS = 48

cdef enum:
    GUIDE_CELLS = 2048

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
    Piece* pieces  # for numbers, both lists go on with two items that no value exceeds
    bint floats
    # Numbers fall into even cells, and `guide` has the last piece that starts before each.
    uint16_t* guide
    uint64_t guide_start  # an ordinal
    int guide_shift  # for integers
    double guide_origin  # for floats
    double guide_scale


cdef class KeyMap:
    cdef Map map
    cdef readonly int storage
    cdef readonly tuple knots
    cdef readonly tuple positions


cdef inline uint64_t along(const Piece* piece, double distance) noexcept nogil:
    cdef double step = distance * piece.slope
    # Written so that the NaN of infinity times zero takes the end of the piece.
    return piece.position + <int64_t>(step if step < piece.span else piece.span)


cdef inline Py_ssize_t float_cell(const Map* map, double value) noexcept nogil:
    cdef double place = (value - map.guide_origin) * map.guide_scale
    place = place if place > 0 else 0
    return <Py_ssize_t>(place if place < GUIDE_CELLS - 1 else GUIDE_CELLS - 1)


cdef inline Py_ssize_t integer_cell(const Map* map, uint64_t ordinal) noexcept nogil:
    ordinal = (max(ordinal, map.guide_start) - map.guide_start) >> map.guide_shift
    return min(ordinal, <uint64_t>GUIDE_CELLS - 1)


cdef inline Py_ssize_t search_piece(const Map* map, uint64_t ordinal) noexcept nogil:
    cdef Py_ssize_t at = 0, count = map.count, half
    while count > 1:
        half = count >> 1
        at += half & -<Py_ssize_t>(map.starts[at + half] <= ordinal)
        count -= half
    return at


cdef inline const Piece* float_piece(const Map* map, Py_ssize_t cell, double value) noexcept nogil:
    """The piece of a value in that cell of the guide. Few cells have more than one knot."""
    cdef const Piece* piece = &map.pieces[map.guide[cell]]
    if piece[2].origin <= value:
        return &map.pieces[search_piece(map, float_ordinal(value))]
    return piece + (piece[1].origin <= value)


cdef inline Py_ssize_t integer_piece(const Map* map, uint64_t ordinal) noexcept nogil:
    """As `float_piece`, but the number of the piece."""
    cdef Py_ssize_t at = map.guide[integer_cell(map, ordinal)]
    if map.starts[at + 2] <= ordinal:
        return search_piece(map, ordinal)
    return at + (map.starts[at + 1] <= ordinal)


cdef inline uint64_t float_position(const Map* map, double value) noexcept nogil:
    cdef const Piece* piece = float_piece(map, float_cell(map, value), value)
    if value <= map.pieces[0].origin:
        return piece.position
    return along(piece, value - piece.origin)


cdef inline uint64_t integer_position(const Map* map, uint64_t ordinal) noexcept nogil:
    if ordinal <= map.starts[0]:
        return map.pieces[0].position
    cdef Py_ssize_t at = integer_piece(map, ordinal)
    return along(&map.pieces[at], <double>(ordinal - map.starts[at]))


cdef inline uint64_t number_position(const Map* map, uint64_t ordinal) noexcept nogil:
    if not map.floats:
        return integer_position(map, ordinal)
    ordinal = min(max(ordinal, float_ordinal(-INFINITY)), float_ordinal(INFINITY))
    return float_position(map, float_of(ordinal))


# False if the rows hold text, a null or NaN.
cdef bint read_ordinals(
    const Series* series, Py_ssize_t start, Py_ssize_t stop, uint64_t* ordinals
) noexcept nogil
cdef uint64_t text_position(const Map* map, Text text) noexcept nogil
