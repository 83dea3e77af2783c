from libc.stdint cimport uint8_t, uint64_t

from ubtree.columns.rowset cimport Rowset
from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.frames cimport Frame, pin_if_ready
from ubtree.storage.page cimport Ref
from ubtree.storage.stats cimport DATA, INDEX, Counters
from ubtree.storage.writer cimport Writer
from ubtree.trees.summary cimport Summary
from ubtree.trees.tree cimport MAX_HEIGHT, Tree


# Clear the bits of the page's rows that differ from `rows[row]` in a column. Spilled values count
# as different, and NaN clears only the nulls.
cdef void keep_equal(
    Tree tree, const uint8_t* page, int column, const Rowset* rows, Py_ssize_t row, uint64_t* mask
) noexcept nogil
# A row of the data page with the key of `rows[row]`, or -1. That key has no null, NaN or stub.
cdef Py_ssize_t find_key(
    Tree tree, const uint8_t* page, const Rowset* rows, Py_ssize_t row
) noexcept nogil
# Whether the key is one that `find_key` takes, and that the tree does not cut off.
cdef bint is_plain_key(Tree tree, const Rowset* rows, Py_ssize_t row) noexcept nogil


# Indexed by level. The frames from `bottom` up to the root are pinned.
cdef struct Path:
    Frame* frames[MAX_HEIGHT]
    Py_ssize_t entries[MAX_HEIGHT]
    int bottom
    int height


cdef inline uint8_t* lowest_page(Path* path) noexcept nogil:
    return path.frames[path.bottom].data


cdef inline Frame* page_of(
    Tree tree, Pool pool, const Ref* ref, int level, Counters* counters, bint wait
) except? NULL nogil:
    """Without `wait` it may be called with the GIL, and gives NULL unless the page is cached."""
    if wait:
        return tree.fetch(pool, ref, level, counters)
    cdef Frame* frame = NULL if pool.abandoned else pin_if_ready(&pool.frames, ref)
    if frame == NULL:
        return NULL
    counters.logical_reads[<int>(INDEX if level else DATA)] += 1
    return tree.accept(frame, level)


cdef void release(Path* path) noexcept nogil
# Make every page writable, by a copy if need be. On failure nothing has changed.
cdef int make_writable(Writer writer, Path* path) except -1 nogil
# Add a row or an entry to the lowest page, which has room, and widen the boxes above it. For a
# row, the writer's encoder has found that room.
cdef void append(
    Tree tree, Writer writer, Path* path, const Rowset* items, Py_ssize_t item,
    const Summary* summary,
) noexcept nogil
# Have the entries above the lowest page allow for what it has gained.
cdef void widen(Tree tree, Path* path, const Summary* summary) noexcept nogil
# Set the count, the flags, the zone maps and the box of an entry.
cdef void describe(
    Tree tree, uint8_t* page, Py_ssize_t entry, const Summary* summary
) noexcept nogil
