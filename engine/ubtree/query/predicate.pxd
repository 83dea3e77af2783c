from libc.stdint cimport uint64_t

from ubtree.query.boxes cimport Box
from ubtree.query.filter cimport Interval, Term, TextMatch
from ubtree.query.value_set cimport ValueSet
from ubtree.trees.selector cimport Selector
from ubtree.trees.tree cimport Tree


# Any of some boxes. Add intervals, end their term, end the terms' box, and finish.
cdef class Predicate(Selector):
    cdef Tree tree
    cdef Box* boxes
    cdef Term* terms
    cdef Interval* intervals
    cdef TextMatch* matches
    cdef Py_ssize_t match_count
    cdef Py_ssize_t box_count, term_count, interval_count
    cdef Py_ssize_t box_room, term_room, interval_room
    cdef Py_ssize_t open_terms, open_intervals
    cdef Py_ssize_t listed  # the values of all lists so far
    cdef Py_ssize_t longest_exact  # the most values of one list that get an interval each
    cdef list owners  # of the text, the sets and the terms that it points to

    cdef int add_numbers(self, uint64_t low, uint64_t high) except -1
    cdef int add_texts(self, bytes start, bytes end) except -1
    cdef int end_term(self, int column, bint nulls) except -1
    cdef int end_length(self, int low_column, int high_column, bint nulls) except -1
    cdef int end_hint(self, int axis, bint nulls) except -1
    # The whole term of a long list.
    cdef int add_set(self, int column, ValueSet values) except -1
    cdef int end_box(self) except -1
    # End a box whose terms, hints aside, are those of the box before.
    cdef int end_sibling(self) except -1
    # Copy `count` terms, which share their intervals, into the open box.
    cdef int repeat_terms(self, Py_ssize_t start, Py_ssize_t count) except -1
    cdef int finish(self) except -1
    # Some of the boxes of a finished predicate, by their rising numbers, as one of their own.
    cdef Predicate part(self, list numbers)


cdef Predicate new_predicate(Tree tree)
# Say how many rows the table has, before lists are added.
cdef int expect_rows(Predicate predicate, uint64_t rows) except -1
