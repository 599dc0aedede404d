"""Finds what separates the cells of a text file, and cuts its lines into cells."""

import csv
import re
from collections.abc import Iterable, Iterator

from jdentree.cli.grid import Row, usual_width
from jdentree.cli.spellings import is_number, is_value

SPACES, GAPS = " ", "  "  # any run of spaces; and only runs of two or more, so that a cell may hold one

_MARKS = "\t;|,"  # ties go to the first, since commas also occur within numbers and text
_QUOTED = re.compile(r'(?<![^\s;,|])"([^"]|"")*+"')  # a whole cell in quotes
_LONGEST_CELL = 2**28
_REGULAR = 0.9  # the share of rows that spaces must cut alike, if no column of numbers shows them to be right
_TEXT_AFTER_QUOTES = re.compile(r'(^|\t)"[^"\t\n]+" *[^"\s]', re.MULTILINE)  # as in: "Big" deal
_QUOTED_NAMES = re.compile(r'"[^"]*" "')  # as R's write.table starts a file
_SPACE_BEFORE_QUOTE = re.compile(r'(^|[\t;,|]) +"[^"\n]*" *([\t;,|\r]|$)', re.MULTILINE)


def split(lines: Iterable[str], delimiter: str, sample: str, skipped: int = 0) -> Iterator[Row]:
    """The rows in `lines`, which follow `skipped` others. A `sample` of the file shows how it quotes."""
    if delimiter in (SPACES, GAPS):
        lines = (line.strip(" \r\n") + "\n" for line in lines)
    if delimiter == GAPS:
        lines, delimiter = (re.sub("  +", "\t", line) for line in lines), "\t"
    mark = re.escape(delimiter)
    padding = re.compile(rf'(?<=[^"\s{mark}]") +(?={mark}|\r?$)')  # after a closing quote
    unquoted = delimiter == "\t" and _TEXT_AFTER_QUOTES.search(sample)  # as most programs write TSV
    csv.field_size_limit(_LONGEST_CELL)
    reader = csv.reader(
        (padding.sub("", line) if '" ' in line else line for line in lines),
        delimiter=delimiter,
        quoting=csv.QUOTE_NONE if unquoted else csv.QUOTE_MINIMAL,
        skipinitialspace=delimiter == SPACES or bool(_SPACE_BEFORE_QUOTE.search(sample)),
        strict=True,
    )
    try:
        for row in reader:
            yield skipped + reader.line_num, row
    except csv.Error as error:
        line = skipped + reader.line_num
        raise ValueError(f"line {line} is not valid CSV ({error}); check its quotes") from None


def _even_rows(lines: list[str], pattern: str) -> list[list[str]]:
    """The rows that have the usual number of cells, if that is more than one."""
    rows = [re.split(pattern, line) for line in lines]
    width = usual_width(rows)
    return [row for row in rows if len(row) == width > 1]


def _spaced_rows(lines: list[str], delimiter: str) -> int:
    """How many rows spaces cut alike, or 0 if the lines may as well be one column of names or sentences."""
    if not (rows := _even_rows(lines, f"{delimiter} *")):
        return 0
    names, *body = rows
    columns = list(zip(*body, strict=True))
    numeric = sum(2 * sum(map(is_number, cells)) > len(cells) for cells in columns)
    named = not any(map(is_number, names))
    if numeric > 1:  # with too few names or none, the search for a header says what is wrong
        return len(rows) if named or " " in lines[0] else 0
    varied = len(names) > 2 and all(len(set(cells)) > 1 for cells in columns)
    regular = lines[0].startswith(names[0]) and len(rows) >= _REGULAR * len(lines)
    return len(rows) if named and regular and (numeric or varied) else 0


def guess_delimiter(sample: str) -> str:
    """The mark that cuts most of a file's first lines alike. One column gets a tab, which leaves lines whole.

    `csv.Sniffer` gives up on a title. CleverCSV lets commas within names and addresses outvote the header.
    """
    lines = [line.strip(" ") for line in _QUOTED.sub("text", sample).splitlines() if line.strip()]
    if not lines:
        raise ValueError("it holds no table")
    rows = {mark: len(_even_rows(lines, f"[{mark}]")) for mark in _MARKS}
    if all(is_number(word) for word in " ".join(lines).split(" ") if "," in word):
        rows[","] = 0  # it is a decimal mark, or separates thousands
    if not any(rows.values()):  # it has one column, or else spaces between them
        if _QUOTED_NAMES.match(sample):
            return SPACES
        spaced = {delimiter: _spaced_rows(lines, delimiter) for delimiter in (SPACES, GAPS)}
        body = lines[1:]
        if any(spaced.values()) and body and all(map(is_number, body)):
            raise ValueError(
                f"{body[0]!r} may be one number or several; give --delimiter tab or --delimiter space"
            )
        if 2 * sum(map(is_value, body)) < len(lines):  # or else the spaces are within dates or numbers
            rows |= spaced
    return max(rows, key=rows.__getitem__)
