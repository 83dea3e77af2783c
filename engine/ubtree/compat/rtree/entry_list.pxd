# A box has the low and the high end of each dimension in turn. An entry is given to Python as
# (id, payload, box).

from libc.stdint cimport int64_t

from ubtree.compat.rtree.walks cimport Nearness


cdef class EntryList:
    cdef int ends  # of a box
    cdef int64_t* ids
    cdef double* boxes
    cdef list payloads  # bytes or None
    cdef Py_ssize_t count, id_room, box_room
    cdef Py_ssize_t payload_bytes

    cdef int append(self, int64_t id, const double* box, payload) except -1
    # Whether there was such an entry.
    cdef bint remove(self, int64_t id, const double* box) except -1
    cdef Py_ssize_t count_in(self, const double* box) noexcept
    # These give ids, or with `whole` entries.
    cdef list search(self, const double* box, bint within, bint whole)
    cdef list nearest(self, const double* box, Nearness* nearness, bint whole)


# Whether `delete` takes the box `given` for `stored`: 2 if they are equal, 1 if nearly, else 0.
cdef int likeness(const double* stored, const double* given, int ends) noexcept
