"""A crash-safe, disk-based storage engine for queries on several columns at once."""

from ubtree.database import Database, DatabaseInfo, open
from ubtree.errors import (
    CorruptionError,
    DuplicateKeyError,
    Error,
    FormatError,
    LockedError,
    ReadOnlyError,
)
from ubtree.indexing import Dimension, Extent
from ubtree.interop.csv_file import CsvFile
from ubtree.join_scan import JoinScan
from ubtree.loading import LoadResult
from ubtree.query.conditions import Length, Prefix, Range, Relation
from ubtree.query.rows import Rows
from ubtree.scan import Scan
from ubtree.storage.stats import Stats
from ubtree.table import Table, TableInfo

__version__ = "0.1.0"

__all__ = [
    "CorruptionError",
    "CsvFile",
    "Database",
    "DatabaseInfo",
    "Dimension",
    "DuplicateKeyError",
    "Error",
    "Extent",
    "FormatError",
    "JoinScan",
    "Length",
    "LoadResult",
    "LockedError",
    "Prefix",
    "Range",
    "ReadOnlyError",
    "Relation",
    "Rows",
    "Scan",
    "Stats",
    "Table",
    "TableInfo",
    "open",
]
