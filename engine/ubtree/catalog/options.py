"""The options of one table: those that all have, and those of its kind (catalog/kinds/)."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ubtree.catalog.kinds import KINDS
from ubtree.columns.base import brief
from ubtree.interop.arguments import check_choice, check_flag, check_number, in_words

LEAST_FILL = 0.01


def check_fill(fill: Any, default: float) -> float:
    return default if fill is None else check_number("fill", fill, LEAST_FILL, 1)


@dataclass(frozen=True)
class Options:
    kind: str
    unique: bool
    fill: float
    node_capacity: int | None
    own: Mapping[str, Any]
    """Every option of the kind."""

    @property
    def transform(self) -> str:
        return str(self.own.get("transform", "endpoints"))

    @property
    def curve(self) -> str | Sequence[str]:
        curve: str | Sequence[str] = self.own.get("curve", "z")
        return curve

    @property
    def measures(self) -> bool:
        """Whether the table keeps track of the lengths of its extents."""
        return self.transform != "endpoints" or bool(self.own.get("constrict"))

    @classmethod
    def parse(
        cls, kind: Any, unique: Any, fill: Any, node_capacity: Any, own: Mapping[str, Any]
    ) -> Options:
        kind = check_choice("kind", kind, tuple(KINDS))
        if node_capacity is not None:
            if not isinstance(node_capacity, numbers.Integral):
                raise TypeError(f"node_capacity must be an integer, not {brief(node_capacity)}")
            node_capacity = int(check_number("node_capacity", node_capacity, 2, 2**30))
        defaults = {name: option.default for name, option in KINDS[kind].options.items()}
        return cls(
            kind,
            check_flag("unique", unique),
            check_fill(fill, KINDS[kind].fill),
            node_capacity,
            defaults | _checked(kind, own),
        )

    def changed(self, own: Mapping[str, Any]) -> Options:
        checked = _checked(self.kind, own)
        for name, value in checked.items():
            if KINDS[self.kind].options[name].fixed and value != self.own[name]:
                raise ValueError(
                    f"{name} is fixed until the table is clustered anew; give kind= too"
                )
        return replace(self, own={**self.own, **checked})

    def with_names(self, called: Callable[[str], str]) -> Options:
        """With each column that an option names renamed."""
        own = dict(self.own)
        for name, option in KINDS[self.kind].options.items():
            if isinstance(value := own[name], list | tuple):
                count = len(value[: option.columns])
                own[name] = [*map(called, value[:count]), *value[count:]]
        return replace(self, own=own)

    def for_kind(
        self, kind: Any, unique: bool, indexed: Collection[str], own: Mapping[str, Any]
    ) -> Options:
        """Those of a table that is clustered anew. Beside `own`, it keeps what was chosen for it,
        as far as the kind has such options and they name only `indexed` columns."""
        old, new = KINDS[self.kind], KINDS[check_choice("kind", kind, tuple(KINDS))]
        kept = {
            name: value
            for name, value in self.own.items()
            if name in new.options and value != old.options[name].default
            if not isinstance(value, list | tuple)
            or set(value[: old.options[name].columns]) <= set(indexed)
        }
        fill = None if self.fill == old.fill else self.fill
        return Options.parse(kind, unique, fill, self.node_capacity, {**kept, **own})

    def refuse_for_part(self, changed: Collection[str]) -> None:
        """Raises if one of these options cannot change while only some pages are written anew."""
        names = [name for name, option in KINDS[self.kind].options.items() if option.whole_table]
        if any(name in changed for name in names):
            raise ValueError(f"{in_words(names)} can change only for the whole table")


def _checked(kind: str, own: Mapping[str, Any]) -> dict[str, Any]:
    known = KINDS[kind].options
    for name in own:
        if name not in known:
            raise TypeError(f"kind {kind!r} has no option {name!r}; it has {', '.join(known)}")
    return {name: known[name].check(name, value) for name, value in own.items()}
