"""The inner loop of a spatial join: querying one table by geometry after geometry.

A walk down the tree for each would be most of the work where geometries are small. So those that
follow each other, and thus mostly lie together, share one query for the box around them all, and
each then looks through its rows. The size of such a group follows the number of rows that it finds.
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY
from libc.stdint cimport INT64_MAX, int64_t, uint8_t, uint64_t

from ubtree.columns.rowset cimport Rowset, Text, append_few, append_range, bytes_of, text_at
from ubtree.columns.wkb cimport COLLECTION, Bounds, Vertex, word_at
from ubtree.indexes.access_paths cimport narrowed
from ubtree.indexes.table_state cimport TableState
from ubtree.query.geometry.spatial_selector cimport SpatialSelector
from ubtree.query.geometry.spatial_term cimport MAYBE, NO, SpatialTerm
from ubtree.query.plan cimport Plan, Projection
from ubtree.query.reading cimport read_all
from ubtree.query.rows cimport Rows
from ubtree.query.where cimport predicate_of
from ubtree.spatial.gathering cimport Gathered
from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.stats cimport add_counters
from ubtree.trees.selector cimport Selector

import numpy as np


cdef enum:
    PROBED_BYTES = 4194304  # of rows, after which they are handed over
    MOST_IN_GROUP = 512
    MOST_ROWS = 4096  # of a group; one that has more is split
    GOOD_ROWS = 1000
    BLOCK_ROWS = 16  # which have one box around them, to be skipped together
    MOST_BLOCKS = 256


# The rows that a group of geometries has found.
cdef struct Candidates:
    const Rowset* rows
    const double* west
    const double* east
    const double* south
    const double* north
    Bounds blocks[MOST_BLOCKS]


@cython.final
cdef class Prober:
    """`inner` is the `LocatedRows` to query, and `term` has the demand that the rows must meet."""

    cdef Pool pool
    cdef TableState state
    cdef Plan plan
    cdef tuple sides  # to which a bounding box applies as a plain condition; or None
    cdef SpatialTerm term
    cdef double distance
    cdef Projection wanted
    cdef Projection with_boxes  # what a group reads, or None if there are to be no groups
    cdef Projection with_shapes  # the same, with the geometry at its end if it was not in it
    cdef int places[5]  # in that, of xmin, xmax, ymin, ymax and the geometry
    cdef Py_ssize_t group_size

    # Points are nearly all judged by their boxes, and their geometries cost more to decode than
    # the rest. So a group reads those only when it comes to need one, or if the last group did.
    cdef Bounds group_box
    cdef Rows shapes
    cdef bint used_shapes

    # For one call of `probe`.
    cdef const uint8_t* data
    cdef const int64_t* offsets
    cdef Gathered found
    cdef Py_ssize_t noted, waiting  # the doubtful rows that are counted, and the bytes of all

    def __cinit__(self, inner, SpatialTerm term not None, double distance, bint in_groups):
        self.pool, self.state, self.plan = inner.pool, inner.state, inner.locations.plan
        self.term, self.distance, self.wanted, self.group_size = term, distance, inner.wanted, 1
        if inner.location.sides and inner.location.is_double:
            self.sides = inner.location.sides
        if self.sides is None or not in_groups:
            return
        columns = [term.space.coordinates[c].columns[end] for c in range(2) for end in range(2)]
        positions = list(dict.fromkeys([*self.wanted.positions, *columns]))
        self.with_boxes = self.with_shapes = Projection(self.plan.all_columns.schema, positions)
        columns.append(columns[0] if term.column < 0 else term.column)
        if columns[4] not in positions:
            positions = [*positions, columns[4]]
            self.with_shapes = Projection(self.plan.all_columns.schema, positions)
        self.places = [positions.index(column) for column in columns]

    def probe(self, vector, Py_ssize_t start):
        """Query by the geometries of a vector from `start` on, until a few MiB are found.

        Gives the rows, how many belong to each geometry that has had its turn, and those of them
        that Shapely has yet to test, as (row, its WKB or coordinates).
        """
        cdef const uint8_t[::1] data = vector.values
        cdef const int64_t[::1] offsets = vector.offsets
        cdef Py_ssize_t end = offsets.shape[0] - 1, row = start, size
        cdef int64_t[::1] counts = np.zeros(end, np.int64)
        self.data, self.offsets = &data[0] if data.shape[0] else NULL, &offsets[0]
        self.found, self.noted, self.waiting = Gathered(self.wanted), 0, 0
        self.term.deferred, self.term.kept = [], 0
        while row < end and bytes_of(&self.found.batch.data) + self.waiting < PROBED_BYTES:
            PyErr_CheckSignals()
            size = min(self.group_size, end - row)
            if size == 1:
                counts[row] = probe_one(self, row)
            elif not probe_group(self, row, size, &counts[row]):
                self.group_size = size // 2
                continue
            row += size
            while self.noted < len(self.term.deferred):
                self.waiting += 64 + len(self.term.deferred[self.noted][1])
                self.noted += 1
        if self.term.kept != self.found.batch.data.rows:
            raise AssertionError("the rows of a probe are not those that its term has kept")
        return self.found.rows(), counts.base[start:row], self.term.deferred


cdef inline bint read_shape(Prober prober, Py_ssize_t row) except -1:
    """Make it the shape of the term's figure. False if it is null or empty."""
    cdef const uint8_t* wkb = prober.data + prober.offsets[row]
    prober.term.figure.shape.parse(wkb, prober.offsets[row + 1] - prober.offsets[row])
    if not prober.term.figure.shape.bounds.low.x < INFINITY:
        return False
    prober.term.is_collection = word_at(wkb + 1) % 1000 == COLLECTION
    return True


cdef Selector meeting(Prober prober, Bounds box):
    if prober.sides is None:
        return Selector()
    where = {prober.sides[0]: (box.low.x, box.high.x), prober.sides[1]: (box.low.y, box.high.y)}
    return narrowed(prober.pool, prober.state, predicate_of(prober.plan, where))


cdef Rows read(Prober prober, Selector selector, Projection projection, int64_t limit):
    cdef Rows rows = read_all(
        prober.pool, prober.state.plan, prober.state.root, selector, projection, limit
    )
    add_counters(&prober.found.counters, &rows.counters, 1)
    return rows


cdef int64_t probe_one(Prober prober, Py_ssize_t row) except -1:
    """Its outline prunes the pages. Gives the number of rows."""
    if not read_shape(prober, row):
        return 0
    prober.term.figure.prepare(prober.distance)
    cdef SpatialSelector selector = SpatialSelector(
        meeting(prober, prober.term.figure.hull), prober.term
    )
    selector.lists_all = True
    cdef Rows rows = read(prober, selector, prober.wanted, INT64_MAX)
    append_range(&prober.found.batch.data, &rows.batch.data, 0, rows.batch.data.rows)
    prober.waiting += 8 * rows.batch.data.rows
    if prober.with_boxes is not None and 2 * rows.batch.data.rows < GOOD_ROWS:
        prober.group_size = 2
    return rows.batch.data.rows


cdef bint probe_group(Prober prober, Py_ssize_t first, Py_ssize_t size, int64_t* counts) except -1:
    """False if the group finds too many rows; then nothing is kept."""
    cdef Bounds hulls[MOST_IN_GROUP]
    cdef Bounds whole = no_box()
    cdef Candidates candidates
    cdef Py_ssize_t i
    for i in range(size):
        read_shape(prober, first + i)
        hulls[i] = prober.term.figure.hull_within(prober.distance)
        widen(&whole, hulls[i])
    if whole.low.x > whole.high.x:
        return True
    cdef Projection projection = prober.with_shapes if prober.used_shapes else prober.with_boxes
    cdef Rows rows = read(prober, meeting(prober, whole), projection, MOST_ROWS)
    cdef Py_ssize_t count = rows.batch.data.rows
    if count == MOST_ROWS:
        return False
    if count:
        prober.group_box, prober.used_shapes = whole, False
        prober.shapes = rows if projection is prober.with_shapes else None
        list_candidates(prober, &rows.batch.data, &candidates)
        for i in range(size):
            counts[i] = look_through(prober, &candidates, first + i, hulls[i])
    if 2 * count < GOOD_ROWS:
        prober.group_size = min(2 * size, <Py_ssize_t>MOST_IN_GROUP)
    elif count > 2 * GOOD_ROWS:
        prober.group_size = size // 2
    return True


cdef inline Bounds no_box() noexcept:
    return Bounds(Vertex(INFINITY, INFINITY), Vertex(-INFINITY, -INFINITY))


cdef inline void widen(Bounds* whole, Bounds box) noexcept:
    """A box of NaN changes nothing."""
    whole.low.x = box.low.x if box.low.x < whole.low.x else whole.low.x
    whole.low.y = box.low.y if box.low.y < whole.low.y else whole.low.y
    whole.high.x = box.high.x if box.high.x > whole.high.x else whole.high.x
    whole.high.y = box.high.y if box.high.y > whole.high.y else whole.high.y


cdef inline bint overlaps(Bounds a, Bounds b) noexcept:
    """Without a branch, which no processor could predict here."""
    cdef bint in_x = (a.low.x <= b.high.x) & (b.low.x <= a.high.x)
    return in_x & (a.low.y <= b.high.y) & (b.low.y <= a.high.y)


cdef inline Bounds box_at(const Candidates* found, Py_ssize_t i) noexcept:
    return Bounds(Vertex(found.west[i], found.south[i]), Vertex(found.east[i], found.north[i]))


cdef void list_candidates(Prober prober, const Rowset* rows, Candidates* found) noexcept:
    cdef Py_ssize_t block, i
    cdef Bounds around
    found.rows = rows
    found.west = <const double*>rows.series[prober.places[0]].values
    found.east = <const double*>rows.series[prober.places[1]].values
    found.south = <const double*>rows.series[prober.places[2]].values
    found.north = <const double*>rows.series[prober.places[3]].values
    for block in range((rows.rows + BLOCK_ROWS - 1) // BLOCK_ROWS):
        around = no_box()
        for i in range(block * BLOCK_ROWS, min((block + 1) * BLOCK_ROWS, rows.rows)):
            widen(&around, box_at(found, i))
        found.blocks[block] = around


cdef Py_ssize_t list_meeting(const Candidates* found, Bounds hull, uint64_t* near) noexcept:
    cdef Py_ssize_t starts[MOST_BLOCKS]
    cdef Py_ssize_t count = 0, blocks = 0, block, i
    for block in range((found.rows.rows + BLOCK_ROWS - 1) // BLOCK_ROWS):
        starts[blocks] = block * BLOCK_ROWS
        blocks += overlaps(found.blocks[block], hull)
    for block in range(blocks):
        for i in range(starts[block], min(starts[block] + BLOCK_ROWS, found.rows.rows)):
            near[count] = i
            count += overlaps(box_at(found, i), hull)
    return count


cdef Text wkb_at(Prober prober, const Candidates* found, Py_ssize_t i) except *:
    if prober.shapes is None:
        selector = meeting(prober, prober.group_box)
        prober.shapes = read(prober, selector, prober.with_shapes, MOST_ROWS)
        if prober.shapes.batch.data.rows != found.rows.rows:
            raise AssertionError("the same query has found other rows")
    prober.used_shapes = True
    return text_at(&prober.shapes.batch.data.series[prober.places[4]], i)


cdef int64_t look_through(
    Prober prober, const Candidates* found, Py_ssize_t row, Bounds hull
) except -1:
    """Keep those of a group's rows that match one of its geometries, and give their number."""
    cdef uint64_t near[MOST_ROWS]
    cdef Py_ssize_t count = list_meeting(found, hull, near), kept = 0, i, own
    cdef SpatialTerm term = prober.term
    cdef Text wkb = Text(NULL, 0)
    cdef Bounds box
    cdef int verdict
    if not count:
        return 0
    read_shape(prober, row)
    term.figure.prepare(prober.distance)
    for i in range(count):
        own = near[kept] = near[i]
        box = box_at(found, own)
        if box.low.x != box.high.x or box.low.y != box.high.y:
            wkb = wkb_at(prober, found, own)
        verdict = term.judge(box, wkb)
        if verdict == MAYBE:
            if term.column < 0:
                value = box.low.x, box.low.y
            else:
                wkb = wkb_at(prober, found, own)
                value = (<const char*>wkb.start)[:wkb.length]
            term.deferred.append((term.kept + kept, value))
        kept += verdict != NO
    append_few(&prober.found.batch.data, found.rows, near, kept)
    term.kept += kept
    prober.waiting += 8 * kept
    return kept
