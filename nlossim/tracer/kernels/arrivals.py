"""When the light arrives."""

import math
from collections.abc import Iterator

import numpy as np

from nlossim._support.arrays import Floats, Integers
from nlossim.scene.instruments import METRES_PER_NS
from nlossim.tracer.kernels.ends import Ends
from nlossim.tracer.kernels.flux import FluxTracer
from nlossim.tracer.kernels.instruments import Instruments
from nlossim.tracer.kernels.join import Join
from nlossim.tracer.kernels.spot_routes import SpotRoutes
from nlossim.tracer.kernels.vertices import POSITION
from nlossim.tracer.results import REPLICATES, Arrivals
from nlossim.tracer.sequences import R2

_POINTS = 64
_STRATA = 512


Paths = Iterator[tuple[Floats, Floats]]
"""The shares of the mean flux and the lengths of some paths, bounce by bounce."""


def _some_points(grid: tuple[int, int]) -> Integers:
    if math.prod(grid) <= _POINTS:
        return np.arange(math.prod(grid))
    row, column = ((np.outer(np.arange(_POINTS), R2) + 0.5) % 1 * grid).astype(int).T
    return np.asarray(row * grid[1] + column)


def spot_paths(routes: SpotRoutes) -> Paths:
    first = routes.first_bounce()
    yield first / len(first), np.zeros(len(first))
    points = _some_points(routes.scan.grid)
    kinds = [] if routes.is_empty else routes.draw(_STRATA)
    for order in range(routes.orders):
        joins = routes.joins([k[k.order == order] for k in kinds], points, range(REPLICATES))
        light, length = joins[0].paths() if joins else np.zeros((2, 1))
        yield light / (REPLICATES * len(points)), length


def wide_paths(instruments: Instruments, tracer: FluxTracer) -> Paths:
    light, length = instruments.first_bounce(tracer.window)
    yield light / len(light), length
    if tracer.shared.is_empty:
        return
    scan = tracer.window[_some_points(instruments.world.layout.scene.acquisition.grid)]
    ends, _ = tracer.shared_ends(np.arange(_STRATA), _STRATA, apart=True)
    for weight in ends.weight.T:
        own = Ends(ends.vertices, ends.direction, ends.length, weight[:, None])[weight > 0]
        (joined,) = Join(instruments, scan, own, np.arange(len(own)), len(own), gated=False).sums()
        between = np.linalg.norm(
            own.vertices[:, None, POSITION] - scan.vertices[:, POSITION], axis=2
        )
        yield joined / (REPLICATES * len(scan)), own.length[:, None] + between + scan.length


def histogram(found: Paths, bounces: int, bins: int, scale: float) -> Arrivals:
    paths = list(found)
    latest = max(length[light > 0].max(initial=paths[0][1].max()) for light, length in paths)
    edges = np.linspace(0, 1.05 * latest or 1, bins + 1)
    by_bounce = np.zeros((bounces + 1, bins))
    for bounce, (light, length) in enumerate(paths, start=1):
        by_bounce[bounce] = np.histogram(length, edges, weights=light.astype(float))[0]
    return Arrivals(edges / METRES_PER_NS, by_bounce * scale)
