"""SQLite with a write-ahead log and B-tree indexes, as the workloads of small commits use it."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from ubtree_tools.bench.contestants.base import CACHE_BYTES, as_tuples
from ubtree_tools.datasets import Columns


@contextmanager
def loaded(
    path: Path, schema: str, tables: Mapping[str, Columns], indexes: str = "", sync: str = "full"
) -> Iterator[sqlite3.Connection]:
    """A connection to a new database. Outside `BEGIN`, each statement commits by itself."""
    with closing(sqlite3.connect(path, isolation_level=None, check_same_thread=False)) as db:
        db.executescript(f"PRAGMA cache_size = -{CACHE_BYTES >> 10}; {schema}")
        db.execute("BEGIN")
        for name, data in tables.items():
            db.executemany(insert_statement(name, data), as_tuples(data))
        db.execute("COMMIT")
        db.executescript(
            f"{indexes}; PRAGMA journal_mode = WAL; PRAGMA synchronous = {sync};"
            "PRAGMA fullfsync = ON"
        )
        yield db


def insert_statement(table: str, data: Columns) -> str:
    """The statement that adds one row with these columns."""
    return f"INSERT INTO {table} VALUES ({', '.join('?' * len(data))})"


def stored(db: sqlite3.Connection, table: str, like: Columns) -> Columns:
    """All rows of a table, in the columns and types of `like`."""
    fields = [(name, values.dtype) for name, values in like.items()]
    rows = np.fromiter(db.execute(f"SELECT {', '.join(like)} FROM {table}"), fields)
    return {name: rows[name] for name in like}
