"""The calls of a table that take microseconds, and so must not pass through Python code."""

from libc.stdint cimport int64_t

from ubtree.catalog.tables cimport Catalog
from ubtree.indexes.access_paths cimport count_matching, narrowed, select
from ubtree.indexes.table_state cimport TableState
from ubtree.query.lookup cimport FOUND, UNDECIDED, Lookup
from ubtree.query.reading cimport Reader, limit_of, read_all
from ubtree.query.rows cimport Rows
from ubtree.query.where cimport flat_key, key_predicate
from ubtree.session.transactions cimport Session, owns_transaction
from ubtree.storage.buffer_pool cimport Pool
from ubtree.write.row_values cimport is_row_list
from ubtree.write.single_row cimport (
    DELETE,
    INSERT,
    LEFT_TO_BULK,
    UPDATE,
    UPSERT,
    Change,
    change_in_place,
)

from ubtree.interop.arguments import order_of
from ubtree.query.in_order import read_in_order
from ubtree.query.offsets import read_after, rows_from, window_of
from ubtree.query.slices import Slicer
from ubtree.write import row_changes, upserts


cdef class TableCore:
    cdef readonly Session _session
    cdef str table_name
    cdef Lookup spare_lookup

    def __init__(self, Session session not None, name):
        self._session = session
        self.table_name = str(name)

    @property
    def name(self):
        """The name of the table."""
        return self.table_name

    def query(
        self, where=None, *, columns=None, order_by=None, descending=False, limit=None, offset=0
    ):
        """The rows that match a condition.

        Args:
            where: A dict from column or extent to condition, all of which must hold; or a list of
                such dicts, of which any may. None means all rows. A condition is a value, a pair
                `(low, high)` whose ends belong to it and may be None, a list or array of any of
                these, None for null or NaN, a `Range`, a `Prefix` or a `Not`; on an extent also a
                `Length` or a `Relation`.
            columns: The names of those to return; by default all.
            order_by: A column or a list of them. Without it, rows come in no particular order.
            descending: One bool for all of `order_by`, or a list. Null and NaN always come last.
            limit: The most rows to return.
            offset: How many to skip before those. Pages of a result need an order without ties.

        Returns:
            `Rows`, whose `stats` say what was read.

        Raises:
            KeyError: There is no such column.
            TypeError: A condition does not suit the type of its column.
            ValueError: A range is reversed, or a bound is NaN.

        Example:
            >>> rows = trips.query({"day": (1, 2), "km": (None, 20)}, order_by="km")
            >>> rows["km"].tolist()
            [5.0, 17.5]
            >>> list(trips.query({"km": None}, columns=["driver"]))
            [{'driver': 'Cy'}]
        """
        order = None if order_by is None and descending is False else order_of(order_by, descending)
        cdef Py_ssize_t skipped = 0
        if type(offset) is not int or offset:
            skipped, limit = window_of(offset, limit)
        cdef Catalog catalog = self._session.enter()  # the reference keeps its snapshot pinned
        cdef Pool pool = self._session.pool
        cdef TableState state
        try:
            state = catalog.state(self.table_name)
            selector, projection = select(pool, state, where), state.plan.project(columns)
            if order:
                source = pool, state.plan, state.root, selector, projection
                rows = read_in_order(Slicer(*source, order, limit, None))
                return rows_from(rows, skipped) if skipped else rows
            if skipped:
                reader = Reader(pool, state.plan, state.root, selector, projection, limit)
                return read_after(reader, skipped)
            return read_all(pool, state.plan, state.root, selector, projection, limit_of(limit))
        finally:
            self._session.leave()

    def count(self, where=None):
        """The number of rows that match. Subtrees wholly inside the condition are not read.

        Args:
            where: As for `query`, with the same errors.

        Returns:
            An int. For all rows it is `len(table)`.

        Example:
            >>> trips.count({"driver": ["Ann", "Bo"]})
            3
        """
        cdef Catalog catalog = self._session.enter()
        cdef Pool pool = self._session.pool
        cdef TableState state
        try:
            state = catalog.state(self.table_name)
            return count_matching(pool, state, where)
        finally:
            self._session.leave()

    def __len__(self):
        return self.count()

    def get(self, *key):
        """Find one row by its key.

        Args:
            *key: A value for each entry of the index, in order. An extent takes two, or a pair.

        Returns:
            A row with these values as a dict, or None if there is none.

        Raises:
            TypeError: The number of values or the type of one is wrong.

        Example:
            >>> trips.get(1, 42.0)
            {'day': 1, 'km': 42.0, 'driver': 'Bo'}
        """
        cdef Catalog catalog = self._session.enter()
        cdef TableState state
        cdef Pool pool = self._session.pool
        cdef Lookup lookup = self.spare_lookup
        cdef Rows rows
        self.spare_lookup = None  # another thread makes its own
        try:
            state = catalog.state(self.table_name)
            if lookup is None or lookup.columns is not state.plan.all_columns:
                lookup = Lookup(state.plan)
            key = flat_key(state.plan, key)
            outcome = lookup.find(pool, state.plan.tree, state.root, key)
            row = lookup.found.row(0) if outcome == FOUND else None
            self.spare_lookup = lookup
            if outcome != UNDECIDED:
                return row
            rows = read_all(
                pool, state.plan, state.root, narrowed(pool, state, key_predicate(state.plan, key)),
                state.plan.all_columns, 1,
            )
        finally:
            self._session.leave()
        return rows.row(0) if rows.batch.data.rows else None

    def insert(self, row):
        """Add a row. A commit waits for the disk, so put many in one list, transaction or `load`.

        Args:
            row: A dict with every column, a tuple in column order, or a named tuple; or a list of
                such rows. Columns that have a default may be left out, of a tuple at its end.

        Raises:
            ValueError: A column without a default is left out, or a value does not fit its column.
            TypeError: A value is of the wrong type.
            KeyError: There is no such column.
            DuplicateKeyError: A unique index has a row with this key.

        Example:
            >>> trips.insert({"day": 4, "km": 8.0, "driver": "Bo"})
            >>> trips.insert([(4, None, "Cy"), (4, 2.5, "Di")])
            >>> trips.count({"day": 4})
            3
        """
        if not is_row_list(row):
            change_row(self, INSERT, row, None)
            return
        with self._session.change():
            row_changes.insert_rows(self._session, self.table_name, row)

    def upsert(self, row, *, on=None):
        """Add rows, each in place of the one with the same key if there is one.

        Args:
            row: One row or a list of them, as for `insert`; or a frame, stream or file, as for
                `load`. A dict is one row. Of rows with equal keys the last wins.
            on: The column or columns of a unique secondary index. By default the key is the
                table's own index, which must then be unique.

        Raises:
            ValueError: There is no such unique index, or a row does not fit the table.
            DuplicateKeyError: Another unique index would have two rows with one key.

        Example:
            >>> stock = db.create_table("s", {"id": [7], "left": [3]}, index=["left"])
            >>> stock.create_index("id", unique=True)
            >>> stock.upsert({"id": 7, "left": 2}, on="id")
            >>> stock.upsert([(8, 5), (8, 4)], on="id")
            >>> list(stock.query(order_by="id"))
            [{'id': 7, 'left': 2}, {'id': 8, 'left': 4}]
        """
        if type(row) is dict or type(row) is tuple or upserts.is_one_row(row):
            change_row(self, UPSERT, row, on)
            return
        with self._session.change():
            upserts.upsert(self._session, self.table_name, row, on)

    def delete(self, where):
        """Remove the rows that match. Pages wholly inside the condition are freed unread.

        Args:
            where: As for `query`, with the same errors. `{}` means all rows.

        Returns:
            The number of rows removed.

        Raises:
            ValueError: `where` is None, which is too easily passed by mistake.

        Example:
            >>> trips.delete({"day": (None, 2), "driver": "Ann"})
            2
        """
        refuse_none(where, "delete")
        return change_row(self, DELETE, where, None)

    def update(self, where, values):
        """Set columns of the rows that match, indexed ones too.

        Args:
            where: As for `delete`.
            values: A dict from column to its new value, or to a function. That takes `Rows` as they
                were before the call, and returns a list or array with a value for each. It may be
                called many times, each with some of the rows.

        Returns:
            The number of rows that matched.

        Raises:
            KeyError: There is no such column.
            ValueError: A value does not fit its column, or `where` is None.
            DuplicateKeyError: A unique index would have two rows with one key.

        Example:
            >>> trips.update({"km": None}, {"km": 0.0})
            1
            >>> trips.update({"day": 1}, {"km": lambda rows: rows["km"] * 1.5})
            2
        """
        refuse_none(where, "update")
        return change_row(self, UPDATE, where, values)


cdef inline int refuse_none(where, str call) except -1:
    if where is None:
        raise ValueError(f"{call} needs a condition; to mean every row, say where={{}}")
    return 0


cdef int64_t change_row(TableCore table, Change change, first, second) except -1:
    """In place if that can be done, and else by a bulk change. Returns the number of rows."""
    cdef Session session = table._session
    cdef int count = LEFT_TO_BULK
    cdef bint is_tried = owns_transaction(session) and not session.busy
    if is_tried:  # a change in place is all or nothing, and so needs no savepoint
        session.enter()
        try:
            count = change_in_place(session, table.table_name, change, first, second)
        finally:
            session.leave()
        if count != LEFT_TO_BULK:
            return count
    with session.change():
        if not is_tried:
            count = change_in_place(session, table.table_name, change, first, second)
        if count != LEFT_TO_BULK:
            return count
        if change == UPDATE:
            return row_changes.update(session, table.table_name, first, second)
        if change == DELETE:
            return row_changes.delete(session, table.table_name, first)
        if change == UPSERT:
            upserts.upsert_by_load(session, table.table_name, first, second)
        else:
            row_changes.insert_by_load(session, table.table_name, first)
    return 1
