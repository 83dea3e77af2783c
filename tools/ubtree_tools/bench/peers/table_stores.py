"""ubtree, DuckDB, Parquet and Lance as stores of one whole Arrow table.

A peer enters once for each of its layouts, and the best of its figures counts.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from datetime import date, datetime
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import ubtree
from ubtree.columns.optional import require
from ubtree_tools.bench import folders
from ubtree_tools.bench.peers.table_queries import Query
from ubtree_tools.datasets import WholeTable

Call = Callable[[], Any]


class Store(ABC):
    """One table in a folder of its own. Making the store imports its library, and is not timed."""

    name: ClassVar[str]

    def __init__(self, folder: Path, table: WholeTable, **layout: Any) -> None:
        self.folder, self.table, self.layout = folder, table, layout
        self.prepare()

    def prepare(self) -> None:  # noqa: B027
        """Import the library."""

    @abstractmethod
    def load(self) -> None:
        """Write the table durably, sorting included, and close it."""

    @abstractmethod
    def open(self) -> None:
        """Open the table for queries, with an empty cache."""

    @abstractmethod
    def phrase(self, query: Query) -> Call:
        """A call that gives the answer, as an Arrow table or tuples, until the store is closed."""

    def close(self) -> None:  # noqa: B027
        """Release the open table."""

    def size(self) -> int:
        """The bytes that the closed table takes."""
        return folders.size(self.folder)


class UbtreeStore(Store):
    """At its defaults."""

    name = "ubtree"

    def load(self) -> None:
        with ubtree.open(self.folder / "t.ub") as db:
            db.create_table("t", self.table.rows, index=self.table.indexed)

    def open(self) -> None:
        self._db = ubtree.open(self.folder / "t.ub")

    def phrase(self, query: Query) -> Call:
        table = self._db["t"]
        where = {name: lo if lo == hi else (lo, hi) for name, (lo, hi) in query.ranges.items()}
        if (total := query.total) is None:
            return lambda: table.query(where).to_arrow()
        return lambda: table.aggregate(where, by=query.by or None, total=(total, "sum")).to_arrow()

    def close(self) -> None:
        self._db.close()


class DuckDBStore(Store):
    """Sorted by the first indexed column, so that it skips row groups by their bounds."""

    name = "DuckDB"

    def prepare(self) -> None:
        self._connect = require("duckdb", "bench").connect

    def load(self) -> None:
        self.open()
        try:
            self._db.register("source", self.table.rows)
            self._db.execute(f'CREATE TABLE t AS FROM source ORDER BY "{self.table.indexed[0]}"')
            self._db.execute("CHECKPOINT store")
        finally:
            self.close()

    def open(self) -> None:
        path = _quoted(self.folder / "t.duckdb")
        options = ", ".join(f"{name} {value}" for name, value in self.layout.items())
        self._db = self._connect()
        self._db.execute(f"ATTACH {path} AS store ({options}); USE store")

    def phrase(self, query: Query) -> Call:
        # It reads a quoted literal in the type of the column that it is compared with.
        where = _condition(query, lambda _, value: _quoted(value)) or "true"
        if query.total is None:
            (statement,) = self._db.extract_statements(f"FROM t WHERE {where}")
            # It makes one copy of the rows fewer than `execute`.
            return lambda: self._db.sql(statement).to_arrow_table()
        outputs = ", ".join([*query.by, f"sum({query.total})"])
        (statement,) = self._db.extract_statements(
            f"SELECT {outputs} FROM t WHERE {where} GROUP BY ALL"
        )
        return lambda: self._db.execute(statement).fetchall()

    def close(self) -> None:
        self._db.close()

    def size(self) -> int:
        """Without its free blocks, which would be reused."""
        self.open()
        try:
            (free,) = self._db.execute(
                "SELECT free_blocks * block_size FROM pragma_database_size() "
                "WHERE database_name = 'store'"
            ).fetchone()
        finally:
            self.close()
        return super().size() - int(free)


class ParquetStore(Store):
    """One sorted file with zstd, whose footer is read once and prunes the row groups."""

    name = "Parquet"

    def prepare(self) -> None:
        self._parquet = require("pyarrow.parquet", "bench")
        self._datasets = require("pyarrow.dataset", "bench")

    def load(self) -> None:
        rows = self.table.rows.sort_by(self.table.indexed[0])
        self._parquet.write_table(
            rows, self.folder / "t.parquet", compression="zstd", **self.layout
        )
        folders.sync(self.folder)

    def open(self) -> None:
        self._dataset = self._datasets.dataset(self.folder / "t.parquet")
        for fragment in self._dataset.get_fragments():
            fragment.ensure_complete_metadata()

    def phrase(self, query: Query) -> Call:
        where = query.expression(self._dataset.schema)
        return lambda: query.summed(self._dataset.to_table(query.columns, where))


class LanceStore(Store):
    """Sorted, with a zone map on the first indexed column or a B-tree on each."""

    name = "Lance"

    def prepare(self) -> None:
        self._lance = require("lance", "bench")

    def load(self) -> None:
        indexed, kind = self.table.indexed, self.layout["index"]
        dataset = self._lance.write_dataset(self.table.rows.sort_by(indexed[0]), self.folder / "t")
        for name in indexed if kind == "BTREE" else indexed[:1]:
            dataset.create_scalar_index(name, kind)
        folders.sync(self.folder)

    def open(self) -> None:
        self._dataset = self._lance.dataset(self.folder / "t")

    def phrase(self, query: Query) -> Call:
        where = _condition(query, self._literal, quote="`") or None
        return lambda: query.summed(self._dataset.to_table(query.columns, where))

    def _literal(self, name: str, value: Any) -> str:
        if isinstance(value, datetime):
            return f"timestamp(0) '{value:%Y-%m-%d %H:%M:%S}'"
        if isinstance(value, date):
            return f"date '{value}'"
        if isinstance(value, Decimal):
            kind = self.table.rows.schema.field(name).type
            return f"decimal({kind.precision},{kind.scale}) '{value}'"
        return _quoted(value) if isinstance(value, str) else repr(value)


def _quoted(value: object) -> str:
    return "'" + str(value).replace("'", "''") + "'"


def _condition(query: Query, literal: Callable[[str, Any], str], quote: str = '"') -> str:
    """The ranges in SQL."""
    terms = []
    for name, ends in query.ranges.items():
        low, high = (literal(name, end) for end in ends)
        test = f"= {low}" if low == high else f"BETWEEN {low} AND {high}"
        terms.append(f"{quote}{name}{quote} {test}")
    return " AND ".join(terms)


Layout = Callable[[Path, WholeTable], Store]

# The first of each peer is its default; smaller row groups let a query skip more.
LAYOUTS: list[Layout] = [
    UbtreeStore,
    partial(DuckDBStore, ROW_GROUP_SIZE=122_880),
    partial(DuckDBStore, ROW_GROUP_SIZE=16_384),
    ParquetStore,
    partial(ParquetStore, row_group_size=16_384),
    partial(LanceStore, index="ZONEMAP"),
    partial(LanceStore, index="BTREE"),
]
# DuckDB's file grows by blocks of 256 KiB, which is more than a small table holds. This is the
# smallest block that it allows.
SMALL_BLOCKS: Layout = partial(DuckDBStore, BLOCK_SIZE=16_384)
