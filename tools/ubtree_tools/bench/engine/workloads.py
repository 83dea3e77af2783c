"""What `bench engine` runs. A new workload is a function and one line here."""

from __future__ import annotations

from ubtree_tools.bench.engine import (
    altering,
    commits,
    disk,
    file_memory,
    growth,
    lists,
    pruning,
    scale,
    side_by_side,
    space,
    table_memory,
    throughput,
    years,
)
from ubtree_tools.bench.runner import Workload

WORKLOADS: dict[str, Workload] = {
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
    "stalls": years.stalls,
    "clustering": years.clustering,
    "alter": altering.alter,
    "window-size": space.window,
    "window-size-large": space.large_window,
    "scattered-loads": space.scattered,
    "long-values": space.long_values,
    "many-tables": commits.many_tables,
    "two-writers": commits.two_writers,
    "beside-writer": commits.beside_writer,
    "after-kill": commits.after_kill,
    "kinds": side_by_side.kinds,
    "by-id": side_by_side.by_id,
    "listed-ids": lists.listed_ids,
    "listed-dicts": lists.listed_dicts,
    "cold-rates": throughput.cold_rates,
    "first-key": scale.first_key,
    "large": scale.large,
    "huge": scale.huge,
    "file-memory": file_memory.file_memory,
    "table-memory": table_memory.table_memory,
}
