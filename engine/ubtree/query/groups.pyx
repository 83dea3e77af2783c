"""Finding the group of each row with a hash table. Null and NaN are one value, as are the zeros."""

cimport cython
from libc.stdlib cimport free
from libc.string cimport memset

from ubtree.columns.batch cimport new_batch
from ubtree.columns.hashing cimport mixed, text_word
from ubtree.columns.rowset cimport (
    F32,
    F64,
    I32,
    I64,
    NULL_VALUE,
    PRESENT,
    compare_texts,
    put_fixed,
    put_null,
    put_text,
    reserve_rows,
    state_at,
    text_at,
)
from ubtree.curves.ordinals cimport float_of, read_ordinal
from ubtree.native cimport resize, warm

import os

cdef Py_ssize_t MAX_GROUPS = 2_000_000_000


@cython.final
cdef class Groups:
    def __cinit__(self, bytes storages not None):
        self.keys = new_batch(storages)
        self.seed = int.from_bytes(os.urandom(8), "little")
        resize(&self.stretches, len(storages) * sizeof(Words))

    def __dealloc__(self):
        free(self.stretches)
        free(self.ordinals)
        free(self.buckets)

    cdef int number(
        self, const Rowset* rows, Py_ssize_t start, Py_ssize_t count, uint32_t* groups
    ) except -1 nogil:
        cdef uint64_t hashes[STRETCH]
        cdef Bucket* bucket
        cdef uint64_t at
        cdef Py_ssize_t i
        make_room(self, self.keys.data.rows + count)
        hash_rows(self, rows, start, count, hashes)
        for i in range(count):
            if i + 16 < count:
                warm(&self.buckets[<uint32_t>hashes[i + 16] & self.mask])
            at = <uint32_t>hashes[i]
            while True:
                bucket = &self.buckets[at & self.mask]
                if not bucket.group:
                    add_group(self, rows, start, i)
                    bucket[0] = Bucket(<uint32_t>hashes[i], self.keys.data.rows)
                    break
                if bucket.hash == <uint32_t>hashes[i] and belongs(
                    self, bucket.group - 1, rows, start, i
                ):
                    break
                at += 1
            groups[i] = bucket.group - 1
        return 0


cdef inline void read_numbers(
    int storage, const void* values, Py_ssize_t count, Words* words
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        words.missing[i] = not read_ordinal(storage, values, i, &words.words[i])


cdef void read_words(
    const Series* series, Py_ssize_t start, Py_ssize_t count, Words* words
) noexcept nogil:
    cdef const uint8_t* values = series.values + start * series.width
    cdef Py_ssize_t i
    # A constant storage compiles to a loop without a branch.
    if series.storage == F64:
        read_numbers(F64, values, count, words)
    elif series.storage == I64:
        read_numbers(I64, values, count, words)
    elif series.storage == I32:
        read_numbers(I32, values, count, words)
    elif series.width:
        read_numbers(series.storage, values, count, words)
    else:
        memset(words.missing, 0, count)
    for i in range(count if series.states != NULL else 0):
        words.missing[i] |= series.states[start + i] == NULL_VALUE
    for i in range(count):
        words.words[i] &= <uint64_t>words.missing[i] - 1


cdef void put_ordinal(Rowset* rows, int column, uint64_t ordinal) noexcept nogil:
    cdef int storage = rows.series[column].storage
    cdef double number = float_of(ordinal)
    cdef float single
    if storage == F64:
        put_fixed(rows, column, &number)
    elif storage == F32:
        single = <float>number
        put_fixed(rows, column, &single)
    else:
        ordinal ^= <uint64_t>(storage == I64) << 63  # narrower types keep the low bytes anyway
        put_fixed(rows, column, &ordinal)


cdef void hash_rows(
    Groups groups, const Rowset* rows, Py_ssize_t start, Py_ssize_t count, uint64_t* hashes
) noexcept nogil:
    cdef Words* words
    cdef Py_ssize_t i
    cdef int c
    for i in range(count):
        hashes[i] = groups.seed
    for c in range(groups.keys.data.columns):
        words = &groups.stretches[c]
        read_words(&rows.series[c], start, count, words)
        for i in range(0 if rows.series[c].width else count):
            if not words.missing[i]:
                words.words[i] = text_word(groups.seed, text_at(&rows.series[c], start + i))
        for i in range(count):
            hashes[i] = mixed(hashes[i] + words.missing[i], words.words[i])


cdef inline bint belongs(
    Groups groups, Py_ssize_t group, const Rowset* rows, Py_ssize_t start, Py_ssize_t i
) noexcept nogil:
    cdef const Rowset* keys = &groups.keys.data
    cdef uint64_t word
    cdef int c
    for c in range(keys.columns):
        word = groups.stretches[c].words[i]
        if word != groups.ordinals[group * keys.columns + c]:
            return False
        if not word:
            if groups.stretches[c].missing[i] != (state_at(&keys.series[c], group) == NULL_VALUE):
                return False
        elif not keys.series[c].width and word & 255 == 255:
            if compare_texts(text_at(&keys.series[c], group), text_at(&rows.series[c], start + i)):
                return False
    return True


cdef int add_group(
    Groups groups, const Rowset* rows, Py_ssize_t start, Py_ssize_t i
) except -1 nogil:
    cdef Rowset* keys = &groups.keys.data
    cdef int c
    for c in range(keys.columns):
        groups.ordinals[keys.rows * keys.columns + c] = groups.stretches[c].words[i]
        if groups.stretches[c].missing[i]:
            put_null(keys, c)
        elif keys.series[c].width:
            put_ordinal(keys, c, groups.stretches[c].words[i])
        else:
            put_text(keys, c, text_at(&rows.series[c], start + i), PRESENT)
    keys.rows += 1
    return 0


cdef int make_room(Groups groups, Py_ssize_t count) except -1 nogil:
    """For so many groups, with at most half of the buckets taken."""
    cdef Rowset* keys = &groups.keys.data
    cdef uint64_t size = groups.mask + 1, old, at
    cdef Bucket* buckets = NULL
    if 2 * <uint64_t>count <= size:
        return 0
    if count > MAX_GROUPS:
        with gil:
            raise ValueError(f"an aggregate has at most {MAX_GROUPS} groups")
    while size < 2 * <uint64_t>count:
        size *= 2
    reserve_rows(keys, size // 2 - keys.rows)
    resize(&groups.ordinals, size // 2 * keys.columns * sizeof(uint64_t))
    resize(&buckets, size * sizeof(Bucket))
    memset(buckets, 0, size * sizeof(Bucket))
    for old in range(groups.mask + 1 if groups.buckets != NULL else 0):
        if groups.buckets[old].group:
            at = groups.buckets[old].hash
            while buckets[at & (size - 1)].group:
                at += 1
            buckets[at & (size - 1)] = groups.buckets[old]
    free(groups.buckets)
    groups.buckets, groups.mask = buckets, size - 1
    return 0
