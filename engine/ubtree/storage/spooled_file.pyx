"""The bytes of a temporary database: in memory up to a limit, and then in a file without a name.

In memory they lie in chunks that never move: small ones first, so that a small database costs
little, and then each twice as large as the one before. A forked child gets a copy of them. A chunk
is listed only while it exists, so that copy is sound at whatever moment it is taken.
"""

cimport cython
from libc.errno cimport EBADF, EINTR, EIO, ENOMEM, errno
from libc.stdlib cimport calloc, free
from libc.string cimport memcmp, memcpy, memset, strdup
from posix.fcntl cimport O_CLOEXEC
from posix.mman cimport MAP_ANONYMOUS, MAP_FAILED, MAP_PRIVATE, PROT_READ, PROT_WRITE, mmap
from posix.unistd cimport close as close_descriptor, ftruncate, pread, pwrite, unlink

from ubtree.native cimport (
    announce,
    lock,
    munmap,
    mutex_init,
    prefer_huge,
    reserve,
    set_direct,
    unlock,
)

import os


cdef extern from "stdlib.h":
    int mkostemp(char* pattern, int flags) nogil


cdef enum:
    BLOCK = 4096  # the size of a small chunk
    SMALL_CHUNKS = 32

cdef struct Chunk:
    int number
    int64_t start
    int64_t size

cdef uint8_t ZEROS[BLOCK]


@cython.final
cdef class SpooledFile:
    """The file is made in `folder`, and bypasses the OS cache if `direct` and if that can be."""

    def __cinit__(self, int64_t limit, folder, bint direct):
        self.descriptor, self.limit, self.direct = -1, limit, direct
        mutex_init(&self.mutex)
        self.pattern = os.fsencode(os.path.join(folder, ".ubtree-XXXXXX"))
        self.name_pattern = self.pattern

    def __dealloc__(self):
        release(self)

    cdef int64_t transfer(
        self, bint write, const iovec* parts, int count, int64_t offset
    ) noexcept nogil:
        lock(&self.mutex)
        cdef int64_t done = transfer_parts(self, write, parts, count, offset)
        unlock(&self.mutex)
        return done

    cdef int truncate(self, int64_t size) noexcept nogil:
        cdef Chunk last = chunk_at(size)
        lock(&self.mutex)
        cdef int result = 0 if self.descriptor < 0 else ON_DISK
        if result == 0 and size < self.size:
            free_chunks(self, last.start if size == last.start else last.start + last.size)
            if self.chunks[last.number] != NULL:
                memset(
                    self.chunks[last.number] + (size - last.start), 0,
                    min(self.size, last.start + last.size) - size,
                )
            self.size = size
        unlock(&self.mutex)
        return result

    cdef void close(self) noexcept nogil:
        lock(&self.mutex)
        release(self)
        unlock(&self.mutex)


cdef void release(SpooledFile file) noexcept nogil:
    cdef int descriptor = file.descriptor
    file.closed, file.descriptor = True, -1
    free_chunks(file, 0)
    if descriptor >= 0:
        close_descriptor(descriptor)


cdef Chunk chunk_at(int64_t offset) noexcept nogil:
    cdef Chunk chunk = Chunk(SMALL_CHUNKS, SMALL_CHUNKS * BLOCK, SMALL_CHUNKS * BLOCK)
    if offset < chunk.start:
        return Chunk(offset // BLOCK, offset - offset % BLOCK, BLOCK)
    while offset - chunk.start >= chunk.size:
        chunk = Chunk(chunk.number + 1, 2 * chunk.start, 2 * chunk.size)
    return chunk


cdef uint8_t* new_chunk(int64_t size) noexcept nogil:
    """A large one costs memory only where it is written, and goes back to the system when freed."""
    if size == BLOCK:
        return <uint8_t*>calloc(1, size)
    cdef void* memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0)
    if memory == MAP_FAILED:
        return NULL
    prefer_huge(memory, size)
    return <uint8_t*>memory


cdef void free_chunks(SpooledFile file, int64_t start) noexcept nogil:
    """All from the one that begins at `start`."""
    cdef Chunk chunk
    cdef uint8_t* memory
    while start < file.size:
        chunk = chunk_at(start)
        start += chunk.size
        if (memory := file.chunks[chunk.number]) == NULL:
            continue
        announce(&file.chunks[chunk.number], NULL)
        if chunk.size == BLOCK:
            free(memory)
        else:
            munmap(memory, chunk.size)


cdef int64_t transfer_parts(
    SpooledFile file, bint write, const iovec* parts, int count, int64_t offset
) noexcept nogil:
    cdef int64_t end = offset, length
    cdef int i, error
    if file.closed:
        return -EBADF
    if file.descriptor >= 0:
        return ON_DISK
    for i in range(count):
        end += parts[i].iov_len
    if write and end > file.limit:
        error = move_to_disk(file)
        return -error if error else ON_DISK
    if write:
        file.size = max(file.size, end)
    end = offset
    for i in range(count):
        length = max(0, min(<int64_t>parts[i].iov_len, file.size - end))
        if not copy(file, write, <uint8_t*>parts[i].iov_base, length, end):
            return -ENOMEM
        end += length
    return end - offset


cdef bint copy(
    SpooledFile file, bint write, uint8_t* data, int64_t length, int64_t offset
) noexcept nogil:
    """False if there is no memory."""
    cdef Chunk chunk
    cdef uint8_t* memory
    cdef int64_t step
    while length:
        chunk = chunk_at(offset)
        step = min(length, chunk.start + chunk.size - offset)
        memory = file.chunks[chunk.number]
        if memory == NULL and write and (step > BLOCK or memcmp(data, ZEROS, step)):
            if (memory := new_chunk(chunk.size)) == NULL:
                return False
            announce(&file.chunks[chunk.number], memory)
        if memory == NULL:
            if not write:
                memset(data, 0, step)
        elif write:
            memcpy(memory + (offset - chunk.start), data, step)
        else:
            memcpy(data, memory + (offset - chunk.start), step)
        data, offset, length = data + step, offset + step, length - step
    return True


cdef int move_to_disk(SpooledFile file) noexcept nogil:
    """Returns the error number. After an error the bytes are still in memory."""
    cdef char* name = strdup(file.name_pattern)
    if name == NULL:
        return ENOMEM
    cdef int descriptor = mkostemp(name, O_CLOEXEC)
    cdef int error = errno if descriptor < 0 or unlink(name) < 0 else write_out(file, descriptor)
    free(name)
    if error:
        if descriptor >= 0:
            close_descriptor(descriptor)
        return error
    file.direct = file.direct and bypass_cache(descriptor)
    file.descriptor = descriptor
    free_chunks(file, 0)
    return 0


cdef int write_out(SpooledFile file, int descriptor) noexcept nogil:
    cdef int64_t offset = 0, end, step
    cdef Chunk chunk
    cdef uint8_t* memory
    while offset < file.size:
        chunk = chunk_at(offset)
        memory, end = file.chunks[chunk.number], min(file.size, chunk.start + chunk.size)
        if memory == NULL:
            offset = end
            continue
        step = pwrite(descriptor, memory + (offset - chunk.start), end - offset, offset)
        if step > 0:
            offset += step
        elif step == 0 or errno != EINTR:
            return errno if step else EIO
    while ftruncate(descriptor, file.size) < 0:
        if errno != EINTR:
            return errno
    return 0


cdef bint bypass_cache(int descriptor) noexcept nogil:
    """Some file systems accept the flag, and refuse only a transfer."""
    cdef void* block = reserve(BLOCK)
    if block == NULL:
        return False
    cdef bint works = set_direct(descriptor, True) == 0 and pread(descriptor, block, BLOCK, 0) >= 0
    if not works:
        set_direct(descriptor, False)
    munmap(block, BLOCK)
    return works
