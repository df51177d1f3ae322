"""Figures, made without pyplot or any other global state."""

from nlossim.plots.figures import draw_image, new_figure, save_figure
from nlossim.plots.overview import draw_arrivals, draw_unswept, setup_figure
from nlossim.plots.room import draw_plan

__all__ = [
    "draw_arrivals",
    "draw_image",
    "draw_plan",
    "draw_unswept",
    "new_figure",
    "save_figure",
    "setup_figure",
]
