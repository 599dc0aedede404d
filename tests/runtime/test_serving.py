"""A model that is asked about single rows again and again comes to answer from a compiled program."""

import gc
import weakref

import jax
import numpy as np
import pytest

from jdentree.runtime import serving
from jdentree.runtime.blocks import over_rows
from jdentree.runtime.pytree import pytree
from jdentree.runtime.sizes import columns_at_once
from tests.helpers import compilations


@pytree
class Weighted:
    weights: np.ndarray
    on_numpy = True

    def row_bytes(self, together):
        return 8

    @columns_at_once
    def total(self, block):
        """Also says which library worked it out."""
        return self.weights @ block + np.array([[0], [not isinstance(block, np.ndarray)]], np.float32)


def asked(operand, rows):
    """The sums, and whether JAX gave them."""
    sums, flag = over_rows(Weighted.total, operand, rows).T
    return sums, bool(flag.all())


def wait_for_the_compiler():
    serving._compiler.submit(int).result()


@pytest.fixture
def operand(monkeypatch):
    monkeypatch.setattr(serving, "BUSY_CALLS", 5)
    return lambda: Weighted(np.array([[2, 3], [0, 0]], np.float32))


def test_a_few_calls_compile_nothing_and_many_get_one_program(operand):
    weighted, rows = operand(), np.arange(40.0).reshape(20, 2)
    with compilations() as seen:
        assert not any(asked(weighted, rows[:1])[1] for _ in range(4))
        wait_for_the_compiler()
        assert not seen
        asked(weighted, rows[:1])
        wait_for_the_compiler()
        for count in (1, 3, 8, 9):
            sums, by_jax = asked(weighted, rows[:count])
            np.testing.assert_array_equal(sums, rows[:count] @ [2, 3])
            assert by_jax == (count <= 8)
    assert len(seen) == 1


def test_only_a_score_gets_a_program(operand):
    weighted = operand()

    def unmarked(operand, block):
        return operand.total(block)

    with compilations() as seen:
        for _ in range(10):
            over_rows(unmarked, weighted, np.ones((1, 2)))
        wait_for_the_compiler()
    assert not seen


def test_a_program_answers_within_a_trace_and_ends_with_its_operand(operand):
    weighted, row = operand(), np.ones((1, 2))
    for _ in range(5):
        asked(weighted, row)
    wait_for_the_compiler()
    assert jax.jit(lambda x: x + asked(weighted, row)[0])(1.0) == 6  # noqa: F821
    alive = weakref.ref(weighted)
    del weighted
    gc.collect()
    assert alive() is None
