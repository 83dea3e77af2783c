# Closed stretches of addresses, collected for one region after another.

from libc.stdint cimport int64_t, uint64_t

from ubtree.native cimport resize


cpdef enum:
    # The most segments, or tiles on the way to them, that one region may need.
    MAX_SEGMENTS = 4194304

cdef struct Segment:
    uint64_t first
    uint64_t last


cdef class Segments:
    cdef Segment* items
    cdef int64_t count
    cdef int64_t room
    cdef int64_t start  # where the current region's segments begin
    cdef uint64_t* gaps
    cdef int64_t gap_room

    cdef int append(self, uint64_t first, uint64_t last) except -1
    # As `append`, but joins a segment to the one that it follows without a gap.
    cdef int extend(self, uint64_t first, uint64_t last) except -1
    # Close the smallest gaps: until `most` segments are left (0: any number), all those shorter
    # than `min_gap`, and as many as add no more than `spare` cells in all.
    cdef int close_gaps(self, int64_t most, uint64_t min_gap, double spare) except -1
    cdef object to_array(self)


cdef inline int make_room(void* items, int64_t* room, int64_t wanted, size_t size) except -1:
    """Grow the array that `*items` points to."""
    if wanted > room[0]:
        wanted += wanted // 2 + 64
        resize(items, wanted * size)
        room[0] = wanted
    return 0
