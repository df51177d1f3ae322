"""Patterns inside and outside the shadow's sweep, on the whole wall: the paper's Fig. 3."""

import io
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from PIL import Image

from nlossim import analytic
from nlossim._support.arrays import Booleans, Floats, Integers
from nlossim.plots import new_figure
from nlossim.plots.figures import extent_cm
from nlossim.scene import Scene
from nlosvalidation.reports import panels
from nlosvalidation.reports.blocks import Picture, Table
from nlosvalidation.studies.paper.bench import Bench
from nlosvalidation.studies.paper.findings import Claim, Finding
from nlosvalidation.studies.recovery import FIDELITY_HEADER, RECOVERED, RECOVERY, Fidelity

# Each pattern's place in the wall's upper half: 0 on the left, 1 on the right.
SIDES = {"figure": 0, "T": 1}
ARRANGEMENTS = (("figure",), ("T",), ("figure", "T"))
STOPS_PER_SIDE, FRAME_MS = 6, 250


def quadrant(size: int, pattern: str) -> tuple[slice, slice]:
    half = size // 2
    return slice(half), slice(size - half, size) if SIDES[pattern] else slice(half)


def whole_wall(bench: Bench, patterns: tuple[str, ...]) -> Scene:
    image = np.zeros((bench.size, bench.size))
    for name in patterns:
        part = {"hidden_wall.pattern": name, "hidden_wall.pixels": [bench.size // 2] * 2}
        image[quadrant(bench.size, name)] = bench.scene(part).hidden_wall.reflectivity
    wall = {"center": [0.0, 0.0, 1.0], "size": [1.0, 1.0], "pattern": image}
    return bench.scene({f"hidden_wall.{key}": value for key, value in wall.items()})


def _outline(ax: Axes, scene: Scene, region: Booleans) -> None:
    extent = extent_cm(scene.hidden_wall.size)
    ax.contour(region, [0.5], extent=extent, origin="upper", colors="red", linestyles="--")


def animate(scene: Scene, counts: Integers, swept: Booleans) -> bytes:
    """A GIF of the laser's raster beside the shadow that it casts."""
    figure, (left, right) = new_figure(1, 2, panel=(4.0, 3.3))
    recorded = panels.scan(scene, counts, "Visible wall: the laser and its counts").draw(left)
    panels.truth(scene, "Hidden wall: the shadow").draw(right)
    _outline(right, scene, swept)
    tint: Floats = np.tile([0.1, 0.45, 1.0, 0.0], (*swept.shape, 1))
    shade = right.imshow(tint, extent=extent_cm(scene.hidden_wall.size))
    (spot,) = left.plot([], [], "o", color="red", markeredgecolor="white", clip_on=False)
    x0, x1, y0, y1 = extent_cm(scene.acquisition.window.size)
    rows, columns = counts.shape
    order = np.arange(counts.size).reshape(counts.shape)
    # The axes are drawn once, and each frame paints only what moves.
    moving = (recorded, spot, shade)
    for artist in moving:
        artist.set_visible(False)
    canvas: Any = figure.canvas
    canvas.draw()
    still = canvas.copy_from_bbox(figure.bbox)

    frames = []
    stops = (np.linspace(0, side - 1, STOPS_PER_SIDE).round().astype(int) for side in counts.shape)
    for row, column in product(*stops):
        recorded.set_data(np.ma.masked_where(order > order[row, column], counts))
        x, y = x0 + (x1 - x0) * (column + 0.5) / columns, y1 - (y1 - y0) * (row + 0.5) / rows
        spot.set_data([x], [y])
        tint[..., 3] = 0.75 * analytic.shadow(scene, (row, column)).clip(0, 1)
        shade.set_data(tint)
        canvas.restore_region(still)
        for artist in moving:
            artist.set_visible(True)
            figure.draw_artist(artist)
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    # With one palette, a frame need hold only what has changed.
    palette = frames[-1].quantize(255, Image.Quantize.MAXCOVERAGE)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    film = io.BytesIO()
    first.save(film, format="GIF", save_all=True, append_images=rest, duration=FRAME_MS, loop=0)
    return film.getvalue()


def conduct(bench: Bench) -> Finding:
    scenes = {patterns: whole_wall(bench, patterns) for patterns in ARRANGEMENTS}
    both = scenes[ARRANGEMENTS[-1]]
    swept = analytic.swept(both)
    bench.prepare([*scenes.values()])
    scores: dict[str, list[Fidelity]] = {name: [] for name in SIDES}
    pictures, rows = [], []
    for patterns, scene in scenes.items():
        images, truth = bench.images(scene), scene.hidden_wall.reflectivity
        counts = panels.scan(scene, bench.capture(scene).counts)
        pictures.append([counts, panels.truth(scene), panels.Panel(scene, images[0])])
        for name in patterns:
            part = quadrant(bench.size, name)
            scores[name].append(Fidelity.of([image[part] for image in images], truth[part]))
            share = np.average(swept[part], weights=truth[part])
            rows.append([" and ".join(patterns), name, share, *scores[name][-1].cells])

    figure = panels.gallery(pictures)
    for ax in (*figure.axes[1::3], *figure.axes[2::3]):
        _outline(ax, both, swept)
    inside, outside = scores["figure"], scores["T"]
    claim = Claim(
        "Only a pattern that the shadow sweeps is recovered",
        f"R² {inside[0].explained.mean:.2f} inside and {outside[0].explained.mean:.2f} outside; "
        f"{inside[1].explained.mean:.2f} and {outside[1].explained.mean:.2f} with both on the wall",
        f"R² ≥ {RECOVERED:g} only inside, alone and together",
        all(one.recovered for one in inside) and not any(one.recovered for one in outside),
    )
    return Finding(
        "Inside and outside the shadow's sweep",
        [claim],
        [
            f"Here the {bench.size} × {bench.size} pixels cover the whole 1 m wall. Each pattern "
            f"is scored within its own quadrant. {RECOVERY}",
            Picture(
                animate(both, bench.capture(both).counts, swept),
                "The shadow moves against the laser. The dashed line bounds the pixels it sweeps.",
                "shadow-animation",
                "gif",
            ),
            Picture.of(figure, "After the paper's Fig. 3.", "shadow"),
            Table(["On the wall", "Scored", "Share swept", *FIDELITY_HEADER], rows, name="shadow"),
        ],
    )
