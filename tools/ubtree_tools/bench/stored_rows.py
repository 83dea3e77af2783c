"""Check that a contestant holds exactly the rows that it was given."""

from __future__ import annotations

import numpy as np

import ubtree
from ubtree_tools.bench.runner import Run
from ubtree_tools.datasets import Columns


def part(data: Columns, start: int, stop: int | None = None) -> Columns:
    """These rows of all columns."""
    return {name: values[start:stop] for name, values in data.items()}


def verify_rows(run: Run, name: str, found: Columns, expected: Columns, keys: int = 1) -> None:
    """Compare all values, in any order of rows. The first `keys` columns tell rows apart."""
    key_names = list(expected)[:keys]
    ours, theirs = (np.lexsort([each[key] for key in key_names]) for each in (found, expected))
    if not all(np.array_equal(found[each][ours], expected[each][theirs]) for each in expected):
        run.report.mismatches.append(f"{name} holds other rows than it was given")


def verify_table(run: Run, table: ubtree.Table, expected: Columns, keys: int = 1) -> None:
    """The same for a table of ours."""
    rows = table.query()
    found = {name: rows[name] for name in expected}
    verify_rows(run, f"ubtree's {table.name}", found, expected, keys)


def verify_file(run: Run, db: ubtree.Database) -> None:
    """Report whatever `check` finds."""
    run.report.mismatches.extend(db.check())
