"""Workloads that count the pages touched when a table gains and loses whole periods."""

from __future__ import annotations

import ubtree
from ubtree_tools import datasets
from ubtree_tools.bench.runner import Run

_INDEX = ["time", "x", "y"]
_PERIOD_ROWS = 100_000
_PERIODS = 40
_ADDED_PERIODS = 15


def append(run: Run) -> None:
    """Pages written to append a new period of 2.5%."""
    with ubtree.open(run.folder / "events.ub") as db:
        table = db.create_table("events", _events(run, 0, _PERIODS), index=_INDEX)
        rows, pages, before = len(table), _pages(table), db.stats
        added = table.load(_events(run, _PERIODS, _PERIODS + 1)).rows
        written = (db.stats - before).physical_writes
        _expect_periods(run, table, _PERIODS + 1)
    run.report.note(f"{added:,} rows added to {rows:,}.")
    run.report.compare("pages", "pages", {"in the table": pages, "written": written})


def periods(run: Run) -> None:
    """Pages after fifteen incremental loads, against one load of it all."""
    with ubtree.open(run.folder / "events.ub") as db:
        whole = db.create_table("whole", _events(run, 0, _ADDED_PERIODS), index=_INDEX)
        grown = db.create_table("grown", _events(run, 0, 1), index=_INDEX)
        for period in range(1, _ADDED_PERIODS):
            grown.load(_events(run, period, period + 1), method="incremental")
        _expect_periods(run, grown, _ADDED_PERIODS)
        run.report.note(f"{len(whole):,} rows in all.")
        pages = {"one load": _pages(whole), "period by period": _pages(grown)}
    run.report.compare("pages", "pages", pages)


def delete(run: Run) -> None:
    """Data pages read to delete the older half."""
    half = _PERIODS // 2
    with ubtree.open(run.folder / "events.ub") as db:
        table = db.create_table("events", _events(run, 0, _PERIODS), index=_INDEX)
        rows, pages, before = len(table), table.info().data_pages, db.stats
        with db.transaction():
            deleted = table.delete({"time": (None, half * datasets.PERIOD_SECONDS - 1)})
            read = (db.stats - before).logical_data_reads
            freed = pages - table.info().data_pages
        moved = (db.stats - before).logical_data_reads - read
        _expect_periods(run, table, _PERIODS - half)
    run.report.note(f"{deleted:,} of {rows:,} rows deleted.")
    run.report.note(f"The commit then reads {moved:,} data pages, to begin to shrink the file.")
    run.report.compare("data pages", "pages", {"freed": freed, "read": read})


def _events(run: Run, first: int, end: int) -> datasets.Columns:
    return datasets.events(range(first, end), run.scaled(_PERIOD_ROWS), seed=run.seed)


def _pages(table: ubtree.Table) -> int:
    info = table.info()
    return info.data_pages + info.index_pages


def _expect_periods(run: Run, table: ubtree.Table, count: int) -> None:
    found = len(table.query(columns=["id"]))
    run.report.expect(f"table {table.name}", found, count * run.scaled(_PERIOD_ROWS))
