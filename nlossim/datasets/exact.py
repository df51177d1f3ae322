"""Matrix products that do not round, and so do not depend on threads, batches or the BLAS."""

import numpy as np

from nlossim._support.arrays import Floats
from nlossim._support.threads import in_place_of_blas
from nlossim.datasets.patterns import WHITE, Levels

# A row sums to about 2³⁶ at most and a level is below 2¹⁶, so every partial sum is a whole
# number under 2⁵³, which double precision holds exactly.
_ROW_BITS = 36
# The side of a tile of pixels, and the rows of A that it is applied to at a time.
_TILE, _ROWS_AT_ONCE = 10, 1000


class ExactMatrix:
    """A non-negative matrix, each row scaled by a power of two and rounded to whole numbers.

    It takes over `transposed`, float32 [columns, rows], and changes it in place.
    """

    def __init__(self, transposed: Floats) -> None:
        _, exponents = np.frexp(transposed.sum(axis=0, dtype=float))
        shifts = _ROW_BITS - exponents
        self._whole = np.rint(np.ldexp(transposed, shifts, out=transposed), out=transposed)
        self._unit = np.ldexp(1 / WHITE, -shifts)

    def apply(self, levels: Levels) -> Floats:
        """A·F [patterns, rows], for patterns [patterns, pixel rows, pixel columns].

        Most patterns are largely black. Since the order of the sum does not matter, we take it
        tile by tile, each with only the patterns that light it.
        """
        _, height, width = levels.shape
        numbers = np.arange(height * width).reshape(height, width)
        flat, tiles = levels.reshape(len(levels), -1), []
        for top in range(0, height, _TILE):
            for left in range(0, width, _TILE):
                pixels = numbers[top : top + _TILE, left : left + _TILE].ravel()
                if len(lit := np.flatnonzero(flat[:, pixels].any(axis=1))):
                    tiles.append((pixels, lit, flat[np.ix_(lit, pixels)].astype(float)))
        product = np.empty((len(levels), len(self._unit)))

        def fill(first: int) -> None:
            part = slice(first, first + _ROWS_AT_ONCE)
            total = np.zeros_like(product[:, part])
            for pixels, lit, values in tiles:
                total[lit] += values @ self._whole[pixels, part].astype(float)
            product[:, part] = total * self._unit[part]

        in_place_of_blas(fill, range(0, len(self._unit), _ROWS_AT_ONCE))
        return product
