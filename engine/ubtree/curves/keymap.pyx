"""The monotone map from a column's values to 48-bit positions, linear between knots.

It may send many values to one position. It only places rows: filters look at the values.
"""

cimport cython
from libc.math cimport INFINITY, NAN
from libc.stdint cimport UINT64_MAX
from libc.stdlib cimport free
from libc.string cimport memchr, memcpy

from ubtree.columns.rowset cimport BYTES, F64, I64, NULL_VALUE, compare_texts
from ubtree.curves.ordinals cimport is_float, ordinal_of, read_ordinal
from ubtree.native cimport resize, swap_bytes, top_bit

from os.path import commonprefix

MAX_KNOTS = 4096
cdef Py_ssize_t OUTER_KNOTS = 17  # at each end of a learned map, far beyond the known values


@cython.final
cdef class KeyMap:
    """`knots` are stored values in rising order, the first of text being empty.

    Text has one position more than knots: where the last piece ends.
    """

    def __cinit__(self, int storage, knots, positions):
        cdef Py_ssize_t count = len(knots), i
        cdef Piece* piece
        self.storage = storage
        self.knots = knots = tuple(knots)
        self.positions = positions = tuple(positions)
        if not is_monotone(storage, knots, positions):
            raise ValueError("the key map is not monotone")
        resize(&self.map.starts, (count + 2) * sizeof(uint64_t))
        resize(&self.map.pieces, (count + 2) * sizeof(Piece))
        self.map.count = count
        self.map.floats = is_float(storage)
        for i in range(count):
            piece = &self.map.pieces[i]
            piece.position = positions[i]
            piece.span = positions[min(i + 1, len(positions) - 1)] - positions[i]
            following = knots[i + 1] if i + 1 < count else None
            if storage == BYTES:
                width = start_text_piece(piece, &self.map.starts[i], knots[i], following)
            else:
                self.map.starts[i] = ordinal_of(storage, knots[i])
                piece.origin = knots[i]
                width = 1 if following is None else following - knots[i]
            piece.slope = piece.span / <double>width
        if storage != BYTES:
            make_guide(&self.map)

    def __dealloc__(self):
        free(self.map.starts)
        free(self.map.pieces)
        free(self.map.guide)

    def position(self, value):
        """Where a stored value lies."""
        if self.storage == BYTES:
            return text_position(&self.map, Text(<bytes?>value, len(value)))
        return number_position(&self.map, ordinal_of(self.storage, value))


cdef bint is_monotone(int storage, tuple knots, tuple positions) except -1:
    if not 0 < len(knots) <= MAX_KNOTS or len(positions) != len(knots) + (storage == BYTES):
        return False
    if storage == BYTES and knots[0] != b"":
        return False
    return (
        all([knot == knot for knot in knots])
        and all([a < b for a, b in zip(knots, knots[1:])])
        and all([a <= b for a, b in zip((0, *positions), (*positions, 2**48 - 1))])
    )


cdef int make_guide(Map* map) except -1:
    """The cells span the middle knots and half as much again on each side, not the far tails."""
    cdef Py_ssize_t first = min(OUTER_KNOTS + map.count // 32, (map.count - 1) // 2)
    cdef Py_ssize_t last = map.count - 1 - first, at = 0, cell
    cdef uint64_t span = map.starts[last] - map.starts[first], margin
    cdef double width = map.pieces[last].origin - map.pieces[first].origin
    map.starts[map.count] = map.starts[map.count + 1] = UINT64_MAX
    map.pieces[map.count].origin = map.pieces[map.count + 1].origin = NAN
    map.guide_shift = top_bit(span // (GUIDE_CELLS // 2)) + 1
    margin = min(map.starts[first], <uint64_t>(GUIDE_CELLS // 4) << map.guide_shift)
    map.guide_start = map.starts[first] - margin
    map.guide_origin = map.pieces[first].origin - width / 2
    map.guide_scale = GUIDE_CELLS / 2.0 / width if width > 0 else 0
    if not (0 < map.guide_scale < INFINITY and map.guide_origin > -INFINITY):  # one cell for all
        map.guide_origin = NAN
    resize(&map.guide, GUIDE_CELLS * sizeof(uint16_t))
    for cell in range(GUIDE_CELLS):
        while at + 1 < map.count and cell_of_knot(map, at + 1) < cell:
            at += 1
        map.guide[cell] = at
    return 0


cdef inline Py_ssize_t cell_of_knot(const Map* map, Py_ssize_t at) noexcept:
    if map.floats:
        return float_cell(map, map.pieces[at].origin)
    return integer_cell(map, map.starts[at])


cdef object start_text_piece(Piece* piece, uint64_t* start, bytes knot, bytes following):
    cdef uint64_t end = UINT64_MAX
    piece.boundary = Text(knot, len(knot))
    piece.shared = 0
    if following is not None:
        piece.shared = len(commonprefix([knot, following]))
        end = eight_bytes(Text(following, len(following)), piece.shared)
    start[0] = eight_bytes(piece.boundary, piece.shared)
    return end - start[0] or 1


cdef inline uint64_t eight_bytes(Text text, Py_ssize_t skip) noexcept nogil:
    cdef uint64_t word = 0
    if text.length > skip:
        memcpy(&word, text.start + skip, min(8, text.length - skip))
    return swap_bytes(word)


cdef bint read_ordinals(
    const Series* series, Py_ssize_t start, Py_ssize_t stop, uint64_t* ordinals
) noexcept nogil:
    cdef const uint8_t* values = series.values + start * series.width
    cdef int storage = series.storage, sound = True
    cdef Py_ssize_t i
    if storage == BYTES or (
        series.states != NULL and memchr(series.states + start, NULL_VALUE, stop - start)
    ):
        return False
    if storage == F64:  # a constant type takes the test out of the loop
        for i in range(stop - start):
            sound &= read_ordinal(F64, values, i, &ordinals[i])
    elif storage == I64:
        for i in range(stop - start):
            read_ordinal(I64, values, i, &ordinals[i])
    else:
        for i in range(stop - start):
            sound &= read_ordinal(storage, values, i, &ordinals[i])
    return sound


cdef uint64_t text_position(const Map* map, Text text) noexcept nogil:
    cdef Py_ssize_t at = 0, count = map.count, half
    while count > 1:
        half = count >> 1
        if compare_texts(map.pieces[at + half].boundary, text) <= 0:
            at += half
        count -= half
    cdef const Piece* piece = &map.pieces[at]
    return along(piece, <double>(eight_bytes(text, piece.shared) - map.starts[at]))
