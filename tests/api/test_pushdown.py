"""DuckDB and Polars on a table: what is pushed down, which snapshot they see, and how they end."""

import asyncio
import math
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import dataset

import ubtree
from support import points
from ubtree.api.pushdown import filters, table_source

ROWS = 20_000
HAS_SOURCES = hasattr(duckdb, "_sources")
pushing = pytest.mark.skipif(not HAS_SOURCES, reason="this DuckDB pushes nothing down")


@pytest.fixture
def table(db):
    data = points(ROWS)
    data["x"][::1000] = math.nan
    data["name"] = [f"{x:.3f}" for x in data["y"]]
    data["day"] = np.datetime64("2020-01-01") + (data["y"] * 1000).astype("m8[D]")
    data["price"] = [Decimal(name) for name in data["name"]]
    index, schema = ["x", "y", "name", "day", "price"], {"price": "decimal(6,3)"}
    return db.create_table("t", data, index=index, schema=schema, node_capacity=40)


@pytest.fixture
def con(table):
    with duckdb.connect() as connection:
        connection.register("t", table)
        yield connection


def share_read(db, table, run):
    before = db.stats
    assert run()
    return (db.stats - before).logical_data_reads / table.info().data_pages


@pushing
@pytest.mark.parametrize(
    "where",
    [
        "x between 0.5 and 0.51",
        "x > 0.99",
        "not (y >= 0.01)",
        "y < 0.01 or y > 0.99",
        "(x < 0.1 and y < 0.1) or (x > 0.9 and y > 0.9)",
        "name in ('0.100', '0.900')",
        "day = date '2020-06-01'",
        "price < 0.01",
    ],
)
def test_sql_reads_few_pages(db, table, con, where):
    assert share_read(db, table, lambda: con.sql(f"from t where {where}").fetchall()) < 0.15


@pytest.mark.parametrize(
    "where",
    [
        pl.col("x").is_between(0.5, 0.51),
        pl.col("x").is_nan(),
        ~(pl.col("y") >= 0.01) & (pl.col("id") % 2 == 0),
        (pl.col("y") < 0.01) | (pl.col("y") > 0.99),
        pl.col("name").is_in(["0.100", "0.900"]),
        pl.col("name").str.starts_with("0.10"),
        pl.col("day").is_in([date(2020, 6, 1)]),
        pl.col("day") < date(2020, 1, 9),
        pl.col("price") < 0.01,
        pl.col("price") < Decimal("0.010"),
    ],
    ids=str,
)
def test_polars_reads_few_pages(db, table, where):
    assert share_read(db, table, lambda: len(table.to_polars().filter(where).collect())) < 0.15


def test_polars_pushes_a_limit_down(db, table):
    lazy = table.to_polars()
    assert share_read(db, table, lambda: len(lazy.head(3).collect()) == 3) < 0.01
    first = lazy.head(100).collect()
    assert (
        lazy.head(100)
        .filter(pl.col("id") > 9000)
        .collect()
        .equals(first.filter(pl.col("id") > 9000))
    )
    assert len(lazy.filter(pl.col("y") > 0.5).head(100).collect()) == 100
    assert lazy.filter(pl.col("y") > 2).select("name").collect().schema == {"name": pl.String}


def test_a_table_is_read_any_number_of_times(table, con):
    twice = "select count(*) from (from t where id < 10 union all from t where id < 20)"
    assert con.sql(twice).fetchall() == [(30,)]
    assert duckdb.sql('select count(*) from "table" a join "table" b using (id)').fetchall() == [
        (ROWS,)
    ]
    lazy = table.to_polars()
    assert len(lazy.join(lazy.filter(pl.col("id") < 5), on="id").collect()) == 5
    assert len(pa.table(table)) == len(pa.table(table)) == len(pl.DataFrame(table)) == ROWS
    assert pa.table(table).to_pandas().equals(table.query().to_arrow().to_pandas())


@pushing
def test_filters_beyond_the_limit_of_boxes_still_hold(con, monkeypatch):
    monkeypatch.setattr(filters, "MAX_BOXES", 2)
    where = (
        "(x > 0.5 or name < '0.2') and (y > 0.1 or id < 9000) and (day < '2022-01-01' or x < 0.7)"
    )
    con.execute("create table own as from t")
    found, expected = (
        con.sql(f"select id from {t} where {where} order by 1") for t in ("t", "own")
    )
    assert found.fetchall() == expected.fetchall()


def test_a_very_long_filter(table, con):
    assert con.sql(f"select count(*) from t where id in {(*range(0, 9000, 3),)}").fetchall() == [
        (3000,)
    ]
    many = pl.any_horizontal(pl.col("id") == i for i in range(0, 900, 3))
    assert len(table.to_polars().filter(many).collect()) == 300


def test_names_stay_names(db):
    data = {"*": [1, 2], "^a.*$": ["x", "y"], 'a"b': [3, 4], "ab": [5, 6]}
    odd = db.create_table("odd", data, index=["*"], schema={"^a.*$": "category"})
    assert duckdb.sql('select "a""b" from odd where "*" = 2').fetchall() == [(4,)]
    assert odd.query().to_polars().to_dict(as_series=False) == data
    assert odd.to_polars().filter(pl.col("ab") == 6).collect().rows() == [(2, "y", 4, 6)]


def test_an_ordered_category_is_an_enum_in_polars_and_text_in_sql(db):
    levels = pd.Categorical(["low", "mid", "high"], ["low", "mid", "high"], ordered=True)
    risks = db.create_table("risks", pd.DataFrame({"v": levels}), index=["v"])
    risks.insert(("added",))
    lazy = risks.to_polars()
    assert lazy.collect_schema()["v"] == pl.Enum(["low", "mid", "high", "added"])
    above = lazy.filter(pl.col("v") > "mid").collect()["v"].sort().to_list()
    assert above == list(
        risks.query({"v": ubtree.Range("mid", closed="neither")}, order_by="v")["v"]
    )
    assert duckdb.sql("from risks where v >= 'low' order by v").fetchall() == [("low",), ("mid",)]
    risks.insert(("later",))
    with pytest.raises(pl.exceptions.PolarsError, match="later"):
        lazy.collect()


def test_an_ordered_category_beside_an_enum_of_duckdb(db):
    names = ["low", "mid", "high"]
    frame = pd.DataFrame({"v": pd.Categorical(names, names, ordered=True)})
    with duckdb.connect() as con:
        con.register("t", db.create_table("t", frame, index=["v"]))
        con.execute("create table own as from frame")
        for where in ("v > 'low'", "v <= 'low'", "v between 'high' and 'low'", "v != 'other'"):
            ours, own = (con.sql(f"from {t} where {where}").fetchall() for t in ("t", "own"))
            assert sorted(ours) == sorted(own) != []
        con.execute("create type level as enum ('low', 'mid', 'high')")
        found = con.sql("from t where v::level > 'low'::level order by v::level").fetchall()
        assert found == con.sql("from own order by v offset 1").fetchall() == [("mid",), ("high",)]


def counter(engine, table, con):
    """It names the table often, so that some scans start on the engine's own threads."""
    if engine == "duckdb":
        sql = " union all ".join(["select id from t where id < 0"] * 8)
        return lambda: len(con.sql(sql).fetchall()) / 8
    lazy = table.to_polars()
    parts = pl.concat([lazy.filter(pl.col("id") < -i / 10).select("id") for i in range(8)])
    return lambda: len(parts.collect()) / 8


ROW = {"id": -1, "x": 0.0, "y": 0.0, "name": "", "day": None, "price": None}


@pytest.mark.parametrize("engine", ["duckdb", "polars"])
def test_a_scan_sees_its_callers_transaction_and_no_other(db, engine, table, con):
    table.delete({"id": (500, None)})
    count = counter(engine, table, con)
    with pytest.raises(KeyError), db.transaction():
        for inserted in range(1, 15):
            table.insert(ROW)
            assert count() == inserted
        with ThreadPoolExecutor(1) as other:
            assert [other.submit(count).result() for _ in range(5)] == [0] * 5
        assert count() == 14
        raise KeyError
    assert count() == 0
    table.insert(ROW)
    assert count() == 1


@pytest.mark.parametrize("engine", ["duckdb", "polars"])
def test_another_task_does_not_see_the_transaction(db, engine, table, con):
    table.delete({"id": (500, None)})
    count, seen = counter(engine, table, con), []

    async def write():
        with db.transaction():
            table.insert(ROW)
            await asyncio.sleep(0)
            seen.append([count() for _ in range(5)])

    async def read():
        seen.append([count() for _ in range(5)])

    async def main():
        await asyncio.gather(write(), read())

    asyncio.run(main())
    assert seen == [[0] * 5, [1] * 5]


def test_a_statement_on_a_table_loads_into_its_own_database(db, table, con):
    sql = " union all ".join(["select id, x from t where id < 3"] * 8)
    with db.transaction():
        table.insert(ROW)
        for number in range(5):
            assert len(db.create_table(f"copy{number}", con.sql(sql), index=["id"])) == 32
    assert len(db.create_table("whole", table, index=["id"])) == ROWS + 1


def test_each_scan_sees_one_commit_beside_a_writer(db, table, con):
    table.delete({"id": (2000, None)})
    table.update({}, {"y": 0.0})
    stop = threading.Event()

    def write():
        while not stop.is_set():
            table.update({}, {"y": np.random.random()})

    with ThreadPoolExecutor(1) as pool:
        writer = pool.submit(write)
        try:
            for _ in range(20):
                assert con.sql("select count(*), count(distinct y) from t").fetchall() == [
                    (2000, 1)
                ]
        finally:
            stop.set()
        writer.result()


def test_scans_that_start_while_their_caller_writes(db, monkeypatch):
    table = db.create_table("t", {"id": [0]}, index=["id"], node_capacity=8)
    source, stop = table_source.TableSource(db._session, "t"), threading.Event()
    monkeypatch.setattr(table_source, "is_foreign_thread", lambda: True)

    def read():
        sizes = set()
        while not stop.is_set():
            ids = np.concatenate([rows["id"] for rows in source.scan(None, None, None)])
            assert np.array_equal(np.sort(ids), np.arange(len(ids)))
            sizes.add(len(ids))
        return sizes

    with ThreadPoolExecutor(1) as pool, db.transaction():
        reader = pool.submit(read)
        for start in range(1, 3000, 30):
            table.insert((start,))
            with db.transaction():
                table.load({"id": np.arange(start + 1, start + 30)})
            time.sleep(0)
        stop.set()
        sizes = reader.result()
    assert len(sizes) > 3 and {size % 30 for size in sizes} <= {1, 2}


def test_a_changed_or_closed_table_is_an_error(db, table, con):
    lazy = table.to_polars()
    db.drop_table("t")
    db.create_table("t", {"id": ["text"]}, index=["id"])
    with pytest.raises(Exception, match="have changed"):
        lazy.collect()
    if HAS_SOURCES:
        assert con.sql("select id from t").fetchall() == [("text",)]
    db.close()
    with pytest.raises(Exception, match="closed"):
        con.sql("from t").fetchall()


@pytest.mark.parametrize("source", ["table", "table.scan()", "table.query()"])
@pytest.mark.parametrize("first", [lambda lazy: lazy, lambda lazy: lazy.head(1)])
def test_a_second_use_of_one_stream_in_polars_is_an_error(table, source, first):
    lazy = pl.scan_arrow_c_stream(eval(source))
    assert len(first(lazy).collect()) in (1, ROWS)
    with pytest.raises(Exception, match=r"to_polars\(\)"):
        lazy.collect()


def test_a_scan_makes_no_frame_of_its_batches(db, table):
    other = db.create_table("other", points(9), index=["x"])
    for scan in (table.scan(), other.scan_join(other)):
        with pytest.raises(TypeError, match="to_pandas"):
            pd.DataFrame(scan)
    assert pl.DataFrame(table.scan()).shape == (ROWS, 6)


@pushing
def test_a_duckdb_without_our_source_gets_a_plain_stream(table, monkeypatch):
    monkeypatch.setattr(
        duckdb._sources, "ArrowStreamSource", duckdb._sources.arrow.ArrowStreamSource
    )
    monkeypatch.delattr(duckdb._sources, "ArrowScanSource")
    assert duckdb.sql('select count(*) from "table" where x > 2').fetchall() == [(20,)]
    assert duckdb._sources.ArrowStreamSource.__module__.startswith("duckdb")


@pytest.mark.parametrize(
    "where",
    [
        "x > 1",
        "x >= 'infinity'",
        "x <= 'nan'",
        "x in (0.0, 5, 7)",
        "x in (1, 2, 3, 4, 5, 9) or not x in (0, 1, 2, 3, 4, 6)",
        "s.x > 1",
        "ns in ('1970-01-01 00:00:00.000000001'::timestamp_ns, '1970-01-01 00:00:00.000001002')",
        "zoned_s >= '1970-01-01 00:00:01.5+00'",
        "zoned_ns <= '1970-01-01 00:00:00+00'",
        "x in (select x from {0} where id > 1)",
        "ns in (select ns from own where id < 3)",
    ],
)
def test_values_that_pyarrow_would_misjudge(db, where):
    """DuckDB 1.5 has pyarrow filter a stream. The values come after the table's first use."""
    times = {
        "ns": "timestamp[ns]",
        "zoned_s": "timestamp[s, UTC]",
        "zoned_ns": "timestamp[ns, UTC]",
    }
    schema = {"id": "int64", "x": "float64", "s": "struct(x: float64)", **times}
    table = db.create_table("t", schema=schema, index=["id"])
    with duckdb.connect() as con:
        con.register("t", table)
        assert con.sql("select id from t").fetchall() == []
        for number, x in enumerate([0.0, None, -0.0, 2.0, math.nan, math.inf]):
            ticks = [np.datetime64(number, "s" if name == "zoned_s" else "ns") for name in times]
            table.insert((number, x, {"x": x}, *ticks))
        con.execute("create table own as from t")
        sql = " union all ".join([f"select id from {{0}} where {where}"] * 4) + " order by 1"
        expected = con.sql(sql.format("own")).fetchall()
        assert expected and con.sql(sql.format("t")).fetchall() == expected


def test_the_filters_that_an_old_duckdb_builds(db, monkeypatch):
    """Its calls are made here, all from one instruction, so that any DuckDB runs this test."""
    monkeypatch.setattr(duckdb, "__version__", "1.5.6")
    data = {"x": [-0.0, 2.0, math.nan, None], "id": [0, 1, 2, 3]}
    table = db.create_table("t", data, index=["id"])

    def call(function, *arguments):
        return function(*arguments)

    def ids(compare):
        stream = pa.RecordBatchReader._import_from_c_capsule(call(table.__arrow_c_stream__))
        test = compare(call(dataset.field, ("x",)))
        return sorted(stream.read_all().filter(test)["id"].to_pylist())

    assert ids(lambda x: x > call(dataset.scalar, 1.0)) == [1, 2]
    assert ids(lambda x: x <= call(dataset.scalar, 0.0)) == [0]
    assert ids(lambda x: x != call(dataset.scalar, 0.0)) == [1, 2]
    assert 0 in ids(lambda x: x.isin([0.0]))
    assert ids(lambda x: x.is_null()) == [3]
    monkeypatch.setattr(duckdb, "__version__", "1.5.2")
    with pytest.raises(RuntimeError, match="upgrade"):
        ids(lambda x: x.is_null())


def test_an_old_duckdb_changes_nothing_for_other_readers(db, monkeypatch):
    monkeypatch.setattr(duckdb, "__version__", "1.5.6")
    schema = {"x": "float64", "t": "timestamp[ms, UTC]"}
    table = db.create_table("t", {"x": [math.nan], "t": [None]}, schema=schema, index=["x"])
    table.__arrow_c_stream__()
    assert len(pa.table(table).filter(dataset.field(("x",)) > dataset.scalar(1.0))) == 0
    assert pa.table(table)["t"].type.unit == pl.DataFrame(table)["t"].dtype.time_unit == "ms"
    db.drop_table("t")
    db.create_table("t", {"x": ["a"]}, index=["x"])
    with pytest.raises(ValueError, match="have changed"):
        table.__arrow_c_stream__()


@pushing
def test_other_streams_reach_duckdb_as_before(table, con):
    con.register("few", table.query({"id": (0, 4)}))
    assert con.sql("select count(*) from few, t where few.id = t.id").fetchall() == [(5,)]


def test_python_exits_cleanly_with_streams_half_read(tmp_path):
    program = """if True:
        import duckdb, numpy, pyarrow, ubtree
        table = ubtree.open().create_table("t", {"x": numpy.arange(3_000_000)}, index=["x"])
        scan = table.scan()
        reader = pyarrow.RecordBatchReader.from_stream(table)
        reader.read_next_batch()
        kept = [duckdb.connect(), duckdb.connect()]
        kept[0].execute('from "table"').fetchone()
        kept[1].execute("from scan limit 1").fetchone()
    """
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=60)
    assert (done.returncode, done.stderr) == (0, b"")
