"""Scores a long table in parts, on all cores: while one thread encodes its part, another scores."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jdentree.runtime.arrays import FARTHEST, Values, aligned_empty, as_result
from jdentree.runtime.messages import listed, warn
from jdentree.runtime.workers import in_threads
from jdentree.tables.columns import Columns
from jdentree.tables.encoder import Encoder
from jdentree.tables.frames import Table

Score = Callable[[Values, int], Values]
"""Scores centred rows [rows, columns]. It is told the cells of the whole call, to choose a route by."""


class _Gaps(NamedTuple):
    """The missing cells of a part."""

    rows: int  # how many have any
    columns: Bool[np.ndarray, " columns"]  # which have any


def score_table(
    columns: Columns, table: Table, score: Score, shape: tuple[int, ...], may_be_blank: Sequence[int]
) -> Array:
    """Scores each row of a table, and warns of unseen labels and missing cells.

    Args:
        columns: The model's columns.
        table: The rows to score.
        score: Called for each part, perhaps from several threads at once.
        shape: That of one row's result.
        may_be_blank: The places of the columns whose missing cells need no warning.

    Returns:
        [rows, *shape].
    """
    encoder = Encoder(columns, columns.names, table)
    scores = aligned_empty((encoder.count, *shape))
    traced: list[Array] = []
    gaps: list[_Gaps] = []

    def score_part(part: slice) -> None:
        rows = _centred(columns, encoder, part)
        if np.isnan(rows.min(initial=0)):
            gaps.append(_find_gaps(rows, may_be_blank))
        result = score(rows, encoder.count * len(columns)).reshape(len(rows), *shape)
        if isinstance(result, jax.Array):
            traced.append(result)
        else:
            scores[part] = result

    # The first part goes alone. It compiles what the others use, and shows whether the model is traced.
    first, *others = encoder.parts
    score_part(first)
    if traced:  # a trace belongs to the caller's thread
        for part in others:
            score_part(part)
    elif others:
        list(in_threads(score_part, others))
    encoder.warn_of_unseen_labels()
    _warn_of_gaps(columns, gaps, encoder.count)
    return jnp.concatenate(traced) if traced else as_result(scores)


def _centred(columns: Columns, encoder: Encoder, part: slice) -> Float[np.ndarray, "rows columns"]:
    """One part as the scorer takes it. It is in float32, unless that would lose a value."""
    shape = len(columns), part.stop - part.start
    if not columns.is_shifted:
        narrow = np.empty(shape, np.float32)
        with np.errstate(over="ignore"):
            encoder.write(part, narrow)
        # Unlike `min` and `max`, these two pass over NaN.
        lowest, highest = np.fmin.reduce(narrow, None, initial=0), np.fmax.reduce(narrow, None, initial=0)
        if lowest > -FARTHEST and highest < FARTHEST:
            return narrow.T
    wide = np.empty(shape)
    encoder.write(part, wide)
    wide -= columns.shift[:, None]
    return wide.T


def _find_gaps(rows: Float[np.ndarray, "rows columns"], ignored: Sequence[int]) -> _Gaps:
    missing = np.isnan(rows)
    missing[:, list(ignored)] = False
    return _Gaps(missing.any(axis=1).sum(), missing.any(axis=0))


def _warn_of_gaps(columns: Columns, gaps: Sequence[_Gaps], count: int) -> None:
    if incomplete := sum(part.rows for part in gaps):
        names = compress(columns.names, np.any([part.columns for part in gaps], axis=0))
        warn(
            f"{incomplete} of {count} rows have missing cells, in {listed(names)}, and score NaN; "
            "log_marginal scores the cells that are there"
        )
