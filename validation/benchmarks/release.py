"""The long jobs, against the same commands of the first release. It takes about half an hour.

The release's source is taken from git, and runs with the libraries that are installed now.
"""

import csv
import io
import subprocess
import tarfile
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.harness import Row, in_fresh_process, run_command
from nlossim.datasets import Dataset

RELEASE = "cf8a4d2"
_SAMPLES, _COMPARED_SAMPLES = 10_000, 200


def _unpacked(folder: Path) -> list[Path]:
    """The folders to import the release from."""
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=Path(__file__).parents[2])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    sources = [folder, folder / "solver", folder / "validation"]
    for package in ("nlossim", "nlossolver", "nlosvalidation"):
        _, _, path = in_fresh_process(f"import {package}; print({package}.__file__)", sources)
        if not Path(path).is_relative_to(folder):
            raise RuntimeError(f"The release's {package} is hidden by {path}")
    return sources


def _column(path: Path, heading: str) -> list[str]:
    with path.open(encoding="utf-8-sig", newline="") as file:
        return [row[heading] for row in csv.DictReader(file)]


def _same_samples(ours: Path, theirs: Path) -> str:
    pair, some = (Dataset(ours), Dataset(theirs)), range(0, _SAMPLES, _SAMPLES // _COMPARED_SAMPLES)
    same = sum(np.array_equal(*(one[index]["counts"] for one in pair)) for index in some)
    return f"{same} of {len(some)} samples have identical counts"


def _same_verdicts(ours: Path, theirs: Path) -> str:
    now, before = (_column(one / "claims.csv", "Holds") for one in (ours, theirs))
    same = np.array(now) == np.array(before)
    return f"{same.sum()} of {same.size} verdicts are the same"


def _same_saving(ours: Path, theirs: Path) -> str:
    savings = (_column(one / "savings.csv", "saving")[1] for one in (ours, theirs))
    return "a saving of {:.1f}, and {:.1f} in the release".format(*map(float, savings))


_JOBS: dict[str, Callable[[Path, Path], str]] = {
    f"dataset paper --count {_SAMPLES}": _same_samples,
    "study paper": _same_verdicts,
    "study design": _same_saving,
}


def run() -> Iterator[Row]:
    with TemporaryDirectory() as name:
        sources = _unpacked(Path(name, "release"))
        for number, (job, compare) in enumerate(_JOBS.items()):
            ours, theirs = Path(name, f"ours-{number}"), Path(name, f"theirs-{number}")
            seconds, _ = run_command("-q", *job.split(), "-o", ours)
            before, _ = run_command("-q", *job.split(), "-o", theirs, sources=sources)
            yield Row(f"`nlossim {job}`", seconds, before, RELEASE, note=compare(ours, theirs))
