"""The free list on disk: records of free and used pages, of which a later one overrides.

The newest lie in the meta page and in the commit log. When they outgrow the meta page they move to
a segment, which points to the one before. Once the list is twice as long as when it was last
written whole, it is written anew. So a commit costs the same however many pages are free.
"""

from __future__ import annotations

from collections.abc import Iterable

from ubtree.errors import damaged
from ubtree.storage.buffer_pool import Pool
from ubtree.storage.commit_log import Snapshot
from ubtree.storage.free_space import RECORD_BYTES, Space
from ubtree.storage.log_records import Record
from ubtree.storage.meta import BLOB, INLINE_FREE_LIST, Meta, pack_blob, unpack_blob
from ubtree.storage.overflow import Blob, free_blob, read_blob, write_blob
from ubtree.storage.page import PageType
from ubtree.storage.writer import Writer

SPARE_RECORDS = 1024
MOST_FOLLOWED = 256  # commits; beyond them, reading the list again is quicker


def read_records(pool: Pool, meta: Meta) -> tuple[bytes, list[Blob]]:
    """All of a checkpoint's, oldest first, and the segments that hold the older ones."""
    parts, segments, blob = [meta.free_list], [], meta.free_segment
    left = meta.pages * meta.page_size
    while blob is not None:
        left -= max(blob.length, meta.page_size)
        if left < 0 or blob.length < BLOB.size or (blob.length - BLOB.size) % RECORD_BYTES:
            raise damaged(blob.page, "this part of the free list has an impossible length")
        raw = read_blob(pool, PageType.FREE_LIST_PAGE, blob)
        segments.append(blob)
        parts.append(raw[BLOB.size :])
        blob = unpack_blob(raw)
    return b"".join(reversed(parts)), segments


def logged_records(commits: Iterable[Record]) -> bytes:
    return b"".join([commit.free_list for commit in commits])


class FreeList:
    """The free space of one commit, kept in step by the handle that writes the next."""

    def __init__(self, pool: Pool, snapshot: Snapshot) -> None:
        records, self._segments = read_records(pool, snapshot.meta)
        self.space = Space(pool, snapshot.pages, records + logged_records(snapshot.records))

    def follow(self, commits: list[Record]) -> bool:
        """Move on through the commits of other handles. If it cannot, it is of no further use."""
        if len(commits) > MOST_FOLLOWED:
            return False
        return not commits or self.space.follow(commits[-1].pages, logged_records(commits))

    def save(self, writer: Writer, meta: Meta, logged: list[Record], anew: bool) -> Meta:
        """Add the changes of the `logged` commits and the transaction, and note them in `meta`."""
        self.space.trim()
        newest = meta.free_list + logged_records(logged) + self.space.settle()
        records = meta.older_records + len(newest) // RECORD_BYTES
        if anew or (
            len(newest) > INLINE_FREE_LIST and records > 2 * meta.whole_records + SPARE_RECORDS
        ):
            while self._segments:
                free_blob(writer, self._segments.pop())
            self.space.settle()
            newest = self.space.all_records()
            records = len(newest) // RECORD_BYTES
            meta = meta._replace(free_segment=None, older_records=0, whole_records=records)
        if len(newest) > INLINE_FREE_LIST:
            raw = pack_blob(meta.free_segment) + newest
            self._segments.append(segment := write_blob(writer, PageType.FREE_LIST_PAGE, raw))
            meta = meta._replace(free_segment=segment, older_records=records)
            newest = self.space.settle()  # the segment's own pages are now in use
        return meta._replace(pages=self.space.pages, free_list=newest)
