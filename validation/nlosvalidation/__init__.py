"""Validation of the analytic model against the tracer, the main job, and studies."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nlosvalidation.job import Run, run
    from nlosvalidation.studies.rooms import Sweep, sweep
    from nlosvalidation.study import Study
    from nlosvalidation.validation import Validation, validate

__all__ = ["Run", "Study", "Sweep", "Validation", "run", "sweep", "validate"]

# Loaded on first use, since `nlossim --help` imports this package.
_HOMES = {
    "Run": "job",
    "run": "job",
    "Study": "study",
    "Sweep": "studies.rooms",
    "sweep": "studies.rooms",
    "Validation": "validation",
    "validate": "validation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
