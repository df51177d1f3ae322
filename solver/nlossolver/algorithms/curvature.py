"""A cheap model of the likelihood's Hessian, and the preconditioner built on it.

Light transport blurs, so the Hessian has a few huge eigenvalues and a long tail that behaves like
a convolution's. The model is a Nyström approximation on the smoothest cosines for the first, plus
a diagonal in the cosine basis for the second. All arrays here are in that basis.
"""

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


@dataclass(frozen=True)
class Curvature:
    """The Hessian is about `modes.T @ modes + diag(tail)`."""

    modes: Array
    """[modes, pixels]"""
    tail: Array
    """Shaped like the image."""


def sketch_curvature(problem: Problem, rng: np.random.Generator) -> Curvature:
    """Model the Hessian from one block of forward products and one of adjoint products."""
    operator, shape = problem.operator, problem.shape
    wanted = np.clip(MODES_PER_ROOT * np.sqrt(problem.signal_to_noise), FEWEST_MODES, MOST_MODES)
    rank = min(round(wanted) * int(np.prod(shape[2:])), operator.pixels, operator.points)
    images = cosine_images(shape, smoothest_first(shape)[:rank])
    whitening = np.sqrt(problem.information)[:, None]
    responses = whitening * operator.forward(images)
    strengths, mixing = np.linalg.eigh(responses.T @ responses)
    resolved = strengths > 1e-12 * strengths[-1]
    basis = responses @ (mixing[:, resolved] / np.sqrt(strengths[resolved]))
    probes = rng.standard_normal((operator.points, PROBES))
    probes -= basis @ (basis.T @ probes)

    back = operator.adjoint(whitening * np.hstack([basis, probes]))
    back = to_cosines(back.reshape(*shape, -1))
    tail = np.mean(back[..., -PROBES:] ** 2, axis=-1)
    tail = gaussian_filter(tail, TAIL_SMOOTHING, mode="mirror", axes=(0, 1))
    modes = back.reshape(operator.pixels, -1)[:, :-PROBES].T.copy()
    return Curvature(modes, TAIL_MARGIN * tail)


class Preconditioner:
    """The inverse of the modelled Hessian plus a cosine diagonal, by the Woodbury identity."""

    def __init__(self, curvature: Curvature, diagonal: Array) -> None:
        self._scale = (curvature.tail + diagonal) ** -0.5
        scaled = curvature.modes * self._scale.ravel()
        strengths, mixing = np.linalg.eigh(scaled @ scaled.T)
        # Woodbury subtracts nearly equal terms, so ill-conditioned problems need double precision.
        self._dtype = np.float32 if strengths[-1] < 1e5 else np.float64
        self._modes = ((mixing / np.sqrt(1 + strengths.clip(0))).T @ scaled).astype(self._dtype)
        self._scale = self._scale.astype(self._dtype)

    def __call__(self, image: Array) -> Array:
        whitened = self._whitened(image)
        whitened -= ((self._modes @ whitened.ravel()) @ self._modes).reshape(image.shape)
        whitened *= self._scale
        return from_cosines(whitened.astype(image.dtype, copy=False))

    def norm(self, image: Array) -> float:
        """image · P⁻¹ image, for half the work."""
        whitened = self._whitened(image).ravel()
        kept = whitened - (self._modes @ whitened) @ self._modes
        return abs(float(whitened @ kept))

    def _whitened(self, image: Array) -> Array:
        return to_cosines(image) * self._scale
