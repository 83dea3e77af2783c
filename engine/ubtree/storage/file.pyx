"""The one door through which pages reach the operating system.

Tests set `system` to an object with the `preadv`, `pwritev`, `fdatasync`, `ftruncate` and, for
folders, `fsync` of the `os` module. Files opened from then on make their calls through it.

The file of a temporary database has a `SpooledFile` as its `system`, and is not `replaced`. It has
no descriptor until that moves to the disk, and it is never synced.
"""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cpython.buffer cimport PyBUF_READ, PyBUF_WRITE
from cpython.memoryview cimport PyMemoryView_FromMemory
from libc.errno cimport EINTR, EIO, EPERM, errno
from libc.stdint cimport uint8_t
from libc.stdlib cimport free
from libc.string cimport memcpy
from posix.stat cimport fstat, struct_stat
from posix.stdlib cimport posix_memalign
from posix.uio cimport preadv, pwritev

from ubtree.native cimport lock, munmap, mutex_init, reserve, set_direct, sync_file, unlock
from ubtree.storage.forks cimport unwatch, watch
from ubtree.storage.spooled_file cimport ON_DISK, SpooledFile

import os
import sys
from contextlib import suppress
from errno import EBADF, EINVAL, ENOSYS, ENOTSUP, EOPNOTSUPP, EROFS


cdef enum:
    SPARE_BYTES = 131072

system = None

# How file systems say that they lack a kind of sync, as opposed to having lost a write.
cdef tuple UNSUPPORTED = (EBADF, EINVAL, ENOSYS, ENOTSUP, EOPNOTSUPP)


def flush(int descriptor):
    """`os.fsync`, but also through the drive's cache on macOS, where `fsync` stops short of it."""
    cdef int error
    if sys.platform == "darwin":
        with nogil:
            error = sync_descriptor(descriptor)
        if not error:
            return
        if error not in UNSUPPORTED:
            raise OSError(error, os.strerror(error))
    os.fsync(descriptor)


def sync_folder(path):
    """Make the name `path` durable, where its folder can be opened and synced at all."""
    try:
        descriptor = os.open(os.path.dirname(path) or os.curdir, os.O_RDONLY)
    except (PermissionError, FileNotFoundError):
        return
    try:
        patiently(getattr(system, "fsync", flush), (descriptor,))
    except OSError as error:
        if error.errno not in UNSUPPORTED:
            raise OSError(error.errno, error.strerror, path) from None
    finally:
        os.close(descriptor)


def temporary_file(SpooledFile spooled not None):
    cdef File file = File(-1, "the temporary database")
    file.system, file.replaced = spooled, False
    return file


cdef inline bint is_temporary(File file) noexcept nogil:
    return not file.replaced and file.system is not None


cdef object patiently(call, tuple arguments):
    while True:
        try:
            return call(*arguments)
        except InterruptedError:
            pass


@cython.final
@cython.no_gc_clear
cdef class File:
    """An open descriptor, which it owns. Sizes and offsets are multiples of 4 KiB."""

    def __cinit__(self, int descriptor, name):
        self.descriptor = descriptor
        self.name = name
        self.system = system
        self.replaced = system is not None
        mutex_init(&self.sync_mutex)
        watch(&self.fork_watch, close_in_child, <void*>self)

    def __dealloc__(self):
        unwatch(&self.fork_watch)
        if self.descriptor >= 0 and not is_temporary(self):
            close(self.descriptor)
        if self.spare != NULL:
            munmap(self.spare, SPARE_BYTES)

    def close(self):
        descriptor, self.descriptor = self.descriptor, -1
        if not is_temporary(self):
            if descriptor >= 0:
                os.close(descriptor)
        elif not self.inherited:  # a child may have given its copy to another `File`
            with nogil:
                (<SpooledFile>self.system).close()

    @property
    def spooled(self):
        """What holds the bytes of a temporary database, or None."""
        return self.system if is_temporary(self) else None

    def call_through(self, system):
        """Give this file a `system` of its own."""
        self.system = system
        self.replaced = True

    def use_direct(self, bint on):
        """Bypass the OS cache, or stop doing so. OSError if the file system cannot."""
        if set_direct(self.descriptor, on) < 0:
            self.fail(errno)
        self.direct = on

    cdef int64_t transfer(
        self, bint write, iovec* parts, int count, int64_t offset
    ) noexcept nogil:
        cdef int64_t done = 0, step
        if self.descriptor < 0 and is_temporary(self):
            if self.inherited:
                return -EPERM
            step = (<SpooledFile>self.system).transfer(write, parts, count, offset)
            if step != ON_DISK:
                return step
            self.direct = (<SpooledFile>self.system).direct
            self.descriptor = (<SpooledFile>self.system).descriptor
        while count:
            if self.replaced:
                step = self.call_system(write, parts, count, offset + done)
            else:
                if write:
                    step = pwritev(self.descriptor, parts, count, offset + done)
                else:
                    step = preadv(self.descriptor, parts, count, offset + done)
                if step < 0:
                    step = -errno
            if step == -EINTR:
                continue
            if step < 0:
                return step
            if step == 0:
                return -EIO if write else done
            done += step
            if self.direct and not write and done % 512:
                return done  # only the end of the file is unaligned, and no read can start there
            while count and <size_t>step >= parts.iov_len:
                step -= parts.iov_len
                parts += 1
                count -= 1
            if count:
                parts.iov_base = <uint8_t*>parts.iov_base + step
                parts.iov_len -= step
        return done

    cdef int64_t call_system(
        self, bint write, iovec* parts, int count, int64_t offset
    ) noexcept with gil:
        cdef int i
        try:
            views = [
                PyMemoryView_FromMemory(
                    <char*>parts[i].iov_base, parts[i].iov_len, PyBUF_READ if write else PyBUF_WRITE
                )
                for i in range(count)
            ]
            call = self.system.pwritev if write else self.system.preadv
            return call(self.descriptor, views, offset)
        except OSError as error:
            return -(error.errno or EIO)
        except BaseException as error:
            self.failure = error
            return -EIO

    cdef int fail(self, int error) except -1 nogil:
        with gil:
            failure, self.failure = self.failure, None
            raise failure or OSError(error, os.strerror(error), self.name)

    def read(self, int64_t offset, size_t size):
        """Up to `size` bytes."""
        return move(self, None, offset, size)

    cdef bytes read_cached(self, int64_t offset, size_t size):
        cdef bytes data = PyBytes_FromStringAndSize(NULL, size)
        cdef iovec part = iovec(PyBytes_AS_STRING(data), size)
        cdef int64_t done = self.transfer(False, &part, 1 if size else 0, offset)
        if done < 0:
            self.fail(-done)
        return data if <size_t>done == size else data[:done]

    cpdef write(self, int64_t offset, bytes data):
        cdef iovec part = iovec(<char*>data, len(data))
        cdef int64_t done
        if self.direct or is_temporary(self):
            move(self, data, offset, len(data))
            return
        with nogil:
            done = self.transfer(True, &part, 1, offset)
        if done < 0:
            self.fail(-done)

    def sync(self):
        with nogil:
            self.sync_early()
        if self.sync_error:
            self.fail(self.sync_error)

    cdef void sync_early(self) noexcept nogil:
        """Leave less for the next `sync`, which raises if this one fails."""
        if is_temporary(self):
            return
        lock(&self.sync_mutex)
        if not self.sync_error:
            self.sync_error = (
                sync_replaced(self) if self.replaced else sync_descriptor(self.descriptor)
            )
        unlock(&self.sync_mutex)

    def sync_if_able(self):
        """For a file that is only read, and may lie on read-only media."""
        try:
            self.sync()
        except OSError as error:
            if error.errno not in (*UNSUPPORTED, EROFS):
                raise

    def advise(self, str advice):
        """Give the system's cache a `POSIX_FADV_` hint, where it takes any."""
        if self.descriptor >= 0 and hasattr(os, "posix_fadvise"):
            with suppress(OSError):
                os.posix_fadvise(self.descriptor, 0, 0, getattr(os, f"POSIX_FADV_{advice}"))

    def truncate(self, int64_t size):
        """A temporary file can only be made shorter."""
        if not is_temporary(self) or (<SpooledFile>self.system).truncate(size) == ON_DISK:
            patiently((self.system if self.replaced else os).ftruncate, (self.descriptor, size))

    def size(self):
        cdef struct_stat status
        if self.descriptor < 0 and is_temporary(self):
            return (<SpooledFile>self.system).size
        if fstat(self.descriptor, &status) < 0:
            self.fail(errno)
        return status.st_size


cdef extern from "unistd.h":
    int close(int descriptor) nogil


cdef void close_in_child(void* file) noexcept nogil:
    """Else the parent's locks would outlive the parent, and the child could write under them."""
    if is_temporary(<File>file):
        # Its descriptor is the only way to a file without a name, and no third process can lock it.
        mutex_init(&(<SpooledFile>(<File>file).system).mutex)
    elif (<File>file).descriptor >= 0:
        close((<File>file).descriptor)
    (<File>file).descriptor = -1
    (<File>file).spare = NULL  # a child does not get that memory
    (<File>file).inherited = True


cdef int sync_replaced(File file) noexcept with gil:
    try:
        patiently(file.system.fdatasync, (file.descriptor,))
    except OSError as error:
        return error.errno or EIO
    except BaseException as error:
        file.failure = error
        return EIO
    return 0


cdef int sync_descriptor(int descriptor) noexcept nogil:
    while sync_file(descriptor) < 0:
        if errno != EINTR:
            return errno
    return 0


cdef bytes move(File file, bytes data, int64_t offset, size_t size):
    """Write `data`, or read if it is None.

    Direct I/O needs an aligned buffer, and one that another thread's fork does not share.
    """
    cdef bint write = data is not None, mapped = file.direct and size > 0
    cdef bint small = mapped and size <= SPARE_BYTES and not file.inherited
    cdef size_t room = SPARE_BYTES if small else size
    cdef void* buffer = NULL
    cdef iovec part
    cdef int64_t done
    if small and file.spare != NULL:
        buffer, file.spare = file.spare, NULL
    elif mapped:
        buffer = reserve(room)
    elif posix_memalign(&buffer, 4096, room or 1):  # a temporary file may yet turn direct
        buffer = NULL
    if buffer == NULL:
        raise MemoryError(f"cannot allocate {size} bytes")
    try:
        if write:
            memcpy(buffer, <char*>data, size)
        part.iov_base = buffer
        part.iov_len = size
        with nogil:
            done = file.transfer(write, &part, 1, offset)
        if done < 0:
            file.fail(-done)
        return None if write else (<char*>buffer)[:done]
    finally:
        if small and file.spare == NULL:
            file.spare = buffer
        elif mapped:
            munmap(buffer, room)
        else:
            free(buffer)
