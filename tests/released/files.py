"""The released files: unpacking them, and writing them with the engine as it is.

    cd tests && python -m released.files [--overwrite]

Files that a release has shipped are never written again. A later format gets a folder of its own.
"""

import argparse
import lzma
import os
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import pandas as pd

import ubtree
from released import contents
from released.contents import OBJECTS, is_deleted
from support import columns_of
from ubtree.compat.rtree import index

FORMAT = 1
FOLDER = Path(__file__).parent / f"format-{FORMAT}"


def unpack(name, folder):
    """A copy of a released file or directory."""
    directory = FOLDER / name
    for packed in directory.rglob("*.xz") if directory.is_dir() else [FOLDER / f"{name}.xz"]:
        path = folder / packed.relative_to(FOLDER).with_suffix("")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(lzma.decompress(packed.read_bytes()))
    return folder / name


def write_table(db, name, spec):
    """By each way of adding rows, since they leave pages in different states."""
    rows, schema = spec.rows(range(spec.count)), spec.schema
    first, second = len(rows) * 7 // 10, max(len(rows) * 9 // 10, len(rows) - 40)
    table = db.create_table(
        name,
        columns_of(rows[:first], schema),
        index=spec.index,
        schema=schema,
        node_capacity=spec.node_capacity,
        **spec.options,
    )
    with db.transaction():
        for columns, unique in spec.secondaries.items():
            table.create_index(columns, unique=unique)
        table.load(columns_of(rows[first:second], schema), method="incremental")
        for row in rows[second:]:
            table.insert(row)
    doomed = list(filter(is_deleted, range(spec.count)))
    for ids in [[each] for each in doomed] if name == "t" else [doomed]:
        table.delete({"id": ids})


def write_collections(path):
    numbers = range(OBJECTS)
    with ubtree.open(path, page_size=4096) as db:
        for name, options in contents.SHAPES.items():
            shapes = db.create_shapes(name, list(map(contents.shape, numbers[:-9])), **options)
            shapes.insert(list(map(contents.shape, numbers[-9:])))
        db.create_sequences("sequences", list(map(contents.sequence, numbers)))
        for name in db.tables():
            db[name].delete(list(filter(is_deleted, numbers)))


def write_rtree(basename):
    entries = [(number, contents.box(number), contents.payload(number)) for number in range(400)]
    with index.Index(basename, entries[:300]) as tree:
        for entry in entries[300:]:
            tree.insert(*entry)
        for number in filter(is_deleted, range(400)):
            tree.delete(number, contents.box(number))


def write_shards(directory):
    import dask.dataframe

    spec = contents.SHARDED
    frame = pd.DataFrame(columns_of(spec.rows(range(spec.count)), spec.schema), dtype=object)
    settings = {"dataframe.convert-string": False, "dataframe.shuffle.method": "tasks"}
    with dask.config.set(settings, scheduler="synchronous"):
        frame = dask.dataframe.from_pandas(frame, npartitions=1)
        ubtree.dask.write(frame, directory, index=spec.index, schema=spec.schema, shards=4)


def write_all(folder):
    for name, (page_size, tables) in contents.DATABASES.items():
        with ubtree.open(folder / name, page_size=page_size) as db:
            for table, spec in tables.items():
                write_table(db, table, spec)
    write_collections(folder / "collections.ub")
    write_rtree(folder / "rtree")
    write_shards(folder / "shards")


def check_structures(folder):
    """The files must have the parts of the format that no call shows."""
    metas = []
    for path in folder.rglob("*.ub"):
        with ubtree.open(path, readonly=True) as db:
            assert db.check() == [] and db.info().format_version == FORMAT, path
            metas.append(db._session.snapshot.meta)
    assert {isinstance(meta.catalog, bytes) for meta in metas} == {True, False}
    assert any(meta.free_list and meta.free_segment for meta in metas), "no free list has segments"


def fixed_urandom(size, real=os.urandom):
    """For stamps and the names of shards. Longer requests are Dask's, and reach no file."""
    return real(size) if size > 8 else bytes(range(0xE0, 0xE0 + size))


def main(arguments=None):
    parser = argparse.ArgumentParser(description=f"Write the files in {FOLDER}.")
    parser.add_argument("--overwrite", action="store_true", help="only before they are released")
    if not parser.parse_args(arguments).overwrite and FOLDER.exists():
        parser.error(f"{FOLDER} holds released files, which only --overwrite replaces")
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        with mock.patch("os.urandom", fixed_urandom):
            write_all(scratch)
        check_structures(scratch)
        shutil.rmtree(FOLDER, ignore_errors=True)
        for path in filter(Path.is_file, scratch.rglob("*")):
            packed = FOLDER / f"{path.relative_to(scratch)}.xz"
            packed.parent.mkdir(parents=True, exist_ok=True)
            packed.write_bytes(lzma.compress(path.read_bytes()))


if __name__ == "__main__":
    main()
