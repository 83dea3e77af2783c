"""The pages of the writing transaction: making and freeing them, savepoints and frozen scans."""

cimport cython
from libc.string cimport memcpy, memset

from ubtree.storage.page cimport header, purpose_of
from ubtree.storage.stats cimport stats_of

import os
from bisect import insort
from operator import attrgetter

cdef object epoch_of = attrgetter("epoch")


@cython.final
cdef class Writer:
    """One for each handle. Only one thread at a time may use it; the session sees to that."""

    def __cinit__(self, Pool pool not None):
        self.pool = pool
        self.encoder = Encoder()
        # An aborted or killed transaction's epochs are used again; the nonce tells them apart.
        self.nonce = int.from_bytes(os.urandom(4), "little")

    @property
    def stats(self):
        return stats_of(&self.counters)

    cdef int begin(self, uint64_t epoch) except -1:
        """Start a transaction on the commit of `epoch`, which `space` must describe."""
        self.savepoints = [epoch]
        self.scans = []
        self.space.barrier = epoch
        self.space.epoch = epoch + 1
        return 0

    cpdef end(self):
        """There is no way back from here, and the scans stand."""
        self.savepoints = []
        self.scans = []

    cdef int allocate(self, int64_t count, Ref* first) except -1 nogil:
        self.nonce += 1
        first[0] = Ref(self.space.take(count), self.nonce, self.space.epoch)
        return 0

    cdef Frame* start_page(self, Ref ref, int page_type, int level) except NULL nogil:
        cdef Frame* frame = create(self, ref, page_type)
        memset(frame.data, 0, self.pool.page_size)
        header(frame.data).ref = ref
        header(frame.data).type = page_type
        header(frame.data).level = level
        return frame

    cdef Frame* new_page(self, int page_type, int level) except NULL nogil:
        cdef Ref ref
        cdef Frame* frame = NULL
        self.allocate(1, &ref)
        try:
            frame = self.start_page(ref, page_type, level)
        finally:
            if frame == NULL:  # the caller may have no savepoint to go back to
                self.free_page(&ref)
        return frame

    cdef Frame* copy_page(self, const Frame* old) except NULL nogil:
        cdef Ref ref
        cdef Frame* frame = NULL
        self.allocate(1, &ref)
        try:
            frame = create(self, ref, header(old.data).type)
        finally:
            if frame == NULL:
                self.free_page(&ref)
        memcpy(frame.data, old.data, self.pool.page_size)
        header(frame.data).ref = ref
        frame.verified = old.verified
        # The log will hold only how it differs from the last commit's version of the page.
        frame.origin = old.origin if old.queue == DIRTY else old.ref
        return frame

    cdef int free_page(self, const Ref* ref) except -1 nogil:
        return self.space.give_back(ref.page, 1, ref.epoch)

    def take_pages(self, int64_t count):
        """The first of so many neighbouring pages, which the caller writes by itself."""
        return self.space.take(count)

    def free_pages(self, int64_t first, int64_t count, uint64_t born):
        self.space.give_back(first, count, born)

    cdef int64_t pages_written(self) noexcept:
        return self.counters.physical_writes[0] + self.counters.physical_writes[1]

    cpdef cluster(self, bint on):
        """While on, new pages lie side by side, and go to the disk as the next ones are made."""
        cdef bint ending = self.space.clustering and not on
        self.space.clustering = on
        if ending:
            with nogil:
                self.pool.finish_writes(&self.counters)

    cpdef uint64_t savepoint(self) except? 0:
        """Freeze all pages so far, until the matching `release` or `rollback`."""
        self.savepoints.append(self.space.epoch)
        return end_epoch(self)

    cpdef release(self):
        epoch = self.savepoints.pop()
        release_epoch(self, epoch)

    cpdef rollback(self):
        """Undo all since the last savepoint, or the whole transaction if there is none."""
        epoch = self.savepoints.pop()
        for pin in self.scans:
            if pin.epoch > epoch:
                pin.rolled_back = True
        self.scans = [pin for pin in self.scans if pin.epoch <= epoch]
        self.space.undo(epoch)
        if self.savepoints:
            lower_barrier(self)

    @property
    def depth(self):
        """The number of open savepoints, counting the start of the transaction."""
        return len(self.savepoints or ())

    def freeze(self, pin):
        """Keep the pages that a scan sees. Its `pin` is on the current epoch or a savepoint's."""
        insort(self.scans, pin, key=epoch_of)
        if pin.epoch == self.space.epoch:
            end_epoch(self)

    cpdef release_scans(self):
        """Free what was kept only for scans that have ended. Not while a call is in progress."""
        if self.scans and (ended := [pin for pin in self.scans if pin.released]):
            self.scans = [pin for pin in self.scans if not pin.released]
            release_epoch(self, ended[0].epoch)

    def flush(self):
        with nogil:
            self.pool.flush(True, &self.counters)


cdef Frame* create(Writer writer, Ref ref, int page_type) except NULL nogil:
    if writer.space.clustering:
        writer.pool.write_behind(&writer.counters)
    cdef Frame* frame = writer.pool.create(&ref, &writer.counters)
    writer.counters.logical_writes[<int>purpose_of(page_type)] += 1
    return frame


cdef uint64_t end_epoch(Writer writer) noexcept:
    writer.space.barrier = writer.space.epoch
    writer.space.epoch += 1
    return writer.space.barrier


cdef int release_epoch(Writer writer, uint64_t epoch) except -1:
    readers = None
    lower_barrier(writer)
    if writer.space.barrier > epoch:
        readers = sorted(writer.savepoints + [pin.epoch for pin in writer.scans])
    writer.space.release(epoch, readers)
    return 0


cdef int lower_barrier(Writer writer) except -1:
    barrier = writer.savepoints[len(writer.savepoints) - 1]
    if writer.scans:
        barrier = max(barrier, writer.scans[len(writer.scans) - 1].epoch)
    writer.space.barrier = barrier
    return 0
