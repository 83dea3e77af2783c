"""The values of an update: for each column a constant, or a function of the old rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from ubtree.catalog.definition import Definition
from ubtree.columns.base import brief, repeated_vector
from ubtree.columns.batch import Batch
from ubtree.columns.schema import restate
from ubtree.columns.vector import Storage, Stored, Vector
from ubtree.query.rows import Rows, rows_of
from ubtree.storage.stats import Stats

PIECE_BYTES = 4 << 20


class NewValues:
    """Every function sees the rows as they were, whatever the others give or do to theirs."""

    def __init__(self, definition: Definition, values: Any) -> None:
        if not isinstance(values, Mapping):
            raise TypeError(
                f"values is a dict from column to new value or function, not {brief(values)}"
            )
        self._definition, self._schema = definition, definition.schema
        self._constants: dict[int, Stored | None] = {}
        self._functions: dict[int, Callable[[Rows], Any]] = {}
        for name, value in values.items():
            column = definition.position(name)
            if callable(value):
                self._functions[column] = value
                continue
            try:
                self._constants[column] = self._schema[column].type.store(value)
            except (TypeError, ValueError) as error:
                raise restate(error, f"column {brief(name)}: {error}") from None
        self._columns = [*self._constants, *self._functions]
        self._storages = bytes(self._schema[column].type.storage for column in self._columns)

    @property
    def move_rows(self) -> bool:
        """False if columns change, and no index uses any of them."""
        indexed = {*self._definition.columns}
        for secondary in self._definition.secondaries:
            indexed.update(map(self._schema.position, secondary.columns))
        return not (self._columns and indexed.isdisjoint(self._columns))

    @property
    def has_text(self) -> bool:
        return Storage.BYTES in self._storages

    @property
    def stored_columns(self) -> tuple[list[int], list[int]]:
        """The places in a data page of the columns that `batches` takes, and of those it gives."""
        places = self._definition.plan.all_columns.positions
        return [*places] if self._functions else [], [places[column] for column in self._columns]

    def batches(self, rows: Batch) -> Iterator[Batch]:
        """The changed columns alone."""
        old = (
            [rows.vector(column) for column in range(len(self._schema))] if self._functions else []
        )
        for _, _, vectors in self._pieces(old, len(rows)):
            batch = Batch(self._storages)
            batch.add(vectors)
            yield batch

    def whole_rows(self, old: list[Vector]) -> Iterator[list[Vector]]:
        for start, stop, vectors in self._pieces(old, old[0].rows):
            new = dict(zip(self._columns, vectors, strict=True))
            yield [new[c] if c in new else each.slice(start, stop) for c, each in enumerate(old)]

    def _pieces(self, old: list[Vector], count: int) -> Iterator[tuple[int, int, list[Vector]]]:
        """Each stays small, however long the constants are."""
        computed = [self._computed(column, old) for column in self._functions]
        size = sum(len(value) for value in self._constants.values() if isinstance(value, bytes))
        step = max(1, PIECE_BYTES // (1 + size))
        for start in range(0, count, step):
            stop = min(count, start + step)
            constants = [
                repeated_vector(self._schema[column].type.storage, value, stop - start)
                for column, value in self._constants.items()
            ]
            yield start, stop, constants + [vector.slice(start, stop) for vector in computed]

    def _computed(self, column: int, old: list[Vector]) -> Vector:
        from ubtree.interop.sources import computed_vector

        values = self._functions[column](rows_of(self._schema, old, Stats()))
        new = computed_vector(values, self._schema[column], old[column].rows)
        if new.values.dtype.kind == "f" and (were_null := old[column].nulls) is not None:
            # An array shows a null float as NaN, which must not come back as a value.
            nulls = were_null & np.isnan(new.values)
            new = new._replace(nulls=nulls if new.nulls is None else nulls | new.nulls)
        # A copy, since the next function may write into the same array.
        batch = Batch(bytes([self._schema[column].type.storage]))
        batch.add([new])
        return batch.vector(0)
