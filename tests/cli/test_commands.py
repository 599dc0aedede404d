import gzip
import io
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jdentree as jd
from jdentree.cli import reading
from jdentree.cli.main import main
from jdentree.cli.text import Hints

CLEAN = """name,price,count,day,ok
Café,1234.5,1000,2024-01-31,true
Zoë,-0.25,2,2024-02-01,false
Café,,3,2024-03-02,true
"""
EXPECTED = pd.DataFrame(
    {
        "name": pd.Series(["Café", "Zoë", "Café"], dtype=object),
        "price": [1234.5, -0.25, np.nan],
        "count": [1000, 2, 3],
        "day": pd.to_datetime(["2024-01-31", "2024-02-01", "2024-03-02"]),
        "ok": pd.array([True, False, True], "boolean"),
    }
)
GERMAN = """Preisliste;;;;
;;;;
name;price;count;day;ok
Café;1.234,5;1.000;31.01.2024;TRUE
Zoë;-0,25;2;01.02.2024;FALSE
;;;;
Café;#N/A;3;02.03.2024;TRUE
"""
AMERICAN = """Prices, as of March

 name , price ,count,day,ok,
Café,"$1,234.50","1,000",1/31/2024,True,
 Zoë ,($0.25), 2 ,2/1/24,False,
Café,n/a,3,"March 2, 2024",True,
"""


def read(tmp_path, content, **hints):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return reading.read_table(str(tmp_path / "t.csv"), Hints(**hints), lambda note: None, [], [])


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        GERMAN,
        AMERICAN,
        "Sales, by, 2024,,\n" + CLEAN.replace("Zoë", '"Zoë" ').replace("2024-02-01", "1-Feb-24"),
        CLEAN + "Total,1234.25,1005,,\n",
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        gzip.compress(CLEAN.replace(",", "\t").encode(), mtime=0),
        CLEAN.replace("\n", "\r\n\r\n"),
        CLEAN.replace("\n", "\r"),
        "sep=|\n" + CLEAN.replace(",", "|").replace("é", "e\u0301"),
    ],
    ids=range(13),
)
def test_files_as_people_save_them(tmp_path, content):
    pd.testing.assert_frame_equal(read(tmp_path, content), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message", "hints", "first"),
    [
        ("a;b\n1,234;x\n2,500;y\n", "'1,234' on line 2.*--decimal", {"decimal": ","}, 1.234),
        ("a;b\n1.234;x\n2.500;y\n", "--decimal", {"decimal": ","}, 1234),
        ("a,b\n01/02/2024,x\n", "--date-order", {"date_order": "dmy"}, pd.Timestamp("2024-02-01")),
        ("a,b\n1,x\n2,x\nlost,y\n", "'lost' on line 4.*--missing.*--discrete", {"missing": ("lost",)}, 1),
        ("a,b\nИжиця,1\n".encode("cp1251"), "--encoding", {"encoding": "cp1251"}, "Ижиця"),
        ("a,b\n24-01-15,x\n", "--date-order", {"date_order": "ymd"}, pd.Timestamp("2024-01-15")),
        ("a\tb\n1.234\tx\n987\ty\n", "--decimal", {"decimal": ","}, 1234),
        ("5.1,3,iris\n4.9,3,iris\n", "--header-row 0", {"header_row": 0}, 5.1),
        ("1.5,2\n2.5,7\n", "--header-row 0", {"header_row": 0}, 1.5),
    ],
)
def test_a_doubt_names_the_flag_that_settles_it(tmp_path, content, message, hints, first):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)
    assert read(tmp_path, content, **hints).iloc[0, 0] == first


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no table"),
        ("a,b\n", "no rows"),
        ("a,b\n1,2\n3,4\n5\n", "line 4 has 1 cells"),
        ("a,b\n1,2\n3,4\n5,6,7\n", "line 4 has 3 cells"),
        ('a,b\n1,2\n3,"4\n5,6\n', "check its quotes"),
        ("a,a\n1,2\n", "more than one column is named 'a'"),
        ("a\n2024-01-01\n2024-13-45\n", "'2024-13-45' on line 3"),
        ("a;b\n1,5;1\n2,5;1\n3.5;1\n", "decimal mark"),
        ("a\n$1\n€2\n", "second currency"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "ended before"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_broken_files(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_sentinels_index_columns_and_long_cells(tmp_path):
    table = read(tmp_path, f",,v\nA,{'x' * 200_000},-999.0\nA,y,2\n", missing=("-999",))
    assert list(table) == ["column 1", "column 2", "v"]
    np.testing.assert_array_equal(table.v, [np.nan, 2])


def test_one_column_with_decimal_commas(tmp_path):
    assert read(tmp_path, "a\n1,5\n2,25\n3,0\n").a.tolist() == [1.5, 2.25, 3]


@pytest.fixture
def run(capsys):
    def run(*arguments, status=0):
        assert main(list(map(str, arguments))) == status
        return capsys.readouterr()

    return run


@pytest.fixture(scope="module")
def saved(net, tmp_path_factory):
    path = tmp_path_factory.mktemp("cli") / "net.jd"
    jd.save(net, path)
    return path


def frame(output):
    return pd.read_csv(io.StringIO(output.out))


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
    monkeypatch.setattr(reading, "_PART_CELLS", 1)
    rows = pd.concat([table] * 3, ignore_index=True)
    rows.loc[[5, 4400], "x"] = None
    getattr(rows.rename(columns={"label": " Label"}).iloc[:, ::-1], f"to_{form}")(tmp_path / "t", index=False)
    scores = frame(run("score", saved, tmp_path / "t", "--by-column"))
    np.testing.assert_allclose(scores.log_prob, net.log_marginal(rows), rtol=1e-6)
    np.testing.assert_allclose(scores.iloc[:5, 1:], net.log_prob_by_column(rows[:5]), rtol=1e-6)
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
    assert "<b>   <- $a_{$" in run("show", tmp_path / "m", "--plot", tmp_path / "g.png").out
    assert (tmp_path / "g.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit absent.csv -o m", "absent.csv: No such file"),
        ("fit t.csv -o nowhere/m", "folder does not exist"),
        ("fit t.csv -o t.csv", "would overwrite the table"),
        ("fit t.csv -o m --learner forest", "unknown learner"),
        ("fit t.csv -o m --discrete z", "no column 'z'"),
        ("show t.csv", "not a jdentree model"),
        ("score MODEL t.csv", "no column 'x'"),
        ("sample MODEL -n 1 --given x=tall", "cannot read 'tall'"),
        ("sample MODEL -n 1 --given label", "COLUMN=VALUE"),
        ("sample MODEL -n 1 --given label=q", "must be among"),
    ],
)
def test_a_mistake_is_one_line(run, saved, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "t.csv").write_text(CLEAN, encoding="utf-8")
    output = run(*arguments.replace("MODEL", str(saved)).split(), status=1)
    assert (output.out, output.err.count("\n")) == ("", 1)
    assert message in output.err


@pytest.mark.parametrize("ending", ["pipe", "interrupt"])
def test_a_closed_pipe_and_ctrl_c_are_quiet(saved, ending):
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
