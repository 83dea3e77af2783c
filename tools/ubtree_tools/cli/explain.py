"""``ubtree explain``: the predicted cost of a query or a join, and beside it the measured one."""

from __future__ import annotations

import math
import time
from functools import partial
from pathlib import Path
from typing import Any

import click

import ubtree
from ubtree_tools import terminal, text
from ubtree_tools.cli import options


@click.command("explain", epilog=options.WHERE_HELP)
@options.database_argument
@options.table_argument
@options.where_option()
@click.option(
    "--model",
    type=click.Choice(["markl", "tss", "erf"]),
    help="Predict by the formula of a paper alone, rather than from the index.",
)
@click.option("--join", "other", metavar="TABLE", help="Explain the join with this table.")
@click.option("--distance", type=float, metavar="D", help="Of the join.  [default: 0]")
@click.option("--analyze", is_flag=True, help="Also run it, with an empty cache, and compare.")
@options.json_option
def command(
    path: Path,
    name: str,
    conditions: tuple[str, ...],
    model: str | None,
    other: str | None,
    distance: float | None,
    analyze: bool,
    as_json: bool,
) -> None:
    """Predict the rows and page reads of a query, without reading a data page."""
    if other is not None and conditions:
        raise click.UsageError("a join takes no --where")
    if other is None and distance is not None:
        raise click.UsageError("--distance needs --join TABLE")
    with options.open_existing(path, readonly=True) as db:
        table: Any = options.find_table(db, name)
        if other is None:
            where = options.read_where(table, conditions)
            told, begin = table.explain(where, model=model), partial(table.scan, where)
            pages = math.inf
        else:
            second = options.find_table(db, other)
            told = table.explain_join(second, distance=distance or 0, model=model)
            begin = partial(table.scan_join, second, distance=distance or 0)
            pages = _pages(table, second)
        reads = round(told.data_reads + told.index_reads, 2)
        report: dict[str, Any] = {"method": told.method, "notes": list(told.notes)}
        report["predicted"] = {
            "rows": told.rows,
            "logical_reads": reads,
            "logical_data_reads": told.data_reads,
            "logical_index_reads": told.index_reads,
            # With an empty cache each page comes from the disk once. Only a join asks twice.
            "physical_reads": min(reads, pages),
        }
        if analyze:
            report |= _measure(db, begin, list(report["predicted"]))
    if as_json:
        terminal.show_json(report)
    else:
        _show(report)


def _pages(*tables: ubtree.Table) -> int:
    infos = {table.name: table.info() for table in tables}.values()
    return sum(info.data_pages + info.index_pages for info in infos)


def _measure(db: ubtree.Database, begin: Any, figures: list[str]) -> dict[str, Any]:
    db.drop_cache()
    before, start = db.stats, time.perf_counter()
    with begin() as batches:
        rows = sum(len(batch[0] if isinstance(batch, tuple) else batch) for batch in batches)
    seconds, stats = time.perf_counter() - start, db.stats - before
    measured = {key: rows if key == "rows" else getattr(stats, key) for key in figures}
    return {"measured": measured, "seconds": seconds}


def _show(report: dict[str, Any]) -> None:
    sides = [side for side in ("predicted", "measured") if side in report]
    lines = [
        [key.replace("_", " "), *(text.number(report[side][key]) for side in sides)]
        for key in report["predicted"]
    ]
    terminal.show(report["method"])
    terminal.show_table(["", *sides], lines)
    if "seconds" in report:
        terminal.show(
            f"It ran in {text.duration(report['seconds'])}, starting with an empty cache."
        )
    for note in report["notes"]:
        terminal.show(note)
