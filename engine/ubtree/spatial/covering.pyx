"""Covering many geometries or voxel sets with intervals, tiles or boxes.

Intervals and tiles come from curves/refine.pyx. For boxes, a geometry is drawn on a small raster
over its own bounds. Then the box whose best cut saves the most area is cut, again and again, and
both parts shrink to the cells that they hold.
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport UINT32_MAX, int64_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from ubtree.columns.wkb cimport Bounds, Paths
from ubtree.curves.permutations cimport Layout, ones
from ubtree.curves.refine cimport EMPTY, FULL, PARTIAL, Limits, Piece, Refiner, Region, Segments
from ubtree.native cimport lowest_bit, top_bit
from ubtree.native.growing cimport grow
from ubtree.query.geometry.edges cimport Spot
from ubtree.query.geometry.outline cimport Outline, in_world, is_drawable

import numpy as np


@cython.final
cdef class Voxels(Region):
    """A set of cells, as their distinct addresses in order. A tile remembers its slice of them."""

    cdef const uint64_t[::1] addresses

    cdef int place(self, const uint64_t[::1] addresses) except -1:
        if addresses.shape[0] > UINT32_MAX:
            raise OverflowError(f"it has more than {UINT32_MAX:,} voxels")
        self.addresses = addresses
        self.low, self.high = 0, ~<uint64_t>0
        return 0

    cdef int classify(self, const Piece* parent, Piece* piece) except -1:
        cdef int64_t start = 0, end = self.addresses.shape[0]
        if parent != NULL:
            start, end = parent.start, <int64_t>parent.start + parent.count
        piece.start = self.first_from(piece.tile.first, start, end)
        piece.count = self.first_from(piece.last + 1, piece.start, end) - piece.start
        if piece.count == 0:
            return EMPTY
        return FULL if piece.count > piece.last - piece.tile.first else PARTIAL

    cdef int64_t first_from(self, uint64_t address, int64_t start, int64_t end) noexcept:
        cdef int64_t middle
        while start < end:
            middle = (start + end) // 2
            if self.addresses[middle] < address:
                start = middle + 1
            else:
                end = middle
        return start


def cover_shapes(
    Layout layout not None,
    origin,
    scale,
    list shapes not None,
    int64_t most,
    double error,
    uint64_t min_gap,
    bint exhaustive,
    int fixed,
):
    """First addresses, last addresses, offsets and the shapes' sizes.

    In 2-D a shape is WKB, and in 3-D its sorted addresses. `most` is 0 and `error` negative for no
    bound. Unless `fixed` is negative, the result is tiles of at most 2**fixed cells.
    An `OverflowError` has a second argument: the position of the shape.
    """
    cdef bint flat = layout.halving.dimensions == 2
    cdef Region region = Outline(layout, origin, scale) if flat else Voxels(layout)
    cdef Paths paths = Paths()
    cdef Refiner refiner = Refiner()
    cdef Segments out = Segments()
    cdef Limits limits = Limits(most, 0, min_gap, exhaustive)
    offsets, sizes = np.zeros(len(shapes) + 1, np.int64), np.zeros(len(shapes))
    cdef int64_t[::1] ends = offsets
    cdef double[::1] size = sizes
    cdef int64_t i = 0
    try:
        for i in range(size.shape[0]):
            PyErr_CheckSignals()
            if flat:
                paths.read(shapes[i])
                if paths.count:
                    (<Outline>region).place(paths)
                    size[i] = (<Outline>region).size
            else:
                (<Voxels>region).place(shapes[i])
                size[i] = len(shapes[i])
            if size[i] > 0:
                limits.cells = 0 if error < 0 else size[i] * (1 + error)
                if fixed < 0:
                    refiner.cover(region, limits, out)
                else:
                    refiner.tile(region, fixed, limits, out)
            ends[i + 1] = out.count
    except OverflowError as problem:
        raise OverflowError(str(problem), i) from None
    addresses = out.to_array().view(np.int64)
    return addresses[0], addresses[1], offsets, sizes


cpdef enum:
    MAX_BOXES = 64

# For each axis, and each coordinate on it, a bit for each coordinate on the other axis.
cdef struct Raster:
    uint64_t lines[2][64]
    int bits

cdef struct Block:
    int low[2]
    int high[2]
    # Its best cut: the cells saved, and the last coordinate of the first part.
    int saving
    int axis
    int cut


cdef void draw(Raster* raster, Segments cells) noexcept:
    """The addresses are those of the compound curve."""
    cdef uint64_t address, x, y
    cdef int64_t i
    memset(raster.lines, 0, sizeof(raster.lines))
    for i in range(cells.count):
        for address in range(cells.items[i].first, cells.items[i].last + 1):
            x, y = address & ones(raster.bits), address >> raster.bits
            raster.lines[0][x] |= <uint64_t>1 << y
            raster.lines[1][y] |= <uint64_t>1 << x


cdef inline uint64_t line_of(const Raster* raster, const Block* block, int axis, int at) noexcept:
    return raster.lines[axis][at] & ones(block.high[1 - axis] + 1) & ~ones(block.low[1 - axis])


cdef inline int span(uint64_t bits) noexcept:
    return top_bit(bits) - lowest_bit(bits) + 1


cdef void fit(const Raster* raster, Block* block) noexcept:
    """Shrink a block that holds a cell, and find its best cut."""
    cdef int axis, at, edge, area, saving
    cdef int after[64]
    cdef uint64_t across, line
    for axis in range(2):
        across = 0
        for at in range(block.low[axis], block.high[axis] + 1):
            across |= line_of(raster, block, axis, at)
        block.low[1 - axis], block.high[1 - axis] = lowest_bit(across), top_bit(across)
    area = (block.high[0] - block.low[0] + 1) * (block.high[1] - block.low[1] + 1)
    block.saving = 0
    for axis in range(2):
        across, edge = 0, block.high[axis]
        for at in range(block.high[axis], block.low[axis], -1):
            line = line_of(raster, block, axis, at)
            across |= line
            edge = at if line else edge
            after[at - 1] = (block.high[axis] - edge + 1) * span(across)
        across = 0
        for at in range(block.low[axis], block.high[axis]):
            line = line_of(raster, block, axis, at)
            across |= line
            saving = area - after[at] - (at - block.low[axis] + 1) * span(across)
            if line and saving > block.saving:
                block.saving, block.axis, block.cut = saving, axis, at


cdef int cut_up(const Raster* raster, Block* blocks, int most) noexcept:
    cdef int count = 1, i
    cdef Block* best
    blocks.low[0] = blocks.low[1] = 0
    blocks.high[0] = blocks.high[1] = ones(raster.bits)
    fit(raster, blocks)
    while count < most:
        best = blocks
        for i in range(1, count):
            if blocks[i].saving > best.saving:
                best = blocks + i
        if best.saving == 0:
            break
        blocks[count] = best[0]
        blocks[count].low[best.axis] = best.cut + 1
        best.high[best.axis] = best.cut
        fit(raster, best)
        fit(raster, blocks + count)
        count += 1
    return count


cdef Bounds box_of(const Block* block, int bits, Bounds whole) noexcept:
    cdef Spot low = Spot(block.low[0], block.low[1]), high = Spot(block.high[0], block.high[1])
    return in_world(whole, low, high, bits, 1)


def box_shapes(Layout rows not None, list wkbs not None, int most):
    """The boxes and the offsets. `rows` is the compound curve of the raster.

    A shape that is too narrow or too wide for a raster keeps its bounding box.
    """
    cdef Outline outline = Outline(rows, (0, 0), (1, 1))
    cdef Paths shape = Paths()
    cdef Refiner refiner = Refiner()
    cdef Segments cells = Segments()
    cdef Raster raster
    cdef Block[<int>MAX_BOXES] blocks
    cdef Bounds* found = NULL
    cdef Py_ssize_t i, count = 0, room = 0
    cdef double[:, ::1] copy
    cdef int part
    if not 1 <= most <= MAX_BOXES or outline.bits > 6:
        raise ValueError("too many boxes, or too fine a raster")
    raster.bits = outline.bits
    offsets = np.zeros(len(wkbs) + 1, np.int64)
    cdef int64_t[::1] ends = offsets
    try:
        for i in range(ends.shape[0] - 1):
            PyErr_CheckSignals()
            shape.read(wkbs[i])
            grow(&found, &room, count + most, sizeof(Bounds))
            if is_drawable(shape.bounds):
                outline.place_over_bounds(shape)
                cells.count = 0
                refiner.cover(outline, Limits(0, 0, 0, True), cells)
                draw(&raster, cells)
                for part in range(cut_up(&raster, blocks, most)):
                    found[count] = box_of(&blocks[part], raster.bits, shape.bounds)
                    count += 1
            elif shape.count:
                found[count] = shape.bounds
                count += 1
            ends[i + 1] = count
        copy = result = np.empty((count, 4))
        if count:
            memcpy(&copy[0, 0], found, count * sizeof(Bounds))
    finally:
        free(found)
    return result, offsets
