"""`ubtree load --upsert-on`."""

import pytest
from click.testing import CliRunner

import ubtree
from ubtree_tools.cli import main


@pytest.fixture
def load(path):
    def call(lines, *options, status=0):
        arguments, text = ["load", str(path), "t", "-", *options], "\n".join(["Id,x,note", *lines])
        result = CliRunner().invoke(main, arguments, input=text, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.stderr

    return call


def stored(path):
    with ubtree.open(path, readonly=True) as db:
        assert db.check() == []
        table = db["t"]
        return sorted(tuple(row.values()) for row in table.query()), table.unique, table.indexes


@pytest.mark.parametrize(
    ("index", "unique", "indexes"), [("x", False, {("Id",): True}), ("id", True, {})]
)
def test_one_command_makes_the_table_and_keeps_it_up_to_date(load, path, index, unique, indexes):
    options = f"--index={index}", "--upsert-on=id"
    assert "Loaded 3 rows" in load(["1,0.5,a", "2,1.5,b", "1,2.5,c"], *options)
    assert stored(path) == ([(1, 2.5, "c"), (2, 1.5, "b")], unique, indexes)
    report = load(["3,0.5,d", "2,9,e"], *options, "--method=merge", "--fill=0.6")
    assert "t has 3 rows" in report and "unique index" not in report
    assert stored(path) == ([(1, 2.5, "c"), (2, 9, "e"), (3, 0.5, "d")], unique, indexes)


def test_a_table_gets_the_index_if_its_rows_allow(load, path):
    load(["1,0.5,a", "2,0.5,a"], "--index=x")
    before = stored(path)
    assert "two rows would have note='a'" in load(["3,1,a"], "--upsert-on=note", status=1)
    assert "row 1, column 'Id'" in load(["3,1,a", ",1,b"], "--upsert-on=id", status=1)
    assert "--upsert-on" in load(["3,1,a"], "--upsert-on=nothing", status=2)
    assert stored(path) == before
    report = load(["2,7,a", "2,8,b"], "--upsert-on=note", "--upsert-on=id")
    assert "now has a unique index on 'note', 'Id'" in report
    assert stored(path) == (
        [(1, 0.5, "a"), (2, 7, "a"), (2, 8, "b")],
        False,
        {("note", "Id"): True},
    )
