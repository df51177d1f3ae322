"""How time and memory grow with the size of a job."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.flux import tracing_seconds
from benchmarks.harness import Row, in_fresh_process, run_command
from nlossim.scene import load_scene, save_scene

_SAMPLES = """
from nlossim.scene import load_scene
from nlossim.tracer.backend import mitsuba_ready
with mitsuba_ready():
    import numpy as np
    from nlossim.tracer.kernels.flux import FluxTracer
    from nlossim.tracer.kernels.benches import instruments_for
    scene, rng = load_scene("paper"), np.random.default_rng(0)
    instruments = instruments_for(scene, scene.hidden_wall.reflectivity, rng)
    FluxTracer(instruments, 3, rng).estimate({count}, lambda strata: None)
"""


def run() -> Iterator[Row]:
    paper = load_scene("paper")
    large = paper.replace({"scan.points": [316, 316], "hidden_wall.pixels": [316, 316]})
    with TemporaryDirectory() as name:
        folder = Path(name)
        save_scene(large, folder / "large.toml")
        seconds, peak = run_command("run", folder / "large.toml", "-o", folder / "large")
        yield Row("`nlossim run` at 316 × 316", seconds, note=f"{peak:,.0f} MB")
    for tolerance in (0.01, 0.001):
        usual, grown = (tracing_seconds(scene, 3, tolerance)[0] for scene in (paper, large))
        growth = f"{grown / usual:.1f}× the time at 100 × 100"
        yield Row(f"Flux to {100 * tolerance:g}% at 316 × 316", grown, note=growth)
    few, many = (in_fresh_process(_SAMPLES.format(count=count))[1] for count in (256, 25_600))
    yield Row("Peak memory with 100× the samples", many, unit="MB", note=f"{few:,.0f} MB with 1×")
