"""Work that is spread over threads."""

import threading

import pytest
from threadpoolctl import threadpool_limits

from nlossim._support import threads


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
