"""Rules that every real row keeps, and how many other rows break each."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jdentree.analysis.distances import Counts, Split, bin_starts
from jdentree.analysis.pooled import Pooled

Values = Float[np.ndarray, "columns rows"]

_LEVEL = 0.001  # of the chance that real rows seem to break a rule that is only a gap in a sample
_PROBE = 512  # rows that weed out most candidates
_LEAST_ROWS = 30
_NOT_TRIVIAL = 0.05  # the share of rows that would break a rule if its columns were unrelated
_ROWS_A_VALUE = 5  # of a column that determines another
_EXACT = 0.02  # the most that rounding may leave of an equation, in deviations of its least term


class Rule(NamedTuple):
    words: str
    broken: int | np.integer


def _least_broken(split: Split, rules: int) -> float:
    """So many rows would hardly all fall in the other table if the two were dealt from one."""
    return np.log(_LEVEL / max(rules, 1)) / np.log(len(split[1]) / (len(split[0]) + len(split[1])))


def _of_one(column: Pooled, split: Split, least: float) -> Iterator[Rule]:
    """Rules of one column: no blanks, no other labels, a range and whole numbers.

    Those that may be gaps in a sample count only if more than `least` rows break them.
    """
    (real, other), name = (column.values[rows][~column.blank[rows]] for rows in split), column.name
    if len(real) == len(split[0]) and len(split[1]) - len(other) > least:
        yield Rule(f"{name} is never blank", len(split[1]) - len(other))
    if len(real) < _LEAST_ROWS:
        return
    if not column.quantity:
        if (new := np.count_nonzero(~np.isin(other, real))) > least and np.unique_counts(real)[1].min() > 1:
            yield Rule(f"{name} has no other labels", new)
        return
    for words, end, beyond in (("below", real.min(), np.less), ("above", real.max(), np.greater)):
        if (count := np.count_nonzero(beyond(other, end))) > least or end == 0:
            yield Rule(f"{name} is never {words} {column.show(end)}", count)
    if column.quantity == "number" and (real == np.rint(real)).all():
        yield Rule(f"{name} is a whole number", np.count_nonzero(other != np.rint(other)))


def _orders(columns: Sequence[Pooled], real: Values, other: Values) -> Iterator[Rule]:
    """Pairs of like columns in which one is never above the other."""
    probe = real[:, :_PROBE]
    unrelated = np.roll(probe, 1, axis=1)
    for i, column in enumerate(columns):
        likely = ~(probe[i] > probe).any(axis=1) & ((probe[i] > unrelated).mean(axis=1) > _NOT_TRIVIAL)
        for j in np.flatnonzero(likely).tolist():
            if (
                columns[j].quantity == column.quantity
                and (real[i] < real[j]).sum() >= _LEAST_ROWS
                and not (real[i] > real[j]).any()
            ):
                yield Rule(f"{column.name} <= {columns[j].name}", np.count_nonzero(other[i] > other[j]))


def _whole_relations(x: Values) -> Iterator[Float[np.ndarray, " columns"]]:
    """Whole multiples of the columns whose sum is nearly constant.

    Every column is regressed on the independent ones before it, so each relation is found once.
    """
    usable = np.isfinite(x)
    order = np.argsort(-usable.sum(axis=1), kind="stable")
    complete = np.logical_and.accumulate(usable[order])
    if (width := np.count_nonzero(complete.sum(axis=1) >= _LEAST_ROWS + 2 * np.arange(len(x)))) < 2:
        return
    used = x[order[:width]][:, complete[width - 1]]
    deviation, free = used.std(axis=1), list[int]()
    gram = np.cov(used / np.where(deviation > 0, deviation, 1)[:, None], bias=True)
    for j in np.flatnonzero(deviation > 0).tolist():
        slopes = np.linalg.solve(gram[np.ix_(free, free)], gram[free, j])
        if gram[j, j] - slopes @ gram[free, j] > 1e-10:
            free, slopes = [*free, j], np.append(slopes, 0)
        multiples = np.zeros(len(x))
        multiples[order[free]] = np.rint(slopes * deviation[j] / deviation[free])
        multiples[order[j]] = -1
        terms = multiples[order[:width]]
        if (terms @ used).std() < _EXACT * np.abs(terms * deviation)[terms != 0].min():
            free = [i for i in free if i != j]
            yield multiples


def _equations(columns: Sequence[Pooled], real: Values, other: Values, products: bool) -> Iterator[Rule]:
    """Sums of whole multiples of columns, or else `products` of their powers, which are sums of logs."""
    if products:
        real, other = (np.log(np.where(own > 0, own, np.nan)) for own in (real, other))
    for multiples in _whole_relations(real):
        used = np.flatnonzero(multiples).tolist()
        left, new = (multiples[used] @ own[used] for own in (real, other))
        if products and len(used) == 2 and not multiples.sum() and not np.nan_to_num(left).any():
            continue  # equal columns are a sum too
        low, middle, high = np.nanquantile(left, [0, 0.5, 1])
        slack = (high - low) / 2 + 1e-9 * np.nanmax(np.abs(real[used]))
        sides = []
        for sign in (-1, 1):
            terms = [(columns[j].name, abs(multiples[j])) for j in used if multiples[j] * sign > 0]
            form = "{0}^{1:.0f}" if products else "{1:.0f} {0}"
            sides.append([str(name) if k == 1 else form.format(name, k) for name, k in terms])
        if abs(middle) > slack or not sides[1]:
            sides[1].append(f"{np.exp(-middle) if products else -middle:.6g}")
        words = " = ".join((" * " if products else " + ").join(side) for side in sorted(sides, key=len))
        yield Rule(words.replace("+ -", "- "), np.count_nonzero((new < low - slack) | (new > high + slack)))


def _dependencies(columns: Sequence[Pooled], split: Split) -> Iterator[Rule]:
    """Each value of one column always comes with the same value of another."""
    real, other = (np.array([column.codes[rows] for column in columns], np.int32) for rows in split)
    varied = [j for j, own in enumerate(real) if np.bincount(own).max() < (1 - _NOT_TRIVIAL) * len(own)]
    probe, found = real[varied, :_PROBE], set()
    for i in varied:
        seen, first = np.unique(real[i], return_index=True)
        if np.count_nonzero(real[i]) < max(int(np.count_nonzero(seen)) * _ROWS_A_VALUE, _LEAST_ROWS):
            continue
        example = np.full(columns[i].codes.max() + 1, -1)
        example[seen] = first
        likely = (probe == probe[:, example[real[i, :_PROBE]]]).all(axis=1)
        for j in np.compress(likely, varied).tolist():
            if j != i and (j, i) not in found and (real[j] == real[j, example[real[i]]]).all():
                found.add((i, j))
                like = example[other[i]]
                broken = np.count_nonzero((like >= 0) & (other[j] != real[j, like]))
                yield Rule(f"{columns[i].name} determines {columns[j].name}", broken)


def _bin_words(column: Pooled, number: int) -> str:
    """What the rows in one of a column's bins have in common."""
    values = column.values[column.bins == number]
    if np.isnan(low := values.min()):
        return f"a blank {column.name}"
    if low == values.max():
        return f"{column.name} = {column.show(low)}"
    return (
        f"{column.name} from {column.show(low)} to {column.show(values.max())}"
        if column.quantity
        else f"a rare {column.name}"
    )


def _combinations(columns: Sequence[Pooled], split: Split, real: Counts, other: Counts) -> Iterator[Rule]:
    """A label or a blank that never goes with some bin of another column."""
    starts = bin_starts(columns)
    owner = np.repeat(np.arange(len(columns)), np.diff(starts))
    named = np.array([not column.quantity for column in columns])[owner]
    named[starts[:-1]] |= [bool(column.blank.any()) for column in columns]
    seen = real.diagonal() > 0
    tried = (owner[:, None] < owner) & (named[:, None] | named) & seen[:, None] & seen
    broken = other * (tried & (real == 0) & (other > _least_broken(split, int(tried.sum()))))
    for i, j in np.unique(owner[np.argwhere(broken)], axis=0).tolist():
        own = broken[starts[i] : starts[i + 1], starts[j] : starts[j + 1]]
        first, second = map(int, np.unravel_index(own.argmax(), own.shape))
        more = f", and {np.count_nonzero(own) - 1} such" * bool(np.count_nonzero(own) > 1)
        yield Rule(
            f"never {_bin_words(columns[i], first)} with {_bin_words(columns[j], second)}{more}",
            int(own.sum()),
        )


def broken_rules(columns: Sequence[Pooled], split: Split, real: Counts, other: Counts) -> pd.DataFrame:
    """The frame `Comparison.rules`, given both tables' `pair_counts`. Real rows must be in a random order."""
    least = _least_broken(split, 3 * len(columns))
    found = [rule for column in columns for rule in _of_one(column, split, least)]
    if numeric := [column for column in columns if column.quantity]:
        ours, theirs = (np.array([column.values[rows] for column in numeric]) for rows in split)
        found += [*_orders(numeric, ours, theirs), *_equations(numeric, ours, theirs, False)]
        found += _equations(numeric, ours, theirs, True)
    found += [*_dependencies(columns, split), *_combinations(columns, split, real, other)]
    rows = pd.Series({rule.words: rule.broken for rule in found if rule.broken}, dtype=int)
    rows = rows.sort_values(ascending=False, kind="stable").rename_axis("rule")
    return pd.DataFrame({"share": rows / len(split[1]), "rows": rows})
