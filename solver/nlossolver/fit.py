"""How well predicted rates explain the counts."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import rel_entr

from nlossolver.arrays import Array
from nlossolver.checks import ProblemError, flattened
from nlossolver.measurement import Measurement, measure

# No point is taken to expect fewer hits or misses, so impossible counts score high but finite.
LEAST_EXPECTED = 1e-6


@dataclass(frozen=True)
class GoodnessOfFit:
    """Residual statistics under binomial noise. Arrays are shaped like the counts."""

    expected: Array
    """Mean counts; zero at masked points."""
    residuals: Array
    """Pearson residuals, (counts − expected) / standard deviation; zero at masked points."""
    points: int
    """How many scan points were used."""
    deviance: float
    """About `points` for a right model with more than a few counts a point."""
    dispersion: float
    """The mean squared residual: about 1 for a right model, at any light level."""
    z_score: float
    """The excess of `dispersion` over 1, in standard deviations. Fitting lowers it a little."""


def goodness_of_fit(
    counts: ArrayLike,
    rate: ArrayLike,
    *,
    pulses: ArrayLike,
    mask: ArrayLike | None = None,
    background: ArrayLike = 0.0,
    background_pulses: ArrayLike | None = None,
) -> GoodnessOfFit:
    """Compare `counts` with a detection rate per pulse of `rate + background`.

    The other arguments are those of `solve`.
    """
    data = measure(counts, pulses, background, background_pulses, mask)
    signal = np.where(data.used, flattened("rate", rate, data.shape), 0.0)
    if not np.isfinite(signal).all():
        raise ProblemError("rate must be finite at every point that is used.")
    return assess_fit(data, signal)


def assess_fit(data: Measurement, signal: Array) -> GoodnessOfFit:
    """The same, for checked arrays."""
    used = data.used
    counts, pulses, background = data.counts[used], data.pulses[used], data.background[used]
    rate = np.maximum(signal[used] + background, 0)
    hits = np.maximum(-pulses * np.expm1(-rate), LEAST_EXPECTED)
    misses = np.maximum(pulses * np.exp(-rate), LEAST_EXPECTED)
    shot_noise = variance = hits * misses / pulses
    if data.background_pulses is not None:
        variance = shot_noise + misses**2 * np.expm1(background) / data.background_pulses[used]

    expected, residuals = np.zeros((2, used.size))
    expected[used], residuals[used] = hits, (counts - hits) / np.sqrt(variance)
    deviance = 2 * (rel_entr(counts, hits) + rel_entr(pulses - counts, misses))
    chi_square = residuals @ residuals
    # The binomial's excess kurtosis widens the statistic at low counts. Points that expect next to
    # nothing are capped, or a few dark ones would excuse any misfit elsewhere.
    kurtosis = np.minimum(1 / shot_noise, 100) - 6 / pulses
    spread = np.sqrt(max(np.sum(2 + kurtosis), 1.0))
    return GoodnessOfFit(
        expected=expected.reshape(data.shape),
        residuals=residuals.reshape(data.shape),
        points=counts.size,
        deviance=float(deviance @ (shot_noise / variance)),
        dispersion=float(chi_square / counts.size),
        z_score=float((chi_square - counts.size) / spread),
    )
