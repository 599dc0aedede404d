import bz2
import gzip
import io
import lzma
import pickle
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest

from jdentree.cli.cells import Text
from jdentree.cli.hints import Hints
from jdentree.cli.labels import known_labels
from jdentree.cli.reading import read_table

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
    return read_table(str(tmp_path / "t.csv"), Hints(**hints), lambda note: None, [], [])[0].rows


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
        CLEAN.replace(",,", ",NA,").replace(",", " "),
        CLEAN.replace(",,", ",NA,").replace(",", "   ").replace(".", ",").replace("\n", " \r\n  "),
        "Prices\n" + CLEAN.replace(",,", ",NA,").replace(",", " ").replace("Zoë", '"Zoë"'),
        CLEAN.translate({ord(c): ord(c) + 0xFEE0 for c in "0123456789.-"}),
        CLEAN.translate({ord("0") + i: 0x660 + i for i in range(10)}),
        CLEAN.replace("-0.25", "0.25-").replace("Zoë", "Zoë\0"),
        CLEAN.replace("-0.25", " $   (0.25)").replace("1234.5", '" $ 1,234.50 "'),
        CLEAN.replace("ok\n", "ok\n----,---:,---,:---,---\n").replace(",", " | "),
    ],
    ids=range(21),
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
        ("unit price\n1 234\n12 000\n", "one number or several", {"delimiter": "\t"}, 1234),
        ("width height\n170 670\n165 610\n", "one number or several", {"delimiter": " "}, 170),
        ("a,b\nWrocław,1\n".encode("cp1250"), "--encoding", {"encoding": "cp1250"}, "Wrocław"),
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
        ("a b c\n", "no rows"),
        ("a,b\n1,2\n3,4\n5\n", "line 4 has 1 cells"),
        ("a,b\n1,2\n3,4\n5,6,7\n", "line 4 has 3 cells"),
        ('a,b\n1,2\n3,"4\n5,6\n', "check its quotes"),
        ("a,a\n1,2\n", "more than one column is named 'a'"),
        ("a\n2024-01-01\n2024-13-45\n", "'2024-13-45' on line 3"),
        ("a;b\n1,5;1\n2,5;1\n3.5;1\n", "decimal mark"),
        ("a\n$1\n€2\n", "second currency"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "ended before"),
        (b"PK\x03\x04", "not an .xlsx workbook"),
        (b"a\n\xc3\xa9\nx\xff\n", "neither UTF-8 nor Western text.*--encoding"),
        (b"\xd0\xcf\x11\xe0", "old or locked"),
        ("a b c\n1 2 3\n4 5 6\n7 9 \n", "line 4 has 2 cells"),
        ("1 2.5 3\n4 5 6\n7 8 9\n", "--header-row 0"),
        ('a\tb\n1\t2\n3\t4\n"5\n6\t7\n', "check its quotes"),
        ("a\n31/01/2024\n01/31/2024\n", "'01/31/2024' on line 3.*--date-order"),
        ("a\n1\n2\n10²\n", "not a number"),
        ('"a","b"\n"1",1.5,2\n"2",2.5,7\n', "holds numbers, not names"),
        ("name,price\nAnn,1,5\nBo,2,25\n", "holds numbers, not names"),
        ("a\n1\n2\n--5\n", "not a number"),
        ("a,b\nMar 15 10:00:01,x\n", "'Mar 15 10:00:01' on line 2, which has no year"),
        ("a,b\n2024-01-31 - 2024-02-05,x\n", "on line 2, which is not a date"),
        ("a,b\n1/31/2024 1:30 PM +01:00,x\n1/31/2024 2:30 PM,x\n", "line 3, which has no time zone, unlike"),
        (bz2.compress(CLEAN.encode()), "bzip2; unpack it"),
        (lzma.compress(CLEAN.encode()), "xz; unpack it"),
        (pickle.dumps([1, 2]), "not text"),
        ('{"a": 1, "b": 2}\n{"a": 3, "b": 4}\n', "it is JSON"),
        ("<!DOCTYPE html>\n<html>\n</html>\n", "a web page"),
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


@pytest.mark.parametrize(
    "lines",
    [
        ["cut", "Very Good", "Very Good", "Fair"],
        ["full name", "Ann Lee", "Bo Wu", "Cy Ito", "Di Rao"],
        ["date of birth", "1 Feb 2024", "2 Mar 2023", "3 Mar 2023", "4 Mar 2023"],
        ["price", "1 234", "2 500", "12 000"],
        ["unit price", "1\xa0234", "2\xa0500", "12\xa0000"],
        ["view on it", "it is warm", "it is cold", "he is cold", "it is warm"],
        ["size", "3 x 4", "5 x 7", "3 x 4"],
    ],
)
def test_one_column_with_spaces_stays_one(tmp_path, lines):
    table = read(tmp_path, "\n".join(lines))
    assert (list(table), len(table)) == (lines[:1], len(lines) - 1)


def test_aligned_columns_may_hold_single_spaces(tmp_path):
    table = read(tmp_path, "cut name    price\nVery Good   1.5\nFair        2\nGood        3\n")
    assert table.to_dict("list") == {"cut name": ["Very Good", "Fair", "Good"], "price": [1.5, 2, 3]}


@pytest.mark.parametrize(
    ("written", "labels"),
    [
        (['"Big" deal', '"open', '5" nail', '"x" or "y"'], ['"Big" deal', '"open', '5" nail', '"x" or "y"']),
        (['"a\tb\n""c"" d"', '"x"', '5" nail'], ['a\tb\n"c" d', "x", '5" nail']),
    ],
)
def test_a_tsv_file_may_quote_its_cells_or_not(tmp_path, written, labels):
    table = read(tmp_path, "name\tn\n" + "".join(f"{cell}\t{n}\n" for n, cell in enumerate(written)))
    assert table.to_dict("list") == {"name": labels, "n": list(range(len(labels)))}


@pytest.mark.parametrize("delimiter", ";\t|")
def test_commas_in_every_row_do_not_outvote_the_header(tmp_path, delimiter):
    table = read(
        tmp_path,
        f"home{delimiter}size\n"
        + "1 Elm St, Flat 2, Ely~0,5\n2 Oak Rd, Top, Rye~1,5\n".replace("~", delimiter) * 9,
    )
    assert table.to_dict("list") == {
        "home": ["1 Elm St, Flat 2, Ely", "2 Oak Rd, Top, Rye"] * 9,
        "size": [0.5, 1.5] * 9,
    }


def test_quoted_words_between_spaces_are_columns(tmp_path):
    table = read(tmp_path, '"cut" "size"\n"Very  Good" "big"\n"Fair" "big"\n')
    assert table.to_dict("list") == {"cut": ["Very  Good", "Fair"], "size": ["big", "big"]}


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_an_accent_far_down_a_file_is_read(tmp_path, monkeypatch, encoding):
    content = "name,n\n" + "plain,1\n" * 300 + "à côté,2\n" * 300
    for size in range(1000, 1012):  # some cut a character in two
        monkeypatch.setattr("jdentree.cli.text._BLOCK_BYTES", size)
        assert set(read(tmp_path, content.encode(encoding)).name) == {"plain", "à côté"}


def test_fit_mends_rare_slips_in_words_and_keeps_codes_apart(tmp_path):
    rows = ["very good,AA,ON,on"] * 8 + ["Very Good,Aa,On,on", "very  good,aa,On,on"]
    (tmp_path / "t.csv").write_text("\n".join(["a,b,c,d", *rows]))
    notes = []
    (table, _), _ = read_table(str(tmp_path / "t.csv"), Hints(), notes.append, [], [])
    assert table.nunique().tolist() == [1, 3, 2, 1]
    assert "'Very Good' in column 'a' was read as 'very good', and 1 more" in notes[0]
    assert "both 'AA' and 'Aa'" in notes[1]
    assert read_table(str(tmp_path / "t.csv"), Hints(), notes.append, ["a"], [])[0].rows.a.nunique() == 3


def test_an_exact_name_is_ignored_alone(tmp_path):
    (tmp_path / "t.csv").write_text("x,X,y,y\n1,2,3,4\n")
    assert list(read_table(str(tmp_path / "t.csv"), Hints(), print, [], ["x", "Y"])[0].rows) == ["X"]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["90210", "00601", "NA", "00601-1234"], ["90210", "00601", None, "00601-1234"]),
        (["4111111111111111", "5"], ["4111111111111111", "5"]),
        (["0", "10", "999999999999999"], [0, 10, 999_999_999_999_999]),
        (["05", "2.5", "-1"], [5, 2.5, -1]),
    ],
)
def test_digits_that_a_number_would_lose_are_codes(tmp_path, cells, values):
    assert read(tmp_path, "a,b\n" + "".join(f"{cell},x\n" for cell in cells)).a.tolist() == values


@pytest.mark.parametrize(
    ("content", "first"),
    [
        ("a,x\nNA,1\nnone of these,\n", "NA"),
        ("a,x\nNA,1\nZA,2\n", "NA"),
        ("a,x\nNA,NA\nZA,2\n,3\n", "NA"),
        ("a,x\nNA,NA\nZA,2\n", None),
        ("a,x\nNA,1\nred,2\n", None),
        ("a,x\nN/A,1\nred,\n", None),
        ("a,x\nNat,1\nNan,2\n", "Nat"),
    ],
)
def test_na_is_a_label_where_the_file_writes_its_blanks_otherwise(tmp_path, content, first):
    assert read(tmp_path, content).a[0] == first


def test_the_flag_overrules_what_na_was_taken_for(tmp_path):
    assert read(tmp_path, "a,x\nNA,1\nZA,\n", missing=("NA",)).a[0] is None
    assert read(tmp_path, "a,x\nNA,1\nred,2\n", missing=()).a[0] == "NA"


def test_long_codes_that_are_one_float_stay_apart():
    cells = Text(pd.Series(["501", "12345678901234567891"], dtype=object), "code", None)
    found = known_labels(cells, cells.no_label, cells.point, ["00501", "12345678901234567890"], print)
    assert found.tolist() == ["00501", "12345678901234567891"]


def test_a_number_that_two_labels_have_is_neither():
    cells = Text(pd.Series(["1.0", "2.0"], dtype=object), "code", None)
    assert known_labels(cells, cells.no_label, cells.point, ["01", "1", "02"], print).tolist() == [
        "1.0",
        "02",
    ]


def test_other_containers_and_types_are_named(tmp_path):
    zipped, arrow, parquet, nested = (io.BytesIO() for _ in range(4))
    with zipfile.ZipFile(zipped, "w") as archive:
        archive.writestr("t.csv", CLEAN)
    pl.DataFrame({"a": [1]}).write_ipc(arrow)
    pl.DataFrame({"a": [1]}, {"a": pl.Int128}).write_parquet(parquet)
    pl.DataFrame({"a": [{"b": 1}]}).write_parquet(nested)
    cures = {zipped: "unpack it", arrow: "as CSV or Parquet", parquet: "cast it", nested: "'a' .*--ignore"}
    for file, cure in cures.items():
        with pytest.raises(ValueError, match=rf"t\.csv: .*{cure}"):
            read(tmp_path, file.getvalue())


@pytest.mark.parametrize(
    "cell",
    [
        "2024-01-31 10:00 GMT+2",
        "2024-01-31 10:00:00 UTC+02:00",
        "1/31/2024 3:00 AM -05:00",
        "Wed Jan 31 08:00:00 +0000 2024",
    ],
)
def test_an_offset_counts_east_of_greenwich(tmp_path, cell):
    table = read(tmp_path, f"a,b\n{cell},x\n2024-01-31T08:00Z,y\n")
    assert table.a.tolist() == [pd.Timestamp("2024-01-31 08:00Z")] * 2


def test_an_accountants_dash_is_zero(tmp_path):
    content = "a,b\n $ -  ,x\n $ 2.50 ,y\n$0,z\n"
    assert read(tmp_path, content).a.tolist() == [0, 2.5, 0]
    assert read(tmp_path, content, missing=("$ -",)).a.isna().tolist() == [True, False, False]


@pytest.mark.parametrize("delimiter", "; \t")
def test_the_row_names_of_r_do_not_shift_the_columns(tmp_path, delimiter):
    table = read(tmp_path, '"a","b"\n"1",1.5,2\n"2",2.5,7\n"3",3.5,4\n'.replace(",", delimiter))
    assert table.to_dict("list") == {"column 1": [1, 2, 3], "a": [1.5, 2.5, 3.5], "b": [2, 7, 4]}


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (
            "order_date,x\n45300,1\n45310,2\n",
            "'order_date' was read as numbers; if they are a spreadsheet's dates",
        ),
        ("a,x\n12345678901234567891,1\n5,2\n", "'a' was read as codes"),
        ("a,b\n-,-\n1,2\n3,4\n", "line 2 holds only dashes"),
        ("2024-01-01,u\n2024-01-02,v\n", "'2024-01-01' was taken for a column's name; give --header-row 0"),
        ("a,b,c\nu,1,2\nv,3,4\nSource: a survey,,\n", "line 4 holds only 'Source: a survey'"),
    ],
)
def test_a_reading_that_may_be_wrong_gets_a_note(tmp_path, content, note):
    (tmp_path / "t.csv").write_text(content)
    notes = []
    read_table(str(tmp_path / "t.csv"), Hints(), notes.append, [], [])
    assert [note in text for text in notes] == [True]
