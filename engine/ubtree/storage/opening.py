"""Making a file appear whole or not at all, and opening one without changing it."""

from __future__ import annotations

import errno
import fcntl
import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ubtree.errors import CorruptionError, FormatError, damaged
from ubtree.storage import meta
from ubtree.storage.file import File, sync_folder, temporary_file
from ubtree.storage.spooled_file import SpooledFile

DEFAULT_PAGE_SIZE = 8192
_LEAST_PAGES_IN_MEMORY = 16  # as in the smallest cache
_NO_DIRECT_IO = "the file system has no direct I/O"


@contextmanager
def new_file(path: str) -> Iterator[File]:
    """A file that takes the name `path`, durably, if the block ends well. It replaces none."""
    folder = os.path.dirname(path)
    draft = os.path.join(folder, f".ubtree-{os.urandom(8).hex()}.tmp")
    try:
        file = File(os.open(draft, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666), path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, path) from None
    try:
        yield file
        file.sync()
        try:
            os.link(draft, path)
        except OSError as error:
            if os.path.lexists(path):
                raise OSError(errno.EEXIST, os.strerror(errno.EEXIST), path) from None
            if error.errno not in (errno.EPERM, errno.ENOTSUP, errno.ENOSYS):
                raise
            os.rename(draft, path)  # the file system has no hard links
    finally:
        file.close()
        with suppress(FileNotFoundError):
            os.unlink(draft)
    sync_folder(path)


def write_metas(file: File, first: meta.Meta) -> None:
    """Start a file's history: both meta pages describe the same commit."""
    first = first._replace(generation=0)
    file.write(0, meta.encode(first, 0) + meta.encode(first, 1))


def open_file(path: str, readonly: bool, page_size: int, direct_io: bool | None) -> File:
    """`path` is absolute."""
    file = _open_named(path, readonly, page_size)
    try:
        if not stat.S_ISREG(mode := os.fstat(file.descriptor).st_mode):
            if stat.S_ISDIR(mode):
                raise OSError(errno.EISDIR, os.strerror(errno.EISDIR), path)
            raise FormatError(f"{path!r} is not a regular file")
        if direct_io is not False:
            _bypass_cache(file, insist=direct_io is True)
    except BaseException:
        file.close()
        raise
    return file


def open_cached(file: File) -> File:
    """The same file through the system's cache, without reading ahead; else `file` itself."""
    if not file.direct or file.spooled is not None:
        return file
    mode = fcntl.fcntl(file.descriptor, fcntl.F_GETFL) & os.O_ACCMODE
    for name in (f"/proc/self/fd/{file.descriptor}", file.name):
        with suppress(OSError):
            cached = File(os.open(name, mode | os.O_NONBLOCK), file.name)
            if os.path.sameopenfile(cached.descriptor, file.descriptor):
                os.set_blocking(cached.descriptor, True)
                cached.advise("RANDOM")
                return cached
    return file


def open_temporary(cache_size: int, page_size: int, direct_io: bool | None) -> File:
    """A new file without a name, which is kept in memory until it outgrows `cache_size`.

    Whoever insists on direct I/O gets the disk at once, since only that can tell whether it works.
    """
    limit = 0 if direct_io else max(cache_size, _LEAST_PAGES_IN_MEMORY * page_size)
    try:
        folder = tempfile.gettempdir()
    except OSError:  # no folder can be written, which does no harm until one is needed
        folder = os.curdir
    file = temporary_file(SpooledFile(limit, folder, direct_io is not False))
    write_metas(file, meta.Meta(page_size))
    if direct_io and not file.direct:
        file.close()
        raise OSError(errno.EINVAL, _NO_DIRECT_IO, file.name)
    return file


def _open_named(path: str, readonly: bool, page_size: int) -> File:
    flags = os.O_RDONLY if readonly else os.O_RDWR
    if not readonly and not os.path.exists(path):
        with suppress(FileExistsError), new_file(path) as file:
            write_metas(file, meta.Meta(page_size))
    try:
        # Without O_NONBLOCK, opening a pipe would wait for ever.
        file = File(os.open(path, flags | os.O_NONBLOCK), path)
    except BlockingIOError:
        if not os.path.isfile(path):
            raise
        # Another process holds a lease. The kernel has asked for it back, and limits the wait.
        file = File(os.open(path, flags), path)
    os.set_blocking(file.descriptor, True)
    return file


def _bypass_cache(file: File, insist: bool) -> None:
    try:
        file.use_direct(True)
        file.read(0, meta.PAGE_SIZES[0])
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
        if insist:
            raise OSError(error.errno, _NO_DIRECT_IO, file.name) from None
        file.use_direct(False)


def find_page_size(file: File) -> int:
    """A busy writer can make both meta pages look damaged, one after the other."""
    for _ in range(3):
        with suppress(CorruptionError):
            return _find_page_size(file)
    return _find_page_size(file)


def _find_page_size(file: File) -> int:
    """If the first meta page cannot tell, the second is looked for at each possible place."""
    size = meta.stated_page_size(file.read(0, meta.PAGE_SIZES[0]))
    marked = size is not None
    if size in meta.PAGE_SIZES:
        with suppress(CorruptionError):
            return meta.decode(file.read(0, size), 0).page_size
    for size in meta.PAGE_SIZES:
        raw = file.read(size, size)
        marked |= meta.stated_page_size(raw) == size
        with suppress(CorruptionError):
            if len(raw) == size:
                return meta.decode(raw, 1).page_size
    if marked:
        raise damaged(0, "neither meta page can be read")
    hint = "" if file.size() else ": it is empty, and a new database needs a name that is not taken"
    raise FormatError(f"{file.name!r} is not a ubtree database{hint}")
