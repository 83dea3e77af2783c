"""The quick way to insert one row: append it to its data page and widen the entries above.

All that can fail is done before the first byte changes, so no savepoint is needed. A row that
needs more than this, such as a split, is left to a merge.
"""

from libc.stdint cimport uint8_t, uint16_t
from libc.string cimport memcpy, memset

from ubtree.storage.frames cimport Frame, unpin
from ubtree.storage.page cimport Ref, header
from ubtree.storage.rowset cimport Rowset
from ubtree.storage.slotted cimport Slot
from ubtree.storage.writer cimport is_writable
from ubtree.trees.find cimport find_key, is_plain_key
from ubtree.trees.summary cimport Summary, summarise_rows
from ubtree.trees.tree cimport (
    FULL,
    MAX_HEIGHT,
    Separator,
    children,
    fills,
    firsts,
    flags,
    highs,
    lasts,
    lows,
    make_root,
    row_counts,
    separator_at,
    tail_slot,
)


# Indexed by level.
cdef struct Path:
    Frame* frames[MAX_HEIGHT]
    Frame* copies[MAX_HEIGHT]
    Py_ssize_t entries[MAX_HEIGHT]
    int height


cdef Root insert_in_place(Tree tree, Writer writer, Root root, Batch row):
    """The new root, or None if nothing was done."""
    cdef Ref ref = root.ref
    cdef bint done
    if not root.height or tree.leaf.heap_of(&row.data, 0, 1) > tree.heap_limit:
        return None
    with nogil:
        done = insert(tree, writer, &ref, root.height, &row.data)
    return make_root(ref, root.height, root.rows + 1) if done else None


cdef bint insert(Tree tree, Writer writer, Ref* root, int height, Rowset* row) except -1 nogil:
    cdef Path path
    cdef const Ref* ref = root
    cdef const uint8_t* page = NULL
    cdef int level
    path.height = height
    for level in range(height):
        path.frames[level] = path.copies[level] = NULL
    tree.address_rows(row, 0, 1)
    try:
        for level in range(height - 1, -1, -1):
            path.frames[level] = tree.fetch(writer.pool, ref, level, &writer.counters)
            page = path.frames[level].data
            if level:
                path.entries[level] = tree.route(page, row, 0)
                ref = &children(page)[path.entries[level]]
        if not tree.leaf.has_room(page, row, 0) or (tree.unique and may_repeat(tree, page, row)):
            return False
        copy_frozen(writer, &path)
        change(tree, &path, row)
        root[0] = frame_to_change(&path, height - 1).ref
        return True
    finally:
        for level in range(height):
            if path.frames[level] != NULL:
                unpin(path.frames[level])
            if path.copies[level] != NULL:
                unpin(path.copies[level])


cdef inline Frame* frame_to_change(Path* path, int level) noexcept nogil:
    return path.copies[level] if path.copies[level] != NULL else path.frames[level]


cdef int copy_frozen(Writer writer, Path* path) except -1 nogil:
    """Copy the pages that someone may be reading or that the disk already has."""
    cdef bint complete = False
    cdef Frame* old
    cdef Frame* new
    cdef int level
    try:
        for level in range(path.height):
            old = path.frames[level]
            if not is_writable(writer, old):
                writer.space.expect(old.ref.page, 1, old.ref.epoch, path.height)
                new = path.copies[level] = writer.new_page(header(old.data).type, level)
                memcpy(new.data, old.data, writer.pool.page_size)
                header(new.data).ref = new.ref
                new.verified = old.verified
        complete = True
    finally:
        for level in range(path.height):
            if path.copies[level] != NULL:
                old = path.frames[level] if complete else path.copies[level]
                writer.free_page(&old.ref)
    return 0


cdef void change(Tree tree, Path* path, const Rowset* row) noexcept nogil:
    cdef Frame* below = frame_to_change(path, 0)
    cdef Summary summary
    cdef uint8_t* page
    cdef Py_ssize_t entry
    cdef int level
    tree.leaf.append(below.data, row, 0, 1)
    summarise_rows(tree, row, 0, 1, &summary)
    for level in range(1, path.height):
        page, entry = frame_to_change(path, level).data, path.entries[level]
        children(page)[entry] = below.ref
        if level == 1:
            fills(page)[entry] = <uint16_t>(tree.leaf.page_load(below.data) * FULL + 0.5)
        widen(tree, page, entry, row, &summary)
        below = frame_to_change(path, level)


cdef inline void widen(
    Tree tree, uint8_t* page, Py_ssize_t entry, const Rowset* row, const Summary* summary
) noexcept nogil:
    cdef Separator separator = separator_at(page, entry)
    cdef int axis
    if tree.is_below(row, 0, &separator):
        firsts(page)[entry] = summary.first
        memset(<uint8_t*>separator.tail.start, 0, separator.tail.length)
        tail_slot(page, entry)[0] = Slot(0, 0)
    row_counts(page)[entry] += 1
    flags(page)[entry] |= summary.flags
    if not tree.bounded:
        return
    if lasts(page)[entry] < summary.last:
        lasts(page)[entry] = summary.last
    for axis in range(tree.dimensions):
        lows(page, axis)[entry] = min(lows(page, axis)[entry], summary.lows[axis])
        highs(page, axis)[entry] = max(highs(page, axis)[entry], summary.highs[axis])


cdef bint may_repeat(Tree tree, const uint8_t* page, const Rowset* row) noexcept nogil:
    """Whether the page holds the row's key, or the key is too long to be sure or not allowed."""
    return not is_plain_key(tree, row, 0) or find_key(tree, page, row, 0) >= 0
