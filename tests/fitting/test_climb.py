import copy

import chex
import jax
import numpy as np
import pandas as pd
import pytest

import jdentree as jd
from jdentree.fitting.job import Job
from jdentree.fitting.search.climb import not_forbidden
from jdentree.model import parts_of
from jdentree.tables.infer import infer_columns
from jdentree.tables.row_weights import RowWeights
from jdentree.trees.dataset import Dataset


def skeleton(net):
    return {frozenset((parent, child)) for child, parents in net.graph.items() for parent in parents}


def arcs(*pairs):
    return set(map(frozenset, pairs))


@pytest.fixture(scope="module")
def planted():
    """a -> b <- c and b -> d, with no linear correlation into b; e and f stand alone."""
    rng = np.random.default_rng(0)
    a, c, e, noise = rng.uniform(-1, 1, (4, 3000))
    b = a**2 + 0.5 * np.cos(np.pi * c) + 0.1 * noise
    d = np.where(np.abs(b - 0.3) + 0.1 * rng.normal(size=3000) > 0.3, "far", "near")
    return pd.DataFrame({"d": d, "b": b, "e": e, "a": a, "f": rng.choice(list("xyz"), 3000), "c": c})


@pytest.fixture(scope="module")
def learned(planted):
    return jd.fit(planted)


def test_planted_graph_is_found(learned):
    assert skeleton(learned) == arcs("ab", "cb", "bd")
    assert set(learned.graph["b"]) == {"a", "c"}


@pytest.mark.parametrize("rows", [200, 2000, 20_000])
def test_independent_columns_get_no_arcs(rows):
    rng = np.random.default_rng(rows)
    table = {"n": rng.normal(size=rows), "u": rng.random(rows), "e": rng.exponential(size=rows)}
    table |= {"p": rng.poisson(3, rows), "c": rng.choice(list("abc"), rows), "b": rng.random(rows) < 0.3}
    assert not skeleton(jd.fit(table))


def test_same_seed_gives_the_same_model_under_other_names(planted, learned):
    renamed = jd.fit(planted.set_axis([9, "z", 3, "a b", ("t", 1), "A"], axis=1))
    chex.assert_trees_all_equal(jax.tree.leaves(renamed), jax.tree.leaves(learned))
    assert parts_of(renamed).graph == parts_of(learned).graph


def test_another_seed_gives_another_model(planted, learned):
    one, two = (jd.fit(planted, graph=learned.graph, seed=seed).log_prob(planted) for seed in (0, 1))
    assert (one != two).any()


def test_trace_replays_to_the_graph(learned):
    graph = {name: set() for name in learned.graph}
    for step in learned.trace.query("accepted").itertuples():
        turns = step.move == "reverse"
        parent, child = (step.child, step.parent) if turns else (step.parent, step.child)
        if turns or step.move == "remove":
            graph[step.child].remove(step.parent)
        if step.move != "remove":
            graph[child] = graph[child] - {step.dropped} | {parent}
    assert graph == {name: set(parents) for name, parents in learned.graph.items()}
    assert not learned.trace.accepted.all()


def test_constraints_are_kept(planted):
    search = jd.Search(max_parents=1, required=[("e", "f"), ("a", "f")], forbidden=[("a", "b"), ("b", "a")])
    net = jd.fit(planted, search=search)
    assert set(net.graph.pop("f")) == {"a", "e"}
    assert all(len(parents) <= 1 for name, parents in net.graph.items() if name != "f")
    assert frozenset("ab") not in skeleton(net)
    assert frozenset("bd") in skeleton(net)


def test_an_arc_is_reversed_when_that_pays(planted):
    cells, search = dict(planted[["a", "c", "b"]].items()), jd.Search(forbidden=[("a", "c"), ("c", "a")])
    columns = infer_columns(cells, (), {}, False, ())
    encoded = columns.encode(cells)
    dataset = Dataset(columns, encoded, 0, [None], lambda _: None, RowWeights(len(encoded)))
    job = Job(dataset, jd.Learner(paper=True), search, not_forbidden(search, columns), lambda *arc: False)
    graph, steps = job.climb(range(3)).run(1, ((), (2,), (0,)))
    assert graph == ((), (), (0, 1))
    assert [step.move for step in steps if step.accepted] == ["reverse"]


@pytest.mark.parametrize(
    ("rank", "compare"),
    [
        ("cart", jd.Learner("stratified", leaf="uniform")),
        (jd.Learner("joint", leaf="uniform"), "approximate"),
    ],
)
def test_tiers_take_any_learner(planted, rank, compare):
    net = jd.fit(planted[["b", "d", "e"]], search=jd.Search(rank=rank, compare=compare))
    assert skeleton(net) == arcs("bd")


def test_conditional_chooses_among_many_inputs(planted):
    noise = np.random.default_rng(1).normal(size=(30, len(planted)))
    table = planted.drop(columns="d").assign(**{f"noise{i}": column for i, column in enumerate(noise)})
    model = jd.fit_conditional(table, "b", learner="approximate")
    assert model.inputs == tuple(table.columns.drop("b"))
    assert set(model.parents) == {"a", "c"}
    by_array = model.log_prob(table.b.to_numpy(), model.schema.encode(table))
    np.testing.assert_array_equal(by_array, model.log_prob(table.b, table[["c", "a"]]))


def test_a_sparse_gaussian_network_is_recovered():
    rng, graph = np.random.default_rng(1), {"c": "ab", "d": "b", "g": "cdef", "h": "gc"}
    table = pd.DataFrame(rng.normal(size=(3000, 8)), columns=list("abcdefgh"))
    for child, parents in graph.items():
        table[child] += table[list(parents)] @ rng.uniform(0.7, 1.3, len(parents))
    true = {frozenset((parent, child)) for child, parents in graph.items() for parent in parents}
    assert skeleton(jd.fit(table[list("hgfedcba")])) == true


def test_every_seed_finds_the_same_graph():
    rng = np.random.default_rng(2)
    table = np.tanh(rng.normal(size=(500, 3)) @ rng.normal(size=(3, 7))) + rng.normal(size=(500, 7)) / 3
    first, *others = (jd.fit(table, seed=seed) for seed in range(3))
    assert len(skeleton(first)) > 6
    for other in others:
        assert other.graph == first.graph
        pd.testing.assert_frame_equal(other.trace, first.trace)


def test_labels_that_set_a_slope_come_before_its_column():
    rng = np.random.default_rng(0)
    (x, noise, more), (a, b) = rng.normal(size=(3, 4000)), rng.integers(2, size=(2, 4000))
    y = (1 + 2 * a) * (x + 3) + noise * (1 + a) / 5
    z = (2 + 3 * b) * y + more * (1 + b) / 5
    net = jd.fit({"z": z, "y": y, "x": x, "a": a > 0, "b": b > 0})
    assert (net.graph["a"], net.graph["b"]) == ((), ())
    assert skeleton(net) >= arcs("xy", "ay", "yz", "bz")


@pytest.mark.parametrize(
    ("options", "by_trees"),
    [
        ({}, False),
        ({"search": copy.deepcopy(jd.Search(max_parents=2, compare_rows=500))}, False),
        ({"learner": jd.Learner(paper=True)}, True),
        ({"search": copy.deepcopy(jd.Search(compare="joint"))}, True),
        ({"search": jd.Search(rank_rows=500)}, False),
    ],
)
def test_trees_search_only_when_asked(planted, options, by_trees):
    """Counts rank and compare alike, and two kinds of tree do not."""
    steps = jd.fit(planted[["a", "b", "d", "e"]][:600], **options).trace.dropna(subset="gain")
    assert len(steps) and (steps.estimate != steps.gain).any() == by_trees


def test_the_computed_column_of_a_tight_group_is_the_child_for_every_seed():
    rng = np.random.default_rng(0)
    a, b, noise = np.hstack([rng.normal(size=(3, 1500)), rng.normal(size=(3, 10_000))])
    table = pd.DataFrame({"c": a + np.abs(b) + noise / 30, "a": a, "b": b})
    nets = [jd.fit(table[:1500], seed=seed) for seed in range(3)]
    assert [net.graph["c"] for net in nets] == [("a", "b")] * 3
    scores = np.array([net.log_prob(table[1500:]) for net in nets])
    assert np.ptp(scores.mean(axis=1)) < 0.06
    assert scores[:, :500].mean(axis=1).min() > -3 * np.log(2 * np.pi * np.e) / 2 + np.log(30) - 0.25
