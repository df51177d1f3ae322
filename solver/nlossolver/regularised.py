"""The reconstruction: maximum likelihood with a total-variation penalty."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from nlossolver.admm import Admm, Callback, Step
from nlossolver.arrays import Array
from nlossolver.checks import ProblemError, finite_image, number, whole
from nlossolver.coarse import first_solver
from nlossolver.fit import GoodnessOfFit, assess_fit
from nlossolver.measurement import measure
from nlossolver.problem import Problem, pose
from nlossolver.variation import total_variation
from nlossolver.weight import Trial, WeightSearch

# The image's bright end is the level below which this share of its light lies.
BRIGHT_SHARE = 0.9
SINGLE_PRECISION_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Solution:
    """A reconstruction and its convergence report."""

    reflectivity: Array = field(repr=False)
    """[rows, columns], within its bounds."""
    weight: float
    """λ, as given or chosen."""
    gain: float
    """As given, or as fitted when `peak` was."""
    objective: float
    converged: bool
    """Whether the residual came within the tolerance."""
    iterations: int
    """Of the final solve; `trials` counts those that chose the weight."""
    residual: float
    history: tuple[Step, ...] = field(repr=False)
    trials: tuple[Trial, ...] = field(repr=False)
    """The weights that were tried, ascending; empty if the weight was given."""
    fit: GoodnessOfFit = field(repr=False)


def solve(
    operator: Any,
    counts: ArrayLike,
    *,
    shape: tuple[int, int],
    pulses: ArrayLike,
    gain: float = 1.0,
    background: ArrayLike = 0.0,
    weight: float | Literal["auto"] = "auto",
    likelihood: str = "binomial",
    upper: float | None = None,
    mask: ArrayLike | None = None,
    background_pulses: ArrayLike | None = None,
    peak: float | None = None,
    initial: ArrayLike | None = None,
    tolerance: float = 3e-4,
    max_iterations: int = 2000,
    seed: int = 0,
    callback: Callback | None = None,
) -> Solution:
    """Minimise the negative log-likelihood plus `weight` × TV(F) over 0 ≤ F ≤ `upper`.

    The detection rate per pulse is `gain * (operator @ F) + background`.

    Args:
        operator: [scan points, pixels], both row-major: an array, a sparse matrix or a
            LinearOperator. A float32 or float64 array is not copied.
        counts: Detections at each scan point, of any shape.
        shape: The image's (rows, columns).
        pulses: Laser pulses at each point: a number, or an array like `counts`.
        gain: Efficiency × photons per pulse, if the operator does not hold them.
        background: Detection rate per pulse: a number, or an array like `counts`.
        weight: λ, or "auto" to choose it from the counts.
        likelihood: "binomial", "poisson" or "gaussian".
        upper: The greatest reflectivity allowed.
        mask: True at the points to use. The others may hold anything.
        background_pulses: Pulses at each point of the capture that measured the `background` map,
            so that its noise is allowed for.
        peak: Fits an unknown gain, by giving the image's bright parts this reflectivity. Counts
            alone cannot tell gain from the scale of F.
        initial: An image to start from.
        tolerance: Stop at this relative primal and dual residual.
        max_iterations: Stop here in any case, with `converged` false.
        seed: For the random probes of the preconditioner and of the automatic weight.
        callback: Called with a `Step` every few iterations.

    Raises:
        ProblemError: The arguments are malformed or contradict each other.
    """
    data = measure(counts, pulses, background, background_pulses, mask)
    automatic = isinstance(weight, str) and weight == "auto"
    chosen = None if automatic else number('weight, unless "auto",', weight, allow_zero=True)
    tolerance = number("tolerance", tolerance, allow_zero=True)
    max_iterations = whole("max_iterations", max_iterations)
    rng = np.random.default_rng(whole("seed", seed, least=0))
    precise = tolerance < SINGLE_PRECISION_TOLERANCE
    posed = partial(pose, operator, data, shape=shape, likelihood=likelihood, precise=precise)
    problem = posed(gain=gain, upper=upper)
    start = None if initial is None else finite_image("initial", initial, problem.shape)

    trials: tuple[Trial, ...] = ()
    if peak is not None:
        peak = number("peak", peak)
        if peak > problem.upper:
            raise ProblemError(f"peak ({peak:g}) cannot exceed upper ({problem.upper:g}).")
        pilot, trials = _pilot(posed(gain=gain, upper=None), rng, callback)
        excess = _bright_end(pilot.image) / peak
        problem, start = posed(gain=gain * excess, upper=upper), pilot.image / excess
        # The image shrinks as the gain grows, so the same penalty takes a larger weight.
        chosen = pilot.weight * excess if chosen is None else chosen
        trials = tuple(
            replace(trial, weight=trial.weight * excess, variation=trial.variation / excess)
            for trial in trials
            if automatic
        )

    image: Array
    signal: Array
    if _is_black(problem):
        image, signal = np.zeros(problem.shape), np.zeros(data.counts.size)
        history = [Step(0, chosen or 0.0, problem.likelihood.value(signal), 0.0)]
    else:
        solver = first_solver(problem, rng, start)
        if chosen is None:
            search = WeightSearch(solver, rng, callback)
            chosen, solver = search.choose()
            trials = search.trials
        history = solver.minimise(chosen, tolerance, max_iterations, callback)
        image, signal = solver.image, solver.predict()
    last = history[-1]
    return Solution(
        reflectivity=image,
        weight=last.weight,
        gain=problem.transport.gain,
        objective=problem.likelihood.value(signal) + last.weight * total_variation(image),
        converged=last.residual <= tolerance,
        iterations=last.iteration,
        residual=last.residual,
        history=tuple(history),
        trials=trials,
        fit=assess_fit(data, signal),
    )


def _is_black(problem: Problem) -> bool:
    """Whether light from any pixel would only worsen the fit, so that F = 0 at every weight."""
    slope, _ = problem.likelihood.derivatives(np.zeros(problem.transport.points))
    pull = problem.transport.adjoint(slope * (problem.response > 0))
    return bool(pull.min() >= -1e-6 * np.abs(pull).max())


def _pilot(
    problem: Problem, rng: np.random.Generator, callback: Callback | None
) -> tuple[Admm, tuple[Trial, ...]]:
    """A rough solve at the automatic weight, to learn how bright the image is."""
    if not _is_black(problem):
        search = WeightSearch(first_solver(problem, rng, None), rng, callback)
        weight, solver = search.choose()
        solver.minimise(weight, 1e-3, 200, callback)
        if solver.image.any():
            return solver, search.trials
    raise ProblemError("The gain cannot be fitted: the counts hold no light above background.")


def _bright_end(image: Array) -> float:
    return float(np.quantile(image, BRIGHT_SHARE, weights=image, method="inverted_cdf"))
