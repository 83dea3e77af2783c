"""Bulk update of columns that do not place a row, so that each row stays where it is.

The data pages below an index page are visited twice, some at a time: once to gather the wanted
rows, for which the caller then gives new values, and once to write the pages anew. If only numbers
change and the page has room for them, its other columns are not decoded, and its entry is kept.
"""

cimport cython
from libc.stdint cimport UINT32_MAX, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcpy

from ubtree.codecs.draft cimport Draft, Scratch, free_draft, free_scratch, reserve_scratch
from ubtree.codecs.number_codes cimport draft_numbers
from ubtree.columns.batch cimport Batch, new_batch
from ubtree.columns.rowset cimport (
    BYTES,
    NULL_VALUE,
    SPILLED,
    Rowset,
    Series,
    append_range,
    bytes_of,
    init_rows,
    put_fixed,
    put_null,
    put_text,
    state_at,
    text_at,
)
from ubtree.curves.ordinals cimport read_ordinal
from ubtree.native cimport resize
from ubtree.native.growing cimport grow
from ubtree.storage.column_splice cimport can_splice, splice_column
from ubtree.storage.frames cimport Frame, unpin
from ubtree.storage.overflow cimport free_run
from ubtree.storage.page cimport DATA_PAGE, Stub, header
from ubtree.storage.page_rows cimport read_rows
from ubtree.storage.writer cimport Writer
from ubtree.trees.bulk.builder cimport sort_leaf
from ubtree.trees.bulk.rewrite cimport Rewrite, Step
from ubtree.trees.long_values cimport restored, rows_within, stub_in
from ubtree.trees.selector cimport Node, Selector
from ubtree.trees.spilling cimport pack_long_values, shorten_rows, spill_longest
from ubtree.trees.summary cimport stored_fill
from ubtree.trees.tree cimport Tree, children, fills, zone_highs, zone_lows
from ubtree.trees.zones cimport coarse_number


cdef enum:
    BATCH_BYTES = 4 << 20
    MOST_GATHERED = 1 << 20  # rows


@cython.final
cdef class Update(Rewrite):
    """`new_values` takes a batch with the columns `read` of some wanted rows. It gives batches with
    the columns `changed` of as many rows in all."""

    cdef readonly int64_t count
    cdef object new_values
    cdef int* read
    cdef int* changed_columns
    cdef Batch wanted  # the gathered rows
    cdef Py_ssize_t asked  # those of them for which `new_values` was called
    cdef uint16_t* places  # of each in its page
    cdef Py_ssize_t place_room
    cdef Py_ssize_t first, last  # those of the page being written
    cdef object answers  # the batches of the last call
    cdef Batch answer
    cdef Py_ssize_t answered  # the rows of it that are used
    cdef Batch fresh  # the new values for one page
    cdef Batch old  # the changed columns of all its rows
    cdef bint has_text  # among those
    cdef uint8_t* parent  # a copy of the index page, whose entries change; then room for two pages
    cdef Draft draft
    cdef Scratch scratch

    def __init__(
        self, Tree tree, Writer writer, Selector selector, double fill, read, changed, new_values
    ):
        Rewrite.__init__(self, tree, writer, selector, fill)
        init_rows(&self.leaf.rows, tree.storages, tree.leaf.columns + 1)
        self.new_values, self.answers = new_values, iter(())
        resize(&self.read, (len(read) + len(changed)) * sizeof(int))
        self.changed_columns = self.read + len(read)
        for place, column in enumerate([*read, *changed]):
            self.read[place] = column
        self.wanted = new_batch(bytes([tree.row_storages[column] for column in read]))
        storages = bytes([tree.row_storages[column] for column in changed])
        self.answer, self.fresh, self.old = [new_batch(storages) for _ in range(3)]
        self.has_text = <int>BYTES in storages
        resize(&self.parent, 3 * tree.leaf.page_size)

    def __dealloc__(self):
        free(self.read)
        free(self.places)
        free(self.parent)
        free_draft(&self.draft)
        free_scratch(&self.scratch)

    cdef int visit_index(self, Step* step) except -1 nogil:
        cdef Py_ssize_t entries = header(step.page).count, count, done = 0
        cdef Node* chosen = NULL
        if step.node.level > 1:
            return Rewrite.visit_index(self, step)
        resize(&chosen, entries * (sizeof(Node) + sizeof(Py_ssize_t)))
        try:
            count = self.selector.choose_children(step.page, &step.node, chosen)
            step.page = <uint8_t*>memcpy(self.parent, step.page, self.tree.leaf.page_size)
            while done < count:
                done += self.update_some(
                    step, chosen + done, count - done, <Py_ssize_t*>(chosen + entries)
                )
        finally:
            free(chosen)
        return 0

    cdef Py_ssize_t update_some(
        self, Step* step, const Node* leaves, Py_ssize_t most, Py_ssize_t* ends
    ) except -1 nogil:
        """Returns how many of the data pages are done."""
        cdef Py_ssize_t stride = max(1, self.writer.pool.window // 2), count = 0, i
        cdef Rowset* wanted = &self.wanted.data
        cdef Frame* frame
        wanted.rows = self.asked = self.last = 0
        while count < most and wanted.rows < MOST_GATHERED and bytes_of(wanted) < BATCH_BYTES:
            if count % stride == 0:
                self.prefetch(leaves + count, min(stride, most - count))
            if not self.selector.is_spent(&leaves[count]):
                frame = self.tree.fetch(
                    self.writer.pool, &leaves[count].ref, 0, &self.writer.counters
                )
                try:
                    self.gather(frame.data, &leaves[count])
                finally:
                    unpin(frame)
            ends[count] = wanted.rows
            count += 1
        for i in range(count):
            self.first, self.last = self.last, ends[i]
            if self.first < self.last:
                step.at = leaves[i].entry
                self.visit(step, &leaves[i], NULL)
        return count

    cdef int gather(self, const uint8_t* page, const Node* node) except -1 nogil:
        cdef Rowset* wanted = &self.wanted.data
        grow(&self.places, &self.place_room, wanted.rows + self.tree.leaf.most_rows, 2)
        cdef uint16_t* places = self.places + wanted.rows
        cdef Py_ssize_t count = self.selector.choose_rows(
            page, node, places, self.writer.pool, &self.writer.counters
        )
        self.writer.counters.rows_examined += header(page).count
        self.writer.counters.false_data_reads += not count
        self.count += count
        return read_rows(self.tree.leaf, wanted, page, self.read, wanted.columns, places, 0, count)

    cdef int visit_leaf(self, Step* step) except -1 nogil:
        cdef Py_ssize_t count = header(step.page).count
        cdef Rowset* rows = &self.leaf.rows
        cdef int c
        if step.parent == NULL:
            self.gather(step.page, &step.node)
            self.last = self.wanted.data.rows
            if not self.last:
                return 0
        self.take_values(self.last - self.first)
        rows.rows = self.old.data.rows = 0
        read_rows(
            self.tree.leaf, &self.old.data, step.page, self.changed_columns, self.old.data.columns,
            NULL, 0, count,
        )
        if step.parent != NULL and not self.has_text and self.splice(step):
            return 0
        self.replace(step)
        read_rows(self.tree.leaf, rows, step.page, NULL, self.tree.leaf.columns, NULL, 0, count)
        for c in range(self.old.data.columns):
            self.change_column(rows, self.changed_columns[c], c)
        if self.has_text:
            shorten_rows(self.tree, self.writer, rows, 0)
        pack_long_values(self.writer, rows)
        sort_leaf(self.tree, &self.leaf)
        return self.builder.add_rows(rows, 0, count)

    cdef bint splice(self, Step* step) except -1 nogil:
        """Write the page with only its changed columns encoded anew. False if that cannot be."""
        cdef Rowset* changed = &self.old.data
        cdef Py_ssize_t size = self.tree.leaf.page_size, entry = step.node.entry
        cdef const uint8_t* page = step.page
        cdef uint8_t* target
        cdef int c, zone
        if not can_splice(self.tree.leaf, page):
            return False
        reserve_scratch(&self.scratch, changed.rows)
        for c in range(changed.columns):
            self.change_column(changed, c, c)
            draft_numbers(&self.draft, &self.scratch, &changed.series[c], 0, changed.rows)
            target = self.parent + (1 + c % 2) * size
            if not splice_column(
                self.tree.leaf, page, self.changed_columns[c], &self.draft, target
            ):
                return False
            page = target
        self.replace(step.parent)
        self.writer.free_page(&step.node.ref)
        cdef Frame* frame = self.writer.new_page(DATA_PAGE, 0)
        header(page).ref = children(self.parent)[entry] = frame.ref
        memcpy(frame.data, page, size)
        unpin(frame)
        fills(self.parent)[entry] = stored_fill(self.tree.leaf.page_load(page))
        for zone in range(self.tree.zone_count):
            for c in range(changed.columns):
                if self.tree.zones[zone] == self.changed_columns[c]:
                    bound_numbers(
                        &changed.series[c], changed.rows,
                        zone_lows(self.tree, self.parent, zone) + entry,
                        zone_highs(self.tree, self.parent, zone) + entry,
                    )
        return True

    cdef int take_values(self, Py_ssize_t count) except -1 nogil:
        cdef Rowset* fresh = &self.fresh.data
        cdef Py_ssize_t end
        fresh.rows = 0
        while fresh.rows < count:
            if self.answered == self.answer.data.rows:
                with gil:
                    self.next_answer()
            end = min(self.answer.data.rows, self.answered + count - fresh.rows)
            append_range(fresh, &self.answer.data, self.answered, end)
            self.answered = end
        return 0

    cdef int next_answer(self) except -1:
        """Long values are read, and new ones spilled, a few at a time."""
        cdef Batch rows = self.wanted
        cdef Py_ssize_t start = self.asked
        while (answer := next(self.answers, None)) is None:
            if self.asked > start or start == rows.data.rows:
                raise ValueError("an update got fewer values than it has rows")
            if rows.data.spilled:
                self.asked = rows_within(rows, start, BATCH_BYTES)
                rows = restored(self.writer.pool, rows, start, self.asked, &self.writer.counters)
            else:
                self.asked = rows.data.rows
            self.answers = iter(self.new_values(rows))
        self.answer, self.answered = <Batch?>answer, 0
        with nogil:
            spill_longest(self.tree, self.writer, &self.answer.data)
        return 0

    cdef int change_column(self, Rowset* rows, int column, int place) except -1 nogil:
        """Text lies end to end, so all of its column is put again."""
        cdef const Series* old = &self.old.data.series[place]
        cdef const Series* fresh = &self.fresh.data.series[place]
        cdef Py_ssize_t count = rows.rows, at = self.first, row
        cdef Stub stub
        for row in range(count):
            rows.rows = row
            if at < self.last and self.places[at] == row:
                if state_at(old, row) == SPILLED:
                    stub = stub_in(text_at(old, row))
                    free_run(self.writer, &stub)
                put_cell(rows, column, fresh, at - self.first)
                at += 1
            elif not old.width:
                put_cell(rows, column, old, row)
        rows.rows = count
        return 0


cdef void bound_numbers(
    const Series* series, Py_ssize_t count, uint32_t* low, uint32_t* high
) noexcept nogil:
    """As a zone map does."""
    cdef uint64_t least = ~<uint64_t>0, most = 0, ordinal = 0
    cdef Py_ssize_t row
    for row in range(count):
        if state_at(series, row) != NULL_VALUE:
            if read_ordinal(series.storage, series.values, row, &ordinal):
                least, most = min(least, ordinal), max(most, ordinal)
    low[0], high[0] = UINT32_MAX, 0
    if least <= most:
        low[0], high[0] = coarse_number(series.storage, least), coarse_number(series.storage, most)


cdef inline int put_cell(
    Rowset* rows, int column, const Series* source, Py_ssize_t row
) except -1 nogil:
    if not source.width:
        return put_text(rows, column, text_at(source, row), state_at(source, row))
    if state_at(source, row) == NULL_VALUE:
        return put_null(rows, column)
    put_fixed(rows, column, source.values + row * source.width)
    return 0
