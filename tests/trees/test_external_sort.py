"""Loads larger than their memory, and the temporary files that they use."""

import errno
import os
import tempfile
from random import Random

import numpy as np
import pytest

import ubtree
from support import assert_ids, assert_rows, columns_of, points, random_rows, seeds, take
from ubtree.trees.sort import external_sort
from ubtree.write import load


@pytest.fixture
def spools(monkeypatch, tmp_path):
    """Gives sorts very little memory, and lists the temporary files, which must all go."""
    made, real = [], tempfile.TemporaryFile

    def make(**options):
        made.append(real(**options))
        return made[-1]

    monkeypatch.setattr(load, "MOST_SORT_MEMORY", 64 << 10)
    monkeypatch.setattr(external_sort, "FAN_IN", 3)
    monkeypatch.setattr(tempfile, "TemporaryFile", make)
    yield made
    assert all(file.closed for file in made)
    assert os.listdir(tmp_path) == ["test.ub"]


def batches(data, size=500):
    return (take(data, slice(at, at + size)) for at in range(0, len(data["id"]), size))


def test_an_iterator_beyond_the_least_memory(path, kind):
    data = points(200_000)
    with ubtree.open(path, cache_size=0) as db:
        table = db.create_table("t", batches(data, 30_000), index=["x", "y"], kind=kind)
        assert_ids(table, data, None)
        assert_ids(table, data, {"x": (0.3, 0.4), "y": (0.5, None)})
        assert db.check() == []
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize("order", ["random", "rising", "falling", "equal"])
def test_several_merge_passes_give_a_full_tree(db, curve_kind, spools, order):
    data = points(20_000)
    x = data["x"]
    data["x"] = {"random": x, "rising": np.sort(x), "falling": -np.sort(x), "equal": x * 0}[order]
    table = db.create_table(
        "t", batches(data), index=["x"], kind=curve_kind, fill=1, compress=False
    )
    assert len(spools) >= 4  # the unsorted rows, the runs, and one for each pass but the last
    assert table.info().fill > 0.98
    assert_ids(table, data, None)
    assert_ids(table, data, {"x": (-0.1, 0.1)})


@pytest.mark.parametrize("seed", seeds(1))
def test_text_nulls_and_long_values_pass_through_the_files(db, curve_kind, spools, seed):
    schema = {"s": "str", "f": "float32", "b": "bytes", "d": "date"}
    rows = random_rows(Random(seed), schema, 4000)
    parts = [columns_of(rows[at : at + 100], schema) for at in range(0, 4000, 100)]
    table = db.create_table("t", parts[:25], schema=schema, index=["s", "f"], kind=curve_kind)
    table.load(parts[25:], method="incremental")
    table.reorganize()
    assert table.update({}, {"d": None}) == 4000
    assert spools
    assert_rows(table.query(), [row | {"d": None} for row in rows])


def test_a_repeat_in_another_run_is_found(db, curve_kind, spools):
    data = points(10_000)
    data["x"][-1] = data["x"][0]
    with pytest.raises(ubtree.DuplicateKeyError):
        db.create_table("t", batches(data), index=["x"], kind=curve_kind, unique=True)
    assert spools
    assert db.tables() == []


@pytest.mark.parametrize("stage", ["reading", "writing"])
def test_the_files_go_when_a_load_fails(db, curve_kind, spools, stage):
    def progress(now, done, total):
        if now == stage and done > 5000:
            raise ZeroDivisionError

    table = db.create_table("t", points(100), index=["x", "y"], kind=curve_kind)
    with pytest.raises(ZeroDivisionError):
        table.load(batches(points(10_000)), progress=progress)
    assert spools
    assert_ids(table, points(100), None)


def test_without_a_usable_folder_the_load_fails_and_the_table_stays(db, spools, monkeypatch):
    def refuse(**_):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    table = db.create_table("t", points(100), index=["x", "y"])
    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    with pytest.raises(OSError, match="Read-only"):
        table.load(batches(points(10_000)))
    assert_ids(table, points(100), None)


def test_narrow_columns_text_and_nulls_beyond_the_least_memory(path, kind):
    ids = np.arange(150_001)
    data = {"id": ids, "x": (ids * 7 % 251).astype("u1"), "s": (ids % 1001).astype(str)}
    with ubtree.open(path, cache_size=0) as db:
        nulls = {"n": np.ma.array(data["x"], mask=ids % 3 == 0)}
        table = db.create_table("t", data | nulls, index=["x", "s"], kind=kind)
        assert_ids(table, data, {"x": (10, 99), "s": ("2", "5")})
        assert np.array_equal(np.sort(table.query({"n": None})["id"]), ids[::3])
        assert db.check() == []


@pytest.mark.parametrize("order", ["random", "rising", "equal", "half equal"])
@pytest.mark.parametrize("threads", [1, 3])
def test_rows_are_distributed_through_one_file(path, monkeypatch, order, threads):
    large, merged_pieces = [], external_sort.Sorter._merged_pieces

    def watched(*arguments):
        large.append(True)
        return merged_pieces(*arguments)

    monkeypatch.setattr(load, "MOST_SORT_MEMORY", 4 << 20)
    monkeypatch.setattr(external_sort.Sorter, "_merged_pieces", watched)
    data = points(150_000)
    x = data["x"]
    data["x"] = {"random": x, "rising": np.sort(x), "equal": x * 0, "half equal": x * (x > 0.5)}[
        order
    ]
    data["name"] = np.where(data["id"] % 7, data["id"].astype(str), None)
    with ubtree.open(path, threads=threads) as db:
        table = db.create_table("t", batches(data, 7000), index=["x"], kind="btree")
        assert bool(large) == ("equal" in order)  # ties are too many for one partition
        rows = table.query()
        in_order = np.argsort(data["x"], kind="stable")
        assert rows["x"].tolist() == data["x"][in_order].tolist()
        assert rows["name"].tolist() == data["name"][rows["id"]].tolist()
        assert sorted(rows["id"].tolist()) == data["id"].tolist()
        assert db.check() == []
