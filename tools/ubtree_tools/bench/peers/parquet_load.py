"""The workload that loads Parquet files, beside DuckDB's load of the same into a sorted table."""

from __future__ import annotations

import statistics
from contextlib import closing

import ubtree
from ubtree.columns.optional import require
from ubtree_tools import datasets, text
from ubtree_tools.bench.peers.csv_load import verify
from ubtree_tools.bench.runner import Run, timed
from ubtree_tools.datasets import WholeTable

_POINTS = 10_000_000
_REPEATS = 3


def parquet(run: Run) -> None:
    """Loading a Parquet file durably, against DuckDB's sorted load."""
    points = datasets.clustered_points(run.scaled(_POINTS), seed=run.seed)
    _contest(run, "points", WholeTable(require("pyarrow", "bench").table(points), ["x", "y"]))
    _contest(run, "flights", WholeTable(run.sample(datasets.flights()), datasets.FLIGHT_INDEX))
    _contest(run, "lineitem", datasets.whole_table("lineitem", run.scale))
    run.report.note("DuckDB sorts by the first indexed column. Both end with synced, closed files.")


def _contest(run: Run, name: str, table: WholeTable) -> None:
    files, duckdb = require("pyarrow.parquet", "bench"), require("duckdb", "bench")
    path, ours, theirs = (run.folder / f"{name}.{suffix}" for suffix in ("parquet", "ub", "duckdb"))
    files.write_table(table.rows, path)
    run.report.note(f"The {name} are {len(table.rows):,} rows in {text.size(path.stat().st_size)}.")

    def load() -> None:
        with ubtree.open(ours) as db:
            db.create_table(name, path, index=table.indexed)

    def load_duckdb() -> None:
        with closing(duckdb.connect(str(theirs))) as db:
            statement = f'CREATE TABLE t AS FROM read_parquet(?) ORDER BY "{table.indexed[0]}"'
            db.execute(statement, [str(path)])
            db.execute("CHECKPOINT")

    trials = {"ubtree": load, "DuckDB": load_duckdb}
    seconds: dict[str, list[float]] = {subject: [] for subject in trials}
    for _ in range(min(_REPEATS, run.scaled(_REPEATS, least=1))):
        for file in (ours, theirs):
            file.unlink(missing_ok=True)
        for subject, trial in trials.items():
            run.step(f"{name}: {subject}")
            seconds[subject].append(timed(trial))
    run.report.compare(name, "seconds", {key: statistics.median(s) for key, s in seconds.items()})
    verify(run, ours, name, table.rows)
    with closing(duckdb.connect(str(theirs))) as db:
        ((count,),) = db.execute("SELECT count(*) FROM t").fetchall()
    run.report.expect(f"the {name} in DuckDB", count, len(table.rows))
    for file in (path, ours, theirs):
        file.unlink()
