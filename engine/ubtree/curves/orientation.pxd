# How the Hilbert curve lies in a cube, and how it lies in each of the cube's 2**d children.
#
# A child is named by its `corner`, one bit for each dimension as in a digit of a Z-address, or by
# its `rank` on the curve. Once mirrored and rotated, the corner is the Gray code of the rank.

from libc.stdint cimport uint32_t

from ubtree.native cimport lowest_bit


cdef struct Orientation:
    uint32_t mirror  # the corner at which the curve enters
    int turn


cdef inline uint32_t rotated(uint32_t digit, int steps, int dimensions) noexcept nogil:
    """Rotate to the right by 0 to `dimensions` steps."""
    return (digit >> steps | digit << (dimensions - steps)) & ((<uint32_t>1 << dimensions) - 1)


cdef inline uint32_t corner_of(Orientation lie, uint32_t rank, int dimensions) noexcept nogil:
    return rotated(rank ^ rank >> 1, dimensions - lie.turn, dimensions) ^ lie.mirror


cdef inline uint32_t rank_of(Orientation lie, uint32_t corner, int dimensions) noexcept nogil:
    cdef uint32_t rank = rotated(corner ^ lie.mirror, lie.turn, dimensions)
    rank ^= rank >> 1
    rank ^= rank >> 2
    rank ^= rank >> 4
    return rank ^ rank >> 8


cdef inline Orientation in_child(Orientation lie, uint32_t rank, int dimensions) noexcept nogil:
    cdef uint32_t before = rank - (rank != 0), even = before & ~<uint32_t>1
    cdef int axis = lowest_bit(~(before | (rank != 0)))
    lie.mirror ^= rotated(even ^ even >> 1, dimensions - lie.turn, dimensions)
    lie.turn += 1 + (axis if axis < dimensions else 0)
    lie.turn -= dimensions if lie.turn >= dimensions else 0
    return lie
