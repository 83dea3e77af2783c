"""Sorting any number of rows in bounded memory.

Rows are first only collected, because the key maps that order them may have to be learned from
all of them. What exceeds the memory goes to a temporary file, and is then sorted by distribution.
Where that does not suit, sorted runs are merged.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import partial

import numpy as np

from ubtree.columns.batch import Batch
from ubtree.columns.vector import Storage
from ubtree.native.workers import thread_limit
from ubtree.trees.sampling import Sample
from ubtree.trees.sort import sorted_rows
from ubtree.trees.sort.distribution import Distribution
from ubtree.trees.sort.partitions import PartitionSort
from ubtree.trees.sort.sorted_rows import Order
from ubtree.trees.sort.spill_file import Spool
from ubtree.trees.tree import Tree

FAN_IN = 128
BLOCK_BYTES = 2 << 20
ROUND_BYTES = 8 << 20  # of a merge, which runs while the cache fills
SPOOLED_BYTES = 4 << 20  # of a block of unsorted rows, which should fit the processor's cache
PROBES = 64  # rows of each such block, by which partitions are cut
PROBE_BYTES = 8 << 20
LEAST_MEMORY = 1 << 20
PARTITIONED_ROWS = 32768  # fewer fit the processor's cache as they are
ROOM_FACTOR = 8
ORDER_BYTES = 16  # for each row that is being sorted
OFFSET_BYTES = 8  # for each row of a text column, beside the text itself


class Run:
    """Sorted rows in a spool, of which the next few are in memory."""

    def __init__(self, spool: Spool, start: int, storages: bytes) -> None:
        self.spool = spool
        self.offset = start
        self.end = spool.size
        self.head = Batch(storages)
        self._storages = storages

    def top_up(self, size: int) -> bool:
        while self.offset < self.end and self.head.nbytes < size:
            self.offset = self.spool.read(self.offset, self.head)
        if not len(self.head):
            self.head = Batch(self._storages)  # gives its memory back
        return len(self.head) > 0


class Sorter(ExitStack):
    """Append to `batch` and call `added`; then take the rows from `sorted`."""

    def __init__(self, tree: Tree, memory: int, folder: str | None) -> None:
        super().__init__()
        self.batch = Batch(tree.row_storages)
        self._storages = tree.row_storages
        self._sample = Sample(tree)
        self._sampled = 0  # rows of the batch
        self.sampling = True
        self._memory = memory
        self._folder = folder
        self._unsorted: Spool | None = None
        self._spooled_block = min(SPOOLED_BYTES, memory // 16)
        self._probes = Batch(tree.row_storages)
        self._probe_share = 1.0
        self._random: np.random.Generator | None = None
        self._written: Batch | None = None  # the one that is on its way to the spool
        self._rows_gone = 0  # from the batch
        self._place: Callable[[Batch], object] | None = None
        # A merge holds up to two blocks of each run, and once more all that it is sorting.
        self._run_block = memory // (FAN_IN * 5)

    def __len__(self) -> int:
        return self._rows_gone + len(self.batch)

    @property
    def in_memory(self) -> bool:
        """Whether `batch` holds all the rows."""
        return self._unsorted is None

    def spawn(self, tree: Tree) -> Sorter:
        """An empty sorter with half the memory, to take rows from this one."""
        return Sorter(tree, max(self._memory // 2, LEAST_MEMORY), self._folder)

    def expect(self, count: int) -> None:
        """So many rows come next. Room for more at once gets huge pages and spares copying."""
        if count >= PARTITIONED_ROWS and not len(self):
            row_bytes = sum(
                OFFSET_BYTES if code == Storage.BYTES else Storage(code).dtype.itemsize
                for code in self._storages[:-1]
            )
            most = self._memory // (row_bytes + 2 * ORDER_BYTES)
            self.batch.reserve(count + min(most, ROOM_FACTOR * count))

    def added(self) -> None:
        """Once rows go to the disk, they do so block by block, while the cache still has them."""
        if self._is_full() or (self._unsorted and self.batch.nbytes >= self._spooled_block):
            self._spool_unsorted(more=True)

    def sample(self) -> Sample:
        """A sample of the rows that were added while `sampling` was on."""
        if self.sampling:
            self._sample.add(self.batch, self._sampled)
        self._sampled = len(self.batch)
        return self._sample

    def sorted(self, tree: Tree, place: Callable[[Batch], object] | None = None) -> Iterator[Batch]:
        """Blocks of rows with their addresses, in order. Each is valid until the next.

        They can be taken only once. `place` gives a batch other addresses than the tree would.
        """
        self._place = place
        if self._unsorted is None:
            batch, self.batch, self._sampled = self.batch, Batch(self._storages), 0
            self._rows_gone += len(batch)
            yield from self._in_order(tree, batch, addressed=False, consume=True)
            return
        self._spool_unsorted()
        distribution = Distribution(
            tree, self._unsorted, len(self), self._probes, self._spooled_block, self._memory
        )
        if place is None and distribution.suits:
            self._probes = Batch(self._storages)
            yield from distribution.sorted(BLOCK_BYTES, partial(self._merged_pieces, tree))
            self._unsorted.close()
        else:
            yield from self._merged_runs(tree, self._unsorted)

    def as_they_came(self) -> Iterator[Batch]:
        """The rows in blocks, in place of `sorted`. Each is valid until the next."""
        block, offset = Batch(self._storages), 0
        if self._unsorted is not None:
            self._unsorted.finish()
        while self._unsorted is not None and offset < self._unsorted.size:
            offset = self._unsorted.read(offset, block)
            yield block
            block.clear()
        step = self.batch.rows_in(BLOCK_BYTES)
        for start in range(0, len(self.batch), step):
            block.extend(self.batch, start, start + step)
            yield block
            block.clear()

    def _merged_pieces(self, tree: Tree, pieces: Iterator[Batch]) -> Iterator[Batch]:
        with self.spawn(tree) as sorter:
            sorter.sampling = False
            for piece in pieces:
                sorter.batch.extend(piece)
                sorter.added()
            yield from sorter._merged_runs(tree, sorter._spool_unsorted())

    def _merged_runs(self, tree: Tree, unsorted: Spool) -> Iterator[Batch]:
        runs = self._sorted_runs(tree, unsorted)
        while len(runs) > FAN_IN:
            spool, done = self._new_spool(), runs[0].spool
            runs = [
                self._run_of(spool, self._merged(tree, runs[at : at + FAN_IN]))
                for at in range(0, len(runs), FAN_IN)
            ]
            done.close()
        yield from self._merged(tree, runs)

    def _is_full(self) -> bool:
        return self.batch.nbytes + ORDER_BYTES * len(self.batch) >= self._memory

    def _new_spool(self) -> Spool:
        spool = Spool(self._folder)
        self.callback(spool.close)
        return spool

    def _spool_unsorted(self, more: bool = False) -> Spool:
        """With `more`, other rows may follow, and these are written meanwhile."""
        self.sample()
        self._take_probes()
        self._sampled = 0
        self._rows_gone += len(self.batch)
        behind = more and self._unsorted is not None and thread_limit() > 1
        self._unsorted = self._unsorted or self._new_spool()
        self._unsorted.write(self.batch, self._spooled_block, addressed=False, behind=behind)
        # Small batches are used again. The first, which filled the memory, gives it back.
        spare, self._written = self._written, self.batch if behind else None
        if spare is None and more and not behind and self.batch.nbytes < self._memory // 4:
            spare = self.batch
        self.batch = Batch(self._storages) if spare is None or not more else spare
        self.batch.clear()
        return self._unsorted

    def _take_probes(self) -> None:
        # Seeded, so that the same rows always give the same file.
        self._random = self._random or np.random.default_rng(0)
        count = PROBES * self._probe_share * self.batch.nbytes / self._spooled_block
        if count := min(int(self._random.poisson(count)), len(self.batch)):
            sorted_rows.pick(
                self._probes, self.batch, self._random.integers(len(self.batch), size=count)
            )
        if self._probes.nbytes > min(PROBE_BYTES, self._memory // 8):
            kept, self._probes = self._probes, Batch(self._storages)
            sorted_rows.pick(self._probes, kept, np.arange(0, len(kept), 2))
            self._probe_share /= 2

    def _in_order(
        self, tree: Tree, batch: Batch, addressed: bool, consume: bool = False
    ) -> Iterator[Batch]:
        if self._place is not None and not addressed:
            self._place(batch)
            addressed = True
        size = batch.rows_in(BLOCK_BYTES)
        if (
            len(batch) >= PARTITIONED_ROWS
            and (sort := PartitionSort(tree, batch, addressed)).partition()
        ):
            return sort.blocks(size, consume)
        return Order(tree, batch, addressed).blocks(size, Batch(self._storages))

    def _run_of(self, spool: Spool, blocks: Iterable[Batch]) -> Run:
        start = spool.size
        for block in blocks:
            spool.write(block, self._run_block, addressed=True)
        return Run(spool, start, self._storages)

    def _sorted_runs(self, tree: Tree, unsorted: Spool) -> list[Run]:
        spool, runs, offset = self._new_spool(), [], 0
        while offset < unsorted.size:
            offset = unsorted.read(offset, self.batch)
            if self._is_full() or offset == unsorted.size:
                runs.append(self._run_of(spool, self._in_order(tree, self.batch, addressed=False)))
                self.batch.clear()
        unsorted.close()
        self.batch = Batch(self._storages)
        return runs

    def _merged(self, tree: Tree, runs: list[Run]) -> Iterator[Batch]:
        """Each round takes the rows that no unread one can precede, and sorts them together.

        The radix sort costs the same for any number of runs, which a heap of runs would not.
        """
        ready = Batch(self._storages)
        size = min(self._run_block * FAN_IN, ROUND_BYTES) // len(runs)
        while runs := [run for run in runs if run.top_up(size)]:
            lowest = runs[0].head
            for run in runs:
                if sorted_rows.last_is_lower(tree, run.head, lowest):
                    lowest = run.head
            counts = [sorted_rows.count_up_to_last(tree, run.head, lowest) for run in runs]
            ready.clear()
            for run, count in zip(runs, counts, strict=True):
                sorted_rows.move_front(ready, run.head, count)
            yield from self._in_order(tree, ready, addressed=True)
