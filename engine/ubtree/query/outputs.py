"""What an aggregate is asked for: each output checked, and given the type of its result."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from ubtree.columns.base import ColumnType, brief
from ubtree.columns.category import value_type
from ubtree.columns.numeric import MAX_DECIMAL_DIGITS, BoolType, DecimalType, FloatType, IntegerType
from ubtree.columns.temporal import DurationType, InstantType, TimeType
from ubtree.columns.vector import Storage
from ubtree.columns.wide_decimal import MAX_WIDE_DIGITS, WideDecimalType

FUNCTIONS = ("count", "sum", "min", "max", "mean", "median", "std", "var", "nunique")
"""The first five are running totals, which aggregate.pyx knows by their places here."""

_SIGNED, _UNSIGNED = IntegerType(Storage.I64), IntegerType(Storage.U64)
_FLOAT = FloatType(Storage.F64)


class Output(NamedTuple):
    name: str
    function: str
    type: ColumnType
    column: str | None = None  # None counts rows
    source: ColumnType | None = None


def output_of(type_of: Callable[[str], ColumnType], name: str, request: Any) -> Output:
    if isinstance(request, str) and request == "count":
        return Output(name, "count", _SIGNED)
    if not (isinstance(request, tuple | list) and len(request) == 2):
        raise TypeError(
            f"output {brief(name)} must be a pair (column, function) or 'count', "
            f"not {brief(request)}"
        )
    column, function = request
    if not isinstance(function, str) or function not in FUNCTIONS:
        raise ValueError(
            f"output {brief(name)}: a function is one of {', '.join(FUNCTIONS)}, "
            f"not {brief(function)}"
        )
    if column is None and function == "count":
        return Output(name, "count", _SIGNED)
    kind = type_of(column)
    result = _result_type(kind, function)
    if result is None:
        raise TypeError(
            f"output {brief(name)}: column {brief(column)} is "
            f"{kind if kind.ranks else value_type(kind)}, which has no {function}"
        )
    return Output(name, function, result, column, value_type(kind))


def _statistic_type(kind: ColumnType, function: str) -> ColumnType | None:
    if function == "nunique":
        return _SIGNED if kind.comparable else None
    if function == "median" and kind.ranks:
        return None  # nothing lies between two ranks
    kind = value_type(kind)
    if isinstance(kind, FloatType | DecimalType | WideDecimalType | IntegerType | BoolType):
        return _FLOAT
    if function == "var" or not isinstance(kind, DurationType | InstantType):
        return None
    return kind if function == "median" else DurationType(getattr(kind, "unit", "s"))


def _result_type(kind: ColumnType, function: str) -> ColumnType | None:
    if function == "count":
        return _SIGNED
    if function in ("min", "max"):
        return kind if kind.comparable else None
    if function in ("median", "std", "var", "nunique"):
        return _statistic_type(kind, function)
    kind = value_type(kind)
    if isinstance(kind, WideDecimalType):
        return _FLOAT if function == "mean" else WideDecimalType(MAX_WIDE_DIGITS, kind.scale)
    if isinstance(kind, TimeType):
        return kind if function == "mean" else None
    if isinstance(kind, DurationType) or (isinstance(kind, InstantType) and function == "mean"):
        return kind
    if not isinstance(kind, FloatType | DecimalType | IntegerType | BoolType):
        return None
    if isinstance(kind, FloatType) or function == "mean":
        return _FLOAT
    if isinstance(kind, DecimalType):
        return DecimalType(MAX_DECIMAL_DIGITS, kind.scale)
    return _UNSIGNED if kind.storage is Storage.U64 else _SIGNED
