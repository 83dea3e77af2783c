"""The columns that a table has had, and its defaults, with the stored form of both.

Adding or dropping a column changes no data page. A page holds the columns that its table had in
the epoch of its stamp, so the history need only say in which epoch each column came and went.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ubtree.columns import Schema
from ubtree.columns.base import build_vector
from ubtree.columns.schema import MAX_COLUMNS
from ubtree.columns.vector import Storage, Stored
from ubtree.storage.page_history import EarlierColumns, PageHistory, constant_page

FIELDS = ("columns", "key_bytes", "row_heap")
MOST_CHANGES = 1000  # between each two of which some page was written that is still in use


class Lifetime(NamedTuple):
    """A column lies in the pages from the epoch `added` on, and before the epoch `dropped`."""

    storage: Storage
    added: int = 0
    dropped: int | None = None

    def includes(self, epoch: int) -> bool:
        return self.added <= epoch and (self.dropped is None or epoch < self.dropped)


@dataclass(frozen=True)
class History:
    columns: tuple[Lifetime, ...]
    """In their order in a page. Those that have not been dropped are the schema's."""
    key_bytes: int
    row_heap: int
    """Both as in `PageHistory`."""

    @cached_property
    def changes(self) -> list[int]:
        """Their epochs, rising."""
        return sorted({epoch for _, *epochs in self.columns for epoch in epochs if epoch})

    @cached_property
    def _present(self) -> list[int]:
        return [place for place, column in enumerate(self.columns) if column.dropped is None]

    def with_column(self, storage: Storage, epoch: int) -> History:
        return replace(self, columns=(*self.columns, Lifetime(storage, epoch)))

    def without_column(self, position: int, epoch: int) -> History:
        columns, place = list(self.columns), self._present[position]
        columns[place] = columns[place]._replace(dropped=epoch)
        return replace(self, columns=tuple(each for each in columns if each.added != each.dropped))

    def for_pages_of(self, epochs: Collection[int]) -> History:
        """Only what matters to data pages with these stamps, and to those yet to be written."""
        starts = [0, *(epoch + 1 for epoch in sorted(epochs))]

        def earliest(change: int) -> int:
            return starts[bisect_left(starts, change + 1) - 1]

        columns = [
            Lifetime(storage, earliest(added), None if dropped is None else earliest(dropped))
            for storage, added, dropped in self.columns
        ]
        return replace(self, columns=tuple(each for each in columns if each.added != each.dropped))

    def columns_in(self, epoch: int, hidden: bytes = b"") -> tuple[bytes, tuple[int, ...]]:
        """The storages of a page's columns, and their numbers today, or -1 for dropped ones."""
        today = {place: position for position, place in enumerate(self._present)}
        held = [place for place, column in enumerate(self.columns) if column.includes(epoch)]
        numbers = [today.get(place, -1) for place in held]
        numbers += range(len(today), len(today) + len(hidden))
        return bytes(self.columns[place].storage for place in held) + hidden, tuple(numbers)

    def of_pages(self, schema: Schema, hidden: bytes) -> PageHistory:
        """`hidden` has the storages of the columns that follow the schema's in every page."""
        present = [self.columns[place] for place in self._present]
        if [column.storage for column in present] != [kind.storage for _, kind in schema]:
            raise ValueError("its history is not that of its columns")
        if len(self.changes) > MOST_CHANGES or len(self.columns) > 2 * MAX_COLUMNS:
            raise ValueError("its columns have changed too often")
        pages = [
            constant_page(column.storage, schema.defaults[name]) if column.added else None
            for name, column in zip(schema.names, present, strict=True)
        ]
        return PageHistory(
            tuple(EarlierColumns(end, *self.columns_in(end - 1, hidden)) for end in self.changes),
            (*pages, *[None] * len(hidden)),
            self.key_bytes,
            self.row_heap,
        )

    def to_json(self) -> dict[str, Any]:
        return {"columns": self.columns, "key_bytes": self.key_bytes, "row_heap": self.row_heap}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> History:
        """Damaged input raises some `Exception`, here or in `of_pages`."""
        columns = tuple(Lifetime(Storage(storage), *rest) for storage, *rest in stored["columns"])
        numbers = [stored["key_bytes"], stored["row_heap"]]
        for storage, added, dropped in columns:
            numbers += [added, dropped or 0]
            if storage is Storage.WIDE or (dropped is not None and dropped <= added):
                raise ValueError("it has had an impossible column")
        if not all(type(number) is int and 0 <= number < 2**62 for number in numbers):
            raise ValueError("a number in its history is out of range")
        return cls(columns, stored["key_bytes"], stored["row_heap"])


def defaults_to_json(schema: Schema) -> dict[str, str | None]:
    """Each is the bytes of its stored value, in hex."""
    return {
        name: None if value is None else build_vector(storage, [value]).values.tobytes().hex()
        for name, value in schema.defaults.items()
        for storage in [schema[schema.position(name)].type.storage]
    }


def defaults_from_json(schema: Schema, stored: Mapping[str, Any]) -> dict[str, Stored | None]:
    defaults: dict[str, Stored | None] = {}
    for name, text in stored.items():
        storage = schema[schema.position(name)].type.storage
        defaults[name] = raw = None if text is None else bytes.fromhex(text)
        if raw is not None and storage is not Storage.BYTES:
            defaults[name] = np.frombuffer(raw, storage.dtype).item()
    return defaults
