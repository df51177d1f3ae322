"""Validation of the analytic model against the tracer, the main job, and studies."""

from typing import TYPE_CHECKING

from nlossim.lazy import lazy_names

if TYPE_CHECKING:
    from nlosvalidation.job import Run, run
    from nlosvalidation.studies.rooms import Sweep, sweep
    from nlosvalidation.study import Study
    from nlosvalidation.validation import Validation, validate

__all__ = ["Run", "Study", "Sweep", "Validation", "run", "sweep", "validate"]

__getattr__ = lazy_names(
    __name__,
    {
        "job": ("Run", "run"),
        "studies.rooms": ("Sweep", "sweep"),
        "study": ("Study",),
        "validation": ("Validation", "validate"),
    },
)
