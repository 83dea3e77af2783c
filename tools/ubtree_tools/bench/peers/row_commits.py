"""Commits of one row each, beside SQLite's write-ahead log and LMDB."""

from __future__ import annotations

import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

import ubtree
from ubtree.columns.optional import require
from ubtree_tools import datasets
from ubtree_tools.bench.commit_timing import Writer, compare_commits, handle_bytes, turns
from ubtree_tools.bench.contestants.base import CACHE_BYTES, as_tuples
from ubtree_tools.bench.peers import sqlite_wal
from ubtree_tools.bench.peers.keys import encoded
from ubtree_tools.bench.runner import Run, timed
from ubtree_tools.bench.stored_rows import part, verify_file, verify_rows, verify_table
from ubtree_tools.datasets import Columns

Sync = Literal["full", "normal"]

_ROWS = 1_000_000
_COMMITS = 5_000
_UNTIMED = 1_000
_THREADS = (1, 4)


@dataclass(frozen=True)
class _Case:
    """Rows of which the first `loaded` are there at the start, and the rest come one by one."""

    name: str
    data: Columns
    loaded: int
    index: tuple[str, ...]
    sync: Sync

    @property
    def by_key(self) -> bool:
        return self.index == ("key",)

    @property
    def first(self) -> Columns:
        return part(self.data, 0, self.loaded)

    @property
    def late(self) -> Columns:
        return part(self.data, self.loaded)


def keys(run: Run) -> None:
    """Commit single rows into a million, by rising and by scattered keys."""
    _compare(run, _key_cases, "full")


def points(run: Run) -> None:
    """The same for events with rising times, and for scattered points."""
    _compare(run, _point_cases, "full")


def normal(run: Run) -> None:
    """All four with sync="normal", beside SQLite's NORMAL."""
    _compare(run, lambda *given: _key_cases(*given) + _point_cases(*given), "normal")


def _key_cases(run: Run, loaded: int, commits: int, sync: Sync) -> list[_Case]:
    random, count = run.random(), loaded + commits
    scattered, values = (
        random.choice(2**62, count, replace=False),
        random.integers(2**62, size=count),
    )
    scattered[:loaded].sort()
    return [
        _Case(name, {"key": keys, "value": values}, loaded, ("key",), sync)
        for name, keys in (("rising keys", np.arange(count)), ("scattered keys", scattered))
    ]


def _point_cases(run: Run, loaded: int, commits: int, sync: Sync) -> list[_Case]:
    events = datasets.events(range(1), loaded + commits, seed=run.seed)
    points = datasets.clustered_points(loaded + commits, seed=run.seed)
    return [
        _Case("rising times", events, loaded, ("time", "x", "y"), sync),
        _Case("scattered points", points, loaded, ("x", "y"), sync),
    ]


def _compare(run: Run, cases: Callable[[Run, int, int, Sync], list[_Case]], sync: Sync) -> None:
    loaded, commits, untimed = run.scaled(_ROWS), run.scaled(_COMMITS, 5), run.scaled(_UNTIMED, 1)
    run.report.note(
        f"{commits:,} commits to a table of {loaded:,} rows, after {untimed:,} untimed."
    )
    for case in cases(run, loaded, untimed + commits, sync):
        with _writers(run, case) as writers:
            compare_commits(run, case.name, writers, untimed)


def threads(run: Run) -> None:
    """Commits a second of one thread and of four, by scattered keys."""
    loaded, commits, untimed = run.scaled(_ROWS), run.scaled(_COMMITS, 8), run.scaled(_UNTIMED, 1)
    _, case = _key_cases(run, loaded, untimed + commits * len(_THREADS), "full")
    run.report.note(f"{commits:,} commits of one row for each line, to a table of {loaded:,} rows.")
    run.report.note("These are rates, so a ratio below 1 means that ubtree is faster.")
    with _writers(run, case) as writers:
        writers["SQLite"] = _behind_a_lock(writers["SQLite"])
        for writer in writers.values():
            _commit_all(writer, writer.changes[:untimed])
        for place, count in enumerate(_THREADS):
            run.step(measure := f"commits a second, {count} at once")
            seconds, first = dict.fromkeys(writers, 0.0), untimed + place * commits
            with ThreadPoolExecutor(count) as pool:
                for turn in turns(first, first + commits):
                    for name, writer in writers.items():
                        seconds[name] += timed(_share_out, pool, count, writer, turn)
            rates = {name: commits / each for name, each in seconds.items()}
            run.report.compare(measure, "number", rates)


def _share_out(pool: ThreadPoolExecutor, count: int, writer: Writer, turn: slice) -> None:
    shares = [writer.changes[turn][thread::count] for thread in range(count)]
    list(pool.map(partial(_commit_all, writer), shares))


def _commit_all(writer: Writer, changes: Sequence[Any]) -> None:
    for change in changes:
        writer.commit(change)


def _behind_a_lock(writer: Writer) -> Writer:
    """With a connection each, threads would sleep in SQLite's busy handler."""
    lock = threading.Lock()

    def commit(change: Any) -> None:
        with lock:
            writer.commit(change)

    return replace(writer, commit=commit)


@contextmanager
def _writers(run: Run, case: _Case) -> Iterator[dict[str, Writer]]:
    """Each contestant, loaded and warm. On leaving, what each holds is compared with the case."""
    run.step(f"{case.name}: loading")
    kinds = {"ubtree": _ubtree, "SQLite": _sqlite, **({"LMDB": _lmdb} if case.by_key else {})}
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=run.folder)))
        yield {name: stack.enter_context(kind(run, case, folder)) for name, kind in kinds.items()}


@contextmanager
def _ubtree(run: Run, case: _Case, folder: Path) -> Iterator[Writer]:
    with ubtree.open(folder / "t.ub", cache_size=CACHE_BYTES, sync=case.sync) as db:
        kind = "btree" if case.by_key else "bub"
        table = db.create_table("t", case.first, index=case.index, kind=kind, unique=case.by_key)
        verify_table(run, table, case.first)  # the peers' pages are in memory after a load too
        yield Writer(table.insert, as_tuples(case.late), handle_bytes(db))
    with ubtree.open(folder / "t.ub", readonly=True) as db:
        verify_table(run, db["t"], case.data)
        verify_file(run, db)


@contextmanager
def _sqlite(run: Run, case: _Case, folder: Path) -> Iterator[Writer]:
    key, *others = case.data
    schema = f"CREATE TABLE t ({key} INTEGER PRIMARY KEY, {', '.join(others)})"
    index = "" if case.by_key else f"CREATE INDEX i ON t ({', '.join(case.index)})"
    with sqlite_wal.loaded(folder / "t.sqlite", schema, {"t": case.first}, index, case.sync) as db:
        insert = partial(db.cursor().execute, sqlite_wal.insert_statement("t", case.data))
        yield Writer(insert, as_tuples(case.late))
        verify_rows(run, "SQLite", sqlite_wal.stored(db, "t", case.data), case.data)


@contextmanager
def _lmdb(run: Run, case: _Case, folder: Path) -> Iterator[Writer]:
    def pairs(data: Columns) -> list[tuple[bytes, bytes]]:
        return list(zip(encoded(data["key"]), encoded(data["value"]), strict=True))

    # With `sync=False` a power cut could damage the file, which "normal" does not allow.
    options = {"map_size": 1 << 36, "metasync": case.sync == "full"}
    with require("lmdb", "bench").open(str(folder / "t.lmdb"), **options) as store:

        def put(pair: tuple[bytes, bytes]) -> None:
            with store.begin(write=True) as transaction:
                transaction.put(*pair)

        with store.begin(write=True) as transaction:
            transaction.cursor().putmulti(pairs(case.first), append=True)
        yield Writer(put, pairs(case.late))
        with store.begin() as transaction:
            found = np.frombuffer(b"".join(map(b"".join, transaction.cursor())), ">i8")
        verify_rows(run, "LMDB", {"key": found[::2], "value": found[1::2]}, case.data)
