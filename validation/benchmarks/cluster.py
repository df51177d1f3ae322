"""Timed and 3D datasets and a sweep on Dask: one worker, two, and two of which one is killed.

Each worker is a process on this machine that is held to a core of its own.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Timer

from distributed import Client

from benchmarks.harness import Row
from nlossim._support import progress
from nlossim.datasets import make_dataset
from nlosvalidation.studies.rooms import sweep

_LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
_PATIENCE = 120
# A worker is killed after this share of the time that two workers take.
_KILLED_AT = 0.4
_MILLION = 1e6

Job = Callable[[int, str, Path], object]
"""From a number of tasks, a scheduler and a folder, to what must be the same on any workers."""


def _dataset(scene: str, tasks: int, scheduler: str, folder: Path) -> object:
    make_dataset(scene, folder, count=tasks, shard_size=1, scheduler=scheduler)
    return [
        shard["sha256"] for shard in json.loads((folder / "manifest.json").read_text())["shards"]
    ]


def _sweep(tasks: int, scheduler: str, folder: Path) -> object:
    values = [0.1 + 0.8 * number / tasks for number in range(tasks)]
    found = sweep("reflecting-occluder", "occluders.0.reflectivity", values, scheduler=scheduler)
    return [repr(trial) for trial in found.trials]


_JOBS: dict[str, tuple[Job, int]] = {
    "timed samples": (partial(_dataset, "paper-timed"), 8),
    "3D samples": (partial(_dataset, "confocal"), 16),
    "values of a sweep": (_sweep, 12),
}


@contextmanager
def _cluster(folder: Path, workers: int) -> Iterator[tuple[str, "list[subprocess.Popen[bytes]]"]]:
    """The scheduler's address, and the workers' processes."""
    with ExitStack() as stack:

        def start(program: str, *arguments: str) -> "subprocess.Popen[bytes]":
            command = [sys.executable, "-m", f"distributed.cli.dask_{program}", *arguments]
            environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(folder)}
            if program == "worker":
                environment |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
            process = stack.enter_context(
                subprocess.Popen([*command, *_LOOPBACK], env=environment, stderr=subprocess.DEVNULL)
            )
            stack.callback(process.kill)
            return process

        found = str(folder / "scheduler.json")
        start("scheduler", "--port", "0", "--scheduler-file", found)
        with Client(scheduler_file=found, timeout=_PATIENCE, set_as_default=False) as client:
            address, cores = client.scheduler.address, sorted(os.sched_getaffinity(0))
            processes = [
                start("worker", address, "--no-nanny", "--nthreads", "1") for _ in range(workers)
            ]
            for process, core in zip(processes, cores, strict=False):
                os.sched_setaffinity(process.pid, {core})
            client.wait_for_workers(workers, timeout=_PATIENCE)
        yield address, processes


@dataclass
class _Run:
    result: object = None
    seconds: float = 0.0
    own_seconds: float = 0.0
    """The processor time of the program that hands out the tasks and stores their results."""
    size: int = 0


def _timed(work: Callable[[Path], object], folder: Path) -> _Run:
    """From the first task to the last, which leaves out the figures that are drawn afterwards."""
    run = _Run()

    @contextmanager
    def display(title: str) -> Iterator[progress.Update]:
        began = time.perf_counter(), time.process_time()
        yield lambda fraction: None
        if title.startswith(("Making the dataset", "Sweeping")):
            run.seconds = time.perf_counter() - began[0]
            run.own_seconds = time.process_time() - began[1]

    with progress.displayed_by(display):
        run.result = work(folder)
    run.size = sum(path.stat().st_size for path in folder.glob("shard-*.h5"))
    return run


def _rows(name: str, job: Job, tasks: int) -> Iterator[Row]:
    runs = []
    for workers in (1, 2):
        with (
            TemporaryDirectory() as scratch,
            _cluster(Path(scratch), workers) as (address, started),
        ):
            job(workers, address, Path(scratch, "warm"))
            runs.append(_timed(partial(job, tasks, address), Path(scratch, "whole")))
            if workers == 2:
                Timer(_KILLED_AT * runs[-1].seconds, started[0].kill).start()
                runs.append(_timed(partial(job, tasks, address), Path(scratch, "killed")))
                if started[0].poll() is None:
                    raise RuntimeError("The job ended before its worker was killed")
    alone, together, killed = runs
    for run, workers_are in (together, "two workers"), (killed, "two workers, one killed"):
        note = "the same results" if run.result == alone.result else "THE RESULTS DIFFER"
        yield Row(f"{tasks} {name} on {workers_are}", run.seconds, alone.seconds, "one", note=note)
    each, own = 2 * together.seconds / tasks, together.own_seconds / tasks
    note = (
        f"extrapolated; {own * _MILLION / 3600:.1f} h in the calling program, which keeps up with "
        f"{each / own:,.0f} cores; {together.size / tasks * _MILLION / 1e12:.2f} TB"
    )
    yield Row(f"A million {name}", each * _MILLION / 3600, unit="core hours", note=note)


def run() -> Iterator[Row]:
    for name, (job, tasks) in _JOBS.items():
        yield from _rows(name, job, tasks)
