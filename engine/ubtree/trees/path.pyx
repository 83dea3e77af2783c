"""The pages from the root down to where something is inserted, and changing them in place."""

from libc.string cimport memcpy

from ubtree.storage.frames cimport unpin
from ubtree.storage.page cimport header
from ubtree.storage.writer cimport is_writable
from ubtree.trees.summary cimport stored_fill
from ubtree.trees.tree cimport children, fills, flags, highs, lows, row_counts


cdef void release(Path* path) noexcept nogil:
    while path.bottom < path.height:
        unpin(path.frames[path.bottom])
        path.bottom += 1


cdef int thaw(Writer writer, Path* path) except -1 nogil:
    """Copy the pages that someone may be reading or that the disk already has."""
    cdef Frame* copies[MAX_HEIGHT]
    cdef bint complete = False
    cdef Frame* old
    cdef Frame* new
    cdef int level
    for level in range(path.bottom, path.height):
        copies[level] = NULL
    try:
        for level in range(path.bottom, path.height):
            old = path.frames[level]
            if not is_writable(writer, old):
                writer.space.expect(old.ref.page, 1, old.ref.epoch, path.height)
                new = copies[level] = writer.new_page(header(old.data).type, level)
                memcpy(new.data, old.data, writer.pool.page_size)
                header(new.data).ref = new.ref
                new.verified = old.verified
        complete = True
    finally:
        for level in range(path.bottom, path.height):
            old = copies[level]
            if old != NULL:
                if complete:
                    old, path.frames[level] = path.frames[level], old
                writer.free_page(&old.ref)
                unpin(old)
    for level in range(path.bottom + 1, path.height):
        children(path.frames[level].data)[path.entries[level]] = path.frames[level - 1].ref
    return 0


cdef void append(
    Tree tree, Path* path, const Rowset* items, Py_ssize_t item, const Summary* summary
) noexcept nogil:
    cdef uint8_t* page = lowest_page(path)
    cdef Py_ssize_t entry
    cdef int level, axis
    if path.bottom:
        tree.index.append(page, items, item, item + 1)
    else:
        tree.leaf.append(page, items, item, item + 1)
        if path.height > 1:
            fills(path.frames[1].data)[path.entries[1]] = stored_fill(tree.leaf.page_load(page))
    for level in range(path.bottom + 1, path.height):
        page, entry = path.frames[level].data, path.entries[level]
        row_counts(page)[entry] += summary.rows
        flags(page)[entry] |= summary.flags
        for axis in range(tree.dimensions if tree.bounded else 0):
            lows(page, axis)[entry] = min(lows(page, axis)[entry], summary.lows[axis])
            highs(page, axis)[entry] = max(highs(page, axis)[entry], summary.highs[axis])
