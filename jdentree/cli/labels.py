"""Reads a column of text as labels: its own, or those that a model knows."""

from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from jdentree.cli.cells import Text
from jdentree.cli.hints import Note
from jdentree.cli.spellings import as_number, folded, tidy
from jdentree.tables.column import MAX_LEVELS

_TYPO_RATIO = 4  # the usual spelling of a label is at least this many times as common as a typo
_WORD_LETTERS = 3  # in shorter codes, such as the genotypes AA, Aa and aa, case often has a meaning
_EXACT_FLOATS = 2**53  # longer codes may differ and be one float


def _read_as(changes: dict[str, str], column: Text) -> str:
    (text, label), *others = changes.items()
    more = f", and {len(others)} more likewise" if others else ""
    return f"{text!r} in column {column.name!r} was read as {label!r}{more}"


def _typos(column: Text, gaps: np.ndarray, note: Note) -> dict[str, str]:
    """The usual spelling for each rare one that differs from it only in case or spacing."""
    counts = pd.Series(column.counts)[~gaps].groupby(column.values).sum().sort_values(ascending=False)
    commonest: dict[str, str] = {}
    typos = {}
    for text, count in counts.items():
        usual = commonest.setdefault(folded(text), text)
        if usual == text:
            continue
        if sum(map(str.isalpha, text)) >= _WORD_LETTERS and _TYPO_RATIO * count <= counts[usual]:
            typos[text] = usual
        else:
            note(f"column {column.name!r} has both {usual!r} and {text!r}, which were kept as two labels")
    if typos:
        note(f"{_read_as(typos, column)}; --discrete keeps them apart")
    return typos


def infer_labels(column: Text, gaps: np.ndarray, note: Note, exact: bool) -> pd.Series:
    """The labels of a table that is to be fitted. Unless `exact`, typos of case and spacing are mended."""
    for text in column.values[gaps & ~column.listed][:1]:
        note(f"{text!r} in column {column.name!r} was read as missing; --missing alone keeps it")
    for text in column.values[column.no_label & ~gaps][:1]:
        note(
            f"{text!r} in column {column.name!r} was read as a label; if it is missing, give --missing {text}"
        )
    typos = {} if exact or len(gaps) > MAX_LEVELS else _typos(column, gaps, note)
    labels = [
        None if gap else typos.get(text, str(text)) for text, gap in zip(column.values, gaps, strict=True)
    ]
    return column.by_row(pd.Series(labels, dtype=object))


def known_labels(
    column: Text, gaps: np.ndarray, numbers: np.ndarray, levels: Sequence[Hashable], note: Note
) -> pd.Series:
    """A cell that spells one of `levels`, or its number, becomes that level, even among the `gaps`."""
    spelled = {tidy(str(level)).removesuffix(" 00:00:00"): level for level in levels}
    spelled |= {str(level): level for level in levels}
    numbered = {as_number(str(level)): level for level in levels}
    similar = defaultdict(list)
    for level in levels:
        similar[folded(level)].append(level)
    changes = {}

    def label(text: str, number: float, gap: bool) -> Hashable:
        if text in spelled:
            return spelled[text]
        if gap:
            return None
        if abs(number) < _EXACT_FLOATS and number in numbered:
            return numbered[number]
        if len(near := similar[folded(text)]) != 1:
            return str(text)
        if isinstance(near[0], str):
            changes[text] = near[0]
        return near[0]

    found = list(map(label, column.values, numbers, gaps))
    if changes:
        note(_read_as(changes, column))
    return column.by_row(pd.Series(found, dtype=object))
