"""Adding shards to a table: what they must agree with, and publishing them beside the old ones.

No old shard changes, so a frame that was read before an append keeps its rows. The new shards are
written in a folder of their own. Under a lock on the manifest they then move to the table's, and a
new manifest names them.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from ubtree.api import database
from ubtree.api.table import Table
from ubtree.catalog.dimensions import Entry, columns_of, name_of
from ubtree.columns import Schema
from ubtree.columns.base import brief
from ubtree.columns.schema import listing
from ubtree.dask import manifest
from ubtree.dask.manifest import MAX_SHARDS, Manifest, Shard
from ubtree.errors import Error
from ubtree.storage.file import sync_folder
from ubtree.storage.opening import new_file


def check_definition(table: Manifest, entries: Sequence[Entry] | None, declared: Any) -> None:
    """Raises unless what the caller has said of the index and the types is true of the table."""
    if entries is not None and tuple(entries) != table.entries:
        names = listing([name_of(entry) for entry in table.entries])
        raise ValueError(f"the table has another index, on {names}; to append, leave index out")
    for name, kind in Schema.parse(declared) if declared else ():
        if kind != (known := table.schema[table.schema.position(name)].type):
            raise ValueError(f"column {brief(name)} of the table is {known}, not {kind}")


def options_of(directory: str, table: Manifest, given: Mapping[str, Any]) -> dict[str, Any]:
    """Those of its first shard, which the `given` ones must not contradict."""
    if not table.shards:
        return dict(given)
    with _opened(_folder(directory, table), table.shards[0]) as first:
        known = first.options
    with database.open() as trial:
        schema = table.schema.to_dict()
        options = {**known, **given} if given.get("kind", known["kind"]) == known["kind"] else given
        asked = trial.create_table("t", schema=schema, index=table.entries, **options).options
    for name in given:
        if name in known and asked[name] != known[name]:
            raise ValueError(f"the table has {name}={known[name]!r}, not {brief(given[name])}")
    return {**given, **known}


def refuse_duplicates(directory: str, table: Manifest, folder: str, new: Shard) -> None:
    """Raises `DuplicateKeyError` if a shard of the table has a key of this one in `folder`."""
    near = [old for old in table.shards if _overlap(old, new)]
    if not near:
        return
    names = list(dict.fromkeys(name for entry in table.entries for name in columns_of(entry)))
    types = dict(table.schema)
    box = {
        name: (types[name].restore(low), types[name].restore(high))
        for name, (low, high) in new.bounds.items()
        if not isinstance(low, bytes) and name not in new.missing
    }
    with database.open() as db, db.transaction():
        schema = {name: kind for name, kind in table.schema.to_dict().items() if name in names}
        keys = db.create_table("keys", schema=schema, index=table.entries, unique=True)
        old_folder = _folder(directory, table)
        for place, shard in [(folder, new), *((old_folder, old) for old in near)]:
            with _opened(place, shard) as rows:
                keys.load(rows.scan(box, columns=names))


def _overlap(a: Shard, b: Shard) -> bool:
    return all(
        (name in a.missing and name in b.missing)
        or (a.bounds[name][0] <= b.bounds[name][1] and b.bounds[name][0] <= a.bounds[name][1])  # type: ignore[operator]
        for name in a.bounds.keys() & b.bounds.keys()
    )


def publish(directory: str, seen: Manifest, folder: str, new: list[Shard], unique: bool) -> None:
    """`seen` is the table as the call found it. Others may have appended since."""
    with manifest.locked(directory):
        table = manifest.load(directory)
        if table.folder != seen.folder:
            raise Error("the table was overwritten during this append, which has added nothing")
        if len(table.shards) + len(new) > MAX_SHARDS:
            raise ValueError(f"a table has at most {MAX_SHARDS:,} shards; write it anew with fewer")
        later = replace(table, shards=table.shards[len(seen.shards) :])
        for shard in new if unique else ():
            refuse_duplicates(directory, later, folder, shard)
        home, draft = _folder(directory, table), os.path.join(folder, manifest.NAME)
        with new_file(draft) as file:
            file.write(0, replace(table, shards=[*table.shards, *new]).to_bytes())
        manifest.remove_others(home, table.shards)  # those of an append that was killed
        try:
            for shard in new:
                os.rename(os.path.join(folder, shard.file), os.path.join(home, shard.file))
            sync_folder(os.path.join(home, new[0].file))
            os.replace(draft, target := os.path.join(directory, manifest.NAME))
        except BaseException:
            with suppress(OSError):
                if os.path.exists(draft):  # else it has taken its place, and the lock is void
                    manifest.remove_others(home, table.shards)
            raise
        sync_folder(target)


def _folder(directory: str, table: Manifest) -> str:
    return manifest.path_in(directory, table.folder)


@contextmanager
def _opened(folder: str, shard: Shard) -> Iterator[Table]:
    with database.open(manifest.path_in(folder, shard.file), readonly=True) as db:
        yield db[manifest.TABLE]
