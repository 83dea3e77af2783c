from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memcpy

from ubtree.columns.batch cimport Batch
from ubtree.columns.rowset cimport Rowset, Text
from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.overflow cimport length_of
from ubtree.storage.page cimport Stub
from ubtree.storage.slotted cimport Layout
from ubtree.storage.stats cimport Counters
from ubtree.storage.writer cimport Writer


# How far a loop over spilled values has come. It goes column by column, and starts at (0, 0).
cdef struct SpillPosition:
    int column
    Py_ssize_t row  # counted from the first row of the loop


cdef inline Stub stub_in(Text text) noexcept nogil:
    cdef Stub stub
    memcpy(&stub, text.start, sizeof(Stub))
    return stub


cdef inline int64_t long_length(Text text) noexcept nogil:
    """That of the value for which a stub stands."""
    cdef Stub stub = stub_in(text)
    return length_of(&stub)


# The stub of the next spilled value in the rows `start` to `stop` of a data page, or False.
cdef bint next_stub(
    Layout layout, const uint8_t* page, Py_ssize_t start, Py_ssize_t stop, SpillPosition* at,
    Stub* stub,
) noexcept nogil
# The same among rows in memory. `text` is the stub, and on an axis the value's first bytes.
cdef bint next_spilled(const Rowset* rows, SpillPosition* at, Text* text) noexcept nogil
cdef int free_long_values(
    Writer writer, Layout layout, const uint8_t* page, Py_ssize_t row
) except -1 nogil
cdef Py_ssize_t rows_within(Batch batch, Py_ssize_t start, Py_ssize_t size) noexcept
cdef Batch restored(Pool pool, Batch batch, Py_ssize_t start, Py_ssize_t stop, Counters* counters)
