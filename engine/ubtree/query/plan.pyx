"""A caller's conditions, column lists and rows, turned into the terms of one table.

A small query takes microseconds, so plain numbers are converted here. All else is left to the
column's type.
"""

cimport cython
from cpython.float cimport PyFloat_AS_DOUBLE
from cpython.long cimport PyLong_AsLongLongAndOverflow
from libc.stdint cimport int64_t, uint64_t
from libc.stdlib cimport free

from ubtree.curves.ordinals cimport (
    float_ordinal,
    highest_ordinal,
    lowest_ordinal,
    ordinal_of,
    signed_ordinal,
)
from ubtree.native cimport resize
from ubtree.query.predicate cimport new_predicate
from ubtree.storage.rowset cimport (
    BYTES,
    F32,
    F64,
    I64,
    PRESENT,
    Rowset,
    Text,
    put_fixed,
    put_null,
    put_text,
    reserve_rows,
)

from collections.abc import Mapping

import numpy as np

from ubtree.columns.base import brief
from ubtree.columns.schema import listing, restate
from ubtree.query.conditions import Prefix, Range

MAX_BOXES = 100_000
MAX_ALTERNATIVES = 10_000_000
cdef int KEPT_PROJECTIONS = 256


@cython.final
cdef class Projection:
    def __cinit__(self, schema, positions):
        self.schema = schema.select(positions)
        self.names = self.schema.names
        self.types = tuple([column.type for column in self.schema])
        self.places = {name: place for place, name in enumerate(self.names)}
        self.storages = bytes([kind.storage for kind in self.types])
        self.plain = bytes([kind.plain for kind in self.types])
        self.width = len(positions)
        resize(&self.columns, self.width * sizeof(int))
        for place, position in enumerate(positions):
            self.columns[place] = position

    def __dealloc__(self):
        free(self.columns)


@cython.final
cdef class Plan:
    def __cinit__(self, schema, Tree tree not None):
        self.tree = tree
        self.all_columns = Projection(schema, range(len(schema)))
        self.projections = {}

    cdef int position(self, name) except -1:
        place = self.all_columns.places.get(name)
        return self.all_columns.schema.position(name) if place is None else place

    cpdef Projection project(self, columns):
        if columns is None:
            return self.all_columns
        names = (columns,) if isinstance(columns, str) else tuple(columns)
        projection = self.projections.get(names)
        if projection is None:
            if len(self.projections) >= KEPT_PROJECTIONS:
                self.projections.clear()
            projection = self.projections[names] = Projection(
                self.all_columns.schema, [self.position(name) for name in names]
            )
        return projection

    cpdef Predicate predicate(self, where):
        cdef Predicate predicate = new_predicate(self.tree)
        if where is None:
            predicate.end_box()
        elif isinstance(where, list):
            if len(where) > MAX_BOXES:
                raise ValueError(f"a list of conditions holds at most {MAX_BOXES} of them")
            for box in where:
                add_box(self, predicate, box)
        else:
            add_box(self, predicate, where)
        predicate.finish()
        return predicate

    cpdef Predicate key_predicate(self, key):
        cdef Predicate predicate = new_predicate(self.tree)
        if len(key) != self.tree.dimensions:
            names = listing([self.all_columns.names[column] for column in self.tree.columns])
            raise TypeError(f"a key is one value for each of {names}, but {len(key)} were given")
        for column, value in zip(self.tree.columns, key):
            add_term(self, predicate, column, None if value is None else (value, value))
        predicate.end_box()
        predicate.finish()
        return predicate

    def same_key_as(self, row):
        """The rows with the index values of this one, which is checked as for an insert."""
        cdef Predicate predicate = new_predicate(self.tree)
        cdef Batch batch = Batch(self.tree.row_storages)
        cdef int storage
        self.fill_row(batch, row)
        for column in self.tree.columns:
            value, storage = batch.cell(column, 0), self.tree.storages[column]
            if storage == BYTES and value is not None:
                predicate.add_texts(value, value + b"\0")
            elif value is not None and value == value:
                predicate.add_numbers(ordinal_of(storage, value), ordinal_of(storage, value))
            predicate.end_term(column, False)
        predicate.end_box()
        predicate.finish()
        return predicate

    cpdef fill_row(self, Batch batch, row):
        """Make `row`, a dict or a tuple, the only row of the batch."""
        cdef Projection table = self.all_columns
        cdef int column
        values = row if type(row) is tuple else values_of(self, row)
        if len(values) != table.width:
            raise ValueError(
                f"a row has {table.width} values, for {listing(table.names)}, not {len(values)}"
            )
        batch.data.rows = 0
        batch.data.spilled = False
        reserve_rows(&batch.data, 1)
        for column in range(table.width):
            try:
                put_value(table, &batch.data, column, values[column])
            except (TypeError, ValueError) as error:
                raise restate(
                    error, f"row 0, column {brief(table.names[column])}: {error}"
                ) from None
        batch.data.rows = 1


cdef tuple values_of(Plan plan, row):
    names = plan.all_columns.names
    if type(row) is not dict:
        if isinstance(row, (tuple, list)):
            return tuple(row)
        if not isinstance(row, Mapping):
            raise TypeError(f"a row is a dict or a tuple, not {brief(row)}")
        row = dict(row)
    if len(row) == len(names):
        try:
            return tuple([(<dict>row)[name] for name in names])
        except KeyError:
            pass
    for name in row:
        plan.position(name)
    raise ValueError(f"the row lacks {listing([name for name in names if name not in row])}")


cdef int put_value(Projection table, Rowset* rows, int column, value) except -1:
    cdef int storage = rows.series[column].storage, overflow = 0
    cdef bint plain = (<const char*>table.plain)[column]
    cdef int64_t integer
    cdef uint64_t bits
    cdef double number
    cdef float single
    if plain and storage <= I64 and type(value) is int:
        integer = PyLong_AsLongLongAndOverflow(value, &overflow)
        bits = signed_ordinal(integer)
        if not overflow and lowest_ordinal(storage) <= bits <= highest_ordinal(storage):
            put_fixed(rows, column, &integer)
            return 0
    if not (plain and storage == F64 and isinstance(value, float)):
        value = table.types[column].store(value)
    if value is None:
        put_null(rows, column)
    elif storage == BYTES:
        put_text(rows, column, Text(<bytes?>value, len(value)), PRESENT)
    elif storage == F64:
        number = value
        put_fixed(rows, column, &number)
    elif storage == F32:
        single = value
        put_fixed(rows, column, &single)
    else:
        bits = <uint64_t><int64_t>value if storage <= I64 else <uint64_t>value
        put_fixed(rows, column, &bits)  # little-endian: a narrower type takes the low bytes
    return 0


cdef int add_box(Plan plan, Predicate predicate, box) except -1:
    if type(box) is not dict:
        if not isinstance(box, Mapping):
            raise TypeError(
                f"where is a dict from column to condition, or a list of such, not {brief(box)}"
            )
        box = dict(box)
    for name, condition in (<dict>box).items():
        add_term(plan, predicate, plan.position(name), condition)
    return predicate.end_box()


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


cdef int add_term(Plan plan, Predicate predicate, int column, condition) except -1:
    cdef Projection table = plan.all_columns
    cdef int storage = plan.tree.storages[column]
    cdef uint64_t low = lowest_ordinal(storage), high = highest_ordinal(storage)
    cdef bint quick = (<const char*>table.plain)[column] and condition is not None
    if quick and type(condition) is tuple and len(<tuple>condition) == 2:
        quick = read_plain(storage, (<tuple>condition)[0], &low)
        quick = quick and read_plain(storage, (<tuple>condition)[1], &high)
    elif quick:
        quick = read_plain(storage, condition, &low)
        high = low
    if quick and low <= high:
        predicate.add_numbers(low, high)
        return predicate.end_term(column, False)
    try:
        return add_alternatives(predicate, column, table.types[column], condition)
    except (TypeError, ValueError) as error:
        raise restate(error, f"column {brief(table.names[column])}: {error}") from None


cdef int add_alternatives(Predicate predicate, int column, kind, condition) except -1:
    cdef int storage = predicate.tree.storages[column]
    cdef bint nulls = False
    if isinstance(condition, (list, set, frozenset)) or (
        isinstance(condition, np.ndarray) and condition.ndim == 1
    ):
        if len(condition) > MAX_ALTERNATIVES - predicate.interval_count:
            raise ValueError(f"the lists of a query hold at most {MAX_ALTERNATIVES} values")
    else:
        condition = (condition,)
    intervals = []
    for alternative in condition:
        if alternative is None:
            nulls = True
        elif (interval := interval_of(kind, alternative)) is not None:
            intervals.append(interval)
    for low, high in united(intervals) if len(intervals) > 1 else intervals:
        if storage == BYTES:
            predicate.add_texts(low, high)
        else:
            predicate.add_numbers(ordinal_of(storage, low), ordinal_of(storage, high))
    return predicate.end_term(column, nulls)


cdef object interval_of(kind, condition):
    if isinstance(condition, tuple):
        if len(condition) != 2:
            raise ValueError(
                f"a range is a pair (low, high), not {brief(condition)}; a list means any of them"
            )
        return kind.interval(condition[0], condition[1])
    if isinstance(condition, Range):
        return kind.interval(
            condition.low,
            condition.high,
            condition.closed in ("both", "left"),
            condition.closed in ("both", "right"),
        )
    if isinstance(condition, Prefix):
        return kind.prefix(condition.text)
    return kind.interval(condition, condition)


def start_of(interval):
    return interval[0]


cdef list united(list intervals):
    """The same values as disjoint intervals in rising order. An end of None has no limit."""
    intervals.sort(key=start_of)
    result = []
    low, high = intervals[0]
    for start, end in intervals:
        if high is not None and start > high:
            result.append((low, high))
            low, high = start, end
        elif high is not None and (end is None or end > high):
            high = end
    result.append((low, high))
    return result
