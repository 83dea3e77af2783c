"""A fleet of vehicles that report their positions, beside SQLite's write-ahead log.

A fix is one such report. The table `fixes` has all of them, and `latest` the last of each vehicle.
"""

from __future__ import annotations

import sqlite3
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import ubtree
from ubtree.columns.optional import require
from ubtree_tools import datasets
from ubtree_tools.bench.commit_timing import Writer, compare_commits, handle_bytes
from ubtree_tools.bench.contestants.base import CACHE_BYTES, as_tuples
from ubtree_tools.bench.peers import sqlite_wal
from ubtree_tools.bench.runner import Run, timed
from ubtree_tools.bench.stored_rows import part, verify_file, verify_rows, verify_table
from ubtree_tools.datasets import Columns

_VEHICLES = 5_000
_FIXES = 500_000
_BATCH = 50
_COMMITS = 3_000
_UNTIMED = 100
_STEP_DEGREES = 0.002
_FIRST_MILLISECOND = 1_700_000_000_000
_MOVE_TURNS = 7
_MANY_VEHICLES = 200_000
_UPSERTED = (1_000, 10_000, 200_000)

_LATEST = "CREATE TABLE latest (vehicle INTEGER PRIMARY KEY, time INTEGER, lon REAL, lat REAL)"
_LATEST_INDEX = "CREATE INDEX by_place ON latest (lon, lat)"
_HISTORY = "CREATE TABLE fixes (vehicle INTEGER, time INTEGER, lon REAL, lat REAL)"
_HISTORY_INDEXES = (
    "CREATE INDEX by_time ON fixes (time); CREATE INDEX by_vehicle ON fixes (vehicle, time)"
)
_UPSERT = (
    "INSERT INTO latest VALUES (?1, ?2, ?3, ?4) "
    "ON CONFLICT (vehicle) DO UPDATE SET time = ?2, lon = ?3, lat = ?4"
)
_UPDATE = "UPDATE latest SET time = ?2, lon = ?3, lat = ?4 WHERE vehicle = ?1"

Fix = tuple[Any, ...]


def _fixes(run: Run, vehicles: int, count: int) -> Columns:
    """Random walks. In each round all vehicles report once, in a new order."""
    random, rounds = run.random(), -(-count // vehicles)
    homes = datasets.clustered_points(vehicles, seed=run.seed)
    order = random.permuted(np.tile(np.arange(vehicles), (rounds, 1)), axis=1)
    fixes = {"vehicle": order.ravel(), "time": _FIRST_MILLISECOND + 2 * np.arange(order.size)}
    for name, home in (("lon", 6 + 9 * homes["x"]), ("lat", 47 + 8 * homes["y"])):
        walks = home + random.normal(0, _STEP_DEGREES, order.shape).cumsum(axis=0)
        fixes[name] = np.take_along_axis(walks, order, axis=1).ravel()
    return part(fixes, 0, count)


def _latest(fixes: Columns) -> Columns:
    _, from_the_end = np.unique(fixes["vehicle"][::-1], return_index=True)
    return {name: values[::-1][from_the_end] for name, values in fixes.items()}


def _batches(fixes: Columns, size: int) -> list[list[Fix]]:
    rows = as_tuples(fixes)
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def _create_latest(db: ubtree.Database, fixes: Columns) -> ubtree.Table:
    latest = db.create_table("latest", _latest(fixes), index=["lon", "lat"])
    latest.create_index(["vehicle"], unique=True)
    return latest


def _verify(
    run: Run, db: ubtree.Database, peer: sqlite3.Connection, name: str, expected: Columns
) -> None:
    verify_table(run, db[name], expected, keys=2)
    found = sqlite_wal.stored(peer, name, expected)
    verify_rows(run, f"SQLite's {name}", found, expected, keys=2)


def fleet(run: Run) -> None:
    """Commits that each add 50 fixes and move those 50 vehicles."""
    vehicles, commits = run.scaled(_VEHICLES), run.scaled(_COMMITS, 5)
    loaded, untimed = run.scaled(_FIXES, vehicles), run.scaled(_UNTIMED, 1)
    data = _fixes(run, vehicles, loaded + (untimed + commits) * _BATCH)
    first, batches = part(data, 0, loaded), _batches(part(data, loaded), _BATCH)
    run.report.note(f"{commits:,} commits to {loaded:,} fixes of {vehicles:,} vehicles.")
    with (
        ubtree.open(run.folder / "fleet.ub", cache_size=CACHE_BYTES) as db,
        sqlite_wal.loaded(
            run.folder / "fleet.sqlite",
            f"{_HISTORY}; {_LATEST}",
            {"fixes": first, "latest": _latest(first)},
            f"{_HISTORY_INDEXES}; {_LATEST_INDEX}",
        ) as peer,
    ):
        fixes = db.create_table("fixes", first, index=["time", "lon", "lat"])
        fixes.create_index(["vehicle", "time"])
        latest, insert = _create_latest(db, first), sqlite_wal.insert_statement("fixes", data)

        def ours(batch: list[Fix]) -> None:
            with db.transaction():
                fixes.insert(batch)
                latest.upsert(batch, on="vehicle")

        def theirs(batch: list[Fix]) -> None:
            peer.execute("BEGIN")
            peer.executemany(insert, batch)
            peer.executemany(_UPSERT, batch)
            peer.execute("COMMIT")

        writers = {
            "ubtree": Writer(ours, batches, handle_bytes(db)),
            "SQLite": Writer(theirs, batches),
        }
        compare_commits(run, "commit", writers, untimed)
        _verify(run, db, peer, "fixes", data)
        _verify(run, db, peer, "latest", _latest(data))
        verify_file(run, db)


class _Way(NamedTuple):
    """How each side moves one vehicle."""

    ours: Callable[..., object]
    theirs: Callable[..., object]


def _ways_to_move(latest: ubtree.Table, peer: sqlite3.Connection) -> dict[str, _Way]:
    execute = peer.cursor().execute

    def update(vehicle: int, time: int, lon: float, lat: float) -> None:
        latest.update({"vehicle": vehicle}, {"time": time, "lon": lon, "lat": lat})

    def replace(*fix: Any) -> None:
        latest.delete({"vehicle": fix[0]})
        latest.insert(fix)

    def replace_in_peer(*fix: Any) -> None:
        execute("DELETE FROM latest WHERE vehicle = ?", fix[:1])
        execute("INSERT INTO latest VALUES (?, ?, ?, ?)", fix)

    return {
        "update": _Way(update, lambda *fix: execute(_UPDATE, fix)),
        "upsert": _Way(
            lambda *fix: latest.upsert(fix, on="vehicle"), lambda *fix: execute(_UPSERT, fix)
        ),
        "delete and insert": _Way(replace, replace_in_peer),
    }


def moves(run: Run) -> None:
    """Move single vehicles by their key, in a transaction."""
    count = run.scaled(_VEHICLES, 20)
    run.report.note(f"Each transaction moves {count:,} vehicles; its commit is not timed.")
    for vehicles in (count, run.scaled(_MANY_VEHICLES, 40)):
        turns = min(_MOVE_TURNS, run.scaled(_MOVE_TURNS, 1))
        data = _fixes(run, vehicles, vehicles + 4 * turns * count)
        _move_among(run, data, vehicles, count, turns)


def _move_among(run: Run, data: Columns, vehicles: int, count: int, turns: int) -> None:
    shapely, done = require("shapely", "bench"), vehicles

    def compare(name: str, way: _Way, ours: Callable[[Columns], Columns] = dict) -> None:
        nonlocal done
        run.step(measure := f"{name}, among {vehicles:,}")
        times = []
        for _ in range(turns):
            batch = part(data, done, done := done + count)
            with db.transaction():
                our_time = timed(_each, way.ours, as_tuples(ours(batch)))
            peer.execute("BEGIN")
            times.append((our_time, timed(_each, way.theirs, as_tuples(batch))))
            peer.execute("COMMIT")
        medians = np.median(times, axis=0) / count
        run.report.compare(measure, "seconds", {"ubtree": medians[0], "SQLite": medians[1]})

    def with_points(fixes: Columns) -> Columns:
        points = shapely.points(fixes["lon"], fixes["lat"])
        return {"vehicle": fixes["vehicle"], "time": fixes["time"], "place": points}

    def update_point(vehicle: int, time: int, place: Any) -> None:
        points.update({"vehicle": vehicle}, {"time": time, "place": place})

    with _only_latest(run, part(data, 0, vehicles)) as (db, peer):
        ways = _ways_to_move(db["latest"], peer)
        for name, way in ways.items():
            compare(name, way)
        expected = _latest(part(data, 0, done))
        _verify(run, db, peer, "latest", expected)
        points = db.create_table("points", with_points(expected), index=["place"])
        points.create_index("vehicle", unique=True)
        compare("update of a geometry", _Way(update_point, ways["update"].theirs), with_points)
        verify_table(run, points, with_points(_latest(data)))


def _each(call: Callable[..., object], rows: Sequence[Fix]) -> None:
    for row in rows:
        call(*row)


def upserts(run: Run) -> None:
    """Move many vehicles by one durable upsert."""
    vehicles, sizes = run.scaled(_MANY_VEHICLES, 40), [run.scaled(n, 5) for n in _UPSERTED]
    data, done = _fixes(run, vehicles, vehicles + 3 * sum(sizes)), vehicles
    run.report.note(f"Of {vehicles:,} vehicles. Each side gets the rows in its own form.")

    def theirs(rows: Sequence[Fix]) -> None:
        peer.execute("BEGIN")
        peer.executemany(_UPSERT, rows)
        peer.execute("COMMIT")

    with _only_latest(run, part(data, 0, vehicles)) as (db, peer):
        ours = partial(db["latest"].upsert, on="vehicle")
        for size in sizes:
            run.step(measure := f"upsert of {size:,} rows")
            times = []
            for _ in range(3):
                batch = part(data, done, done := done + size)
                array = np.array(as_tuples(batch), [(name, batch[name].dtype) for name in batch])
                times.append((timed(ours, array), timed(theirs, as_tuples(batch))))
            medians = np.median(times, axis=0)
            run.report.compare(measure, "seconds", {"ubtree": medians[0], "SQLite": medians[1]})
        _verify(run, db, peer, "latest", _latest(data))


@contextmanager
def _only_latest(run: Run, fixes: Columns) -> Iterator[tuple[ubtree.Database, sqlite3.Connection]]:
    tables = {"latest": _latest(fixes)}
    with (
        tempfile.TemporaryDirectory(dir=run.folder) as folder,
        ubtree.open(Path(folder, "t.ub"), cache_size=CACHE_BYTES) as db,
        sqlite_wal.loaded(Path(folder, "t.sqlite"), _LATEST, tables, _LATEST_INDEX) as peer,
    ):
        _create_latest(db, fixes)
        yield db, peer
        verify_file(run, db)
