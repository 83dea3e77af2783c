"""Parquet, Arrow, JSON and workbooks, alone and in folders, against what was written into them."""

import bz2
import gzip
import io
import json
import random
import struct
import tracemalloc
import warnings
from collections import namedtuple
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from uuid import UUID

import duckdb
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

from ubtree import CsvFile
from ubtree.interop import exports, sources
from ubtree.interop.files import json_files, json_records

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def load(db, tmp_path, monkeypatch):
    """Gives the types, the columns in the order of `n`, and the remarks as one text."""
    monkeypatch.chdir(tmp_path)

    def call(data, index="n", **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            table = db.create_table(f"t{len(db.tables())}", data, index=index, **options)
        rows = list(table.query(order_by=index))
        columns = {name: [row[name] for row in rows] for name in table.schema}
        return table.schema, columns, "\n".join(str(each.message) for each in caught)

    return call


def write(name, text):
    with open(name, "wb") as file:
        file.write(text.encode() if isinstance(text, str) else text)
    return name


def test_the_times_of_spark(load):
    far, near = [datetime(9999, 12, 31), None, datetime(1, 1, 1)], [1, None, -1]
    data = {
        "n": range(3),
        "far": far,
        "near": pa.array(near, "timestamp[ns]"),
        "some": [far, None, []],
    }
    pq.write_table(
        pa.table(data),
        "a.parquet",
        use_deprecated_int96_timestamps=True,
        store_schema=False,
        row_group_size=2,
    )
    types, columns, remarks = load("a.parquet")
    assert [*types.values()][1:] == ["timestamp[us]", "timestamp[ns]", "list(timestamp[us])"]
    assert (columns["far"], columns["some"], remarks) == (far, data["some"], "")
    assert columns["near"] == [pd.Timestamp(1), None, pd.Timestamp(-1)]
    with pytest.raises(ValueError, match="out of range"):
        load("a.parquet", schema={"far": "timestamp[ns]"})
    pq.write_table(
        pa.table(data)[:1].select(["n", "near"]).rename_columns(["n", "far"]),
        "b.parquet",
        use_deprecated_int96_timestamps=True,
    )
    assert load("b.parquet")[0]["far"] == "timestamp[ns]"


def int96_file(writer, *times):
    """Each time is the nanoseconds of its day, and the days since 1970."""
    sink, blank = io.BytesIO(), pa.array(range(1, len(times) + 1), "timestamp[ns]")
    options = {"compression": "none", "use_dictionary": False, "store_schema": False}
    table = pa.table({"n": range(len(times)), "t": blank})
    pq.write_table(table, sink, use_deprecated_int96_timestamps=True, **options)
    content = sink.getvalue().replace(b"parquet-cpp", writer)
    for number, (nanoseconds, days) in enumerate(times, 1):
        new = struct.pack("<qi", nanoseconds, 2_440_588 + days)
        content = content.replace(struct.pack("<qi", number, 2_440_588), new)
    return write("a.parquet", content)


def test_odd_times_in_int96(load):
    as_old_arrow, last_day = (-1, 0), (0, 2_932_896)
    assert load(int96_file(b"parquet-cpp", as_old_arrow))[1]["t"] == [pd.Timestamp(-1)]
    with pytest.raises(ValueError, match="old pyarrow"):
        load(int96_file(b"parquet-cpp", as_old_arrow, last_day))
    _, columns, remarks = load(int96_file(b"parquet-mr ", (1001, 0), last_day))
    assert columns["t"] == [datetime(1970, 1, 1, 0, 0, 0, 1), datetime(9999, 12, 31)]
    assert "'t' is cut to microseconds" in remarks


@pytest.mark.parametrize("form", ["frame", "table", "parquet", "feather"])
def test_the_index_of_a_frame(load, db, form):
    def given(frame):
        frame.to_parquet("a.parquet")
        pyarrow.feather.write_feather(pa.table(frame), "a.feather")
        return {"frame": frame, "table": pa.table(frame)}.get(form, f"a.{form}")

    frame = pd.DataFrame({"n": [1, 2, 3]}, pd.RangeIndex(101, 104, name="id"))
    assert load(given(frame))[1:] == ({"id": [101, 102, 103], "n": [1, 2, 3]}, "")
    assert load(given(frame), columns=["n"])[1:] == ({"n": [1, 2, 3]}, "")
    assert load(given(frame.set_axis([7, 3, 5])))[1:] == ({"n": [1, 2, 3]}, "")
    assert "rename_axis" in load(given(frame.set_axis(pd.date_range("2024", periods=3))))[2]
    if form == "table":
        assert "reset_index" in load(given(frame)[1:])[2]
    if form != "frame":
        with pytest.warns(UserWarning, match="left out the index 'id'"):
            assert db["t1"].load(given(frame)).rows == 3


def test_periods_and_intervals(load):
    months = pd.PeriodIndex(["2020-01", None], freq="M")
    frame = pd.DataFrame({"n": [1, 2], "month": months, "span": pd.interval_range(0, 2)})
    frame.to_parquet("a.parquet")
    notes = {"ARROW:extension:name": "pandas.period", "ARROW:extension:metadata": '{"freq": "M"}'}
    unknown = pa.schema({"n": "int64"}).append(pa.field("month", "int64", metadata=notes))
    for data in (frame, "a.parquet", pa.table({"n": [1, 2], "month": [600, None]}, unknown)):
        _, columns, remarks = load(data)
        assert columns["month"] == [date(2020, 1, 1), None] and "to_period" in remarks
    assert load(frame)[1]["span"] == [{"left": 0, "right": 1}, {"left": 1, "right": 2}]
    assert "closed='right'" in load("a.parquet")[2]


def test_what_duckdb_writes(load):
    select = """select n, uuid() u, '{"a": 1}'::json j, time '12:30:00' t, [n, null] l,
        {'a': [n]} s, map {'k': n} m, (n * 0.004)::decimal(38, 18) d,
        1.5::decimal(38, 2) e from range(3000) r(n)"""
    duckdb.sql(f"copy ({select}) to 'a.parquet' (row_group_size 100)")
    types, columns, remarks = load("a.parquet")
    assert (types["d"], types["e"], types["u"], remarks) == (
        "decimal(38,18)",
        "decimal(18,2)",
        "uuid",
        "",
    )
    assert list(zip(*columns.values(), strict=True)) == duckdb.sql("from 'a.parquet'").fetchall()


@pytest.mark.parametrize("form", ["flat", "late", "list", "delta"])
def test_a_small_parquet_file_of_much_text_is_read_in_small_batches(tmp_path, form):
    rows, text = 6000, "x" * 12_000
    codes = [None] * 100 * (form == "late") + [0] * rows + list(range(1, 500))
    column = pa.DictionaryArray.from_arrays(codes, [text, *map(str, range(499))])
    options = {"store_schema": False}
    if form == "list":
        column = pa.ListArray.from_arrays(range(len(codes) + 1), column)
    if form == "delta":
        column = column.dictionary_decode()
        options |= {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"}
    pq.write_table(pa.table({"a": column}), tmp_path / "a.parquet", **options)
    del column
    before, most, total = pa.total_allocated_bytes(), 0, 0
    schema, batches = sources.read(tmp_path / "a.parquet", None)
    for (vector,) in batches:
        most, total = max(most, pa.total_allocated_bytes() - before), total + len(vector.values)
    assert schema.to_dict() == {"a": "list(str)" if form == "list" else "str"}
    assert total > rows * len(text) > 1.5 * most


@pytest.mark.parametrize(
    "pack", [bytes, gzip.compress, bz2.compress, lambda b: pa.compress(b, "lz4", asbytes=True)]
)
def test_arrow_and_parquet_are_known_by_their_content(load, pack):
    table = pa.table(
        {"n": [1, 2], "l": [["a"], None], "c": pa.array(["x", "y"]).dictionary_encode()}
    )
    for new in (pa.ipc.new_file, pa.ipc.new_stream, pq.ParquetWriter):
        sink = io.BytesIO()
        with new(sink, table.schema) as writer:
            writer.write_table(table)
        for data in (
            write("rows", pack(sink.getvalue())),
            CsvFile(io.BytesIO(pack(sink.getvalue()))),
        ):
            types, columns, remarks = load(data)
            assert (columns, remarks) == (table.to_pydict(), "")
            assert types["c"] == 'category(str, ["x", "y"])'


@pytest.mark.parametrize("form", ["parquet", "arrow"])
def test_a_damaged_file_is_refused_and_changes_nothing(db, tmp_path, form):
    frame = pl.DataFrame({"n": range(50), "s": ["some text that is long"] * 50, "l": [[1, 2]] * 50})
    sink = io.BytesIO()
    frame.write_ipc(sink) if form == "arrow" else frame.write_parquet(
        sink, compression="uncompressed"
    )
    table, chance, refused = db.create_table("t", frame, index="n"), random.Random(1), 0
    for _ in range(120):
        content, before = bytearray(sink.getvalue()), len(table)
        content[chance.randrange(8, len(content))] ^= chance.choice([0x40, 0x80, 0x7F])
        try:
            table.load(write(tmp_path / f"a.{form}", content))
        except (ValueError, TypeError):
            refused += 1
            assert len(table) == before
    assert refused > 10


RECORDS = [
    {"n": 1, "day": "2024-01-15", "x": 1, "tags": ["a"], "at": {"lat": 1.5}, "code": "007"},
    {"n": 2, "x": 0.5, "tags": [], "at": {"lat": 2, "name": "é\n"}, "ok": True, "code": "1"},
]
COLUMNS = {
    "n": [1, 2],
    "day": [date(2024, 1, 15), None],
    "x": [1, 0.5],
    "tags": [["a"], []],
    "at": [{"lat": 1.5, "name": None}, {"lat": 2, "name": "é\n"}],
    "code": ["007", "1"],
    "ok": [None, True],
}
LINES = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)


@pytest.mark.parametrize(
    "content",
    [
        LINES,
        LINES.replace("}\n", "}\r\n\r\n").encode("utf-8-sig"),
        LINES.encode("utf-16"),
        gzip.compress(LINES.encode()),
        json.dumps(RECORDS),
        json.dumps(RECORDS, indent=2),
        json.dumps(RECORDS[:1]) + json.dumps(RECORDS[1:]),
        "".join(json.dumps(record, indent=1) for record in RECORDS),
        "".join(f"\x1e{json.dumps(record)}\n" for record in RECORDS),
    ],
    ids=range(9),
)
def test_forms_of_json(load, content):
    assert load(write("rows", content))[1:] == (COLUMNS, "")


@pytest.mark.parametrize("orient", ["columns", "split", "table", "list", "wrapped"])
def test_a_table_inside_one_object(load, orient):
    frame = pd.DataFrame({"n": [1, 2], "s": ["a", None]})
    own = {
        "list": {"n": [1, 2], "s": ["a", None]},
        "wrapped": {"total": 2, "items": [{"n": 1, "s": "a"}, {"n": 2}]},
    }
    text = json.dumps(own[orient]) if orient in own else frame.to_json(orient=orient)
    _, columns, remarks = load(write("a.json", text), columns=["n", "s"])
    assert columns == own["list"] and "took" in remarks


@pytest.mark.parametrize(
    ("early", "late", "text", "expected", "remark"),
    [
        (None, 1, "int64", [None, 1], ""),
        (1, 0.5, "float64", [1, 0.5], ""),
        (1, 2**64 - 1, "uint64", None, ""),
        (-1, 2**64, "decimal(38,0)", None, ""),
        (0.5, "Infinity", "float64", [0.5, float("inf")], ""),
        (0.5, 2**53 + 1, "str", ["0.5", str(2**53 + 1)], "digits"),
        (1, "n/a", "str", ["1", "n/a"], "line 1 has a number and line 301 a string"),
        ({"a": 1}, [1], "str", ['{"a": 1}', "[1]"], "line 301 an array"),
        ([], [[1]], "list(list(int64))", None, ""),
        ([1], ["x"], "list(str)", [["1"], ["x"]], "has text in '[]'"),
        ("2024-01-15", "2024-02-30", "str", None, "'2024-02-30' on line 301"),
        (
            "2024-01-15",
            "2024-01-15T08:00",
            "timestamp[us]",
            [datetime(2024, 1, 15, h) for h in (0, 8)],
            "",
        ),
        (None, None, "str", None, "no value"),
    ],
)
def test_the_last_record_counts(load, monkeypatch, early, late, text, expected, remark):
    monkeypatch.setattr(json_files, "BLOCK_BYTES", 1024)
    lines = [json.dumps({"n": n, "v": early if n < 300 else late}) for n in range(301)]
    types, columns, remarks = load(write("a.jsonl", "\n".join(lines)))
    assert types["v"] == text and columns["v"][-2:] == (expected or [early, late])
    assert remark in remarks and bool(remark) == bool(remarks)


@pytest.mark.parametrize(
    "usual", ["1", "0.5", '"a"', '"2024-01-15"', "null", "[]", '{"a": [1]}', '[{"n": 1},{"n": 2}]']
)
def test_the_shortcut_changes_nothing(monkeypatch, usual):
    monkeypatch.setattr(json_files, "BLOCK_BYTES", 1024)
    odd = ["-1", "1.0", "1e400", str(2**53 + 1), str(2**63), "NaN", "-NaN", "Inf", "true", '"NaN"']
    odd += ['"2024-02-30"', '"2024-01-15 08:00"', r'"\ud800"', r'"\u0000"', '"\t"', "[null]", "[1]"]
    odd += [
        '{"a": [0.5]}',
        '{"b": 1}',
        '1, "v": 1',
        '1, "w": 1',
        'null}\nnull\n{"v": null',
        "01",
        '1} 5 {"v": 1',
    ]

    def outcome(text):
        remarks, file = [], io.BytesIO(text.encode())
        try:
            schema, batches = sources.read(CsvFile(file, report=remarks.append), None)
            rows = [row for each in batches for row in exports.to_arrow(schema, each).to_pylist()]
        except (TypeError, ValueError) as error:
            return str(error)
        return repr((schema, rows, remarks))

    lines = [
        [f'{{"n": 123456789, "v": {v}}}' for v in [usual] * 60 + [each] + [usual] * 50]
        for each in odd
    ]
    texts = ["\n".join(each) if n % 2 else f"[{','.join(each)}]" for n, each in enumerate(lines)]
    taken, shortcut = [], json_files.parse_plainly
    monkeypatch.setattr(
        json_files, "parse_plainly", lambda *a: taken.append(shortcut(*a)) or taken[-1]
    )
    quick = list(map(outcome, texts))
    assert sum(each is not None for each in taken) > 5
    monkeypatch.setattr(json_files, "parse_plainly", lambda *_: None)
    assert quick == list(map(outcome, texts))


@pytest.mark.parametrize("seed", range(3))
def test_blocks_never_cut_a_record(load, monkeypatch, seed):
    monkeypatch.setattr(json_files, "BLOCK_BYTES", 1024)
    chance, pieces = (
        random.Random(seed),
        ["é", "\U0001f600", '"', "\\", "\n", "}", "],[", "x" * 900],
    )
    records = [
        {
            "n": n,
            "s": "".join(chance.choices(pieces, k=chance.randrange(6))),
            "x": [-1e-7, None],
            "b": False,
        }
        for n in range(300)
    ]
    text = json.dumps(records, indent=[None, 1, 0][seed], ensure_ascii=seed == 1)
    assert load(write("a.json", text))[1] == pa.Table.from_pylist(records).to_pydict()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"n": 1}\n{"n": 2,\n', "line 3"),
        ('{"n": 1}\n{"n": tru}\n' + '{"n": 1}\n' * 9, "line 2"),
        ('[{"n": 1},\n{"n": 2}', "line 2: the array is not closed"),
        ('[{"n": 1}\n{"n": 2}]', "line 2: a comma"),
        ("[[1, 2]]", "an object"),
        ('{"n": 1}\n{"n": "é"}'.encode("cp1252"), "line 2.*--encoding"),
        ('{"n": ' + "[" * 100_000 + "]" * 100_000 + "}", "32 deep"),
        ('{"n": 1, "v": ' + "[" * 40 + "]" * 40 + "}", "32 deep"),
        ('{"n": ' + "9" * 5000 + "}", "digits"),
        ('{"n": 1, "s": "' + "x" * 3_000_000, "longer than"),
        ('{"n": 1, "s": "\\ud800"}', "line 1.*surrogate"),
        (json.dumps({"n": 1, "v": dict.fromkeys(range(5000), 1)}), "as a map"),
        ("[]", "no record"),
        ('// made on Monday\n{"n": 1}\n', "line 1: a record"),
    ],
    ids=lambda value: str(value)[-16:],
)
def test_bad_json_is_named(load, monkeypatch, content, message):
    monkeypatch.setattr(json_records, "MAX_RECORD_BYTES", 1 << 19)
    with pytest.raises(
        ValueError, match=f"a.json.*{message}|{message.replace('.*', '.*a.json.*')}"
    ):
        load(write("a.json", content))


def test_json_into_a_table(load, db):
    types = {"n": int, "paid": "decimal(30,20)", "id": "uuid", "m": "map(int8, str)", "v": float}
    table = db.create_table("t", schema=types, index="n")
    line = (
        '{"N": "1", "paid": 0.12345678901234567891, "id": "%s", "m": {"5": "x"}, "m": {"6": "y"}}'
    )
    with pytest.warns(UserWarning) as caught:
        table.load(write("a.jsonl", line % UUID(int=1)))
    assert ["twice" in str(w.message) or "no record has 'v'" in str(w.message) for w in caught] == [
        True
    ] * 2
    assert list(table.query()) == [
        {
            "n": 1,
            "paid": Decimal("0.12345678901234567891"),
            "id": UUID(int=1),
            "m": {6: "y"},
            "v": None,
        }
    ]
    for record, message in (
        ('{"n": 1.5}', "row 1, column 'n' .line 2"),
        ('{"z": 1}', "line 2.*'z'"),
    ):
        with pytest.raises(ValueError, match=message):
            table.load(write("a.jsonl", '{"n": 1}\n' + record))
    assert len(table) == 1


def test_strings_that_spell_dates_and_numbers(load):
    write("a.jsonl", '{"n": 1, "day": "01/02/2024", "x": "1,5"}\n')
    remarks = load("a.jsonl")[2]
    assert "dates are strings such as '01/02/2024' on line 1" in remarks and "'1,5'" in remarks
    types = {"day": date, "x": float}
    with pytest.raises(ValueError, match=r"line 1.*--date-order"):
        load("a.jsonl", schema=types)
    found = load(CsvFile("a.jsonl", date_order="DMY"), schema=types)[1:]
    assert found == ({"n": [1], "day": [date(2024, 2, 1)], "x": [1.5]}, "")


def test_a_header_in_brackets_is_no_json(load):
    assert load(write("a.json.txt", "[a],n\n1,2\n"))[1] == {"[a]": [1], "n": [2]}


def test_dates_that_a_sheet_has_as_text(load):
    pd.DataFrame({"n": [1], "day": ["15.01.2024"]}).to_excel(
        "a.xlsx", index=False, engine="openpyxl"
    )
    assert "its dates as text, as on line 2" in load("a.xlsx")[2]
    assert load("a.xlsx", schema={"day": date})[1:] == ({"n": [1], "day": [date(2024, 1, 15)]}, "")


def test_a_workbook(load):
    book = openpyxl.Workbook()
    book.active.append(["A cover"])
    rows = [
        [
            1,
            "007",
            1.613,
            datetime(2024, 1, 15),
            datetime(2024, 1, 15, 8),
            time(9, 30),
            timedelta(1.5),
            True,
            'a,"\nb',
        ],
        [2, "12", None, datetime(2024, 2, 1), datetime(2024, 2, 1), None, None, False, " NA"],
    ]
    names = ["n", "code", "x", "day", "at", "opens", "span", "ok", "note"]
    for row in [["Sales"], [], names, *rows]:
        (book["Rows"] if "Rows" in book else book.create_sheet("Rows")).append(row)
    other = book.create_sheet("Other")
    for row in [["n", "v", "sum"], [1, 5, "=1+1"], [2, 6], [3, 7], [4, "#DIV/0!"]]:
        other.append(row)
    book.save("a.xlsx")
    types, columns, remarks = load("a.xlsx")
    for row in rows:
        row[3] = row[3].date()
    assert columns == dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))
    assert "lines 1 to 2" in remarks and "'Other'" in remarks and types["code"] == "str"
    for sheet in ("Other", 3):
        remarks = load(CsvFile("a.xlsx", sheet=sheet))[2]
        assert "'#DIV/0!' on line 5" in remarks and "cell C2" in remarks
    with pytest.raises(ValueError, match=r"no sheet 'Rws'.*'Rows'"):
        load(CsvFile("a.xlsx", sheet="Rws"))
    with pytest.raises(ValueError, match="no workbook"):
        load(CsvFile(write("a.csv", "n\n1\n"), sheet=1))
    with pytest.raises(ValueError, match="Excel 97"):
        load(write("a.xls", b"\xd0\xcf\x11\xe0" + bytes(99)))


@pytest.mark.parametrize("form", ["parquet", "csv", "arrow"])
def test_hive_partitions(load, db, tmp_path, form):
    table = pa.table(
        {
            "n": range(4),
            "x": [0.5] * 4,
            "year": [2023, 2023, 2024, None],
            "town": ["a/b é", "NA", "007", "NA"],
        }
    )
    pyarrow.dataset.write_dataset(
        table, "data", format=form, partitioning=["year", "town"], partitioning_flavor="hive"
    )
    write("data/_SUCCESS", "")
    for data in ("data", tmp_path / "data", f"data/**/*.{form}", "data/*", "data/year=*/*/*"):
        assert load(data)[1:] == (table.to_pydict(), "")
    assert load("data/year=2024")[1] == {"n": [2], "x": [0.5], "year": [2024], "town": ["007"]}
    assert load("data", columns=["year", "n"], schema={"year": "int16"})[0] == {
        "year": "int16",
        "n": "int64",
    }
    files = sorted((tmp_path / "data").glob("year=2*/*/*"))
    _, columns, remarks = load(files)
    assert list(columns) == ["n", "x"] and remarks.count("partition 'year'") == 1
    assert db["t0"].load(files).rows == 3 and db["t0"].count({"year": 2023}) == 4
    write("data/README.md", "About")
    assert "skipped 'README.md'" in load("data")[2]
    with pytest.raises(FileNotFoundError):
        load("data/*.none")
    (tmp_path / "data/_delta_log").mkdir()
    with pytest.raises(ValueError, match="Delta Lake"):
        load("data")


@pytest.mark.parametrize(
    ("first", "second", "text", "expected", "remark"),
    [
        ("", "9.5", "float64", [None, 9.5], ""),
        ("1", "1.5", "float64", [1, 1.5], ""),
        ("NA", "DE", "str", ["NA", "DE"], ""),
        ("1", "007", "str", ["1", "007"], "int64 in a.csv"),
        ("1", "x", "str", ["1", "x"], "line 2 of b.csv"),
        (str(2**53 + 1), "0.5", "str", [str(2**53 + 1), "0.5"], "becomes text"),
        (
            "2024-01-15",
            "2024-01-15 08:00",
            "timestamp[us]",
            [datetime(2024, 1, 15, h) for h in (0, 8)],
            "",
        ),
        ("", "", "str", [None, None], "no value"),
    ],
)
def test_all_files_decide_the_type(load, first, second, text, expected, remark):
    types, columns, remarks = load(
        [write("a.csv", f"n,v\n1,{first}\n"), write("b.csv", f"V,n\n{second},2\n")]
    )
    assert (types["v"], columns["v"]) == (text, expected)
    assert remark in remarks and bool(remark) == bool(remarks)


def test_lists_that_are_empty_in_one_file(load):
    files = [write(f"{n}.jsonl", json.dumps({"n": n, "v": {"a": [5] * n}})) for n in range(2)]
    pq.write_table(pa.table({"n": [2], "v": [{"a": []}]}), "a.parquet")
    assert load([*files, "a.parquet"])[::2] == ({"n": "int64", "v": "struct(a: list(int64))"}, "")


def test_a_column_without_a_name(load):
    pq.write_table(pa.table({"": ["a"], "n": [1]}), "a.parquet")
    for name in ("a.parquet", write("a.json", '[{"": "a", "n": 1}]')):
        assert load(name)[1] == {"column_1": ["a"], "n": [1]}


def test_only_columns_that_the_file_implies(load, tmp_path):
    (tmp_path / "n=1").mkdir()
    pd.DataFrame({"v": [5, 6]}).rename_axis("id").to_parquet("n=1/a.parquet")
    assert load("n=1", "id", columns=["id"])[1] == {"id": [0, 1]}
    with pytest.raises(ValueError, match="all partitions"):
        load("n=1", columns=["n"])


def test_the_checksums_of_parquet_are_verified(load):
    sink = io.BytesIO()
    options = {"compression": "none", "write_statistics": False, "write_page_checksum": True}
    pq.write_table(pa.table({"n": ["some text"]}), sink, **options)
    with pytest.raises(ValueError, match="checksum"):
        load(write("a.parquet", sink.getvalue().replace(b"some text", b"same text")))


def test_files_of_several_formats(load):
    pq.write_table(
        pa.table({"n": pa.array([1], "int8"), "v": [None], "d": [Decimal("1.50")]}), "a.parquet"
    )
    pq.write_table(pa.table({"n": [300], "v": [[1]], "d": [Decimal("100.5")]}), "b.parquet")
    files = ["a.parquet", "b.parquet", write("c.jsonl", '{"n": 301, "d": 2.25}')]
    types, columns, _ = load([*files, write("d.csv", "n,v,d\n302,,3\n")])
    assert types == {"n": "int64", "v": "list(int64)", "d": "decimal(5,2)"}
    assert columns["v"] == [None, [1], None, None] and columns["d"] == [1.5, 100.5, 2.25, 3]
    with pytest.raises(ValueError, match=r"e.csv lacks 'v'"):
        load([*files, write("e.csv", "n,d\n1,1\n")])


@pytest.mark.parametrize("later", ["n,v\n2,9.5\n", '{"n": 2, "v": 9.5}\n' * 2])
def test_numbers_in_a_column_that_had_no_value(load, db, later):
    assert "no value" in load(write("a.csv", "n,v\n1,\n"))[2]
    with pytest.raises(TypeError, match="cast_column"):
        db["t0"].load({"n": [2], "v": [9.5]})
    with pytest.warns(UserWarning, match=r"'v'.*numbers as on line \d.*cast_column"):
        db["t0"].load(write("b", later))
    db["t0"].load("b")


def test_chosen_columns(load, db):
    frame = pd.DataFrame({"a": [1, 2], "n": [3, 4], "bad": ["01/02/2024", "03/04/2024"]})
    frame.to_csv("a.csv", index=False)
    frame.to_parquet("a.parquet")
    frame.to_json("a.json", orient="records")
    odd = pa.table(frame).append_column(
        "u", pa.UnionArray.from_sparse(pa.array([0, 0], "int8"), [pa.array([1, 2])])
    )
    pyarrow.feather.write_feather(odd, "a.arrow")
    in_memory = [
        frame,
        odd,
        pl.from_pandas(frame),
        frame.to_dict("list") | {"u": 5},
        frame.to_dict("records"),
    ]
    for data in ("a.csv", "a.parquet", "a.json", "a.arrow", *in_memory):
        _, columns, remarks = load(data, columns=["n", "a"])
        assert (list(columns.items()), remarks) == ([("n", [3, 4]), ("a", [1, 2])], "")
        assert db["t0"].load(data, columns=["a", "n"]).rows == 2
        with pytest.raises(KeyError, match="no column 'nn'"):
            load(data, columns=["n", "nn"])
    with pytest.raises(TypeError, match=r"column 'u'.*columns=\["):
        load("a.arrow")


def test_rows(load, db):
    Row = namedtuple("Row", ["v", "n"])
    rows = [{"n": 1, "v": [1]}, {"v": None, "n": 2}]
    for data in (rows, iter(rows), [Row(**row) for row in rows], (Row(**row) for row in rows)):
        assert load(data)[1] == {"n": [1, 2], "v": [[1], None]}
    assert load([{"n": 1}, {"n": 2, "v": 0.5}])[1] == {"n": [1, 2], "v": [None, 0.5]}
    assert load([{"n": [1, 2]}, {"n": [3]}])[1] == {"n": [1, 2, 3]}
    assert db["t0"].load([Row([5], 3)]).rows == 1
    for data, message in (
        ([*rows, {"n": 1}], "row 2 lacks 'v'"),
        ([rows[0] | {"z": 1}], "has 'z'"),
    ):
        with pytest.raises(ValueError, match=message):
            db["t0"].load(data)
    with pytest.raises(TypeError, match="row 2"):
        db["t0"].load([*rows, (1, 2)])


def test_a_generator_of_long_rows_is_read_in_bounded_memory():
    row = {}
    rows = (row.update(n=n, s=str(n).ljust(20_000)) or row for n in range(6000))
    tracemalloc.start()
    total = sum(int(numbers.values.sum()) for numbers, _ in sources.read(rows, None)[1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == sum(range(6000)) and peak < 90 << 20
