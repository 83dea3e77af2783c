from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

END_OF_TEXT: int

class TextCodec:
    def __init__(self, values: Iterable[bytes] = (), symbols: Iterable[bytes] = ()) -> None: ...
    @property
    def values(self) -> list[bytes]: ...
    @property
    def symbols(self) -> list[bytes]: ...
    def tokens(self, texts: list[bytes]) -> NDArray[np.uint16]: ...
