from libc.stdint cimport uint64_t

from ubtree.native cimport Address, deposit, extract, high_half, join_halves


cpdef enum:
    MAX_AXES = 32  # each of 16 dimensions may be an extent with two ends

cdef struct Curve:
    Address masks[32]  # the bits of the address that each dimension gives
    int bits[32]
    int low_bits[32]  # those of them in the low half
    int dimensions
    int length

# A box of keys, as the addresses of its lowest and highest corners.
cdef struct Corners:
    Address low
    Address high


cdef class ZCurve:
    cdef Curve curve


cdef inline Address spread(const Curve* curve, int dimension, uint64_t key) noexcept nogil:
    cdef Address mask = curve.masks[dimension]
    return join_halves(
        deposit(key >> curve.low_bits[dimension], high_half(mask)), deposit(key, <uint64_t>mask)
    )


cdef inline uint64_t gather(const Curve* curve, int dimension, Address address) noexcept nogil:
    cdef Address mask = curve.masks[dimension]
    cdef uint64_t high = extract(high_half(address), high_half(mask))
    return high << curve.low_bits[dimension] | extract(<uint64_t>address, <uint64_t>mask)


cdef bint jump_in(const Curve* curve, const Corners* box, Address* address) noexcept nogil
cdef Address jump_out(const Curve* curve, const Corners* box, Address address) noexcept nogil
cdef bint meets(const Curve* curve, const Corners* box, Address first, Address last) noexcept nogil
cdef bint covers(const Curve* curve, const Corners* box, Address first, Address last) noexcept nogil
