"""``ubtree load --upsert-on``: the key gets a unique index, and the rows replace those with it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import ubtree
from ubtree.catalog.dimensions import Entry, columns_of, parse_index
from ubtree.columns.schema import listing
from ubtree.interop.sources import read
from ubtree.write.few_rows import pieces_of_data
from ubtree.write.load import Piece, Progress, sort_memory
from ubtree.write.uniqueness import upsert_key
from ubtree.write.upserts import Upsert
from ubtree_tools import terminal


def into_table(
    table: ubtree.Table,
    data: Any,
    key: list[str],
    *,
    columns: Sequence[str] | None,
    method: str,
    fill: float | None,
    progress: Progress | None,
) -> int:
    """Returns the number of rows in `data`."""
    was_unique = _is_unique(table, key)
    if not was_unique:
        _make_unique(table, key)
    with table._session as catalog:
        state = catalog.state(table.name)
    pieces = pieces_of_data(table._session, state, data, progress, columns=columns)
    count = _upsert(table, pieces, key, method, fill, progress)
    if not was_unique:
        terminal.tell(f"{table.name} now has a unique index on {listing(key)}.")
    return count


def into_new_table(
    db: ubtree.Database,
    name: str,
    data: Any,
    key: list[str],
    *,
    index: list[str | Entry],
    schema: dict[str, str] | None,
    unique: bool,
    columns: Sequence[str] | None,
    progress: Progress | None,
    **options: Any,
) -> int:
    """The same, with the arguments of `create_table`. The data may repeat a key."""
    indexed = [column for entry in parse_index(index) for column in columns_of(entry)]
    found, pieces = read(
        data,
        None,
        declared=schema,
        columns=columns,
        indexed=indexed,
        progress=progress,
        memory=sort_memory(db._session) // 2,
    )
    unique |= set(key) == set(indexed)
    table = db.create_table(name, schema=found.to_dict(), index=index, unique=unique, **options)
    if not _is_unique(table, key):
        _make_unique(table, key)
    return _upsert(table, pieces, key, "auto", None, progress)


def _is_unique(table: ubtree.Table, key: list[str]) -> bool:
    try:
        upsert_key(table._definition(), table.name, key)
    except ValueError:
        return False
    return True


def _make_unique(table: ubtree.Table, key: list[str]) -> None:
    if tuple(key) in table.indexes:
        table.drop_index(key)
    try:
        table.create_index(key, unique=True)
    except (ValueError, ubtree.DuplicateKeyError) as error:
        message = f"the rows of {table.name!r} cannot be told apart by --upsert-on: {error}"
        raise ValueError(message) from None


def _upsert(
    table: ubtree.Table,
    pieces: Iterable[Piece],
    key: list[str],
    method: str,
    fill: float | None,
    progress: Progress | None,
) -> int:
    columns = upsert_key(table._definition(), table.name, key)
    with table._session.change(), Upsert(table._session, table.name, columns, progress) as rows:
        rows.add(pieces)
        return rows.finish(method, fill)
