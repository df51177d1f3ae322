"""Timing, memory measurement and the result row that all benchmarks share."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

T = TypeVar("T")

DATA = Path(__file__).parents[2] / "tests" / "data"


@dataclass(frozen=True)
class Row:
    """One comparison. `ours` and `peer` are in `unit`; the ratio is peer / ours.

    An `extrapolated` peer was timed on part of the work, and its time scaled up to the whole.
    A peer that is a `yardstick` does other work, and ours is given as a multiple of it.
    """

    task: str
    ours: float
    peer: float | None = None
    peer_name: str = ""
    unit: str = "s"
    note: str = ""
    extrapolated: bool = False
    yardstick: bool = False


def timed(work: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """The median wall time of `work` in seconds, and its last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return sorted(seconds)[repeats // 2], result


def dense_product_seconds() -> float:
    """One forward and one adjoint product with a float32 matrix of 10,000 × 10,000."""
    matrix, image = np.ones((10_000, 10_000), np.float32), np.ones(10_000, np.float32)
    return timed(lambda: matrix.T @ (matrix @ image), repeats=31)[0]


def in_fresh_process(code: str, sources: Sequence[Path] = ()) -> tuple[float, float, str]:
    """Run Python `code` alone: its wall time in seconds, peak memory in MB, and output.

    It imports from `sources` before anything that is installed.
    """
    # Linux carries ru_maxrss over from the parent; VmHWM starts anew.
    report = "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    command = [
        sys.executable,
        "-c",
        f"import sys; sys.path[:0] = {[*map(str, sources)]}\n{code}{report}",
    ]
    # As for an installed package, the source is compiled only once.
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    seconds, output = timed(lambda: subprocess.check_output(command, text=True, env=environment))
    printed, _, peak_kb = output.rstrip().rpartition("\n")
    return seconds, int(peak_kb) / 1024, printed


def run_command(*arguments: object, sources: Sequence[Path] = ()) -> tuple[float, float]:
    """Run `nlossim` with `arguments` as a user would: its wall time and peak memory."""
    code = f"""
from nlossim.cli import main
sys.argv = {["nlossim", *map(str, arguments)]!r}
try:
    main()
except SystemExit as stop:
    if stop.code:
        raise
"""
    seconds, peak, _ = in_fresh_process(code, sources)
    return seconds, peak
