"""Where the analytic model breaks: gloss, side walls, bounces, reflecting occluders, or any key."""

from typing import TYPE_CHECKING

from nlossim.lazy import lazy_names

if TYPE_CHECKING:
    from nlosvalidation.studies.rooms.presets import bounces, brdf, reflective_occluder, side_walls
    from nlosvalidation.studies.rooms.sweeps import Sweep, sweep
    from nlosvalidation.studies.rooms.trial import Trial

__all__ = ["Sweep", "Trial", "bounces", "brdf", "reflective_occluder", "side_walls", "sweep"]

__getattr__ = lazy_names(
    __name__,
    {
        "presets": ("bounces", "brdf", "reflective_occluder", "side_walls"),
        "sweeps": ("Sweep", "sweep"),
        "trial": ("Trial",),
    },
)
