"""Where the shadow really lies, and what the bench's flaws have done to it."""

from collections.abc import Callable
from dataclasses import replace
from itertools import count

import numpy as np
import scipy  # which loads scipy.optimize only when it is needed

from nlossolver.arrays import Array
from nlossolver.photographs.calibration import Calibration
from nlossolver.photographs.choices import Choices
from nlossolver.photographs.correction import Correction
from nlossolver.photographs.design import Bench
from nlossolver.photographs.frame import Warp

Progress = Callable[[float], object]
Effects = Callable[[Calibration, Warp], list[Array]]
"""The flaws' effects on each group of channels, for the picture that a calibration gives."""

# The search for the warp is made once for each first step, since the error shrinks as it goes.
SEARCH_STEPS, SEARCH_EVALUATIONS = (0.01, 0.004), 20
LARGEST_WARP = 0.06


def align(
    bench: Bench, measured: Calibration, effects: Effects, choices: Choices, progress: Progress
) -> tuple[Warp, Calibration]:
    """The most probable warp of the model's photograph, and the photograph less its flaws.

    To first order, a shift and a stretch are what an error in the position of the occluder, the
    screen or the camera does. A shift is nearly the same as a shift of the picture, and the small
    difference is easily faked by a flaw. The flaws are therefore integrated out of its evidence.
    """
    spreads = np.repeat([choices.shift_spread, choices.stretch_spread], 2)
    free = spreads > 0
    unknowns, rows = measured.design.screen.shape[1], measured.design.rows
    responses = np.ascontiguousarray(bench.responses[..., :unknowns])
    evaluations = count()

    def warp(values: Array) -> Warp:
        return Warp(*(np.eye(4)[:, free] @ values).tolist())

    def corrected(mended: Calibration, values: Array) -> tuple[Correction, Calibration]:
        unmended = replace(mended, coefficients=measured.coefficients)
        correction = Correction.fit(unmended, effects(mended, warp(values)))
        return correction, correction.applied(unmended)

    def cost(values: Array, correction: Correction, mended: Calibration) -> float:
        progress(next(evaluations) / (len(SEARCH_STEPS) * SEARCH_EVALUATIONS + 1))
        moved = replace(mended.design, screen=bench.frame.cosines(responses, warp(values))[rows])
        trial = replace(measured, design=moved, variances=mended.variances)
        return float(np.sum((values / spreads[free]) ** 2)) / 2 - correction.log_evidence(trial)

    best, mended = np.zeros(free.sum()), measured
    bounds = [(-LARGEST_WARP, LARGEST_WARP)] * best.size
    for step in SEARCH_STEPS:
        correction, mended = corrected(mended, best)
        if best.size:
            options = {"maxfev": SEARCH_EVALUATIONS, "initial_tr_radius": step}
            search = scipy.optimize.minimize(
                cost, best, (correction, mended), "COBYQA", bounds=bounds, tol=5e-4, options=options
            )
            best = search.x
        mended = mended.refit(bench.design(warp(best), unknowns, rows), 1)
    return warp(best), corrected(mended, best)[1]
