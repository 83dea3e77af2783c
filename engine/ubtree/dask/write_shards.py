"""Shuffle a Dask frame into shards, and publish them all at once.

Each call works in a new folder, and each attempt of a task in a new file. Only the caller writes
the manifest, from the one result that Dask gives it for each shard. So a task may fail, be repeated
or go on after it was given up for lost, and no reader can tell.
"""

from __future__ import annotations

import errno
import os
import shutil
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ubtree.api import database
from ubtree.catalog.dimensions import Dimension, Entry, Extent, check_index, columns_of, parse_index
from ubtree.columns import Schema
from ubtree.columns.base import brief
from ubtree.columns.optional import require
from ubtree.dask import appending, manifest, objects, shard_bounds
from ubtree.dask.manifest import MAX_SHARDS, Manifest, Shard
from ubtree.dask.routing import Router
from ubtree.errors import CorruptionError, Error
from ubtree.interop import sources
from ubtree.interop.arguments import check_flag, whole_number
from ubtree.interop.pandas_cells import remark_on_index
from ubtree.storage.file import sync_folder
from ubtree.storage.opening import new_file

_SAMPLE_PER_SHARD = 1000
_LARGEST_SAMPLE = 2_000_000


@dataclass(frozen=True)
class _Job:
    """What every shard's task is told."""

    folder: str
    schema: Schema
    entries: tuple[Entry, ...]
    options: dict[str, Any]
    stored: tuple[str, ...]
    """The columns that travel in their stored form."""
    unique_in: Manifest | None = None
    """The table that is appended to, if it must not have any of the new keys."""


def write(
    frame: Any,
    directory: database.Path,
    *,
    index: Sequence[str | Dimension | Extent] | None = None,
    shards: int | None = None,
    schema: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    append: bool = False,
    retries: int = 2,
    **options: Any,
) -> None:
    """Store a Dask frame in `directory`, which the caller and all workers must share.

    There are at most `shards` files, by default one for each partition. `index`, `schema` and
    `options` are those of `create_table`. The frame is computed twice, first for a sample. On a
    cluster, a task that raises is tried `retries` more times.

    With `append`, the rows become further shards of the table that is there, all at once. It keeps
    its index, types and options, which need not be given. If there is none, it is made.
    """
    if not isinstance(frame, require("dask.dataframe", "dask").DataFrame):
        raise TypeError(f"frame must be a Dask DataFrame, not {brief(type(frame))}")
    directory = manifest.directory_of(directory)
    entries = None if index is None else parse_index(index)
    shards = whole_number("shards", frame.npartitions if shards is None else shards, 1, MAX_SHARDS)
    retries = whole_number("retries", retries, 0)
    if (old := _table_to_append_to(directory, overwrite, append)) is not None:
        appending.check_definition(old, entries, schema)
        entries, schema = old.entries, old.schema.to_dict()
        options = appending.options_of(directory, old, options)
    if entries is None:
        raise TypeError("a new table needs an index")
    remark_on_index(frame._meta, partial(warnings.warn, stacklevel=3))
    if any(name is not None and name not in frame.columns for name in frame._meta.index.names):
        frame = frame.reset_index()
    if unknown := [name for e in entries for name in columns_of(e) if name not in frame.columns]:
        raise KeyError(f"the frame has no column {brief(unknown[0])}")

    original, frame = frame, objects.with_objects(frame, schema)
    if spelled := objects.spelled_columns(frame, schema):
        frame = frame.map_partitions(
            objects.parsed, spelled, meta=objects.parsed(frame._meta, spelled)
        )
    sample, weights, rows = _sample(frame, shards, retries)
    if texts := objects.meant_as_text(sample, original, schema):
        frame, sample = frame.astype(texts), sample.astype(texts)
    columns, batches = sources.read(sample, old.schema if old else None, declared=schema)
    list(batches)  # a value that does not fit is better refused before the shuffle
    check_index(entries, columns)
    with database.open() as trial:
        trial.create_table(manifest.TABLE, schema=columns.to_dict(), index=entries, **options)

    name = manifest.folder_name()
    fragile = (n for n in columns.names if n in spelled or sample[n].dtype == object)
    unique_in = old if options.get("unique") else None
    job = _Job(os.path.join(directory, name), columns, entries, options, tuple(fragile), unique_in)
    _make_folders(job.folder)
    try:
        written = []
        if rows:
            axes = columns.select(columns.position(columns_of(entry)[0]) for entry in entries)
            written = _write_shards(frame, Router(axes, sample, weights, shards), job, retries)
        if (stored := sum(shard.rows for shard in written)) != rows:
            raise Error(
                f"the frame had {rows:,} rows at first and then {stored:,}; "
                "one that changes when it is computed again must be persisted first"
            )
        _keep_only(job.folder, written)
        if old is None:
            _publish(directory, Manifest(columns, entries, name, written), overwrite)
        elif written:
            appending.publish(directory, old, job.folder, written, unique_in is not None)
    except BaseException:
        # The failure may have come just after the manifest took its place.
        if (current := _published(directory)) is None or current.folder != name:
            shutil.rmtree(job.folder, ignore_errors=True)
        raise
    if old is not None:
        shutil.rmtree(job.folder, ignore_errors=True)


def _table_to_append_to(directory: str, overwrite: bool, append: bool) -> Manifest | None:
    if check_flag("overwrite", overwrite) & check_flag("append", append):
        raise ValueError("say either overwrite=True or append=True")
    if not os.path.lexists(target := os.path.join(directory, manifest.NAME)):
        return None
    if append:
        return manifest.load(directory)
    if not overwrite:
        remedy = "say overwrite=True or append=True"
        raise FileExistsError(errno.EEXIST, f"a table is there already; {remedy}", target)
    with suppress(FileNotFoundError, CorruptionError):
        manifest.load(directory)  # one of a newer format is not replaced
    return None


def _make_folders(path: str) -> None:
    """As `os.makedirs`, but each new folder's name is durable before anything relies on it."""
    if not os.path.isdir(parent := os.path.dirname(path)):
        _make_folders(parent)
    os.makedirs(path, exist_ok=True)
    sync_folder(path)


def _run(task: Callable[..., Any], calls: Iterable[tuple[Any, ...]], retries: int) -> list[Any]:
    """Local schedulers ignore `retries`."""
    dask = require("dask", "dask")
    delayed = dask.delayed(task, pure=False)
    return list(dask.compute(*[delayed(*call) for call in calls], retries=retries))


def _sample(frame: Any, shards: int, retries: int) -> tuple[Any, Any, int]:
    """Some rows, the number that each stands for, and the number of all rows."""
    size = 1 + min(_SAMPLE_PER_SHARD * shards, _LARGEST_SAMPLE) // frame.npartitions
    drawn = _run(_draw, [(part, size, n) for n, part in enumerate(frame.to_delayed())], retries)
    drawn = [(part, rows) for part, rows in drawn if rows] or drawn[:1]
    sample = require("dask.dataframe.dispatch", "dask").concat([part for part, _ in drawn])
    weights = np.concatenate([np.full(len(part), rows / max(1, len(part))) for part, rows in drawn])
    return sample.reset_index(drop=True), weights, sum(rows for _, rows in drawn)


def _draw(part: Any, size: int, seed: int) -> tuple[Any, int]:
    if len(part) <= size:
        return part, len(part)
    chosen = np.random.default_rng(seed).choice(len(part), size, replace=False)
    # Each column's first value comes along, since a column of objects shows its type by no other.
    return part.iloc[np.union1d(chosen, part.notna().to_numpy().argmax(axis=0))], len(part)


def _write_shards(frame: Any, router: Router, job: _Job, retries: int) -> list[Shard]:
    key = "shard"
    while key in frame.columns:
        key += "_"
    meta = _with_shard(frame._meta, key, router, job)
    routed = frame.map_partitions(_with_shard, key, router, job, meta=meta)
    parts = routed.set_index(key, divisions=list(range(router.shards + 1))).to_delayed()
    results = _run(_write_shard, [(part, job) for part in parts], retries)
    return sorted((each for found in results for each in found), key=lambda s: s.file)


def _with_shard(part: Any, key: str, router: Router, job: _Job) -> Any:
    return objects.in_stored_form(part, job.schema, job.stored).assign(**{key: router.route(part)})


def _write_shard(part: Any, job: _Job) -> list[Shard]:
    """A partition is one shard or empty, but Dask does not promise to split a lone one."""
    if not os.path.isdir(job.folder):
        raise FileNotFoundError(errno.ENOENT, "a worker cannot see the shared folder", job.folder)
    indexed = [name for entry in job.entries for name in columns_of(entry)]
    numbers = part.index.unique()
    written = []
    for number in numbers:
        rows = part if len(numbers) == 1 else part[part.index == number]
        columns = {
            name: objects.from_stored_form(rows[name], kind) if name in job.stored else rows[name]
            for name, kind in job.schema
        }
        ends, missing = shard_bounds.measure(
            job.schema, indexed, sources.read(columns, job.schema)[1]
        )
        file = manifest.file_name(int(number))
        with database.open(os.path.join(job.folder, file)) as db:
            schema = job.schema.to_dict()
            db.create_table(
                manifest.TABLE, columns, index=job.entries, schema=schema, **job.options
            )
        written.append(Shard(file, len(rows), ends, missing))
        if job.unique_in is not None:
            directory = os.path.dirname(job.folder)
            appending.refuse_duplicates(directory, job.unique_in, job.folder, written[-1])
    return written


def _keep_only(folder: str, shards: list[Shard]) -> None:
    files, present = {shard.file for shard in shards}, set(os.listdir(folder))
    if lost := files - present:
        path = os.path.join(folder, min(lost))
        raise FileNotFoundError(errno.ENOENT, "a worker's shard is not in the shared folder", path)
    for name in present - files:
        with suppress(OSError):
            os.unlink(os.path.join(folder, name))


def _publish(directory: str, new: Manifest, overwrite: bool) -> None:
    folder, target = os.path.join(directory, new.folder), os.path.join(directory, manifest.NAME)
    draft = os.path.join(folder, manifest.NAME) if overwrite else target
    with new_file(draft) as file:
        file.write(0, new.to_bytes())
    if not overwrite:
        return
    # No one appends to a table that cannot be read.
    with nullcontext() if _published(directory) is None else manifest.locked(directory):
        old = _published(directory)
        os.replace(draft, target)
        sync_folder(target)
    if old is not None:
        _remove(directory, old)


def _published(directory: str) -> Manifest | None:
    try:
        return manifest.load(directory)
    except (FileNotFoundError, Error):
        return None


def _remove(directory: str, old: Manifest) -> None:
    """What cannot be removed only takes up space."""
    with suppress(OSError, Error):
        folder = manifest.path_in(directory, old.folder)
        manifest.remove_others(folder, [])
        os.rmdir(folder)
