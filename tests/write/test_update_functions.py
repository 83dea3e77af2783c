"""Updates by functions of the old rows, against the same change of a list of dicts."""

import math
from decimal import Decimal
from random import Random

import numpy as np
import polars as pl
import pyarrow as pa
import pytest

import ubtree
from format_reader import File
from support import assert_answers, assert_rows, columns_of, select


def sample(count, random):
    return [
        {
            "id": i,
            "x": random.randrange(100),
            "n": random.choice([None, i, 7]),
            "tag": f"tag {i % 50}",
            "text": random.choice([None, "", "abc" * random.randrange(9)]),
        }
        for i in range(count)
    ]


def stretched(text, id):
    return (
        None if id % 11 == 0 else (text or "é")[:20] * (1, 1, 1, 1, 1, 1, 40, 900)[id * id % 61 % 8]
    )


# For each column, a function of `Rows` and the same of one row.
FUNCTIONS = {
    "n": (
        lambda rows: rows["n"] * 3 + rows["x"],
        lambda r: None if r["n"] is None else r["n"] * 3 + r["x"],
    ),
    "x": (lambda rows: (rows["x"] + rows["id"]) % 100, lambda r: (r["x"] + r["id"]) % 100),
    "id": (lambda rows: rows["id"] + 100_000, lambda r: r["id"] + 100_000),
    "tag": (lambda rows: rows["tag"] + "!", lambda r: r["tag"] + "!"),
    "text": (
        lambda rows: [stretched(r["text"], r["id"]) for r in rows],
        lambda r: stretched(r["text"], r["id"]),
    ),
}


@pytest.mark.parametrize("count", [20, 1500])
def test_each_row_changes_once_by_its_old_values(path, kind, count):
    random = Random(count)
    rows = sample(count, random)
    with ubtree.open(path, page_size=4096, cache_size=0) as db:
        table = db.create_table("t", columns_of(rows, rows[0]), index=["x", "id"], kind=kind)
        table.create_index("tag")
        for names, where in [
            (["n"], {}),
            (["text"], {"x": (10, 60)}),
            (["text", "n"], {"tag": ["tag 3", "tag 4"]}),
            (["x", "n"], {"x": (0, 50)}),
            (["n"], {"x": (40, 70), "n": (None, None)}),
            (["id", "text"], [{"x": (90, None)}, {"n": None, "x": (0, 9)}]),
            (["tag"], {"tag": "tag 7"}),
            (["text"], {"text": ubtree.Prefix("abc")}),
            (["n"], {"x": 1000}),
        ]:
            chosen = select(rows, where)
            assert table.update(where, {n: FUNCTIONS[n][0] for n in names}) == len(chosen)
            for row in chosen:
                row |= {name: FUNCTIONS[name][1](row) for name in names}
            assert_answers(table, rows, {"n": (0, 500)})
        assert_rows(table.query(), rows)
        assert db.check() == []


@pytest.mark.parametrize("index", ["a", "id"])
def test_functions_do_not_see_each_other(db, index):
    def spoiling(rows):
        rows["id"][:], values = -1, rows["b"]
        values += 10
        return values

    table = db.create_table(
        "t", {"id": [0, 1], "a": [1, 2], "b": [3, 4], "c": [0, 0]}, index=[index]
    )
    table.update({}, {"a": spoiling, "b": lambda rows: rows["a"], "c": 9})
    assert [tuple(row.values()) for row in table.query(order_by="id")] == [
        (0, 13, 1, 9),
        (1, 14, 2, 9),
    ]


def test_a_null_float_stays_null_and_nan_stays_nan(db):
    values = pa.array([1.0, None, math.nan])
    table = db.create_table("t", {"id": [0, 1, 2], "f": values}, index=["id"])
    table.update({}, {"f": lambda rows: rows["f"] * 2})
    assert [repr(row["f"]) for row in table.query(order_by="id")] == ["2.0", "None", "nan"]
    table.update({}, {"f": lambda rows: np.nan_to_num(rows["f"])})
    assert table.query(order_by="id")["f"].tolist() == [2, 0, 0]


def test_any_library_may_give_the_values_and_the_function_may_read(db):
    data = {"id": [0, 1], "price": [Decimal("1.50"), None], "s": ["a", "b"], "l": [[1], []]}
    table = db.create_table("t", data, index=["id"], unique=True)
    table.update({}, {"s": lambda rows: rows.to_pandas()["s"].str.upper()})
    table.update({}, {"price": lambda rows: rows.to_polars().select(pl.col("price") * 2)["price"]})
    table.update({"id": 1}, {"l": lambda rows: [table.get(0)["l"] * 2], "s": lambda _: ["c"]})
    assert list(table.query(order_by="id")) == [
        {"id": 0, "price": Decimal("3.00"), "s": "A", "l": [1]},
        {"id": 1, "price": None, "s": "c", "l": [1, 1]},
    ]


@pytest.mark.parametrize("column", ["id", "n"])
def test_a_failing_function_changes_nothing(db, column):
    count = 60_000
    data = {
        "id": np.arange(count),
        "n": np.arange(count),
        "f": np.random.default_rng(0).random(count),
    }
    table = db.create_table("t", data, index=["id"], unique=True, node_capacity=100)
    for function, error, words in [
        (lambda rows: None, TypeError, "must return a list or array"),
        (lambda rows: rows["n"].max(), TypeError, "must return a list or array"),
        (lambda rows: rows["n"][1:], ValueError, "values for"),
        (lambda rows: rows["n"] + (rows["n"] == count - 1) / 2, ValueError, f"column '{column}'"),
        (lambda rows: 1 // 0, ZeroDivisionError, "zero"),
        (lambda rows: table.delete({}), ubtree.Error, "from inside a call"),
    ]:
        with db.transaction(), pytest.raises(error, match=words):
            table.update({}, {column: function})
    with pytest.raises(ubtree.DuplicateKeyError):
        table.update({"id": (0, 5)}, {"id": lambda rows: rows["id"] + 1})
    rows = table.query(order_by="id")
    assert all(np.array_equal(rows[name], data[name]) for name in data)


@pytest.mark.parametrize("column", ["id", "n"])
def test_a_table_larger_than_the_cache_comes_in_batches(path, column):
    def raised(rows):
        sizes.append(len(rows))
        return rows[column] + 1

    count, sizes = 400_000, []
    data = {
        "id": np.arange(count),
        "n": np.arange(count),
        "f": np.random.default_rng(0).random(count),
    }
    with ubtree.open(path, cache_size=1 << 20) as db:
        table = db.create_table("t", data, index=["id"], unique=True)
        assert table.update({}, {column: raised}) == count == sum(sizes)
        rows, data[column] = table.query(order_by="id"), data[column] + 1
        assert max(sizes) < count / 2 and all(np.array_equal(rows[n], data[n]) for n in data)
        assert db.check() == []


def test_numbers_change_beside_packed_columns_of_every_encoding(db, path, kind):
    def maybe(values):
        return pa.array(values, mask=random.random(count) < 0.1)

    count, random = 6000, np.random.default_rng(0)
    ids = np.arange(count)
    data = {
        "id": ids,
        "follows": maybe(ids // 3),
        "word": maybe(random.choice(["a", "bb", "ccc"], count)),
        "price": maybe(np.where(ids % 97, random.integers(9999, size=count) / 100, math.pi)),
        "few": random.choice([1, 1000, 10**9], count),
        "nothing": pa.nulls(count, pa.int16()),
        "name": [f"name {n}" for n in random.integers(10**6, size=count)],
        "last": random.random(count).astype(np.float32),
    }
    table = db.create_table("t", data, index=["id"], kind=kind)
    rows = {row["id"]: row for row in table.query()}
    for step in range(8):
        names = random.choice(["follows", "price", "few", "nothing", "last"], 2, replace=False)
        bits, where = [0, 3, 6, 14][step % 4], {"word": ["a", None] if step % 3 else (None, None)}
        for row in select(rows.values(), where):
            for name in names:
                row[name] = int(random.integers(1 << bits)) if row["id"] % 5 and step != 4 else None
                if name in ("price", "last") and row[name] is not None:
                    row[name] /= 4
        table.update(
            where, {str(n): lambda old, n=n: [rows[i][n] for i in old["id"]] for n in names}
        )
        for new in range(count + 5 * step, count + 5 * step + 5):
            table.insert(rows.setdefault(new, rows[new - count] | {"id": new}))
        assert db.check() == []
    assert_answers(table, list(rows.values()), {})
    assert_answers(table, list(rows.values()), {"follows": (2, 1000)})


def test_the_second_reader_follows_an_updated_column(db, path):
    ids = np.arange(5000)
    table = db.create_table("t", {"id": ids, "n": ids // 2, "m": ids * 7 % 300}, index=["id"])
    table.update({"m": (0, 100)}, {"n": lambda rows: rows["n"] * 3})
    File(path).verify()
    assert table.count({"n": (2500, None)}) == sum((ids * 7 % 300 <= 100) & (ids // 2 * 3 >= 2500))


def test_pages_from_before_a_change_of_columns(db, kind):
    ids = np.arange(4000)
    table = db.create_table("t", {"old": ids % 7, "id": ids, "n": ids * 2}, index=["id"], kind=kind)
    table.drop_column("old")
    table.add_column("new", "int32", default=5)
    for _ in range(2):
        table.update({"id": (1000, 2999)}, {"new": lambda rows: rows["new"] + rows["n"]})
    rows, changed = table.query(order_by="id"), (ids >= 1000) & (ids < 3000)
    assert np.array_equal(rows["new"], 5 + 4 * ids * changed) and np.array_equal(rows["n"], ids * 2)
