"""Temporary files of rows. They have no name, so they vanish however the process ends."""

from __future__ import annotations

import os
import tempfile
import threading
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from ubtree.columns.batch import Batch
from ubtree.trees.sort import sorted_rows

MOST_PARTS = 512  # of one system call
SPARE_SHARE = 16  # after a block is room for it to come back in pieces, each with its own heading


class Spool:
    """Blocks of rows, beside the database if that folder allows it. Threads may share it."""

    def __init__(self, folder: str | None) -> None:
        try:
            self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        except OSError:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self.size = 0
        self._growing = threading.Lock()
        self._buffers = threading.local()
        self._writing: threading.Thread | None = None
        self._error: BaseException | None = None

    def close(self) -> None:
        with suppress(OSError):  # on a full disk, unwritten bytes are no loss
            self.finish()
        self._file.close()

    def write(self, batch: Batch, block_bytes: int, addressed: bool, behind: bool = False) -> None:
        """Append the rows as blocks of about this size. With `behind`, another thread does, and
        the batch must stay as it is until the next `write` or `finish`."""
        self.finish()
        step, blocks = batch.rows_in(block_bytes), []
        for start in range(0, len(batch), step):
            parts = sorted_rows.dump(batch, start, min(start + step, len(batch)), addressed)
            size = sum(map(len, parts))
            room = size if addressed else size + size // (8 * SPARE_SHARE) * 8
            heading = size.to_bytes(8, "little") + room.to_bytes(8, "little")
            blocks.append(([heading, *parts], self._extend(16 + room)))
        if behind:
            with suppress(RuntimeError):  # no thread is to be had
                thread = threading.Thread(target=self._put_behind, args=(blocks, batch))
                thread.start()
                self._writing = thread
                return
        for block in blocks:
            self._put(*block)

    def finish(self) -> None:
        """Wait for what is written behind, and raise its error."""
        if self._writing is not None:
            self._writing.join()
        error, self._writing, self._error = self._error, None, None
        if error is not None:
            raise error

    def _put_behind(self, blocks: list[tuple[list[Any], int]], _owner: Batch) -> None:
        try:
            for block in blocks:
                self._put(*block)
        except BaseException as error:
            self._error = error

    def read(self, offset: int, batch: Batch) -> int:
        """Append the block at `offset` to the batch, and return where the next one starts."""
        size, end = self.heading(offset)
        self.read_piece(offset + 16, size, batch)
        return end

    def heading(self, offset: int) -> tuple[int, int]:
        """The bytes of the block at `offset`, and where the next one starts."""
        raw = os.pread(self._file.fileno(), 16, offset)
        return int.from_bytes(raw[:8], "little"), offset + 16 + int.from_bytes(raw[8:], "little")

    def read_piece(self, offset: int, size: int, batch: Batch) -> None:
        buffer = getattr(self._buffers, "own", b"")
        if len(buffer) < size:
            buffer = self._buffers.own = bytearray(size + size // 4)
        if not size or os.preadv(self._file.fileno(), [memoryview(buffer)[:size]], offset) != size:
            raise OSError("a temporary file is shorter than what was written to it")
        sorted_rows.undump(batch, self._buffers.own)

    def drop_buffer(self) -> None:
        """That which this thread has read with."""
        self._buffers.own = b""

    def replace(self, start: int, end: int, pieces: memoryview) -> int:
        """Write in the place of what lay there, or else at the end. Returns where."""
        if len(pieces) > end - start:
            start = self._extend(len(pieces))
        self._put([pieces], start)
        return start

    def _extend(self, size: int) -> int:
        with self._growing:
            self.size += size
            return self.size - size

    def _put(self, pieces: Iterable[bytes | memoryview], offset: int) -> None:
        parts = [memoryview(piece) for piece in pieces]
        while parts:
            done = os.pwritev(self._file.fileno(), parts[:MOST_PARTS], offset)
            offset, whole = offset + done, 0
            while whole < len(parts) and len(parts[whole]) <= done:
                done -= len(parts[whole])
                whole += 1
            del parts[:whole]
            if done:
                parts[0] = parts[0][done:]
