"""What a load wants of its source, and where the source's remarks and progress go."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ubtree.columns import ColumnType
from ubtree.columns.base import brief
from ubtree.columns.schema import same_name, unknown_column
from ubtree.interop.cells import Cells

MOST_MEMORY = 64 << 20

NamedCells = list[tuple[Any, Cells]]
"""One batch: the name and the cells of each column."""


@dataclass
class Request:
    """Readers consult it when they open a source, so later ones see what the first has settled.

    Attributes:
        types: Those known so far, by column. None is a category.
        columns: The only ones to take, if the user has chosen.
        indexed: Those that a new table is clustered on.
        is_new: Whether the load makes its table.
        settled: Whether ``types`` has all the columns of the table.
        surveyed: Whether a look at all the files has given ``types``, and made the remarks.
        progress: As for a load.
        is_blank: Whether the table has rows, and none of them a value in a column.
        memory: The bytes of converted rows that a reader may hold back.
        defaults: A user's value for each column that a row may leave out.
        file_name: That of the file whose rows are being given, for messages.
    """

    types: dict[str, ColumnType]
    columns: Sequence[str] | None = None
    indexed: Sequence[str] = ()
    is_new: bool = True
    settled: bool = False
    surveyed: bool = False
    progress: Callable[[str, int, int | None], object] | None = None
    is_blank: Callable[[str], bool] | None = None
    memory: int = MOST_MEMORY
    defaults: Mapping[str, Any] = field(default_factory=dict)
    file_name: str | None = None
    _said: set[str] = field(default_factory=set)
    _scanned: int = 0

    def wants(self, name: object) -> bool:
        return self.columns is None or name in self.columns

    def asks_for(self, name: object) -> bool:
        """Whether the user or the table names this column."""
        return name in (self.types if self.columns is None else self.columns)

    def takes_implied(self, name: str) -> bool:
        """Whether to add a column that a file implies, but that a table need not have."""
        return self.asks_for(name) or (self.columns is None and not self.settled)

    def spelled(self, names: Sequence[str]) -> list[str]:
        """The names in a file that people write, as the request spells those that it has."""
        known = dict.fromkeys([*self.types, *(self.columns or ())])
        absent = [name for name in known if name not in names]
        return [name if name in known else same_name(name, absent) or name for name in names]

    def check_chosen(self, names: Iterable[Any]) -> None:
        """Raises ``KeyError`` unless a source with these columns has all the chosen ones."""
        names = list(names)
        for name in self.columns or ():
            if name not in names:
                raise unknown_column(name, [each for each in names if isinstance(each, str)])

    def remark(self, text: str, report: Callable[[str], object] | None = None) -> None:
        """Tell the user, once, of what the load leaves out or reads otherwise than it looks."""
        if text not in self._said:
            self._said.add(text)
            if report is None:
                warnings.warn(text, stacklevel=2)
            else:
                report(text)

    def scanned(self, rows: int, is_much: bool = True) -> None:
        """So many more rows were looked at for their types, before any is stored."""
        self._scanned += rows
        if self.progress is not None and is_much:
            self.progress("scanning", self._scanned, None)


def how_to_declare(name: str) -> str:
    return f"declare it with schema={{{brief(name)}: ...}}"
