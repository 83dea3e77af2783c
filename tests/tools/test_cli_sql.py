"""`ubtree sql`, and the groups of `ubtree query`."""

import json
from datetime import timedelta

import numpy as np
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner

from ubtree_tools.cli import main

ODD = 'a"; drop table t; --.b'
SALES = {
    "shop": ["b", "a", "b", None, "a", "b"],
    "price (net)": [1, 2, 3, 4, None, 8],
    "wait": [timedelta(seconds=90)] * 6,
}


@pytest.fixture
def run(db, path, monkeypatch):
    monkeypatch.chdir(path.parent)
    db.create_table("t", SALES, index=["shop"])
    db.create_table(ODD, {ODD: [1, 2], "x": [3, 4], "X": [5, 6], "X_1": [7, 8]}, index=[ODD])
    db.create_sequences("runs")

    def run(command, *arguments, status=0, **more):
        line = [command, str(path), *arguments]
        result = CliRunner().invoke(main, line, catch_exceptions=False, **more)
        assert result.exit_code == status, result.output
        return result

    return run


def rows(run, *arguments):
    return json.loads(run(*arguments, "--format=json").stdout)


def test_sql_in_every_format(run):
    sql = "select shop, sum(\"price (net)\") total from t where shop > '' group by 1 order by 1"
    expected = [{"shop": "a", "total": 2}, {"shop": "b", "total": 12}]
    assert rows(run, "sql", sql) == expected
    assert run("sql", sql).stdout.split() == ["shop", "total", "----", "-----", "a", "2", "b", "12"]
    assert (
        run("sql", "-", "--format=csv", input=sql + ";\n").stdout
        == '"shop","total"\n"a",2\n"b",12\n'
    )
    assert "Wrote 2 rows" in run("sql", sql, "-o", "out.parquet").stderr
    assert pq.read_table("out.parquet").to_pylist() == expected
    assert run("sql", "select '=1' as f", "--format=csv").stdout.split()[1] == '"\'=1"'
    assert "\x1b" not in run("sql", 'select chr(27) as "\x1b"').stdout


def test_filters_that_an_old_duckdb_cannot_push_down(db, run):
    times = {"id": [1, 2], "at": np.array([1, 2], "m8[ns]"), "price": [1, 2]}
    db.create_table("u", times, schema={"at": "time[ns]", "price": "decimal(9,2)"}, index=["id"])
    for where in (
        "\"at\" > '00:00:00.000000001'",
        "price > 1 and (id = 0 or id in (1, 2, 4, 7, 9, 11))",
    ):
        assert rows(run, "sql", f"select id from u where {where}") == [{"id": 2}]


def test_results_that_no_table_could_hold(run):
    sql = "select wait, null as n, [1, 2] as l, 1 as a, 2 as a, 3 as a_1 from t limit 1"
    assert rows(run, "sql", sql) == [
        {"wait": "00:01:30", "n": None, "l": [1, 2], "a": 1, "a_2": 2, "a_1": 3}
    ]
    for form in ("table", "csv", "parquet"):
        run("sql", sql, "--format", form)
    for statement in (
        "describe t",
        "show tables",
        "summarize t",
        "explain from t",
        "select date '12000-01-01'",
    ):
        assert run("sql", statement).stdout


def test_a_pivot(run):
    assert rows(run, "sql", "pivot (select shop from t) on shop") == [{"a": 2, "b": 3}]


def test_geometries(run, db):
    db.create_table("z", {"g": ["POINT (1 2)"]}, schema={"g": "geometry(EPSG:3857)"}, index=["g"])
    assert "POINT (1 2)" in run("sql", "from z").stdout
    found = json.loads(run("sql", "from z", "--format=geojson").stdout)
    assert found["features"][0]["geometry"]["coordinates"] == [1, 2] and "3857" in str(found["crs"])


def test_names_stay_names(run):
    quoted = '"' + ODD.replace('"', '""') + '"'
    [row] = rows(run, "sql", f"from {quoted} where {quoted} = 2")
    assert [*row.values()] == [2, 4, 6, 8] and [*row][:2] == [ODD, "x"]
    for name, value in row.items():
        name = '"' + name.replace('"', '""') + '"'
        assert rows(run, "sql", f"from {quoted} where {name} = {value}") == [row]


def test_tables_that_differ_only_in_case(run, db):
    db.create_table("T", {"x": [1]}, index=["x"])
    assert "'T' is 'T_" in run("sql", "from t", status=2).stderr
    counts = [rows(run, "sql", f"select count(*) n from t_{n}")[0]["n"] for n in (1, 2)]
    assert sorted(counts) == [1, 6]


@pytest.mark.parametrize(
    ("sql", "status", "message"),
    [
        ("delete from t", 2, "one SELECT"),
        ("select 1; select 2", 2, "one SELECT"),
        ("select 1; create table u as select 2", 2, "one SELECT"),
        ("", 2, "one SELECT"),
        ("copy t to 'test.ub'", 2, "one SELECT"),
        ("explain analyze copy t to 'test.ub'", 1, "disabled"),
        ("from read_text('test.ub')", 1, "disabled"),
        ("selec 1", 2, "syntax error"),
        ("select shp from t", 2, "shop"),
        ("from runs", 2, "runs"),
        ("select shop::int from t", 1, "convert"),
    ],
)
def test_what_sql_refuses(run, path, sql, status, message):
    said = run("sql", sql, "-o", "out.csv", status=status).stderr
    assert message in said and "\\n" not in said
    assert not path.with_name("out.csv").exists()


def test_sql_does_not_write_over_its_database(run, path):
    assert "database itself" in run("sql", "from t", "-o", str(path), status=2).stderr


def test_groups(run):
    options = [
        "t",
        "--group-by=Shop",
        "--agg=total=sum(price (net))",
        "--agg=by=count(*),max(wait)",
    ]
    assert rows(run, "query", *options) == [
        {"shop": shop, "total": total, "by": count, "max(wait)": "90000000us"}
        for shop, total, count in [("a", 2, 2), ("b", 12, 3), (None, 4, 1)]
    ]
    ordered = [*options, "--order-by=total", "--descending", "--columns=shop"]
    assert rows(run, "query", *ordered, "--offset=1", "--limit=1") == [{"shop": None}]
    assert rows(run, "query", *ordered, "-w", "shop=z") == []
    assert run("query", *options, "--count").stdout == "3\n"
    assert run("query", "t", "--group-by=shop").stdout.split()[2:] == ["a", "b", "null"]
    whole = ["t", "-w", "shop=a or shop=b", "--agg=m=median(price (net))", "--agg=count"]
    assert rows(run, "query", *whole) == [{"m": 2.5, "count": 5}]


def test_an_offset(run):
    options = ["t", "--order-by=price (net)", "--columns=shop", "--offset=3"]
    assert rows(run, "query", *options, "--limit=2") == [{"shop": None}, {"shop": "b"}]
    assert run("query", "t", "--offset=4", "--limit=9", "--count").stdout == "2\n"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--group-by=shp"], "did you mean 'shop'"),
        (["--agg=n=medain(wait)"], "did you mean 'median'"),
        (["--agg=n=max(wiat)"], "did you mean 'wait'"),
        (["--agg=n=sum(shop)"], "has no sum"),
        (["--agg=n=sum"], "needs a column"),
        (["--agg=n=1+2"], "expected a function"),
        (["--agg=n=count", "--agg=n=max(wait)"], "two columns"),
        (["--agg=total=count", "--order-by=totl"], "did you mean 'total'"),
    ],
)
def test_mistakes_in_groups(run, options, message):
    assert message in run("query", "t", *options, status=2).stderr


def test_a_command_is_suggested(run):
    assert "did you mean 'query'?" in run("qurey", status=2).stderr
