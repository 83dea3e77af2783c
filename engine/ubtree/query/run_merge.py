"""The external sort of a query's rows: runs go to temporary files, and are merged from there."""

from __future__ import annotations

from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING

from ubtree.columns.batch import Batch
from ubtree.trees.sort.external_sort import FAN_IN, Run
from ubtree.trees.sort.sorted_rows import move_front
from ubtree.trees.sort.spill_file import Spool

if TYPE_CHECKING:
    from ubtree.query.slices import Slicer


def in_order(slicer: Slicer, folder: str | None) -> Generator[Batch, None, None]:
    """The slicer's rows. Merged ones end with the keys, and may go on beyond its limit."""
    with _Merge(slicer, folder) as merge:
        for rows in slicer:
            if slicer.overflowed:
                merge.add([rows])
            else:
                yield rows
            del rows
        yield from merge.all_rows()


class _Merge(ExitStack):
    def __init__(self, slicer: Slicer, folder: str | None) -> None:
        super().__init__()
        self._keys, self._storages = slicer.keys, slicer.storages
        self._folder = folder
        self._spool: Spool | None = None
        self._runs: list[Run] = []
        # A round holds up to two blocks of each run, and twice more all that it is sorting.
        self._block = slicer.memory // (FAN_IN * 8)

    def add(self, batches: Iterable[Batch]) -> None:
        if self._spool is None:
            self._spool = self.enter_context(closing(Spool(self._folder)))
        start = self._spool.size
        for batch in batches:
            self._spool.write(batch, self._block, addressed=True)
        self._runs.append(Run(self._spool, start, self._storages))

    def all_rows(self) -> Iterator[Batch]:
        while len(self._runs) > FAN_IN:
            runs, self._runs, self._spool = self._runs, [], None
            for at in range(0, len(runs), FAN_IN):
                self.add(self._merged(runs[at : at + FAN_IN]))
            runs[0].spool.close()
        return self._merged(self._runs)

    def _merged(self, runs: list[Run]) -> Iterator[Batch]:
        """Each round sorts the rows up to the lowest of the last ones in memory."""
        keys, size = self._keys, self._block * FAN_IN // max(1, len(runs))
        while runs := [run for run in runs if run.top_up(size)]:
            heads = [run.head for run in runs]
            lowest = heads[0]
            for head in heads:
                lowest = head if keys.last_is_lower(head, lowest) else lowest
            ready = Batch(self._storages)
            for head, count in [(head, keys.count_up_to_last(head, lowest)) for head in heads]:
                move_front(ready, head, count)
            yield keys.sorted(ready)
