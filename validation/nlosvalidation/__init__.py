"""Validation of the analytic model against the tracer, the main job, and studies."""

from typing import TYPE_CHECKING

from nlossim.lazy import lazy_names

if TYPE_CHECKING:
    from nlosvalidation.job import Run, run
    from nlosvalidation.studies.design.study import Design, design_occluder
    from nlosvalidation.studies.design.trials import locating_trials
    from nlosvalidation.studies.paper import reproduce
    from nlosvalidation.studies.rooms import Sweep, sweep
    from nlosvalidation.study import Study
    from nlosvalidation.validation import Validation, validate

__all__ = [
    "Design",
    "Run",
    "Study",
    "Sweep",
    "Validation",
    "design_occluder",
    "locating_trials",
    "reproduce",
    "run",
    "sweep",
    "validate",
]

__getattr__ = lazy_names(
    __name__,
    {
        "job": ("Run", "run"),
        "studies.design.study": ("Design", "design_occluder"),
        "studies.design.trials": ("locating_trials",),
        "studies.paper": ("reproduce",),
        "studies.rooms": ("Sweep", "sweep"),
        "study": ("Study",),
        "validation": ("Validation", "validate"),
    },
)
