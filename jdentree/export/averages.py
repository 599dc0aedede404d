"""Rows whose cells go together, and a conditional's answers on average over them."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from jdentree.conditional import Conditional
from jdentree.inference.numerics import even
from jdentree.inference.queries import Guesser
from jdentree.model import Parts
from jdentree.trees.axes import parent_axes

Pool = dict[Hashable, Float[np.ndarray, " rows"]]  # rows to average over, as each column's encoded values

DRAWS = 2048  # rows in one average; they place a median to about a fiftieth of a standard deviation


def likely_rows(parts: Parts, stated: Mapping[Hashable, float], count: int) -> Pool:
    """`count` rows of a conditional's parents, or of a network's columns, from the model's copula.

    The `stated` cells, which are encoded, are the same in all rows. The others vary as they go with those,
    and are never missing.
    """
    assert parts.copula
    is_conditional = len(parts.scopes) == 1
    order = parent_axes(parts.columns, parts.graph[0] if is_conditional else range(len(parts.columns)))
    columns, size = parts.columns.select(order), len(order)
    copula = parts.copula if is_conditional else parts.copula.select(order)
    guesser = jax.device_get(Guesser.of(replace(parts.scorer, groups=()), copula, columns))
    guesser = replace(guesser, routed=guesser.routed & [name in stated for name in columns.names])
    row = np.array([stated.get(name, np.nan) for name in columns.names]) - columns.shift
    noise = ndtri(even(np.full(size, 0.5), np.arange(size), count, size))
    centred = guesser.guesses(row[:, None].astype(np.float32), noise[None])
    return dict(zip(columns.names, centred + columns.shift[:, None], strict=True))


def as_inputs(
    model: Conditional, cells: Pool | Mapping[Hashable, float], count: int
) -> Float[np.ndarray, "count inputs"]:
    """The first `count` rows, repeated if there are fewer. An input that `cells` lacks is missing."""
    rows = np.empty((count, len(model.inputs)))
    for j, name in enumerate(model.inputs):
        rows[:, j] = np.resize(cells.get(name, np.nan), count)
    return rows


def draws(model: Conditional, rows: Float[np.ndarray, "rows inputs"]) -> Float[np.ndarray, " rows"]:
    """One encoded value of a continuous target for each row, at evenly spaced quantiles."""
    return np.asarray(model.quantile((np.arange(len(rows)) + 0.5) / len(rows), rows), float)


def quantiles(
    model: Conditional, q: list[float], rows: Float[np.ndarray, "rows inputs"]
) -> Float[np.ndarray, " q"]:
    """Encoded quantiles of a continuous target over all the rows together; exact if there is just one."""
    if len(rows) == 1:
        return np.asarray(model.quantile(q, rows[0]), float)
    return np.quantile(draws(model, rows), q)


def probs(model: Conditional, rows: Float[np.ndarray, "rows inputs"]) -> Float[np.ndarray, " levels"]:
    """The distribution of a discrete target over all the rows together."""
    return np.asarray(model.probs(rows), float).mean(axis=0)
