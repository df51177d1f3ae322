"""A checked inverse problem, and the scales that make the solver free of units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlossolver.arrays import Array
from nlossolver.checks import ProblemError, choice, number, whole
from nlossolver.likelihoods import LEAST_RATE, LIKELIHOODS, Binomial, Likelihood
from nlossolver.measurement import Measurement
from nlossolver.transport import Transport

# A point's own counts outweigh the flat image's prediction once they pass this many.
PRIOR_COUNTS = 2.0


@dataclass(frozen=True)
class Problem:
    """Everything in the objective but the weight."""

    transport: Transport
    likelihood: Likelihood
    shape: tuple[int, int]
    upper: float
    response: Array
    """The signal from a white wall."""
    level: float
    """The reflectivity of a flat image that explains the counts, or its error if that is larger."""
    information: Array
    """The likelihood's expected curvature at each scan point."""


def pose(
    operator: Any,
    data: Measurement,
    *,
    shape: tuple[int, int],
    gain: float,
    likelihood: str,
    upper: float | None,
    precise: bool = False,
) -> Problem:
    """Check that the parts fit together, and find the problem's scales."""
    model = LIKELIHOODS[choice("likelihood", likelihood, LIKELIHOODS)]
    transport = Transport(operator, number("gain", gain), precise=precise)
    shape = _image_shape(shape, transport.pixels)
    if data.counts.size != transport.points:
        raise ProblemError(
            f"counts has {data.counts.size} scan points, but operator has {transport.points} rows."
        )
    response = _white_response(transport, data)
    # Counts where neither image nor background can send light say nothing about the image.
    data = data.only((response > 0) | (data.background > 0))
    if model is Binomial and (data.counts == data.pulses).all():
        raise ProblemError(
            "Every pulse gave a detection, so the counts set no limit on the light. "
            "Check pulses, or attenuate the light."
        )
    noise = model(data)

    signal = noise.observed_rate(data.counts, data.pulses) - data.background
    least = np.sqrt(data.counts.sum() + 1)
    level = float(max(data.pulses @ signal, least) / (data.pulses @ response))
    flat_rate = np.maximum(level * response + data.background, LEAST_RATE)
    hit = np.clip(-np.expm1(-flat_rate), LEAST_RATE, 1 - 1e-9)
    prior_pulses = PRIOR_COUNTS / np.minimum(hit, 1 - hit)
    rate = noise.observed_rate(data.counts + prior_pulses * hit, data.pulses + prior_pulses)
    bound = np.inf if upper is None else number("upper", upper)
    information = noise.information(rate) * (response > 0)
    return Problem(transport, noise, shape, bound, response, min(level, bound), information)


def _image_shape(shape: tuple[int, int], pixels: int) -> tuple[int, int]:
    if not isinstance(shape, Sequence | np.ndarray) or np.array(shape, object).shape != (2,):
        raise ProblemError(f"shape must be the image's (rows, columns); got {shape!r}.")
    rows, columns = whole("shape", shape[0]), whole("shape", shape[1])
    if rows * columns != pixels:
        raise ProblemError(
            f"shape {(rows, columns)} has {rows * columns} pixels, "
            f"but operator has {pixels} columns."
        )
    return rows, columns


def _white_response(transport: Transport, data: Measurement) -> Array:
    with np.errstate(invalid="ignore", over="ignore"):
        response = transport.forward(np.ones(transport.pixels))
    if not np.isfinite(response).all():
        raise ProblemError("operator holds NaN or infinite entries.")
    if transport.matrix is None:
        transport.check_adjoint(response)
    brightest = response[data.used].max()
    if brightest <= 0:
        raise ProblemError("operator sends no light from the image to any scan point that is used.")
    if response[data.used].min() < -0.01 * brightest:
        raise ProblemError("operator predicts negative light for a white image. Check its sign.")
    # Fast operators leave rounding error where the answer is zero.
    return np.where(response > 1e-6 * brightest, response, 0.0)
