"""Isotropic total variation: forward differences per pixel, zero across the border."""

import numpy as np
from numpy.typing import ArrayLike

from nlossolver.arrays import Array


def differences(image: Array) -> Array:
    """The image's gradient, [2 (down, right), rows, columns]."""
    field = np.zeros((2, *image.shape), image.dtype)
    np.subtract(image[1:], image[:-1], out=field[0, :-1])
    np.subtract(image[:, 1:], image[:, :-1], out=field[1, :, :-1])
    return field


def differences_adjoint(field: Array) -> Array:
    """The transpose of `differences`, for fields that are zero across the border as its are."""
    image: Array = -(field[0] + field[1])
    image[1:] += field[0, :-1]
    image[:, 1:] += field[1, :, :-1]
    return image


def lengths(field: Array) -> Array:
    """The length of a gradient at each pixel."""
    return np.asarray(np.sqrt(field[0] * field[0] + field[1] * field[1]))


def total_variation(image: ArrayLike) -> float:
    """The penalty that the weight multiplies, for an image [rows, columns]."""
    return float(lengths(differences(np.asarray(image, dtype=np.float64))).sum())
