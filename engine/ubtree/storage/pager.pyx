"""The commit protocol. The writer holds its lock for either of two ways:

    a logged commit:  write one record -> unlock -> sync
    a checkpoint:     write pages -> sync -> write the older meta -> sync -> unlock

1. No page that either meta page or any pinned epoch reaches is overwritten, and no block of a log
   that a meta page names, before its end. So a crash at any moment leaves a whole commit, and
   opening needs no repair.
2. Before the first record of a log, its checkpoint is durable, and is copied to the other meta
   page. The previous log and checkpoint are then free, and either meta page leads to all commits.
   The next writer after a checkpoint that freed many pages makes that copy too, and syncs it.
3. Logged commits write no page in its place, and a checkpoint is always synced. So a commit that is
   not yet durable takes nothing from one that is.
4. A failed sync is never tried again, since the system may have dropped the data and would then
   report success. The handle stops writing.
"""

cimport cython

from ubtree.native cimport lock, mutex_init, unlock
from ubtree.storage.commit_log cimport MOST_NEW_PAGES
from ubtree.storage.log_blocks cimport BLOCK_BYTES, blocks_for
from ubtree.storage.log_records cimport encode_pages, make_record, record_length
from ubtree.storage.write_back cimport write_back

import os
from contextlib import suppress

from ubtree.errors import ReadOnlyError, damaged
from ubtree.storage import log_space
from ubtree.storage.file import sync_folder
from ubtree.storage.free_list import FreeList
from ubtree.storage.locks import Pin
from ubtree.storage.meta import FORMAT_VERSION, INLINE_CATALOG, MAX_EPOCH
from ubtree.storage.opening import find_page_size
from ubtree.storage.overflow import free_blob, write_blob
from ubtree.storage.page import PageType

STOPPED = "a commit has failed to reach the disk; open the database again to write"


cdef enum:
    MOST_LOGGED_BYTES = 6291456  # of pages that a checkpoint has to write for the log
    QUICK_STARTS = 32
    # So many pages, and this part of the file, are worth a sync to have them one commit sooner.
    LEAST_RELEASED = 32
    RELEASED_SHARE = 32


@cython.final
cdef class Pager:
    """One open file. It owns `file`, even if it cannot be made."""

    def __init__(self, File file, bint readonly, cache_size, bint prefetch, double timeout):
        try:
            self.locks = Locks(file, readonly, timeout)
            self.pool = Pool(file, find_page_size(file), cache_size, prefetch)
        except BaseException:
            file.close()
            raise
        self.file = file
        self.writer = Writer(self.pool)
        self.snapshots = Snapshots(self.pool, self.locks)
        self.syncs_commits = True
        self.readonly = readonly
        self.refusal = "the database was opened read-only" if readonly else None
        self.reader_epochs = set()
        mutex_init(&self.sync_mutex)

    cpdef close(self):
        try:
            self.sync_own()
        finally:
            self.pool.close()
            try:
                self.snapshots.close()
            finally:
                self.locks.close()

    cpdef check_writable(self):
        if self.refusal is not None:
            raise ReadOnlyError(self.refusal)

    cdef Snapshot begin(self, double timeout):
        """Become the writer, on the newest commit. The caller unlocks, even if this fails."""
        self.check_writable()
        self.locks.lock_writer(timeout)
        cdef Snapshot snapshot = self.snapshots.newest(True)
        metas = self.snapshots.locked_metas
        # Another handle's pin can only be on a meta's epoch, or come with a commit of its own.
        if (
            self.quick_starts and self.free_list is not None and metas is self.metas
            and snapshot.log.records is self.free_log and snapshot.length == self.free_length
            and not self.locks.pins_changed
        ):
            self.quick_starts -= 1
            self.writer.space.reclaim(self.commit_epochs, self.held_epochs, False, False)
        else:
            look_around(self, snapshot, metas)
        self.base, self.writes, self.missing_blocks = snapshot, self.writer.pages_written(), 0
        if not metas.are_alike and older_keeps_much(self):
            self.release_older()
        self.writer.begin(snapshot.epoch)
        return snapshot

    cdef Snapshot append(self, bytes catalog_changes):
        """Log the transaction, or return None if it takes a checkpoint. `acknowledge` follows."""
        cdef CommitLog log = self.base.log
        check_may_commit(self)
        cdef bytes pages = None
        if self.file.spooled is None and self.writer.pages_written() == self.writes:
            pages = encode_pages(self.writer)
        if pages is None:
            self.small_commits = max(0, self.small_commits - 1)
            return None
        self.small_commits += 1
        if not has_room(self, log, blocks_for(record_length(self.writer, catalog_changes, pages))):
            return None
        if not self.metas.are_alike:
            copy_checkpoint(self, log)
        cdef File file = self.snapshots.file_for(log.meta)
        cdef int64_t offset = log.offset + log.end.blocks * BLOCK_BYTES
        free_list, self.free_list = self.free_list, None  # until success, only the file knows
        blocks = log.add_own(make_record(self.writer, catalog_changes, pages), self.synced)
        try:
            self.snapshots.publishing = True
            file.write(offset, blocks)
        except MemoryError:  # before any byte was written
            self.snapshots.log = None
            raise
        except BaseException as error:
            raise unknown_outcome(self, error)
        finally:
            self.snapshots.publishing = False
        self.writer.end()
        self.pool.keep_as_logged()
        self.pool.count_transfer(True, len(blocks))
        self.written = log.end.commits
        self.free_list, self.free_length = free_list, self.base.length + 1
        return log.snapshot(self.free_length)

    cdef int end(self) except -1:
        """Undo whatever was not committed, and stop being the writer."""
        self.base = None
        try:
            if self.writer.depth:
                while self.writer.depth:
                    self.writer.rollback()
                self.pool.drop(dirty=True)  # a failed commit's, which the space has lost track of
                cut_to(self, self.size)
        finally:
            self.locks.unlock_writer()
        return 0

    cdef int acknowledge(self, Snapshot snapshot) except -1:
        """Wait for a logged commit's sync, which needs no lock and serves all earlier ones too."""
        cdef CommitLog log = snapshot.log
        if self.syncs_commits:
            try:
                sync_up_to(self, log.end.commits - len(log.records) + snapshot.length)
            except BaseException as error:
                raise unknown_outcome(self, error)
        log.shown = max(log.shown, snapshot.length)
        return 0

    cdef Snapshot checkpoint(
        self, bytes catalog, bytes catalog_changes, bint compacting, bint tables_changed
    ):
        """Commit by writing all pages in their places. A `catalog` of None is the stored one.

        With `compacting`, the free list is written anew and the log is given up.
        """
        cdef Writer writer = self.writer
        cdef Snapshot base = self.base
        check_may_commit(self)
        # One that only empties the log is no commit of the user's.
        commits = base.commits + (writer.space.changed or tables_changed or not base.length)
        free_list, self.free_list = self.free_list, None  # until success, only the file knows
        write_back(writer, base.log)
        meta = with_log(self, base.meta, compacting)._replace(
            version=FORMAT_VERSION, generation=commits, epoch=writer.space.epoch,
            catalog_changes=catalog_changes,
        )
        if catalog is not None:
            if not isinstance(meta.catalog, bytes):
                free_blob(writer, meta.catalog)
            large = len(catalog) > INLINE_CATALOG
            meta = meta._replace(
                catalog=write_blob(writer, PageType.CATALOG_PAGE, catalog) if large else catalog
            )
        grown_to = writer.space.pages
        meta = free_list.save(writer, meta, base.records, compacting)
        slot = self.snapshots.read_metas(True).next_slot(commits)  # one may be damaged by now
        cdef CommitLog log = CommitLog(self.pool, meta, slot, Pin(self.locks, meta.epoch))
        log.verified = base.log.verified or meta.log_page != base.meta.log_page
        writer.flush()
        if meta.pages < grown_to:
            cut_to(self, max(self.size, meta.pages * meta.page_size))
        if base.length and self.file.size() < meta.pages * meta.page_size:
            self.file.truncate(meta.pages * meta.page_size)  # its last pages lay only in the log
        # Whoever made the file may have died before its name was durable.
        sync(self, not base.meta.generation and os.path.isabs(self.file.name))
        self.synced = base.commits
        writer.end()
        try:
            self.snapshots.write_meta(meta, slot)
            self.file.sync()
        except OSError as error:
            raise unknown_outcome(self, error)
        self.written = self.synced = commits
        self.own_checkpoint = meta
        self.snapshots.log, self.quick_starts = log, 0
        self.free_list, self.free_log, self.free_length = free_list, log.records, 0
        return log.snapshot(0)

    def sync(self):
        """Make the commits of all handles durable."""
        if self.readonly:
            self.file.sync_if_able()
        else:
            written = self.written
            sync(self, False)
            self.synced = max(self.synced, written)

    cdef int sync_own(self) except -1:
        """Under `syncs_commits`, each commit does so itself, and has told of any failure."""
        if not (self.syncs_commits or self.file.inherited) and self.synced < self.written:
            try:
                sync_up_to(self, self.written)
            except BaseException:
                self.written = 0  # it is told once
                raise
        return 0

    cdef bint has_logged(self) except -1:
        """Whether a commit of this handle lies in the log, as far as it knows."""
        cdef CommitLog log = self.snapshots.log
        return self.refusal is None and log is not None and self.written > log.meta.generation

    def release_older(self):
        """Free what only the older meta page keeps. For the writer, before it changes anything.

        Returns whether both meta pages now describe the newest checkpoint.
        """
        # A damaged page is left for a checkpoint to replace, and in format 1 the two must differ.
        if not (self.metas.are_alike or self.metas.problems or self.base.meta.version == 1):
            copy_checkpoint(self, self.base.log)
            sync(self, False)
            self.snapshots.locked_metas = self.snapshots.read_metas(True)
            look_around(self, self.base, self.snapshots.locked_metas)
        return self.metas.are_alike

    def shorten_file(self):
        """Cut off what lies beyond the newest commit's pages. Only for the writer."""
        if self.file.size() > (size := self.base.pages * self.pool.page_size):
            self.size = size
            self.file.truncate(size)
            sync(self, False)


cdef int look_around(Pager pager, Snapshot snapshot, metas) except -1:
    """Catch up with the free pages of other handles' commits, and with who reads what."""
    cdef int64_t page_size = pager.pool.page_size
    pager.quick_starts, pager.size = 0, pager.file.size()
    if pager.size < snapshot.log.checkpoint_pages * page_size:
        raise damaged(pager.size // page_size, "it lies beyond the end of the file")
    free_list, pager.free_list = pager.free_list, None
    if (
        free_list is None or snapshot.log.records is not pager.free_log
        or not free_list.follow(snapshot.log.records[pager.free_length:snapshot.length])
    ):
        free_list = FreeList(pager.pool, snapshot)
    pager.locks.pins_changed = False
    commits, readers = sorted({meta.epoch for meta in metas.sound}), pager.locks.pinned_epochs()
    readers.difference_update(commits)
    free_list.space.reclaim(
        commits, sorted(readers), commits != pager.commit_epochs,
        not readers >= pager.reader_epochs,
    )
    pager.commit_epochs, pager.reader_epochs, pager.held_epochs = commits, readers, sorted(readers)
    pager.metas, pager.free_list, pager.writer.space = metas, free_list, free_list.space
    pager.free_log, pager.free_length = snapshot.log.records, snapshot.length
    if snapshot.log.end.commits < pager.written:  # damage has taken commits away
        pager.written = pager.synced = 0
    pager.quick_starts = QUICK_STARTS if snapshot.length else 0
    return 0


cdef bint older_keeps_much(Pager pager) except -1:
    cdef int64_t pages = pager.writer.space.pages_freed_by(pager.metas.newest.epoch)
    return pages >= max(LEAST_RELEASED, pager.writer.space.pages // RELEASED_SHARE)


cdef int check_may_commit(Pager pager) except -1:
    pager.check_writable()  # the sync of another thread may have failed meanwhile
    if pager.writer.space.epoch >= MAX_EPOCH:
        raise damaged(pager.base.log.slot, "this meta page leaves no epoch for another commit")
    return 0


cdef bint has_room(Pager pager, CommitLog log, Py_ssize_t blocks) except -1:
    """Whether the log is to take a record of so many blocks."""
    if log.end.blocks + blocks > log.capacity:
        pager.missing_blocks = blocks
        return False
    # A checkpoint replaces a damaged meta page, and makes the name of a new file durable.
    if pager.metas.problems or not log.meta.generation:
        return False
    # A handle that commits only once would gain nothing, since it ends with a checkpoint.
    if not (pager.written or log.records):
        return False
    if log.live_pages * pager.pool.page_size >= MOST_LOGGED_BYTES:
        return False
    if pager.writer.space.pages > log.checkpoint_pages + MOST_NEW_PAGES:
        return False
    if not log.verified:
        log.follow(pager.snapshots.file_for(log.meta), True)
    return log.verified


cdef int copy_checkpoint(Pager pager, CommitLog log) except -1:
    """Whoever wrote it may have died before its sync, and a power cut may tear the copy."""
    if pager.own_checkpoint is not log.meta:  # the number of a commit does not tell
        sync(pager, False)
        pager.synced = max(pager.synced, log.meta.generation)
    pager.snapshots.write_meta(log.meta, 1 - pager.metas.slot)
    return 0


cdef object with_log(Pager pager, meta, bint compacting):
    """`meta`, with the place of the log that is to follow the checkpoint."""
    cdef CommitLog log = pager.base.log
    if compacting:
        pager.small_commits = 0
        return log_space.without_log(pager.writer, meta)
    pages = meta.log_pages
    if pager.missing_blocks:
        pages = log_space.wanted_pages(meta, pager.small_commits, pager.missing_blocks)
    if pages == meta.log_pages and not log.is_untidy:
        return meta
    return log_space.with_new_log(pager.writer, pager.snapshots, meta, pages)


cdef int sync(Pager pager, bint with_name) except -1:
    try:
        pager.file.sync()
        if with_name:
            sync_folder(pager.file.name)
    except OSError:
        stop_writing(pager)
        raise
    return 0


cdef int sync_up_to(Pager pager, uint64_t commit) except -1:
    """While one thread syncs, others write their records, and the next sync serves them all."""
    if pager.synced >= commit:
        return 0
    with nogil:
        lock(&pager.sync_mutex)
    cdef uint64_t written = pager.written
    try:
        if pager.synced < commit:
            sync(pager, False)
            pager.synced = max(pager.synced, written)
    finally:
        unlock(&pager.sync_mutex)
    return 0


cdef int stop_writing(Pager pager) except -1:
    """The system's cache may hold what the disk has not, on which no other handle must build."""
    pager.refusal = STOPPED
    pager.snapshots.log = None
    pager.file.advise("DONTNEED")
    return 0


cdef object unknown_outcome(Pager pager, error):
    stop_writing(pager)
    if not isinstance(error, OSError):
        return error
    told = OSError(
        error.errno,
        f"{error.strerror}; the outcome of this commit is unknown: open the database again and "
        "look before you repeat it",
        pager.file.name,
    )
    told.__cause__ = error
    return told


cdef int cut_to(Pager pager, int64_t size) except -1:
    with suppress(OSError):  # what stays beyond the last page does no harm
        if pager.refusal is None and pager.file.size() > size:
            pager.file.truncate(size)
    return 0
