"""A model of the counts with so few unknowns that many explanations can be ranked at once."""

from dataclasses import dataclass

import numpy as np
import scipy  # which loads scipy.optimize only when it is needed
from scipy.linalg import cholesky, solve_triangular

from nlossim._support.arrays import Floats
from nlossim.sensors.spad import SolverArguments

_KNOTS = 16
_MOST_POINTS = 16_384
_VALUES_AT_ONCE = 2**22
_RIDGE = 1e-10


@dataclass(frozen=True)
class CoarseFit:
    error: float
    """The mean squared error of the detection rate, weighted by the dwell."""
    scale: float
    """Of the stated background."""
    level: float
    """A uniform background beside it, in detections per pulse."""


class CoarseModel:
    """The hidden wall as a bilinear surface on a few knots, fitted by least squares with F ≥ 0."""

    def __init__(self, arguments: SolverArguments) -> None:
        operator, size = arguments["operator"], arguments["counts"].size
        self._points = np.sort(np.random.default_rng(0).permutation(size)[:_MOST_POINTS])
        # Few points would let so many knots explain anything.
        knots = int(np.clip(np.sqrt(size) / 2, 1, _KNOTS))
        down, across = (_tents(side, knots) for side in arguments["shape"])
        pairs = np.indices((len(down), len(across))).reshape(2, -1)
        batches = -(-pairs.shape[1] * max(operator.shape) // _VALUES_AT_ONCE)
        responses = []
        for rows, columns in np.array_split(pairs, min(batches, pairs.shape[1]), axis=1):
            images = np.einsum("kr,kc->rck", down[rows], across[columns]).reshape(-1, len(rows))
            responses.append(np.asarray(operator @ images, float)[self._points])
        self._responses = np.hstack(responses)

    def fit(self, arguments: SolverArguments) -> CoarseFit:
        counts, pulses = (arguments[name].ravel()[self._points] for name in ("counts", "pulses"))
        stated = arguments["background"].ravel()[self._points]
        used = arguments["mask"].ravel()[self._points] & (pulses > 0)
        if not used.any():
            return CoarseFit(np.inf, 1.0, 0.0)
        rate = np.log1p(counts / np.maximum(pulses - counts, 0.5))[used]
        design, stated, dwell = self._responses[used], stated[used], pulses[used].astype(float)
        shaped = stated * (np.ptp(stated) > 0)
        design = np.column_stack([design, shaped, np.ones_like(stated)])
        amounts, error = _least_squares(design, rate, dwell)
        return CoarseFit(error, float(amounts[-2]), float(amounts[-1]))


def _tents(pixels: int, knots: int) -> Floats:
    """Functions [knots, pixels] that interpolate linearly between evenly spaced knots."""
    knots = min(knots, pixels)
    distance = np.linspace(0, knots - 1, pixels) - np.arange(knots)[:, None]
    return np.asarray(np.maximum(1 - np.abs(distance), 0), np.float32)


def _least_squares(design: Floats, target: Floats, weights: Floats) -> tuple[Floats, float]:
    root = np.sqrt(weights / weights.sum())
    design, target = design * root[:, None], target * root
    norms = np.linalg.norm(design, axis=0)
    norms[norms == 0] = 1
    design /= norms
    factor = cholesky(design.T @ design + _RIDGE * np.eye(len(norms)))
    projected = solve_triangular(factor, design.T @ target, trans="T")
    size = np.linalg.norm(projected) or 1.0
    amounts = size * scipy.optimize.nnls(factor, projected / size, maxiter=100 * len(norms))[0]
    return amounts / norms, float(np.sum((design @ amounts - target) ** 2))
