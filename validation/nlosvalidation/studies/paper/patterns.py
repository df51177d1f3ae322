"""Four patterns at the paper's dwell: its Fig. 6."""

from nlosvalidation.reports import panels
from nlosvalidation.reports.blocks import Picture, Table
from nlosvalidation.studies.paper.bench import Bench
from nlosvalidation.studies.paper.findings import Claim, Finding
from nlosvalidation.studies.recovery import FIDELITY_HEADER, RECOVERED, RECOVERY, Fidelity

PATTERNS = ("figure", "T", "bars", "grey")


def conduct(bench: Bench) -> Finding:
    scores, columns, rows = [], [], []
    scenes = [bench.scene({"hidden_wall.pattern": name}) for name in PATTERNS]
    bench.prepare(scenes)
    for name, scene in zip(PATTERNS, scenes, strict=True):
        images, counts = bench.images(scene), bench.capture(scene).counts
        scores.append(Fidelity.of(images, scene.hidden_wall.reflectivity))
        rows.append([name, counts.mean(), *scores[-1].cells])
        truth = panels.truth(scene, f"Truth: {name}")
        columns.append([truth, panels.scan(scene, counts), panels.Panel(scene, images[0])])
    errors = [score.rmse.mean for score in scores]
    claim = Claim(
        f"Four patterns are recovered from {bench.paper.laser_scan.scan.pulses:,} pulses per point",
        f"RMSE {min(errors):.3f} to {max(errors):.3f}; "
        f"the lowest R² is {min(score.explained.mean for score in scores):.2f}",
        f"R² ≥ {RECOVERED:g} for each",
        all(score.recovered for score in scores),
    )
    figure = panels.gallery(columns, as_columns=True)
    return Finding(
        "Four patterns",
        [claim],
        [
            f"These are nlossim's built-in patterns, not the paper's own. {RECOVERY}",
            Picture.of(figure, "After the paper's Fig. 6.", "patterns"),
            Table(["Pattern", "Detections per point", *FIDELITY_HEADER], rows, name="patterns"),
        ],
    )
