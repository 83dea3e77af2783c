"""The workload that loads clean CSV files, beside pyarrow's time to merely read them."""

from __future__ import annotations

import statistics
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ubtree
from ubtree.columns.optional import require
from ubtree.interop import sources
from ubtree_tools import datasets, text
from ubtree_tools.bench.runner import Run, timed

_ROWS = 10_000_000
_REPEATS = 3


def csv(run: Run) -> None:
    """Loading a clean CSV file, against pyarrow's reading of it."""
    pa = require("pyarrow", "bench")
    _contest(
        run,
        "points",
        pa.table(datasets.clustered_points(run.scaled(_ROWS), seed=run.seed)),
        ["x", "y"],
    )
    _contest(run, "flights", run.sample(datasets.flights()), datasets.FLIGHT_INDEX)
    run.report.note("pyarrow reads on all cores, into memory. A load also sorts, writes and syncs.")


def _contest(run: Run, name: str, data: Any, index: list[str]) -> None:
    parser = require("pyarrow.csv", "bench")
    path, database = run.folder / f"{name}.csv", run.folder / f"{name}.ub"
    parser.write_csv(data, path, parser.WriteOptions(quoting_style="none"))
    run.report.note(f"The {name} are {len(data):,} rows in {text.size(path.stat().st_size)}.")
    del data
    options = parser.ConvertOptions(null_values=[""], strings_can_be_null=True)

    def load() -> None:
        with ubtree.open(database) as db:
            db.create_table(name, path, index=index)

    trials: dict[str, Callable[[], object]] = {
        "pyarrow reads": lambda: parser.read_csv(path, convert_options=options),
        "ubtree reads": lambda: deque(sources.read(path, None)[1], maxlen=0),
        "ubtree loads": load,
    }
    seconds: dict[str, list[float]] = {subject: [] for subject in trials}
    for _ in range(_REPEATS):
        database.unlink(missing_ok=True)
        for subject, trial in trials.items():
            run.step(f"{name}: {subject}")
            seconds[subject].append(timed(trial))
    run.report.compare(name, "seconds", {key: statistics.median(s) for key, s in seconds.items()})
    verify(run, database, name, parser.read_csv(path, convert_options=options))
    path.unlink()
    database.unlink()


def verify(run: Run, database: Path, name: str, expected: Any) -> None:
    """The table must have the rows of an Arrow table."""
    with ubtree.open(database, readonly=True) as db:
        found = db[name].query().to_arrow()
    run.report.expect(f"the {name}", len(found), len(expected))
    order = [(column, "ascending") for column in found.column_names]
    if not found.sort_by(order).equals(expected.cast(found.schema).sort_by(order)):
        run.report.mismatches.append(f"the {name}: other values than pyarrow reads")
