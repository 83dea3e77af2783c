"""`ubtree alter` and `ubtree drop`, and what `inspect` shows of pages with older columns."""

import json
from pathlib import Path

import pytest

import ubtree
from tools.test_cli import folder, places, run  # noqa: F401

pytestmark = pytest.mark.usefixtures("places")
ALTER = ("alter", "db.ub", "places")


def schema(name="places"):
    with ubtree.open("db.ub", readonly=True) as db:
        return db[name].schema


def test_the_changes_are_made_in_the_order_given():
    run(
        *(*ALTER, "--drop", "People", "--add", "people=str", "--rename", "name=a=b"),
        *("--add", "since=date", "--default", "since=2020-01-02", "--cast", "id=int8"),
        *("--index", "id", "--kind", "btree", "--unique", "--drop", "lat", "--rename-to", "towns"),
    )
    Path("new.csv").write_text("id,a=b,lon\n5,Lima,-77.1\n")
    run("load", "db.ub", "towns", "new.csv")
    found = run("query", "db.ub", "towns", "-w", "id>3", "--format=csv").stdout
    assert found.replace('"', "").splitlines() == [
        "id,a=b,lon,people,since",
        "4,[red]Osaka,135.5,,2020-01-02",
        "5,Lima,-77.1,,2020-01-02",
    ]
    with ubtree.open("db.ub") as db:
        table = db["towns"]
        assert (table.kind, table.index, table.unique) == ("btree", ("id",), True)


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (("--drop", "lat"), 1, "in the table's index; first cluster the table on other columns"),
        (("--drop", "nope"), 1, "no column 'nope'"),
        (("--cast", "people=int8"), 1, "out of range"),
        (("--cast", "people"), 2, "--cast"),
        (("--add", "n=nope"), 2, "--add"),
        (("--add", "id=int8"), 1, "already"),
        (("--default", "id=5"), 2, "no column 'id'"),
        (("--default", "first=many"), 2, "no value of int8"),
        (("--rename", "id"), 2, "does not start with a column"),
        (("--rename-to", ""), 1, "1 to 1024 bytes"),
    ],
)
def test_a_mistake_undoes_all(arguments, status, cause):
    before = schema()
    assert cause in run(*ALTER, "--add", "first=int8", *arguments, status=status).stderr
    assert schema() == before


def test_it_needs_a_table_and_a_change():
    assert "say what to change" in run(*ALTER, status=2).stderr
    assert "'places'" in run("alter", "db.ub", "place", "--drop", "id", status=1).stderr


def test_drop():
    with ubtree.open("db.ub") as db:
        db.create_sequences("shifts", [[(1, 2)]])
    run("alter", "db.ub", "shifts", "--rename-to", "hours")
    assert "had 4 rows" in run("drop", "db.ub", "places").stderr
    assert "no table 'places'" in run("drop", "db.ub", "places", status=1).stderr
    run("drop", "db.ub", "hours")
    assert "no such database" in run("drop", "other.ub", "places", status=1).stderr
    with ubtree.open("db.ub") as db:
        assert db.tables() == []


@pytest.mark.parametrize("compress", [True, False])
def test_the_inspector_shows_a_page_with_the_columns_that_it_has(compress):
    ids = range(12_000)
    data = {"old": [f"word {n % 9}" for n in ids], "zoned": ids, "id": ids}
    with ubtree.open("db.ub") as db:
        data["word"] = data["old"]
        table = db.create_table("t", data, index=["id"], compress=compress, node_capacity=300)
        table.drop_column("old")
        table.drop_column("zoned")
        table.add_column("new", "int8")
        with db._session as catalog:
            page = catalog.state("t").root.fields()[0]
    report = json.loads(run("inspect", "db.ub", "t", "--json").stdout)
    assert report["trees"][0]["columns"][2]["encodings"] == {"default": 1}
    assert report["zone_maps"] == []
    while True:
        run("inspect", "db.ub", "--page", str(page))
        report = json.loads(run("inspect", "db.ub", "--page", str(page), "--json").stdout)
        assert not report["problems"]
        if "rows" in report:
            break
        page = report["entries"][0]["child"]
    names = [column["name"] for column in report["directory"]]
    assert names == ["(dropped)", "(dropped)", "id", "word"]
    assert report["rows"][1]["values"][2:] == [1, "word 1"]
