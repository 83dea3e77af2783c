"""What a table is: its columns, index, options and key maps, and their stored form."""

from __future__ import annotations

import base64
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ubtree.columns import Schema
from ubtree.columns.base import brief
from ubtree.columns.schema import restate
from ubtree.curves import learning
from ubtree.curves.keymap import KeyMap
from ubtree.indexing import (
    Dimension,
    Entry,
    Extent,
    check_index,
    columns_of,
    entry_from_json,
    entry_to_json,
    name_of,
    parse_index,
)
from ubtree.options import Options
from ubtree.query.plan import Plan
from ubtree.trees.sampling import Sample
from ubtree.trees.tree import Ordering, Tree
from ubtree.vector import Storage


@dataclass(frozen=True, eq=False)
class Definition:
    """Immutable. New key maps make a new definition, which belongs to a rewritten tree.

    Each indexed column is an axis of the tree. An entry has one key map, for all its axes.
    """

    schema: Schema
    options: Options
    entries: tuple[Entry, ...]
    learned: tuple[bool, ...]
    """For each entry, whether its map follows the data."""
    maps: tuple[KeyMap, ...]
    interleaving: learning.Interleaving
    page_size: int

    @cached_property
    def sides(self) -> tuple[tuple[int, ...], ...]:
        """The one or two columns of each entry."""
        return tuple(tuple(map(self.schema.position, columns_of(entry))) for entry in self.entries)

    @property
    def columns(self) -> tuple[int, ...]:
        return tuple(column for side in self.sides for column in side)

    @property
    def index(self) -> tuple[str, ...]:
        return tuple(map(name_of, self.entries))

    @cached_property
    def plan(self) -> Plan:
        sides = [
            (name_of(entry), side[0], side[-1], isinstance(entry, Extent) and entry.open_ended)
            for entry, side in zip(self.entries, self.sides, strict=True)
        ]
        options, columns = self.options, self.columns
        tree = Tree(
            bytes(column.type.storage for column in self.schema),
            columns,
            [key_map for key_map, side in zip(self.maps, self.sides, strict=True) for _ in side],
            self.interleaving,
            page_size=self.page_size,
            ordering=_ordering(options),
            ordered=options.kind != "rstar",
            bounded=options.kind in ("bub", "rstar"),
            unique=options.unique,
            node_capacity=options.node_capacity,
            options=options.own,
            extents=[
                (columns.index(low), is_open) for _, low, high, is_open in sides if low != high
            ],
        )
        return Plan(self.schema, tree, sides)

    @property
    def tree(self) -> Tree:
        return self.plan.tree

    def learned_from(self, sample: Sample) -> Definition:
        def learn(old: KeyMap, side: Sequence[int]) -> KeyMap:
            values = np.concatenate([sample.values(column) for column in side])
            return learning.learn(Storage(old.storage), values, self.interleaving.spare)

        maps = zip(self.maps, self.sides, self.learned, strict=True)
        return replace(
            self, maps=tuple(learn(old, side) if learned else old for old, side, learned in maps)
        )

    def has_drifted_from(self, new: Definition) -> bool:
        pairs = zip(self.maps, new.maps, strict=True)
        return any(learning.has_drifted(*pair, self.interleaving.spare) for pair in pairs)

    def to_bytes(self) -> bytes:
        stored = {
            "schema": self.schema.to_json(),
            "options": asdict(self.options),
            "order": self.interleaving.order,
            "spare": self.interleaving.spare,
            "index": [
                entry_to_json(entry) | {"learned": learned} | _map_to_json(key_map)
                for entry, learned, key_map in zip(
                    self.entries, self.learned, self.maps, strict=True
                )
            ],
        }
        return json.dumps(stored, separators=(",", ":")).encode()

    @classmethod
    def from_bytes(cls, raw: bytes, page_size: int) -> Definition:
        """Damaged input raises some `Exception`, here or in `plan`."""
        stored = json.loads(raw)
        schema, index, spare = Schema.from_json(stored["schema"]), stored["index"], stored["spare"]
        entries = parse_index([entry_from_json(entry) for entry in index])
        check_index(entries, schema)
        if type(spare) is not int or not 2 <= spare <= 8:
            raise ValueError("a key has from 2 to 8 spare bits")
        return cls(
            schema,
            Options.parse(**stored["options"]),
            entries,
            tuple(bool(entry["learned"]) for entry in index),
            tuple(
                _map_from_json(_type_of(schema, entry).storage, raw_entry)
                for entry, raw_entry in zip(entries, index, strict=True)
            ),
            learning.Interleaving(tuple(stored["order"]), spare),
            page_size,
        )


def define(
    schema: Schema, entries: tuple[Entry, ...], options: Options, page_size: int
) -> Definition:
    """A new table, whose maps have yet to see a row."""
    check_index(entries, schema)
    interleaving = _interleaving(entries, options)
    maps = tuple(_first_map(schema, entry, interleaving.spare) for entry in entries)
    learned = tuple(
        _ordering(options) != Ordering.KEY_ORDER and getattr(entry, "domain", None) is None
        for entry in entries
    )
    return Definition(schema, options, entries, learned, maps, interleaving, page_size)


def _ordering(options: Options) -> Ordering:
    if options.kind == "btree":
        return Ordering.KEY_ORDER
    return Ordering.HILBERT_ORDER if options.own.get("curve") == "hilbert" else Ordering.Z_ORDER


def _interleaving(entries: Sequence[Entry], options: Options) -> learning.Interleaving:
    names = [column for entry in entries for column in columns_of(entry)]
    weights = [float(getattr(entry, "weight", 1)) for entry in entries for _ in columns_of(entry)]
    curve = options.own.get("curve", "z")
    if isinstance(curve, str):
        return learning.interleave(weights, even=curve == "hilbert")
    for name in curve:
        if name not in names:
            raise KeyError(f"curve names {brief(name)}, which is not an indexed column")
    return learning.interleave(weights, leading=[names.index(name) for name in curve])


def _type_of(schema: Schema, entry: Entry) -> Any:
    return schema[schema.position(columns_of(entry)[0])].type


def _first_map(schema: Schema, dimension: Entry, spare: int) -> KeyMap:
    kind = _type_of(schema, dimension)
    if not isinstance(dimension, Dimension) or dimension.domain is None:
        return learning.learn(kind.storage, np.empty(0, kind.storage.dtype), spare)
    try:
        ends = None if None in dimension.domain else kind.interval(*dimension.domain)
        if ends is None or any(isinstance(end, float) and math.isinf(end) for end in ends):
            raise ValueError("it must have two finite ends and hold a value of the column's type")
    except (TypeError, ValueError) as error:
        raise restate(error, f"the domain of {dimension.column!r}: {error}") from None
    return learning.linear(kind.storage, ends[0], ends[1], spare)


def _wide_type(storage: Storage) -> str:
    return f"<{storage.dtype.kind}8"


def _map_to_json(key_map: KeyMap) -> dict[str, Any]:
    def text(raw: bytes) -> str:
        return base64.b64encode(raw).decode()

    storage = Storage(key_map.storage)
    knots: Any = key_map.knots
    return {
        "knots": [text(knot) for knot in knots]
        if storage is Storage.BYTES
        else text(np.array(knots, _wide_type(storage)).tobytes()),
        "positions": text(np.array(key_map.positions, "<u8").tobytes()),
    }


def _map_from_json(storage: Storage, entry: Mapping[str, Any]) -> KeyMap:
    if storage is Storage.BYTES:
        knots = [base64.b64decode(knot) for knot in entry["knots"]]
    else:
        knots = np.frombuffer(base64.b64decode(entry["knots"]), _wide_type(storage)).tolist()
    positions = np.frombuffer(base64.b64decode(entry["positions"]), "<u8").tolist()
    return KeyMap(storage, knots, positions)
