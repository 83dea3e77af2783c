"""Predicates to and from plain Python values, for what plans a search in Python."""

from ubtree.columns.rowset cimport BYTES
from ubtree.curves.ordinals cimport highest_ordinal, ordinal_of
from ubtree.query.filter cimport HINT, VALUE, Interval
from ubtree.query.predicate cimport new_predicate
from ubtree.trees.selector cimport Selector
from ubtree.trees.tree cimport Tree


cdef list intervals_of(const Term* term):
    cdef const Interval* interval
    cdef Py_ssize_t i
    intervals = []
    for i in range(term.count):
        interval = &term.intervals[i]
        end = None
        if term.storage == BYTES:
            start = (<const char*>interval.start.start)[:interval.start.length]
            if interval.end.start != NULL:
                end = (<const char*>interval.end.start)[:interval.end.length]
        else:
            start = interval.low
            if interval.high < highest_ordinal(term.storage):
                end = interval.high + 1
        intervals.append((start, end))
    return intervals


cdef list boxes_of(Predicate predicate):
    """Each is a list of (column, intervals, nulls). A term on two columns has the column -1."""
    cdef const Term* term
    cdef Py_ssize_t b, t
    boxes = []
    for b in range(predicate.box_count):
        box = []
        for t in range(predicate.boxes[b].count):
            term = &predicate.boxes[b].terms[t]
            if term.form == VALUE:
                box.append((term.column, intervals_of(term), term.nulls))
            elif term.form != HINT:
                box.append((-1, [], False))
        boxes.append(box)
    return boxes


def within(Tree tree not None, int column, ranges):
    """The rows whose unsigned integer lies in any of these closed, disjoint and rising ranges."""
    cdef Predicate predicate = new_predicate(tree)
    for low, high in ranges:
        predicate.add_numbers(low, high)
    predicate.end_term(column, False)
    predicate.end_box()
    predicate.finish()
    return predicate


def texts_from(Tree tree not None, int column, bytes start not None, bytes end):
    """The rows whose text is at least `start`, and less than `end` unless that is None."""
    cdef Predicate predicate = new_predicate(tree)
    predicate.add_texts(start, end)
    predicate.end_term(column, False)
    predicate.end_box()
    predicate.finish()
    return predicate


def equal_to(Tree tree not None, columns, values):
    """The rows with these stored values, of which none is missing."""
    return equal_to_any(tree, columns, [values])


def equal_to_any(Tree tree not None, columns, keys):
    """The same for any of several lists of values."""
    cdef Predicate predicate = new_predicate(tree)
    cdef int storage
    for values in keys:
        for column, value in zip(columns, values):
            storage = tree.row_storages[column]
            if storage == BYTES:
                predicate.add_texts(value, value + b"\0")
            else:
                predicate.add_numbers(ordinal_of(storage, value), ordinal_of(storage, value))
            predicate.end_term(column, False)
        predicate.end_box()
    predicate.finish()
    return predicate


def wants_all(Selector selector not None):
    return selector.everything
