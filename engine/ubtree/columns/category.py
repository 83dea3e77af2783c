"""The type of a column that pandas and Arrow see as categories."""

from __future__ import annotations

import json
from collections.abc import Iterable
from functools import cached_property
from itertools import pairwise
from typing import Any

from numpy.typing import NDArray

from ubtree.columns.base import ColumnType, Interval, arrow, brief, build_vector, common
from ubtree.columns.numeric import FloatType
from ubtree.columns.optional import require
from ubtree.columns.strings import TextType, UuidType
from ubtree.columns.vector import Storage, Stored, Vector


class CategoryType(ColumnType):
    """Stored as its ``values``, so a later row may bring a new category.

    ``categories`` holds the stored form of those known when the type was made, in their order. If
    ``ordered``, that is the order of the column, and all other values follow them by value.
    """

    values: ColumnType
    categories: tuple[Stored, ...]
    ordered: bool

    def __init__(
        self, values: ColumnType, categories: Iterable[Stored | None] = (), ordered: bool = False
    ) -> None:
        if isinstance(values, CategoryType):
            raise ValueError("the values of a category cannot be categories")
        if not can_be_category(values):
            raise ValueError(f"the values of a category cannot be of {brief(str(values))}")
        # Neither a null nor NaN is a category, and Arrow allows repeats where pandas does not.
        known = tuple(dict.fromkeys(c for c in categories if c is not None and c == c))
        parts = [str(values)]
        if ordered:
            parts.append("ordered")
        if known:
            parts.append(json.dumps([_to_json(values, c) for c in known], ensure_ascii=False))
        text = f"category({', '.join(parts)})"
        ranks = {category: rank for rank, category in enumerate(known)} if ordered else {}
        super().__init__(
            text, values.storage, values=values, categories=known, ordered=ordered, ranks=ranks
        )

    @classmethod
    def from_listing(cls, values: ColumnType, listing: str, ordered: bool) -> CategoryType:
        """The type whose text has this JSON list of categories."""
        try:
            return cls(values, [_from_json(values, item) for item in json.loads(listing)], ordered)
        except (TypeError, ValueError, OverflowError, RecursionError) as error:
            raise ValueError(f"{brief(listing)} is no list of categories: {error}") from None

    def store(self, value: Any) -> Stored | None:
        return self.values.store(value)

    def restore(self, stored: Any) -> object:
        return self.values.restore(stored)

    def interval(
        self, low: Any, high: Any, low_closed: bool = True, high_closed: bool = True
    ) -> Interval | None:
        return self.values.interval(low, high, low_closed, high_closed)

    def intervals(
        self, low: Any, high: Any, low_closed: bool = True, high_closed: bool = True
    ) -> list[Interval]:
        first, last = self._rank(low), self._rank(high)
        if (first is None and last is None) or low is high:
            return super().intervals(low, high, low_closed, high_closed)
        if first is not None and last is not None and first > last:
            raise ValueError(f"the range is reversed: {brief(low)} comes after {brief(high)}")
        start = 0 if first is None else first + (not low_closed)
        if last is None:
            ends = [None, *map(self.restore, sorted(self.categories[:start])), None]
            ranked = [self.values.interval(*pair, False, False) for pair in pairwise(ends)]
        else:
            wanted = map(self.restore, sorted(self.categories[start : last + high_closed]))
            ranked = [self.values.interval(value, value) for value in wanted]
        # A bound that is no category compares by value.
        by_value = self.values.interval(
            low if first is None else None, high if last is None else None, low_closed, high_closed
        )
        return [found for each in ranked if (found := common(self.storage, each, by_value))]

    def _rank(self, bound: Any) -> int | None:
        try:
            stored = self.store(bound) if self.ranks else None
        except (TypeError, ValueError):
            return None
        return None if stored is None else self.ranks.get(stored)

    def prefix(self, text: Any) -> tuple[bytes, bytes | None]:
        return self.values.prefix(text)

    def to_numpy(self, vector: Vector) -> NDArray[Any]:
        return self.values.to_numpy(vector)

    def arrow_type(self) -> Any:
        pa = arrow()
        return pa.dictionary(pa.int32(), self.values.arrow_type(), self.ordered)

    def to_arrow(self, vector: Vector) -> Any:
        pa, compute = arrow(), require("pyarrow.compute", "arrow")
        values = self.values.to_arrow(vector)
        dictionary = self.values.to_arrow(self._known)
        codes = compute.index_in(values, value_set=dictionary)
        if codes.null_count > values.null_count:
            # Sorted, so that the order of the rows does not show in the order of the categories.
            later = values.filter(codes.is_null()).drop_null().unique().sort()
            dictionary = pa.concat_arrays([dictionary, later])
            codes = compute.index_in(values, value_set=dictionary)
        return pa.DictionaryArray.from_arrays(codes, dictionary, ordered=self.ordered, safe=False)

    @cached_property
    def _known(self) -> Vector:
        return build_vector(self.storage, self.categories)


def can_be_category(values: ColumnType) -> bool:
    """Arrow makes no dictionary of the other types."""
    return values.comparable and not isinstance(values, UuidType)


def value_type(column: ColumnType) -> ColumnType:
    """The type of the values in a column, whether or not they are categories."""
    return column.values if isinstance(column, CategoryType) else column


def _to_json(values: ColumnType, stored: Stored) -> object:
    if isinstance(stored, bytes):
        return stored.decode() if isinstance(values, TextType) else stored.hex()
    return stored


def _from_json(values: Any, item: Any) -> Stored | None:
    if isinstance(values, TextType | FloatType):
        return values.store(item)
    if values.storage is Storage.BYTES:
        stored: Stored | None = values.store(values.restore(bytes.fromhex(item)))
        return stored
    if not (isinstance(item, int) and values.minimum <= item <= values.maximum):
        raise ValueError(f"{brief(item)} is not a stored value of {values}")
    return int(item)
