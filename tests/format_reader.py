"""A second reader of the file format, written from docs/format.md with the standard library alone.

It shares no code with the engine and must stay so: where the two disagree, mend the page first.
Packed pages and codebooks are in `format_packed`, geometries in `format_geometry`, and the commit
log is in `format_log`.
`File(path).rows(name)` decodes a table, and `File(path).verify()` applies the page's rules.
"""

import json
import math
import re
import struct
from base64 import b64decode
from bisect import bisect_right
from collections import Counter, namedtuple
from contextlib import suppress
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from functools import cache
from itertools import pairwise
from pathlib import Path

from format_geometry import verify_geometry
from format_log import BROKEN, Log
from format_packed import Spilled, Violation, coarse, codebooks_of, packed_columns, require

PAGE_SIZES = [4096, 8192, 16384, 32768, 65536]
META, DATA, INDEX, OVERFLOW, CATALOG, FREE_LIST = range(1, 7)
I8, I16, I32, I64, U8, U16, U32, U64, F32, F64, BYTES, WIDE = range(12)
CODES = [*"bhiqBHIQfdI", "16s"]
WIDTHS = [struct.calcsize(code) for code in CODES]
NUMBERS = [f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)] + ["float32", "float64"]
STORAGES = {name: storage for storage, name in enumerate(NUMBERS)}
STORAGES |= {"bool": U8, "str": BYTES, "bytes": BYTES, "geometry": BYTES, "date": I32}
STORAGES |= dict.fromkeys(["decimal", "timestamp", "duration"], I64)
MICROSECONDS = {"s": 10**6, "ms": 10**3, "us": 1}
TOP = 2**64 - 1
STUB = struct.Struct("<IIQQ")  # A record of the free list has the same widths.

Header = namedtuple("Header", "checksum type level count page nonce epoch capacity columns heap")
Meta = namedtuple(
    "Meta",
    "magic version features page_size pages generation catalog free_segment "
    "older_records whole_records catalog_length free_length log_page log_pages",
)
Summary = namedtuple("Summary", "rows flags box first last")


@cache
def advance(register, size):
    """What the register of a CRC becomes over `size` bytes of zeros."""
    for _ in range(8 * size):
        register = register >> 1 ^ 0x82F63B78 * (register & 1)
    return register


def crc32c(data):
    """A loop over bytes is too slow. The sum is linear, so the first half folds onto the second."""
    number, size = int.from_bytes(data, "little") ^ 0xFFFFFFFF, len(data)
    while size > 8:
        half = 1 << ((size - 4) // 2).bit_length() - 1
        front, factor = number & (1 << 8 * half) - 1, advance(1, half)
        number, size = number >> 8 * half, size - half
        for bit in range(32):
            if factor >> bit & 1:
                number ^= front << bit
    return advance(number, size) ^ 0xFFFFFFFF


def header_of(page):
    return Header._make(struct.unpack_from("<IBBHIIQHHI", page))


def parse_type(name):
    """A type's family and the words in its brackets. A category is its values' type."""
    if category := re.fullmatch(r"category\((\w+(?:\(.*?\)|\[.*?\])?).*\)", name, re.DOTALL):
        name = category[1]
    family, *words = re.split(r"[(\[,] ?", name.rstrip(")]"))
    return family, words


def python_value(type_name, stored):
    """Nanoseconds stay integers, since the standard library has no type for them."""
    family, words = parse_type(type_name)
    if stored is None or words[:1] == ["ns"]:
        return stored
    if family == "timestamp":
        start = datetime(1970, 1, 1, tzinfo=timezone.utc if words[1:] else None)
        return start + timedelta(microseconds=stored * MICROSECONDS[words[0]])
    if family == "duration":
        return timedelta(microseconds=stored * MICROSECONDS[words[0]])
    if family == "decimal":
        return Decimal(stored).scaleb(-int(words[1]))
    if family == "date":
        return date(1970, 1, 1) + timedelta(stored)
    return stored.decode() if family == "str" else bool(stored) if family == "bool" else stored


def missing(value):
    return value is None or value != value


def ordinal(storage, value):
    if storage < F32:
        return value + 2**63 * (storage < U8)
    bits = int.from_bytes(struct.pack(">d", value + 0.0), "big")
    return bits ^ TOP if bits >> 63 else bits | 1 << 63


def key_map(storage, stored):
    """The function from a value to its position."""

    def array(code, text):
        return [item for (item,) in struct.iter_unpack("<" + code, b64decode(text))]

    def word(text, skipped):
        return int.from_bytes(text[skipped : skipped + 8].ljust(8, b"\0"), "big")

    positions = array("Q", stored["positions"])
    if storage == BYTES:
        knots = [b64decode(knot) for knot in stored["knots"]]
    else:
        knots = array("qQd"[storage // 4], stored["knots"])
    require(len(positions) == len(knots) + (storage == BYTES), "a position for each knot")
    require(positions == sorted(positions) and positions[-1] < 2**48, "positions never fall")
    require(all(a < b for a, b in pairwise(knots)), "knots rise")

    @cache
    def position(value):
        if storage != BYTES and value <= knots[0]:
            return positions[0]
        i = bisect_right(knots, value) - 1
        is_last = i + 1 == len(knots)
        span = positions[i + 1] - positions[i] if i + 1 < len(positions) else 0
        if storage == BYTES:
            shared = 0
            while (
                not is_last and shared < len(knots[i]) and knots[i][shared] == knots[i + 1][shared]
            ):
                shared += 1
            start = word(knots[i], shared)
            distance = word(value, shared) - start
            width = (TOP if is_last else word(knots[i + 1], shared)) - start or 1
        else:
            distance, width = value - knots[i], 1 if is_last else knots[i + 1] - knots[i]
        step = float(distance) * (float(span) / float(width))
        return positions[i] + int(step if step < span else span)

    return position


def hilbert(z, bits, d):
    def rotate_left(digit, turn):
        return (digit << turn | digit >> d - turn) & (1 << d) - 1

    mirror = turn = address = 0
    for shift in range(bits - d, -1, -d):
        gray, rank = rotate_left((z >> shift & (1 << d) - 1) ^ mirror, -turn % d), 0
        while gray:
            rank, gray = rank ^ gray, gray >> 1
        address, axis = address << d | rank, 0
        if rank:
            even = rank - 1 & ~1
            mirror ^= rotate_left(even ^ even >> 1, turn)
            axis = trailing_zeros((rank - 1 | 1) + 1) % d
        turn = (turn + 1 + axis) % d
    return address


def trailing_zeros(number):
    return max((number & -number).bit_length() - 1, 0)


def fork_node(storage, low, high):
    if missing(low) or missing(high):
        return 0 if missing(low) else TOP
    low, high = ordinal(storage, low), ordinal(storage, high)
    nodes = (high >> zeros << zeros for zeros in range(63, -1, -1))
    return next((node for node in nodes if node >= max(low, 1)), 0)


def length_of(low, high):
    return type(low)(0) if low == high else high - low


def midpoint_and_length(low, high):
    if missing(low) or missing(high) or length_of(low, high) == math.inf:
        return 0.0, math.inf
    middle = low / 2 + high / 2 if isinstance(low, float) else low + (high - low) // 2
    return float(middle), float(length_of(low, high))


class Tree:
    """How one tree orders its rows. `axes` and `zones` are column numbers, and `order` is that of
    a curve. Without packing it has no `codebooks`, and with it at least that of generation 0."""

    def __init__(
        self, page_size, storages, axes, codebooks=None, *, zones=(), boxes=False, separators=True
    ):
        self.codebooks, self.zones = codebooks, zones
        self.storages, self.axes, self.boxes, self.separators = storages, axes, boxes, separators
        self.maps, self.order, self.curve, self.key_bytes = [], None, None, 256
        if texts := sum(storages[axis] == BYTES for axis in axes):
            c, b, w = len(storages), storages.count(BYTES), sum(WIDTHS[s] for s in storages)
            room = (page_size - 32 - 9 * c) // 2 - w - (c + 7) // 8 - 24 * b
            self.key_bytes = min(256, room // texts)
        self.generation_flags = BYTES in storages
        self.history, self.defaults = [], []  # without the hidden columns
        self.index_storages = [WIDE, U64, U64, U16] + [U64, U64] * len(axes) * boxes
        self.index_storages += [U32, U32] * len(zones)
        self.index_storages += ([WIDE] * boxes + [WIDE, BYTES]) * separators

    def dropped(self):
        """For each column of an index page."""
        dropped = [0] * len(self.index_storages)
        if self.codebooks:
            dropped[1:3] = 2, (64 - 1 - len(self.axes) - 4 * self.generation_flags) // 8
            if self.order is not None:
                for column in [-2, -3][: 1 + self.boxes]:
                    dropped[column] = min(7, (128 - len(self.order)) // 8)
        return dropped

    def held_in(self, epoch):
        """For each column of a data page, its storage and its number, or None if it is dropped."""
        held, number = [], 0
        for storage, added, dropped in self.history:
            if added <= epoch and (dropped is None or epoch < dropped):
                held.append((storage, None if dropped else number))
            number += dropped is None
        return held + [(self.storages[c], c) for c in range(number, len(self.storages))]

    def key(self, row):
        key = b""
        for axis in self.axes:
            if missing(value := row[axis]):
                key += b"\2"
            elif self.storages[axis] == BYTES:
                key += b"\1" + value[:256].replace(b"\0", b"\0\xff") + b"\0\0"
            else:
                key += b"\1" + ordinal(self.storages[axis], value).to_bytes(8, "big")
        return key[: self.key_bytes]

    def position(self, a, value):
        return self.maps[a](value[: self.key_bytes] if isinstance(value, bytes) else value)

    def place(self, row):
        """The address and the key."""
        key = self.key(row)
        if self.order is None:
            return int.from_bytes(key[:16].ljust(16, b"\0"), "big"), key
        digits = []
        for a, axis in enumerate(self.axes):
            bits = self.order.count(a)
            coordinate = 2**bits - 1
            if not missing(row[axis]):
                coordinate = min(self.position(a, row[axis]) >> 48 - bits, coordinate - 1)
            digits.append(iter(f"{coordinate:0{bits}b}"))
        address = int("".join([next(digits[a]) for a in self.order]), 2)
        if self.curve == "hilbert" and len(self.axes) > 1:
            address = hilbert(address, len(self.order), len(self.axes))
        return address, key

    def summarise(self, rows, spilled, generation):
        """`box` has the zone maps too."""
        flags, box = bool(spilled) | bool(generation) << 1 + len(self.axes) + generation % 4, []
        for a, axis in enumerate(self.axes):
            values, storage = (
                [row[axis] for row in rows if not missing(row[axis])],
                self.storages[axis],
            )
            flags |= (len(values) < len(rows)) << 1 + a
            if self.boxes and not values:
                box += TOP, 0
            elif self.boxes:
                for end in min(values), max(values):
                    box.append(self.position(a, end) if storage == BYTES else ordinal(storage, end))
        for column in self.zones:
            if column == -1:
                box += None, None
                continue
            values = [coarse(row[column]) for row in rows if not missing(row[column])]
            values += [0, 2**32 - 1] * (column in spilled)
            box += min(values, default=2**32 - 1), max(values, default=0)
        places = [self.place(row) for row in rows] if self.separators else [()]
        return Summary(len(rows), flags, box, min(places), max(places))


class Table:
    """A table's entry in the catalog with its definition, and the trees that they imply."""

    def __init__(self, page_size, state, definition):
        self.page_size, self.state, self.definition = page_size, state, definition
        self.statistics = Counter(state.get("facts", {}))
        self.names, self.types = zip(*definition["schema"], strict=True)
        self.kind, self.own = definition["options"]["kind"], definition["options"]["own"]
        self.transform = self.own.get("transform", "endpoints")
        self.entries = [
            [self.names.index(entry[key]) for key in ("column", "low", "high") if key in entry]
            for entry in definition["index"]
        ]
        self.keys = list(dict.fromkeys(column for entry in self.entries for column in entry))
        self.shown = self.names
        self.geometries = {}  # for each indexed one, its hidden columns
        for place, (column, *_) in enumerate(self.entries):
            if self.types[column].startswith("geometry"):  # its x, and then its y
                own, first = self.geometries.setdefault(column, []), len(self.names)
                words = math.ceil(definition["index"][place].get("tiles", 0) / 32) if own else 0
                self.entries[place] = [first, first + 1]
                self.names += (None,) * (2 + words)
                self.types += ("float64",) * 2 + ("uint64",) * words
                own += range(first, len(self.names))
        self.extents = [entry for entry in self.entries if len(entry) == 2]
        self.indexed = [column for entry in self.entries for column in entry]
        self.storages = [STORAGES[parse_type(name)[0]] for name in self.types]
        packing = definition.get("packing")
        self.codebooks = packing and codebooks_of(packing, [s == BYTES for s in self.storages])
        self.zones = packing["zones"] if packing else []
        require(len(self.zones) <= 8, "the zone maps", self.zones)
        self.tree = tree = self._main_tree()
        tree.generation_flags = (packing or {}).get("generation_flags", tree.generation_flags)
        if history := definition.get("history"):
            tree.history, tree.key_bytes = history["columns"], history["key_bytes"]
            tree.defaults = list(map(self._default, self.shown, self.storages))
            present = [storage for storage, _, dropped in tree.history if dropped is None]
            require(present == self.storages[: len(self.shown)], "the history ends in the schema")

    def _default(self, name, storage):
        if (text := self.definition.get("defaults", {}).get(name)) is None:
            return None
        raw = bytes.fromhex(text)
        return raw if storage == BYTES else struct.unpack("<" + CODES[storage], raw)[0]

    def _main_tree(self):
        storages, axes, width = self.storages, [], len(self.names)

        def hide(storage):
            axes.append(len(storages))
            storages.append(storage)

        if self.kind in ("heap", "bitmap"):
            hide(U32)
            return Tree(self.page_size, storages, axes, self.codebooks, zones=self.zones)
        if self.kind == "ri":
            hide(U64)
        maps = dict(enumerate(self.definition.get("hidden", []), width))
        for columns, entry in zip(self.entries, self.definition["index"], strict=True):
            maps |= dict.fromkeys(columns, entry)
            if len(columns) == 1 or self.transform == "endpoints":
                axes += columns
            else:
                for _ in range(2 if self.transform == "midpoint" else 1):
                    hide(F64)
        if self.transform == "midpoint_max":
            hide(F64)
        boxes = self.kind in ("bub", "rstar", "ri")
        form = {"zones": self.zones, "boxes": boxes, "separators": self.kind != "rstar"}
        tree = Tree(self.page_size, storages, axes, self.codebooks, **form)
        tree.maps = [key_map(storages[axis], maps[axis]) for axis in axes]
        if self.kind in ("bub", "ub"):
            tree.order, tree.curve = self.definition["order"], self.own["curve"]
        return tree

    def indexes(self):
        """Each auxiliary but the bitmaps, as its tree and the table's columns that it holds."""
        wanted = [
            ([self.names.index(name) for name in names], unique)
            for names, unique in self.definition["secondaries"]
        ]
        if (
            self.definition["options"]["unique"]
            and self.kind != "ri"
            and len(self.storages) > len(self.shown)
        ):
            wanted.append((self.keys, True))
        if self.kind == "ri":
            wanted.append(([len(self.names), self.indexed[1]], False))
        for own, unique in wanted:
            columns = own + [axis for axis in self.tree.axes if axis not in own]
            axes = range(len(own) if unique else min(len(columns), 32))
            codebooks = self.codebooks and {
                generation: {columns.index(c): codecs[c] for c in columns if c in codecs}
                for generation, codecs in self.codebooks.items()
            }
            storages = [self.storages[c] for c in columns]
            yield Tree(self.page_size, storages, axes, codebooks), columns

    def verify_hidden(self, rows):
        statistics, width = self.statistics, len(self.names)
        if self.kind in ("heap", "bitmap"):
            numbers = {row[width] for row in rows if row[width] < statistics["numbered"]}
            require(len(numbers) == len(rows), "row numbers differ and are below `numbered`")
        for row in rows:
            for column, hidden in self.geometries.items():
                verify_geometry(row[column], [row[c] for c in hidden])
            ends = [(row[low], row[high]) for low, high in self.extents]
            if self.kind == "ri":
                node = fork_node(self.storages[self.indexed[0]], *ends[0])
                require(row[width] == node, "the fork node", ends, row[width], node)
                lacks = 1 if missing(ends[0][0]) else 2 * missing(ends[0][1])
                require(
                    statistics["missing"] & lacks == lacks,
                    "the statistic `missing`",
                    ends,
                    statistics,
                )
                require(lacks or statistics["levels"] >> trailing_zeros(node) & 1, "`levels`", node)
            if self.transform != "endpoints":
                pairs = [midpoint_and_length(*pair) for pair in ends]
                hidden = [value for pair in pairs for value in pair]
                if self.transform == "midpoint_max":
                    hidden = [*hidden[::2], max(hidden[1::2])]
                require(list(row[width:]) == hidden, "midpoints", ends, row[width:], hidden)
            if self.transform != "endpoints" or self.own.get("constrict"):
                for i, (low, high) in enumerate(ends):
                    if missing(low) or missing(high):
                        holds = statistics[f"endless{i}"] & 1
                    elif (length := length_of(low, high)) == math.inf:
                        holds = statistics[f"endless{i}"] & 2
                    else:
                        storage = F64 if isinstance(length, float) else U64
                        holds = ordinal(storage, length) <= statistics[f"longest{i}"]
                    require(holds, "`longest` and `endless`", low, high, statistics)

    def verify_bitmaps(self, rows, chunks):
        marked = {}
        for key, container in chunks:
            form, content = container[0], container[1:]
            places = struct.unpack(f"<{len(content) // 2}H", content)
            if form == 0:
                require(len(content) == self.page_size // 8, "the size of plain bits")
                places = [i for i in range(self.page_size) if content[i // 8] >> i % 8 & 1]
            elif form == 2:
                runs = zip(places[::2], places[1::2], strict=True)
                places = [i for first, last in runs for i in range(first, last + 1)]
            require(form <= 2 and places and list(places) == sorted(set(places)), "a container")
            for place in places:
                number = (key & 0xFFFFFFFF) * self.page_size + place
                marked.setdefault((key >> 48, number), set()).add(key >> 32 & 0xFFFF)
        covered = {row[-1]: row for row in rows if row[-1] < self.statistics["covered"]}
        deleted = {number for column, number in marked if column == 65535}
        gone = set(range(self.statistics["covered"])) - set(covered)
        require(gone == {n for n in deleted if n < self.statistics["covered"]}, "the deleted rows")
        for c, column in enumerate(self.indexed):
            storage, edges = self.storages[column], self.definition["edges"][c]
            edges = [bytes.fromhex(edge) for edge in edges] if storage == BYTES else edges
            for number, row in covered.items():
                wanted = {65535}
                if not missing(value := row[column]):
                    value = value if storage == BYTES else ordinal(storage, value)
                    bin_ = max(bisect_right(edges, value) - 1, 0)
                    exact = edges[bin_ : bin_ + 1] == [value]
                    require(
                        exact or self.statistics[f"mixed{c}"] >> bin_ & 1, "`mixed`", c, bin_, value
                    )
                    wanted = bitmaps_of(self.own["encoding"], bin_, len(edges))
                found = marked.get((c, number), set())
                require(
                    found == wanted, "the bitmaps of a row", len(edges), found, wanted, row[column]
                )


def bitmaps_of(encoding, bin_, bins):
    """The bitmaps that hold the rows of a bin."""
    if encoding == "equality":
        return {bin_}
    if encoding == "range":
        return set(range(bin_, bins - 1))
    if encoding == "interval":
        half = max(bins // 2, 1)
        return {first for first in range(bins - half + 1) if first <= bin_ < first + half}
    return {bit for bit in range(12) if bin_ >> bit & 1}


class File:
    """The newest commit of a file that nobody writes. `seen` counts the forms that were read."""

    def __init__(self, path):
        self.data, self.reached, self.seen = Path(path).read_bytes(), [], Counter()
        self.shared, self.unused = {}, {}
        sound = [found for n in (0, 1) for size in PAGE_SIZES if (found := self._meta(n, size))]
        require(sound, "a meta page is sound")
        self.meta, page = max(sound, key=lambda found: found[0].generation)
        meta, epoch, self.page_size = self.meta, header_of(page).epoch, len(page)
        require(meta.version in (1, 2) and not meta.features, "the version and features are known")
        require(meta.generation <= epoch < 2**60, "the generation is at most the epoch")
        require(meta.catalog_length <= 1536 and meta.free_length <= 2304, "the meta page's lengths")
        start = 124 + meta.catalog_length
        end = start + meta.free_length
        require(not any(page[end:4000] + page[4008:]), "zeros fill the meta page")
        self.log = log = Log(self.data, meta, epoch, crc32c)
        require(log.tail != BROKEN, "no durable commit is lost")
        self.epoch, self.pages, self.commits = log.epoch, log.pages, log.commits
        self.newest_free = page[start:end] + b"".join(record.free_list for record in log.records)
        stored, inline = self.run(STUB.unpack(meta.catalog), CATALOG), page[124:start]
        require(meta.version > 1 or not (meta.log_pages or (stored and inline)), "format 1")
        catalog, self.tables = {}, {}
        for changes in stored, inline, *(record.catalog for record in log.records):
            catalog |= json.loads(changes or "{}")
        for name, state in catalog.items():
            if state is None:
                continue
            definition = self.definition(state["definition"])
            require(meta.version > 1 or not definition.get("packing"), "format 1 has no packing")
            self.tables[name] = Table(self.page_size, state, definition)
        self.catalog_pages = list(self.reached)

    def definition(self, stub):
        (first, *stamp, length), room, copies = stub, self.page_size - 32, []
        if not length % (2 * room):
            for start in (first, first + length // 2 // room):
                with suppress(Violation):
                    copies.append(self.run((start, *stamp, length // 2), CATALOG))
        if copies and copies[0].startswith(b"2{") and copies[0].rstrip(b" ").endswith(b"}"):
            require(len(set(copies)) == 1, "the copies of a definition are equal")
            definition = json.loads(copies[0][1:])
            require(definition["packing"]["codebooks"], "only one with codebooks has copies")
            return definition
        del self.reached[len(self.reached) - sum(map(len, copies)) // room :]
        definition = json.loads(self.run(stub, CATALOG))
        require(not (definition.get("packing") or {}).get("codebooks"), "codebooks lie twice")
        return definition

    def _meta(self, number, size):
        page = self.data[number * size : (number + 1) * size]
        if len(page) < size:
            return None
        meta = Meta._make(struct.unpack_from("<8sIIIIQ24s24sIIHH3876xII", page, 32))
        head = header_of(page)
        if (meta.magic, meta.page_size) != (b"\x89ubtree\n", size):
            return None
        if head != (crc32c(page[4:]), META, 0, 0, number, 0, head.epoch, 0, 0, 0):
            return None
        alternates = meta.generation % 2 == number or not meta.generation
        require(alternates or meta.version > 1, "the commits of format 1 alternate")
        return meta, page

    def _in_place(self, ref):
        number, size = ref[0], self.page_size
        page = self.data[number * size : (number + 1) * size]
        require(2 <= number < self.meta.pages and len(page) == size, "a page is in the file", ref)
        return self._sound(ref, page)

    def _sound(self, ref, page):
        head = header_of(page)
        require(head.checksum == crc32c(page[4:]), "the checksum", ref[0])
        require(head[4:7] == ref, "the stamp", ref, head)
        return page

    def page(self, ref, page_type, level=0):
        if (ref := tuple(ref))[2] <= self.log.checkpoint:
            page = self._in_place(ref)
        else:
            page = self._sound(ref, self.log.rebuild(ref, self._in_place, self.page_size))
            self.seen["logged"] += 1
        head = header_of(page)
        require((head.type, head.level) == (page_type, level), "the type and level", head)
        self.reached.append(ref[0])
        self.seen[page_type] += 1
        return head, page

    def run(self, stub, page_type):
        (first, *stamp, packed), room, parts = stub, self.page_size - 32, []
        length, start, flags = packed & 0xFFFFFFFF, packed >> 32 & 0xFFFF, packed >> 48
        require(start < room and flags < 4, "the offset and flags of a stub", stub)
        require(page_type == OVERFLOW or packed == length, "only values share a run", stub)
        for i, done in enumerate(range(0, start + length, room)):
            head, page = self.page((first + i, *stamp), page_type)
            begin, end = 0 if i else start, min(room, start + length - done)
            is_followed = flags & 1 and done + room >= start + length
            fits = end < head.count <= room if is_followed else head.count == end
            require(fits and not any(head[7:]), "a run", head)
            if begin or is_followed:
                self.shared.setdefault(self.reached.pop(), []).append(
                    (begin, end if is_followed else room)
                )
                self.seen["shared"] += 1
            parts.append(page[32 + begin : 32 + end])
        return b"".join(parts)

    def columns(self, tree, ref, level):
        """Those of a data or index page, and the generation of its codebook."""
        head, page = self.page(ref, INDEX if level else DATA, level)
        held = [] if level else tree.held_in(head.epoch)
        storages = tree.index_storages if level else [storage for storage, _ in held]
        numbers = [number for _, number in held]
        require(0 < head.count <= head.capacity and head.columns == len(storages), "counts", head)
        if level or not head.heap >> 31:
            dropped = tree.dropped() if level else [0] * len(storages)
            columns = self.slotted(head, page, storages, dropped)
            return columns if level else self.as_of_today(tree, head, numbers, columns), 0
        generation = head.heap >> 24 & 127
        require(generation in (tree.codebooks or ()), "the table has the codebook", generation)
        self.seen["packed"] += 1
        known = tree.codebooks[generation]
        codecs = {place: known[number] for place, number in enumerate(numbers) if number in known}
        gone = [place for place, number in enumerate(numbers) if number is None]
        columns = packed_columns(head, page, storages, codecs, self.seen, gone)
        return self.as_of_today(tree, head, numbers, columns), generation

    def as_of_today(self, tree, head, numbers, columns):
        found, today = dict(zip(numbers, columns, strict=True)), range(len(tree.storages))
        self.seen["outdated page"] += numbers != list(today)
        return [found[c] if c in found else [tree.defaults[c]] * head.count for c in today]

    def slotted(self, head, page, storages, dropped):
        starts, end, level = {}, 32 + 8 * head.columns, head.level
        widths = [WIDTHS[storage] - less for storage, less in zip(storages, dropped, strict=True)]
        for c in sorted(range(head.columns), key=lambda c: 0 if dropped[c] else -widths[c]):
            starts[c], end = end, end + head.capacity * widths[c]
        columns = []
        for c, storage in enumerate(storages):
            entry = list(struct.unpack_from("<HHBBBB", page, 32 + 8 * c))
            has_nulls, wanted = (
                entry.pop(4),
                [starts[c], 0 if level else end, storage, 0, dropped[c]],
            )
            require(entry == wanted and has_nulls <= 1, "the directory", entry, wanted)
            held = page[starts[c] : starts[c] + head.count * widths[c]]
            if dropped[c]:
                pieces = [held[at : at + widths[c]] for at in range(0, len(held), widths[c])]
                held = bytes(dropped[c]).join([*pieces, b""])
                self.seen["dropped bytes"] += 1
            cells = struct.unpack("<" + CODES[storage] * head.count, held)
            if has_nulls:
                cells = [
                    None if page[end + r // 8] >> r % 8 & 1 else v for r, v in enumerate(cells)
                ]
            if storage == BYTES:
                cells = [None if v is None else self._slot(head, page, v) for v in cells]
            columns.append(cells)
            end += 0 if level else (head.capacity + 7) // 8
        require(end <= head.heap <= self.page_size, "the heap follows the cells", head)
        require(end <= self.page_size - max(dropped), "a narrow cell can be read as a wide one")
        return columns

    def _slot(self, head, page, slot):
        offset, length = slot & 0xFFFF, slot >> 16 & 0x7FFF
        inside = head.heap <= offset <= len(page) - length if length else offset == 0
        require(inside, "a slot points into the heap", head, offset, length)
        value = page[offset : offset + length]
        return Spilled(value) if slot >> 31 else value

    def data_page(self, tree, ref):
        """The rows, the columns that have a spilled value, and the generation."""
        (columns, generation), spilled = self.columns(tree, ref, 0), set()
        for c, cells in enumerate(columns):
            for r, cell in enumerate(cells):
                if isinstance(cell, Spilled):
                    cells[r] = self.run(STUB.unpack_from(cell.held), OVERFLOW)
                    spilled.add(c)
                    copy = cells[r][: tree.key_bytes] if c in tree.axes else b""
                    require(cell.held[24:] == copy, "the copy after a stub", cell.held, copy)
        return list(zip(*columns, strict=True)), spilled, generation

    def scan(self, tree, ref, level):
        if level == 0:
            yield from self.data_page(tree, ref)[0]
        elif level > 0:
            for child in self.columns(tree, ref, level)[0][0]:
                yield from self.scan(tree, struct.unpack("<IIQ", child), level - 1)

    def rows(self, name):
        """The rows of a table as dicts of Python values."""
        table = self.tables[name]
        *ref, height, _ = table.state["root"]
        return [
            dict(zip(table.shown, map(python_value, table.types, row), strict=False))
            for row in self.scan(table.tree, ref, height - 1)
        ]

    def verify_subtree(self, tree, ref, level, found, own_separator=None):
        """Adds the rows to `found`, and returns what the entry above must say of them."""
        if level == 0:
            rows, spilled, generation = self.data_page(tree, ref)
            found += rows
            return tree.summarise(rows, spilled, generation)
        entries = list(zip(*self.columns(tree, ref, level)[0], strict=True))
        needless = 15 << 1 + len(tree.axes) if tree.codebooks and tree.generation_flags else 0
        require(len(entries) >= 2, "an index page has two entries", ref)
        parts, all_flags = [], 0
        for child, rows, flags, _fill, *rest in entries:
            separator = (int.from_bytes(rest[-2], "little"), rest[-1]) if tree.separators else None
            part = self.verify_subtree(
                tree, struct.unpack("<IIQ", child), level - 1, found, separator
            )
            held = tree.held_in(struct.unpack("<IIQ", child)[2]) if level == 1 else []
            if (BYTES, None) in held:  # whose values may have been spilled
                part = part._replace(flags=part.flags | flags & 1)
            box = [None if own is None else cell for own, cell in zip(part.box, rest, strict=False)]
            stated = rows, flags & (part.flags | ~needless), box
            require(stated == part[:3], "counts, flags and bounds are exact", ref, stated, part[:3])
            if separator:
                require(
                    separator <= part.first, "rows follow their separator", separator, part.first
                )
                if parts:
                    require(parts[-1].last <= separator, "rows precede the next separator", ref)
                else:
                    require(
                        own_separator in (None, separator),
                        "the first separator",
                        own_separator,
                        separator,
                    )
                if tree.boxes:
                    ends = separator[0], int.from_bytes(rest[-3], "little")
                    require(ends == (part.first[0], part.last[0]), "`first` and `last`", ref)
                self.seen["tail"] += bool(separator[1])
            self.seen["zone map"] += len(tree.zones)
            parts.append(part)
            all_flags |= part.flags
        sides = zip(*(part.box for part in parts), strict=True)
        box = [
            None if None in side else max(side) if i % 2 else min(side)
            for i, side in enumerate(sides)
        ]
        return Summary(sum(p.rows for p in parts), all_flags, box, parts[0].first, parts[-1].last)

    def verify_tree(self, tree, root):
        (*ref, height, count), rows = root, []
        if height:
            self.verify_subtree(tree, ref, height - 1, rows)
        require(len(rows) == count, "the root counts the rows", root, len(rows))
        return rows

    def verify_table(self, table):
        rows = self.verify_tree(table.tree, table.state["root"])
        table.verify_hidden(rows)
        roots, indexes = table.state.get("companions", []), list(table.indexes())
        require(len(roots) == len(indexes) + (table.kind == "bitmap"), "the auxiliary trees", roots)
        for (tree, columns), root in zip(indexes, roots, strict=False):
            cuts = [tree.key_bytes if c in tree.axes else 256 for c in range(len(columns))]
            wanted = Counter(
                repr(
                    [
                        row[c][:cut] if isinstance(row[c], bytes) else row[c]
                        for c, cut in zip(columns, cuts, strict=True)
                    ]
                )
                for row in rows
            )
            held = Counter(repr(list(row)) for row in self.verify_tree(tree, root))
            require(held == wanted, "an index has each row", held - wanted, wanted - held)
        if table.kind == "bitmap":
            chunks = self.verify_tree(Tree(self.page_size, [U64, BYTES], [0]), roots[-1])
            self.seen.update(f"container {container[0]}" for _, container in chunks)
            table.verify_bitmaps(rows, chunks)

    def verify_shadow(self, shadow, table):
        reached, self.reached = self.reached, []
        shared, self.shared = self.shared, {}
        rows = Counter(map(repr, self.verify_tree(table.tree, table.state["root"])))
        borrowed = set(self.reached)
        own = Counter(map(repr, self.verify_tree(shadow.tree, shadow.state["root"])))
        require(not own - rows, "a shadow has only rows of its table", own - rows)
        if shadow.kind == "bitmap":
            self.verify_tree(
                Tree(self.page_size, [U64, BYTES], [0]), shadow.state["companions"][-1]
            )
        self.reached = [*reached, *(page for page in self.reached if page not in borrowed)]
        self.shared = shared

    def free_pages(self):
        older, stub = b"", STUB.unpack(self.meta.free_segment)
        while stub[-1]:
            segment = self.run(stub, FREE_LIST)
            older, stub = segment[24:] + older, STUB.unpack_from(segment)
        require(len(older) == 24 * self.meta.older_records, "`older_records`", len(older))
        is_free = {}
        for first, count, born, freed in STUB.iter_unpack(older + self.newest_free):
            require(
                first >= 2 and (born >= TOP - 1 or born <= freed <= self.epoch),
                "a free record",
                first,
                born,
                freed,
            )
            pages = range(first, min(first + count, self.pages))
            is_free |= dict.fromkeys(pages, born < TOP - 1)
            self.unused |= dict.fromkeys(pages, freed if born == TOP - 1 else 0)
        return [page for page, free in is_free.items() if free]

    def verify(self):
        """Raises `Violation` at the first rule that the commit breaks."""
        self.reached, self.shared = list(self.catalog_pages), {}
        for name, table in self.tables.items():
            if name.startswith("\0"):
                self.verify_shadow(table, self.tables[name[1:]])
            else:
                self.verify_table(table)
        uses = Counter(self.free_pages() + self.reached + list(self.shared))
        for page in self.shared.keys() | {page for page, size in self.unused.items() if size}:
            spans = sorted(self.shared.get(page, []))
            require(all(a[1] <= b[0] for a, b in pairwise(spans)), "values do not overlap", page)
            owned = sum(end - begin for begin, end in spans)
            require(owned + self.unused.get(page, 0) == self.page_size - 32, "unused bytes", page)
        uses.update(range(self.meta.log_page, self.meta.log_page + self.meta.log_pages))
        wrong = [page for page in range(2, self.pages) if uses[page] != 1]
        require(not wrong, "every page is free or reached once", wrong)
