"""Blank figures, images of walls, and saving."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from numpy.typing import ArrayLike

from nlossim._support.errors import InputError
from nlossim._support.output import FIGURE_SUFFIXES, PathLike, atomic

CM_PER_METRE = 100


class _Figure(Figure):
    """Jupyter shows a plain `Figure` only after pyplot has been used."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def blank_figure(width: float, height: float) -> Figure:
    figure = _Figure(figsize=(width, height), dpi=100, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def new_figure(
    rows: int = 1, columns: int = 1, *, panel: tuple[float, float] = (4.2, 3.4), **subplots: Any
) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, row by row, each `panel` inches. `subplots` go to Matplotlib."""
    figure = blank_figure(columns * panel[0], rows * panel[1])
    return figure, list(figure.subplots(rows, columns, squeeze=False, **subplots).flat)


def plain(text: str) -> str:
    """A user's text, kept from being read as mathematics."""
    return text.replace("$", r"\$")


def extent_cm(size: tuple[float, float]) -> tuple[float, float, float, float]:
    """Left, right, bottom and top of a wall of `size` metres, from its centre."""
    right, top = (side * CM_PER_METRE / 2 for side in size)
    return -right, right, -top, top


def draw_image(
    ax: Axes,
    values: ArrayLike,
    size: tuple[float, float] | None = None,
    title: str = "",
    label: str = "",
    *,
    cmap: str | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
    signed: bool = False,
    colorbar: bool = True,
) -> AxesImage:
    """Draw an image [rows, columns] as seen from in front of its wall.

    `size` is the wall's [width, height] in metres, for axes in cm from its centre; without it they
    count cells. `label` names the colour bar. `signed` centres a diverging scale on zero.

    An image [rows, columns, 3] is drawn in colour, with one linear scale for its channels. If it
    is `signed`, each cell shows the channel that is farthest from zero.
    """
    image: Any = np.ma.masked_invalid(np.ma.asarray(values, dtype=float))
    if image.ndim == 3 and signed:
        farthest = np.abs(image).argmax(axis=-1, keepdims=True)
        image, label = np.take_along_axis(image, farthest, -1)[..., 0], f"{label},\nworst channel"
    elif image.ndim == 3:
        vmin, vmax = 0, vmax or float(image.filled(0).max()) or 1.0
        opacity = ~np.ma.getmaskarray(image).any(axis=-1)
        image = np.dstack([(image.filled(0) / vmax).clip(0, 1), opacity])
        cmap, label = "gray", f"{label}, each channel"
    if signed:
        vmax = vmax or float(np.abs(image.filled(0)).max()) or 1.0
        vmin = -vmax
    drawn = ax.imshow(
        image,
        cmap=cmap or ("RdBu_r" if signed else "viridis"),
        vmin=vmin,
        vmax=vmax,
        extent=None if size is None else extent_cm(size),
        origin="upper",
        interpolation="nearest",
    )
    across, upward = ("column", "row") if size is None else ("right (cm)", "up (cm)")
    ax.set(xlabel=across, ylabel=upward)
    # Left to place a title itself, Matplotlib measures every tick of the axes on each draw.
    ax.set_title(plain(title), fontsize="medium", y=1)
    if colorbar:
        # An inset follows the image's height, whatever its aspect.
        bar = ax.figure.colorbar(drawn, cax=ax.inset_axes((1.04, 0, 0.05, 1)), label=label)
        bar.formatter.set_powerlimits((-3, 5))  # type: ignore[attr-defined]
        bar.ax.yaxis.set_offset_position("left")
    return drawn


def check_figure_suffix(path: PathLike) -> None:
    if Path(path).suffix.lower() not in FIGURE_SUFFIXES:
        raise InputError(f"{path}: cannot draw in this format. Use {' '.join(FIGURE_SUFFIXES)}.")


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write the format that the extension names. The file appears whole or not at all."""
    check_figure_suffix(path)
    with atomic(path) as temporary:
        figure.savefig(temporary, dpi="figure")
