"""Simulate and reconstruct occluder-aided imaging around corners."""

from typing import TYPE_CHECKING

from nlossim.errors import BackendError, InputError, Notice
from nlossim.lazy import lazy_names
from nlossim.version import __version__

if TYPE_CHECKING:
    from nlossim.capture import Capture, load_capture
    from nlossim.datasets import Dataset, Recipe, make_dataset, score_dataset, verify_dataset
    from nlossim.lab import ScanOrder, read_capture
    from nlossim.location import Location, load_location, locate
    from nlossim.matrix import Matrix, load_matrix, transport_matrix
    from nlossim.reconstruction import (
        Reconstruction,
        load_reconstruction,
        reconstruct,
        solver_arguments,
    )
    from nlossim.scene import Scene, load_scene, save_scene
    from nlossim.simulation import expose, simulate

__all__ = [
    "BackendError",
    "Capture",
    "Dataset",
    "InputError",
    "Location",
    "Matrix",
    "Notice",
    "Recipe",
    "Reconstruction",
    "ScanOrder",
    "Scene",
    "__version__",
    "expose",
    "load_capture",
    "load_location",
    "load_matrix",
    "load_reconstruction",
    "load_scene",
    "locate",
    "make_dataset",
    "read_capture",
    "reconstruct",
    "save_scene",
    "score_dataset",
    "simulate",
    "solver_arguments",
    "transport_matrix",
    "verify_dataset",
]

__getattr__ = lazy_names(
    __name__,
    {
        "capture": ("Capture", "load_capture"),
        "datasets": ("Dataset", "Recipe", "make_dataset", "score_dataset", "verify_dataset"),
        "lab": ("ScanOrder", "read_capture"),
        "location": ("Location", "load_location", "locate"),
        "matrix": ("Matrix", "load_matrix", "transport_matrix"),
        "reconstruction": (
            "Reconstruction",
            "load_reconstruction",
            "reconstruct",
            "solver_arguments",
        ),
        "scene": ("Scene", "load_scene", "save_scene"),
        "simulation": ("expose", "simulate"),
    },
)
