from libc.stdint cimport uint64_t

from ubtree.catalog.state_map cimport StateMap


cdef class Block:
    # What undoing it goes back to. The outermost block has the last commit for that.
    cdef StateMap before
    cdef uint64_t epoch
    cdef int calls  # those in progress around it, which ending it need not wait for

    cdef bint ended  # its `__exit__` has run, or never will
    cdef bint doomed  # it is undone as soon as no call inside it is in progress
    cdef bint undone

    cdef uint64_t thread  # noted when it is undone; until then the session knows
    cdef object task  # a weak reference, or None if the block owns its thread
    cdef void* frame  # of the code that entered it; only ever compared
    cdef object code
    cdef int instruction
    cdef bint suspended  # its own thread or task has gone on to end a block around it

    cdef int bind_to_caller(self) except -1
    # These three leave it to the caller to compare the thread.
    cdef bint includes_caller(self) except -1
    cdef bint is_callers_own(self) except -1
    cdef bint is_running(self) except -1
