"""The names of the tables that users do not see.

Shapes or sequences are a main table under its own name, and internal tables whose names follow that
with a NUL, which no name of a user's may hold. The shadow of a table, in which its tree is being
built anew, has the table's name after a NUL.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable

SEPARATOR = "\0"
SETTINGS = "settings"


def internal_name(name: str, role: str) -> str:
    return f"{name}{SEPARATOR}{role}"


def is_internal(name: object) -> bool:
    return isinstance(name, str) and SEPARATOR in name


def has_internal_tables(tables: Collection[str], name: str) -> bool:
    return internal_name(name, SETTINGS) in tables


def internal_tables_of(tables: Iterable[str], name: str) -> list[str]:
    return [each for each in tables if each.startswith(name + SEPARATOR)]


def shadow_name(name: str) -> str:
    return SEPARATOR + name


def shadowed(name: str) -> str | None:
    """The table whose shadow this is, if it is one."""
    return name[1:] if name.startswith(SEPARATOR) else None
