"""Two bars at several separations: the paper's Fig. 9(d) to (f)."""

from collections.abc import Sequence

import numpy as np

from nlossim._support.arrays import Floats
from nlossim.plots import new_figure
from nlossim.plots.figures import CM_PER_METRE
from nlossim.scene import Scene
from nlosvalidation.reports import panels
from nlosvalidation.reports.blocks import Picture, Table
from nlosvalidation.studies.paper.bench import Bench
from nlosvalidation.studies.paper.findings import Claim, Finding
from nlosvalidation.studies.paper.measures import RAYLEIGH_DIP, dip
from nlosvalidation.studies.recovery import Scatter

# In cm. A gap runs from edge to edge.
GAPS, PAPER_GAP = (1, 2, 4, 8), 4
WIDTH, HEIGHT = 5, 30
RELIABLY = 0.8
_HEADER = ["Gap (cm)", "Dip", "Dip s.d.", "Draws that dip"]
_HEADER += ["Control's dip", "Controls that dip", "Resolved"]


def _positions(scene: Scene) -> Floats:
    """Of the pixels' centres along either side of the square wall, in cm from its middle."""
    count = scene.hidden_wall.pixels[1]
    return (np.arange(count) - (count - 1) / 2) * CM_PER_METRE * scene.hidden_wall.size[0] / count


def bars(bench: Bench, gap: float, *, filled: bool = False) -> Scene:
    """Two upright bars as bright as the built-in ones; `filled` paints the gap too."""
    positions = _positions(bench.paper)
    pitch = positions[1] - positions[0]

    def band(span: float) -> Floats:
        low, high = (np.clip(positions + end * pitch / 2, -span / 2, span / 2) for end in (-1, 1))
        return np.asarray((high - low) / pitch)

    across = band(gap + 2 * WIDTH) - (0 if filled else band(gap))
    level = bench.scene({"hidden_wall.pattern": "bars"}).hidden_wall.reflectivity.max()
    pattern = (level * np.outer(band(HEIGHT), across)).clip(0, 1)
    return bench.scene({"hidden_wall.pattern": pattern})


def profile(scene: Scene, image: Floats) -> Floats:
    """The image's mean along the bars' length."""
    return np.asarray(image[np.abs(_positions(scene)) < HEIGHT / 2].mean(axis=0))


def is_resolved(dips: Sequence[float], control: Sequence[float]) -> bool:
    """Whether the gap shows reliably, and reliably does not show where there is none."""
    seen, absent = np.greater_equal(dips, RAYLEIGH_DIP), np.less(control, RAYLEIGH_DIP)
    return bool(min(seen.mean(), absent.mean()) >= RELIABLY)


def conduct(bench: Bench) -> Finding:
    positions = _positions(bench.paper)
    bench.prepare([bars(bench, gap, filled=filled) for gap in GAPS for filled in (False, True)])
    curves, axes = new_figure(1, len(GAPS), panel=(2.75, 3.0), sharey=True)
    resolved, depths, columns, rows = {}, {}, [], []
    for ax, gap in zip(axes, GAPS, strict=True):
        scene = bars(bench, gap)
        images, controls = bench.images(scene), bench.images(bars(bench, gap, filled=True))
        dips, control = (
            [dip(positions, profile(scene, image), gap=gap, width=WIDTH) for image in group]
            for group in (images, controls)
        )
        resolved[gap], depths[gap] = is_resolved(dips, control), Scatter.of(dips)
        passes = [sum(one >= RAYLEIGH_DIP for one in group) for group in (dips, control)]
        rows.append(
            [gap, *depths[gap], passes[0], Scatter.of(control).mean, passes[1], resolved[gap]]
        )
        columns.append([panels.truth(scene, f"Gap of {gap} cm"), panels.Panel(scene, images[0])])
        true = profile(scene, scene.hidden_wall.reflectivity)
        truth = ax.fill_between(positions, true, step="mid", color="0.85")
        for image, solid in zip(images, controls, strict=True):
            (filled,) = ax.plot(positions, profile(scene, solid), color="C1", linewidth=0.7)
            (line,) = ax.plot(positions, profile(scene, image), color="C0", linewidth=1)
        ax.set(xlabel="right (cm)", xlim=(-15, 15), title=f"Gap of {gap} cm")
    axes[0].set(ylabel="reflectivity")
    labels = ["Truth", "Reconstruction, each draw", "Control, with the gap filled"]
    curves.legend([truth, line, filled], labels, loc="outside lower center", ncols=3)

    claim = Claim(
        f"Bars {PAPER_GAP} cm apart are resolved",
        "The gap's dip is "
        + ", ".join(f"{depths[gap].mean:.0%} at {gap} cm" for gap in GAPS)
        + "; resolved: "
        + (", ".join(f"{gap} cm" for gap in GAPS if resolved[gap]) or "none"),
        f"Gaps of {PAPER_GAP} cm and more dip by {RAYLEIGH_DIP:.1%} in {RELIABLY:.0%} of draws",
        all(resolved[gap] for gap in GAPS if gap >= PAPER_GAP),
    )
    figure = panels.gallery(columns, as_columns=True)
    return Finding(
        "Resolution",
        [claim],
        [
            f"The bars are {WIDTH} × {HEIGHT} cm, and the gap runs from edge to edge. The dip is "
            "how far the image, averaged along the bars, falls at the gap's middle below the mean "
            f"of the dimmer bar. A gap is resolved if the dip reaches Rayleigh's "
            f"{RAYLEIGH_DIP:.1%} in {RELIABLY:.0%} of draws, and stays under it as often for a "
            "control whose gap is filled in.",
            Picture.of(figure, "After the paper's Fig. 9(d) to (f).", "resolution"),
            Picture.of(curves, "The images, averaged along the bars.", "resolution-profiles"),
            Table(_HEADER, rows, f"Of {bench.seeds} draws each.", "resolution"),
        ],
    )
