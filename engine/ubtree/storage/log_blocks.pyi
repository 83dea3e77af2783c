from enum import IntEnum
from typing import Final

BYTES_PER_BLOCK: Final[int]

class Tail(IntEnum):
    CLEAN = 0
    UNTIDY = 1
    DOUBTFUL = 2
    BROKEN = 3

def empty_blocks(first: int, count: int) -> bytes: ...
