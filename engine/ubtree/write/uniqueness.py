"""Unique keys: which a table has, and what they refuse beyond that which a tree can tell."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ubtree.catalog.definition import Definition
from ubtree.columns import Schema
from ubtree.columns.base import brief
from ubtree.columns.batch import Batch
from ubtree.columns.schema import listing
from ubtree.errors import DuplicateKeyError
from ubtree.indexes.access_paths import narrowed
from ubtree.indexes.key_sets import digest_of
from ubtree.indexes.table_state import TableState
from ubtree.indexes.terms import equal_to
from ubtree.interop.arguments import names_of
from ubtree.query.reading import Reader, count_rows
from ubtree.storage.buffer_pool import Pool
from ubtree.trees.selector import Selector


def upsert_key(definition: Definition, table: str, on: object) -> tuple[int, ...]:
    """The columns of the unique index that `on` names, in the order of that index."""
    names = definition.schema.names
    own = [definition.columns] if definition.options.unique else []
    keys = own + [
        tuple(map(definition.position, columns))
        for columns, unique in definition.secondaries
        if unique
    ]
    wanted = set(definition.index if on is None else names_of(on, "on"))
    if not wanted:
        raise ValueError("on names no column; leave it out to mean the table's own index")
    if own and wanted == set(definition.index):
        return own[0]
    known = "; ".join(listing([names[column] for column in key]) for key in keys)
    if on is None:
        remedy = f", or on= with the columns of a unique index: {known}" if keys else ""
        raise ValueError(f"upsert needs a table made with unique=True, unlike {table!r}{remedy}")
    columns = set(map(definition.position, wanted))
    for key in keys:
        if set(key) == columns:
            return key
    raise ValueError(
        f"{table!r} has no unique index on {listing([names[c] for c in sorted(columns)])}; "
        + (f"there are those on {known}" if keys else "create_index(..., unique=True) makes one")
    )


def refuse_missing_keys(definition: Definition, batch: Batch, start: int, number: int) -> None:
    """Of the rows from `start` on. Errors call that one by `number`."""
    for column in definition.unique_columns:
        if (found := first_missing(batch, column, start)) is not None:
            name = brief(definition.schema.names[column])
            raise ValueError(
                f"row {number + found}, column {name}: a unique index holds no null or NaN"
            )


def first_missing(batch: Batch, column: int, start: int = 0) -> int | None:
    """How far from `start` a null or NaN lies, if there is one."""
    values, nulls, _ = batch.vector(column)
    for missing in (
        None if nulls is None else nulls[start:],
        np.isnan(values[start:]) if values.dtype.kind == "f" else None,
    ):
        if missing is not None and missing.any():
            return int(missing.argmax())
    return None


def duplicate(schema: Schema, columns: Sequence[int], key: Sequence[object]) -> DuplicateKeyError:
    values = ", ".join(
        f"{name}={brief(kind.restore(value))}"
        for (name, kind), value in zip(schema.select(columns), key, strict=True)
    )
    return DuplicateKeyError(f"two rows would have {values}, which must be unique")


def refuse_long_duplicates(
    pool: Pool, state: TableState, columns: Sequence[int], key_bytes: int, new: Batch | None = None
) -> None:
    """Compare the whole values of the keys that a tree had to cut off: all, or those of `new`."""
    plan, schema, seen = state.plan, state.definition.schema, set()
    if new is not None:
        for row in range(len(new)):
            values = [new.cell(column, row) for column in columns]
            same = narrowed(pool, state, equal_to(plan.tree, columns, values))
            if count_rows(pool, plan, state.root, same) > 1:
                raise duplicate(schema, columns, values)
        return
    projection = plan.project([schema.names[column] for column in columns])
    for rows in Reader(pool, plan, state.root, Selector(), projection):
        for key in rows._stored():
            # A zero byte takes two in a key, and a number nine.
            size = sum(2 * len(part) + 3 if isinstance(part, bytes) else 9 for part in key)
            if size >= key_bytes:
                digest = digest_of(key)
                if digest in seen:
                    raise duplicate(schema, columns, key)
                seen.add(digest)
