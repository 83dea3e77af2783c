"""A checkpoint with the commits that were logged after it, as one handle has read or written them.

The records stay in memory for as long as a snapshot needs them, and the pool rebuilds logged pages
from there. So a reader needs only the checkpoint's pages to stay in the file, and one pin serves
all commits of a log.
"""

cimport cython
from libc.stdlib cimport free
from libc.string cimport memset

from ubtree.native cimport lock, pthread_cond_wait, resize, unlock
from ubtree.storage.log_blocks cimport BLOCK_BYTES, CLEAN, judge_tail, next_record, to_blocks
from ubtree.storage.logged_pages cimport BUCKET_BITS, LoggedPage, bucket_of, find_logged

import os

from ubtree.errors import damaged
from ubtree.storage.meta import MAX_EPOCH


cdef enum:
    # With two, one lost write does not look like the end of the log.
    CLEAN_BLOCKS = 2


@cython.final
@cython.no_gc
@cython.freelist(4)
cdef class Snapshot:
    """One commit. Its pages can be read for as long as it is referenced."""

    @property
    def meta(self):
        """The checkpoint that it builds on."""
        return self.log.meta

    @property
    def commits(self):
        return self.log.meta.generation + self.length

    @property
    def records(self):
        """The logged commits up to this one."""
        return self.log.records[:self.length]

    def present_pages(self):
        """`pages`, less the free ones at the end that another handle has cut off since."""
        in_file = self.log.pool.file.size() // self.log.pool.page_size
        return min(self.pages, in_file + (MOST_NEW_PAGES if self.length else 0))

    def read_by(self, Pool pool not None):
        """The same commit, for another pool on the same file."""
        cdef CommitLog log = CommitLog(pool, self.log.meta, self.log.slot, self.log.pin)
        cdef Record record
        for record in self.records:
            log.add_own(record.raw, 0)
        return log.snapshot(self.length)

    def log_blocks(self):
        """The start of a log that ends with this commit, for a checkpoint of generation 0."""
        cdef LogEnd end = LogEnd(self.log.end.checkpoint, 0, 0, 0)
        return b"".join([to_blocks(record.raw, &end, end.commits) for record in self.records])


@cython.final
@cython.no_gc
cdef class CommitLog:
    def __cinit__(self, Pool pool not None, meta, int slot, pin):
        self.pool, self.meta, self.slot, self.pin = pool, meta, slot, pin
        self.records = []
        self.end = LogEnd(meta.epoch, meta.generation, 0, 0)
        self.checkpoint_pages = meta.pages
        self.present_pages = min(meta.pages, pool.file.size() // pool.page_size + 1)
        pool.allow_pages(self.present_pages)
        self.offset = meta.log_page * meta.page_size
        self.capacity = meta.log_pages * meta.page_size // BLOCK_BYTES
        self.index.checkpoint = meta.epoch

    def __dealloc__(self):
        if self.index.buckets != NULL and not self.pool.file.inherited:
            detach(self.pool, &self.index)
        free(self.index.buckets)

    cpdef Snapshot snapshot(self, Py_ssize_t length):
        cdef Snapshot snapshot = Snapshot.__new__(Snapshot)
        cdef Record last
        snapshot.log, snapshot.length = self, length
        snapshot.epoch, snapshot.pages = self.end.checkpoint, self.checkpoint_pages
        if length:
            last = self.records[length - 1]
            snapshot.epoch, snapshot.pages = last.head.epoch, last.head.pages
        return snapshot

    cdef Tail follow(self, File file, bint whole) except *:
        """Read the records that have been added, and with `whole` all blocks beyond them too.

        Other threads may follow or add at the same time.
        """
        cdef Py_ssize_t wanted = self.capacity if whole else CLEAN_BLOCKS + 2, start, count, at
        cdef LogEnd end
        cdef Tail tail
        while count := min(wanted, self.capacity - self.end.blocks):
            start, at = self.end.blocks, 0
            raw = file.read(self.offset + start * BLOCK_BYTES, count * BLOCK_BYTES)
            self.pool.count_transfer(False, count * BLOCK_BYTES)
            while self.end.blocks == start + at:
                end = self.end
                record = next_record(raw, at, &end)
                if record is None:
                    break
                if add(self, record, start + at, &end):
                    self.shown = len(self.records)
                at = end.blocks - start
            if self.end.blocks != start + at:
                continue
            if wanted < self.capacity and count - at >= CLEAN_BLOCKS:
                if judge_tail(raw, at, CLEAN_BLOCKS, &self.end) == CLEAN:
                    return CLEAN
            if start + count == self.capacity:
                tail = judge_tail(raw, at, count - at, &self.end)
                self.verified, self.is_untidy = tail == CLEAN, tail != CLEAN
                return tail
            wanted *= 8
        return CLEAN

    cdef bint is_unchanged(self, File file) except -1:
        cdef LogEnd end = self.end
        cdef Py_ssize_t count = min(CLEAN_BLOCKS, self.capacity - end.blocks)
        raw = file.read_cached(self.offset + end.blocks * BLOCK_BYTES, count * BLOCK_BYTES)
        self.pool.count_transfer(False, count * BLOCK_BYTES)
        return judge_tail(raw, 0, count, &end) == CLEAN

    cdef bytes add_own(self, bytes raw, uint64_t synced):
        cdef LogEnd end = self.end
        cdef bytes blocks = to_blocks(raw, &end, synced)
        add(self, raw, self.end.blocks, &end)
        return blocks

    cdef int64_t page_of(self, Py_ssize_t block) noexcept:
        return (self.offset + block * BLOCK_BYTES) // self.pool.page_size


cdef bint add(CommitLog log, bytes raw, Py_ssize_t first_block, const LogEnd* end) except -1:
    """Returns False if another thread was quicker."""
    cdef Record record
    cdef LoggedPage* logged
    cdef Py_ssize_t i
    try:
        record = Record(raw, log.pool.page_size, first_block)
        if log.index.buckets == NULL:
            attach(log, int.from_bytes(os.urandom(8), "little") | 1)
        previous = log.snapshot(len(log.records))
        if log.end.blocks != first_block:
            return False
        link_bases(log, previous, record)
    except ValueError as error:
        raise damaged(
            log.page_of(first_block), f"the logged commit here is malformed: {error}"
        ) from None
    # From the test above to the end, nothing lets another thread take the GIL.
    log.records.append(record)
    lock(&log.pool.mutex)
    for i in range(record.head.page_count):
        logged = &record.logged[i]
        logged.same_bucket = bucket_of(&log.index, &logged.ref)[0]
        bucket_of(&log.index, &logged.ref)[0] = logged
    unlock(&log.pool.mutex)
    log.end = end[0]
    log.live_pages += record.head.page_count - record.freed_after(log.end.checkpoint)
    log.pool.most_pages = max(
        log.pool.most_pages, log.present_pages + record.head.pages - log.checkpoint_pages
    )
    return True


cdef int link_bases(CommitLog log, Snapshot previous, Record record) except -1:
    cdef LoggedPage* logged
    cdef Py_ssize_t i
    if not previous.epoch < record.head.epoch < <uint64_t>MAX_EPOCH:
        raise ValueError("its epoch is out of order")
    if not previous.pages <= record.head.pages <= log.checkpoint_pages + MOST_NEW_PAGES:
        raise ValueError("its number of pages is impossible")
    for i in range(record.head.page_count):
        logged = &record.logged[i]
        if not previous.epoch < logged.ref.epoch <= record.head.epoch:
            raise ValueError("a page has the stamp of another commit")
        logged.logged_base = find_logged(&log.index, &logged.base)
        if logged.logged_base == NULL and logged.base.epoch > log.end.checkpoint:
            raise ValueError("a page has a base that no earlier commit wrote")
    return 0


cdef int attach(CommitLog log, uint64_t multiplier) except -1:
    if log.index.buckets == NULL:
        resize(&log.index.buckets, sizeof(LoggedPage*) << BUCKET_BITS)
        memset(log.index.buckets, 0, sizeof(LoggedPage*) << BUCKET_BITS)
        lock(&log.pool.mutex)
        log.index.multiplier, log.index.older = multiplier, log.pool.logs
        log.pool.logs = &log.index
        unlock(&log.pool.mutex)
    return 0


cdef void detach(Pool pool, LoggedPages* index) noexcept:
    """A later snapshot may be rebuilding a page from it, which is in both."""
    cdef LoggedPages** link = &pool.logs
    lock(&pool.mutex)
    while link[0] != index:
        link = &link[0].older
    link[0] = index.older
    cdef bint is_used = index.users > 0
    unlock(&pool.mutex)
    if is_used:
        with nogil:
            lock(&pool.mutex)
            while index.users:
                pthread_cond_wait(&pool.arrived, &pool.mutex)
            unlock(&pool.mutex)
