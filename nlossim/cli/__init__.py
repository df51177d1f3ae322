"""The `nlossim` program. Its commands are thin shells over the Python functions."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import entry_points
from typing import Any

import click

from nlossim._support.errors import suggest
from nlossim._support.version import __version__
from nlossim.cli import dataset, doctor, locate, matrix, reconstruct, scenes, show, simulate, train
from nlossim.cli.console import reporting

__all__ = ["main"]

_OWN = (simulate, matrix, reconstruct, locate, dataset, train, scenes, show, doctor)
_ENTRY_POINTS = "nlossim.commands"
_OBJECTS_PER_COLLECTION = 30_000


@contextmanager
def _rare_collections() -> Iterator[None]:
    """Searching the imports for garbage, also at exit, would take a third of a short command."""
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)
    usual = gc.get_threshold()
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def _flags_of(command: click.Command | None, ctx: click.Context) -> dict[str, str]:
    """The flag for each argument of a command, and of those below it."""
    flags: dict[str, str] = {}
    if isinstance(command, click.Group):
        for name in command.list_commands(ctx):
            flags |= _flags_of(command.get_command(ctx, name), ctx)
    for action in getattr(command, "actions", ()):
        flags |= _flags_of(action, ctx)
    options = [one for one in getattr(command, "params", ()) if isinstance(one, click.Option)]
    return flags | {str(option.name): max(option.opts, key=len) for option in options}


class _Program(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted({*self.commands, *entry_points(group=_ENTRY_POINTS).names})

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        command = self.commands.get(cmd_name)
        if command is None and cmd_name in (added := entry_points(group=_ENTRY_POINTS)).names:
            command = added[cmd_name].load()
        if command is None and not ctx.resilient_parsing:
            advice = suggest(cmd_name, self.list_commands(ctx))
            ctx.fail(f"There is no command '{cmd_name}'. {advice}")
        return command

    def invoke(self, ctx: click.Context) -> Any:
        def flags() -> dict[str, str]:
            name = ctx.invoked_subcommand
            return _flags_of(self.get_command(ctx, name), ctx) if name else {}

        with _rare_collections(), reporting(quiet=ctx.params["quiet"], flags=flags):
            return super().invoke(ctx)


@click.group(
    cls=_Program,
    commands=[module.command for module in _OWN],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit status: 0 success, 1 a check that found disagreement, 2 bad input.",
)
@click.version_option(__version__, prog_name="nlossim", message="%(prog)s %(version)s")
@click.option("-q", "--quiet", is_flag=True, help="Show no progress.")
def main(quiet: bool) -> None:
    """Simulate and reconstruct occluder-aided imaging around corners.

    Start with:  nlossim run paper -o out
    """
