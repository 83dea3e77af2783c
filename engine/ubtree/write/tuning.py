"""Fitting a table's packing to its rows: its codebook, its zone maps and its rows for each page.

All are judged from a sample, whenever half the rows are new. A new codebook moves no row, since a
page names the generation that it was packed with. New zone maps need the tree written anew.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree.catalog.definition import Definition
from ubtree.codecs import codebooks
from ubtree.codecs.packing import Codebook, Packing
from ubtree.columns.batch import Batch
from ubtree.columns.vector import Vector
from ubtree.indexes.entries import stored_blocks
from ubtree.indexes.table_state import TableState
from ubtree.session.transactions import Session
from ubtree.storage.slotted import GENERATIONS, MOST_GENERATION
from ubtree.trees.bulk import operations
from ubtree.trees.page_choices import (
    PagesOfGeneration,
    SomePages,
    generations_in,
    number_rows,
    packed_bytes,
)
from ubtree.trees.sampling import SAMPLE_ROWS, Sample
from ubtree.trees.sort.sorted_rows import Order
from ubtree.trees.tree import MAX_ZONES

LEAST_PAGES = 4  # that a table takes plainly before there is anything to learn
ZONED_PAGES = 16  # a table with fewer gains too little from zone maps
ZONE_ROWS = 32  # of the sample, at least, stand for a page
# A column gets a zone map if a value of it would lie within the bounds of no more than this share
# of the pages, and keeps it up to the second.
MOST_OVERLAP, KEPT_OVERLAP = 0.35, 0.5
PROBED_PAGES = 4
SAMPLED_PAGES = 512  # the rows of one page are alike, so quantiles take many
STALE_ESTIMATE = 1.25


def tuned(
    definition: Definition,
    sample: Sample,
    rows: int,
    in_use: set[int],
    with_zones: bool,
    growing: bool,
) -> Definition:
    """For a table of so many rows, whose pages use these generations. It may be the same one."""
    old, batch = definition.packing, sample.batch
    weight = rows / max(1, len(batch))
    if old is None or batch.nbytes * weight < LEAST_PAGES * definition.page_size:
        return definition
    if with_zones and old.generation_flags is False:  # its entries may take another form
        old = replace(old, generation_flags=None)
        definition = replace(definition, packing=old)
    # A table that is growing will have twice the rows before the next look.
    packing = _with_codebook(old, sample, weight * (1 + growing), in_use, definition.page_size)
    if packing is not old:
        definition = replace(definition, packing=packing)
    ordered = _in_order(definition, sample)
    page_rows = _page_rows(definition, ordered, weight)
    zones = _zones(definition, ordered, rows / page_rows) if with_zones else old.zones
    stale = abs(math.log(page_rows / (old.page_rows or 0.5))) > math.log(STALE_ESTIMATE)
    if packing is old and zones == old.zones and not stale:
        return definition
    return replace(definition, packing=replace(packing, zones=zones, page_rows=page_rows))


def sample_of(
    session: Session,
    state: TableState,
    sample: Sample | None = None,
    pages: int | None = SAMPLED_PAGES,
) -> Sample:
    """Add to `sample` from so many evenly spread pages, or from enough to fill it, or from all."""
    sample = sample or Sample(state.definition.sampled_tree)
    rows = max(SAMPLE_ROWS, (pages or 0) * state.plan.tree.leaf.expected_rows)
    chosen = None if pages is None or rows >= state.root.rows else SomePages(rows / state.root.rows)
    for block in stored_blocks(session.pool, state.plan.tree, state.root, chosen):
        sample.add(block)
    return sample


def generations_of(session: Session, state: TableState) -> set[int]:
    return {each for pair in state.trees() for each in generations_in(session.pool, *pair)}


def with_free_generation(session: Session, state: TableState, pages: int = 1 << 60) -> TableState:
    """If all are in use, pack the pages of the oldest with the newest, up to so many in a tree."""
    packing, fill = state.definition.packing, state.definition.options.fill
    if packing is None or len(packing.codebooks) < GENERATIONS:
        return state
    if len(generations_of(session, state)) < GENERATIONS:
        return state
    oldest, roots = packing.codebooks[0].generation, []
    for tree, root in state.trees():
        if oldest in generations_in(session.pool, tree, root):
            root = operations.repack(
                tree, session.writer, root, PagesOfGeneration(tree, oldest, pages), fill
            )
        roots.append(root)
    return state.but(root=roots[0], auxiliaries=roots[1:])


def _with_codebook(
    packing: Packing, sample: Sample, weight: float, in_use: set[int], page_size: int
) -> Packing:
    newest = packing.codebooks[-1] if packing.codebooks else Codebook(0, {})
    if len(used := in_use | {newest.generation}) < len(packing.codebooks):
        packing = packing.keeping(used)
    taken = {generation % GENERATIONS for generation in in_use}
    if len(taken) == GENERATIONS or packing.generation_flags is False:
        return packing
    if not (texts := sample.texts()):
        return packing
    codecs = codebooks.learn(texts, weight, newest.codecs, 0 if newest.generation else page_size)
    if codecs is None:
        return packing
    generation = newest.generation % MOST_GENERATION + 1
    while generation % GENERATIONS in taken:
        generation = generation % MOST_GENERATION + 1
    kept = packing.keeping(in_use).codebooks
    return replace(packing, codebooks=(*kept, Codebook(generation, codecs)))


def _in_order(definition: Definition, sample: Sample) -> Batch:
    """As the table's pages would hold them. A heap's are as they came, unless it is clustered."""
    tree, batch = definition.tree, sample.thinned(1 << 14)
    if definition.kind.numbers_rows:
        if definition.cluster is None or definition.cluster[1] is not None:
            return batch
        tree = definition.cluster[0]
    return next(Order(tree, batch, False).blocks(len(batch), Batch(tree.row_storages)))


def _page_rows(definition: Definition, ordered: Batch, weight: float) -> int:
    """A page of the sample spans `weight` times the space of a real one, which costs a row the
    logarithm of that in bits."""
    tree = definition.tree
    if definition.kind.numbers_rows:
        number_rows(ordered, tree.columns[0])
    step = max(1, min(len(ordered) // PROBED_PAGES, 2 * tree.leaf.plain_rows))
    starts = range(0, len(ordered) - step + 1, max(1, len(ordered) // PROBED_PAGES))
    size = sum(packed_bytes(tree, ordered, start, start + step) for start in starts)
    size /= step * len(starts)
    if not definition.kind.numbers_rows and definition.options.node_capacity is None:
        size = max(size - math.log2(max(1, weight)) / 8, size / 2)
    return max(2, min(round(definition.page_size / size), tree.leaf.most_rows))


def _zones(definition: Definition, ordered: Batch, pages: float) -> tuple[int, ...]:
    groups = int(min(pages, len(ordered) // ZONE_ROWS))
    if groups < ZONED_PAGES:
        return ()
    skipped = {*definition.tree.columns, *(definition.columns if definition.edges else ())}
    overlaps = {
        column: _overlap(ordered.vector(column), groups)
        for column in range(len(definition.schema))
        if column not in skipped
    }
    kept = definition.tree.zone_columns
    paying = [c for c in overlaps if overlaps[c] <= (KEPT_OVERLAP if c in kept else MOST_OVERLAP)]
    return tuple(sorted(sorted(paying, key=overlaps.__getitem__)[:MAX_ZONES]))


def _overlap(vector: Vector, groups: int) -> float:
    """The share of these groups of rows within whose bounds a value lies, on average."""
    coarse = _coarse(vector)
    known = np.sort(coarse[~np.isnan(coarse)])
    starts = np.arange(groups) * len(coarse) // groups
    lows, highs = np.fmin.reduceat(coarse, starts), np.fmax.reduceat(coarse, starts)
    spanned = np.searchsorted(known, highs, "right") - np.searchsorted(known, lows)
    return float(spanned.mean() / len(known)) if len(known) else 1.0


def _coarse(vector: Vector) -> NDArray[np.float64]:
    """What a zone map keeps of each value, or NaN."""
    values, nulls, offsets = vector
    coarse: NDArray[Any]
    if offsets is None:
        with np.errstate(over="ignore", invalid="ignore"):
            coarse = values.astype(np.float32).astype(np.float64)
    else:
        coarse, padded = np.zeros(len(offsets) - 1), np.append(values, np.zeros(4, values.dtype))
        for place in range(4):
            at = offsets[:-1] + place
            coarse = 256 * coarse + np.where(at < offsets[1:], padded[at], 0)
    if nulls is not None:
        coarse[nulls] = np.nan
    return coarse
