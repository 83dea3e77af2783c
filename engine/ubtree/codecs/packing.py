"""What a table knows of how its rows are packed, and the stored form of that."""

from __future__ import annotations

import base64
import zlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from ubtree.codecs.codebooks import CODEBOOK_BYTES
from ubtree.codecs.dictionary import MOST_VALUES
from ubtree.codecs.text_codec import TextCodec

FIELDS = ("codebooks", "zones", "page_rows", "generation_flags")
MOST_PAGE_ROWS = 1 << 16


class Codebook(NamedTuple):
    generation: int
    codecs: Mapping[int, TextCodec]
    """By column."""


@dataclass(frozen=True)
class Packing:
    codebooks: tuple[Codebook, ...] = ()
    """Oldest first. New pages use the last."""
    zones: tuple[int, ...] = ()
    """The columns that have a zone map; -1 keeps the place of one that was dropped."""
    page_rows: int | None = None
    """About as many as a full data page holds, if that is known."""
    generation_flags: bool | None = None
    """Whether index entries have room to name codebooks; None if that goes by having text."""

    @property
    def entry_form(self) -> tuple[tuple[int, ...], bool | None]:
        """All of it that the columns of index pages depend on."""
        return self.zones, self.generation_flags

    def for_columns(self, columns: Sequence[int], has_text: bool) -> Packing:
        """That of an index, whose rows have these of the table's columns."""
        places = {column: place for place, column in enumerate(columns)}
        codebooks = [
            Codebook(generation, {places[c]: codec for c, codec in codecs.items() if c in places})
            for generation, codecs in self.codebooks
        ]
        return Packing(tuple(codebooks) if has_text else ())

    def keeping(self, generations: Collection[int]) -> Packing:
        kept = tuple(each for each in self.codebooks if each.generation in generations)
        return replace(self, codebooks=kept)

    def to_json(self) -> dict[str, Any]:
        codebooks = [
            [
                generation,
                [[c, _stored(codec.values), _stored(codec.symbols)] for c, codec in codecs.items()],
            ]
            for generation, codecs in self.codebooks
        ]
        stored = {"codebooks": codebooks, "zones": self.zones, "page_rows": self.page_rows}
        if self.generation_flags is None:
            return stored
        return stored | {"generation_flags": self.generation_flags}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Packing:
        """Damaged input raises some `Exception`, here or when a tree takes the packing."""
        rows = stored["page_rows"]
        if rows is not None and (type(rows) is not int or not 0 < rows <= MOST_PAGE_ROWS):
            raise ValueError("no page has that number of rows")
        flags = stored.get("generation_flags")
        if not isinstance(flags, bool | None) or (flags is False and stored["codebooks"]):
            raise ValueError("its index entries cannot name its codebooks")
        codebooks, room = [], 8 * CODEBOOK_BYTES
        for generation, columns in stored["codebooks"]:
            codecs = {}
            for column, *lists in columns:
                values, symbols = map(_restored, lists)
                codecs[column] = TextCodec(values, symbols)
                if (room := room - sum(map(len, values)) - len(values)) < 0:
                    raise ValueError("its codebooks are too large")
            codebooks.append(Codebook(generation, codecs))
        return cls(tuple(codebooks), tuple(stored["zones"]), rows, flags)


def _stored(texts: list[bytes]) -> str:
    lengths = np.array([*map(len, texts)], "<u2").tobytes()
    raw = len(texts).to_bytes(4, "little") + lengths + b"".join(texts)
    return base64.b64encode(zlib.compress(raw)).decode() if texts else ""


def _restored(stored: str) -> list[bytes]:
    if stored == "":
        return []
    try:
        raw = zlib.decompressobj().decompress(
            base64.b64decode(stored, validate=True), 4 + 2 * MOST_VALUES + CODEBOOK_BYTES
        )
    except zlib.error as error:
        raise ValueError(f"a list of texts is damaged: {error}") from None
    count = int.from_bytes(raw[:4], "little")
    ends = [*accumulate(np.frombuffer(raw, "<u2", count, 4).tolist(), initial=4 + 2 * count)]
    if ends[-1] != len(raw):
        raise ValueError("a list of texts has the wrong length")
    return [raw[start:end] for start, end in pairwise(ends)]
