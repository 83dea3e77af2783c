"""The calls by which other libraries read a table."""

from __future__ import annotations

import sys
from functools import cached_property
from types import FrameType
from typing import TYPE_CHECKING, Any

from ubtree.api.pushdown.table_source import TableSource
from ubtree.api.scan import Scan
from ubtree.api.table_core import TableCore

_NOT_GIVEN: Any = object()


class _Announcing:
    """A method whose lookup tells DuckDB of our source: nothing else of ours runs before it."""

    def __init__(self, method: Any) -> None:
        self._method = method

    def __get__(self, table: object, owner: type | None = None) -> Any:
        if table is not None and "duckdb._sources" in sys.modules:
            from ubtree.api.pushdown.duckdb_source import install

            install(_source_of)
        return self._method.__get__(table, owner)


def _source_of(table: object) -> TableSource | None:
    return TableSource(table._session, table.name) if isinstance(table, Frames) else None


def _is_of_polars(frame: FrameType | None) -> bool:
    return frame is not None and frame.f_globals.get("__name__", "").startswith("polars.")


class Frames(TableCore):
    def to_polars(self) -> Any:
        """A `polars.LazyFrame`, whose filters, columns and limits are pushed down into the table.

        Each time it is collected, it reads the table as it is then.

        Example:
            >>> import polars as pl
            >>> trips.to_polars().filter(pl.col("km") > 20).collect()["driver"].to_list()
            ['Bo']
        """
        from ubtree.api.pushdown.polars_source import PolarsSource

        return PolarsSource(self, TableSource(self._session, self.name)).lazy_frame()

    @cached_property
    def _plain_source(self) -> TableSource:
        return TableSource(self._session, self.name)

    @cached_property
    def _old_duckdb_streams(self) -> Any:
        from ubtree.api.pushdown.old_duckdb import Streams

        return Streams(self._plain_source.schema())

    def __arrow_c_stream__(self, requested_schema: object = _NOT_GIVEN) -> object:
        """A new scan of all rows. DuckDB takes a table by this, and pushes its filters down."""
        from ubtree.api.pushdown import old_duckdb

        source, caller = self._plain_source, sys._getframe().f_back
        if caller is None:  # no Python code has asked, but a thread of an engine
            scan = source.scan(None, None, None)
        else:
            source.note_caller()
            scan = Scan(self._session, self.name, None, None, [], None)
        if requested_schema is not _NOT_GIVEN:  # as pyarrow does, even if it is None
            return scan.__arrow_c_stream__(requested_schema)
        if old_duckdb.is_in_use() and not _is_of_polars(caller):
            return self._old_duckdb_streams.stream(scan, caller)
        return scan.__arrow_c_stream__()

    if not TYPE_CHECKING:
        __arrow_c_stream__ = _Announcing(__arrow_c_stream__)
