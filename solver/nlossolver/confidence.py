"""How far each pixel of a reconstruction may lie from the truth."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nlossolver.arrays import Array
from nlossolver.checks import finite_image
from nlossolver.cosines import from_cosines
from nlossolver.measurement import measure
from nlossolver.problem import Problem, pose
from nlossolver.process import Process, fit_process


def uncertainty(
    operator: Any,
    counts: ArrayLike,
    *,
    reflectivity: ArrayLike,
    shape: tuple[int, int],
    pulses: ArrayLike,
    gain: float = 1.0,
    background: ArrayLike = 0.0,
    mask: ArrayLike | None = None,
    background_pulses: ArrayLike | None = None,
) -> Array:
    """The expected RMS error of each pixel of `reflectivity`, from noise and from lost detail."""
    data = measure(counts, pulses, background, background_pulses, mask)
    problem = pose(operator, data, shape=shape, gain=gain, likelihood="binomial", upper=None)
    image = finite_image("reflectivity", reflectivity, problem.shape)
    process = fit_process(problem, "exponential")
    return np.sqrt(_variance(problem, process) + (image - _mean(problem, process)) ** 2)


def _mean(problem: Problem, process: Process) -> Array:
    weights = np.zeros(process.deviations.size)
    weights[process.subspace.modes] = process.weights
    return problem.level + from_cosines((process.deviations * weights).reshape(problem.shape))


def _variance(problem: Problem, process: Process) -> Array:
    """The posterior variance of each pixel. Cosines outside the subspace keep their prior's."""
    shape, modes = problem.shape, process.subspace.modes
    scale = process.deviations[modes]
    covariance = process.covariance * np.outer(scale, scale)
    # A product of two cosines is the sum of two others, so one transform gives the whole diagonal.
    folded = np.zeros((2 * shape[0], 2 * shape[1]))
    down, right = np.unravel_index(modes, shape)
    norm = np.sqrt((2 - (down == 0)) * (2 - (right == 0)) / (4 * np.prod(shape)))
    covariance *= np.outer(norm, norm)
    for rows in np.add.outer(down, down), abs(np.subtract.outer(down, down)):
        for columns in np.add.outer(right, right), abs(np.subtract.outer(right, right)):
            np.add.at(folded, (rows, columns), covariance)
    vertical, horizontal = (
        np.cos(np.pi * np.outer(np.arange(2 * size), np.arange(size) + 0.5) / size)
        for size in shape
    )
    unresolved = np.delete(process.deviations, modes)
    return (vertical.T @ folded @ horizontal).clip(0) + unresolved @ unresolved / np.prod(shape)
