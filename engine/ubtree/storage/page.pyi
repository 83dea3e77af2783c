from enum import IntEnum

class PageType(IntEnum):
    META_PAGE = 1
    DATA_PAGE = 2
    INDEX_PAGE = 3
    OVERFLOW_PAGE = 4
    CATALOG_PAGE = 5
    FREE_LIST_PAGE = 6
    LOG_BLOCK = 7

def crc32c(data: bytes) -> int: ...
def instructions() -> list[str]: ...
