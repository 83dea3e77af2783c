"""The walk of a heap to the rows that bitmaps have marked."""

cimport cython
from libc.stdint cimport UINT64_MAX, uint8_t, uint16_t, uint32_t
from libc.string cimport memset

from ubtree.native cimport Address, high_half, popcount
from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.column_view cimport (
    BLOCK_ROWS,
    ColumnView,
    block_rows,
    open_stored,
    plain_values,
)
from ubtree.storage.page cimport header
from ubtree.storage.stats cimport Counters
from ubtree.trees.selector cimport Node, child_node
from ubtree.trees.tree cimport HAS_VALUE, first_at


@cython.final
cdef class BitmapScan(Selector):
    """It takes over the counters of `exact`, which has the last word on every row not sure."""

    def __init__(
        self, Selector exact not None, uint64_t[::1] maybe not None, uint64_t[::1] sure not None,
        uint64_t size,
    ):
        if not 0 < size <= 64 * <uint64_t>min(maybe.shape[0], sure.shape[0]):
            raise ValueError("the bitmaps are too short")
        self.exact, self.maybe, self.sure, self.size = exact, maybe, sure, size
        self.nothing = not has_bit(&maybe[0], 0, size)
        self.counters = exact.counters
        memset(&exact.counters, 0, sizeof(Counters))

    cdef int64_t set_aside_sure_rows(self) noexcept:
        cdef int64_t count = bits_set(&self.sure[0], 0, self.size)
        cdef Py_ssize_t word
        for word in range(<Py_ssize_t>((self.size + 63) >> 6)):
            self.maybe[word] &= ~self.sure[word]
        self.partial = True
        self.nothing = not has_bit(&self.maybe[0], 0, self.size)
        return count

    cdef Py_ssize_t choose_children(
        self, const uint8_t* page, const Node* node, Node* chosen
    ) noexcept nogil:
        if node.inside:
            return Selector.choose_children(self, page, node, chosen)
        cdef Py_ssize_t count = 0, entry
        cdef uint64_t start, stop
        cdef Node child
        for entry in range(header(page).count):
            child = child_node(page, node, entry)
            start = number_at(first_at(page, entry))
            stop = min(number_at(child.upper) + 1, self.size)
            if start < stop and has_bit(&self.maybe[0], start, stop):
                child.inside = not (self.partial or child.level) and (
                    bits_set(&self.sure[0], start, stop) == child.rows
                )
                chosen[count] = child
                count += 1
        return count

    cdef Py_ssize_t choose_rows(
        self, const uint8_t* page, const Node* node, uint16_t* chosen, Pool pool, Counters* counters
    ) except -1 nogil:
        cdef Py_ssize_t count = self.exact.choose_rows(page, node, chosen, pool, counters)
        cdef ColumnView column = open_stored(page, header(page).columns - 1)
        cdef uint32_t scratch[BLOCK_ROWS]
        cdef const uint32_t* numbers = NULL
        cdef Py_ssize_t kept = 0, start = 0, size = 0, i
        cdef uint64_t number
        if not self.partial:
            return count
        for i in range(count):
            if not start <= chosen[i] < start + size:
                start, size = chosen[i], block_rows(&column, chosen[i])
                numbers = <const uint32_t*>plain_values(&column, start, size, scratch)
            number = numbers[chosen[i] - start]
            if number < self.size and self.maybe[number >> 6] >> (number & 63) & 1:
                chosen[kept] = chosen[i]
                kept += 1
        return kept


cdef inline uint64_t number_at(Address address) noexcept nogil:
    """Separators differ from the keys of row numbers only in having zeros for the last bits."""
    cdef uint64_t tag = high_half(address) >> 56
    if tag != HAS_VALUE:
        return 0 if tag < HAS_VALUE else <uint64_t>1 << 32
    return min(high_half(address << 8), <uint64_t>1 << 32)


cdef inline uint64_t word_within(
    const uint64_t* bits, uint64_t word, uint64_t start, uint64_t stop
) noexcept nogil:
    cdef uint64_t value = bits[word]
    if word == start >> 6:
        value &= UINT64_MAX << (start & 63)
    if word == (stop - 1) >> 6:
        value &= UINT64_MAX >> (-stop & 63)
    return value


cdef bint has_bit(const uint64_t* bits, uint64_t start, uint64_t stop) noexcept nogil:
    cdef uint64_t word
    for word in range(start >> 6, (stop + 63) >> 6):
        if bits[word] and word_within(bits, word, start, stop):
            return True
    return False


cdef uint64_t bits_set(const uint64_t* bits, uint64_t start, uint64_t stop) noexcept nogil:
    cdef uint64_t word, count = 0
    for word in range(start >> 6, (stop + 63) >> 6):
        count += popcount(word_within(bits, word, start, stop))
    return count
