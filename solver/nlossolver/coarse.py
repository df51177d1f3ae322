"""ADMM for a large dense matrix, with most products taken on a small stand-in.

A product with a dense matrix costs as much as reading it from memory, yet blur leaves the counts
nearly blind to most of the image's cosines. The stand-in keeps the others. It only tracks changes:
every few iterations the rate and the gradient are taken from the matrix itself, so the minimiser
and the stopping test are the matrix's.
"""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from nlossolver.admm import Admm
from nlossolver.arrays import Array, Indices
from nlossolver.cosines import laplacian_spectrum, smoothest_first, waves
from nlossolver.curvature import Curvature, sketch_curvature
from nlossolver.problem import Problem
from nlossolver.transport import Transport

# A smaller matrix stays in the processor's cache, where its products are cheap.
LEAST_ENTRIES = 4_000_000
GREATEST_SHARE = 0.4
# The χ² that the cosines left out may add, for a typical image with edges.
NEGLIGIBLE_MISFIT = 1.0
LEAST_MODES = 256
# The curvature that the stand-in misses along a stretch, as a share of the penalties'.
TRUSTED_CURVATURE = 0.2
_ENTRIES_AT_ONCE = 250_000


class CoarseAdmm(Admm):
    """Where the stand-in misleads, the stretch is undone and the matrix is used from there on."""

    check_every = 10

    def __init__(
        self, problem: Problem, curvature: Curvature, initial: Array | None, stand_in: Transport
    ) -> None:
        super().__init__(problem, curvature, initial)
        self._stand_in: Transport | None = stand_in
        self._anchor: dict[str, Any] = {}
        self._missed_pull: Array | float = 0.0

    def _forward(self, direction: Array) -> Array:
        return (self._stand_in or self.problem.transport).forward(direction.ravel())

    def _likelihood_gradient(self, *, exact: bool) -> tuple[Array, Array]:
        if self._stand_in and exact and self._anchor and self._anchor["_x"] is not self._x:
            self._correct_signal()
        if self._stand_in is None:
            return super()._likelihood_gradient(exact=True)
        slope, stiffness = self.problem.likelihood.derivatives(self.signal)
        pull = self._stand_in.adjoint(slope)
        if exact:
            self._missed_pull = self.problem.transport.adjoint(slope) - pull
            self._anchor = vars(self) | {"_anchor": {}, "_stand_in": None}
        return (pull + self._missed_pull).reshape(self.problem.shape), stiffness

    def _correct_signal(self) -> None:
        likelihood, stretch = self.problem.likelihood, self._x - self._anchor["_x"]
        drift = self._anchor["signal"] + self.problem.transport.forward(stretch.ravel())
        drift -= self.signal
        missed = self.problem.information @ drift**2
        is_safe = (-2 * drift < likelihood.headroom(self.signal)).all()
        if is_safe and missed <= TRUSTED_CURVATURE * self._penalty_curvature(stretch):
            self.signal = self.signal + drift
        else:
            vars(self).update(self._anchor)


def first_solver(problem: Problem, rng: np.random.Generator, initial: Array | None) -> Admm:
    """The quicker of the two kinds of solver for this operator."""
    curvature, matrix = sketch_curvature(problem, rng), problem.transport.matrix
    if matrix is not None and matrix.size >= LEAST_ENTRIES:
        modes = _visible_modes(problem, curvature)
        if len(modes) <= GREATEST_SHARE * problem.transport.pixels:
            stand_in = Transport(_on_modes(matrix, problem.shape, modes), problem.transport.gain)
            return CoarseAdmm(problem, curvature, initial, stand_in)
    return Admm(problem, curvature, initial)


def _visible_modes(problem: Problem, curvature: Curvature) -> Indices:
    order = smoothest_first(problem.shape)
    # Edges give a spectrum that falls as the cube of frequency, from a few cycles across the image.
    power = (laplacian_spectrum(problem.shape).ravel() + 100 / order.size) ** -1.5
    power *= problem.level**2 / power.mean()
    misfit = (power * curvature.tail.ravel())[order]
    left_out = np.cumsum(misfit[::-1])
    return order[: max(np.count_nonzero(left_out > NEGLIGIBLE_MISFIT), LEAST_MODES)]


def _on_modes(matrix: Array, shape: tuple[int, int], modes: Indices) -> LinearOperator:
    down, right = np.unravel_index(modes, shape)
    vertical = waves(shape[0], np.arange(down.max() + 1)).astype(matrix.dtype)
    horizontal = waves(shape[1], np.arange(right.max() + 1)).astype(matrix.dtype)

    def analyse(images: Array) -> Array:
        across = images.reshape(-1, shape[1]) @ horizontal.T
        return np.asarray(vertical @ across.reshape(-1, shape[0], len(horizontal)))[:, down, right]

    def synthesise(coefficients: Array) -> Array:
        block = np.zeros((len(vertical), len(horizontal)), np.float32)
        block[down, right] = coefficients
        return np.asarray(vertical.T @ block @ horizontal).ravel()

    responses = np.empty((len(matrix), len(modes)), np.float32)
    batch = max(16, _ENTRIES_AT_ONCE // matrix.shape[1])
    for start in range(0, len(matrix), batch):
        responses[start : start + batch] = analyse(matrix[start : start + batch])
    return LinearOperator(
        matrix.shape,
        matvec=lambda image: responses @ analyse(image)[0].astype(np.float32),
        rmatvec=lambda values: synthesise(values @ responses),
        dtype=np.float32,
    )
