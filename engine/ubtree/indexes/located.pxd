from ubtree.storage.batch cimport Batch
from ubtree.trees.selector cimport Selector
from ubtree.trees.tree cimport Tree


# What `exact` wants, looked for only where these rows can lie. A locator has a value for each
# axis of the tree, and room for an address.
cdef Selector located(Tree tree, Batch locators, Selector exact)
