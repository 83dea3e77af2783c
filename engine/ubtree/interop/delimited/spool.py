"""Keep the converted blocks of a file until its last one has confirmed their types."""

from __future__ import annotations

import tempfile
from collections import deque
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from ubtree.columns.vector import Vector

MEMORY_BYTES = 64 << 20
DISK_BYTES = 4 << 30


class Spool:
    """Batches in memory, and then in a temporary file. Without room, it gives them all up."""

    def __init__(self, memory: int) -> None:
        self._memory = min(memory, MEMORY_BYTES)
        self.complete = True
        self._size = 0
        self._held: deque[list[Vector]] = deque()
        self._shapes: list[list[list[tuple[Any, int] | None]]] = []
        self._file: IO[bytes] | None = None

    def add(self, vectors: list[Vector]) -> None:
        if not self.complete:
            return
        arrays = [array for vector in vectors for array in vector if array is not None]
        self._size += sum(array.nbytes for array in arrays)
        if self._size <= self._memory:
            self._held.append(vectors)
        elif self._size > DISK_BYTES:
            self.close()
        else:
            try:
                self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
                self._file.writelines(array.data for array in arrays)
                self._file.flush()
            except OSError:
                self.close()
                return
            self._shapes.append(
                [[None if a is None else (a.dtype, len(a)) for a in vector] for vector in vectors]
            )

    def drain(self) -> Iterator[list[Vector]]:
        """The batches in their order, once."""
        while self._held:
            yield self._held.popleft()
        if self._file is not None:
            self._file.seek(0)
            for shapes in self._shapes:
                yield [Vector(*map(self._read, shape)) for shape in shapes]

    def _read(self, shape: tuple[Any, int] | None) -> Any:
        if shape is None:
            return None
        array = np.empty(shape[1], shape[0])
        if self._file.readinto(array.data) != array.nbytes:  # type: ignore[union-attr]
            raise OSError("a temporary file was cut short")
        return array

    def close(self) -> None:
        self.complete = False
        self._held.clear()
        if (file := self._file) is not None:
            self._file = None
            # What a full disk left in the buffer is not wanted.
            file.raw.close()  # type: ignore[attr-defined]
