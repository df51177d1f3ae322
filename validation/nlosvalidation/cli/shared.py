"""What the commands of this package have in common."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from nlosvalidation.study import Study

output_folder = click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    required=True,
    metavar="DIR",
    help="The folder to write into.",
)


def publish(output: Path, conduct: Callable[[], "Study"]) -> None:
    """Check the folder before the long work, then save the study and print its finding."""
    from nlossim.files import check_folder

    check_folder(output)
    study = conduct()
    study.save(output)
    click.echo(f"{study.summary}\nReport: {output / 'report.html'}")
