from libc.stdint cimport uint8_t, uint16_t, uint64_t

from ubtree.codecs.packed cimport PackedEntry
from ubtree.columns.hashing cimport mixed
from ubtree.columns.rowset cimport Series


# A column that is encoded but has no place in a page yet. All zeros is a draft without memory.
cdef struct Draft:
    PackedEntry entry
    Py_ssize_t rows
    const uint8_t* states  # of the rows, as a series has them
    uint64_t* words  # less `origin`, what each row stores
    uint64_t origin
    uint64_t base
    uint64_t step
    int exponent
    uint64_t* entries
    Py_ssize_t entry_count
    uint8_t* tail
    Py_ssize_t tail_size
    Py_ssize_t word_room, entry_room, tail_room

# Working memory, which the columns of a page use in turn. Each array has an item for each row.
cdef struct Scratch:
    uint64_t* words
    uint16_t* marks  # for a listed value, its place in the list plus one; else 0
    uint64_t* distinct  # the words of a hash set, as they came
    uint16_t* firsts  # the row in which each of those came first
    uint16_t* buckets  # a place in `distinct` plus one, or 0
    uint64_t bucket_mask
    Py_ssize_t distinct_count
    Py_ssize_t room
    uint64_t seed


cdef int reserve_scratch(Scratch* scratch, Py_ssize_t rows) except -1 nogil
cdef void free_scratch(Scratch* scratch) noexcept nogil
cdef void free_draft(Draft* draft) noexcept nogil
# Empty the hash set, which will get at most so many words.
cdef void clear_distinct(Scratch* scratch, Py_ssize_t most) noexcept nogil

# Returns the first row that is not null; if there is none, the draft is complete.
cdef Py_ssize_t begin_draft(
    Draft* draft, const Series* series, Py_ssize_t start, Py_ssize_t count
) except -1 nogil
# Give null rows the word, and if there are `marks` the mark, of the row `model`.
cdef void fill_nulls(Draft* draft, uint16_t* marks, Py_ssize_t model) noexcept nogil
# Choose base, step and bits for the keys in `words`, which reach from `low` to `high`, and for so
# many listed values. Rows that have one of those are marked, and `low > high` if all are.
cdef int choose_codes(
    Draft* draft, Scratch* scratch, uint64_t low, uint64_t high, Py_ssize_t listed
) except -1 nogil

# The bytes of its area, in a page with room for `capacity` rows and no spare room for strings.
cdef Py_ssize_t area_size(const Draft* draft, Py_ssize_t capacity) noexcept nogil
# The area is zero, and so are the 8 bytes after it.
cdef void write_area(const Draft* draft, uint8_t* area, Py_ssize_t capacity) noexcept nogil


cdef inline uint16_t* bucket_of(const Scratch* scratch, uint64_t word) noexcept nogil:
    """That of the word in the hash set, or the free one where it belongs."""
    cdef uint64_t at = mixed(scratch.seed, word)
    cdef uint16_t* bucket = &scratch.buckets[at & scratch.bucket_mask]
    while bucket[0] and scratch.distinct[bucket[0] - 1] != word:
        at += 1
        bucket = &scratch.buckets[at & scratch.bucket_mask]
    return bucket


cdef inline Py_ssize_t add_distinct(Scratch* scratch, uint64_t word, Py_ssize_t row) noexcept nogil:
    """Returns the word's place in `distinct`."""
    cdef uint16_t* bucket = bucket_of(scratch, word)
    if not bucket[0]:
        scratch.distinct[scratch.distinct_count] = word
        scratch.firsts[scratch.distinct_count] = row
        scratch.distinct_count += 1
        bucket[0] = scratch.distinct_count
    return bucket[0] - 1


cdef inline Py_ssize_t probes_for(Py_ssize_t rows) noexcept nogil:
    """So many rows hold a repeat or two if a dictionary of the page would pay: about 2 sqrt(n)."""
    cdef Py_ssize_t probes = 16
    while probes * probes < 4 * rows:
        probes += probes // 2
    return min(probes, rows)
