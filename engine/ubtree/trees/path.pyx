"""The way from the root to the place of one row: finding its key, and changing the pages in place.

The rows of a data page may lie in any order.
"""

from libc.stdint cimport uint64_t

from ubtree.columns.rowset cimport BYTES, NULL_VALUE, PRESENT, Series, state_at, text_at
from ubtree.curves.ordinals cimport read_ordinal
from ubtree.native cimport lowest_bit
from ubtree.storage.column_view cimport (
    ColumnView,
    keep_equal_texts,
    null_bits,
    open_column,
    page_generation,
    take_spilled,
    warm_column,
)
from ubtree.storage.frames cimport unpin
from ubtree.storage.masks cimport fill_mask, words_for
from ubtree.storage.page cimport header
from ubtree.storage.slotted cimport MASK_WORDS
from ubtree.storage.writer cimport is_writable
from ubtree.trees.ranges cimport filter_column
from ubtree.trees.summary cimport stored_fill
from ubtree.trees.tree cimport (
    KEY_BYTES,
    Axis,
    children,
    fills,
    flags_at,
    generation_flag,
    highs,
    lows,
    rows_at,
    set_flags,
    set_rows,
    zone_highs,
    zone_lows,
)


cdef void release(Path* path) noexcept nogil:
    while path.bottom < path.height:
        unpin(path.frames[path.bottom])
        path.bottom += 1


cdef int make_writable(Writer writer, Path* path) except -1 nogil:
    """Copy the pages that someone may be reading or that the disk already has."""
    cdef Frame* copies[MAX_HEIGHT]
    cdef bint complete = False
    cdef Frame* old
    cdef int level
    for level in range(path.bottom, path.height):
        copies[level] = NULL
    try:
        for level in range(path.bottom, path.height):
            old = path.frames[level]
            if not is_writable(writer, old):
                writer.space.expect(old.ref.page, 1, old.ref.epoch, path.height)
                copies[level] = writer.copy_page(old)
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
    Tree tree, Writer writer, Path* path, const Rowset* items, Py_ssize_t item,
    const Summary* summary,
) noexcept nogil:
    if path.bottom:
        tree.index.append(lowest_page(path), items, item, item + 1)
    else:
        writer.encoder.write(tree.leaf, lowest_page(path))
    widen(tree, path, summary)


cdef void widen(Tree tree, Path* path, const Summary* summary) noexcept nogil:
    cdef uint8_t* page = lowest_page(path)
    cdef Py_ssize_t entry
    cdef uint64_t flags = summary.flags
    cdef int level, axis, zone
    if not path.bottom:
        flags |= generation_flag(tree, page_generation(page))
        if path.height > 1:
            fills(path.frames[1].data)[path.entries[1]] = stored_fill(tree.leaf.page_load(page))
    for level in range(path.bottom + 1, path.height):
        page, entry = path.frames[level].data, path.entries[level]
        set_rows(page, entry, rows_at(page, entry) + summary.rows)
        set_flags(page, entry, flags_at(page, entry) | flags)
        for zone in range(tree.zone_count):
            zone_lows(tree, page, zone)[entry] = min(
                zone_lows(tree, page, zone)[entry], summary.zone_lows[zone]
            )
            zone_highs(tree, page, zone)[entry] = max(
                zone_highs(tree, page, zone)[entry], summary.zone_highs[zone]
            )
        for axis in range(tree.dimensions if tree.bounded else 0):
            lows(page, axis)[entry] = min(lows(page, axis)[entry], summary.lows[axis])
            highs(page, axis)[entry] = max(highs(page, axis)[entry], summary.highs[axis])


cdef void describe(
    Tree tree, uint8_t* page, Py_ssize_t entry, const Summary* summary
) noexcept nogil:
    cdef int axis, zone
    set_rows(page, entry, summary.rows)
    set_flags(page, entry, summary.flags)
    for zone in range(tree.zone_count):
        zone_lows(tree, page, zone)[entry] = summary.zone_lows[zone]
        zone_highs(tree, page, zone)[entry] = summary.zone_highs[zone]
    if tree.bounded:
        for axis in range(tree.dimensions):
            lows(page, axis)[entry] = summary.lows[axis]
            highs(page, axis)[entry] = summary.highs[axis]


cdef bint is_plain_key(Tree tree, const Rowset* rows, Py_ssize_t row) noexcept nogil:
    cdef uint8_t buffer[KEY_BYTES + 16]
    cdef uint64_t ordinal = 0
    cdef bint has_text = False
    cdef const Axis* axis
    cdef int a
    for a in range(tree.dimensions):
        axis = &tree.axes[a]
        if state_at(&rows.series[axis.column], row) != PRESENT:
            return False
        if axis.storage == BYTES:
            has_text = True
        elif not read_ordinal(axis.storage, rows.series[axis.column].values, row, &ordinal):
            return False
    if has_text:
        return tree.key(rows, row, buffer).length < tree.key_bytes
    return 9 * tree.dimensions < tree.key_bytes


cdef void keep_equal(
    Tree tree, const uint8_t* page, int column, const Rowset* rows, Py_ssize_t row, uint64_t* mask
) noexcept nogil:
    cdef const Series* series = &rows.series[column]
    cdef ColumnView view = open_column(tree.leaf, page, column)
    cdef uint64_t ordinal = 0
    cdef Py_ssize_t word
    if state_at(series, row) == NULL_VALUE:
        for word in range(words_for(view.rows)):
            mask[word] &= null_bits(&view, word)
        return
    if view.has_nulls:
        for word in range(words_for(view.rows)):
            mask[word] &= ~null_bits(&view, word)
    if not series.width:
        take_spilled(&view, mask, NULL)
        keep_equal_texts(tree.leaf, &view, text_at(series, row), mask)
    elif read_ordinal(series.storage, series.values, row, &ordinal):
        filter_column(&view, 0, view.rows, ordinal, ordinal, mask)


cdef Py_ssize_t find_key(
    Tree tree, const uint8_t* page, const Rowset* rows, Py_ssize_t row
) noexcept nogil:
    cdef uint64_t mask[MASK_WORDS]
    cdef Py_ssize_t count = header(page).count, word
    cdef int axis
    warm_column(page, tree.axes[0].column)
    fill_mask(mask, count)
    for axis in range(tree.dimensions):
        keep_equal(tree, page, tree.axes[axis].column, rows, row, mask)
    for word in range(words_for(count)):
        if mask[word]:
            return 64 * word + lowest_bit(mask[word])
    return -1
