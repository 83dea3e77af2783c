from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree.columns.vector import Vector

_Group = tuple[int, NDArray[np.intp], NDArray[np.float64], tuple[NDArray[np.int64], ...]]

def split_by_kind(vector: Vector) -> tuple[list[_Group], NDArray[np.intp]]: ...
def as_wkb(
    code: int,
    coordinates: NDArray[Any],
    offsets: Sequence[NDArray[Any]],
    nulls: NDArray[np.bool_] | None,
) -> Vector: ...

LEVELS: dict[int, int]
