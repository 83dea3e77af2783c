from ubtree.query.geometry.spatial_term cimport SpatialTerm
from ubtree.trees.selector cimport Selector


cdef class SpatialSelector(Selector):
    cdef Selector others
    cdef SpatialTerm term
    cdef bint lists_all  # whether no page counts as inside, so that the term sees every row
    # As a node's first box: all its rows meet `others`, which is not asked about them again.
    cdef int mark
