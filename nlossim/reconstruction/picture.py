"""The picture of a reconstruction."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nlossim.plots import draw_image, new_figure
from nlossim.plots.figures import extent_cm, plain
from nlossim.reconstruction.result import Reconstruction

_RESIDUAL_RANGE = 4.0


def draw(result: Reconstruction) -> Figure:
    """The hidden wall's images in the top row, and the scan's below."""
    fit, scene = result.fit, result.scene
    extras = sum(image is not None for image in (result.truth, result.uncertainty))
    figure, axes = new_figure(*((2, 3) if extras == 2 else (2, 2) if extras else (1, 3)))
    on_wall, on_scan = iter(axes[: 1 + extras]), axes[-3 if extras == 2 else -2 :]
    figure.suptitle(plain(f"{scene.name:.80}"))

    brightest = max(result.reflectivity.max(), 0 if result.truth is None else result.truth.max())
    for title, image in (_title(result), result.reflectivity), ("True pattern", result.truth):
        if image is not None:
            draw_image(
                next(on_wall),
                image,
                size=scene.hidden_wall.size,
                title=title,
                label="reflectivity",
                cmap="gray",
                vmin=0,
                vmax=brightest or 1,
            )
    _hatch_unswept(axes[0], result)
    if result.uncertainty is not None:
        draw_image(
            next(on_wall),
            result.uncertainty,
            size=scene.hidden_wall.size,
            title="Uncertainty",
            label="expected RMS error",
            cmap="magma",
            vmin=0,
        )

    scans = {"Counts": fit.counts, "Counts that the image predicts": fit.expected}
    low, high = fit.counts[fit.mask].min(), fit.counts[fit.mask].max()
    for ax, (title, image) in zip(on_scan[:-1], scans.items(), strict=False):
        draw_image(
            ax,
            np.where(fit.mask, image, np.nan),
            size=scene.scan.size,
            title=title,
            label="detections",
            vmin=low,
            vmax=max(high, low + 1),
        )
    draw_image(
        on_scan[-1],
        np.where(fit.mask, fit.residuals, np.nan),
        size=scene.scan.size,
        title=f"Residuals: {fit.dispersion:.3g} × the shot noise's variance",
        label="standard deviations",
        signed=True,
        vmax=max(_RESIDUAL_RANGE, float(np.quantile(np.abs(fit.residuals), 0.99))),
    )
    for ax in on_scan:
        ax.set_facecolor("0.6")  # Dead points show through.
    return figure


def _title(result: Reconstruction) -> str:
    score = "" if result.rmse is None else f", RMSE {result.rmse:.3f}"
    return f"Reconstruction: λ = {result.weight:.3g}{score}"


def _hatch_unswept(ax: Axes, result: Reconstruction) -> None:
    if result.swept.all():
        return
    # Halved and padded, so that the outline follows the pixels' edges even in a single row.
    unswept = np.pad(~result.swept, 1).repeat(2, 0).repeat(2, 1)[1:-1, 1:-1]
    left, right, bottom, top = extent_cm(result.scene.hidden_wall.size)
    across, down = (
        np.r_[start, np.linspace(start, stop, 4 * side + 1)[1::2], stop]
        for start, stop, side in zip(
            (left, top), (right, bottom), result.swept.shape[::-1], strict=True
        )
    )
    hatching = ax.contourf(across, down, unswept, [0.5, 1.5], colors="none", hatches=["//"])
    hatching.set(edgecolor="tab:orange", linewidth=0)
    ax.set_xlabel(f"{ax.get_xlabel()}; hatched: never swept by the shadow")
