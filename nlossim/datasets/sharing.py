"""The flux of many patterns that share a geometry, from one matrix or operator."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import cycle

import numpy as np
from threadpoolctl import threadpool_limits

from nlossim import analytic, forward
from nlossim._support.arrays import Floats
from nlossim.analytic.operators import as_released
from nlossim.datasets.exact import ExactMatrix
from nlossim.datasets.patterns import WHITE, Levels
from nlossim.scene import Scene

DEFAULT_TOLERANCE = 0.001
_LARGEST_MATRIX_BYTES = 2 * 2**30
# Tracing this many columns of A takes about as long as one grey flux, in `paper` and `periscope`.
_COLUMNS_PER_FLUX = {"spad": 250, "histograms": 250, "camera": 36}
_FEWEST_SHARING = 8
# The columns' errors are independent, so they average out over the lit pixels. A is traced
# finely enough for a pattern that lights this share of them.
_SPARSEST_PATTERN = 0.02


def choose_method(scene: Scene, model: forward.ForwardModel, bounces: int, sharing: float) -> str:
    """How fluxes are computed when `sharing` samples have one geometry.

    "matrix" and "operator" apply A, sampled or exact; "direct" computes each flux afresh.
    """
    if sharing < _FEWEST_SHARING or not scene.acquisition.has_matrix:
        return "direct"
    if not model.is_sampled:
        return "operator"
    # With more bounces, light can meet the hidden wall twice, and the flux is not linear in F.
    # A screen reflects nothing, so there it always is.
    is_linear = bounces <= 3 or scene.hidden_wall.radiance is not None
    columns = math.prod(scene.hidden_wall.pixels) * len(_greys(scene, model))
    fits = 4 * columns * math.prod(scene.acquisition.column_shape) <= _LARGEST_MATRIX_BYTES
    pays = sharing * len(scene.channels) * _COLUMNS_PER_FLUX[scene.acquisition.sensor] >= columns
    return "matrix" if is_linear and fits and pays else "direct"


def aperture(scene: Scene) -> float:
    """The factor of A that may differ between the samples of one geometry."""
    return 1.0 if scene.spad is None else scene.spad.aperture_area


def throughput(scene: Scene) -> float:
    """The factors of the flux that are not geometry."""
    return scene.acquisition.scale * aperture(scene)


def _greys(scene: Scene, model: forward.ForwardModel) -> tuple[Scene, ...]:
    """A scene for each A that is needed. In the built-in models only a material has a colour."""
    surfaces = (scene.visible_wall, *scene.blockers.values())
    is_grey = model.name in forward.MODELS and not any(each.material for each in surfaces)
    return scene.channels[:1] if is_grey else scene.channels


class Response:
    """What a geometry makes of any pattern. Its images are per unit of `throughput`.

    The `scene`'s pattern is black, so its own light is that which skips the hidden wall.
    """

    def __init__(self, scene: Scene, model: forward.ForwardModel, settings: forward.Settings):
        self._channels = [_Channel(grey, model, settings) for grey in _greys(scene, model)]
        # Only a SPAD has a use for these, and it sees no colour.
        self.offset, self.first_bounce = self._channels[0].offset, self._channels[0].first_bounce

    def fluxes(self, patterns: Levels) -> tuple[Floats, Floats]:
        """Each pattern's flux, and its Monte Carlo variance summed over the window.

        `patterns` are [n, rows, columns], with a last axis of 3 for colour. Each result depends
        on its own pattern alone.
        """
        if patterns.ndim == 3:
            return self._channels[0].fluxes(patterns)
        colours = zip(cycle(self._channels), np.moveaxis(patterns, 3, 0))
        fluxes, variances = zip(*(channel.fluxes(one) for channel, one in colours), strict=True)
        return np.stack(fluxes, axis=3), np.sum(variances, axis=0)


class _Channel:
    """A `Response` to grey patterns."""

    def __init__(self, scene: Scene, model: forward.ForwardModel, settings: forward.Settings):
        self._aperture, self._shape = aperture(scene), scene.acquisition.column_shape
        self._column_variance = np.zeros(math.prod(scene.hidden_wall.pixels))
        self._offset_variance = 0.0
        with threadpool_limits(1):
            (self._sample if model.is_sampled else self._integrate)(scene, model, settings)

    def _sample(
        self, scene: Scene, model: forward.ForwardModel, settings: forward.Settings
    ) -> None:
        tolerance, pixels = settings.tolerance or DEFAULT_TOLERANCE, len(self._column_variance)
        black = model.light(scene, replace(settings, tolerance=tolerance))
        values, errors = black.resolved
        self.offset, stderr, self.first_bounce = (
            np.zeros(()) if image is None else image / throughput(scene)
            for image in (values, errors, black.first_bounce)
        )
        self._offset_variance = np.square(stderr).sum()
        coarser = min(tolerance * math.sqrt(max(_SPARSEST_PATTERN * pixels, 1)), 1)
        blocks = model.column_blocks(scene, np.arange(pixels), replace(settings, tolerance=coarser))
        transposed, part = np.empty((pixels, math.prod(self._shape)), np.float32), slice(0)
        for values, errors in blocks:
            part = slice(part.stop, part.stop + values.shape[1])
            transposed[part] = values.T
            if errors is not None:
                variance = np.square(errors, dtype=float).sum(axis=0)
                self._column_variance[part] = variance / self._aperture**2
        self._apply = ExactMatrix(transposed).apply

    def _integrate(
        self, scene: Scene, model: forward.ForwardModel, settings: forward.Settings
    ) -> None:
        transport = model.transport(scene, settings)
        self.offset = np.asarray(transport.offset) / self._aperture
        self.first_bounce = analytic.first_bounce(scene) / throughput(scene)
        operator = as_released(transport.operator)
        precision = np.float32 if scene.acquisition.time_axis else np.float64

        def apply(levels: Levels) -> Floats:
            # One at a time and on one thread, so that the rounding is always the same.
            with threadpool_limits(1):
                images = (levels.reshape(len(levels), -1) / WHITE).astype(precision)
                return np.maximum([operator @ image for image in images], 0)

        self._apply = apply

    def fluxes(self, patterns: Levels) -> tuple[Floats, Floats]:
        levels = patterns.reshape(len(patterns), -1)
        flux = self._apply(patterns).reshape(-1, *self._shape)
        flux /= self._aperture
        flux += self.offset
        variances = [(np.square(one / WHITE) * self._column_variance).sum() for one in levels]
        return flux, np.add(variances, self._offset_variance)
