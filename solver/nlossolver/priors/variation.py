"""Total variation, the prior for images made of flat patches with sharp edges."""

import numpy as np
from numpy.typing import ArrayLike

from nlossolver.arrays import Array
from nlossolver.cosines import laplacian_spectrum
from nlossolver.priors.base import Prior


class TotalVariation(Prior):
    """The sum over pixels of the gradient's length (Rudin, Osher and Fatemi, Physica D 60, 1992).

    This is Eq. (R1). The gradient is a forward difference, and zero across the border. In colour,
    one length is taken over both directions and all channels, so the channels share their edges.
    """

    def value(self, image: Array) -> float:
        return float(_lengths(self.transform(image)).sum())

    def prox(self, field: Array, step: float) -> Array:
        if step == 0:
            return field
        shrinking = _lengths(field)
        np.divide(step, np.maximum(shrinking, step, out=shrinking), out=shrinking)
        return field * np.subtract(1, shrinking, out=shrinking)

    def transform(self, image: Array) -> Array:
        """The image's gradient.

        Args:
            image: [rows, columns], and any channels.

        Returns:
            [2 (down, right), rows, columns], and then the channels if any.
        """
        # Shifts of the flat image are quicker than slices of its columns.
        field = np.empty((2, *image.shape), image.dtype)
        flat, pixel = image.ravel(), image[0, 0].size
        np.subtract(image[1:], image[:-1], out=field[0, :-1])
        np.subtract(flat[pixel:], flat[:-pixel], out=field[1].ravel()[:-pixel])
        field[0, -1] = field[1, :, -1] = 0
        return field

    def adjoint(self, field: Array) -> Array:
        down, right = field[0, :-1], field[1].copy()
        right[:, -1] = 0
        image, pixel = np.negative(right), right[0, 0].size
        image.ravel()[pixel:] += right.ravel()[:-pixel]
        image[:-1] -= down
        image[1:] += down
        return np.asarray(image)

    def spectrum(self, shape: tuple[int, int]) -> Array:
        return laplacian_spectrum(shape)


def _lengths(field: Array) -> Array:
    squares = field[0] * field[0] + field[1] * field[1]
    return np.asarray(np.sqrt(squares if squares.ndim == 2 else squares.sum(-1, keepdims=True)))


def total_variation(image: ArrayLike) -> float:
    """The value of `TotalVariation` for an image.

    Args:
        image: [rows, columns], and any channels.

    Returns:
        The sum over pixels of the gradient's length, in the image's unit.
    """
    return TotalVariation().value(np.asarray(image, dtype=np.float64))
