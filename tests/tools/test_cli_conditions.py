"""What --where finds in a table, where the text alone does not tell."""

import json
import random
import sqlite3

import click
import pytest
from click.testing import CliRunner

import ubtree
from ubtree_tools.cli import main
from ubtree_tools.cli.options import read_where

ORIGINS = ["JFK", "LGA", "EWR", "Trinidad and Tobago", "OR", "!="]
LEVELS = ["low", "medium", "high", "critical", "added", None]
DAYS = ["03T23:59", "04T01:00", "04T23:59", "05T00:00", "06T00:00", "07T00:00"]
SCHEMA = {
    "id": "int64",
    "origin": "str",
    "tag": "category",
    "raw": "bytes",
    "level": 'category(str, ordered, ["low", "medium", "high", "critical"])',
    "at": "timestamp[s, America/Sao_Paulo]",
}


@pytest.fixture
def run(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    raw, times = [each.encode() for each in ORIGINS], [f"2018-11-{day}" for day in DAYS]
    data = dict(zip(SCHEMA, [range(6), ORIGINS, ORIGINS, raw, LEVELS, times], strict=True))
    with ubtree.open(path) as db:
        db.create_table("t", data | {"id": [*range(6)]}, schema=SCHEMA, index=["id", "origin"])

    def run(command, *arguments, status=0):
        line = [command, str(path), "t", *arguments]
        result = CliRunner().invoke(main, line, catch_exceptions=False)
        assert result.exit_code == status, result.output
        with ubtree.open(path, readonly=True) as db:
            assert db.check() == []
        return result

    return run


def found(run, *conditions):
    """The ids, and what was said beside them."""
    result = run("query", *(f"--where={each}" for each in conditions), "--format=json")
    return sorted(row["id"] for row in json.loads(result.stdout)), result.stderr


@pytest.mark.parametrize(
    "conditions",
    [
        ["origin!=JFK and LGA"],
        ["origin != JFK OR LGA"],
        ["origin!=JFK\tAnd\tLGA"],
        ["origin!=JFK and 'LGA'"],
        ["origin!=JFK and "],
        ["origin!=JFK && LGA"],
        ["origin!=trinidad and tobago"],
        ["tag!=JFK or LGA"],
        ["not tag=JFK or LGA"],
        ["id>0 and origin!=JFK and LGA"],
        ["raw!=JFK and LGA"],
        ["id=0", "or", "id>1", "origin!=JFK and LGA"],
    ],
)
def test_a_delete_by_differing_from_an_absent_phrase_is_refused(run, path, conditions):
    options = [f"--where={each}" for each in conditions]
    message = run("delete", *options, "--archive=old.csv", status=2).stderr
    assert "nothing was deleted" in message and "in quotes" in message
    assert found(run) == ([0, 1, 2, 3, 4, 5], "")
    assert not path.with_name("old.csv").exists()


@pytest.mark.parametrize(
    ("condition", "ids"),
    [
        ("origin!=JFK and LGA", [0, 1, 2, 3, 4, 5]),
        ("origin=JFK or LGA", []),
        ("origin==JFK AND LGA", []),
        ("origin=EWR,JFK or LGA", [2]),
        ("origin=EWR, JFK, or LGA", [0, 2]),
        ("origin>JFK and LGA", [1, 3, 4]),
        ("origin<=JFK and LGA", [0, 2, 5]),
        ("origin=A..F or L", [2]),
        ("origin=JFK or L*", []),
    ],
)
def test_other_uses_of_an_absent_phrase_get_a_remark(run, condition, ids):
    rows, said = found(run, condition)
    assert rows == ids and said.count("is read as one value") == 1


@pytest.mark.parametrize("command", ["explain", "reorganize", "delete", "plot -o t.svg"])
def test_every_command_makes_the_remark(run, command):
    assert "'JFK or LGA' is read as one" in run(*command.split(), "-worigin=JFK or LGA").stderr
    assert found(run)[0] == [0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("conditions", "ids"),
    [
        (["origin=Trinidad and Tobago"], [3]),
        (["origin!=Trinidad and Tobago", "id<3"], [0, 1, 2]),
        (["tag=Trinidad and T*,JFK"], [0, 3]),
        (['origin!="JFK and LGA"'], [0, 1, 2, 3, 4, 5]),
        (["origin != AND "], [0, 1, 2, 3, 4, 5]),
        (["origin=JFK, OR ,Portland"], [0, 4]),
    ],
)
def test_a_phrase_that_a_row_has_or_in_quotes_is_a_value(run, conditions, ids):
    assert found(run, *conditions) == (ids, "")
    assert "Note" not in run("delete", *(f"--where={each}" for each in conditions)).stderr
    assert found(run)[0] == sorted({*range(6)} - {*ids})


@pytest.mark.parametrize("column", ["origin", "tag", "raw"])
def test_a_bound_may_look_like_a_comparison(run, column):
    assert found(run, f'{column}="!="..JFK') == ([0, 2, 5], "")
    assert found(run, f'{column}>=">"', f"{column}<=JFK") == ([0, 2], "")
    assert found(run, f'{column}="<=".."=",LGA') == ([1], "")
    assert found(run, f'{column}>="=="') == ([0, 1, 2, 3, 4], "")


@pytest.mark.parametrize(
    ("conditions", "ids"),
    [
        (["level!=medium"], [0, 2, 3, 4]),
        (["level!=added"], [0, 1, 2, 3]),
        (["level!=null"], [0, 1, 2, 3, 4]),
        (["level<=medium"], [0, 1]),
        (["level>high"], [3, 4]),
        (["level>low", "level<critical"], [1, 2]),
        (["level<=critical", "level>=medium"], [1, 2, 3]),
        (["level>low", "level<zzz"], [1, 2, 3, 4]),
        (["level>=high", "level<b"], [4]),
        (["level>i", "level<=high"], [0, 1]),
        (["level>x", "level<=high"], []),
        (["level=low..high"], [0, 1, 2]),
        (["level=..low,high..critical,null"], [0, 2, 3, 5]),
    ],
)
def test_an_ordered_category_compares_in_its_declared_order(run, conditions, ids):
    assert found(run, *conditions) == (ids, "")


def test_two_conditions_on_one_column_both_hold(run):
    assert found(run, "origin!=JFK", "origin!=LGA") == ([2, 3, 4, 5], "")
    assert found(run, "id>1 and id>2 and id!=4") == ([3, 5], "")
    assert found(run, "(id<1 or origin=EWR) and (id>1 or origin=JFK)") == ([0, 2], "")


def test_random_expressions_mean_what_they_do_in_sql(db):
    rng, oracle = random.Random(0), sqlite3.connect(":memory:")
    rows = [(i, *rng.choices([0, 1, 2, 3, None], k=3)) for i in range(200)]
    data = dict(zip(["id", *"abc"], zip(*rows, strict=True), strict=True))
    table = db.create_table("t", data, index=["a", "b"], node_capacity=8)
    oracle.execute("create table t (id, a, b, c)")
    oracle.executemany("insert into t values (?, ?, ?, ?)", rows)

    def expression(depth):
        if not depth or rng.random() < 0.2:
            sign = rng.choice(["=", "!=", "<", "<=", ">", ">="])
            value = rng.choice("0123") if sign[0] in "<>" or rng.random() < 0.8 else "null"
            return rng.choice("abc") + sign + value
        both = expression(depth - 1) + rng.choice([" and ", " or "]) + expression(depth - 1)
        return rng.choice(["{}", "({})", "not ({})", "not {}"]).format(both)

    for _ in range(300):
        text = expression(3)
        sql = text.replace("!=null", " is not null").replace("=null", " is null")
        expected = [row[0] for row in oracle.execute(f"select id from t where {sql} order by id")]
        try:
            assert sorted(table.query(read_where(table, (text,)))["id"]) == expected, text
        except click.BadParameter as error:
            assert "reversed" in error.message or "of equality" in error.message
            assert not expected, text


def test_an_ordered_category_sorts_in_its_declared_order(run):
    rows = json.loads(run("query", "--order-by=level", "--format=json").stdout)
    assert [row["level"] for row in rows] == LEVELS
    run("query", "--where=level=critical..low", status=2)


def test_a_day_without_a_midnight_begins_at_its_first_instant(run):
    assert found(run, "at>=2018-11-04", "at<2018-11-05") == ([1, 2], "")
    assert found(run, "at<2018-11-04") == ([0], "")
    assert found(run, "at=2018-11-04") == ([1], "")
    assert found(run, "at=2018-11-03..2018-11-04") == ([0, 1], "")
