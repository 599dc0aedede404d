"""Which columns have changed, given their parents, between two tables.

The model turns each cell into a residual that is alike whatever its parents are. Features of the residuals
are then tested for a link with the table that a row is from. The parents are regressed out of both sides, as
in the generalised covariance measure (Shah and Peters, 2020), so a false blame needs the model and that
regression to be wrong together. If nothing has changed, neither needs to be right.
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy.special import gammaincc, ndtr, ndtri

from jdentree.inference.copula import Copula
from jdentree.inference.families import Families, Family
from jdentree.runtime.messages import listed, warn
from jdentree.tables.clock import Clock, Part, is_clock, reading_of, time_of
from jdentree.tables.column import Column, Continuous, Discrete
from jdentree.tables.columns import Columns
from jdentree.trees.cube import dequantised, shuffle

Vector = Float[np.ndarray, " rows"]
Vectors = Float[np.ndarray, "vectors rows"]
RowMask = Bool[np.ndarray, " rows"]
Table = Float[np.ndarray, "rows columns"]

_LEAST_ROWS = 10
_LABELS = 24  # the commonest are told apart, and the rest are taken together
_KNOTS = 8  # of the spline in a parent's rank
_ROWS_A_TERM = 10  # of the smaller table, for each term of the regression
_RELATED_LABELS = 4  # of a parent, for each of which the dependence is tested
_TAIL = 0.01  # the share of rows that count as very high, or as very low
_TIES = 1e-12  # of noise, which breaks those of a cdf
_LEAST_VARIANCE = 1e-3  # or the model's smoothing would pass for a change in a cell that its parents fix
_LEAST_OVERLAP = 0.1  # less is warned of
_NO_OVERLAP = 1e-6  # with less, nothing is tested
_PROBS_AT_ONCE = 2**22
_FARTHEST = 1e30
_COPULA_ROWS = 20_000  # a longer table's shares of labels were counted on a part of it


class _Feature(NamedTuple):
    """A function of a column's residuals, whose mean is compared between the tables."""

    values: Vector | RowMask
    more: str  # the change, if the new rows have more of it
    less: str
    amount: Vector | RowMask | None = None  # whose change to report, if not that of the column's values


class _Finding(NamedTuple):
    """A row of the result."""

    p_value: float = 1.0
    size: float = 0.0
    change: str = ""
    shift: float = np.nan


def _places(x: Vector) -> Vector:
    """Ranks between zero and one, and a half for a blank."""
    return np.nan_to_num((pd.Series(x).rank().to_numpy() - 0.5) / max((~np.isnan(x)).sum(), 1), nan=0.5)


def _commonest(codes: Vector, most: int) -> Int[np.ndarray, " labels"]:
    """At `most` so many of the labels that occur, the commonest first."""
    counts = np.bincount(codes[~np.isnan(codes)].astype(int))
    return np.argsort(-counts, kind="stable")[: min(most, np.count_nonzero(counts))]


class _Parent(NamedTuple):
    """A column that rows must share to be compared, with its cells and their places."""

    column: Column
    x: Vector
    places: Vector

    def among(self, rows: RowMask) -> "_Parent":
        return _Parent(self.column, self.x[rows], self.places[rows])

    def terms(self, most: int) -> Vectors:
        """For a regression: its labels, or a linear spline in its rank; and whether it is blank."""
        if isinstance(self.column, Discrete):
            terms = self.x == _commonest(self.x, min(most, _LABELS))[:, None]
        else:
            count = min(most, _KNOTS)
            terms = np.maximum(self.places - np.arange(count)[:, None] / count, 0)
        blank = np.isnan(self.x)
        return np.vstack([terms, blank]) if blank.any() else terms

    def relations(self, residual: Vector | RowMask) -> list[_Feature]:
        """A residual that rises with this parent in one table only may look the same as a whole."""
        is_label = isinstance(self.column, Discrete)
        along = self.x == _commonest(self.x, _RELATED_LABELS)[:, None] if is_label else self.places[None]
        if len(along) == 2:  # one of two labels mirrors the other
            along = along[:1]
        words = f"depends differently on {time_of(self.column.name)!r}"
        return [_Feature(residual * (own - own.mean()), words, words) for own in along]


def _of_numbers(family: Family, parents: Sequence[Vector], y: Vector) -> list[_Feature]:
    """Of the probability integral transform: its level, spread, tails and shape."""
    # Far values share a cdf of zero or one. At their mean rank, many of them would no longer count as a tail.
    cdf = family.ask("cdf", parents, y)[0] + _TIES * np.random.default_rng(0).random(len(y))
    z = ndtri(u := _places(cdf))
    waves = (_Feature(np.cos(k * np.pi * u), "another shape", "another shape") for k in range(3, 7))
    return [
        _Feature(z, "higher", "lower"),
        _Feature(np.abs(z), "more spread", "less spread"),
        _Feature(u > 1 - _TAIL, "more very high values", "fewer very high values"),
        _Feature(u < _TAIL, "more very low values", "fewer very low values"),
        *waves,
    ]


def _of_labels(family: Family, parents: Sequence[Vector], y: Vector) -> list[_Feature]:
    """For each of some sets of labels, whether a row has one of them, less the probability of that."""
    column = family.column
    assert isinstance(column, Discrete)
    codes = np.arange(len(column.levels) + 1)  # the last is any unseen label
    common = _commonest(np.where(y < codes[-1], y, np.nan), _LABELS)
    sets = {repr(column.levels[code]): codes == code for code in common}
    if len(codes) == 3 and len(common) == 2:  # the commoner of two labels mirrors the other
        del sets[repr(column.levels[common[0]])]
    rare = ~np.isin(codes, [*common, codes[-1]])
    others = {"rare labels": rare, "unseen labels": codes == codes[-1]}
    sets |= {name: chosen for name, chosen in others.items() if chosen[y.astype(int)].any()}
    weights = np.array([*sets.values(), codes / codes[-1]], np.float32)
    size, residuals = _PROBS_AT_ONCE // len(codes), weights[:, y.astype(int)]
    for part in (slice(first, first + size) for first in range(0, len(y), size)):
        probs = family.ask("probs", [x[part] for x in parents], y[part])
        residuals[:, part] -= weights[:, :-1] @ probs[: codes[-1]]
    features = [
        _Feature(own, f"more {name}", f"fewer {name}", own)
        for name, own in zip(sets, residuals, strict=False)
    ]
    if column.ordered and len(codes) > 3:
        features.insert(0, _Feature(residuals[-1], "higher", "lower"))
    return features


def _p_value(
    z: Float[np.ndarray, " tests"], skew: Float[np.ndarray, " tests"]
) -> Float[np.ndarray, " tests"]:
    """Two-sided. A skewed sum, as of rare events, takes a gamma distribution's tail on its long side."""
    shape = 4 / np.maximum(skew * np.sign(z), 1e-3) ** 2
    return np.minimum(2 * np.maximum(ndtr(-np.abs(z)), gammaincc(shape, shape + np.abs(z) * shape**0.5)), 1)


class _Regression:
    """Of vectors on the terms of a column's parents, among some rows."""

    def __init__(self, parents: Sequence[_Parent], is_new: RowMask) -> None:
        smaller = min(is_new.sum(), (~is_new).sum())
        most = max(smaller // (_ROWS_A_TERM * max(len(parents), 1)), 1)
        self._terms = terms = np.vstack([np.ones(len(is_new)), *(parent.terms(most) for parent in parents)])
        self._inverse = np.linalg.pinv(gram := terms @ terms.T, 1e-10, hermitian=True)
        self._inflation = len(is_new) / max(len(is_new) - (gram * self._inverse).sum(), 1)
        self._side = self._residuals(is_new[None] * 1.0)[0]
        self._chance = np.clip(is_new - self._side, 0, 1)  # that a row with these parents is a new one
        self.overlap = self._side.var() / is_new.var()

    def _residuals(self, vectors: Vectors) -> Vectors:
        return vectors - vectors @ self._terms.T @ self._inverse @ self._terms

    def difference(self, vector: Vector | RowMask) -> float:
        """New rows less reference rows, at like parents."""
        return float(vector @ self._side / (self._side @ self._side))

    def findings(self, features: Sequence[_Feature], shift: float) -> list[_Finding]:
        """One for each feature that varies. `shift` is reported for those without an amount of their own."""
        if self.overlap < _NO_OVERLAP or not (
            features := [own for own in features if np.ptp(own.values * 1.0) > 0]
        ):
            return []
        left, chance = self._residuals(np.array([own.values for own in features], float)), self._chance
        squares, spread = left * left, chance * (1 - chance)
        variance = np.maximum(squares @ spread * self._inflation, max(_LEAST_VARIANCE * spread.sum(), 1e-12))
        z = left @ self._side / variance**0.5
        skew = (squares * left) @ (spread * (1 - 2 * chance)) / variance**1.5
        deviations = np.maximum(squares.mean(axis=1), _LEAST_VARIANCE) ** 0.5
        return [
            _Finding(
                p_value,
                abs(self.difference(own.values)) / deviation,
                own.more if score > 0 else own.less,
                shift if own.amount is None else self.difference(own.amount),
            )
            for own, score, p_value, deviation in zip(features, z, _p_value(z, skew), deviations, strict=True)
        ]


def _sidak(p_value: np.ndarray | float, tests: np.ndarray | int) -> np.ndarray:
    """A p-value, corrected for being the least of so many independent `tests`."""
    return -np.expm1(tests * np.log1p(-np.minimum(p_value, 1 - 1e-16)))


def _compared_at(column: Column, x: Vector) -> list[_Parent]:
    """What rows must share to be compared: the column, or the hour and weekday of a time that moves on."""
    if not is_clock(column):
        return [_Parent(column, x, _places(x))]
    parts = zip((Part.HOUR, Part.WEEKDAY), Clock.of(column)(x), strict=False)
    return [_Parent(reading_of(cast(Continuous, column), part), own, _places(own)) for part, own in parts]


def _test(
    family: Family, y: Vector, given: Sequence[Vector], parents: Sequence[_Parent], is_new: RowMask
) -> tuple[_Finding, float]:
    """Tests one column for a change.

    Args:
        family: The column and its conditional.
        y: Its cells in both tables.
        given: Those of the conditional's parents.
        parents: What rows are compared at.
        is_new: Which rows are of the new table.

    Returns:
        The clearest change, and how far the tables overlap in the `parents`, from zero to one.
    """
    blank, found, overlap = np.isnan(y), [], 1.0
    if blank.any():
        blanks = _Feature(blank, "more blanks", "fewer blanks", blank)
        found += _Regression(parents, is_new).findings([blanks], np.nan)
    moves_on = is_clock(family.column) and not family.parents  # which is no change
    if len(np.unique(is_new[~blank])) == 2 and not moves_on:
        y, given = y[~blank], [x[~blank] for x in given]
        parents = [parent.among(~blank) for parent in parents]
        regression = _Regression(parents, is_new[~blank])
        overlap, shift, is_label = regression.overlap, np.nan, isinstance(family.column, Discrete)
        features = (_of_labels if is_label else _of_numbers)(family, given, y)
        if not is_label and overlap >= _NO_OVERLAP:
            # Any typical value will do, and a mixture's median would take a search.
            error = y - family.ask("draw", given, np.full(len(y), 0.5))[0]
            shift = regression.difference(error.clip(*np.quantile(error, [_TAIL / 2, 1 - _TAIL / 2])))
        for parent in parents if features else ():
            features += parent.relations(features[0].values)
        found += regression.findings(features, shift)
    best = min(found, key=lambda own: (own.p_value, -own.size), default=_Finding())
    return best._replace(p_value=float(_sidak(best.p_value, max(len(found), 1)))), overlap


def _is_training_table(columns: Columns, copula: Copula | None, rows: Table) -> bool:
    """Whether it has just the medians and the shares of labels that the model keeps, beyond coincidence."""
    telling = False
    for j, (column, x) in enumerate(zip(columns, rows.T, strict=True)):
        if np.isnan(x).any():  # a fit may have filled them
            continue
        if not isinstance(column, Discrete):
            if abs(column.centred(np.median(x)) - column.typical) > 1e-3 * column.noise:
                return False
            telling |= len(np.unique(x)) > len(x) / 4
        elif copula is not None and len(x) <= _COPULA_ROWS:
            counts = np.bincount(x.astype(int), minlength=len(column.levels) + 1)
            if np.abs(counts[:-1] - len(x) * np.diff(copula.edges[j])).max() > 0.1:
                return False
            telling |= int(np.ptp(counts[:-1])) > 1  # a balanced design has the same shares in every table
    return telling


def _stored_alike(columns: Columns, pooled: Table, first_new: int) -> None:
    """Rounds a column of both tables to float32 if one of them was stored so, which is no change."""
    for column, x in zip(columns, pooled.T, strict=True):
        if isinstance(column, Discrete) or column.quantity != "number":
            continue
        plain = x + column.offset
        short = plain.astype(np.float32).astype(np.float64)
        is_short = np.isclose(short, plain, rtol=1e-14, atol=0, equal_nan=True)
        if is_short[:first_new].all() != is_short[first_new:].all():
            x[:] = short - column.offset


def drift(
    columns: Columns,
    families: Families,
    copula: Copula | None,
    reference: Float[np.ndarray, "old columns"],
    rows: Float[np.ndarray, "new columns"],
) -> pd.DataFrame:
    """Tests each column of encoded `rows` against the `reference`, and gives the frame of `Network.drift`."""
    for name, own in (("reference", reference), ("rows", rows)):
        if len(own) < _LEAST_ROWS:
            raise ValueError(f"`{name}` has {len(own)} rows, and a test of drift needs {_LEAST_ROWS}")
        if _is_training_table(columns, copula, own):
            warn(
                f"`{name}` looks like the training table, which the model fits better than any other rows, "
                "so false alarms are likely; use rows that it has not seen"
            )
    pooled = np.concatenate([reference, rows]).clip(-_FARTHEST, _FARTHEST)
    _stored_alike(columns, pooled, len(reference))
    order = shuffle(len(pooled), 0)
    cells, is_new = list(dequantised(columns, pooled, 0)), order >= len(reference)
    for j, column in enumerate(columns):
        if not isinstance(column, Discrete):  # dequantising reflects what lies past a bound
            plain = pooled[order, j] + column.offset
            outside = (plain < column.smallest) | (plain > column.largest)
            cells[j] = np.where(outside, plain - column.origin, cells[j])
    compared, tested = list(map(_compared_at, columns, cells)), []
    for j in range(len(columns)):
        given = [cells[i] for i in families(j).parents]
        parents = [one for i in families(j).parents for one in compared[i]]
        tested.append(_test(families(j), cells[j], given, parents, is_new))
    findings, overlaps = zip(*tested, strict=True)
    if apart := list(compress(columns.names, np.less(overlaps, _LEAST_OVERLAP))):
        warn(
            f"the two tables hardly overlap in the parents of {listed(apart)}, so a change there may be "
            "missed; if a parent is a key, fit without it"
        )
    names = pd.Index(columns.names, name="column", tupleize_cols=False)
    found = pd.DataFrame(list(findings), names).sort_values(["p_value", "size"], ascending=[True, False])
    step_down = _sidak(found.p_value.to_numpy(), np.arange(len(found), 0, -1))  # Holm's procedure
    return found.assign(p_value=np.maximum.accumulate(step_down))
