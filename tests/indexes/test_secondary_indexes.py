"""Secondary indexes on every kind: the same rows as a scan, for fewer reads."""

from collections import Counter
from random import Random

import numpy as np
import pytest

import ubtree
from support import (
    VALUES,
    assert_answers,
    assert_ids,
    columns_of,
    is_missing,
    matches,
    points,
    random_rows,
    random_where,
    seeds,
)
from tests.api.test_stateful import SCHEMA, Machine

EVERY_KIND = ["bub", "ub", "btree", "rstar", "heap", "bitmap"]
every_kind = pytest.mark.parametrize("kind", EVERY_KIND)


def shuffled_points(count):
    data = points(count)
    data["id"] = np.random.default_rng(1).permutation(count)
    return data


@every_kind
def test_an_id_is_found_moved_and_deleted_without_a_scan(db, kind):
    data = shuffled_points(100_000)
    table = db.create_table("t", data, index=["x", "y"], kind=kind)
    table.create_index("id", unique=True)
    assert table.indexes == {("id",): True}
    for number in (0, 4711, 99_999):
        stats = assert_ids(table, data, {"id": number})
        assert stats.logical_reads < 10
        assert stats.logical_data_reads - stats.false_data_reads == 1
    assert assert_ids(table, data, {"id": -1}).logical_data_reads == 0
    rows = table.query({"id": [5, 50_000, (70, 79)]})
    assert sorted(rows["id"]) == [5, *range(70, 80), 50_000]
    assert rows.stats.logical_data_reads <= 24
    before = db.stats
    assert table.update({"id": 7}, {"x": 0.5}) == table.delete({"id": 8}) == 1
    assert (db.stats - before).logical_reads < 80
    assert table.query({"id": (7, 8)})["x"].tolist() == [0.5]


def test_one_of_two_million_points_takes_under_ten_reads(db):
    data = shuffled_points(2_000_000)
    table = db.create_table("t", data, index=["x", "y"])
    table.create_index("id")
    for row in (0, 123_456, 1_999_999):
        db.drop_cache()
        rows = table.query({"id": int(data["id"][row])})
        assert rows["x"].tolist() == [data["x"][row]]
        assert rows.stats.logical_reads == rows.stats.physical_reads < 10


def test_the_cheaper_way_is_taken(db):
    data = shuffled_points(100_000)
    plain = db.create_table("plain", data, index=["x", "y"])
    table = db.create_table("t", data, index=["x", "y"])
    table.create_index("id")
    box = {"x": (0.5, 0.501), "y": (0.5, 0.501)}
    for where in ({"id": (10, None)}, {"id": (0, 50_000)} | box, box):
        extra = assert_ids(table, data, where) - plain.query(where).stats
        assert extra.logical_data_reads == 0
        assert extra.logical_index_reads <= 2
    assert assert_ids(table, data, {"id": 5, "x": (0, 0.9)}).logical_data_reads <= 1
    before = db.stats
    assert table.count({"id": (10, 90_009)}) == 90_000
    assert (db.stats - before).logical_reads < 10


def test_each_box_of_a_query_may_use_another_index(db):
    data = shuffled_points(50_000) | {"tag": np.arange(50_000) // 2}
    table = db.create_table("t", data, index=["x", "y"])
    table.create_index("id")
    table.create_index(["tag", "x"])
    rows = table.query([{"id": 3}, {"tag": 9}, {"id": int(data["id"][18])}])
    assert sorted(rows["id"]) == sorted([3, *data["id"][18:20]])
    assert rows.stats.logical_data_reads <= 3


@every_kind
def test_a_unique_index_refuses_repeats_and_nulls(db, kind):
    long = "p" * 5000
    names = [*map(str, range(40)), long + "a", long + "b"]
    data = {"x": [1] * 42, "name": names}
    table = db.create_table("t", data, index=["x"], kind=kind, node_capacity=4)
    with pytest.raises(ubtree.DuplicateKeyError, match="x=1"):
        table.create_index("x", unique=True)
    table.create_index("name", unique=True)
    with db.transaction():
        table.insert((2, long + "c"))
        for name in ("7", long + "a"):
            with pytest.raises(ubtree.DuplicateKeyError, match="name="):
                table.insert((3, name))
            with pytest.raises(ubtree.DuplicateKeyError, match="name="):
                table.load({"x": range(100), "name": [*map(str, range(100, 199)), name]})
            with pytest.raises(ubtree.DuplicateKeyError, match="name="):
                table.update({"name": "8"}, {"name": name})
        with pytest.raises(ValueError, match="row 0, column 'name'"):
            table.insert((3, None))
    assert sorted(table.query()["name"]) == sorted([*names, long + "c"])
    table.drop_index(["name"])
    table.insert((3, None))
    with pytest.raises(ValueError, match="column 'name': a unique index holds no null"):
        table.create_index("name", unique=True)
    assert table.indexes == {}


def test_bad_arguments_are_named(db):
    table = db.create_table("t", points(10), index=["x"])
    table.create_index("id")
    for call, error, text in [
        (lambda: table.create_index("idd"), KeyError, "did you mean 'id'"),
        (lambda: table.create_index([]), ValueError, "1 to 16 columns"),
        (lambda: table.create_index(["y", "y"]), ValueError, "twice"),
        (lambda: table.create_index(3), TypeError, "column name"),
        (lambda: table.create_index("y", unique="yes"), TypeError, "unique"),
        (lambda: table.create_index(["id"]), ValueError, "already"),
        (lambda: table.drop_index("y"), KeyError, "those on 'id'"),
    ]:
        with pytest.raises(error, match=text):
            call()
    assert table.indexes == {("id",): False}


@pytest.mark.parametrize("kind", ["bub", "heap"])
def test_indexes_follow_changes_beyond_the_memory(path, kind):
    data = shuffled_points(300_000)
    with ubtree.open(path, cache_size=0) as db:
        table = db.create_table("t", points(0), index=["x", "y"], kind=kind)
        table.create_index("id")
        table.load(data)
        table.create_index("y")
        gone = data["x"] <= 0.6
        assert table.delete({"x": (None, 0.6)}) == gone.sum()
        assert_ids(table, {name: data[name][~gone] for name in data}, {"id": (1000, 1100)})
        assert db.check() == []
        db.drop_table("t")
        db.compact()
        assert db.info().pages < 20


def test_check_finds_an_index_that_has_fallen_behind(path):
    with ubtree.open(path) as db:
        table = db.create_table("t", points(1000), index=["x"], kind="bitmap")
        other = db.create_table("u", points(1000, seed=1, first_id=1), index=["x"], kind="bitmap")
        table.create_index("id")
        other.create_index("id")
        with db._session.change() as catalog:
            t, u = catalog.state("t"), catalog.state("u")
            catalog.tables["t"] = t.but(auxiliaries=u.auxiliaries)
            catalog.tables["u"] = u.but(auxiliaries=t.auxiliaries)
            db._session.checkpoint = True
        problems = db.check()
    assert "table 't': its index on 'id' disagrees with its rows" in problems
    assert "table 'u': its bitmaps disagree with its rows" in problems


@every_kind
@pytest.mark.parametrize("seed", seeds(2))
def test_random_indexes_give_the_rows_of_a_scan(path, kind, seed):
    random = Random(f"{kind} {seed}")
    types = ["str", *random.sample(list(VALUES), 3), random.choice(["bytes", "float64"])]
    schema = dict(zip("abcde", types, strict=True))
    rows = random_rows(random, schema, 200)
    with ubtree.open(path, page_size=4096) as db:
        table = db.create_table(
            "t",
            columns_of(rows, schema),
            schema=schema,
            index=random.sample(list(schema), random.randint(1, 3)),
            kind=kind,
            node_capacity=random.choice([2, 3, 8]),
        )
        for name in schema:
            table.create_index(list({name: 0, random.choice(list(schema)): 0}))
        for step in range(30):
            where = random_where(random, schema, rows)
            assert_answers(table, rows, where)
            if step % 10 == 9:
                table.delete(where)
                rows = [row for row in rows if not matches(row, where)]
        assert db.check() == []


class IndexedMachine(Machine):
    """Unique indexes come only with tables that cannot be upserted."""

    def step(self):
        super().step()
        if self.model and self.random.random() < 0.25:
            self.toggle_index(self.db[self.random.choice(sorted(self.model))])

    def toggle_index(self, table):
        columns = tuple(self.random.sample(list(SCHEMA), self.random.choice([1, 1, 2])))
        if table.indexes and self.random.random() < 0.25:
            table.drop_index(self.random.choice(list(table.indexes)))
        elif columns not in table.indexes:
            unique = not table.unique and self.random.random() < 0.3
            if unique and (errors := violations(self.model[table.name], [columns])):
                with pytest.raises(errors):
                    table.create_index(columns, unique=True)
            else:
                table.create_index(columns, unique=unique)
                assert table.indexes[columns] == unique

    def change(self, table, rows, call):
        if errors := violations(rows, [key for key, unique in table.indexes.items() if unique]):
            with pytest.raises(errors):
                call()
            return None
        return super().change(table, rows, call)

    def bad_load(self, table):
        if not any(table.indexes.values()):
            super().bad_load(table)


def violations(rows, keys):
    if any(is_missing(row[name]) for row in rows for key in keys for name in key):
        return (ValueError,)
    counts = Counter((key, *(row[name] for name in key)) for row in rows for key in keys)
    return (ubtree.DuplicateKeyError,) * (max(counts.values(), default=0) > 1)


@every_kind
@pytest.mark.parametrize("seed", seeds(1))
def test_all_operations_keep_the_indexes_in_step(path, kind, seed):
    machine = IndexedMachine(path, kind, 100 + 7 * seed + EVERY_KIND.index(kind))
    try:
        for _ in range(70):
            machine.step()
        machine.reopen(None)
    finally:
        machine.db.close()
