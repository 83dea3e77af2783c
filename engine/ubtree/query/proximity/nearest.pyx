"""`nearest` and `nearest_many`: from a caller's arguments to searches, and from those to rows."""

from cpython.float cimport PyFloat_AS_DOUBLE
from cpython.long cimport PyLong_AsLongLongAndOverflow
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int64_t, uint8_t, uint64_t

from ubtree.columns.batch cimport Batch, batch_like
from ubtree.columns.rowset cimport F64, I64, append_picked
from ubtree.curves.ordinals cimport float_ordinal, is_float, signed_ordinal
from ubtree.native cimport Address, high_half
from ubtree.query.plan cimport Plan
from ubtree.query.proximity.best_first cimport Search, new_neighbours
from ubtree.query.proximity.metrics cimport (
    EUCLIDEAN,
    HAVERSINE,
    MANHATTAN,
    MAX_COORDINATES,
    Coordinate,
    Metric,
    Place,
    Space,
    describe,
    value_of,
)
from ubtree.query.proximity.regions cimport home_of
from ubtree.query.reading cimport count_of
from ubtree.query.rows cimport Rows, new_rows
from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.stats cimport add_counters
from ubtree.trees.long_values cimport restored
from ubtree.trees.selector cimport Selector
from ubtree.trees.tree cimport KEY_ORDER, Root, Tree

from collections.abc import Mapping

import numpy as np

from ubtree.columns.base import brief
from ubtree.query.proximity.units import exact_distance, has_latitude_first, place_of, places_of

cdef int64_t ALL_ROWS = 2**63 - 1
cdef dict METRICS = {"euclidean": EUCLIDEAN, "manhattan": MANHATTAN, "haversine": HAVERSINE}


def nearest(
    Pool pool not None, Plan plan not None, Root root not None, Selector selector not None,
    point, k, columns, metric, max_distance,
):
    cdef Place places[MAX_COORDINATES]
    cdef int c = 0
    if type(point) is not dict and not isinstance(point, Mapping):
        raise TypeError(f"a point is a dict from column or extent to value, not {brief(point)}")
    # A copy, since converting a value may run the caller's code.
    cdef dict own = longitude_first(dict(point), metric)
    cdef Search search = new_search(
        pool, plan, root, selector, own, k, columns, metric, max_distance
    )
    for name, value in own.items():
        read_place(plan, &search.space.coordinates[c], name, value, &places[c])
        c += 1
    check_latitude(search, own, places)
    try:
        with nogil:
            search.run(places)
        return rows_of(search, search.neighbours.found, search.neighbours.distances)
    finally:
        add_counters(&pool.totals, &search.counters, 1)


def nearest_many(
    Pool pool not None, Plan plan not None, Root root not None, Selector selector not None,
    points, k, columns, metric, max_distance,
):
    """The points are taken in the order of the tree, so that each finds its pages cached."""
    cdef dict own = longitude_first(plan.arrays_of(points, "points", False), metric)
    cdef Search search = new_search(
        pool, plan, root, selector, own, k, columns, metric, max_distance
    )
    cdef int width = search.space.count
    kinds = [plan.all_columns.types[search.space.coordinates[c].columns[0]] for c in range(width)]
    array = places_of(own, kinds)
    cdef Py_ssize_t count = len(array), i
    cdef const uint8_t[::1] memory = array.reshape(-1).view(np.uint8)
    cdef const Place* places = <const Place*>&memory[0] if count else NULL
    cdef int64_t[::1] starts = np.empty(count, np.int64), offsets = np.zeros(count + 1, np.int64)
    cdef uint64_t[::1] keys = np.empty(count, np.uint64)
    for i in range(count):
        check_latitude(search, own, places + i * width)
    with nogil:
        for i in range(count):
            keys[i] = sort_key(plan.tree, &search.space, places + i * width)
    cdef const Py_ssize_t[::1] order = np.argsort(keys.base)
    try:
        with nogil:
            for i in range(count):
                starts[order[i]] = search.neighbours.found.data.rows
                search.run(places + order[i] * width)
                offsets[order[i] + 1] = search.neighbours.found.data.rows - starts[order[i]]
        return in_given_order(search, starts, offsets)
    finally:
        add_counters(&pool.totals, &search.counters, 1)


cdef dict longitude_first(dict point, metric):
    if len(point) == 2 and isinstance(metric, str) and metric == "haversine":
        first, second = point
        if isinstance(first, str) and isinstance(second, str) and has_latitude_first(first, second):
            return {second: point[second], first: point[first]}
    return point


cdef Search new_search(
    Pool pool, Plan plan, Root root, Selector selector, dict names, k, columns, metric, max_distance
):
    cdef Search search = Search.__new__(Search)
    cdef double reach = INFINITY
    describe(plan, names, &search.space)
    chosen = METRICS.get(metric) if isinstance(metric, str) else None
    if chosen is None:
        raise ValueError(f"metric must be one of {', '.join(METRICS)}, not {brief(metric)}")
    if <Metric>chosen == HAVERSINE:
        check_angles(plan, &search.space)
    if type(max_distance) is float and PyFloat_AS_DOUBLE(max_distance) >= 0:
        reach = max_distance
    elif max_distance is not None:
        reach = exact_distance("max_distance", max_distance)
    if k is None and max_distance is None:
        raise ValueError("k=None means all rows within max_distance, which is not given")
    neighbours = new_neighbours(
        plan.project(columns), ALL_ROWS if k is None else count_of("k", k), reach, plan.tree.leaf
    )
    search.start(pool, plan.tree, root, selector, neighbours, <Metric>chosen)
    return search


cdef int check_angles(Plan plan, const Space* space) except -1:
    if space.count != 2:
        raise ValueError(
            f"haversine takes a longitude and then a latitude, not {space.count} coordinates"
        )
    for c in range(2):
        column = space.coordinates[c].columns[0]
        kind = plan.all_columns.types[column]
        if not kind.plain and not str(kind).startswith("decimal"):
            name = plan.all_columns.names[column]
            raise TypeError(f"haversine needs degrees, but {brief(name)} is of type {kind}")
    return 0


cdef inline int check_latitude(Search search, dict names, const Place* point) except -1:
    if search.for_rows.metric != HAVERSINE:
        return 0
    cdef double latitude = value_of(&search.space.coordinates[1], point[1])
    if fabs(latitude) > 90:
        raise ValueError(
            f"haversine takes this coordinate, {brief(list(names)[1])}, as the latitude, "
            f"which must be from -90 to 90, not {latitude:g}"
        )
    return 0


cdef int read_place(Plan plan, const Coordinate* coordinate, name, value, Place* place) except -1:
    cdef int column = coordinate.columns[0], overflow = 0
    if is_float(coordinate.storage) and isinstance(value, float):
        place[0] = Place(0, PyFloat_AS_DOUBLE(value))
        if fabs(place.rest) < INFINITY:
            return 0
    elif coordinate.storage <= I64 and type(value) is int:
        place[0] = Place(signed_ordinal(PyLong_AsLongLongAndOverflow(value, &overflow)), 0)
        if not overflow and (<const char*>plan.all_columns.plain)[column]:
            return 0
    place.ordinal, place.rest = place_of(name, plan.all_columns.types[column], value)
    return 0


cdef uint64_t sort_key(Tree tree, const Space* space, const Place* point) noexcept nogil:
    """The start of the point's address, or in a compound B+-tree its leading value."""
    cdef Address address
    cdef int c
    for c in range(space.count if tree.ordering == KEY_ORDER else 0):
        if space.coordinates[c].axes[0] == 0:
            if is_float(space.coordinates[c].storage):
                return float_ordinal(point[c].rest)
            return point[c].ordinal
    address = home_of(tree, space, point)
    address <<= 128 - tree.curve.length
    return high_half(address)


cdef Rows in_given_order(Search search, const int64_t[::1] starts, int64_t[::1] offsets):
    """`offsets` comes with each point's number of rows, and leaves with their running sum."""
    cdef Batch found = search.neighbours.found, distances = search.neighbours.distances
    cdef Batch ordered = batch_like(&found.data), ordered_distances = batch_like(&distances.data)
    cdef uint64_t[::1] order = np.empty(found.data.rows + 1, np.uint64)
    cdef Py_ssize_t i, j
    if not found.data.rows:
        ordered, ordered_distances = found, distances
    with nogil:
        for i in range(starts.shape[0]):
            for j in range(offsets[i + 1]):
                order[offsets[i] + j] = starts[i] + j
            offsets[i + 1] += offsets[i]
        append_picked(&ordered.data, &found.data, &order[0], found.data.rows)
        append_picked(&ordered_distances.data, &distances.data, &order[0], found.data.rows)
    cdef Rows rows = rows_of(search, ordered, ordered_distances)
    rows.offset_array = offsets.base
    return rows


cdef Rows rows_of(Search search, Batch found, Batch distances):
    if found.data.spilled:
        found = restored(search.pool, found, 0, found.data.rows, &search.counters)
    cdef Rows rows = new_rows(found, search.neighbours.projection)
    rows.distance_array = distances.array(distances.data.series[0].values, found.data.rows, F64)
    rows.counters = search.counters
    return rows
