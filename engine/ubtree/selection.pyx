"""How a table finds the rows of a condition. Every query and every change asks here."""

from ubtree.indexes.intervals cimport Forking, limits_ends, scan_backbone
from ubtree.indexes.marked cimport Marked
from ubtree.indexes.search cimport count_by_index, locate
from ubtree.indexes.terms cimport boxes_of
from ubtree.indexes.transforms cimport Measuring, add_hints
from ubtree.query.reading cimport count_rows
from ubtree.query.where cimport predicate_of


cpdef Selector select(Pool pool, TableState state, where):
    return narrowed(pool, state, predicate_of(state.plan, where))


cpdef Selector narrowed(Pool pool, TableState state, Predicate predicate):
    if type(state.plan.deriver) is Measuring and has_choice(state, predicate):
        add_hints(state, predicate)
    if not is_worth_narrowing(state, predicate):
        return predicate
    cdef Selector selector = locate(pool, state, predicate) if state.plan.indexes else None
    if selector is None and type(state.plan.deriver) is Forking:
        if limits_ends(<Forking>state.plan.deriver, predicate):
            return scan_backbone(pool, state, predicate)
    if selector is None and state.plan.bitmaps is not None:
        selector = state.plan.bitmaps.select(pool, state, predicate, boxes_of(predicate))
    return predicate if selector is None else selector


cpdef int64_t count_matching(Pool pool, TableState state, where) except -1:
    """As far as an index or a bitmap settles it, the rows are not read."""
    cdef Predicate predicate = predicate_of(state.plan, where)
    cdef int64_t count = 0
    if state.plan.indexes and is_worth_narrowing(state, predicate):
        if count_by_index(pool, state, predicate, &count):
            return count
    cdef Selector selector = narrowed(pool, state, predicate)
    if state.plan.bitmaps is not None and isinstance(selector, Marked):
        count = (<Marked>selector).set_aside_sure_rows()
        return count + count_rows(pool, state.plan, state.root, selector)
    return count_rows(pool, state.plan, state.root, selector)


cdef inline bint is_worth_narrowing(TableState state, Predicate predicate) noexcept:
    return len(state.companions) and has_choice(state, predicate)


cdef inline bint has_choice(TableState state, Predicate predicate) noexcept:
    return state.root.height > 1 and not (predicate.everything or predicate.nothing)
