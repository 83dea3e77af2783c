"""The record that describes a kind of table, and that of one of its options."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ubtree.catalog.axes import Axes, plain_axes
from ubtree.catalog.dimensions import Entry
from ubtree.columns import Schema
from ubtree.interop.arguments import check_choice, check_number
from ubtree.query.plan import Deriver
from ubtree.trees.bulk.operations import DEFAULT_FILL
from ubtree.trees.tree import Tree

Values = Mapping[str, Any]
"""A table's value for every option of its kind."""


class Option(NamedTuple):
    default: Any
    check: Callable[[str, Any], Any]
    """Takes the option's name and a value, and gives the value as JSON keeps it."""
    fixed: bool = False
    """Whether it can be set only when the table is made or clustered anew."""
    whole_table: bool = False
    """Whether it can be changed only by writing the whole table anew."""
    columns: int | None = 0
    """If its value is a list, how many of the first items are names of columns; None for all."""


def share(default: float, most: float = 1) -> Option:
    return Option(default, lambda name, value: check_number(name, value, 0, most))


def choice(*choices: str, fixed: bool = False, whole_table: bool = False) -> Option:
    """The first is the default."""
    return Option(
        choices[0], lambda name, value: check_choice(name, value, choices), fixed, whole_table
    )


def min_fill(default: float) -> Option:
    """Every kind has this option. A split cannot leave both pages more than half full."""
    return share(default, 0.5)


@dataclass(frozen=True, kw_only=True, eq=False)
class Kind:
    """What a kind is, which options it has, and how it is read and written.

    The defaults describe a B+-tree. catalog/definition.py builds a table's trees from this, once
    for each definition, so no hook runs during a query or an insert.
    """

    name: str
    """As `create_table` takes it and the file stores it."""
    options: Mapping[str, Option]
    """Its own keywords of `create_table`, in the order in which the file stores them."""
    fill: float = DEFAULT_FILL
    """How full a load makes its pages, unless the table says otherwise."""

    # The tree that holds the rows. trees/tree.pyx says which settings make which tree.
    uses_key_maps: bool = False
    """Whether key maps, learned from the data, place the rows on the curve that the option "curve"
    names, or else on the Z-curve. Without them, rows are ordered by their exact keys."""
    ordered: bool = True
    """Whether an index entry holds a separator. If not, trees/rstar/ makes all changes."""
    bounded: bool = False
    """Whether an index entry holds a bounding box."""
    tree_options: Values = field(default_factory=dict)
    """What the tree is given beside the table's options. They are not stored."""
    numbers_rows: bool = False
    """Whether the rows lie in a B+-tree on a hidden row number, rather than in a tree on the axes.
    They are then appended by write/heap_load.py, and `ordered` and `bounded` do not apply."""
    axes: Callable[[Schema, Sequence[Entry], Values], Axes] = plain_axes
    """Which columns the index becomes. Raises if the kind cannot have that index."""

    # What lies beside that tree.
    deriver: Callable[[Tree, Axes, Values], Deriver | None] = lambda tree, axes, values: None
    """What fills hidden columns as rows are written, and steers queries by them."""
    auxiliary_keys: Callable[[Axes], Sequence[tuple[int, ...]]] = lambda axes: ()
    """The key columns of each index that the kind keeps for itself, after the table's others."""
    has_bitmaps: bool = False
    """Whether each indexed column has bitmaps of row numbers, by the options "encoding" and "bins".
    It needs `numbers_rows`."""

    cost_models: tuple[str, ...] = ()
    """The formulas that `explain` may be asked to apply to it."""
