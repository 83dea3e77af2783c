"""A program that commits single points to the table "points" of a file, for as long as it is told.

Its arguments are the path, the seed and a mode. It prints the number of its commits at each halt.

- `switched`: a line on its input starts it, and the next one halts it.
- `full`: it commits until the log is full, or as often as a further argument says, and then waits.
"""

from __future__ import annotations

import select
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count, islice
from pathlib import Path

import numpy as np

import ubtree
from ubtree_tools import datasets
from ubtree_tools.datasets import Columns

_BATCH_ROWS = 1_000
_FIRST_PART = 1_000_000  # so that the ids lie above those of any loaded table
FIRST_ID = _FIRST_PART * _BATCH_ROWS


def rows(seed: int) -> Iterator[tuple[int, float, float]]:
    """The points that a writer commits, without end."""
    for part in count(_FIRST_PART):
        batch = datasets.clustered_points(_BATCH_ROWS, seed=seed, part=part)
        yield from zip(batch["id"].tolist(), batch["x"].tolist(), batch["y"].tolist(), strict=True)


def committed(seed: int, commits: int) -> Columns:
    """The first of those points, as columns."""
    found = np.array(list(islice(rows(seed), commits)), [("id", "i8"), ("x", "f8"), ("y", "f8")])
    return {name: found[name] for name in ("id", "x", "y")}


class Child:
    """This program, as its parent sees it."""

    def __init__(self, process: subprocess.Popen[bytes]) -> None:
        self._process = process

    def switch(self) -> int:
        """Start or halt it, and give its commits so far."""
        assert self._process.stdin is not None
        self._process.stdin.write(b"\n")
        return self.commits()

    def commits(self) -> int:
        """Wait for the next number that it prints."""
        assert self._process.stdout is not None
        if not (line := self._process.stdout.readline()):
            raise ChildProcessError(f"the writer ended with exit status {self._process.wait()}")
        return int(line)


@contextmanager
def started(path: Path, seed: int, *mode: object) -> Iterator[Child]:
    """Run this program, and kill it on leaving."""
    command = [sys.executable, "-m", __name__, *map(str, (path, seed, *mode))]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, bufsize=0) as process:
        try:
            yield Child(process)
        finally:
            process.kill()


def _switched(db: ubtree.Database, seed: int) -> None:
    table, points, commits = db["points"], rows(seed), 0
    while sys.stdin.readline():
        print(commits, flush=True)
        while True:
            table.insert(next(points))
            commits += 1
            if select.select([sys.stdin], [], [], 0)[0]:
                break
        sys.stdin.readline()
        print(commits, flush=True)


def _until_full(db: ubtree.Database, seed: int, most: int) -> None:
    """The log is full once it holds nearly as many commits as the last of its final size did."""
    table, commits, longest, last = db["points"], 0, [0, 0], 0
    for point in islice(rows(seed), most):
        table.insert(point)
        commits, logged = commits + 1, db.info().logged_commits
        if logged < last:
            longest.append(last)
        if 0 < 0.8 * longest[-1] < longest[-2] and logged >= 0.95 * longest[-1]:
            break
        last = logged
    print(commits, flush=True)
    sys.stdin.readline()


def main(path: str, seed: str, mode: str, most: str = "0") -> None:
    with ubtree.open(path) as db:
        if mode == "switched":
            _switched(db, int(seed))
        else:
            _until_full(db, int(seed), int(most))


if __name__ == "__main__":
    main(*sys.argv[1:])
