"""Reflectivity from photon counts, for any matrix or LinearOperator of light transport."""

from nlossolver.admm import Step
from nlossolver.checks import ProblemError
from nlossolver.fit import GoodnessOfFit, goodness_of_fit
from nlossolver.regularised import Solution, solve
from nlossolver.variation import total_variation
from nlossolver.weight import Trial

__all__ = [
    "GoodnessOfFit",
    "ProblemError",
    "Solution",
    "Step",
    "Trial",
    "goodness_of_fit",
    "solve",
    "total_variation",
]
