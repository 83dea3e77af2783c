"""The columns of pandas, by way of the NumPy or Arrow arrays that hold their values."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ubtree.columns import ColumnType, parse_type
from ubtree.columns.base import brief
from ubtree.columns.optional import require
from ubtree.columns.vector import Vector
from ubtree.interop.arrow_cells import ArrowCells
from ubtree.interop.casting import Mask, either
from ubtree.interop.cells import ArrayCells, NumpyCells, Values, sampled_bytes
from ubtree.interop.load_request import NamedCells, Request

UNNAMED_INDEX_REMARK = (
    "left out the frame's index, which has no name; to keep it, name it with rename_axis('name')"
)
PERIOD_REMARK = (
    "holds periods, and each is stored as the time at which it starts; "
    "dt.to_period() gives them back"
)


class PandasCells(ArrayCells):
    """The ``array`` of a series or an index."""

    def __init__(self, array: Any) -> None:
        self.array = array

    def __len__(self) -> int:
        return len(self.array)

    def slice(self, start: int, stop: int) -> ArrayCells:
        return PandasCells(self.array[start:stop])

    def row_bytes(self) -> float:
        return sampled_bytes(self.array) if self.array.dtype.kind in "OSU" else 8

    def infer(self) -> ColumnType | None:
        dtype = self.array.dtype
        if hasattr(dtype, "pyarrow_dtype"):
            return _unwrap(self.array).infer()
        if getattr(dtype, "numpy_dtype", None) == np.object_:
            return NumpyCells(np.asarray(self.array), None, None).infer()
        return parse_type(dtype)

    def convert(self, target: ColumnType) -> Vector:
        return _unwrap(self.array).convert(target)

    def values_for(self, target: ColumnType) -> Values:
        array, nulls = _unwrap(self.array).values_for(target)
        return Values(array, either(nulls, np.isnat(array)) if array.dtype.kind in "Mm" else nulls)


def frame_columns(frame: Any, request: Request) -> NamedCells:
    """The named levels of a frame's index, and then its columns."""
    levels = [(name, frame.index.get_level_values(n)) for n, name in enumerate(frame.index.names)]
    if request.columns is None:
        remark_on_index(frame, request.remark)
    columns = [(n, values) for n, values in levels if n is not None and n not in frame.columns]
    columns += frame.items()
    request.check_chosen(name for name, _ in columns)
    columns = [(name, values) for name, values in columns if request.wants(name)]
    for name, values in columns:
        if str(values.dtype).startswith("period["):
            request.remark(f"column {brief(name)} {PERIOD_REMARK}")
        elif str(values.dtype).startswith("interval["):
            request.remark(f"column {brief(name)} {interval_remark(values.dtype.closed)}")
    return [(name, PandasCells(values.array)) for name, values in columns]


def remark_on_index(frame: Any, remark: Callable[[str], object]) -> None:
    """Of each level that is left out, unless it only numbers the rows or repeats a column."""
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if name is None and values.dtype.kind not in "iu" and (len(values) or values.dtype != "O"):
            remark(UNNAMED_INDEX_REMARK)
        elif name in frame.columns and not values.array.equals(getattr(frame[name], "array", None)):
            remark(
                f"left out the index {brief(name)}, as a column has that name and other values; "
                "to keep it, rename it with rename_axis"
            )


def interval_remark(closed: object) -> str:
    return (
        f"holds intervals, and only their ends are kept, without closed={brief(closed)}; "
        "to keep that too, convert them with astype(str)"
    )


def _unwrap(array: Any, nulls: Mask | None = None) -> ArrayCells:
    pandas = require("pandas", "pandas")
    if isinstance(array, pandas.Categorical):
        if not len(array.categories):
            return NumpyCells(np.full(len(array), None), None, None)
        return _unwrap(array.categories.array.take(np.maximum(array.codes, 0)), array.codes < 0)
    if isinstance(array, pandas.arrays.ArrowExtensionArray):
        values = array.__arrow_array__()
        if nulls is not None and nulls.any():
            values = values.take(
                require("pyarrow", "pandas").array(np.arange(len(nulls)), mask=nulls)
            )
        return ArrowCells(values)
    if isinstance(array, pandas.arrays.PeriodArray):
        return _unwrap(array.to_timestamp(how="start"), nulls)
    if isinstance(array, pandas.arrays.IntervalArray):
        pa, missing = require("pyarrow", "pandas"), either(nulls, array.isna())
        ends = [pa.array(array.left), pa.array(array.right)]
        return ArrowCells(
            pa.StructArray.from_arrays(ends, ["left", "right"], mask=pa.array(missing))
        )
    if isinstance(array.dtype, pandas.DatetimeTZDtype):
        return _without_missing(np.asarray(array.tz_convert(None)), nulls, "UTC")
    nullable = (pandas.arrays.IntegerArray, pandas.arrays.FloatingArray, pandas.arrays.BooleanArray)
    if isinstance(array, nullable):
        dtype = array.dtype.numpy_dtype
        missing = array.isna() if nulls is None else array.isna() | nulls
        return NumpyCells(array.to_numpy(dtype, na_value=dtype.type(0)), missing, None)
    return _without_missing(np.asarray(array), nulls, None)


def _without_missing(values: Any, nulls: Mask | None, zone: str | None) -> ArrayCells:
    """In a NumPy array, NaN is how pandas says null, and Arrow and DuckDB read it so.

    NaT is null in any array, so times need no look here.
    """
    if values.dtype.kind in "fO":
        missing = require("pandas", "pandas").isna(values)
        if missing.any():
            nulls = either(nulls, missing)
    return NumpyCells(values, nulls, zone)
