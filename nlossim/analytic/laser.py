"""The three-bounce integral of a laser scan: Eq. (P5) of docs/physics.md."""

import math

import numpy as np

from nlossim._support import limits
from nlossim._support.arrays import Floats, Integers
from nlossim.analytic.accuracy import OPERATOR, reference
from nlossim.analytic.factors import Factors, cell_grid, factors_of
from nlossim.analytic.grids import Grid, window_grid
from nlossim.analytic.integral import Integral
from nlossim.analytic.operators import FactoredOperator, TransportOperator
from nlossim.analytic.scope import scan_omissions
from nlossim.analytic.view import aperture_solid_angle, off_axis

# In time, a sparse entry costs this many dense ones, and a call this many.
_SPARSE_ENTRY_COST, _SPARSE_CALL_COST = 4, 2_000_000
# The beam has no width; this fraction of a scan cell stands in for a point.
_SPOT = 1e-3


class LaserIntegral(Integral):
    @property
    def _factors(self) -> Factors:
        return factors_of(self.scene, self.model, self.refine)

    @property
    def cells(self) -> Grid:
        return cell_grid(self.scene, self.refine)

    def light(self) -> Floats:
        self.scene.acquisition.check_matrix("the analytic model")
        factors, accuracy = self._factors, reference(self.refine)
        sightlines = factors.sightlines
        image = factors.on_cells(self.scene.hidden_wall.image[None]) * factors.cell_weights
        light = sightlines.by_sliding(accuracy) or sightlines.by_runs(accuracy, once=True)
        if light is not None:
            gathered = np.maximum(light.forward(image)[0], 0)
        else:
            blocks = sightlines.dense(np.arange(image.size))
            gathered = np.concatenate([values @ image.ravel() for _, values in blocks])
        return np.asarray(factors.scan_weights * gathered.reshape(sightlines.source.shape))

    def columns(self, pixels: Integers) -> Floats:
        return self._factors.columns(pixels)

    def fast_operator(self, method: str) -> TransportOperator | None:
        factors = self._factors
        sightlines = factors.sightlines
        if method != "sparse" and (light := sightlines.by_sliding(OPERATOR, method)):
            return FactoredOperator(factors, sightlines.quickened(light, OPERATOR), light)
        if method in ("fft", "separable") or sightlines.smooth is None:
            return None
        entries = sightlines.sparse_entries(OPERATOR)
        dense_entries = sightlines.source.count * math.prod(factors.pixels)
        faster = _SPARSE_ENTRY_COST * entries + _SPARSE_CALL_COST < dense_entries
        wanted = method == "sparse" or faster or 4 * dense_entries > limits.MAX_ANALYTIC_BYTES
        fits = 8 * entries <= limits.MAX_ANALYTIC_BYTES
        if wanted and fits and (light := sightlines.by_runs(OPERATOR)):
            return FactoredOperator(factors, light)
        return None

    def first_bounce(self) -> Floats:
        scene, scan, laser_scan = self.scene, window_grid(self.scene), self.scene.laser_scan
        watched = off_axis(scene, scan.points).reshape(scan.shape) <= laser_scan.spad.half_angle
        intensity = laser_scan.scale * scene.visible_wall.albedo(laser_scan.wavelength_nm) / np.pi
        return np.asarray(intensity * watched * aperture_solid_angle(scene, scan, _SPOT))

    def omissions(self, bounces: int) -> list[str]:
        return scan_omissions(self.scene, bounces)
