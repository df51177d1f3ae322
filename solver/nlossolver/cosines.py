"""The cosine basis (orthonormal DCT-II), in which blur and smoothness are nearly diagonal."""

from functools import lru_cache

import numpy as np
from scipy.fft import dctn, idct, idctn

from nlossolver.arrays import Array, Indices, Shape

# Up to this many rows and columns, two matrix products take less than the call of an FFT.
_MOST_MULTIPLIED = 100


def to_cosines(images: Array) -> Array:
    """The transform over the first two axes, which are rows and columns."""
    if bases := _bases(images.shape, images.dtype.char):
        return bases[0] @ images @ bases[1].T
    return np.asarray(dctn(images, axes=(0, 1), norm="ortho"))


def from_cosines(coefficients: Array) -> Array:
    """The inverse of `to_cosines`."""
    if bases := _bases(coefficients.shape, coefficients.dtype.char):
        return bases[0].T @ coefficients @ bases[1]
    return np.asarray(idctn(coefficients, axes=(0, 1), norm="ortho"))


@lru_cache(16)
def _bases(shape: Shape, precision: str) -> list[Array]:
    """The transforms of a small grey image's columns and rows, as matrices. Others have none."""
    if len(shape) != 2 or max(shape) > _MOST_MULTIPLIED:
        return []
    return [waves(size, np.arange(size)).astype(np.result_type(precision, "f")) for size in shape]


def laplacian_spectrum(shape: Shape) -> Array:
    """Each cosine's squared gradient, which is about its squared frequency in radians per pixel."""
    down, right = (2 - 2 * np.cos(np.pi * np.arange(size) / size) for size in shape[:2])
    return for_each_channel(np.add.outer(down, right), shape)


def for_each_channel(plane: Array, shape: Shape) -> Array:
    """An array [rows, columns], repeated to fill an image of `shape`."""
    return plane if len(shape) == 2 else np.repeat(plane[:, :, None], shape[2], axis=2)


def smoothest_first(shape: Shape) -> Indices:
    """The cosines' flat indices by rising frequency."""
    return np.argsort(laplacian_spectrum(shape), axis=None, kind="stable")


def waves(size: int, orders: Indices) -> Array:
    """Cosines along one axis, [orders, size]."""
    return np.asarray(idct(1.0 * (orders[:, None] == np.arange(size)), norm="ortho"))


def pixel_variances(shape: Shape, modes: Indices, covariance: Array) -> Array:
    """The variance at each pixel of an image whose cosines `modes` have this covariance."""
    # A product of two cosines is a sum of two others, so one transform gives the whole diagonal.
    down, right = np.unravel_index(modes, shape)
    norm = np.sqrt((2 - (down == 0)) * (2 - (right == 0)) / (4 * np.prod(shape)))
    products = covariance * np.outer(norm, norm)
    folded = np.zeros((2 * shape[0], 2 * shape[1]))
    for rows in np.add.outer(down, down), abs(np.subtract.outer(down, down)):
        for columns in np.add.outer(right, right), abs(np.subtract.outer(right, right)):
            np.add.at(folded, (rows.astype(int), columns.astype(int)), products)
    vertical, horizontal = (
        np.cos(np.pi * np.outer(np.arange(2 * size), np.arange(size) + 0.5) / size)
        for size in shape
    )
    return np.asarray(vertical.T @ folded @ horizontal).clip(0)


def cosine_images(shape: Shape, modes: Indices) -> Array:
    """The cosines with these flat indices, as columns [pixels, modes]."""
    orders = np.unravel_index(modes, shape)
    down, right = map(waves, shape[:2], orders)
    images = down[:, :, None] * right[:, None]
    if len(shape) == 3:
        images = images[..., None] * np.eye(shape[2])[orders[2], None, None]
    return images.reshape(len(modes), -1).T
