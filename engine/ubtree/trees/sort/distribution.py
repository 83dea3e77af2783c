"""Sorting more rows than fit in memory, by distribution.

A sample cuts the addresses into partitions of a few MiB of rows each. One pass puts each block of
the spool back in its place as pieces, one for each partition. A second gathers the pieces of each
partition and sorts them. So a row is sorted once, within the processor's cache, and each step is
shared among the cores.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ubtree.columns.batch import Batch
from ubtree.native.threads import run_together
from ubtree.native.workers import return_memory, thread_limit
from ubtree.trees.sort.sorted_rows import Order, Splitters
from ubtree.trees.sort.spill_file import Spool
from ubtree.trees.tree import Tree

MOST_PARTITIONS = 1024
LEAST_PIECE_BYTES = 4096
PIECE_UNIT = 8  # bytes; every piece starts at a multiple of it
MANY_PARTITIONS = 256  # so many fill the cache too, beside which all other memory counts
COPIES = 4  # of a block or partition that a thread holds, with what sorting takes


class Distribution:
    """`probes` are an even sample of the spool's `rows`, which lie in blocks of `block_bytes`."""

    def __init__(
        self, tree: Tree, spool: Spool, rows: int, probes: Batch, block_bytes: int, memory: int
    ) -> None:
        self._tree, self._spool, self._rows, self._probes = tree, spool, rows, probes
        self._block_bytes, self._memory = block_bytes, memory
        most = min(MOST_PARTITIONS, block_bytes // LEAST_PIECE_BYTES, len(probes) // 8)
        self._blocks = [0]  # where each starts, and where the last ends
        while self._blocks[-1] < spool.size:
            self._blocks.append(spool.heading(self._blocks[-1])[1])
        self._count = max(1, min(most, len(self._blocks), 3 * spool.size // block_bytes))

    @property
    def suits(self) -> bool:
        """Whether the partitions can be expected to fit the memory."""
        return self._spool.size // self._count <= self._memory // (2 * COPIES)

    def sorted(
        self, size: int, sort_large: Callable[[Iterator[Batch]], Iterator[Batch]]
    ) -> Iterator[Batch]:
        """Blocks of about `size` bytes. A partition that ties have made too large for the memory
        goes to `sort_large`, piece by piece."""
        pieces = self._distribute()
        self._spool.drop_buffer()
        return_memory()
        sizes = (np.diff(pieces.sum(axis=0, dtype=np.int64)) * PIECE_UNIT).tolist()
        storages, room = self._tree.row_storages, self._memory // COPIES
        batches: list[Batch] = []
        block, done = Batch(storages), 0
        usual_rows = self._rows * 7 // (5 * self._count)
        while done < self._count:
            if sizes[done] > room:
                yield from sort_large(self._read_pieces(pieces[:, done : done + 2]))
                done += 1
                continue
            count = int(np.searchsorted(np.cumsum(sizes[done:][: thread_limit()]), room, "right"))
            batches += [Batch(storages) for _ in range(count - len(batches))]
            for batch in batches:
                batch.clear()
                batch.reserve(usual_rows)  # here, so that no thread's own heap keeps the memory
            run_together(
                partial(self._sort, pieces[:, done + i : done + i + 2], batches[i])
                for i in range(count)
            )
            if self._count >= MANY_PARTITIONS:
                return_memory()
            for ordered in batches[:count]:
                if ordered.nbytes <= 8 * size:
                    yield from [ordered] if len(ordered) else []
                    continue
                step = ordered.rows_in(size)
                for start in range(0, len(ordered), step):
                    block.clear()
                    block.extend(ordered, start, start + step)
                    yield block
            del batches[count:]
            done += count

    def _distribute(self) -> np.ndarray:
        """For each block, where the piece of each partition starts, and where the last ends, in
        units of PIECE_UNIT."""
        splitters, places = Splitters(self._tree, self._probes, self._count), self._blocks
        self._probes = Batch(self._tree.row_storages)
        small = 2 * self._spool.size < 2**32 * PIECE_UNIT
        pieces = np.empty((len(places) - 1, self._count + 1), np.uint32 if small else np.uint64)
        threads = max(1, min(thread_limit(), self._memory // (COPIES * self._block_bytes)))
        left: list[int | None] = [*[None] * threads, *reversed(range(len(pieces)))]

        def work() -> None:
            batch, grouped = Batch(self._tree.row_storages), Batch(self._tree.row_storages)
            buffer = bytearray()
            try:
                while (number := left.pop()) is not None:
                    start, end = places[number : number + 2]
                    batch.clear()
                    self._spool.read(start, batch)
                    ends = splitters.cut(batch, grouped, buffer)
                    with memoryview(buffer) as written:
                        start = self._spool.replace(start, end, written[: ends[-1]])
                    pieces[number] = (start + ends) // PIECE_UNIT
            except BaseException:
                left[:] = [None] * threads  # so that the others stop too
                raise

        run_together([work] * threads)
        return pieces

    def _read_pieces(self, pieces: np.ndarray) -> Iterator[Batch]:
        batch = Batch(self._tree.row_storages)
        for start, end in (pieces.astype(np.int64) * PIECE_UNIT).tolist():
            if start < end:
                batch.clear()
                self._spool.read_piece(start, end - start, batch)
                yield batch

    def _sort(self, pieces: np.ndarray, batch: Batch) -> None:
        for start, end in (pieces.astype(np.int64) * PIECE_UNIT).tolist():
            if start < end:
                self._spool.read_piece(start, end - start, batch)
        Order(self._tree, batch).arrange()
