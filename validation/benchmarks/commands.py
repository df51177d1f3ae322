"""Whole commands, from the start of their process, in dense products."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.harness import Row, dense_product_seconds, in_fresh_process, run_command

_MILLION = ("--set", "scan.points=[1000, 1000]", "--set", "hidden_wall.pixels=[1000, 1000]")


_LIBRARIES = """
import gc
gc.disable()
import click, h5py, matplotlib.figure, pydantic.main, scipy.fft, scipy.sparse.linalg
gc.freeze()
"""


def _command(*arguments: object) -> Callable[[], tuple[float, float]]:
    return partial(run_command, "-q", *arguments)


def _row(task: str, repeats: int, work: Callable[[], tuple[float, float]]) -> Row:
    before = dense_product_seconds()
    seconds, peaks = zip(*(work() for _ in range(repeats)), strict=True)
    dense, note = (before + dense_product_seconds()) / 2, f"{max(peaks):,.0f} MB"
    return Row(task, median(seconds), dense, "a dense product", note=note, yardstick=True)


def run() -> Iterator[Row]:
    with TemporaryDirectory() as name:
        capture, result, out = (Path(name, file) for file in ("capture.h5", "result.h5", "out"))
        run_command("-q", "simulate", "paper", "-o", capture)
        given = "reconstruct", capture, "--lambda", 0.75, "-o", result
        yield _row("`nlossim reconstruct --lambda 0.75`", 7, _command(*given))
        yield _row("Importing its libraries alone", 7, lambda: in_fresh_process(_LIBRARIES)[:2])
        yield _row("`nlossim run paper`", 3, _command("run", "paper", "-o", out))
        large = _command("run", "paper", *_MILLION, "-o", out)
        yield _row("`nlossim run paper` at 1000 × 1000", 3, large)
        for scene in ("periscope", "paper-timed", "confocal"):
            yield _row(f"`nlossim run {scene}`", 1, _command("run", scene, "-o", out))
