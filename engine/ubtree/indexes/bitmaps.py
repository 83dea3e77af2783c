"""The bitmap indexes of a heap. Bit `n` of each stands for the row with the number `n`.

They lie in one tree, in chunks keyed by column, bitmap and chunk. A delete only sets bits in the
bitmap of dead rows. The newest rows, from the statistic "covered" on, are in no bitmap until they
fill a few pages, and every query reads those. So a single change costs little more than in a plain
heap.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ubtree.columns.batch import Batch
from ubtree.columns.vector import Storage
from ubtree.errors import damaged
from ubtree.indexes import bitmap_chunks
from ubtree.indexes.bins import EDGE_BYTES, Edges, bins_for
from ubtree.indexes.bitmap_encodings import ENCODINGS
from ubtree.indexes.bitmap_scan import BitmapScan
from ubtree.indexes.entries import Excerpt, compound_tree, fingerprint, stored_blocks
from ubtree.indexes.terms import within
from ubtree.trees.bulk import operations
from ubtree.trees.bulk.operations import DEFAULT_FILL
from ubtree.trees.sort.external_sort import Sorter

if TYPE_CHECKING:
    from ubtree.indexes.table_state import TableState
    from ubtree.storage.buffer_pool import Pool
    from ubtree.storage.writer import Writer
    from ubtree.trees.selector import Selector
    from ubtree.trees.tree import Root, Tree

Words = NDArray[np.uint64]
Box = Sequence[tuple[int, Sequence[tuple[Any, Any]], bool]]

COLUMN_SHIFT = 48
BITMAP_SHIFT = 32
LAST_CHUNK = (1 << BITMAP_SHIFT) - 1
MISSING = 0xFFFF  # the bitmap of a column's nulls and NaN
DEAD = 0xFFFF << COLUMN_SHIFT  # the first key of the bitmap of deleted rows
WAITING_PAGES = 4
MOST_BOXES = 1000
MOST_BYTES = 64 << 20  # of compressed bitmaps for one query, which otherwise scans
NONE = np.uint64(0)


def _key(place: int, bitmap: int) -> int:
    return place << COLUMN_SHIFT | bitmap << BITMAP_SHIFT


def _ones(count: int, words: int) -> Words:
    bits = np.zeros(words, np.uint64)
    bits[: count // 64] = ~NONE
    bits[count // 64 : count // 64 + 1] = (1 << count % 64) - 1
    return bits


class Bitmaps:
    """A column is known here by its place among the indexed ones."""

    def __init__(
        self,
        heap: Tree,
        columns: Sequence[int],
        edges: Sequence[Edges],
        encoding: str,
        page_size: int,
    ) -> None:
        self.tree = compound_tree(bytes([Storage.U64, Storage.BYTES]), [0], page_size)
        self._heap = heap
        self._places = {column: place for place, column in enumerate(columns)}
        self._edges = edges
        self._encodings = [ENCODINGS[encoding](len(own)) for own in edges]
        self._rows = page_size  # of a chunk, so that its plain bits take an eighth of a page
        self._words = page_size // 64
        kept = [*columns, *heap.columns]
        self._excerpt = Excerpt(kept, [EDGE_BYTES + 1] * len(kept))
        self._storages = bytes(heap.row_storages[column] for column in kept)

    def select(
        self, pool: Pool, state: TableState, exact: Selector, boxes: Sequence[Box]
    ) -> Selector | None:
        """None if the bitmaps are of no use. `exact` then counts whatever was read."""
        if len(boxes) > MOST_BOXES or not state.statistics.get("covered"):
            return None
        plans = [self._plan(box, state.statistics) for box in boxes]
        if not all(terms for terms, _ in plans):
            return None
        needed = {(DEAD, DEAD | LAST_CHUNK)}

        def note(low: int, high: int) -> Any:
            needed.add((low, high))
            return NONE

        self._evaluate(plans, note)
        wanted = within(self.tree, 0, _united(needed))
        records = bitmap_chunks.read_records(
            pool, self.tree, state.auxiliaries[-1], wanted, exact, MOST_BYTES
        )
        if records is None:
            return None
        keys, numbered = records.vector(0).values, state.statistics["numbered"]
        words = -(-numbered // self._rows) * self._words

        def read(low: int, high: int) -> Any:
            start, stop = keys.searchsorted(np.array([low, high], np.uint64)).tolist()
            if start == stop:
                return NONE
            bits = np.zeros(words, np.uint64)
            bitmap_chunks.unite(bits, records, start, stop, self._words)
            return bits

        maybe, sure = self._evaluate(plans, read)
        covered = _ones(state.statistics["covered"], words)
        live = covered & ~read(DEAD, DEAD | LAST_CHUNK)
        return BitmapScan(exact, maybe & live | ~covered, sure & live, numbered)

    def _plan(
        self, box: Box, statistics: dict[str, int]
    ) -> tuple[list[tuple[int, int, int, bool]], bool]:
        """The box's terms as (place, maybe, sure, nulls), and whether those are all it has."""
        terms = []
        for column, intervals, nulls in box:
            if (place := self._places.get(column)) is not None:
                bins = bins_for(self._edges[place], statistics.get(f"mixed{place}", 0), intervals)
                terms.append((place, *bins, nulls))
        return terms, len(terms) == len(box)

    def _evaluate(self, plans: Iterable[Any], read: Any) -> tuple[Any, Any]:
        """The rows that may match, and those that do, with stray bits for dead and new rows."""
        any_maybe = any_sure = NONE
        for terms, complete in plans:
            all_maybe, all_sure = ~NONE, ~NONE if complete else NONE
            for place, maybe, sure, nulls in terms:
                found = self._rows_in(place, maybe, nulls, read)
                all_maybe = all_maybe & found
                if complete:
                    found = found if sure == maybe else self._rows_in(place, sure, nulls, read)
                    all_sure = all_sure & found
            any_maybe, any_sure = any_maybe | all_maybe, any_sure | all_sure
        return any_maybe, any_sure

    def _rows_in(self, place: int, bins: int, nulls: bool, read: Any) -> Any:
        def bitmaps(first: int, last: int) -> Any:
            return read(_key(place, first), _key(place, last) | LAST_CHUNK)

        found = self._encodings[place].rows(bitmaps, bins) if bins else NONE
        missing = bitmaps(MISSING, MISSING)
        if missing is NONE:
            return found
        return found | missing if nulls else found & ~missing

    def follow(self, writer: Writer, state: TableState, records: Sorter) -> TableState:
        """Take in the waiting rows if they are enough. `records` is an empty sorter to use."""
        covered, numbered = state.statistics.get("covered", 0), state.statistics.get("numbered", 0)
        if not numbered or (
            covered and numbered - covered < WAITING_PAGES * self._heap.leaf.expected_rows
        ):
            return state
        # Bitmaps start afresh only while half the numbers are live, and few rows ever wait.
        if (
            numbered - covered
            > 2 * state.root.rows + 4 * WAITING_PAGES * self._heap.leaf.expected_rows
        ):
            raise damaged(state.root.fields()[0], "this heap has far more numbers than rows")
        root, first = state.auxiliaries[-1], covered // self._rows
        if covered % self._rows:  # the last chunk is made again, from its rows
            keys = [_key(place, n) | first for place, n in self._all_bitmaps()]
            root = self._remove(writer, root, [*keys, DEAD | first])
        statistics = state.statistics | {"covered": numbered}
        for batch in self._records(writer.pool, state.root, first, numbered, statistics):
            records.batch.extend(batch)
            records.added()
        return self._with_records(writer, state.but(statistics=statistics), root, records)

    def rebuild_part(
        self, writer: Writer, state: TableState, shadow: TableState, rows: int, records: Sorter
    ) -> TableState:
        """Let `shadow`, whose bins these are, cover about so many more of the rows of `state`.

        Its dead rows are of no account until the last step, which takes those of the table.
        """
        first, goal = shadow.statistics.get("covered", 0) // self._rows, state.statistics["covered"]
        end = min(goal, (first + rows // self._rows + 1) * self._rows)
        statistics = shadow.statistics | {"covered": end, "numbered": end}
        for batch in self._records(writer.pool, state.root, first, end, statistics):
            keys = batch.vector(0).values
            records.batch.extend(batch, 0, int(np.count_nonzero(keys < DEAD)))
            records.added()
        if end == goal:
            deaths = within(self.tree, 0, [(DEAD, DEAD | LAST_CHUNK)])
            for batch in stored_blocks(writer.pool, self.tree, state.auxiliaries[-1], deaths):
                records.batch.extend(batch)
                records.added()
        shadow = shadow.but(statistics=statistics)
        return self._with_records(writer, shadow, shadow.auxiliaries[-1], records)

    def _all_bitmaps(self) -> Iterator[tuple[int, int]]:
        for place, edges in enumerate(self._edges):
            yield from ((place, bitmap) for bitmap in (*range(len(edges)), MISSING))

    def _remove(self, writer: Writer, root: Root, keys: Iterable[int]) -> Root:
        doomed = within(self.tree, 0, [(key, key) for key in keys])
        return operations.delete(self.tree, writer, root, doomed, DEFAULT_FILL)

    def _with_records(
        self, writer: Writer, state: TableState, root: Root, records: Sorter
    ) -> TableState:
        root = operations.add(
            self.tree, writer, root, records, DEFAULT_FILL, "incremental", lambda _: None
        ).root
        return state.but(auxiliaries=(*state.auxiliaries[:-1], root))

    def _records(
        self, pool: Pool, root: Root, first: int, end: int, statistics: dict[str, int]
    ) -> Iterator[Batch]:
        """Those of each chunk from `first` on, for the rows before `end`. Adds to `statistics`."""
        for chunk, rows in self._chunks_of_rows(pool, root, first, end):
            records = Batch(self.tree.row_storages)
            places = rows.vector(len(self._edges)).values % np.uint32(self._rows)
            live = NONE
            for place, (edges, encoding) in enumerate(
                zip(self._edges, self._encodings, strict=True)
            ):
                bins, mixed = bitmap_chunks.find_bins(rows, place, edges)
                if seen := int.from_bytes(np.packbits(mixed, bitorder="little"), "little"):
                    statistics[f"mixed{place}"] = statistics.get(f"mixed{place}", 0) | seen
                by_bin = np.zeros((len(edges) + 1, self._words), np.uint64)
                bitmap_chunks.spread_bins(by_bin, bins, places)
                stored = np.ascontiguousarray(encoding.encode(by_bin[:-1]))
                keys = np.arange(len(stored), dtype=np.uint64) << np.uint64(BITMAP_SHIFT)
                bitmap_chunks.compress(records, keys | np.uint64(_key(place, 0) | chunk), stored)
                _compress_one(records, _key(place, MISSING) | chunk, by_bin[-1])
                live = live if place else np.bitwise_or.reduce(by_bin)
            numbered = _ones(min(end - chunk * self._rows, self._rows), self._words)
            _compress_one(records, DEAD | chunk, numbered & ~live)
            yield records

    def _chunks_of_rows(
        self, pool: Pool, root: Root, chunk: int, end: int
    ) -> Iterator[tuple[int, Batch]]:
        """The indexed columns and the number of each chunk's rows, even if it has none."""
        wanted = within(self._heap, self._heap.columns[0], [(chunk * self._rows, end - 1)])
        rows = Batch(self._storages)
        for block in stored_blocks(pool, self._heap, root, wanted):
            excerpt, start = Batch(self._storages), 0
            self._excerpt.take(pool, excerpt, block, 0)
            numbers = excerpt.vector(len(self._edges)).values
            if numbers.max(initial=0) >= end:
                raise damaged(root.fields()[0], "a row of this heap has a number not yet given")
            owners = numbers // np.uint32(self._rows)
            for stop in [*(np.flatnonzero(np.diff(owners)) + 1).tolist(), len(owners)]:
                while chunk < owners[start]:
                    yield chunk, rows
                    chunk, rows = chunk + 1, Batch(self._storages)
                rows.extend(excerpt, start, stop)
                start = stop
        while chunk * self._rows < end:
            yield chunk, rows
            chunk, rows = chunk + 1, Batch(self._storages)

    def note_deaths(self, deaths: dict[int, Words], rows: Batch, covered: int) -> None:
        """Set the bits of these stored rows in `deaths`, which has them by chunk."""
        numbers = rows.vector(self._heap.columns[0]).values
        numbers = numbers[numbers < covered]
        owners, places = np.divmod(numbers, np.uint32(self._rows))
        for chunk in np.unique(owners).tolist():
            own = places[owners == chunk]
            bits = deaths.setdefault(chunk, np.zeros(self._words, np.uint64))
            bitmap_chunks.spread_bins(bits[None], np.zeros(len(own), np.uint16), own)

    def bury(
        self, writer: Writer, state: TableState, deaths: dict[int, Words], records: Sorter
    ) -> TableState:
        root, keys = state.auxiliaries[-1], [DEAD | chunk for chunk in sorted(deaths)]
        old = within(self.tree, 0, [(key, key) for key in keys])
        for block in stored_blocks(writer.pool, self.tree, root, old):
            for key, bits in zip(block.vector(0).values.tolist(), self._plain(block), strict=True):
                deaths[key & LAST_CHUNK] |= bits
        for key in keys:
            _compress_one(records.batch, key, deaths[key & LAST_CHUNK])
            records.added()
        return self._with_records(writer, state, self._remove(writer, root, keys), records)

    def _plain(self, records: Batch, start: int = 0, stop: int | None = None) -> Words:
        stop = len(records) if stop is None else min(stop, len(records))
        bits = np.zeros((stop - start, self._words), np.uint64)
        bitmap_chunks.unite(bits.reshape(-1), records, start, stop, self._words, stacked=True)
        return bits

    def agree(self, pool: Pool, state: TableState) -> bool:
        """Whether the bitmaps, less the bits of dead rows, are those that the rows would give."""
        covered, root = state.statistics.get("covered", 0), state.auxiliaries[-1]
        if not covered:
            return not root.rows
        seen: dict[str, int] = {}
        balance = sum(map(fingerprint, self._records(pool, state.root, 0, covered, seen)))
        dead = np.zeros((-(-covered // self._rows), self._words), np.uint64)
        deaths = within(self.tree, 0, [(DEAD, DEAD | LAST_CHUNK)])
        for block in stored_blocks(pool, self.tree, root, deaths):
            bitmap_chunks.unite(dead.reshape(-1), block, 0, len(block), self._words)
        step = MOST_BYTES // 16 // (8 * self._words)
        for block in stored_blocks(pool, self.tree, root):
            for start in range(0, len(block), step):
                keys = block.vector(0).values[start : start + step]
                owners = keys & np.uint64(LAST_CHUNK)
                if owners.max() >= len(dead):
                    return False
                bits, alive = self._plain(block, start, start + step), Batch(self.tree.row_storages)
                bits[keys < DEAD] &= ~dead[owners[keys < DEAD]]
                bitmap_chunks.compress(alive, keys, bits)
                balance -= fingerprint(alive)
        noted = all(not bins & ~state.statistics.get(name, 0) for name, bins in seen.items())
        return noted and balance % 2**64 == 0


def _compress_one(records: Batch, key: int, bits: Words) -> None:
    bitmap_chunks.compress(records, np.array([key], np.uint64), bits[None])


def _united(ranges: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    united: list[tuple[int, int]] = []
    for low, high in sorted(ranges):
        if united and low <= united[-1][1] + 1:
            united[-1] = (united[-1][0], max(high, united[-1][1]))
        else:
            united.append((low, high))
    return united
