"""The join of scan points to shared ends, with the length of each path."""

import math
from collections.abc import Callable
from typing import NamedTuple

import drjit as dr
import mitsuba as mi
import numpy as np

from nlossim._support.arrays import Floats, Integers
from nlossim.tracer.clock import PHASES, Clock
from nlossim.tracer.kernels import device
from nlossim.tracer.kernels.device import Lanes, Rows
from nlossim.tracer.kernels.ends import Ends
from nlossim.tracer.kernels.instruments import Instruments
from nlossim.tracer.kernels.join_kernel import Clamp, JoinKernel
from nlossim.tracer.kernels.vertices import POSITION, VertexRows, geometry_term, span
from nlossim.tracer.kernels.world import World
from nlossim.tracer.layout import VISIBLE
from nlossim.tracer.tally import Returns, Tally

_ENDS_A_LANE = 32


class _Path(NamedTuple):
    lane: Lanes
    point: Lanes
    end: Lanes
    light: Lanes
    length: Lanes


def add_in_lane(target: Lanes, value: Lanes, index: Lanes, active: Lanes) -> None:
    # A lane writes only to its own part of the target, so the order of its sums is fixed.
    dr.scatter_add(target, value, index, active, mode=dr.ReduceMode.NoConflicts)


def join_pairs(world: World, first: Ends, second: Ends) -> tuple[Floats, Floats]:
    """The light and the length of the path from each end of `first` to its partner in `second`."""
    index = device.lanes(len(first))
    one, other = (VertexRows(ends.vertices)[index] for ends in (first, second))
    behind, ahead = Rows(first.direction, second.direction)[index]
    toward, distance = span(one.position, other.position)
    light = geometry_term(one, other) * world.brdf(one, behind, toward)
    light *= world.brdf(other, -toward, ahead)
    blocked = world.is_blocked(world.lifted(one), world.lifted(other), light > 0)
    light, distance = device.download(dr.select(blocked, 0, light), distance)
    return light * first.weight[:, 0] * second.weight[:, 0], distance + first.length + second.length


class TimedJoin(JoinKernel):
    """Joins `window` points to `ends` that are off the visible wall. It applies no gate."""

    def __init__(
        self, instruments: Instruments, window: Ends, ends: Ends, clamp: Clamp | None
    ) -> None:
        super().__init__(instruments, VISIBLE, window, ends, clamp, None, None)
        self._window, self._ends = window, ends

    def _for_each(self, starts: Integers, use: Callable[[_Path, Lanes], Lanes]) -> None:
        """Call `use` on each path, in a lane for each point and each run of ends from `starts`.

        It is also handed what it last returned in that lane, at first zero.
        """
        group, place = device.lane_pairs(len(starts) - 1, self._points)
        point, lane = self._wall_point(place), device.lanes((len(starts) - 1) * self._points)
        edges = device.upload_indices(np.column_stack([starts[:-1], starts[1:]]))
        start, stop = dr.gather(mi.Array2u, edges, group)

        def one(index: Lanes, carried: Lanes) -> tuple[Lanes, Lanes]:
            end, (weight,) = self._shared_end(index)
            light = self._throughput(point, end) * weight * point.scale
            length = dr.norm(end.position - point.vertex.position) + point.length
            length += dr.gather(mi.Float, self._lengths, index)
            return index + 1, use(_Path(lane, place, index, light, length), carried)

        state = start, dr.zeros(mi.Float, dr.width(lane))
        dr.while_loop(state, lambda index, _: index < stop, one, mode="symbolic")

    def half_paths(self) -> tuple[Floats, Floats]:
        """The light and the length from the laser to each end's own start, each [ends, points]."""
        count, points = len(self._ends), device.whole(self._points)
        lights, lengths = (dr.empty(mi.Float, count * self._points + 1) for _ in range(2))

        def store(path: _Path, carried: Lanes) -> Lanes:
            dr.scatter(lights, path.light, path.end * points + path.point)
            dr.scatter(lengths, path.length, path.end * points + path.point)
            return carried

        self._for_each(np.append(np.arange(0, count, _ENDS_A_LANE), count), store)
        dr.eval(lights, lengths)
        return lights.numpy()[:-1].reshape(count, -1), lengths.numpy()[:-1].reshape(count, -1)

    def _extremes(self) -> tuple[float, float]:
        """Bounds on the lengths of the paths."""
        spots, at = self._window.vertices[:, POSITION], self._ends.vertices[:, POSITION]
        low, high = spots.min(axis=0), spots.max(axis=0)
        nearest = np.linalg.norm(at - np.clip(at, low, high), axis=1) + self._ends.length
        farthest = np.linalg.norm(np.maximum(at - low, high - at), axis=1) + self._ends.length
        return nearest.min() + self._window.length.min(), farthest.max() + self._window.length.max()

    def tally(self, starts: Integers, way: Returns, clock: Clock, tallies: list[Tally]) -> None:
        """Tally whole paths, for ends that have one `way` each, whose length is in their own.

        The ends of each of `tallies` begin at its entry of `starts`.
        """
        points, pixels, orders = tallies[0].totals.shape
        rows, (shortest, longest) = len(tallies) * points, self._extremes()
        # A lane keeps its running total until the next end is for another pixel or order.
        channel = way.channel(orders).ravel()
        is_last = np.diff(channel, append=-1) != 0
        is_last[starts[1:] - 1] = True
        targets = Rows(*(column.astype(float) for column in (way.pixel, channel, is_last)))
        totals = dr.zeros(mi.Float, rows * pixels * orders + 1)
        gate = [device.number(edge) for edge in ((0, np.inf) if clock.gate is None else clock.gate)]
        histograms, channels = device.whole(pixels), device.whole(pixels * orders)
        periods = {
            period: Cells(
                clock, period, clock.cells_between(period, shortest, longest), rows * pixels
            )
            for period in clock.periods(shortest, longest)
        }

        def add(path: _Path, total: Lanes) -> Lanes:
            pixel, channel, is_last = (mi.UInt32(mi.Int32(number)) for number in targets[path.end])
            total = total + dr.select(
                (path.length >= gate[0]) & (path.length < gate[1]), path.light, 0
            )
            add_in_lane(totals, total, path.lane * channels + channel, is_last > 0)
            for cells in periods.values():
                cells.add(path.lane * histograms + pixel, path.light, path.length)
            return dr.select(is_last > 0, 0, total)

        self._for_each(starts, add)
        dr.eval(totals, [cells.packets for cells in periods.values()])
        for tally, total in zip(tallies, np.split(totals.numpy()[:-1], len(tallies)), strict=True):
            tally.totals += total.reshape(tally.totals.shape)
        for period, cells in periods.items():
            values = cells.values().reshape(len(tallies), points, pixels, -1).swapaxes(2, 3)
            for tally, own in zip(tallies, values, strict=True):
                tally.add_cells(period, cells.lit, own)


class Cells:
    """The `lit` cells of one period on the device, for each of some histograms.

    Packet k holds cells 2k to 2k + 3, so that all the shares of a path fit in one packet. Adding
    that takes about as long as adding one number.
    """

    def __init__(self, clock: Clock, period: int, lit: slice, histograms: int) -> None:
        self._clock, self.lit, self._count = clock, lit, lit.stop - lit.start
        self._shape = histograms, self._count // 2 + 1
        self.packets = dr.zeros(mi.Float, 4 * math.prod(self._shape))
        self._origin = device.number(clock.origin(period) + lit.start * PHASES * clock.step)
        self._rate, self._row = (
            device.number(1 / (PHASES * clock.step)),
            device.whole(self._shape[1]),
        )
        self._end = device.number(self._count - clock.taps.shape[1] + 1)

    def add(self, histogram: Lanes, light: Lanes, length: Lanes) -> None:
        place = (length - self._origin) * self._rate
        inside = (light > 0) & (place >= 0) & (place < self._end)
        cell = mi.UInt32(mi.Int32(place))
        shares = [light * share for share in self._clock.spread(place - dr.floor(place))]
        padded = [0, *shares, 0, 0, 0]
        packet = mi.Vector4f(*(dr.select((cell & 1) > 0, *padded[k : k + 2]) for k in range(4)))
        add_in_lane(self.packets, packet, histogram * self._row + (cell >> 1), inside)

    def values(self) -> Floats:
        """[histograms, cells]."""
        pair = device.lanes(math.prod(self._shape))
        # A histogram's last packet has nothing in its second half, to spill into the next one.
        own, before = (
            dr.gather(mi.Vector4f, self.packets, k) for k in (pair, dr.maximum(pair, 1) - 1)
        )
        sums = mi.Vector2f(own.x, own.y) + dr.select(pair > 0, mi.Vector2f(before.z, before.w), 0)
        cells = dr.empty(mi.Float, 2 * math.prod(self._shape))
        dr.scatter(cells, sums, pair)
        values: Floats = cells.numpy().reshape(self._shape[0], -1)[:, : self._count]
        return values
