"""The proximal quasi-Newton method, which solves for histograms with few products.

Each iteration minimises the prior plus a quadratic stand-in for the likelihood, by ADMM, and then
searches along that step with the exact likelihood, moving the time offset too. It costs one
forward and one adjoint product. The stand-in has the exact gradient, so the fixed point is the
exact minimiser (Lee, Sun and Saunders, SIAM J. Optim. 24(3), 2014).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nlossolver.algorithms.admm import Admm, Callback, State, Step
from nlossolver.algorithms.quadratic import Root, sketch_root, stand_in
from nlossolver.algorithms.splits import Split
from nlossolver.arrays import Array
from nlossolver.checks import ProblemError, number
from nlossolver.histograms.likelihood import ArrivalLikelihood, Histograms
from nlossolver.operators import ScaledOperator
from nlossolver.posterior.approximation import Approximation
from nlossolver.priors.base import Prior
from nlossolver.priors.scales import measure_scales
from nlossolver.problem import Problem
from nlossolver.selection.weight import Trial, WeightSearch, first_weight

# These constants are empirical. They set the speed and where a run stops, but not the minimiser.
# ADMM runs until its residual is this share of the last step, or for this many iterations.
INNER_SHARE, INNER_ITERATIONS = 0.02, 60


@dataclass(frozen=True)
class Model:
    """From an image to the signal, [histograms, model bins], in single precision."""

    operator: ScaledOperator
    bins: int
    stray: Array | float = 0.0
    """The signal from a black image."""

    def change(self, step: Array) -> Array:
        return self.operator.forward(step.ravel(), np.float32).reshape(-1, self.bins)

    def signal(self, image: Array) -> Array:
        signal = self.change(image)
        signal += self.stray
        return signal

    def adjoint(self, slope: Array) -> Array:
        return self.operator.adjoint(slope.ravel())


def checked_model(matrix: Any, gain: float, data: Histograms, stray: ArrayLike) -> Model:
    operator = ScaledOperator(matrix, number("gain", gain))
    bins, spare = divmod(operator.points, len(data.counts))
    if spare or not bins:
        raise ProblemError(
            f"`operator` has {operator.points:,} rows, which is not a whole number of time bins "
            f"for each of the {len(data.counts):,} histograms."
        )
    light = np.asarray(stray, np.float32)
    if light.size not in (1, operator.points) or not np.isfinite(light).all():
        raise ProblemError("`stray` must be a finite number, or one for each row of `operator`.")
    return Model(operator, bins, light.reshape(-1, bins) if light.size > 1 else light.item())


class Descent:
    """The iterates, which can be resumed at another weight or bound."""

    def __init__(
        self,
        model: Model,
        likelihood: ArrivalLikelihood,
        prior: Prior,
        start: Array,
        offset: float,
        *,
        upper: float,
        fit_offset: bool,
        rng: np.random.Generator,
        callback: Callback | None,
    ) -> None:
        self._model, self._likelihood, self._prior, self._rng = model, likelihood, prior, rng
        level = float(start.mean())
        self._level, self._fit_offset, self._callback = level, fit_offset, callback
        self.upper, self.scales = upper, measure_scales(prior, start.shape, level)
        self._x, self._signal = start, model.signal(start)
        self.offset = likelihood.refined_offset(self._signal, offset) if fit_offset else offset
        self._value, self._gradient = self._evaluate()
        self._root: Root = sketch_root(start.shape, *self._curvature())
        self._solver = Admm.prepare(self.problem, prior, self.scales, rng)
        self._state = self._solver.first_state(start)
        self.history: list[Step] = []

    @property
    def image(self) -> Array:
        return self._state.image

    @property
    def problem(self) -> Problem:
        """The stand-in at the present image."""
        return stand_in(self._root, self._x, self._gradient, self._level, self.upper)

    def approximation(self) -> Approximation:
        """The likelihood near the present image and offset, with its exact Fisher information."""
        state = self._x.shape, self._level, self.upper, self._x.ravel(), self._gradient
        return Approximation(*state, *self._curvature())

    def first_weight(self) -> float:
        return first_weight(self._solver)

    def choose_weight(self, near: float) -> tuple[float, tuple[Trial, ...]]:
        """The automatic weight of the stand-in, which is best where the image is near its own."""
        self._solver = Admm.prepare(self.problem, self._prior, self.scales, self._rng)
        search = WeightSearch(self._solver, self._resumed(), self._rng, None, near)
        weight, self._state, trials = search.choose()
        return weight, trials

    def run(self, weight: float, tolerance: float, limit: int) -> None:
        """Iterate until a step, relative to the image, is within `tolerance`, or `limit` times."""
        size = 1.0
        for _ in range(limit):
            self._solver = replace(self._solver, problem=self.problem)
            accuracy = max(INNER_SHARE * min(size, 0.1), tolerance / 6)
            self._state, steps = self._solver.run(
                self._resumed(), weight, accuracy, INNER_ITERATIONS
            )
            step = (self._state.x - self._x).ravel()
            norm = max(np.linalg.norm(self._x), np.sqrt(step.size) * self._level)
            size = max(float(np.linalg.norm(step) / norm), steps[-1].residual)
            self._take(step)
            objective = self._value + weight * self._prior.value(self.image)
            self.history.append(Step(len(self.history) + 1, weight, float(objective), size))
            if self._callback is not None:
                self._callback(self.history[-1])
            if size <= tolerance:
                return

    def settle_on_black(self, weight: float) -> None:
        """Take the black image as the answer."""
        black, splits = np.zeros(self._x.shape), self._state.splits
        self._state = self._state._replace(splits=replace(splits, image=Split(black, black)))
        self.history.append(Step(0, weight, 0.0, 0.0))

    def _resumed(self) -> State:
        return self._state._replace(signal=self._root.forward(self._state.x.ravel()))

    def _take(self, step: Array) -> None:
        # Where the stand-in is least, the prior's slope along the step balances the stand-in's.
        # The prior is convex, so it rises no faster than that anywhere on the way.
        cost = -float(self._gradient @ step + np.sum(self._root.forward(step) ** 2))
        change = self._model.change(step)
        length, self.offset = self._likelihood.advance(
            self._signal, change, self.offset, cost, fit_offset=self._fit_offset
        )
        change *= length
        self._signal += change
        del change
        self._value, gradient = self._evaluate()
        self._root = self._root.corrected(length * step, gradient - self._gradient)
        self._x, self._gradient = self._x + length * step.reshape(self._x.shape), gradient

    def _evaluate(self) -> tuple[float, Array]:
        value, slope = self._likelihood.evaluate(self._signal, self.offset)
        return value, self._model.adjoint(slope)

    def _curvature(self) -> tuple[Callable[[Array], Array], Callable[[], Array]]:
        """Products with the Fisher information, and draws of noise with that covariance."""
        model, rebinning = self._model, self._likelihood.clock.rebinning(self.offset)
        information = self._likelihood.information(self._signal, self.offset)

        def hessian_times(image: Array) -> Array:
            signal = model.change(image)
            for rows in self._likelihood.batches:
                signal[rows] = rebinning.adjoint(information[rows] * rebinning(signal[rows]))
            return model.adjoint(signal)

        def noise() -> Array:
            draws = np.sqrt(information)
            draws *= 2 * self._rng.integers(0, 2, draws.shape, np.int8) - 1
            return model.adjoint(rebinning.adjoint(draws))

        return hessian_times, noise
