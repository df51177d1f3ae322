"""A cheap model of the likelihood's Hessian, and the preconditioner built on it.

Light transport blurs, so the Hessian has a few huge eigenvalues and a long tail that behaves like
a convolution's. The model is a Nyström approximation on the smoothest cosines for the first, plus
a diagonal in the cosine basis for the second. All arrays here are in that basis.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

from nlossolver.arrays import Array
from nlossolver.cosines import cosine_images, from_cosines, smoothest_first, to_cosines
from nlossolver.problem import Problem

# These constants are empirical and set only the speed; validation/benchmarks/tuning.py varies them.
# Brighter light reveals more cosines: this many times the root of its signal-to-noise ratio.
MODES_PER_ROOT, FEWEST_MODES, MOST_MODES = 0.6, 12, 48
# The tail is measured with this many random vectors, and smoothed over this many cosines.
PROBES, TAIL_SMOOTHING = 4, 1.5
# Probes measure the tail's mean over the image; its best-lit part has more curvature.
TAIL_MARGIN = 2.0
# Woodbury's identity subtracts nearly equal terms. Beyond this eigenvalue it is applied twice.
_WELL_CONDITIONED = 1e5
# Bounds the temporary arrays, which for a large image would otherwise take most of the memory.
_ENTRIES_AT_ONCE, _CACHED_ENTRIES = 2_000_000, 60_000


@dataclass(frozen=True)
class Curvature:
    """The Hessian is about `modes.T @ modes + diag(tail)`."""

    modes: Array
    """[modes, pixels]"""
    tail: Array
    """Shaped like the image."""


def _pieces(count: int, width: int, entries: int) -> Iterator[slice]:
    """Ranges of `count` items of this `width`, with about so many entries in each."""
    step = max(1, entries // width)
    return (slice(first, first + step) for first in range(0, count, step))


def _gram(rows: Array, scale: Array) -> Array:
    """The products of all pairs of rows, after each column's `scale` and in its precision."""
    gram = np.zeros((len(rows), len(rows)))
    for part in _pieces(rows.shape[1], len(rows), _CACHED_ENTRIES):
        piece = rows[:, part] * scale[part]
        gram += piece @ piece.T
    return gram


def _response_basis(problem: Problem, whitening: Array) -> Array:
    """Orthonormal rows [rank, points] that span the responses to the smoothest cosines."""
    operator, shape = problem.operator, problem.shape
    wanted = np.clip(MODES_PER_ROOT * np.sqrt(problem.signal_to_noise), FEWEST_MODES, MOST_MODES)
    rank = min(round(wanted) * int(np.prod(shape[2:])), operator.pixels, operator.points)
    cosines, rows = (
        smoothest_first(shape)[:rank],
        np.empty((rank, operator.points), problem.precision),
    )
    for part in _pieces(rank, _longer_side(problem), _ENTRIES_AT_ONCE):
        rows[part] = whitening * operator.forward(cosine_images(shape, cosines[part])).T
    strengths, mixing = np.linalg.eigh(_gram(rows, np.ones(operator.points)))
    resolved = strengths > 1e-12 * strengths[-1]
    mixing = (mixing[:, resolved] / np.sqrt(strengths[resolved])).T
    for part in _pieces(operator.points, rank, _CACHED_ENTRIES):
        rows[: len(mixing), part] = mixing @ rows[:, part]
    return rows[: len(mixing)]


def _longer_side(problem: Problem) -> int:
    """For a batch of products. A matrix is read once for each batch, so it gets a single one."""
    operator = problem.operator
    return max(operator.points, operator.pixels) if operator.matrix is None else 1


def sketch_curvature(problem: Problem, rng: np.random.Generator) -> Curvature:
    """Model the Hessian from one block of forward products and one of adjoint products."""
    operator, shape, whitening = problem.operator, problem.shape, np.sqrt(problem.information)
    basis = _response_basis(problem, whitening)
    probes = rng.standard_normal((operator.points, PROBES)).T.astype(basis.dtype)
    probes -= probes @ basis.T @ basis

    rows = [*basis, *probes]
    back = np.empty((len(rows), operator.pixels), basis.dtype)
    for part in _pieces(len(rows), _longer_side(problem), _ENTRIES_AT_ONCE):
        images = operator.adjoint((whitening * rows[part]).T).T.astype(basis.dtype)
        back[part] = [to_cosines(image.reshape(shape)).ravel() for image in images]
    tail = np.square(back[-PROBES:], dtype=np.float64).mean(axis=0).reshape(shape)
    tail = gaussian_filter(tail, TAIL_SMOOTHING, mode="mirror", axes=(0, 1))
    return Curvature(back[:-PROBES], TAIL_MARGIN * tail)


class Preconditioner:
    """The inverse of the modelled Hessian plus a cosine diagonal, by the Woodbury identity."""

    def __init__(self, curvature: Curvature, diagonal: Array) -> None:
        self._modes, inverse = curvature.modes, 1 / (curvature.tail + diagonal).ravel()
        self._inverse = inverse.astype(self._modes.dtype)
        strengths, mixing = np.linalg.eigh(_gram(self._modes, np.sqrt(self._inverse)))
        self._core = mixing / (1 + strengths.clip(0)) @ mixing.T
        self._passes = 1 if strengths[-1] < _WELL_CONDITIONED else 2

    def __call__(self, image: Array) -> Array:
        return from_cosines(self._solved(to_cosines(image)))

    def norm(self, image: Array) -> float:
        """image · P⁻¹ image."""
        cosines = to_cosines(image)
        return abs(float(np.vdot(cosines, self._solved(cosines))))

    def _solved(self, cosines: Array) -> Array:
        solved = self._inverse * cosines.ravel()
        # At the solution these are its products with the modes. A second pass mends the rounding.
        amounts = np.zeros(len(self._modes))
        for _ in range(self._passes):
            change = self._core @ (self._modes @ solved - amounts)
            amounts += change
            solved -= self._inverse * (change.astype(self._modes.dtype) @ self._modes)
        return solved.reshape(cosines.shape)
