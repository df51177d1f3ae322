"""One dataset, made in a process that loads no peer, so that time and memory are ours alone."""

import json
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from nlossim._support import progress
from nlossim.datasets import Recipe, make_dataset

# Each run is marked after its first tenth, by when the set-up is paid for.
EARLY = 0.1


def job(count: int, shards: int, settings: dict[str, Any]) -> None:
    """Make a dataset in this process, and print what it cost as JSON."""
    marks: dict[float, tuple[float, float]] = {}
    spent: dict[str, float] = {}

    def mark(fraction: float) -> None:
        peak_kb = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
        marks[round(fraction, 6)] = time.perf_counter(), int(peak_kb) / 1024

    @contextmanager
    def display(title: str) -> Iterator[progress.Update]:
        began = time.perf_counter()
        yield mark if title == "Making the dataset" else lambda fraction: None
        spent[title] = time.perf_counter() - began

    with TemporaryDirectory() as folder, progress.displayed_by(display):
        recipe = Recipe("paper", **settings)
        made = make_dataset(recipe, folder, count=count, shard_size=count // shards)
    (early, early_mb), (end, end_mb) = marks[EARLY], marks[1]
    figures = {
        "each": (end - early) / (count * (1 - EARLY)),
        "matrix": spent.get("Tracing columns of A", math.nan),
        "early_mb": early_mb,
        "end_mb": end_mb,
        "kb": made.bytes / count / 1e3,
        "error": made.flux_error,
        "over_noise": made.error_over_shot_noise,
    }
    print(json.dumps(figures))
