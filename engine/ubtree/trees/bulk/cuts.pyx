"""Where to cut sorted rows or entries into pages.

A page usually ends at the shortest separator near the wanted fill, which gives regions with few
fringes. A BUB-tree cuts at the largest gap instead when that uncovers enough dead space.
"""

from libc.math cimport ceil, fabs, floor

from ubtree.columns.rowset cimport addresses, text_at
from ubtree.native cimport Address, top_bit
from ubtree.trees.tree cimport FIRST, LAST, TAIL

cdef double EPSILON = 1e-9
cdef double SLACK = 0.1
# Cuts at gaps may lower the mean fill of a load by this much.
cdef double GAP_COST = 0.03
# A packed page whose load is further than this from what was guessed is cut again.
cdef double TOLERANCE = 0.05
cdef double CAUTION = 1.01  # on the scale, where a page is meant to be quite full


cdef Filling filling_for(Tree tree, double fill) noexcept nogil:
    return Filling(
        fill, min(SLACK, 1 - fill, fill / 4), min(tree.min_fill, fill), 0, tree.leaf.scale, False
    )


cdef bint is_underfull(
    Layout layout, const Rowset* rows, int level, const Filling* filling
) noexcept nogil:
    return rows.rows < 1 + (level > 0) or (
        load_of(layout, filling, rows, 0, rows.rows) < filling.least - EPSILON
    )


cdef Py_ssize_t reach(
    Layout layout, const Filling* filling, const Rowset* rows, Py_ssize_t start, double load
) noexcept nogil:
    """The end of the most rows from `start` on that take no more than `load`."""
    cdef Py_ssize_t low = start, high = rows.rows, middle
    while low < high:
        middle = (low + high + 1) // 2
        if load_of(layout, filling, rows, start, middle) <= load:
            low = middle
        else:
            high = middle - 1
    return low


cdef Py_ssize_t reach_back(
    Layout layout, const Filling* filling, const Rowset* rows, double load
) noexcept nogil:
    """The start of the most rows at the end that take no more than `load`."""
    cdef Py_ssize_t low = 0, high = rows.rows, middle
    while low < high:
        middle = (low + high) // 2
        if load_of(layout, filling, rows, middle, rows.rows) <= load:
            high = middle
        else:
            low = middle + 1
    return low


cdef inline const Address* starts_of(const Rowset* rows, int level) noexcept nogil:
    return <const Address*>rows.series[rows.columns + FIRST].values if level else addresses(rows)


cdef inline const Address* ends_of(const Rowset* rows, int level) noexcept nogil:
    return <const Address*>rows.series[rows.columns + LAST].values if level else addresses(rows)


cdef inline int shortness(Tree tree, const Rowset* rows, int level, Py_ssize_t cut) noexcept nogil:
    """The number of trailing address bits that the separator at this cut does without."""
    cdef Address first = starts_of(rows, level)[cut]
    if not level or tree.bounded:
        return top_bit(first ^ ends_of(rows, level)[cut - 1])
    if text_at(&rows.series[rows.columns + TAIL], cut).length:
        return -1
    return top_bit(first & (~first + 1))


cdef Py_ssize_t shortest_separator(
    Tree tree, const Rowset* rows, int level, Py_ssize_t low, Py_ssize_t high, Py_ssize_t wanted
) noexcept nogil:
    cdef Py_ssize_t best = low, cut
    cdef int most = -2, bits
    for cut in range(low, high + 1):
        bits = shortness(tree, rows, level, cut)
        if bits > most or (bits == most and wanted - best > cut - wanted):
            best, most = cut, bits
    return best


cdef Py_ssize_t largest_gap(
    Tree tree, const Rowset* rows, int level, Py_ssize_t start, Py_ssize_t low, Py_ssize_t high,
    Py_ssize_t end, Py_ssize_t wanted,
) noexcept nogil:
    """The cut from `low` to `high` at the largest gap, or 0 if the gap rule does not hold."""
    cdef const Address* starts = starts_of(rows, level)
    cdef const Address* ends = ends_of(rows, level)
    cdef Address region = ends[end - 1] - starts[start], largest = 0, gap
    cdef Py_ssize_t best = 0, cut
    cdef int change
    if <double>region < tree.gap_rule.region:
        return 0
    for cut in range(low, high + 1):
        gap = starts[cut] - ends[cut - 1]
        if gap > largest:
            best, largest = cut, gap
        elif gap == largest and best:
            change = shortness(tree, rows, level, cut) - shortness(tree, rows, level, best)
            if change > 0 or (change == 0 and wanted - best > cut - wanted):
                best = cut
    if <double>largest < max(tree.gap_rule.gap, tree.gap_rule.share * <double>region):
        return 0
    return best


cdef inline Py_ssize_t clamp(Py_ssize_t value, Py_ssize_t low, Py_ssize_t high) noexcept nogil:
    return max(low, min(value, high))


cdef Py_ssize_t choose_cut(
    Tree tree, Layout layout, const Rowset* rows, int level, Py_ssize_t start, Ending ending,
    Filling* filling,
) noexcept nogil:
    cdef double total = load_of(layout, filling, rows, start, rows.rows)
    cdef double share = filling.wanted, pages = 0
    cdef Py_ssize_t fewest = 1 + (level > 0), cut = 0
    if filling.greedy and level:
        share = 1
    elif filling.greedy and ending != NEXT_SEGMENT:
        return max(start + 1, reach(layout, filling, rows, start, share))
    if total <= 1 or rows.rows - start < 2 * fewest:
        return rows.rows
    cdef Py_ssize_t full = clamp(
        reach(layout, filling, rows, start, 1), start + fewest, rows.rows - fewest
    )
    cdef Py_ssize_t low = reach(layout, filling, rows, start, filling.least - EPSILON) + 1
    cdef Py_ssize_t high = full
    if ending != MORE_ROWS:  # even pages, and none of them underfull
        pages = max(2, ceil(total / (share + filling.slack) - EPSILON))
        if ending == NEXT_SEGMENT:
            pages = max(pages, floor(total / share + 0.5))
        if pages > 2 and total / pages < filling.least:
            pages -= 1
        share = total / pages
        low = max(low, reach_back(layout, filling, rows, pages - 1))
        high = min(high, reach_back(layout, filling, rows, filling.least - EPSILON) - 1)
    cdef Py_ssize_t wanted = reach(layout, filling, rows, start, share + 0.5 / layout.expected_rows)
    low = max(low, start + fewest)
    if low > high:  # rows of very unequal length leave no cut that keeps every promise
        return clamp(wanted, start + fewest, full)
    wanted = clamp(wanted, low, high)
    if tree.bounded and (ending == NO_ROWS or filling.owed <= 0):
        cut = largest_gap(
            tree, rows, level, start, low, high, rows.rows if pages == 2 else full + 1, wanted
        )
    if cut:
        filling.owed += share - load_of(layout, filling, rows, start, cut)
    else:
        cut = shortest_separator(
            tree, rows, level,
            clamp(
                reach(layout, filling, rows, start, share - filling.slack - EPSILON) + 1, low,
                wanted,
            ),
            clamp(
                reach(layout, filling, rows, start, share + filling.slack + EPSILON), wanted, high
            ),
            wanted,
        )
    filling.owed -= GAP_COST
    return cut


cdef Py_ssize_t measure_leaf(
    Tree tree, Encoder encoder, const Rowset* rows, Py_ssize_t start, Ending ending,
    Filling* filling,
) except -1 nogil:
    """Each try corrects the scale. After a few, whatever fits will do."""
    cdef double owed = filling.owed, guess
    cdef Py_ssize_t most = rows.rows, cut
    cdef int tries
    for tries in range(4):
        filling.owed = owed
        if ending == MORE_ROWS and load_of(tree.leaf, filling, rows, start, rows.rows) <= 2:
            return start
        cut = min(choose_cut(tree, tree.leaf, rows, 0, start, ending, filling), most)
        guess = load_of(tree.leaf, filling, rows, start, cut)
        encoder.measure(tree.leaf, rows, start, cut)
        filling.scale = encoder.scale
        if encoder.load > 1 or filling.wanted * CAUTION > 1:
            filling.scale = min(1, filling.scale * CAUTION)
        if encoder.load > 1:
            most = max(start + 1, cut - 1)
        elif cut == most or tries >= 2 or fabs(encoder.load - guess) <= TOLERANCE:
            return cut
    return encoder.measure_fitting(tree.leaf, rows, start, most)
