from cpython.pythread cimport PyThread_get_thread_ident

from ubtree.catalog cimport Catalog
from ubtree.storage.pool cimport Pool
from ubtree.storage.writer cimport Writer


cdef class Session:
    cdef readonly object pager
    cdef readonly Pool pool
    cdef readonly Writer writer
    cdef readonly object path
    cdef readonly Py_ssize_t cache_size
    cdef double timeout

    cdef Catalog committed
    cdef readonly Catalog draft  # the open transaction's, or None
    cdef unsigned long owner  # its thread
    cdef object turn  # held by that thread
    cdef object queue  # held by the thread that is next
    cdef bint busy  # in a call that writes
    cdef public bint checkpoint  # the commit is to write the free list anew, changed or not

    cdef int active  # calls in progress, which the file must outlive
    cdef str closed  # why
    cdef bint forked
    cdef object __weakref__

    # Every call lies between these two. `enter` gives the tables as the calling thread sees them.
    cdef Catalog enter(self)
    cdef int leave(self) except -1


cdef inline bint owns_transaction(Session session) noexcept:
    return session.draft is not None and session.owner == <unsigned long>PyThread_get_thread_ident()


cdef class Transaction:
    cdef Session session
    cdef bint is_call
    cdef bint outermost
    cdef int depth  # 0 while not open
    cdef dict before

    cdef Catalog begin(self)
    cdef int end(self, bint succeeded) except -1
