"""The data sets and trees of the thesis's chapter 6, grown by inserts or packed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

import ubtree
from ubtree_tools import datasets
from ubtree_tools.bench.contestants.base import as_tuples
from ubtree_tools.bench.papers.thesis_measures import cpu_timed
from ubtree_tools.bench.query_boxes import Box
from ubtree_tools.bench.runner import Run

Options = dict[str, Any]

GROWN: dict[str, Options] = {
    "ub": {"kind": "ub"},
    "bub": {"kind": "bub"},
    "rs": {"kind": "rstar", "reinsert": 0.0},
    "rs-30": {"kind": "rstar", "reinsert": 0.3},
}
PACKED: dict[str, Options] = {
    "ub": {"kind": "ub"},
    "bub": {"kind": "bub"},
    "rs-h": {"kind": "rstar", "packing": "hilbert"},
    "rs-z": {"kind": "rstar", "packing": "z"},
    "rs-str": {"kind": "rstar", "packing": "str"},
}
EAGER_BUB: Options = {"kind": "bub", "min_fill": 0.0, "min_gap": 0.2}
"""The thesis's bub-100-20: any region may be cut at a gap of a fifth, however unevenly."""
LABELS = (
    "rs is an R*-tree, rs-30 one that reinserts 30%, and rs-h, rs-z and rs-str are packed by "
    "Hilbert, Z and STR. bub-20 cuts at gaps of 20% and has no least fill."
)
# The places that the thesis's pages of 2 KiB and of 512 bytes hold.
GROWN_CAPACITY, PACKED_CAPACITY = 253, 61

_SIDE = 1 << 14
_PLACES = 144_136


@dataclass(frozen=True)
class Points:
    """Rows in random order, and the domain of each dimension."""

    data: datasets.Columns
    domains: Box

    @property
    def index(self) -> list[ubtree.Dimension]:
        # Learned key maps would drift and have a growing tree packed anew.
        return [ubtree.Dimension(name, domain) for name, domain in self.domains.items()]

    def anywhere(self, run: Run, count: int) -> list[Box]:
        """Points spread evenly over the domains, wherever the rows are."""
        random = run.random().spawn(1)[0]
        drawn = [
            random.uniform(*domain, count).astype(self.data[name].dtype).tolist()
            for name, domain in self.domains.items()
        ]
        return [self._box(point) for point in zip(*drawn, strict=True)]

    def stored(self, count: int) -> list[Box]:
        """The points of some rows."""
        columns = [self.data[name][:count].tolist() for name in self.domains]
        return [self._box(point) for point in zip(*columns, strict=True)]

    def _box(self, point: tuple[Any, ...]) -> Box:
        return {name: (value, value) for name, value in zip(self.domains, point, strict=True)}


def uniform(run: Run, dimensions: int, rows: int | None = None) -> Points:
    """Evenly spread points of 14 bits a dimension; the thesis has 5,000."""
    rows = rows or run.scaled(5_000, 500)
    # Not the stream that picks the queries, which would then fall on the rows.
    random = np.random.default_rng([run.seed, dimensions, 3])
    data = {
        name: random.integers(_SIDE, size=rows, dtype=np.int32) for name in "abcdefghk"[:dimensions]
    }
    return Points({"id": np.arange(rows), **data}, dict.fromkeys(data, (0, _SIDE - 1)))


def uniform_capacity(dimensions: int) -> int:
    """The rows, with a label of six bytes, that the thesis's page of 512 bytes holds."""
    return 500 // (4 * dimensions + 6)


def places(run: Run, rows: int = _PLACES) -> Points:
    """GeoNames' places, by default as many as the thesis has buildings."""
    rows = run.scaled(rows, 2_000)
    # The short list is much quicker to read.
    cities = datasets.cities(15_000 if rows <= 20_000 else 500)
    chosen = run.random().permutation(len(cities))[:rows]
    data = {name: cities[name].to_numpy()[chosen] for name in ("lon", "lat")}
    domains = {name: (values.min().item(), values.max().item()) for name, values in data.items()}
    run.report.note(f"{len(chosen):,} of GeoNames' places stand in for the thesis's buildings.")
    return Points({"id": np.arange(len(chosen)), **data}, domains)


class Built(NamedTuple):
    table: ubtree.Table
    seconds: float
    """Of CPU time."""
    stats: ubtree.Stats


def insert_all(db: ubtree.Database, table: ubtree.Table, data: datasets.Columns) -> Built:
    """Insert the rows one by one, in one transaction. Its commit is not timed."""
    rows, before = as_tuples(data), db.stats

    def insert() -> None:
        for row in rows:
            table.insert(row)

    with db.transaction():
        _, seconds = cpu_timed(insert)
    return Built(table, seconds, db.stats - before)


def grow(db: ubtree.Database, name: str, points: Points, **options: Any) -> Built:
    """A tree made by single inserts alone."""
    nothing = {column: values[:0] for column, values in points.data.items()}
    return insert_all(
        db,
        db.create_table(name, nothing, index=points.index, compress=False, **options),
        points.data,
    )


def pack(db: ubtree.Database, name: str, points: Points, **options: Any) -> ubtree.Table:
    """A tree made by one load, with full pages unless the options say otherwise."""
    return db.create_table(
        name, points.data, index=points.index, compress=False, **{"fill": 1.0, **options}
    )
