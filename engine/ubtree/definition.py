"""What a table is: its columns, dimensions, options and key maps, and their stored form."""

from __future__ import annotations

import base64
import json
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ubtree.columns import Schema
from ubtree.columns.base import brief
from ubtree.columns.schema import restate
from ubtree.curves import learning
from ubtree.curves.keymap import KeyMap
from ubtree.query.plan import Plan
from ubtree.trees.sampling import Sample
from ubtree.trees.tree import Tree
from ubtree.vector import Storage

MAX_DIMENSIONS = 16
DEFAULT_FILL = 0.9
GAP_OPTIONS = ("min_region", "min_gap", "min_absolute_gap")
KIND_OPTIONS = {"bub": ("min_fill", *GAP_OPTIONS), "ub": ("min_fill",)}


@dataclass(frozen=True)
class Dimension:
    """An indexed column with an expected `(low, high)` and a share of the leading address bits.

    Both only steer the clustering: values outside the domain are stored and found like any other.
    """

    column: str
    domain: tuple[Any, Any] | None = None
    weight: float = 1

    def __post_init__(self) -> None:
        if not isinstance(self.column, str):
            raise TypeError(f"a dimension is named by a column, not by {brief(self.column)}")
        check_number(f"the weight of {self.column!r}", self.weight, 1e-6, 1e6)
        domain: Any = self.domain
        if domain is not None and not (isinstance(domain, tuple | list) and len(domain) == 2):
            raise TypeError(f"the domain of {self.column!r} must be a pair (low, high)")


def check_number(name: str, value: Any, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {brief(value)}")
    if not low <= float(value) <= high:
        raise ValueError(f"{name} must be from {low:g} to {high:g}, not {brief(value)}")
    return float(value)


def check_fill(fill: Any, default: float) -> float:
    return default if fill is None else check_number("fill", fill, 0.01, 1)


@dataclass(frozen=True)
class Options:
    kind: str
    unique: bool
    fill: float
    node_capacity: int | None
    min_fill: float
    min_region: float = 0.0
    min_gap: float = 0.3
    min_absolute_gap: float = 0.0

    @classmethod
    def parse(
        cls, kind: Any, unique: Any, fill: Any, node_capacity: Any, options: Mapping[str, Any]
    ) -> Options:
        if not isinstance(kind, str) or kind not in KIND_OPTIONS:
            raise ValueError(f"kind must be one of {', '.join(KIND_OPTIONS)}, not {brief(kind)}")
        if not isinstance(unique, bool | np.bool_):
            raise TypeError(f"unique must be True or False, not {brief(unique)}")
        if node_capacity is not None:
            if not isinstance(node_capacity, numbers.Integral):
                raise TypeError(f"node_capacity must be an integer, not {brief(node_capacity)}")
            node_capacity = int(check_number("node_capacity", node_capacity, 2, 2**30))
        least = 0.4 if kind == "bub" else 0.5
        base = cls(kind, bool(unique), check_fill(fill, DEFAULT_FILL), node_capacity, least)
        return base.changed(options)

    def changed(self, options: Mapping[str, Any]) -> Options:
        checked: dict[str, Any] = {}
        for name, value in options.items():
            if name not in KIND_OPTIONS[self.kind]:
                known = ", ".join(KIND_OPTIONS[self.kind])
                raise TypeError(f"kind {self.kind!r} has no option {name!r}; it has {known}")
            checked[name] = check_number(name, value, 0, 0.5 if name == "min_fill" else 1)
        return replace(self, **checked)


@dataclass(frozen=True, eq=False)
class Definition:
    """Immutable. New key maps make a new definition, which belongs to a rewritten tree."""

    schema: Schema
    options: Options
    columns: tuple[int, ...]
    weights: tuple[float, ...]
    declared: tuple[bool, ...]
    interleaving: learning.Interleaving
    maps: tuple[KeyMap, ...]
    page_size: int

    @cached_property
    def plan(self) -> Plan:
        options = self.options
        tree = Tree(
            bytes(column.type.storage for column in self.schema),
            self.columns,
            self.maps,
            self.interleaving,
            page_size=self.page_size,
            bounded=options.kind == "bub",
            unique=options.unique,
            node_capacity=options.node_capacity,
            min_fill=options.min_fill,
            gap_rule=(options.min_region, options.min_absolute_gap, options.min_gap),
        )
        return Plan(self.schema, tree)

    @property
    def tree(self) -> Tree:
        return self.plan.tree

    @property
    def index(self) -> tuple[str, ...]:
        return tuple(self.schema.names[column] for column in self.columns)

    def learned_from(self, sample: Sample) -> Definition:
        maps = [
            old if declared else learning.learn(Storage(old.storage), sample.values(column), spare)
            for old, declared, column, spare in zip(
                self.maps, self.declared, self.columns, self.interleaving.spare, strict=True
            )
        ]
        return replace(self, maps=tuple(maps))

    def has_drifted_from(self, new: Definition) -> bool:
        return any(map(learning.has_drifted, self.maps, new.maps, self.interleaving.spare))

    def to_bytes(self) -> bytes:
        dimensions = zip(
            self.columns, self.weights, self.declared, self.interleaving.spare, self.maps,
            strict=True,
        )  # fmt: skip
        stored = {
            "schema": self.schema.to_json(),
            "options": asdict(self.options),
            "order": self.interleaving.order,
            "dimensions": [
                {"column": column, "weight": weight, "declared": declared, "spare": spare}
                | _map_to_json(key_map)
                for column, weight, declared, spare, key_map in dimensions
            ],
        }
        return json.dumps(stored, separators=(",", ":")).encode()

    @classmethod
    def from_bytes(cls, raw: bytes, page_size: int) -> Definition:
        """Damaged input raises some `Exception`, here or in `plan`."""
        stored = json.loads(raw)
        schema, dimensions = Schema.from_json(stored["schema"]), stored["dimensions"]
        given = {field.name: stored["options"][field.name] for field in fields(Options)}
        extra = {name: given[name] for name in KIND_OPTIONS[given["kind"]]}
        columns = tuple(entry["column"] for entry in dimensions)
        spare = tuple(entry["spare"] for entry in dimensions)
        _check_columns(columns)
        if not all(type(bits) is int and 2 <= bits <= 8 for bits in spare):
            raise ValueError("a dimension has from 2 to 8 spare bits")
        return cls(
            schema,
            Options.parse(
                given["kind"], given["unique"], given["fill"], given["node_capacity"], extra
            ),
            columns,
            tuple(float(entry["weight"]) for entry in dimensions),
            tuple(bool(entry["declared"]) for entry in dimensions),
            learning.Interleaving(tuple(stored["order"]), spare),
            tuple(
                _map_from_json(schema[entry["column"]].type.storage, entry) for entry in dimensions
            ),
            page_size,
        )


def parse_index(index: Any) -> list[Dimension]:
    if isinstance(index, str | Dimension):
        index = [index]
    if not isinstance(index, Sequence):
        raise TypeError(f"index is a list of column names, not {brief(index)}")
    _check_columns(range(len(index)))
    return [entry if isinstance(entry, Dimension) else Dimension(entry) for entry in index]


def define(
    schema: Schema, dimensions: Sequence[Dimension], options: Options, page_size: int
) -> Definition:
    """A new table, whose maps have yet to see a row."""
    columns = tuple(schema.position(dimension.column) for dimension in dimensions)
    _check_columns(columns)
    weights = tuple(float(dimension.weight) for dimension in dimensions)
    interleaving = learning.interleave(weights)
    maps = [
        _first_map(schema, dimension, spare)
        for dimension, spare in zip(dimensions, interleaving.spare, strict=True)
    ]
    declared = tuple(dimension.domain is not None for dimension in dimensions)
    return Definition(
        schema, options, columns, weights, declared, interleaving, tuple(maps), page_size
    )


def _check_columns(columns: Sequence[int]) -> None:
    if not 1 <= len(columns) <= MAX_DIMENSIONS:
        raise ValueError(f"an index has 1 to {MAX_DIMENSIONS} dimensions, not {len(columns)}")
    if len(set(columns)) < len(columns):
        raise ValueError("the index names a column twice")


def _first_map(schema: Schema, dimension: Dimension, spare: int) -> KeyMap:
    kind = schema[schema.position(dimension.column)].type
    if dimension.domain is None:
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
