"""Scans of a table on the threads of a query engine."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from contextvars import copy_context
from typing import Any

from ubtree.api.scan import Scan
from ubtree.columns import Schema
from ubtree.session.transactions import Session, thread_identity


class TableSource:
    """An engine plans a statement on its caller's thread, and may then scan on one of its own.

    That scan must see what the caller would, an open transaction included. So planning notes the
    caller, and the engine's threads read on behalf of the latest.
    """

    def __init__(self, session: Session, name: str) -> None:
        self.session, self.name = session, name
        self.note_caller()

    def note_caller(self) -> None:
        self._caller = thread_identity(), copy_context()  # the context tells asyncio's tasks apart

    def schema(self) -> Schema:
        """That of the table as the calling thread sees it."""
        with self.session as catalog:
            return catalog.state(self.name).plan.all_columns.schema

    def scan(
        self,
        where: Any,
        columns: Sequence[str] | None,
        planned: Schema | None,
        limit: int | None = None,
    ) -> Scan:
        """The statement was `planned` for a table of this schema, if one is given."""
        thread, context = self._caller
        if not is_foreign_thread():
            thread, context = thread_identity(), copy_context()
        arguments: tuple[Any, ...] = self.session, self.name, where, columns, [], limit
        # A copy, since only one thread at a time can be in a context.
        return context.copy().run(Scan, *arguments, on_behalf_of=thread, planned=planned)


def is_foreign_thread() -> bool:
    """Whether this thread was started by a library in another language."""
    return type(threading.current_thread()).__name__ == "_DummyThread"
