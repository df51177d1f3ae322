"""Reflectivity from photon counts, for any matrix or LinearOperator of light transport."""

from nlossolver.admm import Step
from nlossolver.checks import ProblemError
from nlossolver.confidence import uncertainty
from nlossolver.fit import GoodnessOfFit, goodness_of_fit
from nlossolver.linear import LinearEstimate, linear_estimate
from nlossolver.regularised import Solution, solve
from nlossolver.variation import total_variation
from nlossolver.weight import Trial

__all__ = [
    "GoodnessOfFit",
    "LinearEstimate",
    "ProblemError",
    "Solution",
    "Step",
    "Trial",
    "goodness_of_fit",
    "linear_estimate",
    "solve",
    "total_variation",
    "uncertainty",
]
