"""Adding any number of rows to an R*-tree: by packing it anew, or by inserting them."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from functools import partial

from ubtree.storage.batch import Batch
from ubtree.storage.writer import Writer
from ubtree.trees.cursor import all_rows
from ubtree.trees.delete import Delete
from ubtree.trees.rstar.condenser import Condenser
from ubtree.trees.rstar.inserter import Inserter
from ubtree.trees.rstar.keys import Repeats
from ubtree.trees.rstar.packer import Packer, rank_at
from ubtree.trees.selector import Selector
from ubtree.trees.sorter import BLOCK_BYTES, Sorter
from ubtree.trees.survey import survey
from ubtree.trees.tree import Root, Tree

Outcome = tuple[Root, int, int, bool]
"""The fields of `methods.Written`."""


def insert(tree: Tree, writer: Writer, root: Root, blocks: Iterable[Batch], lone: bool) -> Outcome:
    """Rows in the order of a curve reach each page together, so that it is written about once.

    Only a `lone` row may force others out to the neighbouring pages.
    """
    inserter = Inserter(tree, writer, root, reinsert=lone)
    for block in blocks:
        inserter.add_rows(block)
    return inserter.root(), inserter.pages_created, inserter.pages_updated, inserter.doubtful


def pack(
    tree: Tree,
    writer: Writer,
    root: Root,
    rows: Sorter,
    fill: float,
    report: Callable[[int], object],
) -> Outcome:
    """A new tree of the old one's rows and these."""
    count, old_pages = len(rows), 0
    if root.rows:
        old_pages = survey(writer.pool, tree, root)["data_pages"]
        rows = _with_rows_of(tree, writer, root, rows)
    packer, repeats, total = Packer(tree, writer, fill), Repeats(tree), len(rows)

    def watched() -> Iterator[Batch]:
        done = 0
        for block in rows.sorted(tree, partial(packer.place, side=0)):
            if tree.unique:
                repeats.refuse(block)
            yield block
            done += len(block)
            report(done * count // total)

    packer.cluster(True)
    try:
        if total:
            _pack_sorted(tree, packer, rows, watched(), 0)
        root = packer.finish()
    finally:
        packer.cluster(False)
    updated = min(old_pages, packer.data_pages)
    return root, packer.data_pages - updated, updated, repeats.doubtful


def _with_rows_of(tree: Tree, writer: Writer, root: Root, rows: Sorter) -> Sorter:
    """Frees the tree, whose rows keep their overflow pages."""
    both = rows.enter_context(rows.spawn(tree))
    for block in rows.sorted(tree):
        both.batch.extend(block)
        both.added()
    cursor = all_rows(writer.pool, tree, root)
    while cursor.read_stored(both.batch, BLOCK_BYTES):
        both.added()
    walk = Delete(tree, writer, Selector(), 1.0, moving=True)
    walk.builder = Condenser(tree, writer, 1.0, least=0.0)
    walk.apply(root)
    return both


def _pack_sorted(
    tree: Tree, packer: Packer, rows: Sorter, blocks: Iterator[Batch], side: int
) -> None:
    """`blocks` are the `rows` in order along this side, or along the curve."""
    if not packer.tiled or side + 1 == packer.sides:
        for block in blocks:
            packer.extend_run(block)
        packer.end_run()
        return
    for slab in _slabs(tree, packer, rows, blocks, side):
        if slab.in_memory:
            packer.tile(slab.batch, side + 1)
        else:
            in_order = slab.sorted(tree, partial(packer.place, side=side + 1))
            _pack_sorted(tree, packer, slab, in_order, side + 1)


def _slabs(
    tree: Tree, packer: Packer, rows: Sorter, blocks: Iterator[Batch], side: int
) -> Iterator[Sorter]:
    """The packer's own cutting of slabs, for rows that need not fit in memory."""
    left, stream = len(rows), _Stream(blocks)
    pages, slabs = packer.plan(stream.block, left, side)
    per_page = left / pages
    while left:
        pages = max(1, round(left / per_page))
        size = max(1, left * max(1, pages // max(1, slabs)) // pages)
        with rows.spawn(tree) as slab:
            stream.move(slab, size // 2)
            middle = stream.rank()
            stream.move(slab, size - size // 2)
            while stream.rank() == middle:
                stream.move(slab, stream.ties())
            if left - len(slab) < per_page - 1:
                stream.move(slab, left - len(slab))
            left, slabs = left - len(slab), slabs - 1
            yield slab


class _Stream:
    """Sorted blocks, of which none is empty, taken a number of rows at a time."""

    def __init__(self, blocks: Iterator[Batch]) -> None:
        self._blocks = blocks
        self._at = 0
        self._ended = False
        self.block = next(blocks)

    def rank(self) -> int | None:
        """That of the next row."""
        return None if self._ended else rank_at(self.block, self._at)

    def ties(self) -> int:
        """How many rows of the block have the next row's rank, from that one on."""
        rank = partial(rank_at, self.block)
        return bisect_right(range(len(self.block)), rank(self._at), key=rank) - self._at

    def move(self, target: Sorter, count: int) -> None:
        while count:
            stop = min(len(self.block), self._at + count)
            target.batch.extend(self.block, self._at, stop)
            target.added()
            count -= stop - self._at
            self._at = stop
            if stop == len(self.block):
                following = next(self._blocks, None)
                self._ended, self._at = following is None, 0
                self.block = self.block if following is None else following
