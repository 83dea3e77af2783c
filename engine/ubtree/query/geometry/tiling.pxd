from libc.stdint cimport int32_t, uint8_t

from ubtree.columns.wkb cimport Bounds, Paths
from ubtree.curves.refine cimport Refiner
from ubtree.query.geometry.figure cimport Figure
from ubtree.query.geometry.outline cimport Outline


cpdef enum:
    TILES_A_WORD = 32
    MOST_TILES = 4096

cdef enum:
    MOST_SPLITS = 1024  # of four tiles, and a byte each
    MOST_WORDS = 128

# What a tile is to its geometry. The numbers are part of the file format.
cdef enum Role:
    EXTERIOR = 0
    BOUNDARY = 1
    INTERIOR = 2

cdef struct Tiling:
    uint8_t splits[MOST_SPLITS]
    int32_t first_below[MOST_SPLITS]  # for each split, that of its first boundary tile
    int count
    Bounds bounds
    Py_ssize_t most_tests  # of tiles against a figure, after which the geometry is sooner read


cdef class Tiler:
    cdef Outline outline
    cdef Refiner refiner

    # Fill the `count` bytes of a geometry's tiling. They are all 0 if it is to have none.
    cdef int fill(self, Paths shape, bint is_collection, uint8_t* splits, int count) except -1


# Call this once the other fields are set.
cdef void link(Tiling* tiling) noexcept nogil
# A bit for each `Role` among the smallest tiles that a box meets.
cdef int roles_in(const Tiling* tiling, Bounds box) noexcept nogil
# A bit for each `Position` that some part of the geometry has to the figure. The search ends with
# the first of the bits in `enough`.
cdef int positions_to(const Tiling* tiling, Figure figure, int enough) noexcept nogil
