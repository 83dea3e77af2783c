"""The workload that loads far more rows than the cache holds."""

from __future__ import annotations

import json
import subprocess
import sys
from typing import Any

from ubtree_tools import text
from ubtree_tools.bench.runner import Run

_ROWS = 5_000_000
_FACTOR = 10
_CACHE_BYTES = 64 << 20


def large(run: Run) -> None:
    """Time and peak memory of loading from an iterator, at two sizes."""
    results = {}
    for rows in (run.scaled(_ROWS), run.scaled(_ROWS) * _FACTOR):
        subject = text.counted(rows, "row")
        run.step(subject)
        results[subject] = _load_in_new_process(run, rows)
        run.report.expect("the loaded table", results[subject]["rows"], rows)
    run.report.note(f"Clustered points in random order, with a cache of {text.size(_CACHE_BYTES)}.")
    run.report.compare("load", "seconds", {key: each["seconds"] for key, each in results.items()})
    run.report.compare("peak memory", "bytes", {key: each["peak"] for key, each in results.items()})


def _load_in_new_process(run: Run, rows: int) -> Any:
    path = run.folder / "large.ub"
    arguments = map(str, (path, rows, _CACHE_BYTES, run.seed))
    child = subprocess.run(
        [sys.executable, "-m", "ubtree_tools.bench.lone_load", *arguments],
        capture_output=True,
        text=True,
    )
    if child.returncode:
        reason = child.stderr.strip().rpartition("\n")[2] or f"exit status {child.returncode}"
        raise ChildProcessError(f"loading {rows:,} rows failed: {reason}")
    path.unlink()
    return json.loads(child.stdout)
