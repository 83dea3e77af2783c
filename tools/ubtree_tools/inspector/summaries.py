"""The reports on a whole file and on a table. Of the data pages they read those that own long
values, and for a table a sample."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree.curves.keymap import POSITION_BITS
from ubtree.errors import CorruptionError, FormatError
from ubtree.indexes.table_state import TableState
from ubtree.storage import meta as metas
from ubtree.storage.free_space import RECORD_BYTES
from ubtree.trees.measures import survey
from ubtree.trees.tree import FULL, Ordering
from ubtree_tools.inspector.commit_log import log_report
from ubtree_tools.inspector.encodings import codebooks_report, columns_report
from ubtree_tools.inspector.inspected_file import Source, TreeView, label
from ubtree_tools.inspector.shown_values import shown
from ubtree_tools.inspector.uses import USES, Uses

Report = dict[str, Any]

FILL_STEPS = 10
# Reading over so small a gap costs less than a request of its own.
_NEAR_PAGES = 8


def file_report(source: Source) -> Report:
    counts = np.bincount(Uses(source).by_page(), minlength=len(USES)).tolist()
    space, meta = dict(zip(USES, counts, strict=True)), source.meta
    snapshot = source.snapshot
    tables = [_measures(source, name) for name in source.names]
    if space["unreached"] and not source.problems:
        source.problems.append(f"{space['unreached']} pages are neither in use nor free")
    return {
        "path": source.path,
        "format_version": meta and meta.version,
        "page_size": source.page_size,
        "pages": snapshot.pages if snapshot else source.file_pages,
        "free_pages": meta and space["free"],
        "file_bytes": source.file.size(),
        "commits": snapshot and snapshot.commits,
        "logged_commits": snapshot and snapshot.length,
        "meta_pages": [_meta_page(source, slot) for slot in (0, 1)],
        "log": snapshot and log_report(snapshot),
        "space": space,
        "tables": tables,
        "problems": source.all_problems(),
    }


def _meta_page(source: Source, slot: int) -> Report:
    try:
        meta = metas.decode(source.read(slot), slot)
    except CorruptionError:
        return {"page": slot, "state": "damaged"}
    except FormatError:
        return {"page": slot, "state": "of another format"}
    age = meta.epoch - (source.meta or meta).epoch
    return {
        "page": slot,
        "state": "current" if not age else "previous" if age < 0 else "newer",
        "commit": meta.generation,
        "epoch": meta.epoch,
        "pages": meta.pages,
        "catalog_page": slot if isinstance(meta.catalog, bytes) else meta.catalog.page,
        "free_list_records": meta.older_records + len(meta.free_list) // RECORD_BYTES,
        "log_page": meta.log_page or None,
    }


def _measures(source: Source, name: str) -> Report:
    """Those of `TableInfo`, as far as damage leaves them known."""
    assert source.catalog is not None
    root = source.catalog.tables[name].root
    report: Report = {"name": label(name), "rows": root.rows, "height": root.height}
    if (state := source.state(name)) is None:
        return report
    main, *others = source.trees(name)
    levels, definition = main.places["level"], state.definition
    report |= {
        "kind": definition.options.kind,
        "index": list(definition.index),
        "unique": definition.options.unique,
        "data_pages": int((levels == 0).sum()),
        "index_pages": int((levels > 0).sum()),
        "data_capacity": main.tree.leaf.expected_rows,
    }
    with source.noting():
        report |= survey(source.pool, main.tree, main.root)
    for role in ("secondary", "bitmap"):
        report[f"{role}_pages"] = sum(len(view.places) for view in others if view.role == role)
    return report | {
        "index_capacity": main.tree.index.expected_rows,
        "page_size": source.page_size,
        "schema": definition.schema.to_dict(),
    }


def table_report(source: Source, name: str, parts: list[str]) -> Report:
    report = _measures(source, name)
    if (state := source.state(name)) is not None:
        options, main = asdict(state.definition.options), source.trees(name)[0]
        report |= {
            "options": {"fill": options["fill"], "node_capacity": options["node_capacity"]}
            | options["own"],
            "definition_page": state.blob.page,
            "key_maps": _key_maps(state, main),
            "facts": state.statistics,
            "compressed": main.tree.packing is not None,
            "zone_maps": [
                main.columns[column].name for column in main.tree.zone_columns if column >= 0
            ],
            "codebooks": codebooks_report(main),
            "trees": [_tree(view) | columns_report(source, view) for view in source.trees(name)],
        }
    if parts:
        report["parts"] = [_measures(source, part) for part in parts]
    return report | {"problems": source.all_problems()}


def _key_maps(state: TableState, view: TreeView) -> list[Report]:
    """For each axis, the knots nearest to the quarters of its map's home cell."""
    definition, tree = state.definition, view.tree
    if tree.ordering == Ordering.KEY_ORDER:
        return []
    order, spare = definition.interleaving
    start, size = 1 << (POSITION_BITS - 2), 1 << (POSITION_BITS - spare)
    pairs = zip(definition.mapped_sides, definition.learned, strict=True)
    declared = {column for side, learned in pairs if not learned for column in side}
    reports = []
    for axis, (column, key_map) in enumerate(zip(tree.columns, tree.maps, strict=True)):
        name, kind = view.columns[column]
        positions = np.array(key_map.positions[: len(key_map.knots)], np.int64)
        home = np.flatnonzero((start <= positions) & (positions < start + size))
        nearest = [
            key_map.knots[home[np.abs(positions[home] - start - size * quarter // 4).argmin()]]
            for quarter in range(5 if len(home) else 0)
        ]
        reports.append(
            {
                "name": name,
                "learned": column not in declared,
                "bits": order.count(axis),
                "knots": len(key_map.knots),
                "quartiles": [shown(knot, kind) for knot in nearest],
            }
        )
    return reports


def _tree(view: TreeView) -> Report:
    places = view.places
    leaves = places[places["level"] == 0]
    steps = np.minimum(leaves["fill"] * FILL_STEPS // FULL, FILL_STEPS - 1)
    return {
        "holds": view.title,
        "root": view.root.fields()[0] if view.root.height else None,
        "rows": view.root.rows,
        "levels": [_level(places, level) for level in reversed(range(view.root.height))],
        "fill_histogram": np.bincount(steps, minlength=FILL_STEPS).tolist(),
        **_sequence(leaves["page"].astype(np.int64)),
    }


def _level(places: NDArray[Any], level: int) -> Report:
    own = places[places["level"] == level]
    entries = (places["level"] == level - 1).sum() if level else own["rows"].sum()
    return {
        "level": level,
        "pages": len(own),
        "entries": int(entries),
        "fill": round(float(own["fill"].mean()) / FULL, 4) if len(own) else None,
        "first_page": int(own["page"][0]) if len(own) else None,
    }


def _sequence(pages: NDArray[np.int64]) -> Report:
    """How the data pages lie on the disk, taken in the order of the tree."""
    steps = np.diff(pages)
    return {
        "sequential": round(float((steps == 1).mean()), 4) if len(steps) else None,
        "runs": int((steps != 1).sum()) + (len(pages) > 0),
        "seeks": int(((steps < 1) | (steps > _NEAR_PAGES)).sum()),
    }
