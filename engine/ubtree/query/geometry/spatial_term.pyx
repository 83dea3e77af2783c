"""One spatial condition, applied to the entries and the rows of a page.

Bounding boxes settle most rows, and their tilings or their outlines most of the others. Only those
that are left go to Shapely, all of one page in one call.
"""

cimport cython
from libc.math cimport M_PI, NAN, cos
from libc.stdint cimport uint64_t
from libc.stdlib cimport free
from libc.string cimport memcpy

from ubtree.codecs.text_codes cimport TEXT_SCRATCH
from ubtree.columns.rowset cimport Text
from ubtree.columns.wkb cimport COLLECTION, Bounds, Paths, Vertex, word_at
from ubtree.native cimport resize
from ubtree.native.growing cimport grow
from ubtree.query.geometry.figure cimport CROSSING, INSIDE, OUTSIDE, Position, box_covers
from ubtree.query.geometry.outline cimport is_drawable
from ubtree.query.geometry.tiling cimport EXTERIOR, INTERIOR, link, positions_to, roles_in
from ubtree.query.plan cimport Plan
from ubtree.query.proximity.metrics cimport (
    HAVERSINE,
    Boxes,
    careful_distance,
    describe,
    least_distance,
    read_entry_boxes,
    read_row_boxes,
)
from ubtree.storage.column_view cimport (
    ColumnView,
    cell_is_null,
    is_spilled,
    open_column,
    plain_text,
    plain_values,
    spilled_text,
)
from ubtree.storage.overflow cimport check_stub, length_of, read_run
from ubtree.storage.page cimport OVERFLOW_PAGE, Stub
from ubtree.trees.long_values cimport long_length, stub_in
from ubtree.trees.tree cimport flags_at, null_flag


cdef enum:
    MOST_VERTICES = 32  # of one row that are tried, evenly spread
    LEAST_TESTS = 12  # of the tiles of one row
    BYTES_A_TEST = 512  # of WKB, which take about as long to read and test as one tile
    GROUP_ROWS = 16  # so many rows are first tried together


@cython.final
cdef class Scratch:
    def __cinit__(self, Tree tree not None):
        cdef Py_ssize_t most = max(tree.leaf.most_rows, tree.index.most_rows)
        resize(&self.boxes, 4 * most * sizeof(double))
        resize(&self.verdicts, most)
        resize(&self.text, TEXT_SCRATCH)
        self.layout, self.row = tree.leaf, Figure()

    def __dealloc__(self):
        free(self.boxes)
        free(self.verdicts)
        free(self.text)
        free(self.long_values)


@cython.final
cdef class SpatialTerm:
    """On the rows of `plan`, which lie at a `Location`.

    `exact` takes a list of WKB or of pairs of coordinates, and says which meet the condition.
    """

    def __cinit__(self, Plan plan not None, Scratch scratch not None, location, bint negated):
        self.tree, self.scratch, self.negated = plan.tree, scratch, negated
        self.column, self.has_boxes = location.column, bool(location.sides)
        self.first_word, self.words = location.tiling.start, len(location.tiling)
        if self.has_boxes:
            describe(plan, location.sides, &self.space)

    def in_plane(self, bytes wkb, Demand demand, double distance, bint may_overlap):
        """Say what the rows are tested against. Gives the box beyond which none can match."""
        self.figure, self.demand = Figure(), demand
        self.figure.may_overlap = may_overlap
        self.figure.shape.read(wkb)
        if not self.figure.shape.finite:
            raise ValueError("the geometry has a coordinate that is not finite")
        self.figure.prepare(distance)
        cdef Bounds hull = self.figure.hull
        return hull.low.x, hull.low.y, hull.high.x, hull.high.y

    def on_sphere(self, double longitude, double latitude, double metres):
        self.metres = metres
        aim(&self.centre, longitude, latitude)
        aim(&self.antipode, longitude + 180, -latitude)

    cdef int judge(self, Bounds box, Text wkb) except -1 nogil:
        cdef Verdict verdict = judge_row_box(self, box)
        if verdict == MAYBE and not is_point(box):
            verdict = <Verdict>judge_outline(self, box, wkb, False)
        return signed_verdict(self, verdict)

    cdef Py_ssize_t sift_children(
        self, const uint8_t* page, Node* chosen, Py_ssize_t count
    ) noexcept nogil:
        cdef Py_ssize_t kept = 0, i
        cdef Verdict verdict = MAYBE
        cdef Boxes boxes
        if self.has_boxes:
            read_entry_boxes(
                self.tree, &self.space, page, chosen, count, self.scratch.boxes, &boxes
            )
        for i in range(count):
            if self.has_boxes:
                verdict = judge_entry(self, &boxes, i, has_missing(self, page, chosen[i].entry))
            if verdict != NO:
                chosen[kept] = chosen[i]
                chosen[kept].inside &= verdict == YES
                kept += 1
        return kept

    cdef Py_ssize_t sift_rows(
        self, const uint8_t* page, uint16_t* chosen, Py_ssize_t count, Pool pool, Counters* counters
    ) except -1 nogil:
        cdef uint8_t* verdicts = self.scratch.verdicts
        cdef Py_ssize_t kept = 0, doubtful = 0, i
        cdef Verdict shared = MAYBE
        cdef ColumnView shapes
        cdef Boxes boxes
        if self.has_boxes:
            read_row_boxes(&self.space, page, NULL, self.scratch.boxes, &boxes)
            if count >= GROUP_ROWS and self.figure is not None:
                shared = judge_together(self, &boxes, chosen, count)
        if self.column >= 0:
            shapes, self.scratch.long_used = open_column(self.tree.leaf, page, self.column), 0
        for i in range(count):
            if shared != MAYBE:
                verdicts[i] = shared
            elif self.column < 0:
                verdicts[i] = judge_point(self, box_at(&boxes, chosen[i]))
            else:
                verdicts[i] = judge_shape(self, page, &boxes, &shapes, chosen[i], pool, counters)
            doubtful += verdicts[i] == MAYBE
        if doubtful:
            with gil:
                ask_shapely(self, &boxes, &shapes, chosen, count)
        for i in range(count):
            chosen[kept] = chosen[i]
            kept += verdicts[i] != NO
        self.kept += kept
        return kept


cdef void aim(Probe* probe, double longitude, double latitude) noexcept:
    probe.metric, probe.count = HAVERSINE, 2
    probe.starts[0] = probe.ends[0] = longitude
    probe.starts[1] = probe.ends[1] = latitude
    probe.cosine = cos(latitude * (M_PI / 180))


cdef inline Bounds box_at(const Boxes* boxes, Py_ssize_t i) noexcept nogil:
    return Bounds(
        Vertex(boxes.lows[0][i], boxes.lows[1][i]), Vertex(boxes.highs[0][i], boxes.highs[1][i])
    )


cdef inline bint is_nowhere(const Bounds* box) noexcept nogil:
    return not (box.low.x <= box.high.x and box.low.y <= box.high.y)


cdef inline Verdict signed_verdict(SpatialTerm term, Verdict verdict) noexcept nogil:
    return <Verdict>(1 - verdict) if term.negated and verdict != MAYBE else verdict


cdef inline bint has_missing(SpatialTerm term, const uint8_t* page, int entry) noexcept nogil:
    """Whether a row below may have no place."""
    cdef int c, axis
    for c in range(2):
        axis = term.space.coordinates[c].axes[0]
        if axis < 0 or flags_at(page, entry) & null_flag(axis):
            return True
    return False


cdef inline Verdict judge_box(SpatialTerm term, Bounds box) noexcept nogil:
    """Of all the geometries that lie in the box, and before any negation."""
    if term.demand == ENCLOSES and not term.figure.may_overlap:
        if not box_covers(&box, &term.figure.hull):
            return NO
    cdef Position position = term.figure.position_of(box)
    if position == CROSSING:
        return MAYBE
    if position == INSIDE and term.is_collection and term.demand != MEETS:
        return MAYBE
    return YES if position == INSIDE and term.demand <= LIES_WITHIN else NO


cdef inline Verdict judge_row_box(SpatialTerm term, Bounds box) noexcept nogil:
    """Of a geometry that touches each side of the box."""
    if term.demand == LIES_WITHIN and not box_covers(&term.figure.hull, &box):
        return NO
    return judge_box(term, box)


cdef inline bint is_point(Bounds box) noexcept nogil:
    return box.low.x == box.high.x and box.low.y == box.high.y


cdef inline Verdict judge_entry(
    SpatialTerm term, const Boxes* boxes, Py_ssize_t i, bint missing
) noexcept nogil:
    cdef Bounds box = box_at(boxes, i)
    cdef Verdict verdict = judge_cap(term, box) if term.figure is None else judge_box(term, box)
    if missing and (term.negated or verdict == YES):
        return MAYBE
    return signed_verdict(term, verdict)


cdef Verdict judge_together(
    SpatialTerm term, const Boxes* boxes, const uint16_t* chosen, Py_ssize_t count
) noexcept nogil:
    cdef Bounds hull = box_at(boxes, chosen[0]), box
    cdef Py_ssize_t i
    for i in range(count):
        box = box_at(boxes, chosen[i])
        if is_nowhere(&box):
            return MAYBE
        hull.low = Vertex(min(hull.low.x, box.low.x), min(hull.low.y, box.low.y))
        hull.high = Vertex(max(hull.high.x, box.high.x), max(hull.high.y, box.high.y))
    return signed_verdict(term, judge_box(term, hull))


cdef inline double metres_to(const Probe* probe, const Bounds* box) noexcept nogil:
    """The least, as `nearest` measures it. What lies beyond the poles is nowhere."""
    cdef Boxes one
    if not (box.low.y <= 90 and box.high.y >= -90):
        return NAN
    one.lows[0], one.lows[1] = &box.low.x, &box.low.y
    one.highs[0], one.highs[1] = &box.high.x, &box.high.y
    return careful_distance(probe, &one, 0)


cdef Verdict judge_cap(SpatialTerm term, Bounds box) noexcept nogil:
    """The farthest point of a box is the nearest to the antipode.

    Half a world away, the haversine formula is good to less than a metre.
    """
    cdef double half_way = least_distance(HAVERSINE, 1)
    if is_nowhere(&box) or box.low.y > 90 or box.high.y < -90:
        return NO
    if metres_to(&term.centre, &box) > term.metres + 1:
        return NO
    # Rows of geometries are always looked at, so that one that is no point is always noticed.
    if term.column < 0 and box.low.y >= -90 and box.high.y <= 90 and box.high.x - box.low.x < 1e9:
        if half_way - metres_to(&term.antipode, &box) < term.metres - 1:
            return YES
    return MAYBE


cdef inline Verdict judge_point(SpatialTerm term, Bounds box) noexcept nogil:
    if is_nowhere(&box):
        return NO
    if term.figure is None:
        return signed_verdict(term, YES if metres_to(&term.centre, &box) <= term.metres else NO)
    return signed_verdict(term, judge_box(term, box))


cdef int judge_shape(
    SpatialTerm term, const uint8_t* page, const Boxes* boxes, const ColumnView* shapes,
    Py_ssize_t row, Pool pool, Counters* counters,
) except -1 nogil:
    """A long geometry that stays in doubt joins the scratch's `long_values`."""
    cdef Text wkb = Text(NULL, 0)
    cdef Verdict verdict
    cdef Bounds box
    if cell_is_null(shapes, row):
        return NO
    if term.has_boxes:
        box = box_at(boxes, row)
    else:
        read_wkb(term.scratch, shapes, row, pool, counters, &wkb)
        term.scratch.row.shape.parse(wkb.start, wkb.length)
        box = term.scratch.row.shape.bounds
    if is_nowhere(&box):
        return signed_verdict(term, NO)
    if term.figure is None and not is_point(box):
        if judge_cap(term, box) == NO:
            return signed_verdict(term, NO)
        with gil:
            raise ValueError("haversine measures between points, but a row holds another geometry")
    if is_point(box):
        verdict = judge_point(term, box)
    else:
        verdict = judge_row_box(term, box)
        if verdict == MAYBE and read_tiling(term, page, shapes, row, box):
            verdict = judge_tiling(term, &term.scratch.tiling)
        verdict = signed_verdict(term, verdict)
    if verdict != MAYBE:
        return verdict
    if term.has_boxes:
        read_wkb(term.scratch, shapes, row, pool, counters, &wkb)
    if not is_point(box):
        verdict = signed_verdict(term, <Verdict>judge_outline(term, box, wkb, not term.has_boxes))
    if verdict == MAYBE and is_spilled(shapes, row):
        term.scratch.long_used += wkb.length
    return verdict


cdef bint read_tiling(
    SpatialTerm term, const uint8_t* page, const ColumnView* shapes, Py_ssize_t row, Bounds box
) noexcept nogil:
    """False if the row has none, or if its geometry is at hand."""
    cdef Tiling* tiling = &term.scratch.tiling
    cdef ColumnView column
    cdef uint64_t word
    cdef int i
    if not (term.words and is_spilled(shapes, row)):
        return False
    for i in range(term.words):
        column = open_column(term.tree.leaf, page, term.first_word + i)
        memcpy(tiling.splits + 8 * i, plain_values(&column, row, 1, &word), 8)
        if not tiling.splits[0]:
            return False
    tiling.count, tiling.bounds = 8 * term.words, box
    tiling.most_tests = LEAST_TESTS + long_length(spilled_text(shapes, row)) // BYTES_A_TEST
    link(tiling)
    return is_drawable(box)


cdef Verdict judge_tiling(SpatialTerm term, const Tiling* tiling) noexcept nogil:
    cdef int inside = 1 << INSIDE, outside = 1 << OUTSIDE, positions
    if term.demand == MEETS:
        positions = positions_to(tiling, term.figure, inside)
        if positions == outside:
            return NO
        if positions & inside or has_vertex_in(tiling, term.figure.shape, INTERIOR):
            return YES
        return MAYBE
    # The parts of a row may lie in different geometries of a list.
    cdef bint is_one = not (term.figure.may_overlap or term.is_collection)
    if term.demand == LIES_WITHIN:
        positions = positions_to(tiling, term.figure, outside)
        return NO if positions & outside else YES if positions == inside and is_one else MAYBE
    if is_one and roles_in(tiling, term.figure.hull) == 1 << INTERIOR:
        return YES if term.demand == ENCLOSES else NO
    if is_one and term.demand == ENCLOSES and has_vertex_in(tiling, term.figure.shape, EXTERIOR):
        return NO
    return NO if positions_to(tiling, term.figure, ~outside) == outside else MAYBE


cdef bint has_vertex_in(const Tiling* tiling, Paths shape, int role) noexcept nogil:
    """Whether one of some evenly spread vertices lies in a tile of this role."""
    cdef Py_ssize_t step = 1 + shape.vertex_count // tiling.most_tests, i = 0
    while i < shape.vertex_count and shape.finite:
        if roles_in(tiling, Bounds(shape.vertices[i], shape.vertices[i])) == 1 << role:
            return True
        i += step
    return False


cdef int judge_outline(SpatialTerm term, Bounds box, Text wkb, bint is_parsed) except -1 nogil:
    """By the row's vertices, and then by where the figure's box lies to the row's edges."""
    cdef bint is_boxed = box_covers(&term.figure.hull, &box)
    cdef int verdict = MAYBE, position
    if is_boxed and term.demand > LIES_WITHIN:
        return MAYBE
    if not is_parsed:
        term.scratch.row.shape.parse(wkb.start, wkb.length)
    if term.demand <= LIES_WITHIN:
        verdict = judge_vertices(term, term.scratch.row.shape)
    if verdict != MAYBE or is_boxed:
        return verdict
    position = term.scratch.row.position_once(term.figure.hull)
    if position != INSIDE:
        return NO if position == OUTSIDE else MAYBE
    if term.demand == MEETS:
        return YES
    if term.is_collection or word_at(wkb.start + 1) % 1000 == COLLECTION:
        return MAYBE
    return YES if term.demand == ENCLOSES else NO


cdef Verdict judge_vertices(SpatialTerm term, Paths shape) noexcept nogil:
    """One vertex inside shows that it meets the figure, and one outside that it is not within.

    Neighbours on a map share their vertices, so one of the figure's own counts as inside.
    """
    cdef Py_ssize_t step = 1 + shape.vertex_count // MOST_VERTICES, i = 0
    cdef Position position
    cdef Bounds point
    while i < shape.vertex_count:
        point = Bounds(shape.vertices[i], shape.vertices[i])
        if term.demand == MEETS and not box_covers(&term.figure.hull, &point):
            i += 1
            continue
        position = term.figure.position_of(point)
        if term.demand != MEETS:
            if position == OUTSIDE:
                return NO
        elif position == INSIDE or (position == CROSSING and term.figure.has_vertex(point.low)):
            return YES
        i += step
    return MAYBE


cdef int read_wkb(
    Scratch scratch, const ColumnView* shapes, Py_ssize_t row, Pool pool, Counters* counters,
    Text* wkb,
) except -1 nogil:
    if not is_spilled(shapes, row):
        wkb[0] = plain_text(scratch.layout, shapes, row, scratch.text)
        return 0
    cdef Stub stub = stub_in(spilled_text(shapes, row))
    check_stub(pool, &stub)
    grow(&scratch.long_values, &scratch.long_room, scratch.long_used + length_of(&stub), 1)
    read_run(pool, OVERFLOW_PAGE, &stub, scratch.long_values + scratch.long_used, counters)
    scratch.long_read += length_of(&stub)
    wkb[0] = Text(scratch.long_values + scratch.long_used, length_of(&stub))
    return 0


cdef int ask_shapely(
    SpatialTerm term, const Boxes* boxes, const ColumnView* shapes, const uint16_t* chosen,
    Py_ssize_t count,
) except -1:
    """Settle the verdicts that are MAYBE, or note those rows for later."""
    cdef uint8_t* verdicts = term.scratch.verdicts
    cdef const uint8_t* next_long = term.scratch.long_values
    cdef Py_ssize_t number = term.kept, i
    cdef Text wkb
    values, places = [], []
    for i in range(count):
        if verdicts[i] == MAYBE:
            if term.column < 0:
                value = boxes.lows[0][chosen[i]], boxes.lows[1][chosen[i]]
            else:
                if is_spilled(shapes, chosen[i]):
                    wkb = Text(next_long, long_length(spilled_text(shapes, chosen[i])))
                    next_long += wkb.length
                else:
                    wkb = plain_text(term.scratch.layout, shapes, chosen[i], term.scratch.text)
                value = (<const char*>wkb.start)[:wkb.length]
            if term.deferred is None:
                values.append(value)
                places.append(i)
            else:
                term.deferred.append((number, value))
        number += verdicts[i] != NO
    if values:
        for i, holds in zip(places, term.exact(values).tolist()):
            verdicts[i] = signed_verdict(term, YES if holds else NO)
    return 0
