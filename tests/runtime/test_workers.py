"""Threads are reused, and leave no work running."""

import threading

import pytest

from jdentree.runtime.workers import in_threads


def test_calls_reuse_their_threads():
    threads = {t for _ in range(30) for t in in_threads(lambda _: threading.current_thread(), range(4))}
    assert len(threads) <= 8


def test_calls_can_nest():
    sums = in_threads(lambda n: sum(in_threads(lambda k: n * k, range(20))), range(20))
    assert list(sums) == [190 * n for n in range(20)]


def test_an_error_leaves_no_work_running():
    started, ended = [], []

    def work(item):
        started.append(item)
        threading.Event().wait(0.02)
        ended.append(item)
        return 1 / item

    with pytest.raises(ZeroDivisionError):
        list(in_threads(work, range(500)))
    assert len(started) == len(ended) < 500
