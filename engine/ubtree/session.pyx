"""What the threads of one handle share: its snapshot, its one transaction, and its end.

It is compiled so that Ctrl-C cannot fall between taking something and noting that it is taken.
"""

cimport cython

import os
import threading
import time
import weakref

from ubtree.catalog import read_catalog
from ubtree.errors import Error, LockedError
from ubtree.storage.locks import Pin
from ubtree.storage.pager import Snapshot
from ubtree.storage.pool import notice_fork

cdef object sessions = weakref.WeakSet()


@cython.final
cdef class Session:
    """As a context manager, it brackets a call that only reads, and gives the catalog."""

    def __init__(self, pager, path, Py_ssize_t cache_size, double timeout):
        self.pager = pager
        self.pool = pager.pool
        self.writer = pager.writer
        self.path = path
        self.cache_size = cache_size
        self.timeout = timeout
        self.turn = threading.Lock()
        self.queue = threading.Lock()
        sessions.add(self)
        try:
            self.committed = read_catalog(self.pool, pager.snapshot())
        except BaseException:
            self.close()
            raise

    cdef Catalog enter(self):
        if self.closed is not None:
            raise ValueError(self.closed)
        self.active += 1
        return self.draft if owns_transaction(self) else self.committed

    cdef int leave(self) except -1:
        self.active -= 1
        if self.closed is not None and not self.active and not self.forked:
            # Not through Python code, where Ctrl-C could leave the file open and locked.
            self.pool.close()
            self.pager.locks.close()
        return 0

    def __enter__(self):
        return self.enter()

    def __exit__(self, *_):
        self.leave()

    def close(self):
        """Calls in progress on other threads finish first; the last one closes the file."""
        if self.closed is None:
            self.closed = "the database is closed"
            self.active += 1
            self.leave()

    @property
    def snapshot(self):
        """The commit that the handle reads, or that its transaction builds on."""
        return self.committed.snapshot

    @property
    def in_transaction(self):
        return owns_transaction(self)

    @property
    def folder(self):
        """Where temporary files go."""
        return None if self.path is None else os.path.dirname(self.path)

    def refresh(self):
        with self:
            if not owns_transaction(self):
                adopt(self, read_catalog(self.pool, self.pager.snapshot(), self.committed))

    def freeze(self):
        """Inside a transaction, a pin that keeps its pages as they are now; else None."""
        if not owns_transaction(self):
            return None
        pin = Pin(self.pager.locks, self.writer.space.epoch)
        self.writer.freeze(pin)
        return pin

    def change(self):
        """The transaction of one call that writes."""
        return Transaction(self, True)


cdef int adopt(Session session, Catalog catalog) except -1:
    """A refresh that overlaps a commit on another thread must not go back behind it."""
    if catalog.snapshot.meta.epoch >= session.committed.snapshot.meta.epoch:
        session.committed = catalog
    return 0


def abandon_all():
    cdef Session session
    notice_fork()
    for session in sessions:
        if session.closed is None or session.active:
            session.closed = "the database was opened before a fork; open it again in this process"
            session.forked = True
            session.pool.file.close()


os.register_at_fork(after_in_child=abandon_all)


@cython.final
cdef class Transaction:
    """All changes inside commit together or not at all. Inside another, it is a savepoint."""

    def __cinit__(self, Session session not None, bint is_call=False):
        self.session = session
        self.is_call = is_call

    def __enter__(self):
        catalog = self.begin()
        return catalog if self.is_call else None

    def __exit__(self, error_type, *_):
        self.end(error_type is None)

    cdef Catalog begin(self):
        cdef Session session = self.session
        if self.depth:
            raise Error("this transaction is already open")
        session.enter()
        try:
            self.outermost = not owns_transaction(session)
            if self.outermost:
                start(session)
            elif session.busy:
                raise Error("the database cannot be changed from inside a call that changes it")
            else:
                self.before = session.draft.tables.copy()
                session.writer.savepoint()
        except BaseException:
            session.leave()
            raise
        self.depth = session.writer.depth
        session.busy = self.is_call
        return session.draft

    cdef int end(self, bint succeeded) except -1:
        cdef Session session = self.session
        if not session.forked and (
            not owns_transaction(session) or session.writer.depth != self.depth
        ):
            raise Error("a transaction must end in its own thread, after those inside it")
        self.depth = 0
        session.busy = False
        cdef bint too_late = succeeded and session.closed is not None
        try:
            if session.forked:
                pass
            elif self.outermost:
                finish(session, succeeded and not too_late)
            elif succeeded and not too_late:
                session.writer.release()
            else:
                session.draft.tables = self.before
                session.writer.rollback()
            if too_late:
                raise ValueError(f"{session.closed}, and the transaction was not committed")
        finally:
            self.before = None
            session.leave()
        return 0


cdef int start(Session session) except -1:
    pager = session.pager
    pager.check_writable()
    deadline = time.monotonic() + session.timeout
    # Without the queue, a busy thread would take the turn again before one that waits wakes up.
    wait_for(session.queue, deadline)
    try:
        wait_for(session.turn, deadline)
    finally:
        session.queue.release()
    try:
        meta = pager.begin(deadline - time.monotonic())
        if meta != session.committed.snapshot.meta:
            snapshot = Snapshot(meta, Pin(pager.locks, meta.epoch))
            session.committed = read_catalog(session.pool, snapshot, session.committed)
        session.owner = PyThread_get_thread_ident()
        session.checkpoint = False
        session.draft = Catalog(
            session.pool, session.committed.snapshot, session.committed.tables.copy()
        )
    except BaseException:
        stop(session)
        raise
    return 0


cdef int wait_for(lock, double deadline) except -1:
    if not lock.acquire(False):
        if not lock.acquire(True, min(max(0, deadline - time.monotonic()), threading.TIMEOUT_MAX)):
            raise LockedError("another thread is writing to the database")
    return 0


cdef int finish(Session session, bint commit) except -1:
    cdef Catalog draft = session.draft
    try:
        if commit and (session.writer.space.changed or session.checkpoint):
            snapshot = session.pager.commit(draft.to_bytes(), session.checkpoint)
            session.committed = Catalog(session.pool, snapshot, draft.tables)
        elif commit:
            session.writer.end()
    finally:
        stop(session)
    return 0


cdef int stop(Session session) except -1:
    """Undo whatever was not committed, and stop being the writer."""
    session.draft = None
    try:
        if session.writer.depth:
            while session.writer.depth:
                session.writer.rollback()
            session.pool.drop(dirty=True)  # a failed commit's, which the space has lost track of
            session.pager.cut_back()
    finally:
        try:
            session.pager.locks.unlock_writer()
        finally:
            session.turn.release()
    return 0
