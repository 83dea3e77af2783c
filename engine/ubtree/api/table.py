"""A table: queries, changes and upkeep."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from ubtree.api.table_columns import Altering
from ubtree.api.table_explain import Explaining
from ubtree.api.table_proximity import Proximity
from ubtree.api.table_queries import Queries
from ubtree.api.table_spatial import Joining
from ubtree.catalog.definition import Definition
from ubtree.catalog.dimensions import Dimension, Extent
from ubtree.catalog.options import check_fill
from ubtree.columns.base import brief
from ubtree.query.conditions import Where
from ubtree.session.connect import open_session
from ubtree.session.transactions import Session
from ubtree.trees.measures import survey
from ubtree.write import changes, row_changes
from ubtree.write.few_rows import pieces_of_data
from ubtree.write.load import METHODS, LoadResult, Progress
from ubtree.write.reorganize import reorganized


@dataclass(frozen=True)
class TableInfo:
    """The measures of a table's tree.

    Attributes:
        rows: Of the table.
        height: The levels of the tree, that of the data pages included.
        data_pages: Those that hold rows.
        index_pages: Those above them.
        overflow_pages: Those that hold long values.
        index_entries: In all index pages.
        fill: The share of the data pages that is in use.
        index_fill: The same for the index pages.
        coverage: The share of the key space that data pages claim.
        data_capacity: The rows that fit a data page; if pages are compressed, on average.
        index_capacity: The entries that fit an index page.
        page_size: In bytes.
        secondary_pages: Those of secondary indexes, which count towards nothing else.
        bitmap_pages: The same for bitmaps.
    """

    rows: int
    height: int
    data_pages: int
    index_pages: int
    overflow_pages: int
    index_entries: int
    fill: float
    index_fill: float
    coverage: float
    data_capacity: int
    index_capacity: int
    page_size: int
    secondary_pages: int
    bitmap_pages: int


class Table(Queries, Proximity, Joining, Explaining, Altering):
    """Typed rows, clustered by the columns of an index. `create_table` and `db[name]` give one.

    Each call reads the snapshot that its database has at the time. A call that raises has changed
    nothing. Any that writes may raise `LockedError` or `ReadOnlyError`, and any that meets a
    damaged page raises `CorruptionError`. A pickled table opens its file again, read-only.

    The examples of the methods take this table:

        >>> import ubtree
        >>> db = ubtree.open()
        >>> data = {"day": [1, 1, 2, 3], "km": [5.0, 42.0, 17.5, None]}
        >>> data["driver"] = ["Ann", "Bo", "Ann", "Cy"]
        >>> trips = db.create_table("trips", data, index=["day", "km"])
    """

    def _definition(self) -> Definition:
        with self._session as catalog:
            return catalog.state(self.name).definition

    @property
    def schema(self) -> dict[str, str]:
        """The columns in order, with their types."""
        return self._definition().schema.to_dict()

    @property
    def index(self) -> tuple[str, ...]:
        """The names of the indexed columns and extents."""
        return self._definition().index

    @property
    def indexes(self) -> dict[tuple[str, ...], bool]:
        """The columns of each secondary index, and whether it is unique."""
        return dict(self._definition().secondaries)

    @property
    def extents(self) -> dict[str, Extent]:
        """The extents of the index, by their names."""
        entries = self._definition().entries
        return {entry.name: entry for entry in entries if isinstance(entry, Extent)}

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that `create_table` would need to make a table like this one."""
        options = asdict(self._definition().options)
        own = options.pop("own")
        return {**options, **own}

    @property
    def kind(self) -> str:
        """The structure that holds the rows, such as "bub"."""
        return self._definition().options.kind

    @property
    def unique(self) -> bool:
        """Whether no two rows may have equal values in all columns of the index."""
        return self._definition().options.unique

    def __repr__(self) -> str:
        try:
            return f"<Table {self.name!r}: {len(self):,} rows, {self.kind} on {list(self.index)}>"
        except (KeyError, ValueError):
            return f"<Table {self.name!r}: closed or dropped>"

    def __reduce__(self) -> tuple[Any, ...]:
        """Unpickling opens the file read-only, at its newest commit."""
        if self._session.path is None:
            raise TypeError("a table of a temporary database cannot be pickled")
        return _reopen, (Table, self._session.path, self.name, self._session.cache_size)

    def _repr_html_(self) -> str:
        from ubtree.interop.notebook import table_html

        return table_html(self)

    def info(self) -> TableInfo:
        """The height, pages and fill of the table's tree. No data page is read."""
        with self._session as catalog:
            state, pool = catalog.state(self.name), self._session.pool
            tree, indexes = state.plan.tree, len(state.plan.indexes)
            others = [survey(pool, *auxiliary) for auxiliary in state.trees()[1:]]
            pages = [other["data_pages"] + other["index_pages"] for other in others]
            return TableInfo(
                rows=state.root.rows,
                height=state.root.height,
                index_capacity=tree.index.expected_rows,
                page_size=pool.page_size,
                secondary_pages=sum(pages[:indexes]),
                bitmap_pages=sum(pages[indexes:]),
                **survey(pool, tree, state.root),
            )

    def load(
        self,
        data: Any,
        *,
        columns: Sequence[str] | None = None,
        method: str = "auto",
        fill: float | None = None,
        progress: Progress | None = None,
    ) -> LoadResult:
        """Add rows in bulk.

        Args:
            data: As for `create_table`, with the table's columns in any order.
            columns: Take only these columns of `data`, which may then have others.
            method: "incremental" writes only the pages that new rows fall into, "merge" writes the
                whole table anew in one pass, and "auto" chooses by the pages that each would write.
            fill: How full to make the pages; by default as the table was made.
            progress: Called with the stage, the rows done, and their total or None.

        Returns:
            A `LoadResult`.

        Raises:
            ValueError: The columns do not match, or a value does not fit; it names row and column.
            TypeError: A value is of the wrong type.
            DuplicateKeyError: A unique index would have two rows with one key.

        Example:
            >>> trips.load({"driver": ["Di", "Ed"], "day": [5, 5], "km": [2.0, 3.0]}).rows
            2
        """
        if method not in METHODS:
            raise ValueError(f"method must be one of {', '.join(METHODS)}, not {brief(method)}")
        with self._session.change() as catalog:
            state = catalog.state(self.name)
            fill = None if fill is None else check_fill(fill, state.definition.options.fill)
            options = {"columns": columns, "is_blank": self._is_blank}
            pieces = pieces_of_data(self._session, state, data, progress, **options)
            return row_changes.load_pieces(self._session, self.name, pieces, method, fill, progress)

    def _is_blank(self, column: str) -> bool:
        """Whether there are rows, and none of them has a value in this column."""
        return bool(len(self)) and not len(self.query({column: (None, None)}, columns=[], limit=1))

    def create_index(self, columns: str | Sequence[str], *, unique: bool = False) -> None:
        """Add a secondary index, a B+-tree that queries and changes use when it is cheaper.

        Args:
            columns: A column, or a list of up to 16. A condition must name the first to use it.
            unique: Refuse two rows with equal values in all of them, and nulls there.

        Raises:
            KeyError: There is no such column.
            ValueError: These columns have an index already, or a unique one would hold a null.
            DuplicateKeyError: `unique` is set, and two rows have the same key.

        Example:
            >>> trips.create_index("driver")
            >>> trips.indexes
            {('driver',): False}
        """
        with self._session.change() as catalog:
            state = catalog.state(self.name)
            wanted = state.definition.secondary(columns, unique)
            catalog.tables[self.name] = changes.with_index(self._session, state, wanted)

    def drop_index(self, columns: str | Sequence[str]) -> None:
        """Remove the secondary index on these columns. Raises `KeyError` if there is none."""
        with self._session.change() as catalog:
            state = catalog.state(self.name)
            names = state.definition.secondary(columns, False).columns
            catalog.tables[self.name] = changes.without_index(self._session, state, names)

    def reorganize(
        self,
        where: Where | None = None,
        *,
        fill: float | None = None,
        progress: Progress | None = None,
        compress: bool | None = None,
        index: Sequence[str | Dimension | Extent] | None = None,
        kind: str | None = None,
        unique: bool | None = None,
        **options: Any,
    ) -> None:
        """Pack pages afresh and side by side on disk. The rows stay the same.

        Args:
            where: Only the pages that may hold such rows. Without it all are packed, and the
                distribution of the indexed columns is learned anew.
            fill: How full to make the pages; by default as the table was made.
            progress: Called with the stage, the rows done, and their total or None.
            compress: Whether data pages are compressed from now on. By default they are, unless
                the table was told otherwise; so this also compresses a table of release 0.1.
            index: Cluster the whole table on these columns from now on. A unique key on other
                columns stays in force, as a unique secondary index.
            kind: Make it a table of this kind. It keeps the options that this kind has too.
            unique: Whether the index is unique from now on.
            **options: Those of the table's kind, which stay in force.

        Raises:
            TypeError: The kind has no such option.
            ValueError: The option can change only together with `index` or `kind`.
            DuplicateKeyError: `unique` is set, and two rows have the same key.

        Example:
            >>> trips.reorganize(min_fill=0.3)
            >>> trips.options["min_fill"]
            0.3
            >>> trips.reorganize(index=["driver"], kind="btree")
            >>> trips
            <Table 'trips': 4 rows, btree on ['driver']>
        """
        with self._session.change() as catalog:
            state = catalog.state(self.name)
            catalog.tables[self.name] = reorganized(
                self._session, state, where, fill, progress, options, compress, index, kind, unique
            )


def _reopen(kind: Callable[[Session, str], Any], path: str, name: str, cache_size: int) -> Any:
    """What a pickled table or collection becomes. Its length proves that it is still there."""
    opened = kind(open_session(path, True, cache_size), name)
    len(opened)
    return opened
