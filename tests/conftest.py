import os

import jax
import pytest

import jdentree as jd
from tests.helpers import MIXED_GRAPH, QUICK, mixed_table, unspread

# Compiling is most of the tests' time, and each of these roughly halves it.
LEGACY = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
os.environ.setdefault(
    "XLA_FLAGS", LEGACY if jax.__version__.startswith("0.10.") else "--xla_backend_optimization_level=0"
)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session", autouse=True)
def shared_compilations(tmp_path_factory, worker_id):
    """The workers of one run share what they compile."""
    folder = tmp_path_factory.getbasetemp()
    jax.config.update(
        "jax_compilation_cache_dir", str((folder if worker_id == "master" else folder.parent) / "compiled")
    )
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(scope="session")
def table():
    return mixed_table(1500)


@pytest.fixture(scope="session")
def net(table):
    return jd.fit(table, graph=MIXED_GRAPH)


@pytest.fixture(scope="session")
def ensemble(table):
    return unspread(jd.fit(table, graph=MIXED_GRAPH, learner=QUICK))


@pytest.fixture(scope="session", params=["net", "ensemble"])
def either(request):
    return request.getfixturevalue(request.param)
