import numpy as np
import pandas as pd
import pytest

import jdentree as jd
from tests.cli.helpers import frame
from tests.helpers import mixed_table


@pytest.fixture
def file(tmp_path):
    def write(table, **options):
        table.to_csv(path := tmp_path / f"{len(list(tmp_path.iterdir()))}.csv", index=False, **options)
        return path

    return write


def test_drift_sets_the_exit_status(run, saved, net, file):
    reference, rows = (mixed_table(600, seed).round(4) for seed in (1, 2))
    assert not frame(run("drift", saved, file(reference), file(rows))).alarm.any()
    moved = rows.assign(label=rows.label.replace("c", "a"))
    arguments = "drift", saved, file(reference), file(moved, sep=";", decimal=",")
    output = run(*arguments, status=3)
    assert "drift in 'label'" in output.err
    np.testing.assert_allclose(frame(output).p_value, net.drift(reference, moved).p_value)
    run(*arguments, "--min-size", 5)
    assert "no column 'y'" in run("drift", saved, file(reference), file(rows[["x"]]), status=1).err


def test_compare_sets_the_exit_status(run, file, tmp_path):
    real, fresh, held = (mixed_table(300, seed).round(4) for seed in range(3))
    first, flags = file(real.assign(id=range(300))), ("--holdout", file(held), "--ignore", "id")
    assert run("compare", first, file(fresh), *flags).out == f"{jd.compare(real, fresh, held)}\n"
    output = run("compare", first, file(real), *flags, "--plot", tmp_path / "report.svg", status=3)
    assert "1 is over --max-nearer 0.65" in output.err
    assert "<svg" in (tmp_path / "report.svg").read_text()
    assert "1 is over --max-copies" in run("compare", first, file(real), status=3).err
    assert "no column 'y'" in run("compare", first, file(fresh.drop(columns="y")), status=1).err


def test_alarms_come_with_the_expected_value(run, saved, net, file):
    reference = mixed_table(300, 1).round(4)
    rows = pd.DataFrame({"x": [-1.0, -1.0], "y": [-2.4, -40.0], "label": "a"})
    flags = "--reference", file(reference), "--false-alarms", 0.02, "--expected"
    output = run("score", saved, file(rows), *flags)
    assert f"{net.anomaly_threshold(reference, false_alarms=0.02):.6g}" in output.err
    assert frame(output).alarm.tolist() == [False, True]
    np.testing.assert_allclose(frame(output).expected, [np.nan, net.blame(rows).expected[1]], rtol=1e-5)
    assert "needs a --reference" in run("score", saved, file(rows), "--false-alarms", 0.1, status=1).err


def test_imputations_are_in_long_format(run, file):
    table = mixed_table(200).round(2)
    table.loc[:9, "y"] = table.loc[5:14, "label"] = np.nan
    found = frame(run("imputations", file(table), "-m", 2, "--columns", "Y")).set_index([".imp", ".id"])
    assert found.index.tolist() == [(number, row) for number in range(3) for row in range(1, 201)]
    assert found.isna().groupby(".imp").sum().to_numpy().tolist() == [[0, 10, 10], [0, 0, 10], [0, 0, 10]]
    np.testing.assert_array_equal(found.y[2][10:], table.y[10:])
    assert (found.y[1] != found.y[2]).sum() > 5
