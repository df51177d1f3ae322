"""`nlossim study paper`, and a command for each of its parts."""

from pathlib import Path

import click

from nlossim.cli import options
from nlosvalidation.cli.shared import output_folder, publish
from nlosvalidation.studies.paper import catalogue


def _command(name: str, description: str) -> click.Command:
    @click.command(name, help=description, short_help=description)
    @output_folder
    @click.option(
        "--size",
        type=click.IntRange(catalogue.LEAST_SIZE, catalogue.GREATEST_SIZE),
        default=catalogue.PAPER_SIZE,
        show_default=True,
        metavar="N",
        help="Scan points and hidden pixels along each side. Fewer give a quick look.",
    )
    @click.option(
        "--seeds",
        type=click.IntRange(catalogue.LEAST_SEEDS, catalogue.MOST_SEEDS),
        default=catalogue.SEEDS,
        show_default=True,
        metavar="N",
        help="Independent draws of the counts behind each error bar.",
    )
    @options.seed
    def command(output: Path, size: int, seeds: int, seed: int) -> None:
        publish(output, lambda: catalogue.reproduce(name, size=size, seeds=seeds, seed=seed))

    return command


COMMANDS = [_command(name, description) for name, description in catalogue.STUDIES.items()]
