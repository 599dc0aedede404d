"""Reads a column of text as labels: its own, or those that a model knows."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jdentree.cli.cells import Mask, Text
from jdentree.cli.hints import Note
from jdentree.cli.spellings import as_number, folded, tidy
from jdentree.tables.column import MAX_LEVELS, unambiguous_codes
from jdentree.tables.frames import EXACT

_TYPO_RATIO = 4  # the usual spelling of a label is at least this many times as common as a typo
_WORD_LETTERS = 3  # in shorter codes, such as the genotypes AA, Aa and aa, case often has a meaning


def _read_as(changes: dict[str, str], column: Text) -> str:
    """A note that some cells were read as other labels."""
    (text, label), *others = changes.items()
    more = f", and {len(others)} more likewise" if others else ""
    return f"{text!r} in column {column.name!r} was read as {label!r}{more}"


def _typos(column: Text, gaps: Mask, note: Note) -> dict[str, str]:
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


def infer_labels(column: Text, gaps: Mask, note: Note, exact: bool) -> pd.Series:
    """The labels of a table that is to be fitted. Unless `exact`, typos of case and spacing are mended."""
    for text in column.values[gaps & ~column.listed][:1]:
        note(f"{text!r} in column {column.name!r} was read as missing; --missing alone keeps it")
    for text in column.values[column.no_label & ~gaps][:1]:
        cure = f"if it is missing, give --missing {text}"
        note(f"{text!r} in column {column.name!r} was read as a label; {cure}")
    typos = {} if exact or len(gaps) > MAX_LEVELS else _typos(column, gaps, note)
    labels = [
        None if gap else typos.get(text, str(text)) for text, gap in zip(column.values, gaps, strict=True)
    ]
    return column.by_row(pd.Series(labels, dtype=object))


def known_labels(
    column: Text, gaps: Mask, numbers: Float[np.ndarray, " distinct"], levels: Sequence[Hashable], note: Note
) -> pd.Series:
    """Reads a column as a model's `levels`, given which cells look missing and the number that each spells.

    A cell that spells a level is that level, even among the `gaps`. Any other is the one level that has its
    number, or that differs from it only in case or spacing. Failing that it stays as it is.
    """
    by_text = {tidy(str(level)).removesuffix(" 00:00:00"): level for level in levels}
    by_text |= {str(level): level for level in levels}
    by_number = unambiguous_codes([as_number(str(level)) for level in levels])
    by_folded = unambiguous_codes(list(map(folded, levels)))
    labels, changes = [], {}
    for text, number, gap in zip(column.values, numbers, gaps, strict=True):
        if text in by_text or gap:
            label = by_text.get(text)
        elif abs(number) < EXACT and number in by_number:  # longer codes may differ and be one float
            label = levels[by_number[number]]
        elif folded(text) in by_folded:
            label = levels[by_folded[folded(text)]]
            if isinstance(label, str):
                changes[text] = label
        else:
            label = str(text)
        labels.append(label)
    if changes:
        note(_read_as(changes, column))
    return column.by_row(pd.Series(labels, dtype=object))
