"""The choice between the tracer and the closed-form models, shared by fluxes and matrices."""

import numpy as np

from nlossim import limits
from nlossim.errors import InputError, notify, suggest
from nlossim.scene import Scene

MODELS = ("traced", "analytic", "paper")
FINEST_TOLERANCE = 1e-5


def check_seed(seed: int) -> None:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed is {seed}; give a whole number, zero or more")


def check_model(scene: Scene, model: str, bounces: int, tolerance: float | None = None) -> int:
    """The bounces that `model` will hold. A notice names each thing that it leaves out."""
    if model not in MODELS:
        raise InputError(f"there is no model '{model}'. {suggest(str(model), MODELS)}")
    if not isinstance(bounces, int | np.integer) or not 2 <= bounces <= limits.MAX_BOUNCES:
        raise InputError(
            f"bounces is {bounces}; give a whole number from 2 to {limits.MAX_BOUNCES}"
        )
    if tolerance is not None and not FINEST_TOLERANCE <= tolerance <= 1:
        raise InputError(
            f"tolerance is {tolerance}; give a relative error from {FINEST_TOLERANCE:g} to 1"
        )
    if model == "traced":
        return int(bounces)
    from nlossim import analytic

    for omission in analytic.omissions(scene, bounces):
        notify(omission)
    if model == "paper":
        notify(
            "Model 'paper' is Eq. 5 of Xu et al. as printed. It lacks the constant ρ²/π³ and has "
            "a cosine too many, so its values are not in absolute units."
        )
    return 3
