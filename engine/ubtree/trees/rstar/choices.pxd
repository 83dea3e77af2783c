from libc.stdint cimport int64_t, uint8_t, uint64_t

from ubtree.columns.rowset cimport Rowset
from ubtree.curves.keymap cimport Map
from ubtree.curves.zorder cimport MAX_AXES
from ubtree.trees.summary cimport Summary
from ubtree.trees.tree cimport Tree


# How a bound becomes a number.
cdef enum Reading:
    AS_FLOAT
    AS_INTEGER
    AS_POSITION  # through the key map

# An indexed column, or the two of an extent.
cdef struct Side:
    const Map* map
    int low_axis
    int high_axis
    int variety  # about how many distinct values it has, up to a hundred or so
    bint open_ended
    Reading reading
    uint64_t origin  # a bound
    double scale
    double thickness  # of a point, so that no volume is zero

cdef struct Geometry:
    uint64_t null_flags  # those of all axes
    int count
    Side sides[MAX_AXES]  # those with the fewest values first


cdef void measure(Tree tree, Geometry* geometry) noexcept nogil
# Rank the items by their centres on one side.
cdef void rank_by_centre(Tree tree, const Side* side, Rowset* items, int level) noexcept nogil
# If the space of the items were cut into so many cubes on the sides from this one on, how many
# would lie along it.
cdef Py_ssize_t cubes_along(
    Tree tree, const Geometry* geometry, const Rowset* items, int level, Py_ssize_t cubes, int side
) noexcept nogil
# The volume of an entry's box as a share of the whole's, leaving nulls aside.
cdef double share_of_box(
    const Geometry* geometry, const uint8_t* page, Py_ssize_t entry, const Summary* whole
) noexcept nogil


# The geometry of a tree, and memory to work in. All zeros but the geometry is a fresh one.
cdef struct Chooser:
    Geometry geometry
    Py_ssize_t room  # in items
    double* boxes
    double* fronts  # the box around the items up to each
    double* backs  # and from each on
    double* costs
    int64_t* heaps  # the bytes of text before each
    uint64_t* order  # as `sort_rows` gives it


cdef void free_chooser(Chooser* chooser) noexcept nogil
# The entry of an index page under which an item belongs.
cdef Py_ssize_t choose_subtree(
    Chooser* chooser, const uint8_t* page, const Summary* item
) except -1 nogil
# These two put the items of an overfull page in `chooser.order`.
# Those nearest to the centre come first.
cdef int order_by_distance(Tree tree, Chooser* chooser, Rowset* items, int level) except -1 nogil
# Returns how many go to the first of two pages.
cdef Py_ssize_t choose_split(Tree tree, Chooser* chooser, Rowset* items, int level) except -1 nogil
