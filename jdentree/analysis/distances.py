"""How far two tables are apart in each column and in each pair, beside how far chance would put them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jdentree.analysis.pooled import Members, Pooled

Split = tuple[Members, Members]  # the rows of the real table, and of the other
Counts = Float[np.ndarray, "bins bins"]  # of rows, over the bins of all columns end to end

_DEALS = 3
_ROWS_AT_ONCE = 4096


def _deals(split: Split) -> list[Split]:
    """The same rows, dealt at random into tables of the same sizes."""
    orders = (np.random.default_rng(seed).permutation(np.concatenate(split)) for seed in range(_DEALS))
    return [(order[: len(split[0])], order[len(split[0]) :]) for order in orders]


def _worst_first(found: pd.DataFrame) -> pd.DataFrame:
    return found.iloc[np.argsort((found.chance - found.distance).to_numpy(), kind="stable")]


def _distance(column: Pooled, split: Split) -> tuple[float, float]:
    """The Kolmogorov-Smirnov distance of numbers or total variation of labels, and the change in blanks.

    The distance is at least as large as that change.
    """
    real, other = (np.bincount(column.codes[rows], minlength=column.codes.max() + 2) for rows in split)
    blanks = other[0] / other.sum() - real[0] / real.sum()
    if not (real[1:].any() and other[1:].any()):
        return abs(blanks), blanks
    gaps = real[1:] / real[1:].sum() - other[1:] / other[1:].sum()
    distance = np.abs(gaps.cumsum()).max() if column.quantity else np.abs(gaps).sum() / 2
    return max(distance, abs(blanks)), blanks


def column_distances(columns: Sequence[Pooled], split: Split) -> pd.DataFrame:
    """The frame `Comparison.columns`."""
    deals, names = _deals(split), pd.Index([own.name for own in columns], name="column", tupleize_cols=False)
    found = pd.DataFrame([_distance(own, split) for own in columns], names, ["distance", "blanks"])
    found.insert(1, "chance", [np.mean([_distance(own, deal)[0] for deal in deals]) for own in columns])
    return _worst_first(found)


def bin_starts(columns: Sequence[Pooled]) -> Int[np.ndarray, " borders"]:
    """Where each column's bins start, and the last one's end."""
    return np.cumsum([0, *(column.bins.max() + 1 for column in columns)])


def pair_counts(columns: Sequence[Pooled], rows: Members) -> Counts:
    """How many of the rows fall in each pair of bins."""
    starts = bin_starts(columns)
    counts = np.zeros((starts[-1], starts[-1]))
    for part in np.array_split(rows, -(-len(rows) // _ROWS_AT_ONCE)):
        ones = np.zeros((len(part), starts[-1]), np.float32)
        bins = np.column_stack([column.bins[part] for column in columns]) + starts[:-1]
        np.put_along_axis(ones, bins, 1, 1)
        counts += ones.T @ ones
    return counts


def pair_distances(columns: Sequence[Pooled], split: Split, real: Counts, other: Counts) -> pd.DataFrame:
    """The frame `Comparison.pairs`. Each joint distribution has the product of its margins taken off."""
    starts, (first, second) = bin_starts(columns)[:-1], np.triu_indices(len(columns), 1)

    def distances(*counts: Counts) -> np.ndarray:
        joint = (own / len(rows) for own, rows in zip(counts, split, strict=True))
        gaps = np.abs(np.subtract(*(own - np.outer(own.diagonal(), own.diagonal()) for own in joint)))
        return np.add.reduceat(np.add.reduceat(gaps, starts), starts, axis=1)[first, second] / 2

    dealt = (pair_counts(columns, rows) for rows, _ in _deals(split))
    chance = np.mean([distances(own, real + other - own) for own in dealt], axis=0)
    names = np.fromiter((column.name for column in columns), object)
    index = pd.MultiIndex.from_arrays([names[first], names[second]], names=["first", "second"])
    return _worst_first(pd.DataFrame({"distance": distances(real, other), "chance": chance}, index))
