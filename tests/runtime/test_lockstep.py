"""Jobs that run side by side give what they give alone."""

import threading

import jax
import numpy as np
import pytest

import jdentree as jd
from experiments.traffic import as_on_an_accelerator
from jdentree.runtime import lockstep
from jdentree.runtime.lockstep import batchable, in_lockstep
from tests.helpers import QUICK


@batchable
@jax.jit
def halve(x):
    return x / 2


def halvings(job):
    size, turns = job
    x = np.full(size, 64, np.float32)
    for _ in range(turns):
        x = halve(x)
    return x


@pytest.fixture
def batches(monkeypatch):
    sizes, batched = [], lockstep._batched
    monkeypatch.setattr(lockstep, "_batched", lambda f, calls: sizes.append(len(calls)) or batched(f, calls))
    return sizes


def test_like_calls_share_a_batch_and_each_job_stops_by_itself(batches):
    jobs = [(2, 3), (2, 0), (5, 2), (2, 1), (2, 3), (5, 2)]
    for (size, turns), found in zip(jobs, in_lockstep(halvings, jobs), strict=True):
        np.testing.assert_array_equal(found, np.full(size, 64 / 2**turns))
    assert len(batches) == 3 + 2  # the longest job of each size


def test_a_job_that_fails_stops_no_other_from_ending():
    with pytest.raises(ValueError, match="negative"):
        in_lockstep(halvings, [(2, 3), (-1, 1), (2, 2)])


def test_a_thread_that_cannot_start_leaves_none_waiting(monkeypatch):
    start, left = threading.Thread.start, [2]

    def limited(thread):
        left[0] -= 1
        if left[0] < 0:
            raise RuntimeError("can't start new thread")
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", limited)
    with pytest.raises(RuntimeError, match="can't start"):
        in_lockstep(halvings, [(2, 1)] * 4)


def test_a_padded_team_keeps_to_its_room():
    assert [lockstep.team_size(most) for most in (0, 3, 4, 15, 1000)] == [1, 1, 4, 4, 16]


def test_experts_learn_as_much_in_a_batch(table, batches):
    alone = jd.fit_conditional(table, "y", ["x"], learner=QUICK)
    assert not batches
    with as_on_an_accelerator():
        together = jd.fit_conditional(table, "y", ["x"], learner=QUICK)
    assert batches
    means = [float(model.log_prob(table.y, table).mean()) for model in (alone, together)]
    assert means[0] == pytest.approx(means[1], abs=0.01)
