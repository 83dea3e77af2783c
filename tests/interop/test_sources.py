"""Every form of ``data`` becomes the same vectors, or an error that names the row and column."""

import gzip
import itertools
import math
import subprocess
import sys
import weakref
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest

from ubtree.columns import Schema, parse_type
from ubtree.columns.base import CountedType
from ubtree.interop import arrays, exports, sources
from ubtree.interop.csv_file import CsvFile
from ubtree.interop.delimited import reader

TABLE = pa.table(
    {
        "flag": [True, None, False, True],
        "count": [2**53 + 1, None, -1, 0],
        "ratio": [0.1, None, -math.inf, 2.0],
        "price": pa.array([Decimal("-1.25"), None, 3, 0], pa.decimal128(18, 2)),
        "day": [date(2020, 2, 29), None, date(1900, 1, 1), date(1970, 1, 1)],
        "time": pa.array([1, None, -1, 10**15], pa.timestamp("us", "Europe/Berlin")),
        "span": pa.array([1, None, -1, 0], pa.duration("us")),
        "text": pa.array(["NA", None, "", 'é,"\n'], pa.large_string()),
        "blob": pa.array([b"a", None, b"", b"bc"], pa.large_binary()),
    }
)


def load(data, schema=None, declared=None):
    """``data`` as an Arrow table, after checking what the engine relies on."""
    schema, batches = sources.read(data, schema and Schema.parse(schema), declared=declared)
    tables = [exports.arrow_schema(schema).empty_table()]
    for vectors in batches:
        for (_, kind), vector in zip(schema, vectors, strict=True):
            assert vector.values.dtype == kind.storage.dtype
            assert vector.rows == vectors[0].rows > 0
            assert vector.nulls is None or vector.nulls.any()
            for array in vector:
                assert array is None or (array.flags.c_contiguous and array.flags.aligned)
        tables.append(exports.to_arrow(schema, vectors))
    return pa.concat_tables(tables)


def column(values, kind=None):
    return load({"a": values}, kind and {"a": kind})["a"]


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(sources, "BATCH_ROWS", 3)


@pytest.mark.parametrize(
    "form",
    [
        lambda table: table,
        lambda table: table.to_pydict(),
        lambda table: table.to_batches(1),
        lambda table: table.to_reader(2),
        lambda table: pa.concat_tables([table[:1], table[1:]]),
        lambda table: {name: table[name].combine_chunks() for name in table.column_names},
        lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
        pl.from_arrow,
        lambda table: pl.from_arrow(table).to_dict(),
        lambda table: iter([table[:0].to_pydict(), table[:2], table[2:].to_pydict()]),
    ],
)
def test_every_form_gives_the_same_table(form, small_batches):
    assert load(form(TABLE)).equals(TABLE)
    backwards = dict(reversed(list(types())))
    assert load(form(TABLE), backwards).equals(TABLE.select(list(backwards)))


def types():
    return zip(TABLE.schema.names, TABLE.schema.types, strict=True)


@pytest.mark.parametrize(
    ("values", "text", "expected"),
    [
        (np.arange(10, dtype=">i2")[::-4], "int16", [9, 5, 1]),
        (np.ma.array([1, 2, 3, 4], mask=[0, 1, 0, 1], dtype="u1"), "uint8", [1, None, 3, None]),
        (np.array([0, 2], "u1").view(bool), "bool", [False, True]),
        (np.array([0.5], "f2"), "float32", [0.5]),
        (np.array(["é", ""], ">U3"), "str", ["é", ""]),
        (np.array([b"a\0b"]), "bytes", [b"a\0b"]),
        (np.array(["a", None, math.nan, pd.NA], object), "str", ["a", None, None, None]),
        (np.array(["2020-02", "NaT"], ">M8[M]"), "date", [date(2020, 2, 1), None]),
        (np.array([2], "m8[30m]"), "duration[s]", [timedelta(hours=1)]),
        (np.array(["2020-01-01T05"], "M8[h]"), "timestamp[s]", [datetime(2020, 1, 1, 5)]),
        (range(2), "int64", [0, 1]),
        ([2**63, None], "uint64", [2**63, None]),
        ([1, 2.5], "float64", [1.0, 2.5]),
        ([1, pd.NA], "int64", [1, None]),
        ([np.int8(1)], "int8", [1]),
        ([Decimal("1.5"), 2, Decimal("0.25")], "decimal(18,2)", [1.5, 2, 0.25]),
        ([pd.Timestamp(1), pd.NaT], "timestamp[ns]", [pd.Timestamp(1), None]),
        (pd.Series(["a", None], dtype="string[python]"), "str", ["a", None]),
        (pd.Series([1.5, None], dtype="Float32"), "float32", [1.5, None]),
        (pd.Categorical([None], []), "category(str)", [None]),
        (pa.array(["a", None, "b" * 20], pa.string_view())[1:], "str", [None, "b" * 20]),
        (pa.array([b"ab", b"cd"], pa.binary(2))[1:], "bytes", [b"cd"]),
        (pa.array([True] * 9 + [None, False])[8:], "bool", [True, None, False]),
        (pa.array([date(2020, 1, 1)], pa.date64()), "date", [date(2020, 1, 1)]),
        (pa.array([-1, None], pa.decimal256(50, 1)), "decimal(18,1)", [-1, None]),
        (pa.RunEndEncodedArray.from_arrays([4, 5], [7, None]), "int64", [7, 7, 7, 7, None]),
        (pl.Series(["a", None], dtype=pl.Enum(["b", "a"])), None, ["a", None]),
    ],
)
def test_inference(values, text, expected, small_batches):
    if text is not None:
        assert sources.read({"a": values}, None)[0].to_dict() == {"a": text}
    assert column(values).to_pylist() == expected


@pytest.mark.skipif(not hasattr(np.dtypes, "StringDType"), reason="needs NumPy 2")
def test_numpy_strings_of_any_length():
    values = np.array(["é\0", None], np.dtypes.StringDType(na_object=None))
    assert column(values).to_pylist() == ["é\0", None]


def test_structured_arrays_and_named_indexes():
    packed = np.array([(1, 2.5), (3, 4.5)], [("a", "u1"), ("b", "f8")])
    expected = {"a": [1, 3], "b": [2.5, 4.5]}
    assert load(packed).to_pydict() == expected
    assert load(packed[:1]).to_pydict() == {"a": [1], "b": [2.5]}
    assert load(np.ma.array(packed, mask=[(0, 1), (0, 0)]))["b"].to_pylist() == [None, 4.5]
    assert load(pd.DataFrame(packed).set_index("a")).to_pydict() == expected
    assert load(pd.DataFrame(packed, index=[7, 3])).to_pydict() == expected


def edge_values():
    integers = [0, 1, -1, 100, 127, 128, 2**24 + 1, 2**53 + 1, 2**63 - 1, -(2**63), 2**64 - 1]
    for name in ("i1", "u1", "i8", "u8"):
        limits = np.iinfo(name)
        yield np.array([i for i in integers if limits.min <= i <= limits.max], name)
    floats = [0.0, 0.07, 0.1 + 0.2, 1.0, -1.5, 99.99, 100, 1234567.5, 2.0**63, math.inf, math.nan]
    yield np.array(floats, "f4")
    yield np.array([*floats, 1e300, 1234567890123456.8])
    for code in ("M8[D]", "M8[h]", "M8[s]", "M8[ns]", "m8[s]", "m8[ns]"):
        yield np.array([0, -1, 86_400, 10**9, 2**40, 2**63 - 1, -(2**63)]).view(code)
    digits = ["0", "1", "-0.07", "0.001", "128", "123456789012345.678", "1e30"]
    yield pa.array(map(Decimal, digits), pa.decimal128(38, 3))
    yield pa.array(["2020-01-01", "2020-01-01T00:00:00.5", "9999-01-01T00:00:00.000000001", "x"])


@pytest.mark.parametrize(
    "text",
    [
        *["bool", "int8", "uint8", "int64", "uint64", "float32", "float64"],
        *["decimal(4,2)", "decimal(18,9)", "str", "date"],
        *["timestamp[s]", "timestamp[ns]", "timestamp[ms, Asia/Tokyo]", "duration[ms]"],
    ],
)
def test_arrays_convert_as_single_values_do(text):
    schema = Schema.parse({"a": text})
    for values in edge_values():
        for row, value in enumerate(values):
            batches = sources.read({"a": values[row : row + 1]}, schema)[1]
            try:
                expected = schema[0].type.store(getattr(value, "as_py", lambda v=value: v)())
            except (TypeError, ValueError) as error:
                with pytest.raises(type(error), match="row 0, column 'a'"):
                    next(batches)
                continue
            (vector,) = next(batches)
            if vector.nulls is not None:
                assert expected is None
            elif vector.offsets is not None:
                assert vector.values.tobytes() == expected
            else:
                assert repr(vector.values.item()) == repr(expected), (values.dtype, value)


def test_common_conversions_make_no_object_for_each_value(monkeypatch):
    monkeypatch.setattr(CountedType, "store", None)
    cents = np.random.default_rng(1).integers(-(10**9), 10**9, 1000)
    expected = [Decimal(int(cent)) / 100 for cent in cents]
    assert column(cents / 100, "decimal(18,9)").to_pylist() == expected
    assert column(pa.array(expected), "decimal(12,3)").to_pylist() == expected
    assert column(pa.array(["2020-01-01"]), "timestamp[s, Asia/Tokyo]")[0].value == 1577804400


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Australia/Lord_Howe", "-03:30"])
def test_wall_clock_times_are_read_in_the_zone_of_the_column(zone):
    wall = pd.Series(pd.date_range("2021-01-01", "2022-01-01", freq="23min", unit="s"))
    zoned = wall.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    kind, valid = f"timestamp[s, {zone}]", zoned.notna()
    assert column(wall[valid], kind).equals(pa.chunked_array([pa.array(zoned[valid])]))
    assert column(wall.to_numpy(), kind)[0].as_py() == datetime(2021, 1, 1, tzinfo=timezone.utc)
    if not valid.all():
        with pytest.raises(ValueError, match=f"row {valid.argmin()}, column 'a'"):
            column(wall, kind)
    with pytest.raises(ValueError, match="time zone"):
        column(zoned, "timestamp[s]")


@pytest.mark.parametrize(
    ("values", "error"),
    [
        ([0, 0, 0, 0, 2**63], ValueError),
        ([0, 0, 0, None, "abc"], TypeError),
        (np.array([0, 0, 0, math.nan, 1.5]), ValueError),
        (np.ma.array([0, 0, 0, 2**63, 2**63], "u8", mask=[0, 0, 0, 1, 0]), ValueError),
        (pa.array([None] * 4 + ["1"]), TypeError),
        (pa.array([None] * 4 + [[1]]), TypeError),
    ],
)
def test_a_misfit_names_its_row_over_all_batches(values, error, small_batches):
    with pytest.raises(error, match="row 6, column 'a'"):
        load([{"a": [1, 2]}, {"a": values}], {"a": int})


def test_text_must_be_unicode():
    for values in (["a", "\ud800"], pa.array([b"a", b"\xff"]).view(pa.string())):
        with pytest.raises(ValueError, match="row 1, column 'a'"):
            column(values)


def test_declared_types_override_inference():
    data = {"a": [1], "b": [None], "c": [7], "d": [0.5]}
    schema, _ = sources.read(data, None, declared={"c": "category", "b": str, "a": "i1"})
    assert schema.to_json() == [
        ["a", "int8"],
        ["b", "str"],
        ["c", "category(int64)"],
        ["d", "float64"],
    ]
    for nothing in (None, [], {"a": []}):
        assert load(nothing, declared={"a": int}).schema == pa.schema({"a": pa.int64()})
    assert load(TABLE[:0].to_reader()).schema == TABLE.schema


@pytest.mark.parametrize(
    ("data", "options", "error", "message"),
    [
        ({"a": [1], "c": [1]}, {"schema": {"a": int, "b": int}}, ValueError, "lacks 'b'.*has 'c'"),
        ({"size": [1]}, {"declared": {"sise": int}}, KeyError, "'sise'.*'size'"),
        ({"a": [1], "b": []}, {}, ValueError, "'b' has 0 rows"),
        ({"a": [None]}, {}, ValueError, "schema="),
        ([{"a": [1]}, {"a": [1.5]}], {}, ValueError, "row 1.*schema="),
        ([], {}, ValueError, "schema="),
        ({"a": np.zeros((2, 2))}, {}, ValueError, "one dimension"),
        ({"a": np.zeros(2, complex)}, {}, TypeError, "column 'a'"),
        ({"a": "row"}, {}, TypeError, "list or array"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), {}, ValueError, "twice"),
        (pd.DataFrame([[1]]), {}, TypeError, "must be a str"),
        (np.zeros(2), {}, TypeError, "data must be"),
        ([(1, 2)], {}, TypeError, "data must be"),
    ],
)
def test_bad_data(data, options, error, message):
    with pytest.raises(error, match=message):
        load(data, **options)


def test_an_error_of_the_iterator_passes_unchanged():
    error = ValueError("mine")

    def failing(good):
        yield from TABLE.to_batches() * good
        raise error

    for data in (
        failing(0),
        failing(1),
        pa.RecordBatchReader.from_batches(TABLE.schema, failing(1)),
    ):
        with pytest.raises(ValueError) as caught:
            load(data)
        assert caught.value is error


def test_batches_are_not_copied_or_kept():
    made = []

    def make():
        assert all(reference() is None for reference in made)
        values = np.arange(5)
        made.append(weakref.ref(values))
        return {"a": values}

    for vectors in sources.read((make() for _ in range(3)), None)[1]:
        assert np.shares_memory(vectors[0].values, made[-1]())
        del vectors


@pytest.mark.parametrize("form", [list, pa.array, pd.Series, pd.Categorical, pl.Series])
def test_long_values_make_short_batches(form, monkeypatch):
    monkeypatch.setattr(sources, "BATCH_BYTES", 100_000)
    batches = list(sources.read({"a": form(["x" * 10_000] * 100 + ["y"] * 900)}, None)[1])
    assert sum(vector.rows for (vector,) in batches) == 1000
    assert max(len(vector.values) for (vector,) in batches) <= 200_000


def test_numpy_and_lists_need_no_other_library():
    script = """
import sys, datetime, numpy
from ubtree.interop import exports, sources
data = {"a": numpy.ones(1), "b": numpy.array([1], "M8[s]"), "c": ["x"], "d": [datetime.date.min]}
schema, batches = sources.read(data, None, declared={"a": "decimal(3,1)"})
[kind.to_numpy(vector) for (_, kind), vector in zip(schema, next(batches))]
assert not {"pandas", "pyarrow"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("rows", [[0, 2, 3], [0, 1, 2, 3]])
def test_the_series_of_polars_need_no_pyarrow(rows, monkeypatch):
    def missing():
        raise ImportError("pyarrow")

    expected = TABLE.take(rows)
    columns = pl.from_arrow(expected).to_dict()
    monkeypatch.setattr(arrays, "arrow", missing)
    assert not any(isinstance(arrays.cells_of("a", s), arrays.ArrowCells) for s in columns.values())
    assert load(columns, dict(types())).equals(expected)


def test_files_give_the_table_that_was_written(tmp_path):
    pyarrow.parquet.write_table(TABLE, tmp_path / "data", row_group_size=3)
    assert load(tmp_path / "data").equals(TABLE)
    pyarrow.csv.write_csv(TABLE, tmp_path / "a.csv")
    assert load(CsvFile(tmp_path / "a.csv", keep_empty_rows=True), dict(types())).equals(TABLE)
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress((tmp_path / "a.csv").read_bytes()))
    both = load(
        [CsvFile(tmp_path / "a.csv.gz", keep_empty_rows=True), tmp_path / "data"],
        declared=dict(types()),
    )
    assert both.equals(pa.concat_tables([TABLE, TABLE]))


@pytest.mark.parametrize(
    ("early", "late", "text", "expected"),
    [
        ("NA", "5", "int64", [None, 5]),
        ("", "x", "str", [None, "x"]),
        ("NA", "DE", "str", ["NA", "DE"]),
        ("1", "1.5", "float64", [1.0, 1.5]),
        ("1", "x", "str", ["1", "x"]),
        ("1", "007", "str", ["1", "007"]),
        ("1", "9" * 25, "str", ["1", "9" * 25]),
        ("1", str(2**63), "uint64", [1, 2**63]),
        ("true", "False", "bool", [True, False]),
        ("true", "2", "str", ["true", "2"]),
        ("", "2020-01-02", "date", [None, date(2020, 1, 2)]),
        (
            "2020-01-02",
            "2020-01-02 03:00",
            "timestamp[us]",
            [datetime(2020, 1, 2, h) for h in (0, 3)],
        ),
        ("NA", "1970-01-01T01:00+01:00", "timestamp[us, UTC]", [None, pd.Timestamp(0, tz="UTC")]),
    ],
)
def test_csv_types_come_from_the_whole_file(early, late, text, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "BLOCK_BYTES", 1024)
    monkeypatch.setattr(reader, "TAIL_BYTES", 16)
    path = tmp_path / "late.csv"
    lines = itertools.chain(["id,a"], [f"1,{early}"] * 1000, [f"2,{late}"])
    path.write_text("\n".join(lines))
    values = load(CsvFile(path, report=print))["a"]
    assert values.type == parse_type(text).arrow_type()
    assert values.to_pylist() == expected[:1] * 1000 + expected[1:]


def test_csv_is_parsed_exactly(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("a\n9007199254740993.0\n\nNA\n1e3\n")
    assert load(path, {"a": int})["a"].to_pylist() == [2**53 + 1, None, None, 1000]
    cases = [("int8", b"300"), ("int8", b"1.5"), ("float32", b"x"), ("float64", b"1e999")]
    cases += [("decimal(3,1)", b"0.25"), ("int64", str(2**128 + 1).encode())]
    for text, field in [*cases, ("date", b"soon"), ("str", b"\xff"), ("bool", b"2")]:
        path.write_bytes(b"a,b\nNA,1\n" + field + b",2\n")
        with pytest.raises(ValueError, match="row 1, column 'a'"):
            load(path, {"a": text, "b": int})


def test_files_without_rows_or_sense(tmp_path):
    with pytest.raises(FileNotFoundError):
        load(tmp_path / "none.csv")
    for name, content in [("a.csv", b""), ("b.csv", b"a,b\n1\n"), ("c.parquet", b"PAR1 cut")]:
        (tmp_path / name).write_bytes(content)
        with pytest.raises(ValueError, match=name):
            load(tmp_path / name)
    (tmp_path / "header.csv").write_text("a,b\n")
    with pytest.warns(UserWarning, match="'b' has no value"):
        assert load(tmp_path / "header.csv", declared={"a": int}).to_pydict() == {"a": [], "b": []}
