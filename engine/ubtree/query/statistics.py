"""The aggregates that no running total gives: median, variance, distinct values, wide decimals.

Each reads its column in the order of the groups, in bounded memory. The sizes of the groups are
known by then, and so are their counts of values, which come before the nulls in a sorted group.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ubtree.columns.base import build_vector, stored_values
from ubtree.columns.vector import Storage, Vector
from ubtree.columns.wide_decimal import MAX_WIDE_DIGITS, WideDecimalType, encoded, unscaled
from ubtree.query.outputs import Output

Counts = NDArray[np.int64]


class Stretch(NamedTuple):
    """Consecutive values of the column, none of them null or NaN."""

    values: NDArray[Any]
    starts: Counts
    """Where the values of each of `groups` start."""
    groups: Counts
    ranks: Counts
    """How many values of each of `groups` came before these."""

    @property
    def lengths(self) -> Counts:
        return np.diff(self.starts, append=len(self.values))


def stretches(vectors: Iterable[Vector], sizes: Counts) -> Iterator[Stretch]:
    """`sizes` has the number of rows of each group."""
    ends, seen, done = np.cumsum(sizes), np.zeros(len(sizes), np.int64), 0
    for vector in vectors:
        first, last = np.searchsorted(ends, [done, done + vector.rows - 1], "right")
        groups = np.arange(first, last + 1)
        starts = np.maximum(ends[groups] - sizes[groups] - done, 0)
        values, done = cells_of(vector), done + vector.rows
        missing = vector.nulls
        if values.dtype.kind == "f":
            missing = np.isnan(values) if missing is None else missing | np.isnan(values)
        if missing is not None and missing.any():
            lengths = np.add.reduceat(~missing, starts, dtype=np.int64)
            starts = (np.cumsum(lengths) - lengths)[lengths > 0]
            values, groups = values[~missing], groups[lengths > 0]
        if len(values):
            stretch = Stretch(values, starts, groups, seen[groups])
            seen[groups] += stretch.lengths
            yield stretch


def cells_of(vector: Vector) -> NDArray[Any]:
    """An array that compares as the stored values do."""
    if vector.offsets is None:
        return vector.values
    return np.fromiter(stored_values(vector), object, vector.rows)


class Statistic:
    """Takes in the stretches of one column. `counts` has the number of values of each group."""

    needs_order = True
    """Whether the values must rise within each group."""

    def __init__(self, output: Output, counts: Counts) -> None:
        assert output.source is not None
        self.output, self.counts, self.dtype = output, counts, output.source.storage.dtype
        self.factor = getattr(output.source, "factor", 1)

    def add(self, stretch: Stretch) -> None:
        raise NotImplementedError

    def result(self) -> Vector:
        raise NotImplementedError


class Distinct(Statistic):
    def __init__(self, output: Output, counts: Counts) -> None:
        super().__init__(output, counts)
        self._found = np.zeros(len(counts), np.int64)
        self._last: Any = None

    def add(self, stretch: Stretch) -> None:
        values = stretch.values
        is_new = np.append(True, values[1:] != values[:-1])
        is_new[stretch.starts] = True
        is_new[0] = not stretch.ranks[0] or values[0] != self._last
        self._found[stretch.groups] += np.add.reduceat(is_new, stretch.starts, dtype=np.int64)
        self._last = values[-1]

    def result(self) -> Vector:
        return Vector(self._found)


class Median(Statistic):
    def __init__(self, output: Output, counts: Counts) -> None:
        super().__init__(output, counts)
        self._middles = np.zeros((2, len(counts)), self.dtype)

    def add(self, stretch: Stretch) -> None:
        counts, lengths = self.counts[stretch.groups], stretch.lengths
        for middle, rank in zip(self._middles, ((counts - 1) // 2, counts // 2), strict=True):
            place = rank - stretch.ranks
            here = (place >= 0) & (place < lengths)
            middle[stretch.groups[here]] = stretch.values[(stretch.starts + place)[here]]

    def result(self) -> Vector:
        low, high = self._middles
        if self.dtype.kind == "f":
            low, high = self._middles.astype(np.float64)
            with np.errstate(all="ignore"):
                values = np.where(np.isinf(low + high), low / 2 + high / 2, (low + high) / 2) + 0.0
        else:
            whole, half = (low & high) + ((low ^ high) >> 1), (low ^ high) & 1  # without overflow
            is_number = self.output.type.storage is Storage.F64
            values = (
                (whole.astype(np.float64) + half / 2) / self.factor if is_number else whole + half
            )
        return Vector(values, self.counts == 0)


class Spread(Statistic):
    """The variance or its root, by Chan's merging of means and squared deviations.

    Values count from the first of their group, so that large integers and times lose no digit.
    """

    needs_order = False

    def __init__(self, output: Output, counts: Counts) -> None:
        super().__init__(output, counts)
        self._origins = np.zeros(len(counts), self.dtype)
        self._means, self._squares = np.zeros((2, len(counts)))

    @np.errstate(all="ignore")
    def add(self, stretch: Stretch) -> None:
        values, starts, groups, before = stretch
        lengths = stretch.lengths
        self._origins[groups[before == 0]] = values[starts[before == 0]]
        offsets = _differences(values, np.repeat(self._origins[groups], lengths))
        means = np.add.reduceat(offsets, starts) / lengths
        offsets -= np.repeat(means, lengths)
        step, share = means - self._means[groups], lengths / (before + lengths)
        between = np.where(before > 0, step * step * before * share, 0)
        self._squares[groups] += np.add.reduceat(offsets * offsets, starts) + between
        self._means[groups] += step * share

    def result(self) -> Vector:
        values = self._squares / np.maximum(self.counts - 1, 1) / float(self.factor) ** 2
        if self.output.function == "std":
            values = np.sqrt(values)
        if self.output.type.storage is not Storage.F64:
            source, result = (
                getattr(kind, "step", 1) for kind in (self.output.source, self.output.type)
            )
            values = np.rint(values * (source // result))
            if (values >= 2.0**63).any():
                raise OverflowError(f"output {self.output.name!r} does not fit {self.output.type}")
            values = values.astype(np.int64)
        return Vector(values, self.counts < 2)


def _differences(values: NDArray[Any], origins: NDArray[Any]) -> Any:
    if values.dtype.kind == "f" or values.itemsize < 8:
        return values.astype(np.float64) - origins
    distances = (np.maximum(values, origins) - np.minimum(values, origins)).view(np.uint64)
    return np.where(values < origins, -1.0, 1.0) * distances


class WideDecimals(Statistic):
    """Any arithmetic on decimals of more than 18 digits, in Python's integers."""

    def __init__(self, output: Output, counts: Counts) -> None:
        super().__init__(output, counts)
        self.needs_order = output.function == "median"
        self._sums, self._squares = np.zeros((2, len(counts)), object)

    def add(self, stretch: Stretch) -> None:
        values, starts, groups, ranks = stretch
        digits = np.fromiter(map(unscaled, values), object, len(values))
        if self.needs_order:  # the sum is of the two in the middle
            counts = self.counts[groups]
            for place in ((counts - 1) // 2 - ranks, counts // 2 - ranks):
                here = (place >= 0) & (place < stretch.lengths)
                self._sums[groups[here]] += digits[(starts + place)[here]]
            return
        self._sums[groups] += np.add.reduceat(digits, starts)
        if self.output.function in ("std", "var"):
            self._squares[groups] += np.add.reduceat(digits * digits, starts)

    def result(self) -> Vector:
        totals = map(self._total, self.counts.tolist(), self._sums, self._squares)
        return build_vector(self.output.type.storage, list(totals))

    def _total(self, count: int, total: int, squares: int) -> Any:
        source: Any = self.output.source
        function, factor = self.output.function, source.digits.factor
        if count < (2 if function in ("std", "var") else 1):
            return None
        if function == "sum":
            if abs(total) >= 10**MAX_WIDE_DIGITS:
                raise OverflowError(f"output {self.output.name!r} does not fit {self.output.type}")
            return encoded(total)
        if function in ("mean", "median"):
            return total / (factor * (count if function == "mean" else 2))
        variance = (count * squares - total * total) / (count * (count - 1) * factor**2)
        return variance if function == "var" else variance**0.5


def statistic_for(output: Output) -> type[Statistic] | None:
    """None if a running total gives the output."""
    is_arithmetic = output.function not in ("count", "min", "max", "nunique")
    if is_arithmetic and isinstance(output.source, WideDecimalType):
        return WideDecimals
    return _STATISTICS.get(output.function)


_STATISTICS = {"median": Median, "nunique": Distinct, "std": Spread, "var": Spread}
