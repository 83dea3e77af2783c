"""The type for a column whose values come in parts, each of which has shown a type of its own."""

from __future__ import annotations

import numpy as np

from ubtree.columns.base import ColumnType
from ubtree.columns.category import CategoryType, value_type
from ubtree.columns.nested import ListType, MapType, NestedType, StructType
from ubtree.columns.numeric import DecimalType, FloatType, IntegerType
from ubtree.columns.parsing import FLOAT64, NO_VALUE, UINT64, from_numpy
from ubtree.columns.temporal import DurationType, InstantType
from ubtree.columns.wide_decimal import MAX_WIDE_DIGITS, WideDecimalType, decimal_type

_DECIMALS = (DecimalType, WideDecimalType)


def common_type(first: ColumnType, second: ColumnType) -> ColumnType | None:
    """The narrowest type for the values of both, or None if they are of different families.

    Some values may still not fit: a negative one beside ``uint64``, a long integer beside floats.
    """
    if first is NO_VALUE or second is NO_VALUE:
        return second if first is NO_VALUE else first
    if first == second and not isinstance(first, NestedType):
        return first
    if isinstance(first, CategoryType) or isinstance(second, CategoryType):
        both = common_type(value_type(first), value_type(second))
        return first if both == value_type(first) else both
    if isinstance(first, IntegerType | FloatType) and isinstance(second, IntegerType | FloatType):
        both = from_numpy(np.promote_types(first.storage.dtype, second.storage.dtype))
        return UINT64 if both == FLOAT64 and FloatType not in map(type, (first, second)) else both
    if isinstance(first, _DECIMALS) and isinstance(second, _DECIMALS):
        scale = max(first.scale, second.scale)
        whole = max(first.precision - first.scale, second.precision - second.scale)
        return decimal_type(min(whole + scale, MAX_WIDE_DIGITS), scale)
    if isinstance(first, InstantType) and isinstance(second, InstantType):
        if (first.zone is None) != (second.zone is None):
            return None
        return first if first.step <= second.step else second
    if type(first) is not type(second):
        return None
    if isinstance(first, DurationType) and isinstance(second, DurationType):
        return first if first.step <= second.step else second
    return _common_nested(first, second)


def _common_nested(first: ColumnType, second: ColumnType) -> ColumnType | None:
    if isinstance(first, MapType) and isinstance(second, MapType):
        key, value = common_type(first.key, second.key), common_type(first.value, second.value)
        return key and value and MapType(key, value)
    if isinstance(first, ListType) and isinstance(second, ListType):
        element = common_type(first.element, second.element)
        return element and ListType(element)
    if isinstance(first, StructType) and isinstance(second, StructType):
        fields = dict(first.fields)
        for name, kind in second.fields.items():
            if (both := common_type(fields.get(name, kind), kind)) is None:
                return None
            fields[name] = both
        return StructType(fields.items())
    return None
