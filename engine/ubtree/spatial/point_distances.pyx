"""The distances from a point to stored geometries, which spares making Shapely's objects.

Whatever rounding could decide is left to Shapely, so that both agree on which rows are in reach.
"""

from libc.math cimport INFINITY, NAN, fabs, sqrt
from libc.stdint cimport int64_t, uint8_t

from ubtree.columns.wkb cimport HOLE, SHELL, Bounds, Path, Paths, Vertex

import numpy as np


cdef double ROUNDING = 1e-12  # of the size of the coordinates, and far more than there can be
# Between these sizes, no square of a length that matters overflows or vanishes.
cdef double LEAST_SIZE = 1e-100, GREATEST_SIZE = 1e100


def distances_from(vector, double x, double y, double reach):
    """One for each row, NaN if it has no place; and the rows that Shapely must measure instead."""
    cdef const uint8_t[::1] data = vector.values
    cdef const int64_t[::1] offsets = vector.offsets
    result = np.empty(offsets.shape[0] - 1)
    cdef double[::1] distances = result
    cdef Vertex point = Vertex(x, y)
    cdef Paths shape = Paths()
    cdef double size, distance
    cdef Py_ssize_t row
    doubtful = []
    for row in range(distances.shape[0]):
        distances[row] = NAN
        if offsets[row] == offsets[row + 1]:
            continue
        shape.parse(&data[offsets[row]], offsets[row + 1] - offsets[row])
        if shape.finite and not shape.count:
            continue
        size = size_of(shape.bounds, point)
        if shape.finite and not shape.nan_point and LEAST_SIZE < size < GREATEST_SIZE:
            distance = distance_to_outline(shape, point)
            if min(distance, fabs(distance - reach)) > ROUNDING * size:
                distances[row] = 0 if encloses(shape, point) else distance
                continue
        doubtful.append(row)
    return result, doubtful


cdef inline double size_of(Bounds box, Vertex point) noexcept:
    return max(-box.low.x, -box.low.y, box.high.x, box.high.y, fabs(point.x), fabs(point.y))


cdef inline double squared_distance(Vertex a, Vertex b) noexcept:
    return (a.x - b.x) * (a.x - b.x) + (a.y - b.y) * (a.y - b.y)


cdef inline double distance_to_edge(Vertex a, Vertex b, Vertex point) noexcept:
    cdef double squared = squared_distance(a, b)
    cdef double along = (point.x - a.x) * (b.x - a.x) + (point.y - a.y) * (b.y - a.y)
    if along <= 0 or along >= squared:
        return sqrt(squared_distance(a if along <= 0 else b, point))
    cdef double across = (a.y - point.y) * (b.x - a.x) - (a.x - point.x) * (b.y - a.y)
    return fabs(across / squared) * sqrt(squared)


cdef double distance_to_outline(Paths shape, Vertex point) noexcept:
    """A point is an edge from itself to itself."""
    cdef double least = INFINITY, east, north
    cdef Py_ssize_t p, i
    cdef Vertex a, b
    cdef Path path
    for p in range(shape.count):
        path = shape.paths[p]
        b = shape.vertices[path.start]
        for i in range(path.count > 1, path.count):
            a, b = b, shape.vertices[path.start + i]
            east = max(min(a.x, b.x) - point.x, point.x - max(a.x, b.x))
            north = max(min(a.y, b.y) - point.y, point.y - max(a.y, b.y))
            if max(east, north) <= least:
                least = min(least, distance_to_edge(a, b, point))
    return least


cdef bint encloses(Paths shape, Vertex point) noexcept:
    """Whether it lies in a shell and in none of that shell's holes. It is near no edge."""
    cdef Bounds box = shape.bounds
    cdef bint inside = False
    cdef Py_ssize_t p
    cdef Path path
    if not (box.low.x < point.x < box.high.x and box.low.y < point.y < box.high.y):
        return False
    for p in range(shape.count):
        path = shape.paths[p]
        if path.role == HOLE:
            inside = inside and not is_in_ring(shape.vertices + path.start, path.count, point)
        elif inside:
            return True
        elif path.role == SHELL:
            inside = is_in_ring(shape.vertices + path.start, path.count, point)
    return inside


cdef bint is_in_ring(const Vertex* ring, Py_ssize_t count, Vertex point) noexcept:
    """Whether a ray to the east crosses it an odd number of times."""
    cdef bint odd = False
    cdef Py_ssize_t i
    cdef Vertex a, b
    for i in range(1, count):
        a, b = ring[i - 1], ring[i]
        if (a.y > point.y) != (b.y > point.y):
            odd ^= point.x < a.x + (point.y - a.y) / (b.y - a.y) * (b.x - a.x)
    return odd
