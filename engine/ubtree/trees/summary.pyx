"""Bounds, counts and flags of a page, as its parent's entry holds them."""

from libc.stdint cimport UINT32_MAX, UINT64_MAX

from ubtree.codecs.bitpack cimport extremes
from ubtree.columns.rowset cimport PRESENT, SPILLED, Series, addresses, put_fixed, state_at, text_at
from ubtree.curves.keymap cimport read_ordinals
from ubtree.curves.ordinals cimport read_ordinal
from ubtree.storage.column_view cimport page_generation
from ubtree.storage.page cimport header
from ubtree.trees.tree cimport (
    BOX,
    CHILD,
    FILL,
    FLAGS,
    OWNS_OVERFLOW,
    ROWS,
    first_at,
    flags_at,
    generation_flag,
    highs,
    last_at,
    lows,
    null_flag,
    read_bound,
    rows_at,
    zone_highs,
    zone_lows,
)
from ubtree.trees.zones cimport coarse_number, coarse_text


cdef enum:
    STRETCH = 256


cdef void summarise_rows(
    Tree tree, const Rowset* rows, Py_ssize_t start, Py_ssize_t stop, Summary* summary
) noexcept nogil:
    """The rows are sorted, if the tree is ordered."""
    cdef uint64_t low, high, bound = 0
    cdef const uint8_t* states
    cdef Py_ssize_t row
    cdef int axis, zone, c
    summary.first = addresses(rows)[start]
    summary.last = addresses(rows)[stop - 1]
    summary.rows = stop - start
    summary.flags = 0
    for axis in range(tree.dimensions):
        if not plain_bounds(&rows.series[tree.axes[axis].column], start, stop, &low, &high):
            low, high = UINT64_MAX, 0
            for row in range(start, stop):
                if read_bound(tree, axis, rows, row, &bound):
                    low, high = min(low, bound), max(high, bound)
                else:
                    summary.flags |= null_flag(axis)
        summary.lows[axis], summary.highs[axis] = low, high
    for zone in range(tree.zone_count):
        if tree.zones[zone] < 0:
            summary.zone_lows[zone], summary.zone_highs[zone] = UINT32_MAX, 0
            continue
        bound_zone(
            &rows.series[tree.zones[zone]], start, stop, &summary.zone_lows[zone],
            &summary.zone_highs[zone],
        )
    for c in range(rows.columns if rows.spilled else 0):
        states = rows.series[c].states
        for row in range(start, stop if states != NULL else start):
            if states[row] == SPILLED:
                summary.flags |= OWNS_OVERFLOW


cdef inline bint plain_bounds(
    const Series* series, Py_ssize_t start, Py_ssize_t stop, uint64_t* low, uint64_t* high
) noexcept nogil:
    """The quick way for the usual column: False if it holds text, a null or NaN."""
    cdef uint64_t ordinals[STRETCH]
    cdef uint64_t least = UINT64_MAX, most = 0
    cdef Py_ssize_t count
    while start < stop:
        count = min(stop - start, <Py_ssize_t>STRETCH)
        if not read_ordinals(series, start, start + count, ordinals):
            return False
        extremes(ordinals, count, low, high)
        least, most = min(least, low[0]), max(most, high[0])
        start += count
    low[0], high[0] = least, most
    return True


cdef void bound_zone(
    const Series* series, Py_ssize_t start, Py_ssize_t stop, uint32_t* low, uint32_t* high
) noexcept nogil:
    """Nothing is known of a value in overflow pages."""
    cdef uint64_t least = 0, most = 0
    cdef uint32_t bound
    cdef Py_ssize_t row
    if plain_bounds(series, start, stop, &least, &most):
        low[0], high[0] = coarse_number(series.storage, least), coarse_number(series.storage, most)
        return
    low[0], high[0] = UINT32_MAX, 0
    for row in range(start, stop):
        if state_at(series, row) == SPILLED:
            low[0], high[0] = 0, UINT32_MAX
        elif state_at(series, row) == PRESENT:
            if not series.width:
                bound = coarse_text(text_at(series, row))
            elif read_ordinal(series.storage, series.values, row, &least):
                bound = coarse_number(series.storage, least)
            else:
                continue
            low[0], high[0] = min(low[0], bound), max(high[0], bound)


cdef void summarise_encoding(Tree tree, const uint8_t* page, Summary* summary) noexcept nogil:
    summary.flags |= generation_flag(tree, page_generation(page))


cdef void summarise_entries(Tree tree, const uint8_t* page, Summary* summary) noexcept nogil:
    cdef Py_ssize_t count = header(page).count, i
    cdef uint64_t low, high
    cdef int axis, zone
    if tree.ordered:
        summary.first = first_at(page, 0)
    summary.rows = summary.flags = 0
    for i in range(count):
        summary.rows += rows_at(page, i)
        summary.flags |= flags_at(page, i)
    for zone in range(tree.zone_count):
        low, high = UINT32_MAX, 0
        for i in range(count):
            low = min(low, zone_lows(tree, page, zone)[i])
            high = max(high, zone_highs(tree, page, zone)[i])
        summary.zone_lows[zone], summary.zone_highs[zone] = low, high
    if not tree.bounded:
        return
    if tree.ordered:
        summary.last = last_at(page, count - 1)
    for axis in range(tree.dimensions):
        low, high = UINT64_MAX, 0
        for i in range(count):
            low, high = min(low, lows(page, axis)[i]), max(high, highs(page, axis)[i])
        summary.lows[axis], summary.highs[axis] = low, high


cdef void put_entry(
    Tree tree, Rowset* entries, const Ref* child, const Summary* summary, double load
) noexcept nogil:
    cdef uint16_t fill = stored_fill(load)
    cdef int axis, zone
    put_fixed(entries, CHILD, child)
    put_fixed(entries, ROWS, &summary.rows)
    put_fixed(entries, FLAGS, &summary.flags)
    put_fixed(entries, FILL, &fill)
    for axis in range(tree.dimensions if tree.bounded else 0):
        put_fixed(entries, BOX + 2 * axis, &summary.lows[axis])
        put_fixed(entries, BOX + 2 * axis + 1, &summary.highs[axis])
    for zone in range(tree.zone_count):
        put_fixed(entries, tree.first_zone + 2 * zone, &summary.zone_lows[zone])
        put_fixed(entries, tree.first_zone + 2 * zone + 1, &summary.zone_highs[zone])
    entries.rows += 1
