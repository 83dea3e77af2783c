"""Copying one commit of a database to a new file, while others go on writing."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterator

from ubtree.errors import CorruptionError, damaged
from ubtree.maintenance.check import Census, free_ranges
from ubtree.session.transactions import Session
from ubtree.storage.commit_log import Snapshot
from ubtree.storage.log_space import write_log
from ubtree.storage.opening import new_file, write_metas

COPY_BYTES = 4 << 20


def backup(session: Session, path: str) -> None:
    """Copy the checkpoint's pages to the same places in a new file, and write its log anew.

    Free pages become holes.
    """
    if os.path.lexists(path):
        raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), path)
    with session:
        snapshot = session.snapshot
        if problems := Census(session, snapshot).problems:
            raise CorruptionError(f"the database is damaged: {problems[0]}")
        meta, size = snapshot.meta, snapshot.meta.page_size
        with new_file(path) as copy:
            for first, stop in _pages_in_use(session, snapshot.log.snapshot(0)):
                raw = session.pool.file.read(first * size, (stop - first) * size)
                if len(raw) < (stop - first) * size:
                    raise damaged(first + len(raw) // size, "it lies beyond the end of the file")
                copy.write(first * size, raw)
            write_log(copy, meta, snapshot.log_blocks())
            copy.truncate(snapshot.pages * size)
            write_metas(copy, meta)


def _pages_in_use(session: Session, checkpoint: Snapshot) -> Iterator[tuple[int, int]]:
    """As (first, stop), without the meta pages and the log."""
    meta, end = checkpoint.meta, checkpoint.present_pages()
    left_out = [*free_ranges(session.pool, checkpoint, end)[0], (meta.log_page, meta.log_pages)]
    step, start = COPY_BYTES // meta.page_size, 2
    for first, count in (*sorted(left_out), (end, 0)):
        stop = min(first, end)
        yield from ((page, min(page + step, stop)) for page in range(start, stop, step))
        start = max(start, first + count)
