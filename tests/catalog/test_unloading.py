"""Among many tables few stay loaded, and no answer depends on which."""

import gc
import random
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import pytest

import ubtree
from ubtree.catalog import unloading
from ubtree.catalog.definition import Definition
from ubtree.query.plan import Plan

KEPT = 2
NAMES = [f"t{n}" for n in range(12)]
KINDS = ["bub", "btree", "rstar", "heap", "bitmap", "ub"]


def first_rows(name):
    return [(n, n * 7 % 50, f"{name} says {n % 5}") for n in range(150)]


@pytest.fixture
def db(tmp_path, monkeypatch):
    monkeypatch.setattr(unloading, "LEAST_KEPT", KEPT)
    monkeypatch.setattr(unloading, "NEW_BYTES", 0)
    monkeypatch.setattr(unloading, "_unloads", {})
    with ubtree.open(tmp_path / "t.ub") as db:
        with db.transaction():
            for place, name in enumerate(NAMES):
                data = {key: [row[n] for row in first_rows(name)] for n, key in enumerate("xyz")}
                db.create_table(name, data, index=["x", "y"], kind=KINDS[place % len(KINDS)])
        yield db
        assert db.check() == []


@pytest.fixture
def always_unloading(monkeypatch):
    monkeypatch.setattr(unloading, "UNLOADS_IF_USED", 10**9)


@pytest.fixture
def parsed(monkeypatch):
    calls, parse = [], Definition.from_bytes
    monkeypatch.setattr(Definition, "from_bytes", lambda *given: calls.append(1) or parse(*given))
    return calls


def loaded(db):
    with db._session as catalog:
        return sum(state.is_loaded for state in catalog.tables.values())


def rows_of(rows):
    return sorted(tuple(row.values()) for row in rows)


def test_created_tables_do_not_stay_loaded(db):
    assert loaded(db) == KEPT + 1


def plans():
    return sum(type(each) is Plan for each in gc.get_objects())


@pytest.mark.parametrize("in_transaction", [False, True])
def test_table_objects_keep_no_plan(db, always_unloading, in_transaction):
    gc.collect()
    before, tables = plans(), [db[name] for name in NAMES]
    with db.transaction() if in_transaction else nullcontext():
        for table in tables:
            table.insert((500, 1, "new"))
            table.update({"x": 500}, {"y": 2})
            table.insert((501, 1, "new"))
            assert table.get(500, 2) == {"x": 500, "y": 2, "z": "new"}
        assert plans() <= before + KEPT


def test_transactions_that_change_nothing_or_drop_tables(db, always_unloading):
    for name in NAMES:
        with db.transaction():
            assert len(db[name]) == 150
    assert loaded(db) <= KEPT + 1
    gc.collect()
    before = plans()
    with db.transaction():
        for name in NAMES:
            db.drop_table(name)
        assert plans() <= before + KEPT


def test_tables_in_use_stay_loaded(db, parsed):
    tables = [db[name] for name in NAMES]
    for _ in range(30):
        list(map(len, tables))
    assert len(parsed) <= len(NAMES) * unloading.UNLOADS_IF_USED
    assert loaded(db) == len(NAMES)


def test_tables_in_use_are_bounded_by_the_cache(db, monkeypatch):
    monkeypatch.setattr(unloading, "LEAST_USED_BYTES", 0)
    monkeypatch.setattr(unloading, "_loaded_bytes", lambda state: 256 << 10)
    with ubtree.open(db.path, readonly=True, cache_size="1MiB") as reader:
        for name in NAMES * 6:
            assert len(reader[name]) == 150
        assert 4 <= loaded(reader) <= 4 + KEPT + 1


@pytest.mark.parametrize("seed", range(3))
def test_changes_and_rollbacks_match_a_model(db, always_unloading, seed):
    draws, tables = random.Random(seed), {name: db[name] for name in NAMES}
    model = {name: first_rows(name) for name in NAMES}

    def change(model, depth):
        for _ in range(8):
            name, x = draws.choice(NAMES), draws.randrange(150)
            table, step = tables[name], draws.randrange(5 if depth < 2 else 3)
            if step == 0:
                table.insert(row := (x, 99, f"text {x}"))
                model[name] = [*model[name], row]
            elif step == 1:
                table.delete({"x": (x, x + 9)})
                model[name] = [row for row in model[name] if not x <= row[0] <= x + 9]
            elif step == 2:
                table.reorganize()
            elif step == 3:
                with db.transaction():
                    change(model, depth + 1)
            else:
                with pytest.raises(ZeroDivisionError), db.transaction():
                    change(dict(model), depth + 1)
                    raise ZeroDivisionError
            assert rows_of(table.query()) == sorted(model[name])

    change(model, 0)
    with ubtree.open(db.path, readonly=True) as reader:
        assert all(rows_of(reader[name].query()) == sorted(model[name]) for name in NAMES)


def test_a_scan_outlives_the_unloading_of_its_table(db, always_unloading):
    scans = [db[name].scan() for name in NAMES]
    for name in NAMES:
        db[name].delete({})
    for name, scan in zip(NAMES, scans, strict=True):
        assert rows_of(row for batch in scan for row in batch) == first_rows(name)


def test_readers_unload_beside_a_writer(db, always_unloading):
    def read(seed):
        for name in random.Random(seed).choices(NAMES, k=60):
            assert rows_of(db[name].query({"x": (0, 149)})) == first_rows(name)

    with ThreadPoolExecutor(3) as pool:
        readers = [pool.submit(read, seed) for seed in range(3)]
        for name in NAMES * 3:
            db[name].insert((500, 1, "new"))
        for reader in readers:
            reader.result()
    assert [len(db[name]) for name in NAMES] == [153] * len(NAMES)


def test_unloading_is_no_change(db, always_unloading):
    def reading():
        with db.transaction():
            yield [len(db[name]) for name in NAMES]

    commits = db.info().commits
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dropped = reading()
        next(dropped)
        dropped.close()
    assert list(reading()) == [[150] * len(NAMES)]
    assert not caught and db.info().commits == commits
