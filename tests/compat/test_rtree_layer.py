"""Our stand-in for the rtree package, with that package as the oracle."""

# ruff: noqa: B023 (each lambda is called at once)

import gc
import os
import pickle
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from math import inf, nan

import numpy as np
import pytest
import rtree.index as original
from click.testing import CliRunner

import ubtree
from ubtree.compat.rtree import RTreeError, index
from ubtree_tools.cli.convert import command as convert

ALL = (-inf, -inf, inf, inf)


@pytest.fixture
def name(tmp_path):
    return str(tmp_path / "boxes")


def committed(name):
    with ubtree.open(name + ".ub", readonly=True) as db:
        assert db.check() == []
        return sorted(db["rtree"].query()["id"])


def items(found):
    return sorted((item.id, item.bbox, item.bounds, repr(item.object)) for item in found)


def groups(ids, counts, *distances):
    parts = np.split(ids, np.cumsum(counts, dtype=int)[:-1])
    return [sorted(part) for part in parts], ids.dtype, counts.dtype, *map(list, distances)


@pytest.mark.parametrize(
    ("dimension", "interleaved", "on_disk", "start"),
    [
        (2, True, False, 0),
        (3, False, False, 900),  # outgrows its list
        (2, False, True, 900),
        (3, True, True, 0),
        (4, False, False, 6000),
    ],
)
def test_random_operations(name, dimension, interleaved, on_disk, start):
    dice = random.Random(dimension + start)

    def corners(longest):
        lows = [dice.randrange(-20, 20) / 2 for _ in range(dimension)]  # a grid, for ties
        return lows, [low + dice.randint(0, longest) for low in lows]

    def box(longest=2):
        lows, highs = corners(longest)
        pairs = [end for pair in zip(lows, highs, strict=True) for end in pair]
        return dice.choice([tuple, list, np.array])(lows + highs if interleaved else pairs)

    def entry():
        id = dice.randrange(-50, 200)
        return id, box(), [None, 0, {"id": id}, "long" * 3000 * (id % 30 == 0)][id % 4]

    def opened(library, *stream):
        path = [name + library.__name__] if on_disk else []
        settings = library.Property(dimension=dimension)
        return library.Index(*path, *stream, interleaved=interleaved, properties=settings)

    def same(question):
        assert question(ours) == question(theirs)

    entries = [entry() for _ in range(start)]
    ours, theirs = (opened(each, *[iter(entries)][:start]) for each in (index, original))
    for step in range(500):
        choice, query, k = dice.random(), box(6), dice.choice([0, 1, 1, 3, 20])
        if choice < 0.5:
            entries.append(dice.choice(entries) if entries and choice < 0.05 else entry())
            same(lambda each: each.insert(*entries[-1]))
        elif choice < 0.65 and entries:
            doomed = dice.choice(entries)
            same(lambda each: each.delete(*doomed[:2]))
            same(lambda each: each.delete(doomed[0], query))
        elif choice < 0.8:
            same(lambda each: sorted(each.intersection(query)))
            same(lambda each: each.count(query))
            same(lambda each: items(each.contains(query, objects=True)))
            same(lambda each: sorted(map(repr, each.intersection(query, objects="raw"))))
        elif choice < 0.95:
            same(lambda each: sorted(each.nearest(query[:dimension], k)))
            same(lambda each: items(each.nearest(query, k, objects=True)))
        elif choice < 0.98:
            mins, maxs = np.array([corners(3) for _ in range(5)]).transpose(1, 0, 2)
            near = {"num_results": k + 1, "max_dists": [0, 0.5, 1, 2, 99], "return_max_dists": True}
            same(lambda each: groups(*each.intersection_v(mins, maxs)))
            same(lambda each: groups(*each.nearest_v(mins, maxs, **near)))
            same(lambda each: list(each.nearest_v(mins, maxs, num_results=3, strict=True)[1]))
        else:
            same(lambda each: (len(each), each.bounds, each.get_bounds(False)))
        if step % 200 == 199 and on_disk:
            same(lambda each: each.close())
            ours, theirs = opened(index), opened(original)
    same(lambda each: sorted(id for _, ids, _ in each.leaves() for id in ids))
    for _, ids, bbox in ours.leaves():
        assert set(ids) <= set(ours.contains(bbox if interleaved else ours.deinterleave(bbox)))
    assert ours.valid()


def test_empty_indexes_arrays_and_operators():
    mins = np.random.default_rng(0).random((40, 2))
    answers = []
    for library in (index, original):
        empty, full = library.Index(), library.Rtree((np.arange(40), mins, mins + 0.1))
        other = library.Index([(7, (0.2, 0.2, 0.6, 0.6), "seven")])
        answers.append(
            [
                (empty.bounds, empty.leaves(), list(empty.nearest((0, 0), 3)), len(empty)),
                list(full.nearest((0.5, 2), -1)),
                items((full | other).intersection(ALL, True)),
                sorted(item[1:] for item in items((full & other).intersection(ALL, True))),
            ]
        )
    assert answers[0] == answers[1]


def test_infinite_boxes_and_extreme_ids():
    ours = index.Index([(-(2**63), ALL, None), (2**63 - 1, (inf, 0, inf, 0), None)])
    ours.insert(np.int32(1), (0, 0))
    assert sorted(ours.nearest((inf, 0))) == [-(2**63), 2**63 - 1]
    assert list(ours.contains((-1e308, -1, 1e308, 1))) == [1]
    assert ours.bounds == list(ALL)


def test_bad_input_loses_nothing(name):
    ours = index.Index(name)
    ours.insert(1, (0, 0))
    for error, id, coordinates in [
        (RTreeError, 2, (0, 1, 1, 0)),
        (RTreeError, 2, (nan, 0)),
        (ValueError, 2, (0, 0, 1)),
        (TypeError, 2, ("a", 0)),
        (TypeError, 2.5, (0, 0)),
        (ValueError, 2**63, (0, 0)),
    ]:
        with pytest.raises(error):
            ours.insert(id, coordinates)
    with pytest.raises(ValueError, match="shape"):
        ours.intersection_v([[0, 0, 0]], [[1, 1, 1]])
    with pytest.raises(RTreeError, match="overwrite=True"):
        index.Index(name, [(5, (0, 0), None)])
    with pytest.raises(RTreeError, match="minimums"):
        index.Index(name, [(5, (1, 1, 0, 0), None)], overwrite=True)
    ours.close()
    with pytest.raises(RTreeError, match="closed"):
        ours.count((0, 0))
    assert committed(name) == [1]


def test_what_is_not_supported():
    with pytest.raises(RTreeError, match="TPR"):
        index.Index(properties=index.Property(type=index.RT_TPRTree))
    with pytest.raises(RTreeError, match="custom storage"):
        type("Mine", (index.CustomStorage,), {})()
    with pytest.raises(RTreeError, match="dimensions"):
        index.Property().set_dimension(17)
    assert original.Property().as_dict().items() <= index.Property().as_dict().items()


def test_when_changes_are_committed(name):
    descriptors = len(os.listdir("/dev/fd"))
    ours = index.Index(name)
    ours.insert(1, (0, 0))
    assert committed(name) == []
    ours.flush()
    assert committed(name) == [1]
    ours.insert(2, (0, 0))
    ours = index.Index(name)  # while the first is still alive
    ours.insert(3, (0, 0))
    assert len(ours) == 3
    ours.cycle = ours
    del ours
    gc.collect()
    assert committed(name) == [1, 2, 3]
    with index.Index(name, overwrite=True, properties=index.Property(dimension=3)) as ours:
        ours.insert(4, (0, 0, 0))
    with index.Index(name) as ours:
        assert ours.properties.dimension == 3
    assert committed(name) == [4]
    assert len(os.listdir("/dev/fd")) <= descriptors


def test_threads_share_the_open_transaction(name):
    def work(id):
        ours.insert(id, (id, id))
        return list(ours.nearest((id, id)))

    with index.Index(name) as ours, ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, range(500))) == [[id] for id in range(500)]
    assert committed(name) == list(range(500))


SCRIPT = """
import atexit, multiprocessing, os, sys
atexit.register(lambda: disk.insert(9, (0, 0)))
from ubtree.compat.rtree import index
disk, memory = index.Index(sys.argv[1]), index.Index()
disk.insert(1, (0, 0))
memory.insert(2, (0, 0))
def child():
    disk.insert(sum(memory.nearest((5, 5))), (0, 0))
process = multiprocessing.get_context("fork").Process(target=child)
process.start()
process.join()
disk.insert(3, (0, 0))
"""


@pytest.mark.parametrize(("end", "ids"), [("", [1, 2, 3, 9]), ("os._exit(0)", [1, 2])])
def test_forks_exits_and_crashes(name, end, ids):
    subprocess.run([sys.executable, "-c", SCRIPT + end, name], check=True, timeout=120)
    assert committed(name) == ids


class Unloadable:
    def __reduce__(self):
        return int, ("only unpickling fails",)


def test_pickling_and_when_objects_are_unpickled(name):
    for ours in index.Index(interleaved=False), index.Index(name, interleaved=False):
        ours.insert(1, (0, 1, 2, 3), Unloadable())
        ours.insert(2, (5, 6, 7, 8), [2])
        twin = pickle.loads(pickle.dumps(ours))
        assert twin.bounds == [0, 6, 2, 8]
        assert list(twin.nearest((0, 0), 2)) == [1, 2]
        assert list(twin.intersection((5, 7), "raw")) == [[2]]
        with pytest.raises(ValueError, match="only unpickling"):
            list(twin.intersection((0, 2), objects=True))


def test_converting_the_files_of_rtree(name, tmp_path):
    theirs = original.Index(name, properties=original.Property(dimension=3))
    for id in range(300):
        theirs.insert(id % 290, (id, 0, 1, id + 1, 2, 3), [None, {"id": id}][id % 2])
    theirs.insert(-1, (-5, -5, -5), Unloadable())
    expected = items(theirs.intersection((0, 0, 0, 999, 9, 9), True))
    theirs.close()
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(RTreeError, match=f"ubtree convert {name}"):
        index.Index(name)
    assert CliRunner().invoke(convert, [name + ".idx"]).exit_code == 0
    assert isinstance(CliRunner().invoke(convert, [name]).exception, FileExistsError)
    assert items(index.Index(name).intersection((0, 0, 0, 999, 9, 9), True)) == expected
    assert len(committed(name)) == 301
    os.unlink(name + ".ub")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    os.truncate(name + ".dat", 100)
    assert CliRunner().invoke(convert, [name]).exit_code == 1
    assert set(tmp_path.iterdir()) == set(before)
