"""Which page lies in which frame of the pool, and which must leave. The pool holds the lock.

A page enters on probation and is protected only if it is used again before its turn to leave
comes. A scan uses each page once, so it replaces other pages on probation and no protected one.
"""

from ubtree.native cimport announce, atomic_replace, munmap, prefer_huge, reserve


# Under AddressSanitizer each frame is followed by as much forbidden memory as an offset can reach.
cdef extern from * nogil:
    """
    #ifdef __SANITIZE_ADDRESS__
    #include <sanitizer/asan_interface.h>
    #define UB_MOAT 65536
    #define ub_forbid(memory) __asan_poison_memory_region(memory, UB_MOAT)
    #define ub_allow(memory) __asan_unpoison_memory_region(memory, UB_MOAT)
    #else
    #define UB_MOAT 0
    #define ub_forbid(memory) ((void)(memory))
    #define ub_allow(memory) ((void)(memory))
    #endif
    """
    const size_t MOAT "UB_MOAT"
    void forbid "ub_forbid"(void* memory)
    void allow "ub_allow"(void* memory)


cdef extern from * nogil:
    """
    #include <sys/mman.h>
    #ifdef MADV_NOHUGEPAGE
    #define ub_avoid_huge(memory, size) ((void)madvise(memory, size, MADV_NOHUGEPAGE))
    #else
    #define ub_avoid_huge(memory, size) ((void)(memory))
    #endif
    """
    void avoid_huge "ub_avoid_huge"(void* memory, size_t size)


cdef enum:
    # Only a pool that has used this much gets huge pages, of which the first alone costs 2 MiB.
    HUGE_FROM_BYTES = 1048576
    # Used only while every other frame is pinned or dirty, so that a tiny pool cannot deadlock.
    SPARE_FRAMES = 2048
    SEIZED = -1000000000  # as `pins`


cdef int map_frames(Frames* frames, Py_ssize_t capacity, size_t page_size) except -1:
    cdef size_t count = capacity + SPARE_FRAMES, buckets = 64
    while buckets < <size_t>capacity:
        buckets *= 2
    frames.capacity = capacity
    frames.page_size = page_size
    frames.bucket_mask = buckets - 1
    frames.frames = <Frame*>reserve(count * sizeof(Frame))
    frames.buckets = <Frame**>reserve(buckets * sizeof(Frame*))
    frames.memory = <uint8_t*>reserve(count * (page_size + MOAT))
    if frames.frames == NULL or frames.buckets == NULL or frames.memory == NULL:
        unmap_frames(frames)
        raise MemoryError(f"cannot reserve a cache of {capacity * page_size} bytes")
    avoid_huge(frames.frames, count * sizeof(Frame))
    avoid_huge(frames.buckets, buckets * sizeof(Frame*))
    avoid_huge(frames.memory, count * (page_size + MOAT))
    return 0


cdef void unmap_frames(Frames* frames) noexcept nogil:
    cdef size_t count = frames.capacity + SPARE_FRAMES
    cdef Py_ssize_t i
    for i in range(frames.touched if MOAT else 0):
        allow(frames.frames[i].data + frames.page_size)
    if frames.frames != NULL:
        munmap(frames.frames, count * sizeof(Frame))
    if frames.buckets != NULL:
        munmap(frames.buckets, (frames.bucket_mask + 1) * sizeof(Frame*))
    if frames.memory != NULL:
        munmap(frames.memory, count * (frames.page_size + MOAT))
    frames.frames = NULL
    frames.buckets = NULL
    frames.memory = NULL
    frames.touched = 0


cdef void enqueue(Frames* frames, Frame* frame, Queue queue) noexcept nogil:
    cdef Line* line = &frames.lines[<int>queue]
    frame.queue = queue
    frame.older = line.newest
    frame.newer = NULL
    if line.newest == NULL:
        line.oldest = frame
    else:
        line.newest.newer = frame
    line.newest = frame
    line.length += 1


cdef void requeue(Frames* frames, Frame* frame, Queue queue) noexcept nogil:
    cdef Line* line = &frames.lines[frame.queue]
    if frame.older == NULL:
        line.oldest = frame.newer
    else:
        frame.older.newer = frame.newer
    if frame.newer == NULL:
        line.newest = frame.older
    else:
        frame.newer.older = frame.older
    line.length -= 1
    enqueue(frames, frame, queue)


cdef void vacate(Frames* frames, Frame* frame) noexcept nogil:
    """Make the page unfindable. Whoever has it pinned can go on reading it."""
    if frame.queue == VACANT:
        return
    cdef Frame** link = &frames.buckets[frame.ref.page & frames.bucket_mask]
    while link[0] != frame:
        link = &link[0].same_bucket
    link[0] = frame.same_bucket
    requeue(frames, frame, VACANT)


cdef Hazard* take_hazard(Frames* frames) noexcept nogil:
    cdef int i
    for i in range(HAZARDS):
        if atomic_replace(&frames.hazards[i].taken, 0, 1):
            return &frames.hazards[i]
    return NULL


cdef bint seize(Frames* frames, Frame* frame) noexcept nogil:
    cdef int i
    if not atomic_replace(&frame.pins, 0, SEIZED):
        return False
    for i in range(HAZARDS):
        if atomic_pointer(&frames.hazards[i].frame) == frame:
            atomic_add(&frame.pins, -SEIZED)
            return False
    return True


cdef Frame* victim_in(Frames* frames, Queue queue) noexcept nogil:
    """The frame comes seized, so that no one can pin or protect it."""
    cdef Line* line = &frames.lines[<int>queue]
    cdef Frame* frame
    cdef Py_ssize_t turns = 2 * line.length
    while turns and line.length:
        turns -= 1
        frame = line.oldest
        if atomic_get(&frame.pins):
            requeue(frames, frame, queue)
        elif queue != VACANT and frame.used == 2:
            frame.used = 1
            requeue(frames, frame, PROTECTED)
        elif queue != VACANT and not frame.used and not frame.spared:
            frame.spared = True  # prefetched, and its query has yet to come to it
            requeue(frames, frame, queue)
        elif seize(frames, frame):
            return frame
        else:
            requeue(frames, frame, queue)
    return NULL


cdef Frame* victim(Frames* frames, bint insist) noexcept nogil:
    cdef Frame* frame = victim_in(frames, VACANT)
    cdef Py_ssize_t on_probation = frames.lines[<int>PROBATION].length
    if frame == NULL and frames.touched >= frames.capacity:
        if on_probation >= frames.capacity // 4:
            frame = victim_in(frames, PROBATION)
        if frame == NULL:
            frame = victim_in(frames, PROTECTED)
        if frame == NULL:
            frame = victim_in(frames, PROBATION)
    if frame == NULL and frames.touched < frames.capacity + (SPARE_FRAMES if insist else 0):
        frame = &frames.frames[frames.touched]
        frame.data = frames.memory + frames.touched * (frames.page_size + MOAT)
        forbid(frame.data + frames.page_size)
        frame.pins = SEIZED
        frames.touched += 1
        if frames.touched * frames.page_size == HUGE_FROM_BYTES and not MOAT:
            prefer_huge(frames.memory, frames.capacity * frames.page_size)
        enqueue(frames, frame, VACANT)
    return frame


cdef Frame* claim(Frames* frames, const Ref* ref, Queue queue, bint insist) noexcept nogil:
    """A pinned frame that now stands for `ref`, or NULL if there is none to be had."""
    cdef Frame* frame = victim(frames, insist)
    if frame == NULL:
        return NULL
    vacate(frames, frame)
    requeue(frames, frame, queue)
    frame.ref = ref[0]
    frame.same_bucket = first_in_bucket(frames, ref.page)
    frame.state = LOADING
    frame.verified = frame.used = frame.spared = frame.error = 0
    frame.fault = NULL
    frame.origin.page = 0
    frame.log = NULL
    frame.next_in_run = NULL
    atomic_add(&frame.pins, 1 - SEIZED)
    announce(&frames.buckets[ref.page & frames.bucket_mask], frame)  # last: others take no lock
    return frame
