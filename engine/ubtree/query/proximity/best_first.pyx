"""The k nearest rows to a point, by always visiting the page that could hold the nearest.

The queue holds each open index page once, under its nearest unvisited child, since most children
are never needed. Open pages are kept for the next point. When they fill their share of memory,
further subtrees are searched depth first, which needs one page for each level.

A row is copied when it joins the nearest so far, so no page stays pinned or is read twice.
"""

cimport cython
from libc.math cimport INFINITY, M_PI, NAN, cos
from libc.stdint cimport UINT32_MAX, uintptr_t
from libc.stdlib cimport free
from libc.string cimport memset

from ubtree.columns.batch cimport new_batch
from ubtree.columns.rowset cimport F64, append_picked, free_rows, init_like, reserve_rows, row_of
from ubtree.curves.ordinals cimport is_float
from ubtree.native cimport answer_signals, popcount, resize
from ubtree.native.spares cimport Spare, keep_spare, take_spare
from ubtree.query.proximity.kernels cimport BLOCK, cutoff_for, keep_between, place_of_least
from ubtree.query.proximity.metrics cimport (
    HAVERSINE,
    Coordinate,
    distance_to,
    error_of,
    highest_score,
    least_distance,
    read_entry_boxes,
    read_row_boxes,
    score_boxes,
    slack_of,
    value_of,
)
from ubtree.query.proximity.priority_queue cimport Item, pop, push, replace_top
from ubtree.query.proximity.regions cimport cube_around, home_of, region_meets
from ubtree.storage.frames cimport Frame, unpin
from ubtree.storage.masks cimport fill_mask, list_mask, words_for
from ubtree.storage.page cimport Ref, corrupt, header
from ubtree.storage.page_rows cimport read_rows
from ubtree.storage.prefetch cimport prefetch_pages
from ubtree.storage.slotted cimport MASK_WORDS
from ubtree.storage.stats cimport DATA, INDEX, Purpose
from ubtree.trees.selector cimport root_node
from ubtree.trees.tree cimport KEY_ORDER, Z_ORDER, children, first_at, last_at, rows_at


cdef enum:
    MOST_KEPT_BYTES = 8388608
    MOST_AHEAD = 64


cdef Spare spare_room, spare_listed


@cython.final
@cython.no_gc
cdef class Search:
    def __dealloc__(self):
        forget_branches(self)
        free(self.queue.items)
        keep_spare(&spare_room, self.room)

    cdef int start(
        self, Pool pool, Tree tree, Root root, Selector selector, Neighbours neighbours,
        Metric metric,
    ) except -1:
        """`space` is already described."""
        cdef Py_ssize_t capacity = tree.leaf.most_rows, boxes = 2 * self.space.count * capacity
        self.pool, self.tree, self.selector, self.neighbours = pool, tree, selector, neighbours
        self.root = root_node(root, selector)
        self.by_regions = tree.ordered and tree.ordering != KEY_ORDER and metric != HAVERSINE
        self.counters = selector.counters
        memset(&selector.counters, 0, sizeof(Counters))
        self.for_rows.metric = self.for_entries.metric = metric
        self.for_rows.count = self.for_entries.count = self.space.count
        self.room = <double*>take_spare(
            &spare_room, (boxes + capacity + BLOCK) * sizeof(double) + 2 * capacity
        )
        self.scores = self.room + boxes
        self.chosen = <uint16_t*>(self.scores + capacity + BLOCK)
        return 0

    cdef int run(self, const Place* point) except -1 nogil:
        answer_signals(&self.timer)
        if self.root.level < 0 or self.selector.nothing or not self.neighbours.k:
            return 0
        aim(self, point)
        if self.kept_bytes > MOST_KEPT_BYTES // 2:
            forget_branches(self)
        visit(self, &self.root, &self.top, NULL)
        while self.queue.length and is_promising(self, -self.queue.items[0].key):
            visit_next(self, <Branch*><uintptr_t>self.queue.items[0].value, True)
        self.queue.length = 0
        self.counters.false_data_reads += self.neighbours.finish_point()
        return 0


cdef void aim(Search search, const Place* point) noexcept nogil:
    cdef bint on_sphere = search.for_rows.metric == HAVERSINE
    cdef const Coordinate* coordinate
    cdef double value, error
    cdef int c
    search.point = point
    if on_sphere:  # degrees are measured from zero
        search.point = NULL
    search.visits = search.ahead = 0
    for c in range(search.space.count):
        coordinate = &search.space.coordinates[c]
        value, error = value_of(coordinate, point[c]), 0
        search.for_rows.starts[c] = search.for_rows.ends[c] = value
        if not on_sphere and not is_float(coordinate.storage):
            search.for_rows.starts[c] = search.for_rows.ends[c] = 0
            error = slack_of(value) if point[c].rest else error_of(coordinate, value)
        search.for_entries.starts[c], search.for_entries.ends[c] = value - error, value + error
    if search.by_regions:
        search.home, search.cube_reach = home_of(search.tree, &search.space, point), INFINITY
    if on_sphere:
        search.for_rows.cosine = cos(search.for_rows.starts[1] * (M_PI / 180))
        search.for_entries.cosine = search.for_rows.cosine


cdef inline bint would_take(Neighbours neighbours, double distance) noexcept nogil:
    if neighbours.best.length < neighbours.k:
        return distance <= neighbours.max_distance
    return distance < neighbours.best.items[0].key


cdef inline bint is_promising(Search search, double score) noexcept nogil:
    return would_take(search.neighbours, least_distance(search.for_rows.metric, score))


cdef inline double reach(Neighbours neighbours) noexcept nogil:
    if neighbours.best.length < neighbours.k:
        return neighbours.max_distance
    return neighbours.best.items[0].key


cdef inline bint advance(Search search, Branch* branch) noexcept nogil:
    """Find the nearest unvisited child. False if there is none, or it is too far."""
    branch.next = place_of_least(
        branch.scores, branch.boxes.count,
        highest_score(search.for_rows.metric, reach(search.neighbours)),
    )
    return branch.next >= 0 and is_promising(search, branch.scores[branch.next])


cdef inline Item item_of(Branch* branch) noexcept nogil:
    return Item(-branch.scores[branch.next], <uintptr_t>branch)


cdef int visit_next(Search search, Branch* branch, bint queued) except -1 nogil:
    cdef Py_ssize_t child = branch.next
    if child < 0:  # only its home child has been visited
        child = -2 - child
        if is_all_in(search, branch, child):
            pop(&search.queue)
            return 0
        score_boxes(&search.for_entries, &branch.boxes, branch.scores)
    cdef bint visited = child != branch.next
    branch.scores[child] = NAN
    if queued:
        if advance(search, branch):
            replace_top(&search.queue, item_of(branch))
        else:
            pop(&search.queue)
    if visited or (search.by_regions and is_out_of_reach(search, branch, child)):
        return 0
    return visit(search, &branch.children[child], &branch.opened[child], branch)


cdef inline bint has_cube(Search search) noexcept nogil:
    if reach(search.neighbours) < search.cube_reach:
        search.cube_reach = reach(search.neighbours)
        search.cube = cube_around(search.tree, &search.space, search.point, search.cube_reach)
    return search.cube_reach < INFINITY


cdef inline bint is_all_in(Search search, Branch* branch, Py_ssize_t child) noexcept nogil:
    """Whether the child's siblings all lie before or after the cube on the Z-curve."""
    return (
        search.tree.ordering == Z_ORDER and has_cube(search)
        and (child == 0 or branch.firsts[child] < search.cube.low)
        and (child + 1 == branch.boxes.count or search.cube.high < branch.firsts[child + 1])
    )


cdef inline bint is_out_of_reach(Search search, Branch* branch, Py_ssize_t child) noexcept nogil:
    return has_cube(search) and not region_meets(
        search.tree, &search.cube, branch.firsts[child], branch.children[child].upper
    )


cdef inline Py_ssize_t home_child(Search search, Branch* branch) noexcept nogil:
    """The child whose region and box both hold the point, or -1."""
    cdef Py_ssize_t at = 0, count = branch.boxes.count, half
    cdef int c
    while count > 1:
        half = count >> 1
        at += half & -<Py_ssize_t>(branch.firsts[at + half] <= search.home)
        count -= half
    for c in range(search.space.count if count else 0):
        if not (
            branch.boxes.lows[c][at] <= search.for_entries.ends[c]
            and search.for_entries.starts[c] <= branch.boxes.highs[c][at]
        ):
            return -1
    return at if count else -1


cdef int visit(Search search, const Node* node, Branch** opened, Branch* parent) except -1 nogil:
    cdef Branch* branch
    search.visits += 1
    if search.visits > search.pool.most_pages:
        corrupt(node.ref.page, "its tree reaches more pages than the file has")
    answer_signals(&search.timer)
    if not node.level:
        return offer_rows(search, node, parent)
    if opened[0] == NULL and search.kept_bytes > MOST_KEPT_BYTES:
        return search_depth_first(search, open_branch(search, node, parent))
    if opened[0] == NULL:
        opened[0] = branch = open_branch(search, node, parent)
        branch.older, search.newest = search.newest, branch
        search.kept_bytes += size_of_branch(search, branch.boxes.count)
    branch = opened[0]
    cdef Py_ssize_t home = home_child(search, branch) if search.by_regions else -1
    if home >= 0 and is_promising(search, 0):
        # The others are looked at later, when most are out of reach.
        branch.next = -2 - home
        push(&search.queue, Item(0, <uintptr_t>branch))
        return visit(search, &branch.children[home], &branch.opened[home], NULL)
    score_boxes(&search.for_entries, &branch.boxes, branch.scores)
    return push(&search.queue, item_of(branch)) if advance(search, branch) else 0


cdef int search_depth_first(Search search, Branch* branch) except -1 nogil:
    try:
        score_boxes(&search.for_entries, &branch.boxes, branch.scores)
        while advance(search, branch):
            visit_next(search, branch, False)
    finally:
        free(branch)
    return 0


cdef void forget_branches(Search search) noexcept nogil:
    while search.newest != NULL:
        search.top, search.newest = search.newest, search.newest.older
        free(search.top)
    search.top = NULL
    search.kept_bytes = 0


cdef inline size_t head_bytes() noexcept nogil:
    """Compilers may move an address with instructions that need it aligned to 16 bytes."""
    return (sizeof(Branch) + 15) & ~<size_t>15


cdef inline size_t size_of_branch(Search search, Py_ssize_t count) noexcept nogil:
    cdef size_t doubles = (2 * search.space.count + 1) * count + BLOCK
    cdef size_t each = sizeof(Node) + sizeof(Address) + sizeof(Branch*)
    return head_bytes() + count * each + doubles * sizeof(double)


cdef Branch* open_branch(Search search, const Node* node, Branch* parent) except NULL nogil:
    cdef Frame* frame = fetch(search, node, parent)
    cdef Py_ssize_t count = header(frame.data).count
    cdef Branch* branch = NULL
    try:
        resize(&branch, size_of_branch(search, count))
        branch.children = <Node*>(<char*>branch + head_bytes())
        branch.firsts = <Address*>(branch.children + count)
        branch.opened = <Branch**>(branch.firsts + count)
        branch.scores = <double*>(branch.opened + count)
        if node.level > 1:
            memset(branch.opened, 0, count * sizeof(Branch*))
        if node.inside and search.tree.bounded:
            list_children(frame.data, node, branch.children)
        else:
            count = search.selector.choose_children(frame.data, node, branch.children)
        if search.by_regions:
            read_regions(search.tree, frame.data, branch, count)
        read_entry_boxes(
            search.tree, &search.space, frame.data, branch.children, count,
            branch.scores + count + BLOCK, &branch.boxes,
        )
    finally:
        unpin(frame)
    return branch


cdef inline void list_children(const uint8_t* page, const Node* parent, Node* nodes) noexcept nogil:
    """Without the separators, which neither a box nor a selector has a use for here."""
    cdef const Ref* refs = children(page)
    cdef Node model = parent[0]
    cdef int entry
    model.level -= 1
    for entry in range(header(page).count):
        nodes[entry] = model
        nodes[entry].ref, nodes[entry].entry = refs[entry], entry
        nodes[entry].rows = rows_at(page, entry)


cdef inline void read_regions(
    Tree tree, const uint8_t* page, Branch* branch, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        branch.firsts[i] = first_at(page, branch.children[i].entry)
    for i in range(count if tree.bounded else 0):
        branch.children[i].upper = last_at(page, branch.children[i].entry)


cdef int offer_rows(Search search, const Node* node, Branch* parent) except -1 nogil:
    cdef Frame* frame = fetch(search, node, parent)
    cdef Boxes boxes
    try:
        if header(frame.data).count != node.rows:
            corrupt(node.ref.page, "it does not hold the number of rows that its parent says")
        search.counters.rows_examined += node.rows
        read_row_boxes(&search.space, frame.data, search.point, search.room, &boxes)
        score_boxes(&search.for_rows, &boxes, search.scores)
        if not node.inside:
            strike_unwanted(search, frame.data, node)
        search.neighbours.offer(frame.data, &search.for_rows, &boxes, search.scores)
    finally:
        unpin(frame)
    return 0


cdef int strike_unwanted(Search search, const uint8_t* page, const Node* node) except -1 nogil:
    cdef Py_ssize_t at = 0, row
    cdef Py_ssize_t count = search.selector.choose_rows(
        page, node, search.chosen, search.pool, &search.counters
    )
    for row in range(header(page).count):
        if at < count and search.chosen[at] == row:
            at += 1
        else:
            search.scores[row] = NAN
    return 0


cdef Frame* fetch(Search search, const Node* node, Branch* parent) except NULL nogil:
    cdef Purpose purpose = INDEX if node.level else DATA
    cdef Frame* frame = search.pool.cached(&node.ref, purpose, &search.counters)
    if frame == NULL:
        if parent != NULL and not node.level and search.pool.window:
            prefetch(search, node, parent)
        elif not node.level:
            search.ahead = max(search.ahead, 1)
        frame = search.pool.fetch(&node.ref, purpose, &search.counters)
    return search.tree.accept(frame, node.level)


cdef void prefetch(Search search, const Node* node, Branch* parent) noexcept nogil:
    """Ask for a missing page with its nearest promising siblings: more with every miss."""
    cdef Py_ssize_t places[MOST_AHEAD]
    cdef double scores[MOST_AHEAD]
    cdef Ref refs[MOST_AHEAD]
    cdef Py_ssize_t count = 1, i, place
    search.ahead = min(2 * search.ahead + 1, search.pool.window, <Py_ssize_t>MOST_AHEAD)
    refs[0] = node.ref
    while count < search.ahead:
        place = place_of_least(parent.scores, parent.boxes.count, INFINITY)
        if place < 0 or not is_promising(search, parent.scores[place]):
            break
        places[count], scores[count] = place, parent.scores[place]
        parent.scores[place] = NAN
        i = count
        while i and refs[i - 1].page > parent.children[place].ref.page:
            refs[i] = refs[i - 1]
            i -= 1
        refs[i] = parent.children[place].ref
        count += 1
    for i in range(1, count):
        parent.scores[places[i]] = scores[i]
    if count > 1:
        prefetch_pages(search.pool, refs, sizeof(Ref), count, True, DATA, &search.counters)


cdef enum:
    FEW_MORE = 4
    SPARE_ROWS = 1024  # that may stay in `taken` after others have displaced them
    MOST_ROWS = 2000000000  # twice as many can be numbered in 32 bits

cdef bytes ONE_FLOAT = bytes([F64])


@cython.final
@cython.no_gc
cdef class Neighbours:
    def __dealloc__(self):
        free_rows(&self.taken)
        free(self.best.items)
        free(self.order)
        free(self.fruitful)
        keep_spare(&spare_listed, self.listed)

    cdef int offer(
        self, const uint8_t* page, const Probe* probe, const Boxes* boxes, const double* scores
    ) except -1 nogil:
        """Where many rows are near enough, the likeliest go first and then keep most others out."""
        cdef uint64_t mask[MASK_WORDS]
        cdef uint64_t tried[MASK_WORDS]
        cdef Py_ssize_t count = boxes.count, entered = 0, near = 0, word
        cdef double cutoff, highest = highest_score(probe.metric, reach(self))
        fill_mask(mask, count)
        if highest < INFINITY:
            keep_between(scores, count, 0, highest, mask)
        for word in range(words_for(count)):
            tried[word] = mask[word]
            near += popcount(mask[word])
        if near - FEW_MORE > self.k:
            cutoff = cutoff_for(scores, count, self.k)
            keep_between(scores, count, 0, cutoff, tried)
            entered = enter(self, tried, probe, boxes, scores, 0)
            highest = highest_score(probe.metric, reach(self))
            near = highest > cutoff
            for word in range(words_for(count) if near else 0):
                mask[word] &= ~tried[word]
        if near:
            if entered or highest == INFINITY:
                keep_between(scores, count, 0, highest, mask)
            entered = enter(self, mask, probe, boxes, scores, entered)
        self.visits += 1
        if entered:
            read_rows(
                self.layout, &self.taken, page, self.projection.columns, self.projection.width,
                self.entered, 0, entered,
            )
            check_size(self.found.data.rows + self.best.length)
            if self.taken.rows > 2 * self.best.length + SPARE_ROWS:
                drop_displaced(self)
        return 0

    cdef Py_ssize_t finish_point(self) except -1 nogil:
        cdef Py_ssize_t count = self.best.length, barren = self.visits, i
        cdef Rowset* distances = &self.distances.data
        cdef Item item
        make_room(self)
        memset(self.fruitful, 0, self.visits)
        reserve_rows(distances, count)
        for i in range(count - 1, -1, -1):
            item = pop(&self.best)
            (<double*>distances.series[0].values)[distances.rows + i] = item.key
            self.order[i] = item.value
            barren -= not self.fruitful[item.value >> 32]
            self.fruitful[item.value >> 32] = True
        distances.rows += count
        append_picked(&self.found.data, &self.taken, self.order, count)
        self.taken.rows = self.visits = 0
        return barren


cdef Neighbours new_neighbours(
    Projection projection, int64_t k, double max_distance, Layout layout
):
    cdef Neighbours neighbours = Neighbours.__new__(Neighbours)
    neighbours.layout, neighbours.projection = layout, projection
    neighbours.k = k
    neighbours.max_distance = max_distance
    neighbours.found = new_batch(projection.storages)
    neighbours.distances = new_batch(ONE_FLOAT)
    init_like(&neighbours.taken, &neighbours.found.data)
    reserve_rows(&neighbours.taken, 3 * min(k, 32))
    reserve_rows(&neighbours.found.data, min(k, 32))
    reserve_rows(&neighbours.distances.data, min(k, 32))
    neighbours.listed = <uint16_t*>take_spare(
        &spare_listed, 2 * layout.most_rows * sizeof(uint16_t)
    )
    neighbours.entered = neighbours.listed + layout.most_rows
    return neighbours


cdef Py_ssize_t enter(
    Neighbours neighbours, const uint64_t* mask, const Probe* probe, const Boxes* boxes,
    const double* scores, Py_ssize_t entered,
) except -1 nogil:
    """Try the rows of the mask, and add those that get in to the `entered` ones."""
    cdef uint64_t first = (<uint64_t>neighbours.visits << 32) + neighbours.taken.rows
    cdef Py_ssize_t i, row
    cdef Item item
    for i in range(list_mask(mask, boxes.count, neighbours.listed)):
        row = neighbours.listed[i]
        item = Item(distance_to(probe, boxes, row, scores[row]), first + entered)
        if not would_take(neighbours, item.key):
            continue
        if neighbours.best.length < neighbours.k:
            push(&neighbours.best, item)
        else:
            replace_top(&neighbours.best, item)
        neighbours.entered[entered] = row
        entered += 1
    return entered


cdef inline int check_size(Py_ssize_t rows) except -1 nogil:
    if rows > MOST_ROWS:
        with gil:
            raise ValueError(f"a search for neighbours returns at most {MOST_ROWS:,} rows")
    return 0


cdef inline int make_room(Neighbours neighbours) except -1 nogil:
    if neighbours.best.length >= neighbours.order_room:
        resize(&neighbours.order, (neighbours.best.length + 1) * sizeof(uint64_t))
        neighbours.order_room = neighbours.best.length + 1
    if neighbours.visits >= neighbours.visit_room:
        resize(&neighbours.fruitful, <size_t>neighbours.visits + 64)
        neighbours.visit_room = <Py_ssize_t>neighbours.visits + 64
    return 0


cdef int drop_displaced(Neighbours neighbours) except -1 nogil:
    cdef Item* items = neighbours.best.items
    cdef Rowset kept
    cdef Py_ssize_t i
    make_room(neighbours)
    for i in range(neighbours.best.length):
        neighbours.order[i] = row_of(items[i].value)
        items[i].value = items[i].value & ~<uint64_t>UINT32_MAX | i
    try:
        init_like(&kept, &neighbours.taken)
        append_picked(&kept, &neighbours.taken, neighbours.order, neighbours.best.length)
        kept, neighbours.taken = neighbours.taken, kept
    finally:
        free_rows(&kept)
    return 0
