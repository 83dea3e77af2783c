"""How a table finds the rows of a condition. Every query and every change asks here."""

from ubtree.query.where cimport predicate_of


cpdef Selector select(Pool pool, TableState state, where):
    return narrowed(pool, state, predicate_of(state.plan, where))


cpdef Selector narrowed(Pool pool, TableState state, Predicate predicate):
    return predicate
