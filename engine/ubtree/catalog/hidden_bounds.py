"""An indexed geometry as its tree sees it: four hidden columns, which make two extents.

They follow the table's own columns, and come before any that its kind adds. So to a kind, a table
with geometries is one of boxes. If the geometry has tiles, the columns of those follow its four.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ubtree.catalog.dimensions import Dimension, Entry, Extent, columns_of, name_of
from ubtree.columns import Column, Schema
from ubtree.columns.base import brief
from ubtree.columns.geometry import GeometryType
from ubtree.columns.parsing import FLOAT64, parse_type
from ubtree.query.geometry.locations import HiddenColumns
from ubtree.query.geometry.tiling import TILES_A_WORD

_WORD = parse_type("uint64")


@dataclass(frozen=True)
class BoundsExtent(Extent):
    """The x or the y of a geometry's bounding box."""

    weight: float = 1


class Expanded(NamedTuple):
    schema: Schema
    entries: tuple[Entry, ...]
    """Each has a key map."""
    origins: tuple[Entry, ...]
    """For each of those, the entry of the table's index that it stands for."""
    extents: dict[str, tuple[str, str]]
    """The names of the two extents of each indexed geometry."""
    columns: tuple[HiddenColumns, ...]


def expanded(schema: Schema, entries: Sequence[Entry]) -> Expanded:
    columns, taken = list(schema), {*schema.names, *map(name_of, entries)}
    pairs: list[tuple[Entry, Entry]] = []
    extents, positions = {}, []

    def fresh(part: str, owner: str) -> str:
        name = f"{part} of {owner[:200]}"
        while name in taken:
            name += "'"
        taken.add(name)
        return name

    for entry in entries:
        name = columns_of(entry)[0]
        if not isinstance(schema[schema.position(name)].type, GeometryType):
            if isinstance(entry, Dimension) and entry.tiles:
                raise TypeError(f"tiles are for geometries, and column {brief(name)} holds none")
            pairs.append((entry, entry))
            continue
        if not isinstance(entry, Dimension) or entry.domain is not None:
            raise TypeError(f"the geometry {brief(name)} has no domain, and is no end of an extent")
        bounds, words = len(columns), -(-entry.tiles // TILES_A_WORD)
        extents[name] = fresh("x", name), fresh("y", name)
        for axis, extent in zip("xy", extents[name], strict=True):
            low, high = fresh(f"{axis}min", name), fresh(f"{axis}max", name)
            columns += [Column(low, FLOAT64), Column(high, FLOAT64)]
            pairs.append((BoundsExtent(extent, low, high, weight=entry.weight), entry))
        tiling = range(len(columns), len(columns) + words)
        columns += [Column(fresh(f"tiles {word}", name), _WORD) for word in range(words)]
        positions.append(HiddenColumns(schema.position(name), bounds, tiling))
    placed, origins = zip(*pairs, strict=True)
    whole = Schema(columns) if positions else schema
    return Expanded(whole, placed, origins, extents, tuple(positions))
