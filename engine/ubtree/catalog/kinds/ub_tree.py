"""The UB-tree (universal B-tree), `kind="ub"`: a B+-tree on addresses along a space-filling curve.

A row's Z-address interleaves the bits of its indexed values, so rows that are close in all of them
tend to share a page. Each page covers one stretch of the curve, and a range query jumps over the
stretches that miss its box. See chapters 3 and 4 of Widhopf-Fenk, "Advanced Concepts and
Applications of the UB-Tree", and section 7.2.1 for the options on extents.

curves/ turns values into addresses and makes the jumps, and query/boxes.pyx prunes with them. The
tree is the B+-tree's: trees/tree.pyx, trees/row_edit.pyx and trees/bulk/. indexes/transforms.pyx
turns extents into midpoints and lengths.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ubtree.catalog.axes import Axes, check_measurable, plain_axes, sides_of, weight_of
from ubtree.catalog.dimensions import Entry, Extent
from ubtree.catalog.kinds.kind import Kind, Option, Values, choice, min_fill
from ubtree.columns import Schema
from ubtree.columns.vector import Storage
from ubtree.indexes.transforms import ExtentTransform
from ubtree.interop.arguments import check_choice, check_flag
from ubtree.trees.tree import Tree


def _check_curve(name: str, value: Any) -> str | list[str]:
    if not isinstance(value, list | tuple):
        return check_choice(name, value, ("z", "hilbert"))
    if not 0 < len(value) <= 128 or not all(isinstance(column, str) for column in value):
        raise ValueError(f"as a bit permutation, {name} lists from 1 to 128 indexed columns")
    return list(value)


SPACE_OPTIONS = {
    "curve": Option("z", _check_curve, fixed=True, columns=None),
    "transform": choice("endpoints", "midpoint", "midpoint_max", fixed=True),
    "constrict": Option(False, check_flag, fixed=True),
}
"""How rows and their extents become points on a curve."""


def _measures_extents(values: Values) -> bool:
    return bool(values["transform"] != "endpoints" or values["constrict"])


def _axes(schema: Schema, entries: Sequence[Entry], values: Values) -> Axes:
    transform = values["transform"]
    if _measures_extents(values):
        option = "constrict" if transform == "endpoints" else "transform"
        if not any(isinstance(entry, Extent) for entry in entries):
            raise ValueError(f"{option} needs an index with an Extent")
        if transform != "endpoints" and not isinstance(values["curve"], str):
            raise ValueError("a bit permutation names columns, so it cannot go with midpoints")
        check_measurable(schema, entries, option)
    if transform == "endpoints":
        return plain_axes(schema, entries, values)
    return _midpoint_axes(schema, entries, shared_length=transform == "midpoint_max")


def _midpoint_axes(schema: Schema, entries: Sequence[Entry], shared_length: bool) -> Axes:
    """A hidden midpoint for each extent, and its length, or one last axis for the greatest."""
    columns: list[int] = []
    weights, extents = [], []
    hidden: dict[str, Storage] = {}

    def add_hidden(name: str, weight: float) -> None:
        columns.append(len(schema) + len(hidden))
        weights.append(weight)
        hidden[name] = Storage.F64

    for entry, side in zip(entries, sides_of(schema, entries), strict=True):
        if not isinstance(entry, Extent):
            columns += side
            weights.append(weight_of(entry))
            continue
        second = len(entries) if shared_length else len(columns) + 1
        extents.append((side[0], side[1], len(columns), second))
        add_hidden(f"midpoint of {entry.name}", weight_of(entry))
        if not shared_length:
            add_hidden(f"length of {entry.name}", weight_of(entry))
    if shared_length:
        add_hidden("greatest length", 1.0)
    return Axes(tuple(columns), tuple(weights), hidden, tuple(extents))


def _deriver(tree: Tree, axes: Axes, values: Values) -> ExtentTransform | None:
    if not _measures_extents(values):
        return None
    return ExtentTransform(tree, axes.extents, values["transform"], values["constrict"])


UB_TREE = Kind(
    name="ub",
    options={"min_fill": min_fill(0.5), **SPACE_OPTIONS},
    uses_key_maps=True,
    axes=_axes,
    deriver=_deriver,
    cost_models=("markl",),
)
