"""The entries of a table's index, as a caller gives them and as the file keeps them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ubtree.columns import Schema
from ubtree.columns.base import brief, check_comparable
from ubtree.columns.geometry import GeometryType
from ubtree.columns.schema import check_names
from ubtree.interop.arguments import check_flag, check_number, whole_number
from ubtree.query.geometry.tiling import MOST_TILES

MAX_DIMENSIONS = 16
ENTRY_FIELDS = ("column", "weight", "tiles", "extent", "low", "high", "open_ended")


@dataclass(frozen=True)
class Dimension:
    """An indexed `column`, with hints on how to cluster by it.

    `domain` is its expected `(low, high)`; without one, the distribution is learned from the data.
    A column of twice the `weight` gets twice as many of the leading address bits. Both only steer
    the clustering: values outside the domain are stored and found like any other.

    For a geometry, `tiles` keeps a quadtree of so many tiles in the row of each long shape, at two
    bits a tile. Many conditions are then settled without reading the shape.
    """

    column: str
    domain: tuple[Any, Any] | None = None
    weight: float = 1
    tiles: int = field(default=0, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.column, str):
            raise TypeError(f"a dimension is named by a column, not by {brief(self.column)}")
        check_number(f"the weight of {self.column!r}", self.weight, 1e-6, 1e6)
        whole_number(f"the tiles of {self.column!r}", self.tiles, 0, MOST_TILES)
        domain: Any = self.domain
        if domain is not None and not (isinstance(domain, tuple | list) and len(domain) == 2):
            raise TypeError(f"the domain of {self.column!r} must be a pair (low, high)")


@dataclass(frozen=True)
class Extent:
    """One side of a box, or a time interval, which conditions call by `name`.

    It runs from `low_column` to `high_column`, which have one type; a row with `low > high` is
    refused. A row with a null or NaN end lies in no range, unless `open_ended` makes that mean no
    limit.

    Example:
        >>> stay = ubtree.Extent("stay", "arrival", "departure")
        >>> guests = {"arrival": [1, 5], "departure": [4, 9]}
        >>> db.create_table("guests", guests, index=[stay]).count({"stay": (3, 4)})
        1
    """

    name: str
    low_column: str
    high_column: str
    open_ended: bool = False

    def __post_init__(self) -> None:
        for name in (self.name, self.low_column, self.high_column):
            check_names([name])
        check_flag("open_ended", self.open_ended)


Entry = Dimension | Extent


class Secondary(NamedTuple):
    """A secondary index."""

    columns: tuple[str, ...]
    unique: bool


def parse_secondary(
    columns: Any, unique: Any, schema: Schema, position: Callable[[str], int]
) -> Secondary:
    names = (columns,) if isinstance(columns, str) else columns
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise TypeError(f"columns is a column name or a list of such, not {brief(columns)}")
    if not 1 <= len(names) <= MAX_DIMENSIONS:
        raise ValueError(f"an index has 1 to {MAX_DIMENSIONS} columns, not {len(names)}")
    chosen = schema.select(map(position, names))
    for name, kind in chosen:
        if isinstance(kind, GeometryType):
            raise TypeError(f"the geometry {brief(name)} can only be in the table's own index")
        check_comparable(name, kind, "indexed")
    return Secondary(chosen.names, check_flag("unique", unique))


def name_of(entry: Entry) -> str:
    return entry.name if isinstance(entry, Extent) else entry.column


def columns_of(entry: Entry) -> tuple[str, ...]:
    return (entry.low_column, entry.high_column) if isinstance(entry, Extent) else (entry.column,)


def parse_index(index: Any) -> tuple[Entry, ...]:
    if isinstance(index, str | Entry):
        index = [index]
    if not isinstance(index, Sequence):
        raise TypeError(f"index is a list of column names, not {brief(index)}")
    if not 1 <= len(index) <= MAX_DIMENSIONS:
        raise ValueError(f"an index has 1 to {MAX_DIMENSIONS} dimensions, not {len(index)}")
    entries = tuple(entry if isinstance(entry, Entry) else Dimension(entry) for entry in index)
    columns = [column for entry in entries for column in columns_of(entry)]
    if len(set(columns)) < len(columns):
        raise ValueError("the index names a column twice")
    return entries


def check_index(entries: Sequence[Entry], schema: Schema) -> None:
    taken = set(schema.names)
    for entry in entries:
        types = [schema[schema.position(column)].type for column in columns_of(entry)]
        if not isinstance(types[0], GeometryType):  # which is indexed by its bounds
            check_comparable(columns_of(entry)[0], types[0], "indexed")
        if not isinstance(entry, Extent):
            continue
        if entry.name in taken:
            raise ValueError(f"the extent {brief(entry.name)} needs a name of its own")
        if types[0] != types[1]:
            raise TypeError(
                f"the ends of the extent {brief(entry.name)} must have one type, not {types[0]} "
                f"and {types[1]}; give it in schema="
            )
        taken.add(entry.name)


def entry_to_json(entry: Entry) -> dict[str, Any]:
    """A declared domain lives on in its key map."""
    if isinstance(entry, Dimension):
        tiles = {"tiles": int(entry.tiles)} if entry.tiles else {}
        return {"column": entry.column, "weight": float(entry.weight), **tiles}
    return {
        "extent": entry.name,
        "low": entry.low_column,
        "high": entry.high_column,
        "open_ended": bool(entry.open_ended),
    }


def entry_from_json(stored: dict[str, Any]) -> Entry:
    if "extent" in stored:
        return Extent(stored["extent"], stored["low"], stored["high"], stored["open_ended"])
    return Dimension(stored["column"], weight=stored["weight"], tiles=stored.get("tiles", 0))
