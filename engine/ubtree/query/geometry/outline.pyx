"""A geometry as a region of a grid: which tiles it meets, never missing one.

Its vertices are snapped to integer units, as edges.pxd describes. A tile that meets
no edge lies wholly inside or outside, which the parity of the crossings on the way to its probe,
the middle of its lowest cell, tells for each polygon.
"""

cimport cython
from libc.math cimport fabs, ldexp
from libc.stdint cimport uint64_t
from libc.stdlib cimport free, llabs

from ubtree.columns.wkb cimport HOLE, LINE, Path
from ubtree.curves.permutations cimport Layout, ones
from ubtree.curves.refine cimport EMPTY, FULL, PARTIAL
from ubtree.native.growing cimport grow
from ubtree.query.geometry.edges cimport crosses, meets, reach_of_grid, snapped


cdef enum:
    MAX_LISTED = 1 << 28
    # The marks in a tile's list: a polygon that has the probe outside or inside it, or lines.
    OUTSIDE = -1
    INSIDE = -2
    LINES = -3

cdef int64_t SIDE = <int64_t>1 << UNIT_BITS
cdef int64_t REACH = reach_of_grid()
cdef int64_t BEYOND = 2 * REACH


cdef inline int64_t on_grid(int64_t units) noexcept:
    return min(max(units, 0), SIDE - 1)


cdef inline bint is_far(Spot spot) noexcept:
    return llabs(spot.x) == REACH or llabs(spot.y) == REACH


cdef inline bint fills(const Edge* edge, Spot low, Spot high, int64_t cell) noexcept:
    """Whether a far edge meets every cell of a tile, as it does if it meets two opposite ones."""
    return (
        meets(edge, low, Spot(on_grid(low.x) + cell - 1, on_grid(low.y) + cell - 1))
        and meets(edge, Spot(on_grid(high.x) - cell + 1, on_grid(high.y) - cell + 1), high)
    )


cdef bint is_rectangle(Paths shape) noexcept:
    cdef const Vertex* v = shape.vertices
    if shape.count != 1 or shape.paths.role == LINE or shape.vertex_count != 5:
        return False
    return (v[4].x == v[0].x and v[4].y == v[0].y) and (
        (v[0].x == v[1].x and v[1].y == v[2].y and v[2].x == v[3].x and v[3].y == v[0].y)
        or (v[0].y == v[1].y and v[1].x == v[2].x and v[2].y == v[3].y and v[3].x == v[0].x)
    )


@cython.final
cdef class Outline(Region):
    def __init__(self, Layout layout not None, origin, scale):
        Region.__init__(self, layout)
        self.bits = layout.halving.length // 2
        if self.curve.dimensions != 2 or self.curve.shifts[1] != self.bits or self.bits > 31:
            raise ValueError("an outline needs a square grid of at most 31 bits a side")
        self.origin, self.scale = Vertex(origin[0], origin[1]), Vertex(scale[0], scale[1])

    def __dealloc__(self):
        free(self.edges)
        free(self.lists)
        free(self.older)

    cdef inline Spot spot_of(self, Vertex vertex) noexcept:
        return Spot(
            snapped((vertex.x - self.origin.x) * self.scale.x),
            snapped((vertex.y - self.origin.y) * self.scale.y),
        )

    cdef inline Spot cell_of(self, Spot spot) noexcept:
        cdef int fine = UNIT_BITS - self.bits
        return Spot(on_grid(spot.x) >> fine, on_grid(spot.y) >> fine)

    cdef inline Spot probe_of(self, const Piece* piece) noexcept:
        cdef int64_t x = piece.tile.corner & ones(self.bits), y = piece.tile.corner >> self.bits
        cdef int half = UNIT_BITS - self.bits - 1
        return Spot((2 * x + 1) << half, (2 * y + 1) << half)

    cdef int place(self, Paths shape) except -1:
        cdef int64_t p, i, count = 0, wanted = shape.vertex_count + shape.count
        cdef double area = 0, ring, passed = 0, around = 0, steps
        cdef Spot start, a, b, cell, before
        cdef Path path
        if wanted > MAX_LISTED:
            raise OverflowError(f"it has more than {MAX_LISTED:,} vertices")
        grow(&self.edges, &self.edge_room, wanted, sizeof(Edge))
        grow(&self.older, &self.older_room, wanted + 1, sizeof(int32_t))
        self.used = 0
        for p in range(shape.count):
            path = shape.paths[p]
            if path.role != HOLE or p == 0:
                self.older[self.used] = LINES if path.role == LINE else OUTSIDE
                self.used += 1
            start = b = self.spot_of(shape.vertices[path.start])
            cell, ring, steps = self.cell_of(b), 0, 1
            # A ring ends where it began, and a point is an edge from itself to itself.
            for i in range(1, max(2, path.count + (path.role != LINE))):
                a, before = b, cell
                b = self.spot_of(shape.vertices[path.start + i]) if i < path.count else start
                if i > 1 and a.x == b.x and a.y == b.y:
                    continue
                cell = self.cell_of(b)
                steps += llabs(cell.x - before.x) + llabs(cell.y - before.y)
                ring += <double>(on_grid(b.x) - on_grid(a.x)) * (
                    on_grid(a.y) + on_grid(b.y) - 2 * on_grid(start.y)
                )
                self.edges[count] = Edge(a, b, is_far(a) or is_far(b))
                self.older[self.used] = count
                self.used += 1
                count += 1
            if path.role == LINE:
                passed += steps
            else:
                area += -fabs(ring) if path.role == HOLE else fabs(ring)
                around += steps
        area = ldexp(area, 2 * (self.bits - UNIT_BITS) - 1)
        self.size = passed + (area if area > 0 else around)
        a = self.cell_of(self.spot_of(shape.bounds.low))
        b = self.cell_of(self.spot_of(shape.bounds.high))
        self.low, self.high = a.y << self.bits | a.x, b.y << self.bits | b.x
        self.rectangle = is_rectangle(shape)
        return 0

    cdef int place_over_bounds(self, Paths shape) except -1:
        self.origin, self.scale = shape.bounds.low, scale_over(shape.bounds)
        return self.place(shape)

    cdef int classify(self, const Piece* parent, Piece* piece) except -1:
        if self.rectangle:
            return Region.classify(self, parent, piece)
        cdef uint64_t top = ones(self.bits), near = piece.tile.corner, far = near | piece.tile.open
        cdef int fine = UNIT_BITS - self.bits
        cdef Spot low, high, start, probe = self.probe_of(piece)
        cdef const int32_t* entry = self.older
        cdef const int32_t* end
        cdef const Edge* edge
        cdef int64_t used, mark
        cdef int32_t kind
        cdef bint moved, odd
        if parent == NULL:
            start, end = Spot(-BEYOND, probe.y), entry + self.used
            self.used = 0
        else:
            entry += parent.start
            start, end = self.probe_of(parent), entry + parent.count
        low.x = <int64_t>(near & top) << fine if near & top else -BEYOND
        low.y = <int64_t>(near >> self.bits) << fine if near >> self.bits else -BEYOND
        high.x = (<int64_t>((far & top) + 1) << fine) - 1 if far & top != top else BEYOND
        high.y = (<int64_t>((far >> self.bits) + 1) << fine) - 1
        high.y = BEYOND if high.y == SIDE - 1 else high.y
        if self.used > MAX_LISTED:
            raise OverflowError(f"its edges meet tiles more than {MAX_LISTED:,} times")
        grow(&self.lists, &self.room, self.used + (end - entry), sizeof(int32_t))
        used = self.used
        while entry < end:
            kind, mark = entry[0], used
            moved = kind != LINES and (start.x != probe.x or start.y != probe.y)
            odd = kind == INSIDE
            entry += 1
            used += 1
            while entry < end and entry[0] >= 0:
                edge = self.edges + entry[0]
                if moved:
                    odd ^= crosses(edge, start, probe)
                if meets(edge, low, high):
                    if edge.far and fills(edge, low, high, <int64_t>1 << fine):
                        return FULL
                    self.lists[used] = entry[0]
                    used += 1
                entry += 1
            if used > mark + 1:
                self.lists[mark] = LINES if kind == LINES else INSIDE if odd else OUTSIDE
            elif odd:
                return FULL
            else:
                used = mark
        piece.start, piece.count = self.used, used - self.used
        self.used = used
        return PARTIAL if piece.count else EMPTY

    cdef void next_round(self) noexcept:
        self.lists, self.older = self.older, self.lists
        self.room, self.older_room = self.older_room, self.room
        self.used = 0
