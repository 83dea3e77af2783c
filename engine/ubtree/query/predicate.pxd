from libc.stdint cimport uint64_t

from ubtree.curves.zorder cimport Corners
from ubtree.query.filter cimport Interval, Term
from ubtree.trees.selector cimport Selector
from ubtree.trees.tree cimport Tree


# Terms that must all hold.
cdef struct Box:
    Corners outer  # every matching row has its keys in here
    Corners inner  # every row with its keys in here matches
    Term* terms
    Py_ssize_t count
    bint has_inner
    bint all_indexed


# Any of some boxes. Add intervals, end their term, end the terms' box, and finish.
cdef class Predicate(Selector):
    cdef Tree tree
    cdef Box* boxes
    cdef Term* terms
    cdef Interval* intervals
    cdef Py_ssize_t box_count, term_count, interval_count
    cdef Py_ssize_t box_room, term_room, interval_room
    cdef Py_ssize_t open_terms, open_intervals
    cdef list texts  # keeps the bounds alive

    cdef int add_numbers(self, uint64_t low, uint64_t high) except -1
    cdef int add_texts(self, bytes start, bytes end) except -1
    cdef int end_term(self, int column, bint nulls) except -1
    cdef int end_box(self) except -1
    cdef void finish(self) noexcept


cdef Predicate new_predicate(Tree tree)
