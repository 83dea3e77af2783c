from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t


cdef enum:
    BLOCK_BYTES = 4096
    BLOCK_ROOM = 4056

cdef struct BlockHeader:
    uint32_t checksum
    uint8_t type
    uint8_t unused
    uint16_t count  # the bytes of the record that follow
    uint64_t checkpoint  # the epoch of the checkpoint whose log this is
    uint64_t commit
    uint64_t synced  # the last commit that the writer knew to be durable
    uint32_t previous  # the checksum of the block before, or 0
    uint16_t number  # its place in the log
    uint16_t remaining  # the record's blocks after this one

# Where a log ends, and so what its next block must say.
cdef struct LogEnd:
    uint64_t checkpoint
    uint64_t commits
    uint32_t checksum
    Py_ssize_t blocks

# What lies beyond the last whole record, from the best to the worst.
cpdef enum Tail:
    CLEAN
    UNTIDY  # a record that was not finished, or a bad block that no commit has needed yet
    DOUBTFUL  # commits may be lost
    BROKEN  # durable commits are lost


cdef inline Py_ssize_t blocks_for(Py_ssize_t length) noexcept nogil:
    return (length + BLOCK_ROOM - 1) // BLOCK_ROOM


# These two move `end` past the record.
cdef bytes to_blocks(bytes record, LogEnd* end, uint64_t synced)
cdef bytes next_record(bytes raw, Py_ssize_t at, LogEnd* end)
cdef Tail judge_tail(bytes raw, Py_ssize_t at, Py_ssize_t count, const LogEnd* end) noexcept
