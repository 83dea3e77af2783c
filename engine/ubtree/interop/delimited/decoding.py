"""The bytes of a file as UTF-8: unpacked, decoded, and ready to be read more than once."""

from __future__ import annotations

import codecs
from collections.abc import Generator
from contextlib import closing
from typing import BinaryIO

from ubtree.interop.csv_file import CsvFile, option
from ubtree.interop.delimited import escapes
from ubtree.interop.files.compression import name_of, unpacked_chunks

# UTF-32 comes first, as its mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_SNIFF_BYTES = 1024
_FIRST_BYTES = 1 << 18

ENCODING_HINT = f"name the file's encoding, such as {option('encoding', 'cp1252')}"


def count_lines(data: bytes) -> int:
    """The line ends in ``data``, of whatever kind."""
    return data.count(b"\n") + data.count(b"\r") - data.count(b"\r\n")


class Source:
    """The text in a seekable file. An offset counts the bytes of its UTF-8 form."""

    def __init__(self, file: BinaryIO, settings: CsvFile, form: str) -> None:
        self._file, self._settings, self._form = file, settings, form
        self.name, self._encoding = name_of(settings.path), settings.encoding

    def error(self, reason: str) -> ValueError:
        return ValueError(f"cannot read {self.name} as {self._form}: {reason}")

    def chunks(self, size: int) -> Generator[bytes, None, None]:
        """The text from its start. Only one such reading can be under way."""
        escape = self._settings.escape
        with closing(self._decoded(max(size, _SNIFF_BYTES))) as text:
            yield from escapes.hidden(text, escape, self._settings.delimiter) if escape else text

    def _decoded(self, size: int) -> Generator[bytes, None, None]:
        # A short first chunk soon shows the types of the columns.
        with closing(unpacked_chunks(self._file, min(size, _FIRST_BYTES), size, self.error)) as raw:
            first = next(raw, b"")
            encoding, first = self._encoding_of(first)
            if encoding == "utf-8":
                yield first
                yield from raw
                return
            decoder, lines = codecs.getincrementaldecoder(encoding)(), 1
            try:
                while first:
                    text = decoder.decode(first).encode()
                    lines += count_lines(text)
                    yield text
                    first = next(raw, b"")
                yield decoder.decode(b"", final=True).encode()
            except UnicodeError as error:
                if isinstance(error, UnicodeDecodeError):
                    before = error.object[: error.start].decode(encoding, "replace")
                    lines += count_lines(before.encode(errors="replace"))
                raise self.error(f"line {lines} is not {encoding}; {ENCODING_HINT}") from None

    def line_at(self, offset: int) -> int:
        """The number of the line at an offset. It reads the file anew, as only messages need it."""
        line, last = 1, b""
        with closing(self.chunks(1 << 20)) as chunks:
            for chunk in chunks:
                part = chunk[:offset]
                line += count_lines(part) - (last == b"\r" and part[:1] == b"\n")
                line += escapes.hidden_line_ends(part) if self._settings.escape else 0
                offset, last = offset - len(part), part[-1:]
                if not offset:
                    break
        return line

    def _encoding_of(self, first: bytes) -> tuple[str, bytes]:
        for mark, encoding in _MARKS.items():
            if first.startswith(mark):
                return encoding, first[len(mark) :]
        if self._encoding is not None:
            return codecs.lookup(self._encoding).name.removesuffix("-sig"), first
        sample = first[:_SNIFF_BYTES]
        even, odd = sample[::2].count(0), sample[1::2].count(0)
        if max(even, odd) > len(sample) // 8 and min(even, odd) * 10 < max(even, odd):
            return ("utf-16-be" if even > odd else "utf-16-le"), first
        if 0 in sample.partition(b"\n")[0]:
            raise self.error(f"it does not look like text; if it is, {ENCODING_HINT}")
        return "utf-8", first
