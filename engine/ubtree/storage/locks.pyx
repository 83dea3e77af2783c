"""Locks between handles: one byte for the writer, and one for each epoch that someone reads.

They belong to the open file description, so another handle's `close` does not drop them and a
killed process leaves none. Where the system lacks such locks, a file has either one handle that
may write or any number that only read. A temporary database has one handle, and its locks matter
only once it is on disk, where a forked child may read it.

No call here waits in the kernel, so all keep the GIL. Being compiled, a count and its lock then
change together: no thread, signal handler or garbage collection comes between them.
"""

cimport cython
from libc.errno cimport EACCES, EAGAIN, errno
from libc.stdint cimport INT64_MAX, int64_t
from libc.string cimport memset
from posix.fcntl cimport F_RDLCK, F_UNLCK, F_WRLCK, fcntl, flock

import time
from fcntl import LOCK_EX, LOCK_NB, LOCK_SH, flock as lock_whole_file
from time import monotonic

from ubtree.errors import LockedError


cdef extern from *:
    """
    #include <fcntl.h>
    #if defined(__linux__) && defined(F_OFD_SETLK)
    enum { UB_BYTE_LOCKS = 1, UB_GET_LOCK = F_OFD_GETLK, UB_SET_LOCK = F_OFD_SETLK };
    #else
    enum { UB_BYTE_LOCKS = 0, UB_GET_LOCK = -1, UB_SET_LOCK = -1 };
    #endif
    """
    const int UB_BYTE_LOCKS, UB_GET_LOCK, UB_SET_LOCK


# Every second byte, because the kernel would join neighbouring locks into one.
cdef int64_t FIRST_PIN_BYTE = <int64_t>1 << 62
cdef int64_t WRITER_BYTE = FIRST_PIN_BYTE - 2
cdef int64_t WAITING_BYTE = FIRST_PIN_BYTE - 4
cdef double LONGEST_PAUSE = 0.002

use_byte_locks = bool(UB_BYTE_LOCKS)


@cython.final
@cython.no_gc
cdef class Pin:
    """Keeps the pages of one epoch from being reused for as long as it is referenced."""

    cdef Locks locks
    cdef readonly int64_t epoch
    cdef public bint rolled_back

    def __cinit__(self, Locks locks not None, int64_t epoch):
        self.epoch = epoch
        locks.pin(epoch)
        self.locks = locks

    def __dealloc__(self):
        if self.locks is not None:
            self.locks.unpin(self.epoch)

    @property
    def released(self):
        return self.locks is None

    def release(self):
        cdef Locks locks = self.locks
        self.locks = None
        if locks is not None:
            locks.unpin(self.epoch)


@cython.final
@cython.no_gc
cdef class Locks:
    def __init__(self, File file not None, bint readonly, double timeout):
        self.file = file
        self.pins = {}
        self.by_byte = use_byte_locks
        self.temporary = file.spooled is not None
        try:
            self.has_other_writer()
        except OSError:
            self.by_byte = False
        if not self.by_byte and not self.temporary:
            mode = (LOCK_SH if readonly else LOCK_EX) | LOCK_NB
            self.wait(lambda: try_whole_file(file, mode), timeout)

    def close(self):
        """Unlock first, since a child that is just being forked shares the descriptor."""
        self.set(F_UNLCK, WAITING_BYTE, 0)
        self.file.close()

    cpdef lock_writer(self, double timeout):
        """Those who wait say so. Else a busy writer would lock again before they look."""
        cdef double now = monotonic()
        if timeout > 0 and now >= self.next_look:
            if self.conflict(WAITING_BYTE, WAITING_BYTE + 1) is not None:
                time.sleep(min(timeout, 1.5 * LONGEST_PAUSE))
            self.next_look = now + LONGEST_PAUSE
        if not self.try_writer():
            self.set(F_RDLCK, WAITING_BYTE, 1)
            try:
                self.wait((<object>self).try_writer, timeout)
            finally:
                self.set(F_UNLCK, WAITING_BYTE, 1)

    cpdef bint try_writer(self) except -1:
        cdef int error = self.set(F_WRLCK, WRITER_BYTE, 1)
        if error and error != EAGAIN and error != EACCES:
            self.file.fail(error)
        return not error

    cpdef unlock_writer(self):
        cdef int error = self.set(F_UNLCK, WRITER_BYTE, 1)
        if error:
            self.file.fail(error)

    def has_other_writer(self):
        return self.conflict(WRITER_BYTE, WRITER_BYTE + 1) is not None

    def pinned_epochs(self):
        """Those of this handle and of all others."""
        epochs = set()
        epochs.update(self.pins)
        # The kernel names any one lock in a range, not the lowest, so both sides are asked again.
        ranges = [(FIRST_PIN_BYTE, INT64_MAX)]
        while ranges:
            start, end = ranges.pop()
            if start < end and (found := self.conflict(start, end)) is not None:
                epochs.add((max(found[0], start) - FIRST_PIN_BYTE) // 2)
                ranges += [(start, found[0]), (found[1], end)]
        return epochs

    cdef int pin(self, int64_t epoch) except -1:
        cdef Py_ssize_t count = self.pins.get(epoch, 0)
        cdef int error = 0 if count else self.set(F_RDLCK, FIRST_PIN_BYTE + 2 * epoch, 1)
        if error:
            self.file.fail(error)
        self.pins[epoch] = count + 1
        self.pins_changed = True
        return 0

    cdef int unpin(self, int64_t epoch) except -1:
        cdef Py_ssize_t count = self.pins[epoch]
        if count > 1:
            self.pins[epoch] = count - 1
        else:
            del self.pins[epoch]
            self.pins_changed = True
            self.set(F_UNLCK, FIRST_PIN_BYTE + 2 * epoch, 1)  # one that stays only keeps pages
        return 0

    cdef int set(self, int kind, int64_t start, int64_t length) noexcept:
        """Returns the error number. A forked child has no descriptor, and so changes no lock."""
        cdef flock request = lock_request(kind, start, length)
        if not self.by_byte or self.file.descriptor < 0:
            return 0
        return self.control(UB_SET_LOCK, &request)

    cdef int control(self, int command, flock* request) noexcept:
        """A temporary database does without locks if it moves to a file system that has none."""
        cdef int error = errno if fcntl(self.file.descriptor, command, request) < 0 else 0
        if error and error != EAGAIN and error != EACCES and self.temporary:
            request.l_type = F_UNLCK
            return 0
        return error

    cdef tuple conflict(self, int64_t start, int64_t end):
        """The start and end of some other handle's lock in this range, or None."""
        cdef flock request = lock_request(F_WRLCK, start, end - start)
        if not self.by_byte or (self.temporary and self.file.descriptor < 0):
            return None
        cdef int error = self.control(UB_GET_LOCK, &request)
        if error:
            self.file.fail(error)
        if request.l_type == F_UNLCK:
            return None
        return request.l_start, (<object>request.l_start + request.l_len if request.l_len else end)

    cdef int wait(self, attempt, double timeout) except -1:
        cdef double deadline = monotonic() + timeout, pause = 0.0002
        while not attempt():
            if monotonic() >= deadline:
                doing = "writing to" if self.by_byte else "using"
                raise LockedError(f"another handle is {doing} {self.file.name!r}")
            time.sleep(pause)
            pause = min(2 * pause, LONGEST_PAUSE)
        return 0


cdef flock lock_request(int kind, int64_t start, int64_t length) noexcept:
    cdef flock request
    memset(&request, 0, sizeof(flock))
    request.l_type, request.l_start, request.l_len = kind, start, length
    return request


cdef bint try_whole_file(File file, mode) except -1:
    try:
        lock_whole_file(file.descriptor, mode)
    except BlockingIOError:
        return False
    return True
