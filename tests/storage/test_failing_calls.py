"""Calls that fail, fall short or are interrupted: the caller learns of it, and nothing is lost."""

import errno
import os
import random
import sys
import tempfile
from collections import Counter

import pytest

import ubtree
from faults import allocations, calls
from faults.systems import System, descriptors, installed
from faults.workload import SCHEMA, SMALL, Workload, as_columns, assert_whole, index_for
from support import KINDS, points


def test_the_nth_call_fails(tmp_path):
    tally = calls.run(len(KINDS), 0, tmp_path, stride=12 * len(KINDS), makers=[calls.large_cases])
    assert min(tally["preadv"], tally["pwritev"], tally["fdatasync"], tally["fsync"]) > 0


def test_the_nth_call_fails_in_a_file_with_a_log(tmp_path):
    tally = calls.run(1, 0, tmp_path, stride=7, makers=[calls.log_cases])
    assert min(tally["preadv"], tally["pwritev"], tally["fdatasync"]) > 0


def test_ctrl_c_in_the_nth_function(tmp_path):
    assert calls.run(1, 0, tmp_path, stride=23, fault=calls.Interrupting)["failures"] > 20


@pytest.mark.skipif(sys.platform != "linux", reason="needs LD_PRELOAD")
def test_the_nth_allocation_fails(tmp_path):
    assert allocations.run(1, 0, tmp_path, stride=83)["failures"] > 20


class Halting(System):
    """Interrupts half of all calls, and moves only some of the bytes in the others."""

    def __init__(self):
        super().__init__()
        self.random, self.interrupted = random.Random(0), Counter()

    def call(self, name, descriptor, *arguments):
        if self.random.random() < 0.5 or not self.interrupted[name]:
            self.interrupted[name] += 1
            raise InterruptedError(errno.EINTR, "Interrupted system call")
        if name in ("preadv", "pwritev"):
            *whole, last = arguments[0][: self.random.randint(1, 3)]
            arguments = [*whole, last[: self.random.choice([1, 700, 4096, 9999])]], arguments[1]
        return super().call(name, descriptor, *arguments)


def test_short_transfers_and_eintr_go_unnoticed(path):
    with installed(Halting()) as system, ubtree.open(path, **SMALL) as db:
        for step in Workload(1).steps(12):
            step.apply(db)
        db.backup(path.with_name("copy.ub"))
        db.drop_cache()
        assert_whole(db, step.after)
    assert len(system.interrupted) == 5
    with ubtree.open(path.with_name("copy.ub")) as db:
        assert_whole(db, step.after)


def test_a_failed_insert_undoes_only_itself(path, kind):
    """Single rows take a way of their own into a tree, without a savepoint."""
    workload, failures = Workload(0), 0
    rows = workload.rows(300)
    with installed(calls.Failing()) as fault, ubtree.open(path, **SMALL, prefetch=False) as db:
        options = {"schema": SCHEMA, "index": index_for(kind), "kind": kind}
        table = db.create_table("t", as_columns(rows), **options, node_capacity=8, fill=0.5)
        with db.transaction():
            for number, row in enumerate(workload.rows(120)):
                error = calls.attempt(fault, number % 6, lambda row=row: table.insert(row))
                rows += [] if error else [row]
                failures += error is not None
        assert failures > 5 or kind == "heap"  # which appends to one page in the cache
        assert_whole(db, {"t": rows})


class Small(System):
    def __init__(self, size):
        super().__init__()
        self.size = size

    def call(self, name, descriptor, *arguments):
        if name == "pwritev":
            if (room := self.size - arguments[1]) <= 0:
                raise OSError(errno.ENOSPC, "No space left on device")
            return os.pwrite(descriptor, b"".join(arguments[0])[:room], arguments[1])
        return super().call(name, descriptor, *arguments)


def test_a_full_disk_during_a_large_load(path):
    before = descriptors()
    with installed(Small(1 << 20)) as disk, ubtree.open(path, **SMALL) as db:
        table = db.create_table("t", points(1000), index=["x", "y"])
        size = path.stat().st_size
        with pytest.raises(OSError) as caught:
            table.load(points(200_000, first_id=1000))
        assert (caught.value.errno, caught.value.filename) == (errno.ENOSPC, str(path))
        assert (len(table), path.stat().st_size, db.check()) == (1000, size, [])
        disk.size = 1 << 30
        table.load(points(200_000, first_id=1000))
        assert (len(table), db.check()) == (201_000, [])
    assert os.listdir(path.parent) == [path.name] and descriptors() == before


def test_no_usable_temporary_folder(path, monkeypatch):
    def refuse(**_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    with ubtree.open(path, cache_size=0) as db:
        table = db.create_table("t", points(1000), index=["x", "y"])
        with pytest.raises(OSError, match="No space"):
            table.load(points(200_000, first_id=1000))
        assert (len(table), db.check()) == (1000, [])
    assert os.listdir(path.parent) == [path.name]
