"""The part of A in which light meets other surfaces on its way to the hidden wall.

Such a path leaves a window point by one segment and reaches a pixel by another. The clamp splits
each segment into a far and a near share, and three estimators cover the four combinations:

    far  · far    shared vertices joined to both walls; a product of two thin matrices
    near · any    walks from the window points, joined to the pixels
    far  · near   walks from the pixels, joined to the window points

A gate or a glossy reflector ties the two segments together, so the product is then not used,
and the pixel's segment counts as wholly near.
"""

import numpy as np

from nlossim._support.arrays import Floats
from nlossim.tracer.kernels.ends import Ends, concatenate
from nlossim.tracer.kernels.instruments import Instruments
from nlossim.tracer.kernels.join import Join
from nlossim.tracer.kernels.join_kernel import Clamp
from nlossim.tracer.kernels.shared import VERTICES_PER_WALK, SharedVertices
from nlossim.tracer.kernels.vertices import ALBEDO, NORMAL
from nlossim.tracer.kernels.walks import extend
from nlossim.tracer.results import REPLICATES

_SHARED = 256
_WALKS = _SHARED // VERTICES_PER_WALK
_UNSHARED_WALKS = 32
_JOINS_AT_ONCE = 2**24

# A round's pixel ends, by the number of bounces that the light may make before them.
Pixels = dict[int, Ends]


class IndirectLight:
    def __init__(self, instruments: Instruments, window: Ends, rng: np.random.Generator) -> None:
        self._instruments, self._world = instruments, instruments.world
        self._window, self._rng = window, rng
        self._shared = SharedVertices(instruments, window, lambda vertices: np.ones(len(vertices)))
        self._separable = instruments.gate is None and self._world.layout.is_matt

    def adds_to(self, pixels: Pixels) -> bool:
        return not self._shared.is_empty and any(ends.weight.any() for ends in pixels.values())

    def add(self, sums: Floats, pixels: Pixels) -> None:
        """Add one round to `sums` [replicates × columns, window points]."""
        if not self.adds_to(pixels):
            return
        pixels = {before: ends for before, ends in pixels.items() if ends.weight.any()}
        at_window, at_pixels = self._shared.clamp(self._window), self._shared.clamp(pixels[2])
        if not self._separable:
            at_pixels = Clamp(np.zeros_like(at_pixels.caps), np.ones_like(at_pixels.near))
        self._walk_from_pixels(sums, pixels, at_window, at_pixels)
        width = len(sums) // REPLICATES
        for first in range(0, len(sums), width):
            part = slice(first, first + width)
            own = {before: ends[part] for before, ends in pixels.items()}
            self._walk_from_window(sums[part], own, at_window)
            if self._separable:
                self._share(sums[part], own, at_window, Clamp(at_pixels.caps, at_pixels.near[part]))

    def _walk_from_pixels(
        self, sums: Floats, pixels: Pixels, at_window: Clamp, at_pixels: Clamp
    ) -> None:
        world, near = self._world, np.flatnonzero(at_pixels.near)
        if not len(near):
            return
        # Each number of earlier bounces has a walk of its own, since its end has its own length.
        found, owners = [], []
        for before, starts in pixels.items():
            walks = _WALKS if self._separable else _UNSHARED_WALKS
            ends, owner = extend(
                world, starts[near], self._rng, forward=False, walks=walks, beyond=at_pixels.caps
            )
            for _ in range(before - 2):
                ends, parent = extend(world, ends, self._rng, forward=False)
                owner = owner[parent]
            found.append(ends)
            owners.append(owner)
        ends, group = concatenate(found), np.concatenate(owners)
        sums[near] += Join(
            self._instruments, self._window, ends, group, len(near), clamp=at_window
        ).sums()[0]

    def _walk_from_window(self, sums: Floats, pixels: Pixels, at_window: Clamp) -> None:
        world, near = self._world, np.flatnonzero(at_window.near)
        starts = self._instruments.anywhere_in_cells(self._window[near])
        ends, owner = extend(
            world, starts, self._rng, forward=True, walks=_WALKS, beyond=at_window.caps
        )
        for before, targets in pixels.items():
            if before > 2:
                ends, parent = extend(world, ends, self._rng, forward=True)
                owner = owner[parent]
            sums[:, near] += Join(self._instruments, targets, ends, owner, len(near)).sums()[0].T

    def _share(self, sums: Floats, pixels: Pixels, at_window: Clamp, at_pixels: Clamp) -> None:
        world, owner = self._world, np.arange(_SHARED)
        vertices, area = self._shared.draw(owner, _SHARED, 1, self._rng)
        shared = Ends(vertices, vertices[:, NORMAL], np.zeros(_SHARED), area[:, None])
        # Both joins apply the shared vertex's BRDF, so one of them divides it out.
        ends = shared.scaled(np.pi / (vertices[:, ALBEDO] * area))
        to_pixels = np.zeros((_SHARED, len(sums)), np.float32)
        for before, targets in pixels.items():
            if before > 2:
                ends, parent = extend(world, ends, self._rng, forward=True)
                owner = owner[parent]
            to_pixels += Join(
                self._instruments, targets, ends, owner, _SHARED, clamp=at_pixels
            ).sums()[0]
        size = _JOINS_AT_ONCE // _SHARED
        for first in range(0, len(self._window), size):
            part = slice(first, first + size)
            limit = Clamp(at_window.caps, at_window.near[part])
            (from_window,) = Join(
                self._instruments,
                self._window[part],
                shared,
                np.arange(_SHARED),
                _SHARED,
                clamp=limit,
            ).sums()
            sums[:, part] += to_pixels.T @ from_window
