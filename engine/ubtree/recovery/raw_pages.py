"""The bytes of a commit's pages, sound or not, whether they lie in their places or in the log.

The buffer pool refuses a logged page whose base is damaged. Here it is rebuilt all the same, and
has that damage wherever the log has not replaced the bytes.
"""

from __future__ import annotations

import struct
from typing import NamedTuple

from ubtree.storage.commit_log import Snapshot
from ubtree.storage.file import File

Ref = tuple[int, int, int]  # page, nonce and epoch

_PAGE_HEAD = 36  # in a record, before the pieces of each logged page
_PIECE = struct.Struct("<HH")
_WORD = 8


class LoggedPage(NamedTuple):
    ref: Ref
    base: Ref
    """Zeros for a page of zeros."""
    commit: int
    pieces: memoryview


class RawPages:
    def __init__(self, file: File, page_size: int, snapshot: Snapshot | None) -> None:
        self._file, self._page_size = file, page_size
        self._earlier: dict[tuple[Ref, int], LoggedPage] = {}  # by base and the commit that uses it
        self.logged: dict[int, LoggedPage] = {}
        """The last version of each page that the log has."""
        if snapshot is not None:
            self._read_log(snapshot)

    def _read_log(self, snapshot: Snapshot) -> None:
        versions: dict[Ref, LoggedPage] = {}
        for commit, record in enumerate(snapshot.records, snapshot.meta.generation + 1):
            differences, raw, pages = record.differences, memoryview(record.raw), []
            at = len(raw) - sum(_PAGE_HEAD + length for _, _, length in differences)
            for ref, base, length in differences:
                at += _PAGE_HEAD + length
                pages.append(LoggedPage(ref, base, commit, raw[at - length : at]))
                if base in versions:
                    self._earlier[base, commit] = versions[base]
            for page in pages:
                versions[page.ref] = self.logged[page.ref[0]] = page

    def chain(self, number: int) -> list[LoggedPage]:
        """The versions that make up a page, oldest first; none if it lies in its place."""
        chain, page = [], self.logged.get(number)
        while page is not None:
            chain.append(page)
            page = self._earlier.get((page.base, page.commit))
        return chain[::-1]

    def read(self, number: int) -> bytes:
        """It is short only if it lies in its place and the file ends there."""
        if not (chain := self.chain(number)):
            return self._in_place(number)
        base = chain[0].base[0]
        page = bytearray((self._in_place(base) if base else b"").ljust(self._page_size, b"\0"))
        for version in chain:
            at = 0
            while at < len(version.pieces):
                start, size = (_WORD * words for words in _PIECE.unpack_from(version.pieces, at))
                at += _PIECE.size + size
                page[start : start + size] = version.pieces[at - size : at]
        return bytes(page)

    def _in_place(self, number: int) -> bytes:
        return self._file.read(number * self._page_size, self._page_size)
