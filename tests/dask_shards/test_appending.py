"""Appending to a table of shards: all rows or none, with the table's own definition."""

import os
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from decimal import Decimal

import dask.dataframe as dd
import pandas as pd
import pytest

import ubtree
import ubtree.dask
from tests.dask_shards.test_dask import ids, in_this_thread, points, sound_shards  # noqa: F401
from ubtree.dask import appending, manifest

POINTS = points(400)


def write(folder, rows, **options):
    ubtree.dask.write(dd.from_pandas(rows, npartitions=2), folder, **options)


def test_appended_rows_join_the_table_and_earlier_frames_keep_theirs(tmp_path):
    write(tmp_path, POINTS[:200], index=["x", "y"], kind="rstar", append=True)
    earlier = ubtree.dask.read(tmp_path)
    write(tmp_path, POINTS[200:][["y", "id", "x"]], append=True)
    write(tmp_path, POINTS[:0], index=["x", "y"], kind="rstar", append=True)
    assert ids(earlier) == list(range(200))
    assert ids(ubtree.dask.read(tmp_path, {"x": (0, 1)})) == list(
        POINTS["id"][POINTS["x"].between(0, 1)]
    )
    paths = sound_shards(tmp_path)
    assert len(paths) == 4
    for path in paths:
        with ubtree.open(path, readonly=True) as db:
            assert db["rows"].kind == "rstar" and db["rows"].columns == ["id", "x", "y"]
    ubtree.dask.write(ubtree.dask.read(tmp_path), tmp_path, index=["x"], shards=1, overwrite=True)
    assert len(sound_shards(tmp_path)) == 1 and ids(ubtree.dask.read(tmp_path)) == list(range(400))


def test_new_rows_take_the_types_of_the_table(tmp_path):
    first = pd.DataFrame({"day": [date(2024, 1, 1)], "price": [Decimal("1.25")], "count": [1]})
    more = pd.DataFrame({"day": [date(2024, 1, 2)], "price": [Decimal(3)], "count": [None]})
    write(tmp_path, first, index=["day"], unique=True)
    write(tmp_path, more, append=True)
    found = ubtree.dask.read(tmp_path).compute().sort_values("day")
    assert list(map(str, found["price"])) == ["1.25", "3.00"]
    assert found["count"].tolist() == [1, pd.NA]
    with pytest.raises(ubtree.DuplicateKeyError):
        write(tmp_path, more, append=True)


@pytest.mark.parametrize(
    ("rows", "options", "error", "words"),
    [
        (POINTS[100:], {"overwrite": True}, ValueError, "either"),
        (POINTS[100:], {"index": ["y", "x"]}, ValueError, "another index"),
        (POINTS[100:], {"schema": {"id": "int32"}}, ValueError, "is int64, not int32"),
        (POINTS[100:], {"kind": "btree"}, ValueError, "has kind='bub'"),
        (POINTS[100:], {"unique": False}, ValueError, "has unique=True"),
        (POINTS[100:].assign(z=1), {}, ValueError, "has 'z'"),
        (POINTS[100:].drop(columns="id"), {}, ValueError, "lacks 'id'"),
        (POINTS[100:].assign(id=0.5), {}, ValueError, "column 'id'"),
        (POINTS[99:], {}, ubtree.DuplicateKeyError, "x"),
    ],
)
def test_a_refused_append_changes_nothing(tmp_path, rows, options, error, words):
    write(tmp_path, POINTS[:100], index=["x", "y"], unique=True)
    before = sound_shards(tmp_path)
    with pytest.raises(error, match=words):
        write(tmp_path, rows, append=True, **options)
    assert sound_shards(tmp_path) == before


def test_a_new_table_needs_an_index(tmp_path):
    with pytest.raises(TypeError, match="needs an index"):
        write(tmp_path, POINTS, append=True)


def test_a_failure_at_the_last_step_leaves_the_old_table(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError("no room")

    write(tmp_path, POINTS[:100], index=["x", "y"])
    before = sound_shards(tmp_path)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="no room"):
        patch.setattr(os, "replace", refuse)
        write(tmp_path, POINTS[100:], append=True)
    assert sound_shards(tmp_path) == before
    before[0].with_name(manifest.file_name(0)).touch()  # as a killed append leaves it
    write(tmp_path, POINTS[100:], append=True)
    assert len(sound_shards(tmp_path)) == 4


@pytest.mark.parametrize(
    ("rows", "options", "error", "count"),
    [
        (POINTS[200:], {"append": True}, None, 400),
        (POINTS[199:], {"append": True}, ubtree.DuplicateKeyError, 301),
        (POINTS[:5], {"overwrite": True, "index": ["x"]}, ubtree.Error, 5),
    ],
)
def test_another_write_comes_between(tmp_path, monkeypatch, rows, options, error, count):
    def late(*arguments):
        monkeypatch.undo()
        write(tmp_path, rows, **options)
        appending.publish(*arguments)

    write(tmp_path, POINTS[:100], index=["x", "y"], unique=True)
    monkeypatch.setattr(appending, "publish", late)
    if error is None:
        write(tmp_path, POINTS[100:200], append=True)
    else:
        with pytest.raises(error):
            write(tmp_path, POINTS[100:200], append=True)
    assert sound_shards(tmp_path) and len(ids(ubtree.dask.read(tmp_path))) == count


def test_the_lock_follows_a_replaced_manifest(tmp_path):
    def count_up(_):
        with manifest.locked(str(tmp_path)):
            (draft := tmp_path / "draft").write_text(str(int(target.read_text()) + 1))
            draft.replace(target)

    (target := tmp_path / manifest.NAME).write_text("0")
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(count_up, range(100)))
    assert target.read_text() == "100"
