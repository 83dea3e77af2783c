"""The R*-tree's three choices: of a subtree, of the items to reinsert, and of a split.

They follow Beckmann, Kriegel, Schneider and Seeger (1990). Since rows vary in length, the least
and the most that a page may hold are shares of its bytes rather than counts.

Volumes, margins and distances are measured with each side scaled so that the bulk of its values, as
the key map knows them, spans about 1. So neither units nor outliers matter, and on even data the
tree is the classic one. Text, and numbers too skewed for any one scale, are measured by their
positions in the key map. These numbers only steer the placing of rows. Pages hold exact bounds, and
queries use those.
"""

from libc.math cimport INFINITY, copysign, exp, fabs, log
from libc.stdint cimport UINT64_MAX
from libc.stdlib cimport free
from libc.string cimport memcpy

from ubtree.columns.rowset cimport BYTES, F32, Series, row_of
from ubtree.curves.keymap cimport number_position
from ubtree.curves.ordinals cimport float_of, float_ordinal
from ubtree.native cimport resize
from ubtree.storage.page cimport header
from ubtree.trees.home cimport home_size, home_start, piece_at
from ubtree.trees.rstar.items cimport fewest, load, set_rank
from ubtree.trees.sort.radix cimport sort_rows
from ubtree.trees.tree cimport BOX, FLAGS, flags_at, highs, lows, null_flag, read_bound


cdef enum:
    BOX_DOUBLES = 64  # twice MAX_AXES
    CANDIDATES = 32  # of least enlargement, whose overlap is worked out

cdef struct Split:
    int end  # of the boxes, by which the items are sorted
    Py_ssize_t cut
    double overlap
    double volume


# A box is an array of doubles: the low and the high end of each side in turn.
cdef inline double volume(const double* box, int sides) noexcept nogil:
    cdef double product = 1
    cdef int s
    for s in range(sides):
        product *= box[2 * s + 1] - box[2 * s]
    return product


cdef inline double margin(const double* box, int sides) noexcept nogil:
    cdef double total = 0
    cdef int s
    for s in range(sides):
        total += box[2 * s + 1] - box[2 * s]
    return total


cdef inline double overlap(const double* a, const double* b, int sides) noexcept nogil:
    cdef double product = 1, length
    cdef int s
    for s in range(sides):
        length = min(a[2 * s + 1], b[2 * s + 1]) - max(a[2 * s], b[2 * s])
        if length <= 0:
            return 0
        product *= length
    return product


cdef inline void join(double* both, const double* a, const double* b, int sides) noexcept nogil:
    cdef int s
    for s in range(sides):
        both[2 * s] = min(a[2 * s], b[2 * s])
        both[2 * s + 1] = max(a[2 * s + 1], b[2 * s + 1])


cdef int make_room(Chooser* chooser, Py_ssize_t count) except -1 nogil:
    cdef Py_ssize_t doubles = 2 * chooser.geometry.count * count
    if count > chooser.room:
        resize(&chooser.boxes, 8 * (3 * doubles + 4 * count + 1))
        chooser.fronts = chooser.boxes + doubles
        chooser.backs = chooser.fronts + doubles
        chooser.costs = chooser.backs + doubles
        chooser.heaps = <int64_t*>(chooser.costs + count)
        chooser.order = <uint64_t*>(chooser.heaps + count + 1)
        chooser.room = count
    return 0


cdef void free_chooser(Chooser* chooser) noexcept nogil:
    free(chooser.boxes)


cdef Py_ssize_t choose_subtree(
    Chooser* chooser, const uint8_t* page, const Summary* item
) except -1 nogil:
    cdef Py_ssize_t count = header(page).count, best, i
    cdef int sides = chooser.geometry.count
    cdef double box[BOX_DOUBLES]
    cdef double both[BOX_DOUBLES]
    make_room(chooser, count)
    best = smallest_around(chooser, page, item)
    if best >= 0:
        return best
    box_of_summary(&chooser.geometry, item, box)
    boxes_in_page(&chooser.geometry, page, 0, count, chooser.boxes)
    for i in range(count):
        join(both, box_at(chooser, i), box, sides)
        chooser.costs[i] = volume(both, sides) - volume(box_at(chooser, i), sides)
    if header(page).level == 1:
        return least_overlap(chooser, count, box)
    return least_enlargement(chooser, count)


cdef inline double* box_at(Chooser* chooser, Py_ssize_t item) noexcept nogil:
    return chooser.boxes + 2 * chooser.geometry.count * item


cdef Py_ssize_t smallest_around(
    Chooser* chooser, const uint8_t* page, const Summary* item
) noexcept nogil:
    """An entry that need not grow wins by every rule, and its exact bounds tell that quickly."""
    cdef Py_ssize_t count = header(page).count, best = -1, kept, entry, i
    cdef uint64_t nulls = item.flags & chooser.geometry.null_flags, low, high
    cdef uint64_t* around = chooser.order
    cdef const uint64_t* starts
    cdef const uint64_t* ends
    cdef const Side* side
    cdef double least = INFINITY, size
    cdef int s
    for s in range(chooser.geometry.count):
        side = &chooser.geometry.sides[s]
        starts, ends = lows(page, side.low_axis), highs(page, side.high_axis)
        low, high = item.lows[side.low_axis], item.highs[side.high_axis]
        kept = 0
        for i in range(count):
            entry = around[i] if s else i
            around[kept] = entry
            kept += (starts[entry] <= low) & (high <= ends[entry])
        count = kept
    if count == 1 and not nulls:
        return around[0]
    for i in range(count):
        entry = around[i]
        if not nulls & ~flags_at(page, entry):
            boxes_in_page(&chooser.geometry, page, entry, entry + 1, chooser.boxes)
            size = volume(chooser.boxes, chooser.geometry.count)
            if size < least:
                best, least = entry, size
    return best


cdef Py_ssize_t least_enlargement(Chooser* chooser, Py_ssize_t count) noexcept nogil:
    cdef int sides = chooser.geometry.count
    cdef double least = chooser.costs[0]
    cdef Py_ssize_t best = 0, i
    for i in range(1, count):
        if chooser.costs[i] < least or (
            chooser.costs[i] == least
            and volume(box_at(chooser, i), sides) < volume(box_at(chooser, best), sides)
        ):
            best, least = i, chooser.costs[i]
    return best


cdef Py_ssize_t least_overlap(Chooser* chooser, Py_ssize_t count, const double* box) noexcept nogil:
    """Candidates come in the order that breaks ties, so the first to add no overlap wins."""
    cdef int sides = chooser.geometry.count
    cdef double both[BOX_DOUBLES]
    cdef double least = INFINITY, added, shared
    cdef Py_ssize_t best = 0, entry, other, _
    for _ in range(min(count, <Py_ssize_t>CANDIDATES)):
        entry = least_enlargement(chooser, count)
        chooser.costs[entry] = INFINITY
        join(both, box_at(chooser, entry), box, sides)
        added = 0
        for other in range(count):
            shared = overlap(both, box_at(chooser, other), sides)
            if shared > 0 and other != entry:
                added += shared - overlap(box_at(chooser, entry), box_at(chooser, other), sides)
                if added >= least:
                    break
        if added < least:
            best, least = entry, added
        if least <= 0:
            break
    return best


cdef int take_boxes(Tree tree, Chooser* chooser, const Rowset* items, int level) except -1 nogil:
    cdef Py_ssize_t i
    cdef int s
    make_room(chooser, items.rows)
    for s in range(chooser.geometry.count):
        for i in range(items.rows):
            ends_of(tree, &chooser.geometry.sides[s], items, level, i, box_at(chooser, i) + 2 * s)
    return 0


cdef int order_by_distance(Tree tree, Chooser* chooser, Rowset* items, int level) except -1 nogil:
    cdef int sides = chooser.geometry.count, s
    cdef double whole[BOX_DOUBLES]
    cdef double distance, step
    cdef const double* box
    cdef Py_ssize_t i
    take_boxes(tree, chooser, items, level)
    memcpy(whole, chooser.boxes, 16 * sides)
    for i in range(1, items.rows):
        join(whole, whole, box_at(chooser, i), sides)
    for i in range(items.rows):
        box, distance = box_at(chooser, i), 0
        for s in range(sides):
            step = (box[2 * s] - whole[2 * s]) + (box[2 * s + 1] - whole[2 * s + 1])
            distance += step * step
        set_rank(items, i, float_ordinal(distance))
    sort_rows(tree, items, chooser.order)
    return 0


cdef void order_by_end(Tree tree, Chooser* chooser, Rowset* items, int end) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(items.rows):
        set_rank(items, i, float_ordinal(box_at(chooser, i)[end]))
    sort_rows(tree, items, chooser.order)


cdef Py_ssize_t choose_split(
    Tree tree, Chooser* chooser, Rowset* items, int level
) except -1 nogil:
    """The side with the least margin over all its cuts; on it, the cut with the least overlap."""
    cdef Split best = Split(0, 0, 0, 0), split
    cdef double least = INFINITY, margins
    cdef const Side* side
    cdef int s, end, ends
    take_boxes(tree, chooser, items, level)
    for s in range(chooser.geometry.count):
        side = &chooser.geometry.sides[s]
        ends = 2 if level or side.low_axis != side.high_axis else 1
        split, margins = Split(0, 0, INFINITY, INFINITY), 0
        for end in range(2 * s, 2 * s + ends):
            order_by_end(tree, chooser, items, end)
            margins += try_cuts(tree, chooser, items, level, end, &split) / ends
        if margins < least:
            best, least = split, margins
    order_by_end(tree, chooser, items, best.end)
    return best.cut


cdef double try_cuts(
    Tree tree, Chooser* chooser, const Rowset* items, int level, int end, Split* best
) noexcept nogil:
    """Improve `best` by the cuts of the present order, and return their mean margin."""
    cdef int sides = chooser.geometry.count, width = 2 * sides
    cdef Py_ssize_t count = items.rows, low = 0, high = 0, cut, i
    cdef double margins = 0, shared, size
    cdef double* front = chooser.fronts
    cdef double* back = chooser.backs + width * (count - 1)
    memcpy(front, box_at(chooser, row_of(chooser.order[0])), 8 * width)
    memcpy(back, box_at(chooser, row_of(chooser.order[count - 1])), 8 * width)
    for i in range(1, count):
        join(front + width, front, box_at(chooser, row_of(chooser.order[i])), sides)
        join(back - width, back, box_at(chooser, row_of(chooser.order[count - 1 - i])), sides)
        front += width
        back -= width
    allowed_cuts(tree, chooser, items, level, &low, &high)
    for cut in range(low, high + 1):
        front, back = chooser.fronts + width * (cut - 1), chooser.backs + width * cut
        margins += margin(front, sides) + margin(back, sides)
        shared, size = overlap(front, back, sides), volume(front, sides) + volume(back, sides)
        if shared < best.overlap or shared == best.overlap and (
            size < best.volume or size == best.volume and best.cut < cut <= count // 2
        ):
            best[0] = Split(end, cut, shared, size)
    return margins / (high + 1 - low)


cdef void allowed_cuts(
    Tree tree, Chooser* chooser, const Rowset* items, int level, Py_ssize_t* low, Py_ssize_t* high
) noexcept nogil:
    """Those that leave both pages full enough, or failing that the most even one.

    That one always fits, since no row takes more than half a page.
    """
    cdef Py_ssize_t count = items.rows, even = 0, cut, row
    cdef int64_t* heaps = chooser.heaps
    cdef double least = INFINITY, left, right
    heaps[0] = 0
    for cut in range(count):
        row = row_of(chooser.order[cut])
        heaps[cut + 1] = heaps[cut]
        if not level and tree.leaf.has_text:
            heaps[cut + 1] += tree.leaf.heap_of(items, row, row + 1)
    for cut in range(fewest(level), count - fewest(level) + 1):
        left = load(tree, level, cut, heaps[cut])
        right = load(tree, level, count - cut, heaps[count] - heaps[cut])
        if max(left, right) < least:
            even, least = cut, max(left, right)
        if max(left, right) <= 1 and min(left, right) >= tree.min_fill - 1e-9:
            low[0], high[0] = low[0] or cut, cut
    if not low[0]:
        low[0] = high[0] = even


cdef enum:
    STEPS = 8  # in which the evenness of a side is judged
    PROBES = 128  # by which the spread of items is

# Beyond NEAR the scale is logarithmic, which keeps infinity short of FAR and all volumes finite.
cdef double NEAR = 1024
cdef double FAR = 2.0 ** 20  # where nulls and open ends lie
cdef double THIN = 2.0 ** -30
cdef double TRIMMED = 1.0 / 32  # the share of values at each end that the scale ignores
cdef double SKEWED = 1e-4  # the least share of the width that a step of the values may span
cdef uint64_t HOME = home_start()


cdef void measure(Tree tree, Geometry* geometry) noexcept nogil:
    cdef double cell = home_size(tree)
    cdef int axis, at
    cdef Side side
    geometry.count = 0
    geometry.null_flags = null_flag(tree.dimensions) - null_flag(0)
    for axis in range(tree.dimensions):
        if tree.axes[axis].partner < axis:
            continue
        side.map = tree.axes[axis].map
        side.low_axis, side.high_axis = axis, tree.axes[axis].partner
        side.open_ended = tree.axes[axis].open_ended
        side.variety = min(
            100, piece_near(side.map, HOME + cell - 1) - piece_near(side.map, HOME - 1.0)
        )
        if tree.axes[axis].storage == BYTES:
            side.reading = AS_INTEGER  # the bounds are positions already
            side.origin, side.scale, side.thickness = HOME, 1 / cell, THIN
        elif not scale_evenly(&side, cell):
            side.reading = AS_POSITION
            side.origin, side.scale, side.thickness = HOME, 1 / cell, THIN
        at = geometry.count
        while at and geometry.sides[at - 1].variety > side.variety:
            geometry.sides[at] = geometry.sides[at - 1]
            at -= 1
        geometry.sides[at] = side
        geometry.count += 1


cdef inline Py_ssize_t piece_near(const Map* map, double position) noexcept nogil:
    return piece_at(map, <uint64_t>position)


cdef bint scale_evenly(Side* side, double cell) noexcept nogil:
    """False if no one scale suits the values."""
    cdef const Map* map = side.map
    cdef double first = 0, previous = 0, narrowest = 1e300, position, value
    cdef Py_ssize_t at
    cdef int step
    side.reading = AS_FLOAT if map.floats else AS_INTEGER
    side.origin = map.starts[piece_near(map, HOME + cell / 2)]
    for step in range(STEPS + 1):
        position = HOME + cell * (TRIMMED + (1 - 2 * TRIMMED) * step / STEPS)
        at = piece_near(map, position)
        value = from_origin(side, map.starts[at])
        if map.pieces[at].slope > 0:
            value += (position - map.pieces[at].position) / map.pieces[at].slope
        if step:
            narrowest = min(narrowest, value - previous)
        else:
            first = value
        previous = value
    if not (1e-290 < previous - first < 1e290 and narrowest >= SKEWED * (previous - first)):
        return False
    side.scale = 1 / (previous - first)
    side.thickness = THIN if map.floats else min(max(side.scale, THIN), 1)
    return True


cdef inline double from_origin(const Side* side, uint64_t bound) noexcept nogil:
    if side.reading == AS_FLOAT:
        return float_of(bound) - float_of(side.origin)
    if side.reading == AS_POSITION:
        bound = number_position(side.map, bound)
    return <double>(bound - side.origin) if bound >= side.origin else -<double>(side.origin - bound)


cdef inline double coordinate(const Side* side, uint64_t bound) noexcept nogil:
    cdef double value = from_origin(side, bound) * side.scale
    if fabs(value) <= NEAR:
        return value
    # Written so that the NaN of a damaged bound comes out finite too.
    return copysign(NEAR * (1 + log((fabs(value) if fabs(value) < 1e300 else 1e300) / NEAR)), value)


cdef inline void span(
    const Side* side, uint64_t low, uint64_t high, uint64_t nulls, double* ends
) noexcept nogil:
    """`low > high` if there are only nulls."""
    if low > high:
        ends[0] = ends[1] = FAR
    else:
        ends[0] = coordinate(side, low)
        ends[1] = ends[0] if low == high else coordinate(side, high)
    if nulls & null_flag(side.low_axis):
        if side.open_ended:
            ends[0] = -FAR
        else:
            ends[1] = FAR
    if nulls & null_flag(side.high_axis):
        ends[1] = FAR
    ends[1] += side.thickness


cdef void box_of_summary(
    const Geometry* geometry, const Summary* summary, double* box
) noexcept nogil:
    cdef int s
    for s in range(geometry.count):
        span_of_summary(&geometry.sides[s], summary, summary.flags, box + 2 * s)


cdef inline void span_of_summary(
    const Side* side, const Summary* summary, uint64_t nulls, double* ends
) noexcept nogil:
    span(
        side,
        min(summary.lows[side.low_axis], summary.lows[side.high_axis]),
        max(summary.highs[side.low_axis], summary.highs[side.high_axis]),
        nulls,
        ends,
    )


cdef inline void span_in_page(
    const Side* side, const uint8_t* page, Py_ssize_t entry, uint64_t nulls, double* ends
) noexcept nogil:
    span(
        side,
        min(lows(page, side.low_axis)[entry], lows(page, side.high_axis)[entry]),
        max(highs(page, side.low_axis)[entry], highs(page, side.high_axis)[entry]),
        nulls,
        ends,
    )


cdef void boxes_in_page(
    const Geometry* geometry, const uint8_t* page, Py_ssize_t start, Py_ssize_t stop, double* boxes
) noexcept nogil:
    cdef Py_ssize_t entry
    cdef Side side
    cdef int s
    for s in range(geometry.count):
        side = geometry.sides[s]
        for entry in range(start, stop):
            span_in_page(
                &side, page, entry, flags_at(page, entry),
                boxes + 2 * ((entry - start) * geometry.count + s),
            )


cdef inline uint64_t word(const Rowset* entries, int column, Py_ssize_t entry) noexcept nogil:
    return (<const uint64_t*>entries.series[column].values)[entry]


cdef void ends_of(
    Tree tree, const Side* side, const Rowset* items, int level, Py_ssize_t item, double* ends
) noexcept nogil:
    """Both ends of one side of a row, or above level 0 of an entry."""
    cdef uint64_t low = UINT64_MAX, high = 0, nulls = 0, bound = 0
    cdef int axis
    for axis in range(side.low_axis, side.high_axis + 1):
        if level:
            low = min(low, word(items, BOX + 2 * axis, item))
            high = max(high, word(items, BOX + 2 * axis + 1, item))
            nulls = word(items, FLAGS, item)
        elif read_bound(tree, axis, items, item, &bound):
            low, high = min(low, bound), max(high, bound)
        else:
            nulls |= null_flag(axis)
    span(side, low, high, nulls, ends)


cdef void rank_by_centre(Tree tree, const Side* side, Rowset* items, int level) noexcept nogil:
    cdef const Series* low = &items.series[0 if level else tree.axes[side.low_axis].column]
    cdef const Series* high = &items.series[0 if level else tree.axes[side.high_axis].column]
    cdef bint plain = not level and side.reading == AS_FLOAT and low.states == high.states == NULL
    cdef double origin = float_of(side.origin)
    cdef double ends[2]
    cdef Py_ssize_t item
    for item in range(items.rows):
        if plain:  # the same numbers as `ends_of` gives, without the detour through bounds
            ends[0] = (float_at(low, item) - origin) * side.scale
            ends[1] = (float_at(high, item) - origin) * side.scale + side.thickness
        if not (plain and fabs(ends[0]) + fabs(ends[1]) < NEAR):
            ends_of(tree, side, items, level, item, ends)
        # In fixed point, around a zero at which few leading bits change: the sort skips those.
        set_rank(items, item, <int64_t>((ends[0] + ends[1]) * 2.0 ** 40) + 0x5555555555555555LL)


cdef double spread_of(Tree tree, const Side* side, const Rowset* items, int level) noexcept nogil:
    """The width of the middle four fifths of the centres, leaving aside those far out."""
    cdef double centres[PROBES]
    cdef double ends[2]
    cdef double centre
    cdef Py_ssize_t count = 0, at, probe
    for probe in range(PROBES):
        # A prime stride keeps out of step with any pattern in the order of the items.
        ends_of(tree, side, items, level, probe * 2654435761LL % items.rows, ends)
        centre, at = (ends[0] + ends[1]) / 2, count
        if fabs(centre) <= NEAR:
            while at and centres[at - 1] > centre:
                centres[at] = centres[at - 1]
                at -= 1
            centres[at] = centre
            count += 1
    return THIN + (centres[count - 1 - count // 10] - centres[count // 10] if count else 0)


cdef Py_ssize_t cubes_along(
    Tree tree, const Geometry* geometry, const Rowset* items, int level, Py_ssize_t cubes, int side
) noexcept nogil:
    """In logarithms. A side that is narrower than a cube is not cut, and so drops out."""
    cdef double widths[MAX_AXES]
    cdef double edge = log(THIN) - 1, total
    cdef int cut, s, _
    for s in range(side, geometry.count):
        widths[s] = log(spread_of(tree, &geometry.sides[s], items, level))
    for _ in range(side, geometry.count):
        total, cut = -log(cubes), 0
        for s in range(side, geometry.count):
            if widths[s] > edge:
                total += widths[s]
                cut += 1
        edge = total / cut if cut else edge
    return <Py_ssize_t>max(1, min(exp(widths[side] - edge) + 0.5, cubes))


cdef double share_of_box(
    const Geometry* geometry, const uint8_t* page, Py_ssize_t entry, const Summary* whole
) noexcept nogil:
    cdef double part[2]
    cdef double full[2]
    cdef double share = 1
    cdef int s
    for s in range(geometry.count):
        span_in_page(&geometry.sides[s], page, entry, 0, part)
        span_of_summary(&geometry.sides[s], whole, 0, full)
        share *= (part[1] - part[0]) / (full[1] - full[0])
    return share


cdef inline double float_at(const Series* series, Py_ssize_t row) noexcept nogil:
    return (<float*>series.values)[row] if series.storage == F32 else (<double*>series.values)[row]
