"""Setting up and searching the dictionary of a table's column. `codebooks` learns its values."""

from libc.string cimport memset

from ubtree.codecs.bitpack cimport bits_for, ones
from ubtree.columns.rowset cimport compare_texts
from ubtree.native cimport resize

import os


cdef int set_values(Dictionary* dictionary, list values) except -1:
    cdef bytes text = b"".join(values) + bytes(PADDING), value, previous = None
    cdef Py_ssize_t key = 0
    if len(values) > MOST_VALUES:
        raise ValueError(f"a dictionary has at most {MOST_VALUES} values")
    resize(&dictionary.offsets, (len(values) + 1) * sizeof(uint32_t))
    resize(&dictionary.text, len(text))
    memcpy(dictionary.text, <const char*>text, len(text))
    dictionary.offsets[0] = 0
    for value in values:
        if len(value) > LONGEST_VALUE or (key and value <= previous):
            raise ValueError("a value of a dictionary is too long or out of order")
        dictionary.offsets[key + 1] = dictionary.offsets[key] + len(value)
        key, previous = key + 1, value
    dictionary.count = key
    dictionary.seed = int.from_bytes(os.urandom(8), "little")
    return 0


cdef int make_buckets(Dictionary* dictionary) except -1 nogil:
    cdef const uint8_t* readable = dictionary.text + dictionary.offsets[dictionary.count]
    cdef uint64_t word, at
    cdef Py_ssize_t key
    # A small dictionary gets many, so that hardly any value has to try a second one.
    dictionary.mask = ones(bits_for(max(2 * dictionary.count, min(32 * dictionary.count, 1023))))
    resize(&dictionary.buckets, (dictionary.mask + 1) * sizeof(Bucket))
    memset(dictionary.buckets, 0, (dictionary.mask + 1) * sizeof(Bucket))
    for key in range(dictionary.count):
        word = word_of(dictionary.seed, value_at(dictionary, key), readable)
        at = mixed(dictionary.seed, word)
        while dictionary.buckets[at & dictionary.mask].key:
            at += 1
        dictionary.buckets[at & dictionary.mask] = Bucket(word, key + 1)
    return 0


cdef Py_ssize_t values_below(const Dictionary* dictionary, Text text) noexcept nogil:
    cdef Py_ssize_t low = 0, high = dictionary.count, middle
    while low < high:
        middle = (low + high) >> 1
        if compare_texts(value_at(dictionary, middle), text) < 0:
            low = middle + 1
        else:
            high = middle
    return low
