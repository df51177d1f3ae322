"""What the commands of this package have in common."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from nlossim.cli.console import printable
from nlossim.cli.options import check_outputs

if TYPE_CHECKING:
    from nlosvalidation.study import Study

output_folder = click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path, readable=False),
    required=True,
    metavar="DIR",
    help="The folder to write into.",
)


def check_outputs_in(folder: Path, *names: str, inputs: Iterable[Path | None] = ()) -> None:
    """Before the long work, refuse files that cannot be written or would replace an input."""
    check_outputs(*(folder / name for name in names), inputs=inputs)


def announce(folder: Path, *findings: str) -> None:
    click.echo(printable("\n".join([*findings, f"Report: {folder / 'report.html'}"])))


def publish(output: Path, conduct: Callable[[], "Study"]) -> None:
    """Check the folder before the long work, then save the study and print its finding."""
    check_outputs_in(output, "report.html")
    study = conduct()
    study.save(output)
    announce(output, study.summary)
