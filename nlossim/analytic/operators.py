"""A as a linear operator: in factors, or as a matrix."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from nlossim._support.arrays import Floats
from nlossim.analytic.factors import Factors
from nlossim.analytic.sightlines import Light

_CELLS_AT_ONCE = 80_000
_SPARSE_BATCH = 16


class TransportOperator(LinearOperator):  # type: ignore[misc]
    """The matrix A as a SciPy `LinearOperator`, without the scale K.

    Single-precision input gives single-precision output, sooner.

    Args:
        method: How it is applied: "low-rank", "fft", "separable", "sparse" or "dense", or several
            joined by "+". For a timed scene it is "spectral".
        shape: [scan points or camera pixels, hidden pixels]. A timed scene has a row for each bin
            of each histogram.
    """

    def __init__(self, method: str, shape: tuple[int, int]) -> None:
        super().__init__(np.dtype(float), shape)
        self.method = method

    def _rmatvec(self, vector: Floats) -> Any:
        return self._rmatmat(vector.reshape(-1, 1))


class FactoredOperator(TransportOperator):
    def __init__(self, factors: Factors, light: Light, released: Light | None = None) -> None:
        super().__init__(light.method, (factors.scan_weights.size, math.prod(factors.pixels)))
        self._factors, self._light, self._released = factors, light, released or light
        # Weights near 1 keep single precision clear of underflow.
        peak = factors.cell_weights.max() or 1.0
        self._cell_weights, self._scan_weights = factors.cell_weights / peak, factors.scan_weights
        self._scale = float(peak)
        least = _SPARSE_BATCH if light.method == "sparse" else 1
        self._batch = max(least, _CELLS_AT_ONCE // factors.cell_weights.size)

    def _matmat(self, patterns: Floats) -> Floats:
        def forward(images: Floats) -> Floats:
            weighted = self._factors.on_cells(images) * self._cell_weights.astype(images.dtype)
            return self._light.forward(weighted) * self._scan_weights

        return self._in_batches(forward, patterns, self._factors.pixels, self.shape[0])

    def _rmatmat(self, signals: Floats) -> Floats:
        def adjoint(images: Floats) -> Floats:
            weighted = images * self._scan_weights.astype(images.dtype)
            return self._factors.on_pixels(self._light.adjoint(weighted) * self._cell_weights)

        return self._in_batches(adjoint, signals, self._scan_weights.shape, self.shape[1])

    def _in_batches(
        self, apply: Callable[[Floats], Floats], vectors: Floats, shape: tuple[int, ...], size: int
    ) -> Floats:
        precision = precision_of(vectors)
        result = np.empty((vectors.shape[1], size), precision)
        for start in range(0, len(result), self._batch):
            batch = slice(start, start + self._batch)
            images = np.ascontiguousarray(vectors[:, batch].T, precision).reshape(-1, *shape)
            result[batch] = apply(images).reshape(-1, size) * self._scale
        return result.T


class DenseOperator(TransportOperator):
    def __init__(self, matrix: Floats) -> None:
        super().__init__("dense", (matrix.shape[0], matrix.shape[1]))
        self._matrix = matrix

    # Double-precision vectors would make NumPy copy the whole matrix for each product.
    def _matmat(self, patterns: Floats) -> Floats:
        return (self._matrix @ patterns.astype(np.float32)).astype(precision_of(patterns))

    def _rmatmat(self, signals: Floats) -> Floats:
        return (self._matrix.T @ signals.astype(np.float32)).astype(precision_of(signals))


def as_released(operator: Any) -> Any:
    """The form that rounds as release 0.1 did, so that its datasets regenerate bit for bit."""
    if not isinstance(operator, FactoredOperator):
        return operator
    return FactoredOperator(operator._factors, operator._released)


def precision_of(vectors: Floats) -> type[np.floating[Any]]:
    return np.float32 if vectors.dtype == np.float32 else np.float64
