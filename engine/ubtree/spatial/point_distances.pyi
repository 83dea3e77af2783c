import numpy as np
from numpy.typing import NDArray

from ubtree.columns.vector import Vector

def distances_from(
    vector: Vector, x: float, y: float, reach: float
) -> tuple[NDArray[np.float64], list[int]]: ...
