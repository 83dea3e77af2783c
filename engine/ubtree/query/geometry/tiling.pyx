"""A row's tiling: a small quadtree over its bounding box, which spares reading a long geometry.

The tiles come from the refinement that `create_shapes` uses. Each split is a byte, with the role of
its four tiles. The splits are in breadth-first order: the box's own, and then one for each boundary
tile in turn, for as long as there is room. A byte of 0 leaves its tile whole.
"""

cimport cython
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memset

from ubtree.columns.wkb cimport Vertex
from ubtree.curves.refine cimport Piece
from ubtree.query.geometry.edges cimport MARGIN, SIDE_BITS, Spot, snapped
from ubtree.query.geometry.figure cimport CROSSING, OUTSIDE, Envelope, Position, boxes_meet
from ubtree.query.geometry.outline cimport in_world, is_drawable, scale_over

from functools import cache

from ubtree.curves.curve import layout_of


cdef enum:
    LEAST_VERTICES = 128  # fewer mostly lie in the row's own page, and are soon tested
    MOST_DEPTH = 15  # one short of single cells, which a `Refiner` takes for full
    # Units. So widened, even a tile that an edge only comes near has a point of the geometry.
    SLACK = 3 * MARGIN
    MOST_LISTED = 1 << 22  # meetings of an edge and a tile, beyond a few for each edge


@cache
def z_curve():
    return layout_of("z", [MOST_DEPTH + 1] * 2)


@cython.final
cdef class Tiler:
    def __cinit__(self):
        self.outline, self.refiner = Outline(z_curve(), (0, 0), (1, 1)), Refiner()

    cdef int fill(self, Paths shape, bint is_collection, uint8_t* splits, int count) except -1:
        cdef uint64_t starts[MOST_SPLITS]  # the first address of the tile of each split
        cdef int64_t unbounded = 1 << 30, most_listed = MOST_LISTED + 2 * shape.vertex_count
        cdef int done = 0, known = 1, depth = 0
        memset(splits, 0, count)
        # GEOS has its own view of what lies within a collection.
        if shape.vertex_count < LEAST_VERTICES or is_collection:
            return 0
        if not (shape.finite and is_drawable(shape.bounds)):
            return 0
        self.outline.place_over_bounds(shape)
        self.refiner.begin(self.outline)
        starts[0] = 0
        while done < known and depth < MOST_DEPTH and self.outline.used <= most_listed:
            self.refiner.halve_all(self.outline, &unbounded)
            self.refiner.halve_all(self.outline, &unbounded)
            done, known = known, note_level(self.refiner, starts, splits, done, known, count)
            depth += 1
        return 0


cdef int note_level(
    Refiner refiner, uint64_t* starts, uint8_t* splits, int first, int end, int room
) noexcept:
    """Fill the splits from `first` to `end`. Gives the end of those of the next level."""
    cdef const Piece* piece = refiner.pieces
    cdef const Piece* stop = piece + refiner.count
    cdef int known = end, split, quarter
    cdef uint64_t address
    for split in range(first, end):
        for quarter in range(4):
            address = starts[split] + (<uint64_t>quarter << refiner.left)
            while piece < stop and piece.last < address:
                piece += 1
            if piece == stop or piece.tile.first > address:
                continue
            splits[split] |= (<int>BOUNDARY if piece.count else <int>INTERIOR) << 2 * quarter
            if piece.count and known < room:
                starts[known] = address
                known += 1
    return known


cdef void link(Tiling* tiling) noexcept nogil:
    cdef int below = 1, split, quarter
    for split in range(tiling.count):
        tiling.first_below[split] = below
        for quarter in range(4):
            below += tiling.splits[split] >> 2 * quarter & 3 == BOUNDARY


cdef struct Search:
    const Tiling* tiling
    Envelope box  # in units
    int found
    int enough
    Py_ssize_t tests  # that are left


cdef inline Spot units_of(const Tiling* tiling, Vertex vertex) noexcept nogil:
    """As the outline had it. What lies beyond the bounds counts to the tile at their edge."""
    cdef Vertex scale = scale_over(tiling.bounds), low = tiling.bounds.low
    cdef int64_t last = (<int64_t>1 << SIDE_BITS) - 1
    return Spot(
        min(max(snapped((vertex.x - low.x) * scale.x), 0), last),
        min(max(snapped((vertex.y - low.y) * scale.y), 0), last),
    )


cdef int search_in(const Tiling* tiling, Bounds box, Figure figure, int enough) noexcept nogil:
    cdef Spot low = units_of(tiling, box.low), high = units_of(tiling, box.high)
    low, high = Spot(low.x - SLACK, low.y - SLACK), Spot(high.x + SLACK, high.y + SLACK)
    cdef Search search = Search(tiling, Envelope(low, high), 0, enough, tiling.most_tests)
    visit(&search, figure, 0, 1, Spot(0, 0))
    return search.found


cdef int roles_in(const Tiling* tiling, Bounds box) noexcept nogil:
    if not boxes_meet(&box, &tiling.bounds):
        return 1 << EXTERIOR
    return search_in(tiling, box, None, 0)


cdef int positions_to(const Tiling* tiling, Figure figure, int enough) noexcept nogil:
    return search_in(tiling, figure.hull, figure, enough)


cdef void visit(Search* search, Figure figure, int split, int depth, Spot parent) noexcept nogil:
    """Go through the tiles of a split. Without a figure it is their roles that are noted."""
    cdef const Tiling* tiling = search.tiling
    cdef int below = tiling.first_below[split] - 1, shift = SIDE_BITS - depth, quarter, role
    cdef Position position
    cdef bint is_near
    cdef Spot tile
    for quarter in range(4):
        role = tiling.splits[split] >> 2 * quarter & 3
        below += role == BOUNDARY
        tile = Spot(2 * parent.x + (quarter & 1), 2 * parent.y + (quarter >> 1))
        is_near = (
            search.box.low.x >> shift <= tile.x <= search.box.high.x >> shift
            and search.box.low.y >> shift <= tile.y <= search.box.high.y >> shift
        )
        if not (is_near if figure is None else role != EXTERIOR):
            continue
        position = CROSSING
        if figure is not None:
            position = OUTSIDE
            if is_near:
                search.tests -= 1
                if search.tests < 0:
                    search.found |= 1 << CROSSING
                    return
                position = figure.position_of(in_world(tiling.bounds, tile, tile, depth, SLACK))
        if position == CROSSING and role == BOUNDARY and is_split(tiling, below, depth):
            visit(search, figure, below, depth + 1, tile)
        else:
            search.found |= 1 << (role if figure is None else <int>position)
        if search.found & search.enough:
            return


cdef inline bint is_split(const Tiling* tiling, int split, int depth) noexcept nogil:
    return split < tiling.count and tiling.splits[split] and depth < MOST_DEPTH
