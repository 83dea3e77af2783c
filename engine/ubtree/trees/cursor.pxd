from libc.stdint cimport int64_t, uint8_t, uint16_t

from ubtree.columns.batch cimport Batch
from ubtree.columns.rowset cimport Rowset
from ubtree.native cimport SignalTimer
from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.frames cimport Hazard
from ubtree.storage.stats cimport Counters
from ubtree.trees.selector cimport Node, Selector
from ubtree.trees.tree cimport Root, Tree


cdef struct Nodes:
    Node* items
    Py_ssize_t length
    Py_ssize_t room


# Takes the wanted rows of each data page: those listed in `chosen`, or all if that is NULL.
cdef class Consumer:
    cdef int take(
        self, const uint8_t* page, const uint16_t* chosen, Py_ssize_t count
    ) except -1 nogil


cdef class Cursor:
    cdef Pool pool
    cdef Tree tree
    cdef Selector selector
    cdef Counters counters  # since they were last reported
    cdef int64_t wanted  # rows still to give
    cdef bint counting
    cdef int64_t counted

    cdef Nodes stack  # index pages to open, the next one last
    cdef Nodes leaves  # data pages to read, from `head` on
    cdef Py_ssize_t head
    cdef Py_ssize_t asked  # the leaves before this one have been prefetched
    cdef Py_ssize_t ahead  # how far to prefetch; 0 until a page is missing
    cdef Py_ssize_t warmed  # the processor has been told of the leaves before this one
    cdef Py_ssize_t window  # its share of the pool's
    cdef bint has_read  # a data page; the processor was told of none before the first
    cdef int64_t visits
    cdef uint16_t* chosen
    cdef SignalTimer timer
    cdef Hazard* hazard  # or NULL; whoever sets it gives it back

    # Append rows until `size` bytes are reached. Returns whether there may be more.
    cdef bint read(self, Rowset* rows, const int* columns, int width, int64_t size) except -1 nogil
    cdef int64_t count(self) except -1 nogil
    # `columns` are those that the consumer will read.
    cdef int feed(self, Consumer consumer, const int* columns, int width) except -1 nogil
    cdef void report(self, Counters* call) noexcept

    # On how many threads to go on, if so many columns are to be read. It may open index pages.
    cdef int threads_for(self, int width) except -1 nogil
    # Hand the next data pages, at most so many, to up to `parts` cursors, in order. None is left
    # when that gives an empty list. Their counters are to be taken back with `absorb`.
    cdef list split(self, int parts, Py_ssize_t most_pages)
    cdef void absorb(self, Cursor part) noexcept


cdef Cursor open_cursor(Pool pool, Tree tree, Root root, Selector selector, int64_t limit)
# Start a cursor again that was opened on this root with rows to find, and so has room for it.
cdef void rewind(Cursor cursor, Root root) noexcept nogil
# Count the wanted rows of a data page. They are listed in `chosen` unless the page is inside.
cdef Py_ssize_t examine(
    Selector selector, const uint8_t* page, const Node* leaf, uint16_t* chosen, Pool pool,
    Counters* counters,
) except -1 nogil
