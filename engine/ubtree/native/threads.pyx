"""Running the parts of one call on several cores, when those parts may raise.

A thread ends with the call that started it, so none is left for a fork or an exit to meet. The
wait for them cannot be interrupted, since they use the caller's pages.
"""

from cpython.ref cimport PyObject
from libc.stdlib cimport free

from ubtree.native cimport pthread_join, pthread_t, resize, start_thread
from ubtree.native.workers cimport limit_threads, most_threads


cdef extern from *:
    """
    #if PY_VERSION_HEX < 0x030D0000
    #define Py_IsFinalizing _Py_IsFinalizing
    #endif
    """
    bint Py_IsFinalizing()


cdef class Task:
    cdef object work
    cdef object error

    cdef void run(self) noexcept:
        limit_threads(1)
        try:
            self.work()
        except BaseException as error:
            self.error = error


cdef void* run_task(void* task) noexcept nogil:
    with gil:
        (<Task>task).run()
    return NULL


def run_together(works):
    """Call each, the first on this thread, and raise the first one's error. They should let go of
    the GIL. Where no thread can be started, they run in turn."""
    cdef Py_ssize_t started = 0, i
    cdef pthread_t* threads = NULL
    cdef int limit = most_threads()
    cdef Task task
    cdef list tasks = []
    for work in works:
        task = Task.__new__(Task)
        task.work = work
        tasks.append(task)
    resize(&threads, (len(tasks) + 1) * sizeof(pthread_t))
    while started + 1 < len(tasks) and not Py_IsFinalizing():
        if start_thread(&threads[started], run_task, <PyObject*>tasks[started + 1]):
            break
        started += 1
    for i in range(len(tasks)):
        if not 0 < i <= started:
            (<Task>tasks[i]).run()
    limit_threads(limit)
    with nogil:
        for i in range(started):
            pthread_join(threads[i], NULL)
    free(threads)
    errors = [task.error for task in tasks if task.error is not None]
    if errors:
        raise errors[0]
