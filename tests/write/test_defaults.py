"""Columns that writers may leave out, and `create_table(exist_ok=True)`."""

import json
from collections import namedtuple
from datetime import date

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import ubtree

SCHEMA = {"id": "int64", "tag": "str", "day": "date", "score": "float64"}
DEFAULTS = {"tag": "new", "day": date(2020, 1, 2), "score": None}
Pair = namedtuple("Pair", "tag id")


@pytest.fixture
def table(db):
    return db.create_table("t", schema=SCHEMA, index=["id"], unique=True, defaults=DEFAULTS)


def test_a_row_may_leave_them_out(table):
    table.insert({"id": 1})
    table.insert([(2,), (3, "three"), Pair("four", 4), {"id": 5, "tag": None}])
    table.upsert({"id": 3, "score": 0.5})
    table.load([{"id": 6}, {"id": 7, "tag": None}])
    rows = table.query(order_by="id")
    assert [row["tag"] for row in rows] == ["new", "new", "new", "four", None, "new", None]
    assert table.count({"day": DEFAULTS["day"], "score": None}) == 6
    with pytest.raises(ValueError, match=r"the row lacks 'id'$"):
        table.insert({"tag": "x"})
    with pytest.raises(ValueError, match="has 4 values"):
        table.insert(())
    with pytest.raises(KeyError, match="no column 'tags'"):
        table.insert({"id": 9, "tags": "x"})
    with pytest.raises(ValueError, match=r"the data lacks 'id'$"):
        table.load({"tag": ["x"]})


def test_a_frame_or_a_file_may_leave_them_out(table, tmp_path):
    table.load(pd.DataFrame({"id": [1]}))
    table.upsert(pa.table({"id": [2]}))
    pq.write_table(pa.table({"id": [3]}), tmp_path / "a.parquet")
    (tmp_path / "b.csv").write_text("id\n4\n")
    (tmp_path / "c.jsonl").write_text('{"id": 5}\n')
    for name in ("a.parquet", "b.csv", "c.jsonl"):
        table.load(tmp_path / name)
    table.load({"id": [6], "tag": ["ignored"]}, columns=["id"])
    assert list(table.query(order_by="id")) == [{"id": n} | DEFAULTS for n in range(1, 7)]


def test_json_tells_a_missing_key_from_a_null(table, tmp_path):
    records = [{"id": n} | [{}, {"tag": None, "day": None}, {"tag": "x"}][n % 3] for n in range(9)]
    (tmp_path / "a.jsonl").write_text("\n".join(map(json.dumps, records)))
    table.load(tmp_path / "a.jsonl")
    assert list(table.query(order_by="id")) == [DEFAULTS | record for record in records]


def test_the_first_rows_may_leave_them_out_too(db):
    rows, defaults = [{"id": 1, "n": 5}, {"id": 2}], {"n": 0, "tag": "new"}
    table = db.create_table("t", rows, schema={"tag": "str"}, index=["id"], defaults=defaults)
    assert list(table.query(order_by="id")) == [defaults | row for row in rows]
    assert db.create_table("copy", table.query(), index=["id"]).defaults == {}


@pytest.mark.parametrize(
    ("defaults", "error", "cause"),
    [
        ({"nope": 1}, KeyError, "no column 'nope'"),
        ({"id": "x"}, TypeError, "the default of 'id'"),
        ({"id": 0.5}, ValueError, "the default of 'id'"),
        (["id"], TypeError, "defaults is a dict"),
    ],
)
def test_bad_defaults(db, defaults, error, cause):
    with pytest.raises(error, match=cause):
        db.create_table("t", {"id": [1]}, index=["id"], defaults=defaults)
    assert db.tables() == []


def test_exist_ok_gives_the_table_and_loads_nothing(db, path):
    made = {"index": [ubtree.Dimension("id", (0, 9))], "schema": {"tag": "category"}, "fill": 0.8}
    made |= {"defaults": {"score": float("nan")}, "exist_ok": True}
    db.create_table("t", {"id": [1], "tag": ["a"], "score": [0.5]}, **made).add_column("n", "int8")
    with ubtree.open(path, readonly=True) as other:
        assert len(other.create_table("t", "no such file.csv", **made)) == 1
        assert len(other.create_table("t", index="id", exist_ok=True)) == 1


def test_exist_ok_sees_the_table_of_another_handle(db, path):
    with ubtree.open(path) as other:
        other.create_table("t", {"id": [1]}, index=["id"])
    assert list(db.create_table("t", {"id": [2]}, index=["id"], exist_ok=True).query()) == [
        {"id": 1}
    ]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"index": ["day"]}, r"its index is \['id'\], not \['day'\]"),
        ({"kind": "btree"}, "kind='bub', not 'btree'"),
        ({"unique": False}, "unique=True"),
        ({"fill": 0.5}, "fill=0.9"),
        ({"curve": "hilbert"}, "curve='z'"),
        ({"compress": False}, "compressed"),
        ({"schema": {"id": "int32"}}, "'id' is of int64, not int32"),
        ({"schema": {"more": "int32"}}, "no column 'more'"),
        ({"columns": ["more"]}, "no column 'more'"),
        ({"defaults": {"tag": "old"}}, "the default of 'tag' is 'new'"),
        ({"defaults": {"id": 0}}, "'id' has no default"),
    ],
)
def test_exist_ok_refuses_another_table(db, table, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        db.create_table("t", exist_ok=True, **{"index": ["id"], "unique": True} | arguments)


def test_exist_ok_does_not_take_sequences_for_a_table(db):
    db.create_sequences("q")
    with pytest.raises(ValueError, match="is no table"):
        db.create_table("q", index=["id"], exist_ok=True)
