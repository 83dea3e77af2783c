from ubtree.query.filter cimport Term
from ubtree.query.predicate cimport Predicate


# Half-open, of ordinals or of text. An end of None has no limit.
cdef list intervals_of(const Term* term)
cdef list boxes_of(Predicate predicate)
