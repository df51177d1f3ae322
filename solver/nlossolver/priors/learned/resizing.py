"""Images on another grid of the same wall."""

from functools import lru_cache

import numpy as np
import scipy  # which loads scipy.interpolate only when it is needed

from nlossolver.arrays import Array


def resized(images: Array, grid: tuple[int, ...]) -> Array:
    """The means over the cells of `grid`, along the last two axes. The total light is kept."""
    if images.shape[-2:] == tuple(grid):
        return images
    down, across = (resizing_matrix(*sizes) for sizes in zip(images.shape[-2:], grid, strict=True))
    return np.asarray(down @ images @ across.T, images.dtype)


@lru_cache(32)
def resizing_matrix(old: int, new: int) -> Array:
    """[new, old]. Interpolate the running sum with a cubic spline, and take its differences."""
    sums = np.tri(old + 1, old, -1)
    spline = scipy.interpolate.CubicSpline(np.linspace(0, 1, old + 1), sums, bc_type="natural")
    return np.asarray(np.diff(spline(np.linspace(0, 1, new + 1)), axis=0) * new / old, np.float32)
