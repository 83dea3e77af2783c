"""Distances from a point to boxes: Euclidean, Manhattan, and along the surface of the Earth."""

from libc.math cimport INFINITY, M_PI, NAN, asin, atan2, cos, fabs, fmod, hypot, sin

from ubtree.query.proximity.kernels cimport add_gaps, pad, plane_squares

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
