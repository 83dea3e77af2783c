"""Damaged files: each read gives the right rows or names a page, and salvage invents no row."""

import random
import warnings
from bisect import bisect_right
from collections import Counter
from contextlib import suppress

import ubtree
from faults import watchdog
from faults.systems import System, installed
from faults.workload import PAGE, SMALL, Workload, as_columns, contents, is_zoned, rows_of, within
from ubtree.recovery.salvage import salvage

FILES_PER_WORKLOAD = 250


class Reads(System):
    def __init__(self):
        super().__init__()
        self.pages = set()

    def call(self, name, descriptor, *arguments):
        if name == "preadv":
            buffers, offset = arguments
            self.pages.update(range(offset // PAGE, (offset + sum(map(len, buffers))) // PAGE))
        return super().call(name, descriptor, *arguments)


class Specimen:
    """A sound file, with every earlier image of it and the pages that it uses."""

    def __init__(self, seed, path):
        self.workload = workload = Workload(seed)
        # The last step is one commit, so the older meta page has the state before it.
        steps = workload.steps(12, is_zoned(seed))
        steps += [workload.step(workload.update), workload.step(workload.load)]
        self.states, self.images = [{}] + [step.after for step in steps], []
        self.commits = [0]  # how many the file has had at each state
        path.unlink(missing_ok=True)
        with installed(Reads()) as reads, ubtree.open(path, **SMALL, prefetch=False) as db:
            for step in steps:
                step.apply(db)
                self.images.append(path.read_bytes())
                self.commits.append(db.info().commits)
            reads.pages.clear()
            assert db.check() == []
            assert not db._session.snapshot.meta.log_pages, "`log_damage` is for such a file"
            self.newest = db.info().commits % 2
        self.image, self.used = self.images.pop(), sorted(reads.pages)
        self.by_type = {}
        for page in self.used:
            self.by_type.setdefault(self.image[page * PAGE + 4], []).append(page)

    def before_last(self, commits):
        """The state so many commits ago. A step may make no commit, and compaction several."""
        return self.states[bisect_right(self.commits, self.commits[-1] - commits) - 1]

    def pick(self, draw):
        """Data pages are the most, but the others are not to go short."""
        return draw.choice(draw.choice([self.used, *self.by_type.values()]))


def span(page, count=1):
    return slice(page * PAGE, (page + count) * PAGE)


def put(image, where, data):
    """Without changing the length of the file."""
    size = len(image[where])
    image[where] = data[:size].ljust(size, b"\0")


def flip(image, specimen, draw):
    for _ in range(draw.choice([1, 1, 2, 8])):
        at = specimen.pick(draw) * PAGE + draw.randrange(draw.choice([64, 512, PAGE]))
        if at < len(image):
            image[at] ^= 1 << draw.randrange(8)


def zero(image, specimen, draw):
    put(image, span(specimen.pick(draw), draw.choice([1, 1, 4, 30])), b"")


def noise(image, specimen, draw):
    at = specimen.pick(draw) * PAGE + 512 * draw.randrange(8)
    put(image, slice(at, at + 512), draw.randbytes(512))


def swap(image, specimen, draw):
    first, second = span(specimen.pick(draw)), span(specimen.pick(draw))
    one, other = image[first], image[second]
    put(image, first, other)
    put(image, second, one)


def stale(image, specimen, draw):
    """Lost writes: of one page, of some, or of all but the meta pages."""
    old, share = draw.choice(specimen.images), draw.choice([0, 0, 0.3, 1])
    for page in [specimen.pick(draw)] + [p for p in specimen.used[2:] if draw.random() < share]:
        put(image, span(page), old[span(page)])


def truncate(image, specimen, draw):
    del image[specimen.pick(draw) * PAGE + draw.choice([0, 0, 1, 512, PAGE - 1]) :]


HARMS = [flip, zero, noise, swap, stale, truncate]


def read_or_refuse(db, state):
    """Whether all could be read."""
    assert db.tables() == sorted(state)
    whole = True
    for name, rows in state.items():
        for where, expected in [(None, rows), ({"x": (2000, 5000)}, within(rows, 2000, 5000))]:
            try:
                assert db[name].count(where) == len(expected)
                assert rows_of(db[name], where) == expected
            except ubtree.CorruptionError as error:
                assert f"page {error.page}:" in str(error)
                whole = False
    return whole


def judge(specimen, image, path, draw):
    hurt = {page for page in specimen.used if image[span(page)] != specimen.image[span(page)]}
    outdated = {
        page
        for page in hurt & {0, 1}
        if any(image[span(page)] == old[span(page)] for old in specimen.images)
    }
    if outdated and hurt >= {0, 1}:
        with warnings.catch_warnings(), suppress(ubtree.CorruptionError):
            warnings.simplefilter("ignore")
            with ubtree.open(path, **SMALL) as db:
                assert contents(db) in specimen.states
        return "taken for an older file"
    state = specimen.states[-2 if specimen.newest in hurt else -1]
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        try:
            db = ubtree.open(path, **SMALL, prefetch=draw.random() < 0.3)
        except ubtree.FormatError:
            assert hurt >= {0, 1}
            return "not opened"
        except ubtree.CorruptionError as error:
            assert hurt and error.page is not None
            if not hurt >= {0, 1}:
                # Salvage goes back one commit from the newest meta page. A stale one hides the
                # last commit, and is itself the one to go back to.
                back = 2 if specimen.newest in outdated else 1
                with suppress(ubtree.CorruptionError):
                    judge_salvage(path, state, whole=False, earlier=specimen.before_last(back))
            return "not opened"
    with db:
        assert bool(warned) == bool(hurt & {0, 1} - outdated)
        whole, problems = read_or_refuse(db, state), db.check()
        assert whole or problems
        if specimen.newest not in outdated:  # else other pages are in use
            assert bool(problems) == bool(hurt - outdated), problems
        if draw.random() < 0.15:
            judge_salvage(path, state, whole)
        assert path.read_bytes() == image
        if draw.random() < 0.25:
            judge_writing(db, specimen.workload, state, draw)
    return "right rows" if whole else "refused"


def judge_writing(db, workload, state, draw):
    name, rows, low = draw.choice(sorted(state)), workload.rows(20), draw.randrange(9000)
    with suppress(ubtree.CorruptionError):
        with db.transaction():
            db[name].delete({"x": (low, low + 1000)})
            db[name].load(as_columns(rows))
        state = state | {name: [r for r in state[name] if not low <= r[1] <= low + 1000] + rows}
        db.compact()
    db.drop_cache()
    read_or_refuse(db, state)


def judge_salvage(path, state, whole, earlier=None):
    """The copy has the `earlier` state if it says that it has gone back a commit."""
    copy = path.with_name("salvaged.ub")
    report = salvage(path, copy)
    told, names = " ".join(report.problems), [table.name for table in report.tables]
    state = earlier if "the commit before the last" in told else state
    assert names == sorted(state) or ("may be missing" in told and {*names} <= {*state})
    with ubtree.open(copy, readonly=True, **SMALL) as db:
        assert db.check() == []
        for table in report.tables:
            saved = rows_of(db[table.name]) if table.name in db else []
            assert not Counter(saved) - Counter(state[table.name]), "a row that was not live"
            assert (table.rows, table.saved) == (len(state[table.name]), len(saved))
            assert table.saved == table.rows or (table.problems and not whole)
    copy.unlink()
    return report


def damage(specimen, draw):
    """The image, and the names of the harms that it has suffered."""
    image, harms = bytearray(specimen.image), draw.choices(HARMS, k=draw.choice([1, 1, 1, 2, 3]))
    for harm in harms:
        harm(image, specimen, draw)
    return image, [harm.__name__ for harm in harms]


def try_file(specimen, seed, number, path):
    """Damage the specimen in the way that these numbers choose, and name the outcome."""
    draw = random.Random(f"{seed} {number}")
    image, harms = damage(specimen, draw)
    path.write_bytes(image)
    with watchdog(f"seed {seed}, file {number}: {harms}"):
        return judge(specimen, image, path, draw)


def run(count, seed, folder, per_workload=FILES_PER_WORKLOAD):
    tally, path = Counter(), folder / "damaged.ub"
    while tally["files"] < count:
        specimen = Specimen(seed, path)
        for number in range(min(per_workload, count - tally["files"])):
            tally.update(["files", try_file(specimen, seed, number, path)])
        seed += 1
    return tally
