from ubtree.native cimport pthread_cond_t, pthread_mutex_t, pthread_t


cdef enum:
    MAX_WORKERS = 24
    LOOP_THREADS = 4

ctypedef void (*Handler)(void* owner, void* job) noexcept nogil
ctypedef void (*Body)(void* work, int part, int parts) noexcept nogil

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

cdef struct Share:
    Body run
    void* work
    int part
    int parts
    bint started
    pthread_t thread

# A loop whose first part is left for the thread that started the others.
cdef struct ParallelLoop:
    Share shares[LOOP_THREADS]
    int parts  # 0 when it has ended


cdef void init_workers(Workers* workers, Handler handler, void* owner) noexcept nogil
cdef void submit(Workers* workers, Job* job) noexcept nogil
cdef void stop_workers(Workers* workers) noexcept nogil

# For the calls of this thread from now on; 0 means the cores that the process may use.
cdef void limit_threads(int threads) noexcept nogil
cdef int most_threads() noexcept nogil
cdef int threads_for(Py_ssize_t rows) noexcept nogil
cdef void start_loop(ParallelLoop* loop, Body run, void* work, int parts) noexcept nogil
cdef void join_loop(ParallelLoop* loop) noexcept nogil
cdef void in_parallel(Body run, void* work, int parts) noexcept nogil
