# Closed stretches of addresses, collected for one region after another.

from libc.stdint cimport int64_t, uint64_t


cpdef enum:
    # The most segments, or tiles on the way to them, that one region may need.
    MAX_SEGMENTS = 4194304

cdef struct Segment:
    uint64_t first
    uint64_t last


cdef class Segments:
    cdef Segment* items
    cdef int64_t count
    cdef Py_ssize_t room
    cdef int64_t start  # where the current region's segments begin
    cdef uint64_t* gaps
    cdef Py_ssize_t gap_room

    cdef int append(self, uint64_t first, uint64_t last) except -1
    # As `append`, but joins a segment to the one that it follows without a gap.
    cdef int extend(self, uint64_t first, uint64_t last) except -1
    # Close the smallest gaps: until `most` segments are left (0: any number), all those shorter
    # than `min_gap`, and as many as add no more than `spare` cells in all.
    cdef int close_gaps(self, int64_t most, uint64_t min_gap, double spare) except -1
    cdef object to_array(self)
