"""What changing a table's columns costs, at two sizes of the table."""

from __future__ import annotations

import statistics
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import ubtree
from ubtree_tools import datasets
from ubtree_tools.bench.runner import Run, timed

_SIZES = (1_000_000, 10_000_000)
_PIECE_ROWS = 1_000_000
_ROUNDS = 40


def alter(run: Run) -> None:
    """Add, rename and drop a column at 10 million rows, and at 1 million."""
    with ExitStack() as stack:
        handles = {}
        for size in _SIZES:
            run.step(name := f"{run.scaled(size):,} rows")
            handles[name] = db = stack.enter_context(ubtree.open(run.folder / f"{size}.ub"))
            periods = range(size // _PIECE_ROWS)
            pieces = (
                datasets.events(range(n, n + 1), run.scaled(_PIECE_ROWS), seed=run.seed)
                for n in periods
            )
            db.create_table("events", pieces, index=["time", "x", "y"])
        seconds: dict[tuple[str, str], list[float]] = defaultdict(list)
        written: dict[tuple[str, str], list[int]] = defaultdict(list)
        for _ in range(run.scaled(_ROUNDS, 2)):
            for name, db in handles.items():
                for change, call in _changes(table := db["events"]).items():
                    before = db.stats
                    seconds[change, name].append(timed(call))
                    spent = db.stats - before
                    written[change, name].append(spent.bytes_written)
                    pages = spent.logical_data_reads + spent.logical_data_writes
                    if pages:
                        run.report.mismatches.append(f"{change} touched {pages} data pages")
                    if change == "rename":
                        run.report.expect(name, table.count({"rank": 7}), len(table))
    for change in dict.fromkeys(change for change, _ in seconds):
        medians = {name: statistics.median(seconds[change, name]) for name in handles}
        run.report.compare(f"{change} a column", "seconds", medians)
        means = {name: statistics.mean(written[change, name]) for name in handles}
        run.report.compare(f"{change} a column, written", "bytes", means)


def _changes(table: ubtree.Table) -> dict[str, Callable[[], object]]:
    """Each commits by itself."""
    return {
        "add": partial(table.add_column, "level", "int32", default=7),
        "rename": partial(table.rename_column, "level", "rank"),
        "drop": partial(table.drop_column, "rank"),
    }
