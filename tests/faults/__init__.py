"""Trials of what goes wrong: power cuts, failing calls, damage, kills.

Each trial has a `run(count, seed, folder)` that fails with an assertion or returns what it has
counted. The tests run a small share of each, and `python -m faults` any other.
"""

import faulthandler
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

HANG_SECONDS = 120


@contextmanager
def watchdog(case):
    """Name the case if it fails, and end the process with a traceback if it hangs."""
    faulthandler.dump_traceback_later(HANG_SECONDS, exit=True, file=sys.__stderr__)
    try:
        yield
    except Exception as error:
        raise AssertionError(f"{case}: {error!r}") from error
    finally:
        faulthandler.cancel_dump_traceback_later()


def python(*arguments, **variables):
    """A new interpreter that can import these modules, with its output in a pipe."""
    paths = [str(Path(__file__).parent.parent), os.environ.get("PYTHONPATH")]
    variables |= {"PYTHONPATH": os.pathsep.join(filter(None, paths)), "OPENBLAS_NUM_THREADS": "1"}
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=os.environ | variables,
        stdout=subprocess.PIPE,
        text=True,
    )
