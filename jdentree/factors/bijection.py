"""Normal scores as a bijection of all real vectors onto a network's rows of numbers, as a sampler needs.

Float32 resolves no quantile far into a tail. So past `REACH` a cell goes on from the last one, at a steady
pace along a logarithm. Its score is then not normal, but `log_slope` stays exact. Values are centred, and a
given column has its values in place of scores.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.scipy.stats import norm
from jaxtyping import Bool, Float

from jdentree.factors.given import PackedGiven
from jdentree.factors.normal_scores import from_normal, to_normal
from jdentree.factors.protocol import Distribution, OverNumbers
from jdentree.factors.scorer import Group, Scorer
from jdentree.maps.packed_scale import PackedScale
from jdentree.maps.views import VALUE, Cell
from jdentree.runtime.arrays import Numbers, clip, fixed, take
from jdentree.runtime.blocks import Block

Cells = Float[Numbers, "*#cells"]  # a number for each cell of one column or of several

REACH = 4.0  # the tail beyond it has 3e-5 of the mass, which float32 cuts into 500 steps

# For each unit of a score, about as the quantiles move at `REACH`:
_OPEN_PACE = 1.25  # the rise of the log of a value
_BOUND_PACE = 4.0  # the fall of the log of its distance from a bound
_STEEPEST = 60.0  # logarithm, so that values stay finite
_LEAST = 1e-30  # density, or distance from a bound, so that scores and slopes stay finite


class _Tail(NamedTuple):
    """One side of a column, and a rising map of it that takes a bound to infinity."""

    sign: Cells
    bounded: Bool[Numbers, "*#cells"]
    pole: Cells  # the bound, or else the middle of the column
    width: Cells

    @staticmethod
    def of(scale: PackedScale, z: Cells) -> "_Tail":
        """The side that each score lies on."""
        scale = fixed(scale)
        low, high = scale.tails[:2]
        sign, end = jnp.where(z < 0, -1.0, 1.0), jnp.where(z < 0, *scale.support)
        bounded = jnp.isfinite(end)
        return _Tail(sign.astype(z.dtype), bounded, jnp.where(bounded, end, scale.middle), (high - low) / 4)

    def height(self, x: Cells) -> tuple[Cells, Cells]:
        """That of a value under the map, and the log of the slope."""
        t = (x - self.pole) / self.width
        log_gap = jnp.log(clip(-self.sign * t, _LEAST, jnp.inf))
        height = jnp.where(self.bounded, -self.sign * log_gap / _BOUND_PACE, jnp.arcsinh(t) / _OPEN_PACE)
        log_run = jnp.where(
            self.bounded, log_gap + jnp.log(_BOUND_PACE), jnp.log(jnp.hypot(1, t) * _OPEN_PACE)
        )
        return height, -log_run - jnp.log(self.width)

    def moved(self, x: Cells, rise: Cells) -> Cells:
        """The value whose height is so much above that of `x`."""
        height = self.height(x)[0] + rise
        gap = jnp.exp(clip(-self.sign * height * _BOUND_PACE, -jnp.inf, _STEEPEST))
        t = jnp.sinh(clip(height * _OPEN_PACE, -_STEEPEST, _STEEPEST))
        return jnp.where(rise == 0, x, self.pole + self.width * jnp.where(self.bounded, -self.sign * gap, t))


def _tail(scorer: Scorer, group: Group, z: Cells) -> _Tail:
    return _Tail.of(cast(PackedScale, scorer.scale_of(group)), z)


def _overshoot(z: Cells) -> Cells:
    """How far a score lies beyond `REACH`, with its sign."""
    return jnp.where(jnp.abs(z) > REACH, z - jnp.sign(z) * REACH, 0)


def _last_quantile(distribution: Distribution, z: Cells) -> Cells:
    return cast(OverNumbers, distribution).quantile(norm.cdf(clip(z, -REACH, REACH)))


@jax.custom_jvp
def forward(scorer: Scorer, z: Block) -> Block:
    """The rows that have these scores."""

    def at_score(group: Group, distribution: Distribution, z: Cells) -> Cells:
        return _tail(scorer, group, z).moved(_last_quantile(distribution, z), _overshoot(z))

    return from_normal(scorer, z, at_score)


@partial(forward.defjvp, symbolic_zeros=True)
def _keep_misses_zero(primals: tuple[Scorer, Block], tangents: tuple[Scorer, Block]) -> tuple[Block, Block]:
    """The implicit function theorem for whole rows, which is several times faster than a column at a time."""
    scorer, z = primals
    x, width = forward(scorer, z), len(z)

    def slope(direction: Float[Numbers, " directions"]) -> Block:
        """Along one column's values; or, after those, along all scores, since a miss reads only its own."""
        along = (jnp.broadcast_to(part[:, None], z.shape) for part in jnp.split(direction, [width]))
        return jax.jvp(partial(_misses, scorer), (x, z), tuple(along))[1]

    by_value, (by_score,) = jnp.split(jax.vmap(slope)(jnp.eye(width + 1, dtype=z.dtype)), [width])
    of_scorer, of_scores = jax.tree.map(lambda t: np.zeros(t.shape, t.dtype) if _is_zero(t) else t, tangents)
    change = by_score * of_scores
    if not all(map(_is_zero, jax.tree.leaves(tangents[0]))):
        change = change + jax.jvp(lambda scorer: _misses(scorer, x, z), (scorer,), (of_scorer,))[1]
    density = jnp.maximum(jnp.diagonal(by_value).T, _LEAST)
    unitless = jnp.where(np.eye(width, dtype=bool)[..., None], 1, by_value / density[:, None])
    return x, -jnp.linalg.solve(unitless.T, change.T[..., None])[..., 0].T / density


def _is_zero(tangent: object) -> bool:
    return isinstance(tangent, SymbolicZero)


def _misses(scorer: Scorer, x: Block, z: Block) -> Block:
    """How far each cell's cdf is from that of its score: zero if `x` is `forward` of `z`."""

    def miss(group: Group, distribution: Distribution, cell: Cell, z: Cells) -> Cells:
        if isinstance(group.packed, PackedGiven):
            return cell.value - z
        last = _tail(scorer, group, z).moved(cell.value, -_overshoot(z))
        below = cast(OverNumbers, distribution).cdf(cast(PackedScale, scorer.scale_of(group)).cell(last))
        return below - norm.cdf(clip(z, -REACH, REACH))

    return _by_cell(miss, scorer, x, z)


def _by_cell(
    function: Callable[[Group, Distribution, Cell, Cells], Cells], scorer: Scorer, x: Block, z: Block
) -> Block:
    """`function` of each cell, with its distribution and its score."""
    sheet = scorer.sheet(x)

    def of_group(group: Group) -> Cells:
        own = take(z, group.vectors[VALUE, ..., 0])
        return function(group, scorer.distribution(group, sheet), group.cells(sheet), own)

    return scorer.in_order([group.each(of_group, sheet) for group in scorer.groups])


def inverse(scorer: Scorer, x: Block) -> Block:
    """The scores of rows. A given column's are of no meaning."""

    def score(group: Group, distribution: Distribution, cell: Cell, z: Cells) -> Cells:
        if isinstance(group.packed, PackedGiven):
            return z
        tail = _tail(scorer, group, z)
        further = tail.height(cell.value)[0] - tail.height(_last_quantile(distribution, z))[0]
        return jnp.where(jnp.abs(z) > REACH, tail.sign * REACH + further, z)

    return _by_cell(score, scorer, x, to_normal(scorer, x))


def log_slope(scorer: Scorer, block: Float[Numbers, "vectors rows"]) -> Block:
    """The diagonal of the Jacobian of `forward`, which is triangular, for rows followed by their scores."""

    def of_cell(group: Group, distribution: Distribution, cell: Cell, z: Cells) -> Cells:
        if isinstance(group.packed, PackedGiven):
            return jnp.zeros_like(z)
        beyond = -_tail(scorer, group, z).height(cell.value)[1]
        return jnp.where(jnp.abs(z) > REACH, beyond, norm.logpdf(z) - distribution.log_prob(cell))

    return _by_cell(of_cell, scorer, *jnp.split(block, 2))
