# The dictionary of a table's column: its common values in rising order. A value's place is its key.

from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memcmp, memcpy

from ubtree.codecs.bitpack cimport load_word
from ubtree.columns.hashing cimport mixed, text_word
from ubtree.columns.rowset cimport Text


cpdef enum:
    MOST_VALUES = 65536
    LONGEST_VALUE = 1024  # also of those that a page lists

cdef enum:
    PADDING = 16  # readable bytes after the last value, so that short ones are copied in one move

cdef struct Bucket:
    uint64_t word
    uint64_t key  # plus one; 0 if the bucket is free

cdef struct Dictionary:
    Py_ssize_t count
    uint32_t* offsets
    uint8_t* text
    Bucket* buckets  # NULL until there is something to encode
    uint64_t mask
    uint64_t seed


cdef int set_values(Dictionary* dictionary, list values) except -1
cdef int make_buckets(Dictionary* dictionary) except -1 nogil
# The number of values below this text.
cdef Py_ssize_t values_below(const Dictionary* dictionary, Text text) noexcept nogil


cdef inline Text value_at(const Dictionary* dictionary, Py_ssize_t key) noexcept nogil:
    cdef const uint32_t* offsets = dictionary.offsets + key
    return Text(dictionary.text + offsets[0], offsets[1] - offsets[0])


cdef inline bint same_text(Text a, Text b) noexcept nogil:
    return a.length == b.length and (not a.length or memcmp(a.start, b.start, a.length) == 0)


cdef inline uint64_t word_of(uint64_t seed, Text text, const uint8_t* readable) noexcept nogil:
    """Text of fewer than 8 bytes with its length, which is exact; else a hash."""
    cdef uint64_t word = 0
    if text.length >= 8:
        return text_word(seed, text)
    if readable - text.start >= 8:
        word = load_word(text.start) & ((<uint64_t>1 << 8 * text.length) - 1)
    elif text.length:
        memcpy(&word, text.start, text.length)
    return word << 8 | <uint64_t>text.length


cdef inline Py_ssize_t key_of_text(
    const Dictionary* dictionary, Text text, const uint8_t* readable
) noexcept nogil:
    """-1 if the dictionary lacks it."""
    if not dictionary.count:
        return -1
    cdef uint64_t word = word_of(dictionary.seed, text, readable), at = mixed(dictionary.seed, word)
    cdef const Bucket* bucket = &dictionary.buckets[at & dictionary.mask]
    while bucket.key and not (
        bucket.word == word
        and (text.length < 8 or same_text(text, value_at(dictionary, bucket.key - 1)))
    ):
        at += 1
        bucket = &dictionary.buckets[at & dictionary.mask]
    return <Py_ssize_t>bucket.key - 1
