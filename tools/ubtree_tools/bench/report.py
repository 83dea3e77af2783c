"""The figures of one workload, as a table or as JSON."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, Literal

from ubtree_tools import terminal, text

Unit = Literal["seconds", "bytes", "pages", "calls", "bytes/s", "share", "number"]

_FORMATS: dict[Unit, Callable[[float], str]] = {
    "seconds": text.duration,
    "bytes": text.size,
    "bytes/s": lambda rate: f"{text.size(rate)}/s",
    "share": lambda share: f"{share:.1%}",
}


def formatted(unit: Unit, figure: float | None) -> str:
    return "cannot" if figure is None else _FORMATS.get(unit, text.number)(figure)


@dataclass
class Comparison:
    """One measure of several subjects. A subject that cannot do the work has ``None``."""

    measure: str
    unit: Unit
    figures: dict[str, float | None]

    def ratios(self) -> dict[str, float | None]:
        """Each further figure divided by the first."""
        (_, base), *others = self.figures.items()
        return {
            subject: figure / base if base and figure is not None else None
            for subject, figure in others
        }

    def lines(self) -> list[list[str]]:
        """Table rows: a lone ratio goes beside the figures, several go under them."""
        figures = [formatted(self.unit, each) for each in self.figures.values()]
        ratios = [
            "" if each is None else f"{text.number(each)}x" for each in self.ratios().values()
        ]
        if len(ratios) == 1:
            return [[self.measure, *figures, *ratios]]
        return [[self.measure, *figures], ["", "", *ratios]]


@dataclass
class Report:
    """What one workload measured, what a reader should know, and any wrong results."""

    name: str
    title: str
    comparisons: list[Comparison] = field(default_factory=list)
    claims: list[dict[str, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    mismatches: list[str] = field(default_factory=list)

    def compare(self, measure: str, unit: Unit, figures: Mapping[str, float | None]) -> None:
        """Record figures. Ratios are taken against the first."""
        plain = {name: None if each is None else float(each) for name, each in figures.items()}
        self.comparisons.append(Comparison(measure, unit, plain))

    def claim(self, claim: str, published: str, ours: str) -> None:
        """Record what a source text says beside what we find."""
        self.claims.append({"claim": claim, "published": published, "ours": ours})

    def note(self, remark: str) -> None:
        """Record a remark, once."""
        if remark not in self.notes:
            self.notes.append(remark)

    def expect(self, what: str, found: int, expected: int) -> None:
        """Record a mismatch unless a number of rows is the expected one."""
        if found != expected:
            self.mismatches.append(f"{what}: {found:,} rows instead of {expected:,}")

    def as_dict(self) -> dict[str, Any]:
        """The report for JSON."""
        comparisons = [{**vars(each), "ratios": each.ratios()} for each in self.comparisons]
        return {**vars(self), "comparisons": comparisons}

    def show(self) -> None:
        """Print one table for each run of comparisons among the same subjects."""
        terminal.show()
        terminal.show(f"{self.name}: {self.title}", style="bold")
        for subjects, group in groupby(self.comparisons, lambda each: list(each.figures)):
            header = ["", *subjects, *(["ratio"] if len(subjects) == 2 else [])]
            terminal.show_table(header, [line for each in group for line in each.lines()])
            terminal.show()
        for claim in self.claims:
            terminal.show(claim["claim"])
            terminal.show(f"    published: {claim['published']}")
            terminal.show(f"    ours:      {claim['ours']}")
        if self.claims:
            terminal.show()
        for remark in self.notes:
            terminal.show(remark)
        for mismatch in self.mismatches:
            terminal.show(f"WRONG RESULT: {mismatch}", style="bold red")
