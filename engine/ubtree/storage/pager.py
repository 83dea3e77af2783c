"""Snapshots and the commit protocol.

    lock -> read the metas -> write pages -> sync -> write the older meta -> sync -> unlock

1. No page that either meta page or any pinned epoch reaches is overwritten, so a crash at any
   moment leaves the last commit, or the new one whole. Opening needs no repair.
2. A reader pins an epoch and then reads the metas again. If it is still one of the two, no
   writer has reused its pages, and every later one will see the pin.
3. A failed sync is never tried again, since the system may have dropped the data and would then
   report success. The handle stops writing.
"""

from __future__ import annotations

import os
import time
import warnings
from contextlib import suppress
from typing import NamedTuple

from ubtree.errors import CorruptionError, ReadOnlyError, damaged
from ubtree.storage.buffer_pool import Pool
from ubtree.storage.file import File, sync_folder
from ubtree.storage.free_list import FreeList
from ubtree.storage.locks import Locks, Pin
from ubtree.storage.meta import FORMAT_VERSION, INLINE_CATALOG, MAX_EPOCH, Meta, decode, encode
from ubtree.storage.opening import find_page_size
from ubtree.storage.overflow import free_blob, write_blob
from ubtree.storage.page import PageType
from ubtree.storage.writer import Writer

STOPPED = "a commit has failed to reach the disk; open the database again to write"


class Snapshot(NamedTuple):
    meta: Meta
    pin: Pin


class Metas(NamedTuple):
    sound: list[Meta]
    """Oldest first."""
    problems: list[str]


class Pager:
    """One open file. It owns `file`, even if it cannot be made."""

    def __init__(
        self, file: File, readonly: bool, cache_size: int, prefetch: bool, timeout: float
    ) -> None:
        try:
            self.locks = Locks(file, readonly, timeout)
            self.pool = Pool(file, find_page_size(file), cache_size, prefetch)
        except BaseException:
            file.close()
            raise
        self.file = file
        self.writer = Writer(self.pool)
        self._refusal = "the database was opened read-only" if readonly else None
        self._free: FreeList | None = None
        self._base: Meta | None = None  # the commit that `_free` describes
        self._readers: set[int] = set()
        self._size = 0  # of the file when the transaction began
        self._warned = False
        self._publishing = False
        self._known: list[tuple[bytes, Meta] | None] = [None, None]  # as last read or written

    def close(self) -> None:
        self.pool.close()
        self.locks.close()

    def read_metas(self, locked: bool = False) -> Metas:
        """A meta page that is being written looks damaged, so without the lock it gets time."""
        raw = self._read_raw_metas()
        metas = self._decode_metas(raw)
        for attempt in range(0 if locked else 10):
            if not metas.problems:
                break
            time.sleep(0.0001 * 2**attempt)
            writing = self._publishing or self.locks.has_other_writer()
            raw, before = self._read_raw_metas(), raw
            if raw == before and not writing:
                break
            metas = self._decode_metas(raw)
        if not metas.sound:
            raise damaged(0, "neither meta page can be read")
        return metas

    def _read_raw_metas(self) -> bytes:
        self.pool.count_meta(2, 0)
        return self.file.read(0, 2 * self.pool.page_size)

    def _decode_metas(self, raw: bytes) -> Metas:
        size, metas = self.pool.page_size, Metas([], [])
        for slot in (0, 1):
            known = self._known[slot]
            try:
                if known is None or not raw.startswith(known[0], slot * size):
                    page = raw[slot * size : (slot + 1) * size]
                    known = page, decode(page, slot)
                    self._remember(slot, *known)
                metas.sound.append(known[1])
            except CorruptionError as error:
                metas.problems.append(str(error))
        metas.sound.sort(key=lambda meta: meta.generation)
        return metas

    def _remember(self, slot: int, page: bytes, meta: Meta) -> None:
        if self.file.descriptor >= 0:  # else the copies would be much of a small database's memory
            self._known[slot] = page, meta

    def _newest(self, metas: Metas) -> Meta:
        meta = metas.sound[-1]
        if metas.problems and not self._warned:
            self._warned = True
            warnings.warn(
                f"{self.file.name!r}, {metas.problems[0]}; the other one is used, which is of "
                f"commit {meta.generation}, and one later commit may be lost",
                RuntimeWarning,
                stacklevel=2,
            )
        self.pool.allow_pages(min(meta.pages, self.file.size() // meta.page_size + 1))
        return meta

    def snapshot(self) -> Snapshot:
        """The newest commit, pinned."""
        meta = self._newest(self.read_metas())
        while True:
            pin = Pin(self.locks, meta.epoch)
            metas = self.read_metas()
            if meta in metas.sound:
                return Snapshot(meta, pin)
            meta = self._newest(metas)

    def check_writable(self) -> None:
        if self._refusal is not None:
            raise ReadOnlyError(self._refusal)

    def begin(self, timeout: float) -> Meta:
        """Become the writer, on the newest commit. The caller unlocks, even if this fails."""
        self.check_writable()
        self.locks.lock_writer(timeout)
        metas = self.read_metas(locked=True)
        meta = self._newest(metas)
        self._size = self.file.size()
        if self._size < meta.pages * meta.page_size:
            raise damaged(self._size // meta.page_size, "it lies beyond the end of the file")
        if self._free is None or meta != self._base:
            self._free = None
            self._free, self._base = FreeList(self.pool, meta), meta
        space, readers = self._free.space, self.locks.pinned_epochs()
        commits = [sound.epoch for sound in metas.sound]
        readers.difference_update(commits)
        space.reclaim(sorted(commits), sorted(readers), not readers >= self._readers)
        self._readers = readers
        self.writer.begin(space, meta.epoch)
        return meta

    def commit(self, catalog: bytes, checkpoint: bool = False) -> Snapshot:
        """With `checkpoint`, the free list is written anew."""
        free, meta, writer = self._free, self._base, self.writer
        assert free is not None and meta is not None
        if free.space.epoch >= MAX_EPOCH:
            raise damaged(meta.generation % 2, "this meta page leaves no epoch for another commit")
        self._free = None  # from here to success, only the file knows the state
        if not isinstance(meta.catalog, bytes):
            free_blob(writer, meta.catalog)
        large = len(catalog) > INLINE_CATALOG
        meta = meta._replace(
            version=FORMAT_VERSION,
            generation=meta.generation + 1,
            epoch=free.space.epoch,
            catalog=write_blob(writer, PageType.CATALOG_PAGE, catalog) if large else catalog,
        )
        grown_to = free.space.pages
        meta = free.save(writer, meta, checkpoint)
        snapshot = Snapshot(meta, Pin(self.locks, meta.epoch))
        writer.flush()
        if meta.pages < grown_to:
            self._cut_to(max(self._size, meta.pages * meta.page_size))
        # Whoever made the file may have died before its name was durable.
        self._sync(with_name=meta.generation == 1 and os.path.isabs(self.file.name))
        self._publish(meta)
        self._free, self._base = free, meta
        return snapshot

    def _sync(self, with_name: bool = False) -> None:
        try:
            self.file.sync()
            if with_name:
                sync_folder(self.file.name)
        except OSError:
            self._refusal = STOPPED
            raise

    def _publish(self, meta: Meta) -> None:
        slot = meta.generation % 2
        page = encode(meta, slot)
        self._remember(slot, page, meta)
        self.writer.end()
        try:
            self._publishing = True
            self.file.write(slot * meta.page_size, page)
            self.file.sync()
        except OSError as error:
            self._refusal = STOPPED
            raise OSError(
                error.errno,
                f"{error.strerror}; the outcome of this commit is unknown: open the database "
                "again and look before you repeat it",
                self.file.name,
            ) from error
        finally:
            self._publishing = False
        self.pool.count_meta(0, 1)

    def shorten_file(self) -> None:
        """Cut off what lies beyond the newest commit's pages. Only for the writer."""
        assert self._base is not None
        if self._size > (size := self._base.pages * self.pool.page_size):
            self._size = size
            self.file.truncate(size)
            self._sync()

    def cut_back(self) -> None:
        """After a rollback, give up what the file has grown by. Only for the writer."""
        self._cut_to(self._size)

    def _cut_to(self, size: int) -> None:
        with suppress(OSError):  # what stays beyond the last page does no harm
            if self._refusal is None and self.file.size() > size:
                self.file.truncate(size)
