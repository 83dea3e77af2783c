"""One spatial condition, applied to the entries and the rows of a page.

Bounding boxes settle most rows, and a look at their vertices most of the others. Only those that
are left go to Shapely, all of one page in one call.
"""

cimport cython
from libc.math cimport M_PI, NAN, cos
from libc.stdlib cimport free

from ubtree.codecs.text_codes cimport TEXT_SCRATCH
from ubtree.columns.rowset cimport Text
from ubtree.columns.wkb cimport Bounds, Vertex
from ubtree.native cimport resize
from ubtree.native.growing cimport grow
from ubtree.query.geometry.figure cimport CROSSING, INSIDE, OUTSIDE, Position, box_covers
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
    spilled_text,
)
from ubtree.storage.overflow cimport check_stub, read_run
from ubtree.storage.page cimport OVERFLOW_PAGE, Stub
from ubtree.trees.long_values cimport stub_in
from ubtree.trees.tree cimport flags_at, null_flag


cdef enum:
    MOST_VERTICES = 32  # of one row that are tried, evenly spread
    GROUP_ROWS = 16  # so many rows are first tried together


@cython.final
cdef class Scratch:
    def __cinit__(self, Tree tree not None):
        cdef Py_ssize_t most = max(tree.leaf.most_rows, tree.index.most_rows)
        resize(&self.boxes, 4 * most * sizeof(double))
        resize(&self.verdicts, most)
        grow(&self.text, &self.text_room, TEXT_SCRATCH, 1)
        self.layout, self.row = tree.leaf, Paths()

    def __dealloc__(self):
        free(self.boxes)
        free(self.verdicts)
        free(self.text)


@cython.final
cdef class SpatialTerm:
    """`sides` name the two columns or extents of `plan` that bound each row, if there are any.

    `exact` takes a list of WKB or of pairs of coordinates, and says which meet the condition.
    """

    def __cinit__(
        self, Plan plan not None, Scratch scratch not None, int column, sides, bint negated
    ):
        self.tree, self.scratch, self.column, self.negated = plan.tree, scratch, column, negated
        self.has_boxes = bool(sides)
        if sides:
            describe(plan, sides, &self.space)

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
        if verdict == MAYBE and shows_vertices(self, box):
            self.scratch.row.parse(wkb.start, wkb.length)
            verdict = judge_vertices(self, self.scratch.row)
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
            shapes = open_column(page, self.column)
        for i in range(count):
            if shared != MAYBE:
                verdicts[i] = shared
            elif self.column < 0:
                verdicts[i] = judge_point(self, box_at(&boxes, chosen[i]))
            else:
                verdicts[i] = judge_shape(self, &boxes, &shapes, chosen[i], pool, counters)
            doubtful += verdicts[i] == MAYBE
        if doubtful:
            with gil:
                ask_shapely(self, &boxes, &shapes, chosen, count, pool, counters)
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


cdef inline bint shows_vertices(SpatialTerm term, Bounds box) noexcept nogil:
    """Whether a row's vertices could tell more than its box."""
    return term.demand <= LIES_WITHIN and not is_point(box)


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
    SpatialTerm term, const Boxes* boxes, const ColumnView* shapes, Py_ssize_t row, Pool pool,
    Counters* counters,
) except -1 nogil:
    cdef Verdict verdict
    cdef Bounds box
    cdef Text wkb
    if cell_is_null(shapes, row):
        return NO
    if term.has_boxes:
        box = box_at(boxes, row)
    else:
        read_wkb(term.scratch, shapes, row, pool, counters, &wkb)
        term.scratch.row.parse(wkb.start, wkb.length)
        box = term.scratch.row.bounds
    if is_nowhere(&box):
        return signed_verdict(term, NO)
    if is_point(box):
        return judge_point(term, box)
    if term.figure is None:
        if judge_cap(term, box) == NO:
            return signed_verdict(term, NO)
        with gil:
            raise ValueError("haversine measures between points, but a row holds another geometry")
    verdict = judge_row_box(term, box)
    if verdict == MAYBE and shows_vertices(term, box):
        if term.has_boxes:
            read_wkb(term.scratch, shapes, row, pool, counters, &wkb)
            term.scratch.row.parse(wkb.start, wkb.length)
        verdict = judge_vertices(term, term.scratch.row)
    return signed_verdict(term, verdict)


cdef Verdict judge_vertices(SpatialTerm term, Paths shape) noexcept nogil:
    """One vertex inside shows that it meets the figure, and one outside that it is not within."""
    cdef Py_ssize_t step = 1 + shape.vertex_count // MOST_VERTICES, i = 0
    cdef Position telling = INSIDE if term.demand == MEETS else OUTSIDE
    cdef Bounds point
    while i < shape.vertex_count:
        point = Bounds(shape.vertices[i], shape.vertices[i])
        if telling == INSIDE and not box_covers(&term.figure.hull, &point):
            i += 1
        elif term.figure.position_of(point) == telling:
            return YES if term.demand == MEETS else NO
        else:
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
    grow(&scratch.text, &scratch.text_room, stub.length, 1)
    read_run(pool, OVERFLOW_PAGE, &stub, scratch.text, counters)
    wkb[0] = Text(scratch.text, stub.length)
    return 0


cdef int ask_shapely(
    SpatialTerm term, const Boxes* boxes, const ColumnView* shapes, const uint16_t* chosen,
    Py_ssize_t count, Pool pool, Counters* counters,
) except -1:
    """Settle the verdicts that are MAYBE, or note those rows for later."""
    cdef uint8_t* verdicts = term.scratch.verdicts
    cdef Py_ssize_t number = term.kept, i
    cdef Text wkb
    values, places = [], []
    for i in range(count):
        if verdicts[i] == MAYBE:
            if term.column < 0:
                value = boxes.lows[0][chosen[i]], boxes.lows[1][chosen[i]]
            else:
                with nogil:
                    read_wkb(term.scratch, shapes, chosen[i], pool, counters, &wkb)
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
