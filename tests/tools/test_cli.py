"""The commands, as a user runs them on small files."""

import errno
import json
import os
import stat
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner

import ubtree
from ubtree_tools import datasets
from ubtree_tools.cli import main

PLACES = """\
id,name,lat,lon,people
1,Oslo,59.9,10.7,700000
2,"Bath, Maine",43.9,-69.8,8800
3,=SUM(A1),0.5,0.5,
4,[red]Osaka,34.7,135.5,2700000
"""
LOAD = ("load", "db.ub", "places")
QUERY = ("query", "db.ub", "places")
DELETE = ("delete", "db.ub", "places")


def run(*arguments, status=0):
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == status, result.output
    if Path("db.ub").exists():
        with ubtree.open("db.ub", readonly=True) as db:
            assert db.check() == []
    return result


def ids(*conditions):
    options = [part for condition in conditions for part in ("--where", condition)]
    return sorted(row["id"] for row in json.loads(run(*QUERY, *options, "--format=json").stdout))


def files():
    return sorted(os.listdir())


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("UBTREE_TRACEBACK", raising=False)
    Path("places.csv").write_text(PLACES)
    Path("more.csv").write_text("id,name,lat,lon,people\n5,Lima,-12.1,-77.1,9000000\n")
    Path("bad.csv").write_text("id,name,lat,lon,people\n6,Nowhere,north,1.5,1\n")


@pytest.fixture
def places():
    run(*LOAD, "places.csv", "--index", "lat,lon")


@pytest.fixture
def numbers():
    with ubtree.open("db.ub") as db:
        db.create_table("numbers", {"n": np.arange(50_000)}, index=["n"])


def test_version_and_help():
    assert ubtree.__version__ in run("--version").stdout
    assert "reorganize" in run("--help").stdout
    run("frobnicate", status=2)


def test_load_creates_and_adds():
    result = run(*LOAD, "places.csv", "--index=lat, lon", "--kind=ub", "--page-size=16KiB")
    assert result.stdout == ""
    assert "float64" in result.stderr and "4 rows" in result.stderr
    run(*LOAD, "more.csv", "--index=lat,lon", "--method=incremental", "--cache-size=8MiB")
    assert ids() == [1, 2, 3, 4, 5]
    with ubtree.open("db.ub") as db:
        assert (db.page_size, db["places"].kind) == (16384, "ub")


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["places.csv"], 2, "--index"),
        (["places.csv", "--index=lat", "--page-size=5000"], 2, "--page-size"),
        (["places.csv", "--index=lat", "--cache-size=much"], 2, "--cache-size"),
        (["places.csv", "--index=lat", "--kind=octree"], 2, "--kind"),
        (["places.csv", "--index=lat", "--fill=0.001"], 2, "--fill"),
        (["places.csv", "--index=height"], 1, "height"),
        (["places.csv", "absent.csv", "--index=lat"], 1, "absent.csv"),
        (["places.csv", "bad.csv", "--index=lat"], 1, "bad.csv"),
        (["places.csv", "places.csv", "--index=id", "--unique"], 1, "nothing was stored"),
    ],
)
def test_a_failed_first_load_leaves_no_file(arguments, status, message):
    before = files()
    assert message in run(*LOAD, *arguments, status=status).stderr
    assert files() == before


def test_a_failed_load_adds_nothing(places):
    run(*LOAD, "more.csv", "bad.csv", status=1)
    for option in ("--index=id", "--kind=ub", "--unique", "--page-size=64KiB"):
        run(*LOAD, "more.csv", option, status=2)
    assert ids() == [1, 2, 3, 4]


def test_an_interrupted_load_adds_nothing(places, monkeypatch):
    from ubtree_tools.cli import load

    load_files = load._load

    def interrupted(*arguments):
        load_files(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(load, "_load", interrupted)
    before = files()
    run(*LOAD, "more.csv", status=1)
    run("load", "new.ub", "places", "more.csv", "--index=id", status=1)
    assert ids() == [1, 2, 3, 4]
    assert files() == before


@pytest.mark.parametrize(
    ("conditions", "expected"),
    [
        (["lat=40..60"], [1, 2]),
        (["lat>0.5", "lat<59.9", "lon=0.."], [4]),
        (["people=null"], [3]),
        (["people!=null"], [1, 2, 4]),
        (["id!=2"], [1, 3, 4]),
        (["id=1,3..4"], [1, 3, 4]),
        (["name=Os*"], [1]),
        (['name="Bath, Maine"'], [2]),
        (["lat=80..90"], []),
    ],
)
def test_conditions(places, conditions, expected):
    assert ids(*conditions) == expected


@pytest.mark.parametrize("option", ["--where=lat=2..1", "--where=latt=1", "--columns=latt"])
def test_query_mistakes_are_wrong_usage(places, option):
    result = run(*QUERY, option, "--format=csv", status=2)
    assert "lat" in result.stderr and result.stdout == ""


def test_query_output(places):
    assert "[red]Osaka" in run(*QUERY).stdout
    assert len(run(*QUERY, "--limit=2", "--format=csv").stdout.splitlines()) == 3
    formula = (*QUERY, "--where=id=3", "--columns=name,id", "--format=csv")
    assert run(*formula).stdout == '"name","id"\n"\'=SUM(A1)",3\n'
    assert run(*formula, "--raw").stdout == '"name","id"\n"=SUM(A1)",3\n'
    result = run(*QUERY, "--where=lon>0", "--count", "--stats")
    assert result.stdout == "3\n" and "physical_reads" in result.stderr
    run(*QUERY, "-o", "out.parquet")
    assert pq.read_table("out.parquet").num_rows == 4


def test_output_never_replaces_the_database(places):
    os.link("db.ub", "alias")
    for name in ("db.ub", "alias"):
        run(*QUERY, "-o", name, status=2)
        run(*DELETE, "--where=id=1", "--archive", name, status=1)
        run("backup", "db.ub", name, status=1)
    assert ids() == [1, 2, 3, 4]


@pytest.mark.parametrize("form", ["table", "csv", "parquet"])
def test_a_closed_pipe_is_quiet(numbers, form):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "ubtree_tools", "query", "db.ub", "numbers", "--format", form]
    result = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, timeout=60)
    os.close(writer)
    assert (result.returncode, result.stderr) == (0, b"")


def test_delete_needs_a_condition(places):
    run(*DELETE, status=2)
    run(*DELETE, "--where=", status=2)
    assert "2 rows" in run(*DELETE, "--where=lat>40").stderr
    assert ids() == [3, 4]


def test_the_archive_is_exact_and_synced(monkeypatch):
    rows = pa.table(
        {
            "id": [2**53 + 1, 2**53],
            "price": pa.array([Decimal("1234567890123456.78"), None], pa.decimal128(18, 2)),
            "at": pa.array([1, 2], pa.timestamp("ns", "Asia/Tokyo")),
            "name": ["=1", ""],
        }
    )
    pq.write_table(rows, "rows.parquet")
    run(*LOAD, "rows.parquet", "--index=id")
    synced = []
    monkeypatch.setattr("os.fsync", lambda fd: synced.append(os.fstat(fd)))
    run(*DELETE, "--where=price=1234567890123456.78", "--archive=old.parquet")
    assert pq.read_table("old.parquet").cast(rows.schema).equals(rows.slice(0, 1))
    assert [stat.S_ISDIR(each.st_mode) for each in synced] == [False, True]
    assert ids() == [2**53]


def test_nothing_is_deleted_without_its_archive(places, monkeypatch):
    def fail(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = files()
    run(*DELETE, "--where=id=1", "--archive=more.csv", status=1)
    result = run(*DELETE, "--where=id=1", "--archive=absent/old.csv", status=1)
    assert "absent/old.csv" in result.stderr
    monkeypatch.setattr("ubtree_tools.durable_files.flush", fail)
    assert "No space" in run(*DELETE, "--where=id=1", "--archive=old.csv", status=1).stderr
    assert ids() == [1, 2, 3, 4]
    assert files() == before and "Lima" in Path("more.csv").read_text()


@pytest.mark.parametrize(
    "arguments",
    [
        ["query", "t"],
        ["delete", "t", "--where=a=1"],
        ["inspect"],
        ["check"],
        ["compact"],
        ["backup", "copy.ub"],
        ["reorganize", "t"],
    ],
)
def test_other_files_are_neither_made_nor_changed(arguments):
    before = files()
    for path in ("absent.ub", "places.csv"):
        assert run(arguments[0], path, *arguments[1:], status=1).stderr.startswith("Error: ")
    assert files() == before and Path("places.csv").read_text() == PLACES


def test_names_in_messages_stay_text(places):
    assert "did you mean 'places'" in run("query", "db.ub", "place", status=1).stderr
    assert "\\x1b[2J[/b]" in run("check", "\x1b[2J[/b]", status=1).stderr
    assert "\\x1b[2J" in run("check", "db.ub", "\x1b[2J", status=2).stderr


def test_inspect(places):
    assert "lat, lon" in run("inspect", "db.ub").stdout
    assert "float64" in run("inspect", "db.ub", "places").stdout
    table = json.loads(run("inspect", "db.ub", "places", "--json").stdout)
    assert (table["rows"], table["index"], table["schema"]["name"]) == (4, ["lat", "lon"], "str")
    (listed,) = json.loads(run("inspect", "db.ub", "--json").stdout)["tables"]
    assert listed.items() <= table.items()


def test_check_reports_damage(numbers):
    assert "sound" in run("check", "db.ub").stderr
    content = bytearray(Path("db.ub").read_bytes())
    content[len(content) // 2] ^= 1
    Path("damaged.ub").write_bytes(content)
    assert "page" in run("check", "damaged.ub", status=1).output


def test_upkeep(numbers):
    run("delete", "db.ub", "numbers", "--where=n>=5000")
    run("reorganize", "db.ub", "numbers", "--where=n<1000")
    run("reorganize", "db.ub", "numbers", "--fill=0.8")
    size = os.path.getsize("db.ub")
    run("compact", "db.ub")
    assert os.path.getsize("db.ub") < size
    run("backup", "db.ub", "copy.ub")
    run("check", "copy.ub")
    assert run("query", "copy.ub", "numbers", "--count").stdout == "5000\n"


def test_demo(monkeypatch):
    points = datasets.clustered_points(2_000)
    cities = {
        "id": points["id"],
        "name": ["Somewhere"] * 2_000,
        "country": ["NA"] * 2_000,
        "lat": points["y"] * 80,
        "lon": points["x"] * 170,
        "population": points["id"] * 1_000,
    }
    monkeypatch.setattr(datasets, "cities", lambda: pa.table(cities))
    before = files()
    output = run("demo").stdout
    assert "2,000 cities" in output and "Somewhere" in output and "full scan" in output
    assert files() == before


def test_reorganize_turns_compression_off_and_on(tmp_path):
    path, pages = tmp_path / "t.ub", []
    with ubtree.open(path) as db:
        db.create_table("t", {"x": list(range(20_000))}, index=["x"])
    for flags in (["--no-compress"], [], ["--compress"]):
        assert CliRunner().invoke(main, ["reorganize", str(path), "t", *flags]).exit_code == 0
        with ubtree.open(path) as db:
            pages.append(db["t"].info().data_pages)
            assert db.check() == []
    assert pages[0] == pages[1] > 3 * pages[2]
