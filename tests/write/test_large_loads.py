"""Loads that are large enough to be scattered into partitions, and written while they are built."""

import errno
import os
import threading
import time
from contextlib import nullcontext
from random import Random

import numpy as np
import pytest

import ubtree
from faults.systems import System, installed
from support import assert_ids, assert_rows, columns_of, points, random_rows, seeds
from ubtree.trees.sort import external_sort
from ubtree.trees.sort.partitions import PartitionSort


@pytest.fixture
def partitioned(monkeypatch):
    """Lets a smaller batch be partitioned, and lists for each whether it was."""
    outcomes = []

    class Watched:
        def __init__(self, *arguments):
            self.partitions = PartitionSort(*arguments)
            self.blocks = self.partitions.blocks

        def partition(self):
            outcomes.append(self.partitions.partition())
            return outcomes[-1]

    monkeypatch.setattr(external_sort, "PARTITIONED_ROWS", 8192)
    monkeypatch.setattr(external_sort, "BLOCK_BYTES", 200_000)
    monkeypatch.setattr(external_sort, "PartitionSort", Watched)
    return outcomes


@pytest.mark.parametrize("seed", seeds(1))
@pytest.mark.parametrize(("kind", "index"), [("bub", "fs"), ("btree", "sh"), ("rstar", "fd")])
def test_every_width_text_and_nulls_stay_with_their_rows(db, partitioned, kind, index, seed):
    schema = {"f": "float64", "s": "str", "d": "date", "h": "int16", "b": "bool", "y": "bytes"}
    rows = random_rows(Random(seed), schema, 3000)
    rows = [row | {"id": number} for number, row in enumerate(rows * 3)]
    schema["id"] = "int64"
    table = db.create_table("t", columns_of(rows, schema), schema=schema, index=[*index], kind=kind)
    assert partitioned == [True]
    assert_rows(table.query(), rows)


@pytest.mark.parametrize("shape", ["random", "falling", "periodic", "few values", "one value"])
def test_rows_come_out_in_order_and_ties_as_they_came(db, partitioned, shape):
    ids = np.arange(150_000)
    keys = {
        "random": np.random.default_rng(0).integers(-(2**63), 2**63, len(ids)),
        "falling": -ids,
        "periodic": ids % 586,
        "few values": ids * 7 % 5,
        "one value": ids * 0,
    }[shape]
    table = db.create_table("t", {"id": ids, "key": keys}, index=["key"], kind="btree")
    assert partitioned == [shape != "one value"]
    assert np.array_equal(table.query()["id"], np.argsort(keys, kind="stable"))


def test_columns_larger_than_a_huge_page_are_given_up_only_once_read(db):
    data = points(700_000)
    rows = db.create_table("t", data, index=["x", "y"]).query()
    order = np.argsort(rows["id"])
    assert all(np.array_equal(rows[name][order], data[name]) for name in data)


class Slow(System):
    """Delays writes, notes any two that overlap, and fails one."""

    def __init__(self):
        super().__init__()
        self.turn = nullcontext()
        self.lock, self.writing = threading.Lock(), []
        self.writes = self.overlaps = self.most = 0
        self.failing = None

    def call(self, name, descriptor, *arguments):
        if name != "pwritev":
            self.overlaps += name != "preadv" and bool(self.writing)
            return super().call(name, descriptor, *arguments)
        span = arguments[1], arguments[1] + sum(map(len, arguments[0]))
        with self.lock:
            self.overlaps += any(start < span[1] and span[0] < end for start, end in self.writing)
            self.writing.append(span)
            self.most = max(self.most, len(self.writing))
            self.writes += 1
            number = self.writes
        try:
            time.sleep(0.002)
            if number == self.failing:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return super().call(name, descriptor, *arguments)
        finally:
            with self.lock:
                self.writing.remove(span)


@pytest.mark.parametrize("kind", ["bub", "rstar", "heap"])
@pytest.mark.parametrize("nth", [1, 2, 9])
def test_a_write_that_fails_behind_a_load_undoes_only_that_load(path, kind, nth):
    first, more = points(3000), points(60_000, seed=1, first_id=3000)
    with installed(Slow()) as system, ubtree.open(path, cache_size="1MiB") as db:
        with db.transaction():
            table = db.create_table("t", first, index=["x", "y"], kind=kind)
            system.failing = system.writes + nth
            with pytest.raises(OSError, match="No space"):
                table.load(more)
            assert not system.writing
            assert_ids(table, first, None)
            table.load(more)
        db.drop_cache()
        assert_ids(table, {"id": np.arange(63_000)}, None)
        assert db.check() == []
    assert system.most > 1
    assert system.overlaps == 0


def test_no_write_outlives_a_load_that_is_given_up(path, partitioned):
    def progress(stage, done, total):
        if stage == "writing" and done > total // 2:
            raise ZeroDivisionError

    with installed(Slow()) as system, ubtree.open(path, cache_size="16MiB") as db:
        table = db.create_table("t", points(100), index=["x", "y"])
        size, before = path.stat().st_size, system.writes
        with pytest.raises(ZeroDivisionError):
            table.load(points(120_000), fill=0.2, progress=progress)
        assert partitioned == [True]
        assert system.writes > before
        assert (system.writing, system.overlaps, path.stat().st_size) == ([], 0, size)
        assert_ids(table, points(100), None)
        assert db.check() == []


def test_a_sync_that_fails_during_a_load_fails_its_commit(path):
    class Forgetful(System):
        """Reports the loss once, as Linux does."""

        armed = False

        def call(self, name, descriptor, *arguments):
            if name == "fdatasync" and self.armed:
                self.armed, self.early = False, threading.current_thread() is not main
                raise OSError(errno.EIO, os.strerror(errno.EIO))
            return super().call(name, descriptor, *arguments)

    main = threading.current_thread()
    with installed(Forgetful()) as system, ubtree.open(path) as db:
        table = db.create_table("t", points(100), index=["x", "y"])
        system.armed = True
        with pytest.raises(OSError, match="Input/output"):
            table.load(points(250_000), fill=0.4)
        assert system.early
        with pytest.raises(ubtree.ReadOnlyError):
            table.insert((0, 0.0, 0.0))
    with ubtree.open(path) as db:
        assert_ids(db["t"], points(100), None)
        assert db.check() == []
