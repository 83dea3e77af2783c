"""``CsvFile``: a file of delimited text, and what the user knows about how it is written."""

from __future__ import annotations

import codecs
import os
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import BinaryIO, Literal

DATE_ORDERS = ("DMY", "MDY", "YMD")


@dataclass(frozen=True)
class CsvFile:
    """A CSV file as the `data` of `create_table` or `load`. What is None is found from the file.

    Any other file, folder or glob can be given in this way too, for the settings that apply to it.

    Attributes:
        path: A path, or a binary file object. It may be compressed.
        encoding: Such as "cp1252". Without it, a code page is taken only if the text shows it.
        delimiter: One ASCII character.
        decimal: The mark before a fraction, "." or ",".
        date_order: "DMY", "MDY" or "YMD", for dates such as 01/02/2024.
        header: The line of the column names, counted from 1, or 0 if there are none.
        footer: The number of lines to leave out at the end.
        nulls: Further marks for a missing value, as the file spells them.
        trim: Remove the spaces around text that is not in quotes.
        keep_empty_rows: Make a row of nulls of each line that is only delimiters.
        escape: The character, such as a backslash, that makes a delimiter or quote after it text.
        sheet: Of a workbook, by its name or its number from 1; by default the first with a table.
            Of a GeoPackage or a zip of Shapefiles, its layer.
        report: Is given each remark, such as on a skipped line, in place of a warning.

    Example:
        >>> import io
        >>> file = ubtree.CsvFile(io.BytesIO(b"day,mm\\n1,0.5\\n2,-999\\n"), nulls=["-999"])
        >>> db.create_table("rain", file, index=["day"]).count({"mm": None})
        1
    """

    path: str | bytes | os.PathLike[str] | os.PathLike[bytes] | BinaryIO
    _: KW_ONLY
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["DMY", "MDY", "YMD"] | None = None
    header: int | None = None
    footer: int | None = None
    nulls: Sequence[str] = ()
    trim: bool = True
    keep_empty_rows: bool = False
    escape: str | None = None
    sheet: str | int | None = None
    report: Callable[[str], object] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | bytes | os.PathLike) and not hasattr(self.path, "read"):
            raise TypeError(f"a CsvFile takes a path or a binary file, not {self.path!r:.80}")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
                codecs.getincrementaldecoder(self.encoding)
            except LookupError:
                raise ValueError(f"unknown encoding {self.encoding!r}") from None
        for name, mark in (("delimiter", self.delimiter), ("escape", self.escape)):
            if mark is not None and not (
                isinstance(mark, str)
                and len(mark) == 1
                and mark.isascii()
                and mark not in '"\r\n\0'
            ):
                raise ValueError(f"the {name} must be one ASCII character, not {mark!r}")
        if self.escape is not None and self.escape == self.delimiter:
            raise ValueError("the escape and the delimiter must differ")
        if isinstance(self.sheet, bool) or not isinstance(self.sheet, str | int | None):
            raise TypeError(f"a sheet is given by its name or number, not {self.sheet!r:.80}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"the decimal mark must be '.' or ',', not {self.decimal!r}")
        if self.date_order not in (None, *DATE_ORDERS):
            raise ValueError(f"the date order must be DMY, MDY or YMD, not {self.date_order!r}")
        for name, lines in (("header", self.header), ("footer", self.footer)):
            if lines is not None and (type(lines) is not int or lines < 0):
                raise ValueError(f"{name} counts lines from 0 up, so it cannot be {lines!r}")
        nulls = (self.nulls,) if isinstance(self.nulls, str) else tuple(self.nulls)
        if not all(isinstance(word, str) for word in nulls):
            raise TypeError("nulls are the marks as the file spells them, such as ['-200', '*']")
        object.__setattr__(self, "nulls", tuple(word.strip() for word in nulls))


def option(name: str, value: object) -> str:
    """How a message names a setting, for the command line and for Python."""
    typed = repr(value) if name in ("decimal", "delimiter", "nulls", "sheet") else value
    if name == "escape":
        typed = f"'{value}'"
    flag = "null" if name == "nulls" else name.replace("_", "-")
    given = f"--{flag}" if value is True else f"--{flag} {typed}"
    return f"{given} (in Python, CsvFile(path, {name}={value!r}))"
