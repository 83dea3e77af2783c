"""One box of a condition in the space of a tree: where it lies, and which subtrees it meets.

A subtree is met if its stretch of the curve meets the box and its bounding box does too, as far as
the tree has these, and no zone map rules it out. It is inside only on proof: every term is on an
axis, and holds for all that the entry allows, nulls included.

In a compound B+-tree, a subtree is met only if some key between its two separators lies in the box.
That is a prefix or range scan where the leading columns are fixed, and a skip scan where they are
not.
"""

from libc.stdint cimport UINT32_MAX, UINT64_MAX, uint32_t, uint64_t
from libc.string cimport memcpy

from ubtree.columns.rowset cimport BYTES, Text, compare_texts
from ubtree.curves.hilbert cimport hilbert_covers, hilbert_meets, hilbert_of
from ubtree.curves.keymap cimport text_position
from ubtree.curves.ordinals cimport highest_ordinal, lowest_ordinal
from ubtree.curves.zorder cimport covers, meets, spread
from ubtree.native cimport ADDRESS_MAX, bits_below, swap_bytes, top_bit
from ubtree.query.filter cimport (
    HINT,
    LENGTH,
    MEMBER,
    Interval,
    ends_at,
    first_reaching,
    length_between,
)
from ubtree.trees.bounds cimport Limit, Part, is_one_value, read_limits
from ubtree.trees.selector cimport child_node
from ubtree.trees.tree cimport (
    HAS_VALUE,
    HILBERT_ORDER,
    IS_MISSING,
    KEY_ORDER,
    escape,
    first_at,
    flags_at,
    highs,
    key_address,
    key_of,
    last_at,
    lows,
    null_flag,
    null_key,
    zone_highs,
    zone_lows,
)
from ubtree.trees.zones cimport coarse_number, coarse_text


cdef bint place_box(Tree tree, Box* box) noexcept nogil:
    cdef Term* term
    cdef Py_ssize_t t
    box.all_indexed, box.any_indexed, box.any_zoned = True, False, False
    for t in range(box.count):
        term = &box.terms[t]
        if not term.count and not term.nulls and term.form != MEMBER:
            return False
        box.all_indexed &= term.axis >= 0 and (term.form != LENGTH or tree.bounded)
        box.any_indexed |= term.axis >= 0
        box.any_zoned |= term.zone >= 0
    if tree.ordering == KEY_ORDER:
        place_among_keys(tree, box)
        return True
    if not find_corners(tree, box):
        return False
    box.first, box.last = box.outer.low, box.outer.high
    if tree.ordering == HILBERT_ORDER and tree.ordered:
        enclose_on_hilbert_curve(tree, box)
    return True


cdef void enclose_on_hilbert_curve(Tree tree, Box* box) noexcept nogil:
    """The smallest cube around the corners is one stretch of the curve."""
    cdef int bits = top_bit(box.outer.low ^ box.outer.high) + 1
    cdef Address within = ADDRESS_MAX
    bits = (bits + tree.dimensions - 1) // tree.dimensions * tree.dimensions
    if bits < 128:
        within = bits_below(bits)
    box.first = hilbert_of(&tree.curve, box.outer.low) & ~within
    box.last = box.first | within


cdef inline uint64_t position_of(Tree tree, int axis, Text text) noexcept nogil:
    return text_position(tree.axes[axis].map, Text(text.start, min(text.length, tree.key_bytes)))


cdef void place_texts(Tree tree, Term* term) noexcept nogil:
    cdef Interval* interval
    cdef Py_ssize_t i
    for i in range(term.count):
        interval = &term.intervals[i]
        if interval.start.length:
            interval.low = position_of(tree, term.axis, interval.start)
            interval.sure_low = interval.low + 1
        if interval.end.start != NULL:
            interval.high = position_of(tree, term.axis, interval.end)
            if interval.high:
                interval.sure_high = interval.high - 1
            else:
                interval.sure_low, interval.sure_high = 1, 0


cdef inline void narrow(
    Tree tree, Corners* corners, int axis, uint64_t low, uint64_t high
) noexcept nogil:
    cdef Address mask = tree.curve.masks[axis], bound = spread(&tree.curve, axis, low)
    if bound > corners.low & mask:
        corners.low = corners.low & ~mask | bound
    bound = spread(&tree.curve, axis, high)
    if bound < corners.high & mask:
        corners.high = corners.high & ~mask | bound


cdef bint is_empty(Tree tree, const Corners* corners) noexcept nogil:
    cdef int axis
    for axis in range(tree.dimensions):
        if corners.low & tree.curve.masks[axis] > corners.high & tree.curve.masks[axis]:
            return True
    return False


cdef bint find_corners(Tree tree, Box* box) noexcept nogil:
    cdef uint64_t low, high
    cdef Term* term
    cdef Py_ssize_t t
    cdef int axis
    box.outer.low = box.outer.high = 0
    for axis in range(tree.dimensions):
        box.outer.high |= tree.curve.masks[axis]
    box.inner = box.outer
    box.has_inner = box.all_indexed and not tree.bounded
    for t in range(box.count):
        term = &box.terms[t]
        if term.axis < 0 or term.form == LENGTH:
            continue
        if term.storage == BYTES:
            place_texts(tree, term)
        low = high = null_key(tree, term.axis)
        if term.count:
            low = key_of(tree, term.axis, term.intervals[0].low)
        if not term.nulls:
            high = key_of(tree, term.axis, term.intervals[term.count - 1].high)
        narrow(tree, &box.outer, term.axis, low, high)
        if box.has_inner and term.form != HINT:
            box.has_inner = narrow_inner(tree, box, term)
    box.has_inner = box.has_inner and not is_empty(tree, &box.inner)
    return not is_empty(tree, &box.outer)


cdef bint narrow_inner(Tree tree, Box* box, const Term* term) noexcept nogil:
    """Leave out the keys that values outside the term share. False if none remain."""
    cdef uint64_t null = null_key(tree, term.axis), low = 0, end = null + term.nulls
    cdef const Interval* interval
    if not term.count:
        low = null
    else:
        interval = &term.intervals[term.count - 1]
        if interval.sure_low > lowest_ordinal(term.storage):
            low = key_of(tree, term.axis, interval.sure_low - 1) + 1
        if interval.sure_high < highest_ordinal(term.storage):
            end = key_of(tree, term.axis, interval.sure_high + 1)
    if low >= end:
        return False
    narrow(tree, &box.inner, term.axis, low, end - 1)
    return True


cdef Overlap overlap(
    Tree tree, const Box* box, const uint8_t* page, const Node* parent, Py_ssize_t entry
) noexcept nogil:
    cdef Overlap found
    cdef Address first, last
    if box.any_zoned and not meets_zones(tree, box, page, entry):
        return APART
    if not (box.any_indexed or box.all_indexed):
        return PARTLY
    if tree.bounded:
        found = overlap_with_bounds(tree, box, page, entry)
        if found != PARTLY or not tree.ordered:
            return found
        first, last = first_at(page, entry), last_at(page, entry)
    else:
        first, last = first_at(page, entry), child_node(page, parent, entry).upper
    if last < box.first or first > box.last:
        return APART
    if tree.ordering == KEY_ORDER:
        return overlap_with_keys(tree, box, page, entry, last)
    # Rows of one address lie in the order of their keys.
    if first == last and overlap_with_keys(tree, box, page, entry, last) == APART:
        return APART
    if tree.ordering == HILBERT_ORDER:
        if not hilbert_meets(&tree.curve, &box.outer, first, last):
            return APART
        return INSIDE if (
            box.has_inner and hilbert_covers(&tree.curve, &box.inner, first, last)
        ) else PARTLY
    if not meets(&tree.curve, &box.outer, first, last):
        return APART
    return INSIDE if box.has_inner and covers(&tree.curve, &box.inner, first, last) else PARTLY


cdef inline uint32_t coarse_end(int storage, const Interval* interval, bint upper) noexcept nogil:
    if storage != BYTES:
        return coarse_number(storage, interval.high if upper else interval.low)
    if upper and interval.end.start == NULL:
        return UINT32_MAX
    return coarse_text(interval.end if upper else interval.start)


cdef bint meets_zones(
    Tree tree, const Box* box, const uint8_t* page, Py_ssize_t entry
) noexcept nogil:
    cdef Py_ssize_t t, first, end, middle
    cdef const Term* term
    cdef uint32_t low, high
    for t in range(box.count):
        term = &box.terms[t]
        if term.zone < 0:
            continue
        low = zone_lows(tree, page, term.zone)[entry]
        high = zone_highs(tree, page, term.zone)[entry]
        first, end = 0, term.count
        while first < end:
            middle = (first + end) >> 1
            if coarse_end(term.storage, &term.intervals[middle], True) < low:
                first = middle + 1
            else:
                end = middle
        if low > high or first == term.count:
            return False
        if coarse_end(term.storage, &term.intervals[first], False) > high:
            return False
    return True


cdef inline Overlap overlap_with_bounds(
    Tree tree, const Box* box, const uint8_t* page, Py_ssize_t entry
) noexcept nogil:
    cdef bint inside = box.all_indexed, missing
    cdef const Interval* interval
    cdef const Term* term
    cdef uint64_t low, high
    cdef Py_ssize_t t
    for t in range(box.count):
        term = &box.terms[t]
        if term.axis < 0:
            continue
        low, high = lows(page, term.axis)[entry], highs(page, term.axis)[entry]
        missing = flags_at(page, entry) & null_flag(term.axis) != 0
        if term.form == LENGTH:
            missing |= flags_at(page, entry) & null_flag(term.axis + 1) != 0
            low, high = (
                length_between(term.storage, high, lows(page, term.axis + 1)[entry]),
                length_between(term.storage, low, highs(page, term.axis + 1)[entry]),
            )
        interval = first_reaching(term, low) if low <= high else NULL
        if interval == NULL or interval.low > high:
            if not (term.nulls and missing):
                return APART
            inside &= low > high
        elif inside and term.form != HINT:
            inside = interval.sure_low <= low and high <= interval.sure_high and (
                term.nulls or not missing
            )
    return INSIDE if inside else PARTLY


cdef inline bint is_on(const Term* term, int axis) noexcept nogil:
    return term.axis == axis and term.form != LENGTH


cdef void place_among_keys(Tree tree, Box* box) noexcept nogil:
    box.first = corner(tree, box, False)
    box.last = corner(tree, box, True)


cdef Address corner(Tree tree, const Box* box, bint upper) noexcept nogil:
    """The address of the lowest or highest key in the box, as far as its terms are numbers."""
    cdef uint8_t key[48]
    cdef const Term* term
    cdef uint64_t ordinal
    cdef Py_ssize_t length = 0, t
    cdef Text text
    cdef int axis = 0
    while length < 16 and axis < tree.dimensions:
        term = NULL
        for t in range(box.count):  # any one will do, and a hint comes last
            if is_on(&box.terms[t], axis):
                term = &box.terms[t]
        if term == NULL:
            break
        axis += 1
        key[length] = IS_MISSING if not term.count or (upper and term.nulls) else HAS_VALUE
        length += 1
        if key[length - 1] == IS_MISSING:
            continue
        if term.storage == BYTES:
            text = term.intervals[term.count - 1].end if upper else term.intervals[0].start
            if text.start != NULL:
                length = escape(text, key, length, 16)
            break
        ordinal = term.intervals[term.count - 1].high if upper else term.intervals[0].low
        ordinal = swap_bytes(ordinal)
        memcpy(key + length, &ordinal, 8)
        length += 8
    return key_address(key, length, 255 if upper else 0)


cdef Overlap overlap_with_keys(
    Tree tree, const Box* box, const uint8_t* page, Py_ssize_t entry, Address upper
) noexcept nogil:
    """`upper` is the highest address below the entry."""
    cdef Limit low, high
    read_limits(tree, page, entry, upper, &low, &high)
    if not reaches(tree, box, 0, &low, &high):
        return APART
    if box.all_indexed and is_inside(tree, box, &low, &high, flags_at(page, entry)):
        return INSIDE
    return PARTLY


cdef inline const Part* part_of(const Limit* limit, int axis) noexcept nogil:
    if limit == NULL or axis >= limit.count:
        return NULL
    return &limit.parts[axis]


cdef bint reaches(
    Tree tree, const Box* box, int axis, const Limit* low, const Limit* high
) noexcept nogil:
    """Whether the box holds a key within the limits, given that the earlier axes equal theirs."""
    cdef const Part* start = part_of(low, axis)
    cdef const Part* end = part_of(high, axis)
    if start == NULL and end == NULL:
        return True
    cdef bint closed = end != NULL and not (high.strict and axis + 1 == high.count)
    if is_one_value(tree.axes[axis].storage, start, end):
        return closed and admits(box, axis, end, end) and reaches(tree, box, axis + 1, low, high)
    return (
        admits(box, axis, start, end)
        or start != NULL and admits(box, axis, start, start)
        and reaches(tree, box, axis + 1, low, NULL)
        or closed and admits(box, axis, end, end) and reaches(tree, box, axis + 1, NULL, high)
    )


cdef bint admits(const Box* box, int axis, const Part* start, const Part* end) noexcept nogil:
    """Whether the axis may take the one value given twice, or else one strictly between two."""
    cdef const Term* term
    cdef Py_ssize_t t
    if start != end and start != NULL and start.missing:
        return False
    for t in range(box.count):
        term = &box.terms[t]
        if is_on(term, axis):
            if not (holds_value(term, start) if start == end else holds_between(term, start, end)):
                return False
    return True


cdef const Interval* first_after(const Term* term, const Part* part) noexcept nogil:
    """The first interval that does not end before the value, or NULL."""
    cdef Py_ssize_t low = 0, high = term.count, middle
    cdef Text end
    if term.storage != BYTES:
        return first_reaching(term, part.ordinal if part != NULL else 0)
    while part != NULL and low < high:
        middle = (low + high) >> 1
        end = term.intervals[middle].end
        if end.start != NULL and compare_texts(end, part.text) <= 0:
            low = middle + 1
        else:
            high = middle
    return &term.intervals[low] if low < term.count else NULL


cdef bint holds_value(const Term* term, const Part* part) noexcept nogil:
    if part.missing:
        return term.nulls
    cdef const Interval* interval = first_after(term, part)
    if interval == NULL:
        return False
    if term.storage == BYTES:
        return compare_texts(interval.start, part.text) <= 0
    return interval.low <= part.ordinal


cdef bint holds_between(const Term* term, const Part* start, const Part* end) noexcept nogil:
    cdef const Interval* interval
    cdef uint64_t least = 0
    if end == NULL and term.nulls:
        return True
    if term.storage == BYTES:
        interval = first_after(term, start)
        if interval != NULL and start != NULL and ends_at(interval, start.text):
            interval = interval + 1 if interval + 1 < term.intervals + term.count else NULL
        return interval != NULL and (
            end == NULL or end.missing or compare_texts(interval.start, end.text) < 0
        )
    if start != NULL:
        if start.ordinal == UINT64_MAX:
            return False
        least = start.ordinal + 1
    interval = first_reaching(term, least)
    return interval != NULL and (
        end == NULL or end.missing or max(least, interval.low) < end.ordinal
    )


cdef bint is_inside(
    Tree tree, const Box* box, const Limit* low, const Limit* high, uint64_t entry_flags
) noexcept nogil:
    cdef const Term* term
    cdef Py_ssize_t t
    cdef int varying = 0  # the first axis on which the rows may differ
    while varying < tree.dimensions and is_one_value(
        tree.axes[varying].storage, part_of(low, varying), part_of(high, varying)
    ):
        varying += 1
    for t in range(box.count):
        term = &box.terms[t]
        if term.form == HINT:
            continue
        if entry_flags & null_flag(term.axis) and not term.nulls:
            return False
        if term.axis < varying:
            if not holds_value(term, &low.parts[term.axis]):
                return False
        elif term.axis == varying:
            if not holds_all(term, part_of(low, varying), part_of(high, varying)):
                return False
        elif not holds_all(term, NULL, NULL):
            return False
    return True


cdef bint holds_all(const Term* term, const Part* start, const Part* end) noexcept nogil:
    """Whether every value from one to the other matches, nulls aside."""
    if start != NULL and start.missing:
        return term.nulls
    cdef const Interval* interval = first_after(term, start)
    if interval == NULL:
        return False
    if end != NULL and end.missing:
        end = NULL
    if term.storage == BYTES:
        if interval.start.length and (
            start == NULL or compare_texts(interval.start, start.text) > 0
        ):
            return False
        return interval.end.start == NULL or (
            end != NULL and compare_texts(end.text, interval.end) < 0
        )
    return (
        interval.low <= max(start.ordinal if start != NULL else 0, lowest_ordinal(term.storage))
        and interval.high
        >= min(end.ordinal if end != NULL else UINT64_MAX, highest_ordinal(term.storage))
    )
