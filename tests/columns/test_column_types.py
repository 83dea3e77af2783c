"""Naming column types, storing single values and reading them back."""

import decimal
import json
import math
import pickle
import random
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from ubtree.columns import Schema, parse_type, strings, temporal
from ubtree.columns.schema import MAX_COLUMNS, MAX_NAME_BYTES

BERLIN = "timestamp[us, Europe/Berlin]"
SPECS = {
    "bool": [bool, np.bool_, "?", "boolean", pa.bool_(), pd.BooleanDtype()],
    "int32": [np.int32, ">i4", np.dtype(">i4"), "Int32", pa.int32(), "int32[pyarrow]"],
    "int64": [int, "int", "i8", pd.Int64Dtype(), pd.ArrowDtype(pa.int64())],
    "uint8": ["u1", "UInt8", pa.uint8()],
    "float32": ["f4", np.float16, pa.float32(), pd.Float32Dtype()],
    "float64": [float, "float", "double", pa.float64()],
    "str": [str, "U7", np.str_, "string", pa.string(), pa.string_view(), pd.StringDtype()],
    "bytes": [bytes, "S3", pa.binary(), pa.binary(4), pa.large_binary()],
    "date": [date, "datetime64[D]", pa.date32(), pa.date64()],
    "timestamp[us]": [datetime, "timestamp", "M8[us]", pa.timestamp("us")],
    "timestamp[s]": ["datetime64[m]"],
    "timestamp[ns, +05:30]": [pd.DatetimeTZDtype("ns", timezone(timedelta(minutes=330)))],
    BERLIN: ["datetime64[us, Europe/Berlin]", pa.timestamp("us", "Europe/Berlin")],
    "duration[us]": [timedelta, "timedelta64[us]", pa.duration("us")],
    "decimal(12,2)": ["decimal(12, 2)", pa.decimal128(12, 2)],
    "decimal(18,4)": [pa.decimal128(38, 4)],
    "category(str)": ["category", pd.CategoricalDtype(), pa.dictionary(pa.int8(), pa.string())],
    'category(str, ordered, ["b", "é)\\"]"])': [pd.CategoricalDtype(["b", 'é)"]'], ordered=True)],
    'category(bytes, ["ff00"])': [pd.CategoricalDtype([b"\xff\0"])],
    "category(decimal(18,1), [15])": [pd.CategoricalDtype([Decimal("1.5")])],
    f"category({BERLIN}, ordered, [3])": [],
    "category(float64, [2.5, Infinity])": [pd.CategoricalDtype([2.5, math.inf])],
}


@pytest.mark.parametrize("text", SPECS)
def test_every_spelling_gives_one_type(text):
    kind = parse_type(text)
    assert str(kind) == text
    for spec in [*SPECS[text], kind, pickle.loads(pickle.dumps(kind))]:
        assert parse_type(spec) == kind
        assert hash(parse_type(spec)) == hash(kind)
    assert kind.plain == text.startswith(("int", "uint", "float"))
    with pytest.raises(AttributeError):
        kind.storage = None


def test_what_names_no_type_is_refused():
    texts = ["", "int7", "object", "i4,i4", "decimal", "decimal(39,2)", "decimal(2,3)"]
    texts += ["timestamp[h]", "timestamp[s, Mars/Base]", "category(category)", "m8[M]"]
    for text in [*texts, "category(int8, [300])", "category(str, [1])"]:
        with pytest.raises(ValueError):
            parse_type(text)
    for spec in [None, 5, object, list, np.complex64, pa.union([], "dense")]:
        with pytest.raises(TypeError):
            parse_type(spec)


@pytest.mark.parametrize("text", SPECS)
def test_nulls(text):
    kind = parse_type(text)
    for null in [None, pd.NA, pd.NaT, np.ma.masked, np.datetime64("NaT", "s")]:
        assert kind.store(null) is None
    stored = kind.store(math.nan)
    assert math.isnan(stored) if "float" in text else stored is None


@pytest.mark.parametrize(
    ("text", "value", "stored", "restored"),
    [
        ("bool", np.True_, 1, True),
        ("int8", -128.0, -128, -128),
        ("uint64", np.uint64(2**64 - 1), 2**64 - 1, 2**64 - 1),
        ("float32", 0.1, float(np.float32(0.1)), float(np.float32(0.1))),
        ("float64", 2**53, 2.0**53, 2.0**53),
        ("float64", Decimal("0.1"), 0.1, 0.1),
        ("decimal(4,2)", 0.07, 7, Decimal("0.07")),
        ("decimal(4,2)", np.float32(0.07), 7, Decimal("0.07")),
        ("decimal(18,0)", 10**18 - 1, 10**18 - 1, Decimal(10**18 - 1)),
        ("str", "é\0", b"\xc3\xa9\0", "é\0"),
        ("bytes", bytearray(b"\xff"), b"\xff", b"\xff"),
        ("date", "1969-12-31", -1, date(1969, 12, 31)),
        ("date", np.datetime64("12000-03"), 3663442, np.datetime64("12000-03-01")),
        ("timestamp[ms]", "1970-01-01 00:00:01.5", 1500, datetime(1970, 1, 1, 0, 0, 1, 500000)),
        ("timestamp[s]", np.datetime64(2**60, "s"), 2**60, np.datetime64(2**60, "s")),
        ("timestamp[ns]", "1969-12-31T23:59:59.999999999", -1, pd.Timestamp(-1)),
        ("timestamp[ns, UTC]", pd.Timestamp(7, tz="Asia/Tokyo"), 7, pd.Timestamp(7, tz="UTC")),
        (BERLIN, "1970-01-01T01", 0, datetime(1970, 1, 1, 1, tzinfo=ZoneInfo("Europe/Berlin"))),
        ("duration[ms]", timedelta(seconds=-1), -1000, timedelta(seconds=-1)),
        ("duration[ns]", pd.Timedelta(-1), -1, pd.Timedelta(-1)),
        ("duration[s]", np.timedelta64(2**60, "s"), 2**60, np.timedelta64(2**60, "s")),
    ],
)
def test_values_come_back_exactly(text, value, stored, restored):
    kind = parse_type(text)
    with decimal.localcontext(decimal.Context(prec=2)):
        assert kind.store(value) == stored
        assert type(kind.store(value)) is type(stored)
        back = kind.restore(stored)
    assert back == restored
    assert type(back) is type(restored)
    assert getattr(back, "tzinfo", None) == getattr(restored, "tzinfo", None)
    assert kind.store(back) == stored


def test_nanoseconds_survive_without_pandas(monkeypatch):
    monkeypatch.setattr(temporal, "_pandas", lambda: None)
    assert parse_type("timestamp[ns, UTC]").restore(7) == np.datetime64(7, "ns")
    assert parse_type("duration[ns]").restore(7) == np.timedelta64(7, "ns")


@pytest.mark.parametrize(
    ("text", "unfit", "wrong_kind"),
    [
        ("bool", [2, 0.5], ["true"]),
        ("int64", [2**63, 1.5, math.inf, 10**5000, Decimal("1e999999999")], ["1", [1], 1j]),
        ("uint8", [-1, 256], [np.timedelta64(1, "s")]),
        ("float64", [2**53 + 1, 10**400, Decimal("0.1234567890123456789")], ["1.0"]),
        ("float32", [1e39, 2**24 + 1], [date.min]),
        ("decimal(4,2)", [100, 0.001, 0.1 + 0.2, Decimal("1e-999999999")], ["1"]),
        ("str", ["\ud800"], [b"a", 1]),
        ("bytes", [], ["a", 1]),
        ("date", ["2020-02-30", "2020", "2020-01-01T00:01", "2020-01-01T00:00Z"], [3]),
        ("timestamp[ns]", [datetime.max, np.datetime64(2**62, "s")], [timedelta(1)]),
        (BERLIN, ["2021-10-31T02:30", "2021-03-28T02:30", "2021-01-01T00:00:00.0000001"], [1.0]),
        ("duration[s]", [timedelta(0, 0, 1), np.timedelta64(1, "M")], [1, date.min]),
    ],
)
def test_nothing_is_cast_silently(text, unfit, wrong_kind):
    for error, values in [(ValueError, unfit), (TypeError, wrong_kind)]:
        for value in values:
            with pytest.raises(error):
                parse_type(text).store(value)


def test_a_value_can_be_too_long(monkeypatch):
    monkeypatch.setattr(strings, "MAX_VALUE_BYTES", 3)
    assert parse_type(str).store("abc") == b"abc"
    with pytest.raises(ValueError, match="4 bytes"):
        parse_type(str).store("éé")


def test_schema_lookup():
    schema = Schema.parse({"latitude": float, "name": str})
    assert schema.names == ("latitude", "name")
    assert schema.position("name") == 1
    assert schema.select([1, 0]).to_dict() == {"name": "str", "latitude": "float64"}
    with pytest.raises(KeyError, match=r"'Latitud'.*did you mean 'latitude'"):
        schema.position("Latitud")
    with pytest.raises(ValueError, match="twice"):
        schema.select([0, 0])
    with pytest.raises(ValueError, match="column 'a'"):
        Schema.parse({"a": "int7"})


def test_schema_limits():
    assert len(Schema.parse({f"c{i}": int for i in range(MAX_COLUMNS)})) == MAX_COLUMNS
    assert Schema.parse({"n" * MAX_NAME_BYTES: int})
    too_many = {f"c{i}": int for i in range(MAX_COLUMNS + 1)}
    for mapping in [{}, too_many, {"": int}, {"é" * MAX_NAME_BYTES: int}, {"\ud800": int}]:
        with pytest.raises(ValueError):
            Schema.parse(mapping)
    for mapping in [{1: int}, ["a"]]:
        with pytest.raises(TypeError):
            Schema.parse(mapping)


def test_a_damaged_schema_is_a_value_error():
    schema = Schema.parse({f"c{i}": text for i, text in enumerate(SPECS)})
    assert Schema.from_json(json.loads(json.dumps(schema.to_json()))) == schema
    assert pickle.loads(pickle.dumps(schema)) == schema
    deep = "category(str, " + "[" * 10**5 + "]" * 10**5 + ")"
    for data in [None, {}, [], [1], [["a"]], [[1, "str"]], [["a", "i4"]], [["a", deep]]]:
        with pytest.raises(ValueError):
            Schema.from_json(data)
    rng = random.Random(1)
    for _ in range(2000):
        text = list(rng.choice(list(SPECS)))
        text[rng.randrange(len(text))] = rng.choice('0189[](),"{ -.\0eé')
        data = [["a", "".join(text)]]
        try:
            parsed = Schema.from_json(data)
        except ValueError:
            continue
        assert parsed.to_json() == data
