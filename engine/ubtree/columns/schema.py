"""The named and typed columns of a table."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, overload

from ubtree.columns.base import ColumnType, brief, build_vector
from ubtree.columns.parsing import from_text, parse_type
from ubtree.columns.vector import Stored

MAX_COLUMNS = 1024
MAX_NAME_BYTES = 1024
MAX_DEFAULT_BYTES = 1 << 16


class Column(NamedTuple):
    name: str
    type: ColumnType


class Schema(Sequence[Column]):
    """An immutable sequence of columns with distinct names.

    ``defaults`` has the stored value, or ``None``, for each column that a row may leave out.
    """

    __slots__ = ("_columns", "_names", "_positions", "defaults")

    def __init__(
        self, columns: Iterable[Column], defaults: Mapping[str, Stored | None] | None = None
    ) -> None:
        self._adopt(tuple(columns))
        self.defaults = defaults or {}
        check_names(self._names)

    def _adopt(self, columns: tuple[Column, ...]) -> None:
        self._columns = columns
        self._names = tuple([column.name for column in columns])
        self._positions = {name: position for position, name in enumerate(self._names)}

    @classmethod
    def parse(cls, mapping: Mapping[str, Any] | Schema) -> Schema:
        """The schema of ``{name: type}``, with each type as ``parse_type`` takes it."""
        if isinstance(mapping, Schema):
            return mapping
        if not hasattr(mapping, "items"):
            raise TypeError(f"a schema is a dict from column name to type, not {brief(mapping)}")
        _check_count(len(mapping))
        columns = []
        for name, spec in mapping.items():
            try:
                columns.append(Column(name, parse_type(spec)))
            except (TypeError, ValueError) as error:
                raise restate(error, f"column {brief(name)}: {error}") from None
        return cls(columns)

    @classmethod
    def from_json(cls, data: object) -> Schema:
        """The inverse of ``to_json``. Raises ``ValueError`` for whatever that cannot have made."""
        if not isinstance(data, list):
            raise ValueError("a stored schema must be a list")
        _check_count(len(data))
        columns = []
        for entry in data:
            if not (isinstance(entry, list) and list(map(type, entry)) == [str, str]):
                raise ValueError(f"a stored column must be a name and a type, not {brief(entry)}")
            name, text = entry
            column = Column(name, from_text(text))
            if str(column.type) != text:
                raise ValueError(f"{brief(text)} is not how a column type is stored")
            columns.append(column)
        return cls(columns)

    def to_json(self) -> list[list[str]]:
        return [[name, str(kind)] for name, kind in self._columns]

    def to_dict(self) -> dict[str, str]:
        return {name: str(kind) for name, kind in self._columns}

    @property
    def names(self) -> tuple[str, ...]:
        return self._names

    def position(self, name: str) -> int:
        """Where the column ``name`` is; ``KeyError`` if there is none."""
        try:
            return self._positions[name]
        except (KeyError, TypeError):
            raise unknown_column(name, self._names) from None

    def with_defaults(self, values: Mapping[str, Any]) -> Schema:
        """With these beside its own. They are a user's values, not stored ones."""
        if not isinstance(values, Mapping):
            raise TypeError(f"defaults is a dict from column to value, not {brief(values)}")
        defaults = dict(self.defaults)
        for name, value in values.items():
            name, kind = self._columns[self.position(name)]
            try:
                stored = kind.store(value)
            except (TypeError, ValueError) as error:
                raise restate(error, f"the default of {brief(name)}: {error}") from None
            if isinstance(stored, bytes) and len(stored) > MAX_DEFAULT_BYTES:
                raise ValueError(
                    f"the default of {brief(name)} has more than {MAX_DEFAULT_BYTES:,} bytes"
                )
            if stored is not None and not isinstance(stored, bytes):  # as a page would give it back
                stored = build_vector(kind.storage, [stored]).values.item()
            defaults[name] = stored
        return Schema(self._columns, defaults)

    def default_of(self, name: str) -> Any:
        """As a user's value."""
        stored = self.defaults[name]
        return None if stored is None else self._columns[self._positions[name]].type.restore(stored)

    def select(self, positions: Iterable[int]) -> Schema:
        """The columns at ``positions``, in that order. A selection may be empty."""
        # Every query selects, and these names have been checked already.
        selected = Schema.__new__(Schema)
        selected._adopt(tuple([self._columns[position] for position in positions]))
        selected.defaults = self.defaults and {
            name: value for name, value in self.defaults.items() if name in selected._positions
        }
        if len(selected._positions) < len(selected._names):
            check_names(selected._names)
        return selected

    @overload
    def __getitem__(self, index: int) -> Column: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[Column, ...]: ...
    def __getitem__(self, index: int | slice) -> Column | tuple[Column, ...]:
        return self._columns[index]

    def __len__(self) -> int:
        return len(self._columns)

    def __iter__(self) -> Iterator[Column]:
        return iter(self._columns)

    def __eq__(self, other: object) -> bool:
        return self._columns == other._columns if isinstance(other, Schema) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._columns)

    def __repr__(self) -> str:
        columns = ", ".join(f"{name!r}: {brief(str(kind))}" for name, kind in self._columns)
        return f"Schema({{{columns}}})"


def check_names(names: Sequence[object]) -> None:
    """Refuse names that the columns of one table cannot have."""
    _check_count(len(names))
    seen = set()
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"a column name must be a str, not {brief(name)}")
        try:
            size = len(name[: MAX_NAME_BYTES + 1].encode())
        except UnicodeEncodeError:
            raise ValueError(f"the column name {brief(name)} is not valid Unicode") from None
        if not 0 < size <= MAX_NAME_BYTES:
            raise ValueError(f"a column name has 1 to {MAX_NAME_BYTES} bytes, unlike {brief(name)}")
        if name in seen:
            raise ValueError(f"the column {brief(name)} appears twice")
        seen.add(name)


def _check_count(count: int) -> None:
    if not 1 <= count <= MAX_COLUMNS:
        raise ValueError(f"a table has 1 to {MAX_COLUMNS} columns, not {count}")


def same_name(name: str, names: Iterable[str]) -> str | None:
    """``name`` if it is among ``names``, or else the only one that a person would call the same."""
    names = list(names)
    if name in names:
        return name
    alike = [other for other in names if _folded(other) == _folded(name)]
    return alike[0] if len(alike) == 1 else None


@lru_cache(maxsize=64)
def match_fields(
    fields: tuple[Any, ...], in_order: tuple[str, ...], names: tuple[str, ...]
) -> tuple[str, ...]:
    """The columns that the fields of a named tuple or a frame stand for.

    Their names decide if all are among ``names``. Otherwise they stand for ``in_order``, unless
    that would take a field with the name of one column for another.
    """
    found = [same_name(field, names) if isinstance(field, str) else None for field in fields]
    known = tuple(name for name in found if name is not None)
    if len(set(known)) == len(fields):
        return known
    if len(known) == len(fields):
        check_names(known)
    if len(fields) != len(in_order):
        raise unknown_column(fields[found.index(None)], names)
    for field, name, column in zip(fields, found, in_order, strict=True):
        if name not in (None, column):
            raise ValueError(
                f"{listing(fields)} cannot go by name, as there is no column "
                f"{brief(fields[found.index(None)])}, and by position {brief(field)} would be "
                f"taken for {brief(column)}; rename them, or give the values without names"
            )
    return in_order


def _folded(name: str) -> list[str]:
    return unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split()


def unknown_column(name: object, names: Sequence[str]) -> KeyError:
    """The error for a ``name`` that is not among ``names``, with the likeliest one meant."""
    from difflib import get_close_matches  # Only a mistake pays for this import.

    by_folded = {known.casefold(): known for known in names}
    close = get_close_matches(str(name)[:MAX_NAME_BYTES].casefold(), by_folded, n=1)
    hint = f"did you mean {by_folded[close[0]]!r}?" if close else f"there are {listing(names)}"
    return KeyError(f"no column {brief(name)}; {hint}")


def listing(names: Sequence[str], most: int = 20) -> str:
    """Column names for a message."""
    shown = ", ".join(map(brief, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def restate(error: Exception, message: str) -> Exception:
    """A ``TypeError`` if ``error`` is one, else a ``ValueError``, with a fuller message."""
    return TypeError(message) if isinstance(error, TypeError) else ValueError(message)
