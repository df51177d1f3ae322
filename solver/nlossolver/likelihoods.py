"""Negative log-likelihoods of the counts, as functions of the signal's detection rate per pulse.

Terms that do not depend on the image (binomial coefficients, factorials) are left out.
"""

from abc import ABC, abstractmethod

import numpy as np

from nlossolver.arrays import Array
from nlossolver.measurement import Measurement

# Far below any measurable rate; keeps logarithms and quotients finite.
LEAST_RATE = 1e-30
# Detection is certain to double precision long before this rate.
GREATEST_RATE = 100.0


class Likelihood(ABC):
    """A noise model bound to a measurement."""

    def __init__(self, data: Measurement) -> None:
        self.data = data

    @abstractmethod
    def value(self, signal: Array) -> float:
        """The negative log-likelihood, summed over the scan."""

    @abstractmethod
    def derivatives(self, signal: Array) -> tuple[Array, Array]:
        """The first and second derivatives of `value` at each point."""

    @abstractmethod
    def information(self, rate: Array) -> Array:
        """The expected second derivative, where signal plus background is `rate`."""

    def headroom(self, signal: Array) -> Array:
        """How far the signal may fall at each point before the likelihood vanishes."""
        return np.full(signal.shape, np.inf)

    def observed_rate(self, counts: Array, pulses: Array) -> Array:
        """The rate at which `counts` are the mean."""
        return counts / np.maximum(pulses, LEAST_RATE)


class Counting(Likelihood):
    """Counts of a signal on a background that is known, or has been counted too.

    A counted background is a nuisance parameter at each point, and is profiled out: it takes the
    value that best explains both captures, which leaves the likelihood convex in the signal.
    """

    def __init__(self, data: Measurement) -> None:
        super().__init__(data)
        self._unbounded = np.where(data.counts > 0, 0.0, np.inf)
        if data.background_pulses is not None:
            self._calibration = data.background_pulses * self._mean(data.background)

    @abstractmethod
    def _mean(self, rate: Array) -> Array:
        """Mean counts per pulse."""

    @abstractmethod
    def _loss(self, rate: Array, counts: Array, pulses: Array) -> Array: ...

    @abstractmethod
    def _slopes(self, rate: Array, counts: Array, pulses: Array) -> tuple[Array, Array]: ...

    @abstractmethod
    def _likeliest_background(self, signal: Array, dwell: Array) -> Array: ...

    def _rates(self, signal: Array) -> tuple[Array, Array]:
        dwell = self.data.background_pulses
        background = self.data.background
        if dwell is not None:
            background = np.maximum(self._likeliest_background(signal, dwell), LEAST_RATE)
        return np.maximum(signal + background, LEAST_RATE), background

    def value(self, signal: Array) -> float:
        rate, background = self._rates(signal)
        loss = self._loss(rate, self.data.counts, self.data.pulses)
        if (dwell := self.data.background_pulses) is not None:
            loss = loss + self.data.used * self._loss(background, self._calibration, dwell)
        return float(loss.sum())

    def derivatives(self, signal: Array) -> tuple[Array, Array]:
        rate, background = self._rates(signal)
        slope, curvature = self._slopes(rate, self.data.counts, self.data.pulses)
        if (dwell := self.data.background_pulses) is not None:
            # The two captures act as springs in series, unless the background rests at zero.
            stiffness = self._slopes(background, self._calibration, dwell)[1]
            in_series = curvature * stiffness / (curvature + stiffness + LEAST_RATE)
            curvature = np.where(background > LEAST_RATE, in_series, curvature)
        return slope, curvature

    def headroom(self, signal: Array) -> Array:
        return np.maximum(signal + self.data.background, LEAST_RATE) + self._unbounded

    def information(self, rate: Array) -> Array:
        variance = self._rate_variance(rate)
        if (dwell := self.data.background_pulses) is not None:
            variance = variance + self._rate_variance(self.data.background) * (
                self.data.pulses / dwell
            )
        return self.data.pulses / np.maximum(variance, LEAST_RATE)

    @abstractmethod
    def _rate_variance(self, rate: Array) -> Array:
        """The variance of a rate estimated from one pulse."""


class Binomial(Counting):
    """At most one detection per pulse, with probability 1 − exp(−rate): exact for a SPAD."""

    def observed_rate(self, counts: Array, pulses: Array) -> Array:
        # Half a miss keeps the rate finite where every pulse gave a detection.
        return np.log1p(counts / np.maximum(pulses - counts, 0.5))

    def _mean(self, rate: Array) -> Array:
        return -np.expm1(-rate)

    def _rate_variance(self, rate: Array) -> Array:
        return np.expm1(np.minimum(rate, GREATEST_RATE))

    def _loss(self, rate: Array, counts: Array, pulses: Array) -> Array:
        return (pulses - counts) * rate - counts * np.log(self._mean(rate))

    def _slopes(self, rate: Array, counts: Array, pulses: Array) -> tuple[Array, Array]:
        odds_against = 1 / self._rate_variance(rate)
        pull = counts * odds_against
        return pulses - counts - pull, pull * (1 + odds_against)

    def _likeliest_background(self, signal: Array, dwell: Array) -> Array:
        # With p the background's probability and s the signal's, the derivative vanishes at
        # counts / (s + (1 − s) p) + calibration / p = pulses + dwell.
        hit = self._mean(signal.clip(-1.0, 30.0))
        total, miss = self.data.pulses + dwell, 1 - hit
        linear = total * hit - self.data.counts - self._calibration * miss
        probability = _larger_root(total * miss, linear, -self._calibration * hit)
        return -np.log1p(-np.minimum(probability, 1 - 1e-15))


class Poisson(Counting):
    """Counts with mean pulses × rate: the binomial's limit far from saturation."""

    def _mean(self, rate: Array) -> Array:
        return rate

    def _rate_variance(self, rate: Array) -> Array:
        return rate

    def _loss(self, rate: Array, counts: Array, pulses: Array) -> Array:
        return pulses * rate - counts * np.log(rate)

    def _slopes(self, rate: Array, counts: Array, pulses: Array) -> tuple[Array, Array]:
        pull = counts / rate
        return pulses - pull, pull / rate

    def _likeliest_background(self, signal: Array, dwell: Array) -> Array:
        total = self.data.pulses + dwell
        linear = total * signal - self.data.counts - self._calibration
        return _larger_root(total, linear, -self._calibration * signal)


class Gaussian(Likelihood):
    """Additive noise that does not depend on the signal: the shot noise of the mean rate."""

    def __init__(self, data: Measurement) -> None:
        super().__init__(data)
        variance = np.full(data.counts.size, max(data.counts.sum(), 1.0) / data.pulses.sum())
        if data.background_pulses is not None:
            variance += data.background[data.used].mean() * data.pulses / data.background_pulses
        self._precision: Array = data.pulses / variance
        self._observed = self.observed_rate(data.counts, data.pulses) - data.background

    def value(self, signal: Array) -> float:
        return float(self._precision @ (signal - self._observed) ** 2) / 2

    def derivatives(self, signal: Array) -> tuple[Array, Array]:
        return self._precision * (signal - self._observed), self._precision

    def information(self, rate: Array) -> Array:
        return self._precision


def _larger_root(square: Array, linear: Array, constant: Array) -> Array:
    """The larger root of a quadratic, in whichever form does not cancel."""
    spread = np.abs(linear) + np.sqrt(np.maximum(linear**2 - 4 * square * constant, 0))
    return np.asarray(
        np.where(linear > 0, -2 * constant / (spread + LEAST_RATE), spread / (2 * square))
    )


LIKELIHOODS: dict[str, type[Binomial | Poisson | Gaussian]] = {
    "binomial": Binomial,
    "poisson": Poisson,
    "gaussian": Gaussian,
}
