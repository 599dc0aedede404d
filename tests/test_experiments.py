import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from experiments import accuracy, data, discretised, graphs, mixture, paper, report
from tests.helpers import mixed_table


@pytest.fixture(scope="module")
def prepared():
    return data.scaled(mixed_table(600).astype({"label": "category"}), "uniform")


def test_noise_has_the_papers_size():
    table = pd.DataFrame({"x": np.tile([3.0, 9.0], 5000)})
    uniform, gaussian = (data.scaled(table, noise).x - (table.x > 3) for noise in ("uniform", "gaussian"))
    assert np.ptp(uniform) == pytest.approx(0.001, rel=0.01)
    assert gaussian.std() == pytest.approx(0.001, rel=0.03)


@pytest.mark.parametrize("rival", ["mixture", "discretised"])
def test_rivals_integrate_to_one(prepared, rival):
    bounds = {"x": (-0.5, 1.5), "y": (-0.5, 1.5)}
    model = (
        mixture.fit_mixture(prepared, 4)
        if rival == "mixture"
        else discretised.fit_discretised(prepared, 4, bounds)
    )
    axis = np.arange(-0.5, 1.5, 0.004) + 0.002
    grid = pd.MultiIndex.from_product([axis, axis, ["a", "b", "c"]], names=["x", "y", "label"]).to_frame(
        False
    )
    assert np.exp(model.log_prob(grid.astype({"label": "category"}))).sum() * 0.004**2 == pytest.approx(
        1, abs=0.02
    )


def test_jitted_mixtures_are_scikit_learns(prepared):
    x = data.standardised(prepared)[["x", "y"]].to_numpy()[:512]
    model = mixture.gaussians(x, 4)
    for score in mixture.jitted_scorers(model):
        np.testing.assert_allclose(score(jnp.array(x)), model.score_samples(x), atol=1e-3)


def test_intervals_and_the_paired_test():
    rng = np.random.default_rng(0)
    folds = rng.normal(size=10)
    scores = {
        "top": folds,
        "tied": folds - 0.02 + 0.1 * np.tile([1, -1], 5),
        "behind": folds - rng.random(10) / 50,
    }
    times = {"learn_seconds": 1, "evaluate_microseconds": 1, "compile_seconds": 0}
    records = [
        {"model": m, "fold": k, "log_likelihood": s[k], **times} for m, s in scores.items() for k in range(10)
    ]
    summary = report.summarise(pd.DataFrame(records), list(scores))
    assert summary.best.tolist() == [True, True, False]
    assert summary.interval["top"] == pytest.approx(
        np.ptp(stats.ttest_1samp(folds, 0).confidence_interval()) / 2
    )


def test_a_stopped_run_resumes(tmp_path, monkeypatch, capsys):
    mixed_table(300).to_csv(tmp_path / "t.csv", index=False)
    monkeypatch.setitem(
        paper.FIGURES, "5", ("Title", ["uniform"], ["approximate, uniform", "approximate, linear"])
    )
    arguments = [str(tmp_path / "t.csv"), "--figures", "5", "--folds", "2", "--out", str(tmp_path)]
    paper.main(arguments)
    (log,) = tmp_path.glob("*.jsonl")
    whole = log.read_text().splitlines()
    log.write_text("\n".join(whole)[:-20])
    capsys.readouterr()
    paper.main(arguments)
    resumed = log.read_text().splitlines()
    assert capsys.readouterr().err.count("fold") == 1
    assert resumed[:-1] == whole[:-1]
    assert (
        json.loads(resumed[-1])["value"]["log_likelihood"] == json.loads(whole[-1])["value"]["log_likelihood"]
    )
    assert "approximate, linear" in (tmp_path / "figure5.md").read_text(encoding="utf-8")
    assert (tmp_path / "figure5.png").stat().st_size


def test_accuracy_against_a_known_density():
    x, noise = np.random.default_rng(0).normal(size=(2, 5000))
    found = accuracy.measure(pd.DataFrame({"x": x, "y": x + noise}), "approximate", "y")
    assert found["nats per row"] == pytest.approx(-stats.norm.entropy(), abs=0.08)
    assert found["90% interval covers"] == pytest.approx(0.9, abs=0.03)


def test_skeleton_scores(tmp_path, capsys):
    rng = np.random.default_rng(0)
    a, noise, c = rng.normal(size=(3, 1000))
    pd.DataFrame({"a": a, "b": a + noise / 3, "c": c}).to_csv(tmp_path / "t.csv", index=False)
    (tmp_path / "t.edges.csv").write_text("from,to\nb,a\nb,c\n")
    graphs.main([str(tmp_path / "t.csv")])
    assert "| t | 2 | 1 | 1.00 | 0.50 |" in capsys.readouterr().out
