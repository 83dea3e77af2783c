"""Failure of the Nth call, for every N, in each step of a workload."""

import ctypes
import errno
import inspect
import os
import sys
import warnings
from collections import Counter

import ubtree
from faults import watchdog
from faults.systems import System, descriptors, installed
from faults.workload import SMALL, Step, Workload, assert_whole, contents


class Fault(System):
    """Counts calls of some sort while it is armed, and fails the Nth."""

    errors = ()
    must_raise = False
    nth = failed = None
    calls = 0

    def arm(self, nth):
        self.nth, self.calls, self.failed = nth, 0, None

    def disarm(self):
        self.nth = None

    def is_due(self, name):
        if self.nth is None:
            return False
        self.calls += 1
        if self.calls == self.nth + 1:
            self.failed = name
        return self.calls == self.nth + 1


class Failing(Fault):
    """A failing write may land in part first, and after every third the disk stays full."""

    errors = (OSError,)

    def call(self, name, descriptor, *arguments):
        if self.is_due(name):
            if name == "pwritev":
                os.pwrite(descriptor, arguments[0][0][: (0, 128, 4096)[self.nth % 3]], arguments[1])
            raise OSError(errno.EIO, "Input/output error")
        if self.nth is not None and self.nth % 3 == 2 and name == self.failed == "pwritev":
            raise OSError(errno.ENOSPC, "No space left on device")
        return super().call(name, descriptor, *arguments)

    @property
    def must_raise(self):
        """A failed prefetch is read again, and a file that could not be cut back does no harm."""
        return self.failed in ("pwritev", "fdatasync", "fsync")


class Interrupting(Fault):
    """Ctrl-C at the start of a Python function of the storage layer, where Python looks for it."""

    errors = (KeyboardInterrupt,)

    def arm(self, nth):
        super().arm(nth)
        sys.setprofile(self.notice)

    def disarm(self):
        sys.setprofile(None)
        super().disarm()

    def notice(self, frame, event, _):
        if (
            event == "call"
            and frame.f_globals.get("__name__", "").startswith("ubtree.storage")
            and not frame.f_code.co_flags & inspect.CO_GENERATOR
            and self.is_due("interruption")
        ):
            raise KeyboardInterrupt


class Starving(Fault):
    """Fails the engine's allocations, in a process that has preloaded starve.c."""

    errors = (MemoryError,)

    def __init__(self):
        super().__init__()
        self.left = ctypes.c_long.in_dll(ctypes.CDLL(None), "allocations_left")
        package = (ctypes.c_char * 4096).in_dll(ctypes.CDLL(None), "package")
        package.value = os.fsencode(os.path.dirname(ubtree.__file__))

    def arm(self, nth):
        super().arm(nth)
        self.left.value = nth

    def disarm(self):
        left, self.left.value = self.left.value, -1
        self.calls, self.failed = self.nth - left, "allocation" if left < 0 else None
        super().disarm()


def attempt(fault, nth, action):
    """The error that the caller sees, without the frames that its traceback would keep alive."""
    fault.arm(nth)
    try:
        action()
    except fault.errors as error:
        return type(error)(str(error))
    finally:
        fault.disarm()
    assert not (fault.failed and fault.must_raise), f"a failed {fault.failed} went unreported"


def trial(fault, nth, path, before, step, follow_up):
    """Returns the name of what has failed."""
    db = None

    def action():
        nonlocal db
        db = ubtree.open(path, **SMALL, prefetch=nth % 4 == 0)
        step.apply(db)

    error = attempt(fault, nth, action)
    if error is None:
        states = [step.after]
    elif "outcome of this commit is unknown" in str(error) or type(error) is KeyboardInterrupt:
        states = [before, step.after]
    else:
        states = [before]
    # While the first handle is still open, so that a lock that it has kept would show.
    with ubtree.open(path, **SMALL, prefetch=False, timeout=0) as other, other.transaction():
        found = contents(other)
        assert found in states, f"after {error!r}, the rows are not what they should be"
    if db is not None:
        with db:
            assert contents(db) in states
            stopped = fault.failed in ("fdatasync", "fsync") or "unknown" in str(error)
            stopped &= step.name != "backup"  # there it is the copy that has failed
            try:  # the handle's idea of the free pages must have survived too
                follow_up(db, found != step.after)
                assert not stopped, "the handle went on writing after a failed sync"
                found = step.after
            except ubtree.ReadOnlyError:
                assert stopped
            db.drop_cache()
            assert_unpinned(db)
    with ubtree.open(path, **SMALL, prefetch=False) as db:
        if "unknown" in str(error):
            follow_up(db, False)  # a commit takes the place of a torn meta page
        assert_whole(db, found)
    return fault.failed


def assert_unpinned(db):
    """A prefetch that is still on its way holds pins for a moment."""
    for _ in range(100_000):
        if not db._session.pool.pinned:
            return
        os.sched_yield()
    raise AssertionError("a page is still pinned")


def sweep(fault, seed, folder, stride=1, steps=12):
    """Every `stride`th call of each step, and the calls of the first commit."""
    path, copy = folder / "failing.ub", folder / "copy.ub"
    made = Workload(seed).steps(steps)
    tally, image, before = Counter(), None, {}

    def backup(db):
        db.backup(copy)

    def reset():
        copy.unlink(missing_ok=True)
        path.unlink(missing_ok=True)
        if image is not None:
            path.write_bytes(image)

    for number, step in enumerate([*made, Step("backup", backup, made[-1].after)]):

        def follow_up(db, repeat, step=step):
            if repeat:
                step.apply(db)
            else:
                db.create_table("later", {"x": [1]}, index=["x"])
                db.drop_table("later")

        reset()
        open_before = descriptors()
        attempt(fault, 10**9, lambda step=step: apply_alone(path, step))
        calls, after = fault.calls, path.read_bytes()
        for nth in range(calls):
            if (nth + seed + number) % stride and not (number == 0 and nth >= calls - 5):
                continue
            reset()
            with watchdog(f"seed {seed}, {step.name}, call {nth}"):
                outcome = trial(fault, nth, path, before, step, follow_up)
            tally.update(["failures", outcome] if outcome else [])
            assert descriptors() == open_before
            assert {file.name for file in folder.iterdir()} <= {path.name, copy.name}
            if copy.exists():
                with ubtree.open(copy, readonly=True) as db:
                    assert_whole(db, step.after)
        image, before = after, step.after
    image = None
    reset()
    return tally


def apply_alone(path, step):
    with ubtree.open(path, **SMALL, prefetch=False) as db:
        step.apply(db)


def run(count, seed, folder, stride=1, fault=Failing):
    """`count` workloads."""
    tally = Counter()
    for workload in range(seed, seed + count):
        with installed(fault()) as system, warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*meta page.*", RuntimeWarning)
            tally += sweep(system, workload, folder, stride)
    return tally
