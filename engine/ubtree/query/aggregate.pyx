"""Aggregates: the count, sum, mean or extreme of columns, in each group of rows.

Rows pass through a batch small enough for the processor's cache, and into a running total for each
output and group. Where the columns to group by have short codes in a page, rows with equal codes
are one group, and only one of them is decoded to find it. Each thread has groups and totals of its
own, which are merged at the end.
"""

cimport cython
from cpython.ref cimport PyObject
from libc.stdint cimport INT64_MAX, uint8_t, uint16_t, uint32_t
from libc.stdlib cimport free
from libc.string cimport memset

from ubtree.columns.batch cimport Batch, new_batch
from ubtree.columns.rowset cimport Rowset, bytes_of, reserve_rows
from ubtree.native cimport resize
from ubtree.query.groups cimport STRETCH, Groups
from ubtree.query.ordering cimport Keys
from ubtree.query.parallel cimport count_together, share_out
from ubtree.query.plan cimport Plan, Projection
from ubtree.query.rows cimport Rows, new_rows
from ubtree.query.totals cimport Totals
from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.column_view cimport (
    ColumnView,
    cell_is_null,
    may_be_spilled,
    open_column,
    short_code_bits,
    short_codes,
)
from ubtree.storage.page cimport header
from ubtree.storage.page_rows cimport read_rows
from ubtree.storage.slotted cimport Layout
from ubtree.trees.cursor cimport Consumer, Cursor, open_cursor
from ubtree.trees.long_values cimport restored, rows_within
from ubtree.trees.selector cimport Selector
from ubtree.trees.tree cimport Root

from ubtree.columns.schema import Column, Schema


cdef enum:
    BATCH_BYTES = 32768
    LONG_BYTES = 4194304
    JOINT_BITS = 11  # the most that the codes of a row's groups may have together
    LEAST_CODED_ROWS = 32


def aggregate(
    Pool pool not None, Plan plan not None, Root root not None, Selector selector not None,
    by, outputs,
):
    """A row for each group, in the order of `by`; without `by`, exactly one row."""
    columns = [*plan.project(by).schema, *[Column(each.name, each.type) for each in outputs]]
    cdef Rows rows = new_rows(None, Projection(Schema(columns), range(len(columns))))
    cdef Aggregate work = Aggregate(plan, by, outputs)
    cdef Cursor cursor = open_cursor(pool, plan.tree, root, selector, INT64_MAX)
    cdef int threads
    try:
        if work.source.width:
            with nogil:
                threads = cursor.threads_for(work.source.width)
            others = [Aggregate(plan, by, outputs) for _ in range(threads - 1)]
            if others:
                share_out(cursor, [work, *others])
            else:
                work(cursor)
            while others:
                work.merge(others.pop(0))
        else:
            work.count(root.rows if selector.everything else count_together(cursor))
    finally:
        cursor.report(&rows.counters)
    rows.batch = work.result(rows.projection.storages)
    return rows


@cython.final
cdef class Aggregate(Consumer):
    cdef Layout layout
    cdef Cursor cursor
    cdef Batch waiting  # rows that have yet to be added
    cdef Projection source  # the columns to read, those of `by` first
    cdef Groups groups  # None without `by`
    cdef list outputs
    cdef PyObject** totals  # the same, for use without the GIL
    cdef int width
    # For grouping by codes. The arrays have an item for each row of a page.
    cdef int skipped  # the leading columns of `source` that no output needs
    cdef Batch samples  # of the columns of `by`, a row for each joint code
    cdef Batch values
    cdef uint8_t* codes
    cdef uint16_t* joints
    cdef uint32_t* numbers
    cdef int joint_count  # the values that the joint codes of the last page can have

    def __cinit__(self, Plan plan, by, outputs):
        names = [*by, *[each.column for each in outputs if each.column is not None]]
        self.source = plan.project(dict.fromkeys(names))
        self.layout, self.waiting = plan.tree.leaf, new_batch(self.source.storages)
        if by:
            self.groups = Groups(self.source.storages[:len(by)])
            self.samples = new_batch(self.source.storages[:len(by)])
            self.values = new_batch(self.source.storages)
            self.skipped = 0 if any([each.column in by for each in outputs]) else len(by)
            resize(&self.codes, self.layout.most_rows + 8)
            resize(&self.joints, self.layout.most_rows * sizeof(uint16_t))
            resize(&self.numbers, self.layout.most_rows * sizeof(uint32_t))
        self.outputs = [Totals(each, self.source.places.get(each.column, -1)) for each in outputs]
        resize(&self.totals, len(outputs) * sizeof(PyObject*))
        for totals in self.outputs:
            (<Totals>totals).make_room(1)
            self.totals[self.width] = <PyObject*>totals
            self.width += 1

    def __dealloc__(self):
        free(self.totals)
        free(self.codes)
        free(self.joints)
        free(self.numbers)

    def __call__(self, Cursor cursor not None):
        self.cursor = cursor
        with nogil:
            cursor.feed(self, self.source.columns, self.source.width)
            self.add_waiting()

    cdef int count(self, Py_ssize_t rows) except -1:
        for totals in self.outputs:
            (<Totals>totals).totals[0].count = rows
        return 0

    cdef int take(
        self, const uint8_t* page, const uint16_t* chosen, Py_ssize_t count
    ) except -1 nogil:
        cdef Rowset* rows = &self.waiting.data
        if self.groups is not None and count >= LEAST_CODED_ROWS and self.join_codes(page):
            return self.add_coded(page, chosen, count)
        read_rows(self.layout, rows, page, self.source.columns, self.source.width, chosen, 0, count)
        return self.add_waiting() if bytes_of(rows) >= BATCH_BYTES else 0

    cdef int add_waiting(self) except -1 nogil:
        if self.waiting.data.spilled:
            with gil:
                self.add_long(self.waiting)
        else:
            self.add(&self.waiting.data, NULL)
        self.waiting.data.rows, self.waiting.data.spilled = 0, False
        return 0

    cdef int add_long(self, Batch batch) except -1:
        cdef Py_ssize_t start = 0, stop
        cdef Batch whole
        while start < batch.data.rows:
            stop = rows_within(batch, start, LONG_BYTES)
            whole = restored(self.cursor.pool, batch, start, stop, &self.cursor.counters)
            with nogil:
                self.add(&whole.data, NULL)
            start = stop
        return 0

    cdef int add(self, const Rowset* rows, const uint32_t* known_groups) except -1 nogil:
        cdef uint32_t numbers[STRETCH]
        cdef const uint32_t* groups = NULL
        cdef Py_ssize_t start = 0, count, known = 1
        cdef int output
        while start < rows.rows:
            count = min(<Py_ssize_t>STRETCH, rows.rows - start)
            if known_groups != NULL:
                groups, known = known_groups + start, self.groups.keys.data.rows
            elif self.groups is not None:
                self.groups.number(rows, start, count, numbers)
                groups, known = numbers, self.groups.keys.data.rows
            for output in range(self.width):
                (<Totals>self.totals[output]).make_room(known)
                (<Totals>self.totals[output]).add(rows, start, count, groups)
            start += count
        return 0

    cdef bint join_codes(self, const uint8_t* page) noexcept nogil:
        """Put each row's codes side by side in `joints`. False if they are too long for that, or
        if some value lies in overflow pages."""
        cdef Py_ssize_t rows = header(page).count, row
        cdef int by = self.samples.data.columns, joint_bits = 0, bits, c
        cdef uint16_t* joints = self.joints
        cdef const uint8_t* codes = self.codes
        cdef ColumnView column
        for c in range(self.source.width):
            column = open_column(self.layout, page, self.source.columns[c])
            bits = short_code_bits(&column) if c < by else 0
            joint_bits += bits + (c < by and column.has_nulls)
            if bits < 0 or joint_bits > JOINT_BITS or may_be_spilled(&column):
                return False
        memset(joints, 0, rows * sizeof(uint16_t))
        for c in range(by):
            column = open_column(self.layout, page, self.source.columns[c])
            bits = short_code_bits(&column)
            short_codes(&column, self.codes)
            for row in range(rows):
                joints[row] = joints[row] * <uint16_t>(1 << bits) + codes[row]
            if column.has_nulls:
                for row in range(rows):
                    joints[row] = 2 * joints[row] + cell_is_null(&column, row)
        self.joint_count = 1 << joint_bits
        return True

    cdef int add_coded(
        self, const uint8_t* page, const uint16_t* chosen, Py_ssize_t count
    ) except -1 nogil:
        cdef uint16_t rows_of[1 << JOINT_BITS]  # for each joint code, a row that has it, plus one
        cdef uint16_t samples[1 << JOINT_BITS]
        cdef uint32_t found[1 << JOINT_BITS]
        cdef uint32_t groups_of[1 << JOINT_BITS]
        cdef const uint16_t* joints = self.joints
        cdef uint32_t* numbers = self.numbers
        cdef Rowset* keys = &self.samples.data
        cdef Py_ssize_t distinct = 0, start = 0, row, i
        memset(rows_of, 0, self.joint_count * sizeof(uint16_t))
        for i in range(count):
            row = i if chosen == NULL else chosen[i]
            rows_of[joints[row]] = row + 1
        for i in range(self.joint_count):
            samples[distinct] = rows_of[i] - 1
            distinct += rows_of[i] > 0
        keys.rows = 0
        read_rows(self.layout, keys, page, self.source.columns, keys.columns, samples, 0, distinct)
        while start < distinct:
            self.groups.number(
                keys, start, min(distinct - start, <Py_ssize_t>STRETCH), found + start
            )
            start += STRETCH
        for i in range(distinct):
            groups_of[joints[samples[i]]] = found[i]
        for i in range(count):
            numbers[i] = groups_of[joints[i if chosen == NULL else chosen[i]]]
        return self.add(self.read_values(page, chosen, count), numbers)

    cdef const Rowset* read_values(
        self, const uint8_t* page, const uint16_t* chosen, Py_ssize_t count
    ) except NULL nogil:
        """Its skipped columns hold nothing."""
        cdef Rowset* rows = &self.values.data
        rows.rows = 0
        reserve_rows(rows, count + 1)  # for all columns, so that reading some has no need to
        cdef Rowset some = rows[0]
        some.series, some.columns = some.series + self.skipped, some.columns - self.skipped
        read_rows(
            self.layout, &some, page, self.source.columns + self.skipped, some.columns, chosen, 0,
            count,
        )
        rows.rows = count
        return rows

    cdef int merge(self, Aggregate other) except -1:
        cdef uint32_t numbers[STRETCH]
        cdef Py_ssize_t groups = 1 if self.groups is None else other.groups.keys.data.rows
        cdef Py_ssize_t start = 0, count, i
        cdef int output
        numbers[0] = 0
        with nogil:
            while (count := min(groups - start, <Py_ssize_t>STRETCH)) > 0:
                if self.groups is not None:
                    self.groups.number(&other.groups.keys.data, start, count, numbers)
                for output in range(self.width):
                    if self.groups is not None:
                        (<Totals>self.totals[output]).make_room(self.groups.keys.data.rows)
                    for i in range(count):
                        (<Totals>self.totals[output]).merge(
                            numbers[i], &(<Totals>other.totals[output]).totals[start + i]
                        )
                start += count
        return 0

    cdef Batch result(self, bytes storages):
        cdef Batch batch = new_batch(storages)
        cdef Rowset* keys = NULL if self.groups is None else &self.groups.keys.data
        cdef int leading = batch.data.columns - self.width, c
        cdef Py_ssize_t count = 1 if keys == NULL else keys.rows
        reserve_rows(&batch.data, count)
        batch.data.rows = count
        for c in range(self.width):
            (<Totals>self.totals[c]).finish(&batch.data, leading + c)
        if keys == NULL or not count:
            return batch
        for c in range(leading):
            batch.data.series[c], keys.series[c] = keys.series[c], batch.data.series[c]
        return Keys([(c, False, self.source.types[c]) for c in range(leading)]).sorted(batch)
