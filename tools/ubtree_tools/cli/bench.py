"""``ubtree bench``: one subcommand for each suite of workloads, all with the same options."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import click

from ubtree.columns.optional import require
from ubtree_tools import text
from ubtree_tools.bench.engine.workloads import WORKLOADS as ENGINE
from ubtree_tools.bench.io.workloads import WORKLOADS as IO
from ubtree_tools.bench.papers.workloads import WORKLOADS as PAPERS
from ubtree_tools.bench.peers.workloads import WORKLOADS as PEERS
from ubtree_tools.bench.runner import Workload, run_suite, title
from ubtree_tools.cli import options

_QUICK_SCALE = 0.01


@click.group("bench")
def command() -> None:
    """Measure ubtree on this machine."""


def _add_suite(suite: str, summary: str, workloads: Mapping[str, Workload]) -> None:
    listing = "\n".join(f"  {name:<14} {title(each)}" for name, each in workloads.items())

    @command.command(suite, help=summary, epilog=f"\b\nWorkloads:\n{listing}")
    @click.option("--only", multiple=True, metavar="A,B", help="Run only these workloads.")
    @click.option("--quick", is_flag=True, help=f"Under a minute: --scale {_QUICK_SCALE}.")
    @click.option(
        "--scale",
        type=click.FloatRange(0, min_open=True),
        metavar="FACTOR",
        help="Multiply the numbers of rows by this.  [default: 1]",
    )
    @click.option(
        "--seed", type=click.IntRange(min=0), default=0, metavar="N", help="For data and queries."
    )
    @click.option(
        "--dir",
        "folder",
        type=click.Path(exists=True, file_okay=False, writable=True, path_type=Path),
        default=".",
        help="Make the scratch folder here, on the disk to measure.  [default: .]",
    )
    @click.option(
        "--plots",
        type=click.Path(exists=True, file_okay=False, writable=True, path_type=Path),
        help="Draw each workload's figures into this folder.",
    )
    @options.json_option
    def run(
        only: tuple[str, ...],
        quick: bool,
        scale: float | None,
        seed: int,
        folder: Path,
        plots: Path | None,
        as_json: bool,
    ) -> None:
        if quick and scale:
            raise click.UsageError("--quick sets the scale; give it or --scale, not both")
        names = [name.strip() for group in only for name in group.split(",")]
        for name in names:
            if name not in workloads:
                message = text.unknown("workload", name, workloads)
                raise click.BadParameter(message, param_hint="--only")
        chosen = {name: workloads[name] for name in names or workloads}
        scale = scale or (_QUICK_SCALE if quick else 1.0)
        if plots is not None:
            require("matplotlib", "plot")
        wrong = run_suite(
            suite, chosen, folder, scale=scale, seed=seed, as_json=as_json, plots=plots
        )
        if wrong:
            raise click.ClickException(f"wrong results in: {', '.join(wrong)}")


_add_suite("peers", "Compare with rtree, SQLite, DuckDB, TileDB and other libraries.", PEERS)
_add_suite("engine", "Measure pruning, I/O, changes and scale.", ENGINE)
_add_suite("io", "Measure a disk, and advise on page and cache size.", IO)
_add_suite("papers", "Rerun the experiments of the source texts.", PAPERS)
