"""Free pages are used again by the next commit, and given back when they stay free."""

import errno
import os

import numpy as np
import pytest

import ubtree
from format_reader import File
from support import assert_ids
from ubtree.maintenance import shrinking
from ubtree.trees.bulk import operations

ROWS = 80_000


def events(start, stop):
    x, y = np.random.default_rng(start).random((2, stop - start))
    return {"id": np.arange(start, stop), "x": x, "y": y}


def opened(path):
    return ubtree.open(path, page_size=4096)


def test_scattered_loads_use_the_pages_of_the_one_before(path):
    with opened(path) as db:
        db.create_table("t", events(0, ROWS), index=["x", "y"])
    sizes = [os.path.getsize(path)]
    for start in range(ROWS, ROWS + 4000, 1000):
        with opened(path) as db:
            db["t"].load(events(start, start + 1000))
            assert db.check() == []
        sizes.append(os.path.getsize(path))
    assert max(sizes) < 2.2 * sizes[0] and min(sizes[1:]) < 1.3 * sizes[0]


def test_a_large_delete_gives_its_pages_back(path, kind):
    with opened(path) as db:
        table = db.create_table("t", data := events(0, ROWS), index=["id"], kind=kind)
        table.create_index("x")
        full = os.path.getsize(path)
        table.delete({"id": (None, ROWS * 0.9 - 1)})
        assert os.path.getsize(path) < full / 4 and db.check() == []
        assert_ids(table, {name: data[name][-ROWS // 10 :] for name in data}, {"x": (0.2, 0.4)})
        db.drop_table("t")
        assert os.path.getsize(path) <= 64 * 4096
    File(path).verify()


@pytest.fixture
def halved(path, monkeypatch):
    """A database whose first half is about to be free, with steps of 16 pages."""
    monkeypatch.setattr(shrinking, "LEAST_STEP_BYTES", 16 * 4096)
    monkeypatch.setattr(shrinking, "MOST_STEP_BYTES", 16 * 4096)
    with opened(path) as db:
        db.create_table("old", events(0, 2 * ROWS), index=["id"])
        db.create_table("t", events(0, ROWS // 2), index=["id"])
        yield db
        assert db.check() == []


def test_each_commit_moves_a_bounded_part(path, halved):
    full, table, writes = os.path.getsize(path), halved["t"], []
    halved.drop_table("old")
    for step in range(40):
        before = halved.stats
        table.delete({"id": (None, 100 * step)})  # which shifts the rows under the pass
        writes.append((halved.stats - before).logical_writes)
    assert max(writes) < table.info().data_pages / 2
    assert os.path.getsize(path) < full / 2
    assert sorted(table.query()["id"]) == list(range(3901, ROWS // 2))


def test_readers_keep_their_rows_and_the_file_shrinks_after_them(path, halved):
    full = os.path.getsize(path)
    with ubtree.open(path, readonly=True, cache_size=0) as reader:
        scan = halved["t"].scan()
        halved.drop_table("old")
        for step in range(5):
            halved["t"].delete({"id": step})
        assert_ids(reader["old"], events(0, 2 * ROWS), {"x": (0, 0.5)})
        assert sum(map(len, scan)) == ROWS // 2 and reader.check() == []
    del scan
    for step in range(5, 70):
        halved["t"].delete({"id": step})
    assert os.path.getsize(path) < full * 0.6


def test_a_step_that_fails_leaves_the_commit_standing(path, halved, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "no room")

    full = os.path.getsize(path)
    with monkeypatch.context() as patch:
        patch.setattr(operations, "relocation", refuse)
        halved.drop_table("old")
    assert list(halved) == ["t"] and os.path.getsize(path) >= full
    for step in range(40):
        halved["t"].delete({"id": step})
    assert os.path.getsize(path) < full * 0.6
