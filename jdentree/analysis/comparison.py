"""`compare`: a report on how well one table stands in for another."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jdentree.analysis.distances import column_distances, pair_counts, pair_distances
from jdentree.analysis.pooled import measured, pool
from jdentree.analysis.rows import copies, detection, nearer
from jdentree.analysis.rules import broken_rules
from jdentree.runtime.messages import listed, warn
from jdentree.tables import frames
from jdentree.tables.column import RARE
from jdentree.tables.frames import Cells, Table
from jdentree.tables.infer import RARE_ROWS
from jdentree.tables.keys import is_like_id, record_keys, row_numbers
from jdentree.tables.numbers import quantity_of

_SHOWN = 5  # lines of each frame in a repr


def worst(found: pd.DataFrame, count: int) -> pd.DataFrame:
    """The first lines of a report's frame, with plain text for an index."""
    head, pairs = found.head(count), isinstance(found.index, pd.MultiIndex)
    return head.set_axis([", ".join(map(str, name)) if pairs else str(name) for name in head.index])


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """What `compare` found. Each frame has the worst first.

    Attributes:
        detection: The AUC of a classifier that tells the tables apart; 0.5 is ideal.
        nearer: How often a row is nearer to a real row than to a held-out one; 0.5 is ideal, and 1 is
            copying. None without `holdout`.
        copies: The share of rows that equal a real row.
        holdout_copies: The share of held-out rows that do, which is what chance gives.
        columns: Each column's `distance`, what `chance` alone would give, and the change in its `blanks`.
        pairs: The `distance` between each pair's dependence in the two tables, and `chance`.
        rules: Those that all real rows keep and others break, with the `share` and the number of such `rows`.
        excess_copies: What is left of `copies` beyond any that chance could give. Without `holdout`, chance
            is how often real rows equal each other.
    """

    detection: float
    nearer: float | None
    copies: float
    holdout_copies: float | None
    columns: pd.DataFrame
    pairs: pd.DataFrame
    rules: pd.DataFrame
    excess_copies: float = 0.0

    def __repr__(self) -> str:
        near = (
            "    -  needs held-out rows"
            if self.nearer is None
            else f"{self.nearer:.3f}  0.5 is ideal; 1 if rows are copied"
        )
        usual = "" if self.holdout_copies is None else f"; {self.holdout_copies:.3f} of held-out rows do"
        lines = [
            f"Detection  {self.detection:.3f}  0.5 is ideal; 1 if a classifier always tells the tables apart",
            f"Nearer     {near}",
            f"Copies     {self.copies:.3f}  the share of rows that equal a real one{usual}",
        ]
        for title, found in (("Broken rules", self.rules), ("Columns", self.columns), ("Pairs", self.pairs)):
            count = f"the worst {_SHOWN} of {len(found):,}" if len(found) > _SHOWN else len(found) or "none"
            lines += ["", f"{title}: {count}"]
            lines += [worst(found, _SHOWN).to_string(float_format="{:.3f}".format)] if len(found) else []
        return "\n".join(lines)


def _is_rare(cells: pd.Series) -> pd.Series:
    """Which cells are blank, or have a label that a fit would pool."""
    counts = cells.value_counts()
    return ~cells.isin(counts.index[counts > RARE_ROWS])


def _keys(real: Cells, other: Cells) -> list[Hashable]:
    """The columns not to compare: text that is like an id, and other keys if `other` lacks them.

    A model's samples lack every key.
    """
    text = [name for name, cells in real.items() if not measured(cells, name)]
    found = [name for name in text if is_like_id(real[name].nunique(), real[name].count())]
    if absent := [name for name in real if name not in other]:
        records = record_keys(real, len(real[absent[0]]), ())
        keys = [*row_numbers(real), *(key.name for key in records if key.identifies)]
        found += [name for name in absent if name in keys or (name in text and _is_rare(real[name]).all())]
    return list(dict.fromkeys(found))


def _pool_rare_labels(tables: dict[str, Cells]) -> None:
    """Where `other` has pooled a column's rare labels, as a model's samples do, all tables are made to."""
    real, other = tables["real"], tables["other"]
    for name in real.keys() & other.keys():
        if not quantity_of(other[name]) and other[name].isin([RARE]).any():
            common = real[name][~_is_rare(real[name])].unique()
            for table in tables.values():
                if (cells := table.get(name)) is not None:
                    table[name] = cells.astype(object).where(cells.isin(common) | cells.isna(), RARE)


def compare(real: Table, other: Table, holdout: Table | None = None) -> Comparison:
    """Judges synthetic rows of any origin against real ones. It uses no model, and needs scikit-learn.

    Args:
        real: The table that the rows were learned from.
        other: The rows to judge, with the same columns.
        holdout: Real rows that were not learned from. They show copying, and the classifier then tells
            `other` from them.

    Returns:
        A report, which prints as a short table.
    """
    tables = {"real": frames.read(real), "other": frames.read(other)}
    if holdout is not None:
        tables["holdout"] = frames.read(holdout)
    keys = _keys(tables["real"], tables["other"])
    _pool_rare_labels(tables)
    columns, sizes = pool(tables, keys)
    if keys:
        warn(f"column {listed(keys)} is a key, or like an id, so it is not compared")
    rng = np.random.default_rng(0)
    ours, theirs, *held = map(rng.permutation, np.split(np.arange(sum(sizes)), np.cumsum(sizes[:-1])))
    split, counts = (ours, theirs), (pair_counts(columns, ours), pair_counts(columns, theirs))
    copied, copied_by_chance, excess_copies = copies(columns, ours, theirs, held[0] if held else None)
    return Comparison(
        detection(columns, held[0] if held else ours, theirs),
        nearer(columns, ours, theirs, held[0]) if held else None,
        copied,
        copied_by_chance if held else None,
        column_distances(columns, split),
        pair_distances(columns, split, *counts),
        broken_rules(columns, split, *counts),
        excess_copies,
    )
