from ubtree.columns.batch import Batch
from ubtree.session.transactions import Session

def write_rows(
    session: Session, name: str, rows: Batch, key: tuple[int, ...] | None
) -> tuple[int, int, int]: ...
