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

    def tiles(self) -> Iterator[tuple[int, slice, Floats]]:
        """The `sums` in pieces: an order, some wall points, and their values."""
        if len(self._shared):
            starts = np.searchsorted(self._group, np.arange(self._groups + 1))
            yield from self._run(self._kernel(slice(None)).sums(starts), self._groups)

    def sums(self) -> Floats:
        """The throughput [orders of the shared ends, groups, wall points]."""
        return self._gathered(self.tiles(), self._shared.weight.shape[1], self._groups)

    def moments(self, replicates: int) -> Floats:
        """The mean and standard error of `sums`, [2, groups / replicates, wall points].

        The groups run replicate by replicate, and have at most one end each. The sums themselves
        are never stored, which would take longer than tracing them.
        """
        members = self._groups // replicates
        member = self._group % members
        order = np.argsort(member, kind="stable")
        starts = np.searchsorted(member[order], np.arange(members + 1))
        results = self._kernel(order).moments(starts, replicates) if len(order) else []
        return self._gathered(self._run(results, members), 2, members)

    def _kernel(self, order: Integers | slice) -> JoinKernel:
        shifts = None if self._shifts is None else self._shifts[order]
        ends = self._wall, self._shared[order]
        return JoinKernel(self._instruments, self._plane, *ends, self._clamp, self._gate, shifts)

    def _run(self, tiles: list[list[Lanes]], rows: int) -> Iterator[tuple[int, slice, Floats]]:
        dr.eval(tiles)
        for number, results in enumerate(tiles):
            for index, lanes in enumerate(results):
                values = lanes.numpy().reshape(rows, -1)
                first = number * values.shape[1]
                values = values[:, : len(self._wall) - first]
                yield index, slice(first, first + values.shape[1]), values

    def _gathered(self, tiles: Iterator[tuple[int, slice, Floats]], *shape: int) -> Floats:
        whole = np.zeros((*shape, len(self._wall)), np.float32)
        for index, points, values in tiles:
            whole[index, :, points] = values
        return whole
