"""Trace columns of A: the paths that touch the hidden wall exactly once."""

import math

import numpy as np

from nlossim._support.arrays import Floats, Integers
from nlossim._support.threads import in_threads
from nlossim.tracer.charts import Chart
from nlossim.tracer.kernels.importance import ends_within, trace_importance
from nlossim.tracer.kernels.indirect import IndirectLight, Pixels
from nlossim.tracer.kernels.instruments import Instruments
from nlossim.tracer.kernels.join import Join
from nlossim.tracer.layout import HIDDEN
from nlossim.tracer.results import REPLICATES, ColumnBlock, sum_of_squares
from nlossim.tracer.sequences import R2

_ENTRIES_AT_ONCE = 2**20
_VERTICES_AT_ONCE = 2**16
_LARGEST_BLOCK = 1024
_MOMENTS_AT_ONCE = 8192


class ColumnTracer:
    """Traces block after block, keeping the Frobenius error of all so far within a tolerance.

    The hidden wall of the instruments' world must be black.
    """

    def __init__(
        self, instruments: Instruments, bounces: int, tolerance: float, rng: np.random.Generator
    ) -> None:
        self._instruments, self._world = instruments, instruments.world
        self._layout, self._tolerance, self._rng = self._world.layout, tolerance, rng
        acquisition = self._layout.scene.acquisition
        self._steps = bounces - acquisition.least_bounces
        self._window = instruments.wall_ends()
        self._indirect = IndirectLight(instruments, self._window, rng)
        self._walks = int(np.clip(len(self._window) / 128, 16, 64))
        # Indirect light has work that is repeated for each block, and so wants fewer of them.
        is_indirect = self._layout.reflectors and bounces > acquisition.direct_bounces
        entries = _ENTRIES_AT_ONCE * (2 if is_indirect else 1)
        self.block_size = int(np.clip(entries // len(self._window), 1, _LARGEST_BLOCK))
        self._energy = self._variance = 0.0
        self._rounds = 1
        self._sums: Floats = np.empty((0, 0), np.float32)

    def _draw(self, columns: Integers, shifts: Floats, rounds: range) -> tuple[Join, Pixels]:
        """A point in each pixel for each replicate and round: its direct light, and the rest."""
        hidden = self._layout.scene.hidden_wall
        inside = (shifts + np.multiply.outer(rounds, R2)[:, None]) % 1
        pixel = np.column_stack(np.divmod(np.tile(columns, REPLICATES), hidden.pixels[1]))
        down, across = ((pixel + inside) / hidden.pixels).reshape(-1, 2).T
        chart = Chart(HIDDEN, self._layout.surfaces[HIDDEN], 1)
        vertices = self._world.vertices_at(HIDDEN, *chart.at(down, across))
        steps = 0 if self._layout.has_screen else self._steps
        importance = trace_importance(self._instruments, vertices, steps, self._walks, self._rng)
        importance.value[:] *= hidden.pixel_area
        # By the number of bounces that the light makes before it reaches the hidden wall.
        pixels = {
            before: ends_within(vertices, importance, self._steps + 1 - before, self._rng)
            for before in range(1, self._steps + 2)
        }
        group = np.arange(len(vertices)) % len(shifts)
        return Join(self._instruments, self._window, pixels.pop(1), group, len(shifts)), pixels

    def _add(self, sums: Floats, direct: Join, pixels: Pixels) -> None:
        """Add what was drawn to `sums` [replicates × columns, window points]."""
        for _, points, values in direct.tiles():
            sums[:, points] += values
        for first in range(0, max(map(len, pixels.values()), default=0), len(sums)):
            self._indirect.add(sums, {k: v[first : first + len(sums)] for k, v in pixels.items()})

    def _cleared_sums(self, rows: int) -> Floats:
        # Clearing memory is quicker than asking the system for it again.
        if len(self._sums) != rows:
            self._sums = np.empty((rows, len(self._window)), np.float32)
        self._sums.fill(0)
        return self._sums

    def _excess(self, values: Floats, stderr: Floats) -> float:
        """The block's variance over what it may have. If that is 0, the block has been counted."""
        energy, error = sum_of_squares(values), sum_of_squares(stderr)
        allowed = self._tolerance**2 * (self._energy + energy) - self._variance
        if error > allowed:
            return error / max(allowed, self._tolerance**2 * energy, 1e-300)
        self._energy, self._variance = self._energy + energy, self._variance + error
        return 0.0

    def trace(self, columns: Integers) -> ColumnBlock:
        self._world.resume()
        shifts = self._rng.random((REPLICATES * len(columns), 2))
        size, wanted = max(1, _VERTICES_AT_ONCE // len(shifts)), max(1, self._rounds * 3 // 4)
        done = min(size, wanted)
        direct, pixels = self._draw(columns, shifts, range(done))
        # Where one round of direct light is enough, the replicates need not be kept.
        if self._rounds == 1 and not self._indirect.adds_to(pixels):
            values, stderr = direct.moments(REPLICATES)
            if not self._excess(values, stderr):
                return ColumnBlock(columns, values.T, stderr.T)

        sums = self._cleared_sums(len(shifts))
        self._add(sums, direct, pixels)
        while True:
            for first in range(done, wanted, size):
                rounds = range(first, min(first + size, wanted))
                self._add(sums, *self._draw(columns, shifts, rounds))
            done = wanted
            values, stderr = _moments(sums.reshape(REPLICATES, -1), done).reshape(
                2, len(columns), -1
            )
            if not (excess := self._excess(values, stderr)):
                self._rounds = done
                return ColumnBlock(columns, values.T, stderr.T)
            wanted = int(np.clip(math.ceil(done * excess**0.75), done + 1, 8 * done))


def _moments(replicates: Floats, rounds: int) -> Floats:
    """The mean of a round over axis 0, and its standard error, in pieces that stay in the cache."""
    moments = np.empty((2, replicates.shape[1]), np.float32)

    def fill(first: int) -> None:
        part = slice(first, first + _MOMENTS_AT_ONCE)
        mean = replicates[:, part].mean(axis=0)
        # Entries are around 1e-14, whose squares could underflow.
        scale = max(float(mean.max()), 1e-30)
        deviation = replicates[:, part] - mean
        deviation *= np.float32(1 / scale)
        spread = np.sqrt(np.einsum("ij,ij->j", deviation, deviation) / (REPLICATES - 1))
        moments[:, part] = mean / rounds, spread * (scale / math.sqrt(REPLICATES) / rounds)

    in_threads(fill, range(0, replicates.shape[1], _MOMENTS_AT_ONCE))
    return moments
