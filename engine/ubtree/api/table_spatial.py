"""The calls of a table that join it with another by their geometries."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from typing import Any

from ubtree.api.table_core import TableCore
from ubtree.catalog.definition import define
from ubtree.catalog.dimensions import parse_index
from ubtree.catalog.options import Options
from ubtree.columns import Schema, crs
from ubtree.columns.base import brief
from ubtree.columns.schema import listing
from ubtree.columns.vector import Vector
from ubtree.indexes.table_state import TableState
from ubtree.interop.arguments import check_choice
from ubtree.interop.arrays import is_instance
from ubtree.query.geometry.exact import CONVERSES
from ubtree.query.geometry.locations import Location
from ubtree.query.proximity.units import exact_distance
from ubtree.query.rows import Rows
from ubtree.session.connect import open_session
from ubtree.spatial.located_rows import LocatedRows
from ubtree.spatial.spatial_join import is_cheaper_swapped, is_left_outer, joined
from ubtree.storage.buffer_pool import Pool
from ubtree.trees.tree import Root
from ubtree.write.changes import new_load
from ubtree.write.load import store_definition

_FEW_PAGES = 4  # which are read again for each query sooner than they are copied
_FEW_QUERIES = 8


class Joining(TableCore):
    def sjoin(
        self,
        other: Any,
        *,
        predicate: str = "intersects",
        distance: float | None = None,
        on: str | Sequence[str] | None = None,
        other_on: str | Sequence[str] | None = None,
        columns: Iterable[str] | None = None,
        other_columns: Iterable[str] | None = None,
    ) -> tuple[Rows, Rows]:
        """The pairs of rows whose geometries meet Shapely's `predicate(own, other)`.

        Args:
            other: A table, of any kind and database, or a GeoDataFrame.
            predicate: One of those of `Spatial`, or "dwithin".
            distance: Makes it the pairs within this distance, in the units of the coordinates.
            on: A geometry column, or a pair of numeric columns as x and y. By default the only
                geometry column.
            other_on: The same for `other`.
            columns: Those to return of this table; by default all.
            other_columns: The same for `other`.

        Returns:
            Two `Rows` of one length. Row `i` of each makes a pair.

        Raises:
            ValueError: The two have different CRSs, or it is not clear which column to join on.

        Example:
            >>> from shapely import box
            >>> bands = {"name": ["short", "long"], "area": [box(0, 0, 9, 20), box(0, 20, 9, 99)]}
            >>> bands = db.create_table("bands", bands, index=["area"])
            >>> own, others = trips.sjoin(bands, predicate="within", on=("day", "km"))
            >>> sorted(zip(own["km"].tolist(), others["name"]))
            [(5.0, 'short'), (17.5, 'short'), (42.0, 'long')]
        """
        predicate, distance = _test_of(predicate, distance)
        with ExitStack() as stack:
            catalog, copies = stack.enter_context(self._session), _Copies(self, stack)
            left = _side(self._session.pool, catalog.state(self.name), on, "on", columns)
            if isinstance(other, TableCore):
                if other._session is not self._session:
                    catalog = stack.enter_context(other._session)
                pool, state = other._session.pool, catalog.state(other.name)
                right = _side(pool, state, other_on, "other_on", other_columns)
            else:
                right = copies.of_frame(other, other_on, other_columns)
            _check_crs(left.location, right.location)
            outer_is_left = is_left_outer(left, right)
            outer, inner = (left, right) if outer_is_left else (right, left)
            inner = copies.searchable(inner, len(outer))
            if is_cheaper_swapped(outer, inner, predicate, distance, outer_is_left):
                outer, inner = inner, copies.searchable(outer, len(inner))
                outer_is_left = not outer_is_left
            return joined(outer, inner, predicate, distance, outer_is_left)


def _test_of(predicate: Any, distance: Any) -> tuple[str, float | None]:
    check_choice("predicate", predicate, (*CONVERSES, "dwithin"))
    if distance is None:
        if predicate == "dwithin":
            raise ValueError("the predicate 'dwithin' needs a distance")
        return predicate, None
    if predicate not in ("intersects", "dwithin"):
        raise ValueError(f"a distance goes with 'intersects' or 'dwithin', not {predicate!r}")
    return "intersects", float(exact_distance("distance", distance))


def _side(pool: Pool, state: TableState, on: Any, argument: str, columns: Any) -> LocatedRows:
    locations = state.definition.locations
    if on is None:
        names = list(locations.geometries)
        if len(names) != 1:
            has = f"the geometries {listing(names)}" if names else "no geometry"
            raise ValueError(
                f"the table has {has}; give {argument}= a column, or a pair of columns as x and y"
            )
        on = names[0]
    return LocatedRows(pool, state, locations.of(on), columns)


def _check_crs(own: Location, other: Location) -> None:
    crs.refuse_mixing("the other table", other.crs, "this one", own.crs)
    if min(own.column, other.column) >= 0 and (own.crs is None) != (other.crs is None):
        known = crs.name_of(own.crs or other.crs)
        warnings.warn(f"one table has no CRS, and is taken to have {known}", stacklevel=3)


class _Copies:
    """Temporary tables, clustered by location, for the sides of a join that are not."""

    def __init__(self, table: TableCore, stack: ExitStack) -> None:
        self._cache_size, self._stack = table._session.cache_size, stack

    def of_frame(self, frame: Any, on: Any, columns: Any) -> LocatedRows:
        from ubtree.interop.sources import read

        if not is_instance(frame, "pandas", "DataFrame"):
            raise TypeError(f"other is a table or a GeoDataFrame, not {brief(frame)}")
        on = getattr(frame, "active_geometry_name", None) if on is None else on
        if on is None:
            raise ValueError("the frame has no active geometry; give other_on=")
        names = [on] if isinstance(on, str) else list(on)
        if columns is not None:
            columns = [columns] if isinstance(columns, str) else list(columns)
            if all(name in frame.columns or name in frame.index.names for name in columns + names):
                frame = frame[[name for name in frame.columns if name in columns + names]]
        return self._loaded(*read(frame, None), names, columns)

    def searchable(self, side: LocatedRows, queries: int) -> LocatedRows:
        few_rows = _FEW_PAGES * side.state.plan.tree.leaf.expected_rows
        if side.is_indexed or queries <= _FEW_QUERIES or len(side) <= few_rows:
            return side
        batches = (rows._vectors() for rows in side.reader())
        return self._loaded(side.read.schema, batches, side.location.names, side.wanted.names)

    def _loaded(
        self, schema: Schema, batches: Iterable[Sequence[Vector]], on: Sequence[str], columns: Any
    ) -> LocatedRows:
        session = open_session(None, False, self._cache_size)
        self._stack.callback(session.close)
        options = Options.parse("bub", False, 1.0, None, {})
        definition = define(schema, parse_index(on), options, session.pool.page_size)
        location = definition.locations.of(on[0] if len(on) == 1 else on)
        with session.change() as catalog:
            state = TableState(store_definition(session, definition, None), definition, Root(), 0)
            with new_load(session, state) as load:
                load.add_vectors(batches)
                catalog.tables["copy"] = load.into(state)[0]
        state = self._stack.enter_context(session).state("copy")
        return LocatedRows(session.pool, state, location, columns)
