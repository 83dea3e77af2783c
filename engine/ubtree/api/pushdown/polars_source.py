"""A table as a lazy frame of Polars.

The translation of a predicate keeps all its rows. Unless it is sure to keep no others, Polars
filters each batch again.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from decimal import Decimal
from fractions import Fraction
from itertools import chain, islice
from typing import Any

import numpy as np

from ubtree.api.pushdown.filters import (
    MAX_VALUES,
    Between,
    Comparison,
    Filter,
    IsNan,
    IsNull,
    Junction,
    Membership,
    Negation,
    StartsWith,
    Translator,
)
from ubtree.api.pushdown.residual import Residual, where_of
from ubtree.api.pushdown.table_source import TableSource, is_foreign_thread
from ubtree.columns import ColumnType, Schema
from ubtree.columns.category import CategoryType, value_type
from ubtree.columns.numeric import DecimalType, FloatType, IntegerType
from ubtree.columns.optional import require
from ubtree.columns.temporal import DateType
from ubtree.interop import exports
from ubtree.interop.arrow_export import ArrowLayout
from ubtree.query.conditions import Not
from ubtree.query.rows import Rows

_OPERATORS = {"Eq": "=", "NotEq": "!=", "Lt": "<", "LtEq": "<=", "Gt": ">", "GtEq": ">="}
_MIRRORED = {"=": "=", "!=": "!=", "<": ">", "<=": ">=", ">": "<", ">=": "<="}
_JUNCTIONS = {"And": True, "LogicalAnd": True, "Or": False, "LogicalOr": False}
_CLOSED = {
    "Both": (True, True),
    "Left": (True, False),
    "Right": (False, True),
    "None": (False, False),
}
_UNITS: dict[str, Any] = {"Milliseconds": "ms", "Microseconds": "us", "Nanoseconds": "ns"}
_TYPES_OF_LITERALS: dict[str, Any] = {
    **{f"{sign}Int{bits}": ("int", "uint") for sign in ("", "U") for bits in (8, 16, 32, 64)},
    **{"Float32": "float32", "Float64": "float64", "Boolean": "bool", "Decimal": "decimal"},
    **{"String": "str", "Binary": "bytes", "Date": "date", "Datetime": "timestamp"},
    **{"Duration": "duration", "Time": "time["},
}
"""How the name of a column's type starts, if it compares with such a literal as ours do."""
_SMALL_BYTES = 1 << 16
_ROUNDING = Fraction(1, 2**48)  # well above what a cast to a double loses
_NOT_UNDERSTOOD = (AttributeError, LookupError, TypeError, ValueError, OverflowError)


class PolarsSource:
    """The two functions of `polars.io.plugins.register_io_source`."""

    def __init__(self, table: Any, source: TableSource) -> None:
        self._table, self._source = table, source
        self._schema = source.schema()
        self._categories = exports.polars_categories(self._schema, self._undeclared)
        self._types = {
            name: kind if name in self._categories else value_type(kind)
            for name, kind in self._schema
        }
        self._layouts: dict[tuple[str, ...], ArrowLayout] = {}
        layout = self._layout(self._schema.names)
        self._dtypes = exports.to_polars(layout, None, self._categories).schema

    def lazy_frame(self) -> Any:
        plugins = require("polars.io.plugins", "polars")
        return plugins.register_io_source(self.frames, schema=self.dtypes)

    def dtypes(self) -> Any:
        """Each query begins here."""
        if not is_foreign_thread():
            self._source.note_caller()
        return self._dtypes

    def frames(
        self, columns: list[str] | None, predicate: Any, limit: int | None, _batch_rows: object
    ) -> Iterator[Any]:
        """`limit` counts the rows before the predicate."""
        names = self._schema.names if columns is None else tuple(columns)
        read, where = names, None
        if predicate is not None:
            if columns is not None:
                needed = (name for name in predicate.meta.root_names() if name in self._types)
                read = tuple(dict.fromkeys([*names, *needed]))
            if limit is None:
                where, is_exact = self._where(predicate)
                predicate = None if is_exact else predicate
        scan, layout = self._source.scan(where, read, self._schema, limit), self._layout(read)

        def frame_of(rows: Rows | None) -> Any:
            frame = exports.to_polars(
                layout, None if rows is None else rows._batch, self._categories
            )
            frame = frame if predicate is None else frame.filter(predicate)
            return frame if read == names else frame[:, : len(names)]

        # A small result is made here, so that another thread need not come back for its end.
        ahead = list(islice(scan, 1))
        if ahead and ahead[0]._batch.nbytes < _SMALL_BYTES:
            ahead += islice(scan, 1)
            if len(ahead) == 1:
                return iter([frame_of(ahead[0])])
        # Even without rows, a frame must tell the columns.
        return map(frame_of, chain(ahead, scan)) if ahead else iter([frame_of(None)])

    def _where(self, predicate: Any) -> tuple[Any, bool]:
        """Polars shows the parts of an expression only in its JSON, which no version promises."""
        reader, translator = _Reader(self._types), Translator(self._types)
        try:
            tree = reader.filter(json.loads(predicate.meta.serialize(format="json")))
            boxes = translator.boxes(tree)
        except Exception:  # such as a Python function in it that cannot be pickled
            return None, False
        is_exact = reader.is_plain and translator.exact
        return where_of(boxes), is_exact and not Residual(self._types, boxes, []).columns

    def _layout(self, names: tuple[str, ...]) -> ArrowLayout:
        if (layout := self._layouts.get(names)) is None:
            schema: Schema = self._schema.select(map(self._schema.position, names))
            layout = self._layouts[names] = exports.layout_of(exports.without_categories(schema))
        return layout

    def _undeclared(self, name: str, kind: CategoryType) -> list[str]:
        declared = set(map(kind.restore, kind.categories))
        return list(self._table.aggregate({name: Not(declared)}, by=name)[name])


class _Reader:
    def __init__(self, types: Mapping[str, ColumnType]) -> None:
        self._types = types
        self.is_plain = True
        """False after a cast or a null in a list, in which versions of Polars may differ."""

    def filter(self, node: Any) -> Filter:
        try:
            [(form, parts)] = node.items()
            if form == "Column":
                return self._comparison(node, "=", {"Literal": {"Scalar": {"Boolean": True}}})
            if form == "Function":
                return self._function(parts["function"], *parts["input"])
            left, operator, right = parts["left"], parts["op"], parts["right"]
            if operator in _JUNCTIONS:
                return Junction(_JUNCTIONS[operator], [self.filter(left), self.filter(right)])
            if "Literal" in left:
                return self._comparison(right, _MIRRORED[_OPERATORS[operator]], left)
            return self._comparison(left, _OPERATORS[operator], right)
        except _NOT_UNDERSTOOD:
            return None

    def _function(self, function: Any, operand: Any, *arguments: Any) -> Filter:
        [(family, name)] = function.items()
        if family in ("StringExpr", "BinaryExpr") and name == "StartsWith":
            return StartsWith(operand["Column"], self._value(operand["Column"], *arguments))
        if family != "Boolean":
            return None
        if name == "Not":
            return Negation(self.filter(operand))
        if name in ("IsNull", "IsNotNull", "IsNan", "IsNotNan"):
            test = (IsNull if name.endswith("Null") else IsNan)(operand["Column"])
            return Negation(test) if "Not" in name else test
        if "IsBetween" in name:
            low, high = arguments
            closed = _CLOSED[name["IsBetween"]["closed"]]
            if (column := operand.get("Column")) is not None:
                return Between(column, self._value(column, low), self._value(column, high), *closed)
            above, below = ">" + "=" * closed[0], "<" + "=" * closed[1]
            ends = [self._comparison(operand, above, low), self._comparison(operand, below, high)]
            return Junction(True, ends)
        return (
            self._membership(operand, *arguments)
            if name["IsIn"] == {"nulls_equal": False}
            else None
        )

    def _comparison(self, operand: Any, operator: str, literal: Any) -> Filter:
        if "Column" in operand:
            return Comparison(operand["Column"], operator, self._value(operand["Column"], literal))
        self.is_plain = False
        name, target = operand["Cast"]["expr"]["Column"], operand["Cast"]["dtype"]["Literal"]
        kind, scalar = self._types[name], literal["Literal"]["Scalar"]
        if type(kind) is DecimalType and "Decimal" in target and target["Decimal"][1] >= kind.scale:
            return Comparison(name, operator, self._value(name, literal))
        if target == "Float64" and type(kind) in (IntegerType, DecimalType, FloatType):
            number = Fraction(scalar["Float64"])
            return Comparison(name, operator, number, abs(number) * _ROUNDING)
        if type(kind) is DateType and target["Datetime"] == scalar["Datetime"][1:]:
            ticks, unit, zone = scalar["Datetime"]
            if zone is None:
                return Comparison(name, operator, np.datetime64(ticks, _UNITS[unit]))
        return None

    def _membership(self, operand: Any, literal: Any) -> Filter:
        polars = require("polars", "polars")
        name = operand["Column"] if "Column" in operand else self._widened(operand["Cast"])
        literal = literal["Literal"]
        encoded = literal["Series"] if "Series" in literal else literal["Scalar"]["List"]
        series = polars.read_ipc_stream(bytes(encoded)).to_series()
        if isinstance(series.dtype, polars.List):
            [series] = series
        if isinstance(series.dtype, polars.Categorical | polars.Enum):
            series = series.cast(polars.String)
        self._check_literal(name, series.dtype.base_type().__name__)
        self._check_unit(name, getattr(series.dtype, "time_unit", None))
        self.is_plain &= not series.null_count()
        if len(series := series.drop_nulls()) > MAX_VALUES:
            return None
        is_time = isinstance(series.dtype, polars.Date | polars.Datetime | polars.Duration)
        if isinstance(series.dtype, polars.Time):
            series, is_time = series.to_physical().cast(polars.Duration("ns")), True
        return Membership(name, list(series.to_numpy()) if is_time else series.to_list())

    def _widened(self, cast: Any) -> str:
        """The column of a cast that changes no value."""
        self.is_plain = False
        name: str = cast["expr"]["Column"]
        kind = self._types[name]
        if not (type(kind) is IntegerType and cast["dtype"]["Literal"] == "Int64"):
            raise TypeError
        if kind.maximum >= 2**63:
            raise OverflowError
        return name

    def _check_literal(self, name: str, dtype: str) -> None:
        if not str(value_type(self._types[name])).startswith(_TYPES_OF_LITERALS[dtype]):
            raise TypeError

    def _check_unit(self, name: str, unit: str | None) -> None:
        """Polars may round a time to the unit of its column, and has no seconds."""
        own = getattr(self._types[name], "unit", None)
        if unit not in (None, "ms" if own == "s" else own):
            raise TypeError

    def _value(self, name: str, literal: Any) -> Any:
        """None for a float that is not finite, which JSON cannot hold."""
        [(dtype, value)] = literal["Literal"]["Scalar"].items()
        self._check_literal(name, dtype)
        if dtype in ("Datetime", "Duration"):
            self._check_unit(name, _UNITS[value[1]])
        if dtype == "Decimal":
            digits, _, scale = value
            return Decimal(f"{digits}e-{scale}")
        if dtype == "Datetime":
            return np.datetime64(value[0], _UNITS[value[1]])
        if dtype == "Duration":
            return np.timedelta64(value[0], _UNITS[value[1]])
        if dtype in ("Date", "Time"):
            return np.datetime64(value, "D") if dtype == "Date" else np.timedelta64(value, "ns")
        return bytes(value) if dtype == "Binary" else value
