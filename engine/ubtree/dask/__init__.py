"""One table as a folder of shards, written and read by Dask."""

from ubtree.dask.reading import read
from ubtree.dask.writing import write

__all__ = ["read", "write"]


def __dir__() -> list[str]:
    return __all__
