"""What an index entry of any kind of tree says about the values below it.

That is a box, which a bounded tree stores. In a UB-tree it is the smallest box around the entry's
stretch of the curve, taken back through the key maps. In a compound B+-tree it follows from the two
separators.

A separator is the start of a key, so it may end anywhere: the value in which it ends is rounded
outwards.
"""

from libc.stdint cimport UINT64_MAX, uint32_t
from libc.string cimport memcpy, memset

from ubtree.curves.keymap cimport POSITION_BITS, Map, Piece, number_position, text_position
from ubtree.curves.ordinals cimport float_ordinal, highest_ordinal, lowest_ordinal
from ubtree.curves.orientation cimport Orientation, corner_of, in_child, rotated
from ubtree.curves.zorder cimport Corners, Curve, gather
from ubtree.native cimport (
    ADDRESS_MAX,
    bit_at,
    bits_below,
    high_half,
    lowest_bit,
    swap_bytes,
    top_bit,
)
from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.frames cimport Frame, unpin
from ubtree.storage.page cimport header
from ubtree.storage.stats cimport Counters
from ubtree.trees.selector cimport Selector, child_node, root_node
from ubtree.trees.tree cimport (
    HAS_VALUE,
    HILBERT_ORDER,
    IS_MISSING,
    KEY_ORDER,
    Root,
    Separator,
    first_at,
    flags_at,
    highs,
    lows,
    null_key,
    separator_at,
)


cdef void entry_bounds(
    Tree tree, const uint8_t* page, const Node* child, Bounds* bounds
) noexcept nogil:
    cdef int axis, entry = child.entry
    bounds.flags = flags_at(page, entry)
    if tree.bounded:
        for axis in range(tree.dimensions):
            bounds.lows[axis] = lows(page, axis)[entry]
            bounds.highs[axis] = highs(page, axis)[entry]
        return
    for axis in range(tree.dimensions):
        bounds.lows[axis] = lowest_ordinal(tree.axes[axis].storage)
        bounds.highs[axis] = highest_ordinal(tree.axes[axis].storage)
    if tree.ordering != KEY_ORDER:
        narrow_to_region(tree, first_at(page, entry), child.upper, bounds)
    # Rows of one address lie in the order of their keys.
    if tree.ordering == KEY_ORDER or first_at(page, entry) == child.upper:
        narrow_to_separators(tree, page, child, bounds)


cdef inline void leave_no_value(Bounds* bounds, int axis) noexcept nogil:
    bounds.lows[axis], bounds.highs[axis] = UINT64_MAX, 0


cdef void narrow_to_separators(
    Tree tree, const uint8_t* page, const Node* child, Bounds* bounds
) noexcept nogil:
    """They limit each axis up to the first on which they differ."""
    cdef Limit low, high
    cdef const Part* start
    cdef const Part* end
    cdef int axis
    read_limits(tree, page, child.entry, child.upper, &low, &high)
    for axis in range(tree.dimensions):
        start = &low.parts[axis] if axis < low.count else NULL
        end = &high.parts[axis] if axis < high.count else NULL
        if start != NULL and start.missing:
            leave_no_value(bounds, axis)
        elif start != NULL:
            bounds.lows[axis] = max(bounds.lows[axis], bound_of(tree, axis, start))
        if end != NULL and not end.missing:
            bounds.highs[axis] = min(bounds.highs[axis], bound_of(tree, axis, end))
        if not is_one_value(tree.axes[axis].storage, start, end):
            return


cdef inline uint64_t bound_of(Tree tree, int axis, const Part* part) noexcept nogil:
    if tree.axes[axis].storage != BYTES:
        return part.ordinal
    return text_position(
        tree.axes[axis].map, Text(part.text.start, min(part.text.length, tree.key_bytes))
    )


cdef void narrow_to_region(Tree tree, Address first, Address last, Bounds* bounds) noexcept nogil:
    cdef const Curve* curve = &tree.curve
    cdef Address end = ADDRESS_MAX if curve.length == 128 else bits_below(curve.length)
    cdef Corners box
    cdef int axis
    if last > end:
        last = end
    if first > last:  # only in a damaged page
        return
    if tree.ordering == HILBERT_ORDER and curve.dimensions > 1:
        box = around_hilbert_stretch(curve, first, last)
    else:
        box = around_z_stretch(curve, first, last)
    for axis in range(tree.dimensions):
        narrow_to_keys(
            tree, axis, gather(curve, axis, box.low), gather(curve, axis, box.high), bounds
        )


cdef Corners around_z_stretch(const Curve* curve, Address first, Address last) noexcept nogil:
    cdef Corners box = Corners(first, last)
    cdef Address mask, least
    cdef int axis, split
    if first == last:
        return box
    split = top_bit(first ^ last)
    box.low = box.high = 0
    for axis in range(curve.dimensions):
        mask = curve.masks[axis]
        box.low |= least_key(mask, first, split)
        least = least_key(mask, ~last, split)  # the curve read backwards is its own mirror image
        box.high |= mask & ~least
    return box


cdef inline Address least_key(Address mask, Address first, int split) noexcept nogil:
    """The key's bits can fall to zero below any place where another dimension's bit can rise."""
    cdef Address rising = ~first & ~mask & (bits_below(split) | bit_at(split))
    if rising:
        first &= ~bits_below(top_bit(rising))
    return first & mask


cdef Corners around_hilbert_stretch(const Curve* curve, Address first, Address last) noexcept nogil:
    """The stretch is its two end cells and the halves that branch off inwards on the way there."""
    cdef Address inner = bits_below(top_bit(first ^ last)) if first != last else 0
    cdef Corners box = Corners(ADDRESS_MAX, 0)
    add_branches(curve, first, ~first & inner, &box)
    add_branches(curve, last, last & inner, &box)
    return box


cdef void add_branches(
    const Curve* curve, Address path, Address branches, Corners* box
) noexcept nogil:
    cdef int count = curve.dimensions, shift = curve.length, bit
    cdef uint32_t ones = (<uint32_t>1 << count) - 1, rank, forks, corner, spanned
    cdef Orientation lie = Orientation(0, 0)
    cdef Address cube = 0, within, low, high
    cdef Corners wider
    while shift > 0:
        shift -= count
        within = bits_below(shift)
        rank = <uint32_t>(path >> shift) & ones
        forks = <uint32_t>(branches >> shift) & ones
        while forks:
            bit = lowest_bit(forks)
            forks &= forks - 1
            corner = corner_of(lie, rank ^ <uint32_t>1 << bit, count)
            spanned = rotated((<uint32_t>1 << bit) - 1, count - lie.turn, count)
            low, high = corner & ~spanned, corner | spanned
            box[0] = widened(curve, box[0], cube | low << shift, cube | high << shift | within)
        low = corner_of(lie, rank, count)
        cube |= low << shift
        wider = widened(curve, box[0], cube, cube | within)
        if not shift or (wider.low == box.low and wider.high == box.high):
            box[0] = wider
            return
        lie = in_child(lie, rank, count)


cdef inline Corners widened(
    const Curve* curve, Corners box, Address low, Address high
) noexcept nogil:
    cdef Corners both = Corners(0, 0)
    cdef Address mask
    cdef int axis
    for axis in range(curve.dimensions):
        mask = curve.masks[axis]
        both.low |= (low if low & mask < box.low & mask else box.low) & mask
        both.high |= (high if high & mask > box.high & mask else box.high) & mask
    return both


cdef void narrow_to_keys(
    Tree tree, int axis, uint64_t low, uint64_t high, Bounds* bounds
) noexcept nogil:
    cdef int shift = POSITION_BITS - tree.curve.bits[axis], storage = tree.axes[axis].storage
    cdef const Map* map = tree.axes[axis].map
    cdef uint64_t null = null_key(tree, axis), beyond = 0
    cdef bint capped = high < null - 1  # the key below that of null takes all higher positions
    if low == null:
        leave_no_value(bounds, axis)
    elif storage == BYTES:
        bounds.lows[axis] = low << shift
        bounds.highs[axis] = (((high if capped else null) + 1) << shift) - 1
    elif not least_reaching(map, storage, low << shift, &bounds.lows[axis]):
        leave_no_value(bounds, axis)
    elif capped and least_reaching(map, storage, (high + 1) << shift, &beyond):
        if beyond > bounds.lows[axis]:
            bounds.highs[axis] = beyond - 1
        else:
            leave_no_value(bounds, axis)


cdef bint least_reaching(
    const Map* map, int storage, uint64_t position, uint64_t* found
) noexcept nogil:
    """The least ordinal that the map takes to this position or beyond. False if there is none.

    The map rounds, so its inverse gives only a guess, from which the map itself is searched.
    """
    cdef uint64_t low = lowest_ordinal(storage), high = highest_ordinal(storage), step = 1, probe
    if position <= map.pieces[0].position:
        found[0] = low
        return True
    if position > map.pieces[map.count - 1].position or number_position(map, high) < position:
        return False
    probe = min(max(guess(map, position), low + 1), high - 1)
    while high - low > 1:  # `low` falls short and `high` does not
        if number_position(map, probe) < position:
            low = probe
            probe += min(step, (high - low) >> 1)
        else:
            high = probe
            probe -= min(step, (high - low) >> 1)
        step = step << 2 if step < <uint64_t>1 << 62 else step
    found[0] = high
    return True


cdef inline uint64_t guess(const Map* map, uint64_t position) noexcept nogil:
    cdef Py_ssize_t at = 0, count = map.count, half
    while count > 1:
        half = count >> 1
        at += half & -<Py_ssize_t>(map.pieces[at + half].position < position)
        count -= half
    cdef const Piece* piece = &map.pieces[at]
    cdef double distance = <double>(position - piece.position) / piece.slope
    if map.floats:
        return float_ordinal(piece.origin + distance)
    return map.starts[at] + (<uint64_t>distance if distance < 1.8e19 else 0)


def list_bounds(Pool pool not None, Tree tree not None, Root root not None):
    """For each index entry: the number of its first row, its rows, its lows and its highs."""
    found = []
    if root.height > 1:
        list_below(pool, tree, root_node(root, Selector()), 0, found)
    return found


cdef int list_below(Pool pool, Tree tree, Node node, uint64_t start, list found) except -1:
    cdef Counters counters
    cdef Bounds bounds
    cdef Frame* frame
    cdef Node child
    cdef int count = tree.dimensions
    memset(&counters, 0, sizeof(Counters))
    with nogil:
        frame = tree.fetch(pool, &node.ref, node.level, &counters)
    try:
        for entry in range(header(frame.data).count):
            child = child_node(frame.data, &node, entry)
            entry_bounds(tree, frame.data, &child, &bounds)
            found.append((
                start, child.rows,
                [low for low in bounds.lows[:count]], [high for high in bounds.highs[:count]],
            ))
            if child.level:
                list_below(pool, tree, child, start, found)
            start += child.rows
    finally:
        unpin(frame)
    return 0


cdef void read_limits(
    Tree tree, const uint8_t* page, Py_ssize_t entry, Address upper, Limit* low, Limit* high
) noexcept nogil:
    cdef uint64_t halves[2]
    cdef Separator own = separator_at(page, entry)
    cdef Text tail = Text(NULL, 0)
    cdef bint by_key = tree.ordering == KEY_ORDER
    if by_key and not own.tail.length:
        own.tail = bytes_in(own.address, halves)
    decode(tree, own.tail, False, low)
    if entry + 1 < header(page).count and first_at(page, entry + 1) == upper:
        tail = separator_at(page, entry + 1).tail
    if tail.length:  # keys that were cut off tie with all that starts like them
        decode(tree, tail, tail.length >= tree.key_bytes, high)
    else:
        decode(tree, bytes_in(upper, halves) if by_key else tail, True, high)


cdef inline Text bytes_in(Address address, uint64_t* halves) noexcept nogil:
    halves[0], halves[1] = swap_bytes(high_half(address)), swap_bytes(<uint64_t>address)
    return Text(<const uint8_t*>halves, 16)


cdef void decode(Tree tree, Text key, bint upwards, Limit* limit) noexcept nogil:
    """With `upwards`, the limit lies after every key that starts with these bytes."""
    cdef uint8_t* free_text = limit.texts
    cdef Py_ssize_t at = 0, size
    cdef Part* part
    limit.count = 0
    limit.strict = False
    while limit.count < tree.dimensions:
        if at == key.length:
            limit.strict = not upwards
            return
        if key.start[at] != HAS_VALUE and key.start[at] != IS_MISSING:
            return
        part = &limit.parts[limit.count]
        part.missing = key.start[at] == IS_MISSING
        part.whole = True
        at += 1
        if part.missing:
            pass
        elif tree.axes[limit.count].storage == BYTES:
            at = unescape(key, at, free_text, part)
            if upwards and not part.whole:
                round_up(part)
            free_text += part.text.length
        else:
            size = min(8, key.length - at)
            part.ordinal = -<uint64_t>upwards
            memcpy(&part.ordinal, key.start + at, size)
            part.ordinal = swap_bytes(part.ordinal)
            part.whole = size == 8
            at += size
        limit.count += 1
        if not part.whole:
            limit.strict = not upwards
            return


cdef Py_ssize_t unescape(Text key, Py_ssize_t at, uint8_t* target, Part* part) noexcept nogil:
    part.text = Text(target, 0)
    part.whole = False
    while at < key.length:
        if not key.start[at] and (at + 1 == key.length or key.start[at + 1] != 255):
            part.whole = at + 1 < key.length and not key.start[at + 1]
            return at + 2
        target[part.text.length] = key.start[at]
        part.text.length += 1
        at += 1 if key.start[at] else 2
    return at


cdef void round_up(Part* part) noexcept nogil:
    """To a value after all text that starts so."""
    cdef uint8_t* text = <uint8_t*>part.text.start
    while part.text.length and text[part.text.length - 1] == 255:
        part.text.length -= 1
    if part.text.length:
        text[part.text.length - 1] += 1
    else:
        part.missing = True
