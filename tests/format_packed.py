"""The part of `format_reader` for packed pages, codebooks and zone maps.

It too is written from docs/format.md with the standard library alone.
"""

import math
import struct
import zlib
from base64 import b64decode
from collections import namedtuple
from itertools import accumulate, pairwise

I64, U64, F32, F64, BYTES = 3, 7, 8, 9, 10
ENCODINGS = [None, "integers", "float bits", "decimals", "strings", "FSST strings", "dictionary"]
ENCODINGS += ["FSST dictionary"]

Spilled = namedtuple("Spilled", "held")
Codec = namedtuple("Codec", "dictionary symbols")
Entry = namedtuple("Entry", "area listed storage encoding flags bits")


class Violation(Exception):
    """The file is not as the format page says."""


def require(holds, rule, *details):
    if not holds:
        raise Violation(f"{rule}: {details!r:.600}")


def cut(data, lengths):
    return [data[start:end] for start, end in pairwise(accumulate(lengths, initial=0))]


def rises(items):
    return all(a < b for a, b in pairwise(items))


def list_of(text):
    if not text:
        return []
    raw = zlib.decompress(b64decode(text))
    lengths = struct.unpack_from(f"<{int.from_bytes(raw[:4], 'little')}H", raw, 4)
    items = raw[4 + 2 * len(lengths) :]
    require(lengths and sum(lengths) == len(items), "a list holds its items")
    return cut(items, lengths)


def codebooks_of(packing, is_text):
    """By generation, and then by column."""
    codebooks, remainders = {0: {}}, set()
    for generation, columns in packing["codebooks"]:
        require(0 < generation < 128 and generation % 4 not in remainders, "the generation")
        remainders.add(generation % 4)
        codebooks[generation] = {}
        for column, *lists in columns:
            values, symbols = codebooks[generation][column] = Codec(*map(list_of, lists))
            require(is_text[column], "a codebook is for text", column)
            require(len(values) <= 65536 and rises(values), "a dictionary rises")
            require(all(len(value) <= 1024 for value in values), "the values of a dictionary")
            require(len(symbols) < 256 and all(0 < len(s) <= 8 for s in symbols), "the symbols")
    return codebooks


def single(number):
    try:
        return struct.unpack("<f", struct.pack("<f", number))[0]
    except OverflowError:
        return math.copysign(math.inf, number)


def coarse(value):
    if isinstance(value, bytes):
        return int.from_bytes(value[:4].ljust(4, b"\0"), "big")
    bits = int.from_bytes(struct.pack(">f", single(float(value)) + 0.0), "big")
    return bits ^ 0xFFFFFFFF if bits >> 31 else bits | 1 << 31


class Area:
    """Hands out its bytes in order."""

    def __init__(self, data):
        self.data, self.at = data, 0

    def take(self, size):
        self.at += size
        require(self.at <= len(self.data), "the parts lie in the area")
        return self.data[self.at - size : self.at]

    def number(self, size, signed=False):
        return int.from_bytes(self.take(size), "little", signed=signed)

    def array(self, room, bits, count):
        """The first `count` of `room` items."""
        data, low = self.take((room * bits + 7) // 8), bits if bits < 8 else bits - 8
        high, data = (bytes(room), data) if bits < 8 else (data[:room], data[room:])
        return [
            high[i] << low
            | int.from_bytes(data[i * low // 8 :][:9], "little") >> i * low % 8 & (1 << low) - 1
            for i in range(count)
        ]


def expand(string, symbols, seen):
    text, codes = b"", iter(string)
    for code in codes:
        if code == 255:
            text += bytes([byte]) if (byte := next(codes, None)) is not None else b""
            seen["escape"] += 1
        elif code < len(symbols):
            text += symbols[code]
    return text


def float_of(storage, k):
    if storage == F64:
        return struct.unpack("<d", struct.pack("<q", k ^ 2**63 - 1 if k < 0 else k))[0]
    return struct.unpack("<f", struct.pack("<I", k ^ 2**31 if k >> 31 else k ^ 2**32 - 1))[0]


def range_of(storage, encoding):
    """That of `k`."""
    if encoding >= 4:
        return range(2**20)
    bits = 52 if encoding == 3 else {F32: 32, F64: 64}.get(storage, 8 << storage % 4)
    if encoding == 3 or storage <= I64 or storage == F64:
        return range(-(2 ** (bits - 1)), 2 ** (bits - 1))
    return range(2**bits)


def packed_column(head, entry, area, codec, seen):
    _, listed, storage, encoding, flags, bits = entry
    allowed = [4, 5, 6, 7] if storage == BYTES else [1] if storage < F32 else [2, 3]
    require(encoding in allowed and bits <= 64 and flags >> 4 <= 8, "the directory", entry)
    if flags & 2:
        require(flags == 2 and not (bits or listed), "a column of nulls", entry)
        seen["all null"] += 1
        return [None] * head.count
    has_strings, count, top = encoding in (4, 5), head.count, 2**bits - 1
    nulls = area.array(head.capacity, flags & 1, count)
    stubs = area.array(head.capacity, has_strings and flags >> 2 & 1, count)
    base = area.number(flags >> 4, signed=True)
    base = base % 2**64 if storage == U64 else base
    step = area.number(8) if flags & 4 and not has_strings else 1
    exponent = area.number(encoding == 3)
    if flags & 8:
        size = area.number(2) + 1
        places = area.array(head.capacity, (size - 1).bit_length(), count)
        entries = area.array(size, bits, size)
        require(not has_strings and rises(entries) and max(places) < size, "a page dictionary")
        codes = [entries[place] for place in places]
    else:
        codes = area.array(head.capacity, bits, count)
    keys = range_of(storage, encoding)
    require(step and base in keys and base + step * top in keys, "`k` stays in range", entry)
    require(exponent <= 22 and not (encoding >= 6 and flags & 4), "the exponent and step", entry)
    features = {"page dictionary": flags & 8, "step": step > 1, "nulls": any(nulls)}
    features |= {"stubs": any(stubs), "listed": listed and not has_strings}
    seen.update([ENCODINGS[encoding], f"{bits} bits"])
    seen.update(f"{ENCODINGS[encoding]} with {name}" for name, has in features.items() if has)

    def text(string):
        return expand(string, codec.symbols, seen) if encoding in (5, 7) else string

    if has_strings:
        lengths = [base + code for code in codes]
        require(sum(lengths) == listed, "`listed` counts the bytes of the strings", entry)
        require(not any(map(min, nulls, lengths)), "a null has a string of no bytes")
        strings = zip(cut(area.take(listed), lengths), stubs, strict=True)
        values = [Spilled(string) if is_stub else text(string) for string, is_stub in strings]
    else:
        if encoding >= 6:
            ends = struct.unpack(f"<{listed}H", area.take(2 * listed))
            lengths = [end - start for start, end in pairwise([0, *ends])]
            require(min(lengths, default=0) >= 0, "the ends of listed values never fall")
            own = [text(string) for string in cut(area.take(sum(lengths)), lengths)]
            require(len(set(own)) == listed, "no value is listed twice")
            require(not set(own).intersection(codec.dictionary), "a listed value is new")
        else:
            require(encoding == 3 or not listed, "only decimals list numbers", entry)
            form = f"<{listed}{'f' if storage == F32 else 'd'}"
            own = struct.unpack(form, area.take(struct.calcsize(form)))

        def value(code):
            if top - code < listed:
                return own[top - code]
            k = base + step * code
            if encoding >= 6:
                require(k < len(codec.dictionary), "the dictionary has the item", k)
                return codec.dictionary[k]
            if encoding == 3:
                number = float(k) / float(10**exponent)
                return single(number) if storage == F32 else number
            return k if encoding == 1 else float_of(storage, k)

        values = list(map(value, codes))
    return [None if is_null else value for value, is_null in zip(values, nulls, strict=True)]


def packed_columns(head, page, storages, codecs, seen, dropped=()):
    require(head.capacity <= min(len(page), 32768), "the capacity of a packed page", head)
    entries = [
        Entry._make(struct.unpack_from("<HHBBBB", page, 32 + 8 * c)) for c in range(head.columns)
    ]
    starts = [entry.area for entry in entries] + [len(page) - 32]
    require(starts[0] == 32 + 8 * head.columns and starts == sorted(starts), "the areas", starts)
    require([entry.storage for entry in entries] == storages, "the storages", entries)
    return [
        None
        if c in dropped
        else packed_column(head, entry, Area(page[start:end]), codecs.get(c, Codec([], [])), seen)
        for c, (entry, (start, end)) in enumerate(zip(entries, pairwise(starts), strict=True))
    ]
