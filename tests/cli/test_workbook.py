import datetime
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH

from jdentree.cli.hints import Hints
from jdentree.cli.reading import read_table
from tests.cli.helpers import frame


def save(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def patch(path, old, new):
    """As another program would have written it."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in content for content in members.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content.replace(old, new))


def read(path, discrete=(), ignore=(), **hints):
    return read_table(str(path), Hints(**hints), lambda note: None, discrete, ignore)[0].rows


def formatted(path, values, form, epoch=WINDOWS_EPOCH):
    book = openpyxl.Workbook()
    book.epoch, book.active["A1"] = epoch, "a"
    for line, value in enumerate(values, 2):
        book.active.cell(line, 1, value).number_format = form
    book.save(path)
    return path


def test_cells_keep_their_types_under_a_title_and_above_totals(tmp_path):
    day, wait = datetime.datetime(2024, 2, 1), datetime.timedelta(hours=30)
    rows = [
        [None, "Prices"],
        [],
        [None, "name", "price", "day", "wait", "ok"],
        [None, "Café", 1.234, day, wait, True],
        [None, "Zoë", "2,5", day.replace(hour=9), datetime.time(1, 30), False],
        [None, "Zoë", "#N/A", "31.01.2024", None, True],
        [None, "Total", 3.734],
    ]
    expected = {
        "name": ["Café", "Zoë", "Zoë"],
        "price": [1.234, 2.5, np.nan],
        "day": [day, day.replace(hour=9), datetime.datetime(2024, 1, 31)],
        "wait": [wait, datetime.timedelta(minutes=90), None],
        "ok": [True, False, True],
    }
    table = read(save(tmp_path / "t.xlsx", data=rows))
    pd.testing.assert_frame_equal(table, pd.DataFrame(expected), check_dtype=False)
    assert [dtype.kind for dtype in table.dtypes] == list("OfMmb")


def test_a_formula_counts_as_its_result_and_must_have_one(tmp_path):
    path = save(tmp_path / "t.xlsx", data=[["a", "b"], [1, 2], [3, "=A3+1"], [5, 6]])
    with pytest.raises(ValueError, match="cell B3 has a formula that was never calculated"):
        read(path)
    patch(path, b"<f>A3+1</f>", b"<v>4</v><f>A3+1</f>")
    patch(path, b'ref="A1:B4"', b'ref="A1:A2"')
    assert read(path).b.tolist() == [2, 4, 6]


def test_a_damaged_workbook_and_a_lacking_extra_are_named(tmp_path, monkeypatch):
    path = save(tmp_path / "t.xlsx", data=[["a", "b"], [1, 2], [3, "#DIV/0!"], [5, 6]])
    with pytest.raises(ValueError, match="'#DIV/0!' on line 3"):
        read(path)
    patch(path, b'<row r="4">', b'<row r="4"')
    with pytest.raises(ValueError, match=r"not an \.xlsx workbook that can be read"):
        read(path)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    monkeypatch.delitem(sys.modules, "jdentree.cli.workbook")
    with pytest.raises(ImportError, match="pip install openpyxl"):
        read(path)


def test_a_sheet_is_found_or_named_and_then_remembered(run, tmp_path):
    sheets = {"Notes": [["text"], ["hello"]], "Old": [["label"], *[["a"]] * 50]}
    path = save(tmp_path / "t.xlsx", **sheets, New=[["label"], *[["a"], ["b"]] * 20])
    fit = "fit", path, "-o", tmp_path / "m"
    assert "'Old' was read; --sheet names another" in run(*fit).err
    assert list(read(path, sheet="2")) == ["text"]
    assert "the sheets are 'Sheet'," in run(*fit, "--sheet", "x", status=1).err
    run(*fit, "--sheet", "new")
    scores = frame(run("score", tmp_path / "m", path)).log_prob
    np.testing.assert_allclose(scores, [np.log(0.5)] * 40, atol=0.01)
    save(path, New=[["text"], *[["hello"]] * 9], Other=[["label"], ["b"]])
    assert len(frame(run("score", tmp_path / "m", path))) == 1


def test_score_and_impute_read_a_workbook(run, net, saved, table, tmp_path):
    rows = table[:20].round(3)
    path = save(tmp_path / "t.xlsx", data=[list(rows), *rows.to_numpy().tolist()])
    np.testing.assert_allclose(frame(run("score", saved, path)).log_prob, net.log_prob(rows), rtol=1e-5)
    pd.testing.assert_frame_equal(frame(run("impute", saved, path)), rows)


def test_zeros_that_stand_in_for_results_are_refused_where_they_are_used(run, saved, tmp_path):
    rows = [["x", "y", "label", "twice"], [1, "=A2-1", "a", "=2*A2"], [2, "=A3-1", "b", "=2*A3"]]
    path = save(tmp_path / "t.xlsx", data=rows)
    for formula, result in {b"A2-1": b"0", b"A3-1": b"1", b"2*A2": b"0", b"2*A3": b"0"}.items():
        patch(path, b"<f>%s</f>" % formula, b"<v>%s</v><f>%s</f>" % (result, formula))
    with pytest.raises(ValueError, match="cell D2 has a formula that was never calculated; recalculate"):
        read(path)
    assert read(path, ignore=["twice"]).y.tolist() == [0, 1]
    assert len(frame(run("score", saved, path))) == 2
    assert "cell D2 has a formula" in run("impute", saved, path, status=1).err
    patch(path, b'fullCalcOnLoad="1"', b"")  # as a spreadsheet program leaves it
    assert read(path).twice.tolist() == [0, 0]


def test_an_error_cell_is_no_label(tmp_path):
    path = save(tmp_path / "t.xlsx", data=[["a", "b"], ["u", 1], ["#REF!", 2], ["#N/A", 3], ["#1", 4]])
    with pytest.raises(ValueError, match="'#REF!' on line 3, which is a spreadsheet's error"):
        read(path)
    assert read(path, missing=("#REF!", "#N/A")).a.dropna().tolist() == ["u", "#1"]


def test_escapes_become_their_characters(tmp_path):
    path = save(tmp_path / "t.xlsx", data=[["a_x000a_b"], ["one_x000D_\ntwo"], ["u_x000D_"], ["u_x0020_v"]])
    assert read(path).to_dict("list") == {"a\nb": ["one\r\ntwo", "u", "u v"]}


@pytest.mark.parametrize(("style", "year"), [(27, 1900), (31, 1904), (36, 1900), (57, 1900), (81, 1900)])
def test_dates_in_the_built_in_formats_of_east_asia(tmp_path, style, year):
    days = [datetime.datetime(2024, 1, 31), datetime.datetime(2024, 2, 1, 12)]
    path = formatted(tmp_path / "t.xlsx", days, "mm-dd-yy", MAC_EPOCH if year == 1904 else WINDOWS_EPOCH)
    patch(path, b'numFmtId="14"', b'numFmtId="%d"' % style)
    assert read(path).a.tolist() == days


def test_a_code_keeps_the_zeros_that_its_format_shows(tmp_path):
    path = formatted(tmp_path / "t.xlsx", [501, 90210], "00000")
    assert read(path).a.tolist() == ["00501", "90210"]


def test_a_strict_workbook_is_named(tmp_path):
    path = save(tmp_path / "t.xlsx", data=[["a"], [1]])
    patch(path, b"schemas.openxmlformats.org/spreadsheetml/2006", b"purl.oclc.org/ooxml/spreadsheetml")
    with pytest.raises(
        ValueError, match=r"t\.xlsx: it .*is a Strict Open XML workbook; save it as an ordinary"
    ):
        read(path)
