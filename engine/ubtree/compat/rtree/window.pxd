from ubtree.trees.selector cimport Selector


# The entries that intersect a box or lie `within` it, in a table as walks.pxd describes.
# The box must outlive the selector.
cdef Selector window(const double* box, int dimension, bint within)
