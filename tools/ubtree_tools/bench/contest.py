"""Give the same work to ubtree and to each peer, and gather their figures side by side."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing

from ubtree_tools.bench.boxes import Queries
from ubtree_tools.bench.peers import PEERS
from ubtree_tools.bench.peers.base import Peer, Unsupported
from ubtree_tools.bench.report import Unit
from ubtree_tools.bench.runner import Run
from ubtree_tools.datasets import Columns

Figure = tuple[str, Unit, float]
Trial = Callable[[Peer], Iterator[Figure]]


def contest(
    run: Run,
    data: Columns,
    trial: Trial,
    *,
    changing: bool = False,
    peers: Sequence[type[Peer]] = (),
) -> None:
    """Put each peer through ``trial``. ``data`` is every row that it may be given."""
    figures: dict[tuple[str, Unit], dict[str, float]] = {}
    entrants = []
    for kind in peers or PEERS:
        run.step(kind.name)
        folder = run.folder / kind.name
        folder.mkdir()
        try:
            peer = kind(folder, data, changing=changing)
        except ImportError as error:
            run.report.note(f"{kind.name} is left out: {error}")
        else:
            entrants.append(kind.name)
            try:
                with closing(peer):
                    for measure, unit, figure in trial(peer):
                        figures.setdefault((measure, unit), {})[kind.name] = figure
            except Unsupported as reason:
                run.report.note(f"{kind.name} cannot: {reason}.")
            else:
                if kind.caveat:
                    run.report.note(f"{kind.name} {kind.caveat}.")
        shutil.rmtree(folder)
    for (measure, unit), found in figures.items():
        run.report.compare(measure, unit, {name: found.get(name) for name in entrants})


def warm_queries(run: Run, peer: Peer, query_sets: Sequence[Queries]) -> Iterator[Figure]:
    """The time of one query from each set. Checking the answers first also warms the caches."""
    for queries in query_sets:
        queries.verify(run, peer.name, map(peer.search, map(peer.phrase, queries.boxes)))
        seconds = run.time_each(peer.search, [peer.phrase(box) for box in queries.boxes])
        yield f"query, {queries.label}", "seconds", seconds
