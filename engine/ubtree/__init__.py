"""A crash-safe, disk-based storage engine for queries on several columns at once."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from ubtree import curves
from ubtree.api.collection import CollectionInfo, Search
from ubtree.api.database import Database, DatabaseInfo, open
from ubtree.api.join_scan import JoinScan
from ubtree.api.scan import Scan
from ubtree.api.sequences import Sequences
from ubtree.api.shapes import Shapes
from ubtree.api.table import Table, TableInfo
from ubtree.api.table_explain import Explanation
from ubtree.catalog.dimensions import Dimension, Extent
from ubtree.errors import (
    CorruptionError,
    DuplicateKeyError,
    Error,
    FormatError,
    LockedError,
    ReadOnlyError,
)
from ubtree.interop.csv_file import CsvFile
from ubtree.query.conditions import Length, Not, Prefix, Range, Relation
from ubtree.query.geometry.spatial_conditions import Near, Spatial
from ubtree.query.rows import Rows
from ubtree.storage.stats import Stats
from ubtree.write.load import LoadResult

__version__ = "0.1.0"

__all__ = [
    "CollectionInfo",
    "CorruptionError",
    "CsvFile",
    "Database",
    "DatabaseInfo",
    "Dimension",
    "DuplicateKeyError",
    "Error",
    "Explanation",
    "Extent",
    "FormatError",
    "JoinScan",
    "Length",
    "LoadResult",
    "LockedError",
    "Near",
    "Not",
    "Prefix",
    "Range",
    "ReadOnlyError",
    "Relation",
    "Rows",
    "Scan",
    "Search",
    "Sequences",
    "Shapes",
    "Spatial",
    "Stats",
    "Table",
    "TableInfo",
    "curves",
    "open",
]

if _TYPE_CHECKING:
    from ubtree import cost as cost
    from ubtree import dask as dask
else:

    def __getattr__(name: str) -> object:
        if name in ("cost", "dask"):
            return _import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        """Without the private modules, which importing them has made attributes."""
        return [*__all__, "__version__", "cost", "dask"]
