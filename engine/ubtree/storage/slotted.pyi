class Layout:
    @property
    def capacity(self) -> int: ...
    def __init__(
        self,
        page_type: int,
        storages: bytes,
        page_size: int,
        nullable: bool,
        longest: int,
        most_rows: int,
    ) -> None: ...
