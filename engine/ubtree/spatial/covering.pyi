from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree.curves.permutations import Layout

MAX_BOXES: int

def box_shapes(
    rows: Layout, wkbs: list[bytes | None], most: int
) -> tuple[NDArray[np.float64], NDArray[np.int64]]: ...
def cover_shapes(
    layout: Layout,
    origin: Sequence[float],
    scale: Sequence[float],
    shapes: list[Any],
    most: int,
    error: float,
    min_gap: int,
    exhaustive: bool,
    fixed: int,
) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.int64], NDArray[np.float64]]: ...
