"""Which code page a text that is not UTF-8 is in.

chardet ranks the code pages by how well each gives a language. Names and codes are little like
prose, so that alone errs. A reading must also give plausible words, and lead the others that do.
"""

from __future__ import annotations

import codecs
import re
import unicodedata
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

from ubtree.columns.optional import require

WESTERN = "cp1252"
"""Far more files are in this one than in any other, so it needs less evidence."""

_CANDIDATES = [WESTERN, "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"]
_CANDIDATES += ["cp874", "cp932", "gb18030", "big5", "cp949", "koi8-r", "mac-roman", "cp850"]
_SAMPLE_BYTES = 1 << 16
_LEAD, _LEAST_WORDS = 1.5, 5
_WORD = re.compile(rb"[A-Za-z]{0,40}[\x80-\xff][A-Za-z\x80-\xff]{0,80}")
_HIGH_BYTE = re.compile(rb"[\x80-\xff]")
_IN_A_WORD = "\u2018\u2019\u201c\u201d\u2013\u2014\u2026\u00b4\u00b7\u00ad\u00a0\u00d7\u00b0"
_TURKISH_AS_WESTERN = re.compile("[ðýþÐÝÞ]")


class Guess(NamedTuple):
    """``likely`` has the best first. It is empty for UTF-8 with some damage."""

    likely: list[str]
    is_sure: bool


def guess_code_page(chunks: Iterable[bytes]) -> Guess:
    """From the lines of a text that are not ASCII. Raises ``ImportError`` without chardet."""
    chardet = require("chardet", "encodings")
    sample = _sample(chunks)
    words = set(_WORD.findall(sample))
    if 2 * sum(map(_is_utf8, words)) >= len(words):
        return Guess([], False)
    ranked = chardet.detect_all(sample, ignore_threshold=True, include_encodings=_CANDIDATES)
    scores = {codecs.lookup(r["encoding"]).name: r["confidence"] for r in ranked if r["encoding"]}
    readings: dict[str, tuple[str, float]] = {}
    for name in dict.fromkeys([WESTERN, *scores]):
        if (text := _plausible_text(sample, name)) is not None:
            first, score = readings.get(text, (name, 0.0))
            readings[text] = first, max(score, scores.get(name, 0.0))
    best = sorted(readings.items(), key=lambda reading: -reading[1][1])
    likely = [name for _, (name, _) in best[:3]]
    if not best or sum(map(_is_utf8, words)) > len(words) // 10:
        return Guess(likely, False)
    text, (name, score) = best[0]
    if name == WESTERN and not _TURKISH_AS_WESTERN.search(text):
        # A letter by itself could be one of any alphabet.
        return Guess(likely, any(len(w) > 2 or not w.decode(name).isalpha() for w in words))
    leads = len(best) == 1 or score >= _LEAD * best[1][1][1]
    return Guess(likely, leads and len(words) >= _LEAST_WORDS)


def _sample(chunks: Iterable[bytes]) -> bytes:
    lines: dict[bytes, None] = {}
    size = 0
    for chunk in chunks:
        # The first and the last line of a chunk may be cut inside a character.
        whole = chunk.splitlines() if not chunk.isascii() else []
        for line in whole[bool(size) and len(whole) > 1 :]:
            if found := _HIGH_BYTE.search(line):
                line = line[max(found.start() - 200, 0) :]
                line = line if len(line) < 2000 else line[:2000].rstrip(bytes(range(64, 256)))
                size += 0 if line in lines else len(line)
                lines[line] = None
                if size > _SAMPLE_BYTES:
                    return b"\n".join(lines)
    return b"\n".join(lines)


def _is_utf8(word: bytes) -> bool:
    return word.decode(errors="ignore").encode() == word


def _plausible_text(sample: bytes, encoding: str) -> str | None:
    try:
        text = sample.decode(encoding)
    except UnicodeError:
        return None
    words = {word for word in re.split(r"[\0-@\[-`{-\x7f]+", text) if not word.isascii()}
    return text if sum(map(_is_odd, words)) <= len(words) // 20 else None


def _is_odd(word: str) -> bool:
    """Whether it mixes alphabets, has a sign or a capital inside, or is all accented letters."""
    letters = [letter for letter in word if letter.isalpha()]
    scripts = {unicodedata.name(letter, "?").split()[0] for letter in letters}
    if scripts & {"CJK", "HIRAGANA", "KATAKANA", "HANGUL"}:
        return bool(re.search("[a-z][^\0-\x7f][a-z]", word))
    scripts -= {"MICRO", "MASCULINE", "FEMININE"}
    if len(scripts) > 1 or (
        scripts == {"LATIN"} and len(letters) > 3 and not re.search("[A-Za-z]", word)
    ):
        return True
    inside = (each for each in word[1:-1] if each not in _IN_A_WORD)
    return any(unicodedata.category(each)[0] not in "LM" for each in inside) or any(
        first.islower() and second.isupper() and not second.isascii()
        for first, second in pairwise(word)
    )
