"""Distances from a point to the rows or entries of a page.

Those are first read as boxes of doubles, whatever their types, so the searches have one form to
deal with. A distance is Euclidean, Manhattan, or along the surface of the Earth.
"""

from libc.math cimport M_PI, NAN, asin, atan2, cos, fmod, hypot, sin

from ubtree.columns.rowset cimport F32, F64
from ubtree.curves.ordinals cimport float_of, read_ordinal
from ubtree.query.plan cimport Side
from ubtree.query.proximity.kernels cimport add_gaps, pad, plane_squares
from ubtree.storage.column_view cimport (
    BLOCK_ROWS,
    ColumnView,
    block_rows,
    cell_is_null,
    open_column,
    plain_values,
    warm_all_of,
)
from ubtree.storage.page cimport header
from ubtree.storage.slotted cimport Layout
from ubtree.trees.bounds cimport Bounds, entry_bounds
from ubtree.trees.tree cimport axis_of, highs, lows, null_flag

from ubtree.query.proximity.units import step_of

cdef double EARTH_DIAMETER = 2 * 6371008.8  # the mean, in metres
cdef double RADIAN = M_PI / 180


cdef void score_boxes(const Probe* probe, const Boxes* boxes, double* scores) noexcept nogil:
    cdef Py_ssize_t i
    cdef int c
    if probe.metric == HAVERSINE:
        for i in range(boxes.count):
            scores[i] = least_haversine(probe, boxes, i)
    elif probe.metric == EUCLIDEAN and probe.count == 2 and (
        boxes.lows[0] == boxes.highs[0] and boxes.lows[1] == boxes.highs[1]
    ):  # rows, for which a probe has no width
        plane_squares(
            scores, boxes.lows[0], boxes.lows[1], boxes.count, probe.starts[0], probe.starts[1]
        )
    else:
        for c in range(probe.count):
            add_gaps(
                scores, boxes.lows[c], boxes.highs[c], boxes.count,
                probe.starts[c], probe.ends[c], probe.metric == EUCLIDEAN, c == 0,
            )
    pad(scores, boxes.count)


cdef double least_distance(Metric metric, double score) noexcept nogil:
    if metric == EUCLIDEAN:
        return sqrt(score) if is_moderate(score) else 0 if score < 1 else 0.9e140
    return score if metric == MANHATTAN else metres_of(score)


cdef double highest_score(Metric metric, double distance) noexcept nogil:
    if metric == EUCLIDEAN:
        return max(distance * distance * (1 + 1e-15), 2e-280) if distance < 1e139 else INFINITY
    if metric == MANHATTAN:
        return distance
    return squared(sin(min(distance / EARTH_DIAMETER, M_PI / 2)))


cdef double careful_distance(const Probe* probe, const Boxes* boxes, Py_ssize_t i) noexcept nogil:
    cdef double gaps[MAX_COORDINATES]
    cdef int c
    if probe.metric == HAVERSINE:
        return metres_of(haversine_to(probe, boxes, i))
    for c in range(probe.count):
        gaps[c] = gap_to(probe.starts[c], boxes.lows[c][i], boxes.highs[c][i])
    return length_of(gaps, probe.count)


cdef double length_of(const double* gaps, int count) noexcept nogil:
    cdef double total = 0
    cdef int c
    for c in range(count):
        total += squared(gaps[c])
    if is_moderate(total):
        return sqrt(total)
    total = 0
    for c in range(count):
        total = hypot(total, gaps[c]) if gaps[c] else total
    return total


cdef inline double squared(double value) noexcept nogil:
    return value * value


cdef inline double gap_to(double value, double low, double high) noexcept nogil:
    return low - value if low > value else value - high if high < value else 0


cdef inline double metres_of(double haversine) noexcept nogil:
    return EARTH_DIAMETER * asin(sqrt(1 if haversine > 1 else haversine))


cdef inline double longitude_gap(double longitude, double west, double east) noexcept nogil:
    """The shorter way round, from 0 to 180 degrees."""
    cdef double width = east - west
    if west - longitude >= -180 and east - longitude <= 180:
        return gap_to(longitude, west, east)
    if width >= 360:
        return 0
    west = fmod(fmod(west, 360) - fmod(longitude, 360), 360)
    west += 360 if west < 0 else 0
    east = 360 - west - width
    return west if west < east else 0 if east < 0 else east


cdef inline double least_sine(double angle) noexcept nogil:
    """Of 0 to 90 degrees: a little less than the sine, by its series cut after a negative term."""
    cdef double x = (0 if angle < 1e-12 else angle - 1e-12) * RADIAN, xx = x * x
    return x * (1 - xx * (1.0 / 6) * (1 - xx * (1.0 / 20) * (1 - xx * (1.0 / 42))))


cdef inline double least_haversine(
    const Probe* probe, const Boxes* boxes, Py_ssize_t i
) noexcept nogil:
    """Each term at its least over the box. What lies beyond the poles is nowhere."""
    cdef double south = boxes.lows[1][i], north = boxes.highs[1][i]
    if not (south <= 90 and north >= -90):
        return NAN
    cdef double across = longitude_gap(probe.starts[0], boxes.lows[0][i], boxes.highs[0][i])
    cdef double cosine = least_sine(90 - max(fabs(south), fabs(north)))
    return (1 - 1e-12) * (
        squared(least_sine(gap_to(probe.starts[1], south, north) / 2))
        + probe.cosine * cosine * squared(least_sine(across / 2))
    )


cdef inline double haversine_at(const Probe* probe, double across, double latitude) noexcept nogil:
    return squared(sin((latitude - probe.starts[1]) * RADIAN / 2)) + (
        probe.cosine * cos(latitude * RADIAN) * squared(sin(across * RADIAN / 2))
    )


cdef double haversine_to(const Probe* probe, const Boxes* boxes, Py_ssize_t i) noexcept nogil:
    """On a box's nearer meridian, the nearest point is an end or the foot of the perpendicular."""
    cdef double across = longitude_gap(probe.starts[0], boxes.lows[0][i], boxes.highs[0][i])
    cdef double south = max(boxes.lows[1][i], -90), north = min(boxes.highs[1][i], 90)
    cdef double least = haversine_at(probe, across, south), foot = probe.starts[1]
    if south == north:
        return least
    if across:
        foot = atan2(sin(foot * RADIAN), probe.cosine * cos(across * RADIAN)) / RADIAN
    if south < foot < north:
        return haversine_at(probe, across, foot)
    return min(least, haversine_at(probe, across, north))


cdef int describe(Plan plan, names, Space* space) except -1:
    cdef Coordinate* coordinate
    cdef Side side
    cdef int end
    if not 0 < len(names) <= MAX_COORDINATES:
        raise ValueError(f"a point has 1 to {MAX_COORDINATES} coordinates, not {len(names)}")
    space.count = 0
    for name in names:
        extent = plan.extents.get(name) if plan.extents else None
        if extent is None:
            side.low = side.high = plan.position(name)
            side.open_ended = False
        else:
            side = plan.sides[<int>extent]
        coordinate = &space.coordinates[space.count]
        space.count += 1
        coordinate.layout = <void*>plan.tree.leaf
        coordinate.columns[0], coordinate.columns[1] = side.low, side.high
        coordinate.storage = plan.tree.storages[side.low]
        coordinate.open_ended = side.open_ended
        coordinate.multiplier = coordinate.divisor = 1
        if not (<const char*>plan.all_columns.plain)[side.low]:
            step = step_of(name, plan.all_columns.types[side.low])
            coordinate.multiplier, coordinate.divisor = step.numerator, step.denominator
        for end in range(2):
            coordinate.axes[end] = axis_of(plan.tree, coordinate.columns[end])
    return 0


cdef inline double no_limit(int end) noexcept nogil:
    return INFINITY if end else -INFINITY


cdef void read_row_boxes(
    const Space* space, const uint8_t* page, const Place* origin, double* room, Boxes* boxes
) noexcept nogil:
    cdef const Coordinate* coordinate
    cdef Place start
    cdef int c
    boxes.count = header(page).count
    for c in range(space.count):
        warm_all_of(page, space.coordinates[c].columns[0])
    for c in range(space.count):
        coordinate = &space.coordinates[c]
        start = zero_of(coordinate) if origin == NULL else origin[c]
        boxes.lows[c] = boxes.highs[c] = read_end(coordinate, 0, page, start, room)
        if coordinate.columns[0] != coordinate.columns[1]:
            boxes.highs[c] = read_end(coordinate, 1, page, start, room + boxes.count)
        room += 2 * boxes.count


cdef const double* read_end(
    const Coordinate* coordinate, int end, const uint8_t* page, Place origin, double* values
) noexcept nogil:
    cdef ColumnView column = open_column(<Layout>coordinate.layout, page, coordinate.columns[end])
    cdef Py_ssize_t count = column.rows, start = 0, size, row
    cdef Coordinate own = coordinate[0]  # which no store to `values` can change
    cdef uint64_t scratch[BLOCK_ROWS]
    cdef const void* stored
    cdef uint64_t ordinal = 0
    if own.storage == F64 and not column.has_nulls and not own.open_ended:
        return <const double*>plain_values(&column, 0, count, values)
    while (size := block_rows(&column, start)) > 0:
        stored = plain_values(&column, start, size, scratch)
        if own.storage == F64:
            for row in range(size):
                values[start + row] = (<const double*>stored)[row]
        elif own.storage == F32:
            for row in range(size):
                values[start + row] = (<const float*>stored)[row]
        else:
            for row in range(size):
                read_ordinal(own.storage, stored, row, &ordinal)
                values[start + row] = offset_of(&own, ordinal, origin)
        start += size
    if column.has_nulls:
        for row in range(count):
            if cell_is_null(&column, row):
                values[row] = NAN
    for row in range(count if own.open_ended else 0):
        if values[row] != values[row]:
            values[row] = no_limit(end)
    return values


cdef void read_entry_boxes(
    Tree tree, const Space* space, const uint8_t* page, const Node* children, Py_ssize_t count,
    double* room, Boxes* boxes,
) noexcept nogil:
    cdef bint plain = tree.bounded and count == header(page).count, indexed = False
    cdef const Coordinate* coordinate
    cdef Bounds bounds
    cdef Py_ssize_t i
    cdef int c, end
    boxes.count = count
    for c in range(space.count):
        coordinate = &space.coordinates[c]
        boxes.lows[c], boxes.highs[c] = room + 2 * c * count, room + (2 * c + 1) * count
        plain &= is_float(coordinate.storage) and not coordinate.open_ended
        plain &= coordinate.axes[0] >= 0 and coordinate.axes[1] >= 0
        indexed |= coordinate.axes[0] >= 0 or coordinate.axes[1] >= 0
    if plain:
        for c in range(space.count):
            coordinate = &space.coordinates[c]
            read_floats(lows(page, coordinate.axes[0]), count, room + 2 * c * count)
            read_floats(highs(page, coordinate.axes[1]), count, room + (2 * c + 1) * count)
        return
    for i in range(count):
        if indexed:
            entry_bounds(tree, page, &children[i], &bounds)
        for c in range(space.count):
            for end in range(2):
                room[(2 * c + end) * count + i] = limit_of(&space.coordinates[c], end, &bounds)


cdef inline void read_floats(
    const uint64_t* ordinals, Py_ssize_t count, double* values
) noexcept nogil:
    """The bounds of an entry without values are the ordinals of NaNs."""
    cdef Py_ssize_t i
    for i in range(count):
        values[i] = float_of(ordinals[i])


cdef inline double limit_of(
    const Coordinate* coordinate, int end, const Bounds* bounds
) noexcept nogil:
    cdef int axis = coordinate.axes[end]
    if axis < 0 or (coordinate.open_ended and bounds.flags & null_flag(axis)):
        return no_limit(end)
    if bounds.lows[axis] > bounds.highs[axis]:
        return NAN
    cdef uint64_t ordinal = bounds.highs[axis] if end else bounds.lows[axis]
    if is_float(coordinate.storage):
        return float_of(ordinal)
    cdef double value = offset_of(coordinate, ordinal, zero_of(coordinate))
    return value + error_of(coordinate, value) if end else value - error_of(coordinate, value)
