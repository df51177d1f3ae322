"""How much each of the solver's empirical constants matters.

    python -m benchmarks.tuning [weight] [iteration] [uncertainty]

Each constant is lowered and raised in turn, with the others left alone, and the solver is scored on
traced counts of generated patterns in the paper's room. The scores use the true pattern. This
measures the sensitivity around the present values; it is not how they were first chosen.
"""

import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any
from unittest.mock import patch

import numpy as np

from nlossim import analytic, expose, load_scene, solver_arguments
from nlossim._support.arrays import Floats
from nlossim.datasets.generators import GENERATORS
from nlossim.metrics import rmse
from nlossim.tracer import trace_flux
from nlossolver import Solution, solve, uncertainty
from nlossolver.algorithms import admm, curvature, splits
from nlossolver.selection import confidence, weight

SEED = 7
# Detections per point, and how far the model's occluder lies from the true one, in metres.
CONDITIONS = ((30, 0.0), (1000, 0.0), (10_000, 0.0), (10_000, 0.004))
# A constant is halved and doubled, unless that would leave the range in which it makes sense.
ALTERNATIVES = {
    "RELAXATION": (1.0, 1.9),
    "TRUSTED_LENGTH": (0.8, 0.95),
    "USABLE_LENGTH": (0.25, 0.75),
    "STIFFENING": (1.2, 2.0),
    "SAFE_FALL": (0.4, 0.95),
    "STRIDE": (1.5, 3.0),
    "FIRST_POWER": (0.7, 0.9),
    "PRICE_OF_FREEDOM": (2.0, 3.4),
}


@dataclass
class Case:
    """One capture, as arguments of `solve`, and the pattern that it shows."""

    arguments: dict[str, Any]
    truth: Floats

    @cached_property
    def solution(self) -> Solution:
        return solve(**self.arguments)

    @cached_property
    def minimiser(self) -> Floats:
        return self.at_chosen_weight(tolerance=1e-5).reflectivity

    def at_chosen_weight(self, tolerance: float = 3e-4) -> Solution:
        return solve(**self.arguments, weight=self.solution.weight, tolerance=tolerance)


def draw_cases(
    side: int, repeats: int, conditions: tuple[tuple[int, float], ...]
) -> Iterator[Case]:
    """`repeats` patterns from each generator, `side` pixels across, under each condition."""
    rng, grid = np.random.default_rng(SEED), [side, side]
    room = load_scene("paper").replace({"scan.points": grid, "hidden_wall.pixels": grid})
    matrix = analytic.columns(room)
    for draw in repeats * [*GENERATORS.values()]:
        truth = draw((side, side), rng)
        scene = room.replace({"hidden_wall.pattern": truth})
        flux = trace_flux(scene, tolerance=1e-3).flux
        for ppp, error in conditions:
            center = (np.array(scene.occluders[0].center) + np.array([error, 0, 0])).tolist()
            assumed = scene.replace({"occluders.0.center": center})
            capture = expose(assumed, flux, ppp=ppp, seed=int(rng.integers(2**31)))
            case = Case(dict(solver_arguments(capture, matrix=matrix)), truth)
            _ = case.solution  # found now, before any constant is changed
            yield case


def _weight_scores(cases: list[Case]) -> str:
    found = [solve(**case.arguments) for case in cases]
    ratios = [
        rmse(one.reflectivity, case.truth) / rmse(case.solution.reflectivity, case.truth) - 1
        for one, case in zip(found, cases, strict=True)
    ]
    iterations = np.mean([sum(trial.iterations for trial in one.trials) for one in found])
    return f"{np.mean(ratios):+.1%}, {max(ratios):+.0%}, {iterations:.0f}"


def _iteration_scores(cases: list[Case]) -> str:
    distances, iterations, seconds = [], [], 0.0
    for case in cases:
        minimiser, start = case.minimiser, time.process_time()
        found = case.at_chosen_weight()
        seconds += time.process_time() - start
        distances.append(rmse(found.reflectivity, minimiser))
        iterations.append(found.iterations)
    return f"{np.mean(iterations):.0f}, {max(distances):.4f}, {seconds / len(cases):.3f}"


def _uncertainty_scores(cases: list[Case]) -> str:
    losses, covered = [], []
    for case in cases:
        image = case.solution.reflectivity
        stated = uncertainty(**case.arguments, reflectivity=image)
        z_scores = (image - case.truth) / stated
        losses.append(np.mean(np.log(stated) + z_scores**2 / 2))
        covered.append(np.mean(np.abs(z_scores) < 2))
    return f"{np.mean(losses):.3f}, {np.mean(covered):.1%}"


def constants(*modules: ModuleType) -> list[tuple[ModuleType, str]]:
    """Every public number that the modules define, so that a new one cannot be forgotten."""
    return [
        (module, name)
        for module in modules
        for name, value in vars(module).items()
        if isinstance(value, int | float) and not name.startswith("_")
    ]


@dataclass(frozen=True)
class Study:
    """Some constants, the captures to try them on, and the scores to report."""

    constants: list[tuple[ModuleType, str]]
    cases: Callable[[], Iterator[Case]]
    score: Callable[[list[Case]], str]
    legend: str

    def table(self) -> Iterator[str]:
        """The lines of a Markdown table."""
        cases = list(self.cases())
        yield f"Over {len(cases)} captures: {self.legend}. At present: {self.score(cases)}.\n"
        yield "| Constant | Value | Lower | Scores | Higher | Scores |\n" + 6 * "| --- " + "|"
        for module, name in self.constants:
            value = getattr(module, name)
            cells = [f"{module.__name__.rpartition('.')[2]}.{name}", f"{value:g}"]
            for other in ALTERNATIVES.get(name, (type(value)(value / 2), 2 * value)):
                with patch.object(module, name, other):
                    cells += [f"{other:g}", self.score(cases)]
            yield f"| {' | '.join(cells)} |"


_SPEED = "mean iterations, the greatest RMS distance from the minimiser, and mean CPU seconds"
STUDIES = {
    "weight": Study(
        constants(weight),
        lambda: draw_cases(32, 1, CONDITIONS),
        _weight_scores,
        "the mean and the greatest rise in RMSE, and the search's mean iterations",
    ),
    "iteration": Study(
        constants(admm, splits, curvature),
        lambda: draw_cases(32, 1, CONDITIONS),
        _iteration_scores,
        _SPEED,
    ),
    # The map takes the scene to be right, so the misplaced occluder is left out.
    "uncertainty": Study(
        constants(confidence),
        lambda: draw_cases(32, 2, CONDITIONS[:3]),
        _uncertainty_scores,
        "the mean of log σ + z² / 2, for which less is better, and the pixels within 2σ",
    ),
}


def main(names: list[str]) -> None:
    if unknown := set(names) - set(STUDIES):
        sys.exit(f"No study named {', '.join(unknown)}. Choose from: {', '.join(STUDIES)}.")
    for name in names or STUDIES:
        print(f"\n## {name}\n", flush=True)
        for line in STUDIES[name].table():
            print(line, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
