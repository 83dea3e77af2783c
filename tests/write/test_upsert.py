"""What `upsert` and `insert` take, what they refuse, and how few pages a change by key touches."""

import math
from collections import namedtuple
from datetime import date
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest

import ubtree
from support import assert_rows, columns_of, points
from ubtree.write import few_rows

OLD = [{"id": i, "x": i / 2, "note": "old"} for i in range(60)]
NEW = [{"id": id, "x": -1.0 * n, "note": f"new {n}"} for n, id in enumerate([7, 99, 7, 8, 99])]
MERGED = list({row["id"]: row for row in OLD + NEW}.values())
Row = namedtuple("Row", "note id x")


@pytest.fixture
def table(db):
    table = db.create_table("t", OLD, index=["x"], node_capacity=8)
    table.create_index("id", unique=True)
    return table


@pytest.fixture(params=["in place", "in bulk"])
def either_way(request, monkeypatch):
    if request.param == "in bulk":
        monkeypatch.setattr(few_rows, "MOST_UPSERTS", 0)
        monkeypatch.setattr(few_rows, "MOST_INSERTS", 0)


def sources(folder):
    import pandas as pd
    import pyarrow as pa

    frame = pd.DataFrame(NEW)
    frame[:2].to_csv(first := folder / "a.csv", index=False)
    frame[2:].to_parquet(second := folder / "b.parquet")
    frame.to_csv(whole := folder / "c.csv", index=False)
    yield from (NEW, [Row(**row) for row in NEW], [list(row.values()) for row in NEW], iter(NEW))
    yield from (frame, [frame[:3], frame[3:]], pa.table(frame).to_reader(2), str(whole))
    yield from ([Path(first), second], iter([columns_of(NEW, ["x", "id", "note"])]))


def test_any_data_is_upserted_and_the_last_of_a_key_wins(db, table, either_way, tmp_path):
    for data in sources(tmp_path):
        table.upsert(data, on=["id"])
        assert_rows(table.query(), MERGED, data)
        table.delete({"id": 99})
        table.upsert(OLD, on="id")


def test_insert_takes_a_list_of_rows_or_of_values(table, either_way):
    table.insert([])
    table.upsert([], on="id")
    table.insert([100, 1.0, "values"])
    table.insert([(101, 1.0, "tuple"), Row("named", 102, 1.0), {"x": 1.0, "id": 103, "note": "d"}])
    table.upsert([100, 2.0, "again"], on="id")
    rows = table.query({"id": (100, None)}, order_by="id")
    assert rows["note"].tolist() == ["again", "tuple", "named", "d"]


@pytest.mark.parametrize("call", ["insert", "upsert"])
@pytest.mark.parametrize(
    ("bad", "error", "message"),
    [
        ((None, 0.0, ""), ValueError, "row 2, column 'id': a unique index holds no null"),
        ((300, "far", ""), TypeError, "row 2, column 'x'"),
        ((300, 0.0), ValueError, r"3 values.*\(row 2\)"),
        ({"id": 300, "x": 0.0}, ValueError, "row 2 lacks 'note'"),
    ],
)
def test_a_bad_row_is_named_and_no_other_stays(db, table, either_way, call, bad, error, message):
    options = {"on": "id"} if call == "upsert" else {}
    with db.transaction():
        table.update({"id": 0}, {"note": "mine"})
        with pytest.raises(error, match=message):
            getattr(table, call)([(200, 0.0, ""), (201, 0.0, ""), bad, (202, 0.0, "")], **options)
    assert_rows(table.query(), [OLD[0] | {"note": "mine"}, *OLD[1:]])


def test_errors_name_the_keys_that_there_are(db, table):
    table.create_index("note")
    for on, error, message in [
        (None, ValueError, "unique=True.*or on= with the columns of a unique index: 'id'"),
        ("note", ValueError, "no unique index on 'note'; there are those on 'id'"),
        (["id", "x"], ValueError, "no unique index on 'id', 'x'"),
        ("nothing", KeyError, "nothing"),
        (5, TypeError, "on"),
        ([], ValueError, "on names no column"),
    ]:
        for data in (OLD[0], OLD):
            with pytest.raises(error, match=message):
                table.upsert(data, on=on)
    for data in (None, 5):
        with pytest.raises(TypeError):
            table.upsert(data, on="id")
    with pytest.raises(TypeError, match="a dict is one row"):
        table.upsert({"id": [1, 2], "x": [1.0, 2.0], "note": ["a", "b"]}, on="id")


def test_other_unique_indexes_judge_only_the_result(table, either_way):
    table.create_index("x", unique=True)
    with pytest.raises(ubtree.DuplicateKeyError, match=r"x=1\.0"):
        table.upsert([(100, 100.0, ""), (1, 1.0, "")], on="id")
    swapped = [OLD[1] | {"x": 1.0}, OLD[2] | {"x": 0.5}]
    table.upsert([(1, 5.0, "overridden"), *swapped], on="id")
    assert_rows(table.query(), [OLD[0], *swapped, *OLD[3:]])


@pytest.mark.parametrize(
    ("type_name", "stored", "equal", "others"),
    [
        ("int8", 2, [2.0, np.int64(2), Decimal(2)], [2.5, 258, 2**70]),
        ("float64", 0.0, [-0.0, 0], [1e-320]),
        ("float64", 2.0**53, [2**53], [2**53 + 1]),
        ("float32", 0.5, [0.5, np.float32(0.5)], [0.25]),
        ("decimal(6,2)", Decimal("1.50"), [Decimal("1.5")], [Decimal("1.501")]),
        ("date", date(2024, 5, 1), [np.datetime64("2024-05-01")], [date(2024, 5, 2)]),
        ("str", "a", [np.str_("a")], ["a\0", ""]),
    ],
)
def test_a_key_means_what_it_does_in_a_query(db, type_name, stored, equal, others):
    table = db.create_table("t", schema={"key": type_name, "n": "int64"}, index=["n"])
    table.create_index("key", unique=True)
    table.insert((stored, 0))
    with db.transaction():
        for n, key in enumerate(equal + others):
            count = table.update({"key": key}, {"n": n})
            assert count == table.count({"key": key}) == (n < len(equal)), key
        assert table.get(len(equal) - 1)["key"] == stored
        with pytest.raises((ValueError, TypeError)):
            table.delete({"key": math.nan})


@pytest.mark.parametrize("own", [False, True])
def test_an_upsert_beyond_its_memory(path, own):
    random, data = np.random.default_rng(0), points(60_000)
    new = points(80_000, seed=1) | {"id": random.integers(20_000, 100_000, 80_000)}
    with ubtree.open(path, cache_size="1MiB") as db:
        table = db.create_table("t", data, index=["id"] if own else ["x", "y"], unique=own)
        if not own:
            table.create_index("id", unique=True)
        cuts = range(0, 80_000, 30_000)
        table.upsert(({c: new[c][at : at + 30_000] for c in new} for at in cuts), on="id")
        rows = table.query(order_by="id")
        assert db.check() == []
    both = {name: np.concatenate([data[name], new[name]])[::-1] for name in data}
    _, last = np.unique(both["id"], return_index=True)
    assert all(np.array_equal(rows[name], both[name][last]) for name in data)


def test_changes_in_a_transaction_copy_no_page_twice(db, kind):
    table = db.create_table("t", points(5000), index=["x", "y"], kind=kind, fill=0.7)
    table.create_index("id", unique=True)
    table.insert((5000, 0.5, 0.5))

    def change():
        for step in range(20):
            table.update({"id": 5000}, {"x": 0.5 + step / 1e9})
            table.upsert((5000, 0.5, 0.5 + step / 1e9), on="id")
            table.delete({"id": 5000})
            table.insert((5000, 0.5, 0.5))

    with db.transaction():
        change()
        before = db.stats.logical_writes
        change()
        assert db.stats.logical_writes == before


@pytest.mark.parametrize("call", ["insert", "upsert"])
def test_times_that_come_in_bursts_change_few_bytes(db, call):
    """Such times get a dictionary in their page, and each new one has to be added to it."""
    random = np.random.default_rng(0)
    times = random.integers(10**6, size=125).cumsum().tolist()
    rows = [(id, times[id // 10], random.random()) for id in range(700)]
    table = db.create_table(
        "t", schema={"id": "int64", "at": "int64", "x": "float64"}, index=["id"]
    )
    table.create_index("id", unique=True)
    table.insert(rows)
    written = []
    for step, time in enumerate(times[70:]):
        row = (700 + step if call == "insert" else 10 * step, time, random.random())
        rows[row[0] : row[0] + 1], before = [row], db.stats.bytes_written
        table.upsert(row, on="id")
        written.append(db.stats.bytes_written - before)
    assert [tuple(row.values()) for row in table.query(order_by="id")] == rows
    assert all(table.count({"at": time}) == 1 for time in times[70:])
    assert np.median(written) == 4096


def test_an_update_leaves_the_long_values_of_its_row_alone(db, kind):
    rows = [{"id": i, "n": i, "text": f"{i:9}" * 3000} for i in range(9)]
    table = db.create_table("t", rows, index=["id"], kind=kind, unique=True)
    with db.transaction():
        before = db.stats.logical_writes
        assert table.update({"id": 4}, {"n": -1}) == 1
        assert db.stats.logical_writes == before + 1
    assert table.update({"id": 5, "text": rows[4]["text"]}, {"n": -1}) == 0
    assert table.update({"id": 5, "text": rows[5]["text"]}, {"text": "short"}) == 1
    rows[4]["n"], rows[5]["text"] = -1, "short"
    assert_rows(table.query(), rows)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_floats_of_any_bits_can_join_decimals(db, dtype):
    random = np.random.default_rng(0)
    data = {"id": np.arange(1500), "x": (random.integers(5000, size=1500) / 100).astype(dtype)}
    table = db.create_table("t", data, index=["id"], unique=True, fill=0.7)
    odd = [-0.0, math.inf, math.nan, *(50 * random.random(200)), 51.11, 49.99, 0.0]
    with db.transaction():
        for id, x in enumerate(np.array(odd, dtype)):
            table.upsert((7 * id, x))
            data["x"][7 * id] = x
    assert table.query(order_by="id")["x"].tobytes() == data["x"].tobytes()
    for low in range(0, 60, 7):
        inside = (data["x"] >= low) & (data["x"] <= low + 3)
        assert table.count({"x": (low, low + 3)}) == inside.sum()


def test_rows_that_move_away_get_new_key_maps(db):
    random = np.random.default_rng(0)
    table = db.create_table("t", points(1000), index=["x", "y"], kind="ub", node_capacity=20)
    table.create_index("id", unique=True)
    with db.transaction():
        for _ in range(12):
            places = (1e9 + random.random((1000, 2))).tolist()
            for id, (x, y) in enumerate(places):
                table.update({"id": id}, {"x": x, "y": y})
    stats = table.query({"y": (1e9 + 0.5, 1e9 + 0.51)}).stats
    assert stats.logical_data_reads < table.info().data_pages / 3
