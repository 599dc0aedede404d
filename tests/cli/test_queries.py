import csv
import io

import numpy as np
import pandas as pd
import pytest

import jdentree as jd
from tests.cli.helpers import frame

IDS = ["007", "=cmd()", "-1,5", "'=kept", "a\rb", "-"]
WRITTEN_IDS = ["007", "'=cmd()", "-1,5", "'=kept", "a\rb", "-"]


def cells(output, delimiter=","):
    return list(csv.reader(io.StringIO(output.out, newline=""), delimiter=delimiter))


@pytest.fixture
def rows(table):
    return table[:6].round(2)


@pytest.fixture
def path(rows, tmp_path):
    rows.assign(**{"@id": IDS}).to_csv(tmp_path / "t.csv", index=False, quoting=csv.QUOTE_ALL)
    return tmp_path / "t.csv"


@pytest.fixture
def conditional(net, tmp_path):
    def save(target):
        jd.save(net[target], tmp_path / target)
        return tmp_path / target

    return save


def test_keep_copies_cells_as_they_were_but_for_formulas(run, saved, path):
    header, *lines = cells(run("score", saved, path, "--keep", "@ID", "label"))
    assert header == ["'@id", "label", "log_prob"]
    assert [line[0] for line in lines] == WRITTEN_IDS
    assert "no column 'z'" in run("score", saved, path, "--keep", "z", status=1).err


def test_keep_from_parquet_loses_no_digits(run, saved, rows, tmp_path):
    ids = pd.array([2**62 + 1, None, 3, 4, 5, 6], "Int64")
    rows.assign(id=ids, text=IDS).to_parquet(tmp_path / "t")
    _, *lines = cells(run("score", saved, tmp_path / "t", "--keep", "id", "text"))
    assert [line[:2] for line in lines[:2]] == [[str(2**62 + 1), "007"], ["", "'=cmd()"]]


def test_score_leaves_out_totals_and_knows_labels_in_any_case(run, saved, rows, path):
    expected = run("score", saved, path).out
    totals = f"{rows.x.sum():.2f},{rows.y.sum():.2f},Total\n"
    path.write_text(rows.assign(label=rows.label.str.upper()).to_csv(index=False) + totals)
    output = run("score", saved, path)
    assert output.out == expected
    assert "line 8 holds the totals" in output.err
    assert "in column 'label' was read as" in output.err
    assert run("impute", saved, path).out == path.read_text()
    path.write_text(rows.to_csv(index=False) + "9,9,Total\n")
    assert len(frame(run("score", saved, path))) == 7


def test_a_label_between_two_known_ones_is_unseen(run, tmp_path):
    jd.save(jd.fit({"label": ["Aa", "aa"] * 20}), tmp_path / "m")
    (tmp_path / "t.csv").write_text("label\nAA\n")
    assert "not seen in training" in run("score", tmp_path / "m", tmp_path / "t.csv").err


def test_anomalies_are_the_librarys_and_blame_the_odd_cell(run, net, saved, rows, path):
    rows.loc[2, "y"], rows.loc[3, "label"] = 40, None
    rows.to_csv(path, index=False)
    scores = frame(run("score", saved, path, "--anomaly", "--by-column"))
    np.testing.assert_allclose(scores.anomaly, net.anomaly_score(rows), rtol=1e-5)
    np.testing.assert_allclose(
        scores.filter(like="anomaly_"), net.anomaly_score(rows, by_column=True), rtol=1e-5
    )
    assert (scores.anomaly.idxmax(), scores.blame[2]) == (2, "y")
    assert scores.blame[3] == "label"  # which was never blank in training


def test_predict_numbers(run, net, conditional, rows, path):
    model, given = conditional("y"), rows[["x"]]
    found = frame(run("predict", model, path, "--keep", "x"))
    assert list(found) == ["x", "mean", "quantile_0.05", "quantile_0.5", "quantile_0.95"]
    np.testing.assert_allclose(found["mean"], net["y"].mean(given), rtol=1e-5)
    given.to_csv(path, index=False)
    found = frame(run("predict", model, path, "--quantiles", "0.1"))
    np.testing.assert_allclose(net["y"].cdf(found["quantile_0.1"], given), 0.1, atol=1e-3)
    path.write_text("x,mean\n1,2\n")
    assert "--keep names 'mean'" in run("predict", model, path, "--keep", "mean", status=1).err


def test_predict_labels(run, net, conditional, rows, path):
    model = conditional("label")
    found, probs = frame(run("predict", model, path)), np.asarray(net["label"].probs(rows))
    np.testing.assert_allclose(found[["prob_a", "prob_b", "prob_c"]], probs, rtol=1e-5)
    assert found.likeliest.tolist() == ["abc"[i] for i in probs.argmax(axis=1)]
    assert "leave out --quantiles" in run("predict", model, path, "--quantiles", "0.5", status=1).err
    assert "use predict" in run("impute", model, path, status=1).err
    assert "without --target" in run("score", model, path, "--anomaly", status=1).err


def test_a_table_without_rows_gives_a_header(run, saved, conditional, path):
    path.write_text("id,x,y,label\n")
    assert run("score", saved, path, "--anomaly", "--keep", "id").out == "id,log_prob,anomaly,blame\n"
    assert run("predict", conditional("label"), path).out == "likeliest,prob_a,prob_b,prob_c\n"
    assert run("impute", saved, path).out == "id,x,y,label\n"


def test_impute_fills_gaps_in_the_files_own_style_and_leaves_the_rest(run, net, saved, path):
    lines = [["id", "Y", "x", "label"], ["007", "1,50", "n/a", "B"], ["=1", "-1,0", "-0,5", ""]]
    path.write_text("\n".join(";".join(line) for line in lines))
    found = cells(run("impute", saved, path), ";")
    expected = net.impute(pd.DataFrame({"x": [None, -0.5], "y": [1.5, -1], "label": ["b", None]}))
    lines[1][2], lines[2][0], lines[2][3] = str(expected.x[0]).replace(".", ","), "'=1", expected.label[1]
    assert found == lines


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_impute_streams_and_adds_absent_columns(run, saved, table, tmp_path, form, monkeypatch):
    monkeypatch.setattr("jdentree.cli.files.part_rows", lambda width: 7)
    rows = table[["y", "x"]][:20].round(3)
    holed = rows.assign(y=rows.y.mask(rows.index.isin([0, 19])))
    getattr(holed, f"to_{form}")(tmp_path / "t", index=False)
    output = run("impute", saved, tmp_path / "t")
    filled = frame(output)
    assert "no column 'label'" in output.err
    assert list(filled) == ["y", "x", "label"]
    assert filled.notna().all(axis=None)
    pd.testing.assert_frame_equal(filled[["y", "x"]].mask(holed.isna()), holed)
