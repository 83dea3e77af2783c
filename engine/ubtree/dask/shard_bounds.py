"""The bounds of a shard: measuring them, and whether a condition reaches into them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree.catalog.dimensions import Extent, name_of
from ubtree.columns import Schema
from ubtree.columns.geometry import GeometryType
from ubtree.columns.vector import Vector
from ubtree.dask.manifest import BOUND_BYTES, Manifest, Shard
from ubtree.query.conditions import Where
from ubtree.query.relations import End, ends_for
from ubtree.query.value_lists import LONG_LIST, alternatives_in, listed_count, stored_values
from ubtree.query.value_ranges import ranges_of

Demand = list[tuple[str, End]]
"""What some columns must hold, all at once."""


def missing_in(vector: Vector) -> NDArray[np.bool_]:
    nulls = np.zeros(vector.rows, bool) if vector.nulls is None else vector.nulls
    return nulls | np.isnan(vector.values) if vector.values.dtype.kind == "f" else nulls


def comparable(vector: Vector) -> NDArray[Any]:
    """An array that sorts as the column does, but for text beyond BOUND_BYTES."""
    if vector.offsets is None:
        return vector.values
    raw, starts = vector.values.data, vector.offsets[:-1]
    stops = np.minimum(vector.offsets[1:], starts + BOUND_BYTES)
    pairs = zip(starts.tolist(), stops.tolist(), strict=True)
    return np.array([bytes(raw[start:stop]) for start, stop in pairs], dtype=object)


def measure(
    schema: Schema, indexed: Sequence[str], batches: Iterable[list[Vector]]
) -> tuple[dict[str, tuple[Any, Any]], list[str]]:
    """The `bounds` and `missing` of a shard with these rows."""
    ends: dict[str, list[Any]] = {}
    missing = set()
    for vectors in batches:
        for name, vector in zip(schema.names, vectors, strict=True):
            absent = missing_in(vector)
            if absent.any():
                missing.add(name)
            if name in indexed and not absent.all():
                values = comparable(vector)[~absent]
                ends.setdefault(name, []).extend(
                    values[[values.argmin(), values.argmax()]].tolist()
                )
    return {name: (min(values), max(values)) for name, values in ends.items()}, sorted(missing)


def touched(manifest: Manifest, where: Where | None) -> list[Shard]:
    """The shards that may hold a row of `where`, which a table has already accepted."""
    chosen: list[Shard] = []
    left = manifest.shards
    for box in where if isinstance(where, list) else [where or {}]:
        inside = left
        for choices in _choices(manifest, box):
            inside = [shard for shard in inside if any(_meets(shard, each) for each in choices)]
        if inside:
            chosen += inside
            files = {shard.file for shard in inside}
            left = [shard for shard in left if shard.file not in files]
    return sorted(chosen, key=lambda shard: shard.file)


def _choices(manifest: Manifest, box: Any) -> Iterator[list[Demand]]:
    """For each entry of the index that the box names, the demands of which one must be met."""
    schema = manifest.schema
    for entry in manifest.entries:
        columns = [name_of(entry)]
        if isinstance(entry, Extent):
            columns = [entry.low_column, entry.high_column]
        kind = schema[schema.position(columns[0])].type
        if isinstance(kind, GeometryType):
            continue  # the bounds of its bytes say nothing of its place
        if isinstance(entry, Extent) and entry.name in box:
            yield [
                [pair for pair in zip(columns, ends[:2], strict=True) if pair[1] is not None]  # type: ignore[misc]
                for condition in alternatives_in(kind, box[entry.name])
                for ends in ends_for(kind, entry.open_ended, condition)
            ]
        for name in columns:
            if name in box:
                yield [[(name, end)] for end in _ends(manifest, name, box[name])]


def _ends(manifest: Manifest, name: str, condition: Any) -> Iterator[End]:
    kind = manifest.schema[manifest.schema.position(name)].type
    is_long = (listed_count(condition) or 0) >= LONG_LIST
    if not is_long or (vectors := stored_values(kind, condition)) is None:
        ranges = ranges_of(kind, condition)
        yield End(None, ranges.nulls)
        yield from (End(interval, False) for interval in ranges.intervals)
        return
    yield End(None, any(missing_in(vector).any() for vector in vectors))
    values = np.sort(np.concatenate([comparable(each)[~missing_in(each)] for each in vectors]))
    # If a shard's bounds hold any of the values, they hold the first from its low end on.
    lows = [shard.bounds[name][0] for shard in manifest.shards if name in shard.bounds]
    places = np.unique(np.searchsorted(values, np.array(lows, values.dtype)))
    for value in values[places[places < len(values)]].tolist():
        yield End((value, value + b"\0" if isinstance(value, bytes) else value), False)


def _meets(shard: Shard, demand: Demand) -> bool:
    return all(
        (end.nulls and name in shard.missing) or _overlap(end.interval, shard.bounds.get(name))
        for name, end in demand
    )


def _overlap(interval: Any, bounds: Any) -> bool:
    if interval is None or bounds is None:
        return False
    (start, end), (low, high) = interval, bounds
    if isinstance(low, bytes):
        return bool(start[:BOUND_BYTES] <= high and (end is None or low < end))
    return bool(start <= high and low <= end)
