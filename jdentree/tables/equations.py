"""Works a table's equations out again in float64, since float32 misses a large total by some cents."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Float

from jdentree.maps.formulas import ROUNDING
from jdentree.tables.column import Column, Continuous

_BLUR = 2 * ROUNDING  # of an equation's terms: a model allows one rounding error, and a draw adds another


class Equation(NamedTuple):
    """`constant + sum(slopes * x) + gain * prod(x ** powers) = 0`, of the plain values of `members`.

    The first member is the column that the equation gives, so its slope is -1.
    """

    members: tuple[int, ...]
    slopes: tuple[float, ...]
    powers: tuple[int, ...]
    gain: float
    constant: float

    def miss(
        self, x: Float[np.ndarray, "members rows"]
    ) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, "members rows"]]:
        """Its left side at the members' values `x`, and the derivative of that by each."""
        slopes, powers = np.array(self.slopes)[:, None], np.array(self.powers)[:, None]
        product = self.gain * np.prod(x**powers, axis=0)
        derivatives = slopes + np.where(powers != 0, powers * product / x, 0)
        return self.constant + (slopes * x).sum(axis=0) + product, derivatives


def as_written(factor: np.float32) -> float:
    """The number that a float32 was rounded from: one over a whole number, or else a short decimal."""
    if 0 < abs(factor) < 1 and np.float32(fraction := 1 / round(1 / float(factor))) == factor:
        return fraction
    return float(str(factor))


def _solve(
    equation: Equation,
    columns: Sequence[Column],
    plain: Float[np.ndarray, "columns rows"],
    free: Bool[np.ndarray, "columns rows"],
    most_free: int,
) -> bool:
    """Solves it for one free cell, in the rows that have up to `most_free` and keep it but for rounding.

    It changes `plain`, and takes the members of those rows from `free`. Returns whether there were any.
    """
    places = np.array(equation.members)
    members = [cast(Continuous, columns[j]) for j in equation.members]
    free_cells = free[places].sum(axis=0)
    rows = np.flatnonzero((free_cells > 0) & (free_cells <= most_free))

    # A row keeps the equation if it misses by no more than rounding, to the step and to float32, explains.
    x, is_free = plain[np.ix_(places, rows)], free[np.ix_(places, rows)]
    miss, derivatives = equation.miss(x)
    offsets, steps = np.array([(column.offset, column.step) for column in members]).T[..., None]
    blur = _BLUR * np.nansum(np.abs(derivatives * (x - offsets)), axis=0)
    is_kept = np.abs(miss) <= steps[0] / 2 + blur

    # The equation's own column gives way first, then the one with the finest step, and a spike last.
    coarseness = np.where(np.abs(derivatives) > 0, np.abs(derivatives) * steps, np.inf)
    coarseness[0] = -1
    coarseness[[np.isin(cells, column.spikes) for cells, column in zip(x, members, strict=True)]] = 1e300
    chosen = np.where(is_free, coarseness, np.inf).argmin(axis=0)

    # One step of Newton's method is enough for so small a miss.
    is_off = is_kept & (np.abs(miss) > steps[0] / 2)
    for i, column in enumerate(members):
        moved = is_off & (chosen == i) & is_free[i]
        solved = x[i, moved] - miss[moved] / derivatives[i, moved]
        plain[places[i], rows[moved]] = column.recorded(solved - column.offset)
    free[np.ix_(places, rows[is_kept])] = False
    return bool(is_kept.any())


@np.errstate(all="ignore")  # a blank or a zero divisor keeps no equation
def made_exact(
    columns: Sequence[Column],
    equations: Sequence[Equation],
    encoded: Float[np.ndarray, "*rows columns"],
    estimated: Bool[np.ndarray, "..."],
) -> Float[np.ndarray, "*rows columns"]:
    """Moves estimated cells by no more than float32's error, so that rows keep their equations exactly.

    Args:
        columns: The model's columns.
        equations: Their equations, with parents before children.
        encoded: The rows.
        estimated: Which cells a model worked out, and so may move. It broadcasts against `encoded`.

    Returns:
        Encoded rows, in float64 if there are any equations.
    """
    if not equations:
        return encoded
    cells = np.array(encoded.reshape(-1, len(columns)).T, np.float64, order="C")
    free = np.array(np.broadcast_to(estimated, encoded.shape).reshape(-1, len(columns)).T, order="C")
    members = {j: cast(Continuous, columns[j]) for equation in equations for j in equation.members}
    plain = cells.copy()
    for j, column in members.items():
        plain[j] = np.where(free[j], column.recorded(cells[j]), cells[j] + column.offset)
    before = plain.copy()
    for equation in equations:
        # A cell that is the only unknown of some equation has no choice, so those go first.
        while any(_solve(other, columns, plain, free, 1) for other in equations):
            pass
        _solve(equation, columns, plain, free, len(columns))
    for j, column in members.items():
        cells[j] = np.where(plain[j] == before[j], cells[j], plain[j] - column.offset)
    return cells.T.reshape(encoded.shape)
