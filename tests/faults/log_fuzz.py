"""Mutated records of the log, in blocks with right checksums, and logged pages with right ones."""

import json
import struct
from dataclasses import dataclass

from faults import fuzz
from faults.damage import span
from faults.fuzz import poke, twist
from faults.log_damage import LogSpecimen
from faults.workload import PAGE
from format_log import BLOCK, BLOCK_HEADER, LOG_BLOCK, ROOM, ZEROS
from ubtree.storage import meta
from ubtree.storage.page import PageType, crc32c

# The offsets and widths of fields.
RECORD_FIELDS = [(0, 8), (8, 4), (8, 4), (12, 4), (16, 4), (20, 4)]
FREE_FIELDS = [(0, 4), (4, 4), (8, 8), (16, 8)]
PAGE_FIELDS = [(0, 4), (4, 4), (8, 8), (16, 4), (20, 4), (24, 8), (32, 4), (36, 2), (38, 2)]
BLOCK_FIELDS = [(4, 1), (6, 2), (8, 8), (16, 8), (24, 8), (32, 4), (36, 2), (38, 2)]


@dataclass
class Record:
    """In parts, whose sizes and numbers are stated anew unless `head` has been changed."""

    epoch: int
    pages: int
    free: list
    catalog: bytes
    logged: list
    head: tuple | None = None

    @classmethod
    def of(cls, read):
        free = [bytearray(read.free_list[at : at + 24]) for at in range(0, len(read.free_list), 24)]
        logged = [logged_page(ref, *page) for ref, page in read.logged.items()]
        return cls(read.epoch, read.pages, free, read.catalog, logged)

    def to_bytes(self, draw):
        sizes = len(self.free), len(self.catalog), len(self.logged)
        head = bytearray(struct.pack("<QIIII", self.epoch, self.pages, *sizes))
        if self.head:
            poke(head, *self.head, draw)
        return b"".join([head, *self.free, self.catalog, *self.logged])


def logged_page(ref, base, pieces):
    raw = b"".join(struct.pack("<HH", at // 8, len(words) // 8) + words for at, words in pieces)
    return bytearray(struct.pack("<IIQIIQI", *ref, *base, len(raw)) + raw)


def sealed(raw):
    return crc32c(bytes(raw[4:])).to_bytes(4, "little") + raw[4:]


def head(record, records, specimen, draw):
    record.head = draw.choice(RECORD_FIELDS)


def free_record(record, records, specimen, draw):
    """One is changed, or lost; or one frees the log, a base or any other page in use."""
    if (form := draw.random()) < 0.3 or not record.free:
        page, born = specimen.pick(draw), draw.choice([0, record.epoch, 2**64 - 1])
        fields = page, draw.choice([1, 1, 100]), born, draw.choice([0, record.epoch])
        record.free.append(bytearray(struct.pack("<IIQQ", *fields)))
    elif form < 0.45:
        record.free.remove(draw.choice(record.free))
    else:
        poke(draw.choice(record.free), *draw.choice(FREE_FIELDS), draw)


def catalog(record, records, specimen, draw):
    """Twisted, or with the states of another commit."""
    if draw.random() < 0.2:
        record.catalog = draw.choice(records).catalog
    elif record.catalog.startswith(b'{"') and json.loads(record.catalog):
        record.catalog = twist(record.catalog, draw)


def page_field(record, records, specimen, draw):
    if record.logged:
        poke(draw.choice(record.logged), *draw.choice(PAGE_FIELDS), draw)


def relink(record, records, specimen, draw):
    """A base that is the page itself, a later one or any other; a page twice, or not at all."""
    others = [page for each in records for page in each.logged]
    if not record.logged:
        return
    page, other, form = draw.choice(record.logged), draw.choice(others), draw.random()
    if form < 0.6:
        in_place = specimen.image[span(specimen.pick(draw))][8:24]
        page[16:32] = draw.choice([page[:16], other[:16], other[16:32], in_place, bytes(16)])
    elif form < 0.7:
        page[:4] = specimen.pick(draw).to_bytes(4, "little")
    elif form < 0.85:
        record.logged += [bytearray(draw.choice([page, other]))] * draw.choice([1, 1, 20])
    else:
        record.logged.remove(page)


def content(record, records, specimen, draw):
    """What a logged page holds, so that it reaches the decoders."""
    file, known = specimen.file, specimen.file.log.logged
    refs = [struct.unpack_from("<IIQ", page) for page in record.logged]
    if not (places := [place for place, ref in enumerate(refs) if ref in known]):
        return
    ref = refs[place := draw.choice(places)]
    page = bytearray(file.log.rebuild(ref, lambda base: file.data[span(base[0])], PAGE))
    fuzz.mutate_page(page, page[4], specimen, draw)
    record.logged[place] = logged_page(ref, ZEROS, [(0, sealed(page))])


def write_log(image, specimen, raws, draw, odd_block):
    """As far as they fit. `odd_block` gets a wrong field."""
    log, previous, number = specimen.file.log, 0, 0
    for commit, raw in enumerate(raws, specimen.file.meta.generation + 1):
        parts = [raw[at : at + ROOM] for at in range(0, len(raw), ROOM)]
        for left, part in zip(reversed(range(len(parts))), parts, strict=True):
            if number == len(specimen.log):
                return
            fields = len(part), log.checkpoint, commit, commit - 1, previous, number, left
            block = bytearray(BLOCK_HEADER.pack(0, LOG_BLOCK, 0, *fields) + part).ljust(
                BLOCK, b"\0"
            )
            if number == odd_block:
                poke(block, *draw.choice(BLOCK_FIELDS), draw)
            image[span(specimen.log[number])] = block = sealed(block)
            previous, number = int.from_bytes(block[:4], "little"), number + 1


def move_log(image, specimen, draw):
    for slot in draw.choice([(0,), (1,), (0, 1), (0, 1)]):
        old = meta.decode(specimen.image[span(slot)], slot)
        first = draw.choice([old.log_page, old.log_page, 0, 1, 2, specimen.pick(draw), 2**32 - 1])
        count = draw.choice([0, 1, 3, old.log_pages - 1, old.log_pages + 1, 2048, 2**32 - 1])
        pages = draw.choice([old.pages, old.pages, min(first + count, 2**32 - 1)])
        new = old._replace(log_page=first, log_pages=count, pages=pages)
        image[span(slot)] = meta.encode(new, slot)


MUTATIONS = [head, free_record, free_record, catalog, page_field, relink, relink, content, content]


def mutate(specimen, draw):
    """As `fuzz.mutate`."""
    image, form = bytearray(specimen.image), draw.random()
    if form < 0.05:
        move_log(image, specimen, draw)
        return image, False
    records, redefined = [Record.of(record) for record in specimen.file.log.records], False
    odd_block = draw.randrange(specimen.file.log.end) if form < 0.1 else None
    for mutation in draw.sample(MUTATIONS, draw.choice([1, 1, 2, 3]) * (odd_block is None)):
        record = draw.choice([records[-1], draw.choice(records)])
        mutation(record, records, specimen, draw)
        redefined |= mutation is catalog or (mutation is content and defines(specimen))
    write_log(image, specimen, [record.to_bytes(draw) for record in records], draw, odd_block)
    return image, redefined


def defines(specimen):
    """Whether the log has a table's definition."""
    return any(
        at == 0 and words[4] == PageType.CATALOG_PAGE
        for _, pieces in specimen.file.log.logged.values()
        for at, words in pieces[:1]
    )


FILES = fuzz.Files(LogSpecimen, mutate)
