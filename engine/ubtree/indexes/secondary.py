"""Bulk changes of secondary indexes, and the check that they agree with their rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import ExitStack

from ubtree.columns.batch import Batch
from ubtree.errors import CorruptionError
from ubtree.indexes.entries import Index, fingerprint, stored_blocks
from ubtree.indexes.located import EntryRemoval
from ubtree.storage.buffer_pool import Pool
from ubtree.storage.writer import Writer
from ubtree.trees.bulk import operations
from ubtree.trees.bulk.operations import DEFAULT_FILL
from ubtree.trees.sort.external_sort import LEAST_MEMORY, Sorter
from ubtree.trees.tree import Root, Tree


class Entries(ExitStack):
    """The entries that some rows have in some indexes, gathered in bounded memory.

    An index is known by its place among the table's.
    """

    def __init__(
        self, pool: Pool, indexes: Mapping[int, Index], memory: int, folder: str | None
    ) -> None:
        super().__init__()
        self.indexes = indexes
        self._pool = pool
        share = max(LEAST_MEMORY, memory // max(1, len(indexes)))
        self._sorters = {
            place: self.enter_context(Sorter(index.tree, share, folder))
            for place, index in indexes.items()
        }
        for sorter in self._sorters.values():
            sorter.sampling = False

    def add(self, rows: Batch, start: int = 0) -> None:
        for place, sorter in self._sorters.items():
            self.indexes[place].excerpt.take(self._pool, sorter.batch, rows, start)
            sorter.added()

    def insert(self, writer: Writer, place: int, tree: Tree, root: Root) -> operations.Written:
        """`tree` is the index as it is now, perhaps with a new codebook. A repeated key in a unique
        index raises `Duplicate`."""
        sorter = self._sorters[place]
        return operations.add(
            tree, writer, root, sorter, DEFAULT_FILL, "incremental", lambda _: None
        )

    def remove(self, writer: Writer, place: int, root: Root) -> Root:
        tree, sorter = self.indexes[place].tree, self._sorters[place]
        left = root.rows - len(sorter)
        for block in sorter.sorted(tree):
            root = operations.delete(tree, writer, root, EntryRemoval(tree, block), DEFAULT_FILL)
        if root.rows != left:
            raise CorruptionError("an index of the table lacks some of its rows")
        return root


def disagreeing(
    pool: Pool, tree: Tree, root: Root, indexes: Sequence[Index], roots: Sequence[Root]
) -> list[Index]:
    """Those whose entries are not the ones that the rows give, to judge by sums of hashes."""
    balances = dict.fromkeys(indexes, 0)
    for rows in stored_blocks(pool, tree, root) if indexes else ():
        for index in indexes:
            entries = Batch(index.tree.row_storages)
            index.excerpt.take(pool, entries, rows, 0)
            balances[index] += fingerprint(entries)
    for index, own in zip(indexes, roots, strict=False):
        balances[index] -= sum(map(fingerprint, stored_blocks(pool, index.tree, own)))
    return [index for index, balance in balances.items() if balance % 2**64]
