"""Queries on whole tables of any column types, with the answers that a scan by Arrow gives."""

from __future__ import annotations

import operator
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from ubtree.columns.optional import require
from ubtree_tools.datasets import WholeTable


@dataclass(frozen=True)
class Query:
    """The whole rows in some closed ranges; with ``total``, the sum of that column instead."""

    ranges: dict[str, tuple[Any, Any]]
    total: str | None = None
    by: list[str] = field(default_factory=list)

    @property
    def columns(self) -> list[str] | None:
        """What a scan must give to :meth:`summed`; ``None`` is all."""
        return [*self.by, self.total] if self.total else None

    def expression(self, schema: Any) -> Any:
        """The ranges as an Arrow expression, whose bounds have the columns' own types."""
        pa, compute = require("pyarrow", "bench"), require("pyarrow.compute", "bench")
        terms = []
        for name, ends in self.ranges.items():
            low, high = (pa.scalar(end, schema.field(name).type) for end in ends)
            column = compute.field(name)
            terms.append(column == low if low == high else (column >= low) & (column <= high))
        return reduce(operator.and_, terms) if terms else None

    def summed(self, rows: Any) -> Any:
        """The answer, given the matching rows as an Arrow table."""
        return rows.group_by(self.by).aggregate([(self.total, "sum")]) if self.total else rows

    def answer(self, rows: Any) -> Any:
        """The answer from all the rows, in memory."""
        return self.summed(rows.filter(self.expression(rows.schema)) if self.ranges else rows)


def same_rows(found: Any, expected: Any) -> bool:
    """Whether an answer has an Arrow table's values, in any order of rows and width of types."""
    if isinstance(found, list):
        records = [dict(zip(expected.column_names, row, strict=True)) for row in found]
        found = expected.from_pylist(records, expected.schema)
    if found.shape != expected.shape:
        return False
    found = found.rename_columns(expected.column_names).cast(expected.schema)
    order = [(name, "ascending") for name in expected.column_names]
    return bool(found.sort_by(order).equals(expected.sort_by(order)))


def boxes(table: WholeTable, size: int, count: int, random: np.random.Generator) -> list[Query]:
    """Boxes over the indexed columns, of about ``size`` rows each.

    A box is centred on a random row, and is a cube when each value is replaced by its rank. Rows
    that tie at its edge are all inside or all outside, whichever comes nearer to ``size``.
    """
    compute = require("pyarrow.compute", "bench")
    keys = table.rows.select(table.indexed).drop_null()
    ranks = [compute.rank(key, tiebreaker="min").to_numpy().astype(np.int64) for key in keys]
    queries = []
    for row in random.integers(len(keys), size=count):
        distances = reduce(np.maximum, (np.abs(rank - rank[row]) for rank in ranks))
        radius = np.partition(distances, size - 1)[size - 1]
        choices = [distances <= radius, distances < max(radius, 1)]
        inside = min(choices, key=lambda chosen: abs(int(chosen.sum()) - size))
        ends = [compute.min_max(key).as_py() for key in keys.filter(inside)]
        ranges = [(end["min"], end["max"]) for end in ends]
        queries.append(Query(dict(zip(table.indexed, ranges, strict=True))))
    return queries
