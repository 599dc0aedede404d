import os
import re

import jax
import pytest

import jdentree as jd
from jdentree.models import scores
from jdentree.runtime import blocks
from tests.helpers import MIXED_GRAPH, QUICK, mixed_table, unspread

# Compiling is most of the tests' time, and each of these roughly halves it.
LEGACY = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
os.environ.setdefault(
    "XLA_FLAGS", LEGACY if jax.__version__.startswith("0.10.") else "--xla_backend_optimization_level=0"
)
jax.config.update("jax_numpy_rank_promotion", "raise")

# Slow variants, mostly with an ensemble, of tests that run anyway. `make test-all` runs them too.
REPEATS = re.compile(
    r"(test_examples|test_numpyro|test_blanks).py.*ensemble|own_checks_pass.*ensemble|test_inference"
    r"|test_conformance.py.*Learner.('ensemble'|'conditionalized', trend=False, leaf='(gauss|expon|unif))"
    r"|(under_jit|second_derivatives|planted_gain|match_differences|discrete_target|vmap_inside).ensemble"
    r"|(in_ten_thousand.*|hold_in_samples.)ensemble|two_matter.2000|one_device_result.1"
    r"|every_kind_grows_alike|whole_search_moves|as_much_in_a_batch"
)


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run the slow repeats")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--all"):
        config.hook.pytest_deselected(items=[item for item in items if REPEATS.search(item.nodeid)])
        items[:] = [item for item in items if not REPEATS.search(item.nodeid)]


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


@pytest.fixture(scope="session", autouse=True)
def one_block_size():
    """Every size of block compiles every kernel again, so a test must ask for `all_block_sizes`."""
    sizes, few = dict(blocks._SIZES), scores._FEW_ROWS
    blocks._SIZES[True], scores._FEW_ROWS = (2048,), -1
    return sizes, few


@pytest.fixture
def all_block_sizes(one_block_size, monkeypatch):
    monkeypatch.setattr(blocks, "_SIZES", one_block_size[0])
    monkeypatch.setattr(scores, "_FEW_ROWS", one_block_size[1])
