from libc.stdint cimport int64_t

from ubtree.storage.file cimport File
from ubtree.storage.frames cimport Frame, Frames
from ubtree.storage.logged_pages cimport LoggedPages
from ubtree.storage.page cimport Ref


# These two are called with the pool's mutex, for a frame that has just been claimed. If its page
# is logged, `rebuild` must follow, and then the log's `users` be counted down.
cdef bint plan_rebuild(Frames* frames, LoggedPages* logs, Frame* frame) noexcept nogil
cdef bint rebuild_needs_disk(const Frame* frame) noexcept nogil
cdef void rebuild(File file, Frame* frame, Py_ssize_t page_size) noexcept nogil
# Note the frame's error or fault. It was page `place` of a read that returned `done`.
cdef void judge_read(
    Frame* frame, const Ref* ref, int64_t done, int place, Py_ssize_t page_size
) noexcept nogil
cdef bint is_logged(const LoggedPages* logs, const Ref* ref) noexcept nogil
