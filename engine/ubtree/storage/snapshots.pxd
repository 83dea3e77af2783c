from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.commit_log cimport CommitLog, Snapshot
from ubtree.storage.file cimport File


cdef class Snapshots:
    cdef Pool pool
    cdef object locks
    cdef File cached  # the file once more, through the system's cache; None until there is a log
    cdef CommitLog log  # the newest that is known
    cdef CommitLog settled  # the same, if it and `metas` showed no problem and are in the cache
    cdef object locked_metas  # as the writer last read them
    cdef object metas  # as any thread last read them
    cdef bytes raw_metas  # their bytes; None if they must be decoded again
    cdef bint publishing  # a meta page is being written by this handle
    cdef bint warned
    # If set, a gap in the log ends it with a warning even where durable commits lie beyond.
    cdef public bint accepts_gaps

    cpdef Snapshot newest(self, bint locked=*)
    cpdef File file_for(self, meta)
    cdef int write_meta(self, meta, int slot) except -1
    cdef int close(self) except -1
