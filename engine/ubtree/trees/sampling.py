"""An even sample of rows that pass by in batches, from which key maps and packing are learned."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree.columns.batch import Batch
from ubtree.columns.vector import Storage
from ubtree.trees.sort import sorted_rows
from ubtree.trees.tree import Tree

SAMPLE_ROWS = 32768
SAMPLE_BYTES = 8 << 20


class Sample:
    """Keeps each row with the same probability, which halves whenever there are too many."""

    def __init__(self, tree: Tree) -> None:
        self.batch = Batch(tree.row_storages)
        self._tree = tree
        self._share = 1.0
        self._random: np.random.Generator | None = None
        self._extremes: dict[int, list[Any]] = {
            column: [] for column in tree.columns if tree.row_storages[column] != Storage.BYTES
        }

    def add(self, batch: Batch, start: int = 0) -> None:
        count = len(batch) - start
        most = min(SAMPLE_ROWS, batch.rows_in(SAMPLE_BYTES))
        while count and len(self.batch) + count * self._share > most and self._share > 1e-18:
            self._share /= 2
            kept, self.batch = self.batch, Batch(self._tree.row_storages)
            sorted_rows.pick(self.batch, kept, self._chosen(len(kept), 0.5))
        if self._share == 1:
            self.batch.extend(batch, start)
        else:
            sorted_rows.pick(self.batch, batch, start + self._chosen(count, self._share))
        # The true ends keep every known value inside the home cell.
        for column, extremes in self._extremes.items():
            values = _numbers(batch, column, start)
            if len(values):
                ends = [*extremes, np.fmin.reduce(values), np.fmax.reduce(values)]
                extremes[:] = np.fmin.reduce(ends), np.fmax.reduce(ends)

    def values(self, column: int) -> NDArray[Any]:
        """The column's values that are not null."""
        if column not in self._extremes:
            return np.array(sorted_rows.indexed_texts(self._tree, self.batch, column), dtype=object)
        values = _numbers(self.batch, column, 0)
        return np.append(values, np.array(self._extremes[column], values.dtype))

    def texts(self) -> dict[int, list[bytes]]:
        """Those that lie in data pages, by column."""
        columns = [c for c, code in enumerate(self._tree.row_storages) if code == Storage.BYTES]
        return {column: sorted_rows.present_texts(self.batch, column) for column in columns}

    def thinned(self, most: int) -> Batch:
        few, count = Batch(self._tree.row_storages), len(self.batch)
        sorted_rows.pick(few, self.batch, np.arange(0, count, count // most + 1))
        return few

    def _chosen(self, count: int, share: float) -> NDArray[np.int64]:
        # Seeded, so that the same rows always give the same file.
        self._random = self._random or np.random.default_rng(0)
        return np.sort(self._random.choice(count, self._random.binomial(count, share), False))


def _numbers(batch: Batch, column: int, start: int) -> NDArray[Any]:
    values, nulls, _ = batch.vector(column)
    return values[start:] if nulls is None else values[start:][~nulls[start:]]
