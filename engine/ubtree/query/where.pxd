from ubtree.query.plan cimport Plan
from ubtree.query.predicate cimport Predicate


cpdef Predicate predicate_of(Plan plan, where)
cpdef Predicate key_predicate(Plan plan, key)
# One value for each key column, out of a key in which an extent may be a pair.
cdef tuple flat_key(Plan plan, tuple key)
