"""Stacks of networks answer as the networks that they were made of."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import jdentree as jd
from tests.helpers import QUICK

KEY = jax.random.key(0)


def orders(count, seed, start=3e7):
    """`serial` needs an offset, and `total` keeps a rule."""
    rng = np.random.default_rng(seed)
    kind, price = rng.choice(["box", "crate", "tube"], count), rng.lognormal(3, 0.5, count).round(2)
    fee = (price / 9 + 2 * (kind == "crate") + rng.gamma(2, size=count)).round(2)
    serial = start + 5 * np.log(price) + rng.normal(size=count)
    return pd.DataFrame({"kind": kind, "price": price, "fee": fee, "total": price + fee, "serial": serial})


@pytest.fixture(scope="module")
def nets():
    return [
        jd.fit(orders(1200, 0)),
        jd.fit(orders(200, 1, 3e7 + 4), graph={}),
        jd.fit(orders(500, 2), graph={"kind": ["fee", "price"], "price": ["serial"]}),
    ]


def assert_answers_alike(nets, table, maps=False):
    def answers(net, rows, z):
        """Numbers that no offset changes, and rows."""
        if maps:
            return net.to_normal(rows, KEY), net.from_normal(z)
        return net.log_prob(rows), net.sample(KEY, 50)

    stacked, z = jd.stack(nets), np.random.default_rng(0).normal(size=table.shape).astype(np.float32)
    found = jax.jit(jax.vmap(answers, (0, None, None)))(stacked, stacked.schema.encode(table), z)
    for net, scores, rows in zip(nets, *map(np.asarray, found), strict=True):
        moved = stacked.schema.array_offset - net.schema.array_offset
        for own, alone in zip((scores, rows + moved), answers(net, net.schema.encode(table), z), strict=True):
            assert np.isclose(own, alone, atol=5e-3).mean() > 0.98


def test_other_graphs_sizes_offsets_and_rules(nets):
    assert len({net.schema.array_offset[-1] for net in nets}) == 3
    assert_answers_alike(nets, orders(100, 9))


@pytest.mark.slow
def test_normal_scores():
    table = orders(400, 0)[["kind", "price", "serial"]]
    assert_answers_alike([jd.fit(table[:100], graph={}), jd.fit(table[100:])], table[:100], maps=True)


@pytest.mark.slow
def test_other_learners():
    table = orders(400, 0)[["kind", "price", "serial"]]
    learners = ["smooth", QUICK, "stratified", QUICK, jd.Learner(paper=True)]
    nets = [jd.fit(table[40 * k :], learner=learner) for k, learner in enumerate(learners)]
    assert_answers_alike(nets, table[:100])


def test_given_columns_under_scan():
    table = orders(600, 0)[["serial", "price"]]
    nets = [jd.fit(part, given=["serial"]) for part in (table[:150], table[150:])]
    stacked = jd.stack(nets)
    given = stacked.given_schema.encode(table[:40])
    drawn = jax.lax.map(lambda net: net.sample(KEY, given=given), stacked)
    for own, net in zip(drawn, nets, strict=True):
        np.testing.assert_allclose(own[:, 1], net.sample(KEY, given=table[:40])[:, 1], rtol=1e-3)


def test_decoding_suits_every_network():
    rng = np.random.default_rng(0)
    counts, levels = rng.poisson(30, 300), rng.normal(-5, size=300)
    stacked = pickle.loads(pickle.dumps(jd.stack([jd.fit({"x": counts}), jd.fit({"x": levels})])))
    second = jax.tree.map(lambda array: array[1], stacked)
    drawn = stacked.schema.decode(second.sample(KEY, 500)).x
    assert drawn.mean() == pytest.approx(-5, abs=0.3) and drawn.nunique() > 400


def test_mistakes(nets, tmp_path):
    stacked, table = jd.stack(nets[1:]), orders(200, 0)
    assert "serial" in repr(stacked)
    for call in (lambda: stacked.log_prob(table), lambda: stacked.sample(KEY)):
        with pytest.raises(TypeError, match=r"jax\.vmap"):
            call()
    for call in (
        lambda: stacked.impute(table),
        lambda: stacked.params,
        lambda: jd.save(stacked, tmp_path / "a"),
    ):
        with pytest.raises(TypeError, match="the networks that it was made of"):
            call()
    for other, message in [
        (table[table.kind != "box"], "'kind' has the labels"),
        (table.drop(columns="fee"), "same columns"),
        (table.assign(fee=table.fee > 4), "'fee' is of the kinds"),
        (orders(200, 0, 3e12), "'serial' lies so far apart"),
    ]:
        with pytest.raises(ValueError, match=message):
            jd.stack([nets[1], jd.fit(other, graph={})])
    for wrong in [], [nets[1]["fee"]], [stacked]:
        with pytest.raises(TypeError, match="list of networks"):
            jd.stack(wrong)
