"""The options of the command line that describe a file, an index or an order."""

import gzip
import json

import pytest
from click.testing import CliRunner

import ubtree
from ubtree_tools.cli import main

STAYS = "Stays\n\n Guest ;FROM;To;Paid\nÅsa;1;5;1.200\nBo;4;;-\nCy;8;9;950\n"
DIALECT = ("--encoding=cp1252", "--decimal=comma", "--null=-")


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "stays.csv").write_bytes(STAYS.encode("cp1252"))

    def call(command, *arguments, status=0, stdin=None):
        result = CliRunner().invoke(
            main, [command, "db.ub", "t", *arguments], input=stdin, catch_exceptions=False
        )
        assert result.exit_code == status, result.output
        return result

    yield call
    if (tmp_path / "db.ub").exists():
        with ubtree.open("db.ub", readonly=True) as db:
            assert db.check() == []


def guests(run, *conditions, options=()):
    where = [f"--where={condition}" for condition in conditions]
    rows = json.loads(run("query", *where, *options, "--columns=guest", "--format=json").stdout)
    return [row["Guest"] for row in rows]


def test_each_message_names_the_next_option(run):
    load = ("load", "stays.csv", "--index=from, to ")
    assert "--encoding cp1252" in run(*load, "--encoding=utf-8", status=1).stderr
    message = run(*load, *DIALECT[::2], status=1).stderr
    assert "--decimal ','" in message and "Python" not in message
    report = run(*load, *DIALECT, "--type=paid=int32").stderr
    assert "skipped lines 1 to 2" in report and "int32" in report
    assert guests(run, "PAID=1200") == ["Åsa"]
    assert sorted(guests(run, "paid=null", "or", "from>5", "to<10")) == ["Bo", "Cy"]
    run(*load, *DIALECT, "--type=paid=int32")
    run(*load, *DIALECT, "--type=paid=str", status=2)


@pytest.mark.parametrize("option", ["--delimiter=ab", "--type=paid", "--type=paid=money"])
def test_bad_options_are_wrong_usage(run, option):
    run("load", "stays.csv", "--index=from", option, status=2)


def test_standard_input(run):
    run("load", "-", "--index=n", stdin=gzip.compress(b"n\tGuest\n1\tAnn\n"))
    run("load", "-", stdin=run("query", "--format=parquet").stdout_bytes)
    run("load", "-", stdin="guest,N\nBo,2\n")
    assert sorted(guests(run)) == ["Ann", "Ann", "Bo"]
    assert "line 2 of the input" in run("load", "-", stdin="guest,n\nCy,x\n", status=1).stderr


def test_exported_csv_loads_as_it_was(run, tmp_path):
    data = {
        "n": [1, 2, 3],
        "text": [" a ", "", None],
        "b": [b"\0", b"", None],
        "f": [1e20, 0.1, None],
    }
    with ubtree.open("db.ub") as db:
        before = list(db.create_table("t", data, index=["n"]).query())
    run("delete", "--where=n>0", "--archive=old.csv")
    run("load", "old.csv")
    with ubtree.open("db.ub") as db:
        assert list(db["t"].query()) == before


def test_an_extent_and_its_conditions(run):
    run("load", "stays.csv", "--index=stay=from..to:open", *DIALECT)
    assert sorted(guests(run, "stay=6..7")) == ["Bo"]
    assert guests(run, "stay during 0..6") == ["Åsa"]
    assert guests(run, "length(stay)<=1") == ["Cy"]
    run("load", "stays.csv", "--index=stay=FROM..To:open", *DIALECT)
    assert "FROM..To:open" in run("load", "stays.csv", "--index=stay=from..to", status=2).stderr
    assert "no extent such as" in run("load", "stays.csv", "--index=stay=from", status=2).stderr


def test_order(run):
    run("load", "stays.csv", "--index=to", *DIALECT)
    run("query", "--descending", status=2)
    run("query", "--order-by=height", status=2)
