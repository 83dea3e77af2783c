"""What shapes and sequences share: objects under integer ids, and an index of their pieces.

The main table holds each object as bytes. All tables of a collection change in one transaction,
and a query reads them from one snapshot.
"""

from __future__ import annotations

import json
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ubtree.api.table import Table, _reopen
from ubtree.catalog import versions
from ubtree.catalog.dimensions import Extent, parse_index
from ubtree.catalog.internal_tables import SETTINGS, has_internal_tables, internal_name
from ubtree.catalog.options import Options
from ubtree.catalog.tables import MALFORMED, Catalog
from ubtree.columns.base import brief
from ubtree.columns.parsing import INT64
from ubtree.errors import CorruptionError, DuplicateKeyError
from ubtree.indexes.table_state import TableState
from ubtree.interop.arguments import check_choice
from ubtree.interop.arrays import cells_of, is_array
from ubtree.query.reading import Reader
from ubtree.session.transactions import Session, Transaction
from ubtree.spatial.access import Access, Integers, Probe, TableLayout, View
from ubtree.spatial.probing import among
from ubtree.storage.stats import Stats
from ubtree.trees.measures import survey
from ubtree.trees.selector import Selector

MAX_ID = 2**63 - 1
REINDEXED_OBJECTS = 16_384  # an insert builds a larger index anew only if it adds a like number
FEW_ROWS = 64  # are inserted one by one, which is quicker than a load
MOST_LISTED = 1_000_000  # values in the condition of one delete
MAX_NAME_BYTES = 1000  # leaves room for the names of the internal tables
PLANS = ("optimized", "naive")
_MAIN = TableLayout("btree", {"id": "int64", "value": "bytes"}, ["id"])
_SETTINGS = TableLayout("btree", {"id": "int64", "json": "str"}, ["id"])


@dataclass(frozen=True, eq=False)
class Search:
    """The ids that a query found, and what it took to find them.

    Attributes:
        ids: In rising order.
        candidates: The number of objects that the index gave, before the exact test.
        range_scans: The number of ranges that were looked up in the index.
        stats: All reads of the query.
        index_stats: Those that finding the candidates took.
    """

    ids: Integers
    candidates: int
    range_scans: int
    stats: Stats
    index_stats: Stats

    @property
    def false_hits(self) -> int:
        """The number of candidates that failed the exact test."""
        return self.candidates - len(self.ids)


@dataclass(frozen=True)
class CollectionInfo:
    """The size of shapes or sequences.

    Attributes:
        objects: Their number.
        pieces: The boxes, intervals or tiles that stand for them in the index.
        object_pages: The pages that hold the objects themselves.
        index_pages: Those that hold the pieces.
    """

    objects: int
    pieces: int
    object_pages: int
    index_pages: int

    @property
    def redundancy(self) -> float:
        """The mean number of pieces of an object."""
        return self.pieces / max(1, self.objects)


@dataclass(frozen=True)
class Settings:
    """The one row of the settings table, as JSON."""

    holds: str
    method: str
    given: dict[str, Any]
    """The options that the user set."""
    options: dict[str, Any]
    levels: int = 0
    next_id: int = 0
    added: int = 0
    """Objects since the options were last chosen."""


class Opened(NamedTuple):
    state: TableState
    settings: Settings
    access: Access


def read_settings(session: Session, catalog: Catalog, name: str) -> Settings:
    state = catalog.state(internal_name(name, SETTINGS))
    batches = list(Reader(session.pool, state.plan, state.root, Selector(), state.plan.all_columns))
    try:
        stored = json.loads(batches[0]["json"][0])
        versions.check_fields(brief(name), stored, [field.name for field in fields(Settings)])
        settings = Settings(**stored)
        if settings.holds not in ("shapes", "sequences"):
            raise versions.too_new(brief(name), f"it holds {brief(settings.holds)}")
        counts = (settings.levels, settings.next_id, settings.added)
        if not all(type(count) is int and 0 <= count < 2**64 for count in counts):
            raise ValueError("a number is out of range")
    except MALFORMED as error:
        raise _malformed(name, error) from None
    return settings


def _malformed(name: str, cause: object) -> CorruptionError:
    return CorruptionError(f"the settings of {brief(name)} are malformed: {brief(cause)}")


def checked_integers(values: Any, what: str = "an id") -> Integers:
    """One integer or many, as a flat array."""
    if type(values) is np.ndarray and values.dtype.kind == "i" and values.ndim <= 1:
        return np.atleast_1d(values).astype(np.int64)
    if is_array(values) and not isinstance(values, np.ndarray | range):
        array, nulls = cells_of(what, values).values_for(INT64)
        if nulls is not None and nulls.any():
            raise TypeError(f"{what} must be an integer, not None")
        return checked_integers(array, what)
    many = isinstance(values, Iterable) and not isinstance(values, str | bytes)
    listed = list(values) if many else [values]
    for each in listed:
        if isinstance(each, bool) or not isinstance(each, int | np.integer):
            raise TypeError(f"{what} must be an integer, not {brief(each)}")
        if not -MAX_ID - 1 <= int(each) <= MAX_ID:
            raise ValueError(f"{what} must fit 64 bits with a sign, unlike {brief(each)}")
    return np.array(listed, np.int64)


class Collection:
    """The collection of this name, in whatever snapshot its database reads at the time."""

    _HOLDS: ClassVar[str]

    def __init__(self, session: Session, name: str) -> None:
        self._session = session
        self._name = str(name)
        self._last: Opened | None = None

    @property
    def name(self) -> str:
        """Its name in the database."""
        return self._name

    def _access(self, settings: Settings) -> Access:
        raise NotImplementedError

    def _listed(self, objects: Any) -> Any:
        """The caller's objects, in a form that has a length."""
        raise NotImplementedError

    def _encode(self, listed: Any, ids: Integers) -> tuple[Any, Any]:
        """The objects, checked, as the access method takes them; and the bytes of each."""
        raise NotImplementedError

    def _decode(self, values: Any, ids: Integers) -> Any:
        raise NotImplementedError

    def _chosen(self, settings: Settings, new: Any) -> dict[str, Any]:
        """The options that suit the stored objects, and the new ones unless these are None."""
        return settings.options

    def _open(self, catalog: Catalog) -> Opened:
        last = self._last
        if last is not None and last.state is catalog.tables.get(
            internal_name(self.name, SETTINGS)
        ):
            return last
        if has_internal_tables(catalog.tables, self.name):
            settings = read_settings(self._session, catalog, self.name)
            if settings.holds == self._HOLDS:
                try:
                    access = self._access(settings)
                except MALFORMED as error:
                    raise _malformed(self.name, error) from None
                state = catalog.state(internal_name(self.name, SETTINGS))
                self._last = last = Opened(state, settings, access)
                return last
        raise KeyError(f"there are no {self._HOLDS} called {brief(self.name)}")

    def _settings(self) -> Settings:
        with self._session as catalog:
            return self._open(catalog).settings

    def _internal(self, role: str) -> Table:
        return Table(self._session, internal_name(self.name, role))

    def _create(
        self, create: Callable[..., Table], settings: Settings, objects: Any, ids: Any
    ) -> None:
        """`create` makes an empty table of any name."""

        def make(name: str, layout: TableLayout, unique: bool = False) -> None:
            index = parse_index([*layout.plain, *(Extent(*extent) for extent in layout.extents)])
            create(name, index, layout.schema, Options.parse(layout.kind, unique, None, None, {}))

        if len(self.name.encode()) > MAX_NAME_BYTES:
            raise ValueError(f"the name of {self._HOLDS} has at most {MAX_NAME_BYTES} bytes")
        with Transaction(self._session):
            make(self.name, _MAIN, unique=True)
            make(internal_name(self.name, SETTINGS), _SETTINGS)
            self._store(settings)
            for name, layout in self._access(settings).tables().items():
                make(internal_name(self.name, name), layout)
            self._insert(objects, ids)

    def _store(self, settings: Settings) -> None:
        table = self._internal(SETTINGS)
        table.delete({})
        table.insert((0, json.dumps(asdict(settings))))

    def _insert(self, objects: Any, ids: Any) -> Integers:
        listed = self._listed(objects)
        given = None if ids is None else checked_integers(ids)
        if given is not None and len(given) != len(listed):
            raise ValueError(f"there are {len(given)} ids for {len(listed)} {self._HOLDS}")
        with Transaction(self._session):
            _, old, access = self._open(self._session.draft)
            if given is None and old.next_id + len(listed) - 1 > MAX_ID:
                raise ValueError("no id is left above the highest one; give ids")
            new = old.next_id + np.arange(len(listed), dtype=np.uint64) if given is None else given
            own: Integers = new.astype(np.int64)
            checked, values = self._encode(listed, own)
            if not len(own):
                return own
            self._refuse_duplicates(own)
            settings = replace(old, added=old.added + len(own))
            # Choosing anew once half the objects are new costs each a constant on average.
            is_cheap = len(self) <= REINDEXED_OBJECTS + 3 * len(own)
            if is_cheap and 2 * settings.added >= len(self) + len(own):
                settings = replace(old, options=self._chosen(old, checked), added=0)
            levels = old.levels
            if settings.options != old.options:
                access = self._access(settings)
                levels = self._index_anew(access)
            levels |= self._index(access, checked, own)
            _add(Table(self._session, self.name), {"id": own, "value": values})
            next_id = max(old.next_id, int(own.max()) + 1)
            self._store(replace(settings, levels=levels, next_id=next_id))
        return own

    def _refuse_duplicates(self, ids: Integers) -> None:
        ordered = np.sort(ids)
        for twice in ordered[1:][ordered[1:] == ordered[:-1]][:1]:
            raise DuplicateKeyError(f"id {twice} is given twice")
        for rows in self._read(self._session.draft, ordered, ("id",)):
            raise DuplicateKeyError(f"id {rows['id'][0]} is in {brief(self.name)} already")

    def _index(self, access: Access, objects: Any, ids: Integers) -> int:
        columns, levels = access.pieces(objects, ids)
        for name, layout in access.tables().items():
            _add(self._internal(name), {column: columns[column] for column in layout.schema})
        return levels

    def _index_anew(self, access: Access) -> int:
        for name in access.tables():
            self._internal(name).delete({})
        levels = 0
        for ids, objects in self._stored(None):
            levels |= self._index(access, objects, ids)
        for name in access.tables():
            self._internal(name).reorganize()  # the batches came in the order of ids
        return levels

    def _stored(self, ids: Integers | None) -> Iterator[tuple[Integers, Any]]:
        """Inside a transaction that leaves the main table alone meanwhile."""
        for rows in self._read(self._session.draft, ids):
            yield rows["id"], self._decode(rows["value"], rows["id"])

    def _read(
        self, catalog: Catalog, ids: Integers | None, columns: tuple[str, ...] = ("id", "value")
    ) -> Reader:
        """`ids` are sorted and distinct."""
        state = catalog.state(self.name)
        selector = Selector() if ids is None else among(state, ids)
        plan = state.plan
        return Reader(self._session.pool, plan, state.root, selector, plan.project(columns))

    def _probe(self, catalog: Catalog, query: Any, plan: str) -> Probe:
        optimised = check_choice("plan", plan, PLANS) == PLANS[0]
        _, settings, access = self._open(catalog)
        if not optimised and settings.method != "ri":
            raise ValueError(f"only method 'ri' has a naive plan, not {settings.method!r}")
        view = View(
            self._session.pool,
            lambda role: catalog.state(internal_name(self.name, role)),
            settings.levels,
        )
        return access.probe(view, query, optimised)

    def _value(self, id: Any) -> Any:
        with self._session as catalog:
            self._open(catalog)
            for rows in self._read(catalog, checked_integers([id])):
                return rows["value"][0]
        raise KeyError(f"there is no id {id} in {brief(self.name)}")

    def _values(self, ids: Integers) -> Any:
        """Those of many ids, in their order, from one walk of the table."""
        wanted, places = np.unique(ids, return_inverse=True)
        values, missing = np.empty(len(wanted), object), np.ones(len(wanted), bool)
        with self._session as catalog:
            self._open(catalog)
            for rows in self._read(catalog, wanted):
                own = wanted.searchsorted(rows["id"])
                values[own], missing[own] = rows["value"], False
        for id in wanted[missing][:1]:
            raise KeyError(f"there is no id {id} in {brief(self.name)}")
        return values[places]

    def delete(self, ids: Any) -> int:
        """Remove the objects with this id or these ids, and return how many there were."""
        wanted, count = np.unique(checked_integers(ids)), 0
        with Transaction(self._session):
            access = self._open(self._session.draft).access
            for own, objects in self._stored(wanted):
                self._unindex(access, objects, own)
            for start in range(0, len(wanted), MOST_LISTED):
                listed = wanted[start : start + MOST_LISTED].tolist()
                count += Table(self._session, self.name).delete({"id": listed})
        return count

    def _unindex(self, access: Access, objects: Any, ids: Integers) -> None:
        columns, listed = access.pieces(objects, ids).columns, ids.tolist()
        count = len(columns["id"])
        for name, layout in access.tables().items():
            table, removed = self._internal(name), 0
            if count <= min(MOST_LISTED, len(table) // 8):
                keys = [*layout.plain[:1], *(low for _, low, _ in layout.extents)]
                near = {key: columns[key].tolist() for key in keys}
                removed = table.delete({**near, "id": listed})
            # Also if another release cut these objects into other pieces.
            if removed != count:
                table.delete({"id": listed})

    def reorganize(self) -> None:
        """Choose the options that were not given anew, and build the index from the objects."""
        with Transaction(self._session):
            settings = self._open(self._session.draft).settings
            settings = replace(settings, options=self._chosen(settings, None), added=0)
            self._store(replace(settings, levels=self._index_anew(self._access(settings))))

    def ids(self) -> Integers:
        """All ids, in rising order."""
        with self._session as catalog:
            self._open(catalog)
            batches = [rows["id"] for rows in self._read(catalog, None, ("id",))]
        return np.sort(np.concatenate([np.empty(0, np.int64), *batches]))

    def info(self) -> CollectionInfo:
        """The numbers of objects, of their pieces in the index, and of pages."""
        with self._session as catalog:
            names = [internal_name(self.name, role) for role in self._open(catalog).access.tables()]
            states = [catalog.state(name) for name in (self.name, *names)]
            main, *index = (_pages(self._session, state) for state in states)
        return CollectionInfo(states[0].root.rows, states[1].root.rows, main, sum(index))

    def __len__(self) -> int:
        with self._session as catalog:
            self._open(catalog)
            return catalog.state(self.name).root.rows

    def __iter__(self) -> Iterator[int]:
        return map(int, self.ids())

    def __contains__(self, id: object) -> bool:
        with self._session as catalog:
            self._open(catalog)
            if not isinstance(id, numbers.Integral) or not -MAX_ID - 1 <= int(id) <= MAX_ID:
                return False
            return any(self._read(catalog, checked_integers(int(id)), ("id",)))

    def __repr__(self) -> str:
        label = f"{type(self).__name__} {self.name!r}"
        try:
            return f"<{label}: {len(self):,} by method {self._settings().method!r}>"
        except (KeyError, ValueError):
            return f"<{label}: closed or dropped>"

    def __reduce__(self) -> tuple[Any, ...]:
        """Unpickling opens the file read-only, at its newest commit."""
        if self._session.path is None:
            raise TypeError(f"the {self._HOLDS} of a temporary database cannot be pickled")
        return _reopen, (type(self), self._session.path, self.name, self._session.cache_size)


def _add(table: Table, columns: Mapping[str, Any]) -> None:
    if len(columns["id"]) > FEW_ROWS:
        table.load(columns)
    else:
        for row in zip(*(column.tolist() for column in columns.values()), strict=True):
            table.insert(row)


def _pages(session: Session, state: TableState) -> int:
    counts = survey(session.pool, state.plan.tree, state.root)
    return int(counts["data_pages"] + counts["index_pages"] + counts["overflow_pages"])
