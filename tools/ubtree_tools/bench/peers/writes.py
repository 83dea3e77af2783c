"""Workloads beside the peers that change the data. Each ends by comparing what is stored."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ubtree_tools import datasets
from ubtree_tools.bench.contestants.base import Peer, as_tuples
from ubtree_tools.bench.peers.contest import Figure, contest, warm_queries
from ubtree_tools.bench.query_boxes import by_selectivity, everything
from ubtree_tools.bench.runner import Run, timed
from ubtree_tools.bench.stored_rows import part
from ubtree_tools.datasets import Columns

_LOADED_ROWS = 200_000
_INSERTS = 100_000
_COMMITS = 2_000
_PERIOD_ROWS = 20_000
_WINDOW_PERIODS = 10
_WINDOW_STEPS = 5


def inserts(run: Run, peers: Sequence[type[Peer]] = ()) -> None:
    """Insert random points one by one, in one transaction."""
    count = run.scaled(_INSERTS)
    run.report.note(f"{count:,} inserts, each one Python call; the time includes the commit.")
    for loaded in (0, run.scaled(_LOADED_ROWS)):
        _insert_after(run, loaded, count, peers)


def _insert_after(run: Run, loaded: int, count: int, peers: Sequence[type[Peer]]) -> None:
    data = datasets.clustered_points(loaded + count, seed=run.seed)

    def trial(peer: Peer) -> Iterator[Figure]:
        rows = as_tuples(part(data, loaded, loaded + max(1, round(count * peer.insert_share))))
        peer.load(part(data, 0, loaded))
        seconds = timed(peer.insert, rows)
        _verify_stored(run, peer, part(data, 0, loaded + len(rows)))
        if len(rows) < count:
            run.report.note(f"{peer.name} only appends, so it is timed on {len(rows):,} of them.")
        yield f"insert, from {loaded:,} rows", "seconds", seconds / len(rows)

    contest(run, data, trial, changing=True, peers=peers)


def commits(run: Run) -> None:
    """Commit random points one by one, each durably."""
    loaded, count = run.scaled(_LOADED_ROWS), run.scaled(_COMMITS, least=5)
    data = datasets.clustered_points(loaded + count, seed=run.seed)
    rows = as_tuples(part(data, loaded, loaded + count))
    run.report.note(f"{count:,} commits to a table of {loaded:,} rows.")

    def trial(peer: Peer) -> Iterator[Figure]:
        peer.load(part(data, 0, loaded))
        seconds = timed(peer.commit_each, rows)
        _verify_stored(run, peer, data)
        yield "commit of one row", "seconds", seconds / count

    contest(run, data, trial, changing=True)


def window(run: Run) -> None:
    """Keep a rolling window: add a period, drop the oldest."""
    each = run.scaled(_PERIOD_ROWS, least=30)
    data = datasets.events(range(_WINDOW_PERIODS + _WINDOW_STEPS), each, seed=run.seed)
    run.report.note(
        f"{_WINDOW_STEPS} steps of a window of {_WINDOW_PERIODS} periods, each {each:,} rows of "
        "an id and time, x, y. Every change is durable."
    )

    def periods(first: int, count: int) -> Columns:
        return part(data, first * each, (first + count) * each)

    remaining = periods(_WINDOW_STEPS, _WINDOW_PERIODS)
    query_sets = by_selectivity(run, remaining, [100])

    def trial(peer: Peer) -> Iterator[Figure]:
        peer.load(periods(0, _WINDOW_PERIODS))
        adding = dropping = 0.0
        for step in range(_WINDOW_STEPS):
            adding += timed(peer.append, periods(step + _WINDOW_PERIODS, 1))
            end = (step + 1) * datasets.PERIOD_SECONDS
            dropping += timed(peer.drop_before, "time", end, periods(step, 1))
        _verify_stored(run, peer, remaining, ever=data)
        yield "add a period", "seconds", adding / _WINDOW_STEPS
        yield "drop a period", "seconds", dropping / _WINDOW_STEPS
        yield from warm_queries(run, peer, query_sets)
        yield "bytes a row", "bytes", peer.size() / len(remaining["id"])

    contest(run, data, trial, changing=True)


def _verify_stored(run: Run, peer: Peer, data: Columns, ever: Columns | None = None) -> None:
    """Check that the peer holds just ``data``, in a box around all it was ``ever`` given."""
    peer.settle()
    box = everything(ever or data).boxes[0]
    everything(data).verify(run, peer.name, [peer.search(peer.phrase(box))])
