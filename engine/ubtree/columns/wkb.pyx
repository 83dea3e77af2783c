"""Well-known binary (WKB), the form in which geometries are stored: checking it, and reading it.

The stored form is that of ISO 13249, in little-endian order. Each geometry starts with a byte for
its order and a type code. A point then has its coordinates, a line a count and its vertices, a
polygon a count and its rings, and a collection a count and its members, which are geometries again.
"""

cimport cython
from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.math cimport INFINITY, NAN, isfinite, isnan
from libc.stdint cimport uint64_t
from libc.stdlib cimport free

from ubtree.native cimport swap_bytes
from ubtree.native.growing cimport grow

import numpy as np

from ubtree.columns.vector import Vector


cdef enum:
    MOST_NESTED = 64  # GEOS reads collections by recursion
    # The flags of PostGIS's extended WKB, in the top byte of a type code.
    HAS_Z = 0x80
    HAS_M = 0x40
    HAS_SRID = 0x20


class BadWkb(ValueError):
    """Its arguments are the reason and the row."""


cdef int damaged() except -1 nogil:
    with gil:
        raise ValueError("a stored geometry is not little-endian WKB")


@cython.final
cdef class Paths:
    def __dealloc__(self):
        free(self.paths)
        free(self.vertices)

    cdef int read(self, bytes wkb) except -1:
        return self.parse(NULL, 0) if wkb is None else self.parse(wkb, len(wkb))

    cdef int parse(self, const uint8_t* wkb, Py_ssize_t length) except -1 nogil:
        cdef int64_t code, kind, ring
        self.count = self.vertex_count = 0
        self.bounds = Bounds(Vertex(INFINITY, INFINITY), Vertex(-INFINITY, -INFINITY))
        self.finite, self.nan_point = True, False
        self.at, self.end = wkb, wkb + length
        # The parts of a collection simply follow its header, however deep it is nested.
        while self.at < self.end:
            if self.at[0] != 1:
                damaged()
            self.at += 1
            code = read_count(self)
            kind = code % 1000 if code < 4000 else 0
            if kind == POINT:
                read_path(self, 1, coordinates_of(code), LINE)
            elif kind == LINE_STRING:
                read_path(self, read_count(self), coordinates_of(code), LINE)
            elif kind == POLYGON:
                for ring in range(read_count(self)):
                    read_path(self, read_count(self), coordinates_of(code), HOLE if ring else SHELL)
            elif POLYGON < kind <= COLLECTION:
                read_count(self)
            else:
                damaged()
        if self.bounds.low.x > self.bounds.high.x:
            self.bounds = Bounds(Vertex(NAN, NAN), Vertex(NAN, NAN))
        return 0


cdef inline int64_t read_count(Paths shape) except -1 nogil:
    if shape.end - shape.at < 4:
        damaged()
    shape.at += 4
    return word_at(shape.at - 4)


cdef int read_path(Paths shape, int64_t count, int coordinates, Role role) except -1 nogil:
    cdef int64_t i, step = 8 * coordinates
    cdef const uint8_t* start = shape.at
    cdef Bounds bounds = shape.bounds
    cdef Vertex* own
    if shape.end - start < count * step:
        damaged()
    if count == 0:
        return 0
    grow(&shape.vertices, &shape.vertex_room, shape.vertex_count + count, sizeof(Vertex))
    grow(&shape.paths, &shape.room, shape.count + 1, sizeof(Path))
    own = shape.vertices + shape.vertex_count
    for i in range(count):
        memcpy(own + i, start + i * step, sizeof(Vertex))
    shape.at += count * step
    if count == 1 and isnan(own.x) and isnan(own.y):
        shape.nan_point = True
        return 0
    for i in range(count):
        if isfinite(own[i].x) and isfinite(own[i].y):
            bounds.low = Vertex(min(bounds.low.x, own[i].x), min(bounds.low.y, own[i].y))
            bounds.high = Vertex(max(bounds.high.x, own[i].x), max(bounds.high.y, own[i].y))
        else:
            shape.finite = False
    shape.bounds = bounds
    shape.paths[shape.count] = Path(shape.vertex_count, count, role)
    shape.count += 1
    shape.vertex_count += count
    return 0


# One value on its way to the stored form, which is never the longer.
cdef struct Copy:
    const uint8_t* at
    const uint8_t* end
    uint8_t* target
    bint swapped
    uint32_t srid
    const char* fault


cdef inline bint fail(Copy* copy, const char* fault) noexcept nogil:
    copy.fault = fault
    return False


cdef inline bint take_word(Copy* copy, uint32_t* word) noexcept nogil:
    if copy.end - copy.at < 4:
        return fail(copy, "it ends too soon")
    word[0] = swap_bytes(word_at(copy.at)) >> 32 if copy.swapped else word_at(copy.at)
    copy.at += 4
    return True


cdef inline bint copy_count(Copy* copy, uint32_t* count) noexcept nogil:
    if not take_word(copy, count):
        return False
    memcpy(copy.target, count, 4)
    copy.target += 4
    return True


cdef bint copy_vertices(Copy* copy, int64_t count, int coordinates) noexcept nogil:
    cdef int64_t size = 8 * count * coordinates, i
    cdef uint64_t bits
    if copy.end - copy.at < size:
        return fail(copy, "it ends too soon")
    memcpy(copy.target, copy.at, size)
    if copy.swapped:
        for i in range(count * coordinates):
            memcpy(&bits, copy.at + 8 * i, 8)
            bits = swap_bytes(bits)
            memcpy(copy.target + 8 * i, &bits, 8)
    copy.at += size
    copy.target += size
    return True


cdef bint copy_rings(Copy* copy, int coordinates) noexcept nogil:
    cdef uint32_t rings = 0, count = 0, shell = 0, ring
    cdef Vertex first, last
    if not copy_count(copy, &rings):
        return False
    for ring in range(rings):
        if not (copy_count(copy, &count) and copy_vertices(copy, count, coordinates)):
            return False
        shell = shell if ring else count
        if not count:
            continue
        if not shell:
            return fail(copy, "a polygon has a hole but no shell")
        memcpy(&first, copy.target - <int64_t>8 * coordinates * count, sizeof(Vertex))
        memcpy(&last, copy.target - 8 * coordinates, sizeof(Vertex))
        if count < 3 or first.x != last.x or first.y != last.y:
            return fail(copy, "a ring is not closed")
    return True


cdef bint copy_geometry(Copy* copy, uint32_t expected, int depth) noexcept nogil:
    """Refuses just what Shapely cannot hold. `expected` is a kind, or 0 for any."""
    cdef uint32_t code = 0, count = 0, srid = 0, flags, kind
    if copy.at == copy.end or copy.at[0] > 1:
        return fail(copy, "it has no mark of its byte order")
    copy.swapped = copy.at[0] == 0
    copy.at += 1
    if not take_word(copy, &code):
        return False
    flags, code = code >> 24, code & <uint32_t>0xffffff
    kind = code % 1000
    if code < 4000 and COLLECTION < kind <= 17:
        return fail(copy, "it is a curve or a surface, which must first be made linear")
    if code >= 4000 or not POINT <= kind <= COLLECTION or flags & ~(HAS_Z | HAS_M | HAS_SRID):
        return fail(copy, "its type is unknown")
    if expected and kind != expected:
        return fail(copy, "it has a part of the wrong type")
    if flags & HAS_SRID:
        if not take_word(copy, &srid):
            return False
        copy.srid = copy.srid if depth else srid
    code = kind + 1000 * (code // 1000 | (flags & HAS_Z != 0) | (flags & HAS_M != 0) << 1)
    copy.target[0] = 1
    memcpy(copy.target + 1, &code, 4)
    copy.target += HEAD_BYTES
    if kind == POINT:
        return copy_vertices(copy, 1, coordinates_of(code))
    if kind == POLYGON:
        return copy_rings(copy, coordinates_of(code))
    if not copy_count(copy, &count):
        return False
    if kind == LINE_STRING:
        if count == 1:
            return fail(copy, "a line has only one point")
        return copy_vertices(copy, count, coordinates_of(code))
    if depth == MOST_NESTED:
        return fail(copy, "its collections are nested more than 64 deep")
    for _ in range(count):
        if not copy_geometry(copy, 0 if kind == COLLECTION else kind - 3, depth + 1):
            return False
    return True


cdef inline bint copy_value(Copy* copy) noexcept nogil:
    copy.srid = 0
    return copy_geometry(copy, 0, 0) and (copy.at == copy.end or fail(copy, "bytes follow its end"))


def stored_value(bytes wkb not None):
    """Any dialect of WKB in the stored form, and its SRID or 0. Raises `BadWkb`."""
    cdef bytearray stored = bytearray(len(wkb))
    cdef const uint8_t* start = wkb
    cdef uint8_t* target = stored
    cdef Copy copy = Copy(start, start + len(wkb), target, False, 0, NULL)
    if not copy_value(&copy):
        raise BadWkb(copy.fault.decode(), 0)
    return target[:copy.target - target], copy.srid


def checked_values(vector, const Py_ssize_t[::1] rows):
    """Those of some rows of a stored vector, as an array of bytes. Raises `BadWkb`."""
    cdef const uint8_t[::1] data = vector.values
    cdef const int64_t[::1] offsets = vector.offsets
    cdef Py_ssize_t i, row, length
    cdef bytes value
    cdef Copy copy
    values = np.empty(rows.shape[0], object)
    for i in range(rows.shape[0]):
        row = rows[i]
        if not 0 <= row < offsets.shape[0] - 1:
            raise IndexError("there is no such row")
        if not 0 <= offsets[row] < offsets[row + 1] <= data.shape[0]:
            raise BadWkb("it has no bytes", row)
        length = offsets[row + 1] - offsets[row]
        value = PyBytes_FromStringAndSize(NULL, length)
        copy = Copy(&data[offsets[row]], &data[offsets[row]] + length, value, False, 0, NULL)
        if not copy_value(&copy):
            raise BadWkb(copy.fault.decode(), row)
        values[i] = value[:copy.target - <uint8_t*>value]
    return values


def stored_vector(vector):
    """The same for a vector. With it comes the first row that has each SRID."""
    cdef const uint8_t[::1] data = np.ascontiguousarray(vector.values)
    cdef const int64_t[::1] offsets = np.ascontiguousarray(vector.offsets)
    cdef Py_ssize_t rows = offsets.shape[0] - 1, row
    cdef const uint8_t[::1] nulls = (
        np.zeros(rows, bool) if vector.nulls is None else np.ascontiguousarray(vector.nulls)
    ).view(np.uint8)
    cdef const uint8_t* source = &data[0] if data.shape[0] else NULL
    values = np.empty(data.shape[0] + 1, np.uint8)
    cdef uint8_t[::1] target = values
    cdef int64_t[::1] ends = np.zeros(rows + 1, np.int64)
    cdef Copy copy = Copy(NULL, NULL, &target[0], False, 0, NULL)
    srids = {}
    for row in range(rows):
        if not 0 <= offsets[row] <= offsets[row + 1] <= data.shape[0]:
            raise BadWkb("its offsets point outside its data", row)
        if not nulls[row]:
            copy.at, copy.end = source + offsets[row], source + offsets[row + 1]
            if not copy_value(&copy):
                raise BadWkb(copy.fault.decode(), row)
            if copy.srid:
                srids.setdefault(copy.srid, row)
        ends[row + 1] = copy.target - &target[0]
    return Vector(values[:ends[rows]], vector.nulls, ends.base), srids


cdef inline bint is_same(Vertex a, Vertex b) noexcept:
    return a.x == b.x and a.y == b.y


cdef inline bint is_folded(Paths shape, bytes wkb) noexcept:
    """Whether it is a polygon of four edges, of which one goes back along the one before."""
    cdef const Vertex* v = shape.vertices
    return (
        shape.vertex_count == 5 and wkb[1] == POLYGON and len(wkb) == 93
        and (is_same(v[0], v[2]) or is_same(v[1], v[3]))
    )


def survey(list wkbs):
    """Each geometry's bounds (NaN if empty), and the positions of those that may not be finite.

    GEOS can take a folded polygon for its whole bounding box. So in the list, its last vertex is
    given twice, which changes none of its points.
    """
    result = np.empty((len(wkbs), 4))
    cdef double[:, ::1] rows = result
    cdef Paths shape = Paths()
    cdef int64_t i
    doubtful = []
    for i in range(len(wkbs)):
        wkb = wkbs[i]
        shape.read(wkb)
        if is_folded(shape, wkb):
            wkbs[i] = wkb[:9] + b"\6\0\0\0" + wkb[13:] + wkb[len(wkb) - 16:]
        if shape.nan_point or not shape.finite:
            doubtful.append(i)
        memcpy(&rows[i, 0], &shape.bounds, sizeof(Bounds))
    return result, doubtful
