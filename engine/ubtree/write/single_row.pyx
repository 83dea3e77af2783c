"""Inserting, replacing and deleting one row, in each tree of its table, without a bulk change.

The row that goes is found by a unique key. Then each tree prepares its part, and only when all can
do theirs does any page change. A row that gains, loses or moves a long value, breaks a rule or
finds the key maps due for a look is left to the bulk changes, which have the same result and raise
the errors.
"""

cimport cython
from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memset

from ubtree.columns.batch cimport Batch, new_batch
from ubtree.columns.rowset cimport (
    BYTES,
    PRESENT,
    SPILLED,
    Rowset,
    append_range,
    put_null,
    reserve_rows,
    state_at,
)
from ubtree.curves.ordinals cimport read_ordinal
from ubtree.indexes.entries cimport Index
from ubtree.indexes.table_state cimport TableState
from ubtree.native cimport resize
from ubtree.query.plan cimport Plan
from ubtree.query.stored_value cimport put_value
from ubtree.storage.writer cimport Writer
from ubtree.trees.path cimport is_plain_key
from ubtree.trees.row_edit cimport IN_PLACE, REFUSED, RESHAPES, UNCHANGED, RowEdit
from ubtree.trees.row_search cimport (
    ABSENT,
    FOUND,
    SEARCH_FAILED,
    UNDECIDED,
    Finding,
    Key,
    same_cell,
)
from ubtree.trees.tree cimport Root
from ubtree.write.row_values cimport add_row, check_extents, copy_cell, put_only_match

from ubtree.trees.bulk.operations import DEFAULT_FILL
from ubtree.write.uniqueness import upsert_key


cdef enum:
    KEPT_NAMES = 64
    MOVES_PER_NEW_ROW = 7  # as they count towards the next look at key maps and codebooks
    KEPT_BYTES = 131072  # of memory for one value


@cython.final
cdef class IndexEdit:
    cdef Index index
    cdef RowEdit edit
    cdef Key axes
    cdef Batch old_entry
    cdef Batch new_entry


@cython.final
cdef class UniqueKey:
    cdef tuple columns
    cdef Key key  # the same
    cdef IndexEdit index  # None if the tree of the rows is unique itself


@cython.final
cdef class RowWriter:
    """The memory for changing single rows of a table, since making it would be most of a call."""

    cdef Writer pages
    cdef Plan plan
    cdef RowEdit main
    cdef list indexes  # an `IndexEdit` for each
    cdef list keys  # a `UniqueKey` for each
    cdef dict keys_by_names
    cdef Batch row  # the new one
    cdef Batch wanted  # the values that a condition asks for
    cdef Batch probe  # what an index knows of the old row
    cdef uint8_t* asked  # for each column, whether `wanted` has it
    cdef uint8_t* given  # the same for an update's values in `row`
    cdef TableState state  # during a call
    cdef uint64_t moves

    def __dealloc__(self):
        free(self.asked)


cdef int change_in_place(Session session, str name, Change change, first, second) except -1:
    cdef TableState before = session.draft.state(name)
    cdef RowWriter writer = begin(session, before)
    cdef bint busy = session.busy
    cdef int count = LEFT_TO_BULK
    session.busy = True  # converting a value may run the caller's code
    try:
        if change == UPDATE or change == DELETE:
            count = change_match(writer, first, second, change == UPDATE)
        else:
            key = key_named(writer, name, second) if change == UPSERT else None
            writer.row.data.rows = 0
            add_row(writer.plan, writer.row, first, 0)
            count = 1 if put_row(writer, key) else LEFT_TO_BULK
    finally:
        session.busy = busy
        end(session, name, writer, before, count != LEFT_TO_BULK)
    return count


def write_rows(Session session not None, str name, Batch rows not None, key_columns):
    """Insert the rows, or with a key upsert them, until one takes a bulk change.

    Returns how many are done, and the data pages created and updated. If it raises, some may be.
    """
    cdef TableState before = session.draft.state(name)
    cdef RowWriter writer = begin(session, before)
    cdef Py_ssize_t done = 0
    writer.main.pages_created = writer.main.pages_updated = 0
    try:
        key = None if key_columns is None else key_on(writer, key_columns)
        while done < rows.data.rows:
            writer.row.data.rows = 0
            append_range(&writer.row.data, &rows.data, done, done + 1)
            if not put_row(writer, key):
                break
            done += 1
    finally:
        end(session, name, writer, before, done == rows.data.rows)
    return done, writer.main.pages_created, writer.main.pages_updated


cdef inline RowWriter begin(Session session, TableState state):
    """The writer is cached with the table's definition, like its plan, and goes when that does."""
    cdef dict cached = state.definition.__dict__
    cdef RowWriter writer = <RowWriter>cached.get("row_writer")
    if writer is None or writer.pages is not session.writer or writer.plan is not state.plan:
        writer = cached["row_writer"] = new_writer(session.writer, state)
    writer.state = state
    return writer


cdef inline int end(
    Session session, str name, RowWriter writer, TableState before, bint is_done
) except -1:
    """Even after a failure, the same rows may lie in other pages."""
    cdef TableState state = writer.state
    writer.state = None
    release(writer)
    if state is not before:
        session.draft.tables[name] = state
    if not is_done and holds_long_value(writer):
        state.definition.__dict__.pop("row_writer", None)
    return 0


cdef bint holds_long_value(RowWriter writer) noexcept:
    cdef int column
    for column in range(writer.row.data.columns):
        if writer.row.data.series[column].room > KEPT_BYTES:
            return True
        if writer.wanted is not None and writer.wanted.data.series[column].room > KEPT_BYTES:
            return True
    return False


cdef inline void release(RowWriter writer) noexcept:
    """Backwards, so that each tree gets the same workspace next time."""
    cdef Py_ssize_t place
    for place in reversed(range(len(writer.indexes))):
        (<IndexEdit>writer.indexes[place]).edit.finish()
    writer.main.finish()


cdef RowWriter new_writer(Writer pages, TableState state):
    cdef RowWriter writer = RowWriter.__new__(RowWriter)
    cdef Plan plan = state.plan
    cdef IndexEdit edit
    cdef Index index
    writer.pages, writer.plan, definition = pages, plan, state.definition
    writer.main = RowEdit(plan.tree, pages, definition.options.fill, definition.kind.numbers_rows)
    writer.moves = pages.space.epoch  # or those of short-lived handles would never count
    writer.row = new_batch(plan.tree.row_storages)
    writer.indexes, writer.keys, writer.keys_by_names = [], [], {}
    if plan.tree.unique:
        writer.keys.append(unique_key(definition.columns, None))
    for index in plan.indexes:
        edit = IndexEdit.__new__(IndexEdit)
        edit.index, edit.edit = index, RowEdit(index.tree, pages, DEFAULT_FILL, False)
        edit.axes = key_of(index.tree.columns)
        edit.axes.whole_row = not index.tree.unique
        edit.old_entry = new_batch(index.tree.row_storages)
        edit.new_entry = new_batch(index.tree.row_storages)
        writer.indexes.append(edit)
        if index.tree.unique:
            writer.keys.append(unique_key(index.key_columns, edit))
    if writer.keys:
        writer.wanted, writer.probe = row_of_nulls(plan), row_of_nulls(plan)
        resize(&writer.asked, 2 * plan.all_columns.width)
        writer.given = writer.asked + plan.all_columns.width
    return writer


cdef Key key_of(tuple columns) except *:
    cdef Key key
    memset(&key, 0, sizeof(Key))
    for column in columns:
        key.columns[key.count] = column
        key.count += 1
    return key


cdef UniqueKey unique_key(tuple columns, IndexEdit index):
    cdef UniqueKey key = UniqueKey.__new__(UniqueKey)
    key.columns, key.key, key.index = columns, key_of(columns), index
    key.key.has_ties = index is not None and index.index.long_locator is not None
    return key


cdef Batch row_of_nulls(Plan plan):
    """It counts no row, so that any cell can be set again."""
    cdef Batch batch = new_batch(plan.tree.row_storages)
    cdef int column
    reserve_rows(&batch.data, 1)
    for column in range(batch.data.columns):
        if column < plan.all_columns.width:
            put_null(&batch.data, column)
        else:
            memset(batch.data.series[column].values, 0, batch.data.series[column].width)
    return batch


cdef UniqueKey key_on(RowWriter writer, tuple columns):
    return [key for key in writer.keys if (<UniqueKey>key).columns == columns][0]


cdef UniqueKey key_named(RowWriter writer, str table, on):
    names = tuple(on) if type(on) is list else on
    try:
        return <UniqueKey>writer.keys_by_names[names]
    except (KeyError, TypeError):
        pass
    key = key_on(writer, upsert_key(writer.state.definition, table, on))
    if len(writer.keys_by_names) < KEPT_NAMES and (on is None or type(names) in (str, tuple)):
        writer.keys_by_names[names] = key
    return key


# Finding the old row.


cdef inline bint has_frames_to_spare(RowWriter writer) except -1:
    """Two paths of each tree may be pinned at once."""
    cdef Py_ssize_t pins = writer.state.root.height, place
    for place in range(len(writer.indexes)):
        pins += (<Root>writer.state.auxiliaries[place]).height
    return not writer.indexes or 4 * pins <= writer.pages.pool.frames.capacity


cdef inline int take_entry(RowWriter writer, IndexEdit index, Batch entry, Batch row) except -1:
    entry.data.rows = 0
    return index.index.excerpt.take_counting(
        writer.pages.pool, entry, row, 0, &writer.pages.counters
    )


cdef Finding find(RowWriter writer, UniqueKey key, Batch row) except SEARCH_FAILED:
    """The row of the table that has the same key as this one."""
    cdef RowEdit main = writer.main
    cdef IndexEdit index = key.index
    cdef const Rowset* entry
    cdef Finding finding
    cdef int place
    if index is None:
        if writer.plan.deriver is not None:  # an axis is hidden
            writer.plan.deriver.derive(row, 0, {})
        if not is_plain_key(main.tree, &row.data, 0):
            return UNDECIDED
        finding = main.old.find(main.root, &row.data, &key.key)
    else:
        take_entry(writer, index, index.old_entry, row)
        if not is_plain_key(index.edit.tree, &index.old_entry.data, 0):
            return UNDECIDED
        finding = index.edit.old.find(index.edit.root, &index.old_entry.data, &index.axes)
        if finding != FOUND:
            return finding
        entry = &index.edit.old.row.data
        for place in range(entry.columns - 1):
            copy_cell(&writer.probe.data, index.index.excerpt.columns[place], &entry.series[place])
        # The entry may have cut a text on an axis, and the row may have spilled its key.
        if main.old.find(main.root, &writer.probe.data, &key.key) != FOUND:
            return UNDECIDED
    return finding


cdef inline void take_roots(RowWriter writer) noexcept:
    cdef Py_ssize_t place
    writer.main.root = writer.state.root
    for place in range(len(writer.indexes)):
        (<IndexEdit>writer.indexes[place]).edit.root = <Root>writer.state.auxiliaries[place]


cdef bint put_row(RowWriter writer, UniqueKey key) except -1:
    """Add `writer.row`, in place of the row with its key if it has one."""
    if review_is_due(writer) or not has_frames_to_spare(writer):
        return False
    take_roots(writer)
    cdef Finding finding = ABSENT if key is None else find(writer, key, writer.row)
    return finding != UNDECIDED and edit_trees(writer, key, finding == FOUND, writer.row)


cdef int change_match(RowWriter writer, where, values, bint updates) except -1:
    """An update or a delete, if the condition gives one value for each column of a unique key."""
    cdef Rowset* row = &writer.row.data
    cdef const Rowset* old = &writer.main.old.row.data
    cdef int column
    if not (writer.keys and type(where) is dict and has_frames_to_spare(writer)):
        return LEFT_TO_BULK
    cdef UniqueKey key = key_in(writer, where)
    if key is None:
        return LEFT_TO_BULK
    if updates and (review_is_due(writer) or not put_values(writer, values)):
        return LEFT_TO_BULK
    take_roots(writer)
    writer.wanted.data.rows = 1
    cdef Finding finding = find(writer, key, writer.wanted)
    if finding != FOUND:
        return 0 if finding == ABSENT else LEFT_TO_BULK
    for column in range(writer.plan.all_columns.width):
        if writer.asked[column] and state_at(&old.series[column], 0) == SPILLED:
            return LEFT_TO_BULK
        if writer.asked[column] and not is_equal(old, &writer.wanted.data, column):
            return 0
        if updates and not writer.given[column]:
            copy_cell(row, column, &old.series[column])
    if updates:
        if old.spilled:  # what is derived from a long geometry stands, so it need not be read
            for column in range(writer.plan.all_columns.width, old.columns - 1):
                copy_cell(row, column, &old.series[column])
        row.rows = 1
        if writer.plan.extents:
            if old.spilled and has_text_extent(writer.plan):
                return LEFT_TO_BULK
            check_extents(writer.plan, writer.row, 0, 0)
    return 1 if edit_trees(writer, key, True, writer.row if updates else None) else LEFT_TO_BULK


cdef bint has_text_extent(Plan plan) except -1:
    """Its ends cannot be compared if one is a stub."""
    cdef int side
    for side in plan.extents.values():
        if plan.tree.row_storages[plan.sides[side].low] == BYTES:
            return True
    return False


cdef UniqueKey key_in(RowWriter writer, dict where):
    """Put the condition's values in `wanted`. None unless each has one, and they include a key."""
    cdef UniqueKey key
    cdef int place
    memset(writer.asked, 0, writer.plan.all_columns.width)
    writer.wanted.data.rows = 0
    for name, condition in where.items():
        column = writer.plan.all_columns.places.get(name)
        if column is None:
            return None
        if not put_only_match(writer.plan, &writer.wanted.data, column, condition):
            return None
        writer.asked[<int>column] = True
    for key in writer.keys:
        for place in range(key.key.count):
            if not writer.asked[key.key.columns[place]]:
                break
        else:
            return key
    return None


cdef bint put_values(RowWriter writer, values) except -1:
    """Those of an update, in `row`. False if there is an error to raise."""
    if type(values) is not dict:
        return False
    memset(writer.given, 0, writer.plan.all_columns.width)
    writer.row.data.rows = 0
    reserve_rows(&writer.row.data, 1)
    for name, value in (<dict>values).items():
        column = writer.plan.all_columns.places.get(name)
        if column is None:
            return False
        try:
            put_value(writer.plan.all_columns, &writer.row.data, column, value)
        except (TypeError, ValueError):
            return False
        writer.given[<int>column] = True
    return True


cdef inline bint is_equal(const Rowset* row, const Rowset* wanted, int column) noexcept:
    """As a condition has it, so the two zeros are."""
    cdef int storage = row.series[column].storage
    cdef uint64_t own = 0, other = 0
    if not row.series[column].width or state_at(&row.series[column], 0) != PRESENT:
        return same_cell(row, wanted, column)
    read_ordinal(storage, wanted.series[column].values, 0, &other)
    return read_ordinal(storage, row.series[column].values, 0, &own) and own == other


# Changing the trees.


cdef bint edit_trees(RowWriter writer, UniqueKey key, bint removes, Batch new) except -1:
    """With `removes`, `key` has found the old row. False if nothing has changed."""
    cdef RowEdit main = writer.main
    cdef TableState state = writer.state
    cdef dict statistics = state.statistics
    cdef IndexEdit index
    if new is None and state.root.rows == 1:  # an empty table starts afresh
        return False
    if new is not None and writer.plan.deriver is not None:
        statistics = writer.plan.deriver.derive(new, 0, statistics)
        if statistics is None:
            return False
    if removes and main.is_heap:
        if not keep_number(writer, new):
            return False
        statistics = state.statistics
    if main.prepare(new) == REFUSED:
        return False
    for index in writer.indexes:
        if not prepare_index(writer, index, removes, removes and index is key.index, new):
            return False
    # A row that keeps its place and its codes says nothing new of key maps or codebooks.
    cdef bint is_new = new is not None and main.outlook != UNCHANGED and (
        not main.stays or main.memory.editor.anew
    )
    if is_new and removes:
        writer.moves += 1
        is_new = writer.moves % MOVES_PER_NEW_ROW == 0
    state = state.changed(state.root, state.added)
    try:
        if not apply_all(writer):
            return False
        state.added += is_new
        state.statistics = statistics
    finally:
        keep_roots(writer, state)
    release(writer)
    return True


cdef bint keep_number(RowWriter writer, Batch new) except -1:
    """Give a heap's new row the number of the old. False if a bitmap would have to change."""
    cdef const Rowset* old = &writer.main.old.row.data
    cdef int column = old.columns - 2
    cdef uint32_t number = (<uint32_t*>old.series[column].values)[0]
    if new is not None:
        (<uint32_t*>new.data.series[column].values)[0] = number
    if writer.plan.bitmaps is None or number >= writer.state.statistics.get("covered", 0):
        return True
    if new is None:
        return False
    for column in writer.plan.key_columns:
        if not same_cell(old, &new.data, column):
            return False
    return True


cdef bint prepare_index(
    RowWriter writer, IndexEdit index, bint removes, bint is_found, Batch new
) except -1:
    cdef RowEdit edit = index.edit
    cdef Rowset* old_entry = &index.old_entry.data
    cdef int column
    if new is not None:
        take_entry(writer, index, index.new_entry, new)
        # Keys that were cut off may tie, whether or not the entry changes.
        if edit.tree.unique and not is_plain_key(edit.tree, &index.new_entry.data, 0):
            return False
    if removes and not is_found:
        take_entry(writer, index, index.old_entry, writer.main.old.row)
        if new is not None:
            for column in range(old_entry.columns - 1):
                if not same_cell(old_entry, &index.new_entry.data, column):
                    break
            else:
                return True
        if edit.tree.unique and not is_plain_key(edit.tree, old_entry, 0):
            return False
        if edit.old.find(edit.root, old_entry, &index.axes) != FOUND:
            return False
    return edit.prepare(None if new is None else index.new_entry) != REFUSED


cdef inline RowEdit edit_at(RowWriter writer, Py_ssize_t place):
    """-1 is that of the tree of the rows."""
    return writer.main if place < 0 else (<IndexEdit>writer.indexes[place]).edit


cdef bint apply_all(RowWriter writer) except -1:
    """What may fail comes first: copying pages, and then splitting and merging some."""
    cdef Py_ssize_t count = len(writer.indexes), reshaping = 0, place
    cdef RowEdit edit
    for place in range(-1, count):
        edit = edit_at(writer, place)
        reshaping += edit.outlook == RESHAPES
        if edit.outlook == IN_PLACE:
            edit.copy_paths()
    if reshaping == 1 and writer.main.outlook == RESHAPES and writer.main.is_atomic():
        if not writer.main.reshape():
            return False
        writer.main.finish()
    elif reshaping and not reshape_all(writer):
        return False
    for place in range(-1, count):
        edit = edit_at(writer, place)
        if edit.outlook == IN_PLACE:
            edit.apply()
    return True


cdef bint reshape_all(RowWriter writer) except -1:
    cdef RowEdit edit
    cdef bint done = False
    edits = [edit_at(writer, place) for place in range(-1, len(writer.indexes))]
    undo = [(edit, edit.root) for edit in edits if edit.outlook == RESHAPES]
    writer.pages.savepoint()
    try:
        for edit, _ in undo:
            if not edit.reshape():
                return False
            edit.finish()
        done = True
    finally:
        if done:
            writer.pages.release()
        else:
            for edit, root in undo:
                edit.finish()
                edit.root = root
            writer.pages.rollback()
    return True


cdef int keep_roots(RowWriter writer, TableState state) except -1:
    cdef Py_ssize_t count = len(writer.indexes), place
    state.root = writer.main.root
    writer.state = state
    for place in range(count):
        if edit_at(writer, place).root is not state.auxiliaries[place]:
            roots = [edit_at(writer, place).root for place in range(count)]
            state.auxiliaries = tuple(roots) + state.auxiliaries[count:]
            break
    return 0


cdef inline bint review_is_due(RowWriter writer) noexcept:
    return writer.state.review_is_due(1, writer.pages.space.taken_count)
