"""The contact sheet: patterns or depth maps above their data."""

import math
from typing import Any

import numpy as np

from nlossim import plots
from nlossim._support.output import PathLike
from nlossim.scene import Scene

_COLUMNS = 6
_WHOLE_FROM = 100


def _draw_label(ax: Any, scene: Scene, sample: dict[str, Any]) -> str:
    """Draw what a sample hides, and return the words for it."""
    if "depth" not in sample or (box := scene.hidden_volume) is None:
        plots.draw_target(ax, scene, sample[scene.acquisition.target], "", colorbar=False)
        return f"{scene.acquisition.target}, from 0 (black) to 1"
    near, far = scene.visible_wall.local(box.center)[2] + np.array([-0.5, 0.5]) * box.size[2]
    plots.draw_image(
        ax, sample["depth"], box.size[:2], cmap="plasma_r", vmin=near, vmax=far, colorbar=False
    )
    return f"depth, from {near:.2g} m (yellow) to {far:.2g} m (blue)"


def draw_sheet(samples: list[dict[str, Any]], scene: Scene, path: PathLike) -> None:
    columns = min(len(samples), _COLUMNS)
    figure, axes = plots.new_figure(
        2 * math.ceil(len(samples) / columns), columns, panel=(1.5, 1.6)
    )
    figure.set_figwidth(1.5 * _COLUMNS)
    figure.set_figheight(figure.get_figheight() + 0.8)
    for ax in axes:
        ax.set_axis_off()
    acquisition = scene.acquisition
    name, unit = ("counts", " counts") if "counts" in samples[0] else ("image", "")
    for number, sample in enumerate(samples):
        row, column = divmod(number, columns)
        above, below = (axes[(2 * row + half) * columns + column] for half in (0, 1))
        label = _draw_label(above, scene, sample)
        above.set_title(f"sample {sample['index']:,}", fontsize="small", fontweight="bold", y=1)
        values = sample[name]
        values = values.sum(axis=(2, 3)) if values.ndim == 4 else values  # An array's pixels.
        plots.draw_image(below, values - values.min(), acquisition.window.size, colorbar=False)
        form = ",.0f" if unit or np.ptp(values) > _WHOLE_FROM else ".3g"
        span = f"{values.min():{form}} to {values.max():{form}}{unit}"
        below.set_title(span, fontsize="small", y=1)
    darkest, brightest = ("black", "bright") if values.ndim == 3 else ("violet", "yellow")
    shown = "detections" if unit else "electrons" if "exposure" in sample else "readings"
    figure.suptitle(
        f"{plots.plain(scene.name):.60}\nAbove: {label}.\n"
        f"Below: {shown} per {acquisition.cell}, from least ({darkest}) to most ({brightest}).",
        fontsize="medium",
    )
    plots.save_figure(figure, path)
