"""Stand-ins for the operating system behind the engine's one door to it."""

import os
import threading
from contextlib import contextmanager

from ubtree.storage import file


class System:
    """Passes each call on, one at a time, but makes no real disk wait for a sync."""

    def __init__(self):
        self.turn = threading.RLock()

    def call(self, name, descriptor, *arguments):
        if name not in ("fdatasync", "fsync"):
            return getattr(os, name)(descriptor, *arguments)

    def __getattr__(self, name):
        def door(*arguments):
            with self.turn:
                return self.call(name, *arguments)

        return door


@contextmanager
def installed(system):
    before, file.system = file.system, system
    try:
        yield system
    finally:
        file.system = before


def descriptors():
    return len(os.listdir("/dev/fd"))


def locks_on(path):
    """The kernel's own list of the byte locks on a file."""
    status = os.stat(path)
    name = f" {os.major(status.st_dev):02x}:{os.minor(status.st_dev):02x}:{status.st_ino} "
    with open("/proc/locks") as locks:
        return {tuple(line.split()[3:7:3]) for line in locks if name in line}
