"""Rows sharded across hosts. Threads play the hosts, except in the one test that starts processes."""

import io
import json
import re
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jdentree as jd
from jdentree.factors.tree import TreeKind
from jdentree.model import parts_of
from jdentree.runtime.hosts import Hosts
from jdentree.runtime.parcels import unpacked
from jdentree.trees.rows import BoxedRows
from tests.helpers import MIXED_GRAPH, arrays_of, mixed_table, slow


@pytest.fixture
def on_hosts(monkeypatch):
    """Runs a call for each host, and gives each one's result or error."""
    own = threading.local()
    monkeypatch.setattr("jdentree.fitting.fit.hosts_for", lambda sharded: own.hosts if sharded else Hosts())

    def run(*calls):
        barrier, sent = threading.Barrier(len(calls), timeout=60), [None] * len(calls)

        def all_reduce(index, values):
            sent[index] = values
            barrier.wait()
            found = np.stack(sent).sum(axis=0).astype(values.dtype)
            barrier.wait()
            return found

        def host(index):
            own.hosts = Hosts(index, len(calls), partial(all_reduce, index))
            return calls[index](sharded=True)

        with ThreadPoolExecutor(len(calls)) as pool:
            futures = [pool.submit(host, index) for index in range(len(calls))]
        return [future.exception() or future.result() for future in futures]

    return run


@pytest.fixture
def fit_shares(on_hosts, tmp_path):
    """The one model that all hosts get."""

    def fit(shares, *arguments, call=jd.fit, **options):
        models = on_hosts(*(partial(call, share, *arguments, **options) for share in shares))
        for model in sorted(models, key=lambda model: "stopped the fit" in str(model)):
            if isinstance(model, Exception):
                raise model
        for index, model in enumerate(models):
            jd.save(model, tmp_path / str(index))
            assert (tmp_path / str(index)).read_bytes() == (tmp_path / "0").read_bytes()
        return models[-1]

    return fit


def cut(table, *edges):
    return [table[start:stop] for start, stop in zip((0, *edges), (*edges, None), strict=True)]


def with_gaps(table):
    """Scattered ones in x, and ones in y that tell of the label."""
    chance = np.random.default_rng(5).random((2, len(table)))
    return table.assign(
        x=table.x.mask(chance[0] < 0.2), y=table.y.mask(chance[1] < 0.5 * (table.label == "a"))
    )


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("target", "learner"),
    [
        ("y", jd.Learner(trend=False, leaf="linear")),
        ("label", jd.Learner(trend=False, leaf="linear")),
        ("y", jd.Learner("joint", leaf="linear")),
        slow("y", jd.Learner(trend=False, alpha="posterior")),
        slow("y", jd.Learner("cart", leaf="regression")),
    ],
    ids=repr,
)
def test_a_given_tree_gets_the_weights_of_all_rows(table, fit_shares, monkeypatch, target, learner, weighted):
    table = table.assign(w=np.exp(table.x / 2) if weighted else 1).sort_values("x")
    grown, grow = [], TreeKind.forest
    monkeypatch.setattr(TreeKind, "forest", lambda *given: grown.append(grow(*given)) or grown[0])
    options = {"learner": learner, "weights": "w"}
    expected = arrays_of(jd.fit_conditional(table, target, **options))
    found = arrays_of(fit_shares(cut(table, 100, 900), target, call=jd.fit_conditional, **options))
    assert found.keys() == expected.keys() and len(grown[0].leaves) > 8
    for name, array in expected.items():
        np.testing.assert_allclose(found[name], array, atol=2e-3, err_msg=name)


@pytest.mark.parametrize("learner", ["approximate", *map(slow, ["stratified", "conditionalized", "cart"])])
def test_empty_shares_change_nothing(table, fit_shares, learner):
    options = {"graph": MIXED_GRAPH, "learner": learner}
    nothing = pd.DataFrame(columns=table.columns)
    net = fit_shares([table, nothing], **options)
    np.testing.assert_allclose(net.log_prob(table), jd.fit(table, **options).log_prob(table), atol=1e-3)


@pytest.mark.parametrize("case", ["shuffled", "sorted", "gaps", "weighted", slow("paper")])
def test_shares_score_as_the_whole_table_does(fit_shares, monkeypatch, case):
    for module in "prepare", "stages":
        monkeypatch.setattr(f"jdentree.fitting.{module}.SAMPLE_ROWS", 3000)
    table, test = mixed_table(9000), mixed_table(9000, 1)
    options = {"learner": jd.Learner(paper=case == "paper"), "search": jd.Search(compare_rows=3000)}
    if case == "weighted":  # the heavy rows are on one host
        table = table[(table.x < 0) | (table.index % 3 == 0)].sort_values("x")
        table, options["weights"] = table.assign(w=np.where(table.x < 0, 1, 3)), "w"
    table = {"sorted": table.sort_values("y"), "gaps": with_gaps(table)}.get(case, table)
    net, whole = fit_shares(cut(table, 2000, 4400), **options), jd.fit(table, **options)
    assert abs(np.mean(net.log_prob(test) - whole.log_prob(test))) < 0.015 * 3
    assert len(parts_of(net).blanks.factors) == len(parts_of(whole).blanks.factors)


@pytest.mark.filterwarnings("error")
def test_trees_on_trends_grow_on_shares_that_lack_their_column(fit_shares):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(12_000, 4)), columns=list("abcd"))
    total, corner = table.sum(axis=1), (table.a > 0) == (table.b > 0)
    table["y"] = (total + rng.choice([-0.2, 0.2], len(total)) + 0.05 * rng.normal(size=len(total))).mask(
        table.index < 5
    )
    table["label"] = total + 2 * corner + rng.logistic(size=len(total)) > 1
    table, test, graph = table[:6000], table[6000:], dict.fromkeys(["y", "label"], tuple("abcd"))
    net = fit_shares(cut(table, 0, 5, 2000), graph=graph)
    assert all(factor.structure.on_trend for factor in parts_of(net).factors[4:])
    assert len(parts_of(net).factors[5].arrays["probs"]) >= 4
    difference = net.log_prob_by_column(test) - jd.fit(table, graph=graph).log_prob_by_column(test)
    assert np.abs(np.mean(np.asarray(difference), axis=0)).max() < 0.02


def test_the_schema_knows_of_cells_that_the_sample_lacks(fit_shares, monkeypatch):
    monkeypatch.setattr("jdentree.fitting.prepare.SAMPLE_ROWS", 200)
    rng = np.random.default_rng(0)
    first = pd.DataFrame({"n": rng.integers(1, 50, 2000), "kind": rng.choice(["a", "b"], 2000), "rare": None})
    first["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(first.n, "D")
    second = first.assign(n=first.n.astype(float), rare=np.nan)
    second.loc[7, ["kind", "n", "rare"]], second.loc[9, "rare"] = ("only here", -3, 1.5), 2.5
    second.loc[100:120, "day"] = None
    first["group"], second["group"] = pd.Categorical(first.kind), pd.Categorical(second.kind.str.upper())
    net = fit_shares([first, second[second.columns[::-1]]], graph={"n": ["kind", "rare"]})
    n, kind, rare, day, group = parts_of(net).columns
    assert net.schema.names == tuple(first.columns)
    assert kind.levels == ("a", "b", "only here") and group.levels == ("A", "B", "ONLY HERE", "a", "b")
    assert (n.dtype, n.smallest, rare.dtype, group.dtype) == ("float64", -np.inf, "float64", "category")
    assert (day.quantity, day.missing_route, n.missing_route) == ("time", True, False)
    assert np.isfinite(net.log_prob(second.dropna())).all()


def test_labels_that_are_rare_in_the_sample_are_no_ids(fit_shares, monkeypatch):
    monkeypatch.setattr("jdentree.fitting.prepare.SAMPLE_ROWS", 20)
    table = pd.DataFrame({"town": [f"t{i // 5}" for i in range(2000)], "id": [f"u{i}" for i in range(2000)]})
    with pytest.warns(UserWarning, match="'id' has a new label in nearly every row"):
        (town,) = parts_of(fit_shares(cut(table, 1000))).columns
    assert len(town.levels) == 400


def test_a_share_may_weigh_nothing(table, fit_shares):
    net = fit_shares([table.assign(w=2), table.assign(w=0, y=table.y + 9)], graph=MIXED_GRAPH, weights="w")
    np.testing.assert_allclose(
        net.log_prob(table), jd.fit(table, graph=MIXED_GRAPH).log_prob(table), atol=1e-3
    )


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda t: t.drop(columns="y"), {}, "process 1 has no column 'y'"),
        (lambda t: t.assign(z=1), {}, "process 0 has no column 'z'"),
        (lambda t: t.astype({"x": str}), {}, "'x' holds numbers in process 0 and labels in process 1"),
        (
            lambda t: t.assign(label=pd.Categorical(t.label, ordered=True)),
            {},
            "'label' has ordered categories",
        ),
        (lambda t: t.assign(x=t.x.mask(t.index == 5, np.inf)), {}, "'x' has an infinite value in row 5"),
        (lambda t: t[["x", "y"]].to_numpy(), {}, "differ in `table`"),
        (lambda t: t, {"seed": 1}, "differ in `seed`"),
        (lambda t: t, {"learner": "cart"}, "differ in `learner`"),
        (lambda t: t, {"graph": {}}, "differ in `graph`"),
        (lambda t: t, {"search": jd.Search(max_parents=1)}, "differ in `search`"),
        (lambda t: t, {"weights": "x"}, "differ in `weights`"),
        (lambda t: t, {"learner": "oak"}, "unknown learner 'oak'"),
        (lambda t: t, {"learner": "ensemble"}, "'ensemble' cannot be fitted on sharded rows"),
    ],
)
def test_all_stop_with_the_cause(table, on_hosts, change, options, cause):
    for error in on_hosts(partial(jd.fit, table), partial(jd.fit, change(table), **options)):
        assert isinstance(error, ValueError) and cause in str(error)


def test_an_error_while_trees_grow_stops_all(table, on_hosts, monkeypatch):
    route = BoxedRows.route

    def failing(rows, split):
        if rows.hosts.index == 1 and len(rows.boxes) > 20:
            raise MemoryError("no room " * 9999)
        return route(rows, split)

    monkeypatch.setattr(BoxedRows, "route", failing)
    first, second, third = on_hosts(*(partial(jd.fit, share) for share in cut(table, 500, 1000)))
    assert isinstance(second, MemoryError) and isinstance(first, RuntimeError)
    assert str(first) == str(third) == f"process 1 stopped the fit: {second!r}"


def test_columns_of_every_type_reach_the_other_hosts(fit_shares):
    n = pd.Series(np.random.default_rng(0).integers(40, size=600))
    times = pd.Timestamp("2021-03-01") + pd.to_timedelta(n * 25, "h")
    table = pd.DataFrame({
        "nullable": n.astype("Int16").mask(n == 3), "flag": (n > 9).astype("boolean").mask(n == 4),
        "zoned": times.dt.tz_localize("UTC").dt.tz_convert("Europe/Oslo"), "day": times.dt.date,
        "month": times.dt.to_period("M"), "wait": times - times[0], "money": n.map(Decimal) / 4,
        "text": (n % 3).astype("string").mask(n == 5), "band": pd.cut(n, 3), ("a", 1): n.astype("float32"),
        "arrow": n.astype("int64[pyarrow]"), "arrow time": times.astype("timestamp[us][pyarrow]"),
    })  # fmt: skip
    shared, whole = fit_shares(cut(table, 0, 200), graph={}), jd.fit(table, graph={})
    drawn = [net.schema.decode(net.sample(jax.random.key(0), 50)) for net in (shared, whole)]
    pd.testing.assert_series_equal(*(rows.dtypes for rows in drawn))
    np.testing.assert_array_equal(shared.schema.encode(table), whole.schema.encode(table))


@pytest.mark.parametrize("name", ["os:system", "jdentree.runtime.hosts:Hosts", "jdentree.model:replace"])
def test_a_parcel_builds_nothing_but_records(name):
    file = io.BytesIO()
    np.save(file, np.frombuffer(json.dumps([name, "true"]).encode(), np.uint8))
    np.save(file, 0)
    with pytest.raises(ValueError, match="no record of this package"):
        unpacked(file.getvalue())


def test_it_needs_jax_distributed(table):
    with pytest.raises(ValueError, match=r"call jax\.distributed\.initialize first"):
        jd.fit(table, sharded=True)


_PROCESS = """
import functools, sys
import jax, pytest

jax.config.update("jax_num_cpu_devices", 2)
jax.distributed.initialize = functools.partial(
    jax.distributed.initialize, cluster_detection_method="deactivate", coordinator_bind_address=sys.argv[1]
)
{example}
share = pd.read_csv(f"part{{index}}.csv")
with pytest.raises(ValueError, match="infinite value"):
    jd.fit(share.assign(x=float("inf")) if index else share, sharded=True)
jd.save(jd.fit(share, sharded=True), f"again{{index}}.jd")
"""


@pytest.mark.slow
def test_two_processes_fit_one_model_as_the_manual_shows(tmp_path):
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("JAX's CPU collectives connect by the host's name, which is not loopback here")
    table, test = mixed_table(20_000).sort_values("label"), mixed_table(20_000, 1)
    for index, share in enumerate(cut(table, 9000)):
        share.to_csv(tmp_path / f"part{index}.csv", index=False)
    page = (Path(__file__).parents[2] / "docs" / "hosts.md").read_text(encoding="utf-8")
    program = _PROCESS.format(example=re.search(r"```py\n(.*?)```", page, re.DOTALL)[1])
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    running = [subprocess.Popen([sys.executable, "-c", program, address, "2", i], cwd=tmp_path) for i in "01"]
    try:
        assert [process.wait(timeout=400) for process in running] == [0, 0]
    finally:
        for process in running:
            process.kill()
    assert len({(tmp_path / name).read_bytes() for name in ("model.jd", "again0.jd", "again1.jd")}) == 1
    difference = jd.load(tmp_path / "model.jd").log_prob(test) - jd.fit(table).log_prob(test)
    assert abs(difference.mean()) < 0.01 * 3


def test_a_hosts_copies_are_merged_and_keep_their_share(fit_shares):
    table, fresh = mixed_table(900), mixed_table(3000, 1)
    net = fit_shares([pd.concat([table[:600]] * 6), table[600:], table[:0]], given=["label"])
    assert net.log_prob(fresh).mean() > jd.fit(table[:600], given=["label"]).log_prob(fresh).mean() - 0.1
    high = table.x > 0
    net = fit_shares([pd.concat([table[high]] * 4), table[~high]])
    share = 4 * high.sum() / (len(table) + 3 * high.sum())
    assert (np.asarray(net.sample(jax.random.key(0), 9000))[:, 0] > 0).mean() == pytest.approx(
        share, abs=0.025
    )


def test_records_that_repeat_are_found_across_shares(fit_shares):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(120, 3)), columns=list("abc")).rename("p{}".format)
    table = table.reset_index(names="who").sample(900, replace=True, random_state=0)
    with pytest.warns(UserWarning, match="'who' is the key of records"):
        net = fit_shares(cut(table.assign(x=rng.normal(size=900)), 400), graph={})
    assert net.schema.names == ("a", "b", "c", "x")
    assert not any(column.spikes for column in parts_of(net).columns)


def test_shares_read_the_hour_of_their_time(fit_shares):
    at = pd.date_range("2022-05-01", periods=1500, freq="h")
    table = pd.DataFrame({"at": at, "y": np.random.default_rng(0).normal(5.0 * (at.hour < 8))})
    net = fit_shares([table[:500], table[500:1200]])
    assert net["y"].log_prob(table.y[1200:], table[1200:]).mean() > -1.55  # the truth has -1.42
