"""From a capture to the hidden wall's reflectivity, with a check of the fit."""

from nlossim.reconstruction.fit import Fit
from nlossim.reconstruction.inversion import reconstruct
from nlossim.reconstruction.problem import solver_arguments
from nlossim.reconstruction.result import Reconstruction, load_reconstruction

__all__ = ["Fit", "Reconstruction", "load_reconstruction", "reconstruct", "solver_arguments"]
