"""Three sizes of disk: the paper's Fig. 9(a) to (c)."""

from itertools import pairwise

from nlossim.metrics import rmse
from nlossim.plots.figures import CM_PER_METRE
from nlosvalidation.reports import panels
from nlosvalidation.reports.blocks import Picture, Table
from nlosvalidation.studies.paper.bench import BINOMIAL, PAPER_WEIGHT, Bench, Variation
from nlosvalidation.studies.paper.findings import Claim, Finding
from nlosvalidation.studies.paper.measures import blur_width
from nlosvalidation.studies.recovery import Scatter

DIAMETERS = (0.044, 0.068, 0.158)
METHODS = {"λ from the counts": BINOMIAL, f"λ = {PAPER_WEIGHT:g}": Variation(weight=PAPER_WEIGHT)}


def conduct(bench: Bench) -> Finding:
    truth = bench.paper.hidden_wall.reflectivity
    pitch_cm = CM_PER_METRE * bench.paper.hidden_wall.size[0] / bench.size
    blurs: dict[str, list[float]] = {name: [] for name in METHODS}
    errors: dict[str, list[float]] = {name: [] for name in METHODS}
    columns, rows = [], []
    scenes = [bench.scene({"occluders.0.diameter": diameter}) for diameter in DIAMETERS]
    bench.prepare(scenes, [*METHODS.values()])
    for diameter, scene in zip(DIAMETERS, scenes, strict=True):
        across = round(CM_PER_METRE * diameter, 1)
        column = [panels.scan(scene, bench.capture(scene).counts, f"{across:g} cm: raw counts")]
        for name, method in METHODS.items():
            images = bench.images(scene, method)
            error = Scatter.of(rmse(image, truth) for image in images)
            blur = Scatter.of(pitch_cm * blur_width(image, truth) for image in images)
            blurs[name].append(blur.mean)
            errors[name].append(error.mean)
            rows.append([across, name, *error, *blur])
            column.append(panels.Panel(scene, images[0], name))
        columns.append(column)

    def listed(values: list[float], spec: str) -> str:
        return ", ".join(format(value, spec) for value in values)

    automatic = next(iter(METHODS))
    claim = Claim(
        "A smaller disk gives a sharper image",
        f"Disks of {listed([CM_PER_METRE * one for one in DIAMETERS], 'g')} cm blur by "
        f"{listed(blurs[automatic], '.1f')} cm, with RMSE {listed(errors[automatic], '.3f')}",
        f"Blur grows with the diameter, at the chosen λ or at {PAPER_WEIGHT:g}",
        any(all(small < large for small, large in pairwise(one)) for one in blurs.values()),
    )
    figure = panels.gallery(columns, as_columns=True)
    return Finding(
        "The occluder's size",
        [claim],
        [
            "Blur is the full width at half maximum of the Gaussian that brings the true pattern "
            "closest to the image. The dwell is the same for each disk. The solver knows the "
            "shadow's outline exactly, so a wide shadow need not blur the image as a wide pinhole "
            "does, and it changes the counts more.",
            Picture.of(figure, "After the paper's Fig. 9(a) to (c).", "occluder-size"),
            Table(
                ["Diameter (cm)", "Weight", "RMSE", "RMSE s.d.", "Blur (cm)", "Blur s.d. (cm)"],
                rows,
                name="occluder-size",
            ),
        ],
    )
