"""A database without a path: in memory until it outgrows its cache, and then on disk."""

import errno
import os
import random
import resource
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import ubtree
from faults.forks import in_child
from faults.systems import System, descriptors, installed
from support import points
from ubtree.storage import locks
from ubtree.storage.file import temporary_file
from ubtree.storage.spooled_file import SpooledFile

BLOCK = 4096


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    yield tmp_path
    assert os.listdir(tmp_path) == []


def on_disk(db):
    return db._session.pool.file.descriptor >= 0


def ids(table):
    return np.sort(table.query(columns=["id"])["id"]).tolist()


@pytest.mark.parametrize("seed", range(6))
def test_a_spooled_file_holds_what_a_bytearray_does(folder, seed):
    dice, model = random.Random(seed), bytearray()
    limit = 280 * BLOCK
    file = temporary_file(SpooledFile(limit, str(folder), seed % 2))
    outgrown = False
    for step in range(300):
        start, size = dice.randrange(step + 1) * BLOCK, dice.choice([1, 1, 2, 5, 40]) * BLOCK
        if (choice := dice.random()) < 0.45:
            data = bytes(size) if choice < 0.1 else dice.randbytes(size)
            file.write(start, data)
            model.extend(bytes(max(0, start - len(model))))
            model[start : start + size] = data
            outgrown |= start + size > limit
        elif choice < 0.55 and start < len(model):
            file.truncate(start)
            del model[start:]
        assert file.read(start, size) == model[start : start + size]
        assert (file.size(), file.descriptor >= 0) == (len(model), outgrown)
    assert file.read(0, 400 * BLOCK) == model
    file.close()
    with pytest.raises(OSError, match="Bad file descriptor"):
        file.read(0, BLOCK)


class NoSyncs(System):
    def call(self, name, *arguments):
        raise AssertionError(name)


@pytest.mark.parametrize("by_byte", [False, True])
def test_it_has_a_descriptor_only_once_it_outgrows_its_cache(monkeypatch, by_byte):
    monkeypatch.setattr(locks, "use_byte_locks", locks.use_byte_locks and by_byte)
    before, data = descriptors(), points(100_000)
    with installed(NoSyncs()), ubtree.open(cache_size="1MiB") as db:
        table = db.create_table("t", {k: v[:5000] for k, v in data.items()}, index=["x", "y"])
        scan = table.scan()
        db.drop_cache()
        assert ids(table) == list(range(5000)) and db.check() == []
        assert (descriptors(), db.direct_io) == (before, False)
        table.load({k: v[5000:] for k, v in data.items()})
        assert descriptors() == before + 1
        assert sum(map(len, scan)) == 5000
        assert ids(table) == list(range(100_000)) and db.check() == []
    assert descriptors() == before


@pytest.mark.parametrize("cache_size", ["64KiB", "64MiB"])
def test_rollback_compaction_and_backup(tmp_path_factory, cache_size):
    copy = tmp_path_factory.mktemp("backup") / "copy.ub"
    with ubtree.open(cache_size=cache_size) as db:
        db.create_table("gone", points(30_000), index=["x", "y"])
        table = db.create_table("t", points(3000), index=["x", "y"])
        size = db.info().file_bytes
        with pytest.raises(ZeroDivisionError), db.transaction():
            table.load(points(50_000))
            raise ZeroDivisionError
        assert db.info().file_bytes == size
        db.drop_table("gone")
        assert db.compact() > size / 2
        db.backup(copy)
        assert on_disk(db) == (cache_size == "64KiB") and db.check() == []
    with ubtree.open(copy) as db:
        assert ids(db["t"]) == list(range(3000)) and db.check() == []


def test_threads_read_while_it_moves():
    data = points(60_000)
    with ubtree.open(cache_size="512KiB") as db, ThreadPoolExecutor(2) as threads:
        kept = db.create_table("kept", {k: v[:3000] for k, v in data.items()}, index=["x", "y"])

        def read():
            while not loading.done():
                db.drop_cache()
                assert ids(kept) == list(range(3000))

        assert not on_disk(db)
        loading = threads.submit(db.create_table, "t", data, index=["x", "y"])
        threads.submit(read).result()
        assert len(loading.result()) == 60_000 and on_disk(db) and db.check() == []


def test_a_move_that_fails_loses_nothing(folder):
    def fill():
        with ubtree.open(cache_size="256KiB") as db:
            table = db.create_table("t", points(1000), index=["x", "y"])
            limits = resource.getrlimit(resource.RLIMIT_FSIZE)
            resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
            with pytest.raises(OSError, match="the temporary database") as caught:
                table.load(points(30_000))
            assert caught.value.errno == errno.EFBIG and not on_disk(db)
            assert ids(table) == list(range(1000)) and db.check() == []
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
            table.load(points(30_000))
            assert len(table) == 31_000 and on_disk(db) and db.check() == []

    in_child(fill)


def test_insisting_on_direct_io_makes_the_file_at_once():
    try:
        db = ubtree.open(direct_io=True)
    except OSError as error:
        assert "no direct I/O" in str(error)
    else:
        with db:
            assert db.direct_io and on_disk(db) and db.check() == []


MANY = """
import os, resource, ubtree
def make():
    db = ubtree.open()
    db.create_table("t", {"x": [1, 2, 3]}, index=["x"]).insert((4,))
    return db
def usage():
    with open("/proc/self/statm") as sizes:
        return int(sizes.read().split()[1]) * resource.getpagesize(), os.listdir("/proc/self/task")
make()
resource.setrlimit(resource.RLIMIT_NOFILE, (32, 32))
memory, threads = usage()
many = [make() for _ in range(300)]
assert all(len(db["t"]) == 4 for db in many) and many[0].check() == [] and usage()[1] == threads
print((usage()[0] - memory) // len(many))
"""


@pytest.mark.skipif(
    sys.platform != "linux"
    or "asan" in os.environ.get("LD_PRELOAD", "")
    or os.uname().machine != "x86_64",
    reason="measures memory in pages of 4 KiB",
)
def test_many_small_databases_take_tens_of_kibibytes_each():
    assert int(subprocess.check_output([sys.executable, "-c", MANY], timeout=120)) < 100 << 10
