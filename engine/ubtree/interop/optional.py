"""``require``, for everything above the column types, which need it too and so define it."""

from ubtree.columns.optional import missing, require

__all__ = ["missing", "require"]
