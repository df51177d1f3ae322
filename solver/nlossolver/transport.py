"""One face for dense matrices, sparse matrices and linear operators."""

from typing import Any

import numpy as np
from scipy.sparse import issparse

from nlossolver.arrays import Array
from nlossolver.checks import ProblemError


class Transport:
    """`gain * operator` on flat float64 vectors, or on matrices whose columns are such vectors.

    Vectors are cast to the operator's precision, since NumPy would otherwise make a float64 copy
    of a float32 matrix for every product.
    """

    def __init__(self, operator: Any, gain: float) -> None:
        if issparse(operator) or hasattr(operator, "rmatvec"):
            self._operator = operator
        else:
            self._operator = np.asarray(operator)
        shape, dtype = self._operator.shape, np.dtype(self._operator.dtype)
        if len(shape) != 2 or dtype.kind not in "biuf":
            raise ProblemError(
                "operator must be a real matrix or LinearOperator of shape [scan points, pixels]; "
                f"got shape {shape} and type {dtype}."
            )
        self._dtype = (
            np.float32 if dtype == np.float32 or hasattr(operator, "rmatvec") else np.float64
        )
        if isinstance(self._operator, np.ndarray):
            self._operator = self._operator.astype(self._dtype, copy=False)
        self._transpose = self._operator.T
        self.points, self.pixels = int(shape[0]), int(shape[1])
        self.gain = gain

    def forward(self, image: Array) -> Array:
        """Detections per pulse at each scan point, background aside."""
        return self._apply(self._operator, image)

    def adjoint(self, values: Array) -> Array:
        """The transpose of `forward`."""
        try:
            return self._apply(self._transpose, values)
        except NotImplementedError as error:
            raise ProblemError("operator has no adjoint: give it an rmatvec.") from error

    def _apply(self, operator: Any, vectors: Array) -> Array:
        # Physical units put entries near 1e-15, so unscaled float32 products could underflow.
        size = float(np.abs(vectors).max()) or 1.0
        product = operator @ (vectors / size).astype(self._dtype, copy=False)
        return np.asarray(product, dtype=np.float64) * (self.gain * size)
