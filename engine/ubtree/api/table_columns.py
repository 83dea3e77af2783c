"""The calls of a table that change its columns."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ubtree.api.table_core import TableCore
from ubtree.indexes.table_state import TableState
from ubtree.write import altering, rewriting


class Altering(TableCore):
    """Scans that are open, and other handles until they refresh, keep the columns that they saw."""

    @property
    def defaults(self) -> dict[str, Any]:
        """The columns that a row or a load may leave out, with the values that they then get."""
        with self._session as catalog:
            schema = catalog.state(self.name).definition.schema
        return {name: schema.default_of(name) for name in schema.names if name in schema.defaults}

    def add_column(self, name: str, type: Any, *, default: Any = None) -> None:
        """Add a column after the others. It writes no data page, however large the table.

        Args:
            name: One that no column or extent has.
            type: As in the `schema` of `create_table`.
            default: The value of the rows so far, and of later ones that leave the column out.

        Raises:
            ValueError: The name is taken, there is no such type, or the default does not fit it.
            TypeError: The default is of the wrong type.

        Example:
            >>> trips.add_column("paid", "bool", default=False)
            >>> trips.get(1, 42.0)
            {'day': 1, 'km': 42.0, 'driver': 'Bo', 'paid': False}
        """
        self._alter(altering.with_column, name, type, default)

    def drop_column(self, name: str) -> None:
        """Remove a column. It writes no data page; `reorganize` gives back the room in those.

        Args:
            name: A column that no index uses. A later one of this name has none of its values.

        Raises:
            KeyError: There is no such column.
            ValueError: The table's index or a secondary index uses it.

        Example:
            >>> trips.drop_column("driver")
            >>> trips.schema
            {'day': 'int64', 'km': 'float64'}
        """
        self._alter(altering.without_column, name)

    def rename_column(self, old: str, new: str) -> None:
        """Give a column another name, in the indexes too. It writes no data page.

        Args:
            old: Its name so far.
            new: One that no other column and no extent has.

        Raises:
            KeyError: There is no such column.
            ValueError: The new name is taken.

        Example:
            >>> trips.rename_column("km", "distance")
            >>> trips.index
            ('day', 'distance')
        """
        self._alter(altering.with_column_renamed, old, new)

    def cast_column(self, name: str, type: Any) -> None:
        """Give a column another type. The table and its indexes are written anew.

        Values convert as they would in a load. Besides, text is parsed as a number or a bool, and
        numbers, bools, dates, times and UUIDs are spelled out as text.

        Args:
            name: A column, or an extent for both its ends.
            type: As in the `schema` of `create_table`.

        Raises:
            KeyError: There is no such column.
            ValueError: A value or the default does not fit the type. Nothing is changed.
            TypeError: Such values cannot become that type, or an index cannot have it.
            DuplicateKeyError: Two keys of a unique index would become equal.

        Example:
            >>> trips.cast_column("day", "uint8")
            >>> trips.schema["day"]
            'uint8'
        """
        self._alter(rewriting.with_column_cast, name, type)

    def _alter(self, change: Callable[..., TableState], *arguments: Any) -> None:
        with self._session.change() as catalog:
            before = catalog.state(self.name)
            catalog.tables[self.name] = after = change(self._session, before, *arguments)
            self._session.skips_upkeep |= after.root is before.root  # it may write data pages
