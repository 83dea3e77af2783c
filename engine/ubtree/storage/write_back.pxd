from ubtree.storage.commit_log cimport CommitLog
from ubtree.storage.writer cimport Writer


cdef int write_back(Writer writer, CommitLog log) except -1
