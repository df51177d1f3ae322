"""The inner loop: the throughput between shared path ends and the points of a wall."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import drjit as dr
import mitsuba as mi
import numpy as np

from nlossim._support.arrays import Booleans, Floats, Integers
from nlossim.tracer.culling import shadow_bounds
from nlossim.tracer.kernels import device
from nlossim.tracer.kernels.device import Lanes, Rows
from nlossim.tracer.kernels.ends import Ends
from nlossim.tracer.kernels.instruments import Instruments
from nlossim.tracer.kernels.vertices import (
    ALBEDO,
    NORMAL,
    POSITION,
    SURFACE,
    Vertex,
    VertexRows,
    span,
)
from nlossim.tracer.layout import HIDDEN, VISIBLE, Surface

_UNLIMITED = 1e30
_TILES, _WORTH_TILING = 4, 1024


@dataclass(frozen=True)
class Clamp:
    """Where a join gives way to walks: its geometry term stops at `caps` [surfaces], Eq. (T3).

    It applies to the wall points that are `near` a reflector. Walks from those points carry the
    rest, which makes the two a pair of MIS weights, and keeps 1/r² bounded where walls meet.
    """

    caps: Floats
    near: Booleans


@dataclass(frozen=True)
class _WallPoint:
    vertex: Vertex
    origin: Lanes
    behind: Lanes
    reflected: Callable[[Lanes], Lanes]
    """The BRDF toward a shared end, times that direction's cosine."""
    length: Lanes
    scale: Lanes
    across: Lanes
    floor: Lanes
    """Added to the clamp's cap: zero where the clamp applies, and vast elsewhere."""


class _SharedEnd(NamedTuple):
    index: Lanes
    position: Lanes
    normal: Lanes
    cap: Lanes
    shadow: Lanes
    """Left, bottom, right and top of the part of the wall that may be hidden from it."""


class _WallRows:
    """The ends on a wall, on the device."""

    def __init__(self, wall: Ends, surface: Surface) -> None:
        across = surface.local(wall.vertices[:, POSITION])[:, :2]
        self.vertices = VertexRows(wall.vertices)
        self.rows = Rows(wall.direction, wall.length, wall.weight, across)
        self.corners = np.array([(axis.min(), axis.max()) for axis in across.T]).T


# A window is joined to many sets of shared ends, and uploading it can take as long as a join.
_uploaded: WeakKeyDictionary[Ends, _WallRows] = WeakKeyDictionary()


class JoinKernel:
    """The throughput between each point of a wall and each shared end."""

    def __init__(
        self,
        instruments: Instruments,
        plane: int,
        wall: Ends,
        shared: Ends,
        clamp: Clamp | None,
        gate: tuple[float, float] | None,
        shifts: Floats | None,
    ) -> None:
        world, layout = instruments.world, instruments.world.layout
        self._world, self._plane, self._points = world, plane, len(wall)
        self._others = [index for index in range(len(layout.surfaces)) if index != plane]
        self._matt = all(layout.surfaces[index].material is None for index in self._others)
        self._orders = shared.weight.shape[1]
        self._gate = None if gate is None else [device.number(edge) for edge in gate]

        near = np.zeros(len(wall), bool) if clamp is None else clamp.near
        surfaces = shared.vertices[:, SURFACE].astype(int)
        caps = np.zeros(len(shared)) if clamp is None else clamp.caps[surfaces]
        if wall not in _uploaded:
            _uploaded[wall] = _WallRows(wall, layout.surfaces[plane])
        self._wall, self._floors = _uploaded[wall], device.upload(np.where(near, 0, _UNLIMITED))

        weight = shared.weight * (shared.vertices[:, ALBEDO, None] / np.pi if self._matt else 1)
        positions = shared.vertices[:, POSITION]
        self._shared = Rows(positions, shared.vertices[:, NORMAL], caps, *weight.T)
        self._lengths = device.upload(shared.length)
        self._surfaces = device.upload(surfaces)
        self._shifts, margin = None, 0.0
        if shifts is not None:
            surface, margin = layout.surfaces[plane], np.abs(shifts).max()
            self._shifts = Rows(shifts @ surface.axes[:2], shifts / surface.half_size[:2] / 2)
        self._bounds = Rows(shadow_bounds(layout, plane, self._wall.corners, margin, positions))
        if not self._matt:
            self._shared_vertices = VertexRows(shared.vertices)
            self._directions = Rows(shared.direction)
        self._offset = device.number(layout.ray_offset)

    def _wall_point(self, index: Lanes) -> _WallPoint:
        vertex, floor = self._wall.vertices[index], dr.gather(mi.Float, self._floors, index)
        world, (behind, length, scale, across) = self._world, self._wall.rows[index]

        def from_shared(toward: Lanes) -> Lanes:
            brdf = world.brdf(vertex, toward, behind, [self._plane])
            return brdf * dr.dot(toward, vertex.normal)

        reflected = world.lit(vertex, behind, [VISIBLE]) if self._plane == VISIBLE else from_shared
        return _WallPoint(
            vertex, world.lifted(vertex), behind, reflected, length, scale, across, floor
        )

    def _shared_end(self, index: Lanes) -> tuple[_SharedEnd, list[Lanes]]:
        """An end, and its weight for each order."""
        position, normal, cap, *weights = self._shared[index]
        return _SharedEnd(index, position, normal, cap, *self._bounds[index]), weights

    def _shifted(self, point: _WallPoint, index: Lanes) -> _WallPoint:
        """The point at the place in its cell to which shared end `index` is joined."""
        if self._shifts is None:
            return point
        world, vertex, (shift, uv_shift) = self._world, point.vertex, self._shifts[index]
        vertex = replace(vertex, position=vertex.position + shift, uv=vertex.uv + uv_shift)
        point = replace(point, vertex=vertex, origin=point.origin + shift)
        if world.layout.surfaces[VISIBLE].material is None:
            return point
        behind, _ = span(shift, point.behind * point.length)
        return replace(point, reflected=world.lit(vertex, behind, [VISIBLE]))

    def _lanes(self, starts: Integers) -> tuple[list[_WallPoint], Lanes, Lanes]:
        """A lane for each group and point of a tile: its point in each tile, and its ends."""
        # Loading a shared end costs more than a Lambertian join, so each lane serves several.
        is_cheap = self._matt and self._world.layout.surfaces[self._plane].material is None
        tiles = _TILES if is_cheap and self._points >= _WORTH_TILING else 1
        width = -(-self._points // tiles)
        group, place = device.lane_pairs(len(starts) - 1, width)
        stride, last = device.whole(width), device.whole(self._points - 1)
        points = [self._wall_point(dr.minimum(place + k * stride, last)) for k in range(tiles)]
        edges = device.upload_indices(np.column_stack([starts[:-1], starts[1:]]))
        start, stop = dr.gather(mi.Array2u, edges, group)
        return points, start, stop

    def sums(self, starts: Integers) -> list[list[Lanes]]:
        """For each tile of the wall and each order, a lane for each group and point."""
        points, start, stop = self._lanes(starts)

        def add_one(index: Lanes, sums: list[list[Lanes]]) -> tuple[Lanes, list[list[Lanes]]]:
            end, weights = self._shared_end(index)
            values = (self._throughput(self._shifted(point, index), end) for point in points)
            return index + 1, [
                [dr.fma(value, weight, total) for weight, total in zip(weights, tile, strict=True)]
                for value, tile in zip(values, sums, strict=True)
            ]

        zeros = [[dr.zeros(mi.Float, dr.width(start)) for _ in range(self._orders)] for _ in points]
        _, sums = dr.while_loop((start, zeros), lambda index, _: index < stop, add_one)
        return [[total * p.scale for total in tile] for p, tile in zip(points, sums, strict=True)]

    def moments(self, starts: Integers, count: int) -> list[list[Lanes]]:
        """For each tile, the mean of a group's `count` estimates and its standard error.

        Each end is one estimate, and those that the group lacks are zero.
        """
        points, start, stop = self._lanes(starts)

        def add_one(index: Lanes, sums: list[list[Lanes]]) -> tuple[Lanes, list[list[Lanes]]]:
            (end, (weight,)), added = self._shared_end(index), []
            for point, (single, double, squares) in zip(points, sums, strict=True):
                value = self._throughput(self._shifted(point, index), end) * weight * point.scale
                wide = mi.Float64(value)
                added.append([single + value, double + wide, dr.fma(wide, wide, squares)])
            return index + 1, added

        kinds = mi.Float, mi.Float64, mi.Float64
        zeros = [[dr.zeros(kind, dr.width(start)) for kind in kinds] for _ in points]
        _, sums = dr.while_loop((start, zeros), lambda index, _: index < stop, add_one)
        tiles = []
        for single, double, squares in sums:
            variance = dr.maximum(squares - dr.square(double) / count, 0) / (count * (count - 1))
            tiles.append([single / count, mi.Float(dr.sqrt(variance))])
        return tiles

    def _throughput(self, point: _WallPoint, end: _SharedEnd) -> Lanes:
        world, vertex, index = self._world, point.vertex, end.index
        offset = end.position - vertex.position
        squared = dr.maximum(dr.squared_norm(offset), 1e-20)
        inverse = dr.rsqrt(squared)
        toward = offset * inverse
        leaving, arriving = dr.dot(toward, vertex.normal), -dr.dot(toward, end.normal)
        # The cosine at the wall is left to its BSDF.
        spread = dr.maximum(arriving, 0) * dr.square(inverse)
        cap = end.cap + point.floor
        spread = dr.select(spread * leaving > cap, cap * dr.rcp(leaving), spread)
        value = point.reflected(toward) * spread
        if not self._matt:
            value *= self._shared_brdf(index, -toward)
        elif self._plane != HIDDEN:
            value *= world.falloff(dr.gather(mi.Float, self._surfaces, index), -toward)
        if self._gate is not None:
            total = point.length + squared * inverse + dr.gather(mi.Float, self._lengths, index)
            value = dr.select((total >= self._gate[0]) & (total < self._gate[1]), value, 0)

        (left, bottom, right, top), (u, v) = end.shadow, point.across
        doubtful = (value > 0) & (u >= left) & (u <= right) & (v >= bottom) & (v <= top)
        target = end.position + end.normal * self._offset
        blocked = dr.if_stmt(
            (),
            doubtful,
            lambda: world.is_blocked_by(self._others, point.origin, target),
            lambda: mi.Bool(False),
        )
        return dr.select(blocked, 0, value)

    def _shared_brdf(self, index: Lanes, toward_wall: Lanes) -> Lanes:
        vertex, (behind,) = self._shared_vertices[index], self._directions[index]
        directions = (toward_wall, behind) if self._plane == VISIBLE else (behind, toward_wall)
        return self._world.brdf(vertex, *directions, self._others)
