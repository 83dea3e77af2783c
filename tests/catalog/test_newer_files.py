"""What a newer release has written is refused with advice to upgrade, and is left as it is."""

import json
import struct
from contextlib import contextmanager
from unittest import mock

import dask
import dask.dataframe as dd
import pandas as pd
import pytest
import shapely
from click.testing import CliRunner

import ubtree
from ubtree.api.table import Table
from ubtree.catalog.definition import Definition
from ubtree.storage.page import crc32c
from ubtree_tools.cli import main

PAGE = 4096
VERSION_AT, FEATURES_AT = 40, 44
DATA = {"x": [1, 2, 3], "y": [4, 5, 6]}


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@contextmanager
def unchanged(folder):
    before = contents(folder)
    yield
    assert contents(folder) == before


def assert_refused(*calls):
    for call in calls:
        with pytest.raises(ubtree.FormatError, match="upgrade ubtree"):
            call()


def assert_commands_refused(path):
    out = path.with_name("out")
    for line in (["query", path, "t"], ["check", path], ["compact", path], ["salvage", path, out]):
        result = CliRunner().invoke(main, list(map(str, line)), catch_exceptions=False)
        assert result.exit_code == 1 and "upgrade ubtree" in result.stderr, line


def forge_meta(path, page, at, number):
    with path.open("r+b") as file:
        file.seek(page * PAGE)
        raw = bytearray(file.read(PAGE))
        struct.pack_into("<I", raw, at, number)
        struct.pack_into("<I", raw, 0, crc32c(bytes(raw[4:])))
        file.seek(page * PAGE)
        file.write(raw)


def put(stored, keys, value):
    for key in keys[:-1]:
        stored = stored[key]
    stored[keys[-1]] = value


@pytest.mark.parametrize("pages", [[0], [1], [0, 1]], ids=str)
@pytest.mark.parametrize(("at", "number"), [(VERSION_AT, 1000), (FEATURES_AT, 2**31)])
def test_a_newer_meta_page(path, pages, at, number):
    """One is enough: to fall back on the other would hide a commit."""
    with ubtree.open(path, page_size=PAGE) as db:
        table = db.create_table("t", DATA, index=["x"])
        for page in pages:
            forge_meta(path, page, at, number)
        with unchanged(path.parent):
            assert_refused(db.refresh, db.compact, lambda: table.insert((0, 0)))
    with unchanged(path.parent):
        assert_refused(lambda: ubtree.open(path), lambda: ubtree.open(path, readonly=True))
        assert_commands_refused(path)


@pytest.mark.parametrize(
    ("keys", "value"),
    [
        (["options", "kind"], "octree"),
        (["options", "compression"], "zstd"),
        (["options", "own", "spin"], 1),
        (["options", "own", "curve"], "peano"),
        (["schema", 1, 1], "quaternion"),
        (["schema", 1, 1], "decimal(76,2)"),
        (["schema", 1, 1], "float16"),
        (["index", 0, "collation"], "de"),
        (["triggers"], []),
    ],
    ids=str,
)
def test_a_newer_table(path, keys, value):
    def to_bytes(definition, original=Definition.to_bytes):
        put(stored := json.loads(original(definition)), keys, value)
        return json.dumps(stored).encode()

    with ubtree.open(path, page_size=PAGE) as db:
        db.create_table("known", DATA, index=["x"])
        with mock.patch.object(Definition, "to_bytes", to_bytes):
            db.create_table("t", DATA, index=["x"])
    with ubtree.open(path) as db:
        with unchanged(path.parent):
            assert_refused(lambda: db["t"], lambda: db.drop_table("t"), db.check, db.compact)
            assert_refused(lambda: db.backup(path.with_name("copy")))
            assert_commands_refused(path)
        db["known"].insert((7, 8))
        assert len(db["known"]) == 4
    with ubtree.open(path) as db:
        assert_refused(lambda: db["t"])


@pytest.mark.parametrize("holds", ["shapes", "sequences"])
@pytest.mark.parametrize(
    ("keys", "value"),
    [(["holds"], "rasters"), (["method"], "h3"), (["options", "spin"], 1), (["more"], 1)],
    ids=str,
)
def test_newer_shapes_and_sequences(db, path, holds, keys, value):
    one = shapely.Point(0, 0) if holds == "shapes" else [(1, 2)]
    getattr(db, f"create_{holds}")("s", [one])
    table = Table(db._session, "s\0settings")
    put(settings := json.loads(table.get(0)["json"]), keys, value)
    table.update({}, {"json": json.dumps(settings)})
    with unchanged(path.parent):
        assert_refused(lambda: db["s"].intersecting(one), lambda: db["s"].insert([one]))


def test_a_newer_manifest(tmp_path):
    frame = dd.from_pandas(pd.DataFrame(DATA), npartitions=1)
    with dask.config.set(scheduler="synchronous"):
        ubtree.dask.write(frame, tmp_path, index=["x"])
    path = tmp_path / "ubtree-manifest.json"
    good = path.read_text()
    for keys, value in [
        (["version"], 1000),
        (["schema", 1, 1], "quaternion"),
        (["index", 0, "collation"], "de"),
        (["shards", 0, "deleted"], [1]),
        (["appended"], []),
    ]:
        put(stored := json.loads(good), keys, value)
        path.write_text(json.dumps(stored))
        with unchanged(tmp_path):
            assert_refused(
                lambda: ubtree.dask.read(tmp_path),
                lambda: ubtree.dask.write(frame, tmp_path, index=["x"], overwrite=True),
            )
