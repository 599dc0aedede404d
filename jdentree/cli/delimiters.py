"""Finds what separates the cells of a text file, and cuts its lines into cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from copy import copy
from itertools import islice, tee

from jdentree.cli.grid import Row, filled, has_digits_only, usual_width
from jdentree.cli.spellings import is_number, is_value

SPACES, GAPS = " ", "  "  # any run of spaces; and only runs of two or more, so that a cell may hold one

_DELIMITERS = "\t;,|"  # ties go to the first, since commas also occur inside numbers
_LONGEST_CELL = 2**28
_LOOKAHEAD = 1000  # lines in which a quote may still close
_QUOTED = r' *"(?:[^"]|"")*+"'
_TSV_CELL = re.compile(rf'{_QUOTED} *(?=[\t\r\n]|$)|( *"[^\t\r\n]*)|[^\t]+')


def _closes(following: Iterator[str]) -> bool:
    """Whether a quote that a line has left open is closed at the end of a cell."""
    for line in islice(copy(following), _LOOKAHEAD):
        if closed := re.match(_QUOTED, f'"{line}'):
            return line[closed.end() - 1 :].lstrip(" ")[:1] in "\t\r\n"
    return False


def _with_literal_quotes(line: str, following: Iterator[str], width: int | None) -> str:
    """Most programs write TSV without quoting, so a quote that does not enclose its cell is part of it."""
    pieces, done = [], 0
    for cell in _TSV_CELL.finditer(line):
        if cell[1]:
            whole_row = width in (None, line.count("\t") + 1)
            if not re.match(_QUOTED, line[cell.start() :]) and (not whole_row or _closes(following)):
                break  # a quoted cell that goes on in the next line
            pieces += [line[done : cell.start()], '"', cell[1].replace('"', '""'), '"']
            done = cell.end()
    return "".join(pieces) + line[done:]


def split(lines: Iterable[str], delimiter: str, skipped: int = 0, width: int | None = None) -> Iterator[Row]:
    """The rows of a file after its `skipped` lines. Once its `width` is known, bad quotes are errors."""
    csv.field_size_limit(_LONGEST_CELL)
    mark, row_start = "\t" if delimiter == GAPS else delimiter, True
    padding = re.compile(rf'(?<=[^"\s{re.escape(mark)}]") +(?={re.escape(mark)}|\r?$)')

    def prepared() -> Iterator[str]:
        nonlocal row_start
        (following,) = tee(lines, 1)  # which can be copied, to look ahead
        for line in following:
            if delimiter == GAPS:
                line = re.sub("  +", "\t", line.strip()) + "\n"
            if '"' in line:
                line = _with_literal_quotes(line, following, width) if mark == "\t" and row_start else line
                line = padding.sub("", line) if '" ' in line else line
            row_start = False
            yield line

    reader = csv.reader(prepared(), delimiter=mark, skipinitialspace=True, strict=width is not None)
    try:
        for row in reader:
            row_start = True
            yield skipped + reader.line_num, row
    except csv.Error as error:
        line = skipped + reader.line_num
        raise ValueError(f"line {line} is not valid CSV ({error}); check its quotes") from None


def trimmed(line: str) -> str:
    """Where spaces are found to separate cells, those at the end of a line do not start another."""
    return line.rstrip(" \r\n") + "\n"


def _cut(lines: list[str], delimiter: str) -> tuple[list[list[str]], list[list[str]]]:
    """The rows, and those of them that have the usual number of cells, if that is more than one."""
    rows = [row for _, row in split(lines, delimiter) if filled(row)]
    width = usual_width(rows)
    return rows, [row for row in rows if len(row) == width > 1]


def _score(lines: list[str], delimiter: str) -> int:
    """How many rows, a header among them, it cuts into equally many cells."""
    rows, even = _cut(lines, delimiter)
    if not even:
        return 0
    headed = even[0] is rows[0] or len(rows[0]) == len(even[0]) - 1 > 1  # R gives the rows' names no name
    return len(even) * (headed or not all(map(has_digits_only, even[0])))


def _spaced_score(lines: list[str], delimiter: str) -> int:
    """As `_score`, but one column of dates, names or sentences has spaces too, so it takes more to count."""
    rows, even = _cut(lines, delimiter)
    if not even:
        return 0
    count, first, columns = len(even), even[0], list(zip(*even[1:], strict=True))
    numeric = sum(2 * sum(map(is_number, cells)) > len(cells) for cells in columns)
    named = not any(map(has_digits_only, first))
    if numeric > 1:  # with too few names or none, the search for a header says what is wrong
        return count * (named or (len(rows[0]) > 1 and count >= len(rows) - 1))
    varied = len(rows) > 3 and len(first) > 2 and all(len(set(cells)) > 1 for cells in columns)
    return count * (named and first is rows[0] and count >= 0.9 * len(rows) and (numeric > 0 or varied))


def guess_delimiter(lines: list[str]) -> str:
    """A file of one column gets a tab, which leaves its lines whole."""
    lines = list(map(trimmed, lines))
    scores = {delimiter: _score(lines, delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    words = re.split("[ \n]", re.sub(r'"[^"]*"', "", "".join(lines)))
    if scores[best] and not all(is_number(word) for word in words if best in word):
        return best
    body = [line for line in lines if line.strip()][1:]
    if 2 * sum(map(is_value, body)) <= len(body):
        spaced = {delimiter: _spaced_score(lines, delimiter) for delimiter in (SPACES, GAPS)}
        if max(spaced.values()) > scores[best]:
            return max(spaced, key=spaced.__getitem__)
    return best if scores[best] else "\t"
