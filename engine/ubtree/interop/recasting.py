"""Giving stored values another type, as `cast_column` does.

It converts whatever a load would. Beyond that, text is parsed, and other values are spelled out.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from datetime import date, time
from decimal import Decimal
from itertools import pairwise
from typing import Any

import numpy as np

from ubtree.columns import ColumnType
from ubtree.columns.base import brief, null_mask
from ubtree.columns.geometry import GeometryType
from ubtree.columns.numeric import BoolType, DecimalType, FloatType, IntegerType
from ubtree.columns.parsing import BYTES, TEXT
from ubtree.columns.temporal import DurationType
from ubtree.columns.vector import Storage, Vector
from ubtree.columns.wide_decimal import WideDecimalType
from ubtree.interop.casting import Misfit, cast, store_each

_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]{1,3})?", re.IGNORECASE)
_SPECIAL_FLOAT = re.compile(r"[+-]?(?:nan|inf|infinity)", re.IGNORECASE)
_BOOLS = {"true": True, "false": False, "1": True, "0": False}
_NUMBERS = (IntegerType, FloatType, DecimalType, WideDecimalType)


def recast(source: ColumnType, vector: Vector, target: ColumnType) -> Vector:
    """Neither type is a category. Raises `TypeError` or `ValueError` for the first misfit."""
    if source == target or (target == BYTES and _is_text_or_wkb(source)):
        return vector
    if isinstance(source, GeometryType) and isinstance(target, GeometryType):
        target.admit(source.crs)
        return vector
    try:
        if source.storage is not Storage.BYTES and target != TEXT:
            return cast(source, vector, target)
        change = _change_of(source, target)
        values = _values(source, vector)
        return store_each((None if each is None else change(each) for each in values), target)
    except Misfit as misfit:
        raise misfit.reason from None


def _is_text_or_wkb(kind: ColumnType) -> bool:
    return kind == TEXT or isinstance(kind, GeometryType)


def _values(kind: ColumnType, vector: Vector) -> list[Any]:
    if vector.offsets is not None:
        raw, ends = vector.values.data, vector.offsets.tolist()
        stored: list[Any] = [bytes(raw[start:end]) for start, end in pairwise(ends)]
    elif kind.storage is Storage.F32:  # which has a shorter spelling than the double it widens to
        stored = list(vector.values)
    else:
        stored = vector.values.tolist()
    nulls = null_mask(vector)
    is_null = [False] * len(stored) if nulls is None else nulls.tolist()
    restore = (lambda value: value) if isinstance(kind, FloatType) else kind.restore
    return [None if null else restore(value) for value, null in zip(stored, is_null, strict=True)]


def _change_of(source: ColumnType, target: ColumnType) -> Callable[[Any], Any]:
    if target == TEXT and source == BYTES:
        return _decoded
    if target == TEXT and source.comparable and not isinstance(source, DurationType):
        return _spelled
    if source == TEXT and isinstance(target, BoolType):
        return _bool_of
    if source == TEXT and isinstance(target, _NUMBERS):
        return lambda text: _number_of(text, isinstance(target, FloatType))
    return lambda value: value


def _decoded(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        raise ValueError(f"{brief(raw)} is not UTF-8") from None


def _spelled(value: Any) -> str:
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, Decimal):
        return f"{value:f}"
    if isinstance(value, np.timedelta64):  # a time of day that no `time` holds
        return str(np.datetime64(0, "D") + value).partition("T")[2]
    return value.isoformat() if isinstance(value, date | time) else str(value)


def _bool_of(text: str) -> bool:
    if (value := _BOOLS.get(text.strip().lower())) is None:
        raise ValueError(f"{brief(text)} is neither true nor false")
    return value


def _number_of(text: str, is_float: bool) -> int | Decimal | float:
    if not is_float and len(text) < 20 and text.isascii() and text.removeprefix("-").isdigit():
        return int(text)  # which is stored much sooner
    if is_float and _SPECIAL_FLOAT.fullmatch(text.strip()):
        return float(text)
    if len(text) > 1000 or not _NUMBER.fullmatch(text.strip()):
        raise ValueError(f"{brief(text)} is not a number")
    if is_float and np.isinf(number := float(text)):
        raise ValueError(f"{brief(text)} is out of range for a float")
    return number if is_float else Decimal(text)
