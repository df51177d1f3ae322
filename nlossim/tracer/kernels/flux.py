"""Trace the flux at every point of the window, sharing all of a path but its first segment.

The *window* is the part of the visible wall that is scanned or photographed. The integral is
Eq. (T1) of docs/tracer.md, and its estimate is Eq. (T2).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from nlossim._support.arrays import Floats, Integers
from nlossim.tracer.forecast import Forecast
from nlossim.tracer.kernels.ends import Ends
from nlossim.tracer.kernels.importance import (
    Importance,
    ends_apart,
    ends_together,
    trace_importance,
)
from nlossim.tracer.kernels.instruments import Instruments
from nlossim.tracer.kernels.join import Join
from nlossim.tracer.kernels.join_kernel import Clamp
from nlossim.tracer.kernels.shared import VERTICES_PER_WALK, SharedVertices
from nlossim.tracer.kernels.vertices import POSITION
from nlossim.tracer.kernels.walks import extend
from nlossim.tracer.results import REPLICATES, relative_error

_FIRST_PASS = 16
_NEAR_WALKS = 4
# Short enough for float32 sums, and bounds memory whatever the tolerance.
_STRATA_AT_ONCE = 1024
_POINTS_AT_ONCE = 2**16
_WALKS_AT_ONCE = 2**17
_JOINS_AT_ONCE = 2**29
# Error falls as vertices^-0.75 at shadow edges and as vertices^-0.5 in walks.
_DIRECT_CONVERGENCE, _WALKED_CONVERGENCE = 0.72, 0.65
_LARGEST_GROWTH = 32


class FluxPasses(ABC):
    """Estimates in A's unit, for each *order*: a number of reflections, counted from the least."""

    is_empty: bool
    """Whether there is plainly no light."""
    _is_direct: bool
    """Whether no light comes by random walks, whose error falls more slowly."""

    @abstractmethod
    def _zeros(self) -> tuple[Floats, Floats]:
        """An `estimate` of darkness."""

    @abstractmethod
    def estimate(self, count: int, advance: Callable[[int], None]) -> tuple[Floats, Floats]:
        """Estimates [replicates or orders, colours, points], from `count` vertices a replicate."""

    @abstractmethod
    def first_bounce(self) -> Floats:
        """The light that meets only the visible wall, at each point."""

    def converge(self, tolerance: float, report: Callable[[float], None]) -> tuple[Floats, Floats]:
        """Trace ever larger passes until their blend meets the tolerance."""
        replicates, orders = self._zeros()
        count, traced, precision = _FIRST_PASS, 0, 0.0
        forecast = Forecast(tolerance, report)
        power = 2 * (_DIRECT_CONVERGENCE if self._is_direct else _WALKED_CONVERGENCE)
        while not self.is_empty:
            # Weights depend on a pass's size, never on its result, which would bias the blend.
            weight = count**power
            estimates = self.estimate(count, forecast.advance)
            traced, precision = traced + count, precision + weight
            if traced > count:
                for blend, estimate in zip((replicates, orders), estimates, strict=True):
                    blend += (estimate - blend) * (weight / precision)
            else:
                replicates, orders = estimates
            error = max(map(relative_error, replicates.swapaxes(0, 1)))
            # Darkness in a small pass may only mean that a narrow gate was missed.
            if not replicates.any() and count < _STRATA_AT_ONCE / 2:
                count *= _LARGEST_GROWTH
            elif error <= tolerance:
                break
            else:
                lacking = precision * (1.1 * (error / tolerance) ** 2 - 1)
                wanted = max(lacking ** (1 / power), _FIRST_PASS, traced / 4)
                forecast.expect(wanted, error)
                count = int(min(wanted, _LARGEST_GROWTH * traced))
        return replicates, orders


class FluxTracer(FluxPasses):
    """For paths that are the same for all points of the window, from their second vertex on.

    `tints` [rows, columns, colours] multiply a screen's pattern, so that its colours share their
    rays. They apply at a path's second vertex, and so need a room with no reflectors.
    """

    def __init__(
        self,
        instruments: Instruments,
        bounces: int,
        rng: np.random.Generator,
        tints: Floats | None = None,
    ) -> None:
        self._instruments, self._world, self._rng = instruments, instruments.world, rng
        layout = self._world.layout
        is_direct = layout.has_screen and not layout.reflectors
        self._steps = 0 if is_direct else bounces - layout.scene.acquisition.least_bounces
        self._tints, self._colours = tints, 1 if tints is None else tints.shape[2]
        self.window = instruments.wall_ends()
        firsts = range(0, len(self.window), _POINTS_AT_ONCE)
        parts = {first: self.window[first : first + _POINTS_AT_ONCE] for first in firsts}
        # The window itself may be on the device already.
        self._parts = parts if len(parts) > 1 else {0: self.window}
        # Spend about as long on a vertex's walks as on its joins.
        self._walks = int(np.clip(len(self.window) / 128 / max(self._steps, 1), 4, 32))
        self.shared = SharedVertices(instruments, self.window, self._pilot_importance)
        self.is_empty = self.shared.is_empty
        self._is_direct = self._steps <= 1 and not layout.reflectors

    def first_bounce(self) -> Floats:
        return self._instruments.first_bounce(self.window)[0]

    def _pilot_importance(self, vertices: Floats) -> Floats:
        importance = trace_importance(self._instruments, vertices, self._steps, 8, self._rng)
        total: Floats = importance.value.sum(axis=0)
        return total

    def shared_ends(self, strata: Integers, count: int, *, apart: bool) -> tuple[Ends, Integers]:
        """Half paths from the second vertex to the terminal, and the replicate of each."""
        vertices, area = self.shared.draw(strata, count, REPLICATES, self._rng)
        importance = trace_importance(
            self._instruments, vertices, self._steps, self._walks, self._rng
        )
        importance.value[:] *= area
        ends = (ends_apart if apart else ends_together)(vertices, importance)
        ends = self._instruments.with_shortest_paths(ends, strata, count)
        return ends, np.arange(len(ends)) // len(strata) % REPLICATES

    def _tinted(self, vertices: Floats, light: Floats) -> Floats:
        """`light` [n, orders] by way of second `vertices`, as [n, orders, colours]."""
        if self._tints is None:
            return light[..., None]
        row, column = self._world.layout.pixels_at(vertices[:, POSITION])
        tinted: Floats = light[..., None] * self._tints[row, column, None]
        return tinted

    def _zeros(self) -> tuple[Floats, Floats]:
        shape = self._colours, len(self.window)
        # Adding to the untouched pages of `np.zeros` would fault twice on each.
        return np.full((REPLICATES, *shape), 0.0), np.full((self._steps + 1, *shape), 0.0)

    def estimate(self, count: int, advance: Callable[[int], None]) -> tuple[Floats, Floats]:
        world, window, clamp = self._world, self.window, self.shared.clamp(self.window)
        replicates, orders = self._zeros()
        apart = self._instruments.gate is not None or not world.layout.is_matt
        size = int(np.clip(_JOINS_AT_ONCE // (REPLICATES * len(window)), 16, _STRATA_AT_ONCE))
        for first in range(0, count, size):
            strata = np.arange(first, min(first + size, count))
            ends, replicate = self.shared_ends(strata, count, apart=apart)
            weight = self._tinted(ends.vertices, ends.weight).reshape(len(ends), -1)
            used = np.flatnonzero(weight.any(axis=0))
            ends = Ends(ends.vertices, ends.direction, ends.length, weight[:, used])
            for start, points in self._parts.items() if len(used) else ():
                part = slice(start, start + _POINTS_AT_ONCE)
                limit = Clamp(clamp.caps, clamp.near[part])
                join = Join(self._instruments, points, ends, replicate, REPLICATES, clamp=limit)
                for column, tile, joined in join.tiles():
                    order, colour = divmod(used[column], self._colours)
                    replicates[:, colour, part][:, tile] += joined
                    orders[order, colour, part][tile] += joined.mean(axis=0, dtype=float)
            self._add_near_light(clamp, len(strata), count, replicates, orders)
            advance(len(strata))
        return replicates, orders

    def _add_near_light(
        self, clamp: Clamp, strata: int, count: int, replicates: Floats, orders: Floats
    ) -> None:
        """What the clamp took from the joins, by walks from the window points themselves."""
        world, near = self._world, np.flatnonzero(clamp.near)
        walks = math.ceil(strata / VERTICES_PER_WALK)
        size = max(1, _WALKS_AT_ONCE // (walks * REPLICATES))
        for first in range(0, len(near), size):
            points = np.repeat(near[first : first + size], REPLICATES)
            starts = self._instruments.anywhere_in_cells(self.window[points])
            starts = starts.scaled(strata / count)
            ends, parent = extend(
                world, starts, self._rng, forward=True, walks=walks, beyond=clamp.caps
            )
            importance = trace_importance(
                self._instruments, ends.vertices, self._steps, _NEAR_WALKS, self._rng
            )
            light = self._tinted(ends.vertices, self._detected(ends, importance).T)
            np.add.at(
                replicates.swapaxes(1, 2), (parent % REPLICATES, points[parent]), light.sum(axis=1)
            )
            np.add.at(np.moveaxis(orders, 2, 0), points[parent], light / REPLICATES)

    def _detected(self, ends: Ends, importance: Importance) -> Floats:
        """Complete half paths with the terminal's halves at the same vertices: [orders, n]."""
        brdf = [
            self._world.brdf_values(ends.vertices, ends.direction, d) for d in importance.direction
        ]
        light: Floats = ends.weight[:, 0].astype(float) * brdf * importance.value
        if (gate := self._instruments.gate) is not None:
            length = ends.length + importance.length
            light *= (length >= gate[0]) & (length < gate[1])
        return light
