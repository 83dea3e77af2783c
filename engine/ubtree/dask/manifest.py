"""The file that says which shards make up a table. Whatever it does not name does not count."""

from __future__ import annotations

import fcntl
import json
import os
import re
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from ubtree.catalog import versions
from ubtree.catalog.dimensions import (
    ENTRY_FIELDS,
    Entry,
    check_index,
    columns_of,
    entry_from_json,
    entry_to_json,
    parse_index,
)
from ubtree.columns import Schema
from ubtree.columns.base import brief
from ubtree.columns.vector import Storage, Stored
from ubtree.errors import CorruptionError, FormatError

NAME = "ubtree-manifest.json"
TABLE = "rows"
VERSION = 1
MAX_BYTES = 256 << 20
MAX_SHARDS = 100_000
BOUND_BYTES = 64
_FOLDER = re.compile(r"shards-[0-9a-f]{16}")
_FILE = re.compile(r"[0-9]{5}-[0-9a-f]{16}\.ub")


class Shard(NamedTuple):
    file: str
    rows: int
    bounds: dict[str, tuple[Stored, Stored]]
    """For each indexed column with a value: the least and the greatest, text cut at BOUND_BYTES."""
    missing: list[str]
    """The columns that hold a null or NaN."""


@dataclass(frozen=True)
class Manifest:
    schema: Schema
    entries: tuple[Entry, ...]
    folder: str
    shards: list[Shard]

    def to_bytes(self) -> bytes:
        def text(value: Stored) -> str:
            # As text, because JSON has no infinity and many of its readers round large integers.
            return value.hex() if isinstance(value, bytes) else repr(value)

        shards = [
            shard._asdict()
            | {"bounds": {name: list(map(text, ends)) for name, ends in shard.bounds.items()}}
            for shard in self.shards
        ]
        stored = {
            "version": VERSION,
            "schema": self.schema.to_json(),
            "index": [entry_to_json(entry) for entry in self.entries],
            "folder": self.folder,
            "shards": shards,
        }
        raw = json.dumps(stored).encode()
        if len(raw) > MAX_BYTES:
            raise ValueError(f"a manifest has at most {MAX_BYTES} bytes; write fewer shards")
        return raw


def folder_name() -> str:
    return f"shards-{os.urandom(8).hex()}"


def file_name(number: int) -> str:
    """New for each attempt, so that two attempts at one shard never meet."""
    return f"{number:05}-{os.urandom(8).hex()}.ub"


def directory_of(directory: Any) -> str:
    """Absolute, since workers have working directories of their own."""
    name = os.fsdecode(directory)
    if not name or re.match(r"\w+://", name):
        raise ValueError(f"shards need a folder of a mounted file system, not {brief(name)}")
    return os.path.realpath(name)


def path_in(directory: str, *names: str) -> str:
    """A link could lead anywhere, so none is followed."""
    path = directory
    for name in names:
        if os.path.islink(path := os.path.join(path, name)):
            raise FormatError(f"{path!r} is a symbolic link, which a table of shards cannot hold")
    return path


def remove_others(folder: str, shards: Iterable[Shard]) -> None:
    """Those files of shards that are not these. What cannot be removed only takes up space."""
    for name in set(filter(_FILE.fullmatch, os.listdir(folder))) - {each.file for each in shards}:
        with suppress(OSError):
            os.unlink(os.path.join(folder, name))


@contextmanager
def locked(directory: str) -> Iterator[None]:
    """Whoever replaces the manifest holds this lock on it, so that no append is lost."""
    while True:
        with open(path := path_in(directory, NAME), "r+b", buffering=0) as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            if os.path.samestat(os.fstat(file.fileno()), os.stat(path)):
                yield
                return


def load(directory: str) -> Manifest:
    path = path_in(directory, NAME)
    status = os.stat(path)
    if not stat.S_ISREG(status.st_mode) or status.st_size > MAX_BYTES:
        raise FormatError(f"{path!r} is not a regular file of at most {MAX_BYTES} bytes")
    with open(path, "rb") as file:
        raw = file.read()
    try:
        stored = json.loads(raw)
        if stored["version"] > VERSION:
            raise versions.too_new(repr(path), f"it has version {brief(stored['version'])}")
        return _parse(stored, repr(path))
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise CorruptionError(f"{path!r} is damaged: {error!r}") from None


def _parse(stored: Any, what: str) -> Manifest:
    if stored["version"] != VERSION:
        raise ValueError(f"there is no version {brief(stored['version'])}")
    versions.check_fields(what, stored, ("version", "schema", "index", "folder", "shards"))
    for key, known in (("index", ENTRY_FIELDS), ("shards", Shard._fields)):
        for each in stored[key]:
            versions.check_fields(what, each, known)
    schema = versions.stored_schema(what, stored["schema"])
    entries = parse_index([entry_from_json(entry) for entry in stored["index"]])
    check_index(entries, schema)
    storages = {
        name: schema[schema.position(name)].type.storage
        for entry in entries
        for name in columns_of(entry)
    }
    shards = [_shard(each, storages, set(schema.names)) for each in stored["shards"]]
    if len({shard.file for shard in shards}) < len(shards):
        raise ValueError("it names a shard twice")
    return Manifest(schema, entries, _matching(_FOLDER, stored["folder"]), shards)


def _shard(stored: Any, storages: dict[str, Storage], names: set[str]) -> Shard:
    rows, missing, bounds = stored["rows"], stored["missing"], {}
    if type(rows) is not int or rows < 1:
        raise ValueError(f"{brief(rows)} is no number of rows")
    for name, (low, high) in stored["bounds"].items():
        low, high = _value(storages[name], low), _value(storages[name], high)
        if not low <= high:
            raise ValueError(f"the bounds of {brief(name)} are out of order")
        bounds[name] = low, high
    if type(missing) is not list or not storages.keys() - bounds.keys() <= set(missing) <= names:
        raise ValueError("a shard does not account for its columns")
    return Shard(_matching(_FILE, stored["file"]), rows, bounds, missing)


def _value(storage: Storage, text: Any) -> Any:
    if type(text) is not str or len(text) > 2 * BOUND_BYTES:
        raise ValueError(f"{brief(text)} is no bound")
    if storage is Storage.BYTES:
        return bytes.fromhex(text)
    return float(text) if storage.dtype.kind == "f" else int(text)


def _matching(pattern: re.Pattern[str], name: Any) -> str:
    if not pattern.fullmatch(name):
        raise ValueError(f"{brief(name)} is not how shards are named")
    return str(name)
