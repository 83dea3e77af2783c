"""Tables with all their columns, beside DuckDB, Parquet and Lance: size, loads and queries."""

from __future__ import annotations

import statistics
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from datetime import date
from decimal import Decimal
from pathlib import Path

import ubtree
from ubtree_tools import datasets
from ubtree_tools.bench import folders
from ubtree_tools.bench.peers.table_queries import Query, boxes, same_rows
from ubtree_tools.bench.peers.table_stores import (
    LAYOUTS,
    SMALL_BLOCKS,
    Call,
    Layout,
    Store,
    UbtreeStore,
)
from ubtree_tools.bench.runner import Run, timed
from ubtree_tools.datasets import WholeTable

_LOADS = 3
_TURNS = 5
_COLD_QUERIES = 5
_GROWN_ROWS = 300_000
# How many boxes there are of each number of rows.
_BOXES = {100: 20, 100_000: 5}
_PRICE = "l_extendedprice"
_SUMS = {
    "sum, two unindexed conditions": Query(
        {"l_shipmode": ("AIR", "AIR"), "l_tax": (Decimal("0.02"), Decimal("0.04"))}, _PRICE
    ),
    "sum, a week of receipts": Query(
        {"l_receiptdate": (date(1995, 3, 1), date(1995, 3, 7))}, _PRICE
    ),
    "sum by two columns": Query({}, _PRICE, ["l_returnflag", "l_shipmode"]),
}


def sizes(run: Run) -> None:
    """Bytes a row of whole tables."""
    real = []
    for name, table in _tables(run):
        with _stores(run, table, [*LAYOUTS, SMALL_BLOCKS]) as stores:
            for store in stores:
                store.load()
            best = _best(stores, [store.size() / len(table.rows) for store in stores])
            with _opened(stores[:1]):
                _verify(run, name, stores[:1], [Query({})])
        run.report.compare(name, "bytes", best)
        if name in datasets.REAL_TABLES:
            real.append(best)
    means = {peer: statistics.geometric_mean(best[peer] for best in real) for peer in real[0]}
    run.report.compare("real tables, geometric mean", "bytes", means)
    if "DuckDB" in means:
        ratios = [best["ubtree"] / best["DuckDB"] for best in real]
        run.report.note(
            f"On the real tables ubtree takes {statistics.geometric_mean(ratios):.2f} times "
            f"DuckDB's size in the geometric mean, and at most {max(ratios):.2f} times."
        )


def growth(run: Run) -> None:
    """Bytes a row of whole tables that grew by single inserts, against a fresh load."""
    most = run.scaled(_GROWN_ROWS)
    run.report.note(f"At most the first {most:,} rows, inserted in one transaction.")
    for name, whole in _tables(run):
        table = WholeTable(whole.rows[:most], whole.indexed)
        shuffled = table.rows.take(run.random().permutation(len(table.rows)))
        orders = {"loaded": None, "grown in order": table.rows, "grown at random": shuffled}
        figures = {}
        with _stores(run, table, [UbtreeStore] * len(orders)) as stores:
            for store, (label, order) in zip(stores, orders.items(), strict=True):
                if order is None:
                    store.load()
                else:
                    _grow(store.folder / "t.ub", WholeTable(order, table.indexed))
                figures[label] = store.size() / len(table.rows)
            with _opened(stores):
                _verify(run, name, stores, [Query({})])
        run.report.compare(name, "bytes", figures)


def _grow(path: Path, source: WholeTable) -> None:
    with ubtree.open(path) as db, db.transaction():
        table = db.create_table("t", source.rows[:0], index=source.indexed)
        for batch in source.rows.to_batches(10_000):
            for row in batch.to_pylist():
                table.insert(row)


def loads(run: Run) -> None:
    """Durable loads of whole tables from Arrow."""
    for name, table in _tables(run):
        turns = []
        for turn in range(min(_LOADS, run.scaled(_LOADS, least=1))):
            with _stores(run, table) as stores:
                turns.append([timed(store.load) for store in stores])
                if turn == 0:
                    with _opened(stores[:1]):
                        _verify(run, name, stores[:1], [Query({})])
        run.report.compare(name, "seconds", _best(stores, _medians(turns)))


def rows(run: Run) -> None:
    """Whole rows in a box over the indexed columns, to Arrow, warm and cold."""
    for name, table in _tables(run):
        with _stores(run, table) as stores:
            for store in stores:
                store.load()
            for size, count in _BOXES.items():
                if (size := min(size, run.scaled(size, least=10))) <= len(table.rows) / 2:
                    count = min(count, run.scaled(count, least=1))
                    queries = boxes(table, size, count, run.random())
                    found = statistics.mean(len(query.answer(table.rows)) for query in queries)
                    _time_queries(run, f"{name}, {round(found):,} rows", stores, queries)


def sums(run: Run) -> None:
    """Sums over the unindexed columns of lineitem, warm and cold."""
    for _, table in _tables(run, ["lineitem"]):
        with _stores(run, table) as stores:
            for store in stores:
                store.load()
            for label, query in _SUMS.items():
                _time_queries(run, label, stores, [query])


def _tables(
    run: Run, names: Sequence[str] = datasets.WHOLE_TABLES
) -> Iterator[tuple[str, WholeTable]]:
    for name in names:
        run.step(name)
        rows, indexed = datasets.whole_table(name, run.scale)
        if name in datasets.REAL_TABLES:
            rows = run.sample(rows)
        run.report.note(
            f"{name}: {len(rows):,} rows of {rows.num_columns} columns, "
            f"indexed by {', '.join(indexed)}."
        )
        yield name, WholeTable(rows, indexed)


@contextmanager
def _stores(
    run: Run, table: WholeTable, layouts: Sequence[Layout] = LAYOUTS
) -> Iterator[list[Store]]:
    """Empty stores, ubtree's first, whose files are removed afterwards."""
    with tempfile.TemporaryDirectory(dir=run.folder) as scratch:
        stores = []
        for position, layout in enumerate(layouts):
            folder = Path(scratch, str(position))
            folder.mkdir()
            try:
                stores.append(layout(folder, table))
            except ImportError as error:
                run.report.note(f"A peer is left out: {error}")
        yield stores


@contextmanager
def _opened(stores: Sequence[Store]) -> Iterator[None]:
    with ExitStack() as stack:
        for store in stores:
            store.open()
            stack.enter_context(closing(store))
        yield


def _verify(run: Run, label: str, stores: Sequence[Store], queries: Sequence[Query]) -> None:
    for query in queries:
        expected = query.answer(stores[0].table.rows)
        for store in stores:
            if not same_rows(store.phrase(query)(), expected):
                run.report.mismatches.append(f"{label}: {store.name} differs from a scan")


def _time_queries(run: Run, label: str, stores: Sequence[Store], queries: Sequence[Query]) -> None:
    """The stores take turns. Checking the answers first also warms their caches."""
    with _opened(stores):
        _verify(run, label, stores, queries)
        calls = [[store.phrase(query) for query in queries] for store in stores]
        warm = [
            [run.time_briefly(_call, each) for each in calls]
            for _ in range(min(_TURNS, run.scaled(_TURNS, least=1)))
        ]
    cold = [
        [_cold_time(store, queries[turn % len(queries)]) for store in stores]
        for turn in range(min(_COLD_QUERIES, run.scaled(_COLD_QUERIES, least=1)))
    ]
    run.report.compare(f"{label}, warm", "seconds", _best(stores, _medians(warm)))
    run.report.compare(f"{label}, cold", "seconds", _best(stores, _medians(cold)))


def _call(call: Call) -> object:
    return call()


def _cold_time(store: Store, query: Query) -> float:
    with _opened([store]):
        call = store.phrase(query)
        folders.sync(store.folder, evict=True)
        return timed(call)


def _medians(turns: Sequence[Sequence[float]]) -> list[float]:
    return [statistics.median(times) for times in zip(*turns, strict=True)]


def _best(stores: Sequence[Store], figures: Sequence[float]) -> dict[str, float]:
    """The least figure of each peer's layouts."""
    best: dict[str, float] = {}
    for store, figure in zip(stores, figures, strict=True):
        best[store.name] = min(figure, best.get(store.name, figure))
    return best
