"""Choose the vertices that all window points share: the second vertex of a path."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from nlossim._support.arrays import Floats, Integers
from nlossim.tracer.charts import Chart
from nlossim.tracer.kernels.ends import Ends
from nlossim.tracer.kernels.instruments import Instruments
from nlossim.tracer.kernels.join import Join
from nlossim.tracer.kernels.join_kernel import Clamp
from nlossim.tracer.kernels.vertices import ALBEDO, NORMAL, POSITION
from nlossim.tracer.kernels.world import World
from nlossim.tracer.layout import HIDDEN, Surface
from nlossim.tracer.sequences import GOLDEN, hilbert_order

# A clamped point takes one walk of its own for this many shared vertices.
VERTICES_PER_WALK = 32
_PILOT_SIDE = 16
_PILOT_POINTS = 64
_CELLS_A_SIDE, _PLAIN_CELLS_A_SIDE = 96, 64
# Keeps the density positive where the pilot saw no light, so that the estimate is unbiased.
_DEFENSIVE_SHARE = 0.05


def _may_be_lit(surface: Surface, side: int, window: Floats) -> bool:
    corners = surface.local(window)
    if surface.plugin == "mesh":
        return True
    if surface.plugin == "sphere":
        # Its inside is lit only where it takes in some of the window's bounding box.
        nearest = np.clip(0, corners.min(axis=0), corners.max(axis=0))
        return side == 1 or bool(np.linalg.norm(nearest) < surface.half_size[0])
    return bool((side * corners[:, 2] > 0).any())


def lit_charts(world: World) -> list[Chart]:
    layout = world.layout
    window = layout.place(layout.scene.acquisition.corners)
    sides = [(HIDDEN, 1)] if world.pattern.any() and layout.surfaces[HIDDEN].albedo else []
    for index in layout.reflectors:
        surface = layout.surfaces[index]
        sides += [(index, side) for side in (1, -1) if _may_be_lit(surface, side, window)]
    return [Chart(index, layout.surfaces[index], side) for index, side in sides]


@lru_cache(maxsize=8)
def _interpolation(fine: int) -> Floats:
    at = (np.arange(fine) + 0.5) / fine * _PILOT_SIDE - 0.5
    return np.column_stack([np.interp(at, np.arange(_PILOT_SIDE), y) for y in np.eye(_PILOT_SIDE)])


class SharedVertices:
    """The density q of Eq. (T2): over all reflecting surfaces, as the light that a pilot finds.

    Cells are strung along Hilbert curves, so strata of the line are compact patches.
    """

    def __init__(
        self, instruments: Instruments, window: Ends, importance: Callable[[Floats], Floats]
    ) -> None:
        self._instruments, self._world = instruments, instruments.world
        self._charts = lit_charts(self._world)
        self.is_empty = not self._charts
        if self.is_empty:
            return
        albedos = [self._cell_albedos(chart) for chart in self._charts]
        self._shapes = np.array([albedo.shape for albedo in albedos])
        self._cell_areas = np.array([chart.area for chart in self._charts]) / self._shapes.prod(1)
        masses, self._cells, self._albedos = [], [], []
        for albedo, pilot, area in zip(
            albedos, self._pilot(window, importance), self._cell_areas, strict=True
        ):
            order = hilbert_order(*albedo.shape)
            order = order[albedo.ravel()[order] > 0]
            smooth = _interpolation(albedo.shape[0]) @ pilot @ _interpolation(albedo.shape[1]).T
            masses.append((albedo * smooth * area).ravel()[order])
            self._cells.append(order)
            self._albedos.append(albedo.ravel()[order])
        self._starts = np.cumsum([0, *map(len, masses)])
        self._shares = np.concatenate(masses) / sum(mass.sum() for mass in masses)
        self._cumulative = np.cumsum(self._shares)

    def _cell_albedos(self, chart: Chart) -> Floats:
        pattern = self._world.pattern if chart.index == HIDDEN else np.ones((1, 1))
        side = _CELLS_A_SIDE if chart.index == HIDDEN else _PLAIN_CELLS_A_SIDE
        cuts = [math.ceil(side / count) for count in pattern.shape]
        cells: Floats = pattern.repeat(cuts[0], 0).repeat(cuts[1], 1) * chart.surface.albedo
        return cells

    def _pilot(self, window: Ends, importance: Callable[[Floats], Floats]) -> Floats:
        down, across = (np.indices((_PILOT_SIDE, _PILOT_SIDE)).reshape(2, -1) + 0.5) / _PILOT_SIDE
        vertices = np.concatenate(
            [self._world.vertices_at(c.index, *c.at(down, across)) for c in self._charts]
        )
        light = self._instruments.guess_light(vertices)
        if light is None:
            light = self._irradiance(window, vertices) * importance(vertices)
        return self._smoothed(light.reshape(-1, _PILOT_SIDE, _PILOT_SIDE))

    def _irradiance(self, window: Ends, vertices: Floats) -> Floats:
        count = len(vertices)
        probes = Ends(vertices, vertices[:, NORMAL], np.zeros(count), np.ones((count, 1)))
        probes.vertices[:, ALBEDO] = 1
        some = window[(np.arange(_PILOT_POINTS) * GOLDEN % 1 * len(window)).astype(int)]
        (lit,) = Join(self._instruments, some, probes, np.arange(count), count, gated=False).sums()
        return np.asarray(lit.mean(axis=1))

    def _smoothed(self, light: Floats) -> Floats:
        typical = np.average(light.mean(axis=(1, 2)), weights=[c.area for c in self._charts])
        if typical == 0:
            return np.ones_like(light, dtype=float)
        # Spread each sample to its neighbours: a lone dark one may hide a lit edge.
        edged = np.pad(light / typical, ((0, 0), (1, 1), (1, 1)), mode="edge")
        windows = np.lib.stride_tricks.sliding_window_view(edged, (3, 3), axis=(1, 2))
        pilot: Floats = windows.mean(axis=(-2, -1), dtype=float) + _DEFENSIVE_SHARE
        return pilot

    def draw(
        self, strata: Integers, count: int, replicates: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """A vertex from each of some of `count` strata, replicate by replicate, and its area."""
        level = ((strata + rng.random((replicates, len(strata)))) / count).ravel()
        cell = np.minimum(np.searchsorted(self._cumulative, level), len(self._shares) - 1)
        inside_down = np.clip((self._cumulative[cell] - level) / self._shares[cell], 0, 1)
        inside_across = ((strata * GOLDEN + rng.random((replicates, 1))) % 1).ravel()
        chart_of = np.searchsorted(self._starts, cell, side="right") - 1
        positions, normals, albedo = *np.empty((2, len(cell), 3)), np.empty(len(cell))
        for number, chart in enumerate(self._charts):
            on = chart_of == number
            (rows, columns), own = self._shapes[number], cell[on] - self._starts[number]
            row, column = np.divmod(self._cells[number][own], columns)
            down, across = (row + inside_down[on]) / rows, (column + inside_across[on]) / columns
            positions[on], normals[on] = chart.at(down, across)
            albedo[on] = self._albedos[number][own]
        surfaces = np.array([chart.index for chart in self._charts])[chart_of]
        vertices = self._world.vertices_at(surfaces, positions, normals)
        vertices[:, ALBEDO] = albedo
        return vertices, self._cell_areas[chart_of] / (self._shares[cell] * count)

    def clamp(self, wall: Ends) -> Clamp:
        """Hand over to walks where they sample a surface more densely than shared vertices do."""
        surfaces = self._world.layout.surfaces
        evenly = 1 / sum(chart.area for chart in self._charts)
        densities = np.full(len(surfaces), evenly)
        for chart, share in zip(
            self._charts, np.add.reduceat(self._shares, self._starts[:-1]), strict=True
        ):
            densities[chart.index] = max(densities[chart.index], share / chart.area)
        caps = np.pi * VERTICES_PER_WALK * densities
        near = np.zeros(len(wall), bool)
        points = wall.vertices[:, POSITION]
        low, high = np.array([(axis.min(), axis.max()) for axis in points.T]).T
        cell_size = self._instruments.cell_size
        slack = 0 if cell_size is None else np.linalg.norm(cell_size) / 2
        for index in {chart.index for chart in self._charts}:
            # Between walls at right angles the geometry term peaks near a third of 1/d².
            reach, distance = (3 * caps[index]) ** -0.5 + slack, surfaces[index].distance
            if distance((low + high)[None] / 2)[0] < reach + np.linalg.norm(high - low) / 2:
                near |= distance(points) < reach
        return Clamp(caps, near)
