"""The prior's weight λ, chosen from the data alone.

λ minimises an estimate of the risk, Eq. (S4): the deviance plus a price for each degree of freedom.
A price of 2 gives Stein's unbiased estimate of the error in predicting a repeat capture (Ann.
Statist. 9(6), 1981). We estimate the degrees of freedom by Monte Carlo (Ramani, Blu and Unser, IEEE
Trans. Image Process. 17(9), 2008).

A second condition keeps λ from falling until the image breaks up, as it would under a wrong model.
It bounds the *evidence ratio*, Eq. (S5). Where the Bayesian evidence is greatest, that is 1 for a
quadratic prior, and we take it to be near 1 for any.
The risk is noisy, so λ also leans on this ratio. Both conditions are free of units.
"""

from dataclasses import dataclass, replace

import numpy as np

from nlossolver.algorithms.admm import Admm, Callback, State
from nlossolver.arrays import Array

# These constants are empirical; validation/benchmarks/tuning.py measures how much each one matters.
# The weights that are tried form a ladder. Rung n has STRIDE**n times the first weight.
STRIDE, MAX_STRIDES = 2.0, 16
# With the first weight, an edge costs FIRST_SCALE × (signal to noise)**FIRST_POWER + FIRST_FLOOR.
FIRST_SCALE, FIRST_POWER, FIRST_FLOOR = 0.02, 0.8, 0.1
TRIAL_TOLERANCE, TRIAL_ITERATIONS = 5e-3, 80
# A trial that stopped sooner would still show its neighbour's weight.
LEAST_ITERATIONS = 10
# In standard deviations of the data: beyond the trials' error, yet small enough to be linear.
PERTURBATION = 0.5
# A probe is one perturbed copy of the data. Dim light has few degrees of freedom, which a probe
# measures badly, so more are used below this signal-to-noise ratio of the whole capture.
PROBES, DIM_PROBES, DIM = 2, 4, 1000
PRICE_OF_FREEDOM = 2.6
# The least evidence ratio that is accepted, and the one that λ leans toward.
LEAST_RATIO, USUAL_RATIO = 0.8, 1.3
# It leans this share of the way, toward a rung at most this far off, if the ratio's log₂ rises by
# this much from rung to rung.
LEAN, GREATEST_LEAN, LEAST_RISE = 0.4, 1.5, 0.2
# An image is flat if the prior is smaller than for one edge of this relative height.
FLAT_CONTRAST = 0.02
# The dispersion is estimated only from more than this many residual degrees of freedom.
LEAST_SPARE = 10


@dataclass(frozen=True)
class Trial:
    """A weight that the automatic choice tried."""

    weight: float
    """λ."""
    misfit: float
    """Twice the negative log-likelihood: the deviance, but for a constant."""
    freedom: float
    """The fit's effective number of parameters."""
    variation: float
    """The prior's value for the image: by default, its total variation."""
    dispersion: float
    """The residuals' variance over what the likelihood expects."""
    iterations: int
    """Spent on this trial."""


def first_weight(solver: Admm) -> float:
    """A guess from the light level alone."""
    edge_cost = FIRST_SCALE * solver.problem.signal_to_noise**FIRST_POWER + FIRST_FLOOR
    return float(edge_cost / solver.scales.edge_value)


class WeightSearch:
    """Walks a ladder of weights, each rung starting from its neighbour's solution."""

    def __init__(
        self,
        solver: Admm,
        start: State,
        rng: np.random.Generator,
        callback: Callback | None,
        first: float | None = None,
    ) -> None:
        self._callback, self._scales = callback, solver.scales
        self._first_weight = first or first_weight(solver)
        probes = DIM_PROBES if solver.problem.signal_to_noise < DIM else PROBES
        self._solvers = [solver, *(_perturbed(solver, rng) for _ in range(probes))]
        self._cold = [start] * len(self._solvers)
        self._states: dict[int, list[State]] = {}
        self._trials: dict[int, Trial] = {}

    def choose(self) -> tuple[float, State, tuple[Trial, ...]]:
        """The weight, a state that is already near its solution, and the trials by weight."""
        rung = self._refine(self._walk())
        nearest = min(self._states, key=lambda tried: abs(tried - rung))
        trials = tuple(self._trials[tried] for tried in sorted(self._trials))
        return self._first_weight * STRIDE**rung, self._states[nearest][0], trials

    def _walk(self) -> int:
        """Step down and then up the ladder, to the rung of least risk that is not too weak."""
        rung = 0
        while rung > -MAX_STRIDES and (
            self._is_flat(rung)
            or (not self._is_weak(rung) and self._improvement(rung, rung - 1) > 0)
        ):
            rung -= 1
        while rung < MAX_STRIDES and not self._is_flat(rung):
            if not self._is_weak(rung) and self._improvement(rung, rung + 1) <= 0:
                break
            rung += 1
        return rung

    def _refine(self, rung: int) -> float:
        """Interpolate both conditions between the rungs, and take the larger weight."""
        if self._is_flat(rung) or abs(rung) == MAX_STRIDES:
            return rung
        near = [self._trial(rung + step) for step in (-1, 0, 1)]
        shifts = np.linspace(-1, 1, 41)
        misfits = [trial.misfit - near[1].misfit for trial in near]
        # The misfit grows about as a power of the weight, so it is smoother in its square root.
        roots = np.sqrt(STRIDE) ** np.arange(-1, 2)
        misfit = np.polyval(np.polyfit(roots, misfits, 2), np.sqrt(STRIDE) ** shifts)
        # A power law through all three averages out some of the probe's noise.
        law = np.polyfit([-1, 0, 1], np.log([trial.freedom for trial in near]), 1)
        cost = PRICE_OF_FREEDOM * self._dispersion() * np.exp(np.polyval(law, shifts))
        shift = float(shifts[np.argmin(misfit + cost)])
        low, high = self._evidence_ratio(rung - 1), self._evidence_ratio(rung)
        if 0 < low < LEAST_RATIO <= high:
            shift = max(shift, float(np.log(LEAST_RATIO / high) / np.log(high / low)))
        return rung + self._leaned(rung, shift)

    def _leaned(self, rung: int, shift: float) -> float:
        """The probes measure the level of the degrees of freedom better than their slope."""
        ratios = [self._evidence_ratio(rung + step) for step in (-1, 0, 1)]
        if min(ratios) <= 0:
            return shift
        rise, level = np.polyfit([-1, 0, 1], np.log2(ratios), 1)
        if rise < LEAST_RISE:
            return shift
        usual = (np.log2(USUAL_RATIO) - level) / rise
        return float(shift + LEAN * np.clip(usual - shift, -GREATEST_LEAN, GREATEST_LEAN))

    def _dispersion(self) -> float:
        """Noise or model error beyond the likelihood's makes every fitted parameter cost more."""
        return max(1.0, min(trial.dispersion for trial in self._trials.values()))

    def _improvement(self, start: int, end: int) -> float:
        """How much the estimated risk falls from one rung to another."""
        before, after = self._trial(start), self._trial(end)
        cost = PRICE_OF_FREEDOM * self._dispersion() * (after.freedom - before.freedom)
        return before.misfit - after.misfit - cost

    def _evidence_ratio(self, rung: int) -> float:
        trial = self._trial(rung)
        penalty = self._scales.degree * trial.weight * trial.variation
        return penalty / (trial.freedom * self._dispersion())

    def _is_weak(self, rung: int) -> bool:
        """Whether the evidence ratio calls for a larger weight."""
        # The ratio also falls at the other end, where the image goes flat.
        ratio = self._evidence_ratio(rung)
        return ratio < LEAST_RATIO and self._evidence_ratio(rung + 1) > ratio

    def _is_flat(self, rung: int) -> bool:
        faint_edge: float = FLAT_CONTRAST**self._scales.degree * self._scales.edge_value
        return self._trial(rung).variation < faint_edge

    def _trial(self, rung: int) -> Trial:
        if rung not in self._trials:
            starts = self._states.get(rung + 1) or self._states.get(rung - 1) or self._cold
            weight = self._first_weight * STRIDE**rung
            until = TRIAL_TOLERANCE, TRIAL_ITERATIONS
            state, steps = self._solvers[0].run(
                starts[0], weight, *until, self._callback, least=LEAST_ITERATIONS
            )
            # In step with each other, the solves share most of their error.
            iterations, states = steps[-1].iteration, [state]
            for solver, start in zip(self._solvers[1:], starts[1:], strict=True):
                states.append(solver.run(start, weight, 0.0, iterations, least=iterations)[0])
            self._states[rung] = states
            self._trials[rung] = _assess(self._solvers, states, len(states) * iterations)
        return self._trials[rung]


def _perturbed(solver: Admm, rng: np.random.Generator) -> Admm:
    problem = solver.problem
    noise = PERTURBATION * rng.choice([-1.0, 1.0], problem.operator.points)
    likelihood = problem.likelihood.perturbed(noise, problem.information)
    return replace(solver, problem=replace(problem, likelihood=likelihood))


def _assess(solvers: list[Admm], states: list[State], iterations: int) -> Trial:
    """The trial that the first solve makes; the others are of perturbed data."""
    problem, signal = solvers[0].problem, states[0].signal
    likelihood, seen = problem.likelihood, problem.information > 0
    slope, curvature = likelihood.derivatives(signal)
    estimates = []
    for solver, state in zip(solvers[1:], states[1:], strict=True):
        # The mean of score · Δsignal is the trace of the fit's Jacobian, times the variance.
        score = (slope - solver.problem.likelihood.derivatives(signal)[0]) * seen
        variance = _mean_quotient(score**2, curvature * seen)
        estimates.append(float(score @ (state.signal - signal)) / variance if variance else 0.0)
    freedom = max(float(np.mean(estimates)), 1.0)

    kept = likelihood.informative(signal, problem.information)
    chi_square = np.sum(slope[kept] ** 2 / likelihood.information(signal)[kept])
    spare = kept.sum() - freedom
    dispersion = float(chi_square / spare) if spare > LEAST_SPARE else 1.0
    misfit, penalty = 2 * likelihood.value(signal), float(solvers[0].prior.value(states[0].image))
    return Trial(states[0].splits.weight, misfit, freedom, penalty, dispersion, iterations)


def _mean_quotient(top: Array, bottom: Array) -> float:
    """The mean of top / bottom, where that is defined."""
    defined = bottom > 0
    return float(np.mean(top[defined] / bottom[defined])) if defined.any() else 0.0
