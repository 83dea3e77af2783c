"""How a table finds the rows of a condition. Every query and every change asks here."""

from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport uint64_t

from ubtree.indexes.bitmap_scan cimport BitmapScan
from ubtree.indexes.index_search cimport count_by_index, is_for_single_searches, locate
from ubtree.indexes.terms cimport boxes_of
from ubtree.query.reading cimport count_rows
from ubtree.query.where cimport predicate_of
from ubtree.storage.stats cimport add_counters
from ubtree.trees.tree cimport KEY_ORDER
from ubtree.trees.union cimport Union

from collections.abc import Mapping
from functools import partial

from ubtree.query.geometry.spatial_where import spatial_selector


cdef enum:
    MOST_LOCATORS = 8388608  # that are held for one list of dicts
    LOCATORS_FOR_A_SELECTOR = 64  # take as much memory as it does
    MOST_BOXES_TOGETHER = 256


cpdef Selector select(Pool pool, TableState state, where):
    if is_spatial(state, where):
        narrow = partial(narrowed, pool, state)
        return spatial_selector(state.definition.locations, where, state.root.rows, narrow)
    return narrowed(pool, state, predicate_of(state.plan, where, state.root.rows))


cpdef bint is_spatial(TableState state, where) except -1:
    """Whether it has a condition on a geometry, or on a pair of columns."""
    if type(where) is not dict:
        if isinstance(where, list):
            for box in where:
                if not isinstance(box, list) and is_spatial(state, box):
                    return True
        return where is not None and isinstance(where, Mapping) and is_spatial(state, dict(where))
    for name, condition in (<dict>where).items():
        if type(name) is not str and isinstance(name, tuple):
            return True
        if type(condition) is tuple and len(<tuple>condition) == 2:
            continue  # the usual case, in which a geometry can only be asked for any value
        if name in state.definition.geometry_names:
            return True
    return False


cpdef Selector narrowed(Pool pool, TableState state, Predicate predicate):
    if state.plan.deriver is not None and has_choice(state, predicate):
        state.plan.deriver.add_hints(predicate, state.statistics)
    if not has_choice(state, predicate):
        return predicate
    cdef Selector selector = None
    if state.plan.indexes:
        if predicate.box_count > 1 and is_for_single_searches(state, predicate):
            return locate_each(pool, state, predicate)
        selector = locate(pool, state, predicate)
    if selector is None:
        selector = without_index(pool, state, predicate)
    return united([], 0, selector, predicate) if is_better_apart(selector) else selector


cdef Selector without_index(Pool pool, TableState state, Predicate predicate):
    cdef Selector selector = None
    if state.plan.deriver is not None and state.plan.deriver.can_search(predicate):
        return state.plan.deriver.search(pool, state, predicate)
    if state.plan.bitmaps is not None:
        selector = state.plan.bitmaps.select(pool, state, predicate, boxes_of(predicate))
    return predicate if selector is None else selector


cdef Selector locate_each(Pool pool, TableState state, Predicate predicate):
    """Ask the secondary indexes about each dict of a list, as its own query would.

    Searched together, the dicts would share one budget, and every page would be tested against all.
    """
    cdef Predicate part
    cdef Selector selector
    cdef uint64_t locators = 0
    found, rest = [], []
    for boxes in families_of(predicate):
        part = predicate.part(boxes)
        selector = None
        if locators + len(found) * LOCATORS_FOR_A_SELECTOR < MOST_LOCATORS:
            selector = locate(pool, state, part)
        add_counters(&predicate.counters, &part.counters, 1)
        if selector is None:
            rest += boxes
        else:
            found.append(selector)
            locators += selector.count
        PyErr_CheckSignals()
    selector = without_index(pool, state, predicate.part(sorted(rest))) if rest else None
    return united(found, locators, selector, predicate)


cdef list families_of(Predicate predicate):
    """The numbers of the boxes that stand for each dict."""
    cdef Py_ssize_t b
    families = {}
    for b in range(predicate.box_count):
        families.setdefault(predicate.boxes[b].family, []).append(b)
    return list(families.values())


cdef bint is_better_apart(Selector selector) noexcept:
    """A predicate tests a page against all its boxes from the first to the last that meet it.

    In several dimensions, many of those in between do not meet it.
    """
    if type(selector) is not Predicate:
        return False
    cdef Predicate predicate = <Predicate>selector
    cdef Py_ssize_t pruning = 0, b, t
    if predicate.tree.ordering == KEY_ORDER or predicate.box_count <= (
        MOST_BOXES_TOGETHER if predicate.tree.ordered else MOST_BOXES_TOGETHER // 8
    ):
        return False
    for b in range(predicate.box_count):
        for t in range(predicate.boxes[b].count):
            if predicate.boxes[b].terms[t].axis >= 0:
                pruning += 1
                break
    return 2 * pruning > predicate.box_count


cdef Union united(list found, uint64_t locators, Selector rest, Predicate whole):
    if is_better_apart(rest):
        found += [(<Predicate>rest).part(boxes) for boxes in families_of(<Predicate>rest)]
    elif rest is not None:
        found.append(rest)
    cdef Union selector = Union(found, whole)
    selector.count, selector.rest = locators, rest
    return selector


cpdef int64_t count_matching(Pool pool, TableState state, where) except -1:
    """As far as an index or a bitmap settles it, the rows are not read."""
    if is_spatial(state, where):
        return count_rows(pool, state.plan, state.root, select(pool, state, where))
    cdef Predicate predicate = predicate_of(state.plan, where, state.root.rows)
    cdef int64_t count = 0
    if state.plan.indexes and has_choice(state, predicate):
        if count_by_index(pool, state, predicate, &count):
            return count
    cdef Selector selector = narrowed(pool, state, predicate)
    if state.plan.bitmaps is not None and isinstance(selector, BitmapScan):
        count = (<BitmapScan>selector).set_aside_sure_rows()
        return count + count_rows(pool, state.plan, state.root, selector)
    return count_rows(pool, state.plan, state.root, selector)


cdef inline bint has_choice(TableState state, Predicate predicate) noexcept:
    return state.root.height > 1 and not (predicate.everything or predicate.nothing)
