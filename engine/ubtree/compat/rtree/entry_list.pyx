"""The entries of a small index in memory: a list in the order of insertion, searched whole.

Programs make such indexes by the thousand, and a table would cost each far more than its entries.
A finalizer may change the list whenever a Python object is made, so loops ask anew for its length.
"""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport sqrt
from libc.stdlib cimport free, qsort
from libc.string cimport memcpy, memmove

from ubtree.compat.rtree.walks cimport by_key_and_value, offer, squared_gap, with_slack
from ubtree.native cimport resize
from ubtree.native.growing cimport grow
from ubtree.query.proximity.priority_queue cimport Heap, Item


cdef int likeness(const double* stored, const double* given, int ends) noexcept:
    """The tolerance is rtree's, and absolute: it covers a rounding error only up to about 2."""
    cdef int end, result = 2
    for end in range(ends):
        if given[end] < stored[end] - DBL_EPSILON or given[end] > stored[end] + DBL_EPSILON:
            return 0
        if given[end] != stored[end]:
            result = 1
    return result


cdef inline bint meets(const double* stored, const double* box, int ends, bint within) noexcept:
    cdef int low
    cdef bint result = True
    for low in range(0, ends, 2):
        if within:
            result &= (stored[low] >= box[low]) & (stored[low + 1] <= box[low + 1])
        else:
            result &= (stored[low] <= box[low + 1]) & (stored[low + 1] >= box[low])
    return result


@cython.final
@cython.no_gc
cdef class EntryList:
    def __cinit__(self, int dimension):
        self.ends = 2 * dimension
        self.payloads = []

    def __dealloc__(self):
        free(self.ids)
        free(self.boxes)

    cdef int append(self, int64_t id, const double* box, payload) except -1:
        cdef size_t size = self.ends * sizeof(double)
        grow(&self.ids, &self.id_room, self.count + 1, sizeof(int64_t))
        grow(&self.boxes, &self.box_room, self.count + 1, size)
        self.payloads.append(payload)
        self.ids[self.count] = id
        memcpy(box_at(self, self.count), box, size)
        self.count += 1
        self.payload_bytes += 0 if payload is None else len(payload)
        return 0

    cdef bint remove(self, int64_t id, const double* box) except -1:
        cdef Py_ssize_t place = -1, i
        cdef int best = 0, match
        for i in range(self.count):
            if self.ids[i] == id and (match := likeness(box_at(self, i), box, self.ends)) > best:
                place, best = i, match
        if place < 0:
            return False
        payload = self.payloads.pop(place)
        self.payload_bytes -= 0 if payload is None else len(payload)
        self.count -= 1
        cdef Py_ssize_t later = self.count - place
        memmove(self.ids + place, self.ids + place + 1, later * sizeof(int64_t))
        memmove(box_at(self, place), box_at(self, place + 1), later * self.ends * sizeof(double))
        return True

    cdef Py_ssize_t count_in(self, const double* box) noexcept:
        cdef Py_ssize_t total = 0, i
        for i in range(self.count):
            total += meets(box_at(self, i), box, self.ends, False)
        return total

    cdef list search(self, const double* box, bint within, bint whole):
        cdef list found = []
        cdef Py_ssize_t place = 0
        while place < self.count:
            if meets(box_at(self, place), box, self.ends, within):
                add_entry(found, self, place, whole)
            place += 1
        return found

    cdef list nearest(self, const double* box, Nearness* nearness, bint whole):
        cdef list found = []
        cdef Item* near = NULL
        cdef Py_ssize_t kept, i
        cdef double reach = nearness.reach
        nearness.farthest = 0
        resize(&near, self.count * sizeof(Item))
        try:
            kept = rank(self, box, nearness, near)
            if kept:
                reach = min(reach, near[min(nearness.count, kept) - 1].key)
            for i in range(kept):
                if near[i].key <= reach and <Py_ssize_t>near[i].value < self.count:
                    nearness.farthest = near[i].key
                    add_entry(found, self, near[i].value, whole)
        finally:
            free(near)
        return found


cdef inline double* box_at(EntryList entries, Py_ssize_t place) noexcept:
    return entries.boxes + place * entries.ends


cdef inline int add_entry(list found, EntryList entries, Py_ssize_t place, bint whole) except -1:
    cdef const double* stored = box_at(entries, place)
    if not whole:
        found.append(entries.ids[place])
        return 0
    id, payload = entries.ids[place], entries.payloads[place]
    raw = (<const char*>stored)[:entries.ends * sizeof(double)]  # before a finalizer can move it
    stored = <const double*><const char*>raw
    found.append((id, payload, [stored[end] for end in range(entries.ends)]))
    return 0


cdef Py_ssize_t rank(
    EntryList entries, const double* box, const Nearness* nearness, Item* near
) except -1:
    """List the distance and place of all that may be among the nearest, in order; count them."""
    cdef Heap best = Heap(NULL, 0, 0)
    cdef double limit = with_slack(nearness.reach * nearness.reach), square
    cdef const double* stored
    cdef Py_ssize_t seen = 0, kept = 0, i
    cdef int low
    try:
        for i in range(entries.count):
            stored, square = box_at(entries, i), 0
            for low in range(0, entries.ends, 2):
                square += squared_gap(stored[low], stored[low + 1], box + low)
            if square > limit:
                continue
            near[seen] = Item(square, i)
            seen += 1
            offer(&best, nearness.count, square, &limit)
    finally:
        free(best.items)
    for i in range(seen):
        if near[i].key <= limit:
            near[kept] = Item(sqrt(near[i].key), near[i].value)
            kept += 1
    qsort(near, kept, sizeof(Item), by_key_and_value)
    return kept
