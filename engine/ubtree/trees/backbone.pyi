from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

class Side(IntEnum):
    LEFT = 0
    RIGHT = 1
    INNER = 2

def fork_nodes(
    lowers: NDArray[np.uint64], uppers: NDArray[np.uint64]
) -> tuple[NDArray[np.uint64], int]: ...
def range_scans(
    lowers: NDArray[np.uint64], uppers: NDArray[np.uint64], levels: int, optimised: bool
) -> list[tuple[Side, int, int, int]]: ...
