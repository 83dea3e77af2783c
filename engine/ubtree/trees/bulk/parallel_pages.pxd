from libc.stdint cimport uint8_t

from ubtree.columns.rowset cimport Rowset
from ubtree.storage.encoder cimport Encoder
from ubtree.trees.bulk.cuts cimport Ending, Filling
from ubtree.trees.summary cimport Summary
from ubtree.trees.tree cimport Tree


cdef enum:
    SEGMENT_PAGES = 24

cdef struct MadePage:
    Py_ssize_t stop  # the end of its rows
    double load
    Summary summary

cdef struct Segment:
    Py_ssize_t start
    Py_ssize_t stop
    Ending ending
    Filling filling
    uint8_t* pages
    MadePage* made
    Py_ssize_t count, page_room, made_room


cdef class Segments:
    cdef Tree tree
    cdef list encoders  # one for each thread
    cdef const Rowset* rows
    cdef Segment* items
    cdef int count
    cdef int room
    cdef int taken

    # Make pages of the rows, but for the last two pages' worth.
    cdef int encode(self, const Rowset* rows, Filling* filling, int threads) except -1
