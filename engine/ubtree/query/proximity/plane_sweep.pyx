"""The pairs of boxes that meet in two pages of a join, by a plane sweep that can stop at any pair.

Only boxes within the other page's hull take part. The sweep line moves strip by strip, so that
sorting is one counting pass. A pair is found from the box that starts in the earlier strip.

The pages come from each table's path buffer, which has the latest page of each level as boxes. It
holds copies, so nothing is pinned between the batches of a stream.
"""

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport uint64_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from ubtree.native cimport resize
from ubtree.query.proximity.kernels cimport keep_between
from ubtree.query.proximity.metrics cimport (
    describe,
    may_round,
    read_entry_boxes,
    read_row_boxes,
    slack_of,
)
from ubtree.storage.frames cimport Frame, unpin
from ubtree.storage.masks cimport fill_mask, list_mask
from ubtree.storage.page cimport corrupt, header, same_ref
from ubtree.storage.slotted cimport MASK_WORDS
from ubtree.storage.stats cimport DATA, INDEX, Purpose
from ubtree.trees.selector cimport root_node


cdef enum:
    FEW = 12

cdef struct Strips:
    int coordinate
    int count
    double start
    double per_unit


@cython.final
@cython.no_gc
cdef class Sweep:
    def __cinit__(self, int coordinates, Py_ssize_t capacity):
        cdef int side
        self.coordinates, self.leading = coordinates, 2
        for side in range(2):
            resize(&self.lineups[side].items, capacity * (2 * sizeof(Swept) + sizeof(uint16_t)))
            self.lineups[side].unsorted = self.lineups[side].items + capacity
            self.lineups[side].places = <uint16_t*>(self.lineups[side].unsorted + capacity)

    def __dealloc__(self):
        free(self.lineups[0].items)
        free(self.lineups[1].items)

    cdef void start(self, const Held* left, const Held* right) noexcept nogil:
        self.leading = 2
        if not (
            narrow(&self.lineups[0], left, right, self.coordinates)
            and narrow(&self.lineups[1], right, left, self.coordinates)
        ):
            return
        self.at = self.tried = 0
        self.is_few = min(self.lineups[0].count, self.lineups[1].count) <= FEW
        if self.is_few:
            self.leading = self.lineups[1].count < self.lineups[0].count
            return
        cdef Strips strips = choose_strips(self, left, right)
        line_up(&self.lineups[0], &strips)
        line_up(&self.lineups[1], &strips)
        self.leading = 0

    cdef int next_pairs(self, uint16_t* lefts, uint16_t* rights, int room) noexcept nogil:
        cdef int found = 0, count = self.coordinates, start, stop, i, c
        cdef const Lineup* own
        cdef const Lineup* other
        cdef uint16_t* owns
        cdef uint16_t* others
        cdef uint16_t place
        cdef Swept box
        cdef bint meets
        if self.is_few and self.leading == 0:
            return pairs_of_few(self, lefts, rights, room)
        if self.is_few and self.leading == 1:
            return pairs_of_few(self, rights, lefts, room)
        while self.leading < 2:
            own, other = &self.lineups[self.leading], &self.lineups[1 - self.leading]
            owns, others = (rights if self.leading else lefts), (lefts if self.leading else rights)
            while self.at < own.count:
                box = own.items[self.at]
                start, stop = other.starts[box.first + self.leading], other.starts[box.last + 1]
                for i in range(start + self.tried, stop):
                    if found == room:
                        self.tried = i - start
                        return found
                    place, meets = other.items[i].place, True
                    for c in range(count):
                        meets &= own.boxes.lows[c][box.place] <= other.boxes.highs[c][place]
                        meets &= own.boxes.highs[c][box.place] >= other.boxes.lows[c][place]
                    owns[found], others[found] = box.place, place
                    found += meets
                self.at += 1
                self.tried = 0
            self.leading += 1
            self.at = 0
        return found


cdef int pairs_of_few(Sweep sweep, uint16_t* owns, uint16_t* others, int room) noexcept nogil:
    """A few vector passes cost less than sorting."""
    cdef const Lineup* own = &sweep.lineups[sweep.leading]
    cdef Lineup* other = &sweep.lineups[1 - sweep.leading]
    cdef double lows[MAX_COORDINATES]
    cdef double highs[MAX_COORDINATES]
    cdef int found = 0, count, i, c
    cdef uint16_t place
    while sweep.at < own.count:
        place = own.places[sweep.at]
        if not sweep.tried:
            for c in range(sweep.coordinates):
                lows[c], highs[c] = own.boxes.lows[c][place], own.boxes.highs[c][place]
            list_meeting(other, lows, highs, sweep.coordinates)
        count = min(other.count - sweep.tried, room - found)
        memcpy(others + found, other.places + sweep.tried, count * sizeof(uint16_t))
        for i in range(count):
            owns[found + i] = place
        found += count
        sweep.tried += count
        if sweep.tried < other.count:
            return found
        sweep.at += 1
        sweep.tried = 0
    sweep.leading = 2
    return found


cdef bint narrow(Lineup* lineup, const Held* own, const Held* other, int count) noexcept nogil:
    lineup.boxes = &own.boxes
    return list_meeting(lineup, other.hull_lows, other.hull_highs, count)


cdef bint list_meeting(
    Lineup* lineup, const double* lows, const double* highs, int count
) noexcept nogil:
    cdef uint64_t mask[MASK_WORDS]
    cdef const Boxes* boxes = lineup.boxes
    cdef int c
    fill_mask(mask, boxes.count)
    for c in range(count):
        keep_between(boxes.lows[c], boxes.count, -INFINITY, highs[c], mask)
        keep_between(boxes.highs[c], boxes.count, lows[c], INFINITY, mask)
    lineup.count = list_mask(mask, boxes.count, lineup.places)
    return lineup.count > 0


cdef Strips choose_strips(Sweep sweep, const Held* left, const Held* right) noexcept nogil:
    """Along the coordinate in which the boxes are shortest against the stretch that both share."""
    cdef int count = min(sweep.lineups[0].count + sweep.lineups[1].count, <int>MOST_STRIPS), c
    cdef Strips strips = Strips(0, 1, 0, 0)
    cdef double least = INFINITY, start, span, share
    for c in range(sweep.coordinates):
        start = max(left.hull_lows[c], right.hull_lows[c])
        span = min(left.hull_highs[c], right.hull_highs[c]) - start
        if 1e-300 < span < INFINITY:
            share = share_of(&sweep.lineups[0], c, span) + share_of(&sweep.lineups[1], c, span)
            if share < least:
                least, strips = share, Strips(c, count, start, count / span)
    return strips


cdef inline double share_of(const Lineup* lineup, int c, double span) noexcept nogil:
    """Of a few boxes."""
    cdef double total = 0, length
    cdef int i, place
    for i in range(4):
        place = lineup.places[lineup.count * i >> 2]
        length = lineup.boxes.highs[c][place] - lineup.boxes.lows[c][place]
        total += length / span if length < span else 1
    return total


cdef inline uint8_t strip_of(const Strips* strips, double value) noexcept nogil:
    cdef double strip = (value - strips.start) * strips.per_unit, last = strips.count - 1
    strip = strip if strip > 0 else 0
    return <uint8_t><int>(strip if strip < last else last)


cdef void line_up(Lineup* lineup, const Strips* strips) noexcept nogil:
    cdef const double* lows = lineup.boxes.lows[strips.coordinate]
    cdef const double* highs = lineup.boxes.highs[strips.coordinate]
    cdef int* starts = lineup.starts
    cdef Swept box
    cdef int i
    memset(starts, 0, (strips.count + 2) * sizeof(int))
    for i in range(lineup.count):
        box.place = lineup.places[i]
        box.first, box.last = strip_of(strips, lows[box.place]), strip_of(strips, highs[box.place])
        lineup.unsorted[i] = box
        starts[box.first + 2] += 1
    for i in range(2, strips.count + 1):
        starts[i + 1] += starts[i]
    for i in range(lineup.count):  # each start moves to the end of its strip, one place down
        box = lineup.unsorted[i]
        lineup.items[starts[box.first + 1]] = box
        starts[box.first + 1] += 1


@cython.final
@cython.no_gc
cdef class Path:
    def __dealloc__(self):
        cdef int level
        for level in range(self.root.level + 1 if self.levels != NULL else 0):
            free(self.levels[level].page)
            free(self.levels[level].children)
            free(self.levels[level].room)
        free(self.levels)

    cdef bint hold(self, const Node* node, bint insist) except -1 nogil:
        cdef Held* held = &self.levels[node.level]
        cdef Purpose purpose = INDEX if node.level else DATA
        cdef Frame* frame
        if held.reads and same_ref(&held.node.ref, &node.ref):
            return True
        if insist:
            frame = self.pool.fetch(&node.ref, purpose, &self.counters)
        else:
            frame = self.pool.cached(&node.ref, purpose, &self.counters)
            if frame == NULL:
                return False
        self.tree.accept(frame, node.level)
        held.node = node[0]
        held.reads += 1
        try:
            if node.level:
                read_entries(self, frame.data, held)
            else:
                read_data(self, frame.data, held)
        finally:
            unpin(frame)
        enclose(self, held)
        return True


cdef Path new_path(Pool pool, Plan plan, Root root, double margin):
    cdef Path path = Path.__new__(Path)
    cdef Py_ssize_t capacity
    cdef Held* held
    path.pool, path.tree, path.everything, path.margin = pool, plan.tree, Selector(), margin
    describe(plan, plan.side_names, &path.space)
    path.root = root_node(root, path.everything)
    if root.rows > <uint64_t>pool.most_pages * plan.tree.leaf.most_rows:
        corrupt(root.ref.page, "its tree has more rows than the file can hold")
    resize(&path.levels, (root.height + 1) * sizeof(Held))
    memset(path.levels, 0, (root.height + 1) * sizeof(Held))
    for level in range(root.height):
        held = &path.levels[level]
        capacity = plan.tree.index.most_rows if level else plan.tree.leaf.most_rows
        resize(&held.room, 2 * path.space.count * capacity * sizeof(double))
        if level:
            resize(&held.children, capacity * sizeof(Node))
        else:
            resize(&held.page, pool.page_size)
    return path


cdef int read_entries(Path path, const uint8_t* page, Held* held) except -1 nogil:
    """Row counts that add up keep a damaged tree from leading to its pages without end."""
    cdef Py_ssize_t count = path.everything.choose_children(page, &held.node, held.children), i
    cdef uint64_t left = held.node.rows
    for i in range(count):
        if not 0 < held.children[i].rows <= left:
            corrupt(held.node.ref.page, "it does not hold the number of rows that its parent says")
        left -= held.children[i].rows
    read_entry_boxes(path.tree, &path.space, page, held.children, count, held.room, &held.boxes)
    return 0


cdef int read_data(Path path, const uint8_t* page, Held* held) except -1 nogil:
    if header(page).count != held.node.rows:
        corrupt(held.node.ref.page, "it does not hold the number of rows that its parent says")
    memcpy(held.page, page, path.pool.page_size)
    read_row_boxes(&path.space, held.page, NULL, held.room, &held.boxes)
    path.counters.rows_examined += held.boxes.count
    path.counters.false_data_reads += 1
    held.fruitful = False
    return 0


cdef void enclose(Path path, Held* held) noexcept nogil:
    """Grow the boxes by the margin and by what rounding may have lost, and find their hull."""
    cdef Boxes* boxes = &held.boxes
    cdef Py_ssize_t count = boxes.count
    cdef int c
    for c in range(path.space.count):
        if path.margin or (not held.node.level and may_round(&path.space.coordinates[c])):
            # A point's high end is its low end, so that is overwritten last.
            boxes.highs[c] = grown(
                boxes.highs[c], count, path.margin, 1, held.room + (2 * c + 1) * count
            )
            boxes.lows[c] = grown(boxes.lows[c], count, path.margin, -1, held.room + 2 * c * count)
        held.hull_lows[c] = -farthest(boxes.lows[c], count, -1)
        held.hull_highs[c] = farthest(boxes.highs[c], count, 1)


cdef const double* grown(
    const double* ends, Py_ssize_t count, double margin, double sign, double* target
) noexcept nogil:
    cdef Py_ssize_t i
    margin += slack_of(margin)
    for i in range(count):
        if margin < INFINITY or ends[i] != ends[i]:
            target[i] = ends[i] + sign * (margin + slack_of(ends[i]))
        else:
            target[i] = sign * INFINITY
    return target


cdef inline double farthest(const double* ends, Py_ssize_t count, double sign) noexcept nogil:
    cdef double front = -INFINITY, back = -INFINITY, end
    cdef Py_ssize_t i
    for i in range((count + 1) >> 1):  # from both ends, as two chains run side by side
        end = sign * ends[i]
        front = end if end > front else front
        end = sign * ends[count - 1 - i]
        back = end if end > back else back
    return max(front, back)
