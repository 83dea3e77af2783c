"""The Z-curve with any order-preserving interleaving of bits, and its jumps into and out of a box.

Under one dimension's mask, addresses compare as that dimension's keys do. So both jumps work on
whole addresses, in a few steps for each dimension rather than one for each bit.
"""

cimport cython

from ubtree.native cimport ADDRESS_MAX, bit_at, bits_below, popcount, top_bit


@cython.final
cdef class ZCurve:
    """`order` names the dimension that gives each bit of the address, most significant first."""

    def __cinit__(self, int dimensions, order):
        cdef Curve* curve = &self.curve
        cdef int d, position = len(order)
        if not 0 <= dimensions <= MAX_AXES or position > 128:
            raise ValueError("an address has at most 32 dimensions and 128 bits")
        curve.dimensions = dimensions
        curve.length = position
        for d in order:
            if not 0 <= d < dimensions or curve.bits[d] == 63:
                raise ValueError("each bit must come from a dimension, and at most 63 from one")
            position -= 1
            curve.masks[d] |= bit_at(position)
            curve.bits[d] += 1
        for d in range(dimensions):
            curve.low_bits[d] = popcount(<uint64_t>curve.masks[d])

    def encode(self, keys):
        return to_int(address_of(&self.curve, keys))

    def decode(self, address):
        return tuple([
            gather(&self.curve, d, from_int(address)) for d in range(self.curve.dimensions)
        ])

    def next_jump_in(self, lows, highs, address):
        """The first address from `address` on that lies in the box, or None."""
        cdef Corners box = Corners(address_of(&self.curve, lows), address_of(&self.curve, highs))
        cdef Address at = from_int(address)
        return to_int(at) if jump_in(&self.curve, &box, &at) else None

    def next_jump_out(self, lows, highs, address):
        """From an address in the box, the last one before the curve leaves it."""
        cdef Corners box = Corners(address_of(&self.curve, lows), address_of(&self.curve, highs))
        return to_int(jump_out(&self.curve, &box, from_int(address)))


cdef Address address_of(const Curve* curve, keys) except? 0:
    cdef Address address = 0
    cdef int d
    for d in range(curve.dimensions):
        address |= spread(curve, d, keys[d])
    return address


cdef object to_int(Address address):
    return <object>high_half(address) << 64 | <object><uint64_t>address


cdef Address from_int(address) except? 0:
    return join_halves(address >> 64, address & 0xFFFFFFFFFFFFFFFF)


cdef inline bint advance(
    const Address* masks, int count, Address low, Address high, Address* address
) noexcept nogil:
    """Move to the first address from here on whose keys under `masks` lie in the box."""
    cdef Address at = address[0], wrong = 0, raisable = ADDRESS_MAX, mask, own, bound, result
    cdef int d
    for d in range(count):
        mask = masks[d]
        own = at & mask
        bound = low & mask
        if own < bound:
            wrong |= own ^ bound
        bound = high & mask
        if own > bound:
            wrong |= own ^ bound
        # A zero may become a one only from the bit at which the key falls below its upper bound.
        if own < bound:
            mask &= ~bits_below(top_bit(own ^ bound)) << 1
        raisable &= ~mask
    if not wrong:
        return True
    # The address must grow at or above the highest wrong bit; the lowest such place is nearest.
    raisable &= ~at & ~bits_below(top_bit(wrong))
    if not raisable:
        return False
    raisable &= ~raisable + 1
    at = (at | raisable) & ~(raisable - 1)
    result = at
    for d in range(count):
        mask = masks[d]
        own = at & mask
        bound = low & mask
        if own < bound:
            result ^= own ^ bound
    address[0] = result
    return True


cdef inline Address last_address(const Curve* curve) noexcept nogil:
    if curve.length == 128:
        return ADDRESS_MAX
    return bits_below(curve.length)


cdef bint jump_in(const Curve* curve, const Corners* box, Address* address) noexcept nogil:
    return (
        address[0] <= box.high
        and advance(curve.masks, curve.dimensions, box.low, box.high, address)
        and address[0] <= box.high
    )


cdef Address jump_out(const Curve* curve, const Corners* box, Address address) noexcept nogil:
    """The curve leaves the box where it first enters the half space beyond one of its sides."""
    cdef Address last = last_address(curve), mask, side, entry
    cdef int d
    for d in range(curve.dimensions):
        mask = curve.masks[d]
        side = box.high & mask
        entry = address
        if side != mask and advance(&mask, 1, (side | ~mask) + 1, mask, &entry) and entry <= last:
            last = entry - 1
        side = box.low & mask
        entry = address
        if side and advance(&mask, 1, 0, side - 1, &entry) and entry <= last:
            last = entry - 1
    return last


cdef bint meets(const Curve* curve, const Corners* box, Address first, Address last) noexcept nogil:
    """Whether any address of the region lies in the box."""
    return last >= box.low and jump_in(curve, box, &first) and first <= last


cdef bint covers(
    const Curve* curve, const Corners* box, Address first, Address last
) noexcept nogil:
    """Whether every address of the region lies in the box."""
    cdef Address entry = first
    if last > last_address(curve):
        last = last_address(curve)
    if last > box.high or not jump_in(curve, box, &entry) or entry != first:
        return False
    return jump_out(curve, box, first) >= last
