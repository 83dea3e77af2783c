"""A file as people save it gives the table of the clean one, or a message that says what to do."""

import bz2
import csv
import gzip
import io
import lzma
import random
import zipfile
from datetime import date, datetime, timezone

import pyarrow as pa
import pytest

from ubtree.interop import exports, sources
from ubtree.interop.csv_file import CsvFile
from ubtree.interop.delimited import direct, reader, spool

CLEAN = """\
id,name,day,amount,zip
1,Zürich,2024-01-15,1234.5,08001
2,"Bath, Maine",2024-02-03,-20500.75,04530
3,NA,2024-11-30,,10005
4,Lima,2024-12-01,0.5,15001
"""
TABLE = {
    "id": [1, 2, 3, 4],
    "name": ["Zürich", "Bath, Maine", "NA", "Lima"],
    "day": [date(2024, 1, 15), date(2024, 2, 3), date(2024, 11, 30), date(2024, 12, 1)],
    "amount": [1234.5, -20500.75, None, 0.5],
    "zip": ["08001", "04530", "10005", "15001"],
}
GERMAN = """\
id;name;day;amount;zip;;
1;Zürich;15.01.2024;1.234,5;08001;;
2;Bath, Maine;03.02.2024;-20.500,75;04530;;
3;NA;30.11.2024;;10005;;
4;Lima;01.12.2024;0,5;15001;;
"""
HEADER, BODY = CLEAN.split("\n", 1)


def read(content, types=None, **options):
    """The columns as lists, and the remarks as one text."""
    notes = []
    data = io.BytesIO(content.encode() if isinstance(content, str) else content)
    schema, batches = sources.read(
        CsvFile(data, report=notes.append, **options), None, declared=types
    )
    tables = [exports.arrow_schema(schema).empty_table()]
    tables += [exports.to_arrow(schema, vectors) for vectors in batches]
    return pa.concat_tables(tables).to_pydict(), "\n".join(notes)


def column(fields, kind=None, delimiter=";", **options):
    text = "".join(f"{n}{delimiter}{field}\n" for n, field in enumerate(fields))
    return read(f"n{delimiter}a\n{text}", kind and {"a": kind}, **options)[0]["a"]


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name.replace("_", "."), text)
    return buffer.getvalue()


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(reader, "BLOCK_BYTES", 1024)
    monkeypatch.setattr(reader, "TAIL_BYTES", 64)
    monkeypatch.setattr(spool, "MEMORY_BYTES", 3000)


FORMS = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r").rstrip(),
    "german": GERMAN,
    "declared delimiter": "sep=;\n" + GERMAN,
    "tabs": GERMAN.replace(";", "\t").encode("utf-16"),
    "bars": GERMAN.replace(";", "|"),
    "spaces after commas": CLEAN.replace(",", ", ").replace(",  ", ", "),
    "padded": GERMAN.replace(";", "  ;\xa0"),
    "rows end in a comma": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "blank lines": CLEAN.replace("\n", "\n\n"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped(readme_txt="about", a_csv=CLEAN),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_table(form):
    assert read(FORMS[form]) == (TABLE, "")


@pytest.mark.parametrize(
    ("content", "remark"),
    [
        ("Sales, by town\n\n" + CLEAN, "lines 1 to 2 above the header: 'Sales, by town'"),
        ("Sales,,,,\n,,,,\n" + CLEAN, "lines 1 to 2 above"),
        ("Region:,North\nBy,Ann\n" + CLEAN, "lines 1 to 2 above"),
        ("Who,,When,What,\n" + CLEAN, "line 1 above"),
        (HEADER + "\n,,,EUR,\n" + BODY, "units"),
        (
            CLEAN + ",,,,\n  \n,,,,\n",
            "3 empty rows, the first on line 6; for rows of nulls, give --keep-empty-rows (",
        ),
        (CLEAN + "\nMade on Monday,,,,\n", "footer from line 7"),
        (CLEAN + "Total,,,-19265.75,\n", "footer from line 6"),
        (CLEAN.replace("\n3,", f"\n\ufeff{HEADER}\n3,"), "skipped 1 repeated header, on line 4"),
        (CLEAN + "(4 rows)\n", "footer from line 6"),
        (CLEAN + '\n****\n"1.","A note"\n\nSource\n', "footer from line 7"),
    ],
)
def test_what_surrounds_the_table_is_reported(content, remark):
    table, notes = read(content)
    assert table == TABLE and remark in notes


def test_without_a_callback_remarks_are_warnings(tmp_path):
    (tmp_path / "a.csv").write_text("Title\n" + CLEAN, encoding="utf-8")
    with pytest.warns(UserWarning, match=r"a\.csv: skipped line 1"):
        sources.read(tmp_path / "a.csv", None)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (
            "town,n,m\nOslo,1,2\nLima,,\n",
            {"town": ["Oslo", "Lima"], "n": [1, None], "m": [2, None]},
        ),
        ("a,b\nx,\n", {"a": ["x"], "b": [None]}),
        ("a,b\nx,y\nTotal,z\n", {"a": ["x", "Total"], "b": ["y", "z"]}),
        ("name\nOslo\nBath, Maine\nLima\n", {"name": ["Oslo", "Bath, Maine", "Lima"]}),
        ("x\n1\n\n2\n\n\n", {"x": [1, None, 2]}),
        ("x\n1,5\n2,25\n", {"x": [1.5, 2.25]}),
        (",a\n0,x\n1,y\n", {"column_1": [0, 1], "a": ["x", "y"]}),
        (",a,b\nx,NA,NA\ny,1,2\n", {"column_1": ["x", "y"], "a": [None, 1], "b": [None, 2]}),
        ("Name:,Age:\nAnn,5\n", {"Name:": ["Ann"], "Age:": [5]}),
        ("a,a\n1,2\n", {"a": [1], "a_2": [2]}),
        ("town,2020\nOslo,5\n", {"town": ["Oslo"], "2020": [5]}),
        ('a,b\n5" disk," x "\n3" disk,y \n', {"a": ['5" disk', '3" disk'], "b": [" x ", "y"]}),
        ("a,b\nNA,1\nNA,2\n", {"a": ["NA", "NA"], "b": [1, 2]}),
        ("a,b\n", {"a": [], "b": []}),
    ],
)
def test_tables_that_only_look_untidy(content, expected):
    assert read(content)[0] == expected


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        ("a;b\nx;1.613\n", "'1.613'.*--decimal", {"decimal": ","}, [1613]),
        ("a;b\nx;1.613\n", "decimal=','", {"decimal": "."}, [1.613]),
        ("a\tb\nx\t1,613\n", "--decimal", {"decimal": ","}, [1.613]),
        ("a,b\nx,01/02/2024\n", "--date-order", {"date_order": "MDY"}, [date(2024, 1, 2)]),
        ("a,b\nx,16/07/10\n", "year first", {"date_order": "DMY"}, [date(2010, 7, 16)]),
        ("a,b\nx,é\n".encode("cp1252"), "line 2.*--encoding", {"encoding": "cp1252"}, ["é"]),
        ("я,b\nx,я\n".encode("cp1251"), "line 1.*--encoding", {"encoding": "cp1251"}, ["я"]),
        ("x,1.5\ny,2.5\n", "--header 1", {"header": 0}, [1.5, 2.5]),
        ("x,1.5\ny,2.5\n", "header=1", {"header": 1}, [2.5]),
        ("a,b\nx,1\nend\n", "line 3: the row has 1 field", {"footer": 1}, [1]),
    ],
)
def test_an_option_settles_what_the_file_leaves_open(content, message, options, expected):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert list(read(content, **options)[0].values())[1] == expected


def test_one_column_settles_another():
    assert read("a;b\n1.613;0,5\n")[0]["a"] == [1613]
    assert read("a;b\n1.613;0.5\n")[0]["a"] == [1.613]
    assert read('a,b\n"1,613",x\n')[0]["a"] == [1613]
    assert read("a,b\n01/02/2024,12/31/2024\n")[0]["a"] == [date(2024, 1, 2)]
    assert read("a;b\n1.613;0,5\n", {"a": int})[0]["a"] == [1613]
    with pytest.raises(ValueError, match="row 0, column 'a'"):
        read("a;b\n1.613;0.5\n", {"a": int})


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        (["1,234,567.5", "1,00,000"], [1234567.5, 100000]),
        (["1\xa0234,5", "\u22122"], [1234.5, -2]),
        (["1'234", "+5", "\uff11\uff12"], [1234, 5, 12]),
        (["(1.50)", "2.25-", "1e3"], [-1.5, -2.25, 1000]),
        (["0", "-0.5", "0.25", "#N/A"], [0, -0.5, 0.25, None]),
        (["5", "0"], [5, 0]),
        (["7/4/2024", "12/25/2024"], [date(2024, 7, 4), date(2024, 12, 25)]),
        (["2024/7/4", "4 July 2024", "Jul 4, 2024", "04-JUL-24"], [date(2024, 7, 4)] * 4),
        (
            ["7/14/2024 12:05 AM", "7/14/2024 1:05:09 pm"],
            [datetime(2024, 7, 14, 0, 5), datetime(2024, 7, 14, 13, 5, 9)],
        ),
        (["2024-07-04 08:00:00 UTC"], [datetime(2024, 7, 4, 8, tzinfo=timezone.utc)]),
    ],
)
def test_spellings(fields, expected):
    assert column(fields) == expected


@pytest.mark.parametrize(
    "fields",
    [
        ["5", "-07"],
        ["5", "0x1F"],
        ["+4930123456"],
        ["1", "2011-"],
        ["2010-11"],
        ["1.2.10", "18.00.00"],
        ["1.5", "2,5"],
        ["1.5", "9007199254740993"],
        ["1.5", "1e999"],
        ["31/02/2024"],
        ["13/01/2024", "01/13/2024"],
    ],
)
def test_what_only_resembles_a_value_stays_text(fields):
    assert column(fields) == fields


def test_marks_for_missing_values():
    assert column(["-200", "-200,0", "2,5"], nulls=["-200"]) == [None, None, 2.5]
    assert column(["***", "5", "-"], nulls=["***", "-"]) == [None, 5, None]
    assert column(["?", "x"], nulls="?") == [None, "x"]
    assert "give --null '***'" in read("a,b\n1,1\n2,2\n3,3\n4,***\n")[1]


def test_a_declared_type_reads_more_forms():
    assert "'12.5 kg'" in read("a,b\n1,12.5 kg\n")[1]
    assert column(["12.5 kg", "3kg"], float) == [12.5, 3]
    assert column(["$1,200.50", "-$3", "$-4"], float) == [1200.5, -3, -4]
    assert column(["(5)", "007"], int) == [-5, 7]
    assert "spreadsheet's dates" in read("a,day\n1,45306\n")[1]
    assert column(["45306"], date) == column(["20240115"], date) == [date(2024, 1, 15)]
    assert column(["yes", "N", "1"], bool) == [True, False, True]
    assert column(["\\x00ff"], bytes) == [b"\0\xff"]
    with pytest.raises(ValueError, match="units"):
        column(["1 kg", "2 lb"], float)


def test_columns_are_matched_as_people_would():
    assert read(" First Name ,ID\nAnn,1\n", {"first_name": str, "id": str})[0] == {
        "first_name": ["Ann"],
        "id": ["1"],
    }


@pytest.mark.parametrize(
    ("early", "late", "expected"),
    [
        ("1.250", "0,5", [1250, 0.5]),
        ("1.250", "0.5", [1.25, 0.5]),
        ("0.5", "0,5", ["0.5", "0,5"]),
        ("01/02/2024", "12/31/2024", [date(2024, 1, 2), date(2024, 12, 31)]),
        ("01/02/2024", "31/12/2024", [date(2024, 2, 1), date(2024, 12, 31)]),
        ("9007199254740993", "0.5", ["9007199254740993", "0.5"]),
        ("-1", str(2**63), ["-1", str(2**63)]),
        ("1.50", "x", ["1.50", "x"]),
    ],
)
def test_the_last_row_can_change_the_first(early, late, expected, small_blocks):
    assert column([early] * 600 + [late]) == expected[:1] * 600 + expected[1:]


@pytest.mark.parametrize("room", [1 << 30, 5000])
def test_a_clean_file_is_parsed_once_if_there_is_room(room, small_blocks, monkeypatch):
    parsed, convert = [], reader.Reader._convert
    monkeypatch.setattr(
        reader.Reader, "_convert", lambda *args: parsed.append(args[1].data) or convert(*args)
    )
    monkeypatch.setattr(spool, "DISK_BYTES", room)
    fields = ["NA"] * 400 + [str(n) for n in range(400)] + ["0.5"]
    assert column(fields) == [None] * 400 + list(range(400)) + [0.5]
    assert sum(data.count(b"\n") for data in parsed) == len(fields) * (1 if room > 5000 else 2)


@pytest.mark.parametrize(
    ("early", "odd"),
    [
        ("12", ["007", " 07", "-07", '"07"', "0x1F", "+4930123456", "-0", "NA", "", '""']),
        ("0.5", ["00.5", "1e999", "nan", "9007199254740993", "1.250", '"1,5"']),
        ("2024-01-15 08:00", ["2024-01-16", "2024-01-16T01:00Z"]),
    ],
)
def test_the_shortcut_changes_nothing(early, odd, small_blocks, monkeypatch):
    rows = f"{early},x\n" * (1100 // (len(early) + 3))
    texts = [f"a,b\n{rows}{field},\n{rows[: len(early) * 40 + 120]}" for field in odd]
    monkeypatch.setattr(direct, "_PIECE_BYTES", 100)
    taken, shortcut = [], direct.read_directly
    monkeypatch.setattr(reader, "read_directly", lambda *a: taken.append(shortcut(*a)) or taken[-1])
    quick = [repr(read(text)) for text in texts]
    assert any(taken)
    monkeypatch.setattr(reader, "read_directly", lambda *_: None)
    assert quick == [repr(read(text)) for text in texts]


@pytest.mark.parametrize("seed", range(4))
def test_blocks_never_cut_a_quoted_field(seed, small_blocks):
    chance = random.Random(seed)
    pieces = ["a", "é", ",", '"', "\n", "\r\n", " ", "x" * 40]
    values = [
        "v" + "".join(chance.choices(pieces, k=chance.randrange(9))) + "v" for _ in range(500)
    ]
    values[250] = "line\n" * 30_000 + "end"
    text = io.StringIO()
    writer = csv.writer(text, lineterminator=["\n", "\r\n"][seed % 2])
    writer.writerow(["n", "a", "size"])
    writer.writerows((n, value, "DISK") for n, value in enumerate(values))
    size = '5" disk' if seed > 1 else "disk"
    table = read(text.getvalue().replace("DISK", size))[0]
    assert table == {"n": list(range(500)), "a": values, "size": [size] * 500}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b,c\n" + "1,2,3\n" * 900 + "4,5\n", "line 902: the row has 2 fields"),
        ("a,b\n" + "1,2\n" * 900 + "3,4,5\n6,7\n", "line 902: the row has 3 fields"),
        ("a,b\n" + "1,2\n" * 900 + '3,"x\n4,y\n', "line 902: a quote"),
        ('a,b\n1,"x\n2,y\n3,"z"\n', "line 2: a quote"),
        (
            "Title\r\na,b\r\n" + "1,2\r\n" * 900 + "\r\n,\r\nx,2\r\n",
            r"row 900, column 'a' \(line 905",
        ),
        (gzip.compress(CLEAN.encode())[:-12], "cut off"),
        (FORMS["xz"][:40] + bytes(99), "damaged"),
        (zipped(a_csv=CLEAN, b_csv=CLEAN), "'a.csv', 'b.csv'"),
        (zipped(content_xml=""), "save the sheet as CSV"),
        (b"\x89PNG\0\0\0\0\x01\x02", "not look like text"),
        (CLEAN.encode("utf-16")[:-1], "line 5 is not utf-16"),
        ("\n \n", "nothing"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_damage_is_named(content, message, small_blocks):
    with pytest.raises(ValueError, match=message):
        read(content, {"a": int} if "Title" in str(content) else None)


@pytest.mark.parametrize(
    "options",
    [
        {"encoding": "klingon"},
        {"encoding": "zlib"},
        {"delimiter": "ab"},
        {"decimal": ";"},
        {"header": -1},
    ],
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        CsvFile("a.csv", **options)


def test_through_a_table(db):
    table = db.create_table("t", CsvFile(io.BytesIO(GERMAN.encode())), index=["day"])
    table.load(CsvFile(io.BytesIO(CLEAN.upper().encode("cp1252")), encoding="cp1252"))
    assert sorted(table.query({"day": "2024-01-15"})["name"]) == ["ZÜRICH", "Zürich"]
