"""What the small flaws of a real bench do to a photograph, to first order.

Every pixel of the screen casts nearly the same shadow, each in another place. A flaw of the
occluder changes that common shadow, so its effect follows from the operator and the picture alone.
"""

import numpy as np
from scipy.ndimage import gaussian_laplace
from scipy.sparse import csc_array

from nlossolver.arrays import Array
from nlossolver.photographs.choices import Choices
from nlossolver.photographs.frame import Frame, Warp

MOST_OUTLINE_FLAWS, SHADING_DEGREE, PROBED_PIXELS = 150, 3, 24


class Flaws:
    """For an operator laid out as [rows, columns, screen rows, screen columns]."""

    def __init__(self, shadows: Array, frame: Frame, choices: Choices) -> None:
        self._shadows = shadows.reshape(*frame.shape, -1)
        self._frame, self._choices = frame, choices
        self._travel = _travel(shadows)
        self._shadings = frame.polynomials(SHADING_DEGREE)[..., 1:, None]

    def effects(self, image: Array) -> Array:
        """[rows, columns, flaws, channels], when the screen shows `image`.

        The flaws are in proportion to an error of the outline of one side of the photograph.
        """
        image = image.clip(0).astype(np.float32)
        light = self._shadows @ image.reshape(-1, image.shape[-1])
        shadings = self._choices.shading * self._shadings * light[:, :, None]
        return np.concatenate([self._outline(image), shadings], axis=2, dtype=np.float32)

    def cosines(self, image: Array, warp: Warp, axes: list[Array]) -> list[Array]:
        """The effects on each group of colours, [the photograph's cosines, flaws, colours]."""
        effects = self.effects(image)
        flat = self._frame.cosines(effects.reshape(*self._frame.shape, -1), warp)
        return [flat.reshape(-1, *effects.shape[2:]) @ each.astype(np.float32) for each in axes]

    def _outline(self, image: Array) -> Array:
        """In each square cell of the common shadow, the outline moves down or right, or grows."""
        shadows, (rows, columns, _) = self._shadows, self._shadows.shape
        side, colours = np.sqrt(rows * columns), image.reshape(-1, image.shape[-1])
        offsets = -self._travel @ np.indices(image.shape[:2]).reshape(2, -1)
        down, across = (
            ((np.arange(size)[:, None] + each - each.min()) / self._choices.cell / side).astype(int)
            for size, each in zip((rows, columns), offsets, strict=True)
        )
        tall, wide = down.max() + 1, across.max() + 1
        found = np.empty((rows, columns, tall * wide, 3, colours.shape[1]), np.float32)
        starts = columns * np.arange(len(colours) + 1)
        for row in range(rows):
            above, below = max(row - 1, 0), min(row + 1, rows - 1)
            vertical = (shadows[below] - shadows[above]) / (below - above)
            horizontal = np.gradient(shadows[row], axis=0)
            cells = ((np.arange(columns)[:, None] * tall + down[row]) * wide + across).T.ravel()
            for kind, slope in enumerate(
                (vertical, horizontal, np.sqrt(vertical**2 + horizontal**2))
            ):
                by_cell = csc_array(
                    (slope.T.ravel(), cells, starts), (found[0, ..., 0, 0].size, len(colours))
                )
                found[row, :, :, kind] = side * (by_cell @ colours).reshape(
                    columns, tall * wide, -1
                )
        effects = found.reshape(rows, columns, -1, colours.shape[1])
        sizes = np.einsum("ijkl,ijkl->k", effects, effects)
        return effects[:, :, np.argsort(-sizes, kind="stable")[:MOST_OUTLINE_FLAWS]]


def _travel(shadows: Array) -> Array:
    """How many camera pixels the shadow moves for one of the screen's: [camera axes, screen axes].

    This is the optical flow between the shadows of neighbouring pixels, by least squares.
    """
    travel, grid, shape = np.zeros((2, 2)), np.array(shadows.shape[:2]), shadows.shape[2:]
    blur = np.sqrt(grid.prod() / np.prod(shape))
    margin = min(int(2 * blur), grid.min() // 4)
    inner = tuple(slice(margin, side - margin) for side in grid)
    for axis, step in enumerate(np.eye(2, dtype=int)):
        if not len(starts := np.argwhere(np.ones(shape - step))):
            continue
        starts = starts[np.linspace(0, len(starts) - 1, PROBED_PIXELS).astype(int)]
        # The Laplacian keeps the shadow's edges, and drops the smooth falloff, which stays put.
        first, second = (
            gaussian_laplace(shadows[:, :, each[:, 0], each[:, 1]], blur, axes=(0, 1))[inner]
            for each in (starts, starts + step)
        )
        slopes = np.reshape(np.gradient((first + second) / 2, axis=(0, 1)), (2, -1))
        travel[:, axis] = np.linalg.lstsq(slopes.T, (first - second).ravel())[0]
    # An operator with no shadow gives a meaningless flow, which must not ask for endless cells.
    return np.asarray(travel / max(1, (np.abs(travel) @ shape / grid).max() / 3))
