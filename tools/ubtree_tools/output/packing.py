"""Compress what is written to a file, as the last suffix of its name says."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any, BinaryIO

from ubtree.columns.base import arrow
from ubtree.interop.files.compression import SUFFIXES, Borrowed

CODECS = SUFFIXES


@contextmanager
def packed(file: BinaryIO, suffix: str, member: str) -> Iterator[Any]:
    """A file that writes into ``file``, which stays open. ``member`` is its name in an archive."""
    with ExitStack() as stack:
        if suffix == ".zip":
            zipfile = import_module("zipfile")
            archive = stack.enter_context(zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED))
            inner = archive.open(member, "w", force_zip64=True)
        elif suffix in (".gz", ".gzip"):
            inner = import_module("gzip").GzipFile("", "wb", 6, file)
        elif suffix in (".bz2", ".xz"):
            inner = import_module("bz2" if suffix == ".bz2" else "lzma").open(file, "wb")
        else:
            codec = "lz4" if suffix == ".lz4" else "zstd"
            inner = arrow().CompressedOutputStream(Borrowed(file), codec)
        stack.enter_context(inner)
        yield stack.enter_context(io.BufferedWriter(_Sink(inner), 1 << 20))


class _Sink(io.RawIOBase):
    """Gives every compressor the whole interface of a file that cannot seek."""

    def __init__(self, inner: Any) -> None:
        self._inner, self._size = inner, 0

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._size

    def write(self, data: Any) -> int:
        self._inner.write(data)
        self._size += len(data)
        return len(data)
