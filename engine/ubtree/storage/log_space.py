"""The pages of the commit log: whether a file has any, how many, and making them ready.

A file gets a log once a handle has made several more small commits than large ones. It starts
small, and grows each time that it fills, up to a share of the file.
"""

from __future__ import annotations

import errno

from ubtree.storage.file import File
from ubtree.storage.log_blocks import BYTES_PER_BLOCK, empty_blocks
from ubtree.storage.meta import Meta
from ubtree.storage.snapshots import Snapshots
from ubtree.storage.writer import Writer

COMMITS_BEFORE_LOG = 8
FIRST_BYTES = 64 << 10
GROWTH = 4
# The largest log is this share of the file, within these bounds.
FILE_SHARE, LEAST_LIMIT, MOST_BYTES = 3, 256 << 10, 4 << 20
# The system may cache a longer write as one piece, which makes each later sync slower.
WRITE_BYTES = 64 << 10
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def wanted_pages(meta: Meta, small_commits: int, record_blocks: int) -> int:
    """For a file whose log has no room for a small commit of `record_blocks`."""
    if not meta.log_pages and small_commits < COMMITS_BEFORE_LOG:
        return 0
    present, record = meta.log_pages * meta.page_size, record_blocks * BYTES_PER_BLOCK
    limit = min(max(meta.pages * meta.page_size // FILE_SHARE, LEAST_LIMIT), MOST_BYTES)
    wanted = min(max(FIRST_BYTES, GROWTH * present, GROWTH * record), limit)
    size = 1 << wanted.bit_length() - 1
    return max(size, present) // meta.page_size


def without_log(writer: Writer, meta: Meta) -> Meta:
    """Readers have the records in memory, so only the meta pages need the log's pages."""
    if meta.log_pages:
        writer.free_pages(meta.log_page, meta.log_pages, meta.epoch)
    return meta._replace(log_page=0, log_pages=0)


def with_new_log(writer: Writer, snapshots: Snapshots, meta: Meta, pages: int) -> Meta:
    """Its blocks are written now, since a sync of space that was never written takes longer.

    If the disk has no room for them, the commit goes on without a log.
    """
    meta = without_log(writer, meta)
    new = meta._replace(log_page=writer.take_pages(pages), log_pages=pages)
    try:
        write_log(snapshots.file_for(new), new)
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        writer.free_pages(new.log_page, pages, writer.space.epoch)
        return meta
    writer.pool.count_transfer(True, pages * meta.page_size)
    return new


def write_log(file: File, meta: Meta, records: bytes = b"") -> None:
    """All its blocks: those of the `records`, and then empty ones."""
    start, size = meta.log_page * meta.page_size, meta.log_pages * meta.page_size
    if records:
        file.write(start, records)
    for at in range(len(records), size, WRITE_BYTES):
        blocks = min(WRITE_BYTES, size - at) // BYTES_PER_BLOCK
        file.write(start + at, empty_blocks(at // BYTES_PER_BLOCK, blocks))
