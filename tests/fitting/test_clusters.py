import jax
import numpy as np
import pytest

import jdentree as jd
from jdentree.fitting.clusters import with_aligned_clusters
from jdentree.model import parts_of


@pytest.mark.parametrize("width", [2, 3])
def test_samples_keep_to_tight_clusters_and_their_shares(width):
    rng = np.random.default_rng(5)
    centres = np.array([rng.permutation(11) + rng.uniform(0, 0.5, 11) for _ in range(width)]).T
    which = rng.choice(11, 3000, p=np.arange(4, 15) / 99)
    net = jd.fit(centres[which] + rng.normal(0, 0.04, (3000, width)))
    fake = net.schema.decode(net.sample(jax.random.key(0), (10_000,))).to_numpy()
    apart = np.abs(fake[:, None] - centres).max(axis=2)
    assert (apart.min(axis=1) > 0.2).mean() < 0.02 * width
    shares = np.bincount(apart.argmin(axis=1)) / len(fake)
    np.testing.assert_allclose(shares, np.bincount(which) / len(which), atol=0.025)


def test_ordinary_columns_and_a_lone_clustered_one_keep_their_scales():
    rng = np.random.default_rng(0)
    table = {"lone": rng.integers(7, size=2000) + rng.normal(0, 0.03, 2000), "count": rng.poisson(4, 2000)}
    table |= {"skewed": rng.lognormal(size=2000), "tens": rng.choice([0, 10, 20, 25, 50, 100], 2000)}
    columns = parts_of(jd.fit(table, graph={}, learner="cart")).columns
    assert with_aligned_clusters(columns, 2000) is columns
