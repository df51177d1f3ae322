"""The traced matrix against the cost of bare shadow rays."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.harness import Row, in_fresh_process, run_command, timed
from benchmarks.peers import ray_test_seconds
from nlossim.scene import load_scene
from nlossim.tracer import trace_columns

_IN_MEMORY = "import nlossim; nlossim.transport_matrix('paper', tolerance=0.01)"


def run() -> Iterator[Row]:
    scene = load_scene("paper")

    def trace(columns: range) -> None:
        for _ in trace_columns(scene, columns, tolerance=0.01):
            pass

    some = partial(trace, range(37, 10_000, 100))
    some()
    hundred, _ = timed(some, repeats=5)
    whole, _ = timed(partial(trace, range(10_000)), repeats=3)
    rays, peer = ray_test_seconds(scene) * 10_000**2, "one bare `ray_test` for each entry"
    against_rays = partial(Row, peer=rays, peer_name=peer, extrapolated=True, yardstick=True)
    yield against_rays("Traced A, 10,000 × 10,000, to 1%", whole)
    yield Row("100 of its columns", hundred, note=f"1/{whole / hundred:.0f} of the whole")
    seconds, peak, _ = in_fresh_process(_IN_MEMORY)
    yield against_rays("Traced A held in memory, new process", seconds, note=f"{peak:,.0f} MB")
    with TemporaryDirectory() as folder:
        seconds, peak = run_command("matrix", "paper", "-o", Path(folder, "A.h5"))
    yield against_rays("`nlossim matrix paper`", seconds, note=f"{peak:,.0f} MB")
