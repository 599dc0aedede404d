"""The compiled queries of one conditional, in the columns' own units.

Each is written for one row and batched here. They take arrays only, so trees of one layout and size class
share them. `parents` holds a column per parent, in the order of the tree's axes.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdentree.columns.column import Column, Continuous
from jdentree.columns.unit import UnitMap
from jdentree.runtime.blocks import Vectors
from jdentree.runtime.pytree import Static, pytree
from jdentree.scoring.exact import ExactTree
from jdentree.scoring.pieces import Point, mean_over, quantise
from jdentree.scoring.protocol import Params
from jdentree.scoring.single_leaf import ClassTree, RegionTree
from jdentree.trees.boxes import Layout

PackedTree = RegionTree | ClassTree | ExactTree


class Axis(NamedTuple):
    """What a kernel knows of the column on one axis. Fields are floats, so that a tree has one table."""

    low: Any = 0  # the unit map of a continuous column
    high: Any = 0
    below: Any = 0
    above: Any = 0
    levels: Any = 0  # the number of a discrete one's labels
    typical: Any = 0
    routed: Any = 0  # whether missing cells have a branch of their own

    @staticmethod
    def of(column: Column) -> "Axis":
        own = Axis(*column.unit) if isinstance(column, Continuous) else Axis(levels=len(column.levels))
        return own._replace(typical=column.typical, routed=column.missing_route)

    @property
    def unit(self) -> UnitMap:
        return UnitMap(self.low, self.high, self.below, self.above)


@pytree
class TreeScorer:
    """A packed tree with the maps of its axes."""

    layout: Static[Layout]
    tree: Any  # a PackedTree; the layout decides which queries it is asked
    axes: Annotated[Array, "axes fields"]  # each row is an Axis
    uniform: Array

    block_rows = 65_536  # a block that XLA spreads over the cores

    @staticmethod
    def of(layout: Layout, tree: PackedTree, columns: list[Column], uniform: float) -> "TreeScorer":
        axes = np.array([Axis.of(column) for column in columns], np.float32)
        return jax.device_put(TreeScorer(layout, tree, axes, np.float32(uniform)))  # type: ignore[arg-type]

    @property
    def arity(self) -> int:
        return len(self.layout.parents)

    def log_prob(self, y: Array, parents: Vectors) -> Array:
        return _log_prob(self, y, parents)

    def cdf(self, y: Array, parents: Vectors) -> Array:
        return _cdf(self, y, parents)

    def quantile(self, q: Array, parents: Vectors) -> Array:
        return _quantile(self, q, parents)

    def mean(self, like: Array, parents: Vectors, width: int) -> Array:
        return _mean(self, like, parents, width)

    def probs(self, like: Array, parents: Vectors) -> Array:
        return _probs(self, like, parents)

    @property
    def params(self) -> Params:
        return self.tree.params

    def with_params(self, params: Params) -> "TreeScorer":
        return replace(self, tree=self.tree.with_params(params))

    def axis(self, axis: int) -> Axis:
        return Axis._make(jax.lax.stop_gradient(self.axes[axis, i]) for i in range(len(Axis._fields)))

    def unit(self, axis: int) -> UnitMap:
        return self.axis(axis).unit

    @property
    def levels(self) -> Array:
        return self.axis(self.layout.target).levels

    def point(self, parents: Vectors) -> Point:
        """A missing parent, or a label never seen, takes its own route or else a typical value's."""
        layout = self.layout
        unit, codes = [jnp.float32(0)] * layout.continuous, [jnp.int32(0)] * layout.axes
        for axis, x in zip(layout.parents, parents, strict=True):
            own = self.axis(axis)
            if axis < layout.continuous:
                u, _ = own.unit.forward(jnp.clip(jnp.where(jnp.isnan(x), own.typical, x), -1e38, 1e38))
                unit[axis] = jnp.where(own.routed > 0, jnp.where(jnp.isnan(x), 0.75, u / 2), u)
                codes[axis] = quantise(unit[axis])
            else:
                code = jnp.where(
                    is_code(x, own.levels), x, jnp.where(own.routed > 0, own.levels, own.typical)
                )
                codes[axis] = code.astype(jnp.int32)
        return Point(tuple(unit), tuple(codes))

    def target(self, y: Array) -> tuple[Array, Array]:
        """The unit coordinate of a continuous target, and the log of its Jacobian."""
        u, log_slope = self.unit(self.layout.target).forward(jnp.where(jnp.isfinite(y), y, 0))
        return jnp.where(jnp.isinf(y), 0, u), jnp.where(jnp.isinf(y), -jnp.inf, log_slope)

    def locate(self, y: Array, parents: Vectors) -> Point:
        return self.point(parents).with_target(self.target(y)[0])

    def smooth(self, prob: Array) -> Array:
        """A seen label's probability, given that no unseen one occurs."""
        return (1 - self.uniform) * prob + self.uniform / self.levels


def is_code(x: Array, levels: Array | int) -> Array:
    return (x >= 0) & (x < levels) & (x == jnp.floor(x))


def unseen_share(uniform: Array, levels: Array | int) -> Array:
    """The probability of an unseen label: half the least that smoothing leaves to a seen one."""
    return uniform / (2 * levels + uniform)


def at_the_ends(q: Array, y: Array, unit: UnitMap) -> Array:
    """The quantiles `y`, where `q` is strictly between zero and one."""
    ends = jnp.where(q == 0, unit.support[0], jnp.where(q == 1, unit.support[1], jnp.nan))
    return jnp.where((q > 0) & (q < 1), y, ends)


def _apart(scorer: TreeScorer, run: Callable[[], Array], like: Array) -> Array:
    """`run()`, under a condition that always holds.

    It stops XLA from fusing the kernels of a network's columns into one scalar loop, and lets them run on
    different cores: several times faster on a CPU.
    """
    return jax.lax.cond(scorer.uniform > 0, run, lambda: jnp.zeros_like(like))


def _kernel(one_row: Callable[..., Array], by_label: bool = False) -> Callable[..., Array]:
    """Compiles `one_row(scorer, value, parents, *constants)` for columns of values and parents."""

    def batched(scorer: TreeScorer, values: Array, parents: Vectors, *constants: int) -> Array:
        run = partial(jax.vmap(lambda value, row: one_row(scorer, value, row, *constants)), values, parents)
        return run() if by_label else _apart(scorer, run, values)

    batched.__name__ = one_row.__name__
    return jax.jit(batched, static_argnums=tuple(range(3, one_row.__code__.co_argcount)))


@_kernel
def _density(scorer: TreeScorer, y: Array, parents: Vectors) -> Array:
    """On the unit interval, or a label's probability."""
    if scorer.layout.discrete_target:
        point, seen = scorer.point(parents), is_code(y, scorer.levels)
        point = Point(point.unit, (*point.codes[:-1], jnp.where(seen, y, 0).astype(jnp.int32)))
        unseen = unseen_share(scorer.uniform, scorer.levels)
        return jnp.where(seen, (1 - unseen) * scorer.smooth(scorer.tree.prob(point)), unseen)
    point = scorer.locate(y, parents)
    return (1 - scorer.uniform) * scorer.tree.piece_at(point).density(point.unit[-1]) + scorer.uniform


@jax.jit
def _log_prob(scorer: TreeScorer, y: Array, parents: Vectors) -> Array:
    """The logarithms are taken apart from the tree's gathers, beside which they would not vectorise."""
    density = _density(scorer, y, parents)

    def logs() -> Array:
        log_slope = 0 if scorer.layout.discrete_target else scorer.target(y)[1]
        return jnp.where(jnp.isnan(y), jnp.nan, jnp.log(density) + log_slope)

    return _apart(scorer, logs, y)


@_kernel
def _cdf(scorer: TreeScorer, y: Array, parents: Vectors) -> Array:
    point = scorer.locate(y, parents)
    u, (lowest, highest) = point.unit[-1], scorer.unit(scorer.layout.target).support
    result = jnp.minimum((1 - scorer.uniform) * scorer.tree.piece_at(point).cdf(u) + scorer.uniform * u, 1)
    return jnp.where(jnp.isnan(y), jnp.nan, jnp.where(y <= lowest, 0, jnp.where(y >= highest, 1, result)))


@_kernel
def _quantile(scorer: TreeScorer, q: Array, parents: Vectors) -> Array:
    point = scorer.point(parents)
    if scorer.layout.discrete_target:
        return (jnp.cumsum(scorer.smooth(scorer.tree.probs(point)))[:-1] <= q).sum().astype(jnp.float32)
    unit, safe = scorer.unit(scorer.layout.target), jnp.where((q > 0) & (q < 1), q, 0.5)
    y = unit.inverse(scorer.tree.piece_holding(safe, point, scorer.uniform).quantile(safe, scorer.uniform))
    return at_the_ends(q, y, unit)


@_kernel
def _mean(scorer: TreeScorer, _: Array, parents: Vectors, width: int) -> Array:
    point, unit = scorer.point(parents), scorer.unit(scorer.layout.target)

    def add(total: Array, slot: tuple[Array, Array]) -> tuple[Array, None]:
        leaf, weight = slot
        return total + weight * scorer.tree.leaves.piece(leaf, point, weight, weight).mean(unit), None

    total = jax.lax.scan(add, jnp.float32(0), scorer.tree.pieces(point, width))[0]
    flat = mean_over(unit, jnp.ones_like, jnp.float32(0), jnp.float32(1))
    return unit.low + (1 - scorer.uniform) * total + scorer.uniform * flat


@partial(_kernel, by_label=True)
def _probs(scorer: TreeScorer, _: Array, parents: Vectors) -> Annotated[Array, "levels"]:
    return scorer.smooth(scorer.tree.probs(scorer.point(parents)))
