"""Tables at the edge of what can be held."""

import numpy as np
import pytest

import jdentree as jd


@pytest.mark.parametrize(
    "make",
    [
        lambda: np.broadcast_to(np.int8(1), (2**45, 8)),
        lambda: np.broadcast_to(np.float32(1), (2**45, 8)),
        lambda: {0: np.broadcast_to(1.0, 2**45), 1: range(2**45)},
    ],
    ids=["bytes", "floats", "dict"],
)
def test_a_table_past_the_limit_is_refused_before_it_is_copied(make):
    huge = make()
    for fit in (
        jd.fit,
        lambda table: jd.fit_conditional(table, 0),
        lambda table: jd.fit_conditional(table, 0, [1]),
    ):
        with pytest.raises(ValueError, match=r"limits are 10,000 columns and 2\*\*30 cells"):
            fit(huge)


def test_values_beyond_float32_give_no_warning_and_spoil_no_trend():
    x, noise = np.random.default_rng(0).normal(size=(2, 300))
    table = {"x": np.append(x, [1e300, -1.7e308]), "y": np.append(x + noise / 10, [0, 1.7e308])}
    net = jd.fit(table, graph={"y": ["x"]})
    assert np.isfinite(net.log_prob(table)).all()
    np.testing.assert_allclose(net["y"].quantile(0.5, {"x": [-1.0, 1.0]}), [-1, 1], atol=0.15)
