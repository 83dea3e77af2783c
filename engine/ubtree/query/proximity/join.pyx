"""The join of two trees by synchronised traversal (Theodoridis, Stefanakis and Sellis, 2.2).

Two index pages lead to the pairs of their children that meet, the outer tree's in the outer loop.
Once one tree is at a data page it stays there, and its rows choose among the other's entries.

The sweep over two data pages compares doubles that were rounded outwards, so each pair of rows that
it finds is tested on the stored values. There, gaps between whole numbers are exact.
"""

cimport cython
from libc.math cimport INFINITY, fabs
from libc.stdint cimport INT64_MAX, int64_t, uint8_t, uint16_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memchr, memset

from ubtree.columns.batch cimport Batch, new_batch
from ubtree.columns.rowset cimport Rowset, bytes_of, reserve_rows
from ubtree.curves.ordinals cimport float_of, is_float, read_ordinal
from ubtree.native cimport Address, SignalTimer, answer_signals, high_half, join_halves, resize
from ubtree.query.plan cimport Plan, Projection
from ubtree.query.proximity.metrics cimport (
    MAX_COORDINATES,
    Coordinate,
    Space,
    is_scaled,
    length_of,
    may_round,
    zero_of,
)
from ubtree.query.proximity.plane_sweep cimport Held, Path, Sweep, new_path, note_pairs
from ubtree.query.rows cimport Rows, new_rows
from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.column_view cimport ColumnView, cell_is_null, open_column, plain_values
from ubtree.storage.page cimport Ref
from ubtree.storage.page_rows cimport read_rows
from ubtree.storage.prefetch cimport prefetch_pages
from ubtree.storage.slotted cimport Layout
from ubtree.storage.stats cimport DATA, INDEX, Counters, add_counters, stats_of
from ubtree.trees.long_values cimport restored, rows_within
from ubtree.trees.selector cimport Node
from ubtree.trees.tree cimport MAX_HEIGHT, Root

from ubtree.query.proximity.pairing import terms_of


cdef enum:
    BATCH_BYTES = 4194304
    PAIRS_AT_ONCE = 1024
    MOST_AHEAD = 256

# A pair of pages, not both data pages. A data page counts as its own only child.
cdef struct Meeting:
    Held* outer
    Held* inner
    uint8_t* marks  # for each outer child, the inner children that it meets
    Py_ssize_t height
    Py_ssize_t width
    Py_ssize_t next


@cython.final
cdef class Operand:
    """One table of a join, and what is returned of it."""

    cdef Pool pool
    cdef Plan plan
    cdef Root root
    cdef readonly Projection projection
    cdef Path path
    cdef Batch batch  # rows that are yet to be returned
    cdef Counters reported

    def __cinit__(self, Pool pool not None, Plan plan not None, Root root not None, columns):
        self.pool, self.plan, self.root, self.projection = pool, plan, root, plan.project(columns)

    @property
    def stats(self):
        return stats_of(&self.reported)

    @property
    def accesses(self):
        """For each level from the data pages up: the accesses with no buffer and with a path's.

        Every pair of pages that is compared is one access to each of them.
        """
        return [
            (self.path.levels[level].accesses, self.path.levels[level].reads)
            for level in range(self.root.height if self.path is not None else 0)
        ]

    cdef list sides(self):
        return [
            (name, self.plan.all_columns.types[self.plan.sides[side].low])
            for side, name in enumerate(self.plan.side_names)
        ]

    cdef Rows take(self, Py_ssize_t start, Py_ssize_t stop):
        cdef Batch batch = self.batch
        if batch.data.spilled or stop - start < batch.data.rows:
            batch = restored(self.pool, batch, start, stop, &self.path.counters)
        cdef Rows rows = new_rows(batch, self.projection)
        rows.counters = self.path.counters
        return rows

    cdef void report(self) noexcept:
        add_counters(&self.pool.totals, &self.path.counters, 1)
        add_counters(&self.reported, &self.path.counters, 1)
        memset(&self.path.counters, 0, sizeof(Counters))


@cython.final
cdef class Join:
    """Whoever reads it keeps both pools open and both snapshots pinned.

    The smaller table is the outer one, which a path buffer favours, unless `left_is_outer` says.
    """

    cdef readonly Operand left, right
    cdef Operand outer, inner
    cdef Sweep sweep
    cdef Matcher matcher
    cdef Meeting meetings[MAX_HEIGHT]
    cdef int depth
    cdef bint started
    cdef Py_ssize_t taken  # of the operands' batches
    cdef SignalTimer timer
    cdef uint16_t outers[PAIRS_AT_ONCE]
    cdef uint16_t inners[PAIRS_AT_ONCE]

    def __cinit__(
        self, Operand left not None, Operand right not None, distance, left_is_outer=None
    ):
        terms = terms_of(left.sides(), right.sides(), distance)
        if left_is_outer is None:
            left_is_outer = left.root.rows <= right.root.rows
        self.left, self.right = left, right
        self.outer, self.inner = (left, right) if left_is_outer else (right, left)
        if not left_is_outer:
            terms = terms._replace(factors=[(b, a) for a, b in terms.factors])
        cdef Operand outer = self.outer, inner = self.inner
        outer.path = new_path(outer.pool, outer.plan, outer.root, terms.distance)
        inner.path = new_path(inner.pool, inner.plan, inner.root, 0)
        self.matcher = Matcher()
        self.matcher.start(&outer.path.space, &inner.path.space, terms)
        self.sweep = Sweep(outer.path.space.count, max(
            outer.plan.tree.leaf.most_rows, outer.plan.tree.index.most_rows,
            inner.plan.tree.leaf.most_rows, inner.plan.tree.index.most_rows,
        ))

    def __dealloc__(self):
        cdef int depth
        for depth in range(MAX_HEIGHT):
            free(self.meetings[depth].marks)

    def read_all(self):
        return self.read(INT64_MAX)

    def read_batch(self):
        """A few MiB of pairs; none at the end."""
        return self.read(BATCH_BYTES)

    cdef tuple read(self, int64_t size):
        cdef Operand left = self.left, right = self.right
        try:
            if left.batch is None or self.taken == left.batch.data.rows:
                left.batch = new_batch(left.projection.storages)
                right.batch = new_batch(right.projection.storages)
                self.taken = 0
                with nogil:
                    self.fill(&self.outer.batch.data, &self.inner.batch.data, size)
            start, self.taken = self.taken, left.batch.data.rows
            if size != INT64_MAX and (left.batch.data.spilled or right.batch.data.spilled):
                self.taken = min(
                    rows_within(left.batch, start, size), rows_within(right.batch, start, size)
                )
            return left.take(start, self.taken), right.take(start, self.taken)
        finally:
            left.report()
            right.report()

    cdef int fill(self, Rowset* outer, Rowset* inner, int64_t size) except -1 nogil:
        reserve_rows(outer, 1)
        reserve_rows(inner, 1)
        if not self.started and self.outer.root.height and self.inner.root.height:
            self.started = True
            self.outer.path.hold(&self.outer.path.root, True)
            self.inner.path.hold(&self.inner.path.root, True)
            self.meet(self.outer.path.root.level, self.inner.path.root.level)
        while size == INT64_MAX or max(bytes_of(outer) + bytes_of(inner), outer.rows) < size:
            answer_signals(&self.timer)
            if self.sweep.leading < 2:
                self.add_pairs(outer, inner)
            elif self.depth:
                self.descend(&self.meetings[self.depth - 1])
            else:
                break
        return 0

    cdef int add_pairs(self, Rowset* outer, Rowset* inner) except -1 nogil:
        cdef const uint8_t* outer_page = self.outer.path.levels[0].page
        cdef const uint8_t* inner_page = self.inner.path.levels[0].page
        cdef int count = self.sweep.next_pairs(self.outers, self.inners, PAIRS_AT_ONCE)
        count = self.matcher.keep_matches(outer_page, inner_page, self.outers, self.inners, count)
        if count:
            note_pairs(self.outer.path)
            note_pairs(self.inner.path)
            read_rows(
                self.outer.plan.tree.leaf, outer, outer_page, self.outer.projection.columns,
                self.outer.projection.width, self.outers, 0, count,
            )
            read_rows(
                self.inner.plan.tree.leaf, inner, inner_page, self.inner.projection.columns,
                self.inner.projection.width, self.inners, 0, count,
            )
        return 0

    cdef int meet(self, int outer_level, int inner_level) except -1 nogil:
        """Compare the pages held on these levels. A sweep of two data pages is left under way."""
        cdef Held* outer = &self.outer.path.levels[outer_level]
        cdef Held* inner = &self.inner.path.levels[inner_level]
        cdef Meeting* meeting = &self.meetings[self.depth]
        cdef Py_ssize_t down, across, i
        outer.accesses += 1
        inner.accesses += 1
        self.sweep.start(outer, inner)
        if self.sweep.leading == 2 or not (outer_level or inner_level):
            return 0
        meeting.outer, meeting.inner, meeting.next = outer, inner, 0
        meeting.height = outer.boxes.count if outer_level else 1
        meeting.width = inner.boxes.count if inner_level else 1
        resize(&meeting.marks, meeting.height * meeting.width)
        memset(meeting.marks, 0, meeting.height * meeting.width)
        down, across = (meeting.width if outer_level else 0), inner_level > 0
        while self.sweep.leading < 2:
            answer_signals(&self.timer)
            for i in range(self.sweep.next_pairs(self.outers, self.inners, PAIRS_AT_ONCE)):
                meeting.marks[self.outers[i] * down + self.inners[i] * across] = True
        self.depth += 1
        return 0

    cdef int descend(self, Meeting* meeting) except -1 nogil:
        cdef const uint8_t* mark = <const uint8_t*>memchr(
            meeting.marks + meeting.next, True, meeting.height * meeting.width - meeting.next
        )
        if mark == NULL:
            self.depth -= 1
            return 0
        cdef Py_ssize_t at = mark - meeting.marks
        cdef const Node* outer = child_of(meeting.outer, at // meeting.width)
        cdef const Node* inner = child_of(meeting.inner, at % meeting.width)
        meeting.next = at + 1
        if not self.outer.path.hold(outer, False):
            prefetch(self.outer.path, meeting, at, True)
            self.outer.path.hold(outer, True)
        if not self.inner.path.hold(inner, False):
            prefetch(self.inner.path, meeting, at, False)
            self.inner.path.hold(inner, True)
        return self.meet(outer.level, inner.level)


cdef inline const Node* child_of(const Held* held, Py_ssize_t child) noexcept nogil:
    if held.node.level:
        return &held.children[child]
    return &held.node


cdef void prefetch(Path path, const Meeting* meeting, Py_ssize_t at, bint is_outer) noexcept nogil:
    """Ask for the children of one side that are still to come, from the missing one on."""
    cdef const Held* held = meeting.outer if is_outer else meeting.inner
    cdef Py_ssize_t width = meeting.width, row = at // width, count = 0, child, later
    cdef Py_ssize_t most = min(path.pool.window, <Py_ssize_t>MOST_AHEAD)
    cdef Ref refs[MOST_AHEAD]
    cdef bint wanted
    for child in range(row if is_outer else at % width, meeting.height if is_outer else width):
        if count == most:
            break
        wanted = is_outer and memchr(meeting.marks + child * width, True, width) != NULL
        # A small pool would drop the inner pages of later outer ones before their turn.
        for later in range(row, 0 if is_outer else meeting.height if width <= most else row + 1):
            wanted |= meeting.marks[later * width + child]
        if wanted:
            refs[count] = held.children[child].ref
            count += 1
    if count > 1:
        prefetch_pages(
            path.pool, refs, sizeof(Ref), count, True, INDEX if held.node.level > 1 else DATA,
            &path.counters,
        )


cdef extern from *:
    # 128 bits wide, which Cython cannot know: keep every intermediate in a variable of this type.
    ctypedef long long Wide "__int128"

cdef struct End:
    bint is_whole
    Wide steps
    double number


# Two coordinates of whole steps, in a step that divides both of theirs.
cdef struct Common:
    int64_t factors[2]
    double multiplier
    double divisor


@cython.final
cdef class Matcher:
    cdef Space spaces[2]
    cdef Common commons[MAX_COORDINATES]
    cdef double distance
    cdef bint needed  # else boxes that intersect are the answer
    cdef bint whole  # all is in one step, and the squared distance in it is `most_squares`
    cdef Address most_squares

    cdef int start(self, const Space* left, const Space* right, terms) except -1:
        """`terms` are those of `pairing.terms_of`."""
        cdef int c
        self.spaces[0], self.spaces[1] = left[0], right[0]
        self.distance = terms.distance
        self.needed = self.distance > 0
        for c in range(left.count):
            self.needed |= may_round(&left.coordinates[c]) or may_round(&right.coordinates[c])
            self.commons[c].factors[0], self.commons[c].factors[1] = terms.factors[c]
            self.commons[c].multiplier = terms.steps[c].numerator
            self.commons[c].divisor = terms.steps[c].denominator
        self.whole = terms.most_squares is not None
        if self.whole:
            high, low = divmod(terms.most_squares, 0x10000000000000000)
            self.most_squares = join_halves(high, low)
        return 0

    cdef int keep_matches(
        self, const uint8_t* left, const uint8_t* right, uint16_t* lefts, uint16_t* rights,
        int count,
    ) noexcept nogil:
        """Keep the pairs of rows that truly lie within the distance, and return their number."""
        cdef int kept = 0, i
        if not self.needed:
            return count
        for i in range(count):
            lefts[kept], rights[kept] = lefts[i], rights[i]
            kept += matches(self, left, lefts[i], right, rights[i])
        return kept


cdef bint matches(
    Matcher matcher, const uint8_t* left, int left_row, const uint8_t* right, int right_row
) noexcept nogil:
    cdef double gaps[MAX_COORDINATES]
    cdef Address left_over = matcher.most_squares, square
    cdef const Coordinate* a
    cdef const Coordinate* b
    cdef const Common* common
    cdef Wide steps
    cdef int c
    for c in range(matcher.spaces[0].count):
        a, b = &matcher.spaces[0].coordinates[c], &matcher.spaces[1].coordinates[c]
        common, steps = &matcher.commons[c], 0
        gaps[c] = excess(
            end_of(a, 0, left, left_row, common.factors[0], b),
            end_of(b, 1, right, right_row, common.factors[1], a), common, &steps,
        )
        if not gaps[c]:
            gaps[c] = excess(
                end_of(b, 0, right, right_row, common.factors[1], a),
                end_of(a, 1, left, left_row, common.factors[0], b), common, &steps,
            )
        if matcher.whole and gaps[c]:
            square = <Address>steps
            if gaps[c] == INFINITY or high_half(square):
                return False
            square *= square
            if square > left_over:
                return False
            left_over -= square
    return matcher.whole or length_of(gaps, matcher.spaces[0].count) <= matcher.distance


cdef inline End end_of(
    const Coordinate* coordinate, int end, const uint8_t* page, int row, int64_t factor,
    const Coordinate* other,
) noexcept nogil:
    """The row has a place, so a missing end is an open one."""
    cdef ColumnView column = open_column(<Layout>coordinate.layout, page, coordinate.columns[end])
    cdef End result = End(False, 0, INFINITY if end else -INFINITY)
    cdef uint64_t ordinal = 0, scratch = 0
    if cell_is_null(&column, row) or not read_ordinal(
        column.storage, plain_values(&column, row, 1, &scratch), 0, &ordinal
    ):
        return result
    if is_float(coordinate.storage):
        result.number = float_of(ordinal)
        return result
    result.steps = <Wide>ordinal
    result.steps -= <Wide>zero_of(coordinate).ordinal
    if is_float(other.storage) and is_scaled(coordinate):  # a decimal means its nearest float
        result.number = <double>result.steps / coordinate.divisor
    else:
        result.is_whole = True
        result.steps *= factor
    return result


cdef inline double excess(End low, End high, const Common* common, Wide* steps) noexcept nogil:
    """How far `low` lies above `high`, or zero. Between whole numbers it is also put in `steps`."""
    cdef double gap
    if low.is_whole and high.is_whole:
        if low.steps <= high.steps:
            return 0
        steps[0] = low.steps - high.steps
        return <double>steps[0] * common.multiplier / common.divisor
    if low.is_whole or high.is_whole:
        gap = -beyond(high.number, low.steps) if low.is_whole else beyond(low.number, high.steps)
        return gap if gap > 0 else 0
    return low.number - high.number if low.number > high.number else 0


cdef inline double beyond(double number, Wide steps) noexcept nogil:
    """The difference, with the right sign however small it is."""
    if fabs(number) > 1e30:
        return number - <double>steps
    cdef Wide whole = <Wide>number
    number -= <double>whole
    whole -= steps
    return <double>whole + number
