import numpy as np

from tests.cli.helpers import frame


def test_a_model_is_fitted_and_sampled_given_columns(run, table, tmp_path):
    source, rows, model = tmp_path / "table.csv", tmp_path / "rows.csv", tmp_path / "net.jd"
    table.to_csv(source, index=False)
    rows.write_text("x\n-1.5\n1.123456789\n")
    assert "(given)" in run("fit", source, "-o", model, "--given", "x").out
    drawn = frame(run("sample", model, "-n", 300, "--given-rows", rows))
    np.testing.assert_array_equal(drawn.x, np.repeat([-1.5, 1.123456789], 300))
    assert (drawn.label[:300] == "a").mean() > 0.5 > 0.1 > (drawn.label[300:] == "a").mean()
    assert (frame(run("sample", model, "-n", 300, "--given", "x=1.5")).label == "a").mean() < 0.1
    assert frame(run("score", model, source)).log_prob.notna().all()
    assert "needs a --given value for 'x'" in run("sample", model, "-n", 3, status=1).err
    assert "not both" in run("fit", source, "-o", model, "--given", "x", "--target", "y", status=1).err
