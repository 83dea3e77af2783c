from libc.stdint cimport uint32_t, uint64_t

from ubtree.columns.batch cimport Batch
from ubtree.columns.hashing cimport mixed, text_word
from ubtree.columns.rowset cimport Series, Text, compare_texts, text_at


# Numbers that lie close together are a bitmap. Other values are a hash table with linear probing.
cdef struct Members:
    uint64_t low  # the least ordinal
    uint64_t span  # the greatest minus the least
    uint64_t* bits  # the bitmap from `low` on, or NULL
    uint64_t* slots  # 0 if free; else an ordinal - `low`, or for text 32 bits of hash and row + 1
    uint64_t mask  # the number of slots - 1
    uint64_t seed
    const Series* texts
    Py_ssize_t longest  # of the texts


# The distinct values of a long list, to test rows against in constant time.
cdef class ValueSet:
    cdef Members members
    cdef int storage
    cdef bint nulls
    cdef Py_ssize_t count
    cdef object ordinals  # of numbers, as they were listed
    cdef Batch texts

    # At most `most` closed ranges that hold all the values, as two arrays of ordinals or two lists
    # of bytes, in rising order. If there are no more values than that, each is a range of its own.
    cdef tuple cover(self, Py_ssize_t most)


cdef inline uint64_t* number_slot(const Members* members, uint64_t offset) noexcept nogil:
    cdef uint64_t at = mixed(members.seed, offset) & members.mask
    while members.slots[at] and members.slots[at] != offset:
        at = (at + 1) & members.mask
    return &members.slots[at]


cdef inline bint has_number(const Members* members, uint64_t ordinal) noexcept nogil:
    cdef uint64_t offset = ordinal - members.low
    if offset > members.span:
        return False
    if members.bits != NULL:
        return members.bits[offset >> 6] >> (offset & 63) & 1
    return not offset or number_slot(members, offset)[0] != 0


cdef inline uint64_t hash_of(const Members* members, Text text) noexcept nogil:
    return mixed(members.seed, text_word(members.seed, text))


cdef inline uint64_t* text_slot(const Members* members, Text text, uint64_t hash) noexcept nogil:
    cdef uint64_t at = hash & members.mask
    while members.slots[at] and (
        members.slots[at] >> 32 != hash >> 32
        or compare_texts(text_at(members.texts, <uint32_t>members.slots[at] - 1), text)
    ):
        at = (at + 1) & members.mask
    return &members.slots[at]


cdef inline bint has_member(const Members* members, Text text) noexcept nogil:
    return text_slot(members, text, hash_of(members, text))[0] != 0
