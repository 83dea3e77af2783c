"""Run workloads one after another, each in a scratch folder of its own, and report on them."""

from __future__ import annotations

import statistics
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ubtree_tools import terminal
from ubtree_tools.bench import charts, machine
from ubtree_tools.bench.report import Report

_LEAST_PASSES = 3
_LEAST_SECONDS = 0.5


@dataclass(frozen=True)
class Run:
    """What a workload is given: its settings, a folder, and the report to fill."""

    folder: Path
    scale: float
    seed: int
    report: Report
    step: Callable[[str], None]

    def scaled(self, count: int, least: int = 100) -> int:
        """A number of rows or repeats at this run's scale."""
        return max(least, round(count * self.scale))

    def random(self) -> np.random.Generator:
        """A fresh generator, so a workload draws the same alone as in the suite."""
        # The extra words keep its stream apart from those of the data sets.
        return np.random.default_rng([self.seed, 0, 2])

    def sample(self, table: Any) -> Any:
        """A share of a real Arrow table, in its order. No scale makes it larger."""
        if self.scaled(len(table)) >= len(table):
            return table
        chosen = self.random().choice(len(table), self.scaled(len(table)), replace=False)
        return table.take(np.sort(chosen))

    def time_each(self, call: Callable[[Any], object], arguments: Sequence[Any]) -> float:
        """Seconds a call: the median of several passes over all the arguments."""
        return self.time_in_turns([(call, arguments)])[0]

    def time_briefly(self, call: Callable[[Any], object], arguments: Sequence[Any]) -> float:
        """The same in a fifth of the time, and in one pass if that takes as long."""
        return self.time_in_turns([(call, arguments)], least_passes=1, share=0.2)[0]

    def time_in_turns(
        self,
        contestants: Sequence[tuple[Callable[[Any], object], Sequence[Any]]],
        least_passes: int = _LEAST_PASSES,
        share: float = 1.0,
    ) -> list[float]:
        """The same for several calls, whose passes alternate."""
        passes: list[list[float]] = [[] for _ in contestants]
        least = share * _LEAST_SECONDS * min(self.scale, 1) * len(contestants) ** 2
        while len(passes[0]) < least_passes or sum(map(sum, passes)) < least:
            for (call, arguments), times in zip(contestants, passes, strict=True):
                start = time.perf_counter()
                for argument in arguments:
                    call(argument)
                times.append(time.perf_counter() - start)
        pairs = zip(contestants, passes, strict=True)
        return [statistics.median(times) / len(arguments) for (_, arguments), times in pairs]


Workload = Callable[[Run], None]


def title(workload: Workload) -> str:
    """The first line of a workload's docstring."""
    return (workload.__doc__ or "").partition("\n")[0].rstrip(".")


def timed(call: Callable[..., object], *arguments: object, **keywords: object) -> float:
    """The seconds that one call takes."""
    start = time.perf_counter()
    call(*arguments, **keywords)
    return time.perf_counter() - start


def run_suite(
    suite: str,
    workloads: Mapping[str, Workload],
    folder: Path,
    *,
    scale: float,
    seed: int,
    as_json: bool,
    plots: Path | None = None,
) -> list[str]:
    """Print the reports, and return the names of the workloads that saw a wrong result."""
    setting = {"suite": suite, "scale": scale, "seed": seed, **machine.describe(folder)}
    if not as_json:
        lines = [(key, str(value)) for key, value in setting.items()]
        terminal.show_table(None, lines, text_columns=2)
    reports = []
    for position, (name, workload) in enumerate(workloads.items(), 1):
        report = Report(name, title(workload))
        step = _announcer(f"[{position}/{len(workloads)}] {name}")
        with tempfile.TemporaryDirectory(prefix="ubtree-bench-", dir=folder) as scratch:
            step("preparing")
            try:
                workload(Run(Path(scratch).resolve(), scale, seed, report, step))
            except ImportError as error:
                if len(workloads) == 1:
                    raise
                report.note(f"Skipped{' the rest' * bool(report.comparisons)}: {error}")
        reports.append(report)
        if not as_json:
            report.show()
        if plots is not None and (picture := charts.draw(report, plots)):
            step(f"drew {picture}")
    if as_json:
        terminal.show_json({**setting, "workloads": [report.as_dict() for report in reports]})
    return [report.name for report in reports if report.mismatches]


def _announcer(prefix: str) -> Callable[[str], None]:
    # Plain lines, because the thread that animates a bar would run during the timings.
    return lambda step: terminal.show(f"{prefix}: {step}", style="dim", stderr=True)
