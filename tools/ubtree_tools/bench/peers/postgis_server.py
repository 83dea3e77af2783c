"""A PostgreSQL server with PostGIS that lives as long as one benchmark.

It listens on no network, only on a socket in a temporary folder of its own.
"""

from __future__ import annotations

import os
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

_PORT = "5432"  # which here only names the socket
_START_SECONDS = 60
_SETTINGS = {
    "listen_addresses": "",
    "port": _PORT,
    "shared_buffers": "1GB",
    "work_mem": "256MB",
    "maintenance_work_mem": "512MB",
    "random_page_cost": "1.1",
    "jit": "off",
    "autovacuum": "off",
    # A table that is filled in the transaction that makes it then needs no log.
    "wal_level": "minimal",
    "max_wal_senders": "0",
    "max_wal_size": "8GB",
}


class UnavailableError(Exception):
    """Says what is missing."""


def _programs() -> Path:
    found = shutil.which("initdb")
    debian = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    if found is None and not debian:
        raise UnavailableError("PostgreSQL's initdb is not on the PATH")
    return Path(found or debian[-1]).resolve().parent


@contextmanager
def connection(folder: Path) -> Iterator[Any]:
    """To a new server, whose files lie in `folder` if its user can get there."""
    programs = _programs()
    try:
        import psycopg
    except ImportError:
        raise UnavailableError("psycopg is not installed") from None
    # PostgreSQL refuses to run as root, and another user cannot enter root's folders.
    user = "nobody" if os.geteuid() == 0 else None
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PG")}
    with ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ubtree-postgis-")))
        if user is not None:
            shutil.chown(home, user)
        data = str((home if user else folder) / "postgres")
        how: dict[str, Any] = {"user": user, "env": environment, "cwd": home}
        arguments = ["-D", data, "-U", "bench", "-A", "trust", "-E", "UTF8", "--no-locale", "-N"]
        try:
            made = subprocess.run([programs / "initdb", *arguments], capture_output=True, **how)
        except PermissionError as error:
            raise UnavailableError(f"initdb cannot be run: {error}") from None
        if made.returncode:
            raise UnavailableError(f"initdb failed: {made.stderr.decode(errors='replace').strip()}")
        settings = [f"--{name}={value}" for name, value in _SETTINGS.items()]
        log = stack.enter_context((home / "log").open("wb"))
        command = [str(programs / "postgres"), "-D", data, "-k", str(home), *settings]
        server = subprocess.Popen(command, stdout=log, stderr=log, **how)
        stack.callback(server.wait)
        stack.callback(server.send_signal, signal.SIGQUIT)  # its data need not be saved
        opened = stack.enter_context(_connected(psycopg, server, home))
        try:
            opened.execute("CREATE EXTENSION postgis")
        except psycopg.Error:
            raise UnavailableError("this PostgreSQL has no PostGIS") from None
        yield opened


def _connected(psycopg: Any, server: subprocess.Popen[bytes], home: Path) -> Any:
    # An empty hostaddr keeps the environment from naming another server.
    target = {"host": str(home), "hostaddr": "", "port": _PORT, "user": "bench"}
    deadline = time.monotonic() + _START_SECONDS
    while server.poll() is None and time.monotonic() < deadline:
        try:
            return psycopg.connect(**target, dbname="postgres", autocommit=True)
        except psycopg.OperationalError:
            time.sleep(0.05)
    said = (home / "log").read_text(errors="replace").strip()
    raise UnavailableError(f"the server did not start: {said[-300:]}")
