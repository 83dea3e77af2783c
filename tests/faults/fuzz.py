"""Mutated pages under right checksums, so that they reach the decoders.

Such a file may give any rows. It must not crash, hang, or ask for absurd amounts of memory.
"""

import base64
import json
import random
import resource
import struct
import sys
import time
import warnings
import zlib
from collections import Counter
from collections.abc import Callable
from contextlib import contextmanager, suppress
from typing import NamedTuple
from unittest import mock

import ubtree
from faults import watchdog
from faults.calls import assert_unpinned
from faults.damage import Specimen, span
from faults.workload import PAGE, SMALL, WORDS, as_columns
from format_packed import list_of
from ubtree.catalog.definition import Definition
from ubtree.recovery.salvage import salvage
from ubtree.storage import meta
from ubtree.storage.page import PageType, crc32c

CASES_PER_WORKLOAD = 500
HEADER = 32
MOST_GROWTH_KIB = 1 << 20
NUMBERS = [0, 1, 2, 3, 16, 17, 48, 63, 64, 65, 127, 128, 129, 255, 256, 4064, 4095, 4096, 4097]
NUMBERS += [2**bits + step for bits in (15, 16, 31, 32, 60, 62, 63, 64) for step in (-1, 0)]
ODDITIES = [None, True, -1, 0.5, 1e308, float("nan"), "", "x", "AAAA", "\ud800", [], {}, [[]]]
ODDITIES += ["int8", "float32", "str", "bytes", "bool", "date", "decimal(18,2)", 10**30, *NUMBERS]


def poke(page, at, width, draw):
    old = int.from_bytes(page[at : at + width], "little")
    value = draw.choice([draw.choice(NUMBERS), old + draw.randint(-3, 3), draw.getrandbits(64)])
    page[at : at + width] = (value % 256**width).to_bytes(width, "little")


def scribble(page, specimen, draw):
    """Anywhere, but mostly in the header, the column directory and what is not padding."""
    width = draw.choice([1, 1, 2, 2, 4, 8])
    used = len(page.rstrip(b"\0"))
    reach = draw.choice([HEADER, HEADER + 96, used, used, PAGE])
    poke(page, draw.randrange(4, max(5, reach - width + 1)) // width * width, width, draw)


def cell(page, specimen, draw):
    """One of the first cells of a column: children, counts, bounds, slots."""
    count, columns = struct.unpack_from("<H", page, 6)[0], struct.unpack_from("<H", page, 26)[0]
    entry = HEADER + 8 * draw.randrange(min(max(columns, 1), 100))
    start, storage = struct.unpack_from("<H2xB", page, entry)
    size = max(1, {10: 4, 11: 16}.get(storage, 1 << (storage & 3)) - page[entry + 7])
    width = min(size, draw.choice([1, 2, 2, 4, 8]))
    at = start + draw.randrange(max(1, count) * size) // width * width
    poke(page, min(at, PAGE - width), width, draw)


def packed_field(page, specimen, draw, column=None):
    """What steers the decoding of one column of a packed page, or else some of its codes."""
    columns = min(max(struct.unpack_from("<H", page, 26)[0], 1), 100)
    column = draw.randrange(columns) if column is None else column
    entry, form = HEADER + 8 * column, draw.random()
    (capacity,), (start,) = (
        struct.unpack_from("<H", page, 24),
        struct.unpack_from("<H", page, entry),
    )
    end = struct.unpack_from("<H", page, entry + 8)[0] if column + 1 < columns else len(page)
    if form < 0.1:  # the count, the capacity, the generation, the area or `listed`
        poke(page, *draw.choice([(6, 2), (24, 2), (31, 1), (entry, 2), (entry + 2, 2)]), draw)
    elif form < 0.2:
        page[entry + 2] = (page[entry + 2] + draw.choice([-2, -1, 1, 2])) % 256
    elif form < 0.3:
        page[entry + 5] = draw.randrange(9)
    elif form < 0.4:
        page[entry + 6] ^= 1 << draw.randrange(8)
    elif form < 0.5:
        page[entry + 7] = draw.choice([0, 8, 64, 65, page[entry + 7] ^ 1, page[entry + 7] // 2])
    else:
        bitmap, used = (page[entry + 6] & 1) * -(-capacity // 8), page[start:end].rstrip(b"\0")
        at = bitmap + draw.randrange(14) if form < 0.75 else draw.randrange(len(used) + 1)
        poke(page, min(start + at, len(page) - 8), draw.choice([1, 1, 1, 2, 8]), draw)


def redirect(page, specimen, draw):
    """Point to other pages, or to this one, with their true stamps: cycles and shared children."""
    stamps = [specimen.image[span(number)][8:24] for number in specimen.used[2:]]
    places = [at for stamp in stamps if (at := page.find(stamp, HEADER)) > 0]
    target = draw.choice([bytes(page[8:24]), draw.choice(stamps), None])
    for at in draw.sample(places, min(len(places), draw.choice([1, 1, PAGE]))):
        target = target or bytes(page[draw.choice(places) :][:16])
        page[at : at + 16] = target
        if draw.random() < 0.3 and at + 24 <= PAGE:  # the length, if this is a stub
            poke(page, at + 16, 8, draw)


def twisted(value, draw):
    """JSON with one part changed."""
    if not isinstance(value, dict | list) or not value or draw.random() < 0.1:
        if type(value) is int and draw.random() < 0.6:
            return value + draw.randint(-3, 3)
        if isinstance(value, str) and value and draw.random() < 0.6:
            at = draw.randrange(len(value))
            return value[:at] + draw.choice(["", "A", "/", "////"]) + value[at + 1 :]
        return draw.choice(ODDITIES)
    value = value.copy()
    key = draw.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if (form := draw.random()) < 0.08:
        del value[key]
    elif form < 0.16 and isinstance(value, list):
        value.insert(key, draw.choice(value))
    else:
        value[key] = twisted(value[key], draw)
    return value


def twist_codebook(definition, draw):
    """Sound in itself, but not what the pages were packed with."""
    columns = [each for _, columns in definition["packing"]["codebooks"] for each in columns]
    if columns:
        column, place = draw.choice(columns), draw.choice([1, 2])
        items = list_of(column[place])
        longest = [item.ljust(8 if place == 2 else 1024, b"\0") for item in items]
        items = draw.choice([items[:-1], items[1:], items[:1], [], sorted(set(longest))])
        raw = struct.pack(f"<I{len(items)}H", len(items), *map(len, items)) + b"".join(items)
        column[place] = base64.b64encode(zlib.compress(raw)).decode()
    return definition


def twist_copies(text, draw):
    """Of a definition with codebooks: both alike, or one of them."""
    half = len(text) // 2
    if draw.random() < 0.4:
        new = json.dumps(twist_codebook(json.loads(text[1:half]), draw), separators=(",", ":"))
        new = new.encode()
    else:
        new = twist(text[1:half], draw)
    new = (b"2" + new).ljust(half)[:half]
    return draw.choice([new + new, new + new, new + text[half:], text[:half] + new])


def twist(text, draw):
    if text.startswith(b"2"):
        return twist_copies(text, draw)
    if draw.random() < 0.02:
        return b"[" * len(text)
    return json.dumps(twisted(json.loads(text), draw), separators=(",", ":")).encode()


def twist_blob(image, specimen, number, draw):
    """A definition or a large catalog lies in a run of pages with one stamp."""
    stamp = specimen.image[span(number)][12:24]
    pages = [n for n in specimen.used[2:] if specimen.image[span(n)][12:24] == stamp]
    sizes = [struct.unpack_from("<H", specimen.image, n * PAGE + 6)[0] for n in pages]
    parts = [slice(n * PAGE + HEADER, n * PAGE + HEADER + s) for n, s in zip(pages, sizes)]  # noqa: B905
    text = twist(b"".join(specimen.image[part] for part in parts), draw).ljust(sum(sizes))
    for part, size in zip(parts, sizes, strict=True):
        image[part], text = text[:size], text[size:]
    return pages


def twist_meta(image, specimen, draw):
    old = meta.decode(specimen.image[span(specimen.newest)], specimen.newest)
    if isinstance(old.catalog, bytes):
        new = old._replace(catalog=twist(old.catalog, draw)[: meta.INLINE_CATALOG])
        image[span(specimen.newest)] = meta.encode(new, specimen.newest)


def mutate_page(page, page_type, specimen, draw):
    slotted = page_type in (PageType.DATA_PAGE, PageType.INDEX_PAGE)
    own = packed_field if page_type == PageType.DATA_PAGE and page[31] >> 7 else cell
    mutation = draw.choice([scribble, own, own, own, redirect] if slotted else [scribble])
    for _ in range(draw.choice([1, 1, 2, 6])):
        mutation(page, specimen, draw)


def mutate(specimen, draw):
    """The image, and whether a table's name or definition may have changed."""
    image, redefined = bytearray(specimen.image), False
    for _ in range(draw.choice([1, 1, 1, 2, 4])):
        number = specimen.pick(draw)
        number = specimen.newest if number < 2 else number
        page, touched = image[span(number)], [number]
        page_type = specimen.image[number * PAGE + 4]
        redefined |= page_type == PageType.CATALOG_PAGE
        if page_type == PageType.CATALOG_PAGE and draw.random() < 0.8:
            touched = twist_blob(image, specimen, number, draw)
        elif page_type == PageType.META_PAGE and draw.random() < 0.4:
            twist_meta(image, specimen, draw)
        else:
            mutate_page(page, page_type, specimen, draw)
            image[span(number)] = page
        for number in touched:
            checksum = crc32c(bytes(image[span(number)][4:]))
            struct.pack_into("<I", image, number * PAGE, checksum)
    return image, redefined


def reads(table, draw):
    low = draw.randrange(9000)
    where = {"x": (low, low + draw.choice([0, 300, 5000]))}
    calls = [
        lambda: list(table.query()),
        lambda: (table.count(where), table.query(where, columns=["note"])["note"]),
        lambda: table.query({"tag": ubtree.Prefix("a/"), "note": (b"a", None)}, limit=50)["tag"],
        lambda: table.query({"id": [low // 30, low // 20]}),
        lambda: [len(rows) for rows in table.scan([where, {"end": (0, 500)}, {"tag": None}])],
        lambda: table.query([{"price": (0.5, 20)}, {"note": WORDS[0] * 9}, {"price": [None, 99]}]),
        lambda: table.info(),
    ]
    rarer = [
        lambda: table.nearest({"x": low, "end": low}, 5),
        lambda: table.aggregate(where, by="tag", total=("end", "sum")),
        lambda: table.aggregate(by="note", total=("price", "sum"), last=("tag", "max")),
        lambda: table.query(where, order_by="end", limit=20),
        lambda: table.explain(where),
        lambda: table.query_many({"x": [0, low]}, {"x": [50, low + 50]}),
        lambda: "tag" in table.index or table.join(table, columns=["id"], other_columns=["id"]),
    ]
    return calls + [call for call in rarer if draw.random() < 0.3]


def writes(db, table, workload, draw):
    low = draw.randrange(9000)
    where = {"x": (low, low + draw.choice([300, 5000]))}
    calls = [
        lambda: [table.insert(row) for row in workload.rows(4)],
        lambda: table.load(as_columns(workload.rows(60)), method="incremental"),
        lambda: table.load(as_columns(workload.rows(5)), method="merge"),
        lambda: table.delete(where),
        lambda: table.update(where, {"tag": "b/1"}),
        lambda: table.reorganize(draw.choice([None, where])),
        lambda: db.drop_table(table.name),
        lambda: db.compact(),
    ]
    return draw.sample(calls, 2)


@contextmanager
def refusals(tally, *others):
    try:
        yield
    except (ubtree.Error, UnicodeDecodeError, *others):
        tally["refused calls"] += 1
    else:
        tally["finished calls"] += 1


def exercise(path, specimen, redefined, draw, tally):
    # With other columns, or other values under them, what we ask may be a mistake of ours.
    mistakes = (ValueError, KeyError, TypeError, OverflowError) if redefined else (ValueError,)
    with refusals(tally), ubtree.open(path, **SMALL, prefetch=draw.random() < 0.2) as db:
        tally["noticed by check"] += bool(db.check())
        with refusals(tally):
            db.info()
        if draw.random() < 0.1:
            with refusals(tally, *mistakes):
                salvage(path, path.with_name("salvaged.ub")), path.with_name("salvaged.ub").unlink()
        for name in db.tables():
            with suppress(ubtree.CorruptionError):
                table = db[name]
                for call in reads(table, draw) + writes(db, table, specimen.workload, draw):
                    with refusals(tally, *mistakes):
                        if name in db:
                            call()
        db.check()
        assert_unpinned(db)


class Files(NamedTuple):
    """How a sound file is made, and how it is mutated."""

    make: Callable
    mutate: Callable


FILES = Files(Specimen, mutate)


def cases(seed, folder, per_workload, files):
    """Without end. Yields the tally after each."""
    tally, path, to_bytes = Counter(), folder / "fuzzed.ub", Definition.to_bytes
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    while True:
        with mock.patch.object(Definition, "to_bytes", lambda self: to_bytes(self) + b" " * 64):
            specimen = files.make(seed, path)
        for number in range(per_workload):
            draw = random.Random(f"{seed} {number}")
            image, redefined = files.mutate(specimen, draw)
            path.write_bytes(image)
            with watchdog(f"seed {seed}, case {number}"), warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                exercise(path, specimen, redefined, draw, tally)
                before, peak = peak, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
                assert sys.platform != "linux" or peak - before < MOST_GROWTH_KIB
            tally["cases"] += 1
            yield tally
        seed += 1


def run(count, seed, folder, per_workload=CASES_PER_WORKLOAD, files=FILES):
    return next(t for t in cases(seed, folder, per_workload, files) if t["cases"] == count)


def run_for(seconds, seed, folder, files=FILES):
    end, tallies = time.monotonic() + seconds, cases(seed, folder, CASES_PER_WORKLOAD, files)
    return next(tally for tally in tallies if time.monotonic() > end)
