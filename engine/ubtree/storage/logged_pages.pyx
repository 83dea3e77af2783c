"""Pages that lie in the commit log, each as its difference from an earlier page.

A difference is a list of runs of 8-byte words: where the run starts, how many words it has, and
the words.
"""

from libc.stdint cimport uint16_t
from libc.string cimport memcmp, memcpy

from ubtree.storage.page cimport same_ref


cdef enum:
    STRIDE = 32  # words that are compared at once; it divides every page

cdef uint64_t ZEROS[8192]


cdef LoggedPage* find_logged(const LoggedPages* log, const Ref* ref) noexcept nogil:
    if log.buckets == NULL or ref.epoch <= log.checkpoint:
        return NULL
    cdef LoggedPage* logged = bucket_of(log, ref)[0]
    while logged != NULL and not same_ref(&logged.ref, ref):
        logged = logged.same_bucket
    return logged


cdef Py_ssize_t encode_difference(
    const uint8_t* base, const uint8_t* page, Py_ssize_t size, uint8_t* runs
) noexcept nogil:
    cdef const uint64_t* old = <const uint64_t*>base
    cdef const uint64_t* new = <const uint64_t*>page
    cdef Py_ssize_t words = size // 8, at = 0, length = 0, first
    cdef uint16_t head[2]
    if old == NULL:
        old = ZEROS
    while at < words:
        if at % STRIDE == 0 and memcmp(old + at, new + at, 8 * STRIDE) == 0:
            at += STRIDE
        elif old[at] == new[at]:
            at += 1
        else:
            first = at
            while at < words and old[at] != new[at]:
                at += 1
            head[0], head[1] = first, at - first
            memcpy(runs + length, head, 4)
            memcpy(runs + length + 4, new + first, 8 * (at - first))
            length += 4 + 8 * (at - first)
    return length


cdef bint is_difference(const uint8_t* runs, Py_ssize_t length, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t at = 0, end = 0
    cdef uint16_t head[2]
    while at + 4 <= length:
        memcpy(head, runs + at, 4)
        if head[0] < end or not head[1] or 8 * (head[0] + head[1]) > size:
            return False
        end = head[0] + head[1]
        at += 4 + 8 * head[1]
    return at == length


cdef void apply_chain(
    const LoggedPage* logged, const LoggedPage* start, uint8_t* page
) noexcept nogil:
    cdef const LoggedPage* chain[MOST_LOG_BLOCKS]
    cdef Py_ssize_t count = 0, at
    cdef uint16_t head[2]
    while logged != start:
        chain[count] = logged
        count += 1
        logged = logged.logged_base
    while count:
        count -= 1
        logged, at = chain[count], 0
        while at < logged.length:
            memcpy(head, logged.runs + at, 4)
            memcpy(page + 8 * head[0], logged.runs + at + 4, 8 * head[1])
            at += 4 + 8 * head[1]
