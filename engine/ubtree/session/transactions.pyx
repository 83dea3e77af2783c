"""What the threads and tasks of one handle share: its snapshot, its one transaction, and its end.

1. Only code that belongs to the innermost open block may write, so undoing a block never takes
   back a change that was made outside it.
2. A block commits only in turn: on its own thread, after all blocks and calls inside it. However
   else it ends, it is undone, with the blocks inside it.
3. Nothing is undone under a call in progress. The last such call does it as it leaves.

It is compiled so that Ctrl-C cannot fall between taking something and noting that it is taken.
"""

cimport cython
from libc.stdint cimport int64_t

from ubtree.catalog.state_map cimport StateMap
from ubtree.catalog.stored_form cimport encode_entries
from ubtree.catalog.tables cimport read_catalog
from ubtree.indexes.table_state cimport TableState
from ubtree.native.workers cimport limit_threads
from ubtree.storage.commit_log cimport Snapshot
from ubtree.storage.free_space cimport Space

import os
import threading
import time
import warnings
from contextlib import suppress
from time import monotonic

from ubtree.catalog import internal_tables
from ubtree.errors import Error, LockedError
from ubtree.storage.locks import Pin


cdef extern from *:
    """
    #if PY_VERSION_HEX < 0x030D0000
    #define Py_IsFinalizing _Py_IsFinalizing
    #endif
    static __thread uint64_t ub_thread_number;
    """
    bint Py_IsFinalizing()
    uint64_t thread_number "ub_thread_number"


cdef enum:
    MOST_LOGGED_TABLES = 1024
    # The shrinker hears of a commit that leaves so many pages free, and this part of the file.
    LEAST_FREE = 64
    FREE_SHARE = 5

cdef uint64_t threads_seen = 0

cdef str SEPARATOR = internal_tables.SEPARATOR  # before a table's name, it names its shadow

cdef str FORKED = (
    "the database was opened for writing before a fork; open it again in this process, "
    "or open it with readonly=True, which survives a fork"
)
cdef str OTHER_TASK = (
    "another asyncio task has a transaction open, and waiting for it would stop the event loop; "
    "let the tasks take turns with an asyncio.Lock, do not await inside `with db.transaction()`, "
    "or start this task inside that block to make it a part of it"
)
cdef str OUT_OF_TURN = (
    "a transaction must end in its own thread, after those inside it; this one was undone"
)
cdef str ABANDONED = (
    "a transaction was dropped, or left open in a generator or task that will not go on; "
    "all changes since it began were undone"
)
cdef str ORPHANED = "this transaction was undone, because one around it ended first"


@cython.final
cdef class Session:
    """As a context manager, it brackets a call that only reads, and gives the catalog."""

    def __init__(
        self, Pager pager not None, path, Py_ssize_t cache_size, double timeout, reopen=None,
        first=None,
    ):
        """`first` gives the commit to start at, if that is not the newest."""
        self.pager = pager
        self.pool = pager.pool
        self.writer = pager.writer
        self.path = path
        self.cache_size = cache_size
        self.timeout = timeout
        self.reopen = reopen
        self.turn = threading.Lock()
        self.queue = threading.Lock()
        self.blocks, self.orphans = [], []
        try:
            snapshot = pager.snapshots.newest() if first is None else first()
            self.committed = read_catalog(self.pool, snapshot)
        except BaseException:
            self.close()
            raise

    cdef Catalog enter(self):
        if self.closed is None and self.pool.file.inherited:
            reopen_in_child(self)
        if self.closed is not None:
            raise ValueError(self.closed)
        limit_threads(self.threads)
        cdef bint is_owner = count_call(self)
        if not (is_owner or self.auto_refresh):
            return self.committed
        try:
            if not is_owner:
                move_to_newest(self)
                return self.committed
            if self.scans_ended and self.calls == 1:
                self.scans_ended = False
                self.writer.release_scans()
            return callers_view(self)
        except BaseException:
            self.leave()
            raise

    cdef int leave(self) except -1:
        if self.calls and self.owner == this_thread():
            self.calls -= 1
        try:
            while self.undo_due and undo_doomed(self):
                pass
        finally:
            self.active -= 1
            if self.closed is not None and not self.active:
                close_file(self)
        return 0

    cdef void take_over(self) noexcept:
        if self.owner:
            self.owner = this_thread()

    def __enter__(self):
        return self.enter()

    def __exit__(self, *_):
        self.leave()

    def close(self):
        """Calls in progress on other threads finish first; the last one closes the file."""
        if self.closed is None:
            self.closed = "the database is closed"
            count_call(self)
            if self.blocks:
                (<Block>self.blocks[0]).doomed = self.undo_due = True
            try:
                self.pager.sync_own()
            finally:
                self.leave()

    @property
    def snapshot(self):
        """The commit that the handle reads, or that its transaction builds on."""
        return self.committed.snapshot

    @property
    def in_transaction(self):
        with self:
            return depth_of_caller(self) > 0

    @property
    def folder(self):
        """Where temporary files go."""
        return None if self.path is None else os.path.dirname(self.path)

    def sync(self):
        with self:
            self.pager.sync()

    def refresh(self):
        with self:
            if not depth_of_caller(self):
                move_to_newest(self)

    def freeze(self):
        """Inside a transaction, a pin that keeps the pages that the caller sees; else None."""
        cdef Py_ssize_t depth = depth_of_caller(self)
        if not depth:
            return None
        if depth == len(self.blocks):
            pin = Pin(self.pager.locks, self.writer.space.epoch)
        else:
            pin = Pin(self.pager.locks, (<Block>self.blocks[depth]).epoch)
        self.writer.freeze(pin)
        return pin

    def freeze_for(self, uint64_t thread):
        """The tables as a `thread_identity` sees them, and their `freeze`, from any thread.

        Call it inside the session, in the context of that thread. A call in which that thread is
        writing does not show, and the end of any other is waited for.
        """
        cdef Py_ssize_t depth
        cdef Block block
        deadline = monotonic() + self.timeout
        while depth := depth_of(self, thread):
            depth = min(depth, len(self.blocks) - self.busy)
            if not depth:
                break
            draft, block = self.draft, self.blocks[min(depth, len(self.blocks) - 1)]
            is_latest, count = depth == len(self.blocks), len(self.blocks)
            # Pinning and making objects may let the owner go on, so all is checked again after.
            pin = Pin(self.pager.locks, self.writer.space.epoch if is_latest else block.epoch)
            catalog = Catalog(self.pool, draft.snapshot, StateMap({}))
            if (
                self.draft is draft and len(self.blocks) == count and not block.ended
                and (not is_latest or pin.epoch == self.writer.space.epoch)
                and not (is_latest and self.calls and thread != this_thread())
            ):
                catalog.tables.become(draft.tables if is_latest else block.before)
                self.writer.freeze(pin)
                return catalog, pin
            if monotonic() > deadline:
                raise LockedError("the thread whose transaction is to be read is inside a call")
            time.sleep(0.0002)
        return self.committed, None

    def release(self, pin):
        """End a `freeze`, on any thread. The transaction's next call frees the pages."""
        pin.release()
        self.scans_ended = True

    def change(self):
        """The transaction of one call that writes."""
        return Transaction(self, CALL)

    def checkpoint_if_idle(self, work):
        """Between transactions, for a call in progress: a checkpoint of what `work(draft)` does.

        There is none if that returns False. It never waits, but raises `LockedError`.
        """
        if self.waiting or not self.turn.acquire(False):
            raise LockedError("another thread is writing to the database")
        try:
            draft = become_writer(self, 0).draft()
            self.checkpoint, self.compacting = True, False
            if is_wanted := work(draft):
                commit(self, draft, draft.tables.differences(draft.base))
        finally:
            stop(self)
        return is_wanted

    def transaction(self, bint whole_thread=False):
        """One that stays open between calls. With `whole_thread`, tasks are not told apart."""
        return Transaction(self, THREAD if whole_thread else TASK)


cdef inline uint64_t this_thread() noexcept:
    """Never 0, and unlike a thread's identifier never given to a later thread."""
    global thread_number, threads_seen
    if not thread_number:
        threads_seen += 1
        thread_number = threads_seen
    return thread_number


def thread_identity():
    return this_thread()


cdef inline bint includes_caller(Block block) except -1:
    return block.task is None or block.includes_caller()


cdef inline bint count_call(Session session) noexcept:
    """The counterpart of `leave`. Returns whether this thread has the transaction."""
    session.active += 1
    if session.owner and session.owner == this_thread():
        session.calls += 1
        return True
    return False


cdef inline Py_ssize_t depth_of_caller(Session session) except -1:
    """The number of open blocks up to the innermost one that the caller belongs to."""
    return depth_of(session, this_thread())


cdef inline Py_ssize_t depth_of(Session session, uint64_t thread) except -1:
    if session.owner != thread:
        return 0
    cdef Py_ssize_t depth = len(session.blocks)
    while depth and not includes_caller(<Block>session.blocks[depth - 1]):
        depth -= 1
    return depth


cdef inline Catalog callers_view(Session session):
    """The changes of another task's block are hidden, even where that is only a savepoint."""
    cdef Py_ssize_t depth = depth_of_caller(session)
    if not depth:
        return session.committed
    if depth == len(session.blocks):
        return session.draft
    return Catalog(session.pool, session.draft.snapshot, (<Block>session.blocks[depth]).before)


cdef bint owns_transaction(Session session) except -1:
    if session.owner != this_thread() or session.orphans or session.undo_due:
        return False
    cdef Block block = session.blocks[len(session.blocks) - 1]
    # In a task, asking may run Python code, and so let another thread end the block.
    return includes_caller(block) and not block.undone


cdef int move_to_newest(Session session) except -1:
    cdef Snapshot newest = session.pager.snapshots.newest(), known = session.committed.snapshot
    if newest.log is not known.log or newest.length > known.length:
        adopt(session, read_catalog(session.pool, newest, session.committed))
    return 0


cdef int adopt(Session session, Catalog catalog) except -1:
    """A refresh that overlaps a commit on another thread must not go back behind it."""
    if catalog.snapshot.epoch >= session.committed.snapshot.epoch:
        session.committed = catalog
    return 0


cdef int reopen_in_child(Session session) except -1:
    """Threads need no lock for this: each opens the file, and the first to finish wins."""
    if session.reopen is None:
        raise ValueError(FORKED)
    cdef Pager pager = session.reopen()
    cdef Pool pool = pager.pool
    try:
        catalog, writer = read_catalog(pool, pager.snapshots.newest()), pager.writer
        pool.absorb(session.pool)
        if session.closed is None and session.pool.file.inherited:
            inherited = session.pager, session.committed  # they go only when all is replaced
            session.pager, session.pool, session.writer = pager, pool, writer
            session.committed = catalog
            del inherited
    finally:
        if session.pager is not pager:
            pager.close()
    return 0


@cython.final
@cython.no_gc  # so that its session is still whole when it is dropped
cdef class Transaction:
    """All changes inside commit together or not at all. Inside another, it is a savepoint."""

    def __cinit__(self, Session session not None, Scope scope=CALLS):
        self.session = session
        self.scope = scope

    def __dealloc__(self):
        """Nothing can end it any more, and it would swallow every later change of its thread."""
        if self.block is not None and not Py_IsFinalizing():
            abandon(self.session, self.block, self.scope)

    def __enter__(self):
        catalog = self.begin()
        return catalog if self.scope == CALL else None

    def __exit__(self, error_type, *_):
        if error_type is GeneratorExit and self.block is not None:
            block, self.block = self.block, None
            abandon(self.session, block, self.scope)
        else:
            self.end(error_type is None)

    cdef Catalog begin(self):
        cdef Session session = self.session
        if self.block is not None:
            raise Error("this transaction is already open")
        cdef Block block = Block.__new__(Block)
        cdef bint outermost
        session.enter()
        try:
            outermost = session.owner != this_thread()
            check_may_write(session, outermost)
            if self.scope == TASK:
                block.bind_to_caller()
            if outermost:
                start(session, block)
            else:
                block.before, block.calls = session.draft.tables.copy(), session.calls - 1
                block.epoch = session.writer.savepoint()
                session.blocks.append(block)
        except BaseException:
            block.ended = True
            session.leave()
            raise
        self.block, catalog = block, session.draft
        session.busy = self.scope == CALL
        if stays_open(self.scope):
            session.leave()
        return catalog

    cdef int end(self, bint succeeded) except -1:
        block, self.block = self.block, None
        if block is not None:
            return end_block(self.session, block, self.scope, succeeded)
        if succeeded:
            raise Error("this transaction is not open")
        return 0


cdef inline bint stays_open(Scope scope) noexcept:
    """The other scopes count as a call in progress from their start to their end."""
    return scope == THREAD or scope == TASK


cdef int check_may_write(Session session, bint outermost) except -1:
    cdef Block orphan
    for orphan in session.orphans:
        if orphan.thread == this_thread() and orphan.is_running():
            raise Error(f"{ORPHANED}; leave its block before you write again")
    if outermost:
        return 0
    if depth_of_caller(session) < len(session.blocks):
        raise LockedError(OTHER_TASK)
    if session.busy:
        raise Error("the database cannot be changed from inside a call that changes it")
    if session.undo_due:
        raise Error(ORPHANED)
    return 0


cdef int end_block(Session session, Block block, Scope scope, bint succeeded) except -1:
    """A block that did not succeed raises nothing, so as not to hide the cause."""
    if stays_open(scope):
        count_call(session)
    elif scope == CALL:
        session.busy = False
    block.ended = True
    try:
        if session.pool.file.inherited:
            problem = ValueError(f"{FORKED}; the transaction was not committed")
        elif succeeded and is_in_turn(session, block):
            return keep_innermost(session)
        else:
            problem = give_up(session, block)
    finally:
        session.leave()
    if succeeded:
        raise problem
    return 0


cdef int abandon(Session session, Block block, Scope scope) except -1:
    """No exception tells of this undoing, though code outside a generator may have had a share."""
    cdef bint loses_changes = (
        scope == TASK
        and not (block.undone or session.pool.file.inherited)
        and session.draft.tables.differences(
            session.draft.base if block.before is None else block.before
        )
    )
    end_block(session, block, scope, False)
    if loses_changes:
        warnings.warn(ABANDONED, RuntimeWarning)
    return 0


cdef bint is_in_turn(Session session, Block block) noexcept:
    return (
        session.owner == this_thread()
        and session.blocks[len(session.blocks) - 1] is block
        and session.calls <= block.calls + 1
        and not session.undo_due
    )


cdef object give_up(Session session, Block block):
    """Have the block undone, and return the error for a caller who expected it to commit."""
    cdef bint orphaned = block.undone or session.undo_due
    cdef Block inner
    if block.undone:
        session.orphans = [inner for inner in session.orphans if not inner.ended]
    else:
        block.doomed = session.undo_due = True
        if session.owner == this_thread():
            for inner in session.blocks[session.blocks.index(block) + 1:]:
                inner.suspended = inner.is_callers_own()
    if session.closed is not None:
        return ValueError(f"{session.closed}, and the transaction was not committed")
    return Error(ORPHANED if orphaned else OUT_OF_TURN)


cdef int keep_innermost(Session session) except -1:
    cdef Block block
    if len(session.blocks) == 1:
        return finish(session)
    block = session.blocks.pop()
    block.before = None
    session.writer.release()
    return 0


cdef bint undo_doomed(Session session) except -1:
    """Undo the innermost block, if it is or lies in a doomed one that has no call in progress."""
    cdef Block block
    cdef bint waiting = False
    if session.pool.file.inherited:
        return False
    for block in session.blocks:
        if block.doomed and session.calls <= block.calls:
            break
        waiting |= block.doomed
    else:
        session.undo_due = waiting
        return False
    block = session.blocks[len(session.blocks) - 1]
    block.undone, block.thread = True, session.owner
    if not block.ended:
        session.orphans.append(block)
    if len(session.blocks) == 1:
        disown(session)
        stop(session)
        return False
    session.blocks.pop()
    session.calls += 1  # a finalizer that ends a block meanwhile has to wait
    try:
        session.draft.tables, block.before = block.before, None
        session.writer.rollback()
    finally:
        session.calls -= 1
    return True


cdef int start(Session session, Block block) except -1:
    session.pager.check_writable()
    cdef double timeout = session.timeout
    # Without the queue, a busy thread would take the turn again before one that waits wakes up.
    if session.waiting or not session.turn.acquire(False):
        timeout = wait_in_queue(session)
    try:
        draft = become_writer(session, timeout).draft()
        if session.closed is not None:
            raise ValueError(session.closed)
        session.blocks.append(block)
    except BaseException:
        stop(session)
        raise
    session.draft, session.owner, session.calls = draft, this_thread(), 1
    session.checkpoint = session.compacting = False
    session.skips_upkeep = session.upkeep is None
    return 0


cdef double wait_in_queue(Session session) except? -1:
    """Take the turn, and return the time that is left."""
    cdef double deadline = monotonic() + session.timeout
    session.waiting += 1
    try:
        wait_for(session.queue, deadline)
        try:
            wait_for(session.turn, deadline)
        finally:
            session.queue.release()
    finally:
        session.waiting -= 1
    return deadline - monotonic()


cdef int wait_for(lock, double deadline) except -1:
    if not lock.acquire(False):
        if not lock.acquire(True, min(max(0, deadline - monotonic()), threading.TIMEOUT_MAX)):
            raise LockedError(
                "another thread is writing to the database; a transaction does not extend to "
                "other threads, such as those of asyncio.to_thread"
            )
    return 0


cdef Catalog become_writer(Session session, double timeout):
    """For the thread whose turn it is. `stop` must follow, even if it fails."""
    cdef Snapshot snapshot = session.pager.begin(timeout)
    known = session.committed if session.unsynced is None else session.unsynced
    session.committed = read_catalog(session.pool, snapshot, known)
    return session.committed


cdef int finish(Session session) except -1:
    """Commit, and then give free space back if there is much."""
    cdef Catalog draft = session.draft
    cdef Space space = session.writer.space
    cdef int64_t taken = space.taken_count, freed = space.retired_pages()
    cdef int64_t free = space.ready_pages + freed
    if (
        not freed or free < max(LEAST_FREE, space.pages // FREE_SHARE)
        or session.shrinker is None or session.compacting or session.skips_upkeep
    ):
        return commit_with_upkeep(session)
    cdef bint has_scans = False
    for pin in session.writer.scans:
        has_scans |= not pin.released
    commit_with_upkeep(session)
    if not has_scans:  # the call still has its draft, which would pin the pages that move
        draft.snapshot = None
    try:
        session.shrinker.after_commit(session, taken, freed, free)
    finally:
        if not has_scans:
            draft.snapshot = session.committed.snapshot
    return 0


cdef int commit_with_upkeep(Session session) except -1:
    cdef Catalog draft = session.draft, logged = None
    cdef dict added = None
    disown(session)
    try:
        try:
            if (
                session.writer.space.changed or session.checkpoint or session.compacting
                or draft.tables.differences(draft.base)  # a table's name is in no page
            ):
                added = {}
                logged = commit_changes(session, draft, added)
            else:
                session.writer.end()
        except Exception as error:
            session.pager.end()
            retreat(session, error, draft.tables.differences(draft.base))
            raise
        finally:
            session.pager.end()
        if added:  # it keeps the turn, or among busy threads no step might ever get one
            acknowledge(session, logged)
            return take_step(session, added)
    finally:
        session.turn.release()
    return acknowledge(session, logged)


cdef int acknowledge(Session session, Catalog logged) except -1:
    if logged is not None:
        try:
            session.pager.acknowledge(logged.snapshot)
            adopt(session, logged)
        finally:
            if session.unsynced is logged:
                session.unsynced = None
    return 0


cdef Catalog commit_changes(Session session, Catalog draft, dict added):
    """As `commit`. `added` gets the tables that are in need of upkeep, with their new rows."""
    cdef Catalog base = session.committed
    cdef TableState state, before
    cdef bint has_shadows = False, has_shadow
    session.writer.release_scans()
    if session.before_growth is not None and session.writer.space.pages > base.snapshot.pages:
        if session.writer.space.ready_pages:
            session.before_growth(session, draft, base)
    changed = draft.tables.differences(base.tables)
    for name in changed:
        state, before = draft.tables.get(name), base.tables.get(name)
        has_shadow = draft.tables.get(SEPARATOR + <str>name) is not None
        has_shadows |= has_shadow
        if state is None or session.skips_upkeep or (<str>name).startswith(SEPARATOR):
            continue
        if has_shadow or draft.state(name).needs_upkeep(before):
            added[name] = max(0, state.added - (0 if before is None else before.added))
    if not has_shadows:
        return commit(session, draft, changed)
    try:  # nothing may change a table after this
        session.draft = draft
        session.upkeep.follow(session, base, changed)
        return commit(session, draft, draft.tables.differences(base.tables))
    finally:
        session.draft = None


cdef int take_step(Session session, dict added) except -1:
    try:
        commit_own(session, session.upkeep.step, added)
    except LockedError:
        pass
    except Exception as error:
        retreat(session, error, list(added))
        session.upkeep.report(error)
    return 0


cdef int retreat(Session session, error, list names) except -1:
    """Drop the shadows that may have caused a failure, and let later commits have their room."""
    with suppress(Exception):
        if doomed := session.upkeep.pause(session.committed, error, names):
            commit_own(session, session.upkeep.give_up, doomed)
            for _ in range(2):  # until neither meta page leads to them
                commit_own(session, None, None)
    return 0


cdef int commit_own(Session session, work, argument) except -1:
    """A transaction of the engine's, in the caller's turn. Without `work`, a bare checkpoint."""
    cdef Catalog draft, logged = None
    try:
        session.draft = draft = become_writer(session, 0).draft()
        session.checkpoint, session.compacting = work is None, False
        if work is not None:
            work(session, argument)
        if (changed := draft.tables.differences(draft.base)) or session.checkpoint:
            logged = commit(session, draft, changed)
    finally:
        session.draft = None
        session.pager.end()
    return acknowledge(session, logged)


cdef Catalog commit(Session session, Catalog draft, list changed):
    """Returns the commit if it was logged, and so has yet to be acknowledged."""
    cdef Catalog base = session.committed
    cdef Snapshot snapshot = None
    cdef Catalog catalog = base.followed_by(draft.tables, changed)
    if not (session.checkpoint or session.compacting or len(changed) > MOST_LOGGED_TABLES):
        snapshot = session.pager.append(encode_entries(draft.tables, changed))
    if snapshot is not None:
        catalog.snapshot, session.unsynced = snapshot, catalog
        return catalog
    whole, changes = catalog.for_checkpoint(session.compacting)
    catalog.snapshot = session.pager.checkpoint(whole, changes, session.compacting, bool(changed))
    session.committed, session.unsynced = catalog, None
    return None


cdef int disown(Session session) except -1:
    """From here, no call joins the transaction, and `stop` must follow."""
    session.owner = session.calls = 0
    session.undo_due = False
    del session.blocks[:]
    session.draft = None
    return 0


cdef int stop(Session session) except -1:
    """Undo whatever was not committed, and stop being the writer."""
    try:
        session.pager.end()
    finally:
        session.turn.release()
    return 0


cdef int close_file(Session session) except -1:
    """A handle that has logged commits empties the log first, if no other is writing.

    That only spares the next handle some work, so it may fail. The file is not closed through
    Python code, where Ctrl-C could leave it open and locked.
    """
    session.active += 1  # a block that ends meanwhile must not close it under the checkpoint
    try:
        if not session.pool.file.inherited and session.pager.has_logged():
            session.pager.sync_own()
            if session.turn.acquire(False):
                with suppress(OSError, Error):
                    empty_log(session)
    finally:
        try:
            session.pager.close()
        finally:
            session.active -= 1
    return 0


cdef int empty_log(Session session) except -1:
    try:
        draft = become_writer(session, 0).draft()
        session.checkpoint, session.compacting = True, False
        if draft.snapshot.length:
            commit(session, draft, [])
    finally:
        stop(session)
    return 0
