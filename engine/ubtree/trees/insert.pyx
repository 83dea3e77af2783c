"""The quick way to insert one row: append it to its data page and widen the entries above.

All that can fail is done before the first byte changes, so no savepoint is needed. In an ordered
tree, a full page is split by a merge, and a row that needs more than that is left to a load.
"""

from libc.stdint cimport uint8_t

from ubtree.columns.rowset cimport Rowset, addresses
from ubtree.storage.frames cimport Frame
from ubtree.storage.page cimport Ref
from ubtree.storage.stats cimport Counters
from ubtree.storage.writer cimport is_writable
from ubtree.trees.path cimport Path, append, find_key, is_plain_key, make_writable, page_of, release
from ubtree.trees.rstar.inserter cimport insert_one
from ubtree.trees.summary cimport Summary, summarise_rows
from ubtree.trees.ties cimport prober_of, route_tie, ties_with
from ubtree.trees.tree cimport (
    Separator,
    children,
    erase_tail,
    last_at,
    make_root,
    separator_at,
    set_first,
    set_last,
)

from ubtree.trees.bulk.bulk_insert import Duplicate, Merge


cdef enum Result:
    FAILED = -1
    DONE
    MAY_WAIT
    NO_ROOM
    REFUSED


cdef Root insert_in_place(Tree tree, Writer writer, Root root, Batch row, double fill):
    """The new root, or None if nothing was done."""
    cdef Ref ref = root.ref
    cdef Counters before = writer.counters
    cdef Result result
    if not root.height or tree.leaf.heap_of(&row.data, 0, 1) > tree.heap_limit:
        return None
    if not tree.ordered:
        return insert_one(tree, writer, root, &row.data)
    tree.address_rows(&row.data, 0, 1)
    result = insert(tree, writer, &ref, root.height, &row.data, False)
    if result == MAY_WAIT:
        writer.counters = before
        with nogil:
            result = insert(tree, writer, &ref, root.height, &row.data, True)
    if result == NO_ROOM and fill:
        return split_for(tree, writer, root, row, fill)
    return make_root(ref, root.height, root.rows + 1) if result == DONE else None


cdef Root split_for(Tree tree, Writer writer, Root root, Batch row, double fill):
    cdef bint done = False
    merge = Merge(tree, writer, fill, (row,))
    writer.savepoint()
    try:
        root = merge.apply(root)
        done = not merge.doubtful
    except Duplicate:  # a load will name it
        pass
    finally:
        if done:
            writer.release()
        else:
            writer.rollback()
    return root if done else None


cdef Result insert(
    Tree tree, Writer writer, Ref* root, int height, Rowset* row, bint wait
) except FAILED nogil:
    """Without `wait`, it gives up wherever it might need the disk."""
    cdef Path path
    cdef Summary summary
    cdef const Ref* ref = root
    cdef const uint8_t* page = NULL
    cdef Frame* frame
    cdef int level
    path.bottom = path.height = height
    try:
        for level in range(height - 1, -1, -1):
            frame = page_of(tree, writer.pool, ref, level, &writer.counters, wait)
            if frame == NULL:
                return MAY_WAIT
            path.frames[level], path.bottom = frame, level
            if not (wait or is_writable(writer, frame)):
                return MAY_WAIT
            page = frame.data
            if level:
                path.entries[level] = tree.route(page, row, 0)
                if tree.tie_count and ties_with(tree, page, path.entries[level], row, 0):
                    if not wait:
                        return MAY_WAIT
                    path.entries[level] = route_tie(
                        prober_of(tree, writer.pool, &writer.counters), page, 0,
                        path.entries[level], row, 0,
                    )
                ref = &children(page)[path.entries[level]]
        if tree.unique and may_repeat(tree, page, row):
            return REFUSED
        if not writer.encoder.measure_with(tree.leaf, page, row, 0):
            return NO_ROOM
        if wait:
            make_writable(writer, &path)
        summarise_rows(tree, row, 0, 1, &summary)
        append(tree, writer, &path, row, 0, &summary)
        for level in range(1, height):
            widen_region(tree, path.frames[level].data, path.entries[level], row)
        root[0] = path.frames[height - 1].ref
        return DONE
    finally:
        release(&path)


cdef inline void widen_region(
    Tree tree, uint8_t* page, Py_ssize_t entry, const Rowset* row
) noexcept nogil:
    cdef Separator separator = separator_at(page, entry)
    if tree.is_below(row, 0, &separator):
        set_first(page, entry, addresses(row)[0])
        erase_tail(page, entry)
    if tree.bounded and last_at(page, entry) < addresses(row)[0]:
        set_last(page, entry, addresses(row)[0])


cdef bint may_repeat(Tree tree, const uint8_t* page, const Rowset* row) noexcept nogil:
    """Whether the page holds the row's key, or the key is too long to be sure or not allowed."""
    return not is_plain_key(tree, row, 0) or find_key(tree, page, row, 0) >= 0
