"""The light that a sliding shadow removes, as a short sum of products Down · F · Across.

How much of a cell is covered depends on one offset across and one down, and so does the falloff.
Both functions have low rank: a mask's is at most its number of rows. Unlike a convolution, this
needs no lattice, so the shadow may slide by any fraction of a cell.
"""

import math
from functools import cached_property

import numpy as np

from nlossim._support.arrays import Floats, Integers
from nlossim.analytic.accuracy import Accuracy, tightening
from nlossim.analytic.coverage import bounds, covered_boxes
from nlossim.analytic.edges import Edges
from nlossim.analytic.falloff import separated
from nlossim.analytic.grids import Grid
from nlossim.analytic.planes import SlidingShadow, lateral_positions

_MAX_KNOT_PAIRS = 2_000_000
_MAX_FACTOR_ENTRIES = 30_000_000
_SPARE_TERMS = 12
_TILE, _WORTH_TILING = 16, 0.8
# Up to this size BLAS multiplies in place, on one thread. A little above it, it is far slower.
_SMALL_PRODUCT, _MOST_PIECES = 10**6, 4


def _bands(factor: Floats) -> list[tuple[slice, slice]]:
    """Ranges of a factor's outputs, each with the range of inputs that reach it."""
    reaches, bands, area = np.asarray(factor.any(axis=2)), [], 0
    for start in range(0, factor.shape[1], _TILE):
        tile = reaches[:, start : start + _TILE]
        if len(inputs := np.flatnonzero(tile.any(axis=1))):
            bands.append((slice(inputs[0], inputs[-1] + 1), slice(start, start + _TILE)))
            area += tile[bands[-1][0]].size
    return bands if area < _WORTH_TILING * reaches.size else [(slice(0, len(factor)), slice(None))]


def _product(left: Floats, right: Floats) -> Floats:
    pieces = math.ceil(len(left) * right.size / _SMALL_PRODUCT)
    step = -(-len(left) // pieces) if pieces <= _MOST_PIECES else len(left)
    product = np.empty((len(left), right.shape[1]), np.float32)
    for first in range(0, len(left), step):
        np.matmul(left[first : first + step], right, out=product[first : first + step])
    return product


class _Products:
    """Σ downᵀ · image · across over the terms of factors [inputs, outputs, terms].

    A small shadow makes the factors banded, so only tiles along the band are kept.
    """

    def __init__(self, across: Floats, down: Floats) -> None:
        self._shape, self._terms = (down.shape[1], across.shape[1]), across.shape[2]
        self._across = [(i, o, across[i, o].transpose(0, 2, 1).copy()) for i, o in _bands(across)]
        self._down = [(i, o, down[i, o].transpose(1, 0, 2).copy()) for i, o in _bands(down)]

    def __call__(self, images: Floats) -> Floats:
        results = np.zeros((len(images), *self._shape), np.float32)
        # One image at a time keeps the product in between within the processor's cache.
        for image, result in zip(images.astype(np.float32, copy=False), results, strict=True):
            for columns_in, columns_out, across in self._across:
                width = across.shape[2]
                between = _product(image[:, columns_in], across.reshape(len(across), -1))
                for rows_in, rows_out, down in self._down:
                    band = between[rows_in].reshape(-1, width)
                    result[rows_out, columns_out] = down.reshape(len(down), -1) @ band
        return results


class SeparableShadow:
    """The shadowed fraction times the falloff, in single precision."""

    method = "separable"

    def __init__(self, across: Floats, down: Floats) -> None:
        self._factors, self.terms = (across, down), across.shape[2]

    @cached_property
    def _to_viewpoints(self) -> _Products:
        return _Products(*self._factors)

    @cached_property
    def _to_cells(self) -> _Products:
        return _Products(*(factor.transpose(1, 0, 2) for factor in self._factors))

    def forward(self, images: Floats) -> Floats:
        """From [batch, cell rows, columns] to [batch, viewpoint rows, columns]."""
        return self._to_viewpoints(images)

    def adjoint(self, images: Floats) -> Floats:
        return self._to_cells(images)


class _Knots:
    """Positions along one axis between which the covered fraction is linear, or nearly so."""

    def __init__(self, outline: Edges, axis: int, wanted: Floats, per_cell: int) -> None:
        low, high = (end[axis] for end in bounds(outline))
        low, high = np.clip([low - 0.5, high + 0.5], wanted.min(), wanted.max())
        upright = outline[outline.upright]
        corners = np.unique(np.append(upright.start[axis], upright.end[axis]).round(9))
        knots = np.concatenate([[low, high], corners - 0.5, corners + 0.5]).clip(low, high)
        even = low + np.arange(math.ceil((high - low) * per_cell) + 1) / per_cell
        if len(knots) > 2 * len(even):
            knots = even
        elif not outline.upright.all():
            knots = np.append(knots, even)
        self.positions = np.unique(knots.round(9))
        self.extent = float(high - low)

        place = np.interp(wanted, self.positions, np.arange(len(self.positions)))
        self._below = place.astype(np.intp)
        self._beyond = place - self._below
        below, beyond, count = self._below.ravel(), self._beyond.ravel(), len(self.positions)
        uses = (
            np.bincount(below, 1 - beyond, count) + np.bincount(below + 1, beyond, count + 1)[:-1]
        )
        self.weights = uses / wanted.size

    def read(self, table: Floats) -> Floats:
        """Values [knots, terms] at the wanted positions: [cells, viewpoints, terms]."""
        values: Floats = np.diff(table, axis=0, append=0).astype("f4").take(self._below, axis=0)
        values *= self._beyond.astype("f4")[..., None]
        values += table.astype("f4").take(self._below, axis=0)
        return values


def _decomposed(covered: Floats, x: _Knots, y: _Knots, rank: int) -> tuple[Floats, Floats, Floats]:
    """Leading factors [knots, terms] across and down, and each term's mean square.

    This is a randomised singular value decomposition (Halko, Martinsson and Tropp, 2011).
    """
    root = np.sqrt(y.weights)[:, None]
    weighted = root * covered
    sketch = np.random.default_rng(0).standard_normal((covered.shape[1], min(rank, *covered.shape)))
    basis = np.linalg.qr(weighted @ (np.sqrt(x.weights)[:, None] * sketch))[0]
    across = weighted.T @ basis
    powers, turn = np.linalg.eigh(across.T * x.weights @ across)
    order = np.flatnonzero(powers > 1e-13 * max(powers[-1], 1e-6))[::-1]
    across, powers = across @ turn[:, order], powers[order]
    return across, covered @ (x.weights[:, None] * across) / powers, powers


def _needed(
    shadow: Floats, falloff: Floats, spare: float, tolerance: float
) -> tuple[Integers, Integers]:
    """The pairs of terms to keep, given their mean squares, so as to lose at most `spare`."""
    powers = np.outer(shadow, falloff)
    ascending = np.sort(powers, axis=None)
    lost = ascending[np.cumsum(ascending) <= spare].max(initial=0)
    # Errors in the shadow's broad terms add up over a pattern, where fine ones cancel.
    broad = np.outer(shadow / shadow[:1], np.sqrt(falloff)) > tolerance
    of_shadow, of_falloff = np.nonzero((powers > lost) | broad)
    return of_shadow, of_falloff


def offsets_in_shadow(shadow: SlidingShadow, target: Grid) -> list[Floats]:
    """Where each cell's centre lies in the outline, across and down: [cells, viewpoints] each."""
    counts = target.shape[::-1]
    return [np.arange(counts[axis])[:, None] + 0.5 - shadow.slides[axis] for axis in (0, 1)]


def separated_falloff(
    source: Grid, target: Grid, tolerance: float, share: float
) -> tuple[Floats, Floats, Floats]:
    """Factors [cells, viewpoints, terms] across and down, and the strength of each term."""
    across, down = (
        pitch * (np.arange(count)[:, None] + 0.5 - viewpoints)
        for pitch, count, viewpoints in zip(
            target.pitch, target.shape[::-1], lateral_positions(source, target), strict=True
        )
    )
    depth = float(target.height_of(source.center))
    return separated(across, down, depth, tolerance * tightening(share) / 10)


def separable(
    shadow: SlidingShadow, source: Grid, target: Grid, accuracy: Accuracy, budget: float = math.inf
) -> SeparableShadow | None:
    """The separable form of a shadow; None if a product would take over `budget` operations."""
    (rows, columns), (down_points, across_points) = target.shape, source.shape
    per_term = 2 * rows * across_points * (columns + down_points)
    entries = columns * across_points + rows * down_points
    most = int(min(budget / per_term, _MAX_FACTOR_ENTRIES / entries))
    x, y = (
        _Knots(shadow.outline, axis, offsets, accuracy.knots_per_cell)
        for axis, offsets in enumerate(offsets_in_shadow(shadow, target))
    )
    if not most or len(x.positions) * len(y.positions) > _MAX_KNOT_PAIRS:
        return None
    covered = covered_boxes(shadow.outline, x.positions, y.positions)
    share = float(y.weights @ covered @ x.weights)
    rank = min(most, math.ceil(2 * min(x.extent, y.extent))) + _SPARE_TERMS
    across, down, powers = _decomposed(covered, x, y, rank)
    missed = y.weights @ covered**2 @ x.weights - powers.sum()
    lit = float(y.weights @ (1 - covered) ** 2 @ x.weights)
    spare = accuracy.entries**2 * max(lit, 1e-6) - missed

    tolerance = accuracy.falloff * tightening(share)
    *fading, strengths = separated_falloff(source, target, accuracy.falloff, share)
    of_shadow, of_falloff = _needed(powers, strengths**2, spare, tolerance)
    if spare < 0 or len(of_shadow) > most:
        return None
    if not len(of_shadow):
        return SeparableShadow(*(np.zeros((*one.shape[:2], 1), "f4") for one in fading))
    return SeparableShadow(
        x.read(across[:, of_shadow]) * fading[0].astype("f4").take(of_falloff, axis=2),
        y.read(down[:, of_shadow]) * fading[1].astype("f4").take(of_falloff, axis=2),
    )
