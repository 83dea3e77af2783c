"""Arrow's many layouts: reduce each to the plain one of its family, and read that one's buffers."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree.columns.base import arrow
from ubtree.columns.optional import require
from ubtree.columns.parsing import INT64, is_arrow_list
from ubtree.columns.vector import Vector
from ubtree.interop.casting import Mask

_VIEWS = ("string_view", "binary_view")


def decoded(array: Any) -> Any:
    """The same values in the one layout of their family that is read here."""
    pa = arrow()
    kind, types = array.type, pa.types
    if types.is_dictionary(kind):
        return decoded(array.dictionary).take(array.indices)
    if types.is_run_end_encoded(kind):
        values, places = _runs(array)
        return decoded(values).take(places)
    if isinstance(kind, pa.BaseExtensionType):
        if kind.extension_name == "pandas.period":
            return period_starts(array.storage, kind.freq)
        is_flag = kind.extension_name == "arrow.bool8"
        return array.storage.cast(pa.bool_()) if is_flag else decoded(array.storage)
    if kind.num_fields:
        return array
    if str(kind) in ("string", "string_view"):
        return array.cast(pa.large_string())
    if str(kind) in ("binary", "binary_view") or types.is_fixed_size_binary(kind):
        return array.cast(pa.large_binary())
    if types.is_float16(kind):
        halves = words_of(array, np.float16)[:, 0]
        return pa.array(halves.astype(np.float32), mask=nulls_of(array))
    if types.is_interval(kind):
        parts = [*words_of(array, np.int32, 4).T[:2], words_of(array, np.int64, 2)[:, 1]]
        names = ["months", "days", "nanoseconds"]
        return pa.StructArray.from_arrays(parts, names, mask=array.is_null())
    return array


def period_starts(ordinals: Any, frequency: str) -> Any:
    """When each period of pandas starts, given its number."""
    pandas = require("pandas", "pandas")
    numbers = ordinals.fill_null(pandas.NaT.value).to_numpy()
    periods = pandas.arrays.PeriodArray(numbers, dtype=pandas.PeriodDtype(frequency))
    return arrow().array(np.asarray(periods.to_timestamp(how="start")))


def decoded_bytes(array: Any) -> int:
    """About the size of ``decoded(array)``, which may be far more than that of ``array``."""
    pa, kind, rows = arrow(), array.type, len(array)
    if not rows:
        return 0
    if pa.types.is_dictionary(kind):
        return _picked_bytes(array.dictionary, array.indices)
    if pa.types.is_run_end_encoded(kind):
        return _picked_bytes(*_runs(array))
    if isinstance(kind, pa.BaseExtensionType):
        return decoded_bytes(array.storage)
    if pa.types.is_struct(kind):
        return sum(8 * rows + decoded_bytes(array.field(n)) for n in range(kind.num_fields))
    if pa.types.is_map(kind) or is_arrow_list(kind):
        elements = elements_of(array)[1]
        return 8 * (rows + len(elements)) + decoded_bytes(elements)
    if str(kind) in _VIEWS:
        # Its buffers are shared with other slices, but each view starts with its length.
        return 8 * rows + int(np.abs(words_of(array, np.int32, 4)[:, 0]).sum(dtype=np.int64))
    return int(array.nbytes)


def longest_text(array: Any) -> int | None:
    """The bytes in the longest value. None unless the array is of text or bytes."""
    if str(array.type) not in ("string", "large_string", "binary", "large_binary", *_VIEWS):
        return None
    pc = require("pyarrow.compute", "arrow")
    return int(pc.max(pc.binary_length(decoded(array))).as_py() or 0)


def _picked_bytes(values: Any, places: Any) -> int:
    """The size of the ``values`` at ``places``. A long one may be picked by every row."""
    longest, rows = longest_text(values), len(places)
    if longest is None:
        return rows * decoded_bytes(values) // max(len(values), 1)
    if longest <= 32:
        return rows * (8 + longest)
    pc = require("pyarrow.compute", "arrow")
    return 8 * rows + int(pc.sum(pc.binary_length(decoded(values)).take(places)).as_py() or 0)


def _runs(array: Any) -> tuple[Any, Any]:
    """The values of the runs that a slice covers, and which of them each row has."""
    first, count = array.find_physical_offset(), array.find_physical_length()
    ends = array.run_ends[first : first + count].to_numpy()
    places = np.searchsorted(ends, np.arange(array.offset, array.offset + len(array)), "right")
    return array.values[first : first + count], INT64.to_arrow(Vector(places))


def elements_of(array: Any) -> tuple[NDArray[np.int64], Any]:
    """The length of each list or map, which is zero for a null, and all their elements."""
    pa, kind = arrow(), array.type
    if pa.types.is_map(kind):
        array = pa.ListArray.from_buffers(
            pa.list_(array.values.type),
            len(array),
            array.buffers()[:2],
            offset=array.offset,
            children=[array.values],
        )
    lengths = require("pyarrow.compute", "arrow").list_value_length(array).cast(pa.int64())
    counts, nulls = words_of(lengths, np.int64)[:, 0], nulls_of(lengths)
    counts = counts if nulls is None else counts * ~nulls
    # Arrow cannot flatten to nothing where the elements have an extension type.
    return counts, array.flatten() if counts.any() else array.values[:0]


def words_of(array: Any, dtype: Any, per_row: int = 1) -> NDArray[Any]:
    """The data buffer of a fixed-width array, with one line for each row."""
    skipped = array.offset * per_row * np.dtype(dtype).itemsize
    words = np.frombuffer(array.buffers()[1] or b"", dtype, len(array) * per_row, skipped)
    return words.reshape(len(array), per_row)


def bits_of(array: Any, buffer: int) -> Mask:
    first_byte, first_bit = divmod(array.offset, 8)
    packed = np.frombuffer(array.buffers()[buffer], np.uint8)[first_byte:]
    bits = np.unpackbits(packed, count=first_bit + len(array), bitorder="little")
    return bits[first_bit:].view(np.bool_)


def nulls_of(array: Any) -> Mask | None:
    return ~bits_of(array, 0) if array.null_count else None
