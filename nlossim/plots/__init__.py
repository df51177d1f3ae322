"""Figures, made without pyplot or any other global state."""

from nlossim.plots.figures import draw_image, new_figure, save_figure

__all__ = ["draw_image", "new_figure", "save_figure"]
