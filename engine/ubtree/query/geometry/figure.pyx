"""A query's geometry, and all within a distance of it: whether a box lies inside or outside.

A box that no edge comes near lies wholly inside or wholly outside, and a ray from its corner tells
which by the rings that it crosses an odd number of times. Edges that follow each other lie close
together, so a hierarchy of their envelopes needs no sorting and finds those that matter at once.
"""

cimport cython
from libc.math cimport INFINITY, fabs, ldexp
from libc.stdint cimport int64_t
from libc.stdlib cimport free

from ubtree.columns.wkb cimport LINE, SHELL, Path
from ubtree.native.growing cimport grow
from ubtree.query.geometry.edges cimport SIDE_BITS, is_left, meets, snapped


cdef enum:
    FANOUT = 8
    SLACK = 8  # units; more than snapping and rounding can change a distance


# The state of one search through the edges.
cdef struct Search:
    Envelope box
    Envelope near  # the box with the distance around it
    double surely  # the square of a distance that is surely short enough, or -1
    double perhaps  # of one that may be
    bint touched  # an edge meets the box
    bint doubtful  # an edge may be near enough, or the rings do not nest as they should
    int32_t ring  # the last one that the ray has crossed
    int32_t shell  # its polygon
    bint odd
    int32_t around  # the shell that the ray starts in, unless it starts in one of its holes
    int covered  # the number of polygons in which it starts


@cython.final
cdef class Figure:
    def __cinit__(self):
        self.shape = Paths()

    def __dealloc__(self):
        free(self.borders)
        free(self.envelopes)

    cdef Bounds hull_within(self, double distance) noexcept nogil:
        cdef Vertex low = self.shape.bounds.low, high = self.shape.bounds.high
        cdef double around = distance + (distance + magnitude(self)) * 1e-14 if distance else 0
        return Bounds(
            Vertex(low.x - around, low.y - around), Vertex(high.x + around, high.y + around)
        )

    cdef int prepare(self, double distance) except -1 nogil:
        if lay_grid(self, distance):
            enclose(self, trace(self, -INFINITY, INFINITY))
        return 0

    cdef int position_once(self, Bounds box) except -1 nogil:
        cdef double slack
        if lay_grid(self, 0):
            slack = SLACK / self.scale
            enclose(self, trace(self, box.low.y - slack, box.high.y + slack))
        return self.position_of(box)

    cdef bint has_vertex(self, Vertex vertex) noexcept nogil:
        if not self.scale:
            return False
        return find_vertex(self, vertex, spot_of(self, vertex), self.levels - 1, 0)

    cdef Position position_of(self, Bounds box) noexcept nogil:
        if not boxes_meet(&box, &self.hull):
            return OUTSIDE
        if not self.scale:
            return CROSSING
        cdef Search search
        cdef int64_t around = <int64_t>self.reach + SLACK if self.reach else 0
        cdef Spot low = spot_of(self, box.low), high = spot_of(self, box.high)
        search.box = Envelope(low, high)
        search.near = Envelope(
            Spot(low.x - around, low.y - around), Spot(high.x + around, high.y + around)
        )
        search.surely = squared(self.reach - SLACK) if self.reach > SLACK else -1
        search.perhaps = squared(self.reach + SLACK)
        search.touched = search.doubtful = search.odd = False
        search.ring = search.shell = search.around = -1
        search.covered = 0
        if visit(self, &search, self.levels - 1, 0):
            return INSIDE if self.reach else CROSSING
        end_ring(&search)
        if search.covered == 1 or (search.covered and self.may_overlap):
            if not search.touched and (self.reach or not search.doubtful):
                return INSIDE
        return CROSSING if search.doubtful or search.covered else OUTSIDE


cdef inline double magnitude(Figure figure) noexcept nogil:
    cdef Vertex low = figure.shape.bounds.low, high = figure.shape.bounds.high
    return max(fabs(low.x), fabs(low.y), fabs(high.x), fabs(high.y))


cdef bint lay_grid(Figure figure, double distance) noexcept nogil:
    """Set the hull and the units. False if the shape cannot be snapped."""
    figure.hull = figure.hull_within(distance)
    figure.origin = figure.hull.low
    # A unit must stay well above the spacing of the doubles here.
    cdef double size = max(
        figure.hull.high.x - figure.origin.x, figure.hull.high.y - figure.origin.y,
        magnitude(figure) / 64, 1e-280,
    )
    figure.scale = 0
    if figure.shape.finite and figure.shape.count and size < 1e290:
        figure.scale = ldexp(1, SIDE_BITS) / size
        figure.reach = distance * figure.scale
    return figure.scale != 0


cdef inline Spot spot_of(Figure figure, Vertex vertex) noexcept nogil:
    return Spot(
        snapped((vertex.x - figure.origin.x) * figure.scale),
        snapped((vertex.y - figure.origin.y) * figure.scale),
    )


cdef Py_ssize_t trace(Figure figure, double south, double north) except -1 nogil:
    """List the borders that reach into a band of y, and give their number.

    A point is an edge from itself to itself.
    """
    cdef Py_ssize_t count = 0, p, i
    cdef int32_t shell = -1, ring
    cdef const Vertex* vertices
    cdef Vertex a, b
    cdef Path path
    grow(&figure.borders, &figure.border_room, figure.shape.vertex_count, sizeof(Border))
    for p in range(figure.shape.count):
        path = figure.shape.paths[p]
        shell = p if path.role == SHELL else shell
        vertices = figure.shape.vertices + path.start
        ring, b = -1 if path.role == LINE else p, vertices[0]
        for i in range(path.count > 1, path.count):
            a, b = b, vertices[i]
            if max(a.y, b.y) >= south and min(a.y, b.y) <= north:
                figure.borders[count] = Border(
                    Edge(spot_of(figure, a), spot_of(figure, b), False), ring, path.start + i, shell
                )
                count += 1
    figure.has_rings = shell >= 0
    return count


cdef inline Envelope envelope_of(const Edge* edge) noexcept nogil:
    return Envelope(
        Spot(min(edge.a.x, edge.b.x), min(edge.a.y, edge.b.y)),
        Spot(max(edge.a.x, edge.b.x), max(edge.a.y, edge.b.y)),
    )


cdef int enclose(Figure figure, Py_ssize_t count) except -1 nogil:
    """Build the levels of envelopes, up to one that has at most FANOUT items."""
    cdef Py_ssize_t used = 0, below = 0, i
    cdef Envelope item
    cdef Envelope* run
    grow(&figure.envelopes, &figure.envelope_room, count // 7 + MOST_LEVELS, sizeof(Envelope))
    figure.levels, figure.counts[0] = 1, count
    while count > FANOUT:
        for i in range(count):
            if figure.levels == 1:
                item = envelope_of(&figure.borders[i].edge)
            else:
                item = figure.envelopes[below + i]
            run = &figure.envelopes[used + i // FANOUT]
            if i % FANOUT:
                item.low = Spot(min(item.low.x, run.low.x), min(item.low.y, run.low.y))
                item.high = Spot(max(item.high.x, run.high.x), max(item.high.y, run.high.y))
            run[0] = item
        count = (count + FANOUT - 1) // FANOUT
        figure.starts[figure.levels], figure.counts[figure.levels] = used, count
        figure.levels += 1
        below, used = used, used + count
    return 0


cdef bint visit(Figure figure, Search* search, int level, Py_ssize_t start) noexcept nogil:
    """Go through one run. True ends the search, when there is no more to learn.

    Without a distance, an edge then meets the box; with one, all of the box is near enough.
    """
    cdef Py_ssize_t i
    cdef Spot corner = search.box.low
    cdef const Border* border
    cdef Envelope item
    cdef bint near, on_ray
    for i in range(start, min(start + FANOUT, figure.counts[level])):
        border = &figure.borders[0 if level else i]
        item = figure.envelopes[figure.starts[level] + i] if level else envelope_of(&border.edge)
        if (item.low.y > search.near.high.y) | (item.high.y < search.near.low.y) | (
            item.high.x < search.near.low.x
        ):
            continue
        near = item.low.x <= search.near.high.x
        on_ray = (
            figure.has_rings and item.low.y <= corner.y < item.high.y and item.high.x >= corner.x
        )
        if near and figure.reach:
            if farthest_between(&item, &search.box) < search.surely:
                return True
            near = nearest_between(&item, &search.box) <= search.perhaps
        if level:
            if (near or on_ray) and visit(figure, search, level - 1, i * FANOUT):
                return True
            continue
        if near and (
            measure(search, &border.edge) if figure.reach
            else meets(&border.edge, search.box.low, search.box.high)
        ):
            return True
        if on_ray and border.ring >= 0 and (
            is_left(&border.edge, corner) == (border.edge.b.y > border.edge.a.y)
        ):
            if border.ring != search.ring:
                end_ring(search)
                search.ring, search.shell = border.ring, border.shell
            search.odd = not search.odd
    return False


cdef bint find_vertex(
    Figure figure, Vertex vertex, Spot spot, int level, Py_ssize_t start
) noexcept nogil:
    cdef const Envelope* item
    cdef Vertex own
    cdef Py_ssize_t i
    for i in range(start, min(start + FANOUT, figure.counts[level])):
        if level:
            item = &figure.envelopes[figure.starts[level] + i]
            if item.low.x <= spot.x <= item.high.x and item.low.y <= spot.y <= item.high.y:
                if find_vertex(figure, vertex, spot, level - 1, i * FANOUT):
                    return True
        else:
            own = figure.shape.vertices[figure.borders[i].end]
            if own.x == vertex.x and own.y == vertex.y:
                return True
    return False


cdef inline void end_ring(Search* search) noexcept nogil:
    if not search.odd:
        return
    search.odd = False
    if search.ring == search.shell:
        search.covered += 1
        search.around = search.shell
    elif search.around == search.shell:
        search.covered -= 1
        search.around = -1
    else:
        search.doubtful = search.touched = True


# Distances, as squares of units.


cdef inline double squared(double value) noexcept nogil:
    return value * value


cdef inline double nearest_between(const Envelope* a, const Envelope* b) noexcept nogil:
    return (
        squared(max(a.low.x - b.high.x, b.low.x - a.high.x, 0))
        + squared(max(a.low.y - b.high.y, b.low.y - a.high.y, 0))
    )


cdef inline double farthest_between(const Envelope* a, const Envelope* b) noexcept nogil:
    return (
        squared(max(a.high.x - b.low.x, b.high.x - a.low.x))
        + squared(max(a.high.y - b.low.y, b.high.y - a.low.y))
    )


cdef inline double to_edge(const Edge* edge, int64_t x, int64_t y) noexcept nogil:
    cdef double dx = edge.b.x - edge.a.x, dy = edge.b.y - edge.a.y
    cdef double px = x - edge.a.x, py = y - edge.a.y, along = px * dx + py * dy
    along = min(along / (dx * dx + dy * dy), 1) if along > 0 else 0
    return squared(px - along * dx) + squared(py - along * dy)


cdef bint measure(Search* search, const Edge* edge) noexcept nogil:
    """Whether all of the box is near enough to the edge, as it is if its corners are."""
    cdef Spot low = search.box.low, high = search.box.high
    cdef double least = INFINITY, most = 0, distance
    cdef Envelope end
    cdef int corner
    for corner in range(1 if low.x == high.x and low.y == high.y else 4):
        distance = to_edge(edge, high.x if corner & 1 else low.x, high.y if corner & 2 else low.y)
        least, most = min(least, distance), max(most, distance)
    if most < search.surely:
        return True
    for corner in range(2):
        end.low = end.high = edge.b if corner else edge.a
        least = min(least, nearest_between(&end, &search.box))
    search.touched |= meets(edge, low, high)
    search.doubtful |= search.touched or least <= search.perhaps
    return False
