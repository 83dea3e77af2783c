"""What a table is: its columns, index, options and key maps, and their stored form."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property

import numpy as np

from ubtree.catalog import versions
from ubtree.catalog.axes import (
    Axes,
    blank_map,
    first_map,
    interleaving_of,
    map_from_json,
    map_to_json,
    sides_of,
    type_of,
    weights_of,
)
from ubtree.catalog.dimensions import (
    ENTRY_FIELDS,
    Entry,
    Extent,
    Secondary,
    check_index,
    columns_of,
    entry_from_json,
    entry_to_json,
    name_of,
    parse_index,
    parse_secondary,
)
from ubtree.catalog.hidden_bounds import Expanded, expanded
from ubtree.catalog.history import FIELDS as HISTORY_FIELDS
from ubtree.catalog.history import History, defaults_from_json, defaults_to_json
from ubtree.catalog.kinds import KINDS
from ubtree.catalog.kinds.kind import Kind
from ubtree.catalog.options import Options
from ubtree.codecs.packing import FIELDS as PACKING_FIELDS
from ubtree.codecs.packing import Packing
from ubtree.columns import Schema
from ubtree.columns.base import ColumnType, brief
from ubtree.columns.vector import Storage
from ubtree.curves import learning
from ubtree.curves.keymap import KeyMap
from ubtree.indexes import bins
from ubtree.indexes.bitmap_encodings import ENCODINGS
from ubtree.indexes.bitmaps import Bitmaps
from ubtree.indexes.entries import Index, compound_tree
from ubtree.indexes.geometry_bounds import GeometryBounds
from ubtree.indexes.heap import MOST_ROWS
from ubtree.query.geometry.locations import Locations
from ubtree.query.plan import Plan
from ubtree.storage.page_history import PageHistory
from ubtree.trees.sampling import Sample
from ubtree.trees.tree import Ordering, Root, Tree

_FIELDS = (
    "schema",
    "options",
    "order",
    "spare",
    "index",
    "secondaries",
    "edges",
    "hidden",
    "packing",
    "defaults",
    "history",
)


@dataclass(frozen=True, eq=False)
class Definition:
    """Immutable. New key maps make a new definition, which belongs to a rewritten tree.

    The record of its kind says which axes the index becomes, and which trees the table has. An
    entry of the index has one key map, for all its axes. A geometry counts as two entries.
    """

    schema: Schema
    options: Options
    entries: tuple[Entry, ...]
    learned: tuple[bool, ...]
    """For each entry, whether its map follows the data."""
    maps: tuple[KeyMap, ...]
    interleaving: learning.Interleaving
    page_size: int
    secondaries: tuple[Secondary, ...] = ()
    edges: tuple[bins.Edges, ...] = ()
    """Those of the bins of each indexed column, if the table has bitmaps."""
    hidden_maps: tuple[KeyMap, ...] = ()
    """One for each hidden column of `_axes`."""
    packing: Packing | None = None
    """None if its pages are plain, as in format 1."""
    compresses: bool = True
    """Whether `reorganize` packs them. It is False only where the user has said so."""
    history: History | None = None
    """None unless a column has been added or dropped while there were rows."""

    @property
    def kind(self) -> Kind:
        return KINDS[self.options.kind]

    @property
    def learns(self) -> bool:
        return any(self.learned) or self.options.transform != "endpoints"

    @cached_property
    def expanded(self) -> Expanded:
        """The columns and entries as the kind sees them, with the bounds of geometries."""
        return expanded(self.schema, self.entries)

    @cached_property
    def _axes(self) -> Axes:
        return _axes_of(self.expanded, self.options)

    @property
    def hidden(self) -> Mapping[str, Storage]:
        """The columns that follow the table's own in the tree of its rows."""
        added = list(self.expanded.schema)[len(self.schema) :]
        bounds = {name: kind.storage for name, kind in added}
        if self.kind.numbers_rows:
            return {**bounds, "row number": Storage.U32}
        return {**bounds, **self._axes.hidden}

    @cached_property
    def sides(self) -> tuple[tuple[int, ...], ...]:
        """The one or two columns of each entry."""
        return sides_of(self.schema, self.entries)

    @property
    def columns(self) -> tuple[int, ...]:
        return tuple(column for side in self.sides for column in side)

    @cached_property
    def mapped_sides(self) -> tuple[tuple[int, ...], ...]:
        """The columns of each key map. They are `sides`, but for geometries."""
        return sides_of(self.expanded.schema, self.expanded.entries)

    @property
    def _mapped_columns(self) -> tuple[int, ...]:
        return tuple(column for side in self.mapped_sides for column in side)

    @property
    def index(self) -> tuple[str, ...]:
        return tuple(map(name_of, self.entries))

    def position(self, name: str) -> int:
        """Where a column is, for the calls that cannot take an extent in its place."""
        for entry in self.entries:
            if isinstance(entry, Extent) and entry.name == name:
                raise KeyError(
                    f"{brief(name)} is an extent, and here a column is needed; its ends are "
                    f"{brief(entry.low_column)} and {brief(entry.high_column)}"
                )
        return self.schema.position(name)

    def type_of(self, name: str) -> ColumnType:
        return self.schema[self.position(name)].type

    def secondary(self, columns: object, unique: object) -> Secondary:
        return parse_secondary(columns, unique, self.schema, self.position)

    @cached_property
    def plan(self) -> Plan:
        kind, own = self.kind, self.options.own
        tree = self._heap() if kind.numbers_rows else self._tree(self._mapped_entries)
        keys = [
            (tuple(map(self.schema.position, columns)), unique)
            for columns, unique in self.secondaries
        ]
        if self.options.unique and not tree.unique:
            keys.append((self.columns, True))
        keys += [(key, False) for key in kind.auxiliary_keys(self._axes)]
        capacity, bitmaps = self.options.node_capacity, None
        indexes = [Index(tree, key, unique, self.page_size, capacity) for key, unique in keys]
        if kind.has_bitmaps:
            binned = self._mapped_columns
            bitmaps = Bitmaps(tree, binned, self.edges, own["encoding"], self.page_size)
        deriver = kind.deriver(tree, self._axes, own)
        if self.expanded.columns:
            deriver = GeometryBounds(self.expanded.columns, deriver)
        sides = _plan_sides(self.entries, self.sides)
        return Plan(self.schema, tree, sides, deriver, indexes, bitmaps)

    @property
    def _mapped_entries(self) -> list[tuple[str, int, int, bool]]:
        return _plan_sides(self.expanded.entries, self.mapped_sides)

    @cached_property
    def locations(self) -> Locations:
        own = plan = self.plan
        if self.expanded.columns:
            others = own.deriver, own.indexes, own.bitmaps
            plan = Plan(self.expanded.schema, own.tree, self._mapped_entries, *others)
        return Locations(own, plan, self.expanded.extents, self.expanded.columns)

    @cached_property
    def geometry_names(self) -> frozenset[str]:
        return frozenset(self.locations.geometries)

    @property
    def _storages(self) -> bytes:
        """Those of the table's columns, then of the hidden ones."""
        return bytes([*(column.type.storage for column in self.schema), *self.hidden.values()])

    @property
    def _page_history(self) -> PageHistory | None:
        if self.history is None:
            return None
        return self.history.of_pages(self.schema, bytes(self.hidden.values()))

    def columns_in(self, epoch: int) -> tuple[bytes, tuple[int, ...]]:
        """The storages in a data page of this epoch, and each column's number today, or -1."""
        if self.history is None:
            return self._storages, tuple(range(len(self._storages)))
        return self.history.columns_in(epoch, bytes(self.hidden.values()))

    def _heap(self) -> Tree:
        number, options = [len(self.expanded.schema)], self.options
        least = options.own["min_fill"]
        return compound_tree(
            self._storages,
            number,
            self.page_size,
            options.node_capacity,
            min_fill=least,
            packing=self.packing,
            history=self._page_history,
        )

    def _tree(self, sides: Sequence[tuple[str, int, int, bool]]) -> Tree:
        kind, options, columns = self.kind, self.options, self._axes.columns
        maps = dict(zip(self._mapped_columns, self._axis_maps, strict=True))
        maps |= enumerate(self.hidden_maps, len(self.expanded.schema))
        # Different extents can share their midpoints and lengths, and geometries their bounds.
        unique = options.unique and options.transform == "endpoints" and not self.expanded.columns
        return Tree(
            self._storages,
            columns,
            [maps[column] for column in columns],
            self.interleaving,
            page_size=self.page_size,
            ordering=_curve_order(options.curve) if kind.uses_key_maps else Ordering.KEY_ORDER,
            ordered=kind.ordered,
            bounded=kind.bounded,
            unique=unique,
            node_capacity=options.node_capacity,
            options={**options.own, **kind.tree_options},
            extents=[
                (columns.index(low), is_open)
                for _, low, high, is_open in sides
                if low != high and not self._axes.hidden
            ],
            tie_columns=() if unique else self._tie_columns(),
            packing=self.packing,
            history=self._page_history,
        )

    def _tie_columns(self) -> list[int]:
        """What the first unique index adds to the axes, or else the first index of any kind."""
        for names, _ in sorted(self.secondaries, key=lambda secondary: not secondary.unique):
            columns = map(self.schema.position, names)
            if beyond := [column for column in columns if column not in self._axes.columns]:
                return beyond
        return []

    @property
    def _axis_maps(self) -> list[KeyMap]:
        pairs = zip(self.maps, self.mapped_sides, strict=True)
        return [key_map for key_map, side in pairs for _ in side]

    @property
    def tree(self) -> Tree:
        return self.plan.tree

    @cached_property
    def auxiliaries(self) -> tuple[Tree, ...]:
        """The trees beside that of the rows, as `TableState.auxiliaries` has their roots."""
        owners = [*self.plan.indexes, self.plan.bitmaps]
        return tuple(owner.tree for owner in owners if owner is not None)

    @cached_property
    def unique_columns(self) -> tuple[int, ...]:
        keys = [self.columns] if self.options.unique else []
        keys += [index.key_columns for index in self.plan.indexes if index.tree.unique]
        return tuple(dict.fromkeys(column for key in keys for column in key))

    @cached_property
    def sampled_tree(self) -> Tree:
        """One for the same rows, on the columns that there is something to learn of."""
        if self.plan.bitmaps is None:
            return self.tree
        return compound_tree(self._storages, self._mapped_columns, self.page_size)

    @cached_property
    def cluster(self) -> tuple[Tree, tuple[int, KeyMap] | None] | None:
        """The tree in whose order a heap takes the rows of a load, and a column to go first."""
        if (cluster := self.options.own.get("cluster")) is None:
            return None
        name, curve = (None, cluster) if isinstance(cluster, str) else cluster
        maps = dict(zip(self._mapped_columns, self._axis_maps, strict=True))
        weights = dict(zip(self._mapped_columns, weights_of(self.expanded.entries), strict=True))
        lead = None
        if name is not None:
            if (column := self.schema.position(name)) not in maps:
                raise KeyError(f"cluster names {brief(name)}, which is not an indexed column")
            lead = column, maps.pop(column)
        if curve == "compound" or not maps:
            return self.sampled_tree, None
        tree = Tree(
            self._storages,
            list(maps),
            list(maps.values()),
            learning.interleave([weights[column] for column in maps], even=curve == "hilbert"),
            page_size=self.page_size,
            ordering=_curve_order(curve),
            ordered=True,
            bounded=False,
            unique=False,
            node_capacity=None,
            options={},
        )
        return tree, lead

    def checked(self) -> Definition:
        """Raises if the options do not go with the columns."""
        _ = self.plan, self.sampled_tree, self.cluster
        return self

    def check_state(
        self, root: Root, auxiliaries: Sequence[Root], statistics: Mapping[str, int]
    ) -> None:
        if len(auxiliaries) != len(self.auxiliaries):
            raise ValueError("it has the wrong number of trees")
        if self.kind.numbers_rows and not (
            min(statistics.values(), default=0) >= 0
            and max(root.rows, statistics.get("covered", 0))
            <= statistics.get("numbered", 0)
            <= MOST_ROWS
        ):
            raise ValueError("its row numbers are out of range")
        # Those of bitmaps have a bit for each bin.
        if not self.kind.numbers_rows and not all(
            0 <= statistic < 2**64 for statistic in statistics.values()
        ):
            raise ValueError("a statistic is out of range")

    def learned_from(self, sample: Sample) -> Definition:
        def learn(old: KeyMap, side: Sequence[int]) -> KeyMap:
            values = np.concatenate([sample.values(column) for column in side])
            return learning.learn(Storage(old.storage), values, self.interleaving.spare)

        def learn_edges(column: int) -> bins.Edges:
            count = self.options.own["bins"] or ENCODINGS[self.options.own["encoding"]].default_bins
            return bins.learn_edges(Storage(self._storages[column]), sample.values(column), count)

        maps = zip(self.maps, self.mapped_sides, self.learned, strict=True)
        return replace(
            self,
            maps=tuple(learn(old, side) if learned else old for old, side, learned in maps),
            edges=tuple(map(learn_edges, self._mapped_columns if self.edges else ())),
            hidden_maps=tuple(
                learn(old, [column])
                for column, old in enumerate(self.hidden_maps, len(self.expanded.schema))
            ),
        )

    def has_drifted_from(self, new: Definition) -> bool:
        pairs = zip(self.maps + self.hidden_maps, new.maps + new.hidden_maps, strict=True)
        return any(learning.has_drifted(*pair, self.interleaving.spare) for pair in pairs)

    def to_bytes(self) -> bytes:
        stored = {
            "schema": self.schema.to_json(),
            "options": asdict(self.options),
            "order": self.interleaving.order,
            "spare": self.interleaving.spare,
            "index": [
                entry_to_json(entry) | {"learned": learned} | map_to_json(key_map)
                for entry, learned, key_map in zip(
                    self.expanded.origins, self.learned, self.maps, strict=True
                )
            ],
            "secondaries": self.secondaries,
            "edges": [bins.edges_to_json(edges) for edges in self.edges],
        }
        if self.hidden_maps:
            stored["hidden"] = list(map(map_to_json, self.hidden_maps))
        if self.packing is not None:
            stored["packing"] = self.packing.to_json()
        elif not self.compresses:
            stored["packing"] = None
        if self.schema.defaults:
            stored["defaults"] = defaults_to_json(self.schema)
        if self.history is not None:
            stored["history"] = self.history.to_json()
        return json.dumps(stored, separators=(",", ":")).encode()

    @classmethod
    def from_bytes(cls, raw: bytes, page_size: int) -> Definition:
        """Damaged input raises some `Exception`, here or in `plan`; newer input `FormatError`."""
        stored, what = json.loads(raw), "this table"
        versions.check_fields(what, stored, _FIELDS)
        schema = versions.stored_schema(what, stored["schema"])
        if "defaults" in stored:
            schema = Schema(schema, defaults_from_json(schema, stored["defaults"]))
        if (history := stored.get("history")) is not None:
            versions.check_fields(what, history, HISTORY_FIELDS)
        index, spare = stored["index"], stored["spare"]
        with versions.understood(what):
            options = Options.parse(**stored["options"])
        for entry in index:
            versions.check_fields(what, entry, (*ENTRY_FIELDS, "learned", "knots", "positions"))
        origins = tuple(map(entry_from_json, index))
        entries = parse_index(list(dict.fromkeys(origins)))
        check_index(entries, schema)
        if (whole := expanded(schema, entries)).origins != origins:
            raise ValueError("its key maps are not those of its index")
        if type(spare) is not int or not 2 <= spare <= 8:
            raise ValueError("a key has from 2 to 8 spare bits")
        if (packing := stored.get("packing")) is not None:
            versions.check_fields(what, packing, PACKING_FIELDS)
        axes = _axes_of(whole, options)
        hidden = zip(axes.hidden.values(), stored.get("hidden", ()), strict=True)
        binned = zip(_binned(whole, options), stored["edges"], strict=True)
        return cls(
            schema,
            options,
            entries,
            tuple(bool(entry["learned"]) for entry in index),
            tuple(
                map_from_json(type_of(whole.schema, entry).storage, raw_entry)
                for entry, raw_entry in zip(whole.entries, index, strict=True)
            ),
            learning.Interleaving(tuple(stored["order"]), spare),
            page_size,
            tuple(
                parse_secondary(names, unique, schema, schema.position)
                for names, unique in stored["secondaries"]
            ),
            tuple(bins.edges_from_json(storage, edges) for storage, edges in binned),
            tuple(map_from_json(storage, raw_map) for storage, raw_map in hidden),
            None if packing is None else Packing.from_json(packing),
            packing is not None or "packing" not in stored,
            None if history is None else History.from_json(history),
        ).checked()


def define(
    schema: Schema,
    entries: tuple[Entry, ...],
    options: Options,
    page_size: int,
    compress: bool = True,
) -> Definition:
    """A new table, whose maps have yet to see a row."""
    check_index(entries, schema)
    whole = expanded(schema, entries)
    axes = _axes_of(whole, options)
    interleaving = interleaving_of(whole.entries, axes.weights, options.curve)
    maps = tuple(first_map(whole.schema, entry, interleaving.spare) for entry in whole.entries)
    learned = tuple(
        KINDS[options.kind].uses_key_maps
        and getattr(entry, "domain", None) is None
        and (options.transform == "endpoints" or not isinstance(entry, Extent))
        for entry in whole.entries
    )
    edges = tuple(map(bins.first_edges, _binned(whole, options)))
    hidden_maps = tuple(blank_map(storage, interleaving.spare) for storage in axes.hidden.values())
    return Definition(
        schema,
        options,
        entries,
        learned,
        maps,
        interleaving,
        page_size,
        (),
        edges,
        hidden_maps,
        Packing() if compress else None,
        compress,
    ).checked()


def _axes_of(whole: Expanded, options: Options) -> Axes:
    return KINDS[options.kind].axes(whole.schema, whole.entries, options.own)


def _plan_sides(
    entries: Sequence[Entry], sides: Sequence[tuple[int, ...]]
) -> list[tuple[str, int, int, bool]]:
    return [
        (name_of(entry), side[0], side[-1], isinstance(entry, Extent) and entry.open_ended)
        for entry, side in zip(entries, sides, strict=True)
    ]


def _curve_order(curve: str | Sequence[str]) -> Ordering:
    """A bit permutation is a Z-curve with another interleaving."""
    return Ordering.HILBERT_ORDER if curve == "hilbert" else Ordering.Z_ORDER


def _binned(whole: Expanded, options: Options) -> list[Storage]:
    """The storage of each column that has bitmaps."""
    entries = whole.entries if KINDS[options.kind].has_bitmaps else ()
    return [type_of(whole.schema, entry).storage for entry in entries for _ in columns_of(entry)]
