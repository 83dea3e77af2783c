"""Queries that return every column, in 2 to 6 dimensions, beside DuckDB and TileDB."""

from __future__ import annotations

import statistics
from collections.abc import Iterator

import numpy as np

from ubtree_tools import datasets
from ubtree_tools.bench import folders
from ubtree_tools.bench.contestants.base import Peer
from ubtree_tools.bench.contestants.duckdb import DuckDB
from ubtree_tools.bench.contestants.tiledb import TileDB
from ubtree_tools.bench.contestants.ubtree import Ubtree
from ubtree_tools.bench.peers.contest import Figure, contest
from ubtree_tools.bench.query_boxes import Queries, by_selectivity, everything
from ubtree_tools.bench.runner import Run, timed

_SIZES = (1, 100, 7_000, 200_000)
_BOXES = 10
_COLD_QUERIES = 5


def whole_rows(run: Run) -> None:
    """All columns of 2 to 6 dimensions, from one row to all, warm and cold."""
    rows = run.scaled(datasets.POINTS)
    run.report.note(
        f"{rows:,} clustered points. Before a cold query the table is opened anew, untimed, and "
        "the OS forgets its files."
    )
    for count in range(2, 7) if run.scale >= 0.1 else (2, 6):
        _compare(run, datasets.clustered_points(rows, seed=run.seed, dimensions=count))


def _compare(run: Run, data: datasets.Columns) -> None:
    query_sets = [*by_selectivity(run, data, _SIZES, most=_BOXES), everything(data)]

    def trial(peer: Peer) -> Iterator[Figure]:
        peer.load(data)
        peer.settle()
        for queries in query_sets:
            label = f"{len(data) - 1}-D, {queries.label}"
            phrases = [peer.phrase(box) for box in queries.boxes]
            _verify(run, peer, data, queries)
            yield f"{label}, warm", "seconds", run.time_each(peer.fetch, phrases)
            cold = []
            for turn in range(run.scaled(_COLD_QUERIES, least=1)):
                peer.reopen()
                folders.sync(peer.folder, evict=True)
                cold.append(timed(peer.fetch, phrases[turn % len(phrases)]))
            yield f"{label}, cold", "seconds", statistics.median(cold)

    contest(run, data, trial, peers=[Ubtree, DuckDB, TileDB])


def _verify(run: Run, peer: Peer, data: datasets.Columns, queries: Queries) -> None:
    found = [peer.fetch(peer.phrase(box)) for box in queries.boxes]
    queries.verify(run, peer.name, (columns["id"] for columns in found))
    if not all(np.array_equal(one[name], data[name][one["id"]]) for one in found for name in data):
        run.report.mismatches.append(f"{peer.name} returns other values than were loaded")
