"""Open a path or a file object, and unpack it if its first bytes say that it is compressed."""

from __future__ import annotations

import gzip
import os
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO

from ubtree.columns.base import arrow
from ubtree.columns.schema import listing

SUFFIXES = (".gz", ".gzip", ".bz2", ".xz", ".zst", ".zstd", ".lz4", ".zip")
ZIP_MAGIC = b"PK\x03\x04"

_ARROW_CODECS = {b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4"}
_TABLE_SUFFIXES = [(".csv", ".tsv"), (".json", ".jsonl", ".ndjson", ".parquet", ".arrow")]

Refusal = Callable[[str], Exception]
"""Makes the error that names the file, given the reason."""


@contextmanager
def opened(path: Any) -> Iterator[BinaryIO]:
    """A file that can seek and starts at 0. A pipe is copied to a temporary file."""
    with ExitStack() as stack:
        file = path if hasattr(path, "read") else stack.enter_context(open(path, "rb"))
        if not isinstance(file.read(0), bytes):
            raise TypeError("a file object must be opened in binary mode, as by open(path, 'rb')")
        if not file.seekable() or file.tell():
            copy = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(file, copy)
            file = copy
        file.seek(0)
        try:
            yield file
        finally:
            if not file.closed:
                file.seek(0)


def name_of(path: Any) -> str:
    """What messages call a path or a file object."""
    name = getattr(path, "name", None) if hasattr(path, "read") else path
    return os.fsdecode(name) if isinstance(name, str | bytes | os.PathLike) else "the input"


def suffix_of(name: str) -> str:
    """That of the content, in lower case: ``.csv`` for ``A.CSV.gz``."""
    stem, suffix = os.path.splitext(name.lower())
    return os.path.splitext(stem)[1] if suffix in SUFFIXES else suffix


def unpacked_chunks(
    file: BinaryIO, first: int, size: int, refusal: Refusal
) -> Generator[bytes, None, None]:
    """The content from its start: ``first`` bytes, and then ``size`` at a time."""
    try:
        with ExitStack() as stack:
            stream = _unpacker(file, stack, refusal)
            yield stream.read(first)
            while chunk := stream.read(size):
                yield chunk
    except Exception as error:
        damage = (EOFError, OSError, zlib.error, zipfile.BadZipFile)
        is_damage = isinstance(error, damage) or type(error).__name__ == "LZMAError"
        if not is_damage or getattr(error, "errno", None):
            raise
        raise refusal(f"it is damaged or cut off ({error})") from None


def _unpacker(file: BinaryIO, stack: ExitStack, refusal: Refusal) -> Any:
    file.seek(0)
    magic = file.read(10)
    file.seek(0)
    if magic.startswith(b"\x1f\x8b"):
        return stack.enter_context(gzip.GzipFile(fileobj=file, mode="rb"))
    if magic.startswith(b"BZh") and magic[4:] in (b"1AY&SY", b"\x17rE8P\x90"):
        import bz2  # Some builds of Python lack this and lzma.

        return stack.enter_context(bz2.BZ2File(file))
    if magic.startswith(b"\xfd7zXZ\0"):
        import lzma

        return stack.enter_context(lzma.LZMAFile(file))
    if codec := _ARROW_CODECS.get(magic[:4]):
        return arrow().CompressedInputStream(Borrowed(file), codec)
    if magic.startswith(ZIP_MAGIC):
        archive = stack.enter_context(zipfile.ZipFile(file))
        try:
            return stack.enter_context(archive.open(_member(archive.namelist(), refusal)))
        except RuntimeError as error:  # a password, or an unknown compression
            raise refusal(str(error)) from None
    return file


def _member(names: list[str], refusal: Refusal) -> str:
    files = [n for n in names if not n.endswith("/") and not n.startswith(("__MACOSX/", "."))]
    likely = ([name for name in files if name.lower().endswith(each)] for each in _TABLE_SUFFIXES)
    tables = next(filter(None, likely), files)
    if len(tables) != 1:
        raise refusal(f"the archive holds {listing(tables) or 'nothing'}; unpack it first")
    return tables[0]


class Borrowed:
    """A file that Arrow may read or write, but not close."""

    closed = False

    def __init__(self, file: BinaryIO) -> None:
        self.read, self.write, self.flush = file.read, file.write, file.flush

    def close(self) -> None:
        pass
