"""Draw the paths of a transient: the same as for the flux or a column of A, with their lengths.

For each pass, a `Paths` draws vertices and traces their returns once. They are then joined to one
`Slab` of scan points after another, whose tallies alone know of bins. Together they
evaluate Eq. (T6) of docs/tracer.md.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from nlossim._support.arrays import Floats, Integers
from nlossim.scene import Scene
from nlossim.tracer.charts import Chart
from nlossim.tracer.clock import PHASES, Clock
from nlossim.tracer.kernels.ends import Ends
from nlossim.tracer.kernels.flux import FluxTracer
from nlossim.tracer.kernels.join_kernel import Clamp
from nlossim.tracer.kernels.laser import LaserAndSpad
from nlossim.tracer.kernels.returns import Branches, pixels_of, trace_branches, trace_returns
from nlossim.tracer.kernels.shared import VERTICES_PER_WALK, SharedVertices
from nlossim.tracer.kernels.timed_join import TimedJoin, join_pairs
from nlossim.tracer.kernels.vertices import POSITION, SURFACE
from nlossim.tracer.kernels.walks import extend
from nlossim.tracer.kernels.world import World
from nlossim.tracer.layout import HIDDEN, VISIBLE, Layout
from nlossim.tracer.results import REPLICATES
from nlossim.tracer.sequences import GOLDEN
from nlossim.tracer.tally import Returns, Slab, Tally

_VERTICES_PER_PIXEL_WALK = 4
_NEAR_WALKS, _FEWEST_WALKS, _WALKS_A_CELL = 4, 8, 4
_WAYS_AT_ONCE, _WAYS_A_PASS = 2**19, 2**23
_JOINS_AT_ONCE = 2**23
# Short enough for float32 sums.
_LARGEST_PASS = 2048

# Adds its part of a pass's paths to a slab.
Share = Callable[[Slab], None]


class Paths(ABC):
    """Light in A's unit, for each order: a number of reflections, counted from two."""

    power = 1.25
    """The squared error falls about as this power of the vertices."""

    def __init__(
        self, scene: Scene, pattern: Floats, bounces: int, rng: np.random.Generator
    ) -> None:
        laser, spad = scene.laser_scan.laser, scene.laser_scan.spad
        assert spad.timing is not None
        self.clock = Clock(spad.timing, laser.period_ns, spad.gate_ns)
        self.pixels, self.orders = math.prod(spad.pixels or (1,)), bounces - 1
        self._world, self._rng, self._steps = World(Layout(scene), pattern), rng, bounces - 2
        self._instruments = LaserAndSpad(self._world, rng)
        # The tally applies the gate, and so the joins need not.
        self._instruments.gate = None
        self.window = self._instruments.wall_ends()
        self._cell = PHASES * self.clock.step
        # Spend about as long on a vertex's walks as on its joins.
        fewest = max(32, _FEWEST_WALKS * self.pixels)
        walks = min(max(len(self.window) * self.pixels**0.5 / 80, fewest), 1024)
        if self._instruments.is_bare:
            view = 2 * spad.half_angle * math.dist(spad.position, spad.look_at)
            walks = min(walks, _FEWEST_WALKS * self.pixels + _WALKS_A_CELL * view / self._cell)
        self._walks = int(walks)
        self._ways = 1 + self._steps * self._walks
        self.largest_pass = int(np.clip(_WAYS_A_PASS / REPLICATES / self._ways, 1, _LARGEST_PASS))

    @property
    @abstractmethod
    def is_empty(self) -> bool:
        """Whether there is plainly no light."""

    @abstractmethod
    def draw(self, count: int) -> list[Share]:
        """The paths of a pass, with `count` vertices in each replicate."""

    def _branches(self, vertices: Floats, weight: Floats, *, straight: bool) -> list[Branches]:
        """With `straight`, the ways include that from a vertex straight to the SPAD."""

        def trace(part: slice) -> tuple[Returns, Floats]:
            returns, leaving = trace_returns(
                self._instruments, vertices[part], self._steps, self._walks, self._rng
            )
            returns.weight[:] *= weight[part, None]
            returns.weight[:, 0] *= straight
            return returns, leaving

        return trace_branches(self._instruments, vertices, trace, self._ways, self._cell, self._rng)

    def _join(self, branches: Branches, clamp: Clamp | None, slab: Slab) -> None:
        """Join `branches` to the scan points. Their returns are the same for all points."""
        branches, starts = branches.of(slab.replicates)
        if not len(branches):
            return
        window, ends, returns = self.window[slab.points], branches.ends, branches.returns
        limit = clamp and Clamp(clamp.caps, clamp.near[slab.points])
        if returns.weight.shape[1] == 1:
            whole = replace(ends.scaled(returns.weight), length=ends.length + returns.length[:, 0])
            lone = TimedJoin(self._instruments, window, whole, limit)
            lone.tally(starts, returns, self.clock, slab.tallies)
            return
        rounds = math.ceil(len(ends) * len(window) / _JOINS_AT_ONCE)
        for cuts in pairwise(starts[:-1] + np.outer(range(rounds + 1), np.diff(starts)) // rounds):
            owns = [np.arange(*edges) for edges in zip(*cuts, strict=True)]
            if len(some := np.concatenate(owns)):
                halves = TimedJoin(self._instruments, window, ends[some], limit).half_paths()
                edges = np.cumsum([len(own) for own in owns[:-1]], dtype=int)
                light, length = (np.split(half, edges) for half in halves)
                list(
                    slab.map(
                        Tally.add_shared, slab.tallies, light, length, (returns[o] for o in owns)
                    )
                )

    def _walks_from(self, slab: Slab, walks: int, clamp: Clamp) -> tuple[Ends, Integers]:
        """What the clamp takes from the joins: ends, and the slab's row that each belongs to."""
        rows = np.flatnonzero(np.tile(clamp.near[slab.points], len(slab.tallies)))
        starts = self.window[slab.points[rows % len(slab.points)]]
        ends, parent = extend(
            self._world, starts, self._rng, forward=True, walks=walks, beyond=clamp.caps
        )
        return ends, rows[parent]


class RoomPaths(Paths):
    """All paths of a room, through second vertices that the scan points share."""

    def __init__(
        self, scene: Scene, pattern: Floats, bounces: int, rng: np.random.Generator
    ) -> None:
        super().__init__(scene, pattern, bounces, rng)
        self._shared = FluxTracer(self._instruments, bounces, rng).shared
        if not self.is_empty:
            self._clamp = self._shared.clamp(self.window)

    @property
    def is_empty(self) -> bool:
        return self._shared.is_empty

    def first_bounce(self) -> Floats:
        """The light that meets only the visible wall, [scan points, SPAD pixels]."""
        spad, layout = self._world.layout.scene.laser_scan.spad, self._world.layout
        light = np.zeros((len(self.window), math.prod(spad.pixels or (1,))))
        toward = layout.place(spad.position) - self.window.vertices[:, POSITION]
        pixel = pixels_of(self._instruments, toward)
        light[np.arange(len(light)), pixel] = self._instruments.first_bounce(self.window)[0]
        return light

    def draw(self, count: int) -> list[Share]:
        strata = np.arange(count)
        vertices, area = self._shared.draw(strata, count, REPLICATES, self._rng)
        # A narrow field of view could slip between shared vertices, so it finds its own.
        parts = self._branches(vertices, area, straight=False)
        if not self._instruments.is_bare:
            seen = self._instruments.seen_ends(strata, count, REPLICATES)
            pixel = pixels_of(self._instruments, seen.direction)[:, None]
            ones = np.ones(pixel.shape, np.float32)
            way, replicate = (
                Returns(ones, 0 * ones, pixel, 0 * pixel),
                np.arange(len(seen)) // count,
            )
            parts.append(Branches(seen, way, replicate)[seen.carries_light])
        joins: list[Share] = [partial(self._join, part, self._clamp) for part in parts]
        return [*joins, partial(self._walk, count)] if self._clamp.near.any() else joins

    def _walk(self, count: int, slab: Slab) -> None:
        walks = math.ceil(count / VERTICES_PER_WALK)
        lanes = len(slab.points) * len(slab.tallies) * (1 + self._steps * _NEAR_WALKS)
        for some in np.array_split(
            np.arange(walks), min(walks, math.ceil(walks * lanes / _WAYS_AT_ONCE))
        ):
            ends, row = self._walks_from(slab, len(some), self._clamp)
            if not len(ends):
                continue
            returns, leaving = trace_returns(
                self._instruments, ends.vertices, self._steps, _NEAR_WALKS, self._rng
            )
            end, way = np.nonzero(returns.weight)
            returns.weight[end, way] *= self._world.brdf_values(
                ends.vertices[end], ends.direction[end], leaving[end, way]
            )
            slab.add_paths(row, ends.weight[:, 0] * len(some) / walks, ends.length, returns)


class PixelPaths(Paths):
    """The paths that touch the hidden wall exactly once, in its pixel `column`: a column of A.

    Light that meets other surfaces first is found by walks back from the pixel, and where those
    come close to the scan points, by walks from there.
    """

    def __init__(self, scene: Scene, bounces: int, rng: np.random.Generator) -> None:
        super().__init__(scene, np.zeros((1, 1)), bounces, rng)
        self.column = 0
        others = SharedVertices(self._instruments, self.window, lambda at: np.ones(len(at)))
        self._clamp = None if others.is_empty else others.clamp(self.window)

    @property
    def is_empty(self) -> bool:
        return False

    def choose(self, column: int) -> None:
        self._world.resume()
        self.column = column

    def draw(self, count: int) -> list[Share]:
        layout, rng, strata = self._world.layout, self._rng, np.arange(count)
        hidden = layout.scene.hidden_wall
        row, column = divmod(self.column, hidden.pixels[1])
        down = (row + (strata + rng.random((REPLICATES, count))) / count) / hidden.pixels[0]
        across = (column + (strata * GOLDEN + rng.random((REPLICATES, 1))) % 1) / hidden.pixels[1]
        chart = Chart(HIDDEN, layout.surfaces[HIDDEN], 1)
        vertices = self._world.vertices_at(HIDDEN, *chart.at(down.ravel(), across.ravel()))
        areas = np.full(len(vertices), hidden.pixel_area / count)
        shares: list[Share] = []
        for pixel in self._branches(vertices, areas, straight=True):
            shares.append(partial(self._join, pixel, None))
            if self._clamp is not None:
                shares += [partial(self._join, part, self._clamp) for part in self._back(pixel)]
                shares += [partial(self._walk, pixel, self._clamp)] * bool(self._clamp.near.any())
        return shares

    def _back(self, pixel: Branches) -> Iterator[Branches]:
        """Second vertices, by walks from the pixel of one bounce, of two, and so on."""
        ends, owner = pixel.ends, np.arange(len(pixel))
        for before in range(1, self._steps + 1):
            ends, parent = extend(self._world, ends, self._rng, forward=False)
            owner = owner[parent]
            ways = pixel.returns[owner].within(self._steps - before)
            useful = ways.weight.any(axis=1) & (ends.vertices[:, SURFACE] != VISIBLE)
            yield Branches(ends, ways, pixel.replicate[owner])[useful]

    def _walk(self, pixel: Branches, clamp: Clamp, slab: Slab) -> None:
        """Each walk from a scan point is joined to one of the pixel's ends, drawn at random."""
        pixel, starts = pixel.of(slab.replicates)
        counts, points = np.diff(starts), len(slab.points)
        walks = math.ceil(counts.max() / _VERTICES_PER_PIXEL_WALK)
        ends, row = self._walks_from(slab, walks, clamp)
        for before in range(1, self._steps + 1):
            if before > 1:
                ends, parent = extend(self._world, ends, self._rng, forward=True)
                row = row[parent]
            choices = counts[row // points]
            chosen = starts[row // points] + (self._rng.random(len(row)) * choices).astype(int)
            useful, size = np.flatnonzero(choices), max(1, _WAYS_AT_ONCE // self._ways)
            for first in range(0, len(useful), size):
                part = useful[first : first + size]
                some = pixel[chosen[part]]
                light, length = join_pairs(self._world, ends[part], some.ends)
                ways = some.returns.within(self._steps - before)
                slab.add_paths(row[part], light * choices[part], length, ways)
