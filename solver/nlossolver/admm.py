"""Preconditioned, linearised ADMM for the likelihood plus total variation within bounds.

With x the image, the splits are z = ∇x (penalty ρ) and w = x (penalty μ). Each iteration takes one
preconditioned descent step in x on the augmented Lagrangian, then the exact proximal steps in z
and w and the dual updates. The step's length comes from the curvature along it, so nothing needs
tuning and an iteration costs one forward and one adjoint product.

The method is that of Boyd et al., Found. Trends Mach. Learn. 3(1), 2011, with over-relaxation.
"""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass
from itertools import count

import numpy as np

from nlossolver.arrays import Array
from nlossolver.cosines import laplacian_spectrum
from nlossolver.curvature import Curvature, Preconditioner
from nlossolver.problem import Problem
from nlossolver.variation import (
    differences,
    differences_adjoint,
    lengths,
    total_variation,
)

RELAXATION = 1.7
# A step may use up this much of the rate at a point that has counts.
SAFE_FALL = 0.8
# Each penalty is a multiple of the size of its multiplier over the size of its variable.
EDGE_BALANCE = 0.4
BOUND_BALANCE = 5.0
FIRST_REBALANCE = 10


@dataclass(frozen=True)
class Step:
    """The state of a solve, reported every few iterations."""

    iteration: int
    """Counted from the start of the solve at this weight."""
    weight: float
    objective: float
    """An estimate, which meets the image's objective as the residual vanishes."""
    residual: float
    """The larger of the relative primal and dual residuals; zero only at a minimiser."""


Callback = Callable[[Step], object]


class Admm:
    """The iterates for one problem, kept between weights for warm starts."""

    check_every = 5

    def __init__(self, problem: Problem, curvature: Curvature, initial: Array | None) -> None:
        self.problem, self.curvature = problem, curvature
        self._spectrum = laplacian_spectrum(problem.shape)
        self._x = np.full(problem.shape, problem.level)
        self.signal = problem.level * problem.response
        """The rate that x gives; it settles sooner than `predict`, which bounds disturb."""
        if initial is not None:
            # A trace of the flat image keeps the rate positive wherever there are counts.
            self._x = 0.999 * initial.clip(0, problem.upper) + 0.001 * self._x
            self.signal = problem.transport.forward(self._x.ravel())
        self.image: Array = self._x
        """The split w: the image, within its bounds."""
        self._edges = differences(self._x)
        self._edge_dual, self._bound_dual = np.zeros_like(self._edges), np.zeros_like(self._x)
        self._rho = self._mu = self.weight = 0.0

    def fork(self, problem: Problem | None = None) -> "Admm":
        """An independent copy; optionally for other counts on the same operator."""
        twin = copy(self)  # arrays are replaced, never written to, so they can be shared
        twin.problem = problem or self.problem
        return twin

    def predict(self) -> Array:
        """The detection rate that `image` gives, background aside."""
        return self.problem.transport.forward(self.image.ravel())

    def minimise(
        self, weight: float, tolerance: float, limit: int, callback: Callback | None = None
    ) -> list[Step]:
        """Iterate until the residual is within `tolerance`, or `limit` times."""
        history = []
        for step in self._iterate(weight, limit):
            history.append(step)
            if callback is not None:
                callback(step)
            if step.residual <= tolerance:
                break
        return history

    def _iterate(self, weight: float, limit: int) -> Iterator[Step]:
        self._start(weight)
        likelihood, rebalance_at = self.problem.likelihood, FIRST_REBALANCE
        pull, stiffness = self._likelihood_gradient(exact=True)
        for iteration in count(1):
            self._descend(pull, stiffness)
            self._project()
            checking = iteration % self.check_every == 0 or iteration == limit
            pull, stiffness = self._likelihood_gradient(exact=checking)
            if checking:
                objective = likelihood.value(self.signal) + weight * total_variation(self.image)
                yield Step(iteration, weight, objective, self._residual(pull))
            if iteration == limit:
                return
            if iteration == rebalance_at:
                # Ever rarer changes leave the method's convergence intact.
                rebalance_at += max(FIRST_REBALANCE, iteration // 2)
                self._rebalance()

    def _start(self, weight: float) -> None:
        if weight == self.weight > 0:
            return
        if self.weight > 0 and weight > 0:
            factor = weight / self.weight
            rho, mu = self._rho * factor, self._mu * factor
        else:
            rho = weight / self.problem.level
            mu = max(0.3 * rho, 0.1 * float(self.curvature.tail.mean()), self._faint_curvature())
            self._edge_dual, self._bound_dual = 0 * self._edge_dual, 0 * self._bound_dual
        self.weight = weight
        self._set_penalties(rho, mu)

    def _faint_curvature(self) -> float:
        """A floor for μ, which keeps the preconditioner finite without any regularisation."""
        return 1e-10 * float(self.problem.information @ self.problem.response**2) / self._x.size

    def _set_penalties(self, rho: float, mu: float) -> None:
        self._rho, self._mu = rho, mu
        self._precondition = Preconditioner(self.curvature, rho * self._spectrum + mu)

    def _forward(self, direction: Array) -> Array:
        return self.problem.transport.forward(direction.ravel())

    def _likelihood_gradient(self, *, exact: bool) -> tuple[Array, Array]:
        """The gradient in x, and the curvature at each point. Subclasses may cut corners."""
        slope, stiffness = self.problem.likelihood.derivatives(self.signal)
        return self.problem.transport.adjoint(slope).reshape(self.problem.shape), stiffness

    def _descend(self, pull: Array, stiffness: Array) -> None:
        rho, mu = self._rho, self._mu
        gradient = pull + mu * (self._x - self.image + self._bound_dual)
        gradient += rho * differences_adjoint(differences(self._x) - self._edges + self._edge_dual)
        direction = -self._precondition(gradient)
        change = self._forward(direction)
        curvature = stiffness @ change**2 + self._penalty_curvature(direction)
        if curvature == 0:
            return
        fall = np.max(-change / self.problem.likelihood.headroom(self.signal))
        length = min(-np.vdot(gradient, direction) / curvature, SAFE_FALL / max(fall, SAFE_FALL))
        self._x = self._x + length * direction
        self.signal = self.signal + length * change

    def _penalty_curvature(self, direction: Array) -> float:
        return self._rho * _square(differences(direction)) + self._mu * _square(direction)

    def _project(self) -> None:
        target = RELAXATION * differences(self._x) + (1 - RELAXATION) * self._edges
        target += self._edge_dual
        if self.weight > 0:
            self._edge_dual = target / np.maximum(lengths(target) * (self._rho / self.weight), 1)
        self._edges = target - self._edge_dual
        target = RELAXATION * self._x + (1 - RELAXATION) * self.image + self._bound_dual
        self.image = target.clip(0, self.problem.upper)
        self._bound_dual = target - self.image

    def _image_size(self) -> float:
        """The image's squared norm, or the flat image's where it is nearly black."""
        return max(_square(self.image), self._x.size * self.problem.level**2)

    def _residual(self, pull: Array) -> float:
        """How far the optimality conditions are from holding, relative to the image's size.

        The proximal steps make the multipliers exact subgradients at z and w. What remains is that
        the splits agree with x (primal), and that the forces on x balance (dual).
        """
        rho, mu, size = self._rho, self._mu, self._image_size()
        primal = _square(self._x - self.image) + _square(differences(self._x) - self._edges)
        force = pull + rho * differences_adjoint(self._edge_dual) + mu * self._bound_dual
        dual = abs(np.vdot(force, self._precondition(force))) / (mu + 0.02 * rho)
        return float(np.sqrt(max(primal, dual) / size))

    def _rebalance(self) -> None:
        size = self._image_size()
        # A flat image has no edges; the floor is the gradient of the smoothest ripple on it.
        edges = max(_square(self._edges), 0.01 * size / self._x.size)
        rho = self._rho * _limited(EDGE_BALANCE * np.sqrt(_square(self._edge_dual) / edges))
        mu = self._mu * _limited(BOUND_BALANCE * np.sqrt(_square(self._bound_dual) / size))
        mu = max(mu, rho / self._x.size, self._faint_curvature())
        if rho > 0:
            self._edge_dual = self._edge_dual * (self._rho / rho)
        self._bound_dual = self._bound_dual * (self._mu / mu)
        self._set_penalties(rho, mu)


def _square(values: Array) -> float:
    return float(np.vdot(values, values))


def _limited(factor: float) -> float:
    return min(max(factor, 0.2), 5.0)
