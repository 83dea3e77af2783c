"""Keep a frame's Python objects exact on their way through Dask.

By default Dask turns every column of objects into text as it makes a frame, decimals and dates
too. And a cluster shuffles by way of Arrow, which makes floats of integers that have a None among
them. So the first step is taken back, and objects travel in their stored form.
"""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ubtree.columns import ColumnType, Schema, parse_type
from ubtree.columns.base import is_null
from ubtree.columns.category import value_type
from ubtree.columns.optional import require
from ubtree.columns.parsing import BYTES, TEXT, from_numpy, from_values
from ubtree.columns.schema import listing
from ubtree.columns.vector import Storage
from ubtree.interop import sources
from ubtree.interop.arrays import cells_of
from ubtree.interop.casting import Misfit, store_each
from ubtree.interop.json_values import json_vector

_CONVERSION, _SWITCH = "ArrowStringConversion", "pyarrow_strings_enabled"
_KEEP_VALUES = {"Assign", "Drop", "Filter", "Partitions", "Projection", "RenameFrame"}
_KEEP_VALUES |= {"Repartition", "ResetIndex"}
"""The steps of Dask that pass on the values of their ``frame`` without looking at them."""


def with_objects(frame: Any, declared: Any) -> Any:
    """The frame with its source's objects, if no step since has seen them as text."""
    step = _unconverted(frame.expr)
    if step is not None:
        return require("dask.dataframe.dask_expr", "dask").new_collection(step)
    lost = {name for each in frame.expr.walk() for name in _objects_in(each)}
    lost -= set(Schema.parse(declared).names if declared else ())
    if names := [name for name in frame.columns if name in lost and _is_text(frame.dtypes[name])]:
        warnings.warn(
            f"Dask has turned the objects in {listing(names)} into text; give their types in "
            "schema=, or make the frame under dask.config.set({'dataframe.convert-string': False})",
            stacklevel=3,
        )
    return frame


def _unconverted(step: Any) -> Any:
    """Only the rows change. A filter's condition goes on reading the text that its author saw."""
    name = type(step).__name__
    if name == _CONVERSION:
        return step.frame
    if name == "FromPandas" and getattr(step, _SWITCH, False):
        return step.substitute_parameters({_SWITCH: False})
    if name in _KEEP_VALUES and (source := _unconverted(step.frame)) is not None:
        return step.substitute_parameters({"frame": source})
    return None


def _objects_in(step: Any) -> list[Any]:
    """The columns in which a step makes text of something else, as far as that can be seen."""
    if type(step).__name__ != "FromPandas" or not getattr(step, _SWITCH, False):
        return []
    data = step.frame.head(1000)
    columns = data.items() if data.ndim == 2 else [(data.name, data)]
    return [name for name, values in columns if values.dtype == object and _own_type(values)]


def meant_as_text(sample: Any, original: Any, declared: Any) -> dict[str, Any]:
    """The types that Dask gave to the columns that are better off as text after all."""
    types = dict(Schema.parse(declared)) if declared else {}
    return {
        name: dtype
        for name, dtype in original.dtypes.items()
        if _is_text(dtype)
        and sample[name].dtype == object
        and (value_type(types[name]) == TEXT if name in types else not _own_type(sample[name]))
    }


def _own_type(values: Any) -> bool:
    """Whether one type other than text suits all these objects."""
    objects = [value for value in values if not is_null(value)]
    try:
        kind = from_values(objects)
        return kind is not None and kind != TEXT and bool(store_each(objects, kind).rows)
    except (Misfit, TypeError, ValueError):
        return False


def _is_text(dtype: Any) -> bool:
    return isinstance(dtype, require("pandas", "dask").StringDtype)


def spelled_columns(frame: Any, declared: Any) -> dict[str, ColumnType]:
    """The columns of text that are declared to be something else."""
    types = {name: value_type(kind) for name, kind in Schema.parse(declared)} if declared else {}
    return {
        name: kind
        for name, kind in types.items()
        if name in frame.columns and _is_text(frame.dtypes[name]) and kind not in (TEXT, BYTES)
    }


def parsed(part: Any, types: Mapping[str, ColumnType]) -> Any:
    """The rows with objects in place of the text that Dask made of them."""
    part = part.copy(deep=False)
    for name, kind in types.items():
        texts = [None if is_null(text) else text for text in part[name].tolist()]
        values = [_TRUTHS.get(text, text) for text in texts] if kind == parse_type(bool) else texts
        try:
            objects = kind.to_arrow(json_vector(values, kind))
        except Misfit as misfit:
            raise ValueError(f"column {name!r}: {misfit.reason}") from None
        part[name] = require("pandas", "dask").arrays.ArrowExtensionArray(objects)
    return part


_TRUTHS: dict[Any, bool] = {"True": True, "False": False}


def in_stored_form(part: Any, schema: Schema, names: Collection[str]) -> Any:
    """The rows with these columns as plain numbers or bytes, in arrays of Arrow."""
    pandas, pa = require("pandas", "dask"), require("pyarrow", "dask")
    part = part.copy(deep=False)
    for name in names:
        one = schema.select([schema.position(name)])
        plain = _plain(one[0].type)
        chunks = [plain.to_arrow(vector) for (vector,) in sources.read({name: part[name]}, one)[1]]
        part[name] = pandas.arrays.ArrowExtensionArray(pa.chunked_array(chunks, plain.arrow_type()))
    return part


def from_stored_form(values: Any, kind: ColumnType) -> Any:
    """One column of ``in_stored_form`` as an Arrow array of its own type."""
    return value_type(kind).to_arrow(cells_of("", values).convert(_plain(kind)))


def _plain(kind: ColumnType) -> ColumnType:
    return BYTES if kind.storage is Storage.BYTES else from_numpy(np.dtype(kind.storage.dtype))
