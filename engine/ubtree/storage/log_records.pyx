"""A record of the commit log: what one commit changed in the free list, catalog and pages."""

cimport cython
from libc.stdint cimport UINT64_MAX, uint8_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from ubtree.native cimport atomic_add, lock, resize, unlock
from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.frames cimport (
    DIRTY,
    PROBATION,
    PROTECTED,
    READY,
    Frame,
    find_in,
    first_in_bucket,
    unpin,
)
from ubtree.storage.free_space cimport Extent, Space
from ubtree.storage.logged_pages cimport encode_difference, is_difference, most_difference
from ubtree.storage.page cimport FIRST_PAGE, Ref, header, seal


cdef enum:
    PAGE_HEAD = 36  # the page's reference, that of its base, and the length of the difference
    # A logged page is written a second time by the checkpoint. That pays for a few whole pages,
    # and for more only if little of each has changed.
    FEW_BYTES = 131072
    CHANGED_SHARE = 4
    MOST_BYTES = 1048576
    # For the search of a base.
    MOST_CANDIDATES = 128
    SAMPLES = 32
    LEAST_AGREEING = 3


@cython.final
@cython.no_gc
cdef class Record:
    """Raises `ValueError` if `raw` is malformed."""

    def __cinit__(self, bytes raw not None, Py_ssize_t page_size, Py_ssize_t first_block):
        cdef const uint8_t* start = raw
        cdef int64_t length = len(raw), at, i
        cdef LoggedPage* logged
        self.raw, self.first_block = raw, first_block
        if length < <int64_t>sizeof(RecordHeader):
            raise ValueError("it is too short")
        memcpy(&self.head, start, sizeof(RecordHeader))
        at = catalog_at(&self.head) + self.head.catalog_length
        if at + <int64_t>self.head.page_count * PAGE_HEAD > length:
            raise ValueError("its parts are longer than it is")
        resize(&self.logged, (self.head.page_count + 1) * sizeof(LoggedPage))
        for i in range(self.head.page_count):
            logged = &self.logged[i]
            if at + PAGE_HEAD > length:
                raise ValueError("its pages are longer than it is")
            memcpy(&logged.ref, start + at, sizeof(Ref))
            memcpy(&logged.base, start + at + sizeof(Ref), sizeof(Ref))
            memcpy(&logged.length, start + at + 2 * sizeof(Ref), 4)
            logged.runs = start + at + PAGE_HEAD
            at += PAGE_HEAD + <int64_t>logged.length
            if at > length or not is_difference(logged.runs, logged.length, page_size):
                raise ValueError("the difference of a page does not fit")
            if not FIRST_PAGE <= logged.ref.page < self.head.pages:
                raise ValueError("a page lies outside the file")
        if at != length:
            raise ValueError("it is longer than its parts")

    def __dealloc__(self):
        free(self.logged)

    @property
    def epoch(self):
        return self.head.epoch

    @property
    def pages(self):
        """Those of the file after this commit."""
        return self.head.pages

    @property
    def free_list(self):
        """The records that it adds to the free list."""
        return self.raw[sizeof(RecordHeader):catalog_at(&self.head)]

    @property
    def catalog(self):
        """The changes of the catalog."""
        cdef int64_t at = catalog_at(&self.head)
        return self.raw[at:at + self.head.catalog_length]

    @property
    def differences(self):
        """For each page its reference, that of its base, and the bytes of the difference."""
        return [
            (fields(&self.logged[i].ref), fields(&self.logged[i].base), self.logged[i].length)
            for i in range(self.head.page_count)
        ]

    cdef int64_t freed_after(self, uint64_t epoch) noexcept:
        """How many pages it frees that were written after `epoch`."""
        cdef Extent extent
        cdef int64_t count = 0, i
        for i in range(self.head.free_records):
            memcpy(
                &extent, <char*>self.raw + sizeof(RecordHeader) + i * sizeof(Extent), sizeof(Extent)
            )
            if epoch < extent.born < UINT64_MAX:
                count += extent.count
        return count


cdef tuple fields(const Ref* ref):
    return ref.page, ref.nonce, ref.epoch


cdef inline int64_t catalog_at(const RecordHeader* head) noexcept:
    return sizeof(RecordHeader) + <int64_t>head.free_records * sizeof(Extent)


cdef Py_ssize_t record_length(Writer writer, bytes catalog, bytes pages) noexcept:
    cdef Py_ssize_t extents = writer.space.taken_count + writer.space.retired.length
    return sizeof(RecordHeader) + extents * sizeof(Extent) + len(catalog) + len(pages)


cdef bytes make_record(Writer writer, bytes catalog, bytes pages):
    """It settles the free space, so there is no way back."""
    cdef bytes extents = writer.space.settle()
    cdef RecordHeader head = RecordHeader(
        writer.space.epoch, writer.space.pages, len(extents) // sizeof(Extent), len(catalog),
        writer.pool.frames.lines[<int>DIRTY].length,
    )
    return b"".join(((<char*>&head)[:sizeof(RecordHeader)], extents, catalog, pages))


cdef struct Candidates:  # the cached pages that the transaction has freed, pinned
    Frame* frames[MOST_CANDIDATES]
    int count  # -1 until they are needed


cdef bytes encode_pages(Writer writer):
    cdef Pool pool = writer.pool
    cdef Py_ssize_t dirty = pool.frames.lines[<int>DIRTY].length, length = 0
    cdef Py_ssize_t most = min(FEW_BYTES + dirty * pool.page_size // CHANGED_SHARE, MOST_BYTES)
    cdef Frame* frame = pool.frames.lines[<int>DIRTY].oldest
    cdef uint8_t* out = NULL
    cdef Candidates candidates
    cdef int i
    most = min(most, dirty * (PAGE_HEAD + most_difference(pool.page_size)))
    resize(&out, most + PAGE_HEAD + most_difference(pool.page_size))
    candidates.count = -1
    while frame != NULL and length <= most:
        length += encode_page(pool, writer.space, frame, &candidates, out + length)
        frame = frame.newer
    for i in range(candidates.count):
        unpin(candidates.frames[i])
    try:
        return (<char*>out)[:length] if length <= most else None
    finally:
        free(out)


cdef Py_ssize_t encode_page(
    Pool pool, Space space, Frame* frame, Candidates* candidates, uint8_t* out
) noexcept:
    cdef Frame* base = NULL
    cdef uint32_t length
    if frame.origin.page:
        lock(&pool.mutex)
        base = pin_if_committed(find_in(&pool.frames, &frame.origin))
        unlock(&pool.mutex)
    else:
        if candidates.count < 0:
            find_candidates(pool, space, candidates)
        base = most_similar(candidates, frame, pool.page_size)
    seal(frame.data, pool.page_size)
    length = encode_difference(
        NULL if base == NULL else base.data, frame.data, pool.page_size, out + PAGE_HEAD
    )
    memset(out, 0, PAGE_HEAD)
    memcpy(out, &frame.ref, sizeof(Ref))
    memcpy(out + 2 * sizeof(Ref), &length, 4)
    if base != NULL:
        memcpy(out + sizeof(Ref), &base.ref, sizeof(Ref))
        unpin(base)
    return PAGE_HEAD + length


cdef inline Frame* pin_if_committed(Frame* frame) noexcept nogil:
    """Called with the mutex. In a transaction that has written nothing, clean means committed."""
    if frame == NULL or frame.state != READY or frame.queue not in (PROBATION, PROTECTED):
        return NULL
    atomic_add(&frame.pins, 1)
    return frame


cdef void find_candidates(Pool pool, Space space, Candidates* candidates) noexcept:
    """A page that was built anew, not copied, mostly resembles one that it replaces."""
    cdef Extent extent
    cdef Frame* frame
    cdef Py_ssize_t i
    cdef int64_t page, stop
    candidates.count = 0
    lock(&pool.mutex)
    for i in range(space.retired.length):
        extent = space.retired.items[i]
        stop = extent.page + min(<int64_t>extent.count, MOST_CANDIDATES)
        for page in range(extent.page, stop):
            frame = first_in_bucket(&pool.frames, page)
            while frame != NULL and (frame.ref.page != page or frame.ref.epoch != extent.born):
                frame = frame.same_bucket
            if candidates.count < MOST_CANDIDATES and pin_if_committed(frame) != NULL:
                candidates.frames[candidates.count] = frame
                candidates.count += 1
    unlock(&pool.mutex)


cdef Frame* most_similar(Candidates* candidates, const Frame* frame, Py_ssize_t size) noexcept:
    """By a sample of its words. It comes pinned once more."""
    cdef const uint64_t* new = <const uint64_t*>frame.data
    cdef const uint64_t* old
    cdef Frame* best = NULL
    cdef Py_ssize_t step = size // 8 // SAMPLES, at
    cdef int most = LEAST_AGREEING - 1, agreeing, i, _
    for i in range(candidates.count):
        old, agreeing, at = <const uint64_t*>candidates.frames[i].data, 0, step // 2
        if header(candidates.frames[i].data).level != header(frame.data).level:
            continue
        for _ in range(SAMPLES):
            agreeing += old[at] == new[at] and new[at] != 0
            at += step
        if agreeing > most:
            best, most = candidates.frames[i], agreeing
    if best != NULL:
        atomic_add(&best.pins, 1)
    return best
