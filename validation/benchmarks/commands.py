"""Whole commands, from the start of their process, in dense products."""

from collections.abc import Iterator
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.harness import Row, dense_product_seconds, run_command

_MILLION = ("--set", "scan.points=[1000, 1000]", "--set", "hidden_wall.pixels=[1000, 1000]")


def _row(task: str, repeats: int, *arguments: object) -> Row:
    before = dense_product_seconds()
    seconds, peaks = zip(*(run_command("-q", *arguments) for _ in range(repeats)), strict=True)
    dense, note = (before + dense_product_seconds()) / 2, f"{max(peaks):,.0f} MB"
    return Row(task, median(seconds), dense, "a dense product", note=note, yardstick=True)


def run() -> Iterator[Row]:
    with TemporaryDirectory() as name:
        capture, result, out = (Path(name, file) for file in ("capture.h5", "result.h5", "out"))
        run_command("-q", "simulate", "paper", "-o", capture)
        given = "reconstruct", capture, "--lambda", 0.75, "-o", result
        yield _row("`nlossim reconstruct --lambda 0.75`", 7, *given)
        yield _row("`nlossim run paper`", 3, "run", "paper", "-o", out)
        yield _row("`nlossim run paper` at 1000 × 1000", 1, "run", "paper", *_MILLION, "-o", out)
        for scene in ("periscope", "paper-timed", "confocal"):
            yield _row(f"`nlossim run {scene}`", 1, "run", scene, "-o", out)
