from libc.stdint cimport uint8_t, uint32_t, uint64_t

from ubtree.native cimport announce, atomic_add, atomic_get, atomic_pointer, withdraw
from ubtree.native.workers cimport Job
from ubtree.storage.logged_pages cimport LoggedPage, LoggedPages
from ubtree.storage.page cimport Ref, same_ref


cdef enum:
    HAZARDS = 16

cdef enum State:
    LOADING
    READY
    FAILED

cdef enum Queue:
    VACANT  # holds no page that can be found, though someone may still have it pinned
    PROBATION
    PROTECTED
    DIRTY
    WRITING  # on its way to the disk, or left here by a write that failed

cdef struct Frame:
    Job job
    Ref ref
    uint8_t* data
    Frame* same_bucket
    uint64_t verified  # the layout that the content has been checked against
    int pins  # negative while the frame is being given to another page
    int state
    uint8_t queue
    uint8_t used  # uses since it was last passed over, up to 2
    uint8_t spared
    Frame* older
    Frame* newer
    Frame* next_in_run  # the next page of the same transfer
    int error
    const char* fault
    # Of a dirty page, the committed one that it is a copy of; of a failed one, the base that is to
    # blame. Otherwise its `page` is 0.
    Ref origin
    # While a logged page is being rebuilt: its log, the nearest of its bases that is cached, which
    # is pinned, and its entry.
    LoggedPages* log
    Frame* cached_base
    const LoggedPage* logged

cdef struct Line:
    Frame* oldest
    Frame* newest
    Py_ssize_t length

# Holds a frame as a pin does, but without writing to it, which would take the frame away from the
# caches of the other cores.
cdef struct Hazard:
    Frame* frame
    int taken
    char apart[116]

cdef struct Frames:
    Frame* frames
    uint8_t* memory
    Frame** buckets
    size_t bucket_mask
    size_t page_size
    Py_ssize_t capacity
    Py_ssize_t touched  # frames that have ever held a page
    Line lines[5]
    Hazard hazards[HAZARDS]


cdef inline void unpin(Frame* frame) noexcept nogil:
    atomic_add(&frame.pins, -1)


cdef inline Frame* first_in_bucket(Frames* frames, uint32_t page) noexcept nogil:
    return <Frame*>atomic_pointer(&frames.buckets[page & frames.bucket_mask])


cdef inline Frame* find_in(Frames* frames, const Ref* ref) noexcept nogil:
    """The frame of a page in any state, or NULL. Called with the pool's mutex."""
    cdef Frame* frame = first_in_bucket(frames, ref.page)
    while frame != NULL and not same_ref(&frame.ref, ref):
        frame = frame.same_bucket
    return frame


cdef inline void note_use(Frame* frame) noexcept nogil:
    if frame.used < 2:
        frame.used += 1


cdef inline Frame* guess(Frames* frames, const Ref* ref) noexcept nogil:
    """Without the lock the chains may change under it, so neither answer is certain."""
    cdef Frame* frame = first_in_bucket(frames, ref.page)
    cdef int _
    for _ in range(4):
        if frame == NULL or same_ref(&frame.ref, ref):
            return frame
        frame = <Frame*>atomic_pointer(&frame.same_bucket)
    return NULL


cdef inline bint is_ready_as(Frame* frame, const Ref* ref) noexcept nogil:
    """Check a guess once the frame is held, and count the use."""
    if not same_ref(&frame.ref, ref) or atomic_get(&frame.state) != READY:
        return False
    note_use(frame)
    return True


cdef inline Frame* pin_if_ready(Frames* frames, const Ref* ref) noexcept nogil:
    """Needs no lock. NULL does not prove that the page is missing."""
    cdef Frame* frame = guess(frames, ref)
    if frame == NULL or (atomic_add(&frame.pins, 1) >= 0 and is_ready_as(frame, ref)):
        return frame
    unpin(frame)
    return NULL


cdef inline Frame* protect_if_ready(Frames* frames, const Ref* ref, Hazard* hazard) noexcept nogil:
    """Like `pin_if_ready`. `withdraw` on the hazard pointer's frame ends the hold."""
    cdef Frame* frame = guess(frames, ref)
    if frame != NULL:
        announce(&hazard.frame, frame)
        if atomic_get(&frame.pins) >= 0 and is_ready_as(frame, ref):
            return frame
        withdraw(&hazard.frame)
    return NULL


# NULL if all are taken. Setting `taken` to 0 gives it back.
cdef Hazard* take_hazard(Frames* frames) noexcept nogil
cdef int map_frames(Frames* frames, Py_ssize_t capacity, size_t page_size) except -1
cdef void unmap_frames(Frames* frames) noexcept nogil
cdef Frame* claim(Frames* frames, const Ref* ref, Queue queue, bint insist) noexcept nogil
cdef void requeue(Frames* frames, Frame* frame, Queue queue) noexcept nogil
cdef void vacate(Frames* frames, Frame* frame) noexcept nogil
