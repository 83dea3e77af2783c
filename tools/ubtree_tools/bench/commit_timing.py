"""Time many commits of several writers in turns, and count the bytes that each writes."""

from __future__ import annotations

import re
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ubtree
from ubtree_tools.bench.runner import Run

_TURNS = 10


def process_bytes() -> int | None:
    """The bytes that this process has passed to write calls, where the system tells."""
    try:
        found = re.search(r"wchar: (\d+)", Path("/proc/self/io").read_text())
    except OSError:
        return None
    return int(found[1]) if found else None


def handle_bytes(*handles: ubtree.Database) -> Callable[[], int]:
    """A counter of the bytes that these handles have written."""
    return lambda: sum(db.stats.bytes_written for db in handles)


@dataclass(frozen=True)
class Writer:
    """A call that commits its argument, and the counter of the bytes that it writes."""

    commit: Callable[[Any], object]
    changes: Sequence[Any]
    """The argument of each commit, in the form that the writer takes."""
    written: Callable[[], int | None] = process_bytes


def turns(first: int, stop: int) -> list[slice]:
    """These positions in up to ten runs of about equal length."""
    count = min(_TURNS, stop - first)
    ends = [first + (stop - first) * turn // count for turn in range(count + 1)]
    return list(map(slice, ends, ends[1:]))


def compare_commits(run: Run, measure: str, writers: Mapping[str, Writer], untimed: int) -> None:
    """Report the time and the bytes of a commit, after `untimed` ones that give logs their space.

    The figures are means, since a median would leave out the checkpoints.
    """
    run.step(measure)
    times: dict[str, list[float]] = {name: [] for name in writers}
    written: dict[str, int] = {}
    for writer in writers.values():
        _time_each(writer.commit, writer.changes[:untimed])
    (count,) = {len(writer.changes) - untimed for writer in writers.values()}
    for turn in turns(untimed, untimed + count):
        for name, writer in writers.items():
            before = writer.written()
            times[name] += _time_each(writer.commit, writer.changes[turn])
            if before is not None and (after := writer.written()) is not None:
                written[name] = written.get(name, 0) + after - before
    compare = run.report.compare
    compare(measure, "seconds", {name: sum(each) / count for name, each in times.items()})
    compare(f"{measure}: the slowest", "seconds", {name: max(each) for name, each in times.items()})
    means = {name: written[name] / count if name in written else None for name in writers}
    compare(f"{measure}: written", "bytes", means)


def _time_each(commit: Callable[[Any], object], changes: Sequence[Any]) -> list[float]:
    clock, times = time.perf_counter, []
    for change in changes:
        start = clock()
        commit(change)
        times.append(clock() - start)
    return times
