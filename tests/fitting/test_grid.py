from functools import cache

import numpy as np
import pytest
from scipy.special import betaln
from scipy.stats import entropy

import jdentree as jd
from jdentree.fitting.search import counts, grid
from jdentree.runtime.forms import package_modes


def plain_best_tree(bins, weights, bits):
    """By recursion over boxes, with the exact beta-binomial."""
    base = np.bincount(bins[0], weights, 2 ** bits[0]) + 0.5

    def halved(seen, base):
        if len(seen) == 1:
            return 0
        parts = list(zip(np.split(seen, 2), np.split(base, 2), strict=True))
        gain = betaln(*(rows.sum() + 1 for rows, _ in parts)) - grid._HALVING
        gain += sum(halved(rows, own) - rows.sum() * np.log(own.sum() / base.sum()) for rows, own in parts)
        return max(gain, 0)

    @cache
    def best(box):
        inside = np.all(
            [(low <= x) & (x < high) for x, (low, high) in zip(bins[1:], box, strict=True)], axis=0
        )
        found = [
            halved(np.bincount(bins[0, inside], weights[inside], len(base)), base) - grid._LEAF * inside.any()
        ]
        for i, (low, high) in enumerate(box):
            if high - low > 1:
                halves = (low, (low + high) // 2), ((low + high) // 2, high)
                found.append(sum(best((*box[:i], half, *box[i + 1 :])) for half in halves))
        return max(found)

    return best(tuple((0, 2**size) for size in bits[1:])) + grid._LEAF


@pytest.mark.parametrize("run", [grid.best_trees, grid.compiled_best_trees], ids=["numpy", "jax"])
@pytest.mark.parametrize(("bits", "weighted"), [((3, 2, 3), False), ((1, 1, 1, 2), True)])
def test_a_grid_finds_the_best_tree(run, bits, weighted):
    rng = np.random.default_rng(0)
    a, b, c, noise = rng.random((4, 3000))
    places = np.array([(np.abs(a - b) + noise / 3) % 1, a, b, c, (a + noise / 2) % 1])
    codes, weights = (
        (places * 2**grid.CODE_BITS).astype(np.int32),
        rng.uniform(1 - weighted / 2, 1 + weighted / 2, 3000),
    )
    tracks = np.array([[0, 1, 2, 3], [3, 2, 1, 0], [0, 4, 1, 2]], np.int32).T[: len(bits)]
    with package_modes():
        nats, redundancy = run(
            codes, np.tile(weights, (3, 1)).astype(np.float32) if weighted else None, tracks, bits
        )
    for own, found, shared in zip(tracks.T, nats, redundancy, strict=True):
        bins = codes[own] >> grid.CODE_BITS - np.array(bits)[:, None]
        assert found == pytest.approx(plain_best_tree(bins, weights, bits), rel=0.01, abs=0.5)
        joint = np.unique(bins[1:], axis=1, return_inverse=True)[1].ravel()
        apart = sum(entropy(np.bincount(x, weights)) for x in bins[1:])
        assert shared == pytest.approx(apart - entropy(np.bincount(joint, weights)), abs=0.01)
    assert nats[0] > 100 > 5 > nats[1]


def test_the_compiled_search_finds_the_graph_that_numpy_finds(table, monkeypatch):
    gappy = table.assign(x=table.x.mask(table.index % 20 == 0))
    expected, before = jd.fit(gappy), grid.compiled_best_trees._cache_size()
    monkeypatch.setattr(counts, "_BEFORE_COMPILING", 0)
    net = jd.fit(gappy)
    assert grid.compiled_best_trees._cache_size() > before
    assert net.graph == expected.graph
    np.testing.assert_allclose(net.trace.gain, expected.trace.gain, atol=1e-4)


def test_labels_of_many_levels_find_each_other():
    rng = np.random.default_rng(0)
    town, other = rng.integers(300, size=(2, 6000))
    table = {"town": town, "county": rng.integers(80, size=300)[town], "other": other}
    graph = jd.fit(table, discrete=list(table)).graph
    assert {frozenset((parent, child)) for child in graph for parent in graph[child]} == {
        frozenset(("town", "county"))
    }
