from ubtree.native cimport pthread_cond_t, pthread_mutex_t, pthread_t


cdef enum:
    MAX_WORKERS = 24
    MAX_PARTS = 4

ctypedef void (*Handler)(void* owner, void* job) noexcept nogil
ctypedef void (*Part)(void* work, int part, int parts) noexcept nogil

# The first field of whatever is queued, so that queueing allocates nothing and cannot fail.
cdef struct Job:
    Job* next

cdef struct Workers:
    pthread_mutex_t mutex
    pthread_cond_t wake
    pthread_t threads[MAX_WORKERS]
    int started
    int idle
    int queued
    bint stopping
    Job* first
    Job* last
    Handler handler
    void* owner


cdef void init_workers(Workers* workers, Handler handler, void* owner) noexcept nogil
cdef void submit(Workers* workers, Job* job) noexcept nogil
cdef void stop_workers(Workers* workers) noexcept nogil

cdef int parts_for(Py_ssize_t rows) noexcept nogil
cdef void in_parallel(Part run, void* work, int parts) noexcept nogil
