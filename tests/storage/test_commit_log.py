"""Small commits go to the log: what they cost, and what other handles and threads see of them."""

import errno
import os
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import numpy as np
import pytest

import ubtree
from faults.systems import System, installed
from support import seeds

BLOCK = 4096


class Recorder(System):
    """Notes each write as its offset and length, and each sync as "sync"."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def call(self, name, descriptor, *arguments):
        if name == "pwritev":
            self.calls.append((arguments[1], sum(map(len, arguments[0]))))
        elif name == "fdatasync":
            self.calls.append("sync")
        return super().call(name, descriptor, *arguments)


@pytest.fixture
def system():
    with installed(Recorder()) as recorder:
        yield recorder


def with_log(db, rows=2000):
    """A table, in a file whose last commit is the first of its log."""
    data = {"id": np.arange(rows), "value": np.arange(rows) % 7}
    table = db.create_table("t", data, index=["id"], kind="btree", unique=True)
    while not db.info().logged_commits:
        table.insert((len(table), 0))
    return table


def ids(table):
    return sorted(table.query()["id"].tolist())


def test_a_small_commit_is_one_block_and_one_sync(system, db):
    table = with_log(db)
    system.calls.clear()
    before = db.info()
    for _ in range(5):
        table.insert((len(table), 1))
    first = system.calls[0][0]
    assert system.calls == [each for n in range(5) for each in ((first + n * BLOCK, BLOCK), "sync")]
    assert (db.info().commits, db.info().logged_commits) == (before.commits + 5, 6)


@pytest.mark.parametrize(("scattered", "most_bytes"), [(False, 5 << 10), (True, 16 << 10)])
def test_bytes_of_a_commit_with_its_checkpoints(system, db, scattered, most_bytes):
    keys = np.arange(100_000) * 1000
    table = db.create_table("t", {"id": keys}, index=["id"], kind="btree", unique=True)
    late = np.random.default_rng(0).permutation(keys)[:600] + 1 if scattered else 10**9 + keys[:600]
    for place, key in enumerate(late.tolist()):
        if place == 100:
            before = db.stats.bytes_written
        table.insert((key,))
    assert db.stats.bytes_written - before <= 500 * most_bytes
    assert ids(table) == sorted([*keys, *late])


def test_normal_syncs_only_when_asked_and_on_closing(system, path):
    with ubtree.open(path, sync="normal") as db:
        table = with_log(db)
        system.calls.clear()
        for _ in range(5):
            table.insert((len(table), 1))
        assert "sync" not in system.calls
        db.sync()
        assert system.calls[-1] == "sync"
        table.insert((len(table), 1))
        count = len(table)
        with ubtree.open(path) as other, other.transaction():  # so that no checkpoint can be made
            assert len(other["t"]) == count
            db.close()
            assert system.calls[-1] == "sync"
            assert other.check() == []


@pytest.mark.parametrize("sync", ["off", "FULL", None, 1])
def test_other_modes_are_refused(path, sync):
    with pytest.raises(ValueError, match='"full" or "normal"'):
        ubtree.open(path, sync=sync)
    assert not path.exists()


def test_threads_share_a_sync(path):
    """The first sync lasts until all threads have written, so one more serves the others."""
    threads, written = 4, threading.Semaphore(0)

    class SlowDisk:
        preadv, ftruncate, syncs = staticmethod(os.preadv), staticmethod(os.ftruncate), None

        def pwritev(self, *arguments):
            try:
                return os.pwritev(*arguments)
            finally:
                if self.syncs is not None:
                    written.release()

        def fdatasync(self, descriptor):
            if self.syncs == 0:
                for _ in range(threads):
                    assert written.acquire(timeout=60)
                with db.transaction():  # the last of them has noted its record
                    pass
            if self.syncs is not None:
                self.syncs += 1

    with installed(SlowDisk()) as disk, ubtree.open(path, timeout=60) as db:
        table = with_log(db)
        count, disk.syncs = len(table), 0
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(table.insert, [(-1 - n, 0) for n in range(threads)]))
        assert disk.syncs <= 2
        assert ids(table) == list(range(-threads, count))
        assert db.check() == []


def test_closing_empties_the_log_and_compacting_removes_it(db, path):
    count, commits = len(with_log(db)), db.info().commits
    db.close()
    with ubtree.open(path) as again:
        assert (again.info().commits, again.info().logged_commits) == (commits, 0)
        assert again._session.snapshot.meta.log_pages
        again.compact()
        assert not again._session.snapshot.meta.log_pages
        assert ids(again["t"]) == list(range(count))


def test_large_commits_bring_no_log(db):
    table = db.create_table("t", schema={"id": "int64", "value": "float64"}, index=["id"])
    data = {"id": np.arange(40_000), "value": np.random.default_rng(0).random(40_000)}
    for _ in range(12):
        table.load(data)
        table.delete({})
    assert not db._session.snapshot.meta.log_pages


def test_a_cold_reader_keeps_its_commit_through_checkpoints_and_compaction(db, path):
    table = with_log(db)
    table.delete({"id": (100, 103)})
    expected = ids(table)
    with ubtree.open(path, readonly=True) as reader:
        assert reader.info().logged_commits == 2
        checkpoints = 0
        while checkpoints < 3:
            table.update({"id": (5 * db.info().commits) % 2000}, {"value": -1})
            table.insert((len(table) + 10, 0))
            checkpoints += db.info().logged_commits <= 1
        table.delete({})
        db.compact()
        assert ids(reader["t"]) == expected
        assert reader["t"].count({"value": -1}) == 0
        assert reader.check() == []


def test_a_backup_has_the_logged_commits(db, tmp_path):
    table = with_log(db)
    table.insert((-1, 0))
    db.backup(tmp_path / "copy.ub")
    with ubtree.open(tmp_path / "copy.ub") as copy:
        assert (ids(copy["t"]), copy.check()) == (ids(table), [])
        copy["t"].insert((-2, 0))
        assert (ids(copy["t"]), copy.check()) == ([-2, *ids(table)], [])


def test_auto_refresh_sees_each_commit_but_not_inside_a_scan(db, path):
    table = with_log(db)
    with ubtree.open(path, readonly=True, auto_refresh=True) as reader:
        seen = reader["t"]
        scan, count = seen.scan(), len(table)
        for n in range(40):
            table.insert((-1 - n, n))
            assert seen.get(-1 - n) == {"id": -1 - n, "value": n}
        db.create_table("later", {"id": [1]}, index=["id"])
        assert "later" in reader
        assert sum(map(len, scan)) == count


def test_a_rollback_leaves_no_claim_on_a_page_that_another_handle_takes(db, path):
    table = with_log(db)
    with ubtree.open(path) as other:
        with suppress(ZeroDivisionError), db.transaction():
            table.insert((-1, 0))
            raise ZeroDivisionError
        other["t"].insert((-2, 0))
        db.close()
        other.refresh()
        assert other.info().logged_commits == 0
        other.drop_cache()
        assert ids(other["t"])[:2] == [-2, 0]


def test_the_checkpoint_of_another_handle_is_synced_before_its_log_is_used(path):
    """One that only empties the log has the number of a commit that is durable already."""

    class Dying(Recorder):
        armed = False

        def call(self, name, descriptor, *arguments):
            if name == "fdatasync" and self.armed and self.calls[-1][0] in (0, db.page_size):
                raise OSError(errno.EIO, "the process dies here")
            return super().call(name, descriptor, *arguments)

    with installed(Dying()) as system, ubtree.open(path) as db:
        table, other = with_log(db), ubtree.open(path)
        other["t"].insert((-1, 0))
        table.insert((-2, 0))
        system.armed = True
        other.close()
        system.armed = False
        system.calls.clear()
        table.insert((-3, 0))
        assert (system.calls[0], db.info().logged_commits) == ("sync", 1)
        assert (ids(table)[:3], db.check()) == ([-3, -2, -1], [])


@pytest.mark.parametrize("seed", seeds(2))
def test_handles_in_turn_against_dicts(system, path, seed):
    """Enough tables that the catalog lies outside the meta page."""
    draw, model = random.Random(seed), {}

    def reopen():
        options = {"cache_size": draw.choice([1, 1 << 24]), "sync": draw.choice(["full", "normal"])}
        return stack.enter_context(ubtree.open(path, page_size=4096, **options))

    def change(db, tables):
        name = f"table {draw.randrange(40 if draw.random() < 0.3 else 4)}"
        if name not in tables:
            schema = {"id": "int64", "text": "str"}
            db.create_table(name, schema=schema, index=["id"], unique=True, node_capacity=5)
            tables[name] = {}
        elif (chance := draw.random()) < 0.05:
            db.drop_table(name)
            del tables[name]
        elif chance < 0.25:
            low = draw.randrange(100)
            db[name].delete({"id": (low, low + 9)})
            tables[name] = {k: v for k, v in tables[name].items() if not low <= k <= low + 9}
        else:
            key, text = draw.randrange(100), "x" * draw.choice([0, 5, 50, 9000])
            db[name].upsert((key, text))
            tables[name] = tables[name] | {key: text}

    def content(db):
        found = {name: db[name].query() for name in db}
        return {name: dict(zip(r["id"], r["text"], strict=True)) for name, r in found.items()}

    with ExitStack() as stack:
        handles, seen, logged = [reopen() for _ in range(3)], [{}, {}, {}], 0
        for _ in range(300):
            db = handles[at := draw.choice([0, 0, 0, 1, 1, 2])]
            if (chance := draw.random()) < 0.02:
                db.drop_cache()
                assert (content(db), db.check()) == (seen[at], [])
                continue
            if chance < 0.03:
                db.close()
                handles[at] = reopen()
            elif chance < 0.1:
                db.refresh()
            else:
                draft = dict(model)
                with suppress(ZeroDivisionError), db.transaction():
                    for _ in range(draw.choice([1, 1, 1, 4])):
                        change(db, draft)
                    if chance < 0.2:
                        raise ZeroDivisionError
                    model = draft
                logged += bool(db._session.snapshot.length)
            seen[at] = model
        assert logged > 100
        for db in handles:
            db.refresh()
            assert (content(db), db.check()) == (model, [])


def test_a_commit_among_many_tables_stores_only_its_own(system, db, path):
    with db.transaction():
        for n in range(300):
            db.create_table(f"t{n}", {"id": [n]}, index=["id"])
    with ubtree.open(path, readonly=True) as reader:
        stored = db._session.snapshot.meta.catalog
        for n in range(60):
            db[f"t{n % 5}"].insert((n,))
            reader.refresh()
        assert db._session.snapshot.meta.catalog == stored
        assert [len(reader[f"t{n}"]) for n in range(6)] == [13] * 5 + [1]
        for n in range(300):
            db[f"t{n}"].insert((-1,))
        reader.refresh()
        assert [len(reader[f"t{n}"]) for n in range(300)] == [14] * 5 + [2] * 295
