"""What the benchmarks ask of a contestant."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

from ubtree_tools.bench import folders
from ubtree_tools.bench.query_boxes import Box, sides
from ubtree_tools.datasets import Columns

Row = tuple[Any, ...]
"""The id, then the coordinates."""

CACHE_BYTES = 256 << 20


class Unsupported(Exception):
    """The peer cannot do this work; the message says why."""


def as_tuples(data: Columns) -> list[Row]:
    """Columns as rows of Python numbers."""
    return list(zip(*(values.tolist() for values in data.values()), strict=True))


class Peer(ABC):
    """One table of an id and some coordinates. Whatever writes is durable when it returns."""

    name: ClassVar[str]
    caveat: ClassVar[str] = ""
    """What it gives up that the others do not."""
    slow: ClassVar[bool] = False
    """Whether it loads so slowly that it should not stand between two others' turns."""
    insert_share: ClassVar[float] = 1.0
    """Below 1 if single inserts are slow, and cost the same however many came before."""

    def __init__(self, folder: Path, data: Columns, *, changing: bool = False) -> None:
        """``data`` shows the types and ranges to expect; ``changing`` says that writes follow."""
        self.folder = folder
        self.sides = sides(data)
        self.dimensions = list(self.sides)
        self.columns = [name for name in data if name != "id"]
        self.changing = changing
        self.prepare(data)

    @abstractmethod
    def prepare(self, data: Columns) -> None:
        """Import the library and choose settings. This is not timed."""

    @abstractmethod
    def load(self, data: Columns) -> None:
        """Create the table with these rows, which may be none."""

    @abstractmethod
    def phrase(self, box: Box) -> Any:
        """A box as the argument of ``search``. This is not timed."""

    @abstractmethod
    def search(self, query: Any) -> Any:
        """The ids in a box, as an array."""

    def fetch(self, query: Any) -> Any:
        """All columns of the rows in a box, as arrays by name."""
        raise Unsupported("it returns only ids")

    def reopen(self) -> None:
        """Close the table and open it again, so that the peer's own cache is empty."""
        raise Unsupported("it is not reopened here")

    @abstractmethod
    def insert(self, rows: Sequence[Row]) -> None:
        """Insert with one call for each row, and commit once."""

    def commit_each(self, rows: Sequence[Row]) -> None:
        """Insert each row in a transaction of its own."""
        for row in rows:
            self.insert([row])

    @abstractmethod
    def append(self, data: Columns) -> None:
        """Add rows in the fastest way there is."""

    @abstractmethod
    def drop_before(self, column: str, end: int, doomed: Columns) -> None:
        """Delete where ``column < end``. ``doomed`` lists those rows, for a peer that needs it."""

    def settle(self) -> None:  # noqa: B027
        """Do the upkeep that its users do between writing and reading. This is not timed."""

    def size(self) -> int:
        """The bytes that the table takes."""
        return folders.size(self.folder)

    @abstractmethod
    def close(self) -> None:
        """Release files and memory, whether or not anything was loaded."""
