"""Checked counts with their dwell and background."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from nlossolver.arrays import Array, Mask
from nlossolver.checks import ProblemError, flattened, real_array


@dataclass(frozen=True)
class Measurement:
    """Flat arrays over the scan. A point that is not used has no pulses and no counts."""

    counts: Array
    pulses: Array
    background: Array
    """Detection rate per pulse."""
    background_pulses: Array | None
    """The dwell of the calibration that gave `background`; None if that is exact."""
    shape: tuple[int, ...]

    @property
    def used(self) -> Mask:
        return self.pulses > 0

    def only(self, keep: Mask) -> "Measurement":
        """The same, with every point outside `keep` masked."""
        return replace(self, counts=self.counts * keep, pulses=self.pulses * keep)


def measure(
    counts: ArrayLike,
    pulses: ArrayLike,
    background: ArrayLike,
    background_pulses: ArrayLike | None,
    mask: ArrayLike | None,
) -> Measurement:
    """Check the caller's arrays. Masked points may hold anything, NaN included."""
    detections = real_array("counts", counts)
    shape = detections.shape
    used = np.full(detections.size, True) if mask is None else flattened("mask", mask, shape) != 0
    if np.ma.isMaskedArray(counts):
        used &= ~np.ma.getmaskarray(counts).ravel()

    def checked(name: str, values: ArrayLike) -> Array:
        array = np.where(used, flattened(name, values, shape), 0.0)
        if bad := np.count_nonzero(~np.isfinite(array) | (array < 0)):
            raise ProblemError(
                f"{name} must be finite and not negative, which fails at {bad} of {array.size} "
                "scan points. Correct those points, or leave them out with mask."
            )
        return array

    detections, dwell = checked("counts", detections), checked("pulses", pulses)
    if not dwell.any():
        raise ProblemError("No scan point is left: every one is masked or has no pulses.")
    if bad := np.count_nonzero(detections > dwell):
        raise ProblemError(
            f"counts exceed pulses at {bad} scan points, but a SPAD detects at most one photon "
            "per pulse. Check pulses, or leave those points out with mask."
        )
    calibration = None
    if background_pulses is not None:
        calibration = np.where(dwell > 0, checked("background_pulses", background_pulses), 1.0)
        if not calibration.all():
            raise ProblemError("background_pulses must be above zero at every point that is used.")
    return Measurement(detections, dwell, checked("background", background), calibration, shape)
