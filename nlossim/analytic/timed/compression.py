"""The few images and the few spectra that span the light from a small region to a small tile.

The images are the leading singular vectors of random mixtures of the light's entries, after Halko,
Martinsson and Tropp, SIAM Review 53, 217 (2011).
"""

import copy
from typing import Self

import numpy as np
from scipy.linalg import lu_factor

from nlossim._support.arrays import Floats, Integers
from nlossim.analytic.timed.paths import Paths
from nlossim.analytic.timed.waves import Spectra, as_real

_FIRST_RANK, _SPARE_RANK = 32, 8
# An array's pixels are mixed into this many to find the images, which are then fitted to them all.
_MIXED_PIXELS = 6
_FITTED_CELLS_PER_IMAGE = 4


class Compressor:
    """Errors are relative, within `tolerance`, and weighted as the histograms record them."""

    def __init__(self, paths: Paths, tolerance: float) -> None:
        self.paths, self.tolerance, self._rng = paths, tolerance, np.random.default_rng(0)
        self.is_seen = np.asarray(paths.returns[:, :, 0].real.max(axis=1) > 1e-9)
        cells, pixels, waves = paths.returns.shape
        if pixels <= _MIXED_PIXELS:
            self._mixed = paths.returns * paths.sampling.recorded
            return
        self._mixed = np.empty((cells, _MIXED_PIXELS, waves), np.complex64)
        for wave, recorded in enumerate(paths.sampling.recorded):
            mixing = recorded * self._rng.standard_normal((pixels, _MIXED_PIXELS), np.float32)
            self._mixed[..., wave] = np.ascontiguousarray(paths.returns[..., wave]) @ mixing

    def seeded(self, seed: int) -> Self:
        """A copy with random numbers of its own, so that threads may work in any order."""
        own = copy.copy(self)
        own._rng = np.random.default_rng([1, seed])
        return own

    def factors(self, sightlines: Spectra, cells: Integers) -> tuple[Floats, Floats, Floats]:
        """`sightlines` [nodes, cells, k] times the cells' returns, as three real factors.

        They are [cells, images], [nodes · images, shapes] and [shapes, SPAD pixels · 2k].
        """
        images = self._images(sightlines, self._mixed[cells])
        fitted = _telling_rows(images)
        light = self.paths.returns[cells[fitted]] * sightlines[:, fitted, None]
        own = images[fitted].astype(float)
        fit = np.linalg.solve(own.T @ own, own.T).astype("f4")
        spectra = fit @ as_real(light).reshape(*light.shape[:2], -1)
        spectra = spectra.reshape(-1, spectra.shape[2])
        recorded = np.tile(self.paths.sampling.recorded.repeat(2), light.shape[2])
        mixing = self._leading(spectra * recorded)
        return images, mixing, mixing.T @ spectra

    def _images(self, sightlines: Spectra, returns: Spectra) -> Floats:
        light = as_real(returns[:, None] * sightlines.swapaxes(0, 1)[:, :, None])
        light = light.reshape(len(returns), -1)
        mixtures, rank = np.empty((len(light), 0), np.float32), _FIRST_RANK
        while rank < min(light.shape):
            shape = light.shape[1], rank - mixtures.shape[1]
            mixtures = np.hstack([mixtures, light @ (self._rng.random(shape, np.float32) - 0.5)])
            if (images := self._leading(mixtures)).shape[1] + _SPARE_RANK <= rank:
                return images
            rank *= 2
        return self._leading(light)

    def _leading(self, matrix: Floats) -> Floats:
        """The leading left singular vectors, from the smaller Gram matrix."""
        matrix, is_wide = matrix.astype(float), len(matrix) <= matrix.shape[1]
        powers, vectors = np.linalg.eigh(matrix @ matrix.T if is_wide else matrix.T @ matrix)
        kept = np.cumsum(powers) > (self.tolerance / 2) ** 2 * powers.sum()
        leading = vectors[:, kept]
        return np.asarray(leading if is_wide else matrix @ (leading / np.sqrt(powers[kept])), "f4")


def _telling_rows(images: Floats) -> Integers:
    """Rows enough to fit the images: the pivots, which miss none of them, and an even sample."""
    order = np.arange(len(images))
    for row, pivot in enumerate(lu_factor(images, check_finite=False)[1]):
        order[row], order[pivot] = order[pivot], order[row]
    shares = np.arange(_FITTED_CELLS_PER_IMAGE * images.shape[1]) * (np.sqrt(5) - 1) / 2 % 1
    return np.union1d(order[: images.shape[1]], (shares * len(images)).astype(np.intp))
