"""The conditions that a plain value, a pair or a list cannot say."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

_CLOSED = ("both", "left", "right", "neither")


@dataclass(frozen=True)
class Range:
    """A range whose ends may be left out of it. `None` leaves an end open."""

    low: Any
    high: Any
    closed: Literal["both", "left", "right", "neither"] = "left"

    def __post_init__(self) -> None:
        if self.closed not in _CLOSED:
            raise ValueError(f"closed must be one of {', '.join(_CLOSED)}, not {self.closed!r}")


@dataclass(frozen=True)
class Prefix:
    """Text or bytes that start so."""

    text: str | bytes
