"""Geometries of one kind as a ragged array, to and from WKB.

A ragged array is one array of coordinates, and for each level of nesting the offsets at which its
items start in the level below, innermost first. It is GeoArrow's native layout, and Shapely builds
geometries from it twice as fast as from WKB.
"""

from libc.stdint cimport int64_t, uint8_t, uint32_t
from libc.string cimport memcpy

from ubtree.columns.wkb cimport (
    HEAD_BYTES,
    LINE_STRING,
    MULTI_LINE_STRING,
    MULTI_POINT,
    MULTI_POLYGON,
    POINT,
    POLYGON,
    coordinates_of,
    word_at,
)

import numpy as np

from ubtree.columns.vector import Vector

LEVELS = {
    POINT: 0, LINE_STRING: 1, POLYGON: 2, MULTI_POINT: 1, MULTI_LINE_STRING: 2, MULTI_POLYGON: 3
}


# A walk through WKB. It only counts, unless it has arrays to fill.
cdef struct Walk:
    const uint8_t* at
    const uint8_t* end
    int64_t totals[4]  # the vertices so far, then the items of each level
    uint8_t* vertices
    int64_t* offsets[3]


cdef inline int64_t take_count(Walk* walk) noexcept nogil:
    if walk.end - walk.at < 4:
        return 0
    walk.at += 4
    return word_at(walk.at - 4)


cdef inline bint take_vertices(Walk* walk, int64_t count) noexcept nogil:
    if walk.end - walk.at < 16 * count:
        return False
    if walk.vertices != NULL:
        memcpy(walk.vertices + 16 * walk.totals[0], walk.at, 16 * count)
    walk.at += 16 * count
    walk.totals[0] += count
    return True


cdef inline bint end_item(Walk* walk, int level) noexcept nogil:
    walk.totals[level] += 1
    if walk.vertices != NULL:
        walk.offsets[level - 1][walk.totals[level]] = walk.totals[level - 1]
    return True


cdef inline bint take_path(Walk* walk, int64_t least) noexcept nogil:
    cdef int64_t count = take_count(walk)
    return count >= least and take_vertices(walk, count) and end_item(walk, 1)


cdef bint take_geometry(Walk* walk, uint32_t kind) noexcept nogil:
    """False for what Shapely would not make the same from a ragged array as from WKB."""
    cdef int64_t count
    cdef double x
    if walk.end - walk.at < HEAD_BYTES or walk.at[0] != 1 or word_at(walk.at + 1) != kind:
        return False
    walk.at += HEAD_BYTES
    if kind == POINT:
        if not take_vertices(walk, 1):
            return False
        memcpy(&x, walk.at - 16, 8)
        return x == x
    if kind == LINE_STRING:
        return take_path(walk, 2)
    count = take_count(walk)
    for _ in range(count):
        if not (take_path(walk, 4) if kind == POLYGON else take_geometry(walk, kind - 3)):
            return False
    return count and end_item(walk, 3 if kind == MULTI_POLYGON else 1 if kind == MULTI_POINT else 2)


def split_by_kind(vector):
    """(kind, rows, coordinates, offsets) for each kind of plain 2-D geometry in a stored vector.

    Also gives the rows that are left: those with Z or M, with empty parts, and collections.
    """
    cdef const uint8_t[::1] data = vector.values
    cdef const int64_t[::1] offsets = vector.offsets
    cdef Py_ssize_t rows = offsets.shape[0] - 1, row
    kinds = np.zeros(rows, np.uint8)
    cdef uint8_t[::1] kind_of = kinds
    cdef Walk walks[7]
    cdef Walk walk
    cdef int kind
    for kind in range(7):
        walks[kind].vertices = NULL
        walks[kind].totals[:] = [0, 0, 0, 0]
    for row in range(rows):
        kind = data[offsets[row] + 1] if offsets[row + 1] - offsets[row] > HEAD_BYTES else 0
        if POINT <= kind <= MULTI_POLYGON:
            walk = walks[kind]
            walk.at = &data[offsets[row]]
            walk.end = walk.at + offsets[row + 1] - offsets[row]
            if take_geometry(&walk, kind):
                walks[kind], kind_of[row] = walk, kind
    groups = [
        gathered(&walks[kind], kind, data, offsets, np.flatnonzero(kinds == kind))
        for kind in range(POINT, MULTI_POLYGON + 1) if walks[kind].totals[0]
    ]
    return groups, np.flatnonzero(kinds == 0)


cdef tuple gathered(
    Walk* walk, int kind, const uint8_t[::1] data, const int64_t[::1] offsets, rows
):
    cdef const Py_ssize_t[::1] chosen = rows
    cdef double[:, ::1] vertices = np.empty((walk.totals[0], 2))
    cdef int64_t[::1] level
    cdef Py_ssize_t i
    levels = []
    for i in range(LEVELS[kind]):
        levels.append(np.zeros(walk.totals[i + 1] + 1, np.int64))
        level = levels[i]
        walk.offsets[i] = &level[0]
    walk.vertices = <uint8_t*>&vertices[0, 0]
    walk.totals[:] = [0, 0, 0, 0]
    for i in range(chosen.shape[0]):
        walk.at = &data[offsets[chosen[i]]]
        walk.end = walk.at + offsets[chosen[i] + 1] - offsets[chosen[i]]
        take_geometry(walk, kind)
    return kind, rows, vertices.base, tuple(levels)


cdef struct Writing:
    uint8_t* at
    const uint8_t* vertices
    const int64_t* offsets[3]
    uint32_t dimensions  # what is added to a kind to make its type code


cdef inline void put_word(Writing* out, uint32_t word) noexcept nogil:
    memcpy(out.at, &word, 4)
    out.at += 4


cdef inline void put_vertices(Writing* out, int64_t start, int64_t stop) noexcept nogil:
    cdef int64_t size = 8 * coordinates_of(out.dimensions)
    memcpy(out.at, out.vertices + start * size, (stop - start) * size)
    out.at += (stop - start) * size


cdef void put_geometry(Writing* out, int kind, int64_t item) noexcept nogil:
    out.at[0] = 1
    out.at += 1
    put_word(out, kind + out.dimensions)
    if kind == POINT:
        put_vertices(out, item, item + 1)
        return
    cdef const int64_t* own = out.offsets[
        2 if kind == MULTI_POLYGON else kind == POLYGON or kind == MULTI_LINE_STRING
    ]
    cdef int64_t part
    put_word(out, own[item + 1] - own[item])
    if kind == LINE_STRING:
        put_vertices(out, own[item], own[item + 1])
        return
    for part in range(own[item], own[item + 1]):
        if kind == POLYGON:
            put_word(out, out.offsets[0][part + 1] - out.offsets[0][part])
            put_vertices(out, out.offsets[0][part], out.offsets[0][part + 1])
        else:
            put_geometry(out, kind - 3, part)


def as_wkb(uint32_t code, coordinates, offsets, nulls):
    """A vector of WKB with this type code. `coordinates` has a row for each vertex."""
    cdef int kind = code % 1000
    cdef const double[:, ::1] vertices = np.ascontiguousarray(coordinates, np.float64)
    cdef const int64_t[::1] level
    cdef Py_ssize_t count = vertices.shape[0], i
    cdef Writing out
    if vertices.shape[1] != coordinates_of(code) or len(offsets) != LEVELS[kind]:
        raise ValueError("its layout is not that of its kind of geometry")
    out.vertices = <const uint8_t*>&vertices[0, 0] if count else NULL
    out.dimensions = code - kind
    size = count * (8 * coordinates_of(code) + HEAD_BYTES) + 1
    levels = [np.array(each, np.int64) for each in offsets]
    for i, each in enumerate(levels):
        if not len(each) or each[0] < 0 or each.max() > count or (np.diff(each) < 0).any():
            raise ValueError("its offsets point outside its data")
        level, count = each, len(each) - 1
        out.offsets[i] = &level[0]
        size += count * (HEAD_BYTES + 4)
    values = np.empty(size, np.uint8)
    cdef uint8_t[::1] target = values
    cdef int64_t[::1] ends = np.zeros(count + 1, np.int64)
    out.at = &target[0]
    for i in range(count):
        put_geometry(&out, kind, i)
        ends[i + 1] = out.at - &target[0]
    return Vector(values[:ends[count]], nulls, ends.base)
