"""Failure of the Nth call, for every N, in each step of a workload."""

import ctypes
import errno
import inspect
import itertools
import os
import sys
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import ubtree
from faults import watchdog
from faults.systems import System, descriptors, installed
from faults.workload import SMALL, Step, Workload, assert_whole, contents
from ubtree import Database


class Fault(System):
    """Counts calls of some sort while it is armed, and fails the Nth."""

    errors = ()
    must_raise = False
    nth = failed = None
    calls = syncs = 0

    def arm(self, nth):
        self.nth, self.calls, self.syncs, self.failed = nth, 0, 0, None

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
        self.syncs += name == "fdatasync" and not self.failed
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


COMMITTED = "the commit has succeeded"  # the start of a warning about what follows it


def attempt(fault, nth, action, may_pass=lambda: False):
    """The error that the caller sees, without the frames that its traceback would keep alive."""
    with warnings.catch_warnings(record=True) as told:
        warnings.filterwarnings("always", COMMITTED, RuntimeWarning)
        fault.arm(nth)
        try:
            action()
        except fault.errors as error:
            return type(error)(str(error))
        finally:
            fault.disarm()
    if told:
        return told[0].message
    assert may_pass() or not fault.must_raise, f"a failed {fault.failed} went unreported"


class Case(NamedTuple):
    """Without a `warm_up`, which comes first and does not fail, the opening can fail too."""

    image: bytes | None
    before: dict
    """The state before the step."""
    step: Step
    warm_up: Sequence[Step] = ()
    options: Mapping = SMALL


def fail_in(case, fault, nth, path, prefetch):
    """Returns the error, and the handle unless it was never opened or has been closed."""
    db = None

    def start():
        nonlocal db
        db = ubtree.open(path, **case.options, prefetch=prefetch)
        for step in case.warm_up:
            step.apply(db)

    def action():
        if db is None:
            start()
        case.step.apply(db)

    def may_pass():
        """What `close()` does beyond a sync only spares the next handle some work."""
        return case.step.name == "close" and (fault.syncs or case.options.get("sync") != "normal")

    if case.warm_up:
        start()
    error = attempt(fault, nth, action, may_pass)
    return error, None if case.step.name == "close" else db


def change_nothing(db):
    db.create_table("later", {"x": [1]}, index=["x"])
    db.drop_table("later")


def trial(case, fault, nth, path):
    """Returns the name of what has failed."""
    step, (error, db) = case.step, fail_in(case, fault, nth, path, prefetch=nth % 4 == 0)
    unknown = "outcome of this commit is unknown" in str(error)
    if error is None or str(error).startswith(COMMITTED):
        states = [step.after]
    elif unknown or type(error) is KeyboardInterrupt:
        states = [case.before, step.after]
    else:
        states = [case.before]
    # While the first handle is still open, so that a lock that it has kept would show.
    with ubtree.open(path, **SMALL, prefetch=False, timeout=0) as other, other.transaction():
        found = contents(other)
        assert found in states, f"after {error!r}, the rows are not what they should be"
    if db is not None:
        stopped = fault.failed in ("fdatasync", "fsync") or unknown
        stopped &= step.name != "backup"  # there it is the copy that has failed
        assert contents(db) in states
        try:  # the handle's idea of the free pages must have survived too
            change_nothing(db) if found == step.after else step.apply(db)
            assert not stopped, "the handle went on writing after a failed sync"
            found = step.after
        except ubtree.ReadOnlyError:
            assert stopped, f"after {error!r}, the handle writes no more"
        db.drop_cache()
        assert_unpinned(db)
        try:
            db.close()
        except OSError:  # it could not make its earlier commits durable
            assert stopped and case.options.get("sync") == "normal"
    with ubtree.open(path, **SMALL, prefetch=False) as db:
        if unknown or step.name == "close":
            change_nothing(db)  # a commit takes the place of a torn meta page or record
        assert_whole(db, found)
    return fault.failed


def assert_unpinned(db):
    """A prefetch that is still on its way holds pins for a moment."""
    for _ in range(100_000):
        if not db._session.pool.pinned:
            return
        os.sched_yield()
    raise AssertionError("a page is still pinned")


def backup(state):
    return Step("backup", lambda db: db.backup(Path(db.path).with_name("copy.ub")), state)


def large_cases(seed, path):
    """Every sort of change, each the one commit of its handle."""
    cases, image, before = [], None, {}
    for step in Workload(seed).steps(12):
        cases.append(Case(image, before, step))
        with ubtree.open(path, **SMALL, prefetch=False) as db:
            step.apply(db)
        image, before = path.read_bytes(), step.after
    return [*cases, Case(image, before, backup(before))]


def log_cases(seed, path):
    """The life of a log. An image that is taken while a handle is open has records in it."""
    workload, steps, images, logs = Workload(seed), [], [], []
    options = SMALL | {"direct_io": [None, False][seed % 2]}
    unsynced = options | {"sync": "normal"}
    with ubtree.open(path, **SMALL, prefetch=False) as db:
        while len(set(logs)) < 3 or db.info().logged_commits < 4:
            steps.append(workload.step(workload.insert if steps else workload.create))
            steps[-1].apply(db)
            images.append(path.read_bytes())
            logs.append(db._session.snapshot.meta.log_pages)
    made, grown = (logs.index(pages) for pages in sorted(set(logs))[1:])

    def replay(name, first, last):
        step = steps[last]._replace(name=name)
        return Case(images[first - 1], steps[last - 1].after, step, steps[first:last], options)

    state = steps[-1].after
    cases = [
        replay("making the log", 1, made),
        replay("the first record", made + 1, made + 2),
        replay("growing the log", grown, grown),
        Case(images[-1], state, backup(state), (), options),
    ]
    for make in workload.insert_long, workload.some_changes, workload.refill, workload.compact:
        cases.append(Case(images[-1], state, workload.step(make), (), options))
        workload.state = dict(state)
    for used in options, unsynced:
        cases.append(
            Case(images[-2], state, Step("close", Database.close, state), steps[-1:], used)
        )
    cases.append(Case(images[-2], state, Step("sync", Database.sync, state), steps[-1:], unsynced))
    cases.append(Case(images[-1], state, workload.step(workload.refill), (), unsynced))
    return cases


def sweep(case, fault, folder, is_chosen, where):
    """`is_chosen(nth, calls)` says which of the case's calls fail."""
    path, copy, tally = folder / "failing.ub", folder / "copy.ub", Counter()

    def reset():
        copy.unlink(missing_ok=True)
        path.unlink(missing_ok=True)
        if case.image is not None:
            path.write_bytes(case.image)

    reset()
    open_before = descriptors()
    if db := fail_in(case, fault, 10**9, path, prefetch=False)[1]:
        db.close()
    for nth in [nth for nth in range(fault.calls) if is_chosen(nth, fault.calls)]:
        reset()
        with watchdog(f"{where}, {case.step.name}, call {nth}"):
            outcome = trial(case, fault, nth, path)
        tally.update(["failures", outcome] if outcome else [])
        assert descriptors() == open_before
        assert {file.name for file in folder.iterdir()} <= {path.name, copy.name}
        if copy.exists():
            with ubtree.open(copy, readonly=True) as db:
                assert_whole(db, case.step.after)
    copy.unlink(missing_ok=True)
    path.unlink(missing_ok=True)
    return tally


def run(count, seed, folder, stride=1, fault=Failing, makers=(large_cases, log_cases)):
    """`count` workloads: every `stride`th call of each case, and those of the first commit."""
    tally = Counter()
    with installed(fault()) as system, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*may be lost", RuntimeWarning)
        for workload, make in itertools.product(range(seed, seed + count), makers):
            for number, case in enumerate(make(workload, folder / "failing.ub")):

                def is_chosen(nth, calls, shift=workload + number, is_new=case.image is None):
                    return (nth + shift) % stride == 0 or (is_new and nth >= calls - 5)

                where = f"seed {workload}, {make.__name__}[{number}]"
                tally += (counts := sweep(case, system, folder, is_chosen, where))
                tally["of them in a file with a log"] += counts["failures"] * (make is log_cases)
    return tally
