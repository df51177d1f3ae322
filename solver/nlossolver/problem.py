"""A checked inverse problem, and the scales that make the solver free of units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlossolver.arrays import Array, Mask, Shape
from nlossolver.checks import ProblemError, number, whole
from nlossolver.likelihoods.base import Likelihood
from nlossolver.operators import ScaledOperator

# Beyond this factor of 1, an image's level could overflow single precision once squared.
_SINGLE_RANGE = 1e6


@dataclass(frozen=True)
class Problem:
    """Everything in the objective but the prior and its weight."""

    operator: ScaledOperator
    likelihood: Likelihood
    shape: Shape
    upper: float
    response: Array
    """The signal from a white wall."""
    level: float
    """The reflectivity of a flat image that explains the data, or its error if that is larger."""
    information: Array
    """The likelihood's expected curvature at each point."""

    @property
    def precision(self) -> type[np.floating]:
        """What is enough for the steps of a solve. Their sum is always kept in double precision."""
        is_moderate = 1 / _SINGLE_RANGE < self.level < _SINGLE_RANGE
        return np.float32 if is_moderate and not self.operator.precise else np.float64

    @property
    def signal_to_noise(self) -> float:
        """Of the flat image, over the whole capture."""
        return float(self.level * np.sqrt(self.information @ self.response**2))


def pose(
    operator: Any,
    likelihood: Likelihood,
    *,
    shape: Shape,
    gain: float,
    upper: float | None,
    precise: bool = False,
) -> Problem:
    """Check that the parts fit together, and find the problem's scales."""
    if not isinstance(likelihood, Likelihood):
        raise ProblemError(
            "`likelihood` must be an instance of Likelihood, such as GaussianNoise(...) or "
            f"count_likelihood(...); got {type(likelihood).__name__}."
        )
    name = type(likelihood).__name__
    if not hasattr(likelihood, "used"):
        raise ProblemError(f"{name}.__init__ must call super().__init__ with the observed signal.")
    scaled = ScaledOperator(operator, number("gain", gain), precise=precise)
    shape = image_shape(shape, scaled.pixels)
    if likelihood.used.size != scaled.points:
        raise ProblemError(
            f"The data have {likelihood.used.size} points, but `operator` has {scaled.points} rows."
        )
    response = _white_response(scaled, likelihood.used)
    likelihood = likelihood.restricted(response > 0)
    if [np.shape(one) for one in likelihood.derivatives(response)] != 2 * [response.shape]:
        raise ProblemError(f"{name}.derivatives must return two arrays of shape {response.shape}.")
    level = likelihood.flat_level(response)
    information = likelihood.pilot_information(level * response) * (response > 0)
    bound = np.inf if upper is None else number("upper", upper)
    return Problem(scaled, likelihood, shape, bound, response, min(level, bound), information)


def image_shape(shape: Shape, pixels: int) -> Shape:
    """`shape`, if it is that of an image with this many values."""
    is_sequence = isinstance(shape, Sequence | np.ndarray)
    if not is_sequence or np.array(shape, object).shape not in ((2,), (3,)):
        raise ProblemError(
            f"`shape` must be the image's (rows, columns), with channels if any; got {shape!r}."
        )
    shape = tuple(whole("shape", size) for size in shape)
    if np.prod(shape) != pixels:
        raise ProblemError(
            f"`shape` {shape} has {np.prod(shape)} pixels, but `operator` has {pixels} columns."
        )
    return shape


def _white_response(operator: ScaledOperator, used: Mask) -> Array:
    with np.errstate(invalid="ignore", over="ignore"):
        response = operator.forward(np.ones(operator.pixels))
    if not np.isfinite(response).all():
        raise ProblemError("The operator holds NaN or infinite entries.")
    if operator.matrix is None:
        operator.check_adjoint(response)
    brightest = response[used].max()
    if brightest <= 0:
        raise ProblemError("The operator sends no light from the image to any point that is used.")
    if response[used].min() < -0.01 * brightest:
        raise ProblemError(
            "The operator predicts negative light for a white image. Check its sign."
        )
    # Fast operators leave rounding error where the answer is zero.
    return np.where(response > 1e-6 * brightest, response, 0.0)
