"""A caller's conditions, turned into the terms of one table.

A small query takes microseconds, so plain numbers are converted here. All else is left to the
column's type.
"""

from cpython.float cimport PyFloat_AS_DOUBLE
from cpython.long cimport PyLong_AsLongLongAndOverflow
from libc.stdint cimport uint8_t

from ubtree.columns.rowset cimport BYTES, F64, I64, U64
from ubtree.curves.ordinals cimport (
    float_ordinal,
    highest_ordinal,
    is_float,
    lowest_ordinal,
    ordinal_of,
    read_ordinal,
    signed_ordinal,
)
from ubtree.query.plan cimport Projection, Side
from ubtree.query.predicate cimport expect_rows, new_predicate
from ubtree.query.value_set cimport ValueSet
from ubtree.trees.tree cimport KEY_ORDER

import itertools
import math
from collections.abc import Mapping

from ubtree.columns.base import brief
from ubtree.columns.geometry import GeometryType
from ubtree.columns.schema import listing, restate
from ubtree.query import relations
from ubtree.query.conditions import Not, intervals_of
from ubtree.query.value_lists import (
    LONG_LIST,
    MAX_LISTED,
    alternatives_in,
    listed_count,
    stored_values,
    too_many_values,
)
from ubtree.query.value_ranges import complement, gaps_around, ranges_of

MAX_BOXES = 100_000
MAX_TERMS = 4_000_000
cdef int MOST_COVERED_BOXES = 1000


cpdef Predicate predicate_of(Plan plan, where, uint64_t rows=0):
    cdef Predicate predicate = new_predicate(plan.tree)
    if rows:
        expect_rows(predicate, rows)
    if where is None:
        predicate.end_box()
    elif isinstance(where, list):
        check_size(len(where), 0)
        for box in where:
            add_box(plan, predicate, box)
            check_size(0, predicate.term_count)
    else:
        add_box(plan, predicate, where)
    predicate.finish()
    return predicate


cdef int check_size(boxes, terms) except -1:
    if boxes > MAX_BOXES:
        raise ValueError(f"a query holds at most {MAX_BOXES} boxes")
    if terms > MAX_TERMS:
        raise ValueError(f"the boxes of a query hold at most {MAX_TERMS} conditions in all")
    return 0


cdef tuple flat_key(Plan plan, tuple key):
    if plan.extents and len(key) == plan.side_count:
        key = tuple([
            value for name, part in zip(plan.side_names, key)
            for value in (part if name in plan.extents and isinstance(part, tuple) else (part,))
        ])
    if len(key) != len(plan.key_columns):
        names = listing([plan.all_columns.names[column] for column in plan.key_columns])
        raise TypeError(f"a key is one value for each of {names}, but {len(key)} were given")
    return key


cpdef Predicate key_predicate(Plan plan, key):
    cdef Predicate predicate = new_predicate(plan.tree)
    for column, value in zip(plan.key_columns, flat_key(plan, tuple(key))):
        kind = plan.all_columns.types[column]
        if isinstance(kind, GeometryType) and (stored := kind.store(value)) is not None:
            predicate.add_texts(stored, stored + b"\0")
            predicate.end_term(column, False)
        else:
            add_term(plan, predicate, column, None if value is None else (value, value))
    predicate.end_box()
    predicate.finish()
    return predicate


cdef int add_box(Plan plan, Predicate predicate, box) except -1:
    cdef list choices = None
    if type(box) is not dict:
        if not isinstance(box, Mapping):
            raise TypeError(
                f"where is a dict from column to condition, or a list of such, not {brief(box)}"
            )
        box = dict(box)
    for name, condition in (<dict>box).items():
        side = plan.extents.get(name) if plan.extents else None
        if side is None:
            add_term(plan, predicate, plan.position(name), condition)
        elif not add_plain_extent(plan, predicate, &plan.sides[<int>side], condition):
            choices = choices or []
            choices.append([(side, ends) for ends in ends_of(plan, side, condition)])
    return predicate.end_box() if choices is None else add_choices(plan, predicate, choices)


cdef inline bint read_plain(int storage, value, uint64_t* ordinal) except -1:
    """Leaves `ordinal` alone for an open end. False if the column's type must decide."""
    cdef int overflow = 0
    cdef double number
    if value is None:
        return True
    if storage == F64 and isinstance(value, float):
        number = PyFloat_AS_DOUBLE(value)
        ordinal[0] = float_ordinal(number)
        return number == number
    if storage <= I64 and type(value) is int:
        ordinal[0] = signed_ordinal(PyLong_AsLongLongAndOverflow(value, &overflow))
        return not overflow and lowest_ordinal(storage) <= ordinal[0] <= highest_ordinal(storage)
    return False


cdef inline bint read_range(
    Plan plan, int column, condition, uint64_t* low, uint64_t* high
) except -1:
    """False unless the condition is a plain number, or a pair of them in order."""
    cdef int storage = plan.tree.storages[column]
    low[0], high[0] = lowest_ordinal(storage), highest_ordinal(storage)
    if not (<const char*>plan.all_columns.plain)[column] or condition is None:
        return False
    if type(condition) is tuple and len(<tuple>condition) == 2:
        return (
            read_plain(storage, (<tuple>condition)[0], low)
            and read_plain(storage, (<tuple>condition)[1], high)
            and low[0] <= high[0]
        )
    return read_plain(storage, condition, low) and read_plain(storage, condition, high)


cdef int add_term(Plan plan, Predicate predicate, int column, condition) except -1:
    cdef Projection table = plan.all_columns
    cdef uint64_t low = 0, high = 0
    if read_range(plan, column, condition, &low, &high):
        predicate.add_numbers(low, high)
        return predicate.end_term(column, False)
    try:
        return add_alternatives(predicate, column, table.types[column], condition)
    except (TypeError, ValueError) as error:
        raise restate(error, f"column {brief(table.names[column])}: {error}") from None


cdef int add_interval(Predicate predicate, int storage, interval) except -1:
    if interval is None:
        return 0
    if storage == BYTES:
        return predicate.add_texts(interval[0], interval[1])
    return predicate.add_numbers(ordinal_of(storage, interval[0]), ordinal_of(storage, interval[1]))


cdef int add_alternatives(Predicate predicate, int column, kind, condition) except -1:
    cdef int storage = predicate.tree.storages[column]
    if type(condition) is tuple or type(condition) is str:  # the usual ones, in short
        for interval in intervals_of(kind, condition):
            add_interval(predicate, storage, interval)
        return predicate.end_term(column, False)
    cdef bint negated = isinstance(condition, Not)
    listed = condition.condition if negated else condition
    count = listed_count(listed)
    if count is not None:
        if count > MAX_LISTED - predicate.listed:
            raise too_many_values()
        predicate.listed += count
        if count >= LONG_LIST and (vectors := stored_values(kind, listed)) is not None:
            if not negated:
                return predicate.add_set(column, ValueSet(storage, vectors))
            add_gaps(predicate, kind.storage, vectors)
            return predicate.end_term(column, False)
    ranges = ranges_of(kind, condition)
    for interval in ranges.intervals:
        add_interval(predicate, storage, interval)
    return predicate.end_term(column, ranges.nulls)


cdef int add_gaps(Predicate predicate, storage, list vectors) except -1:
    """All values but those of a long list."""
    cdef const uint8_t[::1] low_bytes, high_bytes
    cdef uint64_t low = 0, high = 0
    cdef Py_ssize_t gap
    cdef ValueSet texts
    if storage == BYTES:
        texts = ValueSet(BYTES, vectors)
        excluded = [(text, text + b"\0") for text in texts.cover(texts.count)[0]]
        for start, end in complement(storage, excluded):
            predicate.add_texts(start, end)
        return 0
    lows, highs = gaps_around(storage, vectors)
    low_bytes, high_bytes = lows.view("u1"), highs.view("u1")
    for gap in range(len(lows)):
        read_ordinal(storage, &low_bytes[0], gap, &low)
        read_ordinal(storage, &high_bytes[0], gap, &high)
        predicate.add_numbers(low, high)
    return 0


cdef bint add_plain_extent(Plan plan, Predicate predicate, const Side* side, condition) except -1:
    cdef int storage = plan.tree.storages[side.low]
    cdef uint64_t low = 0, high = 0
    if not read_range(plan, side.low, condition, &low, &high):
        return False
    predicate.add_numbers(lowest_ordinal(storage), high)
    predicate.end_term(side.low, side.open_ended)
    predicate.add_numbers(low, highest_ordinal(storage))
    predicate.end_term(side.high, side.open_ended)
    return True


cdef list ends_of(Plan plan, int side, condition):
    kind = plan.all_columns.types[plan.sides[side].low]
    check_size(listed_count(condition) or 0, 0)
    try:
        return [
            ends for alternative in alternatives_in(kind, condition)
            for ends in relations.ends_for(kind, plan.sides[side].open_ended, alternative)
        ]
    except (TypeError, ValueError) as error:
        raise restate(error, f"extent {brief(plan.side_names[side])}: {error}") from None


cdef int add_choices(Plan plan, Predicate predicate, list choices) except -1:
    """End the open box once for each way to pick an alternative on every extent."""
    cdef Py_ssize_t shared = predicate.open_terms, start = predicate.term_count - shared
    boxes = math.prod([len(choice) for choice in choices])
    check_size(
        predicate.box_count + boxes, predicate.term_count + boxes * (shared + 2 * len(choices))
    )
    if not boxes:
        predicate.end_term(0, False)
        return predicate.end_box()
    for number, picked in enumerate(itertools.product(*choices)):
        if number:
            predicate.repeat_terms(start, shared)
        band = None
        for side, ends in picked:
            add_ends(predicate, &plan.sides[<int>side], ends)
            band = band if ends.length is None else (side, ends.length)
        if band is None:
            predicate.end_box()
        else:
            end_with_cover(plan, predicate, &plan.sides[<int>band[0]], band[1])
    return 0


cdef int add_ends(Predicate predicate, const Side* side, ends) except -1:
    cdef int storage = predicate.tree.storages[side.low]
    for column, end in ((side.low, ends.low), (side.high, ends.high)):
        if end is not None:
            add_interval(predicate, storage, end.interval)
            predicate.end_term(column, end.nulls)
    if ends.length is not None:
        add_interval(predicate, F64 if is_float(storage) else U64, ends.length.interval)
        predicate.end_length(side.low, side.high, ends.length.nulls)
    return 0


cdef int end_with_cover(Plan plan, Predicate predicate, const Side* side, length) except -1:
    """A range of lengths is a diagonal band, which a plain UB-tree must cover with boxes."""
    cdef Py_ssize_t count = predicate.open_terms, start = predicate.term_count - count
    tree = plan.tree
    if (
        tree.bounded or tree.ordering == KEY_ORDER or side.low not in tree.columns
        or length.interval is None or predicate.box_count > MOST_COVERED_BOXES
    ):
        return predicate.end_box()
    axis = tree.columns.index(side.low)
    for number, ends in enumerate(relations.cover_band(tree.maps[axis], length)):
        if number:
            predicate.repeat_terms(start, count)
        for place, end in ((axis, ends.low), (axis + 1, ends.high)):
            if end is not None:
                add_interval(predicate, tree.storages[side.low], end.interval)
                predicate.end_hint(place, end.nulls)
        if number:
            predicate.end_sibling()
        else:
            predicate.end_box()
    return 0
