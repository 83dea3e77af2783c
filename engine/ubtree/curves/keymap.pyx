"""The monotone map from a column's values to 48-bit positions, linear between knots.

It may send many values to one position. It only places rows: filters look at the values.
"""

cimport cython
from libc.stdint cimport UINT64_MAX
from libc.stdlib cimport free
from libc.string cimport memchr, memcpy

from ubtree.curves.ordinals cimport is_float, ordinal_of, read_ordinal
from ubtree.native cimport resize, swap_bytes
from ubtree.storage.rowset cimport BYTES, F64, I64, NULL_VALUE

from os.path import commonprefix

MAX_KNOTS = 4096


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
        resize(&self.map.starts, count * sizeof(uint64_t))
        resize(&self.map.pieces, count * sizeof(Piece))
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

    def __dealloc__(self):
        free(self.map.starts)
        free(self.map.pieces)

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


cdef void number_positions(const Map* map, uint64_t* ordinals, Py_ssize_t count) noexcept nogil:
    """Four searches go in step, since one alone would mostly wait for its own loads."""
    cdef Map own = map[0]
    cdef const uint64_t* a
    cdef const uint64_t* b
    cdef const uint64_t* c
    cdef const uint64_t* d
    cdef Py_ssize_t left, half
    while count >= 4:
        a = b = c = d = own.starts
        left = own.count
        while left > 1:
            half = left >> 1
            a = a + half if a[half] <= ordinals[0] else a
            b = b + half if b[half] <= ordinals[1] else b
            c = c + half if c[half] <= ordinals[2] else c
            d = d + half if d[half] <= ordinals[3] else d
            left -= half
        ordinals[0] = position_in(&own, a - own.starts, ordinals[0])
        ordinals[1] = position_in(&own, b - own.starts, ordinals[1])
        ordinals[2] = position_in(&own, c - own.starts, ordinals[2])
        ordinals[3] = position_in(&own, d - own.starts, ordinals[3])
        ordinals += 4
        count -= 4
    for left in range(count):
        ordinals[left] = number_position(map, ordinals[left])


cdef uint64_t text_position(const Map* map, Text text) noexcept nogil:
    cdef Py_ssize_t at = 0, count = map.count, half
    while count > 1:
        half = count >> 1
        if compare_texts(map.pieces[at + half].boundary, text) <= 0:
            at += half
        count -= half
    cdef const Piece* piece = &map.pieces[at]
    return along(piece, <double>(eight_bytes(text, piece.shared) - map.starts[at]))
