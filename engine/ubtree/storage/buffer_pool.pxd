from libc.stdint cimport int64_t, uint32_t, uint64_t

from ubtree.native cimport pthread_cond_t, pthread_mutex_t
from ubtree.native.workers cimport Workers
from ubtree.storage.file cimport File
from ubtree.storage.forks cimport Watch
from ubtree.storage.frames cimport Frame, Frames
from ubtree.storage.logged_pages cimport LoggedPages
from ubtree.storage.page cimport Ref
from ubtree.storage.stats cimport Counters, Purpose


cdef enum:
    RUN_BYTES = 1048576  # the most that one request to the disk moves


# Methods marked nogil may wait for the disk: call them without the GIL.
cdef class Pool:
    cdef readonly File file
    cdef readonly Py_ssize_t page_size
    # How many pages a reader may ask for ahead of need; 0 turns prefetch off.
    cdef readonly Py_ssize_t window
    # No sound walk visits more pages than the file has ever had.
    cdef int64_t most_pages
    cdef Counters totals  # guarded by the GIL
    cdef Frames frames
    cdef LoggedPages* logs  # those that snapshots need, newest first
    cdef Workers workers
    cdef pthread_mutex_t mutex
    cdef pthread_cond_t arrived
    cdef int writes_in_flight
    cdef int write_error
    cdef int64_t write_time  # of the last short write that the writer made itself, in microseconds
    cdef int64_t unsynced  # bytes written behind since the last early sync began
    cdef bint behind
    cdef bint syncing
    cdef bint freed_in_flight  # the number of a page that is being written may be in use again
    cdef bint abandoned  # closed, or inherited by a forked child
    cdef Watch fork_watch

    cpdef count_transfer(self, bint write, int64_t size)

    # These return the frame pinned; `cached` gives NULL rather than read.
    cdef Frame* cached(self, const Ref* ref, Purpose purpose, Counters* counters) noexcept nogil
    cdef Frame* fetch(self, const Ref* ref, Purpose purpose, Counters* counters) except NULL nogil

    # For the writer alone. No other thread writes a page, or evicts one that is dirty.
    cdef Frame* create(self, const Ref* ref, Counters* counters) except NULL nogil
    # Have a pinned logged page written in its place. False if it has left the cache.
    cdef int make_dirty(self, Frame* frame, Counters* counters) except -1 nogil
    cdef void keep_as_logged(self) noexcept nogil
    cdef void discard(self, uint32_t page) noexcept nogil
    cdef int write_behind(self, Counters* counters) except -1 nogil
    cdef int finish_writes(self, Counters* counters) except -1 nogil
    cdef int flush(self, bint pinned_too, Counters* counters) except -1 nogil


# The rest is for the pool itself and for `prefetch`.

cdef void count_read(
    Pool pool, Py_ssize_t pages, Purpose purpose, Counters* counters
) noexcept nogil
# Read or write a chain of frames, which `run` starts, for the pool `owner`.
cdef void transfer_run(void* owner, void* run) noexcept nogil
