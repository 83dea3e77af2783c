"""``ubtree plot``: draw a table's partitioning, a query's reads, or the pages of the file."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

import ubtree
from ubtree.catalog.definition import Definition
from ubtree.errors import CorruptionError
from ubtree.indexes.table_state import TableState
from ubtree.session.transactions import Session
from ubtree_tools import terminal
from ubtree_tools.cli import options
from ubtree_tools.cli.repeats import tell_last_counts
from ubtree_tools.durable_files import staged
from ubtree_tools.inspector.inspected_file import Source, label
from ubtree_tools.inspector.uses import Uses
from ubtree_tools.plots import page_map, partition
from ubtree_tools.plots.canvas import FORMATS, Canvas, new_canvas
from ubtree_tools.plots.scene import Reads, Scene, reads_of
from ubtree_tools.where_parser import Where


@click.command("plot", epilog=options.WHERE_HELP)
@options.database_argument
@click.argument("name", metavar="[TABLE]", required=False)
@click.option("-o", "--output", type=options.FILE, required=True, help="A .png or .svg file.")
@options.where_option()
@options.names_option("--axes", "X,Y", "Any two columns or extents, or one geometry.")
@click.option(
    "--show",
    type=click.Choice(["regions", "boxes", "pages"]),
    help="The tree's regions, the boxes around its pages' rows, or a map of the file.",
)
@click.option("--level", type=click.IntRange(min=0), help="Outline this level; 0 is data pages.")
@click.option("--whole", is_flag=True, help="Show all rows, and not just those near the query.")
@options.json_option
def command(
    path: Path,
    name: str | None,
    output: Path,
    conditions: tuple[str, ...],
    axes: list[list[str]],
    show: str | None,
    level: int | None,
    whole: bool,
    as_json: bool,
) -> None:
    """Draw a table and its pages, or a map of the file.

    With --where, the pages that the query reads are coloured.
    """
    if (form := output.suffix[1:].lower()) not in FORMATS:
        raise click.BadParameter("the name must end in .png or .svg", param_hint="-o")
    if name is None and (conditions or show not in (None, "pages")):
        raise click.UsageError("without a TABLE, only the map of the file can be drawn")
    is_map = name is None or show == "pages"
    if is_map and (axes or level is not None or whole):
        raise click.UsageError("the map of the file takes no --axes, --level or --whole")
    with Source(path) as source, new_canvas() as canvas:
        if output.exists() and output.samefile(path):
            raise click.BadParameter("that is the database itself", param_hint="-o")
        report: dict[str, Any] = {"output": str(output)}
        reads: Reads | None = None
        title = path.name
        if name is not None:
            name, state = _find(source, name)
            where = _where(path, name, conditions) if conditions else None
            definition = state.definition
            report |= {"table": label(name), "kind": definition.options.kind}
            title = f"{label(name)}: {report['kind']} on {', '.join(definition.index)}"
            title += f", where {' '.join(conditions)}" if conditions else ""
            if is_map:
                reads = None if where is None else reads_of(source.pool, state, where)
            else:
                scene = Scene(source.pool, state, _axes(definition, axes), where)
                report |= _draw_table(canvas, scene, title, show, level, whole)
                reads = scene.reads
        if is_map:
            report |= _draw_map(canvas, source, name, title, reads)
        picture = canvas.to_bytes(form)
    with staged(output, overwrite=True) as draft:
        draft.write_bytes(picture)
    for problem in source.all_problems()[:1]:
        terminal.tell(f"{path} is damaged, so the picture may lack something: {problem}")
    if as_json:
        terminal.show_json(report | {"query": reads and reads._asdict()})
    else:
        terminal.tell(f"Wrote {output}.")


def _find(source: Source, given: str) -> tuple[str, TableState]:
    name, *parts = source.find(given)
    if parts:
        listed = ", ".join(map(label, parts))
        raise click.ClickException(f"{given!r} is made of several tables; name one of {listed}")
    if (state := source.state(name)) is None:
        raise CorruptionError(source.problems[-1])
    return name, state


def _where(path: Path, name: str, conditions: tuple[str, ...]) -> Where:
    with options.open_existing(path, readonly=True) as db:
        session: Session = db._session  # a part of a collection has no public handle
        return options.read_where(ubtree.Table(session, name), conditions)


def _axes(definition: Definition, given: list[list[str]]) -> list[str]:
    """By default a geometry, or else the first two of the index, with a latitude upwards."""
    names = definition.schema.names
    if given:
        if len(given) > 1 and len(given[-1]) == 2:  # a whole pair leaves no room for another name
            tell_last_counts("--axes", ",".join(given[-1]))
            given = given[-1:]
        found = options.find_columns(given, dict.fromkeys(names + definition.index), "--axes")
        if len(found) != (2 if definition.geometry_names.isdisjoint(found) else 1):
            message = "expected two names, such as lon,lat, or one geometry"
            raise click.BadParameter(message, param_hint="--axes")
        return found
    for name in (*definition.index, *names):
        if name in definition.geometry_names:
            return [name]
    indexed = [names[column] for column in definition.columns]
    first = definition.index if len(definition.index) > 1 else indexed
    found = list(dict.fromkeys([*first, *names]))[:2]
    if len(found) < 2:
        raise click.ClickException("the table has only one column; --show pages needs no second")
    return found[::-1] if found[0].lower() in ("lat", "latitude") else found


def _draw_table(
    canvas: Canvas, scene: Scene, title: str, show: str | None, level: int | None, whole: bool
) -> dict[str, Any]:
    if level is not None and level >= max(1, scene.height):
        top = max(0, scene.height - 1)
        raise click.BadParameter(f"the tree's highest level is {top}", param_hint="--level")
    if show == "regions" and not scene.has_regions:
        raise click.UsageError(
            "regions need a bub, ub or btree table, and --axes of two columns, one of them indexed"
        )
    # Regions are a slice unless the picture has every axis, and a slice would hide pages.
    complete = set(scene.tree.columns) <= {scale.low for scale in scene.scales}
    regions = show == "regions" or (show is None and scene.has_regions and complete)
    return partition.draw(canvas, scene, title, regions, level, whole)


def _draw_map(
    canvas: Canvas, source: Source, name: str | None, title: str, reads: Reads | None
) -> dict[str, Any]:
    uses = Uses(source)
    own = None if name is None else Uses(source, [name]).by_page() != 0
    return page_map.draw(canvas, title, uses.by_page(), source.page_size, own, reads)
