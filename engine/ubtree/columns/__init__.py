"""What stored values mean: column types and the schema of a table."""

from ubtree.columns.base import ColumnType
from ubtree.columns.parsing import parse_type
from ubtree.columns.schema import Column, Schema

__all__ = ["Column", "ColumnType", "Schema", "parse_type"]
