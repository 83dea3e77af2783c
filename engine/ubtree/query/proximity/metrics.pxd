# A search first gives each box a score, which is cheap and rises with its distance: the sum of the
# gaps or of their squares, or a lower bound on the haversine. Few rows then need their distance.

from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport int64_t, uint8_t, uint64_t

from ubtree.columns.rowset cimport I64, U64
from ubtree.curves.ordinals cimport is_float, signed_ordinal
from ubtree.query.plan cimport Plan
from ubtree.trees.selector cimport Node
from ubtree.trees.tree cimport Tree


cpdef enum:
    MAX_COORDINATES = 16

# A column, or the two of an extent. A stored step is `multiplier / divisor` units of distance.
cdef struct Coordinate:
    void* layout  # of the data pages
    int columns[2]
    int axes[2]  # -1 where the tree is not ordered by the column
    int storage
    bint open_ended
    double multiplier
    double divisor

cdef struct Space:
    Coordinate coordinates[MAX_COORDINATES]
    int count

# A value of a coordinate. A float is `rest`; anything else lies `rest` steps from an ordinal,
# which keeps differences between large integers exact.
cdef struct Place:
    uint64_t ordinal
    double rest

# Rows or index entries, in units of distance. One that has no place has a NaN.
cdef struct Boxes:
    const double* lows[MAX_COORDINATES]
    const double* highs[MAX_COORDINATES]
    Py_ssize_t count


cdef int describe(Plan plan, names, Space* space) except -1
# Both may use `room`, which holds two doubles for each coordinate of each row or entry.
# Whole steps are measured from `origin`, or from zero if it is NULL; floats always from zero.
cdef void read_row_boxes(
    const Space* space, const uint8_t* page, const Place* origin, double* room, Boxes* boxes
) noexcept nogil
# These enclose the true values, whatever was rounded.
cdef void read_entry_boxes(
    Tree tree, const Space* space, const uint8_t* page, const Node* children, Py_ssize_t count,
    double* room, Boxes* boxes,
) noexcept nogil


cdef inline bint is_scaled(const Coordinate* coordinate) noexcept nogil:
    return coordinate.multiplier != coordinate.divisor


cdef inline bint may_round(const Coordinate* coordinate) noexcept nogil:
    """Whether a double cannot hold every value."""
    return coordinate.storage == I64 or coordinate.storage == U64 or is_scaled(coordinate)


cdef inline Place zero_of(const Coordinate* coordinate) noexcept nogil:
    return Place(signed_ordinal(0) if coordinate.storage <= I64 else 0, 0)


cdef inline double offset_of(
    const Coordinate* coordinate, uint64_t ordinal, Place origin
) noexcept nogil:
    cdef int64_t near = <int64_t>(ordinal - origin.ordinal)
    cdef double steps = near
    if (near < 0) != (ordinal < origin.ordinal):
        steps = <double>ordinal - <double>origin.ordinal
    steps -= origin.rest
    return steps * coordinate.multiplier / coordinate.divisor if is_scaled(coordinate) else steps


cdef inline double value_of(const Coordinate* coordinate, Place place) noexcept nogil:
    if is_float(coordinate.storage):
        return place.rest
    return offset_of(coordinate, place.ordinal, Place(zero_of(coordinate).ordinal, -place.rest))


cdef inline double slack_of(double value) noexcept nogil:
    """More than a few roundings can have moved it."""
    return fabs(value) * 2e-15 if fabs(value) < INFINITY else 0


cdef inline double error_of(const Coordinate* coordinate, double value) noexcept nogil:
    """How far the double of a whole number of steps may be from the truth."""
    return slack_of(value) if is_scaled(coordinate) or fabs(value) >= 9e15 else 0


cdef enum Metric:
    EUCLIDEAN
    MANHATTAN
    HAVERSINE

# A point in the terms of some boxes. Only rounding parts its `starts` from its `ends`.
cdef struct Probe:
    Metric metric
    int count
    double starts[MAX_COORDINATES]
    double ends[MAX_COORDINATES]
    double cosine  # of the latitude


cdef void score_boxes(const Probe* probe, const Boxes* boxes, double* scores) noexcept nogil
# No box with this score is nearer.
cdef double least_distance(Metric metric, double score) noexcept nogil
# No box within this distance has a higher score.
cdef double highest_score(Metric metric, double distance) noexcept nogil
cdef double careful_distance(const Probe* probe, const Boxes* boxes, Py_ssize_t i) noexcept nogil
cdef double length_of(const double* gaps, int count) noexcept nogil


cdef inline bint is_moderate(double squares) noexcept nogil:
    """Whether a sum of squares has lost nothing to overflow or underflow."""
    return 1e-280 <= squares <= 1e280


cdef inline double distance_to(
    const Probe* probe, const Boxes* boxes, Py_ssize_t i, double score
) noexcept nogil:
    if probe.metric == EUCLIDEAN and is_moderate(score):
        return sqrt(score)
    return score if probe.metric == MANHATTAN else careful_distance(probe, boxes, i)
