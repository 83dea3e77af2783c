from ubtree.catalog.state_map cimport StateMap


# The stored form of these tables, in which one that is not there is null.
cdef bytes encode_entries(StateMap tables, names)
