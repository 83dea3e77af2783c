# The Hilbert curve over the cells of a Z-curve whose dimensions have equal bits, interleaved in
# turn with the last dimension giving the most significant bit.

from ubtree.curves.zorder cimport Corners, Curve
from ubtree.native cimport Address


# The Hilbert address of the cell whose Z-address is `z`, and back.
cdef Address hilbert_of(const Curve* curve, Address z) noexcept nogil
cdef Address z_of(const Curve* curve, Address hilbert) noexcept nogil

# Whether any, or every, cell of the closed stretch of Hilbert addresses lies in the box. The box
# is not empty and holds the Z-addresses of its corners. `last` may exceed the end of the curve.
cdef bint hilbert_meets(
    const Curve* curve, const Corners* box, Address first, Address last
) noexcept nogil
cdef bint hilbert_covers(
    const Curve* curve, const Corners* box, Address first, Address last
) noexcept nogil
