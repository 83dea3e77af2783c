"""DuckDB and Polars on a table of ours, beside the same on their own data; and frames out."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from functools import partial
from itertools import chain
from typing import Any

import ubtree
from ubtree.columns.optional import require
from ubtree_tools import datasets
from ubtree_tools.bench.peers import table_queries
from ubtree_tools.bench.query_boxes import Box, Queries, by_selectivity, dimensions
from ubtree_tools.bench.runner import Run

_ANSWER_ROWS = 100
_BOXES = 20
_LARGE_ROWS = 30_000_000
_CACHE = "2GiB"  # as the engines hold their own data in memory
# DuckDB's default, and the size that lets it skip more.
_ROW_GROUPS = (122_880, 16_384)
_TPCH = {
    "query 1": """
        SELECT l_returnflag, l_linestatus, sum(l_quantity), sum(l_extendedprice),
            sum(l_extendedprice * (1 - l_discount)),
            sum(l_extendedprice * (1 - l_discount) * (1 + l_tax)),
            avg(l_quantity), avg(l_extendedprice), avg(l_discount), count(*)
        FROM {} WHERE l_shipdate <= DATE '1998-12-01' - INTERVAL 90 DAY
        GROUP BY ALL ORDER BY ALL""",
    "query 6": """
        SELECT sum(l_extendedprice * l_discount) FROM {}
        WHERE l_shipdate >= DATE '1994-01-01' AND l_shipdate < DATE '1995-01-01'
            AND l_discount BETWEEN 0.05 AND 0.07 AND l_quantity < 24""",
}

Search = Callable[[Box], Any]
"""Gives all columns of the rows in a box, by name."""


def small(run: Run) -> None:
    """100 of 2 million points through SQL and Polars, warm."""
    data = datasets.clustered_points(run.scaled(datasets.POINTS), seed=run.seed)
    _on_points(run, data, with_parquet=False)


def large(run: Run) -> None:
    """The same with conditions on three columns of 30 million points, also beside Parquet."""
    data = datasets.clustered_points(run.scaled(_LARGE_ROWS), seed=run.seed, dimensions=3)
    _on_points(run, data, with_parquet=True)


def _on_points(run: Run, data: datasets.Columns, *, with_parquet: bool) -> None:
    polars, rows = require("polars", "bench"), require("pyarrow", "bench").table(data)
    (queries,) = by_selectivity(run, data, [min(_ANSWER_ROWS, len(rows) // 2)], most=_BOXES)
    run.report.note(
        f"{len(rows):,} clustered points. Sorted means by x, at the faster row group size."
    )
    with ubtree.open(run.folder / "t.ub", cache_size=_CACHE) as db, _duckdb(run, rows) as con:
        run.step("loading")
        table = db.create_table("t", data, index=dimensions(data))
        con.register("ours", table)
        sql = {"ubtree": ["ours"], "sorted": _copies(con, "sorted", "ORDER BY x")}
        lazy = {"ubtree": [table.to_polars()], "in memory": [polars.from_arrow(rows).lazy()]}
        if with_parquet:
            files = [str(run.folder / f"{size}.parquet") for size in _ROW_GROUPS]
            for file, size in zip(files, _ROW_GROUPS, strict=True):
                con.execute(f"COPY {sql['sorted'][0]} TO {_quoted(file)} (ROW_GROUP_SIZE {size})")
            con.execute("SET parquet_metadata_cache = true")
            sql["sorted Parquet"] = [f"read_parquet({_quoted(file)})" for file in files]
            lazy["sorted Parquet"] = [polars.scan_parquet(file, glob=False) for file in files]
        else:
            sql["unsorted"] = _copies(con, "unsorted", "")
        run.step("timing")
        _compare(run, "SQL", queries, sql, partial(_by_sql, con, dimensions(data)))
        _compare(run, "Polars", queries, lazy, partial(_by_polars, polars))


def _compare(
    run: Run,
    engine: str,
    queries: Queries,
    sources: Mapping[str, Sequence[Any]],
    search_in: Callable[[Any], Search],
) -> None:
    """A subject may have several sources, of which the fastest counts."""
    searches = [(name, search_in(source)) for name, each in sources.items() for source in each]
    for name, search in searches:
        queries.verify(run, f"{engine}, {name}", (search(box)["id"] for box in queries.boxes))
    seconds = run.time_in_turns([(search, queries.boxes) for _, search in searches], share=0.3)
    best = _best([name for name, _ in searches], seconds)
    run.report.compare(f"{queries.label} by {engine}", "seconds", best)


def _best(names: Sequence[str], seconds: Sequence[float]) -> dict[str, float]:
    pairs = list(zip(names, seconds, strict=True))
    return {name: min(time for other, time in pairs if other == name) for name in names}


def _by_sql(con: Any, names: Sequence[str], source: str) -> Search:
    tests = " AND ".join(f"{name} BETWEEN ? AND ?" for name in names)
    (statement,) = con.extract_statements(f"FROM {source} WHERE {tests}")
    return lambda box: con.execute(statement, list(chain(*box.values()))).fetchnumpy()


def _by_polars(polars: Any, frame: Any) -> Search:
    def search(box: Box) -> Any:
        return frame.filter(polars.col(name).is_between(*box[name]) for name in box).collect()

    return search


@contextmanager
def _duckdb(run: Run, rows: Any) -> Iterator[Any]:
    """A connection with the rows as ``source``, and a file for each size of row groups."""
    with closing(require("duckdb", "bench").connect()) as con:
        con.execute("SET enable_progress_bar = false")
        con.register("source", rows)
        for size in _ROW_GROUPS:
            path = _quoted(str(run.folder / f"{size}.duckdb"))
            con.execute(f"ATTACH {path} AS groups{size} (ROW_GROUP_SIZE {size})")
        yield con


def _copies(con: Any, name: str, order: str) -> list[str]:
    for size in _ROW_GROUPS:
        con.execute(f"CREATE TABLE groups{size}.{name} AS FROM source {order}")
        con.execute(f"CHECKPOINT groups{size}")
    return [f"groups{size}.{name}" for size in _ROW_GROUPS]


def _quoted(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def tpch(run: Run) -> None:
    """TPC-H's queries 1 and 6 in DuckDB, on our table and on its own, warm."""
    rows, indexed = datasets.whole_table("lineitem", run.scale)
    run.report.note(f"{len(rows):,} rows of lineitem, in DuckDB as generated and by ship date.")
    run.report.note("Arrow is a table in memory, which takes the same way into DuckDB as ours.")
    with ubtree.open(run.folder / "t.ub", cache_size=_CACHE) as db, _duckdb(run, rows) as con:
        con.register("ours", db.create_table("t", rows, index=indexed))
        own, by_date = _copies(con, "own", ""), _copies(con, "sorted", f"ORDER BY {indexed[0]}")
        names = ["ubtree", *["unsorted"] * len(own), *["sorted"] * len(by_date), "Arrow"]

        def answer(statement: str) -> Any:
            return con.execute(statement).fetchall()

        for label, text in _TPCH.items():
            statements = [text.format(source) for source in ("ours", *own, *by_date, "source")]
            if len({_rounded(answer(each)) for each in statements}) > 1:
                run.report.mismatches.append(f"{label}: the answers differ")
            seconds = run.time_in_turns([(answer, [each]) for each in statements], share=0.3)
            run.report.compare(label, "seconds", _best(names, seconds))


def _rounded(rows: Any) -> tuple[Any, ...]:
    """The last digit of a mean depends on the width that DuckDB chose for its sum."""
    return tuple(f"{each:.12g}" if isinstance(each, float) else each for each in chain(*rows))


def frames(run: Run) -> None:
    """100 whole rows of lineitem: the query alone, and with each export."""
    whole = datasets.whole_table("lineitem", run.scale)
    queries = table_queries.boxes(whole, _ANSWER_ROWS, run.scaled(_BOXES, least=2), run.random())
    wheres = [query.ranges for query in queries]
    with ubtree.open(run.folder / "t.ub", cache_size=_CACHE) as db:
        table = db.create_table("t", whole.rows, index=whole.indexed)
        pa = require("pyarrow", "bench")
        exports: dict[str, Callable[[ubtree.Rows], Any]] = {
            "query": len,
            "to_arrow": ubtree.Rows.to_arrow,
            "to_polars": ubtree.Rows.to_polars,
            "to_pandas": ubtree.Rows.to_pandas,
            "pandas by pyarrow": lambda rows: rows.to_arrow().to_pandas(date_as_object=False),
        }
        for query in queries:
            rows, expected = table.query(query.ranges), query.answer(whole.rows)
            for name, export in list(exports.items())[1:]:
                if not table_queries.same_rows(
                    pa.table(export(rows)).cast(expected.schema), expected
                ):
                    run.report.mismatches.append(f"{name} differs from a scan")
        calls = [partial(_exported, table, export) for export in exports.values()]
        seconds = run.time_in_turns([(call, wheres) for call in calls], share=0.3)
    run.report.compare("100 rows", "seconds", dict(zip(exports, seconds, strict=True)))
    run.report.note("Each export's time includes the query's.")


def _exported(table: ubtree.Table, export: Callable[[ubtree.Rows], Any], where: Any) -> Any:
    return export(table.query(where))
