"""The commit log for `format_reader`, and like it written from docs/format.md alone."""

import struct
from collections import namedtuple

from format_packed import require

BLOCK, ROOM, LOG_BLOCK = 4096, 4056, 7
CLEAN, UNTIDY, DOUBTFUL, BROKEN = range(4)  # the rows of the table of what lies beyond the end
ZEROS = (0, 0, 0)

BLOCK_HEADER = struct.Struct("<IBBHQQQIHH")
Block = namedtuple(
    "Block", "checksum type zero count checkpoint commit synced previous number remaining"
)
Record = namedtuple("Record", "epoch pages free_list catalog logged blocks")
Logged = namedtuple("Logged", "base pieces")


def parse_record(raw, blocks, page_size):
    require(len(raw) >= 24, "a record has its fields")
    epoch, pages, free_records, catalog_length, page_count = struct.unpack_from("<QIIII", raw)
    catalog, logged = 24 + 24 * free_records, {}
    at = catalog + catalog_length
    for _ in range(page_count):
        require(at + 36 <= len(raw), "a logged page lies in its record")
        *refs, length = struct.unpack_from("<IIQIIQI", raw, at)
        pieces = parse_pieces(raw[at + 36 : at + 36 + length], page_size)
        logged[tuple(refs[:3])], at = Logged(tuple(refs[3:]), pieces), at + 36 + length
    require(at == len(raw), "a record ends with its last page", at, len(raw))
    changes = raw[catalog : catalog + catalog_length]
    return Record(epoch, pages, raw[24:catalog], changes, logged, blocks)


def parse_pieces(raw, page_size):
    """Each as its offset in the page and its bytes."""
    pieces, at, end = [], 0, 0
    while at < len(raw):
        require(at + 4 <= len(raw), "a piece has its place and size")
        start, size = (8 * words for words in struct.unpack_from("<HH", raw, at))
        require(size and end <= start <= page_size - size, "pieces rise in the page", start, size)
        pieces.append((start, raw[at + 4 : at + 4 + size]))
        at, end = at + 4 + size, start + size
    require(at == len(raw), "the pieces fill their length")
    return pieces


class Log:
    """The log of a checkpoint. `tail` says why it ends."""

    def __init__(self, data, meta, epoch, crc32c):
        start, size = meta.log_page * meta.page_size, meta.log_pages * meta.page_size
        require(size <= 8 << 20 and bool(start) == bool(size), "the place of the log")
        self.checkpoint, self.commits, self.pages = epoch, meta.generation, meta.pages
        self.epoch, self.records, self.logged, self.end = epoch, [], {}, 0
        self.raw = [data[at : at + BLOCK] for at in range(start, start + size, BLOCK)]
        self.blocks = [self._sound(number, crc32c) for number in range(len(self.raw))]
        while blocks := self._next_blocks():
            raw = b"".join(self.raw[n][40 : 40 + self.blocks[n].count] for n in blocks)
            self._add(parse_record(raw, blocks, meta.page_size), meta.pages)
        self.tail = self._tail()

    def _sound(self, number, crc32c):
        raw = self.raw[number]
        if len(raw) == BLOCK:
            block = Block._make(BLOCK_HEADER.unpack_from(raw))
            if (*block[:2], block.number) == (crc32c(raw[4:]), LOG_BLOCK, number):
                return block if block.count <= ROOM else None
        return None

    def _next_blocks(self):
        """The numbers of the next record's, if it is whole."""
        if self.end == len(self.blocks) or self.blocks[self.end] is None:
            return None
        numbers = range(self.end, self.end + 1 + self.blocks[self.end].remaining)
        for number in numbers:
            if number == len(self.blocks) or (block := self.blocks[number]) is None:
                return None
            previous = self.blocks[number - 1].checksum if number else 0
            stated = block.checkpoint, block.commit, block.previous, block.remaining
            if stated != (self.checkpoint, self.commits + 1, previous, numbers[-1] - number):
                return None
            if block.remaining and block.count != ROOM:
                return None
        return numbers

    def _add(self, record, checkpoint_pages):
        require(self.epoch < record.epoch < 2**60, "the epochs of records rise")
        require(self.pages <= record.pages <= checkpoint_pages + 65536, "the pages of a record")
        for number in record.blocks:
            block = self.blocks[number]
            require(block.synced <= self.commits, "only an earlier commit was durable", block)
            require(not (block.zero or any(self.raw[number][40 + block.count :])), "zeros follow")
        for ref, (base, _) in record.logged.items():
            require(self.epoch < ref[2] <= record.epoch, "the epoch of a logged page", ref)
            require(2 <= ref[0] < record.pages, "a logged page is in the file", ref)
            require(base[2] <= self.checkpoint or base in self.logged, "a base is earlier", base)
        self.logged |= record.logged
        self.records.append(record)
        self.epoch, self.pages = record.epoch, record.pages
        self.commits, self.end = self.commits + 1, record.blocks.stop

    def _tail(self):
        beyond = self.blocks[self.end :]
        own = [block for block in beyond if block and block.checkpoint == self.checkpoint]
        if any(block.synced > self.commits for block in own):
            return BROKEN
        cut_off = [block for block in own if block.commit == self.commits + 1]
        last = max((block.number + block.remaining for block in cut_off), default=self.end)
        later = [block for block in beyond if block and block.checkpoint >= self.checkpoint]
        if None in self.blocks[self.end : last + 1] or len(later) > len(cut_off):
            return DOUBTFUL
        return UNTIDY if cut_off or None in beyond else CLEAN

    def rebuild(self, ref, in_place, page_size):
        """`in_place(ref)` gives a page of the checkpoint."""
        chain = []
        while ref[2] > self.checkpoint:
            require(ref in self.logged, "a page with a later stamp is logged", ref)
            ref, pieces = self.logged[ref]
            chain.append(pieces)
        page = bytearray(page_size if ref == ZEROS else in_place(ref))
        for pieces in reversed(chain):
            for start, words in pieces:
                page[start : start + len(words)] = words
        return bytes(page)
