"""The model by brute force: one ray at a time, with nothing taken from the package's models."""

import numpy as np


def _crossing(part, start, end):
    """Where segments cross a flat part's plane, in its own axes; infinite where they do not."""
    start, end = part.local(start), part.local(end)
    crosses = start[..., 2] * end[..., 2] < 0
    share = start[..., 2] / np.where(crosses, start[..., 2] - end[..., 2], 1)
    point = start[..., :2] + share[..., None] * (end - start)[..., :2]
    return np.where(crosses[..., None], point, np.inf)


def _hits_flat(part, start, end):
    return (np.abs(_crossing(part, start, end)) < np.divide(part.size, 2)).all(axis=-1)


def _hits_disk(disk, start, end):
    return np.linalg.norm(_crossing(disk, start, end), axis=-1) < disk.diameter / 2


def _hits_mask(mask, start, end):
    place = np.clip(_crossing(mask, start, end) / mask.size * [1, -1] + 0.5, 0, 1 - 1e-12)
    column, row = np.moveaxis((place * mask.solid.shape[::-1]).astype(int), -1, 0)
    return _hits_flat(mask, start, end) & mask.solid[row, column]


def _hits_sphere(sphere, start, end):
    ray = end - start
    along = np.clip(((sphere.center - start) * ray).sum(-1) / (ray**2).sum(-1), 0, 1)
    nearest = start + along[..., None] * ray
    return np.linalg.norm(nearest - sphere.center, axis=-1) < sphere.diameter / 2


def _hits_box(box, start, end):
    start, end, half = box.local(start), box.local(end), np.divide(box.size, 2)
    with np.errstate(divide="ignore"):
        slabs = np.stack([(-half - start) / (end - start), (half - start) / (end - start)])
    enter, leave = slabs.min(axis=0).max(axis=-1), slabs.max(axis=0).min(axis=-1)
    return (enter < leave) & (enter < 1) & (leave > 0)


def _hits_mesh(mesh, start, end):
    hit, ray = False, end - start
    for a, b, c in mesh.triangles():
        normal = np.cross(b - a, c - a)
        crosses = ((start - a) @ normal) * ((end - a) @ normal) < 0
        sides = [
            (np.cross(p - start, q - start) * ray).sum(-1) > 0 for p, q in ((a, b), (b, c), (c, a))
        ]
        hit = hit | (crosses & (sides[0] == sides[1]) & (sides[1] == sides[2]))
    return hit


_TESTS = {
    "disk": _hits_disk,
    "mask": _hits_mask,
    "sphere": _hits_sphere,
    "box": _hits_box,
    "mesh": _hits_mesh,
}


def blocked(parts, start, end):
    """Whether any of the parts cuts the segments between points [..., 3]."""
    hit = np.zeros(np.broadcast_shapes(start.shape, end.shape)[:-1], bool)
    for part in parts:
        hit |= _TESTS.get(getattr(part, "shape", None), _hits_flat)(part, start, end)
    return hit


def lattice(count):
    """Evenly spread points of the unit square, no two in one row or column."""
    index = np.arange(count)
    return (index + 0.5) / count, (0.5 + index * (np.sqrt(5) - 1) / 2) % 1


def pixel_samples(wall, count):
    """Points [rows, columns, count, 3] in each pixel."""
    pitch = np.divide(wall.size, wall.pixels[::-1])
    offsets = (np.column_stack(lattice(count)) - 0.5) * pitch @ wall.axes[:2]
    return wall.pixel_centers[:, :, None] + offsets


def coupling(scene, on_visible, on_hidden):
    """g: visibility times both cosines, over the squared distance."""
    ray = on_hidden - on_visible
    leaving = np.maximum(ray @ scene.visible_wall.axes[2], 0)
    arriving = np.maximum(-ray @ scene.hidden_wall.axes[2], 0)
    lit = ~blocked(scene.blockers.values(), on_visible, on_hidden)
    return lit * leaving * arriving / (ray**2).sum(-1) ** 2


def watched(scene, count):
    """Where those of `count` rays, even in the SPAD's solid angle, reach the visible wall."""
    spad, wall, eye = scene.spad, scene.visible_wall, np.array(scene.spad.position)
    height, turn = lattice(count)
    cosine, angle = 1 - height * (1 - np.cos(spad.half_angle)), 2 * np.pi * turn
    sine = np.sqrt(1 - cosine**2)
    rays = np.column_stack([sine * np.cos(angle), sine * np.sin(angle), cosine]) @ spad.axes
    rays = rays[rays @ wall.axes[2] < 0]
    hits = eye - rays * (wall.local(eye)[2] / (rays @ wall.axes[2]))[:, None]
    hits = hits[(np.abs(wall.local(hits)[:, :2]) < np.divide(wall.size, 2)).all(axis=1)]
    return hits[~blocked([scene.hidden_wall, *scene.blockers.values()], eye, hits)]


def matrix(scene, samples, sight_lines):
    """A, from `samples` points in each pixel and `sight_lines` rays of the SPAD."""
    brdf, spad = scene.visible_wall.reflectivity / np.pi, scene.spad
    points = pixel_samples(scene.hidden_wall, samples).reshape(-1, samples, 3)
    spots, scan = watched(scene, sight_lines), scene.scan_points.reshape(-1, 1, 3)
    # Each sample takes its own eighth of the rays.
    spots = spots[: len(spots) // 8 * 8].reshape(-1, 8, 3)[:, np.arange(samples) % 8]
    etendue = 8 * spad.aperture_area * spad.solid_angle / sight_lines
    columns = []
    for pixel in points:
        importance = brdf * etendue * coupling(scene, spots, pixel).sum(axis=0)
        columns.append((brdf * coupling(scene, scan, pixel) * importance).mean(axis=1))
    return np.column_stack(columns) * scene.hidden_wall.pixel_area / np.pi
