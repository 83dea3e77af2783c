"""Shards against one file, on a cluster of local processes that lose tasks and workers."""

import datetime
import json
import os
import uuid
import warnings
from decimal import Decimal
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from distributed import Client, LocalCluster
from distributed.utils import get_mp_context

import ubtree
import ubtree.dask
from ubtree import Extent, Length, Prefix, Range, Relation
from ubtree.dask import manifest, write_shards


@pytest.fixture(autouse=True)
def in_this_thread():
    with dask.config.set({"scheduler": "synchronous"}):
        yield


def points(count):
    random = np.random.default_rng(0)
    x, y = random.normal(size=count), random.exponential(1000, count)
    return pd.DataFrame({"id": np.arange(count), "x": x, "y": y})


def write_points(folder, count=200, **options):
    frame = dd.from_pandas(points(count), npartitions=2)
    ubtree.dask.write(frame, folder, **{"index": ["x", "y"], **options})


def ids(frame):
    return sorted(frame["id"].compute())


def sound_shards(folder):
    """The folder holds the manifest, its shards, and nothing else."""
    table = manifest.load(str(folder))
    paths = [folder / table.folder / shard.file for shard in table.shards]
    assert set(folder.rglob("*")) == {folder / manifest.NAME, folder / table.folder, *paths}
    for path in paths:
        with ubtree.open(path, readonly=True) as db:
            assert db.check() == []
    return paths


def sabotage(marks):
    """On a worker: one task fails after writing its shard, and a later one dies in mid-write."""
    from ubtree.api.database import Database

    create = Database.create_table

    def first_to(event):
        try:
            Path(marks, event).touch(exist_ok=False)
        except FileExistsError:
            return False
        return True

    def create_table(db, *arguments, **keywords):
        if "00020-" in db.path and first_to("died"):
            with db.transaction():
                create(db, *arguments, **keywords)
                os._exit(1)
        create(db, *arguments, **keywords)
        if "00003-" in db.path and first_to("failed"):
            raise OSError("the task fails after its commit")

    Database.create_table = create_table


@pytest.fixture
def quick_workers():
    """Forked from a server that has imported their libraries, which would take each one seconds."""
    settings = {"multiprocessing-method": "forkserver", "profile.enabled": False}
    with dask.config.set({f"distributed.worker.{name}": value for name, value in settings.items()}):
        libraries = ["distributed", "dask.dataframe", "pytest", "ubtree.dask"]
        get_mp_context().set_forkserver_preload(libraries)
        yield


def test_a_cluster_that_retries_a_task_and_loses_a_worker(db, tmp_path, quick_workers):
    data, folder = points(40_000), tmp_path / "shards"
    table = db.create_table("t", data, index=["x", "y"])
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            **local,
        ) as cluster,
        Client(cluster) as client,
        dask.config.set(scheduler=client),
    ):
        client.run(sabotage, str(tmp_path))
        frame = dd.from_pandas(data, npartitions=4)
        ubtree.dask.write(frame, folder, index=["x", "y"], shards=32, retries=1)
        assert (tmp_path / "failed").exists() and (tmp_path / "died").exists()
        assert ids(ubtree.dask.read(folder)) == list(range(len(data)))
        where = {"x": (-0.1, 0.1), "y": (600, 800)}
        found = ubtree.dask.read(folder, where).compute()
    expected = table.query(where).to_pandas()
    assert len(expected) > 100
    pd.testing.assert_frame_equal(
        *(f.sort_values("id", ignore_index=True) for f in (found, expected))
    )
    assert len(sound_shards(folder)) == 32
    sizes = [shard.rows for shard in manifest.load(str(folder)).shards]
    assert max(sizes) < 1.3 * min(sizes)
    for x, y in data[["x", "y"]].to_numpy()[:30]:
        small = {"x": (x - 0.1, x + 0.1), "y": (y - 100, y + 100)}
        assert ubtree.dask.read(folder, small).npartitions <= 8


def test_other_shards_are_not_opened(tmp_path):
    write_points(tmp_path, index=["x"], shards=4)
    for path in sound_shards(tmp_path)[1:]:
        path.unlink()
    data = points(200)
    assert ids(ubtree.dask.read(tmp_path, {"x": (None, -1.5)})) == list(data.id[data.x <= -1.5])
    with pytest.raises(FileNotFoundError, match="no such shard"):
        ubtree.dask.read(tmp_path).compute()


def mixed(count=600):
    random = np.random.default_rng(1)
    low = random.integers(0, 1000, count)
    some = random.random(count) < 0.05
    start = pd.Timestamp("2024-01-01", tz="Europe/Berlin")
    return pd.DataFrame(
        {
            "id": np.arange(count),
            "x": np.where(some, np.nan, random.choice([-np.inf, -0.0, 0.05, 7, 9], count)),
            "big": low.astype(np.uint64) + np.uint64(2**63),
            "text": [None if n < 30 else "p" * 70 * (n % 2) + str(n) for n in low],
            "time": start + pd.to_timedelta(low, "h"),
            "low": pd.array(low, "Int64"),
            "high": pd.Series(low + random.integers(0, 50, count), dtype="Int64").mask(some),
            "price": [Decimal(int(n)).scaleb(-2) for n in low],
            "day": [datetime.date(2024, 1, 1 + n % 28) for n in low],
            "raw": [b"\xff" if n == 599 else None for n in range(count)],
            "flag": pd.Series(low > 500, dtype="boolean").mask(low < 10),
            "shard": pd.Categorical(random.choice(["b", "a"], count), ["b", "a"]),
        }
    )


CONDITIONS = [
    {"x": None},
    {"x": [0.0, (8, None)]},
    {"x": (10, 11)},
    {"big": (2**63 + 100, 2**63 + 200)},
    {"text": None},
    {"text": Prefix("p" * 70 + "9")},
    {"text": ("2", "3")},
    {"time": Range("2024-01-05", "2024-01-07")},
    {"price": (0.5, 0.7), "shard": "a"},
    [{"low": (0, 40)}, {"high": (990, None)}, {"low": (20, 60)}],
]
ON_EXTENTS = [(500, 510), None, Length(0, 3), Relation("within", 10, 90), Relation("after", 1, 900)]


@pytest.mark.parametrize(
    "index",
    [["x", "big"], ["text"], ["time", "shard", "price"], [Extent("span", "low", "high", True)]],
)
def test_every_condition_and_type_as_in_one_file(db, tmp_path, index):
    data, folder = mixed(), tmp_path / "shards"
    table = db.create_table("t", data, index=index)
    ubtree.dask.write(dd.from_pandas(data, npartitions=3), folder, index=index, shards=5)
    sound_shards(folder)
    on_extents = [{"span": each} for each in ON_EXTENTS if table.extents]
    indexed = {*table.index, *(["low"] if table.extents else [])}
    on_index = [w for w in CONDITIONS if indexed & set(w[0] if isinstance(w, list) else w)]
    for where in [[], {"id": (5, 9)}, *on_index, *on_extents]:
        assert ids(ubtree.dask.read(folder, where)) == sorted(table.query(where)["id"]), where
    whole = ubtree.dask.read(folder)
    frames = whole.compute(), table.query().to_pandas()
    pd.testing.assert_frame_equal(*(f.sort_values("id", ignore_index=True) for f in frames))
    assert list(map(str, whole.dtypes)) == list(map(str, frames[1].dtypes))
    assert len(whole) == len(data)
    assert list(ubtree.dask.read(folder, columns=["day", "id"]).compute()) == ["day", "id"]


def test_one_partition_no_rows_and_a_named_index(tmp_path):
    frame = dd.from_pandas(points(100).set_index("id"), npartitions=1)
    ubtree.dask.write(frame, tmp_path / "one", index=["x"], shards=3)
    assert len(sound_shards(tmp_path / "one")) == 3
    assert ids(ubtree.dask.read(tmp_path / "one")) == list(range(100))
    ubtree.dask.write(frame[frame.x > 99], tmp_path / "none", index=["x"])
    assert ids(ubtree.dask.read(tmp_path / "none")) == []


def test_a_table_is_replaced_whole_or_not_at_all(tmp_path):
    write_points(tmp_path)
    with pytest.raises(FileExistsError, match="overwrite"):
        write_points(tmp_path)
    twice = dd.from_pandas(pd.concat([points(50)] * 2, ignore_index=True), npartitions=2)
    with pytest.raises(ubtree.DuplicateKeyError):
        ubtree.dask.write(twice, tmp_path, index=["x"], unique=True, overwrite=True)
    sizes = iter([10, 9])
    changing = dd.from_map(lambda _: points(next(sizes)), [0], meta=points(0))
    with pytest.raises(ubtree.Error, match="persisted"):
        ubtree.dask.write(changing, tmp_path, index=["x"], overwrite=True)
    sound_shards(tmp_path)
    assert ids(ubtree.dask.read(tmp_path)) == list(range(200))
    write_points(tmp_path, 30, overwrite=True)
    sound_shards(tmp_path)
    assert ids(ubtree.dask.read(tmp_path)) == list(range(30))


def test_bad_arguments(tmp_path):
    for error, options in [
        (KeyError, {"index": ["z"]}),
        (ValueError, {"shards": 0}),
        (TypeError, {"shardz": 2}),
        (ValueError, {"schema": {"x": "int8"}}),
    ]:
        with pytest.raises(error):
            write_points(tmp_path, **options)
    with pytest.raises(TypeError, match="Dask DataFrame"):
        ubtree.dask.write(points(3), tmp_path, index=["x"])
    with pytest.raises(ValueError, match="mounted"):
        write_points("memory://shards")
    assert not any(tmp_path.iterdir())
    write_points(tmp_path)
    with pytest.raises(KeyError, match="z"):
        ubtree.dask.read(tmp_path, {"z": 1})
    with pytest.raises(ValueError, match="x"):
        ubtree.dask.read(tmp_path, {"x": (2, 1)})


def test_a_manifest_is_not_trusted(tmp_path):
    folder = tmp_path / "shards"
    write_points(folder)
    path, shard = folder / manifest.NAME, sound_shards(folder)[0]
    good = json.loads(path.read_text())
    first = good["shards"][0]
    changes = [
        {"file": f"../../{first['file']}"},
        {"file": str(shard)},
        {"rows": first["rows"] + 1},
        {"bounds": {}},
        {"bounds": first["bounds"] | {"x": ["nan", "1"]}},
        {"missing": 5},
    ]
    for bad in [
        *(json.dumps(good | {"shards": [first | change]}) for change in changes),
        *(json.dumps(good | {key: value}) for key in good for value in (None, "..", [[]])),
        json.dumps(good | {"shards": [first, first]}),
        json.dumps(good)[:-9],
        "[" * 100_000,
    ]:
        path.write_text(bad)
        with pytest.raises((ubtree.CorruptionError, ubtree.FormatError)):
            ubtree.dask.read(folder).compute()
    path.write_text(json.dumps(good))
    outside = shard.parent.rename(tmp_path / "outside")
    shard.parent.symlink_to(outside)
    with pytest.raises(ubtree.FormatError, match="link"):
        ubtree.dask.read(folder).compute()
    write_points(folder, overwrite=True)
    assert len(list(outside.iterdir())) == 2


def test_long_lists_and_ordered_categories_reach_their_shards(tmp_path):
    levels = ["low", "medium", "high", "critical"]
    data = pd.DataFrame({"id": np.arange(400)})
    data["level"] = pd.Categorical.from_codes(data["id"] // 100, levels, ordered=True)
    for name in data:
        ubtree.dask.write(dd.from_pandas(data, npartitions=4), tmp_path / name, index=[name])
        sound_shards(tmp_path / name)
    assert ids(ubtree.dask.read(tmp_path / "level", {"level": ("medium", None)})) == [
        *range(100, 400)
    ]
    wanted = [*range(-50, 40), 399]
    for listed in (np.array(wanted), pl.Series(wanted), dict.fromkeys(wanted).keys()):
        frame = ubtree.dask.read(tmp_path / "id", {"id": listed})
        assert frame.npartitions == 2 and ids(frame) == [*range(40), 399]


OBJECTS = {
    "id": [1, 2, 3, 4],
    "big": [2**60 + 1, None, 3, None],
    "paid": [Decimal("1.50"), None, Decimal("12345678901234567890.25"), Decimal(3)],
    "day": [datetime.date(2024, 1, n) for n in range(1, 5)],
    "flag": [True, None, False, None],
    "key": [uuid.UUID(int=n) for n in range(4)],
    "tags": [[1], None, [], [2**60 + 1, None]],
    "name": ["1.50", None, "", "x"],
}


def objects(**more):
    columns = {name: pd.Series(values, dtype=object) for name, values in (OBJECTS | more).items()}
    return pd.DataFrame(columns | {"id": OBJECTS["id"]})


def stored(folder):
    rows = []
    for path in sound_shards(folder):
        with ubtree.open(path, readonly=True) as db:
            rows += db[manifest.TABLE].query()
    return {name: [row[name] for row in sorted(rows, key=lambda r: r["id"])] for name in rows[0]}


@pytest.mark.filterwarnings("error::UserWarning")
def test_objects_are_exact_through_the_shuffle_of_a_cluster(tmp_path):
    data = objects(mixed=[1, "a", None, 2.5], nothing=[None] * 4)
    expected = OBJECTS | {"mixed": ["1", "a", None, "2.5"], "nothing": [None] * 4}
    frame = dd.from_pandas(data, npartitions=2)
    frames = [
        frame,
        frame[frame["day"].str.startswith("2024")].repartition(npartitions=3),
        dd.from_map(lambda part: data[2 * part : 2 * part + 2], [0, 1]),
    ]
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=1, processes=False, protocol="tcp", scheduler_kwargs=scheduler, **local
        ) as cluster,
        Client(cluster) as client,
        dask.config.set(scheduler=client),
    ):
        for each in frames:
            ubtree.dask.write(each, tmp_path, index=["key", "paid"], shards=2, overwrite=True)
            assert stored(tmp_path) == expected
        found = ubtree.dask.read(tmp_path, {"paid": (2, 4)}).compute()
    assert found["tags"].tolist() == [[2**60 + 1, None]]


def test_objects_that_a_step_has_seen_as_text(tmp_path):
    frame = dd.from_pandas(objects().drop(columns="tags"), npartitions=2).map_partitions(
        lambda p: p
    )
    with pytest.warns(UserWarning, match="objects in 'big', 'paid', 'day', 'flag', 'key' into"):
        ubtree.dask.write(frame, tmp_path, index=["id"])
    schema = {"big": int, "paid": "decimal(38,2)", "day": "date", "flag": bool, "key": "uuid"}
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        ubtree.dask.write(frame, tmp_path, index=["day"], schema=schema, overwrite=True)
    assert stored(tmp_path) == {name: OBJECTS[name] for name in frame.columns}


def test_decimals_and_dates_from_parquet(tmp_path):
    objects()[["id", "paid", "day"]].to_parquet(tmp_path / "a.parquet")
    ubtree.dask.write(dd.read_parquet(tmp_path / "a.parquet"), tmp_path / "t", index=["day"])
    assert stored(tmp_path / "t") == {name: OBJECTS[name] for name in ("id", "paid", "day")}


def test_an_index_without_a_name_gets_a_remark(tmp_path):
    frame = dd.from_pandas(points(4).set_axis(pd.date_range("2024", periods=4)), npartitions=2)
    with pytest.warns(UserWarning, match="rename_axis"):
        ubtree.dask.write(frame, tmp_path, index=["x"])


def test_each_new_folder_is_synced_in_its_parent(tmp_path, monkeypatch):
    synced, sync = [], write_shards.sync_folder
    monkeypatch.setattr(write_shards, "sync_folder", lambda p: synced.append(p) or sync(p))
    write_points(tmp_path / "a" / "b")
    parents = [Path(name).parent for name in synced]
    assert parents == [tmp_path, tmp_path / "a", tmp_path / "a" / "b"]
