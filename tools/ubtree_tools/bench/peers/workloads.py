"""What `bench peers` runs. A new workload is a function and one line here."""

from __future__ import annotations

from ubtree_tools.bench.peers import (
    analytics,
    csv_load,
    engines,
    keys,
    parquet_load,
    proximity,
    range_queries,
    rstar_leaves,
    rstar_times,
    rtree_layer,
    whole_rows,
    whole_tables,
    writes,
)
from ubtree_tools.bench.runner import Workload

WORKLOADS: dict[str, Workload] = {
    "points": range_queries.points,
    "cities": range_queries.cities,
    "flights": range_queries.flights,
    "coastlines": range_queries.coastlines,
    "lineitem": range_queries.lineitem,
    "inserts": writes.inserts,
    "commits": writes.commits,
    "window": writes.window,
    "keys": keys.keys,
    "rstar": rstar_times.rstar,
    "rstar-leaves": rstar_leaves.leaves,
    "whole-rows": whole_rows.whole_rows,
    "table-sizes": whole_tables.sizes,
    "table-growth": whole_tables.growth,
    "table-loads": whole_tables.loads,
    "table-rows": whole_tables.rows,
    "table-sums": whole_tables.sums,
    "sql": engines.small,
    "sql-large": engines.large,
    "sql-tpch": engines.tpch,
    "frames": engines.frames,
    "sums": analytics.sums,
    "halves": analytics.halves,
    "batches": analytics.batches,
    "nearest": proximity.nearest,
    "join": proximity.join,
    "rtree-layer": rtree_layer.rtree,
    "csv": csv_load.csv,
    "parquet": parquet_load.parquet,
}
