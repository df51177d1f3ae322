"""The paper's set-up. It remembers its traces and reconstructions, so that studies share them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any, Literal, NamedTuple

import numpy as np

from nlossim._support import progress
from nlossim._support.arrays import Floats
from nlossim._support.processes import Item, Result, in_processes
from nlossim.data.capture import Capture
from nlossim.forward.simulation import expose
from nlossim.inverse.problem import solver_arguments
from nlossim.scene import Scene, load_scene
from nlossim.sensors import as_counts
from nlossim.sensors.spad import SolverArguments
from nlossim.tracer import TracedFlux, trace_flux
from nlossolver import linear_estimate, solve
from nlosvalidation.studies.paper.operators import operator_of

# A thirtieth of the shot noise at 3,438 detections per point, the most that any study draws.
TOLERANCE = 5e-4
PAPER_WEIGHT = 0.75
# Below this size, starting processes takes longer than they save.
PARALLEL_SIZE = 64


@dataclass(frozen=True)
class Estimate:
    image: Floats
    setting: float
    """λ, or the length of a linear estimate's prior."""
    converged: bool
    spread: float | None = None
    """Of a linear estimate's prior."""


@dataclass(frozen=True)
class Variation:
    """A likelihood with total variation."""

    likelihood: str = "binomial"
    weight: float | Literal["auto"] = "auto"

    def __call__(self, arguments: SolverArguments) -> Estimate:
        found = solve(**arguments, likelihood=self.likelihood, weight=self.weight)
        return Estimate(found.reflectivity, found.weight, found.converged)


@dataclass(frozen=True)
class Linear:
    """The posterior mean under a Gaussian process; None takes a value from the counts."""

    kernel: str
    clipped: bool
    length: float | None = None
    spread: float | None = None

    def __call__(self, arguments: SolverArguments) -> Estimate:
        found = linear_estimate(
            **arguments, kernel=self.kernel, length=self.length, spread=self.spread
        )
        image = found.reflectivity.clip(0) if self.clipped else found.reflectivity
        return Estimate(image, found.length, found.converged, found.spread)


Method = Variation | Linear
BINOMIAL = Variation()


class Wanted(NamedTuple):
    """One reconstruction."""

    scene: Scene
    method: Method
    ppp: float | None
    draw: int = 0


def _solve(task: tuple[Wanted, Capture]) -> Estimate:
    wanted, capture = task
    return wanted.method(solver_arguments(capture, matrix=operator_of(wanted.scene)))


@dataclass
class Bench:
    """`size` × `size` scan points and pixels, and `seeds` draws of each capture.

    A `ppp` of None keeps the paper's dwell.
    """

    size: int
    seeds: int
    seed: int
    fluxes: dict[Scene, TracedFlux] = field(default_factory=dict, repr=False)
    solved: dict[Wanted, Estimate] = field(default_factory=dict, repr=False)

    @cached_property
    def paper(self) -> Scene:
        grid = [self.size, self.size]
        return load_scene("paper").replace({"scan.points": grid, "hidden_wall.pixels": grid})

    def scene(self, changes: Mapping[str, Any]) -> Scene:
        return self.paper.replace(changes)

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        return (in_processes if self.size >= PARALLEL_SIZE else map)(function, items)

    def trace(self, scene: Scene) -> TracedFlux:
        if scene not in self.fluxes:
            self.fluxes[scene] = trace_flux(scene, tolerance=TOLERANCE, seed=self.seed)
        return self.fluxes[scene]

    def capture(self, scene: Scene, *, ppp: float | None = None, draw: int = 0) -> Capture:
        entropy = np.random.SeedSequence([self.seed, draw, round(ppp or 0)])
        seed = int(entropy.generate_state(1)[0])
        return as_counts(expose(scene, self.trace(scene), ppp=ppp, seed=seed))

    def estimate(
        self, scene: Scene, method: Method = BINOMIAL, *, ppp: float | None = None, draw: int = 0
    ) -> Estimate:
        return self.estimates([Wanted(scene, method, ppp, draw)])[0]

    def estimates(self, wanted: Sequence[Wanted]) -> list[Estimate]:
        """Those that are new are made side by side."""
        if new := [one for one in dict.fromkeys(wanted) if one not in self.solved]:
            tasks = [(one, self.capture(one.scene, ppp=one.ppp, draw=one.draw)) for one in new]
            solved = self.map(_solve, tasks)
            with progress.task("Reconstructing") as update:
                for done, (one, estimate) in enumerate(zip(new, solved, strict=True), 1):
                    self.solved[one] = estimate
                    update(done / len(new))
        return [self.solved[one] for one in wanted]

    def prepare(
        self,
        scenes: Sequence[Scene],
        methods: Sequence[Method] = (BINOMIAL,),
        levels: Sequence[float | None] = (None,),
    ) -> None:
        """Make all these `images` at once, which keeps every core busy."""
        self.estimates(
            [Wanted(*one) for one in product(scenes, methods, levels, range(self.seeds))]
        )

    def images(
        self, scene: Scene, method: Method = BINOMIAL, *, ppp: float | None = None
    ) -> list[Floats]:
        """A reconstruction from each draw. Every method is given the same draws."""
        wanted = [Wanted(scene, method, ppp, draw) for draw in range(self.seeds)]
        return [estimate.image for estimate in self.estimates(wanted)]
