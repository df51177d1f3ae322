"""How closely the fast forms follow the directly integrated matrix."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Accuracy:
    """Relative errors, of the `falloff` inside shadows and of A's `entries` in the mean square.

    A curved shadow is tabulated at `knots_per_cell`, or else on an FFT lattice of at least
    `nodes` across the hidden wall.
    """

    falloff: float
    entries: float
    knots_per_cell: int
    nodes: int


OPERATOR = Accuracy(falloff=5e-4, entries=6.5e-4, knots_per_cell=8, nodes=400)


def reference(refine: int) -> Accuracy:
    """For what is computed once: the flux, and the SPAD's collection."""
    return Accuracy(2e-5 / refine**2, 6.5e-4 / refine**2, 8 * refine, 400 * refine)


def tightening(shadowed_share: float) -> float:
    """A factor for tolerances: behind a pinhole, the light is a small difference of two sums."""
    return min(max((1 - shadowed_share) / max(shadowed_share, 1e-9), 1e-3), 1)
