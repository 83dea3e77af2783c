"""The ``ubtree`` command: find the subcommand, and turn what goes wrong into one message."""

from __future__ import annotations

import importlib
import os
from typing import Any

import click

from ubtree_tools.text import printable, unknown

# Each is the function ``command`` in the module of its name, imported only when it is needed.
_COMMANDS = (
    "demo",
    "load",
    "query",
    "sql",
    "delete",
    "alter",
    "drop",
    "explain",
    "advise",
    "inspect",
    "plot",
    "check",
    "reorganize",
    "compact",
    "backup",
    "salvage",
    "convert",
    "bench",
)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"{__name__}.{cmd_name}").command
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        from ubtree_tools.cli.repeats import remark_on_repeats

        if args[0] not in _COMMANDS and not (args[0].startswith("-") or ctx.resilient_parsing):
            ctx.fail(unknown("command", args[0], _COMMANDS))
        name, command, rest = super().resolve_command(ctx, args)
        if command is not None and not ctx.resilient_parsing:
            remark_on_repeats(command, rest)
        return name, command, rest

    def invoke(self, ctx: click.Context) -> Any:
        from ubtree_tools.cli.failures import EXPECTED, describe

        try:
            return super().invoke(ctx)
        except (BrokenPipeError, click.exceptions.NoArgsIsHelpError):
            raise  # click ends these quietly
        except click.ClickException as error:
            if printable(error.message) == error.message:
                raise
            escaped = click.ClickException(printable(error.format_message()))
            if isinstance(error, click.UsageError):
                escaped = click.UsageError(escaped.message, error.ctx)
            raise escaped from error
        except EXPECTED as error:
            if os.environ.get("UBTREE_TRACEBACK", "") not in ("", "0"):
                raise
            raise click.ClickException(printable(describe(error))) from error


def _show_version(ctx: click.Context, _option: click.Parameter, wanted: bool) -> None:
    if wanted and not ctx.resilient_parsing:
        import ubtree

        click.echo(f"ubtree {ubtree.__version__}")
        ctx.exit()


@click.group("ubtree", cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_show_version,
    help="Show the version and exit.",
)
def main() -> None:
    """Tables in one file, fast to query on several columns at once."""
