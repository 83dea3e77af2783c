"""The bulk changes of one tree, whatever its kind. Each gives the new root."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ubtree.columns.batch import Batch
from ubtree.storage.writer import Writer
from ubtree.trees.bulk.bulk_delete import Delete
from ubtree.trees.bulk.bulk_insert import Merge, ranks
from ubtree.trees.bulk.bulk_update import Update
from ubtree.trees.bulk.rewrite import Relocate, Rewrite
from ubtree.trees.rstar import bulk_load as rstar
from ubtree.trees.rstar.condenser import Condenser
from ubtree.trees.selector import Selector
from ubtree.trees.sort.external_sort import Sorter
from ubtree.trees.tree import Root, Tree

DEFAULT_FILL = 0.9
CLUSTERED_PAGES = 16  # from this size on, a load asks for runs of neighbouring pages
PROBES = 512
PACKED_PAGES = 128
NO_BOUNDARY = 2**63 - 1
MERGE_ALLOWANCE = 1.1  # a merge may write this much more, as it also restores fill and order


class Written(NamedTuple):
    root: Root
    pages_created: int
    pages_updated: int
    doubtful: bool
    """Keys that were cut off have tied in a unique tree: only the full values can tell."""


def add(
    tree: Tree,
    writer: Writer,
    root: Root,
    rows: Sorter,
    fill: float,
    method: str,
    report: Callable[[int], object],
) -> Written:
    """`report` hears how many rows are done. A repeated key raises `Duplicate`."""
    if not tree.ordered:
        return Written(*rstar.Addition(tree, writer, fill, report).add(root, rows, method))
    whole = method == "merge" or (
        method == "auto" and _merge_is_cheaper(tree, writer, root, rows, fill)
    )
    bulk = whole or len(rows) >= CLUSTERED_PAGES * tree.leaf.expected_rows
    merge = Merge(tree, writer, fill, _counted(rows.sorted(tree), report), whole)
    root = merge.apply(root, clustered=bulk)
    return Written(root, merge.pages_created, merge.pages_updated, merge.doubtful)


def delete(
    tree: Tree, writer: Writer, root: Root, selector: Selector, fill: float, moving: bool = False
) -> Root:
    """With `moving`, the rows go on to another tree and keep their overflow pages."""
    walk = Delete(tree, writer, selector, fill, moving)
    if not tree.ordered:
        walk.builder = Condenser(tree, writer, fill, least=min(tree.min_fill, fill))
    return walk.apply(root)


def update(
    tree: Tree,
    writer: Writer,
    root: Root,
    selector: Selector,
    fill: float,
    columns: tuple[Sequence[int], Sequence[int]],
    new_values: Callable[[Batch], Iterable[Batch]],
) -> tuple[Root, int]:
    """`columns` are those that `new_values` takes and gives. Also returns the number of rows."""
    walk = Update(tree, writer, selector, fill, *columns, new_values)
    if not tree.ordered:
        walk.builder = Condenser(tree, writer, fill, least=min(tree.min_fill, fill))
    return walk.apply(root), walk.count


def repack(tree: Tree, writer: Writer, root: Root, selector: Selector, fill: float) -> Root:
    """Write the selected data pages afresh, side by side."""
    walk = Rewrite(tree, writer, selector, fill)
    if not tree.ordered:
        walk.builder = Condenser(tree, writer, fill, least=min(tree.min_fill, fill), repack=True)
    return walk.apply(root, clustered=True)


def relocate(tree: Tree, writer: Writer, root: Root, boundary: int) -> Root:
    """Move the pages from `boundary` on towards the front of the file."""
    return relocation(tree, writer, boundary).apply(root)


def relocation(tree: Tree, writer: Writer, boundary: int, *step: int) -> Relocate:
    """The walk that does so. With `step` it does a part, as `Relocate` says."""
    walk = Relocate(tree, writer, boundary, *step)
    if not tree.ordered:
        walk.builder = Condenser(tree, writer, 1.0, least=0.0)
    return walk


def pack_values(tree: Tree, writer: Writer, root: Root) -> Root:
    """Gather the long values that waste room, of the data pages that were just written."""
    walk = relocation(tree, writer, NO_BOUNDARY, 0, PACKED_PAGES, PACKED_PAGES)
    walk.since = writer.space.epoch
    return walk.apply(root)


def _counted(blocks: Iterable[Batch], report: Callable[[int], object]) -> Iterator[Batch]:
    done = 0
    for block in blocks:
        yield block
        done += len(block)
        report(done)


def _merge_is_cheaper(tree: Tree, writer: Writer, root: Root, rows: Sorter, fill: float) -> bool:
    """Estimates the pages that the new rows touch from where a few of them fall."""
    count = len(rows)
    if count < max(PROBES, root.rows // tree.leaf.expected_rows // 2) or root.height < 2:
        return False
    probes = rows.sample().thinned(PROBES)
    per_page = tree.leaf.expected_rows * fill
    places = np.sort(ranks(tree, writer, root, probes)) / per_page
    # Each probe stands for some rows, which can touch no more pages than lie before the next.
    touched = 1 + np.minimum(np.diff(places), count / max(1, len(probes))).sum()
    new_pages = count / per_page
    whole = root.rows / per_page + new_pages
    return bool(whole <= MERGE_ALLOWANCE * (touched + new_pages))
