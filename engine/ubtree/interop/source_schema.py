"""The schema of a new table: the types that its maker declares, and those that the data shows."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from contextlib import suppress
from itertools import starmap
from typing import Any

from ubtree.columns import Column, ColumnType, Schema
from ubtree.columns.base import brief
from ubtree.columns.category import CategoryType
from ubtree.columns.geometry import GeometryType
from ubtree.columns.parsing import TEXT, whole_decimal
from ubtree.columns.schema import restate, unknown_column
from ubtree.columns.wide_decimal import WideDecimalType
from ubtree.interop.arrays import is_instance
from ubtree.interop.arrow_tables import is_long_decimal
from ubtree.interop.casting import Misfit
from ubtree.interop.cells import Cells, TypedCells
from ubtree.interop.geometry_cells import geometry_type
from ubtree.interop.load_request import how_to_declare


class Declared:
    """What ``schema=`` says, which may leave out columns, and the values of a category."""

    def __init__(self, declared: Any, indexed: Collection[str] = ()) -> None:
        self._indexed = indexed
        specs = _specs(declared)
        self.types = dict(Schema.parse(specs)) if specs else {}
        self._open_categories = {name for name, spec in specs.items() if _is_bare_category(spec)}
        self._open_orders = {name for name, spec in specs.items() if _is_ordered_dictionary(spec)}
        self._open_widths = {n: whole_decimal(s) for n, s in specs.items() if _is_long_decimal(s)}

    def __contains__(self, name: str) -> bool:
        return name in self.types

    def settled(self) -> list[tuple[str, ColumnType]]:
        """The columns whose types do not depend on the data."""
        types = self.types | self._open_widths
        return [item for item in types.items() if item[0] not in self._open_categories]

    def allows(self, name: str, kind: ColumnType) -> bool:
        """Whether some data could have given the column this type."""
        declared = self.types.get(name, kind)
        if name in self._open_categories or name in self._open_orders:
            return isinstance(kind, CategoryType)
        if isinstance(declared, GeometryType) and declared.crs is None:
            return isinstance(kind, GeometryType)
        return kind in (declared, self._open_widths.get(name))

    def completed_by(
        self, columns: Mapping[str, Cells] | None, optional: Collection[str] = ()
    ) -> Schema:
        """`columns` are those of the first batch, if there is one. It may lack `optional` ones."""
        if columns is None:
            if not self.types:
                raise ValueError("there is no data to show the columns; give schema={name: type}")
            return Schema.parse(self.types | self._open_widths)
        absent = {
            n: kind for n, kind in (self.types | self._open_widths).items() if n not in columns
        }
        for name in absent:
            if name not in optional:
                raise unknown_column(name, list(columns))
        found = [Column(str(name), self._type_of(name, cells)) for name, cells in columns.items()]
        return Schema([*found, *starmap(Column, absent.items())])

    def _type_of(self, name: str, cells: Cells) -> ColumnType:
        kind = self.types.get(name)
        if (found_shapes := geometry_type(name, cells, kind, name in self._indexed)) is not None:
            return found_shapes
        if kind is None:
            kind = _infer_column(name, cells)
        elif name in self._open_categories and isinstance(kind, CategoryType):
            found = _infer_column(name, cells) or TEXT
            if not isinstance(found, CategoryType):
                found = CategoryType(found)
            kind = CategoryType(found.values, found.categories, found.ordered or kind.ordered)
        elif name in self._open_orders and isinstance(kind, CategoryType):
            kind = _in_order_of(cells, kind)
        elif name in self._open_widths and _needs_width(cells):
            kind = self._open_widths[name]
        if kind is None:
            raise ValueError(
                f"column {brief(name)} has no value to show its type; {how_to_declare(name)}"
            )
        return kind


def _specs(declared: Any) -> dict[str, Any]:
    if declared is None or isinstance(declared, Schema):
        return dict(declared or ())
    if not hasattr(declared, "items"):
        raise TypeError(f"a schema is a dict from column name to type, not {brief(declared)}")
    return dict(declared.items())


def _is_bare_category(spec: Any) -> bool:
    """Whether ``spec`` asks for a category and leaves the type of its values to the data."""
    if isinstance(spec, str):
        return spec.strip().lower() == "category"
    return not isinstance(spec, ColumnType) and getattr(spec, "categories", ()) is None


def _is_ordered_dictionary(spec: Any) -> bool:
    """Such a type of Arrow says that there is an order, which only its arrays hold."""
    spec = getattr(spec, "pyarrow_dtype", spec)
    return hasattr(spec, "index_type") and bool(spec.ordered)


def _is_long_decimal(spec: Any) -> bool:
    """Arrow's schemas say 38 digits as a matter of course, so such a type defers to the data."""
    return is_instance(spec, "pyarrow", "DataType") and is_long_decimal(spec)


def _needs_width(cells: Cells) -> bool:
    with suppress(Misfit, TypeError, ValueError):
        return isinstance(cells.infer(), WideDecimalType)
    return False


def _in_order_of(cells: Cells, kind: CategoryType) -> CategoryType:
    """``kind`` with the order that the data declares, if it does."""
    with suppress(Misfit, TypeError, ValueError):  # the conversion reports a value that is amiss
        # A file's cells have been given the declared type of the values, which has no order.
        found = (cells.cells if isinstance(cells, TypedCells) else cells).infer()
        if isinstance(found, CategoryType) and found.ordered:
            known = [kind.store(found.restore(each)) for each in found.categories]
            return CategoryType(kind.values, known, True)
    return kind


def _infer_column(name: str, cells: Cells) -> ColumnType | None:
    try:
        return cells.infer()
    except Misfit as misfit:
        reason = misfit.reason
    except (TypeError, ValueError) as error:
        reason = error
    raise restate(reason, f"column {brief(name)}: {reason}")
