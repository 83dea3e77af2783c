"""Rows and index entries alike, between pages and memory."""

from libc.stdint cimport uint32_t

from ubtree.columns.rowset cimport WIDE, free_rows, init_rows, reserve_rows
from ubtree.storage.frames cimport unpin
from ubtree.storage.page cimport DATA_PAGE, INDEX_PAGE, header
from ubtree.storage.page_rows cimport read_rows
from ubtree.trees.summary cimport put_entry, summarise_encoding, summarise_entries, summarise_rows
from ubtree.trees.tree cimport BOX, FLAGS, ROWS


cdef Rowset* on_level(Tree tree, Levels* levels, int level) except NULL nogil:
    cdef uint8_t storages[128]
    cdef int c
    if level > MAX_HEIGHT:
        with gil:
            raise ValueError(f"a tree has at most {MAX_HEIGHT} levels")
    cdef Rowset* items = &levels.items[level]
    if items.columns:
        return items
    levels.height = max(levels.height, level + 1)
    if level:
        for c in range(tree.index.columns):
            storages[c] = tree.index.storages[c]
        storages[tree.index.columns] = WIDE
        init_rows(items, storages, tree.index.columns + 1)
    else:
        init_rows(items, tree.storages, tree.leaf.columns + 1)
    return items


cdef Rowset* emptied(Tree tree, Levels* levels, int level) except NULL nogil:
    cdef Rowset* items = on_level(tree, levels, level)
    items.rows = 0
    return items


cdef void free_levels(Levels* levels) noexcept nogil:
    cdef int level
    for level in range(levels.height):
        free_rows(&levels.items[level])


cdef int read_items(
    Tree tree, Rowset* items, const uint8_t* page, Py_ssize_t start, Py_ssize_t stop
) except -1 nogil:
    if header(page).level:
        return read_rows(
            tree.index, items, page, NULL, items.columns - 1, NULL, start, stop - start
        )
    return read_rows(tree.leaf, items, page, NULL, items.columns - 1, NULL, start, stop - start)


cdef void summarise_item(
    Tree tree, const Rowset* items, int level, Py_ssize_t item, Summary* summary
) noexcept nogil:
    cdef int axis, zone
    if not level:
        summarise_rows(tree, items, item, item + 1, summary)
        return
    summary.rows = (<uint64_t*>items.series[<int>ROWS].values)[item]
    summary.flags = (<uint64_t*>items.series[<int>FLAGS].values)[item]
    for axis in range(tree.dimensions):
        summary.lows[axis] = (<uint64_t*>items.series[BOX + 2 * axis].values)[item]
        summary.highs[axis] = (<uint64_t*>items.series[BOX + 2 * axis + 1].values)[item]
    for zone in range(tree.zone_count):
        summary.zone_lows[zone] = (<uint32_t*>items.series[tree.first_zone + 2 * zone].values)[item]
        summary.zone_highs[zone] = (
            <uint32_t*>items.series[tree.first_zone + 2 * zone + 1].values
        )[item]


cdef double measure_items(
    Tree tree, Writer writer, const Rowset* items, int level, Py_ssize_t start, Py_ssize_t stop
) except -1 nogil:
    if level or not tree.leaf.packs or start == stop:
        return load_of(tree, items, level, start, stop)
    writer.encoder.measure(tree.leaf, items, start, stop)
    tree.leaf.scale = writer.encoder.scale
    return writer.encoder.load


cdef Py_ssize_t fill_page(
    Tree tree, Writer writer, Frame* frame, const Rowset* items, Py_ssize_t start, Py_ssize_t stop
) except -1 nogil:
    if header(frame.data).level:
        tree.index.write(frame.data, items, start, stop)
        frame.verified = tree.index.id
        return stop
    stop = writer.encoder.measure_fitting(tree.leaf, items, start, stop)
    writer.encoder.write(tree.leaf, frame.data)
    frame.verified, tree.leaf.scale = tree.leaf.id, writer.encoder.scale
    return stop


cdef Py_ssize_t write_page(
    Tree tree, Writer writer, const Rowset* items, int level, Py_ssize_t start, Py_ssize_t stop,
    Rowset* entries,
) except -1 nogil:
    cdef Summary summary
    reserve_rows(entries, 1)
    cdef Frame* frame = writer.new_page(INDEX_PAGE if level else DATA_PAGE, level)
    try:
        stop = fill_page(tree, writer, frame, items, start, stop)
        if level:
            summarise_entries(tree, frame.data, &summary)
        else:
            summarise_rows(tree, items, start, stop, &summary)
            summarise_encoding(tree, frame.data, &summary)
        put_entry(tree, entries, &frame.ref, &summary, load_of(tree, items, level, start, stop))
    finally:
        unpin(frame)
    return stop


cdef Py_ssize_t reach(
    Tree tree, const Rowset* items, int level, Py_ssize_t start, double load
) noexcept nogil:
    cdef Py_ssize_t low = start, high = items.rows, middle
    while low < high:
        middle = (low + high + 1) // 2
        if load_of(tree, items, level, start, middle) <= load:
            low = middle
        else:
            high = middle - 1
    return low
