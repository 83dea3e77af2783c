from libc.stdint cimport uint64_t

from ubtree.catalog.tables cimport Catalog
from ubtree.session.transaction_blocks cimport Block
from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.pager cimport Pager
from ubtree.storage.writer cimport Writer


cdef class Session:
    cdef readonly Pager pager
    cdef readonly Pool pool
    cdef readonly Writer writer
    cdef readonly object path
    cdef readonly Py_ssize_t cache_size
    cdef public int threads  # the most that one call computes on; 0 for all cores
    # None, or called with the session, the draft and the last commit's catalog before a commit that
    # grows the file. It may change the draft.
    cdef public object before_growth
    cdef public object upkeep  # None, or what keeps the tables in order: see write/upkeep.py
    # None, or a `Shrinker`, which hears of commits that leave much of the file free.
    cdef public object shrinker
    cdef public bint auto_refresh
    cdef double timeout
    cdef object reopen  # gives a forked child a pager of its own; None if it is to have none

    cdef Catalog committed
    cdef Catalog unsynced  # a later commit of this handle that awaits its sync, or None
    cdef readonly Catalog draft  # the open transaction's, or None
    cdef uint64_t owner  # its thread, or 0
    cdef object turn  # held for that thread
    cdef object queue  # held by the thread that is next
    cdef int waiting  # the threads that hold or want it
    cdef list blocks  # the transaction, and then its savepoints
    cdef list orphans  # blocks that were undone with one around them, and have yet to end
    cdef int calls  # those in progress on the owner's thread, which the draft must outlive
    cdef bint busy  # in a call that writes
    cdef bint undo_due  # some block is doomed
    cdef bint scans_ended
    cdef public bint skips_upkeep  # no step follows this transaction
    cdef public bint checkpoint  # the commit is to be one, even if nothing has changed
    cdef public bint compacting  # also to write the free list and catalog anew, and drop the log

    cdef int active  # calls in progress, which the file must outlive
    cdef str closed  # why

    # Every call lies between these two. `enter` gives the tables as the caller sees them.
    cdef Catalog enter(self)
    cdef int leave(self) except -1
    # Make the open transaction the calling thread's. No call may be in progress on another.
    cdef void take_over(self) noexcept


# Whether the caller's changes go straight into the innermost open block.
cdef bint owns_transaction(Session session) except -1


cdef enum Scope:
    CALL  # one call that writes, inside which nothing else may
    CALLS  # several, made by one function of the library
    THREAD  # it stays open between calls, and owns its thread
    TASK  # the same, but in an asyncio task it owns only that task and those started inside it


cdef class Transaction:
    cdef Session session
    cdef Scope scope
    cdef Block block  # None while not open

    cdef Catalog begin(self)
    cdef int end(self, bint succeeded) except -1
