"""What a child can do with the handles that it inherits, whether Python or C has forked it."""

import gc
import os
import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

import ubtree
from faults.forks import fork_from_c, in_child
from faults.systems import System, descriptors, installed, locks_on
from support import assert_ids, points
from ubtree.columns.batch import Batch
from ubtree.compat.rtree import RTreeError, index
from ubtree.storage import locks
from ubtree.storage.overflow import write_blob
from ubtree.storage.page import PageType
from ubtree.trees.sort.spill_file import Spool

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning"),
    pytest.mark.skipif(not locks.use_byte_locks, reason="needs byte locks"),
]
DATA = points(5000)


@pytest.fixture(params=[os.fork, fork_from_c], ids=["python", "c"])
def fork(request):
    return request.param


@pytest.fixture
def table(db):
    return db.create_table("t", DATA, index=["x", "y"])


@pytest.fixture
def reader(table, path):
    with ubtree.open(path, readonly=True) as reader:
        assert len(reader["t"].query()) == 5000
        yield reader


def test_a_writing_handle_refuses_every_call_and_leaves_its_parent_alone(db, table, path, fork):
    def child():
        calls = [table.query, table.count, table.scan, table.info, lambda: table.get(0.5, 0.5)]
        calls += [lambda: table.insert((0, 0, 0)), lambda: table.join(table), lambda: next(scan)]
        calls += [db.check, db.compact, db.refresh, db.drop_cache, db.transaction().__enter__]
        calls += [lambda: db.backup(path.with_name("copy.ub")), sequences.ids]
        for call in calls:
            with pytest.raises(ValueError, match="fork"):
                call()
        with pytest.raises(ValueError, match="not committed"):
            transaction.__exit__(None, None, None)
        scan.close()
        db.close()
        gc.collect()

    sequences = db.create_sequences("s", [[(1, 2)]])
    transaction = db.transaction()
    with transaction:
        table.insert((-1, 0.5, 0.5))
        scan = table.scan()
        before = locks_on(path), path.read_bytes()
        in_child(child, fork)
        assert (locks_on(path), path.read_bytes()) == before
        assert sum(map(len, scan)) == 5001
    assert len(table) == 5001


def test_a_child_does_not_keep_its_parents_file_and_so_its_locks(db, table, fork):
    def is_open():
        return any(os.path.realpath(f"/dev/fd/{n}") == db.path for n in os.listdir("/dev/fd"))

    def child():
        assert not is_open()

    while not db.info().logged_commits:  # a log brings a second descriptor
        table.insert((-1, 0.5, 0.5))
    assert is_open()
    in_child(child, fork)


def test_a_read_only_handle_opens_again_at_the_newest_commit(db, reader, path, fork):
    def child():
        reads = reader.stats.logical_reads
        assert_ids(table, DATA, {"x": (0.2, 0.4)})
        assert table.get(0.5, 0.5)["id"] == -1
        assert unpickled.count() == sum(map(len, table.scan())) == 5001
        assert sequences.ids().tolist() == [0]
        assert reader.check() == [] and reader.stats.logical_reads > reads
        with pytest.raises(ubtree.ReadOnlyError):
            table.delete({})
        if not grandchild:
            grandchild.append(True)
            in_child(child, fork)
        reader.close()

    db.create_sequences("s", [[(1, 2)]])
    reader.refresh()
    table, sequences, grandchild = reader["t"], reader["s"], []
    unpickled = pickle.loads(pickle.dumps(table))
    assert table.get(0.5, 0.5) is None
    db["t"].insert((-1, 0.5, 0.5))
    held = locks_on(path)
    in_child(child, fork)
    assert locks_on(path) == held and len(table) == 5000


def test_a_reopened_handle_holds_its_own_snapshot(reader, path, fork):
    def child():
        assert len(reader["t"]) == 5000
        with ubtree.open(path) as writer:
            for seed in range(4):
                writer["t"].delete({})
                writer["t"].load(points(5000, seed=seed + 1))
        assert_ids(reader["t"], DATA, {"x": (0.2, 0.4)})

    with ubtree.open(path) as writer:
        writer["t"].reorganize()  # the parent's own snapshot protects none of these pages
    in_child(child, fork)


def test_the_threads_of_a_child_open_the_file_once(reader, fork):
    def child():
        def count(_):
            barrier.wait()
            return len(table.query())

        before, barrier = descriptors(), threading.Barrier(4)
        with ThreadPoolExecutor(4) as threads:
            assert list(threads.map(count, range(4))) == [5000] * 4
        assert descriptors() == before + 1

    table = reader["t"]
    in_child(child, fork)


def test_scans_do_not_cross_a_fork(reader, fork):
    def child():
        assert len(table) == 5000
        for scan in scans:
            with pytest.raises(ValueError, match="before a fork"):
                next(scan)
            scan.close()

    table = reader["t"]
    scans = [table.scan(), table.scan(order_by="id"), table.scan_join(table)]
    in_child(child, fork)
    assert [sum(map(len, scan)) for scan in scans[:2]] == [5000, 5000]


def test_a_closed_handle_stays_closed_and_a_missing_file_is_named(reader, path, fork):
    def child():
        with pytest.raises(ValueError, match="closed"):
            closed.tables()
        with pytest.raises(FileNotFoundError, match=copy.name):
            orphan.tables()

    reader.backup(copy := path.with_name("copy.ub"))
    with ubtree.open(path, readonly=True) as closed:
        pass
    with ubtree.open(copy, readonly=True) as orphan:
        copy.unlink()
        in_child(child, fork)


def test_a_child_adds_nothing_to_its_parents_temporary_file(table, fork):
    rows = Batch(table._definition().tree.row_storages)
    rows.add(table.query(limit=10)._vectors())
    with closing(Spool(None)) as spool:
        spool.write(rows, 1 << 20, addressed=False)
        in_child(spool.close, fork)
        spool.write(rows, 1 << 20, addressed=False)
        back = Batch(table._definition().tree.row_storages)
        assert spool.read(spool.read(0, back), back) == spool.size
        assert back.vector(0).values.tolist() == 2 * rows.vector(0).values.tolist()
        assert os.fstat(spool._file.fileno()).st_size <= spool.size


@pytest.mark.parametrize("on_disk", [False, True])
def test_an_rtree_index_gives_every_entry_or_an_error_after_a_fork_from_c(tmp_path, on_disk):
    def refused():
        for _ in range(2):
            with pytest.raises(RTreeError, match="flush"):
                ours.count((0, 0, 9, 9))
        if on_disk:
            assert len(index.Index(name)) == 0

    def whole():
        assert list(ours.intersection((0, 0, 9, 9))) == [7]

    name = str(tmp_path / "index")
    far = [(id, (50, 50), None) for id in range(2000)]  # a smaller index has no transaction
    with index.Index(name) if on_disk else index.Index(far) as ours:
        ours.insert(7, (1, 1))
        in_child(refused, fork_from_c)
        ours.flush()
        in_child(whole, fork_from_c)
        assert ours.valid()


class SlowDisk(System):
    """Holds up the writes of other threads until it is opened."""

    def __init__(self):
        super().__init__()
        self.opened, self.thread = threading.Event(), threading.current_thread()
        self.arrivals = threading.Semaphore(0)

    def await_held(self, writes):
        """A fork from C hangs in the child if another thread is just asking for the GIL."""
        for _ in range(writes):
            self.arrivals.acquire(timeout=5)
        time.sleep(0.1)

    def pwritev(self, *arguments):
        if threading.current_thread() is not self.thread:
            self.arrivals.release()
        assert threading.current_thread() is self.thread or self.opened.wait(120)
        return self.call("pwritev", *arguments)


def test_a_child_does_not_wait_for_the_writes_that_its_parent_has_in_flight(path, fork):
    """With all four runs of 8 pages in flight and a fifth due, the next page waits for one."""

    def write_page():
        write_blob(writer, PageType.CATALOG_PAGE, b"page")

    def child():
        with pytest.raises(ValueError, match="fork"):
            write_page()

    with installed(SlowDisk()) as disk, ubtree.open(path, cache_size=128 * 8192) as db:
        writer = db._session.writer
        with pytest.raises(InterruptedError), db.transaction():
            writer.cluster(True)
            try:
                for _ in range(4 * 8 + 16):
                    write_page()
                assert db._session.pool.pinned == 4 * 8
                disk.await_held(4)
                in_child(child, fork)
            finally:
                disk.opened.set()
                writer.cluster(False)
            raise InterruptedError
        assert db.check() == []
