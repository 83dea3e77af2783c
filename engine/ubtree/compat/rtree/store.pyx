"""The entries of an index: one table, and one transaction that stays open until `flush`.

An index in memory starts as an `EntryList`, and gets its table when it stops being small.

The database handle is private to this class and every call holds its lock. So each call can make
the open transaction its own thread's, whichever thread began it.
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.float cimport DBL_EPSILON, DBL_MAX
from libc.math cimport INFINITY
from libc.stdint cimport INT64_MAX, UINT32_MAX, int64_t, uint64_t
from posix.unistd cimport getpid

from ubtree.catalog.tables cimport Catalog
from ubtree.columns.batch cimport Batch, new_batch
from ubtree.columns.rowset cimport I64, Series, reserve_rows
from ubtree.compat.rtree.coordinates cimport aim, new_window, read_box, read_id
from ubtree.compat.rtree.entry_list cimport EntryList, likeness
from ubtree.compat.rtree.walks cimport (
    FIRST_END,
    ID,
    OBJECT,
    Nearness,
    leaves_of,
    nearest_rows,
    sorted_by_sequence,
)
from ubtree.curves.zorder cimport MAX_AXES
from ubtree.indexes.table_state cimport TableState
from ubtree.query.plan cimport Plan, Projection
from ubtree.query.predicate cimport Predicate
from ubtree.query.reading cimport count_rows, read_all
from ubtree.query.rows cimport Rows
from ubtree.session.transactions cimport Session
from ubtree.trees.cursor cimport Cursor, open_cursor
from ubtree.trees.tree cimport Tree

from _thread import RLock
from array import array
from operator import index

import numpy as np

from ubtree.compat.rtree.exceptions import RTreeError
from ubtree.compat.rtree.table_schema import SEQUENCE, SMALL_INDEX, batches_of, check_layout


cdef Py_ssize_t SMALL = SMALL_INDEX
cdef Py_ssize_t LISTED_BYTES = 16 << 20  # of objects


cdef enum Question:
    INTERSECTING
    WITHIN
    COUNT
    NEAREST
    LEAVES


cdef inline list ids_of(Rows rows):
    cdef const int64_t* ids = <const int64_t*>rows.batch.data.series[0].values
    cdef Py_ssize_t row
    return [ids[row] for row in range(rows.batch.data.rows)]


cdef list entries_of(Rows rows, int ends):
    """Each row as (id, payload, box)."""
    cdef Batch batch = rows.batch
    cdef const Series* columns = batch.data.series
    cdef Py_ssize_t row
    cdef int end
    return [
        (
            (<const int64_t*>columns[<int>ID].values)[row],
            batch.cell(OBJECT, row),
            [(<const double*>columns[FIRST_END + end].values)[row] for end in range(ends)],
        )
        for row in range(batch.data.rows)
    ]


@cython.final
cdef class Entries:
    cdef EntryList listed  # None once there is a table
    cdef object make_table  # gives the database, the table and `reopen` for the list's batches
    cdef readonly object database
    cdef readonly object table
    cdef readonly int dimension
    cdef public bint eager  # commit every change
    cdef object reopen  # after a fork, what gives the table anew
    cdef readonly bint incomplete  # a fork has left uncommitted changes behind in the parent
    cdef int process
    cdef Session session
    cdef str name
    cdef Plan plan  # the last one that was checked
    cdef Projection only_ids
    cdef Projection ids_in_sequence  # None if the table has no sequence
    cdef int64_t last_number  # in the sequence; -1 if it is not known
    cdef list known_bounds  # or None
    cdef Predicate window  # None while in use, as a signal handler may query meanwhile
    cdef object transaction
    cdef object acquire, release
    cdef int depth
    cdef bint flush_due
    cdef object __weakref__

    def __init__(self, int dimension, make_table=None):
        """Without `make_table`, `use_table` must follow."""
        if not 0 < 2 * dimension <= MAX_AXES:
            raise RTreeError(f"an index has 1 to {MAX_AXES // 2} dimensions, not {dimension}")
        self.dimension, self.make_table, self.listed = dimension, make_table, EntryList(dimension)
        self.forget_threads()

    def use_table(self, database, table, reopen):
        self.name, self.session = table.name, database._session
        self.database, self.table, self.reopen, self.listed = database, table, reopen, None

    def forget_threads(self):
        """In a new process, the lock and the transaction belong to nobody."""
        lock = RLock()
        self.acquire, self.release = lock.acquire, lock.release
        self.transaction, self.depth, self.process = None, 0, getpid()

    cdef inline bint is_inherited(self) noexcept:
        return self.session is not None and self.session.pool.file.inherited

    cdef int notice_fork(self) except -1:
        """A fork from C runs neither the hook that commits nor the one for `forget_threads`."""
        if self.is_inherited() and self.process != getpid():
            self.incomplete |= self.transaction is not None
            self.forget_threads()
        return 0

    cdef int enter(self) except -1:
        self.notice_fork()
        self.acquire()
        self.depth += 1
        if self.transaction is not None:
            self.session.take_over()
        elif self.is_inherited():
            try:
                if self.incomplete:
                    raise RTreeError(
                        "the index had uncommitted changes at a fork from C; "
                        "call flush() before the fork"
                    )
                self.database, self.table = self.reopen()
                self.session, self.known_bounds = self.database._session, None
            except BaseException:
                self.leave()
                raise
        return 0

    cdef int leave(self) except -1:
        try:
            # A finalizer may ask for a flush in the middle of another call.
            if self.depth == 1 and (self.flush_due or self.eager):
                transaction, self.transaction, self.flush_due = self.transaction, None, False
                if transaction is not None:
                    bounds, self.known_bounds = self.known_bounds, None  # a failure undoes changes
                    transaction.__exit__(None, None, None)
                    self.known_bounds = bounds
        finally:
            self.depth -= 1
            self.release()
        return 0

    cdef int begin(self) except -1:
        if self.transaction is None:
            transaction, seen = self.session.transaction(whole_thread=True), self.session.committed
            try:
                transaction.__enter__()
            finally:
                if self.session.committed is not seen:  # another process has committed
                    self.known_bounds = None
            self.last_number = -1
            try:
                self.state(self.session.draft)
            except BaseException:
                transaction.__exit__(None, None, None)
                raise
            self.transaction = transaction
        return 0

    cdef TableState state(self, Catalog catalog):
        cdef TableState state = catalog.state(self.name)
        if state.plan is not self.plan:
            has_sequence = check_layout(state.definition, self.dimension)
            self.ids_in_sequence = state.plan.project(["id", SEQUENCE]) if has_sequence else None
            self.plan, self.only_ids = state.plan, state.plan.project("id")
        return state

    cdef Predicate take_window(self, Tree tree):
        window, self.window = self.window, None
        return window if window is not None and window.tree is tree else new_window(tree)

    def flush(self):
        """Commit all changes."""
        self.notice_fork()
        if self.transaction is not None:
            self.enter()
            self.flush_due = True
            self.leave()

    def refresh(self):
        """Move to the newest commit, unless changes of our own are waiting."""
        self.enter()
        try:
            self.known_bounds = None
            self.database.refresh()
        finally:
            self.leave()

    def call(self, function):
        """What `function` makes of the table, uncommitted changes included."""
        self.enter()
        try:
            return function(self.table)
        finally:
            self.leave()

    def size(self):
        return self.listed.count if self.listed is not None else self.call(len)

    def insert(self, id, coordinates, bint interleaved, payload):
        cdef double box[MAX_AXES]
        cdef int64_t number
        cdef int end
        read_box(coordinates, interleaved, self.dimension, box)
        if not read_id(id, &number):
            raise ValueError("an id must fit 64 bits, with its sign")
        if payload is not None and type(payload) is not bytes:
            payload = bytes(memoryview(payload))
        self.enter()
        try:
            if self.listed is not None and not has_room(self.listed, payload):
                self.use_table(*self.make_table(batches_of(self.everything())))
            if self.listed is not None:
                self.listed.append(number, box, payload)
            else:
                self.insert_row([number, payload] + [box[end] for end in range(2 * self.dimension)])
            if self.known_bounds is not None:
                widen(self.known_bounds, box)
        finally:
            self.leave()

    cdef int insert_row(self, list row) except -1:
        self.begin()
        cdef TableState state = self.state(self.session.draft)
        if self.ids_in_sequence is not None:
            row.append(self.next_number() if state.root.rows < <uint64_t>SMALL else 0)
        self.table.insert(tuple(row))
        return 0

    cdef int64_t next_number(self) except -1:
        if self.last_number < 0:
            self.last_number = self.table.query(columns=[SEQUENCE])[SEQUENCE].max(initial=0)
        if self.last_number < UINT32_MAX:
            self.last_number += 1
        return self.last_number

    def delete(self, id, coordinates, bint interleaved):
        """Whether an entry went: the first with exactly this box, or else with nearly."""
        cdef double box[MAX_AXES]
        cdef int64_t number
        read_box(coordinates, interleaved, self.dimension, box)
        if not read_id(id, &number):
            return False
        self.enter()
        try:
            if self.known_bounds is not None and reaches_edge(self.known_bounds, box):
                self.known_bounds = None
            if self.listed is not None:
                return self.listed.remove(number, box)
            return self.delete_row(number, box)
        finally:
            self.leave()

    cdef bint delete_row(self, int64_t id, const double* box) except -1:
        cdef double stored[MAX_AXES]
        cdef int ends = 2 * self.dimension, end
        self.begin()
        names = self.plan.all_columns.names[FIRST_END:]  # with the sequence, if there is one
        where, choices = {"id": id}, []
        for end in range(ends):
            where[names[end]] = box[end] - 2 * DBL_EPSILON, box[end] + 2 * DBL_EPSILON
        for row in self.table.query(where):
            for end in range(ends):
                stored[end] = row[names[end]]
            if match := likeness(stored, box, ends):
                choices.append((-match, row.get(SEQUENCE), len(choices), row))
        if not choices:
            return False
        doomed = min(choices)[3]
        where = {name: doomed[name] for name in ("id", *names)}
        twins = [
            row for _, _, _, row in choices if row is not doomed and where.items() <= row.items()
        ]
        if not twins:
            self.table.delete(where)
            return True
        with self.database.transaction():
            self.table.delete(where)
            for row in twins:
                self.table.insert(row)
        return True

    def bounds(self):
        """The box around all entries. Without any, its low ends are above its high ends."""
        self.enter()
        try:
            if self.known_bounds is None:
                self.known_bounds = self.find_bounds()
            return list(self.known_bounds or [DBL_MAX, -DBL_MAX] * self.dimension)
        finally:
            self.leave()

    cdef list find_bounds(self):
        if not self.size():
            return None
        if self.listed is not None:
            ends = list(zip(*[box for _, _, box in self.everything()]))
            return [(max if end % 2 else min)(values) for end, values in enumerate(ends)]
        names = list(self.table.schema)[FIRST_END:FIRST_END + 2 * self.dimension]
        (row,) = self.table.aggregate(**{name: (name, name[:3]) for name in names})
        return list(row.values())

    cpdef list everything(self):
        """All entries, each as (id, payload, box)."""
        return self.search((-INFINITY, INFINITY) * self.dimension, False, False, True)

    cdef object ask(self, Question question, const double* box, bint whole, Nearness* nearness):
        """The answer has ids, or with `whole` entries."""
        self.enter()
        try:
            if self.listed is None:
                return self.ask_table(question, box, whole, nearness)
            if question == COUNT:
                return self.listed.count_in(box)
            if question == NEAREST:
                return self.listed.nearest(box, nearness, whole)
            if question != LEAVES:
                return self.listed.search(box, question == WITHIN, whole)
            bounds = self.bounds()
            return [(0, [entry[0] for entry in self.everything()], bounds[::2] + bounds[1::2])]
        finally:
            self.leave()

    cdef object ask_table(
        self, Question question, const double* box, bint whole, Nearness* nearness
    ):
        cdef Catalog catalog = self.session.enter()  # the reference keeps its snapshot pinned
        cdef TableState state
        cdef Projection projection
        cdef bint in_sequence
        cdef Rows rows
        try:
            state, pool = self.state(catalog), self.session.pool
            in_sequence = self.ids_in_sequence is not None and state.root.rows <= <uint64_t>SMALL
            projection = self.ids_in_sequence if in_sequence else self.only_ids
            if whole:
                projection = state.plan.all_columns
            if question == LEAVES:
                return leaves_of(pool, state)
            if question == NEAREST:
                rows = nearest_rows(pool, state, projection, box, nearness, in_sequence)
            else:
                window = self.take_window(state.plan.tree)
                aim(window, box, question == WITHIN)
                if question == COUNT:
                    count = count_rows(pool, state.plan, state.root, window)
                    self.window = window
                    return count
                rows = read_all(pool, state.plan, state.root, window, projection, INT64_MAX)
                self.window = window
                if in_sequence:
                    rows = sorted_by_sequence(rows, projection)
            return entries_of(rows, 2 * self.dimension) if whole else ids_of(rows)
        finally:
            self.session.leave()

    def search(self, coordinates, bint interleaved, bint within, bint whole):
        """The ids, or with `whole` the entries, that intersect a box or lie `within` it."""
        cdef double box[MAX_AXES]
        read_box(coordinates, interleaved, self.dimension, box)
        return self.ask(WITHIN if within else INTERSECTING, box, whole, NULL)

    def count(self, coordinates, bint interleaved):
        cdef double box[MAX_AXES]
        read_box(coordinates, interleaved, self.dimension, box)
        return self.ask(COUNT, box, False, NULL)

    def nearest(self, coordinates, bint interleaved, count, bint whole):
        cdef double box[MAX_AXES]
        cdef Nearness nearness = nearness_of(count)
        read_box(coordinates, interleaved, self.dimension, box)
        return self.ask(NEAREST, box, whole, &nearness)

    def leaves(self):
        return self.ask(LEAVES, NULL, False, NULL)

    def search_each(self, const double[:, ::1] boxes not None):
        """The ids that intersect each box, end to end, and how many each box has."""
        cdef Batch batch = new_batch(bytes([I64]))
        cdef Py_ssize_t many = boxes.shape[0], i, before
        cdef int column = ID
        cdef Catalog catalog
        cdef TableState state
        cdef Cursor cursor
        check_shape(boxes.shape[1] == 2 * self.dimension)
        counts = np.zeros(many, np.uint64)
        cdef uint64_t[::1] count_view = counts
        if self.size() <= SMALL:
            ids = array("q")
            for i in range(many):
                PyErr_CheckSignals()
                found = self.ask(INTERSECTING, &boxes[i, 0], False, NULL)
                ids.fromlist(found)
                count_view[i] = len(found)
            return np.frombuffer(ids, np.int64), counts
        reserve_rows(&batch.data, many + 1)
        self.enter()
        try:
            with self.session as catalog:
                state, pool = self.state(catalog), self.session.pool
                window = new_window(state.plan.tree)
                for i in range(many):
                    PyErr_CheckSignals()
                    aim(window, &boxes[i, 0], False)
                    before = batch.data.rows
                    cursor = open_cursor(pool, state.plan.tree, state.root, window, INT64_MAX)
                    with nogil:
                        cursor.read(&batch.data, &column, 1, INT64_MAX)
                    count_view[i] = batch.data.rows - before
        finally:
            self.leave()
        return batch.array(batch.data.series[0].values, batch.data.rows, I64), counts

    def nearest_each(
        self, const double[:, ::1] boxes not None, count, const double[::1] reaches not None,
        bint strict,
    ):
        """As `search_each`, with the distance of each box's last one. A reach of 0 is no limit."""
        cdef Py_ssize_t many = boxes.shape[0], i, kept
        cdef Nearness wanted = nearness_of(count), nearness
        cdef list found
        ids = array("q")
        check_shape(boxes.shape[1] == 2 * self.dimension and reaches.shape[0] == many)
        counts, distances = np.zeros(many, np.uint64), np.zeros(many)
        cdef uint64_t[::1] count_view = counts
        cdef double[::1] distance_view = distances
        for i in range(many):
            PyErr_CheckSignals()
            nearness = wanted
            if reaches[i] > 0:
                nearness.reach = min(nearness.reach, reaches[i])
            found = self.ask(NEAREST, &boxes[i, 0], False, &nearness)
            kept = min(len(found), nearness.count) if strict else len(found)
            ids.fromlist(found[:kept])
            count_view[i], distance_view[i] = kept, nearness.farthest
        return np.frombuffer(ids, np.int64), counts, distances


cdef inline bint has_room(EntryList listed, payload) except -1:
    cdef Py_ssize_t size = 0 if payload is None else len(payload)
    return listed.count < SMALL and listed.payload_bytes + size <= LISTED_BYTES


cdef int widen(list bounds, const double* box) except -1:
    cdef Py_ssize_t low
    for low in range(0, len(bounds), 2):
        bounds[low] = min(<double>bounds[low], box[low])
        bounds[low + 1] = max(<double>bounds[low + 1], box[low + 1])
    return 0


cdef bint reaches_edge(list bounds, const double* box) except -1:
    """Whether an entry that `delete` takes for this box may touch the bounds."""
    cdef Py_ssize_t low
    for low in range(0, len(bounds), 2):
        if box[low] - 2 * DBL_EPSILON <= <double>bounds[low]:
            return True
        if box[low + 1] + 2 * DBL_EPSILON >= <double>bounds[low + 1]:
            return True
    return False


cdef int check_shape(bint fits) except -1:
    if not fits:
        raise ValueError("the arrays do not agree in shape")
    return 0


cdef Nearness nearness_of(count) except *:
    """As in rtree, a count of 0 gives what touches the box, and a negative one everything."""
    count = index(count)
    return Nearness(count if 0 < count < INT64_MAX else INT64_MAX, INFINITY if count else 0, 0)
