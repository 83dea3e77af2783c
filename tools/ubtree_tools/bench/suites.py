"""Which workloads each suite runs. A new workload is a function and one line here."""

from __future__ import annotations

from ubtree_tools.bench import (
    analytics,
    csv_load,
    disk,
    disk_io,
    growth,
    keys,
    kinds,
    peer_queries,
    peer_writes,
    proximity,
    pruning,
    rstar_leaves,
    scale,
    throughput,
    whole_rows,
)
from ubtree_tools.bench.runner import Workload

PEERS: dict[str, Workload] = {
    "points": peer_queries.points,
    "cities": peer_queries.cities,
    "flights": peer_queries.flights,
    "coastlines": peer_queries.coastlines,
    "lineitem": peer_queries.lineitem,
    "inserts": peer_writes.inserts,
    "commits": peer_writes.commits,
    "window": peer_writes.window,
    "keys": keys.keys,
    "rstar": kinds.rstar,
    "rstar-leaves": rstar_leaves.leaves,
    "whole-rows": whole_rows.whole_rows,
    "sums": analytics.sums,
    "halves": analytics.halves,
    "batches": analytics.batches,
    "nearest": proximity.nearest,
    "join": proximity.join,
    "csv": csv_load.csv,
}

ENGINE: dict[str, Workload] = {
    "reads": disk.reads,
    "prefetch": disk.prefetch,
    "page-size": disk.page_size,
    "slices": pruning.slices,
    "ocean": pruning.ocean,
    "months": pruning.months,
    "row-by-row": pruning.row_by_row,
    "append": growth.append,
    "periods": growth.periods,
    "delete": growth.delete,
    "kinds": kinds.kinds,
    "by-id": kinds.by_id,
    "cold-rates": throughput.cold_rates,
    "threads": throughput.threads,
    "large": scale.large,
    "huge": scale.huge,
}

IO: dict[str, Workload] = {
    "transfers": disk_io.transfers,
    "buffered": disk_io.buffered,
    "sync": disk_io.sync,
    "fio": disk_io.fio,
    "cache": disk_io.cache,
    "advice": disk_io.advice,
}
