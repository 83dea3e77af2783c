"""The calls of a table that go by distance."""

from __future__ import annotations

from ubtree.table_core import TableCore


class Proximity(TableCore):
    pass
