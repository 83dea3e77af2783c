"""Whether a table that exists is the one that `create_table(exist_ok=True)` describes."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ubtree.catalog.definition import Definition
from ubtree.catalog.dimensions import Dimension, Entry
from ubtree.catalog.options import Options
from ubtree.columns.base import brief
from ubtree.interop.arguments import names_of
from ubtree.interop.source_schema import Declared


def contradictions(
    table: Definition,
    entries: Sequence[Entry],
    options: Options,
    given: Collection[str],
    schema: Mapping[str, Any] | None,
    columns: Sequence[str] | None,
    defaults: Mapping[str, Any] | None,
    compress: bool,
) -> Iterator[str]:
    """`given` names the options that the call has set. The table may have further columns."""
    has, wants = _without_domains(table.entries), _without_domains(entries)
    if has != wants:
        yield f"its index is {_shown(has)}, not {_shown(wants)}"
    has_options, wanted = _flat(table.options), _flat(options)
    for name in ("kind", "unique", *given):
        if has_options.get(name) != wanted[name]:
            yield f"it has {name}={brief(has_options.get(name))}, not {brief(wanted[name])}"
    if table.compresses and table.packing is not None and not compress:
        yield "it is compressed"
    declared = Declared(schema)
    chosen = () if columns is None else names_of(columns, "columns")
    if defaults is not None and not isinstance(defaults, Mapping):
        raise TypeError(f"defaults is a dict from column to value, not {brief(defaults)}")
    types = dict(table.schema)
    for name in dict.fromkeys([*declared.types, *chosen, *(defaults or ())]):
        if name not in types:
            yield f"it has no column {brief(name)}"
        elif not declared.allows(name, types[name]):
            yield f"its column {brief(name)} is of {types[name]}, not {declared.types[name]}"
        elif defaults and name in defaults:
            stored = table.schema.with_defaults({name: defaults[name]}).defaults[name]
            if name not in table.schema.defaults:
                yield f"its column {brief(name)} has no default"
            elif repr(stored) != repr(table.schema.defaults[name]):  # NaN equals nothing
                yield f"the default of {brief(name)} is {brief(table.schema.default_of(name))}"


def _without_domains(entries: Sequence[Entry]) -> list[Entry]:
    """The file keeps of a domain only the key map that was made of it."""
    return [replace(e, domain=None) if isinstance(e, Dimension) else e for e in entries]


def _shown(entries: Sequence[Entry]) -> str:
    return str(
        [e.column if type(e) is Dimension and e == Dimension(e.column) else e for e in entries]
    )


def _flat(options: Options) -> dict[str, Any]:
    return {**vars(options), **options.own}
