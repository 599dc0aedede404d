"""Reads a column of text as labels: its own, or those that a model knows."""

from collections import defaultdict
from collections.abc import Hashable, Sequence

import pandas as pd

from jdentree.cli.cells import Text
from jdentree.cli.hints import Note
from jdentree.cli.spellings import NUMBER_READERS, folded, narrow, tidy
from jdentree.tables.column import MAX_LEVELS

_TYPO_RATIO = 4  # the usual spelling of a label is at least this many times as common as a typo
_WORD_LETTERS = 3  # in shorter codes, such as the genotypes AA, Aa and aa, case often has a meaning


def _typos(column: Text, note: Note) -> dict[str, str]:
    """The usual spelling for each rare one that differs from it only in case or spacing."""
    groups: dict[str, dict[str, int]] = defaultdict(lambda: defaultdict(int))
    for text, count in zip(column.values[~column.no_label], column.counts[~column.no_label], strict=True):
        groups[folded(text)][text] += count
    typos: dict[str, str] = {}
    apart: dict[str, str] = {}
    for key, counts in groups.items() if len(groups) <= MAX_LEVELS else ():
        usual, *others = sorted(counts, key=counts.__getitem__, reverse=True)
        word = sum(map(str.isalpha, key)) >= _WORD_LETTERS
        for text in others:
            (typos if word and _TYPO_RATIO * counts[text] <= counts[usual] else apart)[text] = usual
    if typos:
        note(f"{_read_as(typos, column)}; --discrete keeps them apart")
    for text, usual in list(apart.items())[:1]:
        note(f"column {column.name!r} has both {usual!r} and {text!r}, which were kept as two labels")
    return typos


def _read_as(changes: dict[str, str], column: Text) -> str:
    text, label = next(iter(changes.items()))
    more = f", and {len(changes) - 1} more likewise" * (len(changes) > 1)
    return f"{text!r} in column {column.name!r} was read as {label!r}{more}"


def infer_labels(column: Text, note: Note, exact: bool) -> pd.Series:
    """The labels of a table that is to be fitted. Unless `exact`, typos of case and spacing are mended."""
    spellings = [text for text in column.values[column.no_label] if text]
    if spellings and column.guessed:
        note(f"{spellings[0]!r} in column {column.name!r} was read as missing; --missing alone keeps it")
    typos = {} if exact else _typos(column, note)
    pairs = zip(column.values, column.no_label, strict=True)
    return column.by_row(
        pd.Series([None if gap else typos.get(text, text) for text, gap in pairs], dtype=object)
    )


def known_labels(column: Text, levels: Sequence[Hashable], decimal: str, note: Note) -> pd.Series:
    """Cells that spell one of `levels` become that level, even if they look like a missing cell."""
    spelled: dict[str, Hashable] = {}
    numbers, similar = {}, defaultdict(list)
    for level in levels:
        spelled[tidy(str(level))] = level
        if isinstance(level, pd.Timestamp) and level == level.normalize():
            spelled[str(level.date())] = level
        numbers[NUMBER_READERS["."](narrow(str(level)))] = level
        similar[folded(level)].append(level)
    spelled |= {level: level for level in levels if isinstance(level, str)}
    changes = {}

    def label(text: str, number: float, missing: bool) -> Hashable:
        if text in spelled:
            return spelled[text]
        if missing:
            return None
        if abs(number) < 2**53 and number in numbers:  # longer codes may differ and be one float
            return numbers[number]
        if len(near := similar.get(folded(text), [])) != 1:
            return text
        if isinstance(near[0], str):
            changes[text] = near[0]
        return near[0]

    found = list(map(label, column.values, column.numbers[decimal], column.no_label))
    if changes:
        note(_read_as(changes, column))
    return column.by_row(pd.Series(found, dtype=object))
