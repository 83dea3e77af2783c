from ubtree.session.transactions cimport Session


cdef enum:
    LEFT_TO_BULK = -2

cdef enum Change:
    INSERT
    UPSERT
    UPDATE
    DELETE


# In the caller's open transaction. The arguments are `row` and `on`, or `where` and `values`.
# Returns the number of rows that were added or matched; or LEFT_TO_BULK, and nothing has changed.
cdef int change_in_place(Session session, str name, Change change, first, second) except -1
