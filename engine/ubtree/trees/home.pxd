# The home cell of a key map: the positions that the values it has learned fill evenly.

from libc.stdint cimport uint64_t

from ubtree.curves.keymap cimport POSITION_BITS, Map
from ubtree.trees.tree cimport Tree


cdef inline uint64_t home_start() noexcept nogil:
    return <uint64_t>1 << (POSITION_BITS - 2)


cdef inline uint64_t home_size(Tree tree) noexcept nogil:
    cdef int spare = (tree.curve.length - tree.cell_bits) // tree.dimensions
    return <uint64_t>1 << (POSITION_BITS - spare)


cdef inline Py_ssize_t piece_at(const Map* map, uint64_t position) noexcept nogil:
    cdef Py_ssize_t at = 0, count = map.count, half
    while count > 1:
        half = count >> 1
        at += half & -<Py_ssize_t>(map.pieces[at + half].position <= position)
        count -= half
    return at
