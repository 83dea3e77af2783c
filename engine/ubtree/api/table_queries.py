"""The calls of a table that read many rows."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from ubtree.api.aggregating import Aggregation
from ubtree.api.scan import Scan
from ubtree.api.table_frames import Frames
from ubtree.columns.base import check_comparable
from ubtree.indexes.access_paths import narrowed
from ubtree.interop.arguments import names_of, order_of
from ubtree.query.conditions import Where
from ubtree.query.many import read_boxes
from ubtree.query.outputs import output_of

if TYPE_CHECKING:
    from ubtree.query.rows import Rows


class Queries(Frames):
    def scan(
        self,
        where: Where | None = None,
        *,
        columns: Iterable[str] | None = None,
        order_by: str | Sequence[str] | None = None,
        descending: bool | Sequence[bool] = False,
        limit: int | None = None,
        offset: int = 0,
    ) -> Scan:
        """As `query`, but in batches of a few MiB, so that the result may exceed memory.

        Args:
            where, columns, order_by, descending, limit, offset: As for `query`, with its errors.

        Returns:
            A `Scan`: an iterator of `Rows` and an Arrow stream, to be read once. It sees the table
            as it was at this call.

        Example:
            >>> sum(len(rows) for rows in trips.scan({"driver": "Ann"}))
            2
        """
        order = order_of(order_by, descending)
        return Scan(self._session, self.name, where, columns, order, limit, offset)

    def head(self, n: int = 5) -> Rows:
        """The first `n` rows that the table gives, for a look at it.

        Example:
            >>> len(trips.head(2))
            2
        """
        return self.query(limit=n)

    @property
    def columns(self) -> list[str]:
        """The names of the columns, in order."""
        with self._session as catalog:
            return list(catalog.state(self.name).plan.all_columns.names)

    def query_many(self, lows: Any, highs: Any, *, columns: Iterable[str] | None = None) -> Rows:
        """The rows of many closed boxes in one call.

        Args:
            lows: The low corners: an (n, d) array in the order of `index`, a dict of arrays or a
                frame. A null, or a name that is left out, leaves that end open.
            highs: The same for the high corners.
            columns: The names of those to return; by default all.

        Returns:
            `Rows`, of which box `i` owns `rows.offsets[i]:rows.offsets[i + 1]`.

        Raises:
            ValueError: The shapes do not agree, or a box is reversed or has a NaN.
            KeyError: There is no such column.

        Example:
            >>> trips.query_many([[1, 0], [2, 0]], [[1, 50], [3, 50]]).offsets.tolist()
            [0, 2, 3]
        """
        with self._session as catalog:
            state, pool = catalog.state(self.name), self._session.pool
            projection, narrow = state.plan.project(columns), partial(narrowed, pool, state)
            return read_boxes(pool, state.plan, state.root, narrow, projection, lows, highs)

    def aggregate(
        self,
        /,
        where: Where | None = None,
        *,
        by: str | Sequence[str] | None = None,
        **outputs: tuple[str | None, str] | str,
    ) -> Rows:
        """Totals of the rows that match. All functions leave out null and NaN.

        Args:
            where: As for `query`, with the same errors.
            by: A column or a list of them to group by.
            **outputs: For each column of the result, `(column, function)`, or "count" for the
                number of rows. The functions are "count", "sum", "min", "max", "mean", "median",
                "std", "var" (both divide by n - 1) and "nunique".

        Returns:
            `Rows` with one row for each value of `by`, in order; without `by`, exactly one.

        Raises:
            TypeError: A function does not suit the type of its column.
            OverflowError: An exact sum does not fit its type.

        Example:
            >>> list(trips.aggregate({"day": (1, 2)}, by="driver", km=("km", "sum")))
            [{'driver': 'Ann', 'km': 22.5}, {'driver': 'Bo', 'km': 42.0}]
        """
        names = names_of(by, "by")
        if not names and not outputs:
            raise TypeError("aggregate needs `by`, or an output such as total=('price', 'sum')")
        with self._session as catalog:
            state = catalog.state(self.name)
            for name in names:
                check_comparable(name, state.definition.type_of(name), "grouped by")
            wanted = [output_of(state.definition.type_of, *each) for each in outputs.items()]
            return Aggregation(self._session, state, where, names).run(wanted)
