"""Spread work over the cores. One setting, the number of BLAS threads, limits all of it."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import scipy
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 8
_SCIPY_LIBRARIES = "scipy.libs/*", "scipy/.dylibs/*"
# In a smaller image, waking threads takes longer than they save.
_LARGE_IMAGE = 50_000


@cache
def _libraries() -> tuple[list[Any], list[Any]]:
    """The BLAS that NumPy uses, and the second one that SciPy's wheels bring."""
    _ = scipy.linalg  # which loads both
    found = ThreadpoolController().select(user_api="blas").lib_controllers
    second = [one for one in found if any(map(Path(one.filepath).match, _SCIPY_LIBRARIES))]
    return [one for one in found if one not in second], second


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork does not copy threads."""
    return ThreadPoolExecutor(_MOST_THREADS - 1, "nlossim")


def allowed() -> int:
    counts = [library.num_threads for library in _libraries()[0]] or [os.cpu_count() or 1]
    return int(min(*counts, _MOST_THREADS))


@contextmanager
def _one_thread(libraries: list[Any]) -> Iterator[None]:
    # One that is at 1 is left alone, so that overlapping calls cannot leave it there.
    counts = [(library, count) for library in libraries if (count := library.num_threads) > 1]
    try:
        for library, _ in counts:
            library.set_num_threads(1)
        yield
    finally:
        for library, count in counts:
            library.set_num_threads(count)


@contextmanager
def for_solving(pixels: int) -> Iterator[None]:
    """Share a large image's transforms among the threads, and let only NumPy's BLAS have any.

    The idle threads of one BLAS spin. Where calls alternate, they slow the other by half.
    """
    with (
        _one_thread(_libraries()[1]),
        scipy.fft.set_workers(allowed() if pixels >= _LARGE_IMAGE else 1),
    ):
        yield


def in_place_of_blas(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`in_threads` for work with matrices, which is then given the threads that BLAS had."""
    threads = allowed()
    with _one_thread([*_libraries()[0], *_libraries()[1]]):
        return in_threads(function, items, threads)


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
