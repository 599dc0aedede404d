"""Columns of many labels keep their arcs, and a label that fixes a number is a rule."""

import jax
import numpy as np
import pandas as pd
import pytest

import jdentree as jd
from jdentree import export


def named(codes):
    return np.char.add("k", codes.astype(str))


def drawn(net, count=3000):
    return net.schema.decode(net.sample(jax.random.key(1), (count,)))


def trains(rows, late=0.0, lines=60):
    """Each line has a length, from which a share of the trips is diverted."""
    rng = np.random.default_rng(3)
    length, line = rng.permutation(9000)[:lines] / 10 + 5, rng.integers(lines, size=rows)
    km = np.where(rng.random(rows) < late, rng.uniform(5, 900, rows).round(1), length[line])
    table = pd.DataFrame({"km": km, "riders": rng.poisson(40, rows), "line": named(line)})
    return table, pd.Series(length, named(np.arange(lines)))


@pytest.fixture(scope="module")
def fixed():
    table, length = trains(1200)
    return jd.fit(table), table, length


def test_a_label_gives_its_number_in_samples_fills_and_text(fixed):
    net, table, length = fixed
    fake = drawn(net)
    assert np.isclose(fake.km, length[fake.line]).mean() > 0.998
    np.testing.assert_allclose(net.impute(table[:50].assign(km=None)).km.astype(float), table.km[:50])
    assert "km = that of its line  (100.0% of rows)" in export.text(net)


def test_a_number_gives_one_of_hundreds_of_labels_back():
    table, _ = trains(6000, lines=600)
    net, rows = jd.fit(table), table[:40]
    assert (net.impute(rows.assign(line=None)).line == rows.line).mean() > 0.95
    assert np.median(np.abs(net.log_marginal(rows.assign(line=None)) - net.log_prob(rows))) < 0.01


def test_the_density_is_one_over_the_step_on_every_route_and_in_a_file(fixed, tmp_path):
    net, table, _ = fixed
    jd.save(net, tmp_path / "net.jd")
    traced = jax.jit(net.log_prob_by_column)(net.schema.encode(table))
    for found in (
        net.log_prob_by_column(table),
        traced,
        jd.load(tmp_path / "net.jd").log_prob_by_column(table),
    ):
        np.testing.assert_allclose(np.asarray(found)[:, 0], np.log(10), atol=0.01)


def test_another_labels_number_is_odd(fixed):
    net, table, _ = fixed
    wrong = table[:200].assign(km=np.roll(table.km[:200], 1))
    wrong = wrong[wrong.km != table.km[:200]]
    assert np.min(net.anomaly_score(wrong)) > np.quantile(net.anomaly_score(table), 0.99)


def test_a_lookup_that_mostly_holds_keeps_its_share_and_integrates_to_one():
    table, length = trains(3000, late=0.12)
    net = jd.fit(table.assign(line=table.line.mask(table.index % 30 == 0)))
    fake = drawn(net)
    assert np.isclose(fake.km, length[fake.line]).mean() == pytest.approx(0.88, abs=0.03)
    km = np.arange(-1000, 2000, 0.02) + 0.005
    for line in "k7", None:
        given = pd.DataFrame({"line": [line] * len(km), "riders": 40})
        assert np.exp(net["km"].log_prob(km, given)).sum() * 0.02 == pytest.approx(1, abs=0.01)


def test_two_labels_each_fix_their_own_numbers():
    rng = np.random.default_rng(0)
    (a, b), (north, east, fee) = rng.integers(50, size=(2, 1500)), rng.normal(50, 5, (3, 50)).round(3)
    table = pd.DataFrame({"north": north[a], "east": east[a], "fee": fee[b], "a": named(a), "b": named(b)})
    fake = drawn(jd.fit(table))
    for pair in ["a", "north", "east"], ["b", "fee"]:
        assert len(fake.merge(table[pair].drop_duplicates())) > 0.995 * len(fake)


def test_a_mostly_zero_number_or_a_mere_effect_is_no_lookup():
    rng = np.random.default_rng(0)
    kind = rng.integers(20, size=3000)
    table = {"refund": (kind == 3) * rng.lognormal(size=3000), "count": rng.poisson(kind / 10)}
    assert "that of its" not in export.text(jd.fit(table | {"kind": named(kind)}))


@pytest.mark.parametrize("others", [0, 12])
def test_a_device_keeps_its_maker_and_its_level_through_gaps(others):
    rng = np.random.default_rng(others)
    device, noise = rng.permutation(np.arange(3000) % 600), rng.normal(size=(others + 1, 3000))
    level = rng.normal(size=600)[device] + noise[0] / 10
    table = pd.DataFrame({"maker": named(rng.integers(3, size=600)[device]), "level": level})
    table = table.assign(**{f"x{i}": x for i, x in enumerate(noise[1:])}, device=named(device))
    hidden = rng.random((2, 3000)) < 0.2
    gappy = table.assign(maker=table.maker.mask(hidden[0]), level=table.level.mask(hidden[1]))
    filled = jd.fit(gappy).impute(gappy)
    assert (filled.maker == table.maker)[hidden[0]].mean() > 0.97
    assert (filled.level - table.level)[hidden[1]].abs().median() < 0.11


@pytest.mark.parametrize("confounded", [0, 2])
def test_a_number_that_adds_a_keys_effect_scores_nearly_as_the_truth(confounded):
    rng = np.random.default_rng(0)
    farm, (rain, noise), (wet, soil) = (
        rng.integers(300, size=9000),
        *(rng.normal(size=(2, n)) for n in (9000, 300)),
    )
    rain = rain + confounded * wet[farm]
    table = pd.DataFrame({"crop": rain + 2 * soil[farm] + noise / 3, "rain": rain, "farm": named(farm)})
    truth = -np.log(300) - np.log(2 * np.pi * np.e) + np.log(3)
    assert np.mean(jd.fit(table[:6000]).log_prob(table[6000:])) > truth - 0.2


def test_a_key_is_a_child_where_it_may_not_be_a_parent():
    rng = np.random.default_rng(0)
    shop = rng.integers(40, size=2000)
    table = {"shop": named(shop), "chain": named(shop % 4)}
    assert jd.fit(table, search=jd.Search(forbidden=[("shop", "chain")])).graph["shop"] == ("chain",)


def test_a_label_keeps_a_second_parent_beside_a_key():
    rng = np.random.default_rng(0)
    shop, shift = rng.integers(120, size=12_000), rng.integers(3, size=12_000)
    clerk = np.where(
        rng.random(12_000) < 0.6,
        rng.integers(16, size=120)[shop],
        rng.integers(16, size=(120, 3))[shop, shift],
    )
    table = pd.DataFrame({"shop": named(shop), "shift": named(shift), "clerk": named(clerk)})
    net = jd.fit(table[:10_000], search=jd.Search(forbidden=[("clerk", "shift")]))
    assert set(net.graph["clerk"]) == {"shop", "shift"}
