"""Stored vectors as NumPy, Arrow and pandas."""

import math
import sys
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from ubtree.columns import Schema, parse_type
from ubtree.columns.batch import Batch
from ubtree.columns.optional import require
from ubtree.columns.vector import Vector
from ubtree.interop import exports, sources

COLUMNS = {
    "bool": [True, None, False],
    "int64": [2**53 + 1, None, -(2**63)],
    "uint64": [2**64 - 1, None, 0],
    "float32": [0.5, None, -math.inf],
    "decimal(18,2)": [Decimal("-0.05"), None, Decimal("9999999999999999.99")],
    "date": [date.min, None, date.max],
    "timestamp[ms]": [datetime(1969, 1, 1), None, datetime(2500, 1, 1)],
    "timestamp[s, Asia/Tokyo]": [datetime(2020, 1, 1, tzinfo=timezone.utc), None, None],
    "duration[us]": [timedelta(-1), None, timedelta(0, 0, 1)],
    "str": ["é", None, ""],
    "bytes": [b"\0", None, b""],
    'category(str, ordered, ["z", "y"])': ["y", None, "a"],
    "category(date)": [date(2020, 1, 1), None, date(2019, 1, 1)],
    "category(float64)": [1.5, None, 0.0],
    "category(bool)": [True, None, False],
    "category(decimal(3,1))": [Decimal("1.5"), None, Decimal("1.5")],
}


def stored(data, declared=None):
    schema, batches = sources.read(data, None, declared=declared)
    (vectors,) = batches
    return schema, vectors


@pytest.mark.parametrize("text", COLUMNS)
def test_arrow_and_pandas_hold_the_same_values(text):
    schema, vectors = stored({"a": COLUMNS[text]}, {"a": text})
    table = exports.to_arrow(schema, vectors)
    table.validate(full=True)
    assert table["a"].to_pylist() == COLUMNS[text]
    frame = exports.to_pandas(schema, vectors)
    assert frame["a"].isna().tolist() == [value is None for value in COLUMNS[text]]
    first = COLUMNS[text][0]
    assert frame["a"][0] == (pd.Timestamp(first) if "date" in text else first)


@pytest.mark.parametrize("text", COLUMNS)
def test_no_rows(text):
    schema = Schema.parse({"a": text})
    storage = schema[0].type.storage
    offsets = np.zeros(1, np.int64) if storage.name == "BYTES" else None
    vectors = [Vector(np.zeros(0, storage.dtype), None, offsets)]
    assert exports.to_arrow(schema, vectors).schema == exports.arrow_schema(schema)
    assert len(exports.to_pandas(schema, vectors)) == len(schema[0].type.to_numpy(vectors[0])) == 0


@pytest.mark.parametrize("text", COLUMNS)
def test_numpy_marks_nulls_and_leaves_the_vector_alone(text):
    schema, (vector,) = stored({"a": COLUMNS[text]}, {"a": text})
    before = vector.values.tobytes()
    array = schema[0].type.to_numpy(vector)
    assert vector.values.tobytes() == before
    if array.dtype.kind in "fMm":
        assert type(array) is np.ndarray and np.isnan(array[1])
    else:
        assert array[1] is np.ma.masked
        assert array.tolist() == COLUMNS[text]


def test_what_a_null_row_holds_is_ignored():
    vector = Vector(
        np.frombuffer(b"?\xffok", np.uint8), np.array([True, False]), np.array([1, 2, 4])
    )
    assert parse_type(str).to_numpy(vector).tolist() == [None, "ok"]
    assert parse_type(str).to_arrow(vector).to_pylist() == [None, "ok"]


def test_arrow_keeps_null_and_nan_apart():
    column = exports.to_arrow(*stored({"a": [None, math.nan]}))["a"]
    assert column.is_null().to_pylist() == [True, False]


def test_a_frame_comes_back_as_it_was():
    times = pd.to_datetime(["2021-10-31T00:30:00.000000001Z", None, "2021-10-31T01:30:00.0Z"])
    frame = pd.DataFrame(
        {
            "int": np.array([1, 2, 3], np.int16),
            "nullable": pd.array([2**53 + 1, None, 0], "Int64"),
            "flag": pd.array([True, None, False], "boolean"),
            "float": [0.5, math.nan, -0.0],
            "text": ["a", None, "é"],
            "zoned": times.tz_convert("Europe/Berlin"),
            "span": pd.to_timedelta([1, None, -5]),
            "size": pd.Categorical(["S", None, "L"], ["S", "M", "L"], ordered=True),
            "code": pd.Categorical([3, None, 1], [3, 2, 1]),
            "when": pd.Categorical(times.tz_convert("Asia/Tokyo")),
        }
    )
    original = frame.copy()
    schema, vectors = stored(frame)
    result = exports.to_pandas(schema, vectors)
    pd.testing.assert_frame_equal(result, original, check_exact=True)
    result.iloc[0] = result.iloc[2]
    pd.testing.assert_frame_equal(exports.to_pandas(schema, vectors), original, check_exact=True)


def test_later_categories_follow_the_known_ones():
    kind = pd.CategoricalDtype(["z", "y"], ordered=True)
    series = exports.to_pandas(*stored({"a": ["c", "y", "b"]}, {"a": kind}))["a"]
    assert series.dtype == pd.CategoricalDtype(["z", "y", "b", "c"], ordered=True)
    assert series.tolist() == ["c", "y", "b"]


def test_a_stream_is_lazy():
    schema, vectors = stored({"a": [1, None]})
    remaining = iter([vectors] * 3)

    class Stream:
        def __arrow_c_stream__(self, requested_schema=None):
            return exports.arrow_stream(exports.layout_of(schema), next_batch, requested_schema)

    def next_batch():
        batch = Batch(bytes([schema[0].type.storage]))
        batch.add(next(remaining))
        return batch

    reader = pa.RecordBatchReader.from_stream(Stream(), pa.schema({"a": pa.int32()}))
    assert reader.read_next_batch()["a"] == pa.array([1, None], pa.int32())
    assert len(list(remaining)) == 2


def test_a_missing_package_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[arrow\]"'):
        require("pyarrow", "arrow")
