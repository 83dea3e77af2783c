"""The index advisor. It builds tables, so it lies above them."""

import ubtree.cost  # noqa: F401  # it exports the advisor, so it must begin to load first
