"""Operators that remember their large products, since a study solves in one room many times."""

from functools import lru_cache
from typing import Any
from zlib import crc32

import numpy as np
from scipy.sparse.linalg import LinearOperator

from nlossim import analytic
from nlossim._support.arrays import Floats
from nlossim.scene import Scene

# Every linear estimate asks for the same blocks of cosines, which are at least this wide.
_LARGE = 64
_MOST_BYTES = 200_000_000


class _Remembering(LinearOperator):  # type: ignore[misc]
    def __init__(self, operator: Any) -> None:
        super().__init__(operator.dtype, operator.shape)
        self._operator, self._transpose = operator, operator.H
        self._products: dict[int, tuple[Floats, Floats]] = {}

    def _matmat(self, images: Floats) -> Any:
        if images.shape[1] < _LARGE:
            return self._operator.matmat(images)
        key = crc32(images[0].tobytes())
        if (known := self._products.get(key)) and np.array_equal(known[0], images):
            return known[1].copy(order="K")
        product = self._operator.matmat(images)
        if sum(a.nbytes + b.nbytes for a, b in self._products.values()) < _MOST_BYTES:
            self._products[key] = images.copy(order="K"), product.copy(order="K")
        return product

    def _rmatmat(self, signals: Floats) -> Any:
        return self._transpose.matmat(signals)

    def _rmatvec(self, signal: Floats) -> Any:
        return self._rmatmat(signal.reshape(-1, 1))


@lru_cache(maxsize=2)
def operator_of(scene: Scene) -> LinearOperator:
    return _Remembering(analytic.operator(scene))
