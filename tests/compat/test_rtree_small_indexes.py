"""Small indexes: their order, their cost, and nearly equal coordinates in `delete`."""

import os
import pickle
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from math import dist, inf, nextafter

import numpy as np
import pytest
import rtree.index as original

import ubtree
from faults.forks import fork_from_c, in_child
from faults.systems import System, descriptors, installed
from ubtree.compat.rtree import files, index

ALL = (-inf, -inf, inf, inf)
LARGE = [(-1 - id, (500 + id, 500), None) for id in range(1200)]


@pytest.fixture(params=["list", "temporary table", "disk"])
def make(request, tmp_path):
    """Makes an index in each of its forms, all of which must be sound at the end."""
    made = []

    def make(*stream):
        path = [tmp_path / str(len(made))] if request.param == "disk" else []
        made.append(ours := index.Index(*path, *stream))
        if request.param == "temporary table":
            ours.insert(0, (0, 0), bytes(17 << 20))
            ours.delete(0, (0, 0))
            assert ours._entries.database is not None
        return ours

    yield make
    assert all(each.handle is None or each.valid() for each in made)


def random_box(dice, longest=6):
    x, y = dice.randrange(20), dice.randrange(20)
    return x, y, x + dice.randrange(longest), y + dice.randrange(longest)


def assert_in_order(ours, entries, query):
    x0, y0, x1, y1 = query

    def gap(entry):
        a0, b0, a1, b1 = entry[1]
        return dist((0, 0), (max(a0 - x1, x0 - a1, 0), max(b0 - y1, y0 - b1, 0)))

    meeting = [entry for entry in entries if gap(entry) == 0]
    ids = [id for id, _, _ in meeting]
    assert list(ours.intersection(query)) == ids
    assert [(i.id, tuple(i.bbox), i.object) for i in ours.intersection(query, True)] == meeting
    assert ours.intersection_v([query[:2]] * 2, [query[2:]] * 2)[0].tolist() == 2 * ids
    assert list(ours.contains(query)) == [
        id for id, (a0, b0, a1, b1), _ in entries if x0 <= a0 <= a1 <= x1 and y0 <= b0 <= b1 <= y1
    ]
    ranked = sorted(entries, key=gap)
    nearest = [entry for entry in ranked if gap(entry) <= gap(ranked[:5][-1])]
    assert list(ours.nearest(query, 5)) == [id for id, _, _ in nearest]
    assert list(ours.nearest(query, 5, "raw")) == [thing for _, _, thing in nearest]
    strict = ours.nearest_v(query[:2], query[2:], num_results=5, strict=True)[0]
    assert strict.tolist() == [id for id, _, _ in nearest[:5]]
    if entries:
        ends = np.array([box for _, box, _ in entries])
        assert ours.bounds == [*ends.min(axis=0)[:2], *ends.max(axis=0)[2:]]


@pytest.mark.parametrize("start", [0, 40, 800])
def test_entries_come_in_the_order_of_their_insertion(make, start):
    dice = random.Random(start)

    def entry():
        id = dice.randrange(1000)
        return id, random_box(dice), [None, id, "long" * 900][(id % 40 == 0 and 2) or id % 2]

    entries = [entry() for _ in range(start)]
    ours = make(list(entries))
    for step in range(200):
        if entries and dice.random() < 0.25:
            id, box, _ = dice.choice(entries)
            entries.remove(next(each for each in entries if each[:2] == (id, box)))
            ours.delete(id, box)
        else:
            entries.append(dice.choice(entries) if step % 9 == 8 else entry())
            ours.insert(*entries[-1])
        if step % 10 == 0:
            assert_in_order(ours, entries, random_box(dice, 12))
        if step == 100:
            assert_in_order(pickle.loads(pickle.dumps(ours)), entries, (0, 0, 30, 30))
            assert_in_order(ours | index.Index(), entries, (0, 0, 30, 30))


def test_the_order_is_that_of_rtree_also_after_reopening(tmp_path):
    dice, answers = random.Random(0), []
    entries = [(dice.randrange(1000), random_box(dice)) for _ in range(100)]
    for library in (index, original):
        for part in (entries[:60], entries[60:], []):
            each = library.Index(str(tmp_path / library.__name__))
            for entry in part:
                each.insert(*entry)
            answers.append(list(each.intersection((0, 0, 12, 12))))
            each.close()
    assert answers[:3] == answers[3:] and len(answers[2]) > 20


def test_bounds_follow_another_process(tmp_path):
    with index.Index(tmp_path / "boxes") as ours:
        ours.insert(1, (0, 0))
        ours.flush()
        assert ours.bounds == [0, 0, 0, 0]
        with ubtree.open(tmp_path / "boxes.ub") as db:
            db["rtree"].insert((2, None, 5, 6, 7, 8, 2))
        ours.insert(3, (-1, -1))
        assert ours.bounds == [-1, -1, 6, 8] and list(ours.intersection(ALL)) == [1, 2, 3]
        assert ours.valid()


def test_delete_allows_the_rounding_error_that_rtree_does(make):
    ours, theirs, gone = make(), original.Index(), 0
    for stored in (0.1 + 0.2, 0, 1, 2, nextafter(2, 3), 3.5, 100, -1e-20, -2, inf):
        nearby = [stored + step * 2**-53 for step in range(-5, 6)]
        for given in (*nearby, nextafter(stored, inf), nextafter(stored, -inf), round(stored, 5)):
            for each in (ours, theirs):
                each.insert(1, (stored, 0))
                each.delete(2, (given, 0))
                each.delete(1, (given, 0))
            assert ours.count(ALL) == theirs.count(ALL), (stored, given)
            gone += not len(ours)
            for each in (ours, theirs):
                each.delete(1, (stored, 0))
    assert 60 < gone < 120


def test_delete_takes_one_entry_and_prefers_the_exact_one(make):
    ours = make()
    for label, x in enumerate([0.1 + 0.2, 0.3, 0.3, 0.1 + 0.2]):
        ours.insert(1, (x, 0, 1, 1), label)
    for left in ([0, 2, 3], [0, 3], [3], [], []):
        ours.delete(1, (0.3, 0, 1, 1))
        assert list(ours.intersection(ALL, "raw")) == left
        assert ours.bounds[0] == (0.3 if 2 in left else 0.1 + 0.2 if left else sys.float_info.max)


def test_delete_in_a_large_index():
    ours = index.Index(LARGE)
    for label in range(3):
        ours.insert(1, (0.1 + 0.2, 0), label)
    ours.delete(1, (0.3, 0))
    assert len(set(ours.intersection((0, 0, 1, 1), "raw"))) == 2 and ours.valid()


def test_threads_insert_while_the_list_becomes_a_table():
    def work(id):
        ours.insert(id, (id, id))
        return list(ours.nearest((id, id)))

    with index.Index() as ours, ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, range(1300))) == [[id] for id in range(1300)]
        assert sorted(ours.intersection(ALL)) == list(range(1300)) and ours.valid()


def test_an_index_in_memory_makes_no_call_to_the_system():
    class Absent(System):
        def call(self, name, *arguments):
            raise AssertionError(name)

    before = descriptors()
    with installed(Absent()):
        many = [index.Index(LARGE[:size]) for size in (0, 10, 1200)]
        for ours in many:
            ours.insert(1, (0, 0))
            ours.flush()
        assert [len(ours) for ours in many] == [1, 11, 1201] and descriptors() == before
        assert all(ours.valid() for ours in many)


MANY = """
import resource
from ubtree.compat.rtree import index
def make():
    ours = index.Index()
    for id in range(100):
        ours.insert(id, (id, 0, id + 1, 1))
    return ours
def used():
    with open("/proc/self/statm") as sizes:
        return int(sizes.read().split()[1]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_NOFILE, (32, 32))
before = used()
many = [make() for _ in range(1000)]
assert all(ours.count((0, 0, 3, 3)) == 4 for ours in many)
print((used() - before) // len(many))
"""


@pytest.mark.skipif(
    sys.platform != "linux" or "asan" in os.environ.get("LD_PRELOAD", ""), reason="measures memory"
)
def test_a_thousand_indexes_take_a_few_kibibytes_each():
    assert int(subprocess.check_output([sys.executable, "-c", MANY], timeout=120)) < 20 << 10


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("fork", [os.fork, fork_from_c], ids=["python", "c"])
@pytest.mark.parametrize("size", [5, 1200])
def test_a_child_has_its_own_copy(fork, size):
    def change(id, then=lambda: None):
        ours.insert(id, (0, 0))
        ours.flush()
        then()
        assert list(ours.intersection((0, 0))).count(id) == 1
        assert len(ours) == size + id and ours.valid()

    ours = index.Index(LARGE[:size])
    in_child(lambda: change(1, lambda: in_child(lambda: change(2), fork)), fork)
    change(1)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_a_child_reads_an_index_that_has_moved_to_a_file(monkeypatch):
    def read():
        assert len(ours) == 48_000 and ours.count((500, 500)) == 40
        with pytest.raises(ubtree.ReadOnlyError):
            ours.insert(1, (0, 0))

    monkeypatch.setattr(files, "_CACHE_BYTES", 128 << 10)
    ours = index.Index(LARGE * 40)
    assert ours._entries.database._session.pool.file.descriptor >= 0
    in_child(read)
    assert ours.valid()
