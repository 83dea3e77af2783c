import numpy as np
from numpy.typing import NDArray

from ubtree.columns.vector import Vector

class BadWkb(ValueError): ...

def stored_value(wkb: bytes) -> tuple[bytes, int]: ...
def checked_values(vector: Vector, rows: NDArray[np.intp]) -> NDArray[np.object_]: ...
def stored_vector(vector: Vector) -> tuple[Vector, dict[int, int]]: ...
def survey(wkbs: list[bytes | None]) -> tuple[NDArray[np.float64], list[int]]: ...

POINT: int
LINE_STRING: int
POLYGON: int
MULTI_POINT: int
MULTI_LINE_STRING: int
MULTI_POLYGON: int
COLLECTION: int
