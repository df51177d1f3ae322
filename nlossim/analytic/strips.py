"""The light that a sliding mask removes, one strip of the mask at a time.

A shadow whose edges all run along the rows or the columns is a stack of strips, and within a strip
it does not change from top to bottom. So each strip is a term Down · F · Across, as in the
separable form. But from any viewpoint a strip falls on only a few rows of cells, which makes Down
sparse, and most rows of F never meet it. Nothing of the shadow is truncated.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from nlossim._support.arrays import Floats
from nlossim.analytic.accuracy import Accuracy
from nlossim.analytic.grids import Grid
from nlossim.analytic.planes import SlidingShadow
from nlossim.analytic.separable import SeparableShadow, offsets_in_shadow, separated_falloff

# A band has as many strips as keep the product of F and Across within the processor's cache.
_ENTRIES_AT_ONCE = 150_000
# A strip's term costs a third of a separable one, but its sparse product has a fixed cost.
_BREAK_EVEN, _FEWEST_STRIPS = 2.5, 8
# The falloff is all that is approximated, so it may use more of the 0.1% that A is promised to.
_ALLOWANCE = 1.3


class _Band(NamedTuple):
    """Some neighbouring strips, and the `rows` of cells that they can fall on."""

    rows: slice
    across: Floats
    """[cell columns, terms × viewpoint columns]"""
    down: sparse.csr_array
    """[viewpoint rows, `rows` × terms]"""
    up: sparse.csr_array
    """Its transpose."""


class StripShadow:
    """The shadowed fraction times the falloff, in single precision.

    The falloff's faintest terms are in `rest`, which takes the shadow as uniformly grey.
    """

    def __init__(self, bands: list[_Band], rest: SeparableShadow) -> None:
        self._bands, self._rest = bands, rest

    def forward(self, images: Floats) -> Floats:
        """From [batch, cell rows, columns] to [batch, viewpoint rows, columns]."""
        results = self._rest.forward(images)
        for image, result in zip(images.astype(np.float32, copy=False), results, strict=True):
            for rows, across, down, _ in self._bands:
                result += down @ (image[rows] @ across).reshape(-1, result.shape[1])
        return results

    def adjoint(self, images: Floats) -> Floats:
        results = self._rest.adjoint(images)
        for image, result in zip(images.astype(np.float32, copy=False), results, strict=True):
            for rows, across, _, up in self._bands:
                result[rows] += (up @ image).reshape(-1, across.shape[1]) @ across.T
        return results


def _strips(shadow: SlidingShadow, down: Floats) -> Floats:
    """The top and bottom [2, strips] of the strips that the offsets `down` can reach."""
    lines = np.unique(np.append(shadow.outline.start[1], shadow.outline.end[1]).round(9))
    reached = (lines[1:] > down.min() - 0.5) & (lines[:-1] < down.max() + 0.5)
    return np.array([lines[:-1], lines[1:]])[:, reached]


def _widths(shadow: SlidingShadow, middle: float, across: Floats) -> Floats:
    """How much of a cell's width the strip at this height covers, at each offset `across`."""
    outline = shadow.outline
    crossing = outline[(outline.start[1] < middle) != (outline.end[1] < middle)]
    signs = crossing.weight * np.sign(crossing.end[1] - crossing.start[1])
    order = np.argsort(crossing.start[0])
    places, inside = crossing.start[0][order], np.abs(np.cumsum(signs[order]))
    if not len(places):
        return np.zeros(across.shape)
    covered = np.append(0, np.cumsum(inside[:-1] * np.diff(places)))
    right, left = (np.interp(across + side, places, covered) for side in (0.5, -0.5))
    return np.asarray(right - left)


def in_strips(
    shadow: SlidingShadow, source: Grid, target: Grid, accuracy: Accuracy, terms: int
) -> StripShadow | None:
    """The form in strips; None unless it is clearly quicker than so many separable `terms`."""
    x, y = offsets_in_shadow(shadow, target)
    outline = shadow.outline
    is_level = np.abs(outline.end[1] - outline.start[1]) < 1e-8
    edges = _strips(shadow, y)
    if not (outline.upright | is_level).all() or not _FEWEST_STRIPS <= edges.shape[1] <= terms:
        return None

    def heights(strips: Floats) -> Floats:
        """How much of a cell's height each strip covers, [cell rows, viewpoint rows, strips]."""
        bottom, top = (np.clip(y[..., None] + side, *strips) for side in (0.5, -0.5))
        return np.asarray(bottom - top)

    widths = np.array([_widths(shadow, middle, x) for middle in edges.mean(axis=0)], np.float32)
    share = float(heights(edges).mean(axis=(0, 1)) @ widths.mean(axis=(1, 2)))
    across, down, strengths = separated_falloff(source, target, accuracy.falloff, share)
    # A term errs in `rest` by its strength times the shadow's deviation, √(share (1 − share)).
    errors = np.sqrt(share * np.cumsum(strengths[::-1] ** 2))
    kept = max(1, int(np.count_nonzero(errors > _ALLOWANCE * accuracy.entries)))
    if kept * edges.shape[1] > _BREAK_EVEN * terms:
        return None

    bands, size = [], max(1, _ENTRIES_AT_ONCE // (kept * len(y) * x.shape[1]))
    for first in range(0, edges.shape[1], size):
        covered = heights(edges[:, first : first + size])
        reached = np.flatnonzero(covered.any(axis=(1, 2)))
        if not len(reached):
            continue
        rows = slice(reached[0], reached[-1] + 1)
        left = np.einsum("yvs,yvt->vyst", covered[rows], down[rows, :, :kept])
        left = sparse.csr_array(left.reshape(len(left), -1).astype(np.float32))
        right = np.einsum("sxv,xvt->xstv", widths[first : first + size], across[..., :kept])
        bands.append(_Band(rows, right.reshape(len(x), -1).astype("f4"), left, left.T.tocsr()))
    faint = (np.pad(one[..., kept:], [(0, 0), (0, 0), (0, 1)]) for one in (share * across, down))
    return StripShadow(bands, SeparableShadow(*(one.astype(np.float32) for one in faint)))
