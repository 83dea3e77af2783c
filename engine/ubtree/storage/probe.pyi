from ubtree.storage.file import File

def transfer(
    file: File,
    *,
    write: bool,
    scattered: bool,
    size: int,
    blocks: int,
    threads: int,
    seconds: float,
    seed: int,
) -> int: ...
