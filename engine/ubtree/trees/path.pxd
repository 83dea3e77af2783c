from libc.stdint cimport uint8_t

from ubtree.storage.frames cimport Frame
from ubtree.storage.rowset cimport Rowset
from ubtree.storage.writer cimport Writer
from ubtree.trees.summary cimport Summary
from ubtree.trees.tree cimport MAX_HEIGHT, Tree


# Indexed by level. The frames from `bottom` up to the root are pinned.
cdef struct Path:
    Frame* frames[MAX_HEIGHT]
    Py_ssize_t entries[MAX_HEIGHT]
    int bottom
    int height


cdef inline uint8_t* lowest_page(Path* path) noexcept nogil:
    return path.frames[path.bottom].data


cdef void release(Path* path) noexcept nogil
# Make every page writable, by a copy if need be. On failure nothing has changed.
cdef int thaw(Writer writer, Path* path) except -1 nogil
# Add a row or an entry to the lowest page, which has room, and widen the boxes above it.
cdef void append(
    Tree tree, Path* path, const Rowset* items, Py_ssize_t item, const Summary* summary
) noexcept nogil
