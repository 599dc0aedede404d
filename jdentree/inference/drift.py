"""Which columns have changed, given their parents, between two tables.

The model turns each cell into a residual that is alike whatever its parents are. Features of the residuals
are then tested for a link with the table that a row is from. The parents are regressed out of both sides, as
in the generalised covariance measure (Shah and Peters, 2020), so a false blame needs the model and that
regression to be wrong together. If nothing has changed, neither needs to be right.
"""

from collections.abc import Sequence
from typing import Annotated, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy.special import gammaincc, ndtr, ndtri

from jdentree.inference.copula import Copula
from jdentree.inference.families import Families, Family
from jdentree.runtime.messages import listed, warn
from jdentree.tables.clock import Clock, Part, is_clock, reading_of, time_of
from jdentree.tables.column import Column, Continuous, Discrete
from jdentree.tables.columns import Columns
from jdentree.trees.cube import dequantised, shuffle

Vectors = Annotated[np.ndarray, "vectors rows"]
_Parent = tuple[Column, np.ndarray, np.ndarray]  # with its cells and their places

_LEAST_ROWS = 10
_LABELS = 24  # the commonest are told apart, and the rest are taken together
_KNOTS = 8
_ROWS_A_TERM = 10  # of the smaller table, for each term of the regression
_RELATED_LABELS = 4
_TAIL = 0.01
_TIES = 1e-12  # of noise, which breaks those of a cdf
_LEAST_VARIANCE = 1e-3  # or the model's smoothing would pass for a change in a cell that its parents fix
_LEAST_OVERLAP = 0.1
_PROBS_AT_ONCE = 2**22
_FARTHEST = 1e30
_COPULA_ROWS = 20_000  # a longer table's shares of labels were counted on a part of it


class _Feature(NamedTuple):
    values: np.ndarray
    more: str  # the change, if the new rows have more of it
    less: str
    amount: np.ndarray | None = None  # whose change to report, if not that of the column's values


class _Finding(NamedTuple):
    p_value: float = 1.0
    size: float = 0.0
    change: str = ""
    shift: float = np.nan


def _places(x: np.ndarray) -> np.ndarray:
    """Ranks between zero and one, and a half for a blank."""
    return np.nan_to_num((pd.Series(x).rank().to_numpy() - 0.5) / max((~np.isnan(x)).sum(), 1), nan=0.5)


def _commonest(codes: np.ndarray, most: int) -> np.ndarray:
    counts = np.bincount(codes[~np.isnan(codes)].astype(int))
    return np.argsort(-counts, kind="stable")[: min(most, np.count_nonzero(counts))]


def _terms(column: Column, x: np.ndarray, places: np.ndarray, most: int) -> Vectors:
    """Of one parent: a linear spline in its rank, or its labels; and whether it is blank."""
    if isinstance(column, Discrete):
        terms = x == _commonest(x, min(most, _LABELS))[:, None]
    else:
        knots = np.arange(count := min(most, _KNOTS)) / count
        terms = np.maximum(places - knots[:, None], 0)
    return np.vstack([terms, np.isnan(x)]) if np.isnan(x).any() else terms


def _of_numbers(family: Family, parents: Sequence[np.ndarray], y: np.ndarray) -> list[_Feature]:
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


def _of_labels(family: Family, parents: Sequence[np.ndarray], y: np.ndarray) -> list[_Feature]:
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


def _relations(residual: np.ndarray, column: Column, x: np.ndarray, places: np.ndarray) -> list[_Feature]:
    """A residual that rises with a parent in one table only may look the same as a whole."""
    along = x == _commonest(x, _RELATED_LABELS)[:, None] if isinstance(column, Discrete) else places[None]
    words = f"depends differently on {time_of(column.name)!r}"
    return [
        _Feature(residual * (own - own.mean()), words, words)
        for own in along[: 1 if len(along) == 2 else None]
    ]


def _tail(z: np.ndarray, skew: np.ndarray) -> np.ndarray:
    """Two-sided. A skewed sum, as of rare events, takes a gamma distribution's tail on its long side."""
    shape = 4 / np.maximum(skew * np.sign(z), 1e-3) ** 2
    return np.minimum(2 * np.maximum(ndtr(-np.abs(z)), gammaincc(shape, shape + np.abs(z) * shape**0.5)), 1)


class _Regression:
    """Of vectors on the terms of a column's parents, among some rows."""

    def __init__(self, terms: Vectors, is_new: np.ndarray) -> None:
        self._terms = terms
        self._inverse = np.linalg.pinv(gram := terms @ terms.T, 1e-10, hermitian=True)
        self._inflation = len(is_new) / max(len(is_new) - (gram * self._inverse).sum(), 1)
        self._side = self._left(is_new[None] * 1.0)[0]
        self._chance = np.clip(is_new - self._side, 0, 1)  # that a row with these parents is a new one
        self.overlap = self._side.var() / is_new.var()

    def _left(self, vectors: Vectors) -> Vectors:
        return vectors - vectors @ self._terms.T @ self._inverse @ self._terms

    def difference(self, vector: np.ndarray) -> float:
        """New rows less reference rows, at like parents."""
        return float(vector @ self._side / (self._side @ self._side))

    def findings(self, features: Sequence[_Feature], shift: float) -> list[_Finding]:
        if self.overlap < 1e-6 or not (features := [own for own in features if np.ptp(own.values * 1.0) > 0]):
            return []
        left, chance = self._left(np.array([own.values for own in features], float)), self._chance
        squares, spread = left * left, chance * (1 - chance)
        variance = np.maximum(
            np.maximum(squares @ spread * self._inflation, _LEAST_VARIANCE * spread.sum()), 1e-12
        )
        z, skew = (
            left @ self._side / variance**0.5,
            (squares * left) @ (spread * (1 - 2 * chance)) / variance**1.5,
        )
        deviations = np.maximum(squares.mean(axis=1), _LEAST_VARIANCE) ** 0.5
        return [
            _Finding(
                p_value,
                abs(self.difference(own.values)) / deviation,
                own.more if score > 0 else own.less,
                shift if own.amount is None else self.difference(own.amount),
            )
            for own, score, p_value, deviation in zip(features, z, _tail(z, skew), deviations, strict=True)
        ]


def _among(p_value: np.ndarray | float, tests: np.ndarray | int) -> np.ndarray:
    """Sidak's correction."""
    return -np.expm1(tests * np.log1p(-np.minimum(p_value, 1 - 1e-16)))


def _compared_at(column: Column, x: np.ndarray) -> list[_Parent]:
    """What rows must share to be compared: the column, or the hour and weekday of a time that moves on."""
    if not is_clock(column):
        return [(column, x, _places(x))]
    parts = zip((Part.HOUR, Part.WEEKDAY), Clock.of(column)(x), strict=False)
    return [(reading_of(cast(Continuous, column), part), own, _places(own)) for part, own in parts]


def _test(
    family: Family, y: np.ndarray, given: Sequence[np.ndarray], parents: Sequence[_Parent], is_new: np.ndarray
) -> tuple[_Finding, float]:
    """Also says how far the tables overlap in the `parents`. The conditional is `given` its own cells."""

    def regression(rows: np.ndarray) -> _Regression:
        smaller = min(is_new[rows].sum(), (~is_new[rows]).sum())
        most = max(smaller // (_ROWS_A_TERM * max(len(parents), 1)), 1)
        terms = (_terms(column, x[rows], places[rows], most) for column, x, places in parents)
        return _Regression(np.vstack([np.ones(rows.sum()), *terms]), is_new[rows])

    blank, found, overlap = np.isnan(y), [], 1.0
    if blank.any():
        found += regression(np.ones_like(blank)).findings(
            [_Feature(blank, "more blanks", "fewer blanks", blank)], np.nan
        )
    moves_on = is_clock(family.column) and not family.parents  # which is no change
    if len(np.unique(is_new[~blank])) == 2 and not moves_on:
        fitted, y, given, shift = regression(~blank), y[~blank], [x[~blank] for x in given], np.nan
        overlap, labels = fitted.overlap, isinstance(family.column, Discrete)
        features = (_of_labels if labels else _of_numbers)(family, given, y)
        if not labels and overlap >= 1e-6:
            # Any typical value will do, and a mixture's median would take a search.
            error = y - family.ask("draw", given, np.full(len(y), 0.5))[0]
            shift = fitted.difference(error.clip(*np.quantile(error, [_TAIL / 2, 1 - _TAIL / 2])))
        for column, x, places in parents if features else ():
            features += _relations(features[0].values, column, x[~blank], places[~blank])
        found += fitted.findings(features, shift)
    best = min(found, key=lambda own: (own.p_value, -own.size), default=_Finding())
    return best._replace(p_value=float(_among(best.p_value, max(len(found), 1)))), overlap


def _is_training_table(columns: Columns, copula: Copula | None, rows: np.ndarray) -> bool:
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


def _stored_alike(columns: Columns, pooled: np.ndarray, first_new: int) -> None:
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
    columns: Columns, families: Families, copula: Copula | None, reference: np.ndarray, rows: np.ndarray
) -> pd.DataFrame:
    """Of encoded rows [rows, columns]."""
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
    if apart := [
        name for name, (_, overlap) in zip(columns.names, tested, strict=True) if overlap < _LEAST_OVERLAP
    ]:
        warn(
            f"the two tables hardly overlap in the parents of {listed(apart)}, so a change there may be "
            "missed; if a parent is a key, fit without it"
        )
    names = pd.Index(columns.names, name="column", tupleize_cols=False)
    found = pd.DataFrame([own for own, _ in tested], names).sort_values(
        ["p_value", "size"], ascending=[True, False]
    )
    return found.assign(
        p_value=np.maximum.accumulate(_among(found.p_value.to_numpy(), np.arange(len(found), 0, -1)))
    )
