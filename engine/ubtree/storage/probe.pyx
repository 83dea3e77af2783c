"""Bare transfers for measuring a disk, by the calls and the kind of threads that the pool uses."""

from libc.errno cimport EAGAIN, EIO
from libc.stdint cimport int64_t, uint64_t
from posix.uio cimport iovec

from ubtree.native cimport (
    atomic_add,
    microseconds,
    munmap,
    pthread_join,
    pthread_t,
    reserve,
    start_thread,
)
from ubtree.storage.file cimport File


cdef enum:
    MOST_THREADS = 64

cdef struct Trial:
    void* file
    bint write
    bint scattered
    int64_t size
    int blocks
    int64_t deadline
    int begun

cdef struct Share:
    Trial* trial
    uint64_t* buffer
    uint64_t random
    int64_t done
    int error


cdef inline uint64_t next_random(uint64_t* state) noexcept nogil:
    state[0] = state[0] * 6364136223846793005ULL + 1442695040888963407ULL
    return state[0] ^ state[0] >> 32


cdef void* transfer_blocks(void* argument) noexcept nogil:
    cdef Share* share = <Share*>argument
    cdef Trial* trial = share.trial
    cdef int64_t block, moved
    cdef iovec part
    for block in range(trial.size // 8 if trial.write else 0):  # some disks compress zeros
        share.buffer[block] = next_random(&share.random)
    while not share.done or microseconds() < trial.deadline:
        block = atomic_add(&trial.begun, 1)
        if block >= trial.blocks:
            break
        if trial.scattered:
            block = next_random(&share.random) % trial.blocks
        part.iov_base, part.iov_len = share.buffer, trial.size
        moved = (<File>trial.file).transfer(trial.write, &part, 1, block * trial.size)
        if moved != trial.size:
            share.error = -moved if moved < 0 else EIO
            break
        share.done += 1
    return NULL


def transfer(
    File file not None, *, bint write, bint scattered, int64_t size, int blocks, int threads,
    double seconds, uint64_t seed,
):
    """Move up to `blocks` blocks of `size` bytes until the time is over; return how many."""
    cdef Trial trial = Trial(<void*>file, write, scattered, size, blocks, 0, 0)
    cdef Share shares[MOST_THREADS]
    cdef pthread_t running[MOST_THREADS]
    cdef int started = 0, i
    if not (0 < threads <= MOST_THREADS and 0 < size <= 1 << 26 and 0 < blocks < 1 << 30):
        raise ValueError("the threads, the size or the number of blocks is out of range")
    cdef char* memory = <char*>reserve(size * threads)
    if memory == NULL:
        raise MemoryError(f"cannot allocate {size * threads} bytes")
    with nogil:
        trial.deadline = microseconds() + <int64_t>(1e6 * seconds)
        while started < threads:
            shares[started] = Share(
                &trial, <uint64_t*>(memory + started * size), seed * MOST_THREADS + started, 0, 0
            )
            if start_thread(&running[started], transfer_blocks, &shares[started]):
                break
            started += 1
        for i in range(started):
            pthread_join(running[i], NULL)
        munmap(memory, size * threads)
    if started < threads:
        file.fail(EAGAIN)
    for i in range(threads):
        if shares[i].error:
            file.fail(shares[i].error)
    return sum([shares[i].done for i in range(threads)])
