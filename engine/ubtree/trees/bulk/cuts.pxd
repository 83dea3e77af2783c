from ubtree.columns.rowset cimport Rowset
from ubtree.storage.encoder cimport Encoder
from ubtree.storage.slotted cimport Layout, scaled_load
from ubtree.trees.tree cimport Tree


# Shares of a page.
cdef struct Filling:
    double wanted
    double slack  # how far a cut may stray from it
    double least
    double owed  # by how much the pages so far fall short of what gap cuts may cost
    double scale  # what packing left of the rows that were last measured
    bint greedy  # each page gets just the wanted fill, and the last one what is left

# What comes after the rows that are being cut into pages.
cdef enum Ending:
    MORE_ROWS
    NO_ROWS  # so the last few pages are made even, and as few as will do
    NEXT_SEGMENT  # all pages are made even, near the wanted fill


cdef Filling filling_for(Tree tree, double fill) noexcept nogil
cdef bint is_underfull(
    Layout layout, const Rowset* rows, int level, const Filling* filling
) noexcept nogil
# Where the page that begins at `start` ends. For packed pages it is a guess.
cdef Py_ssize_t choose_cut(
    Tree tree, Layout layout, const Rowset* rows, int level, Py_ssize_t start, Ending ending,
    Filling* filling,
) noexcept nogil
# The same for a data page, which the encoder is then ready to write. Before MORE_ROWS it gives
# `start` if two pages would take all that is left.
cdef Py_ssize_t measure_leaf(
    Tree tree, Encoder encoder, const Rowset* rows, Py_ssize_t start, Ending ending,
    Filling* filling,
) except -1 nogil
# The cut from `low` to `high` with the shortest separator, and of those the nearest to `wanted`.
cdef Py_ssize_t shortest_separator(
    Tree tree, const Rowset* rows, int level, Py_ssize_t low, Py_ssize_t high, Py_ssize_t wanted
) noexcept nogil


cdef inline double load_of(
    Layout layout, const Filling* filling, const Rowset* rows, Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    return scaled_load(
        layout, filling.scale if layout.packs else 1, stop - start,
        layout.heap_of(rows, start, stop),
    )
