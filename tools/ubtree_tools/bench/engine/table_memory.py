"""The memory that a handle holds for each of thousands of tables.

Run as a program, it does one step and prints its figures as JSON. Its arguments are the step, the
database, the number of tables and the seed.
"""

from __future__ import annotations

import json
import sys
import time

import ubtree
from ubtree.columns.optional import require
from ubtree_tools import datasets, text
from ubtree_tools.bench.engine.scale import in_new_process
from ubtree_tools.bench.runner import Run

_TABLES = (2_000, 5_000)
_ROWS = 200
_CACHE_BYTES = 1 << 20
_STEPS = ("created", "reopened", "queried once", "written once")
_LEAST_SCALE = 0.005
"""Below it, starting a process would take far longer than the step, and show nothing more."""


def table_memory(run: Run) -> None:
    """Resident memory for each table, in files of 2,000 and of 5,000 tables."""
    run.report.note(f"Tables of {_ROWS} points, with a cache of {text.size(_CACHE_BYTES)}.")
    run.report.note("The program keeps the Table object of each table that it has touched.")
    counts = [run.scaled(count, count // 1000) for count in _TABLES]
    times = {}
    for step in _STEPS:
        results = {}
        for count in counts:
            run.step(f"{step}, {count:,} tables")
            arguments = map(str, (step, run.folder / f"{count}.ub", count, run.seed))
            results[text.counted(count, "table")] = result = (
                in_new_process(__name__, arguments)
                if run.scale >= _LEAST_SCALE
                else measure(*arguments)
            )
            expected = {"reopened": 0, "written once": _ROWS + 1}.get(step, _ROWS)
            run.report.expect(step, round(result["rows"]), count * expected)
        run.report.compare(step, "bytes", {name: each["bytes"] for name, each in results.items()})
        times[step] = {name: each["seconds"] for name, each in results.items()}
    for step, seconds in times.items():
        run.report.compare(f"{step}: time", "seconds", seconds)


def measure(step: str, path: str, tables: str, seed: str) -> dict[str, float]:
    """The growth of this process and the time, each for one table, and the rows of all."""
    process, count = require("psutil", "bench").Process(), int(tables)
    points = datasets.clustered_points(_ROWS, seed=int(seed))

    def touch(db: ubtree.Database, name: str, step: str) -> tuple[ubtree.Table, int]:
        if step == "created":
            db.create_table(name, points, index=["x", "y"])
        table = db[name]
        if step == "written once":
            table.insert((_ROWS, 0.5, 0.5))
        return table, len(table.query({"x": (-1, 2)}))

    with ubtree.open() as scratch:  # so that what the first calls import is not counted
        for each in ("created", "written once"):
            touch(scratch, "t", each)
    before, start = process.memory_info().rss, time.perf_counter()
    with ubtree.open(path, cache_size=_CACHE_BYTES) as db:
        touched = []
        if step == "queried once":
            touched = [touch(db, f"t{n}", step) for n in range(count)]
        elif step != "reopened":
            with db.transaction():
                touched = [touch(db, f"t{n}", step) for n in range(count)]
        seconds, grown = time.perf_counter() - start, process.memory_info().rss - before
    rows = sum(rows for _, rows in touched)
    return {"bytes": max(0, grown) / count, "seconds": seconds / count, "rows": rows}


if __name__ == "__main__":
    print(json.dumps(measure(*sys.argv[1:])))
