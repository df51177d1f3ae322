"""What differs between acquisitions: the two ends of a path."""

import atexit
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from nlossim._support.arrays import Floats, Integers
from nlossim.tracer.kernels.device import Lanes
from nlossim.tracer.kernels.ends import Ends
from nlossim.tracer.kernels.vertices import POSITION, Vertex
from nlossim.tracer.kernels.world import World
from nlossim.tracer.layout import VISIBLE
from nlossim.tracer.sequences import ROOTS

_MOST_KEPT = 2**16
# The last window's ends. Studies and datasets trace one window over and over.
_kept: dict[object, Ends] = {}
atexit.register(_kept.clear)


class Exit(NamedTuple):
    """How a path finishes at a vertex: the `direction` and `distance` of its last segment.

    A unit of the vertex's area covers `cosine` / `spread` of the terminal's `extent`.
    """

    cosine: Lanes
    spread: Lanes
    direction: Lanes
    distance: Lanes


class Instruments(ABC):
    """A path starts at `viewpoint`, meets the visible wall, and finishes at a *terminal*.

    For a laser scan these are the laser and the SPAD. By reciprocity the same paths serve an
    acquisition in which the light runs the other way.
    """

    viewpoint: Floats
    """In the layout's coordinates."""
    extent: Lanes
    """The solid angle or the area over which `aim` spreads its vertices evenly."""
    sensitivity: Lanes
    """What the result gains for each unit of radiance and of `extent`."""
    gate: tuple[float, float] | None = None
    """The lengths, in metres, between which a path counts."""
    cell_size: Floats | None = None
    """The [width, height] over which the result is a mean; None if it is taken at points."""

    def __init__(self, world: World, rng: np.random.Generator) -> None:
        self.world, self._rng = world, rng

    @abstractmethod
    def aim(self, spot: Lanes, active: Lanes = True) -> Vertex:
        """A last vertex for a `spot` of the unit square."""

    @abstractmethod
    def exit_from(self, vertex: Vertex) -> Exit:
        """The way from a vertex to the terminal, supposing that it `reaches` it."""

    @abstractmethod
    def reaches(self, vertex: Vertex, active: Lanes) -> Lanes:
        """Whether a path can finish at this vertex."""

    def wall_ends(self) -> Ends:
        """The start of every path: one end for each cell of the window, row by row."""
        layout, wall = self.world.layout, self.world.layout.scene.visible_wall
        points = layout.place(layout.scene.acquisition.points.reshape(-1, 3))
        if wall.material is not None or len(points) > _MOST_KEPT:
            return self._ends_at(points)
        key = (
            wall,
            layout.surfaces[VISIBLE].albedo,
            *(a.tobytes() for a in (points, self.viewpoint)),
        )
        if key not in _kept:
            _kept.clear()
            _kept[key] = self._ends_at(points)
        return _kept[key]

    def anywhere_in_cells(self, wall: Ends) -> Ends:
        """`wall` ends, each moved from its cell's centre to a uniformly random point of it."""
        if self.cell_size is None:
            return wall
        shifts = (self._rng.random((len(wall), 2)) - 0.5) * self.cell_size
        axes = self.world.layout.surfaces[VISIBLE].axes[:2]
        return self._ends_at(wall.vertices[:, POSITION] + shifts @ axes)

    def cell_shifts(self, group: Integers) -> Floats | None:
        """Where in a cell each shared end is joined to it: metres [n, 2] from its centre.

        Each `group` gets a lattice with a random shift of its own, so groups stay independent.
        """
        if self.cell_size is None:
            return None
        lattice = np.outer(np.arange(len(group)), ROOTS)
        spots = (lattice + self._rng.random((group.max() + 1, 2))[group]) % 1
        shifts: Floats = (spots - 0.5) * self.cell_size
        return shifts

    def _ends_at(self, points: Floats) -> Ends:
        beams = self.viewpoint - points
        lengths = np.sqrt(np.einsum("ij,ij->i", beams, beams))
        normal = self.world.layout.surfaces[VISIBLE].axes[2]
        vertices = self.world.vertices_at(VISIBLE, points, normal)
        return Ends(vertices, beams / lengths[:, None], lengths, np.ones((len(points), 1)))

    def first_bounce(self, wall: Ends) -> tuple[Floats, Floats]:
        """The light that meets only the visible wall, and its path's length, at each wall end."""
        return np.zeros(len(wall)), wall.length

    def with_shortest_paths(self, shared: Ends, strata: Integers, count: int) -> Ends:
        """`shared`, with any better estimate of the paths that finish at their second vertex."""
        return shared

    def guess_light(self, vertices: Floats) -> Floats | None:
        """Roughly the light by way of each second vertex; None if it must be traced."""
        return None
