"""Refuse layouts in which the experiment cannot work, and name the cause."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from nlossim.arrays import Booleans, Floats
from nlossim.scene.assets import Picture

if TYPE_CHECKING:
    from nlossim.scene.room import Scene

_ON_WALL = 1e-3
_ROUNDING = 1e-9
_SIGHT_LINES = 512
_PAIRS_AT_ONCE = 2**20


def check_layout(scene: Scene) -> None:
    _check_facing(scene)
    _check_scan(scene)
    _check_beam(scene)
    _check_view(scene)
    _check_maps(scene)


def _check_facing(scene: Scene) -> None:
    visible, hidden = scene.visible_wall, scene.hidden_wall
    for key, position in (("laser", scene.laser.position), ("spad", scene.spad.position)):
        if visible.local(position)[2] <= 0:
            raise ValueError(
                f"visible_wall faces away from {key}.position; "
                f"reverse visible_wall.normal, or move the {key} in front of the wall"
            )
    if visible.local(hidden.corners)[:, 2].max() <= _ROUNDING:
        raise ValueError(
            "hidden_wall is behind visible_wall, which faces away from it; move hidden_wall.center"
        )
    if hidden.local(scene.scan_corners)[:, 2].max() <= _ROUNDING:
        raise ValueError("hidden_wall faces away from the scan; reverse hidden_wall.normal")


def _check_scan(scene: Scene) -> None:
    wall = scene.visible_wall
    center = wall.local(scene.scan.center)
    if abs(center[2]) > _ON_WALL:
        nearest = np.round(scene.scan_corners.mean(axis=0), 4).tolist()
        raise ValueError(
            f"scan.center is {abs(center[2]):.3g} m off the plane of visible_wall; "
            f"the nearest point on it is {nearest}"
        )
    overhang = (np.abs(center[:2]) + np.subtract(scene.scan.size, wall.size) / 2).max()
    if overhang > _ROUNDING:
        raise ValueError(
            f"the scan runs {overhang:.3g} m off the edge of visible_wall; "
            "move scan.center, shrink scan.size or enlarge visible_wall.size"
        )


def _crosses(origin: tuple[float, ...], ends: Floats, triangles: Floats) -> Booleans:
    """Which segments from one `origin` to `ends` [n, 3] pass through any triangle."""
    rays, corners = ends - origin, triangles - origin
    with np.errstate(divide="ignore", invalid="ignore"):
        bounds = np.stack([corners.min((0, 1)) - 1e-7, corners.max((0, 1)) + 1e-7])[:, None] / rays
    enter, leave = bounds.min(axis=0).max(axis=1), bounds.max(axis=0).min(axis=1)
    near = np.flatnonzero((enter <= leave) & (enter < 1) & (leave > 0))
    crossed = np.zeros(len(ends), bool)
    if not len(near):
        return crossed
    # A ray that is a positive mix of the corners meets the triangle, and passes it if the
    # mix sums to more than 1.
    duals = np.cross(np.roll(corners, -1, axis=1), np.roll(corners, -2, axis=1))
    volumes = np.sum(duals[:, 0] * corners[:, 0], axis=1)
    solid = np.abs(volumes) > 1e-18
    duals = duals[solid] / volumes[solid, None, None]
    step = max(1, _PAIRS_AT_ONCE // len(near))
    for start in range(0, len(duals), step):
        mix = duals[start : start + step] @ rays[near].T
        crossed[near] |= ((mix.min(axis=1) >= 0) & (mix.sum(axis=1) > 1 + 1e-7)).any(axis=0)
    return crossed


def _obstructions(scene: Scene, origin: tuple[float, ...], ends: Floats) -> dict[str, Booleans]:
    parts = {"hidden_wall": scene.hidden_wall, **scene.blockers}
    crossed = {key: _crosses(origin, ends, part.triangles()) for key, part in parts.items()}
    return {key: which for key, which in crossed.items() if which.any()}


def _check_beam(scene: Scene) -> None:
    points = scene.scan_points.reshape(-1, 3)
    for key, blocked in _obstructions(scene, scene.laser.position, points).items():
        raise ValueError(
            f"{key} blocks the laser beam to {blocked.sum():,} of {len(points):,} scan points; "
            "move it, laser.position or the scan"
        )


def _sight_lines(scene: Scene) -> Floats:
    """Points of the visible wall in the SPAD's cone, whether the cone or the wall is smaller."""
    spad, wall = scene.spad, scene.visible_wall
    index = np.arange(_SIGHT_LINES)
    spread, turn = (index + 0.5) / _SIGHT_LINES, index * (np.sqrt(5) - 1) / 2 % 1
    tilt, around = spad.half_angle * np.sqrt(spread), 2 * np.pi * turn
    across = np.sin(tilt) * [np.cos(around), np.sin(around)]
    directions = np.column_stack([*across, np.cos(tilt)]) @ spad.axes
    directions = directions[directions @ wall.axes[2] < 0]
    reach = -wall.local(spad.position)[2] / (directions @ wall.axes[2])
    hits = spad.position + directions * reach[:, None]
    hits = hits[(np.abs(wall.local(hits)[:, :2]) <= np.divide(wall.size, 2)).all(axis=1)]
    spots = wall.center + (np.column_stack([spread, turn]) - 0.5) * wall.size @ wall.axes[:2]
    views = spots - spad.position
    inside = views @ spad.axes[2] >= np.linalg.norm(views, axis=1) * np.cos(spad.half_angle)
    return np.concatenate([hits, spots[inside]])


def _check_view(scene: Scene) -> None:
    watched = _sight_lines(scene)
    if not len(watched):
        raise ValueError(
            "the SPAD's field of view misses visible_wall; aim spad.look_at at a point on the wall"
        )
    obstructions = _obstructions(scene, scene.spad.position, watched)
    if obstructions and np.any(list(obstructions.values()), axis=0).all():
        raise ValueError(
            f"{' and '.join(obstructions)} hides visible_wall from the SPAD's whole field of "
            "view; move it, spad.position or spad.look_at"
        )


def _check_maps(scene: Scene) -> None:
    for key in ("background", "stray_light"):
        level = getattr(scene.spad, key)
        if isinstance(level, Picture) and level.values.shape != scene.scan.points:
            raise ValueError(
                f"spad.{key} has shape {list(level.values.shape)}, but scan.points is "
                f"{list(scene.scan.points)}; give one value for each scan point"
            )
