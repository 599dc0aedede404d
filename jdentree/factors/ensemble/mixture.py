"""The distribution that an ensemble gives some rows: a mixture of its experts' and its density trees'."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from jdentree.factors.ensemble.expert import Head
from jdentree.factors.ensemble.gaussians import Gaussians, Warped
from jdentree.factors.ensemble.warp import KNOTS, Warp
from jdentree.factors.label_tree import LabelDistribution
from jdentree.factors.labels import Labels, only
from jdentree.factors.number_tree import NumberDistribution
from jdentree.factors.protocol import ByLabel
from jdentree.maps.box import LAST
from jdentree.maps.target import TargetMap
from jdentree.maps.views import Cell
from jdentree.runtime.arrays import Numbers, clip, fixed, leading, library, take
from jdentree.runtime.draws import scrambled
from jdentree.runtime.implicit import bisect, implicit
from jdentree.runtime.loops import Count, either, largest, last_passed, scan, softmax, total
from jdentree.runtime.pytree import pytree
from jdentree.runtime.shapes import IntPerRow, PerColumn, PerRow

Heads = Float[Numbers, "experts outputs rows"]

_HALVINGS = Count.of((KNOTS - 1).bit_length(), 1)


def _weighted(
    weights: Float[Numbers, " parts"], parts: Float[Numbers, " parts *rows"]
) -> Float[Numbers, "*rows"]:
    return total(leading(weights, parts[0]) * parts)


def _chosen(
    number: Int[Numbers, " rows"], parts: Float[Numbers, "parts *outputs rows"]
) -> Float[Numbers, "*outputs rows"]:
    """For each row, one of the parts on the first axis."""
    return total(only(number, parts))


@pytree
class MixedLabels(Labels):
    heads: Heads
    weights: Float[Numbers, " experts"]
    bag: LabelDistribution
    bag_weights: Float[Numbers, " trees"]
    levels: PerColumn
    uniform: PerColumn

    def probs(self) -> ByLabel:
        experts = self._smoothed(softmax(self.heads.swapaxes(0, 1))).swapaxes(0, 1)
        trees = self.bag.probs().swapaxes(0, 1)
        return _weighted(self.weights, experts) + _weighted(self.bag_weights, trees)


@pytree
class MixedNumbers:
    """Each expert is mixed with `uniform` of the uniform distribution. Those of no weight are padding."""

    heads: Heads
    weights: Float[Numbers, " experts"]
    bag: NumberDistribution
    bag_weights: Float[Numbers, " trees"]
    warps: Warp
    target: TargetMap  # onto the experts' unit interval
    uniform: PerColumn

    def _of_experts(self, query: Callable[[Warped], PerRow], of_uniform: PerRow) -> PerRow:
        """The weighted sum of `query` over the experts, each with its share of the uniform distribution."""

        def add(result: PerRow, expert: tuple[Head, Warp, PerColumn]) -> tuple[PerRow, None]:
            head, warp, weight = expert
            found = either(weight > 0, lambda: query(Warped.of(head, warp)), lambda: result)
            return result + weight * ((1 - self.uniform) * found + self.uniform * of_uniform), None

        zero = library(self.heads).zeros_like(self.heads[0, 0])
        return scan(add, zero, (self.heads, self.warps, self.weights))[0]

    def log_prob(self, cell: Cell) -> PerRow:
        xp = library(cell.value)
        v, log_slope = self.target.forward(cell)
        possible = xp.isfinite(log_slope)  # elsewhere stand-ins keep the gradients finite
        density = self._of_experts(lambda expert: expert.density(xp.minimum(v, LAST)), 1.0)
        experts = xp.log(density) + log_slope
        trees = self.bag.log_prob(cell) + xp.log(self.bag_weights)[:, None]
        logs = xp.where(possible, xp.concatenate([experts[None], trees]), 0)
        top = largest(logs)
        return xp.where(possible, top + xp.log(total(xp.exp(logs - top))), fixed(log_slope))

    def cdf(self, cell: Cell) -> PerRow:
        xp, share = library(cell.value), self.weights.sum()

        def on_axis(v: PerRow) -> PerRow:
            return self._of_experts(lambda expert: expert.cdf(xp.minimum(v, LAST)), v) / share

        experts = self.target.cdf(cell, on_axis)
        trees = _weighted(self.bag_weights, self.bag.cdf(cell))
        return xp.where(experts == 1, 1, clip(share * experts + trees, 0.0, 1.0))

    def quantile(self, q: PerRow) -> PerRow:
        return self.target.quantile(q, lambda q: _quantile(self, q))

    def draw(self, u: PerRow) -> PerRow:
        return _draw(self, u)

    def mean(self) -> PerRow:
        flat = self.target.mean(*np.array([[0], [1]], np.float32) + 0 * self.uniform)
        experts = self._of_experts(lambda expert: expert.mean(self.target), flat)
        return self.target.base + experts + _weighted(self.bag_weights, self.bag.mean() - self.target.base)


def _cdf_on_axis(mixture: MixedNumbers, v: PerRow) -> PerRow:
    return mixture.cdf(Cell.plain(mixture.target.inverse(v))._replace(place=v))


@implicit(_cdf_on_axis)
def _quantile(mixture: MixedNumbers, q: PerRow) -> PerRow:
    return bisect(lambda v: _cdf_on_axis(mixture, v) <= q, q)


def _from_experts(mixture: MixedNumbers, expert: IntPerRow, u: PerRow) -> PerRow:
    """Each row's draw from one expert, on the unit interval."""
    xp = library(u)
    gaussians = Gaussians.of(_chosen(expert, mixture.heads))
    first = expert * KNOTS
    knots, heights = (table.ravel() for table in mixture.warps)
    low, high = take(heights, first), take(heights, first + KNOTS - 1)
    below = gaussians.cdf(low)
    inside = gaussians.cdf(high) - below
    z = low + (high - low) * bisect(lambda t: gaussians.cdf(low + (high - low) * t) < below + u * inside, u)
    # From that height back through the warp:
    piece = last_passed(lambda knot: take(heights, knot) < z, first, first + KNOTS - 2, _HALVINGS)
    (start, stop), (bottom, top) = ((take(a, piece), take(a, piece + 1)) for a in (knots, heights))
    v = start + (stop - start) * clip((z - bottom) / xp.maximum(top - bottom, 1e-30), 0.0, 1.0)
    return xp.where(scrambled(u, 1) < (1 - mixture.uniform) * inside, xp.minimum(v, LAST), u)


def _cdf(mixture: MixedNumbers, x: PerRow) -> PerRow:
    return mixture.cdf(mixture.target.scale.cell(x))


@implicit(_cdf)
def _draw(mixture: MixedNumbers, u: PerRow) -> PerRow:
    """A hash of `u` picks one member for each row, so the draw still rises with `u` within each member."""
    xp = library(u)
    running = xp.concatenate([mixture.weights, mixture.bag_weights]).cumsum()
    member = total((running[:-1, None] <= scrambled(u, 0) * running[-1]).astype(np.int32))
    tree = member - len(mixture.weights)
    of_experts = mixture.target.inverse(_from_experts(mixture, xp.where(tree < 0, member, 0), u))
    return xp.where(tree < 0, of_experts, _chosen(tree, mixture.bag.quantile(u)))
