import gzip
import io
import os
import pickle
import re
import signal
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import jdentree as jd
from jdentree.cli import grid, main
from jdentree.runtime.faults import Cure, fault_of
from tests.cli.helpers import frame


def test_fit_is_the_librarys_and_says_how_it_read(run, table, tmp_path):
    table.assign(id=range(len(table))).to_csv(tmp_path / "t.csv", index=False)
    output = run("fit", tmp_path / "t.csv", "-o", tmp_path / "m", "--ignore", "ID", "--seed", "3")
    assert "x: numbers from" in output.err
    assert "label: 3 distinct" in output.err
    np.testing.assert_array_equal(
        jd.load(tmp_path / "m").log_prob(table), jd.fit(table, seed=3).log_prob(table)
    )


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_score_keeps_order_across_parts_and_integrates_gaps(
    run, net, saved, table, tmp_path, form, monkeypatch
):
    monkeypatch.setattr(grid, "_PART_CELLS", 1)
    rows = pd.concat([table] * 3, ignore_index=True)
    rows.loc[[5, 4400], "x"] = None
    getattr(rows.rename(columns={"label": " Label"}).iloc[:, ::-1], f"to_{form}")(tmp_path / "t", index=False)
    scores = frame(run("score", saved, tmp_path / "t", "--by-column"))
    np.testing.assert_allclose(scores.log_prob, net.log_marginal(rows), rtol=1e-6)
    np.testing.assert_allclose(scores.iloc[:5, 1:], net.log_prob_by_column(rows[:5]), atol=1e-5)
    assert scores.iloc[5, 1:].isna().all()


def test_sample_given(run, saved):
    rows = frame(
        run("sample", saved, "-n", 200, "--given", "label=a", "label=c", "--given", "y=-1..", "x=0.1")
    )
    assert (len(rows), set(rows.label), set(rows.x)) == (200, {"a", "c"}, {0.1})
    assert rows.y.min() >= -1
    assert run("sample", saved, "-n", 0).out == "x,y,label\n"


def test_a_conditional_model(run, table, tmp_path):
    table.to_csv(tmp_path / "t.csv", index=False)
    run(
        "fit",
        tmp_path / "t.csv",
        "-o",
        tmp_path / "m",
        "--target",
        "Y",
        "--ignore",
        "label",
        "--learner",
        "cart",
    )
    expected = jd.fit_conditional(table, "y", ["x"], learner="cart").log_prob(table.y, table)
    np.testing.assert_allclose(
        frame(run("score", tmp_path / "m", tmp_path / "t.csv")).log_prob, expected, 1e-6
    )
    (tmp_path / "gap.csv").write_text("x,y\n1,\n1,2\n")
    assert frame(run("score", tmp_path / "m", tmp_path / "gap.csv")).log_prob.isna().tolist() == [True, False]
    assert frame(run("sample", tmp_path / "m", "-n", 7, "--given", "x=1")).shape == (7, 1)
    assert "--given value for each of 'x'" in run("sample", tmp_path / "m", "-n", 7, status=1).err


def test_formulas_stay_text_and_everything_reads_back(run, tmp_path):
    labels = ["=1+1", "@x", "-y", "'=z", "+", "NA", "a,\nb", " pad", "-3"]
    times = pd.date_range("2024-01-01", periods=90, freq="h", tz="Asia/Tokyo")
    columns = {
        "=head": labels * 10,
        "when": times,
        "wait": times - times[0],
        7: np.arange(90) % 3,
        "b": [True] * 90,
    }
    net = jd.fit(columns, graph={}, discrete=[7])
    jd.save(net, tmp_path / "m")
    text = run("sample", tmp_path / "m", "-n", 300).out
    written = pd.read_csv(io.StringIO(text), keep_default_na=False)["'=head"]
    assert set(written) == {"'=1+1", "'@x", "'-y", "''=z", "'+", "NA", "a,\nb", " pad", "-3"}
    (tmp_path / "t.csv").write_text(text)
    output = run("score", tmp_path / "m", tmp_path / "t.csv", "--by-column")
    assert not output.err
    np.testing.assert_allclose(frame(output)["log_prob_=head"], np.log(1 / 9), atol=1e-3)
    assert frame(output).notna().all().all()


def test_show_draws_names_as_plain_text(run, table, tmp_path):
    jd.save(
        jd.fit(table.set_axis(["$a_{$", "<b>", "c\nd"], axis=1), graph={"<b>": ["$a_{$"]}), tmp_path / "m"
    )
    assert "<b>   <- $a_{$" in run("show", tmp_path / "m", "--plot", tmp_path / "g.png", "--no-cache").out
    assert re.search(r"<b> +<- \$a_\{\$ \d\.\d\d", run("show", tmp_path / "m", "--strengths").out)
    assert (tmp_path / "g.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit absent.csv -o m", "absent.csv: No such file"),
        ("fit t.csv -o nowhere/m", "folder does not exist"),
        ("fit t.csv -o t.csv", "would overwrite the table"),
        ("fit t.csv -o m --learner forest", "unknown learner"),
        ("fit t.csv -o m --discrete z", "no column 'z'"),
        ("fit t.csv -o m --learner cart --effort 2", "--effort is a setting"),
        ("fit t.csv -o m --weights w", "no column 'w'"),
        ("fit t.csv -o m --weights price --target price", "is the --weights"),
        ("fit t.csv -o m --sheet 2", "leave out --sheet"),
        ("impute MODEL t.csv", "none of 'x', 'y', 'label'"),
        ("predict MODEL t.csv", "fit one with --target"),
        ("show t.csv", "not a jdentree model"),
        ("score MODEL t.csv", "no column 'x'"),
        ("sample MODEL -n 1 --given x=tall", "cannot read 'tall'"),
        ("sample MODEL -n 1 --given label", "COLUMN=VALUE"),
        ("sample MODEL -n 1 --given label=q", "must be among"),
    ],
)
def test_a_mistake_is_one_line(run, saved, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "t.csv").write_text("name,price,none\nAnn,1.5,\nBo,2,\n")
    output = run(*arguments.replace("MODEL", str(saved)).split(), status=1)
    assert (output.out, output.err.count("\n")) == ("", 1)
    assert message in output.err


@pytest.mark.parametrize("ending", ["pipe", "interrupt"])
def test_a_closed_pipe_and_ctrl_c_are_quiet(saved, ending, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(saved.parent))  # the two share what they compile
    command = [sys.executable, "-m", "jdentree", "sample", str(saved), "-n", "100000000"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"x,y,label\n"
        if ending == "pipe":
            process.stdout.close()
        else:
            process.send_signal(signal.SIGINT)
        assert process.stderr.read() == b""
        assert process.wait(60) in (141, -signal.SIGINT)


def test_sample_leaves_blanks_on_request(run, table, tmp_path):
    table.assign(y=table.y.mask(table.label == "a")).to_csv(tmp_path / "t.csv", index=False)
    run("fit", tmp_path / "t.csv", "-o", tmp_path / "m")
    assert frame(run("sample", tmp_path / "m", "-n", 300)).notna().all(axis=None)
    rows = frame(run("sample", tmp_path / "m", "-n", 300, "--missing"))
    assert (rows.y.isna() == (rows.label == "a")).mean() > 0.98


def test_fit_takes_weights_from_a_column(run, table, tmp_path):
    table[["label"]].assign(w=np.where(table.label == "a", 9.0, 1.0)).to_csv(tmp_path / "t.csv", index=False)
    output = run("fit", tmp_path / "t.csv", "-o", tmp_path / "m", "--weights", "W")
    net, share = jd.load(tmp_path / "m"), (table.label == "a").mean()
    assert "w: whole numbers from 1 to 9; the weights" in output.err
    assert net.schema.names == ("label",)
    np.testing.assert_allclose(np.exp(net.log_prob({"label": ["a"]})), 9 * share / (1 + 8 * share), atol=0.02)


def test_too_many_columns_are_refused_before_any_row_is_read(run, tmp_path):
    names, row = ",".join(f"c{i}" for i in range(10_050)), ",".join(["1.5"] * 10_050)
    (tmp_path / "t.csv").write_text(f"{names}\n{row}\n{row}\n1,2\n")
    (line,) = run("fit", tmp_path / "t.csv", "-o", tmp_path / "m", status=1).err.splitlines()
    assert "has 10,050 columns, and the limits are 10,000 columns" in line
    assert "--ignore" in line


def test_cures_name_flags_and_leave_the_users_own_words_alone(run, tmp_path):
    table = pd.DataFrame({"drop it": [f"k{i}" for i in range(30)], "`discrete`": None, "b": ["u", "v"] * 15})
    table.to_csv(tmp_path / "t.csv", index=False)
    command = "fit", tmp_path / "t.csv", "-o", tmp_path / "m"
    assert run(*command, status=1).err.endswith("'`discrete`' is missing; leave it out with --ignore\n")
    warning = run(*command, "--ignore", "`discrete`").err.splitlines()[-1]
    assert warning.startswith("jdentree: warning: column 'drop it' has a new label")
    assert warning.endswith("; leave it out with --ignore, or name it in --discrete to keep it as labels")


def test_an_error_carries_its_cause_even_to_another_process():
    with pytest.raises(ValueError, match=r"^every cell of column 'y' is missing; drop it$") as caught:
        jd.fit({"x": [1.0, 2.0], "y": [None, None]})
    fault = fault_of(pickle.loads(pickle.dumps(caught.value)))
    assert (fault, fault.cures) == (str(caught.value), (Cure.DROP,))
    assert fault.cause == "every cell of column 'y' is missing"


def test_a_device_that_fails_is_one_line_and_a_bug_is_not_hidden(run, monkeypatch):
    def fail(path):
        raise error

    monkeypatch.setattr(jd, "load", fail)
    error = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 8 bytes.\nBuffer 1: ...")
    (line,) = run("show", "m", status=1).err.splitlines()
    assert "allocating 8 bytes; free some memory, or set JAX_PLATFORMS=cpu" in line
    error = RuntimeError("a bug")
    with pytest.raises(RuntimeError, match="a bug"):
        run("show", "m")


@pytest.mark.parametrize("given", [{}, {"XLA_PYTHON_CLIENT_PREALLOCATE": "true"}])
def test_a_gpus_memory_is_taken_as_needed_unless_the_user_says_otherwise(given, monkeypatch):
    monkeypatch.setattr(os, "environ", dict(given))
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO()))
    monkeypatch.setattr(main, "main", lambda own_process: os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"])
    with pytest.raises(SystemExit, match="true" if given else "false"):
        main.launch()


@pytest.mark.skipif(sys.platform == "win32", reason="needs ulimit")
@pytest.mark.parametrize(
    ("arguments", "name"),
    [("sample MODEL -n 900", "standard output"), ("score MODEL -", "the copy of - in ")],
)
def test_a_write_that_finds_no_room_names_its_file(saved, table, tmp_path, arguments, name):
    command = [
        sys.executable,
        "-m",
        "jdentree",
        *arguments.replace("MODEL", str(saved)).split(),
        "--no-cache",
    ]
    limited = ["sh", "-c", 'ulimit -f 1; unset PYTHONUNBUFFERED; exec "$@"', "sh", *command]
    with (tmp_path / "out").open("w") as out:
        done = subprocess.run(limited, input=table.to_csv(), stdout=out, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert done.stderr.startswith(f"jdentree: {name}")
    assert done.stderr.endswith(": File too large\n")


def test_a_damaged_gzip_file_is_named(run, saved, tmp_path):
    (tmp_path / "t.gz").write_bytes(gzip.compress(b"x,y\n1,2\n")[:-8] + bytes(8))
    assert "t.gz: CRC check failed" in run("score", saved, tmp_path / "t.gz", status=1).err


def test_one_row_compiles_nothing(saved):
    command = [sys.executable, "-m", "jdentree", "score", saved, "-", "--no-cache"]
    logged = os.environ | {"JAX_LOG_COMPILES": "1"}
    done = subprocess.run(command, input=b"x,y,label\n1,2,a\n", capture_output=True, env=logged, check=True)
    assert (len(done.stdout.split()), done.stderr) == (2, b"")


def test_show_lists_the_rules(run, tmp_path):
    first, second = np.random.default_rng(0).poisson(3, (2, 300))
    jd.save(jd.fit({"first": first, "second": second, "both": first + second}), tmp_path / "m")
    assert "Rules:\n  both = first + second  (100.0% of rows)" in run("show", tmp_path / "m").out
