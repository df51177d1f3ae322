"""Labelled synthetic captures that can be regenerated exactly."""

from nlossim.datasets.making import DatasetSummary, make_dataset
from nlossim.datasets.reader import Dataset
from nlossim.datasets.recipe import Recipe
from nlossim.datasets.scoring import Scores, score_dataset
from nlossim.datasets.verification import Verification, verify_dataset

__all__ = [
    "Dataset",
    "DatasetSummary",
    "Recipe",
    "Scores",
    "Verification",
    "make_dataset",
    "score_dataset",
    "verify_dataset",
]
