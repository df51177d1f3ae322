"""From images on the camera's grid to cosine coefficients, past gaps and a misplaced shadow."""

from typing import NamedTuple

import numpy as np
import scipy  # which loads scipy.interpolate only when it is needed
from scipy.fft import dct
from scipy.sparse import diags_array, kronsum
from scipy.sparse.linalg import splu

from nlossolver.arrays import Array, Mask

# Beyond the border an image continues with its slope over this many pixels.
SLOPE_PIXELS = 3


class Warp(NamedTuple):
    """How the photograph lies against the model: shifts in its sides, and relative stretches."""

    down: float = 0.0
    right: float = 0.0
    taller: float = 0.0
    wider: float = 0.0


class Frame:
    """The camera's grid. Images are [rows, columns, n], and coefficients [rows × columns, n].

    A cosine transform needs every pixel. Those that are not `used` are therefore filled in from
    their neighbours, by Laplace's equation. The fill is linear, and the photograph and the model
    both get it, so the two still agree and no unused value enters.
    """

    def __init__(self, used: Mask) -> None:
        self.used = used
        self.shape: tuple[int, ...] = used.shape
        self._gaps = np.flatnonzero(~used)
        if self._gaps.size:
            steps = [
                diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)) for n in self.shape[::-1]
            ]
            laplacian = kronsum(*(step.T @ step for step in steps), format="csr")[self._gaps]
            self._rim = laplacian[:, used.ravel()]
            self._inside = splu(laplacian[:, self._gaps].tocsc())

    def moved(self, images: Array, warp: Warp) -> Array:
        """The images, shifted and stretched."""
        return _along_both_axes(images, *self._resamplers(warp))

    def cosines(self, images: Array, warp: Warp) -> Array:
        """The coefficients of the images, once they are moved and filled."""
        if self._gaps.size:
            images, warp = self.filled(self.moved(images, warp)), Warp()
        down, across = (dct(each, axis=0, norm="ortho") for each in self._resamplers(warp))
        return _along_both_axes(images, down, across).reshape(self.used.size, -1)

    def filled(self, images: Array) -> Array:
        """The images, with new values at the pixels that are not used."""
        if not self._gaps.size:
            return images
        flat = images.reshape(self.used.size, -1).copy()
        flat[self._gaps] = -self._inside.solve(self._rim @ flat[self.used.ravel()])
        return flat.reshape(images.shape)

    def polynomials(self, degree: int) -> Array:
        """Images that span the polynomials of at most this degree."""
        down, across = (np.linspace(-1, 1, size) for size in self.shape)
        powers = [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)]
        return np.stack([np.outer(down**i, across**j) for i, j in powers], axis=-1)

    def _resamplers(self, warp: Warp) -> tuple[Array, Array]:
        rows, columns = self.shape
        return _resampler(rows, warp.down, warp.taller), _resampler(columns, warp.right, warp.wider)


def _resampler(size: int, shift: float, stretch: float) -> Array:
    """The matrix that moves a row of `size` samples, by a cubic spline."""
    places, samples, middle = np.arange(size), np.eye(size), (size - 1) / 2
    sources = middle + (places - middle - shift * size) / (1 + stretch)
    inside = sources.clip(0, size - 1)
    slopes = (samples[[SLOPE_PIXELS, -1]] - samples[[0, -1 - SLOPE_PIXELS]]) / SLOPE_PIXELS
    beyond = (sources - inside)[:, None] * slopes[(sources > middle).astype(int)]
    return np.asarray(
        scipy.interpolate.CubicSpline(places, samples, bc_type="natural")(inside) + beyond
    )


def _along_both_axes(images: Array, down: Array, across: Array) -> Array:
    mixed = down.astype(images.dtype) @ images.reshape(len(images), -1)
    return np.asarray(across.astype(images.dtype) @ mixed.reshape(images.shape))
