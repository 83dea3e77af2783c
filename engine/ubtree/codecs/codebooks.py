"""Learning the dictionaries and symbol tables of a table's text from a sample of it.

A codebook is one generation of them, with a codec for each column that gains by one.
"""

from __future__ import annotations

import math
import zlib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ubtree.codecs.dictionary import LONGEST_VALUE, MOST_VALUES
from ubtree.codecs.text_codec import END_OF_TEXT, TextCodec

CODEBOOK_BYTES = 2 << 20  # of all its values
LEAST_USES = 3.5  # a value of a dictionary is stored twice, and each use takes a code
LEAST_COVERED = 0.3  # of the rows; pages with fewer known values hold strings anyway
NEARLY_ALL = 0.9
TRAINING_BYTES = 40_000
TRAINING_CUT = 512
ROUNDS = 5
MOST_SYMBOLS = 255
SYMBOL_BYTES = 8
ESCAPED_WEIGHT = 4  # a byte without a symbol takes two, and ends the symbols around it
LENGTH_BYTES = 0.6  # about what the length of a string takes in a page
WORTH_A_GENERATION = 0.93

_NO_CODEC = TextCodec()


def learn(
    samples: Mapping[int, Sequence[bytes]],
    weight: float,
    old: Mapping[int, TextCodec],
    least_saving: float,
) -> dict[int, TextCodec] | None:
    """A codebook for these columns, or None if it would not save enough bytes over the old one.

    Each text of a sample stands for `weight` of the table's.
    """
    counts = {column: Counter(texts) for column, texts in samples.items()}
    codebook, room = {}, CODEBOOK_BYTES
    old_size = new_size = 0.0
    for done, column in enumerate(sorted(counts, key=lambda column: len(counts[column]))):
        counted = counts[column]
        values = _common_values(counted, weight, room // (len(counts) - done))
        room -= sum(map(len, values))
        codec = _codec_for(counted, weight, values)
        size = _size_with(codec, counted) * weight + _own_size(codec)
        plain = _size_with(_NO_CODEC, counted) * weight
        if size < plain:
            codebook[column] = codec
        new_size += min(size, plain)
        old_size += _size_with(old[column], counted) * weight if column in old else plain
    if new_size > min(WORTH_A_GENERATION * old_size, old_size - least_saving):
        return None
    return codebook


def _common_values(counted: Counter[bytes], weight: float, room: int) -> list[bytes]:
    """How often a rare value of the sample occurs elsewhere is Good and Turing's estimate."""
    seen = Counter(counted.values())
    rows = counted.total()
    elsewhere = {n: min(n, (n + 1) * seen[n + 1] / seen[n]) for n in (1, 2, 3) if seen[n]}
    common = {n for n in seen if n + (weight - 1) * elsewhere.get(n, n) >= LEAST_USES}
    covered = sum(n * seen[n] for n in common) / max(1, rows)
    if covered < LEAST_COVERED:
        return []
    values = []
    for value, count in counted.most_common(MOST_VALUES):
        if (count in common or covered >= NEARLY_ALL) and len(value) <= min(LONGEST_VALUE, room):
            values.append(value)
            room -= len(value)
    return sorted(values)


def _codec_for(counted: Counter[bytes], weight: float, values: list[bytes]) -> TextCodec:
    """The symbols are for what the dictionary lacks, of which its rarest values give an idea."""
    known = set(values)
    others = [text for text, count in counted.items() if count == 1 or text not in known]
    if sum(map(len, others)) * weight < 4 * MOST_SYMBOLS * SYMBOL_BYTES:
        return TextCodec(values)
    return TextCodec(values, train_symbols(_excerpts(others)))


def _excerpts(texts: Sequence[bytes]) -> list[bytes]:
    """An even share of the texts, short enough to train on."""
    size = sum(map(len, texts))
    if size > TRAINING_CUT * len(texts):
        size = sum(min(len(text), TRAINING_CUT) for text in texts)
    excerpts = []
    for place, text in enumerate(texts[:: size // TRAINING_BYTES + 1]):
        start = place * TRAINING_CUT % max(1, len(text) - TRAINING_CUT)
        excerpts.append(text[start : start + TRAINING_CUT])
    return excerpts


def train_symbols(texts: list[bytes]) -> list[bytes]:
    """As the authors of FSST do: compress the texts, keep the symbols and the neighbouring pairs of
    them that cover the most bytes, and do it again. The last round makes no new pairs."""
    symbols: list[bytes] = []
    for left in range(ROUNDS, -1, -1):
        tokens = TextCodec((), symbols).tokens(texts).astype(np.int64)
        spelled = symbols + [b""] * (256 - len(symbols)) + [bytes([n]) for n in range(256)]
        gains: Counter[bytes] = Counter()
        for token, count in _most_common(tokens[tokens != END_OF_TEXT]):
            symbol = spelled[token]
            gains[symbol] += count * (ESCAPED_WEIGHT if len(symbol) == 1 else len(symbol))
        if left:
            first, second = tokens[:-1], tokens[1:]
            inside = (first != END_OF_TEXT) & (second != END_OF_TEXT)
            for pair, count in _most_common(first[inside] * END_OF_TEXT + second[inside]):
                head, tail = divmod(pair, END_OF_TEXT)
                if count > 1 and len(spelled[head]) < SYMBOL_BYTES:
                    symbol = (spelled[head] + spelled[tail])[:SYMBOL_BYTES]
                    gains[symbol] += count * len(symbol)
        best: dict[bytes, bytes] = {}  # the compressor knows a symbol by its first three bytes
        for symbol, _ in gains.most_common():
            best.setdefault(symbol[:3], symbol)
        symbols = list(best.values())[:MOST_SYMBOLS]
    return symbols


def _most_common(numbers: np.ndarray) -> Iterable[tuple[int, int]]:
    distinct, counts = np.unique(numbers, return_counts=True)
    best = np.argsort(-counts, kind="stable")[: 3 * MOST_SYMBOLS]
    return zip(distinct[best].tolist(), counts[best].tolist(), strict=True)


def _size_with(codec: TextCodec, counted: Counter[bytes]) -> float:
    """About the bytes that the sample would take in pages."""
    known = set(codec.values)
    coded = sum(counted[value] for value in known)
    others = [text for text in counted if text not in known] if known else list(counted)
    size: float = sum(len(text) * counted[text] for text in others)
    if size and codec.symbols:
        excerpts = _excerpts(others)
        tokens = codec.tokens(excerpts)
        codes = len(tokens) + np.count_nonzero(tokens > 255) - 2 * len(excerpts)
        size *= min(1.0, int(codes) / max(1, sum(map(len, excerpts))))
    return size + LENGTH_BYTES * (counted.total() - coded) + coded * math.log2(len(known) + 1) / 8


def _own_size(codec: TextCodec) -> float:
    """In the table's definition, which holds it twice and in Base64."""
    return 2 * 4 / 3 * len(zlib.compress(b"\0".join([*codec.values, *codec.symbols]), 1))
