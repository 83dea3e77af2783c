"""Text in which a character such as a backslash makes the next delimiter or quote plain text.

Each such pair is hidden as one private character before anything looks for delimiters or quotes,
and shown again once the fields are split. So no other code knows of escapes.
"""

from __future__ import annotations

import re
from collections.abc import Generator, Iterable
from typing import Any

from ubtree.interop.delimited.locales import compute

_FIRST_PRIVATE = 0x10FF00
_PRIVATE = re.compile(rb"\xf4\x8f[\xbc\xbd][\x80-\xbf]")
"""The UTF-8 of the 128 characters from there on."""
_SHOWN = {_FIRST_PRIVATE + code: code for code in range(128)}


def hidden(
    chunks: Iterable[bytes], escape: str, delimiter: str | None
) -> Generator[bytes, None, None]:
    """Before any other character the escape is itself, as in ``C:\\temp``."""
    mark, special = escape.encode(), (delimiter or ",;\t|") + f"\"'{escape}\r\n"
    pair = re.compile(re.escape(mark) + b"(\r\n|[" + re.escape(special.encode()) + b"])")
    held = b""
    for chunk in chunks:
        data = held + chunk
        end = len(data.removesuffix(b"\r").rstrip(mark))  # what follows may complete a pair
        held = data[end:]
        yield _hide(data[:end], pair)
    yield _hide(held, pair)


def _hide(data: bytes, pair: re.Pattern[bytes]) -> bytes:
    if _PRIVATE.search(data):
        raise ValueError("a file with escapes cannot hold the characters U+10FF00 to U+10FF7F")
    return pair.sub(lambda found: "".join(chr(_FIRST_PRIVATE + c) for c in found[1]).encode(), data)


def shown_text(text: str) -> str:
    return text.translate(_SHOWN)


def shown_fields(columns: list[Any], data: bytes) -> list[Any]:
    """The Arrow arrays of bytes that ``data`` was split into."""
    for private in set(_PRIVATE.findall(data)):
        plain = shown_text(private.decode()).encode()
        columns = [compute().replace_substring(column, private, plain) for column in columns]
    return columns


def hidden_line_ends(data: bytes) -> int:
    return data.count(chr(_FIRST_PRIVATE + ord("\n")).encode())
