"""Preconditioned ADMM for a likelihood plus a prior within bounds, with few products."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nlossolver.algorithms.curvature import Curvature, Preconditioner, sketch_curvature
from nlossolver.algorithms.splits import Split, Splits, square
from nlossolver.arrays import Array
from nlossolver.checks import ProblemError
from nlossolver.cosines import for_each_channel
from nlossolver.priors.base import Prior
from nlossolver.priors.scales import PriorScales
from nlossolver.problem import Problem

# These constants are empirical. They set the speed and where a run stops, but not the minimiser.
# validation/benchmarks/tuning.py measures how much each one matters.
# The most iterations that share one gradient. The residual is checked this often too.
ROUND = 5
# Where Newton's step is shorter than the first share of a round's, the iterates could circle, so
# the Hessian's model is made stiffer. Below the second share the round is undone too.
TRUSTED_LENGTH, USABLE_LENGTH = 0.9, 0.5
# The model's diagonal part then grows by this factor. Past this total, no gradient is shared.
STIFFENING, GREATEST_STIFFNESS = 1.5, 30.0
# Nor is one after so many iterations: what remains is then more likely the likelihood's doing.
MOST_SHARED = 400
# A step may use up this share of a point's headroom.
SAFE_FALL = 0.8
# At first μ is the larger of these shares of ρ and of the mean of the Hessian's diagonal part.
FIRST_MU_PER_RHO, FIRST_MU_PER_TAIL = 0.3, 0.1
# Later ρ and μ are these multiples of the norm of their multiplier over that of their variable.
FIELD_BALANCE, BOUND_BALANCE = 0.25, 3.0
# They are first reset after this many iterations, and change by at most this factor each time.
FIRST_REBALANCE, GREATEST_CHANGE = 10, 5.0
# A flat image has no field, so ‖z‖² counts as at least this share of a pixel's mean square.
LEAST_FIELD = 0.01
# The dual residual is measured against μ plus this share of ρ.
DUAL_SHARE = 0.02
# With these factors, both residuals speak of about the same distance from the minimiser.
PRIMAL_SCALE, DUAL_SCALE = 0.3, 0.75


@dataclass(frozen=True)
class Step:
    """The state of a solve, reported every few iterations."""

    iteration: int
    """Counted from the start of the solve at this weight."""
    weight: float
    """λ."""
    objective: float
    """An estimate, which meets the image's objective as the residual vanishes."""
    residual: float
    """The larger of the relative primal and dual residuals; zero only at a minimiser."""


Callback = Callable[[Step], object]


class State(NamedTuple):
    """The iterates. No array is ever written to, so a state can be kept, shared and resumed."""

    x: Array
    signal: Array
    """The signal that x gives. It settles sooner than that of `image`, which bounds disturb."""
    splits: Splits
    stride: int
    """How many iterations the next gradient is to serve."""
    stiffness: float = 1.0
    """The factor on the diagonal part of the Hessian's model."""

    @property
    def image(self) -> Array:
        """The split w: the image, within its bounds."""
        # The bound may have been rounded upward.
        return np.minimum(self.splits.image.value, self.splits.upper, dtype=np.float64)


class _Gradient(NamedTuple):
    """The likelihood's gradient in x, and its second derivative at each point."""

    in_x: Array
    curvature: Array


@dataclass(frozen=True)
class Admm:
    """Minimises L(A x) + λ g(D x) over 0 ≤ x ≤ upper.

    With the splits z = D x and w = x, and scaled duals u and v, the augmented Lagrangian in x is

        Φ(x) = L(A x) + ρ/2 ‖D x − z + u‖² + μ/2 ‖x − w + v‖².

    The iterations come in rounds, each of which starts from some x₀ and costs one forward and one
    adjoint product. With α = `RELAXATION`, an iteration is

        x ← x₀ + t d,               d = −P⁻¹ ∇Φ(x₀)
        z ← prox(a, λ / ρ),         u ← a − z,      a = α D x + (1 − α) z + u
        w ← clip(b, 0, upper),      v ← b − w,      b = α x + (1 − α) w + v

    where P models the Hessian of Φ. So x minimises a quadratic model of Φ, whose gradient changes
    within a round only through the splits. The step t is 1, except in a round's last iteration.
    There it is Newton's along d, −∇Φ·d / (d·∇²Φ d), shortened if need be so that no signal uses
    more than `SAFE_FALL` of its headroom. Where the step is much below 1, the model is too soft
    and is made stiffer, as in a backtracking gradient method. If that does not help, or the run is
    long, each round is a single iteration.

    The method is that of Boyd et al., Found. Trends Mach. Learn. 3(1), 2011, with over-relaxation
    and a rule of our own for varying ρ and μ. Their proof of convergence assumes that each
    iteration minimises Φ, and ours minimises a model of it. So a run counts as converged only when
    the residual of the optimality conditions is small.
    """

    problem: Problem
    prior: Prior
    scales: PriorScales
    curvature: Curvature
    spectrum: Array

    @classmethod
    def prepare(
        cls, problem: Problem, prior: Prior, scales: PriorScales, rng: np.random.Generator
    ) -> "Admm":
        """Do the work that every weight shares."""
        shape, curvature = problem.shape, sketch_curvature(problem, rng)
        spectrum = for_each_channel(prior.spectrum((shape[0], shape[1])), shape)
        return cls(problem, prior, scales, curvature, spectrum)

    def first_state(self, initial: Array | None = None) -> State:
        """The state at `initial`, or at the flat image."""
        problem = self.problem
        x, signal = np.full(problem.shape, problem.level), problem.level * problem.response
        if initial is not None:
            # A trace of the flat image keeps the rate positive wherever there are counts.
            x = 0.999 * initial.clip(0, problem.upper) + 0.001 * x
            signal = problem.operator.forward(x.ravel())
        image = x.astype(self.problem.precision)
        field = self.prior.transform(image)
        splits = Splits(self.prior, problem.upper, Split(field, field), Split(image, image))
        return State(x, signal, splits, ROUND)

    def run(
        self,
        state: State,
        weight: float,
        tolerance: float,
        limit: int,
        callback: Callback | None = None,
        *,
        least: int = 0,
    ) -> tuple[State, list[Step]]:
        """Iterate from `state` until the residual is within `tolerance`, or `limit` times.

        Nothing is checked or reported before iteration `least`.
        """
        state = state._replace(splits=self._reweighted(state.splits, weight))
        precondition, gradient = self._preconditioner(state), self._gradient(state)
        iteration, rebalance_at, history = 0, FIRST_REBALANCE, []
        while True:
            check_at = min(iteration + ROUND, limit)
            while iteration < check_at:
                steps = min(state.stride, check_at - iteration)
                before, state = state, self._round(state, gradient, precondition, steps)
                if state.x is not before.x:
                    gradient, iteration = self._gradient(state), iteration + steps
                if state.stiffness != before.stiffness:
                    precondition = self._preconditioner(state)
            if iteration >= min(least, limit):
                residual = self._residual(state, gradient, precondition)
                history.append(Step(iteration, weight, self._objective(state), residual))
                if callback is not None:
                    callback(history[-1])
                if residual <= tolerance or iteration == limit:
                    return state, history
            if iteration >= MOST_SHARED and state.stiffness < GREATEST_STIFFNESS:
                state = state._replace(stride=1, stiffness=GREATEST_STIFFNESS)
                precondition = self._preconditioner(state)
            if iteration >= rebalance_at:
                # The changes grow ever rarer, so that the iterates can settle between them.
                rebalance_at += max(FIRST_REBALANCE, iteration // 2)
                state = state._replace(splits=self._rebalanced(state.splits))
                precondition = self._preconditioner(state)

    def _reweighted(self, splits: Splits, weight: float) -> Splits:
        field, image = splits.field, splits.image
        if splits.weight > 0 and weight > 0:
            factor = weight / splits.weight
            field, image = (replace(one, penalty=one.penalty * factor) for one in (field, image))
        else:
            rho = float(weight * self.scales.curvature)
            tail = float(self.curvature.tail.mean())
            mu = max(FIRST_MU_PER_RHO * rho, FIRST_MU_PER_TAIL * tail, self._least_mu())
            field, image = Split(field.value, field.value, rho), Split(image.value, image.value, mu)
        return Splits(self.prior, self.problem.upper, field, image, weight)

    def _least_mu(self) -> float:
        """A floor for μ, which keeps the preconditioner finite without any regularisation."""
        problem = self.problem
        return 1e-10 * float(problem.information @ problem.response**2) / problem.operator.pixels

    def _preconditioner(self, state: State) -> Preconditioner:
        diagonal = state.splits.field.penalty * self.spectrum + state.splits.image.penalty
        if state.stiffness < GREATEST_STIFFNESS:
            diagonal = diagonal + (state.stiffness - 1) * self.curvature.tail
        return Preconditioner(self.curvature, diagonal)

    def _gradient(self, state: State) -> _Gradient:
        slope, curvature = self.problem.likelihood.derivatives(state.signal)
        return _Gradient(self.problem.operator.adjoint(slope).reshape(state.x.shape), curvature)

    def _round(
        self, state: State, gradient: _Gradient, precondition: Preconditioner, steps: int
    ) -> State:
        """The state after so many iterations, or with the same x if the model misled them."""
        splits, start = state.splits, state.x.astype(self.problem.precision)
        fixed = splits.hessian_times(start)
        fixed += gradient.in_x
        for step in range(1, steps + 1):
            downhill = splits.pull()
            downhill -= fixed
            direction = precondition(downhill)
            if step < steps:
                splits = splits.updated(start + direction)

        change = self.problem.operator.forward(direction.ravel())
        curvature = gradient.curvature @ change**2 + splits.curvature(direction)
        fall = float(np.max(-change / self.problem.likelihood.headroom(state.signal)))
        newton = float(np.vdot(downhill, direction) / curvature) if curvature else 1.0
        length = min(newton, SAFE_FALL / max(fall, SAFE_FALL))
        stiffness = state.stiffness * (STIFFENING if steps > 1 and newton < TRUSTED_LENGTH else 1)
        if steps > 1 and not length >= USABLE_LENGTH:
            return state._replace(stride=1, stiffness=stiffness)
        stride = min(state.stride + (length >= USABLE_LENGTH), ROUND)
        x, signal = state.x + length * direction, state.signal + length * change
        splits = splits.updated(x.astype(start.dtype))
        return State(x, signal, splits, stride if stiffness < GREATEST_STIFFNESS else 1, stiffness)

    def _objective(self, state: State) -> float:
        penalty = state.splits.weight * self.prior.value(state.splits.image.value)
        return self.problem.likelihood.value(state.signal) + float(penalty)

    def _image_size(self, splits: Splits) -> float:
        """The image's squared norm, or the flat image's where it is nearly black."""
        image = splits.image.value
        return max(square(image), image.size * self.problem.level**2)

    def _residual(self, state: State, gradient: _Gradient, precondition: Preconditioner) -> float:
        """How far the optimality conditions are from holding, relative to the image's size.

        The proximal steps make the multipliers exact subgradients at z and w. What remains is that
        the splits agree with x (primal), and that the Lagrangian is stationary in x (dual).
        """
        field, image, x = (
            state.splits.field,
            state.splits.image,
            state.x.astype(self.problem.precision),
        )
        primal = square(x - image.value) + square(self.prior.transform(x) - field.value)
        slope = state.splits.gathered(field.dual, image.dual)
        slope += gradient.in_x
        dual = precondition.norm(slope) / (image.penalty + DUAL_SHARE * field.penalty)
        if not np.isfinite(primal + dual):
            raise ProblemError(
                "The iterates are no longer finite. Check the prior's prox(), and that the "
                "likelihood's headroom() keeps the signal where its derivatives are defined."
            )
        larger = max(PRIMAL_SCALE**2 * primal, DUAL_SCALE**2 * dual)
        return float(np.sqrt(larger / self._image_size(state.splits)))

    def _rebalanced(self, splits: Splits) -> Splits:
        field, image, size = splits.field, splits.image, self._image_size(splits)
        field_size = max(square(field.value), LEAST_FIELD * size / image.value.size)
        rho = field.penalty * _limited(FIELD_BALANCE * (square(field.dual) / field_size) ** 0.5)
        mu = image.penalty * _limited(BOUND_BALANCE * (square(image.dual) / size) ** 0.5)
        mu = max(mu, rho / image.value.size, self._least_mu())
        return replace(splits, field=field.with_penalty(rho), image=image.with_penalty(mu))


def _limited(factor: float) -> float:
    return min(max(factor, 1 / GREATEST_CHANGE), GREATEST_CHANGE)
