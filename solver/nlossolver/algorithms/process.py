"""Gaussian-process priors on the image, fitted to the counts by maximum evidence.

A prior is stationary and mirrored at the image's border, so its covariance is diagonal in the
cosine basis. The image's mean has a flat prior.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy  # which loads scipy.optimize only when it is needed
from scipy.linalg import cho_factor, cho_solve

from nlossolver.algorithms.subspace import Subspace, project
from nlossolver.arrays import Array, Shape
from nlossolver.checks import ProblemError
from nlossolver.cosines import from_cosines, pixel_variances
from nlossolver.problem import Problem

FIRST_MODES = 256
# The subspace is large enough once it has this many modes for each that the counts determine.
MODES_PER_FREEDOM = 2.5
# The prior's spread lies between these multiples of the flat image's level.
SPREAD_RANGE = (1e-3, 1e2)
SHORTEST_LENGTH = 0.3

# The power spectrum of each covariance, given (length × frequency)² along both axes.
KERNELS: dict[str, Callable[[Array], Array]] = {
    "gaussian": lambda squared: np.exp(-squared / 2),
    "exponential": lambda squared: (1 + squared) ** -1.5,
}


@dataclass(frozen=True)
class Process:
    """A prior, and the posterior that it gives on a subspace."""

    shape: Shape
    subspace: Subspace
    length: float
    spread: float
    deviations: Array
    """The prior standard deviation of every cosine, flat."""
    dispersion: float
    """The noise's variance over shot noise; at least 1."""
    covariance: Array
    """Of the subspace's cosines, each in units of its prior deviation."""
    weights: Array
    """Their posterior mean, in the same units."""
    log_evidence: float

    @property
    def freedom(self) -> float:
        """The effective number of parameters that the counts determine."""
        return float(len(self.covariance) - np.trace(self.covariance))

    def mean(self) -> Array:
        """The posterior mean of the departure from the flat image, within the subspace."""
        weights = np.zeros(self.deviations.size)
        weights[self.subspace.modes] = self.weights
        return from_cosines((self.deviations * weights).reshape(self.shape))

    def variance(self) -> Array:
        """The posterior variance of each pixel. Cosines outside the subspace keep their prior's."""
        modes = self.subspace.modes
        inside, outside = self.deviations[modes], np.delete(self.deviations, modes)
        variance = pixel_variances(self.shape, modes, self.covariance * np.outer(inside, inside))
        return variance + float(outside @ outside) / variance.size


def fit_process(
    problem: Problem, kernel: str, length: float | None = None, spread: float | None = None
) -> Process:
    """Choose whichever of `length` and `spread` is None, on as many cosines as the counts need."""
    if len(problem.shape) != 2:
        raise ProblemError(f"`shape` must be one channel's (rows, columns); got {problem.shape}.")
    longest = float(max(problem.shape))
    start = np.log([length or max(longest / 10, SHORTEST_LENGTH), spread or problem.level])
    ranges = np.log([(SHORTEST_LENGTH, longest), SPREAD_RANGE] * np.array([[1], [problem.level]]))
    given = np.array([length is not None, spread is not None])
    ranges[given] = start[given, None]
    subspace, dispersion = project(problem, FIRST_MODES), 1.0
    while True:
        process = _maximise_evidence(problem, subspace, kernel, start, ranges, dispersion)
        size = len(subspace.modes)
        if subspace.can_grow and MODES_PER_FREEDOM * process.freedom > size:
            subspace = project(problem, 2 * size, subspace)
        elif (excess := _residual_dispersion(process)) > 1.1 * dispersion:
            dispersion = excess
        else:
            return process
        start = np.log([process.length, process.spread]).clip(*ranges.T)


def _log_power(shape: Shape, kernel: str, length: float, spread: float) -> Array:
    """The log of each cosine's prior variance, scaled so that pixels have variance `spread`²."""
    down, right = ((np.pi * length * np.arange(size) / size) ** 2 for size in shape)
    power = np.maximum(KERNELS[kernel](np.add.outer(down, right)).ravel(), 1e-200)
    return np.asarray(np.log(power * (spread**2 / power.mean())))


def _condition(
    problem: Problem, subspace: Subspace, kernel: str, logs: Array, dispersion: float
) -> Process:
    length, spread = np.exp(logs)
    deviations = np.exp(_log_power(problem.shape, kernel, length, spread) / 2)
    deviations[0] = SPREAD_RANGE[1] * problem.level * np.sqrt(deviations.size)
    scale = deviations[subspace.modes]
    precision = subspace.hessian * np.outer(scale, scale / dispersion)
    # The relative part stands above the Hessian's rounding error, however vague the prior.
    np.fill_diagonal(precision, precision.diagonal() * (1 + 1e-13) + 1)
    factor = cho_factor(precision, check_finite=False)
    covariance = cho_solve(factor, np.eye(len(scale)), check_finite=False)
    right_side = scale * subspace.right_side / dispersion
    weights = covariance @ right_side
    evidence = (right_side @ weights - subspace.misfit / dispersion) / 2
    evidence -= np.log(factor[0].diagonal()).sum() + subspace.points * np.log(dispersion) / 2
    return Process(
        problem.shape,
        subspace,
        float(length),
        float(spread),
        deviations,
        dispersion,
        covariance,
        weights,
        evidence,
    )


def _maximise_evidence(
    problem: Problem,
    subspace: Subspace,
    kernel: str,
    start: Array,
    ranges: Array,
    dispersion: float,
) -> Process:
    best = _condition(problem, subspace, kernel, start, dispersion)
    baseline = best.log_evidence

    def cost(logs: Array) -> tuple[float, Array]:
        nonlocal best
        process = best
        if not np.allclose(np.exp(logs), (best.length, best.spread), rtol=1e-9, atol=0):
            process = _condition(problem, subspace, kernel, logs, dispersion)
        best = max(best, process, key=lambda each: each.log_evidence)
        by_log_power = (process.weights**2 + process.covariance.diagonal() - 1)[1:] / 2
        longer, shorter = (
            _log_power(problem.shape, kernel, process.length * np.exp(step), 1.0)
            for step in (1e-4, -1e-4)
        )
        by_length = by_log_power @ (longer - shorter)[subspace.modes[1:]] / 2e-4
        slope = np.array([by_length, 2 * by_log_power.sum()])
        # The evidence's curvature grows with the modes; this keeps the first step near 1.
        return (baseline - process.log_evidence) / len(subspace.modes), -slope / len(subspace.modes)

    if np.ptp(ranges, axis=1).any():
        options = {"gtol": 0.3 / len(subspace.modes), "maxfun": 40}
        scipy.optimize.minimize(
            cost, start, jac=True, method="L-BFGS-B", bounds=ranges, options=options
        )
    return best


def _residual_dispersion(process: Process) -> float:
    subspace = process.subspace
    spare = subspace.points - process.freedom
    if spare < 30:
        return 1.0
    fitted = process.deviations[subspace.modes] * process.weights
    misfit = subspace.misfit + fitted @ (subspace.hessian @ fitted - 2 * subspace.right_side)
    return float(misfit / spare)
