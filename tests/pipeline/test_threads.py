"""Work that is spread over threads and processes."""

import os
import threading

import pytest
from threadpoolctl import threadpool_limits

from nlossim._support import processes, threads
from nlossim._support.errors import BackendError


@pytest.fixture
def four(monkeypatch):
    monkeypatch.setattr(threads, "allowed", lambda: 4)


def test_results_keep_their_order_and_calls_may_nest(four):
    def row(first):
        return threads.in_threads(lambda second: first * second, range(20))

    assert threads.in_threads(row, range(20)) == [[a * b for b in range(20)] for a in range(20)]


def test_the_work_is_shared_and_a_helpers_error_reaches_the_caller(four):
    caller, met = threading.current_thread(), threading.Barrier(2, timeout=60)

    def work(_):
        met.wait()
        if threading.current_thread() is not caller:
            raise KeyError("from a helper")

    with pytest.raises(KeyError, match="from a helper"):
        threads.in_threads(work, range(2))


def test_a_limit_on_blas_keeps_the_work_in_the_calling_thread():
    with threadpool_limits(1):
        used = threads.in_threads(lambda _: threading.current_thread(), range(50))
    assert set(used) == {threading.current_thread()}


def test_blas_gets_its_threads_back_after_an_error():
    with threadpool_limits(2):
        before = threads.allowed()
        assert threads.in_place_of_blas(lambda _: threads.allowed(), range(3)) == [1, 1, 1]
        with pytest.raises(ZeroDivisionError):
            threads.in_place_of_blas(lambda number: 1 / number, range(3))
        assert threads.allowed() == before


def test_processes_keep_the_order_and_report_an_error_or_a_death(monkeypatch):
    monkeypatch.setattr(threads, "allowed", lambda: 2)
    monkeypatch.setattr(processes.loky, "cpu_count", lambda: 2)
    found = list(processes.in_processes(lambda number: (number, os.getpid()), range(9)))
    assert [number for number, _ in found] == [*range(9)]
    assert os.getpid() not in {process for _, process in found}
    with pytest.raises(ZeroDivisionError):
        list(processes.in_processes(lambda number: 1 / number, range(3)))
    with pytest.raises(BackendError, match="lack of memory"):
        list(processes.in_processes(os._exit, [1]))
