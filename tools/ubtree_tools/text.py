"""Turn names, values and measurements into text that is safe to show in a terminal."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable

# C0 and C1 controls, line separators, the marks that reorder text, and the lone surrogates by
# which Python carries undecodable file names.
CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """``text`` with its control characters written as escapes, so it cannot drive a terminal."""
    return CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def hexadecimal(value: bytes) -> str:
    r"""Bytes as ``\x00ff``, a form that no CSV reader takes for a number."""
    return "\\x" + value.hex()


def unknown(what: str, name: str, known: Iterable[str]) -> str:
    """The message for a name that does not exist, with the likeliest one or else all of them."""
    by_folded = {other.casefold(): other for other in known}
    if close := difflib.get_close_matches(name.casefold(), by_folded, n=1):
        return f"no {what} {name!r}; did you mean {by_folded[close[0]]!r}?"
    return f"no {what} {name!r}; there are: {', '.join(by_folded.values()) or 'none'}"


def resolve(what: str, name: str, known: Iterable[str]) -> str:
    """The known name that ``name`` means, whatever its case and spaces, or ``ValueError``."""
    from ubtree.columns.schema import same_name  # --help need not wait for the engine

    known = list(known)
    if (found := same_name(name, known)) is None:
        raise ValueError(unknown(what, name, known))
    return found


def counted(count: int, noun: str) -> str:
    """Such as ``1 row`` or ``2,500 rows``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def number(value: float) -> str:
    """A whole number in full; any other with three significant digits or more."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def duration(seconds: float) -> str:
    """A time in the unit that suits it."""
    for unit, length in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= length:
            return f"{number(seconds / length)} {unit}"
    return f"{number(seconds * 1e6)} µs"


def size(count: float) -> str:
    """A number of bytes in the unit that suits it."""
    for unit, length in (("GiB", 1 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10)):
        if count >= length:
            return f"{number(count / length)} {unit}"
    return f"{number(count)} B"
