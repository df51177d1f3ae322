"""Spread work over the cores. One setting, the number of BLAS threads, limits all of it."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

import scipy  # which loads the BLAS that is asked below
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 8
# In a smaller image, waking threads takes longer than they save.
_LARGE_IMAGE = 50_000


@cache
def _libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork does not copy threads."""
    return ThreadPoolExecutor(_MOST_THREADS - 1, "nlossim")


def allowed() -> int:
    counts = [library.num_threads for library in _libraries()] or [os.cpu_count() or 1]
    return int(min(*counts, _MOST_THREADS))


def for_ffts(pixels: int) -> AbstractContextManager[None]:
    """Within this, SciPy shares among the threads its transforms of images of this size."""
    workers: AbstractContextManager[None]
    workers = scipy.fft.set_workers(allowed() if pixels >= _LARGE_IMAGE else 1)
    return workers


def in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int | None = None
) -> list[Result]:
    """The results in order. It pays for functions that spend their time outside Python."""
    results: dict[int, Result] = {}
    waiting = list(enumerate(items))[::-1]

    def work() -> None:
        try:
            while True:
                try:
                    position, item = waiting.pop()
                except IndexError:
                    return
                results[position] = function(item)
        finally:
            waiting.clear()

    helpers = min(threads or allowed(), len(items)) - 1
    futures = [_pool(os.getpid()).submit(work) for _ in range(helpers)]
    try:
        work()
    finally:
        # A helper that has not begun is not waited for, so calls may nest.
        errors = [future.exception() for future in futures if not future.cancel()]
    for error in filter(None, errors):
        raise error
    return [results[position] for position in range(len(items))]
