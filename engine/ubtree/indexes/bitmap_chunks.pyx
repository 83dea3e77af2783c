"""The compressed chunks of bitmaps, and the loops over rows that fill them.

A record is a key, whose low half is the number of the chunk, and a container. That is a byte for
its form and then whichever is shortest: the bits, the places of the set ones, or the first and
last place of each run of them. A chunk without a set bit has no record.
"""

from libc.stdint cimport INT64_MAX, UINT64_MAX, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy

from ubtree.columns.batch cimport Batch
from ubtree.columns.rowset cimport (
    BYTES,
    NULL_VALUE,
    PRESENT,
    Series,
    Text,
    compare_texts,
    put_fixed,
    put_text,
    reserve_rows,
    state_at,
    text_at,
)
from ubtree.curves.ordinals cimport ordinal_of, read_ordinal
from ubtree.indexes.entries cimport add_index_reads
from ubtree.native cimport lowest_bit, popcount
from ubtree.storage.buffer_pool cimport Pool
from ubtree.trees.cursor cimport Cursor, open_cursor
from ubtree.trees.selector cimport Selector
from ubtree.trees.tree cimport Root, Tree

import numpy as np

from ubtree.errors import CorruptionError


cdef enum:
    BITS = 0
    PLACES = 1
    RUNS = 2
    MOST_WORDS = 1024


def compress(Batch target not None, const uint64_t[::1] keys, const uint64_t[:, ::1] chunks):
    """Append a record for each row of `chunks` that has a set bit."""
    cdef uint8_t container[1 + 8 * MOST_WORDS]
    cdef Py_ssize_t i, size
    if keys.shape[0] != chunks.shape[0] or not 0 < chunks.shape[1] <= MOST_WORDS:
        raise ValueError("the chunks have the wrong shape")
    for i in range(keys.shape[0]):
        size = pack(&chunks[i, 0], chunks.shape[1], container)
        if size:
            reserve_rows(&target.data, 1)
            put_fixed(&target.data, 0, &keys[i])
            put_text(&target.data, 1, Text(&container[0], size), PRESENT)
            target.data.rows += 1


cdef Py_ssize_t pack(const uint64_t* bits, Py_ssize_t words, uint8_t* container) noexcept:
    cdef Py_ssize_t ones = 0, runs = 0, size = 1, word
    cdef uint64_t carry = 0, left
    cdef uint16_t place
    for word in range(words):
        if bits[word]:
            ones += popcount(bits[word])
            runs += popcount(bits[word] & ~(bits[word] << 1 | carry))
        carry = bits[word] >> 63
    if not ones:
        return 0
    if 8 * words <= min(2 * ones, 4 * runs):
        container[0] = BITS
        memcpy(container + 1, bits, 8 * words)
        return 1 + 8 * words
    container[0] = PLACES if ones <= 2 * runs else RUNS
    carry = 0
    for word in range(words + (container[0] == RUNS)):
        left = bits[word] if word < words else 0
        if container[0] == RUNS:  # where a bit differs from the one before
            left, carry = left ^ (left << 1 | carry), left >> 63
        while left:
            place = 64 * word + lowest_bit(left) - (container[0] == RUNS and size % 4 == 3)
            memcpy(container + size, &place, 2)
            size += 2
            left &= left - 1
    return size


def unite(
    uint64_t[::1] bits not None, Batch records not None, Py_ssize_t start, Py_ssize_t stop,
    uint64_t words, bint stacked=False,
):
    """Set the bits of these records: each in its own chunk, or if `stacked`, one after another."""
    cdef const uint64_t* keys = <const uint64_t*>records.data.series[0].values
    cdef uint64_t at
    cdef Py_ssize_t row
    for row in range(start, min(stop, records.data.rows)):
        at = words * (<uint64_t>(row - start) if stacked else <uint32_t>keys[row])
        if (
            at + words > <uint64_t>bits.shape[0]
            or state_at(&records.data.series[1], row) != PRESENT
            or not unpack(text_at(&records.data.series[1], row), &bits[at], words)
        ):
            raise CorruptionError("a chunk of a bitmap is malformed")


cdef bint unpack(Text container, uint64_t* bits, Py_ssize_t words) noexcept:
    cdef const uint8_t* body = container.start + 1
    cdef Py_ssize_t size = container.length - 1, at
    cdef uint16_t first, last
    cdef uint64_t value
    if size < 0:
        return False
    if container.start[0] == BITS and size == 8 * words:
        for at in range(words):
            memcpy(&value, body + 8 * at, 8)
            bits[at] |= value
    elif container.start[0] == PLACES and not size & 1:
        for at in range(0, size, 2):
            memcpy(&first, body + at, 2)
            if first >= 64 * words:
                return False
            bits[first >> 6] |= <uint64_t>1 << (first & 63)
    elif container.start[0] == RUNS and not size & 3:
        for at in range(0, size, 4):
            memcpy(&first, body + at, 2)
            memcpy(&last, body + at + 2, 2)
            if first > last or last >= 64 * words:
                return False
            set_run(bits, first, last)
    else:
        return False
    return True


cdef inline void set_run(uint64_t* bits, int first, int last) noexcept:
    cdef uint64_t mask = UINT64_MAX << (first & 63)
    cdef int word
    for word in range(first >> 6, last >> 6):
        bits[word] |= mask
        mask = UINT64_MAX
    bits[last >> 6] |= mask & UINT64_MAX >> (63 - (last & 63))


def read_records(
    Pool pool not None, Tree tree not None, Root root not None, Selector wanted not None,
    Selector payer not None, Py_ssize_t most,
):
    """In the order of their keys, or None beyond `most` bytes. `payer` counts the reads."""
    cdef Cursor cursor = open_cursor(pool, tree, root, wanted, INT64_MAX)
    cdef Batch records = Batch(tree.row_storages)
    cdef bint more
    try:
        with nogil:
            more = cursor.read(&records.data, NULL, 2, most)
    finally:
        add_index_reads(&payer.counters, &cursor.counters)
    return None if more else records


def spread_bins(uint64_t[:, ::1] chunks, const uint16_t[::1] bins, const uint32_t[::1] places):
    """Set the bit at each place in the chunk of its bin."""
    cdef Py_ssize_t i
    for i in range(min(bins.shape[0], places.shape[0])):
        if bins[i] >= chunks.shape[0] or places[i] >> 6 >= chunks.shape[1]:
            raise ValueError("a row lies outside its chunk")
        chunks[bins[i], places[i] >> 6] |= <uint64_t>1 << (places[i] & 63)


def find_bins(Batch batch not None, int column, edges):
    """The bin of each row, and for each bin whether it got a value other than its lower edge.

    The first bin also takes what lies below its edge. Null and NaN have the bin after the last.
    """
    cdef const Series* series = &batch.data.series[column]
    cdef Py_ssize_t count = len(edges), row, at, left, half
    found, mixed = np.full(batch.data.rows, count, np.uint16), np.zeros(count, np.uint8)
    cdef uint16_t[::1] bins = found
    cdef uint8_t[::1] others = mixed
    cdef const uint64_t[::1] numbers = None if series.storage == BYTES else np.array(edges, "u8")
    cdef list texts = list(edges)
    cdef uint64_t ordinal = 0
    for row in range(batch.data.rows):
        at, left = 0, count
        if state_at(series, row) == NULL_VALUE:
            continue
        if series.storage == BYTES:
            while left > 1:
                half = left >> 1
                at += half * (compare_with(texts[at + half], text_at(series, row)) <= 0)
                left -= half
            others[at] |= compare_with(texts[at], text_at(series, row)) != 0
        elif read_ordinal(series.storage, series.values, row, &ordinal):
            while left > 1:
                half = left >> 1
                at += half & -<Py_ssize_t>(numbers[at + half] <= ordinal)
                left -= half
            others[at] |= numbers[at] != ordinal
        else:
            continue
        bins[row] = at
    return found, mixed


cdef inline int compare_with(bytes edge, Text text) except? -2:
    return compare_texts(Text(edge, len(edge)), text)


def ordinals(int storage, values):
    return [ordinal_of(storage, value) for value in values]
