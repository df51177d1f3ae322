"""Visibility times falloff, from points of the visible wall to cells of the hidden wall."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from nlossim._support import progress
from nlossim._support.arrays import Floats, Integers
from nlossim.analytic.accuracy import Accuracy, tightening
from nlossim.analytic.convolution import (
    ConvolvedShadow,
    convolution_cost,
    convolved,
    slides_by_whole_cells,
)
from nlossim.analytic.coverage import covered_runs
from nlossim.analytic.edges import Edges, spans
from nlossim.analytic.falloff import SmoothFalloff, falloff
from nlossim.analytic.grids import Grid
from nlossim.analytic.planes import SlidingShadow, overlapping, overlaps, sliding_shadows
from nlossim.analytic.runs import Block, SparseShadow, shadow_blocks
from nlossim.analytic.separable import SeparableShadow, separable
from nlossim.analytic.silhouettes import Blockers, Part
from nlossim.analytic.strips import in_strips

_PAIRS_AT_ONCE = 2**20
_SAMPLED_VIEWPOINTS = 32
_MOSTLY = 0.6
# How many times slower than an interpolated convolution the more accurate separable form may be.
# A lattice blunts the edges that run along it far more than the others.
_SLOWDOWN, _SLOWDOWN_IF_UPRIGHT = 3, 12


class Term(Protocol):
    """A linear map from images of the hidden wall's cells to images of the viewpoints."""

    def forward(self, images: Floats) -> Floats: ...

    def adjoint(self, images: Floats) -> Floats: ...


@dataclass(frozen=True)
class Light:
    """A sum of terms: the unobstructed light less what shadows remove, as in Eq. (A3)."""

    method: str
    added: tuple[Term, ...]
    removed: tuple[Term, ...] = ()

    def forward(self, images: Floats) -> Floats:
        added = sum(term.forward(images) for term in self.added)
        return np.asarray(added - sum(term.forward(images) for term in self.removed))

    def adjoint(self, images: Floats) -> Floats:
        added = sum(term.adjoint(images) for term in self.added)
        return np.asarray(added - sum(term.adjoint(images) for term in self.removed))


class Sightlines:
    """visible(w, x) / |w − x|⁴ for the points w of `source`, averaged over cells of `target`."""

    def __init__(self, source: Grid, target: Grid, parts: Iterable[Part], refine: int) -> None:
        self.source, self.target = source, target
        self.blockers = Blockers(parts, target, source.corners, refine)

    @cached_property
    def smooth(self) -> SmoothFalloff | None:
        return SmoothFalloff.between(self.source, self.target)

    @cached_property
    def sliding(self) -> list[SlidingShadow] | None:
        return sliding_shadows(self.source, self.blockers)

    @cached_property
    def overlapping(self) -> Integers:
        return overlapping(self.sliding or [], self.source, self.target)

    def by_sliding(self, accuracy: Accuracy, method: str = "auto") -> Light | None:
        """The fast form for sliding shadows or none at all; None if it does not apply."""
        if self.sliding is None or self.smooth is None:
            return None
        shadows = []
        for shadow in self.sliding:
            if (term := self._slid(shadow, accuracy, method)) is None:
                return None
            shadows.append(term)
        name = "+".join(sorted({term.method for term in shadows})) or "low-rank"
        if not len(self.overlapping):
            return Light(name, (self.smooth,), tuple(shadows))
        outlines = overlaps(self.sliding, self.overlapping, self.source, self.target)
        blocks = shadow_blocks(outlines, self.source, self.target, accuracy.falloff)
        counted_twice = SparseShadow(blocks, self.source, self.target)
        return Light(f"{name}+sparse", (self.smooth, counted_twice), tuple(shadows))

    def quickened(self, light: Light, accuracy: Accuracy) -> Light:
        """A result of `by_sliding`, with its masks in strips where that is quicker."""

        def quicker(shadow: SlidingShadow, term: Term) -> Term:
            if not isinstance(term, SeparableShadow):
                return term
            return in_strips(shadow, self.source, self.target, accuracy, term.terms) or term

        return replace(light, removed=tuple(map(quicker, self.sliding or [], light.removed)))

    def _slid(
        self, shadow: SlidingShadow, accuracy: Accuracy, method: str
    ) -> ConvolvedShadow | SeparableShadow | None:
        geometry = shadow, self.source, self.target

        def by_fft() -> ConvolvedShadow | None:
            return convolved(*geometry, nodes=accuracy.nodes, tolerance=accuracy.falloff)

        if method != "auto":
            return by_fft() if method == "fft" else separable(*geometry, accuracy)
        if slides_by_whole_cells(shadow):
            return by_fft() or separable(*geometry, accuracy)
        slowdown = _SLOWDOWN_IF_UPRIGHT if shadow.outline.upright.all() else _SLOWDOWN
        budget = slowdown * convolution_cost(self.target, accuracy.nodes)
        return separable(*geometry, accuracy, budget) or by_fft() or separable(*geometry, accuracy)

    def by_runs(self, accuracy: Accuracy, *, once: bool = False) -> Light | None:
        """The form for any shadow. With `once` nothing is stored, and it can be used once."""
        if self.smooth is None:
            return None
        blocks = self._blocks(self._outlines(), accuracy)
        shadow = SparseShadow(blocks, self.source, self.target, once=once)
        return Light("sparse", (self.smooth,), (shadow,))

    def sparse_entries(self, accuracy: Accuracy) -> float:
        """About how many entries `by_runs` would store."""
        blocks = self._blocks([self._sample], accuracy)
        return float(
            sum(matrix.nnz for _, matrix in blocks) * self.source.count / len(self._sample[0])
        )

    @cached_property
    def _sample(self) -> tuple[Integers, Edges]:
        golden = np.arange(_SAMPLED_VIEWPOINTS) * (np.sqrt(5) - 1) / 2 % 1
        rows = np.arange(_SAMPLED_VIEWPOINTS) * self.source.shape[0] // _SAMPLED_VIEWPOINTS
        batch = rows * self.source.shape[1] + (golden * self.source.shape[1]).astype(int)
        return batch, self.blockers.outlines(self.source.points[batch])

    @cached_property
    def shadowed_share(self) -> float:
        runs = covered_runs(self._sample[1], self.target.shape)
        covered = runs.fraction @ (runs.stop - runs.start)
        return float(covered / (_SAMPLED_VIEWPOINTS * self.target.count))

    @property
    def is_mostly_shadowed(self) -> bool:
        return self.shadowed_share > _MOSTLY

    def _blocks(
        self, outlines: Iterable[tuple[Integers, Edges]], accuracy: Accuracy
    ) -> Iterator[Block]:
        tolerance = accuracy.falloff * tightening(self.shadowed_share)
        return shadow_blocks(outlines, self.source, self.target, tolerance)

    def _outlines(self) -> Iterator[tuple[Integers, Edges]]:
        with progress.task("Casting shadows") as update:
            for batch in self.blockers.batches(self.source.count):
                points = self.source.points[batch]
                yield np.arange(batch.start, batch.stop), self.blockers.outlines(points)
                update(batch.stop / self.source.count)

    def dense(
        self, cells: Integers, points: Floats | None = None
    ) -> Iterator[tuple[slice, Floats]]:
        """Every value for sorted, distinct `cells`, in blocks [viewpoints, cells].

        The viewpoints are the source's own, or other `points` on it.
        """
        points = self.source.points if points is None else points
        centers, columns = self.target.points[cells], self.target.shape[1]
        rows = int(cells[0]) // columns, int(cells[-1]) // columns + 1
        for batch in self.blockers.batches(len(points), _PAIRS_AT_ONCE // len(cells)):
            values = falloff(points[batch], centers)
            runs = covered_runs(self.blockers.outlines(points[batch], rows), self.target.shape)
            ends = (np.searchsorted(cells, runs.row * columns + e) for e in (runs.start, runs.stop))
            run, cell = spans(*ends)
            values[runs.owner[run], cell] *= 1 - runs.fraction[run]
            yield batch, values
