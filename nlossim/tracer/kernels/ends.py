"""The loose ends of half paths, which `join` connects with shadow rays."""

from dataclasses import dataclass, fields

import numpy as np

from nlossim._support.arrays import Booleans, Floats, Integers
from nlossim.tracer.kernels.vertices import ALBEDO


@dataclass(frozen=True, eq=False)
class Ends:
    """Half paths that stop at `vertices`, whose BRDF is not yet applied.

    `direction` [n, 3] points back along the half path, `length` [n] is in metres, and
    `weight` [n, orders] is its throughput for each number of reflections.
    """

    vertices: Floats
    direction: Floats
    length: Floats
    weight: Floats

    def __len__(self) -> int:
        return len(self.vertices)

    def __getitem__(self, index: slice | Integers | Booleans) -> "Ends":
        return Ends(*(getattr(self, field.name)[index] for field in fields(self)))

    def scaled(self, factor: Floats | float) -> "Ends":
        weight = self.weight * np.reshape(factor, (-1, 1))
        return Ends(self.vertices, self.direction, self.length, weight)

    @property
    def carries_light(self) -> Booleans:
        carries: Booleans = self.weight.any(axis=1) & (self.vertices[:, ALBEDO] > 0)
        return carries


def concatenate(parts: list[Ends]) -> Ends:
    return Ends(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Ends)))
