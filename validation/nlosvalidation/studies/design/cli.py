"""`nlossim study design` and `nlossim study locate`."""

from pathlib import Path
from typing import Any

import click

from nlossim.cli import options
from nlosvalidation.cli.shared import output_folder, publish

_scene = click.argument("scene", default="paper")


@click.command("design")
@_scene
@options.settings
@output_folder
@click.option(
    "--pulses",
    type=click.IntRange(1),
    metavar="N",
    help="The budget per scan point to design for.  [default: a fortieth of scan.pulses]",
)
@click.option(
    "--feature",
    type=click.FloatRange(0, min_open=True),
    default=0.005,
    show_default=True,
    metavar="METRES",
    help="The least width of any strut or opening.",
)
@click.option(
    "--draws",
    type=click.IntRange(1),
    default=2,
    show_default=True,
    metavar="N",
    help="Draws of the counts for each pattern and dwell.",
)
@options.bounces
@options.seed
def design(scene: str, settings: tuple[str, ...], output: Path, **choices: Any) -> None:
    """Design a mask that needs fewer laser pulses.

    Searches depth, size and pattern, measures the saving over the scene's own occluder from
    traced counts, and writes design.toml and mask.svg. SCENE is by default paper.
    """
    from nlosvalidation.studies.design.study import design_occluder

    room = options.resolve_scene(scene, settings)
    options.check_outputs(*(one for one in [output / "design.toml"] if one.is_file()))
    publish(output, lambda: design_occluder(room, **choices))


@click.command("locate")
@_scene
@options.settings
@output_folder
@click.option(
    "--trials",
    type=click.IntRange(1),
    default=10,
    show_default=True,
    metavar="N",
    help="Each has its own trace, counts and start.",
)
@click.option(
    "--ppp",
    type=click.FloatRange(0, min_open=True),
    default=1100,
    show_default=True,
    metavar="N",
    help="Mean detections per scan point.",
)
@click.option(
    "--miss",
    type=click.FloatRange(0),
    default=0.05,
    show_default=True,
    metavar="METRES",
    help="How far off each search starts, along each axis.",
)
@options.seed
def locate(scene: str, settings: tuple[str, ...], output: Path, **choices: Any) -> None:
    """Measure how well the occluder can be located.

    Runs `nlossim locate` on traced counts, with the pattern known and blind, and compares its
    error bars with its errors. SCENE is by default paper.
    """
    from nlosvalidation.studies.design.trials import locating_trials

    room = options.resolve_scene(scene, settings)
    publish(output, lambda: locating_trials(room, **choices))


COMMANDS = [design, locate]
