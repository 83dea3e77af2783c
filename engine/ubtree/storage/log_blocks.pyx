"""The commit log on disk: blocks of 4 KiB, each of which can be verified alone.

A record starts in a block of its own, since a power cut may harm a block that is being written.
Every block of the log is sound at all other times, also one that is empty or left from an earlier
checkpoint. So a clean end can be told from damage.
"""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.string cimport memcpy, memset

from ubtree.storage.page cimport LOG_BLOCK, header, is_sealed, seal

BYTES_PER_BLOCK = BLOCK_BYTES


cdef bytes to_blocks(bytes record, LogEnd* end, uint64_t synced):
    cdef Py_ssize_t count = blocks_for(len(record)), i
    cdef bytes raw = PyBytes_FromStringAndSize(NULL, count * BLOCK_BYTES)
    cdef uint8_t* block = <uint8_t*>PyBytes_AS_STRING(raw)
    cdef BlockHeader head
    end.commits += 1
    memset(block + (count - 1) * BLOCK_BYTES, 0, BLOCK_BYTES)
    for i in range(count):
        head = BlockHeader(
            0, LOG_BLOCK, 0, min(BLOCK_ROOM, len(record) - i * BLOCK_ROOM), end.checkpoint,
            end.commits, synced, end.checksum, end.blocks, count - 1 - i,
        )
        memcpy(block, &head, sizeof(BlockHeader))
        memcpy(block + sizeof(BlockHeader), <char*>record + i * BLOCK_ROOM, head.count)
        seal(block, BLOCK_BYTES)
        end.checksum = header(block).checksum
        end.blocks += 1
        block += BLOCK_BYTES
    return raw


def empty_blocks(Py_ssize_t first, Py_ssize_t count):
    cdef bytes raw = PyBytes_FromStringAndSize(NULL, count * BLOCK_BYTES)
    cdef uint8_t* blocks = <uint8_t*>PyBytes_AS_STRING(raw)
    cdef BlockHeader head
    cdef Py_ssize_t i
    memset(blocks, 0, count * BLOCK_BYTES)
    for i in range(count):
        head = BlockHeader(0, LOG_BLOCK, 0, 0, 0, 0, 0, 0, first + i, 0)
        memcpy(blocks + i * BLOCK_BYTES, &head, sizeof(BlockHeader))
        seal(blocks + i * BLOCK_BYTES, BLOCK_BYTES)
    return raw


cdef inline bint read_header(
    bytes raw, Py_ssize_t at, Py_ssize_t number, BlockHeader* head
) noexcept:
    """Whether `raw` has a block at `at` that claims this number. Its checksum is not tested."""
    if (at + 1) * BLOCK_BYTES > len(raw):
        return False
    memcpy(head, <char*>raw + at * BLOCK_BYTES, sizeof(BlockHeader))
    return head.type == LOG_BLOCK and head.number == number and head.count <= BLOCK_ROOM


cdef inline bint is_intact(bytes raw, Py_ssize_t at) noexcept:
    return is_sealed(<const uint8_t*>raw + at * BLOCK_BYTES, BLOCK_BYTES)


cdef bytes next_record(bytes raw, Py_ssize_t at, LogEnd* end):
    """The record that starts in block `at` of `raw`, or None unless it is there whole."""
    cdef BlockHeader head
    cdef uint32_t previous = end.checksum
    cdef Py_ssize_t count = 1, i = 0
    while i < count:
        if not read_header(raw, at + i, end.blocks + i, &head):
            return None
        if i == 0:
            count += head.remaining
        if not (
            head.checkpoint == end.checkpoint and head.commit == end.commits + 1
            and head.previous == previous and head.remaining == count - 1 - i
            and (head.count == BLOCK_ROOM or not head.remaining) and is_intact(raw, at + i)
        ):
            return None
        previous = head.checksum
        i += 1
    cdef bytes record = PyBytes_FromStringAndSize(NULL, (count - 1) * BLOCK_ROOM + head.count)
    for i in range(count):
        memcpy(
            PyBytes_AS_STRING(record) + i * BLOCK_ROOM,
            <char*>raw + (at + i) * BLOCK_BYTES + sizeof(BlockHeader),
            BLOCK_ROOM if i + 1 < count else head.count,
        )
    end[0] = LogEnd(end.checkpoint, end.commits + 1, previous, end.blocks + count)
    return record


cdef Tail judge_tail(bytes raw, Py_ssize_t at, Py_ssize_t count, const LogEnd* end) noexcept:
    """By the `count` blocks from `at` on, which follow `end`. Those that `raw` lacks are bad."""
    cdef BlockHeader head
    cdef Tail tail = CLEAN, found
    cdef Py_ssize_t unfinished = 1, i  # the blocks that the next record has, as far as is known
    for i in range(count):
        if not (read_header(raw, at + i, end.blocks + i, &head) and is_intact(raw, at + i)):
            found = DOUBTFUL if i < unfinished else UNTIDY
        elif head.checkpoint < end.checkpoint:
            found = CLEAN
        elif head.checkpoint == end.checkpoint and head.synced > end.commits:
            found = BROKEN
        elif head.checkpoint == end.checkpoint and head.commit == end.commits + 1:
            found, unfinished = UNTIDY, max(unfinished, i + 1 + head.remaining)
        else:
            found = DOUBTFUL
        if found > tail:
            tail = found
    return tail
