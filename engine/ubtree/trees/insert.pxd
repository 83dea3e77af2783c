from ubtree.storage.batch cimport Batch
from ubtree.storage.writer cimport Writer
from ubtree.trees.tree cimport Root, Tree


cdef Root insert_in_place(Tree tree, Writer writer, Root root, Batch row)
