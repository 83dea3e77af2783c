from libc.stdint cimport int64_t, uint64_t

from ubtree.native cimport pthread_mutex_t
from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.commit_log cimport CommitLog, Snapshot
from ubtree.storage.file cimport File
from ubtree.storage.locks cimport Locks
from ubtree.storage.snapshots cimport Snapshots
from ubtree.storage.writer cimport Writer


cdef class Pager:
    cdef readonly File file
    cdef readonly Locks locks
    cdef readonly Pool pool
    cdef readonly Writer writer
    cdef readonly Snapshots snapshots
    cdef public bint syncs_commits  # or else only checkpoints
    cdef bint readonly
    cdef str refusal  # why it cannot write

    cdef Snapshot base  # the commit that the transaction builds on; None outside one
    # The transaction's, and afterwards the last one's.
    cdef object metas
    cdef object free_list  # None if it must be read again
    cdef list free_log  # with `free_length`, the records of the commit that it describes
    cdef Py_ssize_t free_length
    cdef list commit_epochs  # those of the metas
    cdef set reader_epochs
    cdef list held_epochs  # the same, sorted
    cdef int quick_starts  # the next transactions that need not ask who is reading
    cdef int64_t size  # of the file when the transaction began
    cdef int64_t writes  # the writer's count at that time
    cdef Py_ssize_t missing_blocks  # those of its record, if the log had no room for it

    cdef int64_t small_commits  # less the large ones, since the file was opened or compacted
    cdef uint64_t written  # the number of this handle's last commit
    cdef uint64_t synced  # that of the last that it knows to be durable
    cdef object own_checkpoint  # the meta of the last one that it wrote and synced
    cdef pthread_mutex_t sync_mutex  # its holder may take the GIL

    cpdef close(self)
    cpdef check_writable(self)
    cdef Snapshot begin(self, double timeout)
    cdef Snapshot append(self, bytes catalog_changes)
    cdef Snapshot checkpoint(
        self, bytes catalog, bytes catalog_changes, bint compacting, bint tables_changed
    )
    cdef int end(self) except -1
    cdef int acknowledge(self, Snapshot snapshot) except -1
    cdef int sync_own(self) except -1
    cdef bint has_logged(self) except -1
