"""Each bijection's slope against its own differences, and its inverse against its input."""

import numpy as np
import pytest
from scipy import stats

from jdentree.maps.box import Bend, Squeeze, UnitMap
from jdentree.maps.link import Limits, Residual, Standardise
from jdentree.maps.sigmoid import ALGEBRAIC
from jdentree.maps.views import Views
from jdentree.storage.migrations import Logistic
from tests.helpers import ON_BOTH

LINE, UNIT = np.linspace(-3.9, 3.9, 400), np.linspace(0.01, 0.99, 400)


def residual(sigmoid, weight):
    limits = Limits(-4.0, 4.0, -4.0, 4.0, -9.0, 9.0, weight)
    return Residual.of(sigmoid, limits, np.array([0.7]), np.array([0.2]))


CASES = {
    "standardise": (Standardise.of(1.0, 2.5), LINE),
    "soft log": (Views(0.5, 0.3, 0.01).soft, LINE),
    "normal score": (Views(0.5, 0.3, 0.01).normal, UNIT),
    "bend": (Bend(0.4), UNIT),
    "box": (UnitMap(-1.0, 2.0, 0.1, 0.2), LINE),
    "squeeze": (Squeeze.of(UnitMap(-1.0, 2.0, 0.1, 0.2)), LINE),
    "heavy tails": (residual(ALGEBRAIC, 0.012), LINE),
    "light tails": (residual(ALGEBRAIC, 0.35), LINE),
    "earlier tails": (residual(Logistic(), 0.35), LINE),
}


@ON_BOTH
@pytest.mark.parametrize("name", CASES)
def test_slopes_and_inverses(name, run):
    (bijection, x), step = CASES[name], 1e-6
    rise = bijection.forward(x + step)[0] - bijection.forward(x - step)[0]
    y, log_slope = run(lambda x: bijection.forward(x), np.float32(x))
    np.testing.assert_allclose(log_slope + np.zeros_like(x), np.log(rise / (2 * step)), atol=1e-4)
    np.testing.assert_allclose(run(lambda y: bijection.inverse(y), y), x, atol=2e-3)


def test_a_residual_fills_the_unit_interval():
    np.testing.assert_allclose(
        residual(ALGEBRAIC, 0.04).forward(np.array([-4.0, 4.0]))[0], [0, 1], atol=1e-12
    )


def test_the_heaviest_algebraic_sigmoid_is_a_student_t():
    share, log_density = ALGEBRAIC.forward(LINE, 0.0)
    student = stats.t(2, scale=0.5**0.5)
    np.testing.assert_allclose([share, log_density], [student.cdf(LINE), student.logpdf(LINE)], atol=1e-12)


@pytest.mark.parametrize("weight", [0.012, 0.35])
def test_the_algebraic_sigmoid_falls_and_inverts_far_into_its_tails(weight):
    t = np.geomspace(1e-3, 1e8, 500)
    assert (np.diff(ALGEBRAIC.forward(np.float32(t[100:]), np.float32(weight))[1]) < 0).all()
    near = t[t < 40]
    np.testing.assert_allclose(ALGEBRAIC.inverse(ALGEBRAIC.forward(near, weight)[0], weight), near, rtol=1e-6)


def test_a_squeeze_leaves_nothing_past_a_bound():
    y, log_slope = Squeeze.of(UnitMap(0.0, 2.0, 0.0, 0.2)).forward(np.array([-1.0, 0.0, 1e38]))
    np.testing.assert_allclose(y, [0, 0, 2.5])
    assert log_slope.tolist()[:2] == [-np.inf, 0]
    assert np.isfinite(log_slope[2])
