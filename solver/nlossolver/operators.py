"""One interface to dense matrices, sparse matrices and linear operators."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import issparse
from scipy.sparse.linalg import aslinearoperator

from nlossolver.arrays import Array
from nlossolver.checks import ProblemError

_EXPECTED = "The operator must be a real matrix or LinearOperator of shape [points, pixels]"
# Up to this many points and pixels, a matrix's product takes less than a fast operator's overhead.
_MOST_STORED = 700


class ScaledOperator:
    """`gain * operator` on flat float64 vectors, or on matrices whose columns are such vectors.

    A matrix gets vectors of its own precision, since NumPy would otherwise make a float64 copy of
    a float32 matrix for every product. A LinearOperator gets float32, which speeds up FFTs, unless
    `precise` is set.
    """

    def __init__(self, operator: Any, gain: float, *, precise: bool = False) -> None:
        implicit = hasattr(operator, "matvec")
        try:
            if implicit:
                operator = aslinearoperator(operator)
            elif not issparse(operator):
                operator = np.asarray(operator)
        except (TypeError, ValueError) as error:
            raise ProblemError(f"{_EXPECTED}.") from error
        shape, dtype = operator.shape, np.dtype(operator.dtype)
        if len(shape) != 2 or dtype.kind not in "biuf":
            raise ProblemError(f"{_EXPECTED}; got shape {shape} and type {dtype}.")
        single = dtype == np.float32 or (implicit and not precise)
        self._dtype = np.float32 if single else np.float64
        self.matrix: Array | None = None
        """The operator without the gain, if it is a dense array."""
        if isinstance(operator, np.ndarray):
            operator = self.matrix = operator.astype(self._dtype, copy=False)
        self._operator, self._transpose = operator, operator.H if implicit else operator.T
        self.points, self.pixels = int(shape[0]), int(shape[1])
        self.gain, self.precise = gain, precise

    def forward(self, image: Array, dtype: DTypeLike = np.float64) -> Array:
        """The signal at each point, such as detections per pulse, background aside."""
        return self._apply(self._operator, image, dtype)

    def adjoint(self, values: Array) -> Array:
        """The transpose of `forward`."""
        return self._apply(self._transpose, values)

    def stored_if_small(self) -> "ScaledOperator":
        """The same map as a dense matrix, where that makes thousands of products quicker."""
        if self.matrix is not None or max(self.points, self.pixels) > _MOST_STORED:
            return self
        matrix = self.forward(np.eye(self.pixels))
        peak = float(np.abs(matrix).max())
        return ScaledOperator((matrix / peak).astype(self._dtype), peak, precise=self.precise)

    def check_adjoint(self, response: Array) -> None:
        """Test the adjoint against `response`, the forward product of a white image."""
        weights = np.linspace(0, 1, self.points)
        try:
            back = self.adjoint(weights)
        except (NotImplementedError, TypeError) as error:
            raise ProblemError("The operator has no adjoint: give it an rmatvec.") from error
        if not abs(back.sum() - weights @ response) <= 0.01 * np.abs(response).sum():
            raise ProblemError("The operator's rmatvec is not the transpose of its matvec.")

    def _apply(self, operator: Any, vectors: Array, dtype: DTypeLike = np.float64) -> Array:
        # Physical units put entries near 1e-15, so unscaled float32 products could underflow.
        size = float(max(vectors.max(), -vectors.min())) or 1.0
        product = operator @ (vectors / size).astype(self._dtype, copy=False)
        return np.asarray(np.multiply(product, self.gain * size, dtype=dtype))
