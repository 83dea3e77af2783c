from libc.stdint cimport uint8_t, uint16_t

from ubtree.columns.rowset cimport Text
from ubtree.columns.wkb cimport Bounds
from ubtree.query.geometry.figure cimport Figure
from ubtree.query.geometry.tiling cimport Tiling
from ubtree.query.proximity.metrics cimport Probe, Space
from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.slotted cimport Layout
from ubtree.storage.stats cimport Counters
from ubtree.trees.selector cimport Node
from ubtree.trees.tree cimport Tree


cdef enum Verdict:
    NO = 0
    YES = 1
    MAYBE = 2

# What a predicate asks of a row, as far as boxes can tell.
cpdef enum Demand:
    MEETS = 0  # a point in common, or within the distance
    LIES_WITHIN = 1
    ENCLOSES = 2
    CUTS = 3  # it has points on the figure's border, or on both sides of it


# The memory that the terms of one query share.
cdef class Scratch:
    cdef Layout layout
    cdef double* boxes
    cdef uint8_t* verdicts
    cdef uint8_t* text
    # The long geometries of a page that wait for Shapely, end to end, and after them the last read.
    cdef uint8_t* long_values
    cdef Py_ssize_t long_room, long_used
    cdef readonly Py_ssize_t long_read  # the bytes of all that have been read
    cdef Figure row
    cdef Tiling tiling


cdef class SpatialTerm:
    cdef Tree tree
    cdef Scratch scratch
    cdef int column  # of the geometries; -1 for a pair of numbers
    cdef bint has_boxes  # whether `space` names columns that hold each row's bounds
    cdef Space space
    cdef int first_word, words  # the columns that hold each row's tiling, if it has any
    cdef Demand demand
    cdef bint negated
    # GEOS has its own view of what lies within a collection, and the answers are to be Shapely's.
    cdef public bint is_collection
    cdef Figure figure  # None on the sphere
    cdef Probe centre, antipode
    cdef double metres
    cdef public object exact
    # Where a join has set this list, a doubtful row is kept, and noted as (its number, its value).
    cdef list deferred
    cdef Py_ssize_t kept  # the rows so far, by which they are numbered

    # Of a row in memory that has a place, against a figure. A pair of numbers has no WKB.
    cdef int judge(self, Bounds box, Text wkb) except -1 nogil
    # Keep those of the chosen children that may hold a match, and clear `inside` unless all do.
    cdef Py_ssize_t sift_children(
        self, const uint8_t* page, Node* chosen, Py_ssize_t count
    ) noexcept nogil
    # Keep those of the chosen rows that match.
    cdef Py_ssize_t sift_rows(
        self, const uint8_t* page, uint16_t* chosen, Py_ssize_t count, Pool pool, Counters* counters
    ) except -1 nogil
