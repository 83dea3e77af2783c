"""What a small commit and a query cost as tables, free pages and other writers are added."""

from __future__ import annotations

import statistics
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

import ubtree
from ubtree.storage.opening import DEFAULT_PAGE_SIZE, open_file
from ubtree_tools import datasets, text
from ubtree_tools.bench.commit_timing import Writer, compare_commits, handle_bytes, turns
from ubtree_tools.bench.contestants.base import as_tuples
from ubtree_tools.bench.engine import lone_writer
from ubtree_tools.bench.query_boxes import by_selectivity
from ubtree_tools.bench.runner import Run, timed
from ubtree_tools.bench.stored_rows import part, verify_file, verify_table

_FEW_TABLES, _MANY_TABLES = 10, 2_000
_TABLE_ROWS = 100
_COMMITS, _UNTIMED, _REFRESHES = 3_000, 300, 2_000
_FREE_PAGES = 53_000
_PAGE_ROWS = 8
_ROWS = 1_000_000
_TURNS = 9
_MOST_COMMITS = 10_000


def _in_rotation(tables: list[ubtree.Table]) -> Callable[[Any], None]:
    """A call that inserts its row into the next of these tables."""
    rotation = cycle(tables)
    return lambda row: next(rotation).insert(row)


def many_tables(run: Run) -> None:
    """Commit and refresh among 2,000 tables, and among 10."""
    commits, untimed = run.scaled(_COMMITS, 5), run.scaled(_UNTIMED, 1)
    refreshes = run.scaled(_REFRESHES, 5)
    data = datasets.clustered_points(_TABLE_ROWS + untimed + commits + refreshes, seed=run.seed)
    first, rows = part(data, 0, _TABLE_ROWS), as_tuples(part(data, _TABLE_ROWS))
    run.report.note(f"{commits:,} commits of one row, to {_FEW_TABLES} of the tables in rotation.")
    with ExitStack() as stack:
        writers, readers = {}, {}
        for count in (_FEW_TABLES, run.scaled(_MANY_TABLES, 2 * _FEW_TABLES)):
            run.step(name := text.counted(count, "table"))
            db = stack.enter_context(ubtree.open(path := run.folder / f"{count}.ub"))
            with db.transaction():
                tables = [db.create_table(f"t{n}", first, index=["x", "y"]) for n in range(count)]
            insert = _in_rotation(tables[:_FEW_TABLES])
            writers[name] = Writer(insert, rows[:-refreshes], handle_bytes(db))
            readers[name] = stack.enter_context(ubtree.open(path, readonly=True))
        compare_commits(run, "commit", writers, untimed)

        run.step("refresh")
        seconds, late = dict.fromkeys(readers, 0.0), rows[-refreshes:]
        for turn in turns(0, refreshes):
            for name, reader in readers.items():
                reader.refresh()
                for row in late[turn]:
                    writers[name].commit(row)
                    seconds[name] += timed(reader.refresh) / refreshes
        run.report.compare("refresh after a commit", "seconds", seconds)
        idle = run.time_in_turns([(ubtree.Database.refresh, [db] * 20) for db in readers.values()])
        run.report.compare("refresh, nothing new", "seconds", dict(zip(readers, idle, strict=True)))

        for reader in readers.values():
            for n in range(_FEW_TABLES):
                added = np.arange(_TABLE_ROWS + n, len(data["id"]), _FEW_TABLES)
                held = np.r_[:_TABLE_ROWS, added]
                verify_table(run, reader[f"t{n}"], {key: each[held] for key, each in data.items()})
            verify_file(run, reader)


def two_writers(run: Run) -> None:
    """Two writers that take turns in a file with 53,000 scattered free pages, and one alone."""
    commits, untimed = run.scaled(_COMMITS, 6), run.scaled(_UNTIMED, 2)
    loaded = run.scaled(_ROWS // 10)
    data = datasets.clustered_points(loaded + untimed + commits, seed=run.seed)
    rows = as_tuples(part(data, loaded))
    with ExitStack() as stack:
        writers, last = {}, []
        for name, count in (("one writer", 1), ("two in turn", 2)):
            run.step(name)
            path = run.folder / f"{count}.ub"
            with ubtree.open(path, page_size=4096) as db:
                _scatter_free_pages(db, run.scaled(_FREE_PAGES), part(data, 0, loaded))
                free = db.info().free_pages
            handles = [stack.enter_context(ubtree.open(path)) for _ in range(count)]
            for db in handles:
                _keep_free_pages(db)
                verify_table(run, db["points"], part(data, 0, loaded))  # which warms its cache
            insert = _in_rotation([db["points"] for db in handles])
            writers[name] = Writer(insert, rows, handle_bytes(*handles))
            last.append(handles[0])
        run.report.note(f"{commits:,} commits of one row, with {free:,} free pages of 4 KiB.")
        run.report.note("The file is kept from giving them back.")
        run.report.note("Each writer is a handle of its own, as it would be in another process.")
        compare_commits(run, "commit", writers, untimed)
        for db in last:
            db.refresh()
            verify_table(run, db["points"], data)
            verify_file(run, db)


def _keep_free_pages(db: ubtree.Database) -> None:
    """Or the file would shrink, and a long free list is what is to be measured."""
    db._session.shrinker = None


def _scatter_free_pages(db: ubtree.Database, pages: int, points: datasets.Columns) -> None:
    """Make the table "points", and another from which every second page is deleted."""
    _keep_free_pages(db)
    db.create_table("points", points, index=["x", "y"])
    keys = np.arange(2 * pages * _PAGE_ROWS)
    data = {"key": keys, "odd": keys // _PAGE_ROWS % 2}
    options: dict[str, Any] = {"kind": "btree", "node_capacity": _PAGE_ROWS, "fill": 1.0}
    db.create_table("sieve", data, index=["key"], **options).delete({"odd": 1})


def beside_writer(run: Run) -> None:
    """Warm queries while another process or thread commits to the same table."""
    data = datasets.clustered_points(run.scaled(_ROWS), seed=run.seed)
    (queries,) = by_selectivity(run, data, [min(100, len(data["id"]) // 2)])
    run.report.note(f"{len(data['id']):,} points. The writer commits single rows without a pause.")
    path = run.folder / "points.ub"
    with ubtree.open(path) as db, ExitStack() as stack:
        table = db.create_table("points", data, index=["x", "y"])
        child = stack.enter_context(lone_writer.started(path, run.seed, "switched"))
        thread = _Thread(table, run.seed)
        commits = 0

        @contextmanager
        def process() -> Iterator[None]:
            nonlocal commits
            child.switch()
            yield
            commits = child.switch()

        def ask(refresh: bool) -> None:
            if refresh:
                db.refresh()
            for box in queries.boxes:
                table.query(box, columns=("id",))["id"]

        def timed_beside(writer: Callable[[], AbstractContextManager[None]], new: bool) -> float:
            db.refresh()
            ask(False)
            with writer():
                seconds = _mean_seconds(partial(ask, new), 0.2 * min(run.scale, 1))
                found = [table.query(box, columns=("id",))["id"] for box in queries.boxes]
            queries.verify(run, "ubtree", (ids[ids < lone_writer.FIRST_ID] for ids in found))
            return seconds / len(queries.boxes)

        writers: dict[str, Callable[[], AbstractContextManager[None]]] = {
            "quiet": nullcontext,
            "writing process": process,
            "writing thread": thread.running,
        }
        for new, how in ((False, "no refresh"), (True, f"{len(queries.boxes)} to a refresh")):
            run.step(measure := f"query, {queries.label}, {how}")
            times: dict[str, list[float]] = {name: [] for name in writers}
            for _ in range(min(_TURNS, run.scaled(_TURNS, 1))):
                for name, writer in writers.items():
                    times[name].append(timed_beside(writer, new))
            medians = {name: statistics.median(each) for name, each in times.items()}
            run.report.compare(measure, "seconds", medians)
        db.refresh()
        run.report.note(f"The process made {commits:,} commits, and the thread {thread.commits:,}.")
        run.report.expect("the table", len(table), len(data["id"]) + commits + thread.commits)
        verify_file(run, db)


def after_kill(run: Run) -> None:
    """Opening a file whose writer was killed with a full log, and the first query."""
    for rows in (run.scaled(_ROWS), run.scaled(10 * _ROWS)):
        run.step(measure := f"{rows:,} points")
        data, path = datasets.clustered_points(rows, seed=run.seed), run.folder / f"{rows}.ub"
        with ubtree.open(path) as db:
            db.create_table("points", data, index=["x", "y"])
        with lone_writer.started(path, run.seed, "full", run.scaled(_MOST_COMMITS, 30)) as child:
            commits = child.commits()
        added = lone_writer.committed(run.seed, commits)
        box = {name: (added[name][-1], added[name][-1]) for name in ("x", "y")}
        seconds = {"killed": _median_opening(run, path, box)}
        with ubtree.open(path) as db:
            run.report.note(f"{measure}: {db.info().logged_commits:,} commits in the log.")
            verify_table(run, db["points"], {key: np.r_[data[key], added[key]] for key in data})
            verify_file(run, db)
            db["points"].insert(next(lone_writer.rows(run.seed + 1)))
        seconds["closed"] = _median_opening(run, path, box)
        run.report.compare(measure, "seconds", seconds)


def _median_opening(run: Run, path: Path, box: dict[str, Any]) -> float:
    """The system's cache is emptied of the file each time."""

    def open_and_ask() -> None:
        with ubtree.open(path, readonly=True) as db:
            run.report.expect("the last row", db["points"].count(box) > 0, True)

    def cold() -> float:
        with closing(open_file(str(path), True, DEFAULT_PAGE_SIZE, False)) as file:
            file.advise("DONTNEED")
        return timed(open_and_ask)

    return statistics.median(cold() for _ in range(_TURNS))


def _mean_seconds(call: Callable[[], None], least: float) -> float:
    """A mean, so that the stalls that a writer causes count."""
    seconds, calls = timed(call), 1
    while seconds < least:
        seconds, calls = seconds + timed(call), calls + 1
    return seconds / calls


class _Thread:
    """Commits single points through the reader's own handle."""

    def __init__(self, table: ubtree.Table, seed: int) -> None:
        self._table, self._rows = table, lone_writer.rows(seed)
        self.commits = 0

    @contextmanager
    def running(self) -> Iterator[None]:
        halt = threading.Event()

        def write() -> None:
            while not halt.is_set():
                self._table.insert(next(self._rows))
                self.commits += 1

        with ThreadPoolExecutor(1) as pool:
            writing = pool.submit(write)
            try:
                yield
            finally:
                halt.set()
            writing.result()
