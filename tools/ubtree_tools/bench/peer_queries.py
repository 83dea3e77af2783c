"""Workloads beside the peers: load a data set, then query it at several selectivities."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ubtree_tools import datasets
from ubtree_tools.bench.boxes import by_selectivity, dimensions
from ubtree_tools.bench.contest import Figure, contest, warm_queries
from ubtree_tools.bench.peers.base import Peer
from ubtree_tools.bench.runner import Run, timed

_SIZES = (1, 100, 7_000, 100_000)


def points(run: Run) -> None:
    """Load and query clustered points."""
    _load_and_query(run, datasets.clustered_points(run.scaled(datasets.POINTS), seed=run.seed))


def cities(run: Run) -> None:
    """Load and query the cities by position."""
    _load_and_query(run, numbered(run.sample(datasets.cities()), datasets.CITY_INDEX))


def flights(run: Run) -> None:
    """Load and query the flights by time, delay and distance."""
    # The R-trees and TileDB have no place for a null coordinate.
    departed = run.sample(datasets.flights()).select(datasets.FLIGHT_INDEX).drop_null()
    _load_and_query(run, numbered(departed, datasets.FLIGHT_INDEX))


def numbered(table: Any, names: list[str]) -> datasets.Columns:
    """Some columns of an Arrow table as plain numbers, with the row number as the id."""
    columns = {"id": np.arange(len(table), dtype=np.int64)}
    for name in names:
        values = table[name].to_numpy()
        columns[name] = values.astype(np.float64 if values.dtype.kind == "f" else np.int64)
    return columns


def _load_and_query(run: Run, data: datasets.Columns) -> None:
    rows = len(data["id"])
    run.report.note(f"{rows:,} rows of an id and {', '.join(dimensions(data))}.")
    query_sets = by_selectivity(run, data, _SIZES)

    def trial(peer: Peer) -> Iterator[Figure]:
        yield "load", "seconds", timed(peer.load, data)
        peer.settle()
        yield from warm_queries(run, peer, query_sets)
        yield "bytes a row", "bytes", peer.size() / rows

    contest(run, data, trial)
