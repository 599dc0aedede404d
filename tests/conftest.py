import jax
import pytest

import jdentree as jd
from tests.helpers import MIXED_GRAPH, QUICK, mixed_table

jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session")
def table():
    return mixed_table(1500)


@pytest.fixture(scope="session")
def net(table):
    return jd.fit(table, graph=MIXED_GRAPH)


@pytest.fixture(scope="session")
def ensemble(table):
    return jd.fit(table, graph=MIXED_GRAPH, learner=QUICK)


@pytest.fixture(scope="session", params=["net", "ensemble"])
def either(request):
    return request.getfixturevalue(request.param)
