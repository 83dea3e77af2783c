from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t

from ubtree.columns.batch cimport Batch
from ubtree.columns.rowset cimport Rowset
from ubtree.curves.zorder cimport Corners
from ubtree.native cimport Address, SignalTimer
from ubtree.query.plan cimport Projection
from ubtree.query.proximity.metrics cimport Boxes, Metric, Place, Probe, Space
from ubtree.query.proximity.priority_queue cimport Heap
from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.slotted cimport Layout
from ubtree.storage.stats cimport Counters
from ubtree.trees.selector cimport Node, Selector
from ubtree.trees.tree cimport Root, Tree


cdef class Neighbours:
    cdef Layout layout
    cdef Projection projection
    cdef int64_t k
    cdef double max_distance

    # Of the current point.
    cdef Heap best  # distances; a value is the number of a page visit, then a row of `taken`
    cdef Rowset taken  # rows that are or were among the best
    cdef uint64_t* order
    cdef Py_ssize_t order_room
    cdef uint8_t* fruitful  # for each page visit
    cdef uint32_t visits
    cdef Py_ssize_t visit_room
    cdef uint16_t* listed
    cdef uint16_t* entered

    # Of all points so far, each one's nearest first.
    cdef Batch found
    cdef Batch distances

    # Offer the rows of a data page, which have these padded scores.
    cdef int offer(
        self, const uint8_t* page, const Probe* probe, const Boxes* boxes, const double* scores
    ) except -1 nogil
    # Move the best to `found`. Returns how many of the offered pages gave none of them.
    cdef Py_ssize_t finish_point(self) except -1 nogil


cdef Neighbours new_neighbours(Projection projection, int64_t k, double max_distance, Layout layout)


# The wanted entries of an index page. Its arrays follow it in one allocation.
cdef struct Branch:
    Node* children
    Address* firsts  # of the regions, on a curve
    Branch** opened  # for each child, its branch if that is kept
    double* scores  # for the current point; NaN once visited
    Py_ssize_t next  # the child with the least score; before scoring, -2 minus the home child
    Boxes boxes
    Branch* older


cdef class Search:
    cdef Pool pool
    cdef Tree tree
    cdef Selector selector
    cdef Neighbours neighbours
    cdef Space space
    cdef Node root
    cdef bint by_regions
    cdef Counters counters
    cdef SignalTimer timer

    cdef Branch* top
    cdef Branch* newest
    cdef size_t kept_bytes
    cdef Heap queue  # branches, by the negated score of their next child
    cdef double* room  # for the boxes of a data page
    cdef double* scores
    cdef uint16_t* chosen

    # Of the current point.
    cdef const Place* point
    cdef Probe for_rows
    cdef Probe for_entries
    cdef Address home
    cdef Corners cube
    cdef double cube_reach
    cdef int64_t visits
    cdef Py_ssize_t ahead

    cdef int start(
        self, Pool pool, Tree tree, Root root, Selector selector, Neighbours neighbours,
        Metric metric,
    ) except -1
    # Add the neighbours of one point to those found.
    cdef int run(self, const Place* point) except -1 nogil
