"""The quick way to insert one row: append it to its data page and widen the entries above.

All that can fail is done before the first byte changes, so no savepoint is needed. In an ordered
tree, a row that needs more than this, such as a split, is left to a merge.
"""

from libc.stdint cimport uint8_t
from libc.string cimport memset

from ubtree.storage.page cimport Ref
from ubtree.storage.rowset cimport Rowset, addresses
from ubtree.storage.slotted cimport Slot
from ubtree.trees.find cimport find_key, is_plain_key
from ubtree.trees.path cimport Path, append, lowest_page, release, thaw
from ubtree.trees.rstar.inserter cimport insert_one
from ubtree.trees.summary cimport Summary, summarise_rows
from ubtree.trees.tree cimport (
    Separator,
    children,
    firsts,
    lasts,
    make_root,
    separator_at,
    tail_slot,
)


cdef Root insert_in_place(Tree tree, Writer writer, Root root, Batch row):
    """The new root, or None if nothing was done."""
    cdef Ref ref = root.ref
    cdef bint done
    if not root.height or tree.leaf.heap_of(&row.data, 0, 1) > tree.heap_limit:
        return None
    if not tree.ordered:
        return insert_one(tree, writer, root, &row.data)
    with nogil:
        done = insert(tree, writer, &ref, root.height, &row.data)
    return make_root(ref, root.height, root.rows + 1) if done else None


cdef bint insert(Tree tree, Writer writer, Ref* root, int height, Rowset* row) except -1 nogil:
    cdef Path path
    cdef Summary summary
    cdef const Ref* ref = root
    cdef const uint8_t* page = NULL
    cdef int level
    path.bottom = path.height = height
    tree.address_rows(row, 0, 1)
    try:
        for level in range(height - 1, -1, -1):
            path.frames[level] = tree.fetch(writer.pool, ref, level, &writer.counters)
            path.bottom = level
            page = lowest_page(&path)
            if level:
                path.entries[level] = tree.route(page, row, 0)
                ref = &children(page)[path.entries[level]]
        if not tree.leaf.has_room(page, row, 0) or (tree.unique and may_repeat(tree, page, row)):
            return False
        thaw(writer, &path)
        summarise_rows(tree, row, 0, 1, &summary)
        append(tree, &path, row, 0, &summary)
        for level in range(1, height):
            widen_region(tree, path.frames[level].data, path.entries[level], row)
        root[0] = path.frames[height - 1].ref
        return True
    finally:
        release(&path)


cdef inline void widen_region(
    Tree tree, uint8_t* page, Py_ssize_t entry, const Rowset* row
) noexcept nogil:
    cdef Separator separator = separator_at(page, entry)
    if tree.is_below(row, 0, &separator):
        firsts(page)[entry] = addresses(row)[0]
        memset(<uint8_t*>separator.tail.start, 0, separator.tail.length)
        tail_slot(page, entry)[0] = Slot(0, 0)
    if tree.bounded and lasts(page)[entry] < addresses(row)[0]:
        lasts(page)[entry] = addresses(row)[0]


cdef bint may_repeat(Tree tree, const uint8_t* page, const Rowset* row) noexcept nogil:
    """Whether the page holds the row's key, or the key is too long to be sure or not allowed."""
    return not is_plain_key(tree, row, 0) or find_key(tree, page, row, 0) >= 0
