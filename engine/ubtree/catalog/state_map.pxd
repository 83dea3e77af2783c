from ubtree.indexes.table_state cimport TableState


cdef class StateMap:
    cdef dict shared  # with copies; no name in it ever comes, goes or gets another version
    cdef dict own  # what differs from it; None for a dropped table

    cpdef TableState get(self, name)
    cpdef StateMap copy(self)
    # Turn an empty one into a copy. It makes no object, and so lets no other thread run.
    cdef int become(self, StateMap other) except -1
    # The names that one of the two lacks or has in another version.
    cpdef list differences(self, StateMap other)
    cdef dict merged(self)
