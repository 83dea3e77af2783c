"""``ubtree demo``: query the world's cities, with the index and by a full scan."""

from __future__ import annotations

import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import click
import numpy as np

import ubtree
from ubtree_tools import datasets, terminal, text
from ubtree_tools.output.aligned import cell

_Ranges = dict[str, tuple[Any, Any]]

_INDEX = ["lat", "lon", "population"]
_COLUMNS = ["id", "name", "country", *_INDEX]
_SHOWN_ROWS = 3
_WARM_RUNS = 5
_QUERIES: dict[str, _Ranges] = {
    "Around Munich": {"lat": (47.9, 48.4), "lon": (11.2, 11.9)},
    "Large cities in and near Japan": {
        "lat": (30, 46),
        "lon": (129, 146),
        "population": (500_000, None),
    },
    "Towns north of the Arctic Circle": {"lat": (66.56, None), "population": (10_000, None)},
    "The empty South Pacific": {"lat": (-50, -35), "lon": (-160, -100)},
}


@click.command("demo")
def command() -> None:
    """Load the world's cities and query them.

    The database is temporary.
    """
    terminal.tell("Reading the cities of GeoNames (CC BY 4.0)...")
    cities = datasets.cities()
    # A database without a path would lie in memory, and have no cold reads to show.
    with tempfile.TemporaryDirectory() as folder, ubtree.open(f"{folder}/demo.ub") as db:
        start = time.perf_counter()
        table = db.create_table("cities", cities, index=_INDEX)
        elapsed, info = time.perf_counter() - start, table.info()
        terminal.show(
            f"Loaded {info.rows:,} cities in {text.duration(elapsed)}, indexed on "
            f"{', '.join(_INDEX)}: {info.data_pages:,} data pages of {text.size(db.page_size)}."
        )
        for title, where in _QUERIES.items():
            _demonstrate(db, table, title, where)
        terminal.show()
        terminal.show("Logical reads are pages looked at; physical reads missed the cache.")
        if not db.direct_io:
            terminal.show("Direct I/O is not available here, so the OS's cache served cold reads.")
    terminal.show("Next: ubtree load my.ub places places.csv --index lat,lon")


def _demonstrate(db: ubtree.Database, table: ubtree.Table, title: str, where: _Ranges) -> None:
    rows = table.query(where, columns=_COLUMNS)
    if not np.array_equal(np.sort(rows["id"]), np.sort(_scan(table, where))):
        raise click.ClickException(f"{title}: the index and the full scan disagree")

    terminal.show()
    terminal.show(f"{title}: {text.counted(len(rows), 'row')}", style="bold")
    terminal.show(f"cities.query({where})", style="cyan")
    if largest := sorted(rows, key=lambda row: -row["population"])[:_SHOWN_ROWS]:
        shown = _COLUMNS[1:]
        lines = [[cell(row[name], table.schema[name]) for name in shown] for row in largest]
        terminal.show_table(shown, lines + [["..."]] * (len(rows) > len(lines)), text_columns=2)
    terminal.show()
    terminal.show_table(
        ("", "cold", "logical reads", "physical reads", "warm", "physical reads"),
        [
            ("index", *_measure(db, lambda: table.query(where, columns=_COLUMNS)["id"])),
            ("full scan", *_measure(db, partial(_scan, table, where))),
        ],
    )


def _scan(table: ubtree.Table, where: _Ranges) -> Any:
    """The matching ids, from reading every page.

    It fetches only the columns it tests, so that making strings does not count against it.
    """
    rows = table.query(columns=["id", *where])
    keep = np.ones(len(rows), dtype=bool)
    for name, (low, high) in where.items():
        values = rows[name]
        keep &= values >= low
        if high is not None:
            keep &= values <= high
    return rows["id"][keep]


def _measure(db: ubtree.Database, query: Callable[[], object]) -> list[str]:
    db.drop_cache()
    times, counters = [], []
    for _ in range(1 + _WARM_RUNS):
        before, start = db.stats, time.perf_counter()
        query()
        times.append(time.perf_counter() - start)
        counters.append(db.stats - before)
    return [
        text.duration(times[0]),
        f"{counters[0].logical_reads:,}",
        f"{counters[0].physical_reads:,}",
        text.duration(statistics.median(times[1:])),
        f"{counters[-1].physical_reads:,}",
    ]
