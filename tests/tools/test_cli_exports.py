"""An export is in the format that its name says, and loads back to the same rows."""

import gzip
import json
import math
import zipfile
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from pathlib import Path
from uuid import UUID

import duckdb
import pyarrow as pa
import pytest
from click.testing import CliRunner

import ubtree
from ubtree_tools.cli import main
from ubtree_tools.output import exact

COLUMNS = {
    "n": ("int64", [1, 2, 3]),
    "text": ("str", ['=1+2\t"é",\n', "", "007"]),
    "ratio": ("float64", [-math.inf, 0.1, None]),
    "blob": ("bytes", [b"\0\xff", b"", None]),
    "day": ("date", [date(2024, 1, 15), None, date(1, 1, 1)]),
    "at": ("timestamp[ms, UTC]", [datetime(2024, 1, 15, 8, tzinfo=timezone.utc), None, None]),
    "span": ("duration[ms]", [timedelta(milliseconds=-5), None, timedelta(9)]),
    "opens": ("time[us]", [time(0), time(23, 59, 59, 5), None]),
    "id": ("uuid", [UUID(int=5), None, UUID(int=2**128 - 1)]),
    "paid": ("decimal(38,18)", [Decimal("-12345678901234567890.123456789012345678"), 0, None]),
    "kind": ("category(str)", [None, "b", "a"]),
    "tags": ("list(str)", [["a\x1b", None, "null"], [], None]),
    "place": (
        "struct(x: float64, when: list(date), raw: bytes)",
        [
            {"x": math.inf, "when": [date(2024, 1, 15)], "raw": b"a"},
            None,
            dict.fromkeys(["x", "when", "raw"]),
        ],
    ),
    "sizes": ("map(str, decimal(4,2))", [{"a": Decimal("1.25")}, {}, [("b", None), ("b", 1)]]),
    "names": ("map(int8, uuid)", [{1: UUID(int=1)}, None, {}]),
}
SCHEMA = {name: kind for name, (kind, _) in COLUMNS.items()}


def run(*arguments, status=0):
    result = CliRunner().invoke(main, arguments)
    assert result.exit_code == status, result.output
    return result


def rows_of(name, database="db.ub"):
    with ubtree.open(database, readonly=True) as db:
        assert db.check() == []
        return list(db[name].query(order_by="n"))


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ubtree.open("db.ub") as db:
        data = {name: values for name, (_, values) in COLUMNS.items()}
        db.create_table("t", data, schema=SCHEMA, index="n")
        db.create_table("copy", schema=SCHEMA, index="n")


@pytest.mark.parametrize(
    "name",
    [
        *["a.csv", "a.tsv", "a.json", "a.jsonl", "a.NDJSON", "a.parquet", "a.arrow", "a.arrows"],
        *["a.csv.gz", "a.tsv.bz2", "a.json.xz", "a.jsonl.zst", "a.csv.zip", "a.feather.lz4"],
        "a.parquet.gz",
    ],
)
def test_every_export_loads_back(name):
    run("query", "db.ub", "t", "--raw", "-o", name)
    run("load", "db.ub", "copy", name)
    assert rows_of("copy") == rows_of("t")
    if "parquet" in name or "arrow" in name:
        run("load", "db.ub", "new", name, "--index=n")
        assert rows_of("new") == rows_of("t")
    run("query", "db.ub", "t", "-w", "n=9", "-o", name)
    assert "0 rows" in run("load", "db.ub", "copy", name).stderr


def test_other_programs_read_the_exports():
    names = ["a.tsv", "a.csv.gz", "a.jsonl", "a.jsonl.zst", "a.json.gz", "a.arrow", "a.csv.zip"]
    for name in names:
        run("query", "db.ub", "t", "--columns=n,text,tags", "--order-by=n", "-o", name)
    for name in names[:5]:
        first = "'" * ("sv" in name) + COLUMNS["text"][1][0]
        assert duckdb.sql(f"select n, text from '{name}' limit 1").fetchall() == [(1, first)]
    assert json.loads(Path("a.jsonl").read_text().splitlines()[0])["tags"] == COLUMNS["tags"][1][0]
    assert "\x1b" not in Path("a.jsonl").read_text() + run("query", "db.ub", "t").stdout
    assert pa.ipc.open_file("a.arrow").read_all()["tags"].to_pylist() == COLUMNS["tags"][1]
    assert zipfile.ZipFile("a.csv.zip").read("rows.csv") == gzip.decompress(
        Path("a.csv.gz").read_bytes()
    )


def test_categories_that_come_late_in_an_arrow_file():
    kind = pa.dictionary(pa.int32(), pa.large_string())
    values = [[None], ["b"], ["a", "b", None], ["c"]]
    batches = [pa.record_batch({"c": pa.array(each, kind)}) for each in values]
    with open("a.arrow", "wb") as file:
        exact.write_ipc(
            pa.RecordBatchReader.from_batches(batches[0].schema, batches), file, as_stream=False
        )
    assert pa.ipc.open_file("a.arrow").read_all()["c"].to_pylist() == [
        v for each in values for v in each
    ]


def test_the_name_yields_to_the_format_option_and_to_the_rule_of_archives():
    assert "a spreadsheet opens .csv" in run("query", "db.ub", "t", "-o", "a.xlsx", status=2).stderr
    assert not Path("a.xlsx").exists()
    run("query", "db.ub", "t", "--format=csv", "-o", "a.json.gz")
    assert Path("a.json.gz").read_text().startswith('"n","text"')
    run("query", "db.ub", "t", "-o", "a.txt")
    assert Path("a.txt").read_text() == run("query", "db.ub", "t").stdout
    run("delete", "db.ub", "t", "-w", "n=1", "--archive", "old.jsonl")
    assert Path("old.jsonl").read_bytes().startswith(b"PAR1")


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("opens=23:00..", [2]),
        ("opens=00:00", [1]),
        (f"id={UUID(int=5)}", [1]),
        ("paid<-12345678901234567890.123456789012345677", [1]),
        ("tags=null", [3]),
        ("place!=null", [1, 3]),
    ],
)
def test_conditions_on_the_command_line(condition, expected):
    found = json.loads(run("query", "db.ub", "t", "-w", condition, "--format=json").stdout)
    assert sorted(row["n"] for row in found) == expected


def test_inspect_and_salvage_know_all_types():
    report = json.loads(run("inspect", "db.ub", "t", "--json").stdout)
    assert "map(int8, uuid)" in json.dumps(report)
    pages = Path("db.ub").stat().st_size // 8192
    shown = "".join(
        run("inspect", "db.ub", "--page", str(page), "--json").stdout for page in range(pages)
    )
    assert str(UUID(int=5)) in shown and "23:59:59.000005" in shown and "{1: 00000000-" in shown
    run("salvage", "db.ub", "saved.ub")
    assert rows_of("t", "saved.ub") == rows_of("t")


def test_an_option_may_name_a_key_that_comes_late():
    Path("a.jsonl").write_text('{"n": 1}\n' * 40_000 + '{"n": 2, "Late": 5}\n')
    run("load", "db.ub", "new", "a.jsonl", "--index=n", "--type=late=int8")
    assert rows_of("new")[-1] == {"n": 2, "Late": 5}


def test_folders_globs_and_chosen_columns():
    for year in (2023, 2024):
        Path(f"data/year={year}").mkdir(parents=True)
        Path(f"data/year={year}/a.jsonl").write_text(f'{{"n": {year - 2000}, "Skip": 1}}\n')
    for name, source in (("folder", "data"), ("glob", "data/*/*.jsonl")):
        run("load", "db.ub", name, source, "--index=YEAR", "--columns=n", "--columns=year")
        assert rows_of(name) == [{"n": 23, "year": 2023}, {"n": 24, "year": 2024}]
    assert "--columns" in run("load", "db.ub", "glob", "data", status=1).stderr
    assert "Loaded 2 rows" in run("load", "db.ub", "glob", "data", "--columns=n,year").stderr
