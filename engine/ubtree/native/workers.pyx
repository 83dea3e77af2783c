"""Threads: a queue that keeps many transfers in flight, and loops shared among the cores."""

from ubtree.native cimport (
    lock,
    mutex_init,
    processors,
    pthread_cond_broadcast,
    pthread_cond_init,
    pthread_cond_signal,
    pthread_cond_wait,
    pthread_join,
    start_thread,
    unlock,
)


cdef extern from *:
    """
    static __thread int ub_own_limit;
    #ifdef __GLIBC__
    #include <malloc.h>
    #else
    #define malloc_trim(padding) 0
    #endif
    """
    int malloc_trim(size_t padding) nogil
    int own_limit "ub_own_limit"


cdef void init_workers(Workers* workers, Handler handler, void* owner) noexcept nogil:
    mutex_init(&workers.mutex)
    pthread_cond_init(&workers.wake, NULL)
    workers.handler = handler
    workers.owner = owner


cdef void* serve(void* argument) noexcept nogil:
    cdef Workers* workers = <Workers*>argument
    cdef Job* job
    lock(&workers.mutex)
    while workers.first != NULL or not workers.stopping:
        job = workers.first
        if job == NULL:
            pthread_cond_wait(&workers.wake, &workers.mutex)
            continue
        workers.first = job.next
        workers.queued -= 1
        workers.idle -= 1
        unlock(&workers.mutex)
        workers.handler(workers.owner, job)
        lock(&workers.mutex)
        workers.idle += 1
    unlock(&workers.mutex)
    return NULL


cdef void submit(Workers* workers, Job* job) noexcept nogil:
    """Threads start as they are needed. If none can, the caller does the job itself."""
    lock(&workers.mutex)
    if workers.queued >= workers.idle and workers.started < MAX_WORKERS:
        if start_thread(&workers.threads[workers.started], serve, workers) == 0:
            workers.started += 1
            workers.idle += 1
    if workers.started == 0:
        unlock(&workers.mutex)
        workers.handler(workers.owner, job)
        return
    job.next = NULL
    if workers.first == NULL:
        workers.first = job
    else:
        workers.last.next = job
    workers.last = job
    workers.queued += 1
    unlock(&workers.mutex)
    pthread_cond_signal(&workers.wake)


cdef void stop_workers(Workers* workers) noexcept nogil:
    """Finish what is queued, then end the threads."""
    cdef int i
    lock(&workers.mutex)
    workers.stopping = True
    pthread_cond_broadcast(&workers.wake)
    unlock(&workers.mutex)
    for i in range(workers.started):
        pthread_join(workers.threads[i], NULL)
    workers.started = 0


cdef void* run_share(void* argument) noexcept nogil:
    cdef Share* share = <Share*>argument
    limit_threads(1)
    share.run(share.work, share.part, share.parts)
    return NULL


cdef void limit_threads(int threads) noexcept nogil:
    global own_limit
    own_limit = threads


cdef int most_threads() noexcept nogil:
    return own_limit or max(1, processors())


def thread_limit():
    """The most threads that the call in progress on this thread may compute on."""
    return most_threads()


def return_memory():
    """Give the system what threads have freed, which glibc keeps in a heap for each of them."""
    with nogil:
        malloc_trim(0)


cdef int threads_for(Py_ssize_t rows) noexcept nogil:
    """How many threads a loop over so many rows repays."""
    if rows < 32768:
        return 1
    return min(most_threads(), LOOP_THREADS)


cdef void start_loop(ParallelLoop* loop, Body run, void* work, int parts) noexcept nogil:
    cdef Share* share
    cdef int i
    loop.parts = parts
    for i in range(parts):
        share = &loop.shares[i]
        share.run, share.work, share.part, share.parts = run, work, i, parts
        share.started = i and start_thread(&share.thread, run_share, share) == 0


cdef void join_loop(ParallelLoop* loop) noexcept nogil:
    cdef int i
    for i in range(loop.parts):
        if loop.shares[i].started:
            pthread_join(loop.shares[i].thread, NULL)
        else:
            loop.shares[i].run(loop.shares[i].work, i, loop.parts)
    loop.parts = 0


cdef void in_parallel(Body run, void* work, int parts) noexcept nogil:
    cdef ParallelLoop loop
    if parts == 1:
        run(work, 0, 1)
    else:
        start_loop(&loop, run, work, parts)
        join_loop(&loop)
