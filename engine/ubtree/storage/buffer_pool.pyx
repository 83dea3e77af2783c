"""The buffer pool: the cache of pages, which reads them on demand and writes them out in runs.

Reading pages before they are needed is the job of `prefetch`, which uses the pool's frames and
threads under the same rules:

1. A page is found by number and stamp together, so a stale copy is never mistaken for it.
2. Whoever holds the mutex neither waits for the disk nor takes the GIL.
3. A transfer keeps its frames pinned until it ends.
4. Two writes to one place in the file are never in flight together.
5. A forked child has neither the threads nor the memory of its parent's pools, and leaves them be.
"""

cimport cython
from libc.stdlib cimport free, qsort
from posix.uio cimport iovec

from ubtree.native cimport (
    atomic_add,
    atomic_get,
    atomic_set,
    lock,
    microseconds,
    mutex_init,
    pthread_cond_broadcast,
    pthread_cond_init,
    pthread_cond_wait,
    resize,
    unlock,
)
from ubtree.native.workers cimport init_workers, stop_workers, submit
from ubtree.storage.forks cimport unwatch, watch
from ubtree.storage.frames cimport (
    DIRTY,
    FAILED,
    LOADING,
    PROBATION,
    READY,
    VACANT,
    WRITING,
    claim,
    find_in,
    first_in_bucket,
    map_frames,
    note_use,
    pin_if_ready,
    requeue,
    unmap_frames,
    unpin,
    vacate,
)
from ubtree.storage.page cimport corrupt, header, purpose_of, seal
from ubtree.storage.rebuild cimport judge_read, plan_rebuild, rebuild, rebuild_needs_disk
from ubtree.storage.stats cimport INDEX, add_counters, stats_of


cdef enum:
    LEAST_FRAMES = 16
    MOST_RUN_PAGES = 256
    WINDOW_BYTES = 8388608
    RUNS_BEHIND = 4
    EARLY_SYNC_BYTES = 4194304
    FEW_PAGES = 8
    WAKING_MICROSECONDS = 250  # quicker writes gain less from threads than waking those costs
    NEWEST_PAGES = 8  # a builder may yet take these back


@cython.final
@cython.no_gc_clear
cdef class Pool:
    def __cinit__(self, File file not None, Py_ssize_t page_size, Py_ssize_t size, bint prefetch):
        self.file = file
        self.page_size = page_size
        mutex_init(&self.mutex)
        pthread_cond_init(&self.arrived, NULL)
        init_workers(&self.workers, transfer_run, <void*>self)
        watch(&self.fork_watch, abandon, <void*>self)
        map_frames(&self.frames, max(size // page_size, LEAST_FRAMES), page_size)
        if prefetch:
            self.window = min(self.frames.capacity // 4, WINDOW_BYTES // page_size)

    def __dealloc__(self):
        shut_down(self)

    def close(self):
        """End the threads and give the memory back. Nothing is written."""
        shut_down(self)

    @property
    def stats(self):
        return stats_of(&self.totals)

    @property
    def pinned(self):
        cdef Py_ssize_t count = 0 if self.abandoned else self.frames.touched
        return sum([self.frames.frames[i].pins for i in range(count)])

    def absorb(self, Pool other not None):
        """Count another pool's reads as this one's."""
        add_counters(&self.totals, &other.totals, 1)

    def allow_pages(self, int64_t pages):
        self.most_pages = max(self.most_pages, pages)

    cpdef count_transfer(self, bint write, int64_t size):
        """Account for meta pages and the log, which pass the pool by."""
        cdef int64_t pages = (size + self.page_size - 1) // self.page_size
        if write:
            self.totals.logical_writes[<int>INDEX] += pages
            self.totals.physical_writes[<int>INDEX] += pages
            self.totals.bytes_written += size
        else:
            self.totals.logical_reads[<int>INDEX] += pages
            self.totals.physical_reads[<int>INDEX] += pages
            self.totals.read_calls += 1
            self.totals.bytes_read += size

    def drop(self, bint dirty=False):
        """Forget every page that the disk also has, or with `dirty` every page that it has not."""
        cdef Py_ssize_t i
        if self.abandoned:
            return
        if dirty and self.writes_in_flight:
            with nogil:
                await_writes(self, 0)
        lock(&self.mutex)
        if dirty:
            self.write_error = 0
            for i in range(DIRTY, WRITING + 1):
                while self.frames.lines[i].length:
                    vacate(&self.frames, self.frames.lines[i].oldest)
        for i in range(0 if dirty else self.frames.touched):
            if self.frames.frames[i].queue < DIRTY:
                vacate(&self.frames, &self.frames.frames[i])
        unlock(&self.mutex)

    cdef Frame* cached(self, const Ref* ref, Purpose purpose, Counters* counters) noexcept nogil:
        if self.abandoned:
            return NULL
        cdef Frame* frame = pin_if_ready(&self.frames, ref)
        if frame == NULL:
            lock(&self.mutex)
            frame = use(self, ref)
            unlock(&self.mutex)
        if frame != NULL:
            counters.logical_reads[<int>purpose] += 1
        return frame

    cdef Frame* fetch(self, const Ref* ref, Purpose purpose, Counters* counters) except NULL nogil:
        cdef int error
        cdef const char* problem
        cdef uint32_t page
        cdef bint needs_disk = True
        check_usable(self)
        counters.logical_reads[<int>purpose] += 1
        cdef Frame* frame = pin_if_ready(&self.frames, ref)
        if frame != NULL:
            return frame
        lock(&self.mutex)
        frame = use(self, ref)
        if frame != NULL:
            unlock(&self.mutex)
            return frame
        frame = claim(&self.frames, ref, PROBATION, True)
        if frame != NULL:
            atomic_add(&frame.pins, 1)
            frame.used = 1
            if self.logs != NULL and plan_rebuild(&self.frames, self.logs, frame):
                needs_disk = rebuild_needs_disk(frame)
        unlock(&self.mutex)
        if frame == NULL:
            out_of_frames()
        if needs_disk:
            count_read(self, 1, purpose, counters)
        transfer_run(<void*>self, frame)
        if frame.state == READY:
            return frame
        error, problem, page = frame.error, frame.fault, frame.origin.page or ref.page
        unpin(frame)
        if error:
            self.file.fail(error)
        corrupt(page, problem)

    cdef Frame* create(self, const Ref* ref, Counters* counters) except NULL nogil:
        make_room(self, counters)
        self.discard(ref.page)
        lock(&self.mutex)
        cdef Frame* frame = claim(&self.frames, ref, DIRTY, True)
        if frame != NULL:
            frame.state = READY
            frame.spared = True
        unlock(&self.mutex)
        if frame == NULL:
            out_of_frames()
        return frame

    cdef int make_dirty(self, Frame* frame, Counters* counters) except -1 nogil:
        make_room(self, counters)
        lock(&self.mutex)
        cdef bint is_cached = frame.queue != VACANT
        if is_cached:
            requeue(&self.frames, frame, DIRTY)
        unlock(&self.mutex)
        return is_cached

    cdef void keep_as_logged(self) noexcept nogil:
        """The dirty pages are in the log now, from which they can be rebuilt."""
        lock(&self.mutex)
        while self.frames.lines[<int>DIRTY].length:
            requeue(&self.frames, self.frames.lines[<int>DIRTY].oldest, PROBATION)
        unlock(&self.mutex)

    cdef void discard(self, uint32_t page) noexcept nogil:
        cdef Frame* following
        if self.abandoned:
            return
        lock(&self.mutex)
        cdef Frame* frame = first_in_bucket(&self.frames, page)
        while frame != NULL:
            following = frame.same_bucket
            if frame.ref.page == page:
                self.freed_in_flight |= frame.queue == WRITING
                vacate(&self.frames, frame)
            frame = following
        unlock(&self.mutex)

    cdef int write_behind(self, Counters* counters) except -1 nogil:
        """Once there is a run of dirty pages, start writing it. `finish_writes` must follow."""
        cdef Py_ssize_t run = min(self.window // RUNS_BEHIND, RUN_BYTES // self.page_size)
        if run < 2 or self.frames.lines[<int>DIRTY].length < run + NEWEST_PAGES:
            return 0
        check_usable(self)
        await_writes(self, RUNS_BEHIND - 1)
        return start_writes(self, run, False, True, counters)

    cdef int finish_writes(self, Counters* counters) except -1 nogil:
        """Pages whose write has failed are dirty again."""
        cdef Frame* frame
        cdef int error
        if self.abandoned:
            return 0
        await_writes(self, 0)
        lock(&self.mutex)
        while (frame := self.frames.lines[<int>WRITING].oldest) != NULL:
            count_write(self, frame, -1, counters)
            requeue(&self.frames, frame, DIRTY)
        error, self.write_error, self.unsynced = self.write_error, 0, 0
        self.behind = self.freed_in_flight = False
        unlock(&self.mutex)
        return self.file.fail(error) if error else 0

    cdef int flush(self, bint pinned_too, Counters* counters) except -1 nogil:
        """Write all dirty pages. The writer may still be filling a pinned one."""
        start_writes(self, self.frames.lines[<int>DIRTY].length, pinned_too, False, counters)
        return self.finish_writes(counters)


cdef void abandon(void* pool) noexcept nogil:
    (<Pool>pool).abandoned = True


cdef void shut_down(Pool pool) noexcept:
    if not pool.abandoned:
        pool.abandoned = True
        unwatch(&pool.fork_watch)
        with nogil:
            stop_workers(&pool.workers)
        unmap_frames(&pool.frames)


cdef inline int check_usable(Pool pool) except -1 nogil:
    if pool.abandoned:
        with gil:
            raise ValueError("the database is closed, or was opened before a fork")
    return 0


cdef inline int make_room(Pool pool, Counters* counters) except -1 nogil:
    """For one more dirty page."""
    check_usable(pool)
    if pool.frames.lines[<int>DIRTY].length >= pool.frames.capacity * 3 // 4:
        pool.flush(False, counters)
    return 0


cdef int out_of_frames() except -1 nogil:
    with gil:
        raise MemoryError("every page of the cache is in use; open with a larger cache_size")


cdef inline Frame* use(Pool pool, const Ref* ref) noexcept nogil:
    """Pin the page, waiting if it is on its way. After a failed prefetch it is simply missing."""
    cdef Frame* frame = find_in(&pool.frames, ref)
    if frame == NULL:
        return NULL
    atomic_add(&frame.pins, 1)
    while frame.state == LOADING:
        pthread_cond_wait(&pool.arrived, &pool.mutex)
    if frame.state == FAILED:
        unpin(frame)
        return NULL
    note_use(frame)
    return frame


cdef void count_read(
    Pool pool, Py_ssize_t pages, Purpose purpose, Counters* counters
) noexcept nogil:
    counters.physical_reads[<int>purpose] += pages
    counters.read_calls += 1
    counters.bytes_read += pages * pool.page_size


cdef int by_page(const void* a, const void* b) noexcept nogil:
    cdef uint32_t left = (<Frame**>a)[0].ref.page, right = (<Frame**>b)[0].ref.page
    return (left > right) - (left < right)


cdef void count_write(Pool pool, const Frame* frame, int sign, Counters* counters) noexcept nogil:
    counters.physical_writes[<int>purpose_of(header(frame.data).type)] += sign
    counters.bytes_written += sign * pool.page_size


cdef void await_writes(Pool pool, int most) noexcept nogil:
    lock(&pool.mutex)
    while pool.writes_in_flight > most:
        pthread_cond_wait(&pool.arrived, &pool.mutex)
    unlock(&pool.mutex)


cdef int start_writes(
    Pool pool, Py_ssize_t most, bint pinned_too, bint behind, Counters* counters
) except -1 nogil:
    """The oldest dirty pages, in file order. Unless `behind`, the caller takes a share itself."""
    cdef Frame** dirty = NULL
    cdef Frame* frame
    cdef Py_ssize_t count = 0, i
    check_usable(pool)
    if pool.freed_in_flight or atomic_get(&pool.write_error):
        pool.finish_writes(counters)
    resize(&dirty, most * sizeof(Frame*))
    lock(&pool.mutex)
    pool.behind = behind
    frame = pool.frames.lines[<int>DIRTY].oldest
    while frame != NULL and count < most:
        if pinned_too or not atomic_get(&frame.pins):
            dirty[count] = frame
            count += 1
        frame = frame.newer
    for i in range(count):
        atomic_add(&dirty[i].pins, 1)
        requeue(&pool.frames, dirty[i], WRITING)
        count_write(pool, dirty[i], 1, counters)
    unlock(&pool.mutex)
    qsort(dirty, count, sizeof(Frame*), by_page)
    write_runs(pool, dirty, count, behind)
    free(dirty)
    return 0


cdef void write_runs(Pool pool, Frame** dirty, Py_ssize_t count, bint behind) noexcept nogil:
    cdef bint few = count <= FEW_PAGES
    cdef bint alone = not pool.window or (few and pool.write_time < WAKING_MICROSECONDS)
    cdef Py_ssize_t start = 0, i
    cdef int64_t began
    for i in range(count):
        if (
            i + 1 < count
            and dirty[i + 1].ref.page == dirty[i].ref.page + 1
            and (i + 1 - start) * pool.page_size < RUN_BYTES
        ):
            dirty[i].next_in_run = dirty[i + 1]
            continue
        dirty[i].next_in_run = NULL
        lock(&pool.mutex)
        pool.writes_in_flight += 1
        unlock(&pool.mutex)
        # A temporary database in memory has no descriptor, and nothing to wait for.
        if pool.file.descriptor >= 0 and (behind or not (alone or i + 1 == count)):
            submit(&pool.workers, &dirty[start].job)
        else:
            began = microseconds()
            transfer_run(<void*>pool, dirty[start])
            if few:
                pool.write_time = (3 * pool.write_time + min(microseconds() - began, 750)) // 4
        start = i + 1


cdef void sync_early(Pool pool, int pages) noexcept nogil:
    """A disk's own cache then empties during a load, not after it. Called with the mutex."""
    pool.unsynced += pages * pool.page_size
    if pool.unsynced >= EARLY_SYNC_BYTES and not pool.syncing:
        pool.unsynced, pool.syncing = 0, True
        unlock(&pool.mutex)
        pool.file.sync_early()
        lock(&pool.mutex)
        pool.syncing = False


cdef void transfer_run(void* owner, void* run) noexcept nogil:
    transfer(<Pool>owner, <Frame*>run)


cdef void transfer(Pool pool, Frame* first) noexcept nogil:
    """Read the chain of frames if they are loading, else write it; then unpin them."""
    cdef iovec parts[MOST_RUN_PAGES]
    cdef Frame* run[MOST_RUN_PAGES]
    cdef Frame* frame = first
    cdef bint write = first.state != LOADING
    cdef int count = 0, i
    cdef int64_t done
    while frame != NULL:
        if write:
            seal(frame.data, pool.page_size)
        parts[count].iov_base = frame.data
        parts[count].iov_len = pool.page_size
        run[count] = frame
        count += 1
        frame = frame.next_in_run
    if not write and first.log != NULL:
        rebuild(pool.file, first, pool.page_size)
    else:
        done = pool.file.transfer(write, parts, count, <int64_t>first.ref.page * pool.page_size)
        for i in range(count):
            run[i].error = -done if done < 0 else 0
            if not write:
                judge_read(run[i], &run[i].ref, done, i, pool.page_size)
    lock(&pool.mutex)
    if not write and first.log != NULL:
        first.log.users -= 1
    if write and pool.behind:
        sync_early(pool, count)
    pool.writes_in_flight -= write
    for i in range(count):
        frame = run[i]
        if not write and (frame.error or frame.fault != NULL):
            atomic_set(&frame.state, FAILED)
            vacate(&pool.frames, frame)
        elif not write:
            atomic_set(&frame.state, READY)
        elif frame.error:
            pool.write_error = frame.error
        elif frame.queue == WRITING:
            requeue(&pool.frames, frame, PROBATION)
        unpin(frame)
    unlock(&pool.mutex)
    pthread_cond_broadcast(&pool.arrived)
