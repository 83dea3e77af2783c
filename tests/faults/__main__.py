"""`python -m faults TRIAL COUNT [SEED]`, with tests/ on the path. The Makefile does that."""

import argparse
import faulthandler
import functools
import os
import tempfile
import time
from pathlib import Path

from faults import allocations, calls, damage, fuzz, kills, log_damage, log_fuzz, model, power

TRIALS = {
    "power": power.run,
    "model": model.run,
    "calls": calls.run,
    "interrupts": functools.partial(calls.run, fault=calls.Interrupting),
    "allocations": allocations.run,
    "damage": damage.run,
    "log-damage": log_damage.run,
    "kills": kills.run,
    "fuzz": fuzz.run_for,
    "log-fuzz": functools.partial(fuzz.run_for, files=log_fuzz.FILES),
}

parser = argparse.ArgumentParser(prog="python -m faults")
parser.add_argument("trial", choices=TRIALS)
parser.add_argument("count", type=int, help="of images, workloads, files, kills, lives or seconds")
parser.add_argument("seed", type=int, nargs="?", default=0)
arguments = parser.parse_args()

faulthandler.enable()
# Only the kills need a real disk.
in_memory = arguments.trial != "kills" and os.access("/dev/shm", os.W_OK)
with tempfile.TemporaryDirectory(prefix="ubtree-", dir="/dev/shm" if in_memory else None) as folder:
    start = time.monotonic()
    tally = TRIALS[arguments.trial](arguments.count, arguments.seed, Path(folder))
counts = ", ".join(f"{name}: {count:,}" for name, count in tally.most_common())
print(f"{arguments.trial} passed in {time.monotonic() - start:.0f} s; {counts}")
