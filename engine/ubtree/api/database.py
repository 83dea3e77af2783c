"""A handle on one database file."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, Literal

from ubtree.api.collection import Settings, read_settings
from ubtree.api.sequences import Sequences
from ubtree.api.shapes import Shapes, first_settings
from ubtree.api.table import Table
from ubtree.catalog.definition import define
from ubtree.catalog.dimensions import Dimension, Extent, columns_of, parse_index
from ubtree.catalog.internal_tables import (
    has_internal_tables,
    internal_tables_of,
    is_internal,
    shadow_name,
)
from ubtree.catalog.options import Options
from ubtree.catalog.tables import check_name
from ubtree.columns.base import brief
from ubtree.indexes.table_state import TableState
from ubtree.interop.arguments import check_flag, check_number, check_size
from ubtree.maintenance.backup import backup
from ubtree.maintenance.check import check, free_ranges
from ubtree.maintenance.compact import close_gaps, compact
from ubtree.maintenance.shrinking import Shrinker
from ubtree.session.connect import open_session
from ubtree.session.transactions import Session
from ubtree.storage.meta import FORMAT_VERSION, PAGE_SIZES
from ubtree.storage.opening import DEFAULT_PAGE_SIZE
from ubtree.storage.overflow import free_blob
from ubtree.storage.stats import Stats
from ubtree.trees.tree import Root
from ubtree.write.changes import emptied, new_load
from ubtree.write.load import Progress, sort_memory, store_definition
from ubtree.write.upkeep import Upkeep

Path = str | bytes | os.PathLike[str] | os.PathLike[bytes]


@dataclass(frozen=True)
class DatabaseInfo:
    """The file as of the handle's snapshot.

    Attributes:
        path: None for a temporary database.
        format_version: That of docs/format.md.
        page_size: In bytes.
        pages: All of them, the free ones too.
        free_pages: Those that later commits can use, or `compact` give back.
        file_bytes: The size of the file now.
        commits: Since the file was made.
        logged_commits: The last so many of them lie in the commit log (docs/durability.md).
    """

    path: str | None
    format_version: int
    page_size: int
    pages: int
    free_pages: int
    file_bytes: int
    commits: int
    logged_commits: int = 0


MOST_THREADS = 1024


def open(
    path: Path | None = None,
    *,
    readonly: bool = False,
    cache_size: int | str = "256MiB",
    page_size: int | None = None,
    direct_io: bool | None = None,
    prefetch: bool = True,
    timeout: float = 5.0,
    threads: int | None = None,
    sync: Literal["full", "normal"] = "full",
    auto_refresh: bool = False,
) -> Database:
    """Open the database at `path`, creating it if it is missing.

    Args:
        path: The file. Without one the database is temporary, and goes when it is closed. It lies
            in memory until it outgrows `cache_size`, and then in the system's temporary folder.
        readonly: Refuse changes, and never create or write the file.
        cache_size: The most memory for cached pages, in bytes or as text such as "64MiB".
        page_size: 4, 8, 16, 32 or 64 KiB, in bytes; 8 KiB by default. Only a new file takes it.
        direct_io: Whether to bypass the system's cache; None does where the file system allows.
        prefetch: Read the pages that a query will need ahead of time, many at once.
        timeout: The seconds that a write waits for another writer.
        threads: The most that one query or load computes on; by default as many as the process has
            cores. Small calls start none.
        sync: With "full", a commit that has returned survives a power cut. With "normal" it
            survives the death of the process, and is much quicker: a power cut may lose the
            commits since the last `Database.sync`, whole and from the end, and harms no other.
        auto_refresh: Each call outside a transaction sees the newest commit of any process, as if
            `Database.refresh` came before it.

    Returns:
        A `Database`, which is also a context manager that closes it.

    Raises:
        FormatError: The file is not a ubtree database, or a newer release wrote it.
        CorruptionError: It is too damaged to open; `ubtree salvage` may save its rows.
        OSError: It cannot be opened or made.

    Example:
        >>> with ubtree.open("new.ub", cache_size="64MiB") as new:
        ...     new.tables()
        []
    """
    cache_bytes = check_size("cache_size", cache_size)
    page_bytes = DEFAULT_PAGE_SIZE if page_size is None else check_size("page_size", page_size)
    if page_bytes not in PAGE_SIZES:
        raise ValueError(f"page_size must be one of {PAGE_SIZES}, not {brief(page_size)}")
    timeout = check_number("timeout", timeout, 0, math.inf)
    if not isinstance(sync, str) or sync not in ("full", "normal"):
        raise ValueError(f'sync must be "full" or "normal", not {brief(sync)}')
    auto_refresh = check_flag("auto_refresh", auto_refresh)
    for name, flag in (("readonly", readonly), ("prefetch", prefetch), ("direct_io", direct_io)):
        if flag not in (True, False) and (name, flag) != ("direct_io", None):
            raise TypeError(f"{name} must be True or False, not {brief(flag)}")
    if threads is not None:
        if not isinstance(threads, numbers.Integral) or isinstance(threads, bool):
            raise TypeError(f"threads must be an integer or None, not {brief(threads)}")
        threads = int(check_number("threads", threads, 1, MOST_THREADS))
    if path is None and readonly:
        raise ValueError("a temporary database cannot be read-only")
    real = None if path is None else _real_path(path)
    direct = None if direct_io is None else bool(direct_io)
    session = open_session(real, readonly, cache_bytes, page_bytes, direct, prefetch, timeout)
    session.threads, session.before_growth = threads or 0, close_gaps
    session.shrinker = None if session.path is None else Shrinker()
    session.pager.syncs_commits, session.auto_refresh = sync == "full", auto_refresh
    return Database(session)


class Database:
    """One file of tables, made by `ubtree.open`.

    `db[name]` gives a table, `name in db` asks for one, and iterating gives the names. A handle
    reads one snapshot, the state of one commit, until `refresh` or its next write.

    Threads may share a handle. In a forked child, a read-only handle opens its file again, and any
    other raises `ValueError`.
    """

    def __init__(self, session: Session) -> None:
        self._session = session
        session.upkeep = Upkeep()

    @property
    def path(self) -> str | None:
        """The absolute path of the file, or None for a temporary database."""
        return self._session.path

    @property
    def page_size(self) -> int:
        """The bytes in each page of the file."""
        return self._session.pool.page_size

    @property
    def direct_io(self) -> bool:
        """Whether reads and writes bypass the cache of the operating system."""
        return self._session.pool.file.direct

    @property
    def stats(self) -> Stats:
        """The counters since the database was opened."""
        return self._session.pool.stats + self._session.writer.stats

    def create_table(
        self,
        name: str,
        data: Any = None,
        *,
        index: Sequence[str | Dimension | Extent],
        schema: Mapping[str, Any] | None = None,
        columns: Sequence[str] | None = None,
        kind: str = "bub",
        unique: bool = False,
        fill: float | None = None,
        node_capacity: int | None = None,
        compress: bool = True,
        progress: Progress | None = None,
        defaults: Mapping[str, Any] | None = None,
        exist_ok: bool = False,
        **options: Any,
    ) -> Table:
        """Make a table, and load `data` into it.

        Args:
            name: Any text of up to 1,024 bytes that no table has yet.
            data: A dict of columns, a list of dicts or named tuples, a structured array, a pandas
                or Polars frame, an Arrow stream, the path of a file, folder or glob
                (docs/files.md), a `CsvFile`, or an iterator of these, which may be larger than
                memory. Without it the table is empty, and needs a `schema`.
            index: The 1 to 16 columns by which rows are clustered and found, each a name, a
                `Dimension` or an `Extent`.
            schema: `{column: type}`, such as `{"paid": "decimal(12,2)"}`. Others are inferred.
            columns: Take only these columns of `data`, in this order.
            kind: The structure: "bub", "ub", "btree", "rstar", "ri", "heap" or "bitmap". All give
                the same rows; docs/kinds.md says which suits what, and lists their `options`.
            unique: Refuse two rows with equal values in all `index` columns, and nulls there.
            fill: How full a load makes its pages, up to 1; 0.9 for most kinds.
            node_capacity: The most entries in a page, for tests and experiments.
            compress: Whether data pages are compressed. Every value comes back exactly either way.
            progress: Called with the stage, the rows done, and their total or None.
            defaults: `{column: value}` for the columns that a row or a load may leave out. The
                value may be None. If `data` lacks such a column, `schema` must give its type.
            exist_ok: If there is such a table, give that and load nothing. It must agree with the
                index, kind, `unique`, and all else that the call says; it may have more columns.
            **options: Those of the kind.

        Returns:
            The new `Table`.

        Raises:
            ValueError: The name is taken, by another table than the call describes if `exist_ok`
                is set; or a value does not fit its column. Nothing is made.
            TypeError: A value is of the wrong type, or the kind has no such option.
            KeyError: `index`, `schema` or `columns` names a column that the data lacks.
            DuplicateKeyError: `unique` is set, and two rows have the same key.

        Example:
            >>> data = {"day": [1, 2], "shop": ["north", "south"], "paid": [9.5, 3.0]}
            >>> db.create_table("sales", data, index=["day", "shop"]).schema
            {'day': 'int64', 'shop': 'str', 'paid': 'float64'}
        """
        _check_own_name(name)
        dimensions = parse_index(index)
        parsed = Options.parse(kind, unique, fill, node_capacity, options)
        compress = check_flag("compress", compress)
        wanted = name, dimensions, schema, parsed, data, progress, columns, compress, defaults
        if not check_flag("exist_ok", exist_ok):
            return self._create(*wanted)
        from ubtree.api.existing import contradictions

        given = [*options, *["fill"] * (fill is not None)]
        given += ["node_capacity"] * (node_capacity is not None)
        # Only if the table is missing does it take the writer's lock, and then it looks again.
        with nullcontext() if name in self else self.transaction(), self._session as catalog:
            if name not in catalog.tables:
                return self._create(*wanted)
            if has_internal_tables(catalog.tables, name):
                raise ValueError(f"{brief(name)} holds shapes or sequences, and is no table")
            described = dimensions, parsed, given, schema, columns, defaults, compress
            if found := list(contradictions(catalog.state(name).definition, *described)):
                raise ValueError(f"there is another table {brief(name)}: {'; '.join(found)}")
        return Table(self._session, name)

    def create_shapes(
        self,
        name: str,
        geometries: Any = (),
        *,
        ids: Any = None,
        method: str = "box",
        **options: Any,
    ) -> Shapes:
        """Make an index of Shapely geometries, each under an integer id.

        Args:
            name: As for a table.
            geometries: Those to start with.
            ids: One for each; by default they are numbered from 0.
            method: How shapes are approximated: "box", "ri", "segments" or "quadtree".
            **options: Those of the method (docs/shapes.md). Others are chosen from the data.

        Returns:
            The new `Shapes`.

        Raises:
            ValueError: The name is taken, or a coordinate is not finite.
            DuplicateKeyError: An id is given twice.
            ImportError: Shapely is not installed.

        Example:
            >>> from shapely import Point, box
            >>> parks = db.create_shapes("parks", [box(0, 0, 2, 2), box(5, 5, 6, 6)])
            >>> parks.intersecting(Point(1, 1)).tolist()
            [0]
        """
        _check_own_name(name)
        shapes = Shapes(self._session, name)
        shapes._create(self._create, first_settings(method, options), geometries, ids)
        return shapes

    def create_sequences(self, name: str, sequences: Any = (), *, ids: Any = None) -> Sequences:
        """Make an index of objects that each consist of closed intervals of integers.

        Args:
            name: As for a table.
            sequences: Those to start with, each a list of pairs (first, last).
            ids: One for each; by default they are numbered from 0.

        Returns:
            The new `Sequences`.

        Raises:
            ValueError: The name is taken, or an interval ends before it starts.
            DuplicateKeyError: An id is given twice.

        Example:
            >>> shifts = db.create_sequences("shifts", [[(8, 12), (14, 18)], [(12, 13)]])
            >>> shifts.intersecting([(13, 13)]).tolist()
            [1]
        """
        _check_own_name(name)
        created = Sequences(self._session, name)
        created._create(self._create, Settings("sequences", "ri", {}, {}), sequences, ids)
        return created

    def _create(
        self,
        name: str,
        dimensions: tuple[Dimension | Extent, ...],
        schema: Mapping[str, Any] | None,
        options: Options,
        data: Any = None,
        progress: Progress | None = None,
        chosen: Sequence[str] | None = None,
        compress: bool = True,
        defaults: Mapping[str, Any] | None = None,
    ) -> Table:
        from ubtree.interop.sources import read

        check_name(name)
        session = self._session
        with session.change() as catalog:
            if name in catalog.tables:
                raise ValueError(f"there is a table {brief(name)} already")
            indexed = [column for entry in dimensions for column in columns_of(entry)]
            columns, batches = read(
                data,
                None,
                declared=schema,
                defaults=defaults,
                columns=chosen,
                indexed=indexed,
                progress=progress,
                memory=sort_memory(session) // 2,
            )
            definition = define(columns, dimensions, options, self.page_size, compress)
            state = TableState(store_definition(session, definition, None), definition, Root(), 0)
            with new_load(session, state, progress) as load:
                load.add_vectors(batches)
                catalog.tables[str(name)] = load.into(state)[0]
        return Table(session, name)

    def drop_table(self, name: str) -> None:
        """Remove a table, shapes or sequences. Raises `KeyError` if there is none of this name."""
        _refuse_internal(name)
        with self._session.change() as catalog:
            catalog.state(name)
            for each in (name, *internal_tables_of(catalog.tables, name)):
                free_blob(self._session.writer, emptied(self._session, catalog.state(each)).blob)
                del catalog.tables[each]

    def rename_table(self, old: str, new: str) -> None:
        """Give a table, shapes or sequences another name. It writes no data page.

        A `Table` goes by its name, so afterwards take it anew, as `db[new]`.

        Args:
            old: The name so far.
            new: One that no other table has.

        Raises:
            KeyError: There is none of the old name.
            ValueError: The new name is taken.

        Example:
            >>> db.rename_table("trips", "rides")
            >>> len(db["rides"])
            4
        """
        _refuse_internal(old)
        _check_own_name(new)
        with self._session.change() as catalog:
            catalog.state(old)
            if new != old and new in catalog.tables:
                raise ValueError(f"there is a table {brief(new)} already")
            for each in (old, *internal_tables_of(catalog.tables, old)):
                check_name(name := f"{new}{each[len(old) :]}")
                state = catalog.tables[each]
                del catalog.tables[each]
                # The commit gives up a shadow under the old name, so its work is due again.
                has_shadow = shadow_name(each) in catalog.tables
                catalog.tables[name] = state.made_due() if has_shadow else state
            self._session.skips_upkeep = True  # which may write data pages

    def tables(self) -> list[str]:
        """The names of the tables, shapes and sequences, sorted."""
        with self._session as catalog:
            return sorted(name for name in catalog.tables if not is_internal(name))

    def __getitem__(self, name: str) -> Table | Any:
        """The table of this name, or the `Shapes` or `Sequences`."""
        _refuse_internal(name)
        with self._session as catalog:
            catalog.state(name)
            if not has_internal_tables(catalog.tables, name):
                return Table(self._session, name)
            holds = read_settings(self._session, catalog, name).holds
        return (Shapes if holds == "shapes" else Sequences)(self._session, name)

    def __contains__(self, name: object) -> bool:
        with self._session as catalog:
            return name in catalog.tables and not is_internal(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self.tables())

    def transaction(self) -> AbstractContextManager[None]:
        """A context manager whose changes commit together, or not at all if an exception leaves it.

        Outside one, each call commits by itself. Entering takes the writer's lock and moves to the
        newest commit. Blocks may be nested, and a failed call or inner block undoes only itself.

        A block belongs to its thread. In an asyncio task it belongs to that task and to those
        started inside it; other tasks read the last commit, and their writes raise `LockedError`.

        Raises:
            LockedError: Another writer held the database for longer than the timeout.
            ReadOnlyError: The handle is read-only.
            Error: The block ended on another thread, or before one inside it, and was undone.

        Example:
            >>> with db.transaction():
            ...     trips.insert({"day": 4, "km": 1.5, "driver": "Cy"})
            ...     trips.delete({"day": 1})
            2
            >>> len(trips)
            3
        """
        return self._session.transaction()

    def refresh(self) -> None:
        """Move to the newest commit, and so see what other processes have written."""
        self._session.refresh()

    def sync(self) -> None:
        """Make all commits so far survive a power cut, also those made with `sync="normal"`.

        Raises:
            OSError: The disk has failed. They may be lost, and the handle writes no more.
        """
        self._session.sync()

    def drop_cache(self) -> None:
        """Empty the cache of pages, so that the next query reads from the disk."""
        with self._session:
            self._session.pool.drop()

    def info(self) -> DatabaseInfo:
        """The size of the file, its free pages and its number of commits."""
        with self._session:
            snapshot, pool = self._session.snapshot, self._session.pool
            free = sum(count for _, count in free_ranges(pool, snapshot)[0])
            size = pool.file.size()
        return DatabaseInfo(
            *(self.path, FORMAT_VERSION, pool.page_size, snapshot.pages, free, size),
            *(snapshot.commits, snapshot.length),
        )

    def check(self) -> list[str]:
        """Read all of the handle's commit from the disk, and verify it.

        Returns:
            A sentence for each problem; none if the file is sound.

        Example:
            >>> db.check()
            []
        """
        return check(self._session)

    def backup(self, path: Path) -> None:
        """Write the handle's commit to a new file, while others go on writing.

        Args:
            path: Where the copy appears, whole or not at all.

        Raises:
            FileExistsError: There is a file already.
            CorruptionError: A page of the database is damaged.

        Example:
            >>> db.backup("copy.ub")
            >>> with ubtree.open("copy.ub", readonly=True) as copy:
            ...     len(copy["trips"])
            4
        """
        backup(self._session, _real_path(path))

    def compact(self) -> int:
        """Give free pages back to the file system, and return the bytes freed."""
        return compact(self._session)

    def close(self) -> None:
        """Undo any open transaction, `sync`, and close the file. Later calls raise `ValueError`."""
        self._session.close()

    def __enter__(self) -> Database:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Database {'(temporary)' if self.path is None else repr(self.path)}>"


def _check_own_name(name: str) -> None:
    check_name(name)
    if is_internal(name):
        raise ValueError(f"a table name holds no NUL, unlike {brief(name)}")


def _refuse_internal(name: str) -> None:
    if is_internal(name):
        raise KeyError(f"no table {brief(name)}; a name holds no NUL")


def _real_path(path: Path) -> str:
    """Absolute, so that a later change of directory does not matter."""
    if not (name := os.fsdecode(path)):
        raise ValueError("the path is empty")
    return os.path.realpath(name)
