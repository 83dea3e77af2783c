"""Locks between handles: one byte for the writer, and one for each epoch that someone reads.

They belong to the open file description, so another handle's `close` does not drop them and a
killed process leaves none. Where the system lacks such locks, a file has either one handle that
may write or any number that only read.
"""

from __future__ import annotations

import errno
import fcntl
import struct
import sys
import threading
import time
from collections.abc import Callable

from ubtree.errors import LockedError
from ubtree.storage.file import File

WRITER_BYTE = (1 << 62) - 2
# Every second byte, because the kernel would join the locks of neighbouring epochs into one.
FIRST_PIN_BYTE = 1 << 62
END_BYTE = (1 << 63) - 1
_FLOCK = struct.Struct("hhqqi4x")


class Pin:
    """Keeps the pages of one epoch from being reused for as long as it is referenced."""

    __slots__ = ("_locks", "epoch", "released", "rolled_back")

    def __init__(self, locks: Locks, epoch: int) -> None:
        self.released = True
        self.rolled_back = False
        self.epoch = epoch
        self._locks = locks
        locks.count(epoch, 1)
        self.released = False

    def release(self) -> None:
        if not self.released:
            self.released = True
            self._locks.count(self.epoch, -1)

    __del__ = release


class Locks:
    def __init__(self, file: File, readonly: bool, timeout: float) -> None:
        self._file = file
        self._pins: dict[int, int] = {}
        # Re-entrant, because the garbage collector may release a pin at any moment.
        self._guard = threading.RLock()
        self._by_byte = self._has_byte_locks()
        if not self._by_byte:
            mode = (fcntl.LOCK_SH if readonly else fcntl.LOCK_EX) | fcntl.LOCK_NB
            self._wait(lambda: fcntl.flock(file.descriptor, mode), timeout)

    def close(self) -> None:
        """Close the file, and with it every lock, unless a forked relative shares them."""
        with self._guard:
            if self._by_byte and self._file.descriptor >= 0:
                try:
                    self._set(fcntl.F_UNLCK, WRITER_BYTE, 0)
                finally:
                    self._file.close()
            self._file.close()

    def abandon(self) -> None:
        """For a forked child. Unlocking would release the parent's locks."""
        self._guard = threading.RLock()
        self._file.close()

    def lock_writer(self, timeout: float) -> None:
        if self._by_byte:
            self._wait(lambda: self._set(fcntl.F_WRLCK, WRITER_BYTE), timeout)

    def unlock_writer(self) -> None:
        if self._by_byte and self._file.descriptor >= 0:
            self._set(fcntl.F_UNLCK, WRITER_BYTE)

    def has_other_writer(self) -> bool:
        return self._by_byte and self._conflict(WRITER_BYTE, WRITER_BYTE + 1) is not None

    def count(self, epoch: int, step: int) -> None:
        """Locks do not nest, so a handle counts its own pins."""
        with self._guard:
            before = self._pins.get(epoch, 0)
            if before + step:
                self._pins[epoch] = before + step
            else:
                del self._pins[epoch]
            if self._by_byte and self._file.descriptor >= 0 and not (before and before + step):
                self._set(fcntl.F_UNLCK if before else fcntl.F_RDLCK, FIRST_PIN_BYTE + 2 * epoch)

    def pinned_epochs(self) -> set[int]:
        """Those of this handle and of all others."""
        with self._guard:
            epochs = set(self._pins.copy())
        # The kernel names any one lock in a range, not the lowest, so both sides are asked again.
        ranges = [(FIRST_PIN_BYTE, END_BYTE)] if self._by_byte else []
        while ranges:
            start, end = ranges.pop()
            if start < end and (found := self._conflict(start, end)) is not None:
                epochs.add((max(found[0], start) - FIRST_PIN_BYTE) // 2)
                ranges += [(start, found[0]), (found[1], end)]
        return epochs

    def _has_byte_locks(self) -> bool:
        if sys.platform != "linux":  # others order the fields of struct flock differently
            return False
        try:
            self._conflict(WRITER_BYTE, WRITER_BYTE + 1)
        except OSError:
            return False
        return True

    def _set(self, kind: int, start: int, length: int = 1) -> None:
        request = _FLOCK.pack(kind, 0, start, length, 0)
        fcntl.fcntl(self._file.descriptor, fcntl.F_OFD_SETLK, request)

    def _conflict(self, start: int, end: int) -> tuple[int, int] | None:
        request = _FLOCK.pack(fcntl.F_WRLCK, 0, start, end - start, 0)
        answer = fcntl.fcntl(self._file.descriptor, fcntl.F_OFD_GETLK, request)
        kind, _, first, length, _ = _FLOCK.unpack(answer)
        return None if kind == fcntl.F_UNLCK else (first, first + length if length else END_BYTE)

    def _wait(self, attempt: Callable[[], None], timeout: float) -> None:
        deadline, pause = time.monotonic() + timeout, 0.0002
        while True:
            try:
                return attempt()
            except OSError as error:
                if error.errno not in (errno.EAGAIN, errno.EACCES):
                    raise
            if time.monotonic() >= deadline:
                raise LockedError(f"another handle is writing to {self._file.name!r}")
            time.sleep(pause)
            pause = min(2 * pause, 0.005)
