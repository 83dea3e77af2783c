"""The calls of a table that go by distance."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from ubtree.api.join_scan import JoinScan
from ubtree.api.table_core import TableCore
from ubtree.catalog.tables import Catalog
from ubtree.columns.base import brief
from ubtree.indexes.access_paths import select
from ubtree.indexes.table_state import TableState
from ubtree.query.conditions import Where
from ubtree.query.geometry.targets import is_frame
from ubtree.query.proximity.join import Join, Operand
from ubtree.query.proximity.nearest import nearest, nearest_many
from ubtree.query.rows import Rows
from ubtree.spatial.located_rows import LocatedRows
from ubtree.spatial.nearest_shapes import ShapeSearch


class Proximity(TableCore):
    def nearest(
        self,
        point: Mapping[str, Any],
        k: int | None = 1,
        *,
        where: Where | None = None,
        columns: Iterable[str] | None = None,
        metric: str = "euclidean",
        max_distance: Any = None,
    ) -> Rows:
        """The rows nearest to a point. Times count in seconds.

        Args:
            point: A dict from column or extent to value. Only indexed ones make the search quick.
                A geometry column stands alone, and is measured to each row's true shape.
            k: The most rows to return. None means all within `max_distance`.
            where: As for `query`: only such rows are neighbours.
            columns: The names of those to return; by default all.
            metric: "euclidean", "manhattan", or "haversine", which gives metres for a longitude and
                a latitude in degrees. Unless their names tell, the longitude is the first.
            max_distance: The greatest distance, itself included.

        Returns:
            `Rows`, nearest first, with their `distances`.

        Raises:
            TypeError: A column has no distances, as text has not.
            ValueError: A coordinate is null or not finite, or a latitude lies beyond the poles.

        Example:
            >>> near = trips.nearest({"day": 2, "km": 15.5}, k=1)
            >>> near["driver"].tolist(), near.distances.tolist()
            (['Ann'], [2.0])
        """
        with self._session as catalog:
            state, pool = catalog.state(self.name), self._session.pool
            wanted = select(pool, state, where)
            if state.definition.geometry_names and (name := _geometry_in(state, point)):
                table = LocatedRows(pool, state, state.definition.locations.of(name), columns)
                return ShapeSearch(table, wanted, k, metric, max_distance).nearest(point[name])
            return nearest(
                pool, state.plan, state.root, wanted, point, k, columns, metric, max_distance
            )

    def nearest_many(
        self,
        points: Any,
        k: int | None = 1,
        *,
        where: Where | None = None,
        columns: Iterable[str] | None = None,
        metric: str = "euclidean",
        max_distance: Any = None,
    ) -> Rows:
        """`nearest` for many points in one call.

        Args:
            points: An (n, d) array in the order of the index, a dict of arrays or a frame.
            k, where, columns, metric, max_distance: As for `nearest`, with the same errors.

        Returns:
            `Rows` with `distances`, of which point `i` owns `offsets[i]:offsets[i + 1]`.

        Example:
            >>> trips.nearest_many([[1, 40], [1, 0]])["km"].tolist()
            [42.0, 5.0]
        """
        with self._session as catalog:
            state, pool = catalog.state(self.name), self._session.pool
            wanted = select(pool, state, where)
            if state.definition.geometry_names:
                points = _named(state, points)
                if name := _geometry_in(state, points):
                    table = LocatedRows(pool, state, state.definition.locations.of(name), columns)
                    search = ShapeSearch(table, wanted, k, metric, max_distance)
                    return search.nearest_many(points[name])
            return nearest_many(
                pool, state.plan, state.root, wanted, points, k, columns, metric, max_distance
            )

    def join(
        self,
        other: Proximity,
        *,
        distance: Any = 0,
        columns: Iterable[str] | None = None,
        other_columns: Iterable[str] | None = None,
    ) -> tuple[Rows, Rows]:
        """The pairs of rows whose points or boxes intersect, or lie within a distance.

        Args:
            other: A table, of any kind and database. The entries of the two indexes are matched by
                position.
            distance: The greatest Euclidean distance; between times, seconds or a timedelta.
            columns: Those to return of this table; by default all.
            other_columns: The same for `other`.

        Returns:
            Two `Rows` of one length. Row `i` of each makes a pair.

        Raises:
            ValueError: The indexes have different numbers of entries.
            TypeError: Two matched columns cannot be compared.

        Example:
            >>> tolls = db.create_table("tolls", {"day": [2], "km": [17.0]}, index=["day", "km"])
            >>> own, others = trips.join(tolls, distance=1)
            >>> own["km"].tolist(), others["km"].tolist()
            ([17.5], [17.0])
        """
        with self._joining(other, distance, columns, other_columns) as (join, _):
            return join.read_all()

    def scan_join(
        self,
        other: Proximity,
        *,
        distance: Any = 0,
        columns: Iterable[str] | None = None,
        other_columns: Iterable[str] | None = None,
    ) -> JoinScan:
        """As `join`, but as a `JoinScan`, which gives the pairs in batches of a few MiB."""
        with self._joining(other, distance, columns, other_columns) as (join, catalogs):
            return JoinScan(join, (self._session, other._session), catalogs)

    def _join_accesses(
        self, other: Proximity, distance: Any = 0, *, outer: bool | None = None
    ) -> tuple[list[tuple[int, int]], list[tuple[int, int]]]:
        """Run a join for its `Operand.accesses`. `outer` makes this table the outer one, or not."""
        with self._joining(other, distance, (), (), outer) as (join, _):
            while len(join.read_batch()[0]):
                pass
            return join.left.accesses, join.right.accesses

    @contextmanager
    def _joining(
        self, other: Any, distance: Any, columns: Any, other_columns: Any, outer: bool | None = None
    ) -> Iterator[tuple[Join, tuple[Catalog, Catalog]]]:
        if not isinstance(other, Proximity):
            raise TypeError(f"a table is joined with a table, not with {brief(other)}")
        with self._session as own, other._session as others:
            if other._session is self._session:
                others = own  # another thread may have committed in between
            left, right = own.state(self.name), others.state(other.name)
            if left.definition.expanded.columns or right.definition.expanded.columns:
                raise TypeError("a table that is indexed by a geometry is joined by sjoin")
            join = Join(
                Operand(self._session.pool, left.plan, left.root, columns),
                Operand(other._session.pool, right.plan, right.root, other_columns),
                distance,
                outer,
            )
            yield join, (own, others)


def _geometry_in(state: TableState, point: Any) -> str | None:
    """The geometry column that a point names, if any."""
    if not isinstance(point, Mapping) or state.definition.geometry_names.isdisjoint(point):
        return None
    if len(point) > 1:
        raise ValueError("a geometry is a point by itself; put the other columns in where=")
    return str(next(iter(point)))


def _named(state: TableState, points: Any) -> Any:
    """Points without a name are for the indexed geometry, if that is all there is to choose."""
    names = list(state.definition.expanded.extents)
    is_unnamed = not isinstance(points, Mapping) and not hasattr(points, "columns")
    if len(names) == 1 and (is_frame(points) or (is_unnamed and len(state.definition.index) == 1)):
        return {names[0]: points}
    return points
