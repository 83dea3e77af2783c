"""Writing all the rows of a table anew under another definition: other types, index or kind."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

from ubtree.catalog.definition import Definition, define
from ubtree.catalog.dimensions import Dimension, Entry, Extent, columns_of, parse_index
from ubtree.catalog.options import Options
from ubtree.columns import Column, Schema
from ubtree.columns.base import brief, build_vector
from ubtree.columns.batch import Batch
from ubtree.columns.category import CategoryType, value_type
from ubtree.columns.geometry import GeometryType
from ubtree.columns.schema import restate
from ubtree.columns.vector import Vector
from ubtree.indexes.table_state import TableState
from ubtree.interop.arguments import check_flag
from ubtree.query.reading import Reader
from ubtree.session.transactions import Session
from ubtree.trees.selector import Selector
from ubtree.trees.tree import Root
from ubtree.write.changes import emptied, new_load
from ubtree.write.load import Progress, store_definition

Conversion = Callable[[list[Vector]], Iterable[list[Vector]]]
"""From some rows with the old columns to the same rows with the new, in one or more pieces."""


def rewritten(
    session: Session,
    state: TableState,
    new: Definition,
    convert: Conversion = lambda vectors: [vectors],
    progress: Progress | None = None,
    fill: float | None = None,
) -> TableState:
    plan = state.plan
    fresh = TableState(store_definition(session, new, state.blob), new, Root(), 0)
    with new_load(session, fresh, progress) as load:
        for rows in Reader(session.pool, plan, state.root, Selector(), plan.all_columns):
            load.add_vectors(convert(rows._vectors()))
        emptied(session, state)
        return load.into(fresh, fill=fill)[0]


def like(
    old: Definition,
    schema: Schema,
    entries: tuple[Entry, ...] | None = None,
    options: Options | None = None,
) -> Definition:
    """That of an empty table. It keeps the declared domains of the columns that keep their type."""
    is_kept = entries is None
    if entries is None:  # a domain lives on in its key map
        entries = tuple(replace(e, domain=None) if type(e) is Dimension else e for e in old.entries)
    new = define(schema, entries, options or old.options, old.page_size, old.compresses)
    maps, learned = list(new.maps), list(new.learned)
    if is_kept and old.kind.uses_key_maps and new.interleaving.spare == old.interleaving.spare:
        for entry, was_learned, key_map in zip(
            old.expanded.entries, old.learned, old.maps, strict=True
        ):
            if isinstance(entry, Dimension) and not was_learned:
                name = entry.column
                if old.type_of(name) == new.type_of(name):
                    place = new.expanded.origins.index(replace(entry, domain=None))
                    maps[place], learned[place] = key_map, False
    secondaries = tuple(new.secondary(*secondary) for secondary in old.secondaries)
    return replace(new, maps=tuple(maps), learned=tuple(learned), secondaries=secondaries).checked()


def reclustered(
    old: Definition, index: Any, kind: str | None, unique: bool | None, own: Mapping[str, Any]
) -> Definition:
    """A unique key that is no longer the table's index goes on as a unique secondary index."""
    entries = None if index is None else parse_index(index)
    key = [column for entry in old.entries for column in columns_of(entry)]
    new_key = [column for entry in entries or old.entries for column in columns_of(entry)]
    has_same_key = set(key) == set(new_key)
    unique = old.options.unique and has_same_key if unique is None else check_flag("unique", unique)
    options = old.options.for_kind(old.options.kind if kind is None else kind, unique, new_key, own)
    new = like(old, old.schema, entries, options)
    if not old.options.unique or has_same_key:
        return new
    if any(isinstance(old.type_of(column), GeometryType) for column in key):
        raise ValueError(
            "the table's unique key has a geometry, which no secondary index can keep unique; "
            "first give it up, with reorganize(unique=False)"
        )
    kept = new.secondary(key, True)
    others = [secondary for secondary in new.secondaries if secondary.columns != kept.columns]
    return replace(new, secondaries=(*others, kept)).checked()


def with_column_cast(session: Session, state: TableState, name: str, spec: Any) -> TableState:
    from ubtree.interop.recasting import recast

    old = state.definition
    positions = [old.position(column) for column in _columns_to_cast(old, name)]
    source, target = old.schema[positions[0]].type, Schema.parse({name: spec})[0].type
    if isinstance(spec, str) and spec.strip().lower() == "category":
        target = source if isinstance(source, CategoryType) else CategoryType(source)
    if target == source:
        return state

    def converted(vector: Vector, what: str) -> Vector:
        try:
            return recast(value_type(source), vector, value_type(target))
        except (TypeError, ValueError) as error:
            raise restate(error, f"{what} cannot become {brief(str(target))}: {error}") from None

    def convert(vectors: list[Vector]) -> list[list[Vector]]:
        vectors = list(vectors)
        for at in positions:
            vectors[at] = converted(vectors[at], f"column {brief(old.schema.names[at])}")
        return [vectors]

    columns, defaults = list(old.schema), dict(old.schema.defaults)
    for position in positions:
        column = old.schema.names[position]
        columns[position] = Column(column, target)
        if defaults.get(column) is not None:
            cell, what = Batch(bytes([target.storage])), f"the default of {brief(column)}"
            cell.add([converted(build_vector(source.storage, [defaults[column]]), what)])
            defaults[column] = cell.cell(0, 0)
    return rewritten(session, state, like(old, Schema(columns, defaults)), convert)


def _columns_to_cast(definition: Definition, name: str) -> tuple[str, ...]:
    for entry in definition.entries:
        if isinstance(entry, Extent) and name == entry.name:
            return columns_of(entry)
        if isinstance(entry, Extent) and name in columns_of(entry):
            raise ValueError(
                f"column {brief(name)} is an end of the extent {brief(entry.name)}, and both ends "
                "have one type; to cast both, give the extent's name"
            )
    return (name,)
