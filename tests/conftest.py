import jax
import pytest

import jdentree as jd
from tests.helpers import MIXED_GRAPH, mixed_table

jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session")
def table():
    return mixed_table(1500)


@pytest.fixture(scope="session")
def net(table):
    return jd.fit(table, graph=MIXED_GRAPH)
