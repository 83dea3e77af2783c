"""A picture of a report: one panel of bars for each measure."""

from __future__ import annotations

from pathlib import Path

from ubtree.columns.optional import require
from ubtree_tools.bench.report import Report, formatted

_PANELS_ACROSS = 3
_MOST_PANELS = 48


def draw(report: Report, folder: Path) -> Path | None:
    """Write ``NAME.png``, if the report has figures."""
    comparisons = report.comparisons[:_MOST_PANELS]
    if not comparisons:
        return None
    across = min(_PANELS_ACROSS, len(comparisons))
    down = -(-len(comparisons) // across)
    tallest = max(len(comparison.figures) for comparison in comparisons)
    figure = require("matplotlib.figure", "plot").Figure(
        figsize=(max(7, 4.6 * across), 0.5 + down * (0.7 + 0.26 * tallest)), layout="constrained"
    )
    figure.suptitle(report.title, fontweight="bold")
    for place, comparison in enumerate(comparisons, 1):
        axes = figure.add_subplot(down, across, place)
        known = {name: value for name, value in comparison.figures.items() if value is not None}
        bars = axes.barh(list(known), list(known.values()), color="#4477aa")
        labels = [formatted(comparison.unit, value) for value in known.values()]
        axes.bar_label(bars, labels, padding=3, fontsize=8)
        if known and 0 < 50 * min(known.values()) < max(known.values()):
            axes.set_xscale("log")
            axes.set_xlabel("logarithmic", fontsize=7)
        axes.set_title(comparison.measure, fontsize=9, loc="left")
        axes.invert_yaxis()
        axes.margins(x=0.25)
        axes.tick_params(labelsize=8, which="both", bottom=False, labelbottom=False)
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    path = folder / f"{report.name}.png"
    figure.savefig(path, dpi=110)
    return path
