"""The scorers of a tree on a trend. Each query is a few kernels that many columns share."""

from dataclasses import replace
from functools import partial
from typing import Annotated, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdentree.columns.unit import Bend
from jdentree.columns.views import NORMAL
from jdentree.runtime.blocks import Vectors
from jdentree.runtime.pytree import Static, pytree
from jdentree.scoring.link import Guess, Link
from jdentree.scoring.means import Averager
from jdentree.scoring.protocol import Mapped, Params, Parents
from jdentree.scoring.ruler import Ruler
from jdentree.scoring.scorer import TreeScorer, at_the_ends, draw_label, label_log_prob, row_mean
from jdentree.scoring.terms import LARGEST, Terms, look_up

TREND = -1  # among a tree's parents, the trend's own prediction

_STRETCH = 8  # weights are this much larger as `params`, so that one learning rate suits them and the tree


class Sources(NamedTuple):
    """Which parents each part reads, by their places among the parents."""

    terms: tuple[tuple[int, int], ...]  # a parent and a view
    lookups: tuple[int, ...]
    tree: tuple[int, ...]
    count: int


@pytree
class _OnTrend:
    sources: Static[Sources]
    terms: Terms
    tree: TreeScorer

    block_rows = TreeScorer.block_rows

    @property
    def arity(self) -> int:
        return self.sources.count

    @property
    def uniform(self) -> Array:
        return self.tree.uniform

    def _views(self, like: Array, parents: Parents) -> Vectors:
        views = [parents[j][view] for j, view in self.sources.terms]
        return (*views, *[like] * (len(self.terms.table) - len(views)))

    def _scaled(self, stretch: Annotated[Array, "outputs"]) -> Params:
        weights, bias = self.terms.weights * stretch[None], self.terms.bias * stretch
        return {"tree": self.tree.params, "weights": weights, "bias": bias}

    def _unscaled(self, params: Params, stretch: Annotated[Array, "outputs"]) -> Self:
        weights, bias = (
            jnp.clip(own, -LARGEST, LARGEST)
            for own in (params["weights"] / stretch[None], params["bias"] / stretch)
        )
        real = np.arange(len(weights))[:, None] < len(self.sources.terms)
        terms = Terms(self.terms.table, jnp.where(real, weights, 0), bias)
        return replace(self, terms=terms, tree=self.tree.with_params(params["tree"]))


@jax.jit
def _predict(terms: Terms, views: Vectors) -> tuple[Array, Array]:
    each = terms.each(views)
    return terms.output(0, each), terms.output(1, each)


def _guess(view: int, link: Array, location: Array, log_spread: Array) -> Guess:
    return Guess.of(view, Link.of(jax.lax.stop_gradient(link)), location, log_spread)


@partial(jax.jit, static_argnums=0)
def _remove(
    view: int, link: Array, location: Array, log_spread: Array, y: Array
) -> tuple[Array, Array, Array]:
    """What is left of the target, the log of the Jacobian, and the trend as a parent."""
    guess = _guess(view, link, location, log_spread)
    rest, log_slope = guess.forward(jnp.where(jnp.isfinite(y), y, 0.5))
    lowest, highest = (0, 1) if view == NORMAL else guess.link.box.support
    rest = jnp.where(jnp.isnan(y), y, jnp.where(y <= lowest, 0, jnp.where(y >= highest, 1, rest)))
    return rest, jnp.where(jnp.isinf(y), -jnp.inf, log_slope), guess.axis()


@partial(jax.jit, static_argnums=0)
def _axis(view: int, link: Array, location: Array, log_spread: Array) -> Array:
    return _guess(view, link, location, log_spread).axis()


@partial(jax.jit, static_argnums=0)
def _restore(view: int, link: Array, location: Array, log_spread: Array, q: Array, rest: Array) -> Array:
    guess = _guess(view, link, location, log_spread)
    y = guess.inverse(jnp.nan_to_num(rest))
    return at_the_ends(q, y, Bend(0).support if view == NORMAL else guess.link.box.support)


@partial(jax.jit, static_argnums=(0, 7))
def _mean(
    view: int, link: Array, location: Array, log_spread: Array, tree: TreeScorer, parents: Vectors,
    ruler: Ruler | None, width: int,
) -> Array:  # fmt: skip
    def one_row(location: Array, log_spread: Array, parents: Vectors) -> Array:
        return row_mean(tree, Averager(_guess(view, link, location, log_spread), ruler), parents, width)

    return jax.vmap(one_row)(location, log_spread, parents)


@pytree
class NumbersOnTrend(_OnTrend):
    view: Static[int]
    link: Annotated[Array, "fields"]
    lookups: tuple[Array, ...]

    @property
    def by_value(self) -> bool:
        return self.view != NORMAL

    def _trend(self, like: Array, parents: Parents) -> tuple[int, Array, Array, Array]:
        location, log_spread = _predict(self.terms, self._views(like, parents))
        for j, effects in zip(self.sources.lookups, self.lookups, strict=True):
            location = look_up(effects, parents[j].value, location)
        return self.view, self.link, location, log_spread

    def _given(self, parents: Parents, axis: Array) -> Parents:
        return tuple(Mapped.plain(axis) if j == TREND else parents[j] for j in self.sources.tree)

    def log_prob(self, y: Array, parents: Parents) -> Array:
        rest, log_slope, axis = _remove(*self._trend(y, parents), y)
        return self.tree.log_prob(rest, self._given(parents, axis)) + log_slope

    def cdf(self, y: Array, parents: Parents) -> Array:
        rest, _, axis = _remove(*self._trend(y, parents), y)
        return self.tree.cdf(rest, self._given(parents, axis))

    def quantile(self, q: Array, parents: Parents) -> Array:
        trend = self._trend(q, parents)
        return _restore(*trend, q, self.tree.quantile(q, self._given(parents, _axis(*trend))))

    def mean(self, like: Array, parents: Parents, ruler: Ruler | None, width: int) -> Array:
        trend = self._trend(like, parents)
        places = tuple(parent.place for parent in self._given(parents, _axis(*trend)))
        return _mean(*trend, self.tree, places, None if self.by_value else ruler, width)

    def probs(self, like: Array, parents: Parents) -> Array:
        raise TypeError("a continuous target has no labels")

    @property
    def _stretch(self) -> Array:
        """The location moves in units of the spread."""
        usual = jnp.clip(Link.of(jax.lax.stop_gradient(self.link)).narrowest, -8, 0)
        return _STRETCH * jnp.stack([jnp.exp(-usual), 1])

    @property
    def params(self) -> Params:
        return self._scaled(self._stretch) | {
            "lookups": tuple(own * self._stretch[0] for own in self.lookups)
        }

    def with_params(self, params: Params) -> "NumbersOnTrend":
        pairs = zip(params["lookups"], self.lookups, strict=True)
        own = (
            jnp.where(old == 0, 0, jnp.clip(new / self._stretch[0], -LARGEST, LARGEST)) for new, old in pairs
        )
        return replace(self._unscaled(params, self._stretch), lookups=tuple(own))


@jax.jit
def _probs(terms: Terms, views: Vectors, factors: Array, uniform: Array) -> Array:
    probs = jax.nn.softmax(terms.outputs(views) + jnp.log(factors), axis=1)
    return (1 - uniform) * probs + uniform / probs.shape[1]


@pytree
class LabelsOnTrend(_OnTrend):
    """The trend gives logits, and the tree a factor for each label."""

    by_value = False

    def probs(self, like: Array, parents: Parents) -> Annotated[Array, "rows levels"]:
        factors = self.tree.probs(like, tuple(parents[j] for j in self.sources.tree))
        return _probs(self.terms, self._views(like, parents), factors, self.uniform)

    def log_prob(self, y: Array, parents: Parents) -> Array:
        return label_log_prob(self.probs(y, parents), y, self.uniform)

    def quantile(self, q: Array, parents: Parents) -> Array:
        return draw_label(self.probs(q, parents), q)

    def cdf(self, y: Array, parents: Parents) -> Array:
        raise TypeError("a discrete target has no cdf")

    def mean(self, like: Array, parents: Parents, ruler: Ruler | None, width: int) -> Array:
        raise TypeError("a discrete target has no mean")

    @property
    def params(self) -> Params:
        return self._scaled(jnp.full(1, _STRETCH, jnp.float32))

    def with_params(self, params: Params) -> "LabelsOnTrend":
        return self._unscaled(params, jnp.full(1, _STRETCH, jnp.float32))
