"""Connect shared path ends to every point of a wall by shadow rays.

This is the sum of Eq. (T2) in docs/tracer.md.
"""

from collections.abc import Iterator

import drjit as dr
import numpy as np

from nlossim._support.arrays import Floats, Integers
from nlossim.tracer.kernels.device import Lanes
from nlossim.tracer.kernels.ends import Ends
from nlossim.tracer.kernels.instruments import Instruments
from nlossim.tracer.kernels.join_kernel import Clamp, JoinKernel
from nlossim.tracer.kernels.vertices import SURFACE
from nlossim.tracer.layout import VISIBLE


class Join:
    """The `wall` ends, each to be joined to the `shared` ones, which are summed by `group`.

    The `wall` ends lie on the visible wall and come from the viewpoint, or lie on the hidden wall
    and lead to the terminal; the `shared` ends are then the other half of the path. A point of the
    visible wall that stands for a cell moves about in it, so that a sum estimates the cell's mean.
    """

    def __init__(
        self,
        instruments: Instruments,
        wall: Ends,
        shared: Ends,
        group: Integers,
        groups: int,
        *,
        clamp: Clamp | None = None,
        gated: bool = True,
    ) -> None:
        self._instruments, self._wall, self._groups, self._clamp = instruments, wall, groups, clamp
        self._plane = plane = int(wall.vertices[0, SURFACE])
        useful = np.flatnonzero(shared.carries_light & (shared.vertices[:, SURFACE] != plane))
        useful = useful[np.argsort(group[useful], kind="stable")]
        self._shared, self._group = shared[useful], group[useful]
        self._gate = instruments.gate if gated else None
        is_shifted = plane == VISIBLE and len(useful)
        self._shifts = instruments.cell_shifts(self._group) if is_shifted else None

    def sums(self) -> list[Floats]:
        """For each order of the shared ends, the throughput [groups, wall points]."""
        shape = self._shared.weight.shape[1], self._groups, len(self._wall)
        if not len(self._shared):
            return list(np.zeros(shape, np.float32))
        totals = list(np.empty(shape, np.float32))
        for part, values in _by_tile(totals, self._summed()):
            part[...] = values
        return totals

    def add_to(self, totals: list[Floats]) -> None:
        """Add the `sums` to earlier ones."""
        for part, values in _by_tile(totals, self._summed()) if len(self._shared) else ():
            part += values

    def moments(self, replicates: int) -> list[Floats]:
        """The mean and standard error of `sums`, [groups / replicates, wall points].

        The groups run replicate by replicate, and have at most one end each. The sums themselves
        are never stored, which would take longer than tracing them.
        """
        shape = 2, self._groups // replicates, len(self._wall)
        if not len(self._shared):
            return list(np.zeros(shape, np.float32))
        member, totals = self._group % shape[1], list(np.empty(shape, np.float32))
        order = np.argsort(member, kind="stable")
        starts = np.searchsorted(member[order], np.arange(shape[1] + 1))
        for part, values in _by_tile(totals, self._kernel(order).moments(starts, replicates)):
            part[...] = values
        return totals

    def _summed(self) -> list[list[Lanes]]:
        starts = np.searchsorted(self._group, np.arange(self._groups + 1))
        return self._kernel(slice(None)).sums(starts)

    def _kernel(self, order: Integers | slice) -> JoinKernel:
        shifts = None if self._shifts is None else self._shifts[order]
        ends = self._wall, self._shared[order]
        return JoinKernel(self._instruments, self._plane, *ends, self._clamp, self._gate, shifts)


def _by_tile(totals: list[Floats], tiles: list[list[Lanes]]) -> Iterator[tuple[Floats, Floats]]:
    """Run the kernel, and pair each of its results with that part of `totals`."""
    dr.eval(tiles)
    for number, results in enumerate(tiles):
        for total, lanes in zip(totals, results, strict=True):
            values = lanes.numpy().reshape(len(total), -1)
            part = total[:, number * values.shape[1] :][:, : values.shape[1]]
            yield part, values[:, : part.shape[1]]
