"""Spread work that holds Python's lock over the cores, in processes of this machine."""

import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from typing import TypeVar

import loky

from nlossim._support import threads
from nlossim._support.errors import BackendError

Item = TypeVar("Item")
Result = TypeVar("Result")

_IDLE_SECONDS = 60
_ENVIRONMENT = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    # glibc would hand each freed array back to the system, and fault on the next one.
    "MALLOC_TRIM_THRESHOLD_": "256000000",
    "MALLOC_MMAP_THRESHOLD_": "32000000",
    # loky would take what a worker keeps for a leak, and restart it with a warning.
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e12",
}


def in_processes(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """The results in order, from as many processes as there may be threads.

    The function and the items must pickle. The caller's script needs no main guard. The processes
    take a second or two to start, and then serve later calls too.
    """
    if (workers := min(threads.allowed(), loky.cpu_count())) == 1:
        yield from map(function, items)
        return
    pool = loky.get_reusable_executor(
        workers,
        timeout=_IDLE_SECONDS,
        # Ctrl-C is for the caller, who then ends the workers.
        initializer=signal.signal,
        initargs=(signal.SIGINT, signal.SIG_IGN),
        env=_ENVIRONMENT,
    )
    try:
        for future in [pool.submit(function, item) for item in items]:
            yield future.result()
    except BrokenExecutor:
        raise BackendError(
            "A worker process died, most likely for lack of memory. Set OMP_NUM_THREADS=1 to work "
            "in one process."
        ) from None
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
