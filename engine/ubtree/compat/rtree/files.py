"""Where an index lives, and the moments at which its changes are committed unasked."""

from __future__ import annotations

import atexit
import errno
import os
import shlex
import sys
import threading
import weakref
from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np

from ubtree.api import database
from ubtree.api.database import Database
from ubtree.api.table import Table
from ubtree.compat.rtree.exceptions import RTreeError
from ubtree.compat.rtree.store import Entries
from ubtree.compat.rtree.table_schema import SMALL_INDEX, TABLE, check_layout, create
from ubtree.session.transactions import Session
from ubtree.storage.file import temporary_file
from ubtree.storage.opening import DEFAULT_PAGE_SIZE, open_file
from ubtree.storage.pager import Pager

SUFFIX = ".ub"
_CACHE_BYTES = 256 << 20

# By device and inode. All indexes of a process on one file share its entries, so that they see
# each other's changes and never wait for each other's transaction.
_on_disk: weakref.WeakValueDictionary[tuple[int, int], Entries] = weakref.WeakValueDictionary()
_in_memory: weakref.WeakSet[Entries] = weakref.WeakSet()
_opening = threading.RLock()
_exiting = False
_watched_process = 0


def _existing(db: Database) -> Table:
    table = db[TABLE]
    check_layout(table._definition(), len(table.index))
    return table


def in_memory(dimension: int, batches: Iterable[Any] | None) -> Entries:
    entries = Entries(dimension, partial(_temporary_table, dimension))
    rest = iter(() if batches is None else batches)
    first = list(islice(rest, 2))
    if len(first) == 1 and _suits_a_list(first[0]["id"]):
        ids, payloads, *ends = first[0].values()
        for id, payload, box in zip(ids, payloads, np.transpose(ends).tolist(), strict=True):
            entries.insert(id, box, False, payload)
    elif first:
        entries.use_table(*_temporary_table(dimension, chain(first, rest)))
    _in_memory.add(entries)
    return entries


def _suits_a_list(ids: Any) -> bool:
    """Ids of other types are left to the table, which converts or refuses them."""
    return len(ids) <= SMALL_INDEX and np.asarray(ids).dtype.kind == "i"


def _temporary_table(
    dimension: int, batches: Iterable[Any]
) -> tuple[Database, Table, Callable[[], tuple[Database, Table]]]:
    db = database.open(cache_size=_CACHE_BYTES, direct_io=False)
    return db, create(db, dimension, batches), partial(_inherit, db._session.pool.file.spooled)


def _inherit(spooled: Any) -> tuple[Database, Table]:
    """A forked child has its own copy of an index in memory, and reads one that is on disk."""
    if readonly := spooled.descriptor >= 0:
        # The file has no name, and its descriptor would share the parent's locks.
        if not os.path.exists(path := f"/proc/self/fd/{spooled.descriptor}"):
            raise RTreeError("on this system so large an index does not outlive a fork; pickle it")
        file = open_file(path, True, DEFAULT_PAGE_SIZE, False)
    else:
        file = temporary_file(spooled)
    db = Database(Session(Pager(file, readonly, _CACHE_BYTES, True, 0), None, _CACHE_BYTES, 0))
    return db, db[TABLE]


def on_disk(
    basename: str,
    old_suffixes: Iterable[str],
    dimension: int,
    batches: Iterable[Any] | None,
    overwrite: bool,
) -> Entries:
    """An index that exists keeps its own dimension, unless it is overwritten."""
    path = os.path.realpath(basename + SUFFIX)
    old = [name for suffix in old_suffixes if os.path.lexists(name := f"{basename}.{suffix}")]
    if overwrite:
        old = []
    if old and not os.path.exists(path):
        raise _unconverted(basename, old)
    with _opening:
        _watch_process()
        entries = _on_disk.get(_identity(path)) if os.path.exists(path) else None
        if entries is not None:
            entries.flush()
            if entries.incomplete:
                entries = None
            else:
                entries.refresh()
        db = _open(path) if entries is None or entries.database is None else entries.database
        if TABLE in db and not overwrite:
            table = _existing(db)
            if batches is not None and len(table):
                raise RTreeError(f"{path!r} has entries; say overwrite=True to load it anew")
        elif old:
            raise _unconverted(basename, old)
        if TABLE not in db or overwrite or batches is not None:
            table = create(db, dimension, batches)
        if entries is None or entries.dimension != len(table.index):
            entries = _on_disk[_identity(path)] = Entries(len(table.index))
            entries.use_table(db, table, partial(_reopen, path))
            entries.eager = _exiting
        entries.refresh()
        return entries


def _unconverted(basename: str, old: list[str]) -> RTreeError:
    return RTreeError(
        f"{old[0]!r} belongs to the rtree package, whose files are not read here; "
        f"to convert the index, run: ubtree convert {shlex.quote(basename)}"
    )


def _identity(path: str) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_dev, status.st_ino


def _open(path: str) -> Database:
    try:
        return database.open(path, cache_size=_CACHE_BYTES)
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS) or not os.path.exists(path):
            raise
        return database.open(path, cache_size=_CACHE_BYTES, readonly=True)


def _reopen(path: str) -> tuple[Database, Table]:
    _watch_process()
    os.stat(path)  # a file that is gone is not to be made anew
    db = _open(path)
    return db, _existing(db)


def _flush(everything: Iterable[Entries]) -> None:
    """One failure must not keep the others from their commit."""
    failure = None
    for entries in everything:
        try:
            entries.flush()
        except Exception as error:
            failure = error
    if failure is not None:
        raise failure


def _at_exit() -> None:
    """Other handlers may still make changes, so from now on each one commits."""
    global _exiting
    _exiting = True
    everything = list(_on_disk.values())
    for entries in everything:
        entries.eager = True
    _flush(everything)


def _watch_process() -> None:
    """A child of multiprocessing may end without running the handlers of atexit."""
    global _watched_process
    if _watched_process != os.getpid() and (util := sys.modules.get("multiprocessing.util")):
        _watched_process = os.getpid()
        util.Finalize(None, _at_exit, exitpriority=0)


def _after_fork() -> None:
    global _opening
    _opening = threading.RLock()
    for entries in (*_on_disk.values(), *_in_memory):
        entries.forget_threads()


atexit.register(_at_exit)
os.register_at_fork(
    before=lambda: _flush([*_on_disk.values(), *_in_memory]), after_in_child=_after_fork
)
