import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdentree as jd
from tests.helpers import MIXED_GRAPH, largest_gap, real_line

EDGES, MIDDLES, WIDTHS = real_line(900, reach=6)


@pytest.fixture(scope="module")
def masses(net):
    """[x, y, label], the last label being the unseen one."""
    grid = np.stack(np.meshgrid(MIDDLES, MIDDLES, np.arange(4), indexing="ij"), axis=-1)
    return np.exp(np.asarray(net.log_prob(grid), float)) * np.outer(WIDTHS, WIDTHS)[..., None]


def test_mixed_network_integrates_to_one(masses):
    assert masses.sum() == pytest.approx(1, abs=3e-3)


def test_samples_follow_the_joint_density(net, masses):
    samples = np.asarray(net.sample(jax.random.key(0), (40_000,)))
    for axis in (0, 1):
        assert largest_gap(samples[:, axis], EDGES[1:], masses.sum(axis=(1 - axis, 2)).cumsum()) < 0.012
    cuts = [0, 400, 450, 500, 900]
    expected = np.add.reduceat(np.add.reduceat(masses, cuts[:-1], 0), cuts[:-1], 1)
    counts, _ = np.histogramdd(samples, [EDGES[cuts], EDGES[cuts], np.arange(5)])
    np.testing.assert_allclose(counts / len(samples), expected, atol=0.006)
    assert not counts[..., 3].any()


def test_columns_sum_to_the_row_and_match_their_conditionals(net, table):
    terms = np.asarray(net.log_prob_by_column(table))
    np.testing.assert_allclose(terms.sum(axis=1), net.log_prob(table), rtol=1e-6)
    for j, name in enumerate(table):
        assert net[name].inputs == net.graph[name] == tuple(MIXED_GRAPH.get(name, ()))
        np.testing.assert_array_equal(net[name].log_prob(table[name], table), terms[:, j])


def test_transformations_agree_with_plain_calls(net, table):
    rows = np.tile(net.schema.encode(table), (7, 1))[:-1]  # more than two blocks, and not a multiple
    plain = np.asarray(net.log_prob(rows))
    for result in (jax.jit(jd.Network.log_prob)(net, rows), jax.jit(jax.vmap(net.log_prob))(rows)):
        assert np.mean(np.abs(result - plain) > 1e-4) < 1e-3  # a row on a border may round across it
    closed = jax.jit(lambda: net.log_prob(rows[:5]))()
    np.testing.assert_allclose(closed, plain[:5], rtol=1e-5)
    key = jax.random.key(1)
    np.testing.assert_allclose(jax.jit(lambda k: net.sample(k, (9,)))(key), net.sample(key, (9,)), atol=1e-4)


def test_shapes(net):
    key = jax.random.key(0)
    assert net.sample(key).shape == (3,)
    assert net.log_prob(net.sample(key, (2, 5))).shape == (2, 5)
    assert net.log_prob_by_column(np.zeros((0, 3))).shape == (0, 3)
    assert net.log_prob([0.0, 0.0, 1]).shape == ()
    assert net["y"].sample(jax.random.PRNGKey(0), np.zeros((4, 1)), (2,)).shape == (2, 4)
    assert net["x"].quantile([0.1, 0.9], None).shape == (2,)


def test_tails_are_finite_and_fall(net):
    far = np.array([10, 1e3, 1e10, 1e37, 1e39, 1e300])
    for sign in (1, -1):
        scores = np.asarray(net.log_prob({"x": sign * far, "y": np.zeros(6), "label": ["a"] * 6}))
        assert np.isfinite(scores).all()
        assert (np.diff(scores) < 0).all()
    assert net.log_prob([np.inf, 0, 0]) == -np.inf
    np.testing.assert_array_equal(net["x"].cdf(np.array([-np.inf, np.inf]), None), [0, 1])
    np.testing.assert_array_equal(net["x"].quantile([0, 1], None), [-np.inf, np.inf])


def test_one_extreme_row_leaves_gradients_finite(net):
    rows = jnp.array([[0.1, 1.0, 1], [1e30, -1e30, 0], [jnp.inf, 0, 0], [jnp.nan, jnp.nan, jnp.nan]])
    slope = jax.jit(jax.grad(lambda rows: net.log_prob(rows).sum()))(rows)
    chex.assert_tree_all_finite(slope)
    assert slope[0, 0] != 0


def test_an_incomplete_row_alone_is_nan(net, table):
    gappy = table.head(4).copy()
    gappy.loc[1, "x"] = gappy.loc[2, "label"] = None
    with pytest.warns(UserWarning, match="2 of 4 rows.*log_marginal") as caught:
        scores = np.asarray(net.log_prob(gappy))
    assert len(caught) == 1
    assert caught[0].filename == __file__
    np.testing.assert_array_equal(scores, np.where([0, 1, 1, 0], np.nan, net.log_prob(table.head(4))))


def test_bounds_give_a_box(table):
    share = 1 / (1 + np.exp(-table.x))
    model = jd.fit(
        {"share": share, "size": np.exp(table.y)}, graph={}, bounds={"share": (0, 1), "size": (0, None)}
    )
    grid = (np.arange(4000) + 0.5) / 4000
    assert np.exp(model["share"].log_prob(grid, None)).mean() == pytest.approx(1, abs=1e-3)
    scores = model.log_prob([[0, 0], [1, 1e9], [-1e-6, 1], [1.001, 1], [0.5, -1e-6]])
    np.testing.assert_array_equal(np.isfinite(scores), [1, 1, 0, 0, 0])
    samples = model.sample(jax.random.key(0), (20_000,))
    assert samples.min() >= 0
    assert samples[:, 0].max() <= 1


def test_models_are_immutable_and_describe_themselves(net):
    with pytest.raises(AttributeError):
        net.graph = {}
    assert "3 columns and 3 arcs" in repr(net)
    assert "label <- x, y" in repr(net)
    assert repr(net["y"]).startswith("Conditional(y | x: approximate")


def test_import_is_silent_and_64_bit_mode_works():
    program = """
import sys, jax
jax.config.update("jax_enable_x64", True)
before = dict(jax.config.values)
import importlib, pathlib
import jdentree as jd
extras = ("jdentree.plot", "jdentree.interop.", "jdentree.__main__")
root = pathlib.Path(jd.__file__).parent
for path in root.rglob("*.py"):
    name = ".".join(path.relative_to(root.parent).with_suffix("").parts).removesuffix(".__init__")
    if not name.startswith(extras):
        importlib.import_module(name)
assert "jdentree.factors.scorer" in sys.modules
assert before == jax.config.values
assert not {"matplotlib", "sklearn", "numpyro"} & set(sys.modules)
import numpy as np
from tests.helpers import MIXED_GRAPH, mixed_table
table = mixed_table(300)
for kind in ("approximate", "joint"):
    net = jd.fit(table, graph=MIXED_GRAPH, learner=kind, progress=False)
    rows = net.sample(jax.random.key(0), (50,)).astype("float64")
    assert np.isfinite(jax.jit(net.log_prob)(rows)).all() and np.isfinite(net["y"].mean(table)).all()
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
