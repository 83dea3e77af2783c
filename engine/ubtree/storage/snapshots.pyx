"""Finding the newest commit: the newer meta page, and the records of its log.

1. A reader pins the epoch of a checkpoint, reads its log, and then reads the metas again. If the
   checkpoint is still one of the two, no writer has reused its pages or its log, and every later
   one will see the pin.
2. What is being written looks damaged, so without the writer's lock it gets time.
3. The metas and the log of a file that has one go through the system's cache, in every handle.
   Asking whether anyone else has committed then costs no request to the disk.
"""

cimport cython
from libc.string cimport memcmp

from ubtree.storage.log_blocks cimport BROKEN, CLEAN, DOUBTFUL, UNTIDY, Tail

import time
import warnings

from ubtree.errors import damaged
from ubtree.storage.locks import Pin
from ubtree.storage.meta import decode_both, encode
from ubtree.storage.opening import open_cached


cdef enum:
    ATTEMPTS = 10
    META_HEAD = 64  # bytes, with the checksum, the epoch and the generation


@cython.final
cdef class Snapshots:
    def __cinit__(self, Pool pool not None, locks):
        self.pool = pool
        self.locks = locks

    cdef int close(self) except -1:
        cached, self.cached = self.cached, self.pool.file
        self.log = self.settled = None
        if cached is not None and cached is not self.pool.file:
            cached.close()
        return 0

    cpdef File file_for(self, meta):
        """That through which the metas and the log of this checkpoint are read and written."""
        if not meta.log_pages:
            return self.pool.file
        if self.cached is None:
            cached = open_cached(self.pool.file)
            if self.cached is None:
                self.cached = cached
        return self.cached

    cpdef Snapshot newest(self, bint locked=False):
        """With `locked`, for the writer. Only that sees commits that still await their sync."""
        cdef CommitLog known, log = self.log
        cdef Tail tail = CLEAN
        if log is not None and log is self.settled and is_unchanged(self, log):
            if locked:
                self.locked_metas = self.metas
            return log.snapshot(len(log.records) if locked else log.shown)
        while True:
            known = log = self.log
            if log is not None and log.capacity:
                tail = follow_patiently(self, log, False, locked)
            metas = read_metas(self, locked)
            if log is None or not (metas.newest is log.meta or metas.newest == log.meta):
                log = CommitLog(
                    self.pool, metas.newest, metas.slot, Pin(self.locks, metas.newest.epoch)
                )
                tail = read_log(self, log, metas, locked)
                if not locked and log.meta not in read_metas(self, False).sound:
                    continue
            if self.log is known:  # else another thread knows better
                break
        self.log = log
        is_plain = log.capacity and tail == CLEAN and metas is self.metas and not metas.problems
        self.settled = log if is_plain and not self.cached.direct else None
        if locked:
            self.locked_metas = metas
        if tail == BROKEN and not self.accepts_gaps:
            self.log = None
            raise gap_in(log, tail)
        if not self.warned and (metas.problems or tail >= DOUBTFUL):
            self.warned = True
            warnings.warn(
                f"{self.pool.file.name!r}, {describe(metas, log, tail)[0]}", RuntimeWarning
            )
        return log.snapshot(len(log.records) if locked else log.shown)

    def before(self, Snapshot snapshot not None):
        """The commit before the newest, or None if the file does not have it any more."""
        cdef CommitLog log = snapshot.log
        if snapshot.length:
            return log.snapshot(snapshot.length - 1)
        older = read_metas(self, False).sound[0]
        if older.generation >= log.meta.generation:
            return None
        log = CommitLog(self.pool, older, 1 - log.slot, Pin(self.locks, older.epoch))
        log.follow(self.file_for(older), True)
        return log.snapshot(len(log.records)) if log.end.commits + 1 >= snapshot.commits else None

    def read_metas(self, bint locked=False):
        return read_metas(self, locked)

    def problems(self):
        """Those of the metas and the log as the file has them now, a sentence for each."""
        cdef CommitLog known, log
        cdef Py_ssize_t shown
        cdef Tail tail
        while True:
            known = self.log
            metas, shown = read_metas(self, False), 0 if known is None else known.shown
            log = CommitLog(self.pool, metas.newest, metas.slot, None)
            tail = read_log(self, log, metas, False)
            if log.meta in read_metas(self, False).sound:
                break
        if len(log.records) < shown and log.meta == known.meta:
            tail = BROKEN
        return describe(metas, log, tail)

    cdef int write_meta(self, meta, int slot) except -1:
        """Only for the writer."""
        cdef File file = self.file_for(meta if meta.log_pages else self.locked_metas.newest)
        cdef bytes page = encode(meta, slot)
        self.publishing, self.raw_metas, self.settled = True, None, None
        try:
            file.write(slot * self.pool.page_size, page)
        finally:
            self.publishing = False
        self.pool.count_transfer(True, len(page))
        return 0


cdef bint is_unchanged(Snapshots self, CommitLog log) except -1:
    """The usual case, told by the end of the log and the start of each meta page."""
    cdef Py_ssize_t size = self.pool.page_size
    cdef bytes known = self.raw_metas, raw
    if known is None or not log.is_unchanged(self.cached):
        return False
    raw = self.cached.read_cached(0, size + META_HEAD)
    self.pool.count_transfer(False, size + META_HEAD)
    return (
        len(raw) == size + META_HEAD and log is self.settled
        and memcmp(<char*>raw, <char*>known, META_HEAD) == 0
        and memcmp(<char*>raw + size, <char*>known + size, META_HEAD) == 0
    )


cdef object read_metas(Snapshots self, bint locked):
    cdef bytes raw = read_raw_metas(self)
    cdef int attempt
    if raw == self.raw_metas:
        return self.metas
    metas = decode_both(raw, self.pool.page_size)
    for attempt in range(0 if locked else ATTEMPTS):
        if not metas.problems:
            break
        time.sleep(0.0001 * 2 ** attempt)
        writing = self.publishing or self.locks.has_other_writer()
        raw, before = read_raw_metas(self), raw
        if raw == before and not writing:
            break
        metas = decode_both(raw, self.pool.page_size)
    if not metas.sound:
        raise damaged(0, "neither meta page can be read")
    # A copy would be much of the memory of a small database that lies in memory.
    keep = self.pool.file.descriptor >= 0 and not metas.problems
    self.metas, self.raw_metas, self.settled = metas, raw if keep else None, None
    return metas


cdef bytes read_raw_metas(Snapshots self):
    cdef File file = self.pool.file if self.log is None else self.file_for(self.log.meta)
    self.pool.count_transfer(False, 2 * self.pool.page_size)
    return file.read(0, 2 * self.pool.page_size)


cdef Tail read_log(Snapshots self, CommitLog log, metas, bint locked) except *:
    """The first record follows a copy of its checkpoint, so without one a short look will do."""
    cdef bint whole = metas.are_alike or bool(metas.problems)
    cdef Tail tail = follow_patiently(self, log, whole, locked)
    if log.records and not whole:  # that copy was lost
        tail = follow_patiently(self, log, True, locked)
    return tail


cdef Tail follow_patiently(Snapshots self, CommitLog log, bint whole, bint locked) except *:
    """A writer may have passed the end since it was read. A true gap stays where it is."""
    cdef File file = self.file_for(log.meta)
    cdef Tail tail = log.follow(file, whole)
    cdef Py_ssize_t end
    cdef int attempt
    for attempt in range(0 if locked else ATTEMPTS):
        if tail < DOUBTFUL:
            break
        if log.meta != read_metas(self, False).newest and log is self.log:
            return UNTIDY  # a later log has taken its place, to which the caller moves on
        time.sleep(0.0001 * 2 ** attempt if attempt else 0)
        writing, end = self.publishing or self.locks.has_other_writer(), log.end.blocks
        tail = log.follow(file, False)
        if tail == CLEAN and log.end.blocks == end:  # the trouble lay further on
            tail = log.follow(file, True)
        if log.end.blocks != end:
            if attempt == ATTEMPTS - 1:
                return UNTIDY
        elif not writing or tail == BROKEN and attempt:
            break
    return tail


cdef object gap_in(CommitLog log, Tail tail):
    if tail == BROKEN:
        problem = f"the log is damaged, and the commits after commit {log.end.commits} are lost"
    else:
        problem = (
            f"the log is damaged or was cut off as it was written; it ends with commit "
            f"{log.end.commits}, and later commits may be lost"
        )
    return damaged(log.page_of(log.end.blocks), problem)


cdef list describe(metas, CommitLog log, Tail tail):
    problems = [
        f"{problem}; the other one is used, which leads to commit {log.end.commits}, and one later "
        "commit may be lost"
        for problem in metas.problems
    ]
    return [*problems, str(gap_in(log, tail))] if tail >= DOUBTFUL else problems
