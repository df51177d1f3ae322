"""The light that a sliding shadow removes, as a few FFT convolutions.

With β the shadow's parallax, the shadow depends only on u = x + βℓ, and

    |ℓ − x|² = (1 + β) ℓ² + (1 + 1/β) x² − u² / β,

so each Gaussian of the falloff is a weight of ℓ, a weight of x and a factor of the kernel:
Eq. (A4) of docs/analytic.md.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft, sparse

from nlossim._support.arrays import Floats, Integers
from nlossim.analytic.accuracy import tightening
from nlossim.analytic.coverage import bounds, covered_boxes
from nlossim.analytic.falloff import gaussians
from nlossim.analytic.grids import Grid
from nlossim.analytic.planes import SlidingShadow, lateral_positions

_ON_LATTICE = 1e-7
_MAX_OVERSAMPLING = 16
_MAX_PADDING = 30
_OPERATIONS_PER_NODE = 3000
# How far the weights may magnify the FFT's rounding, in single and in double precision.
_SINGLE_RANGE, _DOUBLE_RANGE = 3e2, 1e9


@dataclass(frozen=True)
class _Axis:
    """One axis of a circular convolution on a lattice of `oversampling` nodes to a cell."""

    cells: int
    oversampling: int
    length: int
    offsets: Integers
    reading: sparse.csr_array

    @property
    def kernel_positions(self) -> Floats:
        return 0.5 - self.offsets / self.oversampling


def _cubic_weights(distance: Floats) -> Floats:
    """Keys's six-point kernel. It interpolates, and its slope is continuous."""
    d = np.abs(distance)
    near = (4 / 3 * d - 7 / 3) * d**2 + 1
    middle = ((-7 / 12 * d + 3) * d - 59 / 12) * d + 5 / 2
    far = ((d / 12 - 2 / 3) * d + 7 / 4) * d - 3 / 2
    return np.where(d < 1, near, np.where(d < 2, middle, far))


def slides_by_whole_cells(shadow: SlidingShadow) -> bool:
    return all(np.abs(slide - slide.round()).max() < _ON_LATTICE for slide in shadow.slides)


def convolution_cost(target: Grid, nodes: int) -> float:
    """About how many operations of a matrix product take as long as one convolution."""
    sides = (cells * _finest_oversampling(cells, nodes) for cells in target.shape)
    return _OPERATIONS_PER_NODE * math.prod(sides)


def _finest_oversampling(cells: int, nodes: int) -> int:
    return min(math.ceil(nodes / cells), _MAX_OVERSAMPLING)


def _axis(cells: int, slides: Floats, low: float, high: float, nodes: int) -> _Axis:
    """Lay out an axis for a shadow from `low` to `high` that slides over `cells`."""
    for oversampling in range(1, _finest_oversampling(cells, nodes) + 1):
        wanted = slides[:, None] * oversampling
        if np.abs(wanted - wanted.round()).max() < _ON_LATTICE:
            taps, weights = wanted.round().astype(int), np.ones_like(wanted)
            break
    else:
        taps = np.floor(wanted).astype(int) + np.arange(-2, 4)
        weights = _cubic_weights(taps - wanted)
    span = oversampling * (cells - 1)
    first = max(math.floor(-high * oversampling), int(taps.min()) - span)
    last = max(first, min(math.ceil((1 - low) * oversampling), int(taps.max())))
    viewpoint, tap = np.nonzero((taps >= first) & (taps <= last + span))
    taps, weights = taps[viewpoint, tap], weights[viewpoint, tap]
    # The shortest period at which no wrapped copy of the kernel reaches a node that is read.
    period = max(taps.max(initial=last) - first, last + span - taps.min(initial=last)) + 1
    length = oversampling * fft.next_fast_len(math.ceil(period / oversampling), real=True)
    reading = sparse.csr_array((weights, (viewpoint, taps % length)), (len(slides), length))
    return _Axis(cells, oversampling, length, np.arange(first, last + 1), reading)


@dataclass(frozen=True)
class _Factors:
    """Everything in one precision. Arrays are [y, batch, Gaussian, x]."""

    cell_weights: Floats
    spectrum: Any
    conjugate: Any
    viewpoint_weights: Floats
    read_x: sparse.csr_array
    read_y: sparse.csr_array
    spread_x: sparse.csr_array
    spread_y: sparse.csr_array


class ConvolvedShadow:
    """The shadowed fraction times the falloff, from a grid of viewpoints to a grid of cells."""

    method = "fft"

    def __init__(
        self, x: _Axis, y: _Axis, cells: Floats, kernels: Floats, viewpoints: Floats, single: bool
    ) -> None:
        self._x, self._y, self._allows_single = x, y, single
        padded = np.zeros((y.length, len(kernels), x.length))
        rows, columns = y.offsets % y.length, x.offsets % x.length
        padded[rows[:, None], :, columns] = kernels.transpose(1, 2, 0)
        spectrum = fft.rfft2(padded, axes=(0, 2))
        spectrum = spectrum.reshape(y.oversampling, -1, 1, *spectrum.shape[1:])
        self._double = _Factors(
            np.ascontiguousarray(cells.transpose(1, 0, 2))[:, None],
            spectrum,
            spectrum.conj(),
            np.ascontiguousarray(viewpoints.transpose(2, 1, 0))[:, :, None],
            x.reading,
            y.reading,
            x.reading.T.tocsr(),
            y.reading.T.tocsr(),
        )
        self._single: _Factors | None = None

    def _factors(self, images: Floats) -> _Factors:
        if images.dtype != np.float32 or not self._allows_single:
            return self._double
        if self._single is None:
            parts = vars(self._double).values()
            self._single = _Factors(
                *(part.astype(np.complex64 if part.dtype == complex else "f4") for part in parts)
            )
        return self._single

    def forward(self, images: Floats) -> Floats:
        """From [batch, cell rows, columns] to [batch, viewpoint rows, columns]."""
        x, y, factors = self._x, self._y, self._factors(images)
        weights = factors.cell_weights
        lattice = np.zeros((y.cells, len(images), weights.shape[2], x.length), weights.dtype)
        on_cells = lattice[..., : x.cells * x.oversampling : x.oversampling]
        np.multiply(images.transpose(1, 0, 2)[:, :, None], weights, out=on_cells)
        # Zeros between the rows would only repeat the spectrum, which broadcasting does.
        spectrum = fft.fft(fft.rfft(lattice), y.length // y.oversampling, axis=0)
        spectrum = (spectrum * factors.spectrum).reshape(y.length, *spectrum.shape[1:])
        rows = _mix_rows(factors.read_y, fft.ifft(spectrum, axis=0, overwrite_x=True))
        lattice = fft.irfft(rows, x.length, overwrite_x=True)
        read = (factors.read_x @ lattice.reshape(-1, x.length).T).reshape(-1, *lattice.shape[:3])
        result: Floats = np.einsum("xybg,xybg->byx", read, factors.viewpoint_weights)
        return result

    def adjoint(self, images: Floats) -> Floats:
        x, y, factors = self._x, self._y, self._factors(images)
        read = images.transpose(2, 1, 0)[..., None] * factors.viewpoint_weights
        lattice = (factors.spread_x @ read.reshape(len(read), -1)).T.reshape(*read.shape[1:], -1)
        rows = _mix_rows(factors.spread_y, fft.rfft(lattice))
        spectrum = fft.fft(rows, axis=0, overwrite_x=True)
        spectrum = spectrum.reshape(y.oversampling, -1, *rows.shape[1:])
        spectrum *= factors.conjugate
        rows = fft.ifft(spectrum.sum(axis=0), axis=0, overwrite_x=True)[: y.cells]
        on_cells = fft.irfft(rows, x.length)[..., : x.cells * x.oversampling : x.oversampling]
        result: Floats = np.einsum("ybgx,ybgx->byx", on_cells, factors.cell_weights)
        return result / y.oversampling


def _mix_rows(matrix: sparse.csr_array, spectra: Any) -> Any:
    real = np.ascontiguousarray(spectra).reshape(len(spectra), -1).view(matrix.dtype)
    return (matrix @ real).view(spectra.dtype).reshape(-1, *spectra.shape[1:])


def convolved(
    shadow: SlidingShadow, source: Grid, target: Grid, *, nodes: int, tolerance: float | None
) -> ConvolvedShadow | None:
    """The FFT form of a shadow, or None where it would be too large or lose precision.

    Where slides are not whole cells, the lattice has at least `nodes` across the target.
    `tolerance` is the falloff's relative error; None leaves the falloff out.
    """
    low, high = bounds(shadow.outline)
    x, y = (_axis(target.shape[1 - i], shadow.slides[i], low[i], high[i], nodes) for i in (0, 1))
    padded_cells = x.length * y.length / (x.oversampling * y.oversampling)
    if padded_cells > _MAX_PADDING * max(target.count, source.count, 10_000):
        return None
    covered = covered_boxes(shadow.outline, x.kernel_positions, y.kernel_positions)

    beta, depth = shadow.parallax, float(target.height_of(source.center))
    exponents, nearest, farthest = [], depth**2, depth**2
    for axis, viewpoints, pitch in zip(
        (x, y), lateral_positions(source, target), target.pitch, strict=True
    ):
        cells, t = np.arange(axis.cells) + 0.5, axis.kernel_positions + beta * viewpoints[0]
        # Measuring from the blocker's middle keeps the growing factor of t small.
        origin = t.mean() / (1 + beta)
        of_cell = (1 + 1 / beta) * (cells - origin) ** 2
        of_viewpoint = (1 + beta) * (viewpoints - origin) ** 2
        exponents.append(
            [pitch**2 * e for e in (of_cell, -((t - t.mean()) ** 2) / beta, of_viewpoint)]
        )
        apart = viewpoints.min() - axis.cells, -viewpoints.max()
        nearest += (pitch * max(*apart, 0)) ** 2
        farthest += (pitch * min(apart)) ** 2

    fit: tuple[Floats, Floats] | None = np.ones(1), np.zeros(1)
    if tolerance is not None:
        window = [axis.cells + np.ptp(s) for axis, s in zip((x, y), shadow.slides, strict=True)]
        share = covered.sum() / (x.oversampling * y.oversampling * math.prod(window))
        tolerance *= tightening(float(share))
        fit = gaussians(math.sqrt(nearest), math.sqrt(farthest), tolerance)
    if fit is None:
        return None
    weights, rates = fit
    lowest = sum(e.min() for pair in exponents for e in pair) + depth**2
    log_range = (np.log(weights * farthest**2) - rates * lowest).max()
    if log_range > math.log(_DOUBLE_RANGE):
        return None
    cells, kernels, viewpoints = (
        np.exp(-np.outer(rates, down - down.min()))[:, :, None]
        * np.exp(-np.outer(rates, across - across.min()))[:, None]
        for across, down in zip(*exponents, strict=True)
    )
    kernels *= covered * (weights * np.exp(-rates * lowest))[:, None, None]
    return ConvolvedShadow(x, y, cells, kernels, viewpoints, log_range < math.log(_SINGLE_RANGE))
