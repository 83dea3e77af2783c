from libc.stdint cimport uint8_t, uint32_t, uint64_t

from ubtree.native cimport atomic_add
from ubtree.storage.page cimport Ref
from ubtree.storage.workers cimport Job


cdef enum State:
    LOADING
    READY
    FAILED

cdef enum Queue:
    VACANT  # holds no page that can be found, though someone may still have it pinned
    PROBATION
    PROTECTED
    DIRTY

cdef struct Frame:
    Job job
    Ref ref
    uint8_t* data
    Frame* same_bucket
    uint64_t verified  # the layout that the content has been checked against
    int pins
    uint8_t state
    uint8_t queue
    uint8_t used  # uses since it was last passed over, up to 2
    uint8_t spared
    Frame* older
    Frame* newer
    Frame* next_in_run  # the next page of the same transfer
    int error
    const char* fault

cdef struct Line:
    Frame* oldest
    Frame* newest
    Py_ssize_t length

cdef struct Frames:
    Frame* frames
    uint8_t* memory
    Frame** buckets
    size_t bucket_mask
    size_t page_size
    Py_ssize_t capacity
    Py_ssize_t touched  # frames that have ever held a page
    Line lines[4]


cdef inline void unpin(Frame* frame) noexcept nogil:
    atomic_add(&frame.pins, -1)


cdef inline Frame* first_in_bucket(Frames* frames, uint32_t page) noexcept nogil:
    return frames.buckets[page & frames.bucket_mask]


cdef int map_frames(Frames* frames, Py_ssize_t capacity, size_t page_size) except -1
cdef void unmap_frames(Frames* frames) noexcept nogil
cdef Frame* claim(Frames* frames, const Ref* ref, Queue queue, bint insist) noexcept nogil
cdef void requeue(Frames* frames, Frame* frame, Queue queue) noexcept nogil
cdef void vacate(Frames* frames, Frame* frame) noexcept nogil
