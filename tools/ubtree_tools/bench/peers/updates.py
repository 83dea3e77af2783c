"""Updating a third of the flights by a function of their old values, beside DuckDB."""

from __future__ import annotations

import statistics
from functools import partial
from typing import Any

import ubtree
from ubtree.columns.optional import require
from ubtree_tools import datasets
from ubtree_tools.bench.peers.table_queries import same_rows
from ubtree_tools.bench.runner import Run, timed
from ubtree_tools.bench.stored_rows import verify_file

_TURNS = 7
_COLUMNS = {"arr_delay": "a column that no index uses", "dep_delay": "an indexed column"}


def update(run: Run) -> None:
    """Add a minute to a delay of each flight from JFK, durably."""
    flights, indexed = datasets.whole_table("flights")
    flights, turns = run.sample(flights), min(_TURNS, run.scaled(_TURNS, least=1))
    connect = require("duckdb", "bench").connect
    with ubtree.open(run.folder / "t.ub") as db, connect(run.folder / "t.duckdb") as duck:
        table = db.create_table("t", flights, index=indexed)
        duck.register("source", flights)
        duck.execute(f'CREATE TABLE t AS FROM source ORDER BY "{indexed[0]}"; CHECKPOINT')
        run.report.note(f"{table.count({'origin': 'JFK'}):,} of {len(flights):,} flights change.")
        for column, label in _COLUMNS.items():
            statement = f"UPDATE t SET {column} = {column} + 1 WHERE origin = 'JFK'"
            ours, theirs = [], []
            for _ in range(turns):
                values = {column: partial(_one_more, column)}
                ours.append(timed(table.update, {"origin": "JFK"}, values))
                theirs.append(timed(duck.execute, statement))
                duck.execute("CHECKPOINT")
            figures = {"ubtree": statistics.median(ours), "DuckDB": statistics.median(theirs)}
            run.report.compare(label, "seconds", figures)
        expected = duck.sql("FROM t").to_arrow_table().cast(flights.schema)
        if not same_rows(table.query().to_arrow(), expected):
            run.report.mismatches.append("ubtree and DuckDB differ after the updates")
        verify_file(run, db)


def _one_more(column: str, rows: ubtree.Rows) -> Any:
    return rows[column] + 1
