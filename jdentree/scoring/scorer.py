"""The compiled queries of one conditional, on the places of its columns.

Each is written for one row and batched here. They take arrays only, so trees of one layout and size class
share them. `parents` holds a column per parent, in the order of the tree's axes.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdentree.maps.box import Bend, UnitMap
from jdentree.runtime.arrays import clip, readable
from jdentree.runtime.blocks import Vectors
from jdentree.runtime.forms import apart
from jdentree.runtime.pytree import Static, pytree
from jdentree.scoring.exact import ExactTree
from jdentree.scoring.means import Averager
from jdentree.scoring.pieces import Point, quantise
from jdentree.scoring.protocol import Params, Parents
from jdentree.scoring.ruler import Ruler
from jdentree.scoring.schedule import TREES, Reads, Ref, Scheduler
from jdentree.scoring.single_leaf import ClassTree, RegionTree
from jdentree.tables.column import Column, Continuous
from jdentree.trees.boxes import Layout

PackedTree = RegionTree | ClassTree | ExactTree


class Axis(NamedTuple):
    """What a kernel knows of the column on one axis. Fields are floats, so that a tree has one table."""

    low: Any = 0  # the unit map of a continuous column
    high: Any = 0
    below: Any = 0
    above: Any = 0
    bend: Any = 0
    levels: Any = 0  # the number of a discrete one's labels
    typical: Any = 0
    routed: Any = 0  # whether missing cells have a branch of their own

    @staticmethod
    def of(column: Column) -> "Axis":
        own = (
            Axis(*column.unit, column.bend)
            if isinstance(column, Continuous)
            else Axis(levels=len(column.levels))
        )
        typical = column.place(np.array(column.typical)) if isinstance(column, Continuous) else column.typical
        return own._replace(typical=typical, routed=column.missing_route)

    @property
    def unit(self) -> UnitMap:
        return UnitMap(self.low, self.high, self.below, self.above)


@pytree
class TreeScorer:
    """A packed tree with the maps of its axes."""

    layout: Static[Layout]
    scaled: Static[bool]  # whether its continuous columns have scales, and so need no linear box
    tree: Any  # a PackedTree; the layout decides which queries it is asked
    axes: Annotated[Array, "axes fields"]  # each row is an Axis
    uniform: Array

    by_value = False

    @staticmethod
    def of(layout: Layout, tree: PackedTree, columns: list[Column], uniform: float) -> "TreeScorer":
        axes = np.array([Axis.of(column) for column in columns], np.float32)
        scaled = any(isinstance(column, Continuous) and column.scale is not None for column in columns)
        return jax.device_put(TreeScorer(layout, scaled, tree, axes, as_share(uniform)))  # type: ignore[arg-type]

    @property
    def arity(self) -> int:
        return len(self.layout.parents)

    @property
    def row_bytes(self) -> int:
        return 256 + 4 * self.tree.row_numbers

    @property
    def rough(self) -> "TreeScorer":
        return self

    def log_prob(self, y: Array, parents: Parents) -> Array:
        return _log_prob(self, y, _places(parents))

    @property
    def key(self) -> Hashable:
        return self.scaled, self.tree.key(self.layout)

    def schedule(self, scheduler: Scheduler, y: Ref, parents: Sequence[Any]) -> list[Ref]:
        return [scheduler.add(TREES, _job, self.key, self, [y, *_places(parents)], settle=widened)(0)]  # type: ignore[arg-type, list-item]

    def cdf(self, y: Array, parents: Parents) -> Array:
        return _cdf(self, y, _places(parents))

    def quantile(self, q: Array, parents: Parents) -> Array:
        return _quantile(self, q, _places(parents))

    draw = quantile

    def schedule_draw(self, scheduler: Scheduler, u: Ref, parents: Sequence[Any]) -> Ref:
        inputs = [u, *(parent.place for parent in parents)]
        return scheduler.add(TREES, _draw_job, self.key, self, inputs, settle=widened)(0)

    def mean(self, like: Array, parents: Parents, ruler: Ruler | None, width: int) -> Array:
        return _mean(self, like, _places(parents), ruler, width)

    def probs(self, like: Array, parents: Parents) -> Array:
        return _probs(self, like, _places(parents))

    @property
    def params(self) -> Params:
        return self.tree.params

    def with_params(self, params: Params) -> "TreeScorer":
        return replace(self, tree=self.tree.with_params(params))

    def axis(self, axis: int) -> Axis:
        return Axis._make(jax.lax.stop_gradient(self.axes[axis, i]) for i in range(len(Axis._fields)))

    def chart(self, axis: int) -> UnitMap | Bend:
        return Bend(self.axis(axis).bend) if self.scaled else self.axis(axis).unit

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
                u, _ = self.chart(axis).forward(clip(jnp.where(jnp.isnan(x), own.typical, x), -1e38, 1e38))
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
        u, log_slope = self.chart(self.layout.target).forward(_finite(y))
        return jnp.where(jnp.isinf(y), 0, u), jnp.where(jnp.isinf(y), -jnp.inf, log_slope)

    def locate(self, y: Array, parents: Vectors) -> Point:
        return self.point(parents).with_target(self.target(y)[0])

    def smooth(self, prob: Array) -> Array:
        """A seen label's probability, given that no unseen one occurs."""
        return (1 - self.uniform) * prob + self.uniform / self.levels

    def of_label(self, y: Array, prob: Array) -> Array:
        """The probability of any code, from the tree's own for a seen one."""
        unseen = unseen_share(self.uniform, self.levels)
        return jnp.where(is_code(y, self.levels), (1 - unseen) * self.smooth(prob), unseen)


def widened(trees: list[TreeScorer]) -> list[TreeScorer]:
    """With further discrete parents, which no split tests, until all have one layout."""
    layout = max((tree.layout for tree in trees), key=lambda own: own.discrete)

    def widen(tree: TreeScorer) -> TreeScorer:
        order = list(range(tree.layout.axes))
        at = len(order) - layout.discrete_target
        order[at:at] = [0] * (layout.axes - len(order))
        return replace(tree, layout=layout, axes=readable(tree.axes)[np.array(order)])

    return list(map(widen, trees))


def _job(scorer: TreeScorer, reads: tuple[Reads, ...]) -> list[Array]:
    y, *parents = reads[0].between(0, scorer.layout.axes)
    return [_log_prob(scorer, y, tuple(parents))]


def _draw_job(scorer: TreeScorer, reads: tuple[Reads, ...]) -> list[Array]:
    u, *parents = reads[0].between(0, scorer.layout.axes)
    return [_quantile(scorer, u, tuple(parents))]


def as_share(uniform: float) -> np.float32:
    """Float32 would make a smaller one zero."""
    return np.float32(max(uniform, 1e-30))


def _finite(y: Array) -> Array:
    return jnp.where(jnp.isfinite(y), y, 0)


def _places(parents: Parents) -> Vectors:
    return tuple(parent.place for parent in parents)


def is_code(x: Array, levels: Array | int) -> Array:
    return (x >= 0) & (x < levels) & (x == jnp.floor(x))


def unseen_share(uniform: Array, levels: Array | int) -> Array:
    """The probability of an unseen label: half the least that smoothing leaves to a seen one."""
    return uniform / (2 * levels + uniform)


def at_the_ends(q: Array, y: Array, support: tuple[Array, Array]) -> Array:
    """The quantiles `y`, where `q` is strictly between zero and one."""
    ends = jnp.where(q == 0, support[0], jnp.where(q == 1, support[1], jnp.nan))
    return jnp.where((q > 0) & (q < 1), y, ends)


def _kernel(one_row: Callable[..., Array]) -> Callable[..., Array]:
    """Compiles `one_row(scorer, value, parents)` for columns of values and parents."""

    def batched(scorer: TreeScorer, values: Array, parents: Vectors) -> Array:
        run = partial(jax.vmap(partial(one_row, scorer)), values, parents)
        return apart(run)

    batched.__name__ = one_row.__name__
    return jax.jit(batched)


@_kernel
def _density(scorer: TreeScorer, y: Array, parents: Vectors) -> Array:
    """On the unit interval, or a label's probability."""
    if scorer.layout.discrete_target:
        point, seen = scorer.point(parents), is_code(y, scorer.levels)
        point = Point(point.unit, (*point.codes[:-1], jnp.where(seen, y, 0).astype(jnp.int32)))
        return scorer.of_label(y, scorer.tree.prob(point))
    point = scorer.locate(y, parents)
    return (1 - scorer.uniform) * scorer.tree.piece_at(point).density(point.unit[-1]) + scorer.uniform


@jax.jit
def _log_prob(scorer: TreeScorer, y: Array, parents: Vectors) -> Array:
    """The logarithms are taken apart from the tree's gathers, beside which they would not vectorise."""
    density = _density(scorer, y, parents)

    def logs() -> Array:
        if scorer.layout.discrete_target:
            found = jnp.log(density)
        elif isinstance(chart := scorer.chart(scorer.layout.target), Bend):
            found = jnp.where(jnp.isinf(y), -jnp.inf, jnp.log(density * chart.slope(_finite(y))))
        else:
            found = jnp.log(density) + scorer.target(y)[1]
        return jnp.where(jnp.isnan(y), jnp.nan, found)

    return apart(logs)


@_kernel
def _cdf(scorer: TreeScorer, y: Array, parents: Vectors) -> Array:
    point = scorer.locate(y, parents)
    u, (lowest, highest) = point.unit[-1], scorer.chart(scorer.layout.target).support
    result = jnp.minimum((1 - scorer.uniform) * scorer.tree.piece_at(point).cdf(u) + scorer.uniform * u, 1)
    return jnp.where(jnp.isnan(y), jnp.nan, jnp.where(y <= lowest, 0, jnp.where(y >= highest, 1, result)))


@_kernel
def _quantile(scorer: TreeScorer, q: Array, parents: Vectors) -> Array:
    point = scorer.point(parents)
    if scorer.layout.discrete_target:
        code = (jnp.cumsum(scorer.smooth(scorer.tree.probs(point))) <= q).sum().astype(jnp.float32)
        return jnp.minimum(code, scorer.levels - 1)
    unit, safe = scorer.chart(scorer.layout.target), jnp.where((q > 0) & (q < 1), q, 0.5)
    y = unit.inverse(scorer.tree.piece_holding(safe, point, scorer.uniform).quantile(safe, scorer.uniform))
    return at_the_ends(q, y, unit.support)


def row_mean(scorer: TreeScorer, averager: Averager, parents: Vectors, width: int) -> Array:
    point = scorer.point(parents)

    def add(total: Array, slot: tuple[Array, Array]) -> tuple[Array, None]:
        leaf, weight = slot
        return total + weight * scorer.tree.leaves.piece(leaf, point, weight, weight).mean(averager), None

    total = jax.lax.scan(add, jnp.float32(0), scorer.tree.pieces(point, width))[0]
    return averager.base + (1 - scorer.uniform) * total + scorer.uniform * averager.flat(0.0, 1.0)


@partial(jax.jit, static_argnums=4)
def _mean(scorer: TreeScorer, like: Array, parents: Vectors, ruler: Ruler | None, width: int) -> Array:
    averager = Averager(scorer.chart(scorer.layout.target), ruler)
    return jax.vmap(lambda _, row: row_mean(scorer, averager, row, width))(like, parents)


@_kernel
def _probs(scorer: TreeScorer, _: Array, parents: Vectors) -> Annotated[Array, "levels"]:
    return scorer.smooth(scorer.tree.probs(scorer.point(parents)))


@jax.jit
def label_log_prob(probs: Annotated[Array, "rows levels"], y: Array, uniform: Array) -> Array:
    seen, unseen = is_code(y, probs.shape[1]), unseen_share(uniform, probs.shape[1])
    prob = jnp.take_along_axis(probs, jnp.where(seen, y, 0).astype(jnp.int32)[:, None], axis=1)[:, 0]
    return jnp.where(jnp.isnan(y), jnp.nan, jnp.log(jnp.where(seen, (1 - unseen) * prob, unseen)))


@jax.jit
def draw_label(probs: Annotated[Array, "rows levels"], q: Array) -> Array:
    return (jnp.cumsum(probs, axis=1)[:, :-1] <= q[:, None]).sum(axis=1).astype(jnp.float32)
