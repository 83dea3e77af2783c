"""A CSV column that is read otherwise than it looks gets a remark with a line and a remedy."""

import csv
import io
import random
import sys
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from uuid import UUID

import pytest

from .test_csv_files import column, read, small_blocks  # noqa: F401

DAYS = [date(2024, 1, 13) + timedelta(n) for n in range(300)]
SPELLINGS = ["%Y-%m-%d", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y"]


def table(fields):
    return "n,day\n" + "".join(f"{n},{field}\n" for n, field in enumerate(fields))


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(("spelling", "place"), [*zip(SPELLINGS, [150, 0, 299, 150], strict=True)])
@pytest.mark.parametrize("stray", ["unknown", "NaT", "0000-00-00", "2024-02-30", "2/30/2024"])
def test_a_stray_among_dates(stray, spelling, place):
    fields = [day.strftime(spelling) for day in DAYS]
    fields[place] = stray
    found, remarks = read(table(fields))
    assert found["day"] == fields and "\n" not in remarks
    assert f"'day' is text, as it holds '{stray}' on line {place + 2} among dates" in remarks
    assert f"--null '{stray}'" in remarks
    with pytest.raises(ValueError, match=rf"line {place + 2} .*'{stray}' cannot be .*--null"):
        read(table(fields), {"day": date})
    expected = [*DAYS[:place], None, *DAYS[place + 1 :]]
    assert read(table(fields), nulls=[stray]) == ({"n": list(range(300)), "day": expected}, "")


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("declared", [None, {"day": date}])
@pytest.mark.parametrize("seed", range(6))
def test_spellings_of_dates_may_be_mixed(seed, declared):
    chance, share = random.Random(seed), [0.03, 0.5, 0.97][seed % 3]
    usual = ["%m/%d/%Y", "%d/%m/%Y"][seed % 2]
    fields = [day.strftime("%Y-%m-%d" if chance.random() < share else usual) for day in DAYS]
    fields[5] = DAYS[5].strftime(usual)
    found, remarks = read(table(fields), declared)
    assert (found["day"], remarks) == (DAYS, "")


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(
    ("usual", "odd", "remark"),
    [
        ("1.5", "?", "'?' on line 402 among numbers"),
        ("12", "012", "'012' on line 402 looks like a code"),
        ("true", "maybe", "'maybe' on line 402 among true and false"),
        ("2024-01-15 08:00", "2024-01-15 08:00Z", "on line 402 among dates"),
        ("1.5", "1e999", "'1e999' on line 402"),
        ("-1", str(2**63), "line"),
    ],
)
def test_a_late_stray_is_named(usual, odd, remark):
    assert remark in read(table([usual] * 400 + [odd] + [usual] * 99))[1]


def test_text_that_only_resembles_dates_gets_no_remark():
    assert read(table(["1.2.10", "1.2.11", "10.0.19", "2.0.1"]))[1] == ""


@pytest.mark.parametrize(
    "units",
    ["UTC,degrees_north,degrees_east,", "UTC,m s-1,W/m^2,", "-,-,-,-", "---,---,---,---", "-,m,-,"],
)
def test_a_row_of_units(units):
    rows = "".join(f"2024-01-1{n}T00:00:00Z,1.5,{n},buoy\n" for n in range(3))
    found, remarks = read(f"time,lat,lon,name\n{units}\n{rows}")
    assert found["lon"] == [0, 1, 2] and "units under the header, on line 2" in remarks
    assert len(read(f"time,lat,lon,name\n{units}\n{rows}", header=1)[0]["lon"]) == 4


@pytest.mark.parametrize(
    "rows", ["Oslo,-,-\nLima,1,2\nBath,3,4\n", ",-,-\nLima,1,2\nBath,3,4\nEly,-,5\nRye,6,7\n"]
)
def test_a_row_with_missing_values_is_no_row_of_units(rows):
    assert read(f"town,a,b\n{rows}")[0]["a"][0] == "-"


def test_hexadecimal_ids(small_blocks):  # noqa: F811
    for ids in (["4006e1", "400612"], ["400612"] * 500 + ["4e0612"], ["12e345", "99E001"]):
        found, remarks = read(table(ids))
        assert found["day"] == ids and "looks like a code" in remarks
    assert column(["1e10", "5e12"]) == [1e10, 5e12]
    assert column(["25e6", "3", "4.5"]) == [25e6, 3, 4.5]
    assert column(["4006e1"], float) == [40060]


def test_the_times_of_a_spreadsheet():
    found, remarks = read("n,date\n1,45352.34375\n")
    assert found["date"] == [45352.34375] and "line 2" in remarks and "as timestamp" in remarks
    expected = [datetime(2024, 3, 1, 8, 15), datetime(2024, 3, 1, 8), datetime(2024, 3, 2)]
    assert column(["45352.34375", "45352,3333333333", "45353"], datetime) == expected


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["Zürich"]),
        ("cp1252", ["São Paulo", "Besançon", "Málaga", "Tromsø", "Saint-Étienne"]),
        ("cp1252", ["Forlì", "Cefalù", "Città di Castello"]),
        ("cp1252", ["£12", "it\u2019s 5 €", "“so”"]),
        ("cp1250", ["Łódź", "Kraków", "Gdańsk", "Wrocław", "Częstochowa", "Białystok"]),
        ("cp1251", ["Москва", "Новосибирск", "Казань", "Челябинск", "Пермь", "Волгоград"]),
        ("cp932", ["東京都です", "おおさか市", "名古屋の城", "さっぽろ", "福岡県の", "こうべ"]),
    ],
)
def test_code_pages(encoding, names, small_blocks):  # noqa: F811
    fields = ["plain"] * 300 + names
    found, remarks = read(table(fields).encode(encoding))
    assert found["day"] == fields and f"read as {encoding}" in remarks


def test_a_code_page_is_not_guessed_from_too_little(monkeypatch):
    with pytest.raises(ValueError, match=r"line 2.*--encoding.*may be .*cp1254"):
        read(table(["Eskişehir", "Muğla"]).encode("cp1254"))
    with pytest.raises(ValueError, match=r"line 3.*--encoding"):
        read(table(["Zürich"]).encode() + "1,Köln\n".encode("cp1252"))
    monkeypatch.setitem(sys.modules, "chardet", None)
    with pytest.raises(ValueError, match=r"--encoding.*\[encodings\]"):
        read(table(["Zürich"]).encode("cp1252"))


@pytest.mark.parametrize(
    ("row", "text"),
    [
        (r"1,Hello\, world,2", "Hello, world"),
        (r'1,"say \"hi\"",2', 'say "hi"'),
        (r'1,"a \"b\" c",2', 'a "b" c'),
        (r"1,C:\temp\, D:\\,2", "C:\\temp, D:\\"),
    ],
)
def test_a_backslash_is_an_escape_where_a_row_needs_it(row, text):
    for rows in (1, 3):
        content = "a,b,c\n" + f"{row}\n" * rows
        found, remarks = read(content)
        assert found == {"a": [1] * rows, "b": [text] * rows, "c": [2] * rows}
        assert "--escape '\\'" in remarks and "line 2" in remarks
        assert read(content, escape="\\") == (found, "")
    assert read("a,b\nC:\\,1\n") == ({"a": ["C:\\"], "b": [1]}, "")


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("quoting", [csv.QUOTE_NONE, csv.QUOTE_ALL])
def test_what_the_csv_module_escapes(quoting):
    chance, text = random.Random(quoting), io.StringIO()
    pieces = ["a", "é", ",", '"', "\n", "^", "^^", ";"]
    values = [
        "v" + "".join(chance.choices(pieces, k=chance.randrange(9))) + "v" for _ in range(900)
    ]
    writer = csv.writer(text, quoting=quoting, escapechar="^", doublequote=False)
    writer.writerows([("n", "a,b"), *enumerate(values)])
    assert read(text.getvalue(), escape="^") == ({"n": list(range(900)), "a,b": values}, "")


def test_declared_types_of_other_kinds():
    assert column(["9:05", "14:30:05.25", "2:30 PM", ""], time) == [
        time(9, 5),
        time(14, 30, 5, 250_000),
        time(14, 30),
        None,
    ]
    assert column(["14:30:05"]) == ["14:30:05"]
    assert column([str(UUID(int=5)), "NULL"], UUID) == [UUID(int=5), None]
    long = "12345678901234567890.123456789012345678"
    assert column([long, "1,234.5", "-200"], "decimal(38,18)", nulls=["-200"]) == [
        Decimal(long),
        1234.5,
        None,
    ]
    assert column(["[1, null]", ""], "list(int8)") == [[1, None], None]
    for kind, field in (("decimal(38,18)", "1" + long), ("list(int8)", "[1"), ("uuid", "5")):
        with pytest.raises(ValueError, match="line 2"):
            column([field], kind)


@pytest.mark.usefixtures("small_blocks")
def test_padding_stays_only_inside_quotes():
    chance, fields, expected = random.Random(0), [], []
    for n in range(900):
        left, right = chance.choices(["", " ", "\xa0", "\t"], k=2)
        is_quoted = chance.random() < 0.5
        word = f'a"{n},b"' if is_quoted else f"a{n}"
        fields.append(
            '"{}"'.format(f"{left}{word}{right}".replace('"', '""'))
            if is_quoted
            else left + word + right
        )
        expected.append(left + word + right if is_quoted else word)
    assert column(fields, delimiter=",") == expected


def test_blank_lines_after_a_single_column():
    assert "2 empty rows, the first on line 4" in read("x\r\n1\r\n2\r\n\r\n\r\n")[1]
