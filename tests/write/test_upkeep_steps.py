"""A growing table is clustered anew in bounded steps, beside all that is done to it meanwhile."""

import errno
import math
import random

import numpy as np
import pytest

import ubtree
from faults.systems import System, installed
from format_reader import File
from support import seeds
from ubtree.catalog.internal_tables import shadow_name
from ubtree.recovery.salvage import salvage
from ubtree.write import growth, upkeep


@pytest.fixture(autouse=True)
def small_steps(monkeypatch):
    """Three pages, and no disk to wait for."""
    monkeypatch.setattr(upkeep, "STEP_BYTES", 3 * 8192)
    monkeypatch.setattr(upkeep, "STEP_SHARE", 0)
    with installed(System()):
        yield


def has_shadow(db, name="t"):
    with db._session as catalog:
        return shadow_name(name) in catalog.tables


def definition(db):
    with db._session as catalog:
        return catalog.state("t").definition


def events(first, stop):
    ids = np.arange(first, stop)
    return {"id": ids, "time": ids * 10, "x": np.random.default_rng(first).random(len(ids))}


def until_shadow(db, kind="bub", **options):
    table = db.create_table("t", events(0, 600), index=["time", "x"], kind=kind, **options)
    while not has_shadow(db):
        table.load(events(len(table), len(table) + 20))
    return table


CASES = [
    ("bub", {}),
    ("bub", {"curve": "hilbert", "compress": False}),
    ("ub", {}),
    ("bitmap", {}),
]


@pytest.mark.parametrize("seed", seeds(1))
@pytest.mark.parametrize(("kind", "options"), CASES)
def test_every_change_reaches_the_shadow(path, kind, options, seed):
    draw, model, steps = random.Random(seed), {}, 0

    def row(key):
        text = draw.choice([None, "", "short", "long" * 900 if draw.random() < 0.1 else "x"])
        x = draw.choice([None, 0.5, draw.random(), draw.random()])
        return key, len(model) // 3 + draw.randrange(3) + key, x, text

    def change(table):
        key, chance = draw.choice(list(model) or [0]), draw.random()
        if chance < 0.5:
            rows = [row(max(model, default=0) + 1 + n) for n in range(draw.choice([1, 1, 25]))]
            table.insert(rows)
            model.update({each[0]: each for each in rows})
        elif chance < 0.7:
            table.upsert(new := row(key), on="id")
            model[key] = new
        elif chance < 0.8:
            table.update({"id": (key, key + 30)}, {"text": "changed"})
            model.update({k: (*r[:3], "changed") for k, r in model.items() if key <= k <= key + 30})
        else:
            last = key + draw.choice([0, 0, 12])
            table.delete({"id": (key, last) if last > key else key})
            for doomed in range(key, last + 1):
                model.pop(doomed, None)

    db = ubtree.open(path)
    schema = {"id": "int64", "time": "int64", "x": "float64", "text": "str"}
    db.create_table("t", schema=schema, index=["time", "x"], kind=kind, node_capacity=6, **options)
    db["t"].create_index("id", unique=True)
    for turn in range(200):
        with db.transaction():
            for _ in range(draw.choice([1, 1, 3])):
                change(db["t"])
        steps += has_shadow(db)
        if has_shadow(db) and turn % 25 == 0:
            assert db.check() == []
            db.close()
            db = ubtree.open(path)
    with db:
        assert steps > 20 or (kind == "bitmap" and steps)
        found = db["t"].query().to_arrow().to_pylist()
        assert sorted(tuple(each.values()) for each in found) == sorted(model.values())
        wanted = [k for k, (_, time, x, _) in model.items() if time < 400 and x and x <= 0.5]
        found = db["t"].query({"time": (None, 399), "x": (0, 0.5)})["id"]
        assert (sorted(found), db.check()) == (sorted(wanted), [])


def test_no_commit_writes_more_as_the_table_grows(db, kind):
    if kind == "ri":
        pytest.skip("it has no maps, and needs an extent")
    table = db.create_table("t", events(0, 100), index=["time", "x"], kind=kind, node_capacity=20)
    most = 0
    while len(table) < 13_000:
        before = db.stats.logical_writes
        table.load(events(len(table), len(table) + 100))
        most = max(most, db.stats.logical_writes - before)
    assert most < table.info().data_pages / 3
    assert table.count({"time": (500, 70_000)}) == 6951


def test_the_shadow_takes_the_place_of_the_tree(db, path):
    table = until_shadow(db, node_capacity=10)
    old, scan, rows = definition(db), table.scan(), len(table)
    table.insert((-1, 0, 0.5))
    assert db.tables() == ["t"]
    File(path).verify()
    while has_shadow(db):
        table.update({"id": -1}, {"x": len(table) / db.info().commits})
    assert definition(db).maps != old.maps
    assert sorted(table.query()["id"]) == list(range(-1, rows))
    assert sum(map(len, scan)) == rows


@pytest.mark.parametrize(
    "change",
    [
        lambda db: db.drop_table("t"),
        lambda db: db["t"].delete({}),
        lambda db: db["t"].reorganize(),
        lambda db: db.compact(),
    ],
)
def test_a_shadow_is_given_up(db, change):
    until_shadow(db, node_capacity=10).insert((-1, 0, 0.5))
    change(db)
    assert not has_shadow(db)


def test_a_shadow_starts_again_after_a_new_index(db):
    table = until_shadow(db, node_capacity=10)
    old = definition(db)
    table.create_index("id")
    while has_shadow(db):
        table.insert((-db.info().commits, 0, 0.5))
    assert definition(db).maps != old.maps
    assert table.query({"id": 7})["time"].tolist() == [70]


def test_salvage_and_backup_beside_a_shadow(db, path, tmp_path):
    table = until_shadow(db, node_capacity=10)
    table.insert((-1, 0, 0.5))
    db.backup(tmp_path / "copy.ub")
    assert salvage(path, tmp_path / "saved.ub").complete
    for name in ("copy.ub", "saved.ub"):
        with ubtree.open(tmp_path / name) as copy:
            assert (copy.tables(), len(copy["t"]), copy.check()) == (["t"], len(table), [])


def test_without_room_nothing_is_started(db, monkeypatch):
    monkeypatch.setattr(growth, "has_room_to_copy", lambda *_: False)
    table = db.create_table("t", events(0, 600), index=["time", "x"], node_capacity=10)
    maps = definition(db).maps
    while len(table) < 2000:
        table.load(events(len(table), len(table) + 100))
        assert not has_shadow(db)
    assert definition(db).maps == maps


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EIO])
def test_a_step_that_fails_leaves_the_write_committed(db, monkeypatch, recwarn, code):
    table, advance = until_shadow(db, node_capacity=10), upkeep.shadows.advance

    def failing(*arguments):
        advance(*arguments)
        raise OSError(code, "the step fails")

    rows = len(table)
    monkeypatch.setattr(upkeep.shadows, "advance", failing)
    table.insert((-1, 0, 0.5))
    assert ["put off" in str(each.message) for each in recwarn] == [True] * (code == errno.EIO)
    assert not has_shadow(db)
    table.insert((-2, 0, 0.5))
    assert (len(table), has_shadow(db), db.check()) == (rows + 2, False, [])


def test_a_damaged_shadow_does_not_keep_its_table_from_changing(path):
    with ubtree.open(path) as db:
        table = until_shadow(db, node_capacity=10)
        for key in range(-5, 0):
            table.insert((key, 0, 0.5))
        rows = len(table)
        with db._session as catalog:
            page = catalog.tables[shadow_name("t")].root.fields()[0]
    with path.open("r+b") as file:
        file.seek(page * 8192 + 100)
        file.write(b"harm")
    with ubtree.open(path) as db:
        with pytest.warns(RuntimeWarning):
            db["t"].insert((rows, 10 * rows, 0.5))
        db["t"].insert((-6, 0, 0.5))
        assert (len(db["t"]), has_shadow(db)) == (rows + 2, False)
        assert ["neither in use nor free" in problem for problem in db.check()] == [True]


@pytest.mark.parametrize(
    ("kind", "options"), [("bub", {}), ("ub", {"curve": "hilbert"}), ("rstar", {})]
)
def test_rising_text_stays_clustered_in_two_tables_and_beside_shadows(
    db, monkeypatch, kind, options
):
    monkeypatch.setattr(upkeep, "STEP_BYTES", 20 * 8192)
    data, shadowed = events(0, 6500), 0
    data["time"] = (np.datetime64("2024-12-31T15:00:00") + data["time"]).astype(str)
    options = {"index": ["time", "x"], "kind": kind, "node_capacity": 20, **options}

    def rows(first, stop):
        return {name: each[first:stop] for name, each in data.items()}

    tables = [db.create_table(name, rows(0, 2500), **options) for name in "tu"]
    for stop in range(2550, 6501, 50):
        with db.transaction():
            for table in tables:
                table.load(rows(stop - 50, stop))
        shadowed += has_shadow(db, "u")
        if stop % 500 == 0:
            where = {"time": (str(data["time"][stop - 50]), None)}
            with ubtree.open() as other:
                fresh = other.create_table("t", rows(0, stop), **options).query(where)
            for found in (table.query(where) for table in tables):
                assert sorted(found["id"]) == list(range(stop - 50, stop))
                assert found.stats.logical_reads <= 2 * fresh.stats.logical_reads
            assert db.check() == []
    assert shadowed > 5 or kind == "rstar"


@pytest.mark.parametrize("compress", [False, True])
def test_rising_keys_fill_the_pages_of_a_btree(db, compress):
    schema = {"id": "int64", "x": "float64"}
    table = db.create_table("t", schema=schema, index=["id"], kind="btree", compress=compress)
    with db.transaction():
        for key, x in enumerate(np.random.default_rng(0).random(20_000).tolist()):
            table.insert((key, x))
    assert table.info().fill > 0.85


def test_a_disk_too_full_for_a_shadow_goes_on_taking_rows(path):
    class Full(System):
        limit = math.inf
        refused = 0

        def call(self, name, descriptor, *arguments):
            if name == "pwritev" and arguments[1] + sum(map(len, arguments[0])) > self.limit:
                self.refused += 1
                raise OSError(errno.ENOSPC, "the disk is full")
            return super().call(name, descriptor, *arguments)

    with installed(Full()) as disk, ubtree.open(path) as db:
        table = db.create_table("t", events(0, 3000), index=["time", "x"], node_capacity=10)
        while not has_shadow(db):
            table.load(events(len(table), len(table) + 100))
        disk.limit, rows = 1.4 * path.stat().st_size, len(table)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(upkeep, "STEP_BYTES", 200 * 8192)
            for key in range(rows, rows + 50):
                table.insert((key, 10 * key, 0.5))
        assert disk.refused
        assert (sorted(table.query()["id"]), db.check()) == (list(range(rows + 50)), [])
