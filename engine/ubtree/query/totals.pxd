from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from ubtree.columns.rowset cimport Rowset
from ubtree.native cimport Address
from ubtree.query.ordering cimport Ranks


cdef struct OwnedText:
    uint8_t* start
    Py_ssize_t length

cdef struct Floats:
    double sum
    double lost  # what rounding has taken from the sum

cdef union Value:
    Address ordinals  # their sum, which 128 bits always hold
    Floats floats
    uint64_t extreme  # the highest ordinal, or the complement of the lowest
    OwnedText text

cdef struct Total:
    Value value
    int64_t count
    bint shrunk  # whether `floats` are scaled down, lest they overflow
    uint32_t rank  # of the extreme of an ordered category, complemented as `extreme` is


cdef enum Function:
    COUNT = 0
    SUM = 1
    MIN = 2
    MAX = 3
    MEAN = 4


# One output of an aggregate, for every group.
cdef class Totals:
    cdef object output
    cdef Function function
    cdef int place  # of its column among those read; -1 to count rows
    cdef int storage
    cdef Ranks ranks  # for the least or greatest of an ordered category, else None
    cdef Total* totals
    cdef Py_ssize_t room

    cdef int make_room(self, Py_ssize_t groups) except -1 nogil
    # Take in at most STRETCH rows. With `groups` NULL they all belong to the first.
    cdef int add(
        self, const Rowset* rows, Py_ssize_t start, Py_ssize_t count, const uint32_t* groups
    ) except -1 nogil
    # Take in the total of a group of the same output, which is not to be used again.
    cdef void merge(self, Py_ssize_t group, Total* other) noexcept nogil
    # Fill a column of `result`, which has a row for each group.
    cdef int finish(self, Rowset* result, int column) except -1
